"""The Kalman equations that the EKF, the UKF and MHE share, as CasADi expressions."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from nlox_ctrl.baselines.model import FilterModel
from nlox_ctrl.baselines.recursive import choose
from nlox_ctrl.shapes import Array


class Gaussian(NamedTuple):
    mean: ca.MX
    covariance: ca.MX


@dataclass(frozen=True, eq=False)
class Kalman:
    """A model with its noise: standard deviations of z and y, and a weight on the parameters'."""

    model: FilterModel
    process_noise: Array
    measurement_noise: Array
    parameter_noise: float

    @property
    def size(self) -> int:
        return len(self.process_noise)

    @property
    def sensor_covariance(self) -> ca.DM:
        return ca.diag(ca.DM(self.measurement_noise**2))

    def linearise(self, z: ca.MX, u: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Return the slope of the next z in z, and the covariance of the noise that it gains."""
        slope, by_inputs, by_parameters = self.model.slopes(z, u)
        noise = ca.MX(ca.diag(ca.DM(self.process_noise**2)))
        for spread in (by_inputs, self.parameter_noise * by_parameters):
            noise = noise + spread @ spread.T if spread.size2() else noise
        return slope, noise

    def predict(self, belief: Gaussian, u: ca.MX, about: ca.MX) -> Gaussian:
        """Return the belief one sample later, with the model linearised at `about`."""
        reached, (slope, noise) = self.model.advance(about, u), self.linearise(about, u)
        covariance = slope @ belief.covariance @ slope.T + noise
        return Gaussian(reached + slope @ (belief.mean - about), symmetric(covariance))

    def correct(self, belief: Gaussian, y: ca.MX, present: ca.MX, about: ca.MX) -> Gaussian:
        """Return the belief given the measurements that are present, in Joseph's form."""
        if not y.numel():
            return belief
        slope = self.model.measure_slope(about)
        surprise = y - self.model.measure(about) - slope @ (belief.mean - about)
        slope = masked(present, slope)
        cross = belief.covariance @ slope.T
        gain = solve(slope @ cross + self.sensor_covariance, cross.T).T
        # (I - K C) P (I - K C)' + K R K', without a product of two full matrices.
        kept = belief.covariance - gain @ cross.T
        covariance = kept - (kept @ slope.T - gain @ self.sensor_covariance) @ gain.T
        return Gaussian(belief.mean + gain @ masked(present, surprise), symmetric(covariance))


def masked(present: ca.MX, rows: ca.MX) -> ca.MX:
    """Return `rows` with zeros in those of the absent measurements."""
    return choose(ca.repmat(present, 1, rows.size2()), rows, ca.MX(*rows.shape))


def symmetric(matrix: ca.MX) -> ca.MX:
    return ca.densify(matrix + matrix.T) / 2


def solve(matrix: ca.MX, right: ca.MX) -> ca.MX:
    """Solve with a positive definite matrix. A singular one gives NaN rather than an exception."""
    return _solver(matrix.sparsity().serialize(), right.size2())(matrix, right)


@functools.lru_cache(maxsize=64)
def _solver(pattern: str, columns: int) -> ca.Function:
    matrix = ca.SX.sym("matrix", ca.Sparsity.deserialize(pattern))
    right = ca.SX.sym("right", matrix.size1(), columns)
    return ca.Function("solve", [matrix, right], [ca.ldl_solve(right, *ca.ldl(matrix, False))])
