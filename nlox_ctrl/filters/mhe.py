"""Moving-horizon estimation: Gauss-Newton steps on a window of states, within their bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core.errors import whole
from nlox_ctrl.filters.ekf import EKF
from nlox_ctrl.filters.kalman import Gaussian, Kalman, masked, solve, solve_sparse
from nlox_ctrl.filters.recursive import choose

MAX_HORIZON = 200
# The iterations end with a step below this share of each state's range.
_CONVERGED = 1e-3
_BOUNDED_SOLVER = {
    "error_on_fail": False,
    "max_iter": 50,
    "print_header": False,
    "print_iter": False,
    "print_info": False,
}


@dataclass(frozen=True, eq=False)
class Window:
    """The last samples, one a column, and the arrival cost: the belief before the oldest.

    A sample is `linked` when it follows from the one before, under its column of `u`. Until the
    window has filled, its old columns are not linked and hold no measurement.
    """

    arrival: Gaussian
    z: ca.MX
    u: ca.MX
    y: ca.MX
    present: ca.MX
    linked: ca.MX

    def flat(self) -> ca.MX:
        parts = [*self.arrival, self.z, self.u, self.y, self.present, self.linked]
        return ca.vertcat(*map(ca.vec, parts))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MHE(EKF):
    """Moving-horizon estimation by multiple shooting, with bounds and an arrival cost.

    Each solve starts from the last solution and an EKF step. If the solve fails, the EKF's
    estimate is kept. MHE takes the EKF's settings, and:

    Args:
        horizon: The number of samples that the window reaches back.
        iterations: The most Gauss-Newton steps at a sample.

    Examples:
        >>> x_hat = nc.MHE(plant, horizon=5).run(run.y, run.u)
    """

    horizon: int = 10
    iterations: int = 5

    _REPLAYS = False

    def __post_init__(self) -> None:
        whole("horizon", self.horizon, most=MAX_HORIZON)
        whole("iterations", self.iterations, most=100)
        super().__post_init__()

    def _more(self, gaussian: Gaussian) -> Any:
        (mean, covariance), columns = gaussian, self.horizon + 1
        inputs = np.tile(self._sampled.data.u.mean, columns)
        blank = np.zeros((2 * len(self.y_names) + 1) * columns)
        return ca.vertcat(mean, ca.vec(covariance), ca.repmat(mean, columns), np.r_[inputs, blank])

    def _move(self, window: Window) -> ca.MX:
        return _gauss_newton(self._kalman, window)

    def _window(self, flat: ca.MX) -> Window:
        size, outputs = self._kalman.size, len(self.y_names)
        heights = [size, len(self.signals.u.names), outputs, outputs, 1]
        shapes = [(size, 1), (size, size), *((height, self.horizon + 1) for height in heights)]
        edges = np.cumsum([0, *(rows * columns for rows, columns in shapes)]).tolist()
        mean, covariance, *series = map(ca.reshape, ca.vertsplit(flat, edges), shapes)
        return Window(Gaussian(mean, covariance), *series)

    def _predict(self, belief: ca.MX, u: ca.MX) -> ca.MX:
        gaussian, rejections, flat = self._split(super()._predict(belief, u))
        old, kalman = self._window(flat), self._kalman
        # The oldest sample passes into the arrival cost, linearised at its smoothed estimate.
        leaving = old.z[:, 0]
        arrival = kalman.correct(old.arrival, old.y[:, 0], old.present[:, 0], about=leaving)
        arrival = kalman.predict(arrival, old.u[:, 1], about=leaving)
        unmeasured = ca.MX.zeros(len(self.y_names), 1)
        window = Window(
            Gaussian(*map(choose, [old.linked[1]] * 2, arrival, old.arrival)),
            ca.horzcat(old.z[:, 1:], gaussian.mean),
            ca.horzcat(old.u[:, 1:], u),
            ca.horzcat(old.y[:, 1:], unmeasured),
            ca.horzcat(old.present[:, 1:], unmeasured),
            ca.horzcat(old.linked[:, 1:], 1),
        )
        return self._join(gaussian, rejections, window.flat())

    def _correct(self, belief: ca.MX, y: ca.MX, present: ca.MX) -> ca.MX:
        gaussian, rejections, flat = self._split(super()._correct(belief, y, present))
        old = self._window(flat)
        window = replace(
            old,
            z=ca.horzcat(old.z[:, :-1], gaussian.mean),
            y=ca.horzcat(old.y[:, :-1], y),
            present=ca.horzcat(old.present[:, :-1], present),
        )
        solved = self._solver(flat.numel())(window.flat())
        newest = self._window(solved).z[:, -1]
        return self._join(Gaussian(newest, gaussian.covariance), rejections, solved)

    def _solver(self, length: int) -> ca.Function:
        """Return the function that iterates on a flat window until its states converge."""
        flat = ca.MX.sym("window", length)
        window = self._window(flat)
        move = self._move(window)
        distance = ca.mmax(ca.fabs(move) / ca.repmat(self._model.sizes, 1, move.size2()))
        solved = ca.norm_1(move) < ca.inf
        moved = replace(window, z=choose(solved, self._model.clip(window.z + move), window.z))
        iterate = ca.Function("iterate", [flat], [moved.flat(), solved * (distance > _CONVERGED)])
        stop = ca.Function("stop", [flat], [flat, ca.MX(0)])
        either = ca.Function.if_else("either", iterate, stop)
        result, unsettled = flat, ca.MX(1)
        for _ in range(self.iterations):
            result, unsettled = either(unsettled, result)
        return ca.Function("solve", [flat], [result])


def _gauss_newton(kalman: Kalman, window: Window) -> ca.MX:
    """Return the Gauss-Newton step of the window's states, within their bounds."""
    model, size, count = kalman.model, kalman.size, window.z.size2()
    states = ca.horzsplit(window.z)
    prior = _inverse(window.arrival.covariance)
    blocks = [[ca.MX(size, size) for _ in range(count)] for _ in range(count)]
    gradients: list[ca.MX] = []
    for k, z in enumerate(states):
        weight, error = prior, model.difference(z, window.arrival.mean)
        if k:
            linked, before, u = window.linked[k], states[k - 1], window.u[:, k]
            jacobian, inverse = model.jacobian(before, u), _inverse(kalman.noise(before, u))
            weight = choose(linked, inverse, prior)
            error = choose(linked, model.difference(z, model.advance(before, u)), error)
            coupling = choose(linked, jacobian.T @ inverse, ca.MX(size, size))
            blocks[k - 1][k - 1] += choose(linked, coupling @ jacobian, ca.MX(size, size))
            blocks[k - 1][k], blocks[k][k - 1] = -coupling, -coupling.T
            gradients[k - 1] -= coupling @ error
        blocks[k][k] += weight
        gradients.append(weight @ error)
        if window.y.numel():
            sensitivity = masked(window.present[:, k], model.measure_jacobian(z))
            residual = model.output_difference(model.measure(z), window.y[:, k])
            residual = masked(window.present[:, k], residual)
            precision = _inverse(kalman.sensors(window.present[:, k]))
            blocks[k][k] += sensitivity.T @ precision @ sensitivity
            gradients[k] += sensitivity.T @ precision @ residual
    limits = [ca.repmat(bound, count, 1) - ca.vec(window.z) for bound in (model.lower, model.upper)]
    move = _minimise(ca.blockcat(blocks), ca.vertcat(*gradients), *limits)
    return ca.reshape(move, size, count)


def _inverse(covariance: ca.MX) -> ca.MX:
    if covariance.sparsity().is_diag():
        return ca.diag(1 / ca.diag(covariance))
    return solve_sparse(covariance, ca.MX.eye(covariance.size1()))


def _minimise(hessian: ca.MX, gradient: ca.MX, lower: ca.MX, upper: ca.MX) -> ca.MX:
    """Minimise a quadratic within bounds; NaN on failure. Only an active bound needs a QP."""
    free = -solve_sparse(hessian, gradient)
    problem = [hessian, gradient, lower, upper, free]
    symbols = [ca.MX.sym("part", part.sparsity()) for part in problem]
    bounded = ca.Function("bounded", symbols, [_quadratic_program(*symbols)])
    unbounded = ca.Function("unbounded", symbols, symbols[-1:])
    outside = ca.sum1((free < lower) + (free > upper)) > 0
    return ca.Function.if_else("minimise", bounded, unbounded)(outside, *problem)


def _quadratic_program(
    hessian: ca.MX, gradient: ca.MX, lower: ca.MX, upper: ca.MX, free: ca.MX
) -> ca.MX:
    scale = 1 / ca.sqrt(ca.diag(hessian))
    shape = {"h": hessian.sparsity(), "a": ca.Sparsity(0, free.numel())}
    solution = ca.conic("bounded", "qrqp", shape, _BOUNDED_SOLVER)(
        h=ca.diag(scale) @ hessian @ ca.diag(scale),
        g=scale * gradient,
        lbx=lower / scale,
        ubx=upper / scale,
        x0=ca.fmin(ca.fmax(free, lower), upper) / scale,
        lam_x0=(free > upper) - (free < lower),
    )
    move = ca.fmin(ca.fmax(scale * solution["x"], lower), upper)
    # The solver may stop early, so its answer must at least be better than standing still.
    return choose(ca.dot(move, gradient + hessian @ move / 2) <= 0, move, move * np.nan)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Smoother(MHE):
    """An iterated Kalman smoother on a moving window.

    Each Gauss-Newton step is a Kalman filter forwards and its adjoint backwards (Bryson and
    Frazier). It equals MHE's step unless a bound is active, where it clips the states instead.
    """

    @staticmethod
    def passes(horizon: int, iterations: int) -> int:
        """Return the greatest cost of one step, roughly, in steps of an EKF."""
        return 2 + iterations * (horizon + 1)

    def _operations(self) -> int:
        return super()._operations() * self.passes(self.horizon, self.iterations)

    def _move(self, window: Window) -> ca.MX:
        kalman, model = self._kalman, self._model
        belief, passes = window.arrival, []
        for k, z in enumerate(ca.horzsplit(window.z)):
            jacobian = ca.MX(kalman.size, kalman.size)
            if k:
                before, u = window.z[:, k - 1], window.u[:, k]
                jacobian = model.jacobian(before, u)
                predicted = kalman.predict(belief, u, before, jacobian)
                belief = Gaussian(*map(choose, [window.linked[k]] * 2, predicted, window.arrival))
                jacobian = choose(window.linked[k], jacobian, ca.MX(*jacobian.shape))
            passes.append((belief, jacobian))
            belief = kalman.correct(belief, window.y[:, k], window.present[:, k], about=z)

        adjoint, moves = ca.MX.zeros(kalman.size), []
        for k, ((mean, covariance), jacobian) in reversed(list(enumerate(passes))):
            z, present = window.z[:, k], window.present[:, k]
            offset = model.difference(mean, z)
            if self.y_names:
                sensitivity = masked(present, model.measure_jacobian(z))
                residual = masked(
                    present, model.output_difference(window.y[:, k], model.measure(z))
                )
                residual -= sensitivity @ (offset + covariance @ adjoint)
                spread = sensitivity @ covariance @ sensitivity.T + kalman.sensors(present)
                adjoint += sensitivity.T @ solve(spread, residual)
            moves.append(offset + covariance @ adjoint)
            adjoint = jacobian.T @ adjoint
        return ca.horzcat(*reversed(moves))
