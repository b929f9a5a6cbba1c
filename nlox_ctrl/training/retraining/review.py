"""Sets a retrained observer beside the old one, says what it lost, and flags what is in doubt."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.files import json_number
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.observer.accuracy import usual_error
from nlox_ctrl.observer.model import Model
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.declared import Declared
from nlox_ctrl.training.data.records import Mask, as_records
from nlox_ctrl.training.fit.alarms import with_alarms
from nlox_ctrl.training.retraining import flags, measuring
from nlox_ctrl.training.retraining.excerpts import stretches, with_excerpt
from nlox_ctrl.training.retraining.route import MEASURED_ROWS, Route

# Of the old error. It is under 2, since the excerpt is only a sample of the old data.
_FORGOTTEN = 1.7
# The old observer was trained on its excerpt, so its held-out error counts, up to this much more.
_FLATTERED = 2
# It may have fitted fewer labels exactly. Then no error within its held-out one is forgetting.
_FEW_LABELS = 1000
# An error that keeps the first share of its size has not changed; the second, has barely fallen.
_UNCHANGED, _UNLEARNED = 0.97, 0.8
# The given data is shown in two parts if each has this share of its labels.
_LEAST_PART = 0.05
_UNCHECKED = (
    "The old observer holds no excerpt of its data, so retraining may have forgotten it, and that "
    "cannot be checked."
)
_FLATTERY = " The error before on the old data is too low, since those labels were trained on."
_REMEDIES = {
    "forgot": " To keep the old, train for longer, or give its logs too.",
    "unchecked": " To keep the old, give its logs too.",
}


@dataclass(frozen=True, eq=False)
class _Part:
    """Both observers' errors on some data. If it is `held_out`, it was not trained on just now."""

    data: str
    held_out: bool
    before: Array
    after: Array

    def plain(self, names: Sequence[str]) -> dict[str, Any]:
        errors = {"before": self.before, "after": self.after}
        return {"data": self.data, "held_out": self.held_out} | {
            key: dict(zip(names, map(json_number, values), strict=True))
            for key, values in errors.items()
        }


def reviewed(
    route: Route,
    model: Model,
    facts: dict[str, Any],
    declared: Declared,
    false_alarms: float,
    context: Context,
) -> tuple[Model, dict[str, Any]]:
    """Return the model with its flags put right and its excerpt, and the `facts` for `info`."""
    start, new = route.start, Observer(model, route.start.dt, {})

    def compared(data: str, held: list[Trajectory], whole: list[Trajectory]) -> _Part:
        runs = stretches(held or whole, MEASURED_ROWS)
        return _Part(data, bool(held), measuring.rmse(start, runs), measuring.rmse(new, runs))

    def alarmed_beyond(model: Model, runs: list[Trajectory]) -> Model:
        return with_alarms(model, as_records(declared.inner(runs)), false_alarms, context)

    given = [] if start.is_latent else [compared(*entry) for entry in _given_parts(route)]
    unseen = [] if route.rehearsed or route.old_is_given else route.old
    old = [compared("old", route.sides.held_old or unseen, route.old)] if route.old else []
    outcome, sentence = _finding(route, old, given) if given else ("unchecked", _UNCHECKED)
    if outcome == "unchanged" and _unlearned(start, given[-1]).any():
        model = flags.with_range(model, *measuring.trained_range(start)[:2])
        model = alarmed_beyond(model, route.old) if route.old else model
        sentence += " What lies outside the old range is still flagged."
    elif outcome not in ("kept", "unchanged") and not route.old_is_given:
        model, ranges = flags.narrowed(model, start, route.given)
        model = alarmed_beyond(model, route.given)
        sentence += " Its status now flags what the new data does not cover"
        sentence += f", such as {ranges}." if ranges else "."
        sentence += _REMEDIES.get(outcome, "")
    model = with_excerpt(model, [route.rehearsed, route.given], context.plan.excerpt, route.total)
    summary = {
        "afresh": route.weights is None,
        "rehearsed_samples": sum(map(len, route.rehearsed)),
        "outcome": outcome,
        "finding": sentence,
        "errors": [part.plain(start.x_names) for part in old + given],
    }
    doubts = [*facts.get("warnings", []), *[sentence] * (outcome != "kept")]
    return model, facts | {"retraining": summary, "warnings": doubts}


def _given_parts(route: Route) -> list[tuple[str, list[Trajectory], list[Trajectory]]]:
    """Return the name, the held-out runs and all runs of each part; the newest part last."""
    groups = route.sides.held_given, stretches(route.given, MEASURED_ROWS)
    masks = [[measuring.outside(route.start, run) for run in runs] for runs in groups]
    inside, outside = (
        [
            measuring.labelled_at(r, [m == side for m in ms])
            for r, ms in zip(groups, masks, strict=True)
        ]
        for side in (False, True)
    )
    counts = [measuring.count_labels(whole) for _, whole in (inside, outside)]
    if min(counts) < _LEAST_PART * sum(counts):
        return [("new", *groups)]
    return [
        ("given, in the old range", inside[0], inside[1]),
        ("given, outside it", outside[0], outside[1]),
    ]


def _worse(errors: Array, limit: Array) -> bool:
    return bool((errors > limit).any())


def _unlearned(start: Observer, part: _Part) -> Mask:
    """Tell for each state whether an unusually large error has mostly stayed."""
    return (part.before > 2 * usual_error(start)) & (part.after > _UNLEARNED * part.before)


def _allowed(route: Route, before: Array) -> Array:
    """Return the error on the old data past which each state counts as forgotten."""
    usual = usual_error(route.start)
    limit = _FORGOTTEN * np.fmax(before, np.minimum(usual, _FLATTERED * before))
    labels = sum((~np.isnan(run.x)).sum(axis=0) for run in route.old or route.given)
    return np.where(labels < _FEW_LABELS, np.fmax(limit, usual), limit)


def _finding(route: Route, old: list[_Part], given: list[_Part]) -> tuple[str, str]:
    """Return the outcome, and a sentence on it."""
    start, flattered = route.start, False
    for part in old or given[:-1] * route.old_is_given:
        limit = _allowed(route, part.before)
        flattered |= _worse(part.after, _FORGOTTEN * part.before)
        if _worse(part.after, limit):
            change = _change(start, part, int(np.nanargmax(part.after / limit)))
            if route.changed and not route.rehearsed and not route.old_is_given:
                return "replaced", (
                    "The new labels contradict the old data, as when a plant has changed, and "
                    f"have replaced it: on the old data, {change}."
                )
            return "forgot", f"Retraining forgot: on the old data, {change}."
    gained = any(_worse(_UNCHANGED * part.before, part.after) for part in given)
    moved = gained or any(_worse(_UNCHANGED * part.after, part.before) for part in given)
    if moved and not old and (route.changed or not route.old_is_given):
        return "unchecked", _UNCHECKED
    newest, unlearned = given[-1], _unlearned(start, given[-1])
    if not gained or unlearned.any():
        worst = int(np.lexsort([np.nan_to_num(newest.after / start.signals.x.span), unlearned])[-1])
        what = "learned little" if gained else "gained nothing" if moved else "changed nothing"
        return "unchanged", (
            f"Retraining {what}: on the new data, {_change(start, newest, worst)}. If that error "
            "is too large, train for longer, or on more labels."
        )
    return "kept", "Retraining learned the new data, and kept the old." + _FLATTERY * flattered


def _change(observer: Observer, part: _Part, state: int) -> str:
    name = observer.x_names[state]
    sizes = f"{part.before[state]:.3g} to {part.after[state]:.3g} {observer.units.get(name, '')}"
    return f"the RMS error of {name} went from {sizes.strip()}"
