"""A filter that a learned observer starts and resets, and the block that mixes their estimates.

    x_hat = observer + share[regime] * (filter - observer)

The filter reads only the signals that the observer accepted. The observer never reads the filter.
So a diverging filter cannot disturb the observer, and training can run the observer once for all
the filters that it tries.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.blocks import sphere
from nlox_ctrl.blocks.block import (
    DEFAULT_LEVEL,
    Estimate,
    Flag,
    alarmed,
    at_level,
    normal_quantile,
    raised,
    symmetric,
)
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import Signals, Status
from nlox_ctrl.filters.filter import Filter, Recursion
from nlox_ctrl.filters.recursive import choose, finite
from nlox_ctrl.plants import angles
from nlox_ctrl.tape.recorder import Recorder, Routine, Value

# A regime begins at each of these numbers of samples since the start. One more, GAP, is for gaps.
AGES = np.array([0, 1, 2, 4, 8, 16, 32, 64, 128])
GAP = len(AGES)
# A gap has its own regime from this age on, and for this many samples after it ends.
GAP_AGE, AFTER_GAP = 16, 20
# Distances from the observer's estimate, in half-widths of its 90 % band. Past the first the two
# disagree. Past the second, a filter whose innovations do not fit is reset.
DISAGREEMENT, LOST = 1.6, 3.0
# An error below this share of a state's range is never worth a reset.
HARMLESS = 0.02
# A reading that repeats itself exactly, this many deviations from its prediction, is frozen.
FROZEN = 5.0
MISFIT_RATE = 0.1
_EXPANDED, _HUGE = 20_000, 1e30
# The sampled model is exact to this share of a range. Simulations with it cannot show that error.
STEP_ERROR = 1e-5


@dataclass(frozen=True, eq=False)
class Watch:
    """When the filter is reset, and what is usual for each sensor.

    Attributes:
        gate: The filter is reset to the observer's estimate when it is this many half-widths away.
        misfit_limit: For the running mean of log(1 + the squared normalised innovation).
        patience: The longest gap that is routine, in samples.
        may_freeze: 0 for a sensor that repeats its readings on healthy data, else 1.
    """

    gate: float
    misfit_limit: Array
    patience: Array
    may_freeze: Array


@dataclass(frozen=True, eq=False)
class Mixture:
    """The estimate is the observer's, plus `shares` of the way to the filter's.

    Attributes:
        shares: [regime][state], from 0 to 1.
        factors: [regime][state][each of `levels`]: a half-width divided by the `spread`.
    """

    shares: Array
    levels: Array
    factors: Array


def spread(share: Any, half: Any, deviation: Any) -> Any:
    """Return the deviation that the observer's band and the filter's covariance claim together."""
    return (1 - share) * half / normal_quantile(DEFAULT_LEVEL) + share * deviation


class Learned(NamedTuple):
    """What the filter reads of the observer. `refused`, `alarm` and `input_missing` are 0 or 1.

    Attributes:
        half: The half-widths of the band at the default level, so that no level moves an estimate.
        refused: For each of y and u, whether the observer rejected it or found it stuck.
    """

    x_hat: Any
    half: Any
    refused: Any
    alarm: Any
    input_missing: Any

    @classmethod
    def of(cls, ops: Recorder, found: Estimate, signals: Signals) -> Learned:
        x, x_hat, half = signals.x, found.x_hat, found.half_width(ops, DEFAULT_LEVEL)
        # A bound may cut one side of the band.
        lower, upper = x.bounded(ops, x_hat - half), x.bounded(ops, x_hat + half)
        bad = Status.MEASUREMENT_REJECTED | Status.SENSOR_STUCK | Status.INPUT_REJECTED
        refused, missing = (
            raised(ops, found.flags, bits, len(signals.names))
            for bits in (bad, Status.INPUT_MISSING)
        )
        half, read = ops.maximum(upper - x_hat, x_hat - lower), cls.widths(signals)[2]
        return cls(x_hat, half, refused[:read], alarmed(ops, found.flags), ops.any(missing))

    @staticmethod
    def widths(signals: Signals) -> list[int]:
        count = len(signals.x.names)
        return [count, count, len(signals.names) - count, 1, 1]


class Filtered(NamedTuple):
    """What the filter finds in a step.

    Attributes:
        offset: The filter's estimate less the observer's.
        deviation: The filter's own standard deviations.
        unreliable: 1 for each state for which that deviation cannot be believed.
    """

    offset: Any
    deviation: Any
    unreliable: Any
    regime: Any
    misfit: Any
    frozen: Any

    @staticmethod
    def widths(signals: Signals) -> list[int]:
        return [*[len(signals.x.names)] * 3, 1, *[len(signals.y.names)] * 2]


class _Memory(NamedTuple):
    """The filter's part of the state."""

    age: Any
    gap_left: Any
    u: Any
    belief: Any
    last: Any
    frozen: Any
    misfit: Any
    stale: Any


class Supervisor:
    """Runs a filter beside the observer, and resets it to the observer's estimate if it strays."""

    def __init__(self, source: Filter, signals: Signals, watch: Watch) -> None:
        self._filter, self._signals, self._watch = Recursion(source), signals, watch
        self._usual_inputs = source.signals.u.mean
        sensors, inputs = len(signals.y.names), len(signals.u.names)
        sizes = [1, 1, inputs, len(self._filter.prior), *[sensors] * 4]
        longest = watch.patience.max(initial=0) + 2
        limits = [AGES[-1] + 1, AFTER_GAP + 1, _HUGE, self._filter.limit, _HUGE, 1.5, 1e3, longest]
        self._limits: Array = np.repeat(limits, sizes)

        memory, learned, (y, u_prev) = (
            [ca.MX.sym("argument", size) for size in group]
            for group in (sizes, Learned.widths(signals), (sensors, inputs))
        )
        following, found = self._step(_Memory(*memory), y, u_prev, Learned(*learned))
        arguments, operations = [*memory, y, u_prev, *learned], self._filter.operations
        self._routine = Routine.of("supervised", arguments, [*following, *found], operations)
        # SX is quicker for a small filter. In a large one, evaluating every branch costs more.
        if operations <= _EXPANDED:
            self._routine = Routine(self._routine.function.expand(), operations)

    def trace(self, ops: Recorder, learned: Value) -> Value:
        """Return a flat `Filtered`, given a flat `Learned`."""
        memory = ops.memory(len(self._limits), self._limits)
        out = ops.call(self._routine, ops.concat([memory, ops.y, ops.u_prev, learned]))
        ops.store(memory, out[: memory.width])
        return out[memory.width :]

    def _step(
        self, old: _Memory, y: ca.MX, u_prev: ca.MX, learned: Learned
    ) -> tuple[_Memory, Filtered]:
        own, watch, x = self._filter, self._watch, self._signals.x
        refused, refused_inputs = ca.vertsplit(
            learned.refused, [0, y.numel(), learned.refused.numel()]
        )
        started, believed = old.age > 0.5, finite(u_prev) * (1 - refused_inputs)
        u = choose(started, choose(believed, u_prev, old.u), ca.MX(ca.DM(self._usual_inputs)))
        belief = choose(started, own.predict(old.belief, u), ca.MX(ca.DM(own.prior)))

        present = finite(y)
        reading = choose(present, ca.fmin(ca.fmax(y, -_HUGE / 2), _HUGE / 2), old.last)
        squares = own.normalised_innovations(belief, reading)
        far = squares > FROZEN**2 * ca.fmax(ca.exp(ca.fmin(old.misfit, 50)) - 1, 1)
        repeated = started * (reading == old.last) * ca.DM(watch.may_freeze)
        stays_frozen = repeated * ca.fmax(old.frozen, present * far)
        frozen = present * stays_frozen
        accepted = present * (1 - ca.fmax(refused, frozen))
        belief = own.correct(belief, reading * accepted, accepted)

        size = choose(squares < _HUGE, ca.log(1 + squares), 0 * old.misfit + np.log(_HUGE))
        misfit = old.misfit + MISFIT_RATE * accepted * (size - old.misfit)
        stale = (1 - accepted) * ca.fmin(old.stale + 1, watch.patience + 1)
        lost_sight = (_any(stale > watch.patience + 0.5) + _any(frozen)) * (old.age >= GAP_AGE)
        gap_left = choose(lost_sight, ca.MX(AFTER_GAP), ca.fmax(old.gap_left - 1, 0))

        half, (mean, deviation) = learned.half, own.states(belief)
        for at in (list(vector) for vector in x.vectors if len(vector) == 4):
            mean[at] *= 1 - 2 * (ca.dot(mean[at], learned.x_hat[at]) < 0)
        offset = angles.difference(mean, learned.x_hat, x.periods)
        excess = ca.fabs(offset) - HARMLESS * x.span
        # The observer's band allows for a missing input, but the filter's covariance does not.
        suspect = ca.fmax(learned.alarm, learned.input_missing)
        unfit = _any(misfit > watch.misfit_limit)
        # An observer that is blind, or has an alarm, may itself be the one that is lost.
        strayed = (1 - suspect) * _any(excess > watch.gate * half)
        strayed = (gap_left < 0.5) * (strayed + unfit * _any(excess > LOST * half))
        diverged = 1 - (ca.norm_1(belief) < own.limit)
        reset = strayed + diverged > 0
        unreliable = (ca.fabs(offset) > DISAGREEMENT * half) + suspect + unfit + _any(frozen) > 0

        memory = _Memory(
            age=ca.fmin(old.age + 1, int(AGES[-1])),
            gap_left=gap_left,
            u=u,
            belief=choose(reset, own.started_at(learned.x_hat, half), belief),
            last=reading,
            frozen=stays_frozen,
            misfit=misfit * (1 - reset),
            stale=stale,
        )
        return memory, Filtered(
            offset=choose(reset, 0 * half, offset),
            deviation=choose(reset, half, deviation),
            unreliable=ca.fmax(unreliable, reset),
            regime=choose(gap_left > 0.5, ca.MX(GAP), ca.sum1(old.age > AGES[1:] - 0.5)),
            misfit=misfit,
            frozen=frozen,
        )


@dataclass(frozen=True, eq=False)
class SupervisedFilter:
    """The block of a learned observer and a filter."""

    model: Model
    filter: Filter
    watch: Watch
    mixture: Mixture

    @property
    def signals(self) -> Signals:
        return self.model.signals

    @property
    def identity(self) -> tuple[Any, ...]:
        return *self.model.identity, *self.filter.identity

    def trace(self, ops: Recorder) -> Estimate:
        x, mixture, observed = self.signals.x, self.mixture, self.model.monitored.trace(ops)
        learned = Learned.of(ops, observed, self.signals)
        row = self._supervisor.trace(ops, ops.concat(learned))
        found = Filtered(*ops.split(row, Filtered.widths(self.signals)))
        regime = ops.less(ops.abs(found.regime - np.arange(GAP + 1.0)), 0.5)
        share = regime @ mixture.shares
        move = share * found.offset

        def half(level: float) -> Value:
            factor = regime @ at_level(level, mixture.levels, mixture.factors)
            own = factor * spread(share, learned.half, found.deviation) + STEP_ERROR * x.span
            # Where the filter is unreliable, the band is widened to contain the observer's band.
            ratio = normal_quantile(level) / normal_quantile(DEFAULT_LEVEL)
            distance = ops.sqrt(x.by_vector(move * move)) if x.vectors else ops.abs(move)
            whole = distance + learned.half * ratio
            return x.within_circle(ops, ops.maximum(own, found.unreliable * whole))

        return replace(
            observed,
            x_hat=x.bounded(
                ops, x.wrapped(ops, sphere.of_unit_length(ops, learned.x_hat + move, x))
            ),
            margins=symmetric(half),
            flags=(*observed.flags, Flag(Status.SENSOR_STUCK, found.frozen, 0)),
        )

    @cached_property
    def _supervisor(self) -> Supervisor:
        return Supervisor(self.filter, self.signals, self.watch)


def _any(flags: ca.MX) -> ca.MX:
    return ca.sum1(flags) > 0
