"""What a controller is asked to do."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array, as_floats
from nlox_ctrl.core.circle import difference
from nlox_ctrl.core.errors import NloxError, positive, unknown_name, whole
from nlox_ctrl.core.metrics import state_ranges
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.process import Upsets
from nlox_ctrl.plants.sampled import typical_sizes
from nlox_ctrl.plants.signals import InputSignal
from nlox_ctrl.plants.simulation import Controller, simulate, simulate_under
from nlox_ctrl.plants.variables import Interval, interval

_RUNS = 48
_SETTLING_SAMPLES = 60


def reachable_setpoints(plant: Plant) -> tuple[str, tuple[float, ...]]:
    """Return the state that the inputs steer best, unmeasured if possible, and three levels."""
    if not isinstance(plant, Plant) or not any(u.manipulated for u in plant.inputs):
        raise NloxError(f"A control task needs an nc.Plant with inputs to set; got {plant!r}.")
    dead = math.ceil(max(entry.delay for entry in plant.inputs) / plant.dt)
    signals = {entry.name: _held if entry.manipulated else _midway for entry in plant.inputs}
    runs = simulate(plant, _RUNS, dead + _SETTLING_SAMPLES, inputs=signals)
    late = np.array([run.x[dead + _SETTLING_SAMPLES // 2 :] for run in runs])
    # The mean of an angle that wraps says nothing, so it is unwrapped first.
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


_HOLD_SAMPLES = (20, 150)


def occasional_upsets(plant: Plant, levels: Mapping[str, ArrayLike]) -> Upsets:
    """Return steps of up to `levels`, to add to the plant's inputs and parameters."""
    signals = [partial(_occasional_steps, np.atleast_1d(sizes)) for sizes in levels.values()]
    return Upsets(signals, placement(plant, list(levels)))


def setpoint_ranges(task: Task, scales: Mapping[str, float]) -> dict[str, Interval]:
    """Return the set-points to train for: those of the task, and a quarter more on each side."""
    reach = {name: (np.ptp(v) or scales[name]) / 4 for name, v in task.setpoints.items()}
    return {k: (np.min(v) - reach[k], np.max(v) + reach[k]) for k, v in task.setpoints.items()}


def setpoint_steps(
    rng: np.random.Generator, samples: int, low: float, high: float, longest: int = _HOLD_SAMPLES[1]
) -> Array:
    """Return a set-point that changes at random times, and is held for up to `longest` samples."""
    levels = rng.uniform(low, high, samples // _HOLD_SAMPLES[0] + 1)
    return np.repeat(levels, rng.integers(_HOLD_SAMPLES[0], longest, len(levels)))[:samples]


def placement(plant: Plant, names: list[str]) -> Array:
    """Return the matrix that adds the disturbances `names` to the inputs and the parameters."""
    known = plant.u_names + plant.p_names
    for name in names:
        if name not in known:
            raise unknown_name("input or parameter to disturb", name, known)
    return np.eye(len(known))[:, [known.index(name) for name in names]]


def _occasional_steps(sizes: Array, rng: np.random.Generator, samples: int) -> Array:
    count = samples // _HOLD_SAMPLES[0] + 1
    levels = rng.uniform(min(*sizes, 0.0), max(*sizes, 0.0), count) * rng.integers(2, size=count)
    levels[0] *= sizes[0] != 0
    return np.repeat(levels, rng.integers(*_HOLD_SAMPLES, count))[:samples]


MAX_SAMPLES = 1_000_000
Levels = float | Sequence[float]


@dataclass(frozen=True)
class Task:
    """Set-points, costs and limits by name, and the disturbances of a closed-loop run.

    A sample costs the sum of `(error / scale)²` over the set-points, `move_weight` times the sum
    of `(move / range)²` over the inputs, and the economic cost.

    Attributes:
        setpoints: For a state or an output, one level, or a list of levels that share the run
            equally.
        samples: The length of a closed-loop run.
        scales: The error that costs 1. The default is the spread of the set-point's levels. For a
            single level it is 0.1 min(|level|, the signal's usual range), or 1 if that is zero.
        move_weight: The cost of moving an input over its whole range in one sample.
        economic_cost: A further cost, `(x, u) -> expression`. `x` holds states and outputs.
        limits: Soft limits (low, high) on states or outputs. A side may be infinite.
        input_limits: Hard limits (low, high), inside the inputs' own bounds.
        rate_limits: The largest move of an input in one sample.
        initial_inputs: The inputs before the first sample; by default, midway between the limits.
        disturbances: Levels, as for set-points, that are added to an input or a parameter of the
            true plant. Neither the controller nor the estimator is told of them.
        known_inputs: Levels, as for set-points, of the inputs that are not manipulated; one level
            a sample gives a whole series. Without them, such an input stays at its initial value.
            An input that is named here is never moved, whatever the plant says of it.
        preview: The set-points and known inputs whose future a closed-loop run tells the
            controller, by name; True for all. It always gets their present values.
        terminal_cost: `(x, u) -> expression`: what all the time after the horizon will cost, from
            the last predicted state and input. It guides the MPC, and is no part of a run's cost.
            Both costs may take the present set-points too: `(x, u, setpoints)`.

    Examples:
        >>> gentle = nc.Task(setpoints={"x2": [0.06, 0.04]}, rate_limits={"u": 0.1})
    """

    setpoints: Mapping[str, Levels] = field(default_factory=dict)
    samples: int = 150
    scales: Mapping[str, float] = field(default_factory=dict)
    move_weight: float = 1.0
    economic_cost: Callable[..., Any] | None = None
    limits: Mapping[str, Interval] = field(default_factory=dict)
    input_limits: Mapping[str, Interval] = field(default_factory=dict)
    rate_limits: Mapping[str, float] = field(default_factory=dict)
    initial_inputs: Mapping[str, float] = field(default_factory=dict)
    disturbances: Mapping[str, Levels] = field(default_factory=dict)
    known_inputs: Mapping[str, Levels] = field(default_factory=dict)
    preview: bool | Sequence[str] = False
    terminal_cost: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        whole("samples", self.samples, 2, MAX_SAMPLES)
        positive("move_weight", self.move_weight, or_zero=True)
        checks: dict[str, Callable[[str, Any], Any]] = {
            "setpoints": self._levels,
            "scales": positive,
            "limits": _limit,
            "input_limits": _limit,
            "rate_limits": positive,
            "initial_inputs": _number,
            "disturbances": self._levels,
            "known_inputs": self._levels,
        }
        for key, check in checks.items():
            given = getattr(self, key)
            if not isinstance(given, Mapping):
                raise NloxError(f"{key} must be a dict by signal name; got {given!r}.")
            checked = {name: check(f"{key}[{name!r}]", value) for name, value in given.items()}
            object.__setattr__(self, key, checked)
        for name in self.scales:
            if name not in self.setpoints:
                raise unknown_name("set-point in scales", name, self.setpoints)
        if not self.setpoints and self.economic_cost is None:
            raise NloxError("A task needs setpoints, an economic_cost, or both.")
        if not isinstance(self.preview, bool):
            names = [self.preview] if isinstance(self.preview, str) else self.preview
            if not isinstance(names, Sequence):
                raise NloxError(f"preview must be True, False or a list of names; got {names!r}.")
            for name in names:
                if name not in self.setpoints and name not in self.known_inputs:
                    known = [*self.setpoints, *self.known_inputs]
                    raise unknown_name("set-point or known input in preview", name, known)
            object.__setattr__(self, "preview", tuple(names))

    @classmethod
    def for_plant(cls, plant: Plant) -> Task:
        """Make up a task: three reachable set-points, and a step disturbance on each input.

        The set-points are on the state that the inputs steer best; an unmeasured one if possible.
        """
        name, levels = reachable_setpoints(plant)
        steps = {u.name: 0.05 * (u.bounds[1] - u.bounds[0]) for u in plant.inputs if u.manipulated}
        return cls({name: levels}, disturbances={u: (0.0, step) for u, step in steps.items()})

    def simulate(
        self,
        plant: Plant,
        runs: int = 200,
        samples: int = 500,
        *,
        seed: int = 0,
        inputs: InputSignal | Mapping[str, InputSignal] | None = None,
        tolerance: float | None = None,
        controller: Controller | None = None,
    ) -> list[Trajectory]:
        """Do what `nc.simulate` does, with disturbances of this task's sizes at random times.

        An estimator that is trained or tuned on these runs learns not to be misled by them.
        """
        upsets = occasional_upsets(plant, self.disturbances)
        return simulate_under(controller, plant, runs, samples, seed, inputs, tolerance, upsets)

    def _levels(self, what: str, value: Any) -> tuple[float, ...]:
        levels = np.atleast_1d(as_floats(what, value))
        if levels.ndim != 1 or not 0 < len(levels) <= self.samples or not np.isfinite(levels).all():
            raise NloxError(
                f"{what} must be a finite number, or a list of 1 to {self.samples} (samples) of "
                f"them; got {np.array2string(levels, threshold=8)}."
            )
        return tuple(levels.tolist())


def known_names(plant: Plant, task: Task) -> list[str]:
    """Return the inputs that the controller does not move."""
    return [u.name for u in plant.inputs if not u.manipulated or u.name in task.known_inputs]


def schedule(levels: Mapping[str, Levels], samples: int) -> Array:
    """Return a row for each signal: its level at each sample. Levels share the run equally."""
    rows = [np.take(v, np.arange(samples) * np.size(v) // samples) for v in levels.values()]
    return np.reshape(rows, (len(rows), samples))


def error_scale(task: Task, name: str, period: float, usual_range: float) -> float:
    """Return the error in the set-point `name` that costs 1."""
    levels = np.atleast_1d(task.setpoints[name])
    spread = np.ptp(difference(levels, levels[0], period) if period else levels)
    # A level that is far from zero says nothing of how closely to hold it.
    return float(task.scales.get(name) or spread or 0.1 * min(abs(levels[0]), usual_range) or 1.0)


def _limit(what: str, value: Any) -> Interval:
    if np.ndim(value) == 0:
        raise NloxError(f"{what} must be (low, high), such as (-math.inf, {value}); got {value!r}.")
    return interval(what, value, finite=False)


def _number(what: str, value: Any) -> float:
    number = as_floats(what, value)
    if number.ndim or not np.isfinite(number):
        raise NloxError(f"{what} must be one finite number; got {value!r}.")
    return float(number)
