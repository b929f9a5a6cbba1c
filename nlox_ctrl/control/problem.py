"""The optimal control problem, by multiple shooting.

Each interval of the horizon is one column of unknowns, all scaled to about 1: its input, its
states at the collocation points (the last of which ends it), and a slack for each soft limit.
Radau collocation is implicit, so stiff plants need no small steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.control.actuators import Actuators
from nlox_ctrl.control.objective import economic_cost, input_ranges, signals, stage_cost
from nlox_ctrl.control.task import Task
from nlox_ctrl.errors import positive, whole
from nlox_ctrl.plants.discretisation import survey, typical_sizes
from nlox_ctrl.plants.plant import Plant


@dataclass(frozen=True)
class MPCSettings:
    """How an MPC predicts and solves.

    Attributes:
        horizon: The number of intervals that it looks ahead.
        stride: The samples in an interval. Raise it for a plant that is slow against its `dt`.
        degree: The collocation points in an interval of a continuous plant. Raise it for one
            that is fast against an interval.
        limit_weight: The cost of passing a soft limit by the signal's typical range.
        max_iterations: A solve that needs more has failed.
    """

    horizon: int = 15
    stride: int = 1
    degree: int = 2
    limit_weight: float = 1000.0
    max_iterations: int = 100

    def __post_init__(self) -> None:
        whole("horizon", self.horizon, 1, 1000)
        whole("stride", self.stride)
        whole("horizon times stride", self.horizon * self.stride, 1, 10_000)
        whole("degree", self.degree, 1, 9)
        positive("limit_weight", self.limit_weight)
        whole("max_iterations", self.max_iterations)


class Problem:
    """The unknowns, constraints and cost over the horizon.

    Attributes:
        nlp: As `casadi.nlpsol` takes it. Its parameters are the first state, the previous input,
            the set-points and the margins of the soft limits.
        bounds: `lbx`, `ubx`, `lbg` and `ubg`.
    """

    def __init__(
        self, plant: Plant, task: Task, settings: MPCSettings, actuators: Actuators
    ) -> None:
        self._plant, self._task, self._settings, self._actuators = plant, task, settings, actuators
        self._points = 1 if plant.discrete else settings.degree
        self._p = ca.DM(plant.nominal_parameters)
        self._typical = survey(plant)
        self._x_centre, self._x_scale = self._typical.x.mean(axis=1), self._typical.sizes
        self._u_scale = input_ranges(plant)
        self._limited = signals(plant, task.limits)

        nx, nu, nl = len(plant.states), len(plant.inputs), len(task.limits)
        rows = nu + nx * self._points + nl
        unknowns = ca.MX.sym("unknowns", rows, settings.horizon)
        x0, u_prev, setpoints, margins = (
            ca.MX.sym("v", size) for size in (nx, nu, len(task.setpoints), nl)
        )
        interval, low, high = self._interval(rows)
        u, x = self.inputs(unknowns), self.states(unknowns)
        costs, constraints = interval.map(settings.horizon)(
            unknowns, ca.horzcat(x0, x)[:, :-1], ca.horzcat(u_prev, u)[:, :-1], setpoints, margins
        )
        self.nlp = {
            "x": ca.vec(unknowns),
            "p": ca.vertcat(x0, u_prev, setpoints, margins),
            "f": ca.sum2(costs),
            "g": ca.vec(constraints),
        }
        free = np.full(nx * self._points, np.inf)
        widths = (actuators.high - actuators.low) / self._u_scale
        columns = {
            "lbx": np.r_[np.zeros(nu), -free, np.zeros(nl)],
            "ubx": np.r_[widths, free, np.full(nl, np.inf)],
            "lbg": low,
            "ubg": high,
        }
        self.bounds = {key: np.tile(column, settings.horizon) for key, column in columns.items()}
        # Later intervals are `stride` samples apart, but the first move has one sample.
        rated = np.isfinite(actuators.rate).sum()
        for key in ("lbg", "ubg"):
            self.bounds[key][:rated] /= settings.stride

    def inputs(self, unknowns: Any) -> Any:
        """Return the input of each interval, as columns."""
        scaled = unknowns[: len(self._u_scale), :]
        return _unscaled(scaled, self._actuators.low, self._u_scale)

    def states(self, unknowns: Any) -> Any:
        """Return the state at the end of each interval, as columns."""
        end = len(self._u_scale) + len(self._x_scale) * self._points
        return _unscaled(unknowns[end - len(self._x_scale) : end, :], self._x_centre, self._x_scale)

    def resting(self, x: Any, u: Any) -> Any:
        """Return the unknowns for a plant that stays at `x` under `u`: a first guess."""
        # On a physical bound, such as an empty tank, derivatives are often infinite.
        low, high = np.array([state.bounds for state in self._plant.states]).T
        gap = 1e-3 * np.minimum(self._x_scale, high - low)
        inside = ca.fmin(ca.fmax(x, low + gap), high - gap)
        column = ca.vertcat(
            (u - self._actuators.low) / self._u_scale,
            ca.repmat((inside - self._x_centre) / self._x_scale, self._points, 1),
            ca.DM.zeros(len(self._task.limits)),
        )
        return ca.repmat(column, self._settings.horizon, 1)

    def _interval(self, rows: int) -> tuple[ca.Function, list[float], list[float]]:
        """Return one interval's cost and constraints as a function, and the constraints' bounds."""
        task, settings, rate = self._task, self._settings, self._actuators.rate
        nx, nu, nl = len(self._x_scale), len(self._u_scale), len(task.limits)
        arguments = [ca.MX.sym("v", size) for size in (rows, nx, nu, len(task.setpoints), nl)]
        column, start, u_prev, setpoints, margins = arguments
        _, scaled, slacks = ca.vertsplit(column, [0, nu, rows - nl, rows])
        u, end = self.inputs(column), self.states(column)
        points = _unscaled(ca.reshape(scaled, nx, self._points), self._x_centre, self._x_scale)

        constraints = []
        for i in np.flatnonzero(np.isfinite(rate)).tolist():
            most = settings.stride * rate[i] / self._u_scale[i]
            constraints.append(((u[i] - u_prev[i]) / self._u_scale[i], -most, most))
        defects = ca.vec(ca.diag(ca.DM(1 / self._x_scale)) @ self._defects(start, points, u))
        constraints += [(defect, 0.0, 0.0) for defect in ca.vertsplit(defects)]
        values = self._limited(end, self._p)
        for i, (low, high) in enumerate(task.limits.values()):
            size = typical_sizes(self._limited(self._typical.x_next, self._p)[i, :].full())[0]
            for excess, limit in ((values[i] - high, high), (low - values[i], low)):
                if np.isfinite(limit):
                    constraints.append(((excess + margins[i]) / size - slacks[i], -np.inf, 0.0))

        # A move spread over `stride` samples costs each of them this much.
        move = (u - u_prev) / settings.stride
        cost = stage_cost(self._plant, task)(end, u, move, setpoints, self._p) / self._cost_size()
        cost += settings.limit_weight * (ca.sum1(slacks) + ca.sumsqr(slacks))
        expressions, lows, highs = zip(*constraints, strict=True)
        function = ca.Function("interval", arguments, [cost, ca.vertcat(*expressions)])
        return function, list(lows), list(highs)

    def _defects(self, start: Any, points: Any, u: Any) -> Any:
        plant, stride = self._plant, self._settings.stride
        if plant.discrete:
            for _ in range(stride):
                start = plant.f(start, u, self._p)
            return points - start
        slopes, _, _ = ca.collocation_coeff(ca.collocation_points(self._points, "radau"))
        return ca.horzcat(start, points) @ slopes - stride * plant.dt * plant.f(points, u, self._p)

    def _cost_size(self) -> float:
        """Return how much the economic cost varies, so that limits hold in any currency."""
        if self._task.economic_cost is None:
            return 1.0
        cost = economic_cost(self._plant, self._task)
        costs = cost(self._typical.x_next, self._typical.u, self._p).full()
        finite = costs[np.isfinite(costs)]
        size = float(finite.std()) if finite.size else 0.0
        return max(size, 1.0 if self._task.setpoints else self._task.move_weight) or 1.0


def _unscaled(scaled: Any, offset: Any, scale: Any) -> Any:
    return ca.diag(ca.DM(scale)) @ scaled + ca.repmat(ca.DM(offset), 1, scaled.shape[1])
