"""The equations' operations on arrays and on intervals, and the bounds that these prove."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np

from nlox_ctrl.core.arrays import Array

ARRAYS: Any = SimpleNamespace(
    tanh=np.tanh,
    sin=np.sin,
    cos=np.cos,
    atan2=np.arctan2,
    sqrt=np.sqrt,
    less=np.less,
    maximum=np.maximum,
    minimum=np.minimum,
    floor=np.floor,
    clip=np.clip,
    select=np.where,
    finite=np.isfinite,
    column=lambda values, index: values[..., index : index + 1],
    concat=lambda parts: np.concatenate(parts, axis=-1),
)


@dataclass(frozen=True)
class Box:
    """A row of values, each somewhere from `low` to `high`."""

    low: Array
    high: Array

    __array_ufunc__ = None

    @staticmethod
    def between(low: float, high: float, size: int) -> Box:
        return Box(np.full(size, low), np.full(size, high))

    @property
    def radius(self) -> float:
        """The largest Euclidean norm of a row in the box."""
        return float(np.linalg.norm(np.maximum(-self.low, self.high)))

    def hull(self, other: Box) -> Box:
        return Box(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def __add__(self, other: Box | Array | float) -> Box:
        low, high = (other.low, other.high) if isinstance(other, Box) else (other, other)
        return Box(self.low + low, self.high + high)

    def __mul__(self, factor: Array | float) -> Box:
        ends = self.low * factor, self.high * factor
        return Box(np.minimum(*ends), np.maximum(*ends))

    def __rsub__(self, other: float) -> Box:
        return self * -1 + other

    def __matmul__(self, matrix: Array) -> Box:
        rising, falling = np.maximum(matrix, 0), np.minimum(matrix, 0)
        return Box(self.low @ rising + self.high @ falling, self.high @ rising + self.low @ falling)

    __rmul__ = __mul__


class BoxOps:
    """The equations' `ops` on boxes."""

    def concat(self, parts: Sequence[Box]) -> Box:
        return Box(np.concatenate([p.low for p in parts]), np.concatenate([p.high for p in parts]))

    def tanh(self, a: Box) -> Box:
        return Box(np.tanh(a.low), np.tanh(a.high))

    def maximum(self, a: Box, b: float) -> Box:
        return Box(np.maximum(a.low, b), np.maximum(a.high, b))

    def sigmoid(self, a: Box) -> Box:
        return self.tanh(a * 0.5) * 0.5 + 0.5


BOXES: Any = BoxOps()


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
        """Return its share of the estimates, each divided by its state's range."""

    def lipschitz(self) -> float:
        """An upper bound on the gain of `decode` from z."""


def norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def chain_gain(layers: Sequence[Any], weight: Array | float = 1.0) -> float:
    """Bound the gain of a tanh network, its outputs scaled by `weight`: tanh's gain is ≤ 1."""
    return math.prod(norm(layer.weight) for layer in layers[:-1]) * norm(layers[-1].weight * weight)
