"""The unscented Kalman filter, with additive noise."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, positive
from nlox_ctrl.filters.filter import Filter
from nlox_ctrl.filters.kalman import Gaussian, masked, solve, symmetric
from nlox_ctrl.plants import angles

_BETA = 2.0
_Map = Callable[[ca.MX], ca.MX]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UKF(Filter):
    """The unscented Kalman filter, with scaled sigma points (beta = 2, kappa = 0).

    It takes the EKF's settings, and:

    Args:
        alpha: How far out the sigma points lie, from above 0 to 1.

    Examples:
        >>> x_hat = nc.UKF(plant, process_noise=1e-4).run(run.y, run.u)
    """

    alpha: float = 1.0

    def __post_init__(self) -> None:
        if positive("alpha", self.alpha) > 1:
            raise NloxError(f"alpha must be above 0 and at most 1; got {self.alpha!r}.")
        super().__post_init__()

    def _predicted(self, gaussian: Gaussian, u: ca.MX) -> tuple[Gaussian, ca.MX]:
        def advance(points: ca.MX) -> ca.MX:
            # The equations may not hold past a bound, so the excess is carried over unchanged.
            inside = self._model.clip(points)
            return self._model.coarse_advance.map(points.size2())(inside, u) + points - inside

        shift, states, factor = self._transform(gaussian, advance, self._model.periods, lambda d: d)
        mean = self._model.advance(gaussian.mean, u) + shift
        noise = self._kalman.noise(gaussian.mean, u)
        return Gaussian(mean, symmetric(factor @ factor.T + noise)), states @ factor.T

    def _corrected(self, gaussian: Gaussian, y: ca.MX, present: ca.MX) -> Gaussian:
        if not self.y_names:
            return gaussian
        jacobian = self._model.measure_jacobian(gaussian.mean)

        def measure(points: ca.MX) -> ca.MX:
            inside = self._model.clip(points)
            excess = jacobian @ (points - inside)
            return self._model.measure.map(points.size2())(inside) + excess

        shift, states, outputs = self._transform(
            gaussian, measure, self._model.output_periods, lambda d: jacobian @ d
        )
        expected = self._model.measure(gaussian.mean) + shift
        outputs, sensors = masked(present, outputs), self._kalman.sensors(present)
        gain = solve(outputs @ outputs.T + sensors, outputs @ states.T).T
        # A sum of squares, like Joseph's form, so that rounding cannot make it indefinite.
        left = states - gain @ outputs
        covariance = symmetric(left @ left.T + gain @ sensors @ gain.T)
        mean = gaussian.mean + gain @ masked(present, self._model.output_difference(y, expected))
        return Gaussian(mean, covariance)

    def _operations(self) -> int:
        model, points = self._model, 2 * self._kalman.size + 1
        each = model.coarse_advance.n_instructions() + model.measure.n_instructions()
        return super()._operations() - model.jacobian.n_instructions() + points * each

    def _transform(
        self, gaussian: Gaussian, function: _Map, periods: Array, roughly: _Map
    ) -> tuple[ca.MX, ca.MX, ca.MX]:
        """Return mean(f) - f(mean), and X and Y such that cov(z, f) = X Y' and cov(f) = Y Y'.

        Where f is an angle, `roughly` maps an offset of z to its linearised effect on f. That picks
        the right turn for a sigma point that lies more than half a turn away.
        """
        size = self._kalman.size
        radius = self.alpha * math.sqrt(size)
        root = radius * _square_root(size)(gaussian.covariance)
        offsets = ca.horzcat(ca.MX(size, 1), root, -root)
        values = function(ca.repmat(gaussian.mean, 1, 2 * size + 1) + offsets)
        moves = values[:, 1:] - ca.repmat(values[:, 0], 1, 2 * size)
        if periods.any():
            turned = roughly(ca.densify(offsets[:, 1:]))
            moves = turned + angles.difference(moves, turned, periods)
        weight = 1 / (2 * radius**2)
        shift = weight * ca.sum2(moves)
        factor = ca.horzcat(math.sqrt(_BETA - self.alpha**2) * shift, math.sqrt(weight) * moves)
        return shift, math.sqrt(weight) * offsets, factor


@functools.lru_cache(maxsize=16)
def _square_root(size: int) -> ca.Function:
    covariance = ca.SX.sym("covariance", size, size)
    pivots, upper, _ = ca.ldl(covariance, False)
    root = (upper.T + ca.SX.eye(size)) @ ca.diag(ca.sqrt(ca.fmax(pivots, 0)))
    return ca.Function("square_root", [covariance], [ca.densify(root)])
