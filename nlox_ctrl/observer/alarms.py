"""What is never believed, what counts as new ground, and how long a fault is remembered."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import CLIP_RANGES, Channels
from nlox_ctrl.observer.ground import Ground
from nlox_ctrl.observer.ops import StepOps
from nlox_ctrl.tape.recorder import Value

# No healthy signal leaps to this many ranges outside its training range. An operator can move an
# input further than a plant can move a measurement.
MEASUREMENT_REACH, INPUT_REACH = 1.0, 3.0
# Past its reach, a signal is followed in moves of up to this share of that reach.
_LEAP = 0.5
# What one sample of each fault adds to the hold, as a share of the time to forget.
STEP_DOSE, STUCK_DOSE, GAP_DOSE, MISFIT_DOSE, RANGE_DOSE = 0.5, 0.2, 0.02, 0.05, 2.0
# These faults add nothing until they are this far over their limits.
_MILD_EXCESS, _MILD_MISFIT = 0.1, 1.5


def excess(ops: StepOps, values: Value, *groups: Channels) -> Value:
    """Return by how many ranges standardised values lie outside the training range."""
    middle = np.concatenate([((g.low + g.high) / 2 - g.mean) / g.scale for g in groups])
    half = np.concatenate([(g.high - g.low) / 2 / g.span for g in groups])
    return ops.abs(values - middle) * np.concatenate([g.relative_scale for g in groups]) - half


def impossible(
    ops: StepOps, values: Value, believed: Value, group: Channels, reach: float
) -> Value:
    """1 for each value that leapt far out of range from the last `believed` one, or is clipped."""
    leapt = ops.less(_LEAP * reach / group.relative_scale, ops.abs(values - believed))
    return ops.less(ops.select(leapt, reach, 0.99 * CLIP_RANGES), excess(ops, values, group))


@dataclass(frozen=True, eq=False)
class Alarms:
    """Limits for the inner signals [y; u; x]. A latent observer has none for x.

    Attributes:
        margins: How many ranges outside the training range is out of range.
        patience: For y and u, the longest gap that leaves nothing to forget.
        memory: The samples that the observer takes to forget a gross fault.
        horizon: The age past which a run is new ground, or 0 if its length does not matter.
    """

    margins: Array
    ground: Ground
    patience: Array
    memory: int
    horizon: int

    def dose(self, ops: StepOps, absent: Value, beyond: Value, misfit: Value) -> Value:
        """Return the dose of each of y and u, from its gap, its excess and its misfit."""
        gap = ops.memory(absent.width, self.patience + 2)
        gap = ops.store(gap, ops.minimum(gap + 1, self.patience + 1) * absent)
        return (
            ops.less(self.patience + 0.5, gap) * GAP_DOSE
            + ops.maximum(beyond - _MILD_EXCESS, 0.0) * RANGE_DOSE
            + ops.maximum(misfit - _MILD_MISFIT, 0.0) * MISFIT_DOSE
        )

    def hold(self, ops: StepOps, dose: Value) -> Value:
        """Return the samples for which each signal's faults will still show in the estimate."""
        left = ops.memory(dose.width, self.memory + 1.0)
        change = dose * float(self.memory) - (1 - ops.less(0.0, dose))
        return ops.store(left, ops.maximum(ops.minimum(left + change, float(self.memory)), 0.0))
