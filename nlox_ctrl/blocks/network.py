"""The default structure: gated stable filters and a learned inverse.

    h     = tanh(W f)                                    f: the features, and earlier stages' z
    rate  = RATE_FLOOR + (1 - RATE_FLOOR) sigmoid(G [f; h])
    z'    = (1 - rate) Rot z + rate D [f; h]             the rate is 1 at a cold start
    out   = R [f; z'; decoder(f, z')]

`Rot` turns some pairs of filters by constant angles, which gives complex poles and changes no
length. A stage's own `z` feeds neither its rate nor its drive. So two copies converge whatever the
weights are, `z` is bounded, and training is a linear scan between large matrix products. `ops`
records a tape, or runs in PyTorch, or bounds the values by intervals.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nlox_ctrl.blocks.bounds import ARRAYS, BOXES, Box, Proof, norm
from nlox_ctrl.blocks.sample import Sample
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.recorder import Recorder, Value

# The slowest pole is 1 - RATE_FLOOR. Any slower, and float32 exports would round updates away.
RATE_FLOOR = 1e-4


@dataclass(frozen=True, eq=False)
class Dense:
    """An affine layer, with `weight` stored [in][out]."""

    weight: Array
    bias: Array

    def __call__(self, row: Any) -> Any:
        return row @ self.weight + self.bias


def perceptron(ops: Any, layers: tuple[Dense, ...], row: Any) -> Any:
    """Apply tanh layers, then a linear last one."""
    for layer in layers[:-1]:
        row = ops.tanh(layer(row))
    return layers[-1](row)


@dataclass(frozen=True, eq=False)
class Stage:
    """A bank of first-order filters whose rates and drives depend on the features."""

    hidden: Dense
    gate: Dense
    drive: Dense
    angles: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def size(self) -> int:
        return len(self.gate.bias)

    def rate_and_drive(self, ops: Any, features: Any, first: Any) -> tuple[Any, Any]:
        both = ops.concat([features, ops.tanh(self.hidden(features))])
        opening = ops.maximum(ops.sigmoid(self.gate(both)), first)
        return opening * (1 - RATE_FLOOR) + RATE_FLOOR, self.drive(both)


@dataclass(frozen=True, eq=False)
class Network:
    """Stages in series, then a tanh decoder with a linear path beside it."""

    stages: tuple[Stage, ...]
    decoder: tuple[Dense, ...]
    readout: Dense

    def decode(self, ops: Any, features: Any) -> Any:
        hidden = features
        for layer in self.decoder:
            hidden = ops.tanh(layer(hidden))
        return self.readout(ops.concat([features, hidden]))

    def filtered(self, ops: Any, features: Any, first: Any) -> Any:
        """Return the features, followed by each stage's z."""
        for stage in self.stages:
            z = ops.filters(stage.size, stage.angles)(*stage.rate_and_drive(ops, features, first))
            features = ops.concat([features, z])
        return features

    def step(self, ops: Recorder, features: Value, first: Value) -> Value:
        return self.decode(ops, self.filtered(ops, features, first))

    def estimate(self, ops: Recorder, sample: Sample) -> Value:
        return self.step(ops, sample.features(ops), sample.first)

    def bounds(self, weight: Array, rotating: int = 0) -> NetworkBounds:
        return NetworkBounds(self, weight, rotating)


class NetworkBounds:
    name, flags = "network", 0

    def __init__(self, network: Network, weight: Array, rotating: int) -> None:
        self.size = sum(stage.size for stage in network.stages)
        self._network, self._weight, self._rotating = network, weight, rotating

    def boxes(self, features: Box) -> tuple[float, Box, Box]:
        """Return the least rate of any filter, and the boxes of z and of the output.

        z starts on its drive and each step moves it part of the way to the next, so it never
        leaves the box of the drives. A pair's squared length gains at most that of its drive a
        step, and loses a share of at least its least rate.
        """
        least, given = 1.0, len(features.low)
        for stage in self._network.stages:
            rate, drive = stage.rate_and_drive(BOXES, features, 0.0)
            if n := len(stage.angles):
                squares = np.maximum(-drive.low, drive.high)[: 2 * n].reshape(2, n) ** 2
                slowest = rate.low[: 2 * n].reshape(2, n).min(axis=0)
                radii = np.tile(np.sqrt(squares.sum(axis=0) / slowest), 2)
                drive = BOXES.concat(
                    [Box(-radii, radii), Box(drive.low[2 * n :], drive.high[2 * n :])]
                )
            least, features = min(least, float(rate.low.min())), BOXES.concat([features, drive])
        z = Box(features.low[given:], features.high[given:])
        return least, z, self._network.decode(BOXES, features) * self._weight

    def prove(self, sample: Any) -> Proof:
        least, z, _ = self.boxes(sample.features(BOXES))
        return Proof(1 - least, z.radius)

    def decode(self, features: Array, z: Array) -> Array:
        return self._network.decode(ARRAYS, np.hstack([features, z])) * self._weight

    def lipschitz(self) -> float:
        first, *others = self._network.decoder
        given, readout = len(first.weight), self._network.readout.weight * self._weight
        rows = slice(given - self.size - self._rotating, given)
        hidden = norm(first.weight[rows]) * math.prod(norm(layer.weight) for layer in others)
        return norm(readout[rows]) + hidden * norm(readout[given:])
