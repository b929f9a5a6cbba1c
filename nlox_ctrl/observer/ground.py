"""Where the training data lay, as clusters of the signals and the estimates together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.observer.network import Dense
from nlox_ctrl.observer.ops import StepOps, advance
from nlox_ctrl.tape.recorder import Value

GROUND_RATE = 0.1
# In limits. It keeps one wild sample from raising an alarm.
_CAP = 4.0


@dataclass(frozen=True, eq=False)
class Ground:
    """`whiten` undoes the correlations, and keeps each entry as close to its signal as it can.

    `centres` and `gains` (1 over the spread) are [cluster][signal], in the whitened units. The
    running mean of a signal's distance to its cluster stays under its `limit` on known ground.
    `holes` is [centre, radius][signal]: a stretch inside its range that an estimate never took.
    """

    whiten: Dense
    centres: Array
    gains: Array
    limit: Array
    holes: Array | None = None

    def distance(self, ops: StepOps, signals: Value) -> Value:
        """Return how far each signal is from the nearest cluster, in that cluster's spreads."""
        white = self.whiten(signals)
        # Half the squared distances, less a term that is the same for all.
        squares = 0.5 * np.sum(self.centres**2, axis=1) - white @ self.centres.T
        nearest = 1 - ops.less(ops.least(squares), squares)
        cluster = nearest @ np.hstack([self.centres, self.gains])
        return ops.abs((white - cluster[: white.width]) * cluster[white.width :])

    def novelty(self, ops: StepOps, signals: Value, weight: Value) -> Value:
        """Return the running mean of the distance over its limit. A sample counts by `weight`."""
        mean = ops.memory(signals.width)
        now = self.distance(ops, signals) * (1 / self.limit)
        if self.holes is not None:
            now = ops.select(ops.less(ops.abs(signals - self.holes[0]), self.holes[1]), _CAP, now)
        # The offset keeps the mean from decaying into slow subnormal numbers.
        now = ops.minimum(now, _CAP) * weight + 1e-9
        return ops.store(mean, advance(mean, GROUND_RATE, now))
