"""How much of the filter's estimate is used, by regime and state, and the bands of the result."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import Signals
from nlox_ctrl.hybrid.follower import Followed, Follower, Learned, split
from nlox_ctrl.observer.bands import DEFAULT_LEVEL
from nlox_ctrl.plants import angles

# The sampled model is exact to this share of a range. Simulations with it cannot show that error.
STEP_ERROR = 1e-5


def quantile(level: float) -> float:
    """Return the half-width, in deviations, of a normal band that holds this share."""
    return NormalDist().inv_cdf((1 + level) / 2)


def spread(share: Any, half: Any, deviation: Any) -> Any:
    """Return the deviation that the observer's band and the filter's covariance claim together."""
    return (1 - share) * half / quantile(DEFAULT_LEVEL) + share * deviation


@dataclass(frozen=True, eq=False)
class Mixture:
    """The estimate is the observer's, plus `shares` of the way to the filter's.

    Attributes:
        shares: [regime][state], from 0 to 1.
        factors: [regime][state][each of `levels`]: a half-width over the `spread`.
    """

    shares: Array
    levels: Array
    factors: Array

    def step(self, follower: Follower, signals: Signals, level: float) -> ca.Function:
        """Return the follower's function with a flat `Learned` of the mixture as its result."""
        arguments, x = follower.function.mx_in(), signals.x
        state, flat = follower.function(*arguments)
        learned = Learned(*split(arguments[-1], Learned.widths(signals)))
        found = Followed(*split(flat, follower.widths))
        regime = ca.fabs(found.regime - np.arange(len(self.shares))) < 0.5
        table = np.array([[np.interp(level, self.levels, f) for f in row] for row in self.factors])
        share, factor = (ca.DM(values.T) @ regime for values in (self.shares, table))
        move = share * found.offset
        half = factor * spread(share, found.half, found.deviation) + STEP_ERROR * x.span
        # In doubt the band holds all of the observer's, so the observer's status speaks for both.
        whole = ca.fabs(move) + found.half * (quantile(level) / quantile(DEFAULT_LEVEL))
        half = ca.fmax(half, found.doubted * whole)
        half = ca.fmin(half, np.where(x.periods > 0, x.periods / 2, np.inf))
        x_hat = angles.wrap(learned.x_hat + move, x.periods, x.low)
        limits = [
            ca.fmin(ca.fmax(v, x.bounds[0]), x.bounds[1]) for v in (x_hat - half, x_hat + half)
        ]
        x_hat = ca.fmin(ca.fmax(x_hat, limits[0]), limits[1])
        results = ca.vertcat(x_hat, *limits, found.status, found.by_signal)
        return ca.Function("mixture", arguments, [state, ca.densify(results)])
