"""The monitor: it wraps any estimator, and works out how wrong the estimate may be.

1. It withholds readings and inputs that are impossible, so the estimator takes them as missing.
2. It finds each signal's departure d: how far it may be from the truth, or from what was learned.
3. First-order lags of d stand for the estimator's memory, and one product gives the effect:

       z' = z + rate (d - z)        effect = z' @ gains

The band is at least as wide as the effect. An effect is an alarm where it widens the band, and is
more than `HARMLESS`. Signals and effects are in units of ranges. `calibration.py` sets the limits.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlox_ctrl.blocks.block import DEFAULT_LEVEL, Block, Estimate, Flag, Innovation, padded, raised
from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import whole
from nlox_ctrl.core.signals import RANGE_MARGIN, Channels, Signals, Status
from nlox_ctrl.tape.nodes import Facts
from nlox_ctrl.tape.recorder import Recorder, Value, advance

HARMLESS = 0.05
# A limit of this size is never reached. Half precision holds ten times as much.
NEVER = 6e3
# Signals are clipped `NEVER` ranges out. Angles, and a filter's readings, may drift this far.
_FURTHEST = 1e6
# These floors keep noise-free simulations from setting limits that any real signal would exceed.
LEAST_DEVIATION, LEAST_MOTION = 0.001, 0.005
# The gains are measured with steps of this size, and of a whole range.
TRIAL_STEP, LAGS = 0.25, 5
# The rates of running means: of an innovation, of its size, of jumps, and of a signal.
_BIAS_RATE, _SIZE_RATE, _JUMP_RATE, _MOTION_RATE = 0.3, 0.05, 1 / 300, 0.15
# It keeps a running mean from decaying into slow subnormal numbers.
_TINY = 1e-9


@dataclass(frozen=True, eq=False)
class Monitor:
    """Limits for the signals [y; u; x], or for those of them that a limit applies to.

    Attributes:
        usual: [low, high][signal], from the training mean.
        learned: 1 for a signal whose unusual values and long gaps the estimator cannot allow for.
        holes: [centre, radius][state]: a stretch inside the usual range that it never took.
        horizon: The age past which a run is unlike any in training, or 0 for none.
        reach: How far outside the usual range a signal may leap.
        freeze: The largest move after which a healthy sensor stands still.
        patience: The longest gap that is routine, in samples.
        stuck_after: The most repeats of a healthy sensor. A move under `flat` is a repeat too.
        rests: 1 for a sensor that is coarse or has no noise, so that it repeats its value at rest.
        still: How far a signal is from its running mean, at most, while the plant is at rest.
        deviation: Three rows, which multiply 1, the predicted move, and the estimator's own
            expected deviation. Their sum is the innovation's deviation, the unit of `misfit_limit`
            and `jump_limit`.
        activity: Weights on the inputs' moves, with which they usually sum to 1.
        gains: [each of `rates`][y and u][state].
        band_factor: Scales the estimator's own band.
    """

    usual: Array
    learned: Array
    holes: Array
    horizon: int
    reach: Array
    freeze: Array
    patience: Array
    stuck_after: Array
    flat: Array
    rests: Array
    still: Array
    deviation: Array
    misfit_limit: Array
    jump_limit: Array
    activity: Array
    rates: Array
    gains: Array
    band_factor: Array

    @classmethod
    def of(cls, signals: Signals, reach: float = NEVER, learned: Any = (1, 1, 1)) -> Monitor:
        """Return a monitor that knows the ranges alone, and takes every gain to be 1.

        `learned` is by group. An operator can move an input further than a plant moves a reading.
        """
        sensors, inputs, states = sizes = [len(group.names) for group in signals]
        usual = np.hstack([in_ranges(ARRAYS, np.array([g.low, g.high]), g) for g in signals])
        is_angle = np.concatenate([group.periods for group in signals]) > 0
        return cls(
            usual=np.where(is_angle, [[-_FURTHEST], [_FURTHEST]], usual),
            learned=np.repeat(learned, sizes).astype(float),
            holes=np.zeros((2, states)),
            horizon=0,
            reach=np.repeat([reach, max(reach, 3.0)], sizes[:2]),
            patience=np.repeat([20.0, 3.0], sizes[:2]),
            still=np.full(sensors + inputs, LEAST_MOTION),
            deviation=np.outer([LEAST_DEVIATION, 0, 1], np.ones(sensors)),
            activity=np.zeros(inputs),
            rates=np.geomspace(1, 0.01, LAGS),
            gains=np.full((LAGS, sensors + inputs, states), 1 / LAGS),
            band_factor=np.ones(states),
            **{key: np.zeros(sensors) for key in ("flat", "rests")},
            **{
                k: np.full(sensors, NEVER)
                for k in ("freeze", "stuck_after", "misfit_limit", "jump_limit")
            },
        )

    def widened(self, factors: Array) -> Monitor:
        return replace(self, band_factor=self.band_factor * factors)

    def validate(self) -> None:
        whole("horizon", self.horizon, 0, 10**7)
        positive = self.deviation[0], self.misfit_limit, self.band_factor, self.rates
        if not (np.concatenate(positive) > 0).all() or (self.rates > 1).any():
            raise ValueError("a limit of its monitor is not positive, or a rate is more than 1")


def _weighted(outside: Value) -> Value:
    """Weigh a distance outside the range. A network extrapolates well only for a short way."""
    return outside * (0.25 + outside * outside * TRIAL_STEP**-2)


def in_ranges(ops: Any, values: Any, *groups: Channels, furthest: Any = _FURTHEST) -> Any:
    """Return finite signals as ranges from their mean."""
    mean, span = (np.concatenate([getattr(g, key) for g in groups]) for key in ("mean", "span"))
    return ops.clip((values - mean) * (1 / span), -furthest, furthest)


@dataclass(frozen=True, eq=False)
class Screened(Value):
    """Signals that have been checked, so that a block need not check them again.

    `centred` is each less its `mean`. It is finite even where the signal is not `present`.
    """

    centred: Value
    mean: Array
    present: Value


@dataclass(frozen=True, eq=False)
class Monitored:
    """The block of an estimator and its monitor. The monitor's memory comes last in the state."""

    inner: Block
    monitor: Monitor

    @property
    def signals(self) -> Signals:
        return self.inner.signals

    @property
    def identity(self) -> tuple[Any, ...]:
        return self.inner.identity

    def trace(self, ops: Recorder) -> Estimate:
        return Check(ops, self.inner, self.monitor).estimate


class Check:
    """One step of a monitor, as it is recorded. Calibration reads its statistics."""

    def __init__(self, ops: Recorder, inner: Block, limits: Monitor) -> None:
        self._ops, self._limits, self._signals = ops, limits, inner.signals
        self._flags: list[Flag] = []
        self.found = self._screen(inner)
        young = [flag.raised for flag in self.found.flags if flag.bit == Status.WARMING_UP]
        self.settled = 1 - ops.any(ops.concat(young))
        unfit, jumps = self._test_innovations(), self._jumps()
        # A signal that is unseen, or that does not fit, may be off by its usual spread.
        unknown = self._gaps() * limits.learned[: self._used.width]
        unknown = ops.maximum(unknown, self._padded(ops.maximum(self._stuck(), unfit)))
        spread = np.concatenate([group.relative_scale for group in inner.signals[:2]])
        self.estimate = self._weigh(ops.maximum(unknown * spread, self._padded(jumps)))

    def _screen(self, inner: Block) -> Estimate:
        """Record the estimator on the signals that are possible."""
        ops, limits, (y, u, _) = self._ops, self._limits, self._signals
        raw, sensors = ops.concat([ops.y, ops.u_prev]), len(y.names)
        free = (limits.learned == 0) | (limits.usual[1] >= NEVER)
        self._furthest = furthest = np.where(free[: raw.width], _FURTHEST, NEVER)
        believed, leeway = ops.memory(raw.width, 2 * furthest), ops.memory(sensors, 2 * NEVER)
        last, dead = ops.memory(sensors, np.inf), ops.memory(sensors, 1.5)
        given = ops.finite(raw)
        known = ops.select(given, raw, np.r_[y.mean, u.mean])
        values = ops.promise(in_ranges(ops, known, y, u, furthest=furthest), Facts.MODERATE)
        former = ops.promise(in_ranges(ops, last, y, furthest=furthest[:sensors]), Facts.MODERATE)
        # Raw values are compared: scaling in float32 could merge two that differ.
        latest = ops.store(last, ops.select(given[:sensors], ops.y, last))
        self._same = ops.flag(ops.equal(latest, last))
        self._flat = ops.less(ops.abs(values[:sensors] - former), limits.flat)
        # A signal may drift anywhere. It is withheld if it leaps far out, or freezes in mid-move.
        leap = ops.abs(values - believed) - padded(ops, leeway, raw.width)
        far = ops.less(limits.reach, self._excess(values)) + ops.less(limits.reach / 2, leap)
        self._given, self._dead = given[:sensors], self._same * ops.flag(dead)
        # given and (frozen or (far out and leaping)), as one sum, which is one layer in ONNX.
        withheld = ops.less(4.5, far + self._padded(self._dead) * 2 + given * 3)
        present = ops.flag(given - withheld)
        passed = ops.select(present, raw, np.nan)

        def screened(at: slice, group: Channels) -> Screened:
            row = passed[at]
            return Screened(
                ops, row.index, row.width, values[at] * group.span, group.mean, present[at]
            )

        readings = screened(slice(sensors), y), screened(slice(sensors, None), u)
        found = inner.trace(ops.reading(*readings))
        ops.place_last(believed, leeway, last, dead)

        # A cold start has no input yet.
        self._due = ops.concat([ops.widen(1.0, sensors), ops.widen(1 - found.first, len(u.names))])
        missing, withheld = (1 - given) * self._due, withheld * self._due
        self._flags += [
            Flag(Status.MEASUREMENT_MISSING, missing[:sensors], 0),
            Flag(Status.MEASUREMENT_REJECTED, withheld[:sensors], 0),
            Flag(Status.INPUT_MISSING, missing[sensors:], sensors),
            Flag(Status.INPUT_REJECTED, withheld[sensors:], sensors),
        ]
        rejected = raised(ops, found.flags, Status.MEASUREMENT_REJECTED, raw.width)
        self._used = ops.flag(self._due - missing - withheld - rejected)
        none = ops.widen(0.0, sensors)
        unpredicted = Innovation(none + y.mean, none, none)
        predicted, deviation, self.weight = found.innovation or unpredicted
        predicted = in_ranges(ops, predicted, y, furthest=furthest[:sensors])
        self.expected = ops.minimum(deviation * (1 / y.span), NEVER)
        ops.store(leeway, ops.minimum(self.expected * (6 * limits.deviation[2]), NEVER))
        self._values = ops.select(self._used, values, ops.concat([predicted, believed[sensors:]]))
        self.error = self._wrapped(self._values[:sensors] - predicted)

        before = ops.previous(ops.concat([ops.widen(1.0, 1), self._used[:sensors]]))
        self._started = before[:1]
        steps = (ops.store(believed, self._values) - believed) * self._started
        self._step, self._input_step = self._wrapped(steps[:sensors]), steps[sensors:]
        # A leap that was rejected is no move: a true step to a constant must get through.
        move = ops.abs(self._step) * before[1:] * self._used[:sensors]
        ops.store(dead, ops.select(self._same, dead, ops.less(limits.freeze, move)))
        return found

    def _test_innovations(self) -> Value:
        """Return from 0 to 1 how badly each sensor has fitted its prediction, up to now."""
        ops, limits, weight = self._ops, self._limits, self.weight
        largest = 10 * self._furthest[: weight.width]
        before, move, bias, size, unfit = (ops.memory(weight.width, largest) for _ in range(5))
        self._change = ops.store(before, self.error * weight) - before
        self.move = ops.abs(self._step - self._change) + _TINY
        self.move = ops.store(move, advance(move, _BIAS_RATE, self.move))
        share = ops.minimum(size * (0.5 / limits.misfit_limit), 1.0)
        badly = unfit * (share * share)
        # Each move of an input may surprise, so inputs that move more than usual raise the limits.
        busy, moves = ops.memory(1), ops.abs(self._input_step) @ limits.activity[:, None]
        busy = ops.store(busy, advance(busy, _SIZE_RATE, ops.minimum(moves + _TINY, NEVER)))
        self._busy = ops.maximum(busy, 1.0)
        self._deviation = self.expected * limits.deviation[2] + limits.deviation[0]
        # A learned prediction is poor outside the usual range, too.
        outside = ops.maximum(self._excess(self._values[: weight.width]), 0.0)
        deviation = self.move * limits.deviation[1] + outside * (limits.learned[: weight.width] / 4)
        normalised = self.error / ((self._deviation + deviation) * self._busy)
        # Clipped, so that one outlier is no misfit.
        normalised = ops.clip(normalised, *np.outer([-3, 3], limits.misfit_limit)) + _TINY
        bias = ops.store(bias, advance(bias, _BIAS_RATE * weight, normalised))
        size = ops.store(size, advance(size, _SIZE_RATE * weight, ops.abs(normalised))) * 0.5
        self.misfit = ops.maximum(ops.abs(bias), size)
        # With hysteresis, since a predictor soon follows a drift in part.
        limit = (1 - 0.6 * unfit) * limits.misfit_limit
        unfit = ops.store(unfit, ops.less(limit, self.misfit) * self.settled)
        self._flags.append(Flag(Status.PLANT_CHANGED, unfit, 0))
        return badly

    def _jumps(self) -> Value:
        """Return the sum of each sensor's recent jumps, which may be an offset."""
        ops, limits, sensors = self._ops, self._limits, self.weight.width
        # A jump may be the response to an input that was not seen.
        weight = self.weight * (1 - ops.any(1 - self._used[sensors:]))
        size = ops.minimum(ops.abs(self._step), ops.abs(self._change))
        self.jump = size * weight / self._deviation
        jumped = ops.less(self._deviation * (limits.jump_limit * self._busy), size * weight)
        jump = ops.clip(self._step, 0 - size, size) * jumped
        left = (net := ops.memory(sensors, 2 * NEVER)) * (1 - _JUMP_RATE)
        # A jump back is a repair, even if most of the first one is forgotten.
        total = ops.select(ops.less((10 * left + jump) * jump, 0.0), 0.0, left + jump)
        ops.store(net, ops.clip(total + _TINY, -NEVER, NEVER))
        return ops.abs(left) + size * jumped

    def _gaps(self) -> Value:
        """Return 1 for each signal that has gone unused for longer than is routine."""
        ops, patience = self._ops, self._limits.patience
        gap = ops.memory(len(patience), patience + 2)
        gap = ops.store(gap, ops.minimum(gap + 1, patience + 1) * (self._due - self._used))
        self._flags.append(Flag(Status.RECOVERING, overdue := ops.less(patience + 0.5, gap), 0))
        return overdue

    def _stuck(self) -> Value:
        """Count each sensor's repeats. Those that may be healthy count only while signals move."""
        ops, limits = self._ops, self._limits
        recent = ops.memory(self._values.width, 2 * self._furthest)
        rate = 1 - self._started * (1 - _MOTION_RATE)
        recent = ops.store(recent, advance(recent, rate, self._values))
        moving = ops.any(ops.less(limits.still, ops.abs(self._values - recent)))
        counted = moving + self._dead + self._same * (1 - limits.rests)
        counted = ops.minimum(counted, self._given * (limits.stuck_after < NEVER).astype(float))
        repeats = ops.memory(counted.width, limits.stuck_after + 2)
        more = ops.minimum(repeats + counted, limits.stuck_after + 1)
        self.repeats = ops.store(repeats, ops.maximum(self._same, self._flat * self._given) * more)
        stuck = ops.less(limits.stuck_after + 0.5, self.repeats)
        self._flags.append(Flag(Status.SENSOR_STUCK, stuck, 0))
        return stuck

    def _weigh(self, departure: Value) -> Estimate:
        """Add what lies outside the training data, and turn all departures into their effect."""
        ops, limits, found, x = self._ops, self._limits, self.found, self._signals.x
        estimate, read = (found.x_hat - x.mean) * (1 / x.span), departure.width
        outside = self._excess(self._values) - RANGE_MARGIN
        outside = ops.clip(outside, 0.0, 2.0) * (self._used * limits.learned[:read])
        strayed = self._excess(estimate, read) - RANGE_MARGIN
        strayed = ops.clip(strayed, 0.0, 2.0) * (self.settled * limits.learned[read:])
        in_hole = ops.less(ops.abs(estimate - limits.holes[0]), limits.holes[1]) * self.settled
        # An estimate that is unusual by some amount may be wrong by as much, from the next step on.
        former, _ = self._lags(_weighted(strayed) + in_hole * (4 * limits.holes[1]))
        first, *others = ops.split(former, [estimate.width] * len(limits.rates))
        unusual = sum(others, first) * (1 / len(limits.rates))
        _, lags = self._lags(ops.maximum(_weighted(outside), departure))
        # The second block of columns is each signal's part in the effect.
        largest = limits.gains.max(axis=2, keepdims=True) * np.eye(read)
        both = lags @ np.dstack([limits.gains, largest]).reshape(lags.width, -1)
        effect, parts = ops.split(both, [estimate.width, read])
        effect, parts = effect + unusual, ops.concat([parts, unusual])
        blame = ops.less(parts @ np.full((parts.width, 1), 0.5 / parts.width), parts)
        effect = ops.minimum(effect, 1.0) * x.span
        own = found.half_width(ops, DEFAULT_LEVEL) * limits.band_factor if found.margins else 0.0
        matters = ops.any(ops.less(ops.maximum(own, HARMLESS * x.span), effect))
        blamed, age = matters * blame, ops.memory(1, limits.horizon + 1.0)
        ops.store(age, ops.minimum(age + 1, limits.horizon))
        self._flags += [
            Flag(Status.RECOVERING, blamed, 0),
            Flag(Status.OUT_OF_RANGE, blamed * ops.less(0.0, ops.concat([outside, strayed])), 0),
            Flag(Status.NEW_GROUND, blamed[read:] * in_hole, read),
            Flag(Status.NEW_GROUND, ops.less(limits.horizon - 0.5, age)[: bool(limits.horizon)]),
        ]

        @functools.cache
        def wider(margin: Value) -> Value:
            return x.within_circle(ops, ops.maximum(margin * limits.band_factor, effect))

        def margins(level: float) -> Any:
            return found.margins and tuple(map(wider, found.margins(level)))

        return replace(found, margins=found.margins and margins, flags=(*found.flags, *self._flags))

    def _lags(self, departure: Value) -> tuple[Value, Value]:
        """Return the lags of a departure, [rate][signal], before this step and after it."""
        ops, rates = self._ops, self._limits.rates
        lags = ops.memory(len(rates) * departure.width, 2.0)
        drive = ops.concat([departure + _TINY] * len(rates))
        moved = advance(lags, np.repeat(rates, departure.width), drive)
        return lags, ops.store(lags, ops.minimum(moved, 1.0))

    def _excess(self, values: Value, start: int = 0) -> Value:
        """Return how far the signals from `start` on lie outside their usual range."""
        low, high = self._limits.usual[:, start : start + values.width]
        return self._ops.abs(values - (low + high) / 2) - (high - low) / 2

    def _wrapped(self, difference: Value) -> Value:
        periods = self._signals.y.periods / self._signals.y.span
        return circle.wrap_on(self._ops, difference, periods, -periods / 2)

    def _padded(self, by_sensor: Value) -> Value:
        return padded(self._ops, by_sensor, len(self._limits.reach))
