"""The metric: each state's RMSE divided by its training range, and their root sum of squares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array, Mask, column_blocks
from nlox_ctrl.core.circle import Vectors, difference
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import json_number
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

    @property
    def usual_rmse(self) -> Array:
        """Each state's settled error, or its whole one where the runs are too short to settle."""
        return np.where(np.isnan(self.rmse_settled), self.rmse, self.rmse_settled)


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
    estimates: Sequence[Array],
    truths: Sequence[Array],
    ranges: Array,
    periods: Array | None = None,
    vectors: Vectors = (),
) -> Score:
    """Score estimates against labelled states, run by run. An estimate of NaN scores infinity.

    The error of a state that has a period is taken the shorter way round.
    """
    turns = np.zeros(len(ranges)) if periods is None else periods
    truth = np.concatenate(truths)
    with np.errstate(invalid="ignore"):
        errors = misses(
            difference(np.concatenate(estimates), truth, turns, vectors), ~np.isnan(truth)
        )
    ages = np.concatenate([np.arange(len(run)) for run in truths])
    rmse, settled = rms(errors), rms(errors[ages >= SETTLED_FROM])
    whole_n, settled_n = rmse / ranges, settled / ranges
    return Score(rmse, settled, whole_n, settled_n, float(rsse(whole_n)), float(rsse(settled_n)))


def misses(errors: Array, scored: Mask) -> Array:
    """Return the errors with NaN where they are not scored, and infinity for any other NaN."""
    return np.where(scored, np.where(np.isnan(errors), np.inf, errors), np.nan)


def rms(errors: Array) -> Array:
    """Return each column's root mean square, passing over NaN. With no value, it is NaN."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.sqrt(np.nansum(errors**2, axis=0) / np.sum(~np.isnan(errors), axis=0))


def rsse(nrmse: Array) -> Array:
    """Return the root sum of squares over the last axis, the states; NaN where all are NaN."""
    with np.errstate(over="ignore"):
        return np.where(np.isnan(nrmse).all(axis=-1), np.nan, np.sqrt(np.nansum(nrmse**2, axis=-1)))


def figures(nrmse: Sequence[Array] | Array, names: Sequence[str]) -> dict[str, Any]:
    """Return errors as `info` has them, from rows [whole, settled, and any in outages][state]."""
    totals = map(json_number, rsse(np.array(nrmse)).tolist())
    settled = map(json_number, np.where(np.isnan(nrmse[1]), nrmse[0], nrmse[1]).tolist())
    found = dict(zip(("rsse", "rsse_settled", "rsse_outage"), totals, strict=False))
    return {**found, "nrmse": dict(zip(names, settled, strict=True))}
