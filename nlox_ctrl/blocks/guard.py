"""The stage before the filter, which deals with missing and faulty measurements.

A small network predicts each measurement from earlier ones and the inputs. Its prediction stands
in for a measurement that is missing or far off. It reads held measurements, never its own
output, so a long gap cannot make it unstable.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nlox_ctrl.blocks.network import Network
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.recorder import Recorder, Value, advance

# After this many rejections in a row a possible value is believed, so no sensor is locked out.
MAX_REJECTIONS = 3
STALE_RATE = 0.1
RESIDUAL_RATE = 0.1
MOTION_RATE = 0.15
# From values and the last accepted ones, to 1 for each value that cannot be true.
Screen = Callable[[Value, Value], Value]


def predictor_features(ops: Any, held: Any, absent: Any, stale: Any, u: Any, cold: Any) -> Any:
    """What the guard's predictor reads, in order."""
    return ops.concat([held, absent, stale, u, cold])


class History:
    """Each sensor's last accepted value, whether it was absent just now, and for how long."""

    def __init__(self, ops: Recorder, size: int) -> None:
        self._ops = ops
        self.held, self.absent, self.stale = (ops.memory(size) for _ in range(3))

    def features(self, u: Value, cold: Value) -> Value:
        return predictor_features(self._ops, self.held, self.absent, self.stale, u, cold)

    def update(self, y: Value, accepted: Value) -> Value:
        """Record this sample, and return the new staleness (0 when fresh, towards 1 in a gap)."""
        ops = self._ops
        ops.store(self.held, ops.select(accepted, y, self.held))
        absent = ops.store(self.absent, 1 - accepted)
        return ops.store(self.stale, absent * advance(self.stale, STALE_RATE, 1.0))


@dataclass(frozen=True, eq=False)
class Checked:
    """Measurements with no gaps, and what the guard saw, each by sensor.

    Attributes:
        stepped: 1 where a value is believed after rejections, though it is still far off.
        repeats: The count that `stuck_after` limits.
        usual: One value: 1 while no gap is longer than on healthy data, and else down to 0.
    """

    y: Value
    residual: Value
    accepted: Value
    rejected: Value
    stepped: Value
    repeats: Value
    stuck: Value
    stale: Value
    usual: Value
    bias: Value
    scatter: Value


def motion(ops: Recorder, signals: Value, first: Value) -> Value:
    """Return how far each signal is from its own recent mean."""
    recent = ops.filters(signals.width)(first * (1 - MOTION_RATE) + MOTION_RATE, signals)
    return ops.abs(signals - recent)


def _repeated(ops: Recorder, present: Value) -> Value:
    """1 for each sensor that has not changed since its last value."""
    # Raw values are compared: scaling in float32 could merge two that differ.
    last = ops.memory(present.width, np.inf)
    raw = ops.store(last, ops.select(present, ops.y, last))
    return ops.flag(ops.equal(raw, last))


@dataclass(frozen=True, eq=False)
class Guard:
    """The predictor, and limits by sensor in standardised units.

    `gate` bounds a believable prediction error, and `span` is the training range. A sensor that
    repeats its value more than `stuck_after` times is stuck. The running mean of the prediction
    error (bias) and of its size (scatter) stay within their limits on a healthy plant.

    Attributes:
        rests: 1 for a sensor that may repeat its value while the plant is at rest. Its repeats
            count only while the `motion` of one of [y; u] is over `still`.
        usual_stale: The staleness on healthy data. Prediction errors after longer gaps say
            nothing about the plant. No gap is longer than the default.
        freeze_threshold: The largest move after which a healthy sensor may stand still. One that
            stops dead from a larger move is not believed until it moves again. Like `rests` and
            `still`, it is None where no sensor rests.
    """

    predictor: Network
    gate: Array
    span: Array
    stuck_after: Array
    bias_limit: Array
    scatter_limit: Array
    rests: Array | None = None
    still: Array | None = None
    usual_stale: Array = field(default_factory=lambda: np.ones(1))
    freeze_threshold: Array | None = None

    def check(
        self, ops: Recorder, y: Value, present: Value, u: Value, cold: Value, impossible: Screen
    ) -> Checked:
        """Check `y`. A value that is `impossible` after the last accepted one is never believed."""
        history = History(ops, y.width)
        predicted = self.predictor.step(ops, history.features(u, cold), cold[:1])
        possible = present * (1 - impossible(y, history.held))
        strikes, bias, scatter = (ops.memory(y.width) for _ in range(3))
        same = _repeated(ops, present)
        dead = ops.memory(0 if self.freeze_threshold is None else y.width)
        if dead.width:
            possible = possible * (1 - same * ops.flag(dead))

        residual = (y - predicted) * possible
        size = ops.abs(residual)
        # The prediction is poorer after a cold start, in a gap and in a fast move, so the gate
        # opens then.
        opening = cold[:1] + cold[1:2] + 0.1 * cold[2:] + 0.5 * history.stale
        leeway = opening * self.span + ops.abs(predicted - history.held)
        far = ops.less(leeway + self.gate, size)
        ops.store(strikes, ops.clip(strikes + 2 * far - possible, 0.0, MAX_REJECTIONS))
        accepted = ops.flag(possible - far * ops.less(strikes, MAX_REJECTIONS - 0.5))
        filled = ops.select(accepted, y, predicted)

        rate = accepted * (RESIDUAL_RATE * (1 - cold[2:]) * (1 - cold[2:]))
        overdue = ops.maximum(history.stale - self.usual_stale, 0.0)
        usual = ops.maximum(1 - overdue @ np.full((y.width, 1), 4.0), 0.0)
        error = ops.clip(residual, -self.gate, self.gate) * usual

        repeats, counted = ops.memory(y.width, self.stuck_after + 2), present
        if self.rests is not None and self.still is not None and self.freeze_threshold is not None:
            # A leap that was rejected is no move: a true step to a constant must get through.
            moved = accepted * (1 - ops.flag(ops.maximum(history.absent, cold[:1])))
            fast = ops.less(self.freeze_threshold, ops.abs(y - history.held) * moved)
            dead = ops.store(dead, ops.select(same, dead, fast))
            moving = ops.less(self.still, motion(ops, ops.concat([filled, u]), cold[:1]))
            counts = moving @ np.ones((moving.width, 1)) + (1 - self.rests)
            counted = ops.minimum(counts + dead, present)
        repeats = ops.store(repeats, same * ops.minimum(repeats + counted, self.stuck_after + 1))
        return Checked(
            y=filled,
            residual=residual,
            accepted=accepted,
            rejected=present - accepted,
            stepped=ops.minimum(accepted, strikes) * ops.less(self.gate, size),
            repeats=repeats,
            stuck=ops.less(self.stuck_after + 0.5, repeats),
            stale=history.update(y, accepted),
            usual=usual,
            bias=ops.store(bias, advance(bias, rate, error)),
            scatter=ops.store(scatter, advance(scatter, rate, ops.abs(error))),
        )

    def misfit(self, ops: Recorder, checked: Checked) -> Value:
        """Over 1 for each sensor whose measurements no longer fit their prediction."""
        bias = ops.abs(checked.bias) * (1 / self.bias_limit)
        return ops.maximum(bias, checked.scatter * (1 / self.scatter_limit))
