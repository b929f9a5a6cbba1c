"""An FMU as the true plant of a simulation. Noise, dead times and sensors are added outside it."""

from __future__ import annotations

import contextlib
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, NloxWarning, whole
from nlox_ctrl.core.threads import thread_count
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.fmu.description import Variable
from nlox_ctrl.plants.fmu.pool import Failure, Pool
from nlox_ctrl.plants.fmu.worker import Setup
from nlox_ctrl.plants.integration import DIVERGED
from nlox_ctrl.plants.noise import gaussian_deviations
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.process import Process, Run, Sensors, Upsets
from nlox_ctrl.plants.signals import InputSignal, MixedSteps
from nlox_ctrl.plants.simulation import PolicyMaker, _draw_inputs, _signals, run_of
from nlox_ctrl.plants.variables import Interval, Limits

# If this many runs fail before any succeeds, the rest are not tried.
_PATIENCE = 8


class FmuPlant(Plant):
    """What `from_fmu` returns. Asking for its equations raises an error that names a remedy."""

    discrete, feedthrough, algebraic, _initial = False, False, (), None
    path: Path
    lead_in: int
    _setup: Setup
    # The inputs and then the parameters, and the places of the states that a run sets.
    _variables: dict[str, Variable]
    _started: list[int]

    def __init__(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        if name in ("f", "h", "z", "output", "_reference"):
            raise self.no_equations()
        raise AttributeError(f"A plant has no attribute {name!r}.")

    def no_equations(self) -> NloxError:
        """Return the error for a job that needs equations."""
        return NloxError(
            f"{self.name!r} is an FMU, which can be run but has no equations, and this needs "
            "them. A learned observer does not: use nc.train(nc.simulate(plant)), or nlox "
            "train --plant with no logs. For an MPC or a filter, learn a model from its runs: "
            "train on them with no states, and take observer.as_plant()."
        )

    def _simulate(self, *arguments: Any) -> list[Trajectory]:
        return simulate_fmu(self, *arguments)


class FmuProcess(Process):
    """Draws an FMU's runs. They can be stepped inside `with process.pool:`.

    `inputs` and `make_policy` drive the lead-in.
    """

    plant: FmuPlant

    def __init__(self, plant: FmuPlant, inputs: Any = None, make_policy: Any = None) -> None:
        self.plant, self.delays, self.limits = plant, Delays.of(plant), Limits.of(plant.states)
        self.signals: list[InputSignal] = _signals(plant, inputs)
        self.make_policy: PolicyMaker | None = make_policy
        starts = [plant.bounds.get(y.name, [-(y.period or 0) / 2])[0] for y in plant.outputs]
        self.sensors, self.pool = Sensors(plant, np.array(starts)), Pool(plant.path, plant._setup)
        self.input_noises = [entry.disturbance for entry in plant.inputs]
        self.has_noise_functions = any(map(callable, self.input_noises + self.sensors.noises))
        self.ranges = np.reshape([v.limits for v in plant._variables.values()], (-1, 2)).T
        self._whole = np.isin(plant.u_names, list(plant._integer_inputs))

    def run(
        self, rng: np.random.Generator, x0: Array, p: Array, added: Array, w: Array, v: Array
    ) -> FmuRun:
        plant, count = self.plant, w.shape[1]
        for name, changes in zip(plant.p_names, np.ptp(added[:, count:], axis=0), strict=True):
            if changes and not plant._variables[name].tunable:
                raise NloxError(
                    f"The FMU fixes {name!r} when it starts, so it cannot be disturbed during a "
                    "run. Export it as tunable, or give it bounds to draw it for each run."
                )
        w = w * gaussian_deviations(self.input_noises) + added[:, :count]
        v = v * gaussian_deviations(self.sensors.noises)
        return FmuRun(self, rng, x0, p + added[:, count:], w, v, np.zeros((len(w), 0)))

    def rounded(self, u: Array) -> Array:
        """Return the inputs, with whole numbers where the FMU takes no others."""
        return np.where(self._whole, np.round(u), u)


class FmuRun(Run):
    """One run. It holds a process of the pool from `begin` to the end of `with run.held:`."""

    _process: FmuProcess

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.held = contextlib.ExitStack()
        # The outputs with no noise or delay, and the inputs before their dead time.
        self.outputs = np.full((len(self.states), len(self._process.plant.outputs)), np.nan)
        self._sent = np.zeros((len(self.states), len(self._process.input_noises)))

    def begin(self, u_before: Array) -> None:
        process, plant, rng = self._process, self._process.plant, self._rng.spawn(1)[0]
        length = int(rng.integers(1, plant.lead_in + 1)) if plant.lead_in else 0
        signals = process.signals
        if length and rng.uniform() < 0.5:
            signals = [_bang_bang if signal == MixedSteps() else signal for signal in signals]
        u = _draw_inputs(plant, signals, rng, length) if length else u_before[None]
        policy = process.make_policy(rng, u.copy()) if length and process.make_policy else None
        first = self._values(policy.first_inputs[None] if policy else u[:1], self.p[0])[0]
        started = process.pool.instance(first, self.states[0, plant._started].tolist())
        self._worker, rows = self.held.enter_context(started)
        self._sent[0] = u_before
        self._keep(0, rows)
        if length and not policy:
            self._keep(0, self._worker.ask("advance", self._values(u, self.p[0])), last=True)
        # A plant that needs feedback needs it in the lead-in too.
        for k in range(length if policy else 0):
            noise = self._v[rng.integers(len(self._v))]
            y = process.sensors.read(rng, self.outputs[:1], noise, k)[0]
            if policy is None or (move := policy(k, self.x[0].copy(), y, self.p[0])) is None:
                break
            self._keep(0, self._worker.ask("advance", self._values(move[None], self.p[0])))

    def read(self, k: int) -> Array:
        return self._read(slice(k, k + 1))[0]

    def advance(self, k: int, u: Array) -> bool:
        self._advance(slice(k, k + 1), u[None])
        return True

    def follow(self, u: Array) -> None:
        """Do the whole run at once, under the inputs `u`."""
        self.begin(u[0])
        self._advance(slice(0, len(u) - 1), u[:-1])
        self._read(slice(0, len(u)))

    def _advance(self, rows: slice, u: Array) -> None:
        self._sent[rows.start + 1 : rows.stop + 1] = u
        acting = _delayed(self._sent, rows.start + 1, len(u), self._process.delays.inputs)
        values = self._values(acting + self._disturbance(u, rows), self.p[rows])
        self._keep(rows.start + 1, self._worker.ask("advance", values))

    def _read(self, rows: slice) -> Array:
        lags = self._process.delays.outputs
        self._clean[rows] = _delayed(self.outputs, rows.start, rows.stop - rows.start, lags)
        return self._sense(rows)

    def _values(self, u: Array, p: Array) -> Any:
        """Return rows of inputs and parameters. The standard forbids any beyond its limits."""
        both = np.hstack([u, np.broadcast_to(p, (len(u), self.p.shape[1]))])
        return np.clip(both, *self._process.ranges).tolist()

    def _keep(self, at: int, rows: list[list[float]], last: bool = False) -> None:
        plant, table = self._process.plant, np.array(rows)
        for row, column in np.argwhere(~(np.abs(table) < DIVERGED))[:1]:
            name = (plant.x_names + plant.y_names)[column]
            raise Failure(f"the FMU gave {table[row, column]:g} for {name!r}")
        x, y = np.hsplit(table[-1:] if last else table, [len(plant.states)])
        self.states[at : at + len(x)] = circle.wrap(x, *self._process.limits[2:])
        self.outputs[at : at + len(y)] = y


def _bang_bang(rng: np.random.Generator, samples: int, bounds: Interval) -> Array:
    """Hold one bound and then the other, which reaches the states that are furthest from rest."""
    switch = samples - int(samples ** rng.uniform())
    return np.where(np.arange(samples) < switch, *rng.permutation(bounds))


def _delayed(table: Array, first: int, count: int, lags: Any) -> Array:
    """Return `count` rows, with each column as late as its lag. Row 0 stands for all before it."""
    rows = first + np.arange(count)[:, None] - np.array([lag.whole for lag in lags], dtype=int)
    return np.take_along_axis(table, np.maximum(rows, 0), axis=0)


def simulate_fmu(
    plant: FmuPlant,
    runs: int,
    samples: int,
    seed: int,
    inputs: Any,
    make_policy: PolicyMaker | None,
    upsets: Upsets | None,
) -> list[Trajectory]:
    """Do what `simulate_runs` does. A run that fails is left out, with a warning."""
    process = FmuProcess(plant, inputs, make_policy)
    seeds = np.random.SeedSequence(whole("seed", seed, 0)).spawn(runs)

    def one_run(number: int) -> Trajectory | str:
        rng = np.random.default_rng(seeds[number])
        x0, p = plant.draw_initial_state(rng), plant.draw_parameters(rng)
        u = process.rounded(_draw_inputs(plant, process.signals, rng, samples))
        run: Any = process.start(rng, samples, x0, p, upsets)
        try:
            with run.held:
                if make_policy is None:
                    run.follow(u)
                    return run_of(plant, run.y, u, run.x)
                policy = make_policy(rng, u.copy())
                run.begin(policy.first_inputs)
                for k in range(samples):
                    if (chosen := policy(k, run.x[k], run.read(k), run.p[k])) is None:
                        return run_of(plant, run.y, u, run.x)[:k]
                    u[k] = process.rounded(chosen)
                    if k + 1 < samples:
                        run.advance(k, u[k])
                return run_of(plant, run.y, u, run.x)
        except Failure as failure:
            return f"In run {number + 1}, {failure}. {failure.remedy}"

    made: list[Trajectory] = []
    reasons: list[str] = []
    # Each thread waits for one process. The user's functions may not be safe in threads.
    threads = 1 if make_policy or process.has_noise_functions else thread_count()
    with process.pool, ThreadPoolExecutor(threads) as executor:
        try:
            for result in executor.map(one_run, range(runs)):
                reasons.append(result) if isinstance(result, str) else made.append(result)
                if not made and len(reasons) == min(runs, _PATIENCE):
                    raise NloxError(f"No run of {plant.name!r} succeeded. {reasons[0]}")
        finally:
            executor.shutdown(wait=False, cancel_futures=True)
            process.pool.stop()
    if reasons:
        warnings.warn(
            f"{len(reasons)} of {runs} runs of {plant.name!r} failed, and are left out, so an "
            f"observer will not know what happened in them. {reasons[0]}",
            NloxWarning,
            stacklevel=6,
        )
    return made
