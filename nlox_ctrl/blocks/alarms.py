"""An observer's alarms: impossible values, the training support, and the hold-off after a fault."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import whole
from nlox_ctrl.core.signals import CLIP_RANGES, RANGE_MARGIN, Channels
from nlox_ctrl.tape.recorder import Recorder, Value, advance

SUPPORT_RATE = 0.1
# In limits. It keeps one outlier from raising an alarm.
_CAP = 4.0


@dataclass(frozen=True, eq=False)
class Support:
    """`whiten` undoes the correlations, and keeps each entry as close to its signal as it can.

    `centres` and `gains` (1 over the spread) are [cluster][signal], in the whitened units. The
    running mean of a signal's distance to its cluster stays under its `limit` within the training
    support. `holes` is [centre, radius][signal]: a stretch inside its range that an estimate never
    took.
    """

    whiten: Dense
    centres: Array
    gains: Array
    limit: Array
    holes: Array | None = None

    def distance(self, ops: Recorder, signals: Value) -> Value:
        """Return how far each signal is from the nearest cluster, in that cluster's spreads."""
        white = self.whiten(signals)
        # Half the squared distances, less a term that is the same for all.
        squares = 0.5 * np.sum(self.centres**2, axis=1) - white @ self.centres.T
        nearest = 1 - ops.less(ops.least(squares), squares)
        cluster = nearest @ np.hstack([self.centres, self.gains])
        return ops.abs((white - cluster[: white.width]) * cluster[white.width :])

    def novelty(self, ops: Recorder, signals: Value, weight: Value) -> Value:
        """Return the running mean of the distance over its limit. A sample counts by `weight`."""
        mean = ops.memory(signals.width)
        now = self.distance(ops, signals) * (1 / self.limit)
        if self.holes is not None:
            now = ops.select(ops.less(ops.abs(signals - self.holes[0]), self.holes[1]), _CAP, now)
        # The offset keeps the mean from decaying into slow subnormal numbers.
        now = ops.minimum(now, _CAP) * weight + 1e-9
        return ops.store(mean, advance(mean, SUPPORT_RATE, now))


# No healthy signal leaps to this many ranges outside its training range. An operator can move an
# input further than a plant can move a measurement.
MEASUREMENT_REACH, INPUT_REACH = 1.0, 3.0
# No clipped signal gets this many ranges outside its own.
_NEVER = 10 * CLIP_RANGES
# Past its reach, a signal is followed in moves of up to this share of that reach.
_LEAP = 0.5
# What one sample of each fault adds to the hold-off time, as a share of the time to forget.
STEP_WEIGHT, STUCK_WEIGHT, GAP_WEIGHT, MISFIT_WEIGHT, RANGE_WEIGHT = 0.5, 0.2, 0.02, 0.05, 2.0
# These faults add nothing until they are this far over their limits.
_MILD_EXCESS, _MILD_MISFIT = 0.1, 1.5


def excess(ops: Recorder, values: Value, *groups: Channels) -> Value:
    """Return by how many ranges standardised values lie outside the training range."""
    middle = np.concatenate([((g.low + g.high) / 2 - g.mean) / g.scale for g in groups])
    half = np.concatenate([(g.high - g.low) / 2 / g.span for g in groups])
    return ops.abs(values - middle) * np.concatenate([g.relative_scale for g in groups]) - half


def impossible(
    ops: Recorder, values: Value, believed: Value, group: Channels, reach: float
) -> Value:
    """1 for each value that leapt far out of range from the last `believed` one, or is clipped."""
    leapt = ops.less(_LEAP * reach / group.relative_scale, ops.abs(values - believed))
    return ops.less(
        ops.select(leapt, reach, max(reach, 0.99 * CLIP_RANGES)), excess(ops, values, group)
    )


@dataclass(frozen=True, eq=False)
class Alarms:
    """Limits for the inner signals [y; u; x]. A latent observer has none for x.

    Attributes:
        margins: How many ranges outside the training range is out of range.
        patience: For y and u, the longest gap that leaves nothing to forget.
        memory: The samples that the observer takes to forget a gross fault.
        horizon: The age past which a run is outside the training support, or 0 for none.
        reach: A factor on how far a signal may leap before it is impossible.
    """

    margins: Array
    support: Support
    patience: Array
    memory: int
    horizon: int
    reach: float = 1.0

    @classmethod
    def of_range_alone(cls, read: int, estimated: int) -> Alarms:
        """Return alarms that reject nothing and remember nothing, as before any are fitted."""
        size = read + estimated
        nothing = np.zeros((1, size))
        support = Support(
            Dense(np.zeros((size, size)), nothing[0]), nothing, nothing, np.ones(size)
        )
        margins = np.repeat([RANGE_MARGIN, 1e30], [read, estimated])
        return cls(margins, support, np.zeros(read), memory=0, horizon=0, reach=_NEVER)

    def validate(self) -> None:
        whole("memory", self.memory, 1, 10**7)
        whole("horizon", self.horizon, 0, 10**7)
        if not (self.support.limit > 0).all() or self.reach <= 0:
            raise ValueError("a limit of its alarms is not positive")

    def fault_weight(self, ops: Recorder, absent: Value, beyond: Value, misfit: Value) -> Value:
        """Return the fault weight of each of y and u, from its gap, its excess and its misfit."""
        gap = ops.memory(absent.width, self.patience + 2)
        gap = ops.store(gap, ops.minimum(gap + 1, self.patience + 1) * absent)
        return (
            ops.less(self.patience + 0.5, gap) * GAP_WEIGHT
            + ops.maximum(beyond - _MILD_EXCESS, 0.0) * RANGE_WEIGHT
            + ops.maximum(misfit - _MILD_MISFIT, 0.0) * MISFIT_WEIGHT
        )

    def hold_off(self, ops: Recorder, weight: Value) -> Value:
        """Return the samples for which each signal's faults will still show in the estimate."""
        left = ops.memory(weight.width, self.memory + 1.0)
        change = weight * float(self.memory) - (1 - ops.less(0.0, weight))
        return ops.store(left, ops.maximum(ops.minimum(left + change, float(self.memory)), 0.0))
