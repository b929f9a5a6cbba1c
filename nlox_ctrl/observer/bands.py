"""Error bands: a learned spread, times a factor calibrated on held-out data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlox_ctrl.observer.network import Dense, perceptron
from nlox_ctrl.shapes import Array
from nlox_ctrl.tape.recorder import Recorder, Value

DEFAULT_LEVEL = 0.9
# Each regime has its own factors: ordinary, a short gap, a long gap, and the first samples.
REGIMES = 4
COLD_SAMPLES = 10
# A sensor is this stale after 7 samples without a value.
LONG_GAP = 0.5


@dataclass(frozen=True, eq=False)
class Bands:
    """`layers` give the log of the spread. `factors` is [regime][state][each of `levels`]."""

    layers: tuple[Dense, ...]
    levels: Array
    factors: Array

    def half_width(self, ops: Recorder, conditions: Value, regime: Value, level: float) -> Value:
        """Return the standardised half-width of the band that holds a share `level` of errors."""
        table = np.array([[np.interp(level, self.levels, f) for f in row] for row in self.factors])
        return ops.exp(perceptron(ops, self.layers, conditions)) * (regime @ table)
