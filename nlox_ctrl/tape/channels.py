"""The signals that a step reads and estimates, with their usual ranges."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from nlox_ctrl.metrics import span
from nlox_ctrl.shapes import Array
from nlox_ctrl.tape.recorder import Recorder, Value

# Signals are clipped this many ranges outside the training range, which keeps all values finite.
CLIP_RANGES = 10.0
RANGE_MARGIN = 0.02


@dataclass(frozen=True, eq=False)
class Channels:
    """A group of signals, with their statistics in the training data."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    low: Array
    high: Array
    mean: Array
    scale: Array

    @property
    def span(self) -> Array:
        """Each signal's training range, in its own unit."""
        return span(self.low, self.high)

    @property
    def relative_scale(self) -> Array:
        """What turns a standardised error into a share of the training range."""
        return self.scale / self.span

    def widened(self, ranges: float) -> tuple[Array, Array]:
        """Return the training limits, moved outwards by this many ranges."""
        return self.low - ranges * self.span, self.high + ranges * self.span

    def standardise(self, raw: Value) -> Value:
        return (raw - self.mean) * (1 / self.scale)

    def admit(self, ops: Recorder, raw: Value) -> tuple[Value, Value, Value]:
        """Return the standardised signals (0 where missing), which are present, which unusual."""
        present = ops.finite(raw)
        raw = ops.select(present, raw, self.mean)
        low, high = self.widened(RANGE_MARGIN)
        outside = ops.less(raw, low) + ops.less(high, raw)
        return self.standardise(ops.clip(raw, *self.widened(CLIP_RANGES))), present, outside


class Signals(NamedTuple):
    """An estimator's measurements, inputs and states."""

    y: Channels
    u: Channels
    x: Channels
