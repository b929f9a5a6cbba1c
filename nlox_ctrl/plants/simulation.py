"""Seeded simulation of many runs."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np

from nlox_ctrl.errors import NloxError, positive, unknown_name, whole
from nlox_ctrl.plants.discretisation import closest_map
from nlox_ctrl.plants.integration import DIVERGED, flow, quietly
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.signals import InputSignal, MixedSteps
from nlox_ctrl.shapes import Array
from nlox_ctrl.threads import thread_count
from nlox_ctrl.trajectory import Trajectory

MAX_VALUES = 500_000_000


def simulate(
    plant: Plant,
    runs: int = 200,
    samples: int = 500,
    *,
    seed: int = 0,
    inputs: InputSignal | Mapping[str, InputSignal] | None = None,
    tolerance: float | None = None,
) -> list[Trajectory]:
    """Simulate `runs` runs, each with its own first state, parameters, inputs and noise.

    `inputs` is one signal for all inputs, or a dict by name; the default is `MixedSteps()`.
    A run depends on the seed and its own number alone, so asking for more runs only adds to them.

    With a `tolerance`, such as 1e-6, a fixed-step method is used if one errs by no more than that
    share of a state's range a sample, on trial runs. That is 2 to 20 times quicker than CVODES.
    """
    if not isinstance(plant, Plant):
        raise NloxError(f"simulate needs an nc.Plant; got {type(plant).__name__}.")
    runs, samples = whole("runs", runs), whole("samples", samples, 2)
    values = runs * samples * (len(plant.states) + len(plant.inputs) + len(plant.outputs))
    if values > MAX_VALUES:
        raise NloxError(
            f"That is {values:,} values; the limit is {MAX_VALUES:,}. Use fewer runs or samples."
        )
    signals = _signals(plant, inputs)
    flows = [flow(plant, samples - 1, stiff=stiff) for stiff in (True, False)]
    if tolerance is not None:
        flows[:0] = _fixed_step_flows(plant, samples - 1, positive("tolerance", tolerance))
    measure = plant.h.map(samples)
    seeds = np.random.SeedSequence(whole("seed", seed, 0)).spawn(runs)

    def one_run(number: int) -> Trajectory:
        rng = np.random.default_rng(seeds[number])
        x0, p = plant.draw_initial_state(rng), plant.draw_parameters(rng)
        u = _draw_inputs(plant, signals, rng, samples)
        applied = u + rng.normal(size=u.shape) * [entry.disturbance for entry in plant.inputs]
        x = None
        for advance in flows:
            with contextlib.suppress(RuntimeError):
                x = np.vstack([x0, advance(x0, applied[:-1].T, p).full().T])
                if (np.abs(x) < DIVERGED).all():
                    break
        if x is None:
            raise _diverged(plant, number, x0, "the integrator could not go on")
        y = measure(x.T, p).full().T.reshape(samples, len(plant.outputs))
        lost = np.argwhere(~(np.abs(np.hstack([x, y])) < DIVERGED))
        if len(lost):
            name = (plant.x_names + plant.y_names)[lost[0, 1]]
            raise _diverged(plant, number, x0, f"{name!r} blew up at sample {lost[0, 0]}")
        y += rng.normal(size=y.shape) * [output.noise for output in plant.outputs]
        return run_of(plant, y, u, x)

    with quietly(), ThreadPoolExecutor(thread_count()) as pool:
        return list(pool.map(one_run, range(runs)))


def _fixed_step_flows(plant: Plant, samples: int, tolerance: float) -> list[ca.Function]:
    # Equations that hold a solver or a table may have no closed form.
    with contextlib.suppress(NloxError, RuntimeError):
        if not plant.discrete and (found := closest_map(plant, tolerance))[0] <= tolerance:
            return [found[1].mapaccum(samples)]
    return []


def _signals(
    plant: Plant, inputs: InputSignal | Mapping[str, InputSignal] | None
) -> list[InputSignal]:
    if not isinstance(inputs, Mapping):
        inputs = {} if inputs is None else dict.fromkeys(plant.u_names, inputs)
    for name, signal in inputs.items():
        if name not in plant.u_names:
            raise unknown_name("input", name, plant.u_names)
        if not callable(signal):
            raise NloxError(
                f"The signal for {name!r} must be one such as nc.MixedSteps(), or a function "
                f"(rng, samples, bounds) -> values; got {type(signal).__name__}."
            )
    return [inputs.get(name, MixedSteps()) for name in plant.u_names]


def _draw_inputs(
    plant: Plant, signals: list[InputSignal], rng: np.random.Generator, samples: int
) -> Array:
    u = np.empty((samples, len(signals)))
    for column, (entry, signal) in enumerate(zip(plant.inputs, signals, strict=True)):
        values = np.ravel(signal(rng, samples, entry.bounds))
        if values.size != samples or not np.isfinite(values).all():
            raise NloxError(f"The signal for {entry.name!r} must return {samples} finite values.")
        u[:, column] = values
    return u


def _diverged(plant: Plant, number: int, x0: Array, reason: str) -> NloxError:
    start = ", ".join(f"{name}={value:.4g}" for name, value in zip(plant.x_names, x0, strict=True))
    return NloxError(
        f"The simulation of {plant.name!r} diverged in run {number + 1} (from {start}): {reason}. "
        "Check the equations, or narrow the input bounds and the initial states to where the "
        "plant is stable."
    )


def run_of(plant: Plant, y: Array, u: Array, x: Array) -> Trajectory:
    """Return signals as a run with the plant's names, units and sample time."""
    names = {"y_names": plant.y_names, "u_names": plant.u_names, "x_names": plant.x_names}
    return Trajectory(y, u, x, plant.dt, units=plant.units, **names)
