"""States of unit length: a direction has three entries, and a rotation's quaternion four.

Inside the observer a rotation is its matrix, which is the same for q and -q. The first four entries
take the quaternion's places, and the other five follow all other states.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import Vectors
from nlox_ctrl.core.signals import Channels

# It keeps a vector of no length finite, and is lost in the rounding of any other.
_LEAST_LENGTH = 1e-12


def dot(a: Any, b: Any, size: int = 3) -> Any:
    return (a * b) @ np.ones((size, 1))


def cross(a: Any, b: Any, count: int = 1) -> Any:
    """Return the cross products of so many vectors, side by side."""
    following = np.kron(np.eye(count), np.roll(np.eye(3), 1, axis=0))
    return (a * (b @ following) - (a @ following) * b) @ following


def normalised(ops: Any, vector: Any, size: int = 3) -> Any:
    vector = vector + _LEAST_LENGTH * np.eye(size)[0]
    return vector / ops.sqrt(dot(vector, vector, size))


def _matrix_terms() -> Array:
    """Return [i][j][entry]: a rotation matrix is the sum of these, each times q[i] q[j]."""
    terms, eye = np.zeros((4, 4, 3, 3)), np.eye(3)
    terms[0, 0], terms[0, 1:], terms[1:, 0] = eye, *[np.cross(eye, eye[:, None])] * 2
    pairs = np.einsum("ia,jb->ijab", eye, eye)
    terms[1:, 1:] = pairs + pairs.transpose(1, 0, 2, 3) - np.einsum("ij,ab->ijab", eye, eye)
    return terms.reshape(4, 4, 9)


_TERMS = _matrix_terms()


def places(vectors: Vectors, size: int) -> list[list[int]]:
    """Return where each vector lies among the inner states. The matrices go on from `size`."""
    found = []
    for vector in vectors:
        found.append([*vector, *range(size, size := size + 5 * (len(vector) == 4))])
    return found


def with_matrices(labels: Array, vectors: Vectors) -> Array:
    """Return the labels with each quaternion as its matrix."""
    inner = np.pad(labels, [(0, 0), (0, 5 * sum(len(vector) == 4 for vector in vectors))])
    for vector, at in zip(vectors, places(vectors, labels.shape[1]), strict=True):
        if len(vector) == 4:
            q = labels[:, vector]
            inner[:, at] = (q[:, :, None] * q[:, None]).reshape(-1, 16) @ _TERMS.reshape(16, 9)
    return inner


def matrix_names(names: Sequence[str], vectors: Vectors) -> tuple[str, ...]:
    """Return the names of the five further entries of each rotation."""
    return tuple(f"{names[v[0]]}, entry {k}" for v in vectors if len(v) == 4 for k in range(5, 10))


def _quaternion(ops: Any, matrix: Any) -> Any:
    """Return the quaternion of about the nearest rotation, with a first entry of at least 0.

    For a true rotation, `columns[k]` is q times q[k]. The longest is refined by a step of the
    power method, towards Markley's mean.
    """
    columns = [matrix @ (_TERMS[k].T / 4) + np.eye(4)[k] / 4 for k in range(4)]
    best, largest = columns[0], ops.column(columns[0], 0)
    for k, column in enumerate(columns[1:], start=1):
        best = ops.select(ops.less(largest, ops.column(column, k)), column, best)
        largest = ops.maximum(largest, ops.column(column, k))
    q = normalised(ops, sum(column * ops.column(best, k) for k, column in enumerate(columns)), 4)
    return q * (1 - 2 * ops.less(ops.column(q, 0), 0.0))


def recovered(ops: Any, inner: Any, vectors: Vectors, size: int) -> Any:
    """Return the first `size` inner states, with each vector of unit length."""

    def unit(own: Any, count: int) -> Any:
        return _quaternion(ops, own) if count == 4 else normalised(ops, own)

    return _replaced(inner, vectors, size, unit)


def of_unit_length(ops: Any, states: Any, x: Channels) -> Any:
    """Return the user's states, with each vector scaled to a length of 1."""
    if not x.vectors:
        return states
    is_entry = np.isin(np.arange(len(x.names)), np.concatenate(x.vectors)).astype(float)
    entries = states * is_entry
    return states / ops.sqrt(x.by_vector(entries * entries) + (1 - is_entry + _LEAST_LENGTH**2))


def half_widths(ops: Any, half: Any, vectors: Vectors, size: int) -> Any:
    """Return the first `size` half-widths, with one for all entries of a vector: its distance.

    A quaternion moves by half its angle, and its matrix by √2 times that angle.
    """

    def distance(own: Any, count: int) -> Any:
        squares = dot(own, own, 9) * (1 / 8) if count == 4 else dot(own, own)
        return ops.minimum(ops.sqrt(squares), 2.0) @ np.ones((1, count))

    return _replaced(half, vectors, size, distance)


def _replaced(inner: Any, vectors: Vectors, size: int, function: Callable[[Any, int], Any]) -> Any:
    if not vectors:
        return inner
    at = places(vectors, size)
    eye = np.eye(max(size, *(max(own) + 1 for own in at)))
    outer = inner @ (eye[:, :size] * ~np.isin(np.arange(size), np.concatenate(vectors)))
    for vector, own in zip(vectors, at, strict=True):
        outer = outer + function(inner @ eye[:, own], len(vector)) @ eye[list(vector), :size]
    return outer
