"""Chooses what a retraining learns from, and whether it starts from the old weights.

The old observer's excerpt is rehearsed beside the given runs, except where those hold it already or
contradict it. Training goes on from the old weights. It starts afresh only if the old data is at
hand and has been outgrown, since the old networks were sized for it.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from nlox_ctrl.core.trajectory import Trajectory, with_values
from nlox_ctrl.observer import Observer
from nlox_ctrl.observer.accuracy import usual_error
from nlox_ctrl.observer.model import Model
from nlox_ctrl.training.checks import LEAST_LABELS
from nlox_ctrl.training.engines.architecture import SIZES
from nlox_ctrl.training.plan import Plan
from nlox_ctrl.training.retraining import measuring
from nlox_ctrl.training.retraining.excerpts import as_trajectories, count_rows, found_in, stretches
from nlox_ctrl.training.retraining.sides import Sides, balanced, both_sides
from nlox_ctrl.training.retraining.stand_ins import stand_ins

MEASURED_ROWS = 20_000
# The plant has changed if the old observer is this many times worse than usual in its own range,
# and at least this share of the new labels lies there.
_CHANGED, _LEAST_INSIDE = 1.5, 0.25
# Once this share of the old rows is contradicted, the rest is not believed either.
_OUTDATED = 0.6
# The given runs hold the old data if they hold this share of it.
_MOST = 0.9
# With fewer labels, the usual folds gain more than stand-ins for the old data do.
_ENOUGH_LABELS = 200
# The old data is outgrown by this many times as much.
_OUTGROWN = 4
# New signals may lie this many scales from the old mean (RMS) before the scale is widened.
_REACH = 2.0


@dataclass(frozen=True, eq=False)
class Route:
    """`sides`, `weights` (None: afresh) and `plan` are what to train with.

    Attributes:
        given: The user's runs.
        old: The old excerpt, as runs; `rehearsed` is what is trained on of it.
        old_is_given: Whether the user's runs hold the old data.
        changed: Whether the given labels contradict the old observer in its own range.
    """

    start: Observer
    given: list[Trajectory]
    old: list[Trajectory]
    rehearsed: list[Trajectory]
    old_is_given: bool
    changed: bool
    sides: Sides
    weights: Model | None
    plan: Plan

    @property
    def total(self) -> int:
        """The rows that the old and the new observer have learned from, together."""
        before, now = _learned_rows(self.start), count_rows(self.given)
        return max(before, now) if self.old_is_given else before + now


class Draft(Observer):
    """A stage of a longer training. The next stage goes on from it, and need keep nothing."""


def prepare(
    start: Observer | None,
    runs: list[Trajectory],
    held: list[Trajectory],
    plans: tuple[Plan | None, Plan],
    steps: int | None,
    seconds: float | None,
) -> Route | None:
    """Return None if there is nothing to lose.

    `plans` are the user's own, and the one that has the old observer's sizes.
    """
    if start is None or isinstance(start, Draft):
        return None
    if start.is_latent:
        at_risk = not runs[0].x_names and measuring.uncovered(start, runs).any()
        plain = Sides(runs, held, [], held), start.model, plans[1]
        return Route(start, runs, [], [], False, False, *plain) if at_risk else None
    excerpt, plan, learned = start.model.excerpt, plans[1], _learned_rows(start)
    if plan.excerpt is None and (start.info.get("plan") or {}).get("excerpt") == 0:
        # Whoever kept the old data out of the file wants that for the new data too.
        plan = replace(plan, excerpt=0)
    old = [] if excerpt is None else as_trajectories(excerpt, runs[0])
    found = np.zeros(0, bool) if excerpt is None else found_in(excerpt, runs + held)
    sample, covered = stretches(runs, MEASURED_ROWS), not measuring.uncovered(start, runs).any()
    changed = _has_changed(start, sample, stretches(old, MEASURED_ROWS))
    rehearsed = list(itertools.compress(old, ~found))
    rehearsed = _still_true(rehearsed, runs) if changed and rehearsed else rehearsed
    old_is_given = bool(found.mean() > _MOST if old else covered)
    old_is_given &= count_rows(runs + held) >= _MOST * learned

    sides = Sides(runs, held, [], held)
    if rehearsed or old_is_given:
        sides = both_sides(start, rehearsed, runs, held)
    elif not (old or covered or changed) and measuring.count_labels(sample) >= _ENOUGH_LABELS:
        sides = both_sides(start, [], runs, held)
        made = stand_ins(start, sample)
        sides = (
            replace(sides, training=balanced(made, sides.training)) if sides.validation else sides
        )
    plan = replace(plan, folds=1) if sides.validation else plan

    weights: Model | None = _rescaled(start.model, sample)
    at_hand = (
        old_is_given or 2 * count_rows([*rehearsed, *itertools.compress(old, found)]) >= learned
    )
    outgrown = at_hand and count_rows(runs) >= _OUTGROWN * learned
    if outgrown and _can_start_afresh(start, sides.training, steps, seconds):
        weights = None
        plan = replace(plan, **{name: getattr(plans[0] or Plan(), name) for name in SIZES})
        named = [with_values(run, units=start.units | dict(run.units)) for run in sides.training]
        sides = replace(sides, training=named)
    return Route(start, runs, old, rehearsed, old_is_given, changed, sides, weights, plan)


def _still_true(old: list[Trajectory], runs: list[Trajectory]) -> list[Trajectory]:
    """Return the old runs without the labels that the runs of a changed plant contradict."""
    masks = measuring.near(old, runs)
    outdated = np.concatenate(masks).mean() > _OUTDATED
    return [] if outdated else measuring.labelled_at(old, [~mask for mask in masks])


def _learned_rows(start: Observer) -> int:
    """Return the rows that it has learned from. With no record of them, they are very many."""
    if start.model.excerpt is not None:
        return start.model.excerpt.total
    return int(start.info.get("training_samples") or 10**9)


def _has_changed(start: Observer, runs: list[Trajectory], old: list[Trajectory]) -> bool:
    inside = measuring.labelled_at(runs, [~measuring.outside(start, run) for run in runs])
    if measuring.count_labels(inside) < max(_LEAST_INSIDE * measuring.count_labels(runs), 1):
        return False
    usual = np.fmax(usual_error(start), measuring.rmse(start, old) if old else np.nan)
    return bool((measuring.rmse(start, inside) > _CHANGED * usual).any())


def _can_start_afresh(
    start: Observer, runs: list[Trajectory], steps: int | None, seconds: float | None
) -> bool:
    """It takes labels of every state, the same names, and a budget like the old one."""
    labels = np.sum([(~np.isnan(run.x)).sum(axis=0) for run in runs], axis=0)
    named = all(
        getattr(start, key) == getattr(runs[0], key) for key in ("y_names", "u_names", "x_names")
    )
    budgets = {"steps": steps, "seconds": seconds}
    enough = all(2 * (now or np.inf) >= start.info.get(key, 0) for key, now in budgets.items())
    return start.model.latent is None and named and enough and labels.min() >= LEAST_LABELS


def _rescaled(model: Model, runs: list[Trajectory]) -> Model:
    """Widen the scale of each signal that now goes far beyond it, where tanh units saturate."""
    if model.latent is not None:
        return model
    for key in "yu":
        inner, outer = getattr(model, key), getattr(model.signals, key)
        values = np.concatenate([getattr(run, key) for run in runs])
        scale = inner.scale.copy()
        for j in np.flatnonzero((outer.periods == 0) & ~np.isnan(values).all(axis=0)):
            scale[j] = max(
                scale[j], np.nanquantile(abs(values[:, j] - inner.mean[j]), 0.7) / _REACH
            )
        model = replace(model, **{key: replace(inner, scale=scale)})
    return model
