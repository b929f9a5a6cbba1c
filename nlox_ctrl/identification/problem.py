"""The unknowns of a fit, their priors, and the cost of a guess."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import difference
from nlox_ctrl.identification.data import Logs
from nlox_ctrl.identification.predictor import Linearised, Predictor, Trace
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.fit import Residual
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.rewriting import kind_of
from nlox_ctrl.plants.sampled import sampled
from nlox_ctrl.plants.variables import Parameter

# The least noise, as a share of a signal's range.
_LEAST_SENSOR_NOISE, _LEAST_PROCESS_NOISE = 1e-7, 1e-8
# The prior deviation of a parameter, as a share of its bounds: weak, so that it adds little bias.
PARAMETER_PRIOR = 0.5


class Learner(Protocol):
    """A residual network whose weights are among the unknowns."""

    shape: Residual

    def jacobian(self, weights: Array, x: Array, u: Array) -> Array:
        """Return the Jacobian of the residual in the weights, [row][state][weight]."""


@dataclass(frozen=True, eq=False)
class Guess:
    """The unknowns. Parameters are in units of their bounds' width, from their nominal values.

    Attributes:
        shared: The parameters, and then a residual's weights. `priors` are their deviations.
        own: A row for each run: its first state, in units of the ranges and from
            `Problem.origins`; then its offsets from the parameters, whose deviation is `spread`.
        variances: Of the noise on the readings, the states and the inputs.
        first_spread: The filter's first deviation, as a share of each state's range.
        pruning: The weight of the noise levels' prior, in samples.
    """

    shared: Array
    priors: Array
    own: Array
    spread: Array
    variances: Array
    first_spread: float = 1.0
    pruning: float = 0.0


def uncertain(plant: Plant) -> list[int]:
    """Return the indices of the parameters that are fitted."""
    return [i for i, p in enumerate(plant.parameters) if p.bounds and p.bounds[0] < p.bounds[1]]


class Problem:
    """A plant, perhaps with a residual, and the logs that it is to explain."""

    def __init__(
        self,
        plant: Plant,
        logs: Logs,
        learner: Learner | None = None,
        predictor: Predictor | None = None,
    ) -> None:
        self.plant, self.logs, self.learner, self.free = plant, logs, learner, uncertain(plant)
        model, count, known = sampled(plant), len(plant.states), len(plant.parameters)
        if learner is None:
            self.predictor = predictor or Predictor(plant, logs, self.free)
        else:
            opened = _with_open_residual(plant, learner.shape)
            self.predictor = Predictor(opened, logs, [*self.free, *range(known, known + count)])
        self.bounds = np.reshape([plant.parameters[i].bounds for i in self.free], (-1, 2))
        self.widths = np.ptp(self.bounds, axis=1)
        self.nominal = np.clip(plant.nominal_parameters[self.free], *self.bounds.T)
        at, z = self.predictor.uncertain, logs.readings
        self.sizes, self.limits = model.sizes[at], np.array([model.lower[at], model.upper[at]])
        # The logs may go far beyond the short runs that the plant's ranges come from.
        spans = np.fmax.reduce(z) - np.fmin.reduce(z)
        for channel, state in self.direct_readings():
            self.sizes[state] = np.fmax(self.sizes[state], spans[channel])
        self.ranges = np.fmax(
            np.r_[model.output_sizes[logs.outputs], self.sizes[logs.labels]], spans
        )
        self.declared = np.r_[
            model.output_noise[logs.outputs],
            np.zeros(len(logs.labels)),
            model.state_noise[:count],
            model.input_noise,
        ]
        self.least = np.r_[
            _LEAST_SENSOR_NOISE * self.ranges,
            _LEAST_PROCESS_NOISE * self.sizes[:count],
            1e-4 * model.input_noise,
        ]
        self.state_noises = slice(len(logs.names), len(logs.names) + count)
        self.origins = np.zeros((len(logs.stretches), len(at)))

    def on(self, logs: Logs) -> Problem:
        """Return the problem for other rows of the same runs."""
        other = copy.copy(self)
        other.logs, other.origins = logs, self.origins[: len(logs.stretches)]
        return other

    def direct_readings(self) -> list[tuple[int, int]]:
        """Return (reading, state) for the labels, and for outputs that have a state's name."""
        plant, logs = self.plant, self.logs
        names = [plant.y_names[i] for i in logs.outputs] + [plant.x_names[i] for i in logs.labels]
        return [(j, plant.x_names.index(n)) for j, n in enumerate(names) if n in plant.x_names]

    def values(self, guess: Guess) -> Array:
        """Return the fitted parameters in their own units."""
        return self.nominal + self.widths * guess.shared[: len(self.free)]

    def first_states(self, guess: Guess) -> Array:
        return self.origins + self.sizes * guess.own[:, : len(self.sizes)]

    def parameters(self, guess: Guess) -> Array:
        """Return all of the predictor's parameters, a row for each run."""
        weights = guess.shared[len(self.free) :]
        pushes = np.zeros(len(self.plant.states) if self.learner else 0)
        rows = np.tile(np.r_[self.plant.nominal_parameters, pushes, weights], (len(guess.own), 1))
        own = self.values(guess) + self.widths * guess.own[:, len(self.sizes) :]
        rows[:, self.free] = np.clip(own, *self.bounds.T)
        return rows

    def trace(self, guess: Guess, hidden: Sequence[np.ndarray] | None = None) -> Trace:
        """Filter the logs with this guess."""
        first, deviations = self.first_states(guess), guess.first_spread * self.sizes
        given = first, deviations, self.parameters(guess), guess.variances
        return self.predictor.run(self.logs.stretches, *given, hidden)

    def errors(self, readings: Array, trace: Trace) -> Array:
        """Return the readings less their predictions; an angle's the short way round."""
        return difference(readings, trace.expected, self.logs.periods)

    def own_priors(self, guess: Guess) -> Array:
        """Return the prior deviation of each entry of a row of `own`."""
        return np.r_[np.ones(len(self.sizes)), np.fmax(guess.spread, 1e-14)]

    def expected_variances(self) -> Array:
        """Return where the noise levels' prior is centred: as declared, or else at next to none."""
        return np.fmax(self.declared, self.least) ** 2

    def cost(self, guess: Guess, trace: Trace) -> float:
        """Return minus twice the log of the posterior density, less a constant."""
        noisy = self.least > 0
        relative = guess.variances[noisy] / self.expected_variances()[noisy]
        return float(
            trace.cost
            + np.sum((guess.shared / guess.priors) ** 2)
            + np.sum((guess.own / self.own_priors(guess)) ** 2)
            + guess.pruning * np.sum(np.log(relative) + 1 / relative)
        )

    def jacobian(self, guess: Guess, trace: Trace, linear: Linearised) -> Array:
        """Return the predictions' Jacobian in the first state and `shared`: [row][reading][...]."""
        count = len(self.free)
        parts = [linear.response_to_first_state() * self.sizes]
        if count:
            parts.append(linear.response(trace.b[..., :count], trace.d[..., :count]) * self.widths)
        if self.learner is not None:
            middle = trace.state if self.plant.discrete else (trace.state + trace.following) / 2
            pushed = self.learner.jacobian(guess.shared[count:], middle, self.acting_inputs())
            parts.append(linear.response(trace.b[..., count:] @ pushed))
        return np.concatenate(parts, axis=2)

    def acting_inputs(self) -> Array:
        """Return the inputs of all rows as they reach the plant, to the nearest sample."""
        lags = np.array([round(sum(lag)) for lag in Delays.of(self.plant).inputs], dtype=int)
        return np.concatenate(
            [
                np.take_along_axis(s.u, np.maximum(np.arange(len(s))[:, None] - lags, 0), axis=0)
                for s in self.logs.stretches
            ]
        )

    def signal_deviations(self) -> Array:
        """Return each reading's standard deviation in the logs; an angle's is about its mean."""
        z, periods = self.logs.readings, self.logs.periods
        deviations = np.zeros(len(periods))
        for j, period in enumerate(periods):
            if len(values := z[np.isfinite(z[:, j]), j]):
                mean = values.mean()
                if period:
                    turns = np.exp(2j * np.pi * values / period)
                    mean = np.angle(turns.mean()) * period / (2 * np.pi)
                deviations[j] = np.sqrt(np.mean(difference(values, mean, period) ** 2))
        return deviations

    def roughness(self) -> Array:
        """Return a bound on each reading's noise, from how much it changes between readings."""
        found, logs = 1e-4 * self.ranges, self.logs
        for j, (column, period) in enumerate(zip(logs.readings.T, logs.periods, strict=True)):
            if len(values := column[np.isfinite(column)]) > 2:
                bends = np.diff(difference(values[1:], values[:-1], period))
                found[j] = max(found[j], np.quantile(np.abs(bends), 0.68) / np.sqrt(6))
        return found


def _with_open_residual(plant: Plant, residual: Residual) -> Plant:
    """Return a plant with more parameters: a term added to each equation, then the weights."""
    count, known = len(plant.states), len(plant.parameters)
    kind = kind_of(plant.f, plant.output)
    x, u = kind.sym("x", count), kind.sym("u", len(plant.inputs))
    p = kind.sym("p", known + count + residual.weights.size)
    own, push, weights = ca.vertsplit(p, [0, known, known + count, p.numel()])
    values = np.r_[np.zeros(count), residual.weights].tolist()
    total = plant.f(x, u, own) + push + residual.term(x, u, weights)
    return Plant(
        states=plant.states,
        inputs=plant.inputs,
        outputs=plant.outputs,
        parameters=[
            *plant.parameters,
            *(Parameter(f"residual {i}", v) for i, v in enumerate(values)),
        ],
        dynamics=ca.Function("dynamics", [x, u, p], [total]),
        measure=ca.Function("measure", [x, u, p], [plant.output(x, u, own)]),
        dt=plant.dt,
        discrete=plant.discrete,
        initial=plant._initial,
        name=plant.name,
    )
