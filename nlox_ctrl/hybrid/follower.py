"""The filter's half of a step: it reads what the observer believed, and is rescued by it.

The observer never reads the filter. So it can be played first, over whole runs, and a filter that
is lost cannot take it along.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import Signals
from nlox_ctrl.estimator import Status
from nlox_ctrl.filters.filter import Filter
from nlox_ctrl.filters.recursive import Step, choose, finite
from nlox_ctrl.filters.stages import Stages
from nlox_ctrl.plants import angles

# The regimes: one from each of these ages on, and last a gap in the measurements.
AGES = np.array([0, 1, 2, 4, 8, 16, 32, 64, 128])
GAP = len(AGES)
# A gap has its own regime from this age on, and for this many samples after it ends.
GAP_AGE, AFTER_GAP = 16, 20
# Distances from the observer's estimate, in half-widths of its 90 % band. Past the first the two
# disagree. Past the second, a filter whose innovations do not fit is rescued.
DISAGREEMENT, LOST = 1.6, 3.0
# An error below this share of a state's range is never worth a rescue.
HARMLESS = 0.02
# A reading that repeats itself exactly, this many deviations from its prediction, is frozen.
FROZEN = 5.0
MISFIT_RATE = 0.1
_EXPANDED, _HUGE = 20_000, 1e30
_ROUTINE = Status.WARMING_UP | Status.MEASUREMENT_MISSING


@dataclass(frozen=True, eq=False)
class Watch:
    """When the filter is rescued, and what is usual for each sensor.

    Attributes:
        gate: The distance from the observer's estimate at which the filter starts again there.
        misfit_limit: For the running mean of log(1 + the squared normalised innovation).
        patience: The longest gap that is routine, in samples.
        may_freeze: 0 for a sensor that repeats its readings on healthy data, else 1.
    """

    gate: float
    misfit_limit: Array
    patience: Array
    may_freeze: Array


class Learned(NamedTuple):
    """The observer's outputs, with bands at 90 %."""

    x_hat: Any
    lower: Any
    upper: Any
    status: Any
    by_signal: Any

    @staticmethod
    def widths(signals: Signals) -> list[int]:
        count = len(signals.x.names)
        return [count, count, count, 1, sum(len(group.names) for group in signals)]


class Followed(NamedTuple):
    """What the follower finds in a step.

    Attributes:
        offset: The filter's estimate less the observer's.
        deviation: The filter's own standard deviations.
        half: The half-widths of the observer's band.
        doubted: 1 for each state for which the filter's deviation cannot be believed.
    """

    offset: Any
    deviation: Any
    half: Any
    doubted: Any
    regime: Any
    misfit: Any
    frozen: Any
    status: Any
    by_signal: Any


class _Memory(NamedTuple):
    """The follower's state, which is zeros at a cold start. It ends with each signal's status."""

    age: Any
    gap_left: Any
    u: Any
    belief: Any
    last: Any
    frozen: Any
    misfit: Any
    stale: Any
    by_signal: Any


class Follower:
    """`function` maps (state, y, u_prev, a flat `Learned`) to the next state and a flat `Followed`.

    Attributes:
        limits: A state is damaged when an entry reaches its limit.
        widths: Those of the parts of a `Followed`.
    """

    def __init__(self, source: Filter, signals: Signals, watch: Watch) -> None:
        self._stages, self._signals, self._watch = Stages(source), signals, watch
        self._usual_inputs = source.signals.u.mean
        self.operations = self._stages.operations
        sensors, inputs = len(signals.y.names), len(signals.u.names)
        read, largest = Learned.widths(signals), self._stages.limit
        sizes = [1, 1, inputs, len(self._stages.prior), *[sensors] * 4, read[-1]]
        counts = watch.patience.max(initial=0) + 2
        limits = [AGES[-1] + 1, AFTER_GAP + 1, _HUGE, largest, _HUGE, 1.5, 1e3, counts, 2.0**20]
        self.limits: Array = np.repeat(limits, sizes)
        state, y, u_prev, row = (
            ca.MX.sym("argument", size) for size in (sum(sizes), sensors, inputs, sum(read))
        )
        learned = Learned(*split(row, read))
        kept = state * (1 - has(learned.status, Status.RESTARTED))
        memory, found = self._step(_Memory(*split(kept, sizes)), y, u_prev, learned)
        self.widths = [part.numel() for part in found]
        outputs = [ca.densify(ca.vertcat(*parts)) for parts in (memory, found)]
        self.function = ca.Function("follow", [state, y, u_prev, row], outputs)

    def player(self, function: ca.Function) -> Step:
        """Return `function`, or one that is built on it, ready to run in Python."""
        # Scalar operations are quicker, until the branches that they cannot skip outweigh that.
        return Step(function.expand() if self.operations <= _EXPANDED else function)

    def _step(
        self, old: _Memory, y: ca.MX, u_prev: ca.MX, learned: Learned
    ) -> tuple[_Memory, Followed]:
        stages, watch, x = self._stages, self._watch, self._signals.x
        of_y, of_u, of_x = split(learned.by_signal, [len(group.names) for group in self._signals])
        started = old.age > 0.5
        believed = finite(u_prev) * (1 - has(of_u, Status.INPUT_REJECTED))
        u = choose(started, choose(believed, u_prev, old.u), ca.MX(ca.DM(self._usual_inputs)))
        belief = choose(started, stages.predict(old.belief, u), ca.MX(ca.DM(stages.prior)))

        present = finite(y)
        reading = choose(present, ca.fmin(ca.fmax(y, -_HUGE / 2), _HUGE / 2), old.last)
        squares = stages.normalised_innovations(belief, reading)
        far = squares > FROZEN**2 * ca.fmax(ca.exp(ca.fmin(old.misfit, 50)) - 1, 1)
        repeated = started * (reading == old.last) * ca.DM(watch.may_freeze)
        stays_frozen = repeated * ca.fmax(old.frozen, present * far)
        frozen = present * stays_frozen
        refused = ca.fmax(has(of_y, Status.MEASUREMENT_REJECTED), has(of_y, Status.SENSOR_STUCK))
        accepted = present * (1 - ca.fmax(refused, frozen))
        belief = stages.correct(belief, reading * accepted, accepted)
        size = choose(squares < _HUGE, ca.log(1 + squares), 0 * old.misfit + np.log(_HUGE))
        misfit = old.misfit + MISFIT_RATE * accepted * (size - old.misfit)
        stale = (1 - accepted) * ca.fmin(old.stale + 1, watch.patience + 1)
        lost_sight = (_any(stale > watch.patience + 0.5) + _any(frozen)) * (old.age >= GAP_AGE)
        gap_left = choose(lost_sight, ca.MX(AFTER_GAP), ca.fmax(old.gap_left - 1, 0))

        # A bound may have cut one side of the band.
        half = ca.fmax(learned.upper - learned.x_hat, learned.x_hat - learned.lower)
        mean, deviation = stages.states(belief)
        offset = angles.difference(mean, learned.x_hat, x.periods)
        excess = ca.fabs(offset) - HARMLESS * x.span
        routine = sum(int(bit) * has(learned.status, bit) for bit in _ROUTINE)
        alarmed, unfit = learned.status > routine + 0.5, _any(misfit > watch.misfit_limit)
        # An observer that is blind, or has an alarm, may itself be the one that is lost.
        strayed = (1 - alarmed) * _any(excess > watch.gate * half)
        strayed = (gap_left < 0.5) * (strayed + unfit * _any(excess > LOST * half))
        diverged = 1 - (ca.norm_1(belief) < stages.limit)
        rescued = strayed + diverged > 0
        doubted = (ca.fabs(offset) > DISAGREEMENT * half) + alarmed + unfit + _any(frozen) > 0

        by_signal = ca.vertcat(with_bit(of_y, Status.SENSOR_STUCK, frozen), of_u, of_x)
        memory = _Memory(
            ca.fmin(old.age + 1, int(AGES[-1])),
            gap_left,
            u,
            choose(rescued, stages.started_at(learned.x_hat, half), belief),
            reading,
            stays_frozen,
            misfit * (1 - rescued),
            stale,
            by_signal,
        )
        return memory, Followed(
            choose(rescued, 0 * half, offset),
            choose(rescued, half, deviation),
            half,
            ca.fmax(doubted, rescued),
            choose(gap_left > 0.5, ca.MX(GAP), ca.sum1(old.age > AGES[1:] - 0.5)),
            misfit,
            frozen,
            with_bit(learned.status, Status.SENSOR_STUCK, _any(frozen)),
            by_signal,
        )


def split(column: ca.MX, widths: list[int]) -> list[ca.MX]:
    return ca.vertsplit(column, np.cumsum([0, *widths]).tolist())


def has(status: ca.MX, bit: Status) -> ca.MX:
    """Return 1 where a status has this bit."""
    return ca.floor(status / int(bit)) - 2 * ca.floor(status / (2 * int(bit)))


def with_bit(status: ca.MX, bit: Status, raised: ca.MX) -> ca.MX:
    return status + int(bit) * raised * (1 - has(status, bit))


def _any(flags: ca.MX) -> ca.MX:
    return ca.sum1(flags) > 0
