"""Seeded simulation of many runs, in open loop or under a controller."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, positive, unknown_name, whole
from nlox_ctrl.core.threads import thread_count
from nlox_ctrl.core.timing import outer
from nlox_ctrl.core.trajectory import Trajectory, with_values
from nlox_ctrl.plants.integration import algebraic_hint, quietly
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.process import Process, Upsets
from nlox_ctrl.plants.signals import InputSignal, MixedSteps
from nlox_ctrl.plants.timing import draw_timing, timed
from nlox_ctrl.plants.tracing import Symbols, accepts


class Policy(Protocol):
    """One run's controller. `first_inputs` acted before the run began."""

    first_inputs: Array

    def __call__(self, k: int, x: Array, y: Array, p: Array) -> Array | None:
        """Return all inputs for sample `k`, or None to end the run before it."""


# (the run's random generator, the drawn inputs with a row a sample) -> that run's controller
# Any intervals and ages follow the inputs.
PolicyMaker = Callable[[np.random.Generator, Array], Policy]


class MakesPolicies(Protocol):
    def _policy_maker(self, plant: Plant) -> PolicyMaker: ...


@dataclass(frozen=True, eq=False)
class Now:
    """What a controller function is told at a sample."""

    k: int
    t: float
    x: Symbols
    y: Symbols
    u: Symbols
    rng: np.random.Generator
    memory: dict[str, Any]


Controller = Callable[[Now], Any] | MakesPolicies

_FORM = (
    "A controller is an nc.MPC, or a function of one argument that returns the manipulated inputs "
    "as a list or a dict, as in controller=lambda now: [-2 * now.x.angle]."
)


def policy_maker(controller: Any, plant: Plant) -> PolicyMaker | None:
    """Return what makes each run's controller, if there is one."""
    if not isinstance(plant, Plant):
        raise NloxError(f"simulate needs an nc.Plant; got {type(plant).__name__}.")
    if controller is None:
        return None
    if not any(entry.manipulated for entry in plant.inputs):
        raise NloxError(f"{plant.name!r} has no manipulated input for a controller to set.")
    if hasattr(controller, "_policy_maker"):
        return controller._policy_maker(plant)
    if not callable(controller):
        raise NloxError(f"The controller is a {type(controller).__name__}. {_FORM}")
    return functools.partial(_FunctionPolicy, controller, plant)


class _FunctionPolicy:
    def __init__(
        self, function: Callable[[Now], Any], plant: Plant, rng: np.random.Generator, drawn: Array
    ) -> None:
        self._function, self._rng, self._times = function, rng, np.arange(len(drawn)) * plant.dt
        if plant.dt_range:
            self._times[1:] = np.cumsum(drawn[:-1, len(plant.inputs)])
        self._drawn = drawn = drawn[:, : len(plant.inputs)]
        self._names = (plant.x_names, plant.y_names, plant.u_names)
        self._set = [i for i, entry in enumerate(plant.inputs) if entry.manipulated]
        self._low, self._high = np.array([plant.inputs[i].bounds for i in self._set]).T
        self._memory: dict[str, Any] = {}
        self.first_inputs = drawn[0].copy()
        self.first_inputs[self._set] = (self._low + self._high) / 2

    def __call__(self, k: int, x: Array, y: Array, p: Array) -> Array:
        u = self._drawn[k].copy()
        groups = zip(("state", "output", "input"), self._names, (x, y, u), strict=True)
        states, outputs, inputs = (Symbols(kind, names, v.copy()) for kind, names, v in groups)
        try:
            returned = self._function(
                Now(k, float(self._times[k]), states, outputs, inputs, self._rng, self._memory)
            )
        except NloxError:
            raise
        except Exception as error:
            raise NloxError(
                f"The controller failed at sample {k} ({type(error).__name__}: {error}). {_FORM}"
            ) from error
        u[self._set] = np.minimum(np.maximum(self._values(returned, k), self._low), self._high)
        return u

    def _values(self, returned: Any, k: int) -> Array:
        names = [self._names[2][i] for i in self._set]
        if isinstance(returned, Mapping):
            for name in returned:
                if name in self._names[2] and name not in names:
                    raise NloxError(
                        f"The controller sets {name!r}, which is known but not manipulated. "
                        "Give its signal in inputs= instead."
                    )
                if name not in names:
                    raise unknown_name("input set by the controller:", name, names)
            returned = [returned[name] for name in names if name in returned]
        try:
            values = np.asarray(returned, dtype=float).ravel()
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.size != len(names) or not np.isfinite(values).all():
            raise NloxError(
                f"The controller must return one finite value for each of {names}; at sample {k} "
                f"it returned {returned!r}."
            )
        return values


MAX_VALUES = 500_000_000


def simulate(
    plant: Plant,
    runs: int = 200,
    samples: int = 500,
    *,
    seed: int = 0,
    inputs: InputSignal | Mapping[str, InputSignal] | None = None,
    tolerance: float | None = None,
    controller: Controller | None = None,
) -> list[Trajectory]:
    """Simulate `runs` runs, each with its own first state, parameters, inputs and noise.

    `inputs` is one signal for all inputs, or a dict by name; the default is `MixedSteps()`.
    A run depends on the seed and its own number alone, so asking for more runs only adds to them.

    With a `tolerance`, such as 1e-6, a fixed-step method is used if its error in one sample, on
    trial runs, is at most that share of a state's range. It is 2 to 20 times quicker than CVODES.

    A `controller` sets the manipulated inputs by feedback from the true state. It is an `nc.MPC`,
    whose set-points then move at random, or a function `now -> inputs` that is called at each
    sample. `now.x`, `now.y` and `now.u` hold the states, the readings and the values that `inputs`
    drew, by name; `now.k` and `now.t` the sample and its time; `now.rng` is the run's random
    generator, and `now.memory` a dict that lasts for the run. `train` calls the controller again,
    for further runs in which it gets the observer's estimates in place of the states.

    Examples:
        >>> tests = nc.simulate(plant, runs=5, samples=100, seed=1)
    """
    return simulate_under(controller, plant, runs, samples, seed, inputs, tolerance)


class Origin(NamedTuple):
    """How a run was made under feedback. `simulate` takes `runs`, `seed` and `make_policy`."""

    make_policy: PolicyMaker
    simulate: Callable[..., list[Trajectory]]


def simulate_under(
    controller: Controller | None,
    plant: Plant,
    runs: int,
    samples: int,
    seed: int,
    inputs: InputSignal | Mapping[str, InputSignal] | None,
    tolerance: float | None,
    upsets: Upsets | None = None,
) -> list[Trajectory]:
    """Simulate under a user's controller, and record in each run how `train` can make more."""
    make_policy = policy_maker(controller, plant)
    settings: dict[str, Any] = {"inputs": inputs, "tolerance": tolerance, "upsets": upsets}
    again = functools.partial(simulate_runs, plant, samples=samples, **settings)
    made = again(runs=runs, seed=seed, make_policy=make_policy)
    if make_policy is None:
        return made
    origin = Origin(make_policy, again)
    return [with_values(run, _origin=origin) for run in made]


def simulate_runs(
    plant: Plant,
    runs: int,
    samples: int,
    seed: int,
    inputs: InputSignal | Mapping[str, InputSignal] | None = None,
    tolerance: float | None = None,
    make_policy: PolicyMaker | None = None,
    upsets: Upsets | None = None,
) -> list[Trajectory]:
    """Do what `simulate` does. `upsets` draws unrecorded changes to inputs and parameters."""
    runs, samples = whole("runs", runs), whole("samples", samples, 2)
    values = runs * samples * (len(plant.states) + len(plant.inputs) + len(plant.outputs))
    if values > MAX_VALUES:
        raise NloxError(
            f"That is {values:,} values; the limit is {MAX_VALUES:,}. Use fewer runs or samples."
        )
    if hasattr(plant, "_simulate"):  # an FMU, which runs in other processes
        return plant._simulate(runs, samples, seed, inputs, make_policy, upsets)
    signals = _signals(plant, inputs)
    inner, count = timed(plant), len(plant.inputs)
    process = Process(inner, None if tolerance is None else positive("tolerance", tolerance))
    if upsets and inner is not plant:
        rows = [count] * (len(inner.inputs) - count)
        upsets = upsets._replace(placement=np.insert(upsets.placement, rows, 0, axis=0))
    seeds = np.random.SeedSequence(whole("seed", seed, 0)).spawn(runs)
    # The user's functions may not be safe in threads, and Python would run them one at a time.
    in_python = make_policy is not None or process.has_noise_functions
    advance = None if make_policy or process.stepwise else process.whole_run(samples)

    def one_run(number: int) -> Trajectory:
        rng = np.random.default_rng(seeds[number])
        x0, p = plant.draw_initial_state(rng), plant.draw_parameters(rng)
        u = np.c_[_draw_inputs(plant, signals, rng, samples), draw_timing(inner, rng, samples)]
        run = process.start(rng, samples, x0, p, upsets)
        if advance is not None:
            run.complete(advance, u)
        else:
            policy = make_policy(rng, u.copy()) if make_policy else None
            run.begin(np.r_[policy.first_inputs, u[0, count:]] if policy else u[0])
            for k in range(samples):
                y = run.read(k)
                if policy:
                    if (chosen := policy(k, run.x[k], y, run.p[k])) is None:
                        return outer(run_of(inner, run.y, u, run.x))[:k]
                    u[k, :count] = chosen
                if k + 1 < samples and not run.advance(k, u[k]):
                    break
        if (reason := run.fault()) is not None:
            raise _diverged(plant, number, x0, reason, make_policy)
        return outer(run_of(inner, run.y, u, run.x))

    with quietly(), ThreadPoolExecutor(1 if in_python else thread_count()) as pool:
        return list(pool.map(one_run, range(runs)))


def _signals(
    plant: Plant, inputs: InputSignal | Mapping[str, InputSignal] | None
) -> list[InputSignal]:
    if not isinstance(inputs, Mapping):
        inputs = {} if inputs is None else dict.fromkeys(plant.u_names, inputs)
    for name, signal in inputs.items():
        if name not in plant.u_names:
            raise unknown_name("input", name, plant.u_names)
        if not accepts(signal, 3):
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


def _diverged(plant: Plant, number: int, x0: Array, reason: str, controller: Any) -> NloxError:
    start = ", ".join(f"{name}={value:.4g}" for name, value in zip(plant.x_names, x0, strict=True))
    remedy = (
        "narrow the input bounds and the initial states to where the plant is stable. An unstable "
        "plant needs feedback: pass controller=."
        if controller is None
        else "the controller, which must hold the plant from each of its initial states."
    )
    return NloxError(
        f"The simulation of {plant.name!r} diverged in run {number + 1} (from {start}): {reason}. "
        f"Check the equations, or {remedy}{algebraic_hint(plant)}"
    )


def run_of(plant: Plant, y: Array, u: Array, x: Array) -> Trajectory:
    """Return signals as a run with the plant's names, units, periods, bounds and sample time."""
    keys = "y_names u_names x_names units periods bounds directions rotations".split()
    described = {key: getattr(plant, key) for key in keys}
    # A run with fewer samples than signals would look transposed.
    rows = max(1, y.shape[1], u.shape[1], x.shape[1])
    signals = {"y": y, "u": u, "x": x}
    described |= {key: np.zeros((rows, table.shape[1])) for key, table in signals.items()}
    return with_values(Trajectory(dt=plant.dt, **described), **signals)
