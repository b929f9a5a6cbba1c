"""The true plant in a simulation: its dead times, its noise and its sensors."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import wrap
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.timing import interval_at
from nlox_ctrl.plants import angles
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.integration import DIVERGED, Buffered, Fallbacks, methods
from nlox_ctrl.plants.noise import correlated, from_functions, gaussian_deviations
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.rewriting import kind_of
from nlox_ctrl.plants.sampled import closest_map, partial_sample
from nlox_ctrl.plants.survey import survey
from nlox_ctrl.plants.variables import Limits

# A share of the sample time.
_SAME_TIME = 1e-9


class Sensors:
    """A plant's sensors."""

    def __init__(self, plant: Plant, starts: Array | None = None) -> None:
        self._outputs, self._names = plant.outputs, plant.y_names
        self.noises = [entry.noise for entry in plant.outputs]
        self.periods = np.array([entry.period or 0.0 for entry in plant.outputs])
        self.starts = _starts(plant, self.periods) if starts is None else starts

    def read(self, rng: np.random.Generator, clean: Array, gaussian: Array, first: int) -> Array:
        """Return the readings of `clean` (samples, outputs), whose first row is sample `first`."""
        y = clean + gaussian
        if any(map(callable, self.noises)):
            y += from_functions(self.noises, rng, clean, self._names)
        for column, entry in enumerate(self._outputs):
            if entry.period:
                y[:, column] = wrap(y[:, column], entry.period, self.starts[column])
            if entry.resolution:
                y[:, column] = np.round(y[:, column] / entry.resolution) * entry.resolution
                if entry.period:
                    y[:, column] = wrap(y[:, column], entry.period, self.starts[column])
            if entry.every > 1:
                y[(first + np.arange(len(y))) % entry.every > 0, column] = np.nan
        return y


def _starts(plant: Plant, periods: Array) -> Array:
    """Return the low end of the period in which each angle's readings are reported.

    A sensor of a state uses that state's. Any other uses 0, or -period / 2 if it can be negative.
    """
    starts = np.zeros(len(periods))
    for column in np.flatnonzero(periods).tolist():
        if plant.y_names[column] in plant.x_names:
            starts[column] = plant.bounds[plant.y_names[column]][0]
        else:
            seen = survey(plant)
            values = plant._reference[1](seen.x, seen.u, seen.p).full()[column]
            starts[column] = -periods[column] / 2 if (values < 0).any() else 0.0
    return starts


class Upsets(NamedTuple):
    """Unrecorded signals, and the matrix that adds them to the inputs and then the parameters."""

    signals: Sequence[Callable[[np.random.Generator, int], Array]]
    placement: Array


class Process:
    """A plant's exact step and its sensors, on the extended state of `Delays`.

    With a `tolerance`, a closed form that is that accurate is tried before CVODES.
    """

    def __init__(self, plant: Plant, tolerance: float | None = None) -> None:
        self.plant, self._tolerance, self.delays = plant, tolerance, Delays.of(plant)
        self.output, self.sensors = plant._reference[1], Sensors(plant)
        self.measure = self.delays.measure(self.output, kind_of(self.output))
        self.at_rest = self.delays.at_rest(self.output)
        self.state_noises = [state.noise for state in plant.states]
        self.input_noises = [entry.disturbance for entry in plant.inputs]
        # Noise that is a function of the state can only be drawn once that state is known.
        self.stepwise = any(map(callable, self.state_noises))
        noises = self.state_noises + self.input_noises + self.sensors.noises
        self.has_noise_functions = any(map(callable, noises))
        lower, upper, periods, starts = Limits.of(plant.states)
        # Noise must not carry a state past its bounds; the equations themselves may.
        self.noisy = np.array([bool(noise) for noise in self.state_noises])
        lower, upper = np.where(self.noisy, lower, -np.inf), np.where(self.noisy, upper, np.inf)
        self.limits, self.vectors = Limits(lower, upper, periods, starts), plant._vectors
        self.interval_at = interval_at(plant.u_names)

    def start(
        self, rng: np.random.Generator, samples: int, x0: Array, p: Array, upsets: Upsets | None
    ) -> Run:
        """Draw a run's upsets and its Gaussian noise."""
        count, signals = len(self.input_noises), upsets.signals if upsets else ()
        steps = np.array([signal(rng, samples) for signal in signals]).reshape(-1, samples)
        added = (upsets.placement @ steps).T if upsets else np.zeros((samples, count + len(p)))
        # The extra columns are unused, but dropping them would change the runs of every seed.
        w = rng.normal(size=(samples, count + len(signals)))[:, :count]
        v = rng.normal(size=(samples, len(self.sensors.noises)))
        return self.run(rng, x0, p, added, w, v)

    def run(
        self, rng: np.random.Generator, x0: Array, p: Array, added: Array, w: Array, v: Array
    ) -> Run:
        """Return a run. `w` and `v` are standard normal draws for its inputs and its sensors.

        `added` is added to the inputs and then the parameters. All three have a row a sample.
        """
        count, gains = w.shape[1], np.zeros((len(w), len(x0)))
        if self.noisy.any():
            gains = correlated(rng.normal(size=gains.shape), self.plant._correlations[0])
            gains *= gaussian_deviations(self.state_noises)
        w = w * gaussian_deviations(self.input_noises) + added[:, :count]
        v = correlated(v, self.plant._correlations[1]) * gaussian_deviations(self.sensors.noises)
        return Run(self, rng, x0, p + added[:, count:], w, v, gains)

    @functools.cached_property
    def one_sample(self) -> Fallbacks:
        """(s, u, w, p) -> the next extended state, before the states' noise."""
        quick = [_closed_form(self.plant, self._tolerance)[0]] if self._has_closed_form() else []
        return Fallbacks(itertools.chain(quick, self._exact_steps()), buffered=True)

    @functools.cached_property
    def one_reading(self) -> Buffered:
        return Buffered(self.measure)

    def whole_run(self, samples: int) -> Fallbacks:
        """Return (s0, u, w, p, the states' noise) -> the extended states after the first."""
        self.readings = self.measure.map(samples)
        quick = [_closed_form(self.plant, self._tolerance)[1]] if self._has_closed_form() else []
        steps = itertools.chain(quick, map(self._with_noise, self._exact_steps()))
        return Fallbacks(step.mapaccum(samples - 1) for step in steps)

    def _has_closed_form(self) -> bool:
        plant, tolerance = self.plant, self._tolerance
        # Equations that hold a solver may have no closed form.
        with contextlib.suppress(NloxError, RuntimeError):
            if tolerance and not plant.discrete:
                return closest_map(plant, tolerance).error <= tolerance
        return False

    def _exact_steps(self) -> Iterator[ca.Function]:
        plant = self.plant
        kind = kind_of(plant._reference[0], self.output) if plant.discrete else ca.MX
        for exact in methods(plant):
            yield self.delays.step(exact, self.output, kind)

    def _with_noise(self, step: ca.Function) -> ca.Function:
        kind, count = kind_of(step), self.delays.states
        arguments = [kind.sym("v", size) for size in (*map(step.numel_in, range(4)), count)]
        x, lines = ca.vertsplit(step.call(arguments[:4], True)[0], [0, count, self.delays.size])
        lower, upper, periods, starts = self.limits
        if self.noisy.any():
            x = x + arguments[4]
            # Unlike fmin and fmax, this keeps a NaN.
            x = ca.if_else(x < lower, lower, ca.if_else(x > upper, upper, x))
        x = angles.unit(angles.wrap(x, periods, starts), self.vectors)
        return ca.Function("step", arguments, [ca.vertcat(x, lines)])


class Run:
    """One run of a process. Each array has a row a sample; `x` and `y` fill as it goes.

    `w` is added to the inputs, `v` to the readings and `gains` to the states.
    """

    def __init__(
        self,
        process: Process,
        rng: np.random.Generator,
        x0: Array,
        p: Array,
        w: Array,
        v: Array,
        gains: Array,
    ) -> None:
        self._process, self._rng = process, rng
        self.p, self.w, self._v, self._gains = p, w, v, gains
        # One more state than readings, since a loop's last move has a cost too.
        self.states = np.full((len(w) + 1, len(x0)), np.nan)
        self.states[0] = circle.wrap(x0, *process.limits[2:])
        self.x, self.y = self.states[:-1], np.full(v.shape, np.nan)
        self._clean, self._stuck = np.zeros(v.shape), False
        self._u = np.zeros(w.shape)

    def begin(self, u_before: Array) -> None:
        """Start from a plant that has long been at its first state, under `u_before`."""
        self.extended, self._u[-1] = self.x[0].copy(), u_before
        if self._process.delays.size > len(self.extended):
            self.extended = self._process.at_rest(self.x[0], u_before, self.p[0]).full().ravel()

    def read(self, k: int) -> Array:
        """Return the readings at sample `k`."""
        self._clean[k] = self._process.one_reading(self.extended, self.p[k])
        return self._sense(slice(k, k + 1))[0]

    def advance(self, k: int, u: Array) -> bool:
        """Apply `u` from sample `k` to the next, and tell whether the plant is still valid."""
        process, count = self._process, self.x.shape[1]
        w, self._u[k] = self._disturbance(u[None], slice(k, k + 1))[0], u
        reached = process.one_sample(self.extended, u, w, self.p[k])
        if reached is None:
            self._stuck = True
            return False
        x = reached[:, :count]
        valid = bool(np.abs(x).max() < DIVERGED)
        if valid and process.noisy.any():
            if process.stepwise:
                names = process.plant.x_names
                self._gains[k] += from_functions(process.state_noises, self._rng, x, names)[0]
            x = np.minimum(np.maximum(x + self._gained(k), process.limits[0]), process.limits[1])
        if valid:
            x = circle.unit(circle.wrap(x, *process.limits[2:]), process.vectors)
        self.states[k + 1] = x[0]
        self.extended = np.concatenate([self.states[k + 1], reached[0, count:]])
        return valid

    def complete(self, advance: Fallbacks, u: Array) -> None:
        """Do the whole run at once, under the inputs `u`."""
        self.begin(u[0])
        self._u[:-1] = u[:-1]
        driving = (u, self._disturbance(u, slice(None)), self.p, self._gained(slice(None)))
        reached = advance(self.extended, *(_columns(signal[:-1]) for signal in driving))
        self._stuck = reached is None
        if reached is not None:
            extended = np.vstack([self.extended, reached])
            self.x[:] = extended[:, : self.x.shape[1]]
            clean = self._process.readings(extended.T, _columns(self.p))
            self._clean[:] = clean.full().T.reshape(self.y.shape)
            self._sense(slice(0, len(u)))

    def fault(self) -> str | None:
        """Return what went wrong in the run, if anything did."""
        if self._stuck:
            return "the integrator could not go on"
        lost = np.argwhere(~(np.abs(np.hstack([self.x, self._clean])) < DIVERGED))
        names = self._process.plant.x_names + self._process.plant.y_names
        return f"{names[lost[0, 1]]!r} blew up at sample {lost[0, 0]}" if len(lost) else None

    def _disturbance(self, u: Array, rows: slice) -> Array:
        process = self._process
        if process.has_noise_functions:
            self.w[rows] += from_functions(
                process.input_noises, self._rng, u, process.plant.u_names
            )
        return self.w[rows]

    def _gained(self, rows: int | slice) -> Array:
        """Return the states' noise, whose variance grows with the interval."""
        if (at := self._process.interval_at) is None:
            return self._gains[rows]
        return self._gains[rows] * np.sqrt(self._u[rows, at, None] / self._process.plant.dt)

    def _read_late(self, k: int) -> None:
        """Set each delayed reading at sample `k` to the output at the time that it was taken."""
        process, plant, at = self._process, self._process.plant, self._process.interval_at
        assert plant._latency is not None and at is not None
        ages = plant._latency[1].copy()
        ages[np.ptp(plant._latency, axis=0) > 0] = self._u[k - 1, at + 1 :]
        for j, age in enumerate(ages):
            if not age or k % plant.outputs[j].every:
                continue
            row = k
            while row and age > _SAME_TIME * plant.dt:
                row, age = row - 1, age - self._u[row - 1, at]
            s = np.r_[self.x[row], self._acted(row)]
            if age < -_SAME_TIME * plant.dt:
                u = self._u[row].copy()
                share, u[at] = -age / u[at], -age
                reached = process.one_sample(s, u, self.w[row], self.p[row])
                s = s * np.nan if reached is None else reached[0]
                s[: self.x.shape[1]] += share * self._gained(row)
            self._clean[k, j] = process.one_reading(s, self.p[row])[0, j]

    def _acted(self, k: int) -> Array:
        """Return the inputs that the sensors read at sample `k`."""
        return (self._u[k - 1] + self.w[k - 1] * bool(k))[list(self._process.delays.read)]

    def _sense(self, rows: slice) -> Array:
        for k in range(rows.start, rows.stop) if self._process.plant._latency is not None else ():
            self._read_late(k)
        if np.isfinite(self._clean[rows]).all():
            sensors = self._process.sensors
            self.y[rows] = sensors.read(self._rng, self._clean[rows], self._v[rows], rows.start)
        return self.y[rows]


@functools.lru_cache(maxsize=16)
def _closed_form(plant: Plant, tolerance: float) -> tuple[ca.Function, ca.Function]:
    """Return the fixed-step map, without and with the states' noise. A stiff plant's is large."""
    process, method = Process(plant), functools.partial(partial_sample, plant, tolerance)
    step = process.delays.step(method, process.output, ca.SX)
    return step, process._with_noise(step)


def _columns(rows: Array) -> Array:
    """Return a signal as CasADi takes it. A constant one is one column, which converts sooner."""
    return rows[0] if (rows == rows[0]).all() else rows.T
