"""Chooses what a retraining learns from, and whether it starts from the old weights.

The old observer's excerpt is replayed beside the given runs, except where those hold it already or
contradict it. Training goes on from the old weights. It starts afresh only if the old data is at
hand and has been outgrown, since the old networks were sized for it.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.arrays import Array, true_spans
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.splits import held_out, whole_runs_serve
from nlox_ctrl.core.trajectory import Trajectory, with_values
from nlox_ctrl.observer import Observer, usual_error
from nlox_ctrl.training.checks import LEAST_LABELS
from nlox_ctrl.training.data.records import describe
from nlox_ctrl.training.engines.architecture import SIZES
from nlox_ctrl.training.job import Job, Request
from nlox_ctrl.training.plan import Plan
from nlox_ctrl.training.retraining import measuring
from nlox_ctrl.training.retraining.measuring import (
    as_trajectories,
    count_rows,
    found_in,
    stretches,
    with_excerpt,
)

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
# The old data is outgrown once the new has this many times as many rows.
_OUTGROWN = 4
# New signals may lie this many scales from the old mean (RMS) before the scale is widened.
_REACH = 2.0


@dataclass(frozen=True, eq=False)
class Route:
    """`sides`, `weights` (None: afresh) and `plan` are what to train with.

    Attributes:
        given: The user's runs.
        old: The old excerpt, as runs; `replayed` is what is trained on of it.
        old_is_given: Whether the user's runs hold the old data.
        changed: Whether the given labels contradict the old observer in its own range.
    """

    start: Observer
    given: list[Trajectory]
    old: list[Trajectory]
    replayed: list[Trajectory]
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


def choose_replay(job: Job) -> None:
    """When going on from an observer, settle what to train on and from which weights."""
    request = job.request
    if request.start is not None and request.replays:
        job.route = route = _route(request.start, job.runs, job.held, request, job.plan)
        if route is not None:
            job.runs, job.held = route.sides.training, route.sides.validation
            job.old, job.plan = route.weights, route.plan


def keep_excerpt(job: Job) -> None:
    """Give the observer an excerpt to replay, and checksums that identify its training logs."""
    route, rows = job.route, job.plan.excerpt
    if route is None:
        job.model = with_excerpt(job.model, [job.runs], rows)
        job.info["checksums"] = measuring.checksums(job.runs)
    else:
        job.model = with_excerpt(job.model, [route.replayed, route.given], rows, route.total)
        new = measuring.checksums(route.given)
        old = [] if route.old_is_given else route.start.info.get("checksums", [])
        job.info["checksums"] = (old + new)[:: 1 + bool(old)]


def _route(
    start: Observer, runs: list[Trajectory], held: list[Trajectory], request: Request, plan: Plan
) -> Route | None:
    """Return None if there is nothing to lose. `plan` has the old observer's sizes."""
    if start.is_latent:
        at_risk = not runs[0].x_names and measuring.uncovered(start, runs).any()
        plain = Sides(runs, held, [], held), start.model, plan
        return Route(start, runs, [], [], False, False, *plain) if at_risk else None
    excerpt, learned = start.model.excerpt, _learned_rows(start)
    if plan.excerpt is None and (start.info.get("plan") or {}).get("excerpt") == 0:
        # Whoever kept none of the old data wants that for the new data too.
        plan = replace(plan, excerpt=0)
    old = [] if excerpt is None else as_trajectories(excerpt, runs[0])
    found = np.zeros(0, bool) if excerpt is None else found_in(excerpt, runs + held)
    sample, covered = stretches(runs, MEASURED_ROWS), not measuring.uncovered(start, runs).any()
    changed = _has_changed(start, sample, stretches(old, MEASURED_ROWS))
    replayed = list(itertools.compress(old, ~found))
    replayed = _still_true(replayed, runs) if changed and replayed else replayed
    if old:
        old_is_given = bool(found.mean() > _MOST)
    elif known := start.info.get("checksums"):
        old_is_given = measuring.share_found(known, runs + held) > _MOST
    else:
        old_is_given = covered
    old_is_given &= count_rows(runs + held) >= _MOST * learned

    sides = Sides(runs, held, [], held)
    if replayed or old_is_given:
        sides = both_sides(start, replayed, runs, held)
    elif not (old or covered or changed) and measuring.count_labels(sample) >= _ENOUGH_LABELS:
        sides = both_sides(start, [], runs, held)
        made = stand_ins(start, sample)
        sides = (
            replace(sides, training=balanced(made, sides.training)) if sides.validation else sides
        )
    plan = replace(plan, folds=1) if sides.validation else plan

    weights: Model | None = _rescaled(start.model, sample)
    at_hand = (
        old_is_given or 2 * count_rows([*replayed, *itertools.compress(old, found)]) >= learned
    )
    outgrown = at_hand and count_rows(runs) >= _OUTGROWN * learned
    if outgrown and _can_start_afresh(start, sides.training, request.steps, request.seconds):
        weights = None
        plan = replace(plan, **{name: getattr(request.plan or Plan(), name) for name in SIZES})
        named = [with_values(run, units=start.units | dict(run.units)) for run in sides.training]
        sides = replace(sides, training=named)
    return Route(start, runs, old, replayed, old_is_given, changed, sides, weights, plan)


def _still_true(old: list[Trajectory], runs: list[Trajectory]) -> list[Trajectory]:
    """Return the old runs without the labels that the runs of a changed plant contradict."""
    masks = measuring.near(old, runs)
    outdated = np.concatenate(masks).mean() > _OUTDATED
    return [] if outdated else measuring.labelled_at(old, [~mask for mask in masks])


def _learned_rows(start: Observer) -> int:
    """Return how many rows `start` has learned from, or a huge number if that is unknown."""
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
    """A fresh start needs labels of every state, the same names, and a similar budget."""
    labels = np.sum([(~np.isnan(run.x)).sum(axis=0) for run in runs], axis=0)
    named = all(
        getattr(start, key) == getattr(runs[0], key) for key in ("y_names", "u_names", "x_names")
    )
    budgets = {"steps": steps, "seconds": seconds}
    enough = all(2 * (now or np.inf) >= start.info.get(key, 0) for key, now in budgets.items())
    return start.model.latent is None and named and enough and labels.min() >= LEAST_LABELS


def _rescaled(model: Model, runs: list[Trajectory]) -> Model:
    """Widen the scale of each signal that now goes far beyond it, where tanh units saturate."""
    if model.latent is not None or model.rotating:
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


# `Sides` gives the old conditions and the new a fair share of both training and validation.
#
# Training's own folds may hold out the one new run whole, or none of it. Either way they would
# choose weights that know nothing of it.

Runs = list[Trajectory]
_ONE_IN, _BLOCKS, _MOST_HELD_OUT, _MOST_REPEATS = 5, 4, 10_000, 8
# Training validates on a random few of the held-out runs. With short runs it gets both sides.
_LONGEST = 1000


@dataclass(frozen=True, eq=False)
class Sides:
    """Runs to train and to validate on. Of the latter, `held_old` come from the old excerpt, and
    `held_given` from the user."""

    training: Runs
    validation: Runs
    held_old: Runs
    held_given: Runs


def both_sides(start: Observer, replayed: Runs, given: Runs, held: Runs) -> Sides:
    """The user's validation runs, if any are `held`, stand for the given ones."""
    novel = [measuring.outside(start, run).mean() > 0.5 for run in given]
    groups = [[run for run, n in zip(given, novel, strict=True) if n == side] for side in (0, 1)]
    old, held_old = _set_aside(start, replayed)
    (known, held_known), (new, held_new) = (
        (runs, []) if held else _set_aside(start, runs) for runs in groups
    )
    if not new:
        known, held_known, new, held_new = [], [], known, held_known
    validation = balanced(held_old + held_known, held + held_new)
    return Sides(balanced(old + known, new), validation, held_old, held + held_known + held_new)


def _set_aside(start: Observer, runs: Runs) -> tuple[Runs, Runs]:
    """Return runs to train on, and others to validate on: whole runs, or blocks within each."""
    one_in = max(_ONE_IN, count_rows(runs) // _MOST_HELD_OUT)
    labelled: list[Any] = [~np.isnan(run.x).all(axis=1) for run in runs]
    many = sum(mask.any() for mask in labelled) >= 2 * one_in and whole_runs_serve(labelled)
    if many and max(map(len, runs)) <= _LONGEST:
        aside = [mask[0] for mask in held_out(labelled, one_in)[0].held]
        return list(compress(runs, np.logical_not(aside))), list(compress(runs, aside))
    lead_in = int(np.clip(2 * start.model.warmup, 2 * SETTLED_FROM, _LONGEST))
    training, validation = [], []
    for run, known in zip(runs, labelled, strict=True):
        x, outside = run.x.copy(), measuring.outside(start, run)
        # One long log may end in the new conditions.
        for side in (outside, ~outside):
            labels, rows = side & known, side.sum() // one_in
            repeats = max(min(rows // (2 * SETTLED_FROM), _BLOCKS), 1 + rows // _LONGEST)
            held = (
                held_out([labels], one_in, repeats=repeats)[0].held[0] if labels.any() else labels
            )
            for first, stop in true_spans(held):
                block, lead = first + np.flatnonzero(labels[first:stop]), max(first - lead_in, 0)
                if len(block):
                    scored = np.isin(np.arange(lead, block[-1] + 1), block)
                    validation += measuring.labelled_at([run[lead : block[-1] + 1]], [scored])
                    x[block] = np.nan
        training.append(with_values(run, x=x))
    return training, validation


def balanced(old: Runs, new: Runs) -> Runs:
    """Repeat the side with fewer labels, until it has about half as many as the other."""
    counts = [measuring.count_labels(runs) for runs in (old, new)]
    wanted = [round(max(counts) / (2 * count)) if count else 1 for count in counts]
    repeats = np.clip(wanted, 1, _MOST_REPEATS).tolist()
    return old * repeats[0] + new * repeats[1]


def stand_ins(start: Observer, runs: Sequence[Trajectory]) -> list[Trajectory]:
    """Return the runs with the old signals' means and spreads, and the old estimates as labels.

    No plant gave these signals, so they serve to train on, and never to judge by.
    """
    # The guard would reject what no plant gives. It is needed only to fill gaps.
    gaps = any(np.isnan(run.y).any() for run in runs)
    model = replace(start.model, guard=start.model.guard if gaps else None, monitor=None)
    teacher = Observer(replace(model, bands=None), start.dt, {})
    y, u = (_moved([getattr(r, key) for r in runs], getattr(start.signals, key)) for key in "yu")
    made = []
    for run, *signals in zip(runs, y, u, strict=True):
        labelled = ~np.isnan(run.x).all(axis=1, keepdims=True)
        x = np.where(labelled, teacher.run(*signals), np.nan)
        made.append(with_values(run, y=signals[0], u=signals[1], x=x))
    return made


def _moved(tables: list[Array], old: Channels) -> list[Array]:
    with np.errstate(invalid="ignore"):
        new = describe(old.names, {}, tables)
    moved = (
        old.restore((table - new.mean) / new.scale).clip(old.low, old.high) for table in tables
    )
    return [np.where(old.periods > 0, *pair) for pair in zip(tables, moved, strict=True)]
