"""The stage before the filter, which deals with missing and faulty measurements.

A small network predicts each measurement from earlier ones and the inputs. Its prediction stands
in for a measurement that is missing or far off. It reads held measurements, never its own
output, so a long gap cannot make it unstable.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nlox_ctrl.blocks.network import Network
from nlox_ctrl.core.arrays import Array, Mask
from nlox_ctrl.tape.recorder import Recorder, Value, advance

# After this many rejections in a row a value is believed, so no sensor is locked out.
MAX_REJECTIONS = 3
STALE_RATE = 0.1
SCATTER_RATE = 0.1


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
class Pacing:
    """Drops readings that come more often than in training, which the network never learned.

    This is a leaky bucket for each sensor: a reading adds 1, `rate` drains in each sample, and the
    bucket holds `burst`.
    """

    rate: Array
    burst: Array

    @classmethod
    def of(cls, readings: Sequence[Mask]) -> Pacing | None:
        """Return the tightest limit that these runs pass, or None if no sensor is slow."""
        counts = np.sum([present.sum(axis=0) for present in readings], axis=0)
        rate = np.where(counts < sum(map(len, readings)) / 1.5, 0.0, 1.0)
        for j in np.flatnonzero(rate == 0):
            gaps = np.concatenate([np.diff(np.flatnonzero(present[:, j])) for present in readings])
            rate[j] = 1 / np.median(gaps) if len(gaps) else 1.0
        levels = [np.vstack([0 * rate, present - rate]).cumsum(axis=0) for present in readings]
        burst = [(level - np.minimum.accumulate(level)).max(axis=0) for level in levels]
        return cls(rate, np.max(burst, axis=0) + rate) if (rate < 1).any() else None

    def admitted(self, ops: Recorder, present: Value) -> Value:
        level = ops.memory(present.width, self.burst + 2)
        # Half a sample's drain allows for rounding.
        admitted = ops.flag(present * ops.less(level + 1, self.burst + self.rate / 2))
        ops.store(level, ops.maximum(level + admitted - self.rate, 0.0))
        return admitted


@dataclass(frozen=True, eq=False)
class Checked:
    """Measurements with no gaps, and what the guard saw, each by sensor.

    Attributes:
        weight: From 0 to 1, how far the prediction error counts as evidence of a fault.
        scatter: The running mean of that error's size.
    """

    y: Value
    predicted: Value
    accepted: Value
    stale: Value
    weight: Value
    scatter: Value


@dataclass(frozen=True, eq=False)
class Guard:
    """The predictor, and sizes by sensor in standardised units.

    Attributes:
        gate: The largest believable prediction error.
        span: The training range.
        scatter_scale: The unit in which the bands read the scatter.
        usual_stale: The staleness on healthy data. Prediction errors after longer gaps say
            nothing about the plant. With the default, 1, no gap is too long.
    """

    predictor: Network
    gate: Array
    span: Array
    scatter_scale: Array
    usual_stale: Array = field(default_factory=lambda: np.ones(1))

    def check(self, ops: Recorder, y: Value, present: Value, u: Value, cold: Value) -> Checked:
        history = History(ops, y.width)
        predicted = self.predictor.step(ops, history.features(u, cold), cold[:1])
        strikes, scatter = ops.memory(y.width), ops.memory(y.width)
        size = ops.abs((y - predicted) * present)
        # The prediction is poorer after a cold start, in a gap and in a fast move, so the gate
        # opens then.
        opening = cold[:1] + cold[1:2] + 0.1 * cold[2:] + 0.5 * history.stale
        leeway = opening * self.span + ops.abs(predicted - history.held)
        far = ops.less(leeway + self.gate, size)
        ops.store(strikes, ops.clip(strikes + 2 * far - present, 0.0, MAX_REJECTIONS))
        accepted = ops.flag(present - far * ops.less(strikes, MAX_REJECTIONS - 0.5))

        weight = accepted * ((1 - cold[2:]) * (1 - cold[2:]))
        overdue = ops.maximum(history.stale - self.usual_stale, 0.0)
        usual = ops.maximum(1 - overdue @ np.full((y.width, 1), 4.0), 0.0)
        error = ops.minimum(size, self.gate) * usual
        return Checked(
            y=ops.select(accepted, y, predicted),
            predicted=predicted,
            accepted=accepted,
            stale=history.update(y, accepted),
            # Rejections leave a sensor stale too, and the step that follows them must be seen.
            weight=weight * ops.maximum(usual, ops.minimum(strikes, 1.0)),
            scatter=ops.store(scatter, advance(scatter, SCATTER_RATE * weight, error)),
        )
