"""The terminal cost: the LQR cost-to-go, from Riccati's equation at each set-point.

Let ξ be the deviation of the states and the last inputs from a steady state. The cost-to-go is
ξᵀ P ξ. The steady state moves with the set-point and with any disturbance, so ξ is found from
residuals that are 0 at every steady state: the states' rates, and the errors from the set-points.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares

from nlox_ctrl.control.costs import Costs, input_ranges, signals
from nlox_ctrl.control.inputs import Actuators
from nlox_ctrl.control.task import Task, schedule
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.plants import angles
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.roots import with_finite_jacobian
from nlox_ctrl.plants.variables import Limits

# No terminal cost is needed if the linearised loop then costs at most this times the LQR's cost.
_AS_GOOD = 1.05
# This many intervals stand for an infinite horizon.
_FOREVER = 2000
_SIDES = np.array([[-1.0], [1.0]])
_STEADY, _UNNAMED = 1e-6, 1e-6
# Riccati's equation is solved for at most this many of a task's levels.
_MOST_LEVELS = 8


class Regulator:
    """The LQR at one steady state, given the residuals' Jacobian there.

    Attributes:
        weights: W, so that rᵀ W r is the cost-to-go from the residuals r. It is None if an error
            that no input can remove makes the cost grow without end.
    """

    def __init__(self, jacobian: Array, step: Array, states: int, move_weight: float) -> None:
        self._step, self._moves, errors = step, step[:, states:], jacobian[states:]
        # Every state costs a little, or an unstable one that the task omits would be let go.
        self._stage = errors.T @ errors + _UNNAMED * np.eye(len(step))
        # R, the weight of the moves.
        self._r = max(move_weight, 1e-9) * np.eye(len(step) - states)
        best, traces, self._gains = np.zeros(step.shape), [0.0], list[Array]()
        while len(self._gains) < _FOREVER and traces[-1] < 1e30:
            reach = self._moves.T @ (self._stage + best)
            gain: Any = np.linalg.lstsq(self._r + reach @ self._moves, reach @ step, None)[0]
            self._gains.append(gain)
            traces.append((best := self._cost_under(gain, best)).trace())
            if 0 < traces[-1] < (1 + 1e-9) * traces[(len(traces) - 1) // 2]:
                break
        inverse, self._least = np.linalg.pinv(jacobian, rcond=1e-9), traces[-1]
        settles = traces[-1] < 1.01 * traces[len(traces) // 2]
        self.weights: Array | None = inverse.T @ best @ inverse if settles else None

    def needs_more_than(self, horizon: int) -> bool:
        """Tell whether an MPC with this horizon and no terminal cost is clearly worse."""
        cost, gain = np.zeros(self._step.shape), self._gains[:horizon][-1]
        for _ in range(_FOREVER * (self.weights is not None)):
            if (cost := self._cost_under(gain, cost)).trace() > _AS_GOOD * self._least:
                return True
        return False

    def _cost_under(self, gain: Array, later: Array) -> Array:
        loop = self._step - self._moves @ gain
        return np.asarray(gain.T @ self._r @ gain + loop.T @ (self._stage + later) @ loop)


class Riccati:
    """The regulators at those levels of a task that can be held. An economic cost is left out."""

    def __init__(self, plant: Plant, task: Task, costs: Costs, stride: int) -> None:
        self._plant, self._costs, self._stride = plant, costs, stride
        self._sizes, inputs = costs.ranges[: len(plant.states)], Actuators.of(plant, task)
        nx, ours, p = len(self._sizes), inputs.manipulated, plant.nominal_parameters
        # The unknowns are scaled, and are 0 at the middle of the first states and inputs.
        both, setpoints = ca.MX.sym("v", nx + len(ours)), ca.MX.sym("v", len(task.setpoints))
        lowest, highest, *_ = Limits.of(plant.states)
        gap, ranges = 1e-3 * np.minimum(self._sizes, highest - lowest), input_ranges(plant)[ours]
        first = np.clip([np.mean(s.initial) for s in plant.states], lowest + gap, highest - gap)
        u = inputs.joined(inputs.initial[ours] + both[nx:] * ranges, inputs.initial[inputs.known])
        values = signals(plant, for_solver=True)(first + both[:nx] * self._sizes, u, p)
        residuals = self._residuals(values, u, setpoints, 0, p)
        value, derivative = (
            ca.Function("f", [both, setpoints], [e])
            for e in (residuals, ca.jacobian(residuals, both))
        )
        ends = (np.array([inputs.low, inputs.high]) - inputs.initial)[:, ours] / ranges
        ends = np.hstack([np.repeat(np.inf * _SIDES, nx, axis=1), ends + 1e-9 * _SIDES])
        levels = np.unique(schedule(task.setpoints, task.samples).T, axis=0)
        self._found: list[tuple[Array, Regulator]] = []
        for level in levels[:: -(-len(levels) // _MOST_LEVELS)] if task.setpoints else ():
            if (jacobian := _at_steady_state(value, derivative, level, ends)) is not None:
                rates = np.vstack([jacobian[:nx], np.zeros((len(ours), nx + len(ours)))])
                step = (
                    np.linalg.matrix_power(np.eye(len(rates)) + rates / stride, stride)
                    if plant.discrete
                    else expm(rates)
                )
                self._found.append(
                    (level, Regulator(jacobian, step, nx, task.move_weight / stride**2))
                )

    def needs_more_than(self, horizon: int) -> bool:
        return any(regulator.needs_more_than(horizon) for _, regulator in self._found)

    def cost(self, values: Any, u: Any, setpoints: Any, drift: Any, p: Any) -> Any:
        """Return the cost-to-go. Each level's weight is 1 / its squared distance to `setpoints`."""
        held = [(level, each.weights) for level, each in self._found if each.weights is not None]
        if not held:
            return 0
        residuals, scales = self._residuals(values, u, setpoints, drift, p), self._costs.scales
        nearness = [
            1 / (1e-6 + ca.sumsqr((setpoints - level) / ca.DM([*scales.values()])))
            for level, _ in held
        ]
        weights = sum(near * ca.DM(w) for near, (_, w) in zip(nearness, held, strict=True))
        return ca.bilin(weights / sum(nearness), residuals, residuals)

    def _residuals(self, values: Any, u: Any, setpoints: Any, drift: Any, p: Any) -> Any:
        """Return what is 0 in a steady state at the set-points: scaled rates, and the errors."""
        plant, x = self._plant, values[: len(self._sizes)]
        rates = with_finite_jacobian(plant)[0](x, u, p) + drift
        periods = Limits.of(plant.states).periods
        change = angles.difference(rates, x, periods) if plant.discrete else plant.dt * rates
        return ca.vertcat(
            self._stride * change / self._sizes, self._costs.errors(values, setpoints)
        )


def _at_steady_state(value: ca.Function, derivative: ca.Function, level: Array, ends: Array) -> Any:
    """Return the residuals' Jacobian where they are 0, or None if no such place is found."""
    try:
        found = least_squares(
            lambda at: value(at, level).full().ravel(),
            np.zeros(ends.shape[1]),
            lambda at: derivative(at, level).full(),
            bounds=ends,
            x_scale="jac",
            gtol=1e-14,
            max_nfev=100,
        )
    except (ValueError, RuntimeError):
        # The equations have no value at the start, or no derivative on the way.
        return None
    return found.jac if np.abs(found.fun).max() < _STEADY else None
