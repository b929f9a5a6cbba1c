"""The training scenarios of a learned controller: a table of random events, and the loop's step.

The step is one CasADi function of the loop's state, the network's output and a row of the table. It
holds all but the network, so CasADi gives its derivatives.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.control.costs import Costs, signals, user_cost
from nlox_ctrl.control.law import ControlLaw
from nlox_ctrl.control.policy import Features, as_function, move, recorded
from nlox_ctrl.control.problem import MPCSettings
from nlox_ctrl.control.task import occasional_upsets, setpoint_ranges, setpoint_steps
from nlox_ctrl.control.terminal import Riccati
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.rewriting import callable_on_scalars
from nlox_ctrl.plants.roots import with_plain_tables
from nlox_ctrl.plants.sampled import sampled
from nlox_ctrl.plants.signals import MixedSteps
from nlox_ctrl.plants.survey import survey
from nlox_ctrl.tape.buffers import Buffered

# The integration tolerance, in ranges a sample. A policy must tolerate larger model errors anyway.
_TOLERANCE = 1e-3
_FIRST_STATES = 1000
# For each event: the probability that it begins in a sample, and its greatest length in samples.
_OVERRIDE, _OUTAGE, _DROPOUT = (0.003, 60), (0.001, 20), (0.01, 1)
# A loop counts as lost when its cost is this many times that of the worst initial state.
_LOST = 4.0


class Row(NamedTuple):
    """What happens from one sample to the next. As a table, each field has a row a sample.

    Attributes:
        steady: 0 where the set-points change.
        restart: 1 where the plant starts anew, from `x0` under `u0`. So does a loop that is lost.
        wake: 1 where the controller alone starts cold.
        manual: 2 where an operator takes over, and 1 while that lasts.
        u: The operator's inputs, and the known ones.
        w: The disturbances of the inputs. `gain` is the process noise, and `v` the sensor noise.
        present: 1 for each sensor that gives a reading.
    """

    steady: Any
    restart: Any
    wake: Any
    manual: Any
    x0: Any
    u0: Any
    u: Any
    p: Any
    w: Any
    gain: Any
    v: Any
    present: Any
    setpoints: Any


class LoopState(NamedTuple):
    """`s` is the plant's extended state, and `memory` that of the features."""

    s: Any
    u: Any
    setpoints: Any
    manual: Any
    memory: Any
    features: Any


def features_for(law: ControlLaw) -> Features:
    """Return the features of a new policy, with rough scales."""
    plant, model = law.plant, sampled(law.plant, _TOLERANCE)
    seen, units, periods = survey(plant), plant.units, plant.periods
    middle = np.median(np.nan_to_num(plant.output(seen.x, seen.u, seen.p).full()), axis=1)
    wanted = setpoint_ranges(law.task, Costs(plant, law.task).scales)

    def channels(names: Sequence[str], low: Any, high: Any) -> Channels:
        group = Channels.between(names, low, high, [units.get(name, "") for name in names])
        group.periods[:] = [periods.get(name, 0.0) for name in names]
        return group

    return Features(
        channels(plant.y_names, middle - model.output_sizes, middle + model.output_sizes),
        channels(plant.u_names, *np.transpose([entry.bounds for entry in plant.inputs])),
        channels(list(wanted), *np.reshape(list(wanted.values()), (-1, 2)).T),
        tuple(lag.length for lag in Delays.of(plant).inputs),
    )


def overrides(rng: np.random.Generator, samples: int) -> Array:
    """Return the `manual` of a `Row` at each sample."""
    during = _events(rng, samples, *_OVERRIDE)
    return during + np.diff(during, prepend=0).clip(0)


def _events(rng: np.random.Generator, samples: int, share: float, longest: int) -> Array:
    """Return 1 during events whose lengths spread evenly on a log scale, and else 0."""
    lengths = (longest ** rng.random(samples)).astype(int) * (rng.random(samples) < share)
    return (np.maximum.accumulate(np.arange(samples) + lengths) > np.arange(samples)).astype(float)


class Scenarios:
    """The closed loop of `law.plant` under `law.task`, for a policy that reads `features`."""

    def __init__(self, law: ControlLaw, features: Features, window: int) -> None:
        self.law, self.features, plant, task = law, features, law.plant, law.task
        self._model, self._costs = sampled(plant, _TOLERANCE), Costs(plant, task)
        self._signals = signals(plant, for_solver=True)
        self._riccati = Riccati(plant, task, self._costs, 1)
        # A set-point must stay for long enough to show a steady offset.
        self._longest_hold = max(3 * window // 2, 50)
        self._read = as_function(recorded(features.trace, features.sizes), features.sizes)
        self.feature_count, rng = self._read.numel_out(0), np.random.default_rng(0)
        self._x0 = np.array([plant.draw_initial_state(rng) for _ in range(_FIRST_STATES)])
        self._p = np.array([plant.draw_parameters(rng) for _ in range(_FIRST_STATES)])

    def table(self, rng: np.random.Generator, samples: int, run_length: float) -> Row:
        """Draw runs whose mean length is `run_length`, laid end to end."""
        plant, task, inputs, model = self.law.plant, self.law.task, self.law._actuators, self._model
        restart, manual = rng.random(samples) < 1 / run_length, overrides(rng, samples)
        restart[0] = True
        # A controller may be switched on at any time, and most likely when an operator lets go.
        handover = np.diff(manual, append=0) == -1
        wake = rng.random(samples) < np.where(handover, 0.5, 0.5 / run_length)
        low, high = np.transpose([entry.bounds for entry in plant.inputs])
        u = rng.uniform(low, high, (samples, len(low)))[np.cumsum(manual == 2)]
        run = np.cumsum(restart)
        u[:, inputs.known] = self.known_inputs(rng, run % 2 == 0)
        u0 = np.where(
            rng.random((samples, 1)) < 0.5, inputs.initial, rng.uniform(low, high, u.shape)
        )
        u0[:, inputs.known] = u[:, inputs.known]
        upsets = occasional_upsets(plant, task.disturbances)
        steps = np.reshape([signal(rng, samples) for signal in upsets.signals], (-1, samples))
        w, shift = np.hsplit(steps.T @ upsets.placement.T, [len(low)])
        wanted = self.setpoints(rng, samples)
        present = np.ones((samples, len(plant.outputs)))
        for j, entry in enumerate(plant.outputs):
            lost = _events(rng, samples, *_OUTAGE) + _events(rng, samples, *_DROPOUT)
            present[:, j] = (np.arange(samples) % entry.every == 0) & (lost == 0)

        def normal(deviations: Array) -> Array:
            return rng.normal(size=(samples, len(deviations))) * deviations

        steady: Any = ~np.diff(wanted, axis=0, prepend=0).any(axis=1)
        return Row(
            steady=1.0 * steady[:, None],
            restart=1.0 * restart[:, None],
            wake=1.0 * wake[:, None],
            manual=manual[:, None],
            x0=self._x0[rng.integers(_FIRST_STATES, size=samples)],
            u0=u0,
            u=u,
            p=self._p[rng.integers(_FIRST_STATES, size=samples + 1)[run]] + shift,
            w=w + normal(model.input_noise),
            gain=normal(model.state_noise[: len(plant.states)]),
            v=normal(model.output_noise),
            present=present,
            setpoints=wanted,
        )

    def known_inputs(self, rng: np.random.Generator, as_stated: Array) -> Array:
        """Draw the known inputs, a row a sample. Where `as_stated`, take the task's own."""
        plant, task, columns, samples = self.law.plant, self.law.task, [], len(as_stated)
        for i in self.law._actuators.known:
            values = MixedSteps()(rng, samples, plant.inputs[i].bounds)
            if levels := task.known_inputs.get(plant.u_names[i]):
                rows = np.arange(samples) % task.samples * np.size(levels) // task.samples
                values = np.where(as_stated, np.take(levels, rows), values)
            columns.append(values)
        return np.reshape(columns, (-1, samples)).T

    def setpoints(self, rng: np.random.Generator, samples: int) -> Array:
        """Draw the set-points, a row a sample."""
        group = self.features.setpoints
        steps = [
            setpoint_steps(rng, samples, *ends, self._longest_hold)
            for ends in zip(group.low, group.high, strict=True)
        ]
        return np.reshape(steps, (-1, samples)).T

    @cached_property
    def danger(self) -> ca.Function:
        """(x, u, p, set-points) -> the cost of the errors and excesses, plus the cost-to-go.

        It is scaled to at most 1 for the drawn initial states and set-points.
        """
        plant, rng = self.law.plant, np.random.default_rng(0)
        group = self.features.setpoints
        wanted = rng.uniform(group.low, group.high, (_FIRST_STATES, len(group.names)))
        sizes = len(plant.states), len(plant.inputs), len(plant.parameters), wanted.shape[1]
        x, u, p, setpoints = symbols = [ca.MX.sym("v", size) for size in sizes]
        values = self._signals(x, u, p)
        errors = ca.sumsqr(self._costs.errors(values, setpoints))
        cost = errors + self._penalty(values) + self._riccati.cost(values, u, setpoints, 0, p)
        first = ca.Function("f", symbols, [cost])(
            self._x0.T, self.law._actuators.initial, self._p.T, wanted.T
        )
        return ca.Function("danger", symbols, [cost / max(np.nanmax(first.full()), 1.0)])

    def _penalty(self, values: Any) -> Any:
        none = np.zeros(len(self.law.task.limits))
        excesses = ca.fmax(self._costs.excesses(values, none, none), 0)
        return MPCSettings.limit_weight * ca.sumsqr(excesses)

    @cached_property
    def step(self) -> ca.Function:
        """(state, output, row, [guidance, last]) -> the next state, and then the sample's cost.

        At the `last` sample of a gradient's window, `guidance` times the cost-to-go is added to the
        cost. Where the loop is lost, the whole cost-to-go is added.
        """
        plant, task, model, inputs = self.law.plant, self.law.task, self._model, self.law._actuators
        nx, nu, tracked = map(len, (plant.states, plant.inputs, task.setpoints))
        sizes = model.size, nu, tracked, 1, self._read.numel_in(0), self.feature_count
        widths = [column.shape[1] for column in self.table(np.random.default_rng(0), 2, 1)]
        totals = sum(sizes), len(inputs.manipulated), sum(widths), 2
        state, output, drawn, weights = symbols = [ca.MX.sym("v", size) for size in totals]
        now, row = LoopState(*_split(state, sizes)), Row(*_split(drawn, widths))

        # An operator lets go before the plant is lost.
        safe = self.danger(now.s[:nx], now.u, row.p, now.setpoints) < 1
        manual = (row.manual + now.manual > 1.5) * safe
        moved = recorded(lambda ops, *given: move(ops, inputs, *given), [output.numel(), nu])
        chosen, _ = as_function(moved, [output.numel(), nu])(0, output, now.u)
        u = ca.if_else(manual + ca.DM(1.0 * np.isin(range(nu), inputs.known)), row.u, chosen)
        s = model.step(now.s, u, row.w, row.p) + ca.vertcat(row.gain, ca.DM(model.size - nx, 1))
        valid, s = ca.sumsqr(s) < ca.inf, ca.fmin(ca.fmax(s, model.lower), model.upper)
        values = self._signals(s[:nx], u + row.w, row.p)
        cost = self._costs.stage(values, u, u - now.u, now.setpoints) / self._costs.size
        later = self._riccati.cost(values, u + row.w, now.setpoints, 0, row.p)
        if task.terminal_cost is not None:
            later = user_cost(plant, task, "terminal_cost")(values, u, now.setpoints)
        holds = self.danger(s[:nx], u, row.p, now.setpoints) < _LOST
        restart = ca.fmax(row.restart, 1 - holds * valid)
        last = ca.fmax(ca.fmax(restart, 1 - row.steady), weights[1])
        # Without the cost-to-go, losing the loop would be a cheap way to a fresh start.
        counts = ca.fmax(weights[0] * last, 1 - holds)
        cost += self._penalty(values) + counts * later / self._costs.size

        fresh = Delays.of(plant).at_rest(plant.output)(row.x0, row.u0, row.p)
        s, u = ca.if_else(restart, fresh, s), ca.if_else(restart, row.u0, u)
        memory = ca.if_else(restart + row.wake, 0, now.memory)
        y = model.measure(s, row.p) + row.v
        features, memory = self._read(memory, y, row.present, u, row.setpoints)
        following = ca.vertcat(s, u, row.setpoints, manual, memory, features, cost)
        return with_plain_tables(
            callable_on_scalars(ca.Function("loop", symbols, [ca.densify(following)]))
        )


def _split(vector: Any, sizes: Sequence[int]) -> list[Any]:
    return list(ca.vertsplit(vector, np.cumsum([0, *sizes]).tolist()))


class Operation:
    """One run of `simulate` under a policy, which an operator overrides now and then.

    The run ends where the loop is lost.
    """

    def __init__(
        self, scenarios: Scenarios, policy: ca.Function, rng: np.random.Generator, drawn: Array
    ) -> None:
        inputs, self._policy = scenarios.law._actuators, policy
        self._drawn = drawn = drawn[:, : len(inputs.low)]
        self._known, self._danger = inputs.known, Buffered(scenarios.danger)
        self._setpoints = scenarios.setpoints(rng, len(drawn))
        self._manual = overrides(rng, len(drawn))
        as_stated = np.full(len(drawn), rng.random() < 0.5)
        drawn[:, inputs.known] = scenarios.known_inputs(rng, as_stated)
        self.first_inputs = self._u = drawn[0].copy()
        if rng.random() < 0.5:
            self._u[inputs.manipulated] = inputs.initial[inputs.manipulated]
        self._memory, self._by_hand = np.zeros(policy.numel_in(0)), False

    def __call__(self, k: int, x: Array, y: Array, p: Array) -> Array | None:
        danger = self._danger(x, self._u, p, self._setpoints[k]).item()
        if not danger < _LOST:
            return None
        given = np.nan_to_num(y), 1.0 * np.isfinite(y), self._u, self._setpoints[k]
        u, self._memory = self._policy(self._memory, *given)
        self._by_hand = self._manual[k] + self._by_hand > 1.5 and danger < 1
        self._u = self._drawn[k] if self._by_hand else u.full().ravel()
        self._u[self._known] = self._drawn[k, self._known]
        return self._u
