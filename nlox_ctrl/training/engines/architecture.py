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

SIZES = ("stages", "filters", "hidden", "depth", "width", "pairs")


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
    angles = np.concatenate([stage.angles for stage in network.stages])
    turns = [Dense(np.empty((0, len(angles))), angles)] * bool(len(angles))
    return [*filters, *network.decoder, network.readout, *turns]


def idle_features(features: Floats) -> list[int]:
    """Return the features that are always 0. Their untrained weights would only add noise."""
    return [int(j) for j in np.flatnonzero(~features.any(axis=0))]


@dataclass(frozen=True)
class Architecture:
    """`stages` stages of `filters` filters and `hidden` tanh units, then `depth` tanh layers.

    In each stage, so many `pairs` of filters rotate. Their angles are the last weights.
    """

    features: int
    outputs: int
    stages: int
    filters: int
    hidden: int
    depth: int
    width: int
    pairs: int = 0

    @classmethod
    def planned(cls, plan: Plan, features: int, outputs: int) -> Architecture:
        return cls(features, outputs, *(getattr(plan, name) for name in SIZES))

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
            pairs=len(stages[0].angles),
        )

    @property
    def shapes(self) -> list[tuple[int, int]]:
        shapes, known = [], 1 + self.features
        for _ in range(self.stages):
            shapes += [(known, self.hidden), *[(known + self.hidden, self.filters)] * 2]
            known += self.filters
        shapes += [(known, self.width), *[(1 + self.width, self.width)] * (self.depth - 1)]
        turns = [(1, self.stages * self.pairs)] * bool(self.pairs)
        return [*shapes, (known + self.width, self.outputs), *turns]

    def network(self, flat: Any) -> Network:
        """Return the network whose weights are views of `flat`, an array or a tensor."""
        layers = unflatten(flat, self.shapes)
        angles = (layers.pop().bias if self.pairs else np.zeros(0)).reshape(self.stages, self.pairs)
        stages = tuple(map(Stage, layers[::3], layers[1::3], layers[2::3], angles))
        return Network(stages, tuple(layers[3 * self.stages : -1]), layers[-1])

    def finished(self, flat: Floats, idle: list[int]) -> Network:
        """Return the network in float64, with zero weights on the `idle` features."""
        network = self.network(flat.astype(np.float64))
        layers = layers_of(network)
        for layer in (*layers[: 3 * self.stages + 1], network.readout):
            layer.weight[idle] = 0
        return network

    def initial(self, rng: np.random.Generator, memory: float, angle: float = 1.0) -> Floats:
        """Return random weights, with time constants spread from one sample to `memory`.

        The angles spread over the decade below `angle`. A pair's time constant is 1 / angle.
        """
        gains = [0.7, 0.1, 0.7] * self.stages + [0.7] * self.depth + [0.0]
        layers = [random_layer(rng, *entry) for entry in zip(self.shapes, gains, strict=False)]
        angles = np.geomspace(angle, angle / 10, self.pairs)
        real = np.geomspace(0.5, memory, self.filters - 2 * self.pairs)
        for gate in layers[1 : 3 * self.stages : 3]:
            gate.bias[:] = -np.log(np.r_[1 / angles, 1 / angles, real])
        return np.r_[flatten(layers), np.tile(angles, self.stages).astype(f32)]
