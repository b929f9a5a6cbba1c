"""Plays an observer over recorded runs, with a cap on the work however long they are."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from nlox_ctrl.assessment import Assessment
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import Vectors, difference, facing
from nlox_ctrl.core.matching import columns, readings, with_timing
from nlox_ctrl.core.metrics import Score, score
from nlox_ctrl.core.trajectory import Trajectory, as_runs
from nlox_ctrl.observer import Observer

MAX_SAMPLES = 400_000
MAX_VALUES = 8_000_000
MAX_PIECES = 500

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Replay:
    """A stretch of a run, from a cold start: its signals in the observer's order, and estimates.

    `x` is NaN where a state has no label. `number` counts runs from 1, and `start` is the row of
    that run at which the stretch begins. `periods` has each state's, or 0 for none.
    """

    y: Array
    u: Array
    x: Array
    estimate: Assessment
    number: int
    start: int
    periods: Array
    vectors: Vectors = ()

    @property
    def errors(self) -> Array:
        """The estimates less the labels; for an angle, the shorter way round."""
        return difference(self.estimate.x_hat, self.x, self.periods, self.vectors)

    @property
    def nearest_labels(self) -> Array:
        """The labels, with each angle on the same turn as its estimate and its band."""
        x_hat = self.estimate.x_hat
        return np.where(self.periods > 0, x_hat - self.errors, facing(self.x, x_hat, self.vectors))


def matching_runs(
    observer: Observer, runs: Trajectory | Iterable[Trajectory], name: str = "runs"
) -> list[Trajectory]:
    """Return `runs` as a list, refusing them unless they hold what `observer` reads."""
    listed = as_runs(runs, name)
    readings("The observer", observer, [listed[0][:1]])
    return with_timing(observer, listed)


def signal(run: Trajectory, group: str, names: Sequence[str], name: str) -> Array:
    """Return one of the observer's `names` in group y, u or x; all NaN if the run lacks it."""
    column = columns(group, names, getattr(run, f"{group}_names"))[names.index(name)]
    return np.full(len(run), np.nan) if column is None else getattr(run, group)[:, column]


def replay(observer: Observer, runs: Sequence[Trajectory], most: int | None = None) -> list[Replay]:
    """Assess all of `runs`, or, past the caps, stretches spread evenly over them."""
    widths = len(observer.y_names) + len(observer.u_names) + 4 * len(observer.x_names)
    budget = min(most or MAX_SAMPLES, MAX_VALUES // widths)
    pieces = [(number, 0, run) for number, run in enumerate(runs, start=1)]
    if sum(map(len, runs)) > budget:
        size = budget // 4
        pieces = [
            (number, start, run[start : start + size])
            for number, _, run in pieces
            for start in range(0, len(run), size)
        ]
        pieces = [piece for piece in pieces if np.isfinite(piece[2].x).any()] or pieces
    pieces = spread_out(pieces, MAX_PIECES)
    while sum(len(run) for *_, run in pieces) > budget:
        pieces = spread_out(pieces, len(pieces) * 4 // 5)
    return [_play(observer, *piece) for piece in pieces]


def ranked(observer: Observer, replays: Sequence[Replay]) -> list[Replay]:
    """Return the labelled stretches from the least error to the largest, or else the first."""
    scored = [(score_replays(observer, [played]).rsse, played) for played in replays]
    pairs = sorted((pair for pair in scored if not np.isnan(pair[0])), key=lambda pair: pair[0])
    return [played for _, played in pairs] or [replays[0]]


def typical(observer: Observer, replays: Sequence[Replay]) -> Replay:
    """Return the labelled stretch with the median error, so that the plot is representative."""
    by_error = ranked(observer, replays)
    return by_error[len(by_error) // 2]


def score_replays(observer: Observer, replays: Sequence[Replay]) -> Score:
    """Score the estimates against the labels, scaled by the observer's training ranges."""
    estimates = [played.estimate.x_hat for played in replays]
    labels = [played.x for played in replays]
    return score(estimates, labels, observer.signals.x.span, replays[0].periods, replays[0].vectors)


def spread_out(items: Sequence[Item], most: int) -> list[Item]:
    """Return at most `most` of the items, evenly spaced."""
    return [items[i] for i in np.linspace(0, len(items) - 1, min(most, len(items)), dtype=int)]


def _periods(observer: Observer, run: Trajectory) -> Array:
    """Return each state's period: the observer's, or else that of its labels."""
    stated = [run.periods.get(name, 0.0) for name in observer.x_names]
    own = observer.signals.x.periods
    return np.where(own > 0, own, stated)


def _play(observer: Observer, number: int, start: int, run: Trajectory) -> Replay:
    [(y, u)] = readings("The observer", observer, [run])
    x = np.column_stack([signal(run, "x", observer.x_names, name) for name in observer.x_names])
    return Replay(
        y,
        u,
        x,
        observer.assess(y, u),
        number,
        start,
        _periods(observer, run),
        observer.signals.x.vectors,
    )


def with_lab_feedback(observer: Observer, played: Replay) -> Replay:
    """Return the stretch as it would run in service, with its labels as late lab results.

    A lab with a delay of n samples gives at most one result every n samples. A result is at least
    one sample late, or an estimate would read the very label that it is scored on.
    """
    delay, results = max(observer.lab_delay or 0, 1), np.full(played.x.shape, np.nan)
    for state, labels in enumerate(played.x[:-delay].T):
        rows = np.flatnonzero(~np.isnan(labels))
        rows = rows[np.unique(rows // delay, return_index=True)[1]]
        results[rows + delay, state] = labels[rows]
    return replace(played, estimate=observer.assess(played.y, played.u, lab=results, lab_age=delay))
