"""The extended Kalman filter in continuous time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.filters.paper.continuous import ContinuousObserver, matrix


@dataclass(frozen=True, eq=False, repr=False)
class RiccatiEKF(ContinuousObserver):
    """The paper's EKF: the estimate and the Riccati equation, integrated together.

        dx/dt = f(x, u) + P C' R^-1 (y - h(x)),   dP/dt = F P + P F' + Q - P C' R^-1 C P

    `tuned(runs)` searches Q = q I and R = r I, with q and r from 1e-6 to 100 in factors of 100.
    For a sampled plant `nc.EKF` is both quicker and more accurate.

    Args:
        plant: The model, in continuous time.
        Q: The process noise's intensity: a matrix, its diagonal, or one number.
        R: The same for the measurements.
        P0: The same for the first covariance.
        first_guess: The first estimate; by default the mean of the plant's initial states.
    """

    Q: ArrayLike = 1.0
    R: ArrayLike = 1.0
    P0: ArrayLike = 1.0

    _default_grid: ClassVar[dict[str, Sequence[Any]]] = dict.fromkeys(
        "QR", (1e-6, 1e-4, 1e-2, 1.0, 100.0)
    )

    def covariance(self, state: ArrayLike) -> Array:
        """Return `P`, given the state that `step` returned."""
        size, upper = len(self.x_names), np.triu_indices(len(self.x_names))
        covariance = np.empty((size, size))
        covariance[upper] = covariance.T[upper] = self._belief(state)[size:][: len(upper[0])]
        return covariance

    def _first_inner(self, guess: Array) -> Array:
        first = _covariance("P0", self.P0, len(guess))
        return np.concatenate([guess, first[np.triu_indices(len(guess))]])

    def _rate(self, inner: ca.SX, u: ca.SX, y: ca.SX, present: ca.SX) -> ca.SX:
        size, triangle = len(self.x_names), ca.Sparsity.lower(len(self.x_names))
        q, r = _covariance("Q", self.Q, size), _covariance("R", self.R, y.numel())
        if np.linalg.eigvalsh(r).min() <= 0:
            raise NloxError("R must be positive definite, since the gain holds its inverse.")
        # Only a triangle of P is integrated, so it stays symmetric.
        x, p = inner[:size], ca.tril2symm(ca.SX(triangle, inner[size:]))
        drift, output = self._dynamics(x, u), self._measure(x)
        jacobian, cross = ca.jacobian(drift, x), ca.diag(present) @ ca.jacobian(output, x) @ p
        # A missing output's row and column of R give way to the identity's.
        kept = (present @ present.T) * ca.sparsify(ca.DM(r)) + ca.diag(1 - present)
        gain = ca.solve(kept, cross).T
        riccati = jacobian @ p + p @ jacobian.T + q - gain @ cross
        return ca.vertcat(drift + gain @ (y - output), ca.project(riccati, triangle).nz[:])


def _covariance(name: str, given: ArrayLike, size: int) -> Array:
    values = matrix(name, given, size, size)
    slack = 1e-12 * np.abs(values).max()
    if np.abs(values - values.T).max() > slack or np.linalg.eigvalsh(values).min() < -slack:
        raise NloxError(f"{name} must be symmetric, with no negative eigenvalue; got {given!r}.")
    return values
