"""A plant with uneven intervals or a varying latency, as an evenly sampled one with more inputs.

Over an interval h, dx/dt = f has the same effect as dx/dt = (h / dt) f over the interval dt.
"""

from __future__ import annotations

import copy
import functools
from dataclasses import replace

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.timing import INTERVAL, Timing, age_name, check_even, interval_at
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.rewriting import kind_of
from nlox_ctrl.plants.variables import Input, interval


def latency_of(plant: Plant) -> Array:
    """Return [low, high][output] of the sensors' delays."""
    return np.reshape([interval("delay", entry.delay) for entry in plant.outputs], (-1, 2)).T


@functools.lru_cache(maxsize=16)
def prompt(plant: Plant) -> Plant:
    """Return the plant with its sensors' delays in `_latency`, and not in its state."""
    new = copy.copy(plant)
    new.outputs = tuple(replace(entry, delay=0.0) for entry in plant.outputs)
    new._latency = latency_of(plant)
    return new


@functools.lru_cache(maxsize=16)
def timed(plant: Plant) -> Plant:
    """Return the plant with the inputs of `core/timing.py`, or itself if it needs none."""
    ages = {age_name(o.name): o.delay for o in plant.outputs if isinstance(o.delay, tuple)}
    if not (ages or plant.dt_range):
        return plant
    ranges = {INTERVAL: plant.dt_range or (plant.dt, plant.dt)} | ages
    inputs = [*plant.inputs, *(Input(*entry, manipulated=False) for entry in ranges.items())]
    equations = plant._dae if plant.algebraic else (plant.f, plant.output)
    kind, count = kind_of(*equations), len(plant.inputs)
    sizes = equations[0].numel_in(0), len(inputs), len(plant.parameters)
    x, u, p = symbols = [kind.sym(name, size) for name, size in zip("xup", sizes, strict=True)]
    results = [function(x, u[:count, 0], p) for function in equations]
    results[0] *= 1 if plant.discrete else u[count] / plant.dt
    named = zip(("dynamics", "measure", "residuals"), results, strict=False)
    new = Plant(
        states=plant.states,
        inputs=inputs,
        outputs=prompt(plant).outputs,
        parameters=plant.parameters,
        initial=plant._initial,
        **{name: ca.Function(name, symbols, [result]) for name, result in named},
        **plant._options,
    )
    new._latency = latency if (latency := latency_of(plant)).any() else None
    if plant.fit is not None:
        new.fit, new._drawn_together = plant.fit, plant._drawn_together
        new._unfitted = timed(plant._unfitted)
    return new


def for_fitting(plant: Plant, runs: list[Trajectory]) -> tuple[Plant, list[Trajectory]]:
    """Return the plant and its logs, with the interval as an input of both if it varies."""
    inner = timed(plant)
    if any(run.age for run in runs) or (inner is not plant and inner._latency is not None):
        raise NloxError(
            "A plant cannot be fitted to late readings whose delay varies, or whose samples are "
            "uneven. Move each reading to the row at which it was taken, and leave out age= and "
            "the output's delay."
        )
    if inner is plant:
        check_even(f"The plant {plant.name!r}", plant.dt, runs)
        return plant, runs
    low, high = np.transpose([inner.inputs[-1].bounds])
    timing = Timing(plant.dt, len(runs[0].u_names), runs[0].y_names, [], low, high)
    return inner, list(map(timing.inner, runs))


def draw_timing(plant: Plant, rng: np.random.Generator, samples: int) -> Array:
    """Draw the further inputs of a plant from `timed`, a row a sample.

    Intervals have the mean `dt`. Some runs have mostly short ones, and some mostly long ones.
    """
    if (at := interval_at(plant.u_names)) is None:
        return np.empty((samples, 0))
    (low, high), dt = plant.inputs[at].bounds, plant.dt
    share = np.clip((high - dt) / (high - low) if high > low else 0.5, 0.01, 0.99)
    short = rng.random(samples) < rng.beta(2 * share, 2 * (1 - share))
    intervals = np.where(short, rng.uniform(low, dt, samples), rng.uniform(dt, high, samples))
    ages = [rng.uniform(*entry.bounds, samples) for entry in plant.inputs[at + 1 :]]
    return np.transpose(
        [intervals, *(np.round(a / dt) * dt if plant.discrete else a for a in ages)]
    )
