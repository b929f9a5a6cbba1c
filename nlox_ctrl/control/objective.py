"""A task's cost and limited signals, as CasADi functions of one plant's variables."""

from __future__ import annotations

from collections.abc import Iterable

import casadi as ca
import numpy as np

from nlox_ctrl.control.task import Task, error_scale
from nlox_ctrl.errors import unknown_name
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.tracing import trace
from nlox_ctrl.shapes import Array


def signal_names(plant: Plant) -> tuple[str, ...]:
    """Return what a task can name: the states, then the outputs that no state is named after."""
    return (*plant.x_names, *(name for name in plant.y_names if name not in plant.x_names))


def signals(plant: Plant, names: Iterable[str]) -> ca.Function:
    """Return the function (x, p) -> the states and noise-free outputs `names`."""
    x, p = ca.MX.sym("x", len(plant.states)), ca.MX.sym("p", len(plant.parameters))
    everything, known = ca.vertcat(x, plant.h(x, p)), plant.x_names + plant.y_names
    chosen = [ca.MX(0, 1)]
    for name in names:
        if name not in known:
            raise unknown_name(f"state or output of {plant.name!r}:", name, signal_names(plant))
        chosen.append(everything[known.index(name)])
    return ca.Function("signals", [x, p], [ca.vertcat(*chosen)])


def input_ranges(plant: Plant) -> Array:
    """Return the width of each input's bounds, or 1 for a fixed input."""
    return np.array([entry.bounds[1] - entry.bounds[0] or 1.0 for entry in plant.inputs])


def economic_cost(plant: Plant, task: Task) -> ca.Function:
    """Return the function (x, u, p) -> the task's economic cost, zero if it has none."""
    x, u, p = (ca.MX.sym("v", len(v)) for v in (plant.states, plant.inputs, plant.parameters))
    names = signal_names(plant)
    arguments = {"state or output": names, "input": plant.u_names}
    cost = trace("economic_cost", task.economic_cost or (lambda x, u: 0), arguments, ["cost"])
    return ca.Function("economic", [x, u, p], [cost(signals(plant, names)(x, p), u)])


def stage_cost(plant: Plant, task: Task) -> ca.Function:
    """Return the function (x, u, move, setpoints, p) -> a sample's cost; `u` has led to `x`."""
    groups = (plant.states, plant.inputs, plant.inputs, task.setpoints, plant.parameters)
    x, u, move, setpoints, p = (ca.MX.sym("v", len(group)) for group in groups)
    scales = ca.DM([error_scale(task, name) for name in task.setpoints])
    cost = (
        ca.sumsqr((signals(plant, task.setpoints)(x, p) - setpoints) / scales)
        + task.move_weight * ca.sumsqr(move / ca.DM(input_ranges(plant)))
        + economic_cost(plant, task)(x, u, p)
    )
    return ca.Function("stage_cost", [x, u, move, setpoints, p], [cost])
