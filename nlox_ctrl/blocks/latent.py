"""A latent state and its dynamics, learned from inputs and outputs alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from nlox_ctrl.blocks.bounds import ARRAYS, Proof, chain_gain
from nlox_ctrl.blocks.network import Dense, Network, perceptron
from nlox_ctrl.blocks.sample import Sample
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.recorder import Recorder, Value


@dataclass(frozen=True, eq=False)
class Latent:
    """An observer of the latent state, and a model of it on standardised signals.

    Attributes:
        limit: If it is set, the hidden units are smooth ramps in place of tanh, and the latent
            state is kept within this much of zero.
        saturation: The least and the greatest value of each output, as two rows.
    """

    encoder: Network
    hidden: tuple[Dense, ...]
    gate: Dense
    drive: Dense
    output: Dense
    limit: float | None = None
    saturation: Array | None = None

    @property
    def size(self) -> int:
        return len(self.gate.bias)

    def transition(self, ops: Any, latent: Any, u: Any) -> Any:
        """Return the next latent state: each entry moves part of the way to a learned target."""
        given = hidden = ops.concat([latent, u])
        for layer in self.hidden:
            sums = layer(hidden)
            hidden = ops.tanh(sums) if self.limit is None else _ramp(ops, sums)
        both = ops.concat([given, hidden])
        following = latent + ops.sigmoid(self.gate(both)) * (self.drive(both) - latent)
        return following if self.limit is None else ops.clip(following, -self.limit, self.limit)

    def outputs(self, ops: Any, latent: Any) -> Any:
        """Return the standardised outputs at a latent state."""
        y = self.output(latent)
        return y if self.saturation is None else ops.clip(y, *self.saturation)


def _ramp(ops: Any, sums: Any) -> Any:
    return (sums + ops.sqrt(sums * sums + 1.0) - 1.0) * 0.5


@dataclass(frozen=True, eq=False)
class LatentReadout:
    """Physical states as a function of the latent state."""

    layers: tuple[Dense, ...]

    def estimate(self, ops: Recorder, sample: Sample) -> Value:
        return perceptron(ops, self.layers, sample.latent)

    def bounds(self, weight: Array, rotating: int = 0) -> ReadoutBounds:
        return ReadoutBounds(self.layers, weight)


class ReadoutBounds:
    name, size, flags = "latent read-out", 0, 0

    def __init__(self, layers: tuple[Dense, ...], weight: Array) -> None:
        self._layers, self._weight = layers, weight

    def prove(self, sample: Any) -> Proof:
        return Proof(0.0, 0.0)

    def decode(self, features: Array, z: Array) -> Array:
        return perceptron(ARRAYS, self._layers, z) * self._weight

    def lipschitz(self) -> float:
        return chain_gain(self._layers, self._weight)
