"""Alarm limits that hold a false-alarm rate over all signals together."""

from __future__ import annotations

import numpy as np

from nlox_ctrl.core.arrays import Array

# The share of the false alarms that each of the three tests with a fitted limit may raise.
SHARE_A_TEST = 1 / 3
# The statistics are running means, so rows this far apart count as independent.
_INDEPENDENT_AFTER = 20
_MOST_A_RUN = 6
_TAIL = np.array([0.05, 0.01])


def independent(rows: int, runs: int) -> float:
    """Return how many independent examples held-out rows are, given all the runs that there are.

    A plant drifts, so one long log is worth no more than a few.
    """
    return min(rows / _INDEPENDENT_AFTER, _MOST_A_RUN * max(runs, 2))


def joint_limits(statistics: Array, rate: float, examples: float) -> Array:
    """Return a limit for each column, so that a share `rate` of new rows is over any of them.

    The rows are held-out ones, worth so many `examples`. The fewer, the wider the margin.
    """
    scale = np.maximum(np.quantile(statistics, 0.99, axis=0), 1e-9)
    worst = (statistics / scale).max(axis=1)
    common, rare, wanted = np.quantile(worst, 1 - np.append(_TAIL, rate))
    # The rows say little of a rate rarer than this, so an exponential tail is drawn through two.
    tail = common + (rare - common) * np.log(_TAIL[0] / rate) / np.log(_TAIL[0] / _TAIL[1])
    margin = 1 + 2.5 / np.sqrt(1 + examples)
    return scale * margin * (max(wanted, tail) if rate < _TAIL[1] else wanted)
