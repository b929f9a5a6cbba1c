"""Signals as the observer sees them: standardised, with no gaps, and with a start-up clock."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.recorder import Recorder, Value

if TYPE_CHECKING:
    from nlox_ctrl.blocks.bounds import PartBounds

# The clock's entries rise from 0 to 1 at these rates, so that gains can be high after a cold
# start and fall later, as a Kalman filter's do.
CLOCK_RATES = np.array([1.0, 0.3, 0.07])
# What a network reads, in order. Stored weights rest on this, so new features go at the end.
FEATURES = ("y", "y_change", "u", "cold", "delayed", "gap")
MAX_LAG = 2000


@dataclass(frozen=True, eq=False)
class Sample:
    """One step's standardised signals.

    Attributes:
        y_change: Since the last sample. Like `u`, it is 0 at a cold start.
        cold: The clock, counting down from 1 to 0.
        delayed: Signals of some samples ago, one for each of the model's `delays`.
        gap: For each sensor 0 if it was measured, else from 1 towards 2 as the gap grows. It is
            empty in a model that does not read gaps.
        latent: The latent state, where the observer has a latent model.
    """

    y: Value
    y_change: Value
    u: Value
    cold: Value
    delayed: Value
    gap: Value
    latent: Value | None = None

    @property
    def first(self) -> Value:
        """1 at a cold start, else 0."""
        return self.cold[:1]

    def features(self, ops: Recorder) -> Value:
        return ops.concat([getattr(self, name) for name in FEATURES])

    def columns(self) -> dict[str, range]:
        """Return where each of FEATURES lies in `features`."""
        widths = [getattr(self, name).width for name in FEATURES]
        ends = zip(FEATURES, widths, np.cumsum(widths), strict=True)
        return {name: range(end - width, end) for name, width, end in ends}


@dataclass(frozen=True)
class Delay:
    """A memory for a dead time: entry `signal` of [y; u_prev], `lag` samples ago."""

    signal: int
    lag: int

    def read(self, ops: Recorder, y: Value, u: Value, cold: Value) -> Value:
        # The first input arrives a sample after the first measurement.
        samples = 1.5 if self.signal >= y.width else 0.5
        starting = ops.less((1 - CLOCK_RATES[1]) ** samples, cold[1:2])
        return ops.delayed(ops.concat([y, u])[self.signal : self.signal + 1], self.lag, starting)


class Part(Protocol):
    """A structure that estimates the standardised states."""

    def estimate(self, ops: Recorder, sample: Sample) -> Value: ...

    def bounds(self, weight: Array) -> PartBounds:
        """Return what the diagnostics can prove of it, with its estimates times `weight`."""


def tick(ops: Recorder) -> Value:
    """Return the start-up clock, and advance it."""
    elapsed = ops.memory(len(CLOCK_RATES), 1.5)
    cold = 1 - ops.concat([ops.flag(elapsed[:1]), elapsed[1:]])
    ops.store(elapsed, elapsed + cold * CLOCK_RATES)
    return cold
