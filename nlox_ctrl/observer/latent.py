"""A latent state and its dynamics, learned from inputs and outputs alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from nlox_ctrl.observer.network import Dense, Network, perceptron
from nlox_ctrl.observer.sample import Sample
from nlox_ctrl.tape.recorder import Recorder, Value


@dataclass(frozen=True, eq=False)
class Latent:
    """An observer of the latent state, and a model of it on standardised signals."""

    encoder: Network
    hidden: tuple[Dense, ...]
    gate: Dense
    drive: Dense
    output: Dense

    @property
    def size(self) -> int:
        return len(self.gate.bias)

    def transition(self, ops: Any, latent: Any, u: Any) -> Any:
        """Return the next latent state: each entry moves part of the way to a learned target."""
        given = hidden = ops.concat([latent, u])
        for layer in self.hidden:
            hidden = ops.tanh(layer(hidden))
        both = ops.concat([given, hidden])
        return latent + ops.sigmoid(self.gate(both)) * (self.drive(both) - latent)


@dataclass(frozen=True, eq=False)
class LatentReadout:
    """Physical states as a function of the latent state."""

    layers: tuple[Dense, ...]

    def estimate(self, ops: Recorder, sample: Sample) -> Value:
        return perceptron(ops, self.layers, sample.latent)
