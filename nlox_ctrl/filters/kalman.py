"""The Kalman equations that the EKF, the UKF and MHE share, as CasADi expressions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.filters.model import FilterModel
from nlox_ctrl.filters.recursive import choose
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

    def noise(self, z: ca.MX, u: ca.MX) -> ca.MX:
        """Return the covariance that z gains in one sample."""
        by_inputs, by_parameters = self.model.noise_slopes(z, u)
        noise = ca.MX(ca.diag(ca.DM(self.process_noise**2)))
        for spread in (by_inputs, self.parameter_noise * by_parameters):
            noise = noise + spread @ spread.T if spread.size2() else noise
        return noise

    def predict(self, belief: Gaussian, u: ca.MX, about: ca.MX) -> Gaussian:
        """Return the belief one sample later, with the model linearised at `about`."""
        slope = self.model.slope(about, u)
        mean = self.model.advance(about, u) + slope @ (belief.mean - about)
        return Gaussian(mean, symmetric(slope @ belief.covariance @ slope.T + self.noise(about, u)))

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

    def project(self, belief: Gaussian) -> Gaussian:
        """Return the belief with its mean within the bounds.

        An entry that is moved onto its bound takes along those that are correlated with it.
        """
        if not np.isfinite([self.model.lower, self.model.upper]).any():
            return belief
        mean, covariance = ca.MX.sym("mean", self.size), ca.MX.sym("P", self.size, self.size)
        move = self.model.clip(mean) - mean
        outside = move != 0
        among = covariance * (outside @ outside.T) + ca.diag(1 - outside)
        moved = self.model.clip(mean + covariance @ solve(among, move))
        either = ca.Function.if_else(
            "project",
            ca.Function("outside", [mean, covariance], [moved]),
            ca.Function("inside", [mean, covariance], [mean]),
        )
        needed = ca.norm_1(self.model.clip(belief.mean) - belief.mean) > 0
        return Gaussian(either(needed, *belief), belief.covariance)


def masked(present: ca.MX, rows: ca.MX) -> ca.MX:
    """Return `rows` with zeros in those of the absent measurements."""
    return choose(ca.repmat(present, 1, rows.size2()), rows, ca.MX(*rows.shape))


def symmetric(matrix: ca.MX) -> ca.MX:
    return ca.densify(matrix + matrix.T) / 2


def solve(matrix: ca.MX, right: ca.MX) -> ca.MX:
    """Solve with a positive definite matrix. A singular one gives NaN rather than an exception."""
    return ca.solve(matrix, ca.densify(right), "ldl")
