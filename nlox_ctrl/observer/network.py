"""The default structure: gated stable filters and a learned inverse.

    h     = tanh(W f)                                    f: the features, and earlier stages' z
    rate  = RATE_FLOOR + (1 - RATE_FLOOR) sigmoid(G [f; h])
    z'    = z + rate * (D [f; h] - z)                    the rate is 1 at a cold start
    out   = R [f; z'; decoder(f, z')]

A stage's own `z` feeds neither its rate nor its drive. So two copies converge whatever the weights
are, `z` is bounded, and training is a linear scan between large matrix products. `ops` is a tape
recorder, or the same few operations in PyTorch.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from nlox_ctrl.observer.sample import Sample
from nlox_ctrl.shapes import Array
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

    @property
    def size(self) -> int:
        return len(self.gate.bias)

    def rate_and_drive(self, ops: Any, features: Any, first: Any) -> tuple[Any, Any]:
        both = ops.concat([features, ops.tanh(self.hidden(features))])
        rate = ops.sigmoid(self.gate(both)) * (1 - RATE_FLOOR) + RATE_FLOOR
        return rate + first * (1 - rate), self.drive(both)


def advance(z: Any, rate: Any, drive: Any) -> Any:
    """One step of first-order filters."""
    return z + rate * (drive - z)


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

    def step(self, ops: Recorder, features: Value, first: Value) -> Value:
        for stage in self.stages:
            z = ops.memory(stage.size)
            z = ops.store(z, advance(z, *stage.rate_and_drive(ops, features, first)))
            features = ops.concat([features, z])
        return self.decode(ops, features)

    def estimate(self, ops: Recorder, sample: Sample) -> Value:
        return self.step(ops, sample.features(ops), sample.first)
