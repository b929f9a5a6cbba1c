"""Periodic signals as CasADi expressions: a row for each signal; a period of 0 means none."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import Vectors


def wrap(values: Any, periods: Array, starts: Array) -> Any:
    """Return `values` with each periodic row moved into [start, start + period)."""
    if not np.any(periods):
        return values
    rows = zip(ca.vertsplit(values), map(float, periods), map(float, starts), strict=True)
    return ca.vertcat(
        *(row - turn * ca.floor((row - start) / turn) if turn else row for row, turn, start in rows)
    )


def difference(a: Any, b: Any, periods: Array) -> Any:
    """Return `a - b`, the shorter way round where there is a period."""
    return wrap(a - b, periods, -0.5 * np.asarray(periods))


def unit(column: Any, vectors: Vectors) -> Any:
    """Return the column with each of the vectors scaled to a length of 1, as `circle.unit` does."""
    column = type(column)(column)
    for at in map(list, vectors):
        entries = column[at] + 1e-12 * np.eye(len(at))[0]
        column[at] = entries / ca.norm_2(entries)
    return column
