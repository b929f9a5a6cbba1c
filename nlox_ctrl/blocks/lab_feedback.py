"""Lab feedback: a result that arrives late is compared with the estimate of its own sample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlox_ctrl.blocks.block import DEFAULT_LEVEL, Block, Estimate, Flag, normal_quantile, symmetric
from nlox_ctrl.blocks.drift import MultipleModel, Situation, Tuning
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, whole
from nlox_ctrl.core.signals import Channels, Signals, Status
from nlox_ctrl.tape.history import Coarse, picked, remembered, tiled
from nlox_ctrl.tape.nodes import Port
from nlox_ctrl.tape.recorder import Recorder, Value

# The features are the spread, 1 and the estimate, and then mixes of the signals.
OWN_FEATURES, MAX_FEATURES = 3, 15
_MAX_FILTERS = 8
MAX_DELAY = 5000
# The state holds each estimate back to the oldest age, so their product has a limit too.
MAX_REMEMBERED = 100_000
# A result this many training ranges away is a code or a typing error, however often it comes.
_REACH = 5.0
# Features are clipped at so many deviations.
_CLIP = 6.0
# An estimate in its own deviations, or a band divided by its usual width, stays below this.
_LARGE = 1000.0


def oldest_age(delay: int) -> int:
    """Return the age past which a result is not used."""
    return max(4 * delay, 100)


def checked_delay(delay: int, states: int) -> int:
    """Return `lab_delay` for an estimator of so many states, or refuse it."""
    if not states:
        raise NloxError("lab_delay needs runs with states, since a lab result corrects a state.")
    delay = whole("lab_delay", delay, 0)
    if delay > MAX_DELAY or states * oldest_age(delay) > MAX_REMEMBERED:
        most = min(MAX_DELAY, MAX_REMEMBERED // (4 * states))
        raise NloxError(
            f"lab_delay counts samples, and can be at most {most:,} here; got {delay:,}. The state "
            "keeps the estimates of four delays. Resample the runs to a longer sample time."
        )
    return delay


@dataclass(frozen=True, eq=False)
class Lab:
    """What turns lab results into a correction.

    Attributes:
        delay: The usual age of a result when it arrives, in samples.
        usual: The usual half-width of each state's band.
        unit: The unit of each state's errors.
        directions: [signal][direction]: the mixes of the signals that an error may depend on.
    """

    delay: int
    usual: Array
    unit: Array
    directions: Array
    tuning: Tuning

    def observe(self, ops: Recorder, x: Channels, plain: Estimate) -> tuple[Value, Value, Coarse]:
        """Return the standardised estimate, its band's relative width, and the mixed signals."""
        mixed = ops.clip(plain.regressors @ self.directions, -_CLIP, _CLIP)
        past = Coarse(ops, mixed, plain.first, oldest_age(self.delay), 1 + self.delay // 25)
        # The state must not depend on the level, so the feedback reads the default band.
        spread = ops.clip(plain.half_width(ops, DEFAULT_LEVEL) * (1 / self.usual), 0.1, _LARGE)
        return ops.clip(x.standardise(plain.x_hat), -_LARGE, _LARGE), spread, past

    def check(self, states: int) -> None:
        """Refuse settings that could not come from training."""
        checked_delay(self.delay, states)
        tuning = self.tuning
        shape = (OWN_FEATURES + self.directions.shape[1], len(tuning.shares), states)
        arrays = (tuning.sizes, tuning.rates, tuning.noise, self.usual, self.unit)
        if [array.shape for array in arrays] != [shape, shape, shape[1:], shape[2:], shape[2:]]:
            raise ValueError("its lab feedback does not match its states")
        if shape[0] > MAX_FEATURES or not 0 < shape[1] <= _MAX_FILTERS:
            raise ValueError("its lab feedback is too large")
        if not all((array > 0).all() for array in (*arrays, tuning.shares)):
            raise ValueError("a setting of its lab feedback is not positive")


@dataclass(frozen=True, eq=False)
class LabFeedback:
    """A block that corrects another by lab results. It has the further inputs lab and lab_age."""

    inner: Block
    lab: Lab

    @property
    def signals(self) -> Signals:
        return self.inner.signals

    @property
    def identity(self) -> tuple[Any, ...]:
        return *self.inner.identity, self.lab

    def trace(self, ops: Recorder) -> Estimate:
        plain, lab, x = self.inner.trace(ops), self.lab, self.signals.x
        count, oldest = len(x.names), oldest_age(lab.delay)
        results, ages = (ops.input(port) for port in self._ports(x))
        ages = ops.select(_is_number(ops, ages), ages, lab.delay)
        ages = ops.floor(ops.clip(ages, -1.0, oldest + 1) + 0.5)
        low, high = _reach(x)
        possible = ops.less(low, results) * ops.less(results, high)
        repeated = _repeated(ops, ops.select(possible, results, 0.0), ages, possible)

        estimate, spread, past = lab.observe(ops, x, plain)
        table = remembered(ops, ops.concat([estimate, spread]), oldest, 2 * _LARGE)
        kept = picked(ops, table, tiled(ops, ages, 2))
        # No spread is 0, so that marks a sample from before the cold start, or out of memory.
        usable = (possible - repeated) * ops.less(0.0, kept[count:])
        error = ops.select(usable, results - x.restore(kept[:count]), 0.0) * (1 / lab.unit)
        signals = [past.at(ops.column(ages, j)) for j in range(count if past.now.width else 0)]
        then = situation(ops, x, kept[:count], ops.select(usable, kept[count:], 1.0), signals)

        filters = MultipleModel(ops, lab.tuning, lab.delay, x.periods / lab.unit)
        used, drifted = filters.learn(then, error, ages, usable)
        mean, variance, unproven = filters.forecast(situation(ops, x, estimate, spread, [past.now]))

        def half(level: float) -> Value:
            own = ops.sqrt(variance) * (normal_quantile(level) * lab.unit)
            return x.within_circle(ops, ops.maximum(own, plain.half_width(ops, level) * unproven))

        start = len(self.signals.names) - count
        rejected = Flag(Status.LAB_REJECTED, _is_number(ops, results) - repeated - used, start)
        return replace(
            plain,
            x_hat=x.bounded(ops, x.wrapped(ops, plain.x_hat + mean * lab.unit)),
            margins=symmetric(half),
            flags=(*plain.flags, rejected, Flag(Status.LAB_DRIFT, drifted, start)),
        )

    def _ports(self, x: Channels) -> tuple[Port, Port]:
        oldest = oldest_age(self.lab.delay)
        results = "The latest lab results, or NaN. A value that is held counts once"
        ages = f"Samples since each was taken, from 0 to {oldest}; NaN means {self.lab.delay}"
        usual = Channels.between(x.names, 0, 2 * self.lab.delay + 2)
        return (
            Port("lab", x, results, optional=True),
            Port("lab_age", usual, ages, optional=True, whole=True),
        )


def situation(
    ops: Recorder, x: Channels, estimate: Value, spread: Value, signals: list[Value]
) -> Situation:
    """Return the features: the spread, 1, the estimate and the signals of each state, or of all."""
    count = estimate.width
    # A gain error grows with the distance from 0. An angle has none, and jumps where it wraps.
    zero = np.where(abs(x.mean) < 2 * x.scale, -x.mean / x.scale, 0.0)
    gain = (ops.clip(estimate, -_CLIP, _CLIP) - zero) * ((x.periods == 0) / np.hypot(1, zero))
    table = ops.concat(signals)
    if table.width and count > 1:
        order = np.arange(table.width).reshape(len(signals), -1).T
        table = table @ np.eye(table.width)[:, np.broadcast_to(order, (len(order), count)).ravel()]
    rest = (table[start : start + count] for start in range(0, table.width, count))
    return [spread, ops.widen(1.0, count), gain, *rest]


def _is_number(ops: Recorder, values: Value) -> Value:
    """1 for all but NaN. An infinite value was given, so it must be refused and not overlooked."""
    return ops.less(-1.0, ops.abs(values))


def _repeated(ops: Recorder, results: Value, ages: Value, given: Value) -> Value:
    """1 for each result that the last step had too, with the same age or one sample younger."""
    last, last_age = ops.memory(results.width, np.inf), ops.memory(results.width, 8 * MAX_DELAY)
    ops.store(last, results)
    # Ages start at -1. The offset keeps them more than a sample from 0, which means no result.
    older = ops.store(last_age, (ages + 3) * given) - last_age
    same = ops.equal(results, last)
    return ops.flag(given * same * ops.less(ops.abs(older - 0.5), 1.0))


def _reach(x: Channels) -> tuple[Array, Array]:
    """Return the limits of a believable result. Noise may take one a little past a bound."""
    low, high = x.widened(_REACH)
    return np.maximum(low, x.bounds[0] - x.span / 2), np.minimum(high, x.bounds[1] + x.span / 2)
