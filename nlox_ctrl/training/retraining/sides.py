"""Gives the old conditions and the new a fair share of both training and validation.

Training's own folds may hold out the one new run whole, or none of it. Either way they would
choose weights that know nothing of it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.core.trajectory import Trajectory, with_values
from nlox_ctrl.observer import Observer
from nlox_ctrl.training.retraining import measuring
from nlox_ctrl.training.retraining.excerpts import count_rows

Runs = list[Trajectory]
_ONE_IN, _BLOCKS, _MOST_HELD_OUT, _MOST_REPEATS = 5, 4, 10_000, 8
# Training validates on a random few of the held-out runs. Short ones make sure that it gets both.
_LONGEST = 1000


@dataclass(frozen=True, eq=False)
class Sides:
    """Runs to train and to validate on. Of the latter, `held_old` come from the old excerpt, and
    `held_given` from the user."""

    training: Runs
    validation: Runs
    held_old: Runs
    held_given: Runs


def both_sides(start: Observer, rehearsed: Runs, given: Runs, held: Runs) -> Sides:
    """The user's validation runs, if any are `held`, stand for the given ones."""
    novel = [measuring.outside(start, run).mean() > 0.5 for run in given]
    groups = [[run for run, n in zip(given, novel, strict=True) if n == side] for side in (0, 1)]
    old, held_old = _set_aside(start, rehearsed)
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
    labelled = [i for i, run in enumerate(runs) if measuring.count_labels([run])]
    if len(labelled) >= 2 * one_in and max(map(len, runs)) <= _LONGEST:
        aside = set(labelled[one_in // 2 :: one_in])
        return [r for i, r in enumerate(runs) if i not in aside], [runs[i] for i in sorted(aside)]
    lead_in = int(np.clip(2 * start.model.warmup, 2 * SETTLED_FROM, _LONGEST))
    training, validation = [], []
    for run in runs:
        x, outside = run.x.copy(), measuring.outside(start, run)
        # One long log may end in the new conditions.
        for side in (outside, ~outside):
            labels, rows = np.flatnonzero(side & ~np.isnan(run.x).all(axis=1)), side.sum() // one_in
            count = max(min(rows // (2 * SETTLED_FROM), _BLOCKS), 1 + rows // _LONGEST) * one_in
            for block in filter(len, np.array_split(labels, count)[one_in // 2 :: one_in]):
                first = max(block[0] - lead_in, 0)
                scored = np.isin(np.arange(first, block[-1] + 1), block)
                validation += measuring.labelled_at([run[first : block[-1] + 1]], [scored])
                x[block] = np.nan
        training.append(with_values(run, x=x))
    return training, validation


def balanced(old: Runs, new: Runs) -> Runs:
    """Repeat the side with fewer labels, until it has about half as many as the other."""
    counts = [measuring.count_labels(runs) for runs in (old, new)]
    wanted = [round(max(counts) / (2 * count)) if count else 1 for count in counts]
    repeats = np.clip(wanted, 1, _MOST_REPEATS).tolist()
    return old * repeats[0] + new * repeats[1]
