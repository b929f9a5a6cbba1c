"""Angles and other periodic signals. The last axis holds the signals; a period of 0 means none."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array


def wrap(values: ArrayLike, periods: ArrayLike, starts: ArrayLike) -> Array:
    """Return `values` with each periodic one moved into [start, start + period)."""
    given, period = np.asarray(values, dtype=float), np.asarray(periods, dtype=float)
    if not period.any():
        return given
    with np.errstate(invalid="ignore"):
        turns = np.floor((given - np.asarray(starts)) / np.where(period > 0, period, 1.0))
        return np.where(period > 0, given - period * turns, given)


def difference(a: ArrayLike, b: ArrayLike, periods: ArrayLike) -> Array:
    """Return `a - b`, the shorter way round where there is a period."""
    return wrap(np.subtract(a, b, dtype=float), periods, np.multiply(periods, -0.5))


def wrap_on(ops: Any, values: Any, periods: Array, starts: Array) -> Any:
    """Do what `wrap` does, in the operations of a tape."""
    if not periods.any():
        return values
    turns = (values - starts) * (1 / np.where(periods > 0, periods, np.inf))
    return values - ops.floor(turns) * periods
