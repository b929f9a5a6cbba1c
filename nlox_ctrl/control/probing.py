"""Finds set-points that a plant can reach, by simulation."""

from __future__ import annotations

import math

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.metrics import state_ranges
from nlox_ctrl.plants.discretisation import typical_sizes
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.simulation import simulate
from nlox_ctrl.plants.variables import Interval

_RUNS = 48
_SETTLING_SAMPLES = 60


def reachable_setpoints(plant: Plant) -> tuple[str, tuple[float, ...]]:
    """Return the state that held inputs steer best, unmeasured if possible, and three levels."""
    if not isinstance(plant, Plant) or not any(u.manipulated for u in plant.inputs):
        raise NloxError(f"A control task needs an nc.Plant with inputs to set; got {plant!r}.")
    dead = math.ceil(max(entry.delay for entry in plant.inputs) / plant.dt)
    signals = {entry.name: _held if entry.manipulated else _midway for entry in plant.inputs}
    runs = simulate(plant, _RUNS, dead + _SETTLING_SAMPLES, inputs=signals)
    late = np.array([run.x[dead + _SETTLING_SAMPLES // 2 :] for run in runs])
    # The mean of an angle that wraps says nothing, so it is followed through its turns.
    for i, state in enumerate(plant.states):
        if state.period:
            late[..., i] = np.unwrap(late[..., i], period=state.period)
    ends = late.mean(axis=1)
    inputs = np.array([run.u[0] for run in runs])
    inputs = (inputs - inputs.mean(axis=0)) / typical_sizes(inputs.T)
    steered = inputs @ np.linalg.lstsq(inputs, ends - ends.mean(axis=0), rcond=None)[0]
    # A state that keeps moving under a held input, such as a velocity, cannot rest on a level.
    reach = (steered.std(axis=0) - np.median(late.std(axis=1), axis=0)) / state_ranges(runs)
    unmeasured = np.array([name not in plant.y_names for name in plant.x_names])
    best = int(np.argmax(reach + unmeasured * (reach > 0.25 * reach.max())))
    levels = np.quantile(ends[:, best], [0.35, 0.7, 0.5])
    return plant.x_names[best], tuple(levels.tolist())


def _held(rng: np.random.Generator, samples: int, bounds: Interval) -> Array:
    return np.full(samples, rng.uniform(*bounds))


def _midway(rng: np.random.Generator, samples: int, bounds: Interval) -> Array:
    return np.full(samples, np.mean(bounds))
