"""Compares a retrained observer with the old one, and reports and flags what it lost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.monitor import LAGS
from nlox_ctrl.core.arrays import Array, Mask
from nlox_ctrl.core.files import json_number
from nlox_ctrl.core.metrics import limits
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer, usual_error
from nlox_ctrl.training.data.records import as_records
from nlox_ctrl.training.flash import rounded
from nlox_ctrl.training.job import Job
from nlox_ctrl.training.retraining import measuring
from nlox_ctrl.training.retraining.measuring import stretches
from nlox_ctrl.training.retraining.route import MEASURED_ROWS, Route
from nlox_ctrl.training.stages.monitor import with_monitor

# An error that grows by this factor is forgetting. It is under 2, as the excerpt is only a sample.
_FORGOTTEN = 1.7
# The error on the excerpt is biased low, so the held-out one is used, up to this factor above it.
_OPTIMISM = 2
# Fewer labels may have been fitted exactly, so any error up to the held-out one is then allowed.
_FEW_LABELS = 1000
# After retraining, an error above these shares of the old one is unchanged, or has barely fallen.
_UNCHANGED, _UNLEARNED = 0.97, 0.8
# The given data is shown in two parts if each has this share of its labels.
_LEAST_PART = 0.05
_UNCHECKED = (
    "The old observer came with no excerpt of its data, so retraining may have forgotten it, and "
    "that cannot be checked."
)
_BIASED = " The error before on the old data is too low, since those labels were trained on."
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


def review_retraining(job: Job) -> None:
    """Compare a retrained observer with the old, and make it flag what it may have forgotten."""
    if (route := job.route) is None:
        return
    model, start, new = job.model, route.start, Observer(job.model, route.start.dt, {})

    def compared(data: str, held: list[Trajectory], whole: list[Trajectory]) -> _Part:
        runs = stretches(held or whole, MEASURED_ROWS)
        return _Part(data, bool(held), measuring.rmse(start, runs), measuring.rmse(new, runs))

    def alarmed_beyond(model: Model, runs: list[Trajectory]) -> Model:
        records = as_records(job.declared.inner(runs))
        return with_monitor(job, model, runs, records) if runs else model

    given = [] if start.is_latent else [compared(*entry) for entry in _given_parts(route)]
    unseen = [] if route.replayed or route.old_is_given else route.old
    old = [compared("old", route.sides.held_old or unseen, route.old)] if route.old else []
    outcome, sentence = _finding(route, old, given) if given else ("unchecked", _UNCHECKED)
    if outcome == "unchanged" and _unlearned(start, given[-1]).any():
        model = with_range(model, *measuring.trained_range(start)[:2])
        model = _heeding(alarmed_beyond(model, route.old), measuring.exceeded(start, route.given))
        sentence += " What lies outside the old range is still flagged."
    elif outcome not in ("kept", "unchanged") and not route.old_is_given:
        model, ranges = narrowed(model, start, route.given)
        model = _heeding(
            alarmed_beyond(model, route.given), measuring.uncovered(start, route.given)
        )
        sentence += " Its status now flags what the new data does not cover"
        sentence += f", such as {ranges}." if ranges else "."
        sentence += _REMEDIES.get(outcome, "")
    job.model = model
    job.info["retraining"] = {
        "afresh": route.weights is None,
        "rehearsed_samples": sum(map(len, route.replayed)),
        "outcome": outcome,
        "finding": sentence,
        "errors": [part.plain(start.x_names) for part in old + given],
    }
    job.warn([sentence] * (outcome != "kept"))


def _heeding(model: Model, chosen: Mask) -> Model:
    """Give these signals a gain of at least 1: they matter, though the estimate may ignore them."""
    assert model.monitor is not None
    gains = rounded(np.maximum(model.monitor.gains, chosen[:, None] / LAGS))
    return replace(model, monitor=replace(model.monitor, gains=gains))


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
    limit = _FORGOTTEN * np.fmax(before, np.minimum(usual, _OPTIMISM * before))
    labels = sum((~np.isnan(run.x)).sum(axis=0) for run in route.old or route.given)
    return np.where(labels < _FEW_LABELS, np.fmax(limit, usual), limit)


def _finding(route: Route, old: list[_Part], given: list[_Part]) -> tuple[str, str]:
    """Return the outcome, and a sentence on it."""
    start, biased = route.start, False
    for part in old or given[:-1] * route.old_is_given:
        limit = _allowed(route, part.before)
        biased |= _worse(part.after, _FORGOTTEN * part.before)
        if _worse(part.after, limit):
            change = _change(start, part, int(np.nanargmax(part.after / limit)))
            if route.changed and not route.replayed and not route.old_is_given:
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
    return "kept", "Retraining learned the new data, and kept the old." + _BIASED * biased


def _change(observer: Observer, part: _Part, state: int) -> str:
    name = observer.x_names[state]
    sizes = f"{part.before[state]:.3g} to {part.after[state]:.3g} {observer.units.get(name, '')}"
    return f"the RMS error of {name} went from {sizes.strip()}"


# The least share of the old range to keep. In a narrower range, an ordinary move would be rejected
# as impossible.
_NARROWEST = 0.25


def narrowed(model: Model, start: Observer, runs: Sequence[Trajectory]) -> tuple[Model, str]:
    """Narrow the model's ranges to those of the runs. Return it, and the new ranges in words."""
    short = measuring.uncovered(start, runs)
    low, high = limits([measuring.read_by(run) for run in runs])
    pad = np.maximum(_NARROWEST * measuring.trained_range(start)[2] - (high - low), 0) / 2
    low, high = np.where(short, low - pad, np.nan), np.where(short, high + pad, np.nan)
    names = start.y_names + start.signals.u.names
    ranges = [f"{names[j]} outside {low[j]:.4g} to {high[j]:.4g}" for j in np.flatnonzero(short)]
    return with_range(model, low, high), listing(ranges, 4)


def with_range(model: Model, low: Array, high: Array) -> Model:
    """Return the model with these limits for the user's y and u. NaN leaves one as it is."""
    sensors = len(model.signals.y.names)

    def moved(owner: Any) -> Any:
        for key, at in (("y", slice(sensors)), ("u", slice(sensors, None))):
            group, given = getattr(owner, key), np.flatnonzero(~np.isnan(low[at]))
            ends = np.array([group.low, group.high])
            ends[:, given] = low[at][given], high[at][given]
            owner = replace(owner, **{key: replace(group, low=ends[0], high=ends[1])})
        return owner

    return replace(moved(model), angles=model.angles and moved(model.angles))
