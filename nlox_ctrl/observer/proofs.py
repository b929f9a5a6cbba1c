"""What each part of an observer can prove of itself, from its weights and bounds on its signals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from nlox_ctrl.core.arrays import Array


@dataclass(frozen=True)
class Proof:
    """Each sample multiplies a gap in z by at most `factor`. From a cold start, ‖z‖ ≤ `radius`."""

    factor: float
    radius: float


class PartBounds(Protocol):
    """A part's state is z, of `size` entries, and then some start-up `flags`.

    A part of size 0 has no filters of its own, and decodes the latent state in place of z.
    """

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


def chain_gain(layers: Sequence[Any], weight: Array | float = 1.0) -> float:
    """Bound the gain of a tanh network, its outputs scaled by `weight`: tanh's gain is ≤ 1."""
    return math.prod(norm(layer.weight) for layer in layers[:-1]) * norm(layers[-1].weight * weight)
