"""Signals as the observer sees them: standardised, with no gaps, and with a start-up clock."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nlox_ctrl.metrics import span
from nlox_ctrl.observer.tape import Recorder, Value
from nlox_ctrl.shapes import Array

# The clock's entries rise from 0 to 1 at these rates, so that gains can be high after a cold
# start and fall later, as a Kalman filter's do.
CLOCK_RATES = np.array([1.0, 0.3, 0.07])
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


@dataclass(frozen=True, eq=False)
class Sample:
    """One step's standardised signals.

    At a cold start `first` is 1, and `y_change` and `u` are 0. `cold` is the clock, counting down
    from 1 to 0. `latent` is there when the observer has a latent model.
    """

    y: Value
    y_change: Value
    u: Value
    cold: Value
    latent: Value | None = None

    @property
    def first(self) -> Value:
        return self.cold[:1]

    def features(self, ops: Recorder) -> Value:
        """What a network reads."""
        return ops.concat([self.y, self.y_change, self.u, self.cold])


class Part(Protocol):
    """A structure that estimates the standardised states. It keeps its state in `ops.memory`."""

    def estimate(self, ops: Recorder, sample: Sample) -> Value: ...


def tick(ops: Recorder) -> Value:
    """Return the start-up clock, and advance it."""
    elapsed = ops.memory(len(CLOCK_RATES))
    cold = 1 - elapsed
    ops.store(elapsed, elapsed + cold * CLOCK_RATES)
    return cold
