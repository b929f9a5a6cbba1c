"""Angles and unit vectors. The last axis holds the signals; a period of 0 means none."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array

Vectors = Sequence[Sequence[int]]


def wrap(values: ArrayLike, periods: ArrayLike, starts: ArrayLike) -> Array:
    """Return `values` with each periodic one moved into [start, start + period)."""
    given, period = np.asarray(values, dtype=float), np.asarray(periods, dtype=float)
    if not period.any():
        return given
    with np.errstate(invalid="ignore"):
        turns = np.floor((given - np.asarray(starts)) / np.where(period > 0, period, 1.0))
        return np.where(period > 0, given - period * turns, given)


def difference(a: ArrayLike, b: ArrayLike, periods: ArrayLike, vectors: Vectors = ()) -> Array:
    """Return `a - b`, the shorter way round where there is a period.

    Each entry of one of the unit `vectors` gets the whole distance, with its own sign. A small
    distance equals the angle between two directions, or half the angle between two rotations.
    """
    found = np.subtract(a, facing(b, a, vectors), dtype=float)
    for at in map(list, vectors):
        distance = np.linalg.norm(found[..., at], axis=-1, keepdims=True)
        found[..., at] = np.copysign(distance, found[..., at])
    return wrap(found, periods, np.multiply(periods, -0.5))


def facing(values: Any, others: Any, vectors: Vectors) -> Any:
    """Return the values with each quaternion as q or -q, whichever is nearer to the other's."""
    for at in (list(vector) for vector in vectors if len(vector) == 4):
        values, others = map(np.array, np.broadcast_arrays(values, others))
        opposed = (values[..., at] * others[..., at]).sum(axis=-1, keepdims=True) < 0
        values[..., at] *= np.where(opposed, -1, 1)
    return values


def wrap_on(ops: Any, values: Any, periods: Array, starts: Array) -> Any:
    """Do what `wrap` does, in the operations of a tape."""
    if not periods.any():
        return values
    turns = (values - starts) * (1 / np.where(periods > 0, periods, np.inf))
    return values - ops.floor(turns) * periods


def unit(values: Array, vectors: Vectors) -> Array:
    """Scale each of the vectors to a length of 1, in place. One of no length points along x."""
    for at in map(list, vectors):
        entries = values[..., at] + 1e-12 * np.eye(len(at))[0]
        values[..., at] = entries / np.linalg.norm(entries, axis=-1, keepdims=True)
    return values
