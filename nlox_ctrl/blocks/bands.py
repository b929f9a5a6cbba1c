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
# A slow observer takes far longer to settle than its clock can tell, so the bands read its age.
AGES = np.array([25, 50, 100, 200, 400, 800, 1600])


@dataclass(frozen=True, eq=False)
class Bands:
    """`layers` give the log of the spread. `factors` is [regime][state][each of `levels`].

    Attributes:
        transient: [each of AGES][state]: what is added to the log of the spread until that age.
        usual: Each state's spread on healthy data, which is its least under an alarm.
        unsupported: For each state, the share of its labels' deviation that counts as error, since
            too few labels were held out to show a smaller one.
        under_alarm: The factor by which an alarm widens the band.
    """

    layers: tuple[Dense, ...]
    levels: Array
    factors: Array
    transient: Array = field(default_factory=lambda: np.zeros((len(AGES), 1)))
    usual: Array = field(default_factory=lambda: np.zeros(1))
    unsupported: Array | None = None
    under_alarm: float = 2.0

    def half_width(
        self,
        ops: Recorder,
        conditions: Value,
        regime: Value,
        level: float,
        age: Value,
        alarmed: Value,
    ) -> Value:
        """Return the standardised half-width of the band that holds a share `level` of errors."""
        table = at_level(level, self.levels, self.factors)
        log = perceptron(ops, self.layers, conditions) + ops.less(age, AGES - 0.5) @ self.transient
        half = ops.exp(log) * (regime @ table)
        if self.unsupported is not None:
            half = ops.maximum(half, normal_quantile(level) * self.unsupported)
        # Under an alarm the spread reads signals that it never saw, so it could be anything.
        return half + alarmed * (self.under_alarm * ops.maximum(half, self.usual * table[0]) - half)
