"""The one metric: each state's RMSE over its training range, and their root sum of squares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlox_ctrl.core.arrays import Array, column_blocks
from nlox_ctrl.core.circle import difference
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.trajectory import Trajectory

SETTLED_FROM = 50


@dataclass(frozen=True)
class Score:
    """Errors from a cold start (whole) and from sample 50 on (settled).

    A state with no labels in the scored samples has NaN entries and is left out of the RSSE.
    """

    rmse: Array
    rmse_settled: Array
    nrmse: Array
    nrmse_settled: Array
    rsse: float
    rsse_settled: float


def limits(arrays: Sequence[Array]) -> tuple[Array, Array]:
    """Return each column's least and greatest value over `arrays`, passing over NaN."""
    ends = [(np.fmin.reduce(b, axis=1), np.fmax.reduce(b, axis=1)) for b in column_blocks(arrays)]
    return np.fmin.reduce([low for low, _ in ends]), np.fmax.reduce([high for _, high in ends])


def span(low: Array, high: Array) -> Array:
    """Return `high - low`; a constant signal counts its own size, or 1, as its range."""
    size = np.maximum(np.abs(low), np.abs(high))
    return np.where(high - low > 1e-12 * size, high - low, np.where(size > 0, size, 1.0))


def periods_of(runs: Sequence[Trajectory], names: Sequence[str]) -> Array:
    """Return the period that `runs` give each of the signals `names`, or 0 for none."""
    found = {name: {run.periods[name] for run in runs if name in run.periods} for name in names}
    for name, periods in found.items():
        if periods and not np.isclose(min(periods), max(periods)):
            raise NloxError(f"The runs give {name!r} the periods {sorted(periods)}. Give it one.")
    return np.array([max(found[name], default=0.0) for name in names])


def state_periods(runs: Sequence[Trajectory]) -> Array:
    """Return each state's period, or 0 for none."""
    return periods_of(runs, runs[0].x_names)


def state_ranges(runs: Sequence[Trajectory]) -> Array:
    """Return each state's range over `runs`. An angle's range is its period."""
    periods = state_periods(runs)
    return np.where(periods > 0, periods, span(*limits([run.x for run in runs])))


def score(
    estimates: Sequence[Array], truths: Sequence[Array], ranges: Array, periods: Array | None = None
) -> Score:
    """Score estimates against labelled states, run by run. An estimate of NaN scores infinity.

    The error of a state that has a period is taken the shorter way round.
    """
    turns = np.zeros(len(ranges)) if periods is None else periods
    rmse, settled = (_rmse(estimates, truths, start, turns) for start in (0, SETTLED_FROM))
    whole_n, settled_n = rmse / ranges, settled / ranges
    return Score(rmse, settled, whole_n, settled_n, _root_sum(whole_n), _root_sum(settled_n))


def _rmse(estimates: Sequence[Array], truths: Sequence[Array], start: int, periods: Array) -> Array:
    squares, counts = np.zeros(truths[0].shape[1]), np.zeros(truths[0].shape[1])
    with np.errstate(invalid="ignore", over="ignore"):
        for estimate, truth in zip(estimates, truths, strict=True):
            labelled = ~np.isnan(truth[start:])
            error = np.where(labelled, difference(estimate[start:], truth[start:], periods), 0.0)
            squares += np.where(np.isnan(error), np.inf, error**2).sum(axis=0)
            counts += labelled.sum(axis=0)
        return np.sqrt(squares / counts)


def _root_sum(values: Array) -> float:
    return float("nan") if np.isnan(values).all() else float(np.sqrt(np.nansum(values**2)))
