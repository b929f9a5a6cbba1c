"""Interval arithmetic, in which the observer's own equations give bounds on their values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array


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
