"""The signals that a step reads and estimates, with their usual ranges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core import circle
from nlox_ctrl.core.archive import MAY_BE_INFINITE
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.metrics import span
from nlox_ctrl.tape.recorder import Recorder, Value

# Signals are clipped this many ranges outside the training range, which keeps all values finite.
CLIP_RANGES = 10.0
RANGE_MARGIN = 0.02
# A default that is filled in once the number of signals is known.
_NONE: Any = None


@dataclass(frozen=True, eq=False)
class Channels:
    """A group of signals, with their statistics in the training data.

    `periods` is 0 for all but angles, which lie from `low` to one period above it. `bounds` holds
    the physical limits, as [lower, upper][signal].
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    low: Array
    high: Array
    mean: Array
    scale: Array
    periods: Array = _NONE
    bounds: Array = field(default=_NONE, metadata=MAY_BE_INFINITE)

    def __post_init__(self) -> None:
        size = len(self.names)
        if self.periods is None:
            object.__setattr__(self, "periods", np.zeros(size))
        if self.bounds is None:
            object.__setattr__(self, "bounds", np.repeat([[-np.inf], [np.inf]], size, axis=1))

    @classmethod
    def between(
        cls, names: Sequence[str], low: ArrayLike, high: ArrayLike, units: Sequence[str] = ()
    ) -> Channels:
        """Return signals of which only the usual range is known."""
        least, most = (np.full(len(names), end, dtype=float) for end in (low, high))
        units = tuple(units) or ("",) * len(names)
        return cls(tuple(names), units, least, most, (least + most) / 2, span(least, most) / 2)

    @property
    def span(self) -> Array:
        """Each signal's training range, in its own unit."""
        return span(self.low, self.high)

    @property
    def relative_scale(self) -> Array:
        """What turns a standardised error into a share of the training range."""
        return self.scale / self.span

    def widened(self, ranges: float) -> tuple[Array, Array]:
        """Return the training limits, moved outwards by this many ranges."""
        return self.low - ranges * self.span, self.high + ranges * self.span

    def difference(self, a: Array, b: Array) -> Array:
        """Return `a - b`, the short way round for an angle."""
        return circle.difference(a, b, self.periods)

    def bounded(self, ops: Any, values: Any) -> Any:
        """Return the values, kept within the physical limits."""
        lower, upper = self.bounds
        values = ops.maximum(values, lower) if np.isfinite(lower).any() else values
        return ops.minimum(values, upper) if np.isfinite(upper).any() else values

    def standardise(self, raw: Value) -> Value:
        return (raw - self.mean) * (1 / self.scale)

    def restore(self, standard: Any) -> Any:
        """Undo `standardise`."""
        return standard * self.scale + self.mean

    def admit(self, ops: Recorder, raw: Value) -> tuple[Value, Value, Value]:
        """Return the standardised signals (0 where missing), which are present, which unusual."""
        present = ops.finite(raw)
        raw = ops.select(present, raw, self.mean)
        low, high = self.widened(RANGE_MARGIN)
        outside = ops.less(raw, low) + ops.less(high, raw)
        return self.standardise(ops.clip(raw, *self.widened(CLIP_RANGES))), present, outside


class Signals(NamedTuple):
    """An estimator's measurements, inputs and states."""

    y: Channels
    u: Channels
    x: Channels
