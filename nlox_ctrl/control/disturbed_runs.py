"""Simulated runs in which a task's disturbances come and go, unrecorded."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.errors import NloxError, unknown_name
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.simulation import run_of, simulate
from nlox_ctrl.plants.variables import Input, Interval
from nlox_ctrl.shapes import Array
from nlox_ctrl.trajectory import Trajectory

_HOLD_SAMPLES = (20, 150)


def disturbed_runs(
    plant: Plant, levels: Mapping[str, ArrayLike], runs: int, samples: int, seed: int
) -> list[Trajectory]:
    """Simulate `plant` with steps of up to `levels` added to its inputs and parameters."""
    if not isinstance(plant, Plant):
        raise NloxError(f"simulate needs an nc.Plant; got {type(plant).__name__}.")
    sizes = {f"disturbance of {name}": np.atleast_1d(value) for name, value in levels.items()}
    hidden = [Input(name, (min(*size, 0.0), max(*size, 0.0))) for name, size in sizes.items()]
    x, u, p = (ca.SX.sym("v", len(v)) for v in (plant.states, plant.inputs, plant.parameters))
    steps = ca.SX.sym("steps", len(hidden))
    where = placement(plant, list(levels))
    changed = ca.vertcat(u, p) + ca.DM(where) @ steps
    nu = len(plant.inputs)
    dynamics = plant.f(x, changed[:nu], changed[nu:])
    driven = Plant(
        name=plant.name,
        states=plant.states,
        inputs=[*plant.inputs, *hidden],
        outputs=plant.outputs,
        parameters=plant.parameters,
        dynamics=ca.Function("dynamics", [x, ca.vertcat(u, steps), p], [dynamics]),
        measure=plant.h,
        initial=plant.draw_initial_state,
        dt=plant.dt,
        discrete=plant.discrete,
    )
    inputs = {name: partial(_occasional_steps, size[0] == 0) for name, size in sizes.items()}

    def as_recorded(run: Trajectory) -> Trajectory:
        y, shifts, nominal = run.y, where[nu:] @ run.u[:, nu:].T, plant.nominal_parameters
        if shifts.any():
            # A sensor's equation cannot read an input, so a parameter's effect on it is added here.
            measure = plant.h.map(len(run))
            y = (
                y
                + (measure(run.x.T, nominal[:, None] + shifts) - measure(run.x.T, nominal)).full().T
            )
        return run_of(plant, y, run.u[:, :nu], run.x)

    return [as_recorded(run) for run in simulate(driven, runs, samples, seed=seed, inputs=inputs)]


def placement(plant: Plant, names: list[str]) -> Array:
    """Return the matrix that adds the disturbances `names` to the inputs and the parameters."""
    known = plant.u_names + plant.p_names
    for name in names:
        if name not in known:
            raise unknown_name("input or parameter to disturb", name, known)
    return np.eye(len(known))[:, [known.index(name) for name in names]]


def _occasional_steps(
    calm_start: bool, rng: np.random.Generator, samples: int, bounds: Interval
) -> Array:
    count = samples // _HOLD_SAMPLES[0] + 1
    levels = rng.uniform(*bounds, count) * rng.integers(2, size=count)
    levels[0] *= not calm_start
    return np.repeat(levels, rng.integers(*_HOLD_SAMPLES, count))[:samples]
