"""The Rauch-Tung-Striebel smoother, on any filter that carries a mean and a covariance.

    G = C / P⁻        x ← x + G (x_next - x⁻)        P ← P + G (P_next - P⁻) Gᵀ

x⁻ and P⁻ are the prediction of the next sample, and C is its covariance with this one.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.assessment import Assessment
from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array, forward_filled
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.signals import ROUTINE, Status
from nlox_ctrl.filters.gaussian import GaussianSteps
from nlox_ctrl.filters.kalman import Gaussian
from nlox_ctrl.filters.recursive import choose
from nlox_ctrl.filters.replay import same_time
from nlox_ctrl.tape.buffers import Buffered

MAX_VALUES = 300_000_000
_UNUSED = Status.MEASUREMENT_REJECTED | Status.SENSOR_STUCK | Status.INPUT_REJECTED


def smoothed(
    source: GaussianSteps, y: Array, u_prev: Array, found: Assessment, level: float
) -> Assessment:
    """Smooth signals (runs, samples, channels), of which `found` is the filter's assessment."""
    x, size, sensors = source.signals.x, source._kalman.size, y.shape[2]
    if y.shape[1] * 3 * size**2 > MAX_VALUES:
        raise NloxError(
            f"This filter can smooth {MAX_VALUES // (3 * size**2):,} samples at once. Cut the run "
            "into parts that overlap."
        )
    signals = np.concatenate([y, u_prev], axis=2)
    bits = found._by_signal.reshape(*y.shape[:2], -1)[..., : signals.shape[2]].astype(np.int64)
    signals[bits & _UNUSED > 0] = np.nan
    step, both = _step(source), np.empty((2, *y.shape[:2], len(x.names)))
    for run, table in enumerate(signals if y.shape[1] else ()):
        *in_order, rows = _in_order_of_time(source, table[:, :sensors], table[:, sensors:])
        both[:, run] = _passes(source, step, *in_order)[:, rows, : len(x.names)]
    x_hat, variances = both.reshape(2, *found.x_hat.shape)

    half = source._half_width(ARRAYS, variances, level) * source._monitor.band_factor
    apart = np.abs(x.difference(x_hat, found.x_hat))
    filtered = apart + np.maximum(found.upper - found.x_hat, found.x_hat - found.lower)
    half = np.where((found.status & ~ROUTINE > 0)[..., None], np.maximum(half, filtered), half)
    found.x_hat, half = x_hat, x.within_circle(ARRAYS, half)
    found.lower, found.upper = x.bounded(ARRAYS, x_hat - half), x.bounded(ARRAYS, x_hat + half)
    return found


def _in_order_of_time(source: GaussianSteps, y: Array, u_prev: Array) -> tuple[Array, Array, Any]:
    """Return the signals with late readings moved to their true times, and each sample's row."""
    data, rows = source._sampled.data, np.arange(len(y))
    # A missing input holds its last value.
    u_prev, at = forward_filled(np.vstack([data.u.mean, u_prev[1:]])), data.interval_at
    if data.latency is None:
        return y, u_prev, rows
    times = source.dt * rows if at is None else np.cumsum(u_prev[:, at] * (rows > 0))
    ages, near = np.tile(data.latency[1], (len(y), 1)), same_time(data, source.dt)
    if at is not None:
        ages[1:, np.ptp(data.latency, axis=0) > 0] = u_prev[1:, at + 1 :]
    taken = times[:, None] - ages
    nearest = times[np.searchsorted(times, taken - near)]
    taken = np.where(nearest - taken <= near, nearest, taken)
    known = np.isfinite(y) & (taken >= 0)
    grid = np.union1d(times, taken[known])
    readings, inputs = (
        np.full((len(grid), y.shape[1]), np.nan),
        u_prev[np.searchsorted(times, grid)],
    )
    readings[np.searchsorted(grid, taken[known]), np.nonzero(known)[1]] = y[known]
    if at is not None:
        inputs[1:, at] = np.diff(grid)
    return readings, inputs, np.searchsorted(grid, times)


def _step(source: GaussianSteps) -> Buffered:
    """Return (mean, covariance, started, u, y, present) -> (x, P, x⁻, P⁻, C), as one vector."""
    size, (y_names, u_names) = source._kalman.size, (g.names for g in source.signals[:2])
    sizes = size, size**2, 1, len(u_names), len(y_names), len(y_names)
    mean, flat, started, u, y, present = symbols = [ca.MX.sym("v", n) for n in sizes]
    given, confined = Gaussian(mean, ca.reshape(flat, size, size)), source._kalman.confine
    predicted, cross = source._predicted(given, u)
    predicted = Gaussian(*map(choose, [started] * 2, confined(predicted), given))
    cross = source._kalman.tangential(predicted.mean, cross.T).T
    found = confined(source._corrected(predicted, y, present))
    results = ca.veccat(*map(ca.densify, (*found, *predicted, started * cross.T)))
    return Buffered(ca.Function("step", symbols, [ca.densify(results)]))


def _passes(source: GaussianSteps, step: Buffered, y: Array, u_prev: Array) -> Array:
    """Return the smoothed means and variances."""
    model, size, present = source._model, source._kalman.size, np.isfinite(y)
    edges = np.cumsum([size, size**2, size, size**2])
    table, prior = np.zeros((len(y), edges[-1] + size**2)), source._prior[: edges[1]]
    belief, started = prior, np.zeros(1)
    for row, *signals in zip(table, u_prev, np.nan_to_num(y), present, strict=True):
        row[:] = step(belief[:size], belief[size:], started, *signals)[0]
        if not np.isfinite(row.sum()):
            # Restart, as the filter does. With C = 0, no later reading reaches back past here.
            row[:] = np.r_[prior, prior, np.zeros(size**2)]
        belief, started = row[: edges[1]], np.ones(1)

    mean, covariance, predicted, spread, cross = np.split(table, edges, axis=1)
    covariance, spread, cross = (m.reshape(-1, size, size) for m in (covariance, spread, cross))
    for k in range(len(y) - 1, 0, -1):
        # Delayed values are copies of each other, so P⁻ can be singular.
        scale = np.sqrt(np.abs(spread[k].diagonal())) + np.finfo(float).tiny
        scaled = spread[k] / np.outer(scale, scale), (cross[k] / scale).T
        gain = np.linalg.lstsq(*scaled, rcond=1e-14)[0].T / scale
        moved = mean[k - 1] + gain @ circle.difference(mean[k], predicted[k], model.periods)
        mean[k - 1] = np.clip(moved, model.lower, model.upper)
        covariance[k - 1] += gain @ (covariance[k] - spread[k]) @ gain.T
    mean = circle.unit(circle.wrap(mean, model.periods, model.starts), model.vectors)
    return np.array([mean, covariance.diagonal(axis1=1, axis2=2)])
