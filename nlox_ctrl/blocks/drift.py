"""Kalman filters on an estimate's error, which learn from lab results.

    error = sum_i feature_i * weight_i + noise

Each weight has variance 1 and forgets its past at its own rate. The first is a short-lived error,
whose mean decays. The others are drift: their means are held, while their variances grow. Time
advances only when a result arrives, to the time at which it was sampled.

A batch of filters runs side by side, so vectors are [weight][filter]. In place of the covariance P
the state holds C = I - P, which is 0 at a cold start, as [diagonal][weight][filter].
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.history import picked, summed, tiled
from nlox_ctrl.tape.recorder import Recorder, Value

# No decay goes further, which keeps its products clear of slow subnormal numbers.
_LEAST_EXPONENT = -20.0


@dataclass(frozen=True, eq=False)
class Belief:
    """`size` is the feature of the short-lived error at the newest result."""

    mean: Value
    explained: Value
    size: Value


@dataclass(frozen=True, eq=False)
class Forecast:
    """Each filter's expected error and its variance. `lasting` omits the short-lived error."""

    mean: Value
    lasting: Value
    variance: Value
    known: Value


class Drift:
    """The equations of filters whose weights forget at `rates` [weight][filter]."""

    def __init__(self, ops: Recorder, rates: Array) -> None:
        self._ops, self._rates = ops, rates.ravel()
        self._size, self._batch = len(rates), rates[0].size

    def claim(self) -> Belief:
        memory, width = self._ops.memory, len(self._rates)
        return Belief(memory(width, 1e15), memory(self._size * width, 2.0), memory(self._batch))

    def keep(self, cells: Belief, belief: Belief) -> None:
        self._ops.store(cells.mean, belief.mean)
        self._ops.store(cells.explained, belief.explained)
        self._ops.store(cells.size, belief.size)

    def forecast(self, belief: Belief, features: Value, noise: Value, apart: Value) -> Forecast:
        """Forecast the error `apart` samples before or after the newest result."""
        ops, batch = self._ops, self._batch
        faded = features * self._decay(apart, self._shared(belief, features))
        known = summed(ops, belief.explained * self._rotations(faded), faded.width)
        lasting = summed(ops, features[batch:] * belief.mean[batch:], batch)
        unknown = summed(ops, features * features - faded * known, batch)
        mean = lasting + faded[:batch] * belief.mean[:batch]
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

        `weight` is 1 for a valid result. With 0, and `later` 0, the belief stays as it is.
        """
        ops, batch = self._ops, self._batch
        ahead = ops.maximum(later, 0.0)
        newest = ops.less(-0.5, later) * ops.less(0.0, weight)
        shared = self._shared(belief, features)
        decay = self._decay(ahead, ops.select(newest, shared, 1.0))
        back = self._decay(ahead - later, ops.select(newest, 1.0, shared))
        cross = features * back - decay * forecast.known
        gain = cross * self._each(weight / forecast.variance)
        faded = ops.concat([belief.mean[:batch] * decay[:batch], belief.mean[batch:]])
        explained = belief.explained * self._each(decay) * self._rotations(decay)
        return Belief(
            faded + gain * self._each(innovation),
            explained + self._each(gain) * self._rotations(cross),
            ops.select(newest, features[:batch], belief.size),
        )

    def _each(self, values: Value) -> Value:
        return tiled(self._ops, values, self._size)

    def _shared(self, belief: Belief, features: Value) -> Value:
        """Return the share of the short-lived error that was there at the newest result."""
        return self._ops.minimum(belief.size / features[: self._batch], 1.0)

    def _decay(self, samples: Value, shared: Value) -> Value:
        ops = self._ops
        decay = ops.exp(ops.maximum(self._each(samples) * -self._rates, _LEAST_EXPONENT))
        return ops.concat([decay[: self._batch] * shared, decay[self._batch :]])

    def _rotations(self, vector: Value) -> Value:
        """Return entry [d][i] = vector[i + d], counted round, to go with the diagonals of C."""
        twice = self._ops.concat([vector, vector])
        starts = np.arange(self._size) * self._batch
        return self._ops.concat([twice[start : start + vector.width] for start in starts.tolist()])


# Each feature, with an entry for each state. The first is the spread.
Situation = list[Value]

# A result this many deviations from its forecast is an outlier. Past HUBER, it counts for less.
GATE, HUBER = 6.0, 3.0
# Outliers in a row are a shift if they differ by less than this share of their size.
_ALIKE = 0.4
# The forgetting rates, per result, of the variances' scale, the filters' shares and the alarm.
_SCALE_RATE, _SHARE_RATE, _ALARM_RATE = 0.03, 0.001, 0.1
# The alarm is for a lasting error of 2 deviations. No one result counts for more than 4.
_ALARM, _MOST_EVIDENCE = 2.0**2, 4.0**2
# Training counts as this many results.
_PRIOR_RESULTS = 3.0
# Counters stop here, where a float still holds whole numbers.
_LONG = 1e6
_LEAST_SHARE, _LEAST_SCALE, _HUGE = 1e-6, 0.01, 1e15
# The forecasts of two delays are remembered, up to this many.
_MOST_FORECASTS = 200


@dataclass(frozen=True, eq=False)
class Tuning:
    """The settings of the filters.

    Attributes:
        sizes: [feature][filter][state]: the deviation of each feature's weight.
        rates: [feature][filter][state]: how fast it is forgotten, per sample.
        noise: [filter][state]: the deviation of the white noise, at the usual spread.
        shares: Each filter's share before any result. The last one is the quickest to learn.
    """

    sizes: Array
    rates: Array
    noise: Array
    shares: Array


def weighted(ops: Recorder, tuning: Tuning, situation: Situation) -> tuple[Value, Value]:
    """Return the features and the noise of every filter."""
    rows = [tiled(ops, feature, len(tuning.noise)) for feature in situation]
    return ops.concat(rows) * tuning.sizes.ravel(), rows[0] * tuning.noise.ravel()


class MultipleModel:
    """Judges lab results, and weighs the filters that learn from them.

    Training cannot tell how much the plant will drift, or how noisy the lab is. So each state has a
    few `Drift` filters with different settings, laid out as [filter][state]. Each finds the scale
    of its own variances, and gets a share of the estimate by how well it predicted the results.

    In a step, call `learn` and then `forecast`. `periods` are in units of error.
    """

    def __init__(self, ops: Recorder, tuning: Tuning, delay: int, periods: Array) -> None:
        self._ops, self._tuning, self._delay, self._periods = ops, tuning, delay, periods
        self._filters, self._states = tuning.noise.shape
        self._drift, batch = Drift(ops, tuning.rates), tuning.noise.size
        self._first_shares = np.repeat(tuning.shares, self._states)
        self._last = np.repeat(np.eye(self._filters)[-1], self._states)
        # Each memory is 0 at a cold start, so some are kept less their first value.
        self._belief = self._drift.claim()
        self._shares_cell, self._scales_cell = ops.memory(batch, 2.0), ops.memory(batch, 2 * _HUGE)
        # The floors keep a state that is damaged within its limits from giving NaN.
        self._shares = ops.maximum(self._shares_cell + self._first_shares, _LEAST_SHARE)
        self._scales = ops.maximum(self._scales_cell + 1, _LEAST_SCALE)
        self._shift = ops.memory(batch, _HUGE)
        self._since_cell, self._seen_cell = (ops.memory(self._states, 2 * _LONG) for _ in range(2))
        self._since, self._seen = ops.abs(self._since_cell), ops.abs(self._seen_cell)
        # The mean and the variance that each filter gave at each of the last samples.
        self._given = ops.memory(min(2 * delay + 4, _MOST_FORECASTS) * 2 * batch, _HUGE)

    def learn(self, then: Situation, error: Value, ages: Value, usable: Value) -> tuple[Value, ...]:
        """Take in the `error` that results show. Return which were used, and the drift alarm."""
        ops, each, cells = self._ops, self._each, self._belief
        later = self._since - ages
        features, noise = weighted(ops, self._tuning, then)
        forecast = self._drift.forecast(cells, features, noise, each(ops.abs(later)))
        mean, variance = self._mixed(forecast)
        error = self._shortest(error - mean) + mean
        lasting = self._total(self._shares * (forecast.lasting + self._shift))
        expected = forecast.mean + self._shift
        taken, shifted, scattered = self._screen(error - mean, variance, ages, usable)

        innovations = (each(error) - expected) * each(taken)
        far = ops.abs(innovations) / (ops.sqrt(forecast.variance * self._scales) * HUBER)
        weight = each(taken) / ops.maximum(far, 1.0)
        gap = each(later * taken)
        self._belief = self._drift.update(cells, features, forecast, gap, innovations, weight)
        self._drift.keep(cells, self._belief)
        self._since = ops.select(taken, ops.minimum(self._since, ages), self._since)
        ops.store(self._since_cell, ops.minimum(self._since + 1, _LONG))
        self._seen = ops.store(self._seen_cell, ops.minimum(self._seen + taken, _LONG))

        expected, variances = self._as_given(expected, forecast.variance, ages)
        missed, variances = (each(error) - expected) * each(taken), variances * self._scales
        squares = missed * missed / variances
        self._share_out(squares, variances, taken, shifted)
        # Only the last filter takes a shift, so the others can take over again if it was false.
        shift = ops.select(each(shifted) * self._last, each(error) - forecast.mean, self._shift)
        self._shift = ops.store(self._shift, shift)
        self._rescale(squares, taken, scattered)
        # Noise is independent of the forecast, so it adds nothing to the mean of this product.
        evidence = error * lasting / ops.maximum(variance, then[0] * then[0])
        evidence, used = ops.clip(evidence, -_MOST_EVIDENCE, _MOST_EVIDENCE), taken + shifted
        alarm = ops.memory(self._states, 2 * _MOST_EVIDENCE)
        alarm = ops.store(alarm, alarm + used * _ALARM_RATE * (evidence - alarm))
        # A shift rests on few results, which may share a fault, so it is an alarm from the start.
        shift = self._total(self._shares * self._shift)
        return used, ops.less(_ALARM, ops.maximum(alarm, shift * shift))

    def forecast(self, now: Situation) -> tuple[Value, Value, Value]:
        """Return the error to expect, its variance, and the share of the plain band to keep."""
        ops = self._ops
        features, noise = weighted(ops, self._tuning, now)
        forecast = self._drift.forecast(self._belief, features, noise, self._each(self._since))
        given = ops.concat([forecast.mean + self._shift, forecast.variance, self._given])
        ops.store(self._given, given[: self._given.width])
        fresh = ops.exp(ops.maximum(self._since * -self._tuning.rates[1, 0], -20.0))
        mean, variance = self._mixed(forecast)
        # The weight of the low-drift filter decays with the age of the last lab result.
        unproven = ops.maximum(self._total(forecast.variance * self._first_shares) - variance, 0.0)
        variance = variance + (1 - fresh) * unproven
        return mean, variance, 1 - fresh * self._seen / (self._seen + _PRIOR_RESULTS)

    def _screen(
        self, innovation: Value, variance: Value, ages: Value, usable: Value
    ) -> tuple[Value, Value, Value]:
        """Return three masks: valid results, outliers that prove a shift, and scattered outliers.

        Outliers prove a shift if they agree and span at least the delay. A shorter excursion would
        be over before the correction came.
        """
        ops, size = self._ops, self._ops.abs(innovation)
        suspect, begun = ops.memory(self._states, _HUGE), ops.memory(self._states, 2 * _LONG)
        outlier = usable * ops.less(ops.sqrt(variance) * GATE, size)
        alike = outlier * ops.less(ops.abs(self._shortest(innovation - suspect)), size * _ALIKE)
        shifted = alike * ops.less(self._delay - 0.5, ops.abs(begun - ages))
        ops.store(suspect, ops.select(usable, innovation * (outlier - shifted), suspect))
        ops.store(begun, ops.minimum(ops.select(outlier - alike, ages, begun) + 1, _LONG))
        return usable - outlier, shifted, (outlier - alike) * ops.less(0.0, ops.abs(suspect))

    def _as_given(self, mean: Value, variance: Value, ages: Value) -> tuple[Value, Value]:
        """Return what the filters said when a sample was taken, where that is still remembered.

        They are judged on that, since results that arrived meanwhile would bias their score.
        """
        ops, batch = self._ops, mean.width
        given = picked(ops, self._given, tiled(ops, ages - 1, 2 * self._filters))
        known = ops.less(0.0, given[batch:])
        return ops.select(known, given[:batch], mean), ops.select(known, given[batch:], variance)

    def _share_out(self, squares: Value, variances: Value, taken: Value, shifted: Value) -> None:
        """Apply Bayes' rule, with Student's t of 5 degrees of freedom and a chance of a change."""
        ops, first = self._ops, self._first_shares
        tail = ops.minimum(squares, 1e6) * 0.2 + 1
        odds = self._shares / (tail * tail * tail * ops.sqrt(variances))
        change = (odds / self._each(self._total(odds)) - first) * (1 - _SHARE_RATE)
        change = ops.select(self._each(taken), change, self._shares_cell)
        change = ops.select(self._each(shifted), (self._last - first) * (1 - _SHARE_RATE), change)
        self._shares = ops.maximum(ops.store(self._shares_cell, change) + first, _LEAST_SHARE)

    def _rescale(self, squares: Value, taken: Value, scattered: Value) -> None:
        """Follow the mean square of the innovations. Repeated outliers widen the gate."""
        ops = self._ops
        rate = ops.maximum(taken / (self._seen + _PRIOR_RESULTS), taken * _SCALE_RATE)
        step = self._each(rate) * (ops.minimum(squares, HUBER**2) - 1) + self._each(scattered * 3.0)
        self._scales = ops.clip(self._scales + self._scales * step, _LEAST_SCALE, _HUGE)
        ops.store(self._scales_cell, self._scales - 1)

    def _mixed(self, forecast: Forecast) -> tuple[Value, Value]:
        mean = self._total(self._shares * (forecast.mean + self._shift))
        apart = forecast.mean + self._shift - self._each(mean)
        variances = forecast.variance * self._scales + apart * apart
        return mean, self._total(self._shares * variances)

    def _shortest(self, difference: Value) -> Value:
        return circle.wrap_on(self._ops, difference, self._periods, -self._periods / 2)

    def _each(self, values: Value) -> Value:
        return tiled(self._ops, values, self._filters)

    def _total(self, values: Value) -> Value:
        return summed(self._ops, values, self._states)
