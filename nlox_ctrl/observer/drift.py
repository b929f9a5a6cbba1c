"""Kalman filters on an estimate's error, which learn from lab results.

    error = sum_i feature_i * weight_i + noise

Each weight has variance 1 and forgets its past at its own rate. The first is a passing error,
whose mean fades. The others are drift: their means are held, though the filter grows unsure of
them. Time moves only when a result comes, to the sample at which that was taken.

Many filters run side by side, one in each lane, so vectors are [weight][lane]. In place of the
covariance P the state holds C = I - P, which is 0 at a cold start, as [diagonal][weight][lane].
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.observer.history import summed, tiled
from nlox_ctrl.observer.ops import StepOps
from nlox_ctrl.tape.recorder import Value

# No decay goes further, which keeps its products clear of slow subnormal numbers.
_LEAST_EXPONENT = -20.0


@dataclass(frozen=True, eq=False)
class Belief:
    """`size` is the feature of the passing error at the newest result."""

    mean: Value
    explained: Value
    size: Value


@dataclass(frozen=True, eq=False)
class Forecast:
    """The error that each lane expects and its variance; `lasting` leaves out the passing error."""

    mean: Value
    lasting: Value
    variance: Value
    known: Value


class Drift:
    """The equations of filters whose weights forget at `rates` [weight][lane]."""

    def __init__(self, ops: StepOps, rates: Array) -> None:
        self._ops, self._rates = ops, rates.ravel()
        self._size, self._lanes = len(rates), rates[0].size

    def claim(self) -> Belief:
        memory, width = self._ops.memory, len(self._rates)
        return Belief(memory(width, 1e15), memory(self._size * width, 2.0), memory(self._lanes))

    def keep(self, cells: Belief, belief: Belief) -> None:
        self._ops.store(cells.mean, belief.mean)
        self._ops.store(cells.explained, belief.explained)
        self._ops.store(cells.size, belief.size)

    def forecast(self, belief: Belief, features: Value, noise: Value, apart: Value) -> Forecast:
        """Forecast the error `apart` samples before or after the newest result."""
        ops, lanes = self._ops, self._lanes
        faded = features * self._decay(apart, self._shared(belief, features))
        known = summed(ops, belief.explained * self._rotations(faded), faded.width)
        lasting = summed(ops, features[lanes:] * belief.mean[lanes:], lanes)
        unknown = summed(ops, features * features - faded * known, lanes)
        mean = lasting + faded[:lanes] * belief.mean[:lanes]
        return Forecast(mean, lasting, ops.maximum(unknown, 0.0) + noise * noise, known)

    def update(
        self,
        belief: Belief,
        features: Value,
        forecast: Forecast,
        later: Value,
        innovation: Value,
        weight: Value,
    ) -> Belief:
        """Take in a result that was sampled `later` samples after the newest, or before it.

        `weight` is 1 for a sound result. With 0, and `later` 0, the belief stays as it is.
        """
        ops, lanes = self._ops, self._lanes
        ahead = ops.maximum(later, 0.0)
        newest = ops.less(-0.5, later) * ops.less(0.0, weight)
        shared = self._shared(belief, features)
        decay = self._decay(ahead, ops.select(newest, shared, 1.0))
        back = self._decay(ahead - later, ops.select(newest, 1.0, shared))
        cross = features * back - decay * forecast.known
        gain = cross * self._each(weight / forecast.variance)
        faded = ops.concat([belief.mean[:lanes] * decay[:lanes], belief.mean[lanes:]])
        explained = belief.explained * self._each(decay) * self._rotations(decay)
        return Belief(
            faded + gain * self._each(innovation),
            explained + self._each(gain) * self._rotations(cross),
            ops.select(newest, features[:lanes], belief.size),
        )

    def _each(self, values: Value) -> Value:
        return tiled(self._ops, values, self._size)

    def _shared(self, belief: Belief, features: Value) -> Value:
        """Where the passing error has grown since the newest result, what was added is new."""
        return self._ops.minimum(belief.size / features[: self._lanes], 1.0)

    def _decay(self, samples: Value, shared: Value) -> Value:
        ops = self._ops
        decay = ops.exp(ops.maximum(self._each(samples) * -self._rates, _LEAST_EXPONENT))
        return ops.concat([decay[: self._lanes] * shared, decay[self._lanes :]])

    def _rotations(self, vector: Value) -> Value:
        """Return entry [d][i] = vector[i + d], counted round, to go with the diagonals of C."""
        twice = self._ops.concat([vector, vector])
        starts = np.arange(self._size) * self._lanes
        return self._ops.concat([twice[start : start + vector.width] for start in starts.tolist()])
