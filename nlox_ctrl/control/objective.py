"""A task's cost and limited signals, as CasADi functions of one plant's variables."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.control.task import Task, error_scale, known_names
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.plants import angles
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.roots import with_finite_jacobian
from nlox_ctrl.plants.tracing import trace
from nlox_ctrl.plants.variables import Limits


def signal_names(plant: Plant) -> tuple[str, ...]:
    """Return what a task can name: the states, then the outputs that no state is named after."""
    algebraic = (state.name for state in plant.algebraic)
    return tuple(dict.fromkeys((*plant.x_names, *algebraic, *plant.y_names)))


def places_of(plant: Plant, names: Iterable[str]) -> list[int]:
    """Return where each of `names` is among the plant's signals."""
    known = signal_names(plant)
    for name in names:
        if name not in known:
            error = unknown_name(f"state or output of {plant.name!r}:", name, known)
            if any(entry.name == name and not entry.manipulated for entry in plant.inputs):
                raise NloxError(
                    f"The task has a set-point or a limit on {name!r}, an input that is known but "
                    "not manipulated, so no controller can move it. Give its values in "
                    "known_inputs instead."
                )
            if name in plant.u_names:
                raise NloxError(f"{error} The limits of an input go in input_limits.")
            raise error
    return [known.index(name) for name in names]


def signals(plant: Plant, *, for_solver: bool = False) -> ca.Function:
    """Return the function (x, the inputs that act, p) -> all signals, with no noise or delay."""
    x, u, p = (ca.MX.sym("v", len(v)) for v in (plant.states, plant.inputs, plant.parameters))
    output = with_finite_jacobian(plant)[1] if for_solver else plant.output
    z = plant.z(x, u, p) if plant.algebraic else ca.MX(0, 1)
    names = [*plant.x_names, *(state.name for state in plant.algebraic), *plant.y_names]
    values = ca.vertcat(x, z, output(x, u, p))[[names.index(n) for n in signal_names(plant)]]
    return ca.Function("signals", [x, u, p], [values])


def input_ranges(plant: Plant) -> Array:
    """Return the width of each input's bounds, or 1 for a fixed input."""
    return np.array([entry.bounds[1] - entry.bounds[0] or 1.0 for entry in plant.inputs])


def traced_cost(plant: Plant, what: str, equations: Any) -> ca.Function:
    """Return a cost of the user's as a function (signals, u), zero if there is none."""
    arguments = {"state or output": signal_names(plant), "input": plant.u_names}
    return trace(what, (lambda x, u: 0) if equations is None else equations, arguments, ["cost"])


def user_cost(plant: Plant, what: str, equations: Any) -> ca.Function:
    """Do what `traced_cost` does, for predicted signals."""
    names, cost = signal_names(plant), traced_cost(plant, what, equations)
    values, u = ca.MX.sym("signals", len(names)), ca.MX.sym("u", len(plant.inputs))
    # A prediction runs on past a wrap, but the user's cost is written for the reported angle.
    *_, periods, starts = Limits.of(plant.states)
    states, others = ca.vertsplit(values, [0, len(periods), len(names)])
    reported = ca.vertcat(angles.wrap(states, periods, starts), others)
    return ca.Function(what, [values, u], [cost(reported, u)])


def tracking_cost(plant: Plant, task: Task) -> ca.Function:
    """Return the function (signals, setpoints) -> the cost of missing the set-points."""
    values = ca.MX.sym("signals", len(signal_names(plant)))
    setpoints = ca.MX.sym("setpoints", len(task.setpoints))
    periods = np.array([plant.periods.get(name, 0.0) for name in task.setpoints])
    scales = [error_scale(task, *entry) for entry in zip(task.setpoints, periods, strict=True)]
    errors = angles.difference(values[places_of(plant, task.setpoints), 0], setpoints, periods)
    return ca.Function("tracking", [values, setpoints], [ca.sumsqr(errors / ca.DM(scales))])


def stage_cost(plant: Plant, task: Task) -> ca.Function:
    """Return the function (signals, u, move, setpoints) -> a sample's cost; `u` came before them.

    A known input's move costs nothing.
    """
    groups = (signal_names(plant), plant.inputs, plant.inputs, task.setpoints)
    values, u, move, setpoints = (ca.MX.sym("v", len(group)) for group in groups)
    ours = [i for i, name in enumerate(plant.u_names) if name not in known_names(plant, task)]
    cost = (
        tracking_cost(plant, task)(values, setpoints)
        + task.move_weight * ca.sumsqr((move / ca.DM(input_ranges(plant)))[ours, 0])
        + user_cost(plant, "economic_cost", task.economic_cost)(values, u)
    )
    return ca.Function("stage_cost", [values, u, move, setpoints], [cost])
