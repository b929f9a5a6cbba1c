"""Signals as the observer sees them: standardised, with no gaps, and with a start-up clock."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nlox_ctrl.tape.recorder import Recorder, Value

# The clock's entries rise from 0 to 1 at these rates, so that gains can be high after a cold
# start and fall later, as a Kalman filter's do.
CLOCK_RATES = np.array([1.0, 0.3, 0.07])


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
