"""An observer's error on runs, and where the runs lie among its training data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.metrics import limits, score
from nlox_ctrl.core.signals import RANGE_MARGIN
from nlox_ctrl.core.trajectory import Trajectory, with_values
from nlox_ctrl.observer import Observer
from nlox_ctrl.training.data.records import Mask

# A range that falls short by more than this share of another does not cover it.
SHORTFALL = 0.1
_BLOCKS, _NEIGHBOURS = 5, 3000


def rmse(observer: Observer, runs: Sequence[Trajectory]) -> Array:
    """Return each state's error once settled, or whole in short runs; NaN with no labels."""
    x = observer.signals.x
    estimates = [observer.run(run.y, run.u) for run in runs]
    found = score(estimates, [run.x for run in runs], x.span, x.periods)
    return np.where(np.isnan(found.rmse_settled), found.rmse, found.rmse_settled)


def count_labels(runs: Sequence[Trajectory]) -> int:
    return sum(int((~np.isnan(run.x).all(axis=1)).sum()) for run in runs)


def labelled_at(runs: Sequence[Trajectory], masks: Sequence[Mask]) -> list[Trajectory]:
    """Return the runs with labels in these rows alone. Those with none are left out."""
    pairs = zip(runs, masks, strict=True)
    blanked = [with_values(run, x=np.where(mask[:, None], run.x, np.nan)) for run, mask in pairs]
    return [run for run in blanked if count_labels([run])]


def read_by(run: Trajectory) -> Array:
    return np.hstack([run.y, run.u])


def trained_range(observer: Observer) -> tuple[Array, Array, Array]:
    """Return the limits and the range of y and u. An angle has no limits."""
    low, high, span, periods = (
        np.concatenate([getattr(group, name) for group in observer.signals[:2]])
        for name in ("low", "high", "span", "periods")
    )
    return np.where(periods > 0, np.nan, low), np.where(periods > 0, np.nan, high), span


def outside(observer: Observer, run: Trajectory) -> Mask:
    """Tell for each row whether a signal is outside the observer's training range."""
    (low, high, span), values = trained_range(observer), read_by(run)
    return np.asarray((np.maximum(low - values, values - high) > RANGE_MARGIN * span).any(axis=1))


def uncovered(observer: Observer, runs: Sequence[Trajectory]) -> Mask:
    """Tell for each of y and u whether the runs leave out a part of its training range."""
    (low, high, span), (least, most) = trained_range(observer), limits(list(map(read_by, runs)))
    return np.maximum(least - low, high - most) > SHORTFALL * span


def near(old: Sequence[Trajectory], new: Sequence[Trajectory]) -> list[Mask]:
    """Tell for each old row whether its signals could have come from the new runs.

    They could if they are as close to a new row as one part of the new runs is to the others.
    """
    rows = [np.concatenate([read_by(run) for run in runs]) for runs in (old, new)]
    rows[1] = rows[1][:: 1 + len(rows[1]) // _NEIGHBOURS]
    old_rows, new_rows = map(_gaps_closed, rows)
    spread = np.concatenate([old_rows, new_rows]).std(axis=0)
    old_rows, new_rows = (
        values / np.where(spread > 0, spread, 1) for values in (old_rows, new_rows)
    )
    blocks = np.array_split(np.arange(len(new_rows)), _BLOCKS)
    apart = [KDTree(np.delete(new_rows, b, axis=0)).query(new_rows[b])[0] for b in blocks]
    reach = np.quantile(np.concatenate(apart), 0.95)
    distance = KDTree(new_rows).query(old_rows)[0]
    return np.split(distance <= reach, np.cumsum([len(run) for run in old])[:-1])


def _gaps_closed(rows: Array) -> Array:
    closed, at = np.zeros_like(rows), np.arange(len(rows))
    for j, known in enumerate(~np.isnan(rows.T)):
        if known.any():
            closed[:, j] = np.interp(at, at[known], rows[known, j])
    return closed
