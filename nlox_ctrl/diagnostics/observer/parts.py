"""What can be proved of each kind of filter, from its weights and bounds on its signals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from nlox_ctrl.diagnostics.observer.intervals import ARRAYS, BOXES, Box
from nlox_ctrl.observer.linear import Linear
from nlox_ctrl.observer.network import Dense, Network, perceptron
from nlox_ctrl.observer.paper import PaperObserver
from nlox_ctrl.shapes import Array


@dataclass(frozen=True)
class Proof:
    """Each sample multiplies a gap in z by at most `factor`. From a cold start, ‖z‖ ≤ `radius`."""

    factor: float
    radius: float


class Filter(Protocol):
    """A part of an observer. Its state is z, of `size` entries, and then some start-up `flags`."""

    name: str
    size: int
    flags: int

    def prove(self, sample: Any) -> Proof:
        """`sample` is a Sample of boxes."""

    def decode(self, features: Array, z: Array) -> Array:
        """Return its share of the estimates, each over its state's range."""

    def lipschitz(self) -> float:
        """An upper bound on the gain of `decode` from z."""


def norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def chain_gain(layers: Sequence[Dense], weight: Array | float = 1.0) -> float:
    """Bound the gain of a tanh network, its outputs scaled by `weight`: tanh's slope is ≤ 1."""
    return math.prod(norm(layer.weight) for layer in layers[:-1]) * norm(layers[-1].weight * weight)


def network_bounds(network: Network, features: Box) -> tuple[float, Box, Box]:
    """Return the least rate of any filter, and the boxes of z and of the output.

    z starts on its drive and each step moves it part of the way to the next, so it never leaves
    the box of the drives.
    """
    least, given = 1.0, len(features.low)
    for stage in network.stages:
        rate, drive = stage.rate_and_drive(BOXES, features, 0.0)
        least, features = min(least, float(rate.low.min())), BOXES.concat([features, drive])
    return least, Box(features.low[given:], features.high[given:]), network.decode(BOXES, features)


class NetworkFilter:
    """The default structure. A latent encoder has `readouts`, each with its own weight."""

    flags = 0

    def __init__(
        self,
        name: str,
        network: Network,
        weight: Array,
        readouts: Sequence[tuple[tuple[Dense, ...], Array]] = (),
    ) -> None:
        self.name, self.size = name, sum(stage.size for stage in network.stages)
        self._network, self._weight, self._readouts = network, weight, readouts

    def prove(self, sample: Any) -> Proof:
        least, z, _ = network_bounds(self._network, sample.features(BOXES))
        return Proof(1 - least, z.radius)

    def decode(self, features: Array, z: Array) -> Array:
        out = self._network.decode(ARRAYS, np.hstack([features, z])) * self._weight
        read = [perceptron(ARRAYS, layers, out) * weight for layers, weight in self._readouts]
        return np.sum(read, axis=0) if read else out

    def lipschitz(self) -> float:
        first, *others = self._network.decoder
        given, readout = len(first.weight), self._network.readout.weight * self._weight
        rows = slice(given - self.size, given)
        hidden = norm(first.weight[rows]) * math.prod(norm(layer.weight) for layer in others)
        gain = norm(readout[rows]) + hidden * norm(readout[given:])
        return gain * (sum(chain_gain(*entry) for entry in self._readouts) if self._readouts else 1)


class LinearFilter:
    """The bank of fixed first-order filters."""

    name, flags = "linear", 1

    def __init__(self, linear: Linear, weight: Array) -> None:
        self.size, self._linear, self._weight = len(linear.readout.weight), linear, weight

    def prove(self, sample: Any) -> Proof:
        rates = self._linear.rates
        return Proof(float(1 - rates.min()), BOXES.concat([sample.y, sample.u] * len(rates)).radius)

    def decode(self, features: Array, z: Array) -> Array:
        return self._linear.readout(z) * self._weight

    def lipschitz(self) -> float:
        return norm(self._linear.readout.weight * self._weight)


class PaperFilter:
    """z' = F z + ts d, where F = I + ts A and the drive is d = B y + ω(z) u."""

    name, flags = "paper", 0

    def __init__(self, paper: PaperObserver, weight: Array) -> None:
        self.size, self.paper, self._weight = len(paper.a), paper, weight

    def scaled(self, y: Any, u: Any) -> tuple[Any, Any]:
        """Take standardised signals to the paper's scaling."""
        paper = self.paper
        return y * paper.y_gain + paper.y_offset, u * paper.u_gain + paper.u_offset

    def slope(self, z: Array, y: Array, u: Array) -> Array:
        """Return dz/dt for rows of z and of signals in the paper's scaling."""
        slope = z @ self.paper.a.T + y @ self.paper.b.T
        if not u.shape[1]:
            return slope
        omega = perceptron(ARRAYS, self.paper.omega, z).reshape(len(z), self.size, -1)
        return slope + np.einsum("rij,rj->ri", omega, u)

    def prove(self, sample: Any) -> Proof:
        """With FᵀPF − P = −ts I, ‖Fz‖²_P = ‖z‖²_P − ts ‖z‖² ≤ ρ² ‖z‖²_P for ρ² = 1 − ts / λmax.

        So ‖z'‖_P ≤ ρ ‖z‖_P + ts √λmax ‖d‖, and the sum of that series bounds z from z = 0.
        """
        paper, identity = self.paper, np.eye(self.size)
        step = identity + paper.ts * paper.a
        if abs(np.linalg.eigvals(step)).max() >= 1:
            return Proof(math.inf, math.inf)
        spectrum = np.linalg.eigvalsh(solve_discrete_lyapunov(step.T, paper.ts * identity))
        rho, skew = (
            math.sqrt(max(1 - paper.ts / spectrum[-1], 0)),
            (spectrum[-1] / spectrum[0]) ** 0.5,
        )
        y, u = self.scaled(sample.y, sample.u)
        drive, feedback = norm(paper.b) * y.radius, 0.0
        if len(u.low):
            drive += (
                paper.omega[-1](Box.between(-1, 1, len(paper.omega[-1].weight))).radius * u.radius
            )
            feedback = paper.ts * chain_gain(paper.omega) * u.radius
        factor = min(norm(step) + feedback, rho + skew * feedback)
        return Proof(float(factor), float(skew * paper.ts * drive / (1 - rho)))

    def decode(self, features: Array, z: Array) -> Array:
        decoded = ARRAYS.concat([perceptron(ARRAYS, layers, z) for layers in self.paper.decoders])
        return (decoded * self.paper.x_gain + self.paper.x_offset) * self._weight

    def lipschitz(self) -> float:
        decoders = self.paper.decoders
        weights = np.split(self.paper.x_gain * self._weight, len(decoders))
        return math.hypot(*map(chain_gain, decoders, weights))
