"""`Tracker`'s equations over a table of rows. The tests compare them with `Tracker`'s."""

from __future__ import annotations

from typing import Any

import numpy as np

from nlox_ctrl.blocks.network import RATE_FLOOR
from nlox_ctrl.blocks.rotating import BIAS_FLOOR, BUSIEST, REST_RATE
from nlox_ctrl.core.arrays import Array, Integers, Mask
from nlox_ctrl.training.engines.compiled.fastmath import inner_kernel, kernel


@inner_kernel
def _cross(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner_kernel
def _plus(a: Any, factor: float, b: Any) -> Any:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inner_kernel
def _square(a: Any) -> Any:
    return a[0] * a[0] + a[1] * a[1] + a[2] * a[2]


@kernel
def track(
    signals: Array,
    layers: Array,
    first: Mask,
    scored: Integers,
    rates: Array,
    weights: Array,
    rest: float,
    bias_rate: float,
    relative_dts: Array,
) -> Array:
    """Return the direction at the `scored` rows. `signals @ layers` is the turn and the drive."""
    out, z, zero = np.empty((len(scored), 3)), np.zeros((len(rates), 3)), (0.0, 0.0, 0.0)
    read = [j for j in range(len(layers)) if layers[j].any()]
    age, busy, bias, done = 0.0, 0.0, zero, 0
    for row in range(scored[-1] + 1):
        if first[row]:
            age, bias = 0.0, zero
        age, turn, drive, total = min(age + 1, 1 / RATE_FLOOR), zero, zero, zero
        for j in read:
            turn = _plus(turn, signals[row, j], (layers[j, 0], layers[j, 1], layers[j, 2]))
            drive = _plus(drive, signals[row, j], (layers[j, 3], layers[j, 4], layers[j, 5]))
        busy += max(1 / age, REST_RATE) * (min(_square(turn) / rest**2, BUSIEST) - busy)
        learning = min(max(2 - busy, 0.0), 1.0) * bias_rate
        bias = _plus(_plus(bias, learning, turn), -max(learning, BIAS_FLOOR), bias)
        turn = _plus(zero, relative_dts[row], _plus(turn, -1.0, bias))
        gibbs = _plus(zero, 0.5 + _square(turn) * (1 / 24), turn)
        factor = 2 / (1 + _square(gibbs))
        for stage in range(len(rates)):
            own = z[stage, 0], z[stage, 1], z[stage, 2]
            sideways = _cross(gibbs, own)
            own = _plus(own, factor, _plus(sideways, 1.0, _cross(gibbs, sideways)))
            rate = min(max(1 / age, rates[stage] * relative_dts[row]), 1.0)
            drive = _plus(own, rate, _plus(drive, -1.0, own))
            z[stage, 0], z[stage, 1], z[stage, 2] = drive
            total = _plus(total, weights[stage], drive)
        if row == scored[done]:
            out[done, 0], out[done, 1], out[done, 2] = total
            done += 1
    return out
