"""Signals on which to check a filter's export. They come from its own model.

Signals that no plant gives can make a filter chaotic, and two right copies of it then drift apart.
"""

from __future__ import annotations

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.filters.kalman import Kalman
from nlox_ctrl.filters.plant import PlantData

_FAULT_SHARE = 0.04
# In standard deviations of the sensor's noise.
_SPIKE = 20.0


def probe(
    data: PlantData, kalman: Kalman, runs: int, samples: int, *, faults: bool
) -> tuple[Array, Array]:
    """Return `y` and `u_prev` as (runs, samples, channels), with gaps and spikes if `faults`."""
    rng, model = np.random.default_rng(0), kalman.model
    shape = (runs, samples, len(data.u.names))
    phase = rng.uniform(0, 2 * np.pi, (runs, 1, shape[2]))
    u = data.u.mean + 0.9 * data.u.scale * np.sin(phase + rng.normal(0, 0.2, shape).cumsum(axis=1))

    # An unstable plant is held near its usual range.
    lower, upper = model.lower.copy(), model.upper.copy()
    count, (low, high) = len(data.x.names), data.x.widened(1.0)
    plain = data.periods[:count] == 0
    lower[:count][plain] = np.fmax(lower[:count], low)[plain]
    upper[:count][plain] = np.fmin(upper[:count], high)[plain]
    offsets = rng.uniform(-0.5, 0.5, (runs, kalman.size)) * np.sqrt(model.covariance.diagonal())
    z, y = np.clip(model.mean + offsets, lower, upper), np.zeros((runs, samples, len(data.y.names)))
    advance, measure = model.advance.map(runs), model.measure.map(runs)
    for k in range(samples):
        moved = advance(z.T, u[:, k].T).full().T if k else z
        z = np.where(np.isfinite(moved), np.clip(moved, lower, upper), z)
        y[:, k] = measure(z.T).full().T.reshape(y[:, k].shape)

    noise = rng.normal(size=y.shape) + faults * _SPIKE * (rng.random(y.shape) < _FAULT_SHARE)
    y += noise * np.fmin(kalman.measurement_noise, data.output_sizes / _SPIKE)
    for table in (y, u) if faults else ():
        table[rng.random(table.shape) < _FAULT_SHARE] = np.nan
    return y, u
