"""The unscented Kalman filter, with additive noise."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from nlox_ctrl.errors import NloxError, positive
from nlox_ctrl.filters.filter import Filter
from nlox_ctrl.filters.kalman import Gaussian, masked, solve, symmetric

_BETA = 2.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UKF(Filter):
    """The unscented Kalman filter, with scaled sigma points (beta = 2, kappa = 0).

    It takes the EKF's settings, and:

    Args:
        alpha: How far out the sigma points lie, from above 0 to 1.
    """

    alpha: float = 1.0

    def __post_init__(self) -> None:
        if positive("alpha", self.alpha) > 1:
            raise NloxError(f"alpha must be above 0 and at most 1; got {self.alpha!r}.")
        super().__post_init__()

    def _predict(self, belief: ca.MX, u: ca.MX) -> ca.MX:
        gaussian, *rest = self._split(belief)

        def advance(points: ca.MX) -> ca.MX:
            # The equations may not hold past a bound, so the excess is carried over unchanged.
            inside = self._model.clip(points)
            return self._model.sketch.map(points.size2())(inside, u) + points - inside

        shift, _, spread = self._transform(gaussian, advance)
        mean = self._model.advance(gaussian.mean, u) + shift
        noise = self._kalman.noise(gaussian.mean, u)
        return self._join(Gaussian(mean, symmetric(spread @ spread.T + noise)), *rest)

    def _correct(self, belief: ca.MX, y: ca.MX, present: ca.MX) -> ca.MX:
        if not self.y_names:
            return belief
        gaussian, *rest = self._split(belief)

        def measure(points: ca.MX) -> ca.MX:
            inside = self._model.clip(points)
            excess = self._model.measure_slope(gaussian.mean) @ (points - inside)
            return self._model.measure.map(points.size2())(inside) + excess

        shift, states, outputs = self._transform(gaussian, measure)
        expected = self._model.measure(gaussian.mean) + shift
        outputs, sensors = masked(present, outputs), self._kalman.sensor_covariance
        gain = solve(outputs @ outputs.T + sensors, outputs @ states.T).T
        # A sum of squares, like Joseph's form, so that rounding cannot make it indefinite.
        left = states - gain @ outputs
        covariance = symmetric(left @ left.T + gain @ sensors @ gain.T)
        mean = gaussian.mean + gain @ masked(present, y - expected)
        return self._join(Gaussian(mean, covariance), *rest)

    def _transform(
        self, gaussian: Gaussian, function: Callable[[ca.MX], ca.MX]
    ) -> tuple[ca.MX, ca.MX, ca.MX]:
        """Return mean(f) - f(mean), and X and Y such that cov(z, f) = X Y' and cov(f) = Y Y'."""
        size = self._kalman.size
        reach = self.alpha * math.sqrt(size)
        root = reach * _square_root(size)(gaussian.covariance)
        offsets = ca.horzcat(ca.MX(size, 1), root, -root)
        values = function(ca.repmat(gaussian.mean, 1, 2 * size + 1) + offsets)
        moves = values[:, 1:] - ca.repmat(values[:, 0], 1, 2 * size)
        weight = 1 / (2 * reach**2)
        shift = weight * ca.sum2(moves)
        spread = ca.horzcat(math.sqrt(_BETA - self.alpha**2) * shift, math.sqrt(weight) * moves)
        return shift, math.sqrt(weight) * offsets, spread


@functools.lru_cache(maxsize=16)
def _square_root(size: int) -> ca.Function:
    covariance = ca.SX.sym("covariance", size, size)
    pivots, upper, _ = ca.ldl(covariance, False)
    root = (upper.T + ca.SX.eye(size)) @ ca.diag(ca.sqrt(ca.fmax(pivots, 0)))
    return ca.Function("square_root", [covariance], [ca.densify(root)])
