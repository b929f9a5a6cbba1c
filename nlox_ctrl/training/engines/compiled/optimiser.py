"""The weights during a descent: SOAP, decay towards their start, and their running mean.

It is compiled, since at these sizes a PyTorch optimiser costs several times the gradient itself.

Adam moves equally far in every direction, so it is slow to build the large weights that read a
small difference between two filters. `boost` lengthens the steps in weak directions: 0 is plain
SOAP, and 0.5 would be a natural gradient.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Floats, Integers
from nlox_ctrl.training.engines.compiled.fastmath import (
    f32,
    gemm,
    inner_kernel,
    kernel,
    length,
    orthonormalise,
)

MOMENTUM = 0.95
VARIANCE_DECAY = 0.99
# A gradient is cut to this many times the recent norm.
CLIP = 2.0
# Directions with less than this share of the largest variance are boosted no further.
WEAKEST = 1e-6
_LONGEST_REFRESH = 40


class Soap(NamedTuple):
    """The optimiser's state. It updates `parameters` in place.

    `layout` has a row for each matrix: its rows, its columns, where it starts, where its bases
    start, and the sizes of its two bases. A side with no basis is not rotated.
    `counters` holds the updates so far, that of the next refresh, and the gradient's recent norm.
    """

    layout: Integers
    parameters: Floats
    moments: Floats
    covariances: Floats
    bases: Floats
    counters: NDArray[np.float64]
    boost: float

    @classmethod
    def of(
        cls,
        shapes: Sequence[Sequence[int]],
        parameters: Floats,
        boost: float = 0.0,
        longest_side: float = math.inf,
    ) -> Soap:
        """`parameters` holds the arrays of `shapes`, flattened end to end."""
        sizes = np.array([(math.prod(shape[:-1]), shape[-1]) for shape in shapes], dtype=np.int64)
        sides = sizes * (sizes <= longest_side)
        extents = np.stack([sizes.prod(axis=1), (sides**2).sum(axis=1)], axis=1)
        return cls(
            layout=np.hstack([sizes, extents.cumsum(axis=0) - extents, sides])[extents[:, 0] > 0],
            parameters=parameters,
            moments=np.zeros((2, parameters.size), f32),
            covariances=np.zeros(extents[:, 1].sum(), f32),
            bases=np.concatenate([np.eye(n, dtype=f32).ravel() for n in sides.ravel().tolist()]),
            counters=np.array([0.0, 1.0, 0.0]),
            boost=float(boost),
        )

    def state(self) -> dict[str, NDArray[Any]]:
        """Return the live arrays, for a checkpoint. Writing into them restores one."""
        names = ("moments", "covariances", "bases", "counters")
        return {name: getattr(self, name) for name in names}


@kernel
def schedule(
    counters: NDArray[np.float64], norm: float, learning_rate: float
) -> tuple[float, float, bool]:
    """Count an update. Return the gradient's factor, Adam's rate, and whether to refresh bases."""
    kept = min(norm, CLIP * counters[2]) if counters[0] else norm
    steps = counters[0] = counters[0] + 1
    counters[2] += (kept - counters[2]) * max(0.05, 1 / steps)
    rate = learning_rate * math.sqrt(1 - VARIANCE_DECAY**steps) / (1 - MOMENTUM**steps)
    refresh = steps == counters[1]
    if refresh:
        counters[1] += min(2 + steps // 8, _LONGEST_REFRESH)
    return kept / norm / counters[2], rate, refresh


@kernel
def update(soap: Soap, gradient: Floats, learning_rate: float) -> None:
    """Take one step. A gradient that is zero or not finite is passed over."""
    norm = length(gradient)
    if not 0 < norm < math.inf:
        return
    scale, rate, refresh = schedule(soap.counters, norm, learning_rate)
    scaled = np.empty(len(gradient), f32)
    for i in range(len(gradient)):
        scaled[i] = gradient[i] * f32(scale)

    for entry in soap.layout:
        m, n, at, left_at, p, q = entry[0], entry[1], entry[2], entry[3], entry[4], entry[5]
        right_at, end = left_at + p * p, at + m * n
        left = soap.bases[left_at:right_at].reshape(p, p)
        right = soap.bases[right_at : right_at + q * q].reshape(q, q)
        by_row = soap.covariances[left_at:right_at].reshape(p, p)
        by_column = soap.covariances[right_at : right_at + q * q].reshape(q, q)
        mean, variance = soap.moments[0][at:end], soap.moments[1][at:end]
        block, half = scaled[at:end].reshape(m, n), np.empty((m, n), f32)
        if p:
            gemm(block, False, block, True, by_row, VARIANCE_DECAY)
        if q:
            gemm(block, True, block, False, by_column, VARIANCE_DECAY)
        _rotate(left, block, right, 1, half, block, 0.0)
        _adam(scaled[at:end], mean, variance, f32(rate))
        if soap.boost:
            _boost(block, variance.reshape(m, n), f32(soap.boost))
        _rotate(left, block, right, -1, half, soap.parameters[at:end].reshape(m, n), 1.0)
        if refresh:
            turn_left = _refresh(by_row, left) if p else left
            turn_right = _refresh(by_column, right) if q else right
            for moment in (mean.reshape(m, n), variance.reshape(m, n)):
                _rotate(turn_left, moment, turn_right, -1, half, moment, 0.0)
                _square(turn_left)
                _square(turn_right)


@inner_kernel
def _rotate(
    left: Floats, block: Floats, right: Floats, way: int, half: Floats, out: Floats, keep: float
) -> None:
    """Add leftᵀ block right to `keep` times `out`; the other `way`, left block rightᵀ.

    An empty basis is the identity.
    """
    if len(left):
        gemm(left, way > 0, block, False, half, 0.0)
    else:
        _add(block, half, f32(0))
    if len(right):
        gemm(half, False, right, way < 0, out, keep)
    else:
        _add(half, out, f32(keep))


@inner_kernel
def _add(source: Floats, target: Floats, keep: Any) -> None:
    for i in range(len(source)):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j] + (keep * target[i, j] if keep else f32(0))


@inner_kernel
def _adam(block: Floats, mean: Floats, variance: Floats, rate: Any) -> None:
    """Replace `block` by the step."""
    for i in range(len(block)):
        # The small terms keep idle directions out of the slow subnormal numbers.
        mean[i] += f32(1 - MOMENTUM) * (block[i] - mean[i]) + f32(1e-20)
        variance[i] += f32(1 - VARIANCE_DECAY) * (block[i] * block[i] - variance[i]) + f32(1e-20)
        block[i] = -rate * mean[i] / np.sqrt(variance[i])


@inner_kernel
def _boost(step: Floats, variance: Floats, power: Any) -> None:
    by_row, by_column = np.zeros(step.shape[0], f32), np.zeros(step.shape[1], f32)
    for i in range(len(by_row)):
        for j in range(len(by_column)):
            by_column[j] += variance[i, j]
    for j in range(len(by_column)):
        for i in range(len(by_row)):
            by_row[i] += variance[i, j]
    for gains in (by_row, by_column):
        largest = f32(0)
        for value in gains:
            largest = max(largest, value)
        for i in range(len(gains)):
            gains[i] = (gains[i] / largest + f32(WEAKEST)) ** -power
    for i in range(len(by_row)):
        for j in range(len(by_column)):
            step[i, j] *= by_row[i] * by_column[j]


@inner_kernel
def _refresh(covariance: Floats, basis: Floats) -> Floats:
    """Move `basis` on by one power iteration. Return what takes old coordinates to new ones."""
    size, trace = len(basis), f32(0)
    turned, ranked = np.empty((size, size), f32), np.empty((size, size), f32)
    gemm(covariance, False, basis, False, turned, 0.0)
    strength = np.zeros(size, f32)
    for i in range(size):
        trace += covariance[i, i]
    for i in range(size):
        for j in range(size):
            turned[i, j] += f32(1e-7) * trace * basis[i, j]
            strength[j] += basis[i, j] * turned[i, j]
    for j in range(size):
        rank = 0
        for k in range(size):
            rank += strength[k] > strength[j] or (strength[k] == strength[j] and k < j)
        for i in range(size):
            ranked[rank, i] = turned[i, j]
    orthonormalise(ranked)
    gemm(ranked, False, basis, False, turned, 0.0)
    for i in range(size):
        for j in range(size):
            basis[i, j] = ranked[j, i]
    return turned


@inner_kernel
def _square(matrix: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] *= matrix[i, j]


# Rotating a longer side of a matrix costs more than the gradient does.
_LONGEST_SIDE = 400


class Half(NamedTuple):
    """The matrices from weight `at` on that one thread improves."""

    soap: Soap
    at: int
    start: Floats
    average: Floats
    decay: float


class Optimiser:
    """`weights` move on from `start`. Their running `average` acts like a lower learning rate.

    The weights decay towards `start`, since a decay towards zero would speed up the poles.
    """

    def __init__(
        self, shapes: Sequence[tuple[int, int]], start: Floats, decay: float, boost: float
    ) -> None:
        self.weights, self.average, self.start = start.copy(), start.copy(), start.copy()
        costs = np.cumsum([rows * columns * (rows + columns) for rows, columns in shapes])
        count = 1 + int(np.abs(costs[:-1] - costs[-1] / 2).argmin())
        border = sum(rows * columns for rows, columns in shapes[:count])

        def half(matrices: slice, at: int, end: int) -> Half:
            soap = Soap.of(shapes[matrices], self.weights[at:end], boost, _LONGEST_SIDE)
            return Half(soap, at, self.start[at:end], self.average[at:end], float(decay))

        self.halves = half(slice(count), 0, border), half(slice(count, None), border, len(start))

    def step(self, gradient: Floats, rate: float) -> None:
        for half in self.halves:
            improve(half, gradient[None], rate)


@kernel
def averaging_share(updates: float) -> float:
    """Return how far the running mean moves towards the weights."""
    return min(max(10 / (updates + 9), 0.01), 1.0)


@kernel
def improve(half: Half, gradients: Floats, rate: float) -> None:
    """Take a step along the sum of `gradients`, each of which covers all weights."""
    weights, start, average = half.soap.parameters, half.start, half.average
    total = np.zeros(len(weights), f32)
    for part in range(len(gradients)):
        mine = gradients[part][half.at :]
        for i in range(len(total)):
            total[i] += mine[i]
    update(half.soap, total, rate)
    pull, share = f32(rate * half.decay), f32(averaging_share(half.soap.counters[0]))
    for i in range(len(weights)):
        weights[i] += (start[i] - weights[i]) * pull
        average[i] += (weights[i] - average[i]) * share
