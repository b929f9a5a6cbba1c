"""The observer of Woelk, Morris and Tang, to the letter.

z[k+1] = z[k] + ts (A z[k] + B y[k] + omega(z[k]) u[k]),   z[0] = 0,   x_hat[k] = T(z[k])
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.blocks.bounds import ARRAYS, Box, Proof, chain_gain, norm
from nlox_ctrl.blocks.network import Dense, perceptron
from nlox_ctrl.blocks.sample import Sample
from nlox_ctrl.core.arrays import Array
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

    def derivative(self, ops: Any, z: Any, y: Any, u: Any) -> Any:
        """Return dz/dt, for signals in the paper's scaling."""
        size, linear = len(self.a), z @ self.a.T + y @ self.b.T
        if not self.omega:
            return linear
        products = perceptron(ops, self.omega, z) * ops.concat([u] * size)
        return linear + products @ np.repeat(np.eye(size), len(self.u_gain), axis=0)

    def decode(self, ops: Any, z: Any) -> Any:
        """Return the states, in the paper's scaling."""
        return ops.concat([perceptron(ops, layers, z) for layers in self.decoders])

    def scaled(self, y: Any, u: Any) -> tuple[Any, Any]:
        """Take standardised signals to the paper's scaling."""
        return y * self.y_gain + self.y_offset, u * self.u_gain + self.u_offset

    def estimate(self, ops: Recorder, sample: Sample) -> Value:
        def step(z: Value, y_prev: Value, u_prev: Value, first: Value) -> Value:
            return (z + self.ts * self.derivative(ops, z, y_prev, u_prev)) * (1 - first)

        signals = self.scaled(sample.y - sample.y_change, sample.u)
        z = ops.recur(len(self.a), step, *signals, sample.first)
        return self.decode(ops, z) * self.x_gain + self.x_offset

    def bounds(self, weight: Array, rotating: int = 0) -> PaperBounds:
        return PaperBounds(self, weight)


class PaperBounds:
    """z' = F z + ts d, where F = I + ts A and the drive is d = B y + ω(z) u."""

    name, flags = "paper", 0

    def __init__(self, paper: PaperObserver, weight: Array) -> None:
        self.size, self.paper, self._weight = len(paper.a), paper, weight

    def prove(self, sample: Any) -> Proof:
        """With FᵀPF − P = −ts I, ‖Fz‖²_P = ‖z‖²_P − ts ‖z‖² ≤ ρ² ‖z‖²_P for ρ² = 1 − ts / λmax.

        So ‖z'‖_P ≤ ρ ‖z‖_P + ts √λmax ‖d‖, and the sum of that series bounds z from z = 0.
        """
        # Imported here, since running an observer needs numpy alone.
        from scipy.linalg import solve_discrete_lyapunov

        paper, identity = self.paper, np.eye(self.size)
        step = identity + paper.ts * paper.a
        if abs(np.linalg.eigvals(step)).max() >= 1:
            return Proof(math.inf, math.inf)
        spectrum = np.linalg.eigvalsh(solve_discrete_lyapunov(step.T, paper.ts * identity))
        rho, skew = (
            math.sqrt(max(1 - paper.ts / spectrum[-1], 0)),
            (spectrum[-1] / spectrum[0]) ** 0.5,
        )
        y, u = paper.scaled(sample.y, sample.u)
        drive, feedback = norm(paper.b) * y.radius, 0.0
        if len(u.low):
            drive += (
                paper.omega[-1](Box.between(-1, 1, len(paper.omega[-1].weight))).radius * u.radius
            )
            feedback = paper.ts * chain_gain(paper.omega) * u.radius
        factor = min(norm(step) + feedback, rho + skew * feedback)
        return Proof(float(factor), float(skew * paper.ts * drive / (1 - rho)))

    def decode(self, features: Array, z: Array) -> Array:
        decoded = self.paper.decode(ARRAYS, z)
        return (decoded * self.paper.x_gain + self.paper.x_offset) * self._weight

    def lipschitz(self) -> float:
        decoders = self.paper.decoders
        weights = np.split(self.paper.x_gain * self._weight, len(decoders))
        return math.hypot(*map(chain_gain, decoders, weights))
