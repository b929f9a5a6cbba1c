"""Error bands: a learned spread, times a factor calibrated on held-out data."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from nlox_ctrl.blocks.block import at_level, normal_quantile
from nlox_ctrl.blocks.network import Dense, perceptron
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.recorder import Recorder, Value

# Each regime has its own factors: ordinary, a short gap, a long gap, and the first samples.
REGIMES = 4
COLD_SAMPLES = 10
# A sensor is this stale after 7 samples without a value.
LONG_GAP = 0.5
# A slow observer settles long after the start-up clock has run down, so the bands read its age.
AGES = np.array([25, 50, 100, 200, 400, 800, 1600])


@dataclass(frozen=True, eq=False)
class Bands:
    """`layers` give the log of the spread. `factors` is [regime][state][each of `levels`].

    Attributes:
        transient: [each of AGES][state]: what is added to the log of the spread until that age.
        limits: [low, high][regime][state], for the log of the spread, which unfamiliar signals
            could otherwise drive to any value.
        unsupported: For each state, a floor on the error's deviation, as a share of the labels'
            own. It is not 0 where there were too few labels to show a smaller error.
    """

    layers: tuple[Dense, ...]
    levels: Array
    factors: Array
    transient: Array = field(default_factory=lambda: np.zeros((len(AGES), 1)))
    limits: Array | None = None
    unsupported: Array | None = None

    def half_width(
        self, ops: Recorder, conditions: Value, regime: Value, level: float, age: Value
    ) -> Value:
        """Return the standardised half-width of the band that holds a share `level` of errors."""
        log = perceptron(ops, self.layers, conditions)
        if self.limits is not None:
            log = ops.clip(log, regime @ self.limits[0], regime @ self.limits[1])
        log = log + ops.less(age, AGES - 0.5) @ self.transient
        half = ops.exp(log) * (regime @ at_level(level, self.levels, self.factors))
        if self.unsupported is None:
            return half
        return ops.maximum(half, normal_quantile(level) * self.unsupported)
