"""Which states are directions and rotations: as declared, or else found by their unit length."""

from __future__ import annotations

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.trajectory import Trajectory, checked_vectors
from nlox_ctrl.training.job import Request

_ROWS, _FEWEST_ROWS = 20_000, 30
# How far a label's length may be from 1, if it is declared.
_SLACK = 0.05
# An undeclared vector is found if its length varies by less than this share of its entries' spread.
_STEADY = 0.02

Columns = tuple[int, ...]


def unit_vectors(runs: list[Trajectory], request: Request, periods: Array) -> tuple[Columns, ...]:
    """Return the columns of each unit vector. A state with a period belongs to none."""
    first, start, asked = runs[0], request.start, (request.directions, request.rotations)
    pairs = zip(asked, (first.directions, first.rotations), strict=True)
    named = checked_vectors(first.x_names, *(own if new is None else new for new, own in pairs))
    vectors = tuple(tuple(map(first.x_names.index, g)) for kind in named.values() for g in kind)
    step = 1 + sum(map(len, runs)) * bool(np.isfinite(first.x).all()) // _ROWS
    labels = np.concatenate([run.x[::step] for run in runs])
    if start is not None and not start.is_latent:
        if {*vectors} - {*start.signals.x.vectors}:
            raise NloxError(
                "The observer to start from has other directions or rotations. Train afresh to "
                "change them."
            )
        vectors = start.signals.x.vectors
    elif not vectors and request.structure != "paper" and request.service_lab_delay is None:
        vectors = tuple(v for v in _found(labels, periods) if asked[len(v) - 3] is None)
    for at in map(list, vectors):
        if periods[at].any() or np.median(_misses(labels[:, at])) > _SLACK:
            raise NloxError(
                f"{[first.x_names[j] for j in at]} must have a length of 1 and no period, to be a "
                "direction or a rotation. Divide the labels by their length, or check the names."
            )
    if vectors and request.service_lab_delay is not None:
        raise NloxError(
            "Lab feedback cannot keep a unit length. Leave out lab_delay, or the directions and "
            "rotations."
        )
    return vectors


def _misses(entries: Array) -> Array:
    """Return how far the length of each complete row is from 1."""
    misses = np.abs(np.linalg.norm(entries, axis=1) - 1)
    return misses[~np.isnan(misses)] if np.isfinite(misses).any() else np.zeros(1)


def _found(labels: Array, periods: Array) -> list[Columns]:
    """Return neighbouring columns that have a unit length, and need every column for it."""
    found: list[Columns] = []
    for at in (np.arange(j, j + n) for n in (3, 4) for j in range(labels.shape[1] - n + 1)):
        entries = labels[:, at][~np.isnan(labels[:, at]).any(axis=1)]
        if len(entries) < _FEWEST_ROWS or periods[at].any() or any({*at} & {*v} for v in found):
            continue
        fewer = min(_misses(np.delete(entries, j, axis=1)).mean() for j in range(len(at)))
        if _misses(entries).mean() < min(_STEADY * entries.std(axis=0).min(), fewer / 2):
            found.append(tuple(at.tolist()))
    return found
