"""Error bands: a learned spread, times a factor calibrated on held-out data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlox_ctrl.observer.network import Dense, perceptron
from nlox_ctrl.observer.tape import Recorder, Value
from nlox_ctrl.shapes import Array

DEFAULT_LEVEL = 0.9


@dataclass(frozen=True, eq=False)
class Bands:
    """`layers` give the log of the spread. `factors` is [level][state], for each of `levels`."""

    layers: tuple[Dense, ...]
    levels: Array
    factors: Array

    def half_width(self, ops: Recorder, conditions: Value, level: float) -> Value:
        """Return the standardised half-width of the band that holds a share `level` of errors."""
        factor = np.array([np.interp(level, self.levels, column) for column in self.factors.T])
        return ops.exp(perceptron(ops, self.layers, conditions)) * factor
