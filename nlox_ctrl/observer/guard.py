"""The stage before the filter, which deals with missing and faulty measurements.

A small network predicts each measurement from earlier ones and the inputs. Its prediction stands
in for a measurement that is missing or far off. It reads held measurements, never its own
output, so a long gap cannot make it unstable.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from nlox_ctrl.observer.network import Network
from nlox_ctrl.observer.ops import StepOps, advance
from nlox_ctrl.shapes import Array
from nlox_ctrl.tape.recorder import Value

# After this many rejections in a row the sensor is believed, so the guard cannot lock it out.
MAX_REJECTIONS = 3
STALE_RATE = 0.1
RESIDUAL_RATE = 0.1


def predictor_features(ops: Any, held: Any, absent: Any, stale: Any, u: Any, cold: Any) -> Any:
    """What the guard's predictor reads, in order."""
    return ops.concat([held, absent, stale, u, cold])


class History:
    """Each sensor's last accepted value, whether it was absent just now, and for how long."""

    def __init__(self, ops: StepOps, size: int) -> None:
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
    """Measurements with no gaps, and what the guard saw, each by sensor."""

    y: Value
    residual: Value
    accepted: Value
    rejected: Value
    stuck: Value
    stale: Value
    bias: Value
    unrest: Value


@dataclass(frozen=True, eq=False)
class Guard:
    """The predictor, and limits by sensor in standardised units.

    `gate` bounds a believable prediction error, and `span` is the training range. A sensor that
    repeats its value more than `stuck_after` times is stuck. The running mean of the prediction
    error (bias) and of its size (unrest) stay within their limits on a healthy plant.
    """

    predictor: Network
    gate: Array
    span: Array
    stuck_after: Array
    bias_limit: Array
    unrest_limit: Array

    def check(self, ops: StepOps, y: Value, present: Value, u: Value, cold: Value) -> Checked:
        history = History(ops, y.width)
        predicted = self.predictor.step(ops, history.features(u, cold), cold[:1])
        residual = (y - predicted) * present

        # The prediction is poorer after a cold start, in a gap and in a fast move, so the gate
        # opens then.
        doubt = cold[:1] + cold[1:2] + 0.1 * cold[2:] + 0.5 * history.stale
        leeway = doubt * self.span + ops.abs(predicted - history.held)
        far = ops.less(leeway + self.gate, ops.abs(residual))
        strikes = ops.memory(y.width)
        rejected = far * ops.less(strikes, MAX_REJECTIONS - 0.5)
        ops.store(strikes, ops.clip(strikes + 2 * far - present, 0.0, MAX_REJECTIONS))
        accepted = present - rejected

        bias, unrest = ops.memory(y.width), ops.memory(y.width)
        rate = accepted * (RESIDUAL_RATE * (1 - cold[2:]) * (1 - cold[2:]))
        error = ops.clip(residual, -self.gate, self.gate)
        return Checked(
            y=ops.select(accepted, y, predicted),
            residual=residual,
            accepted=accepted,
            rejected=rejected,
            stuck=self._stuck(ops, present),
            stale=history.update(y, accepted),
            bias=ops.store(bias, advance(bias, rate, error)),
            unrest=ops.store(unrest, advance(unrest, rate, ops.abs(error))),
        )

    def _stuck(self, ops: StepOps, present: Value) -> Value:
        # Raw values are compared: scaling in float32 could merge two that differ.
        last, repeats = ops.memory(present.width), ops.memory(present.width)
        raw = ops.store(last, ops.select(present, ops.y, last))
        same = 1 - ops.less(raw, last) - ops.less(last, raw)
        count = ops.store(repeats, same * ops.minimum(repeats + present, self.stuck_after + 1))
        return ops.less(self.stuck_after + 0.5, count)

    def misfit(self, ops: StepOps, checked: Checked) -> Value:
        """1 for each sensor whose measurements no longer fit their prediction."""
        biased = ops.less(self.bias_limit, ops.abs(checked.bias))
        return ops.maximum(biased, ops.less(self.unrest_limit, checked.unrest))
