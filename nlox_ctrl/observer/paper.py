"""The observer of Woelk, Morris and Tang, to the letter.

z[k+1] = z[k] + ts (A z[k] + B y[k] + omega(z[k]) u[k]),   z[0] = 0,   x_hat[k] = T(z[k])
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlox_ctrl.observer.network import Dense, perceptron
from nlox_ctrl.observer.sample import Sample
from nlox_ctrl.shapes import Array
from nlox_ctrl.tape.recorder import Recorder, Value


@dataclass(frozen=True, eq=False)
class PaperObserver:
    """`omega` gives an (nz, nu) matrix, row by row. `decoders` is one network, or one a state.

    The gains and offsets lead from standardised `y` and `u` to the paper's own scaling, and from
    that back to standardised `x`.
    """

    a: Array
    b: Array
    ts: float
    omega: tuple[Dense, ...]
    decoders: tuple[tuple[Dense, ...], ...]
    y_gain: Array
    y_offset: Array
    u_gain: Array
    u_offset: Array
    x_gain: Array
    x_offset: Array

    def estimate(self, ops: Recorder, sample: Sample) -> Value:
        size, u = len(self.a), sample.u * self.u_gain + self.u_offset
        z = ops.memory(size)
        y_prev = (sample.y - sample.y_change) * self.y_gain + self.y_offset
        slope = z @ self.a.T + y_prev @ self.b.T
        if u.width:
            products = perceptron(ops, self.omega, z) * ops.concat([u] * size)
            slope = slope + products @ np.repeat(np.eye(size), u.width, axis=0)
        z = ops.store(z, (z + self.ts * slope) * (1 - sample.first))
        decoded = ops.concat([perceptron(ops, layers, z) for layers in self.decoders])
        return decoded * self.x_gain + self.x_offset
