"""The Kalman equations that the EKF, the UKF and MHE share, as CasADi expressions."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.filters.model import LARGE, FilterModel
from nlox_ctrl.filters.recursive import choose

# Up to this size a linear solve is written out as scalar operations, which every export has.
_SCALAR_SOLVE = 40


class Gaussian(NamedTuple):
    mean: ca.MX
    covariance: ca.MX


@dataclass(frozen=True, eq=False)
class Kalman:
    """A model with its noise: standard deviations of z and y, and a weight on the parameters'.

    For uneven samples, `interval` is (the index of the input that holds the interval, the usual
    interval). The variance of the process noise is then proportional to the interval.
    """

    model: FilterModel
    process_noise: Array
    measurement_noise: Array
    parameter_noise: float
    process_correlation: Array | None = None
    measurement_correlation: Array | None = None
    interval: tuple[int, float] | None = None

    @property
    def size(self) -> int:
        return len(self.process_noise)

    @property
    def sensor_covariance(self) -> ca.DM:
        return _covariance(self.measurement_noise, self.measurement_correlation)

    def sensors(self, present: ca.MX) -> ca.MX | ca.DM:
        """Return the sensors' covariance, with each absent sensor uncorrelated with the rest."""
        if self.measurement_correlation is None:
            return self.sensor_covariance
        return self.sensor_covariance * (present @ present.T + ca.diag(1 - present))

    def relative_dt(self, u: Any) -> Any:
        """Return the interval, divided by the usual one."""
        return 1 if self.interval is None else u[self.interval[0]] / self.interval[1]

    def noise(self, z: ca.MX, u: ca.MX) -> ca.MX:
        """Return Q, the covariance of the process noise in one sample."""
        by_inputs, by_parameters = self.model.noise_jacobians(z, u)
        noise = ca.MX(_covariance(self.process_noise, self.process_correlation)) * self.relative_dt(
            u
        )
        for factor in (by_inputs, self.parameter_noise * by_parameters):
            noise = noise + factor @ factor.T if factor.size2() else noise
        return noise

    def predict(
        self, belief: Gaussian, u: ca.MX, about: ca.MX, jacobian: ca.MX | None = None
    ) -> Gaussian:
        """Return the belief one sample later, with the model linearised at `about`."""
        jacobian = self.model.jacobian(about, u) if jacobian is None else jacobian
        mean = self.model.advance(about, u) + jacobian @ self.model.difference(belief.mean, about)
        return Gaussian(
            mean, symmetric(jacobian @ belief.covariance @ jacobian.T + self.noise(about, u))
        )

    def innovation(self, belief: Gaussian, y: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Return each measurement's innovation, and the innovation's variance."""
        jacobian = self.model.measure_jacobian(belief.mean)
        covariance = jacobian @ belief.covariance @ jacobian.T + self.sensor_covariance
        return self.model.output_difference(y, self.model.measure(belief.mean)), ca.diag(covariance)

    def correct(self, belief: Gaussian, y: ca.MX, present: ca.MX, about: ca.MX) -> Gaussian:
        """Return the belief given the measurements that are present, in Joseph's form."""
        if not y.numel():
            return belief
        jacobian = self.model.measure_jacobian(about)
        expected = self.model.measure(about) + jacobian @ self.model.difference(belief.mean, about)
        innovation = self.model.output_difference(y, expected)
        jacobian = masked(present, jacobian)
        cross, sensors = belief.covariance @ jacobian.T, self.sensors(present)
        gain = solve(jacobian @ cross + sensors, cross.T).T
        # (I - K C) P (I - K C)' + K R K', without a product of two full matrices.
        kept = belief.covariance - gain @ cross.T
        covariance = kept - (kept @ jacobian.T - gain @ sensors) @ gain.T
        return Gaussian(belief.mean + gain @ masked(present, innovation), symmetric(covariance))

    def confine(self, belief: Gaussian) -> Gaussian:
        """Return the belief within the bounds and the periods, and with unit vectors of length 1.

        A unit vector's covariance is projected onto the tangent plane. (|v| - 1)² is then added to
        its variances, as a measure of the linearisation's error.
        """
        mean, covariance = self._project(belief)
        confined = self.model.wrap(mean)
        covariance = self.tangential(confined, self.tangential(confined, covariance).T).T
        for at in map(list, self.model.vectors):
            covariance[at, at] += (ca.norm_2(mean[at]) - 1) ** 2 * ca.MX.eye(len(at))
        return Gaussian(confined, covariance)

    def tangential(self, z: ca.MX, columns: ca.MX) -> ca.MX:
        """Return `columns` projected onto the tangent plane of each unit vector in `z`."""
        columns = ca.MX(columns)
        for at in map(list, self.model.vectors):
            columns[at, :] -= z[at] @ (z[at].T @ columns[at, :])
        return columns

    def _project(self, belief: Gaussian) -> Gaussian:
        """Return the belief with its mean within the bounds.

        Moving an entry onto its bound also moves the entries that are correlated with it.
        """
        bounded = np.flatnonzero(np.isfinite([self.model.lower, self.model.upper]).any(axis=0))
        if not (places := bounded.tolist()):
            return belief
        mean, covariance = ca.MX.sym("mean", self.size), ca.MX.sym("P", self.size, self.size)
        move = (self.model.clip(mean) - mean)[places]
        outside = move != 0
        among = covariance[places, places] * (outside @ outside.T) + ca.diag(1 - outside)
        moved = self.model.clip(mean + covariance[:, places] @ solve(among, move))
        either = ca.Function.if_else(
            "project",
            ca.Function("outside", [mean, covariance], [moved]),
            ca.Function("inside", [mean, covariance], [mean]),
        )
        needed = ca.norm_1(self.model.clip(belief.mean) - belief.mean) > 0
        return Gaussian(either(needed, *belief), belief.covariance)


def _covariance(deviations: Array, correlation: Array | None) -> ca.DM:
    if correlation is None:
        return ca.diag(ca.DM(deviations**2))
    return ca.sparsify(ca.DM(correlation * np.outer(deviations, deviations)))


def masked(present: ca.MX, rows: ca.MX) -> ca.MX:
    """Return `rows` with the row of each absent measurement set to zero."""
    condition = ca.project(ca.repmat(present, 1, rows.size2()), rows.sparsity())
    return choose(condition, rows, ca.MX(*rows.shape))


def symmetric(matrix: ca.MX) -> ca.MX:
    return ca.densify(matrix + matrix.T) / 2


def solve(matrix: ca.MX, right: ca.MX) -> ca.MX:
    """Solve with a positive definite matrix. A singular one gives NaN rather than an exception."""
    if matrix.size1() > _SCALAR_SOLVE:
        return solve_sparse(matrix, right)
    if right.size2() > max(matrix.size1(), LARGE):
        # One dense product is several times quicker than as many scalar operations.
        return solve(matrix, ca.MX.eye(matrix.size1())) @ right
    return _scalar_solve(*right.shape)(ca.densify(matrix), ca.densify(right))


def solve_sparse(matrix: ca.MX, right: ca.MX) -> ca.MX:
    """Do what `solve` does, with CasADi's sparse solver."""
    return ca.solve(matrix, ca.densify(right), "ldl")


@functools.lru_cache(maxsize=16)
def _scalar_solve(rows: int, columns: int) -> ca.Function:
    matrix, right = ca.SX.sym("matrix", rows, rows), ca.SX.sym("right", rows, columns)
    return ca.Function("solve", [matrix, right], [ca.ldl_solve(right, *ca.ldl(matrix, False))])
