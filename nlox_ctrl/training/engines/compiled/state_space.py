"""A small latent model run freely, with the Jacobian of its outputs in its weights.

It is `Latent.transition` with one layer of ramps, a constant gate and a limit:

    z' = z + rate (drive [1; z; u; ramp(hidden [1; z; u])] - z),    y = output [1; z]
"""

from __future__ import annotations

import math

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.training.engines.compiled.fastmath import compiled


@compiled()
def free_run(
    hidden: Array, drive: Array, rate: float, limit: float, u: Array, z: Array, by_weights: Array
) -> None:
    """Fill the rows of `z` after its first.

    Unless it is empty, `by_weights[k]` gets the Jacobian of `z[k]` in the entries of `hidden`, of
    `drive` and of `z[0]`.
    """
    (given, units), n = hidden.shape, z.shape[1]
    read, through, step = np.ones(given + units), np.zeros((n, units)), np.zeros((n, n))
    slope = np.zeros(units)
    if len(by_weights):
        by_weights[0] = 0
        for i in range(n):
            by_weights[0, i, hidden.size + drive.size + i] = 1
    for k in range(len(z) - 1):
        for i in range(1, given):
            read[i] = z[k, i - 1] if i <= n else u[k, i - 1 - n]
        for h in range(units):
            total = 0.0
            for i in range(given):
                total += read[i] * hidden[i, h]
            root = math.sqrt(total * total + 1)
            read[given + h], slope[h] = (total + root - 1) / 2, (1 + total / root) / 2
        for i in range(n):
            total = 0.0
            for j in range(given + units):
                total += read[j] * drive[j, i]
            z[k + 1, i] = min(max(z[k, i] + rate * (total - z[k, i]), -limit), limit)
        if not len(by_weights):
            continue
        for i in range(n):
            following = by_weights[k + 1, i]
            following[:] = 0
            if abs(z[k + 1, i]) == limit:
                continue
            for j in range(n):
                step[i, j] = rate * drive[1 + j, i] + (1 - rate) * (i == j)
            for h in range(units):
                through[i, h] = rate * drive[given + h, i] * slope[h]
                for j in range(n):
                    step[i, j] += through[i, h] * hidden[1 + j, h]
            for j in range(n):
                factor, before = step[i, j], by_weights[k, j]
                for w in range(len(following)):
                    following[w] += factor * before[w]
            for j in range(given):
                for h in range(units):
                    following[j * units + h] += through[i, h] * read[j]
            for j in range(given + units):
                following[hidden.size + j * n + i] += rate * read[j]
