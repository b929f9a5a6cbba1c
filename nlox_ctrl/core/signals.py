"""The signals that a step reads and estimates, with their usual ranges, and its status."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import whole
from nlox_ctrl.core.metrics import span
from nlox_ctrl.core.trajectory import MAX_CHANNELS, check_names

# Signals are clipped this many ranges outside the training range, which keeps all values finite.
CLIP_RANGES = 10.0
RANGE_MARGIN = 0.02
# A default that is filled in once the number of signals is known.
_NONE: Any = None


@dataclass(frozen=True, eq=False)
class Channels:
    """A group of signals, with their statistics in the training data.

    `periods` is 0 for all but angles, which lie from `low` to one period above it. `bounds` holds
    the physical limits, as [lower, upper][signal]. Each of `vectors` lists states of unit length:
    the three of a direction, or the four of a rotation's quaternion.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    low: Array
    high: Array
    mean: Array
    scale: Array
    periods: Array = _NONE
    bounds: Array = _NONE
    vectors: tuple[tuple[int, ...], ...] = ()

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
        """Return `a - b`, the short way round for an angle, and as a distance for a vector."""
        return circle.difference(a, b, self.periods, self.vectors)

    def wrapped(self, ops: Any, values: Any) -> Any:
        """Return the values, with each angle moved into its period."""
        return circle.wrap_on(ops, values, self.periods, self.low)

    def by_vector(self, variances: Any) -> Any:
        """Return a row of variances, in which each entry of a unit vector has that of all of it."""
        joined = np.eye(len(self.names))
        for at in self.vectors:
            joined[np.ix_(at, at)] = 1
        return variances @ joined if self.vectors else variances

    def within_circle(self, ops: Any, half_widths: Any) -> Any:
        """Return the half-widths of bands, of which an angle's covers at most the whole circle."""
        if not self.periods.any():
            return half_widths
        return ops.minimum(half_widths, np.where(self.periods > 0, self.periods / 2, np.inf))

    def bounded(self, ops: Any, values: Any) -> Any:
        """Return the values, kept within the physical limits."""
        lower, upper = self.bounds
        values = ops.maximum(values, lower) if np.isfinite(lower).any() else values
        return ops.minimum(values, upper) if np.isfinite(upper).any() else values

    def standardise(self, raw: Any) -> Any:
        return (raw - self.mean) * (1 / self.scale)

    def restore(self, standard: Any) -> Any:
        """Undo `standardise`."""
        return standard * self.scale + self.mean

    def validate(self) -> None:
        """Raise ValueError unless these could be real signals."""
        check_names("signal names", self.names)
        size = whole("the number of signals", len(self.names), 0, 2 * MAX_CHANNELS)
        tables = self.low, self.high, self.mean, self.scale, self.periods, *self.bounds
        if any(table.shape != (size,) for table in tables) or not (self.scale > 0).all():
            raise ValueError("its scaling does not match its signals")
        if (self.periods < 0).any() or (self.bounds[0] > self.bounds[1]).any():
            raise ValueError("a period is negative, or a lower bound is above the upper one")
        entries = [whole("a vector's entry", at, 0, size - 1) for v in self.vectors for at in v]
        if len(set(entries)) < len(entries) or {*map(len, self.vectors)} - {3, 4}:
            raise ValueError("its directions or rotations do not match its states")
        if len(self.units) != size:
            raise ValueError("its units do not match its signals")


class Signals(NamedTuple):
    """An estimator's measurements, inputs and states."""

    y: Channels
    u: Channels
    x: Channels

    @property
    def names(self) -> tuple[str, ...]:
        return self.y.names + self.u.names + self.x.names

    @property
    def units(self) -> dict[str, str]:
        """The unit of each signal that has one."""
        pairs = (zip(group.names, group.units, strict=True) for group in self)
        return {name: unit for group in pairs for name, unit in group if unit}


class Status(enum.IntFlag):
    """The bits of an estimator's status, the same in Python and in every export. 0: all is well.

    Examples:
        >>> stuck = observer.assess(run.y, run.u).status & nc.Status.SENSOR_STUCK > 0
    """

    WARMING_UP = 1
    MEASUREMENT_MISSING = 2
    MEASUREMENT_REJECTED = 4
    INPUT_MISSING = 8
    SENSOR_STUCK = 16
    OUT_OF_RANGE = 32
    PLANT_CHANGED = 64
    RESTARTED = 128
    INPUT_REJECTED = 256
    NEW_GROUND = 512
    RECOVERING = 1024
    LAB_REJECTED = 2048
    LAB_DRIFT = 4096


# The bands already allow for these. Any other bit is an alarm.
ROUTINE = Status.WARMING_UP | Status.MEASUREMENT_MISSING | Status.INPUT_MISSING
