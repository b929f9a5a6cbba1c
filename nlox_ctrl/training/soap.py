"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each matrix's gradient covariances.

It is compiled, since at these sizes a PyTorch optimiser costs several times the gradient itself.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from nlox_ctrl.training.fastmath import Floats, f32, gemm, kernel

MOMENTUM = 0.95
VARIANCE_DECAY = 0.99
# A gradient is cut to this many times the recent norm.
CLIP = 2.0


class Soap:
    """Updates `parameters` in place. They are the arrays of `shapes`, flattened end to end."""

    def __init__(self, shapes: Sequence[Sequence[int]], parameters: Floats) -> None:
        sizes = np.array([(math.prod(shape[:-1]), shape[-1]) for shape in shapes], dtype=np.int64)
        extents = np.stack([sizes.prod(axis=1), (sizes**2).sum(axis=1)], axis=1)
        # A row for each matrix: its rows, its columns, where it starts, where its bases start.
        self._plan = np.hstack([sizes, extents.cumsum(axis=0) - extents])[extents[:, 0] > 0]
        self._parameters = parameters
        self._moments = np.zeros((2, parameters.size), f32)
        self._covariances = np.zeros(extents[:, 1].sum(), f32)
        self._bases = np.concatenate([np.eye(n, dtype=f32).ravel() for n in sizes.ravel().tolist()])
        # Updates so far, the update of the next refresh, and the recent norm of the gradient.
        self._counters = np.array([0.0, 1.0, 0.0])

    def state(self) -> dict[str, NDArray[Any]]:
        """Return the live arrays, for a checkpoint. Writing into them restores one."""
        names = ("moments", "covariances", "bases", "counters")
        return {name: getattr(self, f"_{name}") for name in names}

    def update(self, gradient: Floats, learning_rate: float) -> None:
        """Take one step. A gradient that is zero or not finite is passed over."""
        norm = math.sqrt(gradient.dot(gradient))
        if not 0 < norm < math.inf:
            return
        steps, next_refresh, usual_norm = self._counters.tolist()
        kept = min(norm, CLIP * usual_norm) if steps else norm
        steps += 1
        usual_norm += (kept - usual_norm) * max(0.05, 1 / steps)
        correction = math.sqrt(1 - VARIANCE_DECAY**steps) / (1 - MOMENTUM**steps)
        _update(
            self._plan,
            self._parameters,
            gradient * f32(kept / norm / usual_norm),
            self._moments,
            self._covariances,
            self._bases,
            learning_rate * correction,
        )
        if steps == next_refresh:
            next_refresh += min(2 + steps // 8, 40)
            for rows, columns, at, bases_at in self._plan:
                self._refresh(rows, columns, at, bases_at)
        self._counters[:] = steps, next_refresh, usual_norm

    def _refresh(self, rows: int, columns: int, at: int, bases_at: int) -> None:
        """Move both bases on by one power iteration, and carry the moments over to them."""
        mean, variance = self._moments[:, at : at + rows * columns].reshape(2, rows, columns)
        for size in (rows, columns):
            covariance, basis = (
                store[bases_at : bases_at + size * size].reshape(size, size)
                for store in (self._covariances, self._bases)
            )
            turned = (covariance + np.eye(size, dtype=f32) * (1e-7 * covariance.trace())) @ basis
            order = np.argsort(-np.einsum("ij,ij->j", basis, turned), kind="stable")
            fresh = lapack.sorgqr(*lapack.sgeqrf(turned[:, order])[:2])[0]
            overlap = fresh.T @ basis
            mean[:], variance[:] = overlap @ mean, (overlap * overlap) @ variance
            basis[:] = fresh
            mean, variance, bases_at = mean.T, variance.T, bases_at + size * size


@kernel
def _update(
    plan: NDArray[np.int64],
    parameters: Floats,
    gradient: Floats,
    moments: Floats,
    covariances: Floats,
    bases: Floats,
    rate: float,
) -> None:
    for index in range(len(plan)):
        m, n, at, left_at = plan[index, 0], plan[index, 1], plan[index, 2], plan[index, 3]
        right_at, end = left_at + m * m, at + m * n
        left = bases[left_at:right_at].reshape(m, m)
        right = bases[right_at : right_at + n * n].reshape(n, n)
        slope = gradient[at:end].reshape(m, n)
        half, flat = np.empty((m, n), f32), np.empty(m * n, f32)
        gemm(slope, False, slope, True, covariances[left_at:right_at].reshape(m, m), VARIANCE_DECAY)
        covariance = covariances[right_at : right_at + n * n].reshape(n, n)
        gemm(slope, True, slope, False, covariance, VARIANCE_DECAY)
        gemm(left, True, slope, False, half, 0.0)
        gemm(half, False, right, False, flat.reshape(m, n), 0.0)
        mean, variance = moments[0, at:end], moments[1, at:end]
        for i in range(m * n):
            # The small terms keep idle directions out of the slow subnormal numbers.
            mean[i] += f32(1 - MOMENTUM) * (flat[i] - mean[i]) + f32(1e-20)
            variance[i] += f32(1 - VARIANCE_DECAY) * (flat[i] * flat[i] - variance[i]) + f32(1e-20)
            flat[i] = f32(-rate) * mean[i] / np.sqrt(variance[i])
        gemm(left, False, flat.reshape(m, n), False, half, 0.0)
        gemm(half, False, right, True, parameters[at:end].reshape(m, n), 1.0)
