"""A network's sizes, and its weights as one flat vector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.blocks.network import Dense, Network, Stage
from nlox_ctrl.core.arrays import Floats
from nlox_ctrl.training.engines.compiled.fastmath import f32
from nlox_ctrl.training.plan import Plan

SIZES = ("stages", "filters", "hidden", "depth", "width")


def unflatten(flat: Any, shapes: Sequence[tuple[int, int]]) -> list[Dense]:
    """Return the layers in a flat array or tensor. Row 0 of each matrix is its bias."""
    layers, at = [], 0
    for rows, columns in shapes:
        matrix = flat[at : at + rows * columns].reshape(rows, columns)
        layers.append(Dense(matrix[1:], matrix[0]))
        at += rows * columns
    return layers


def flatten(layers: Sequence[Dense]) -> Floats:
    return np.concatenate([np.vstack([d.bias, d.weight]).ravel() for d in layers]).astype(f32)


def random_layer(rng: np.random.Generator, shape: tuple[int, int], gain: float) -> Dense:
    weight = rng.normal(size=(shape[0] - 1, shape[1])) * gain / np.sqrt(max(shape[0] - 1, 1))
    return Dense(weight, rng.normal(size=shape[1]) * 0.3 * gain)


def layers_of(network: Network) -> list[Dense]:
    filters = [layer for s in network.stages for layer in (s.hidden, s.gate, s.drive)]
    return [*filters, *network.decoder, network.readout]


def idle_features(features: Floats) -> list[int]:
    """Return those that are zero all along. Their untrained weights would only add noise."""
    return [int(j) for j in np.flatnonzero(~features.any(axis=0))]


@dataclass(frozen=True)
class Architecture:
    """`stages` stages of `filters` filters and `hidden` tanh units, then `depth` tanh layers."""

    features: int
    outputs: int
    stages: int
    filters: int
    hidden: int
    depth: int
    width: int

    @classmethod
    def planned(cls, plan: Plan, features: int, outputs: int) -> Architecture:
        return cls(
            features, outputs, plan.stages, plan.filters, plan.hidden, plan.depth, plan.width
        )

    @classmethod
    def of(cls, network: Network) -> Architecture:
        stages, decoder = network.stages, network.decoder
        return cls(
            features=len(stages[0].hidden.weight),
            outputs=len(network.readout.bias),
            stages=len(stages),
            filters=stages[0].size,
            hidden=len(stages[0].hidden.bias),
            depth=len(decoder),
            width=len(decoder[0].bias),
        )

    @property
    def shapes(self) -> list[tuple[int, int]]:
        shapes, known = [], 1 + self.features
        for _ in range(self.stages):
            shapes += [(known, self.hidden), *[(known + self.hidden, self.filters)] * 2]
            known += self.filters
        shapes += [(known, self.width), *[(1 + self.width, self.width)] * (self.depth - 1)]
        return [*shapes, (known + self.width, self.outputs)]

    def network(self, flat: Any) -> Network:
        """Return the network whose weights are views of `flat`, an array or a tensor."""
        layers = unflatten(flat, self.shapes)
        stages = tuple(Stage(*layers[3 * s : 3 * s + 3]) for s in range(self.stages))
        return Network(stages, tuple(layers[3 * self.stages : -1]), layers[-1])

    def finished(self, flat: Floats, idle: list[int]) -> Network:
        """Return the network in float64, blind to the `idle` features."""
        network = self.network(flat.astype(np.float64))
        layers = layers_of(network)
        for layer in (*layers[: 3 * self.stages + 1], layers[-1]):
            layer.weight[idle] = 0
        return network

    def initial(self, rng: np.random.Generator, memory: float) -> Floats:
        """Return random weights, with time constants spread from one sample to `memory`."""
        gains = [0.7, 0.1, 0.7] * self.stages + [0.7] * self.depth + [0.0]
        layers = [random_layer(rng, *entry) for entry in zip(self.shapes, gains, strict=True)]
        for gate in layers[1 : 3 * self.stages : 3]:
            gate.bias[:] = -np.log(np.geomspace(0.5, memory, self.filters))
        return flatten(layers)
