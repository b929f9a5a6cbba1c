"""Nonlinear model predictive control, with a fallback for when it cannot solve."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.control.actuators import Actuators
from nlox_ctrl.control.interrupts import deferred_interrupt
from nlox_ctrl.control.problem import MPCSettings, Problem
from nlox_ctrl.control.solver import solver
from nlox_ctrl.control.task import Task
from nlox_ctrl.errors import NloxError, positive, unknown_name
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.shapes import Array, as_floats, as_sample

_ARGUMENTS = ["state", "x_hat", "u_prev", "setpoints", "margins"]
_RESULTS = ["u", "next_state", "status", "plan"]


class Outcome(enum.IntEnum):
    """Where an input came from. Anything but SOLVED is the fallback."""

    SOLVED = 0
    NO_ESTIMATE = 1
    SOLVER_FAILED = 2


@dataclass(frozen=True, eq=False)
class Move:
    """The input to apply now, its status (0: solved), and the planned inputs, a row a sample."""

    u: Array
    status: Outcome
    plan: Array


class MPC:
    """A controller for `task` that predicts with `plant` at its nominal parameters.

    When the estimate is not finite or a solve fails, it says so and goes on with its last good
    plan, whose last input it then holds. Every input that it returns obeys the hard limits.

    Attributes:
        function: `step` as a `casadi.Function` of column vectors, from (state, x_hat, u_prev,
            setpoints, margins) to (u, next_state, status, plan). Set-points and margins are in
            the order of `task.setpoints` and `task.limits`.
    """

    def __init__(self, plant: Plant, task: Task, settings: MPCSettings | None = None) -> None:
        settings = MPCSettings() if settings is None else settings
        for value, kind in ((plant, Plant), (task, Task), (settings, MPCSettings)):
            if not isinstance(value, kind):
                raise NloxError(
                    f"MPC(plant, task, settings) got {type(value).__name__} where it needs an "
                    f"nc.{kind.__name__}."
                )
        if not plant.inputs:
            raise NloxError(f"{plant.name!r} has no inputs, so there is nothing to control with.")
        self.plant, self.task, self.settings = plant, task, settings
        self.function = _step_function(plant, task, settings)

    def initial_state(self) -> Array:
        """Return the controller's own state for a cold start: all zeros."""
        return np.zeros(self.function.numel_in("state"))

    def step(
        self,
        state: ArrayLike,
        x_hat: ArrayLike,
        u_prev: ArrayLike | None = None,
        setpoints: Mapping[str, float] | None = None,
        *,
        margins: Mapping[str, float] | None = None,
    ) -> tuple[Move, Array]:
        """Return the move for the estimate `x_hat` and the next state, and change nothing.

        Args:
            state: From `initial_state` or the last step.
            x_hat: The estimate of the plant's states, in order.
            u_prev: The input that was really applied; by default, the last one returned.
            setpoints: By name. One that has a single level in the task may be left out.
            margins: How far to stay inside the soft limits, by name.
        """
        memory = as_floats("state", state).ravel()
        if memory.size != self.function.numel_in("state") or not np.isfinite(memory).all():
            raise NloxError("state must be what this MPC's initial_state() or step() returned.")
        u_names = self.plant.u_names
        applied = np.full(len(u_names), np.nan) if u_prev is None else u_prev
        arguments = (
            memory,
            as_sample("x_hat", x_hat, self.plant.x_names),
            as_sample("u_prev", applied, u_names),
            self._setpoints(setpoints),
            self._margins(margins),
        )
        with deferred_interrupt():
            u, following, status, plan = self.function(*arguments)
        move = Move(u.full().ravel(), Outcome(int(status)), plan.full().T)
        return move, following.full().ravel()

    def _setpoints(self, given: Mapping[str, float] | None) -> Array:
        levels = {name: np.unique(value) for name, value in self.task.setpoints.items()}
        levels |= {k: as_floats(k, v) for k, v in _by_name("setpoints", given, levels).items()}
        for name, level in levels.items():
            if level.size != 1 or not np.isfinite(level).all():
                raise NloxError(
                    f"The set-point of {name!r} must be one finite number now; got {level}. "
                    f"Pass setpoints={{{name!r}: value}}."
                )
        return np.array([level.item() for level in levels.values()])

    def _margins(self, given: Mapping[str, float] | None) -> Array:
        limits = self.task.limits
        margins = dict.fromkeys(limits, 0.0) | _by_name("margins", given, limits)
        return np.array([positive(f"margins[{k!r}]", v, or_zero=True) for k, v in margins.items()])

    def __repr__(self) -> str:
        return f"MPC({self.plant.name!r}, setpoints={list(self.task.setpoints)}, {self.settings})"


def _by_name(what: str, given: Any, known: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise NloxError(f"{what} must be a dict with names from {list(known)}; got {given!r}.")
    for name in given or {}:
        if name not in known:
            raise unknown_name(f"name in {what}", name, known)
    return dict(given or {})


def _step_function(plant: Plant, task: Task, settings: MPCSettings) -> ca.Function:
    actuators = Actuators.of(plant, task)
    problem = Problem(plant, task, settings, actuators)
    scalar = plant.f.is_a("SXFunction") and plant.h.is_a("SXFunction")
    solve = solver(problem, settings.max_iterations, expand=scalar)

    nu, samples = len(plant.inputs), settings.horizon * settings.stride
    sizes = [1, 1, nu * samples, *(solve.numel_in(i) for i in range(3))]
    widths = (sum(sizes), len(plant.states), nu, len(task.setpoints), len(task.limits))
    arguments = [ca.MX.sym(*entry) for entry in zip(_ARGUMENTS, widths, strict=True)]
    state, x_hat, u_prev, setpoints, margins = arguments
    # The plan is kept as a difference from the initial inputs, so that zeros are a cold start.
    parts = ca.vertsplit(state, np.cumsum([0, *sizes]).tolist())
    warm, has_plan, stored, guess, lam_x, lam_g = parts
    initial = ca.repmat(ca.DM(actuators.initial), 1, samples)
    last_plan = ca.reshape(stored, nu, samples) + initial
    u_prev = actuators.clip(ca.if_else(_finite(u_prev), u_prev, last_plan[:, 0]))

    known = ca.mmin(_finite(x_hat))
    low, high = np.array([entry.bounds for entry in plant.states]).T
    # NaN makes the solver give up at once; clipping alone would turn it into a bound.
    x0 = ca.if_else(known, ca.fmin(ca.fmax(x_hat, low), high), np.nan)
    guess = ca.if_else(warm, guess, ca.if_else(known, problem.resting(x0, u_prev), 0))
    *found, solved = solve(guess, lam_x, lam_g, ca.vertcat(x0, u_prev, setpoints, margins))
    solved = known * solved

    intervals = [ca.reshape(vector, -1, settings.horizon) for vector in found]
    new_plan = problem.inputs(intervals[0])[:, [k // settings.stride for k in range(samples)]]
    fallback = ca.if_else(has_plan, _shifted(last_plan), ca.repmat(u_prev, 1, samples))
    plan = ca.if_else(solved, new_plan, fallback)
    u = actuators.follow(plan[:, 0], u_prev)
    plan = ca.horzcat(u, plan[:, 1:])

    starts = [_shifted(part) if settings.stride == 1 else part for part in intervals]
    kept = ca.if_else(solved, ca.veccat(*starts), 0)
    following = ca.vertcat(solved, ca.fmax(solved, has_plan), ca.vec(plan - initial), kept)
    failure = ca.if_else(known, int(Outcome.SOLVER_FAILED), int(Outcome.NO_ESTIMATE))
    results = [u, following, (1 - solved) * failure, plan]
    return ca.Function("mpc", arguments, [ca.densify(r) for r in results], _ARGUMENTS, _RESULTS)


def _finite(values: Any) -> Any:
    return ca.fabs(values) < ca.inf


def _shifted(columns: Any) -> Any:
    return ca.horzcat(columns[:, 1:], columns[:, -1])
