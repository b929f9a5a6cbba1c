"""Signals as the observer sees them: standardised, with no gaps, and with a start-up clock.

The "inner" signals have a cosine and a sine for each angle. The cosine takes the angle's place in
its group, and the sines follow the group.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from nlox_ctrl.blocks import sphere
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import Vectors
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.tape.recorder import Recorder, Value

if TYPE_CHECKING:
    from nlox_ctrl.blocks.bounds import PartBounds

# Keeps a band finite where the cosine and the sine are both estimated as 0.
_LEAST_SQUARE = 1e-16


@dataclass(frozen=True, eq=False)
class Angles:
    """The signals as the user has them, of which some have a period or a unit length."""

    y: Channels
    u: Channels
    x: Channels


def inner_names(names: tuple[str, ...], periods: Array, vectors: Vectors = ()) -> tuple[str, ...]:
    pairs = list(zip(names, periods, strict=True))
    first = [f"cos({name})" if period else name for name, period in pairs]
    sines = [f"sin({name})" for name, period in pairs if period]
    return (*first, *sines, *sphere.matrix_names(names, vectors))


def embed(ops: Any, values: Any, periods: Array) -> Any:
    """Return the inner signals of a group."""
    if not periods.any():
        return values
    turned = values * (2 * np.pi / np.where(periods > 0, periods, np.inf))
    # A product with a matrix would spread one signal's NaN to the others.
    sines = ops.sin(ops.concat([ops.column(turned, j) for j in np.flatnonzero(periods)]))
    return ops.concat([ops.select((periods > 0) * 1.0, ops.cos(turned), values), sines])


def recover(ops: Any, inner: Any, group: Channels) -> Any:
    """Return the user's signals from finite inner ones, each angle within its own period."""
    inner = sphere.recovered(ops, inner, group.vectors, _with_sines(group))
    if not group.periods.any():
        return inner
    others, cosines, sines, place = _matrices(group.periods)
    period, start = place @ group.periods, place @ np.where(group.periods > 0, group.low, 0)
    turns = ops.atan2(inner @ sines, inner @ cosines) * (0.5 / np.pi) - start / period
    return inner @ others + ((turns - ops.floor(turns)) * period + start) @ place


def half_width(ops: Any, inner: Any, half: Any, group: Channels) -> Any:
    """Return the user's half-widths from those of the inner estimate.

    An error moves the point along the circle, so its length is shared between the cosine and the
    sine. An uncertain angle has both near 0, and its band is then the whole circle.
    """
    half = sphere.half_widths(ops, half, group.vectors, size := _with_sines(group))
    if not (periods := group.periods).any():
        return half
    inner, (others, cosines, sines, place) = inner[:size], _matrices(periods)
    squares, halves = (inner * inner) @ (cosines + sines), (half * half) @ (cosines + sines)
    radians = ops.sqrt((halves + np.pi**2 * _LEAST_SQUARE) / (squares + _LEAST_SQUARE))
    turns = ops.minimum(radians, np.pi) * (0.5 / np.pi)
    return half @ others + (turns * (place @ periods)) @ place


def _with_sines(group: Channels) -> int:
    return len(group.names) + int(np.count_nonzero(group.periods))


def _matrices(periods: Array) -> tuple[Array, Array, Array, Array]:
    """Return what picks the plain signals, the cosines and the sines, and what places angles."""
    size, at = len(periods), np.flatnonzero(periods)
    inner = np.eye(size + len(at))
    return inner[:, :size] * (periods == 0), inner[:, at], inner[:, size:], np.eye(size)[at]


# The clock's entries rise from 0 to 1 at these rates, so that gains can be high after a cold
# start and fall later, as a Kalman filter's do.
CLOCK_RATES = np.array([1.0, 0.3, 0.07])
# What a network reads, in order. Stored weights rest on this, so new features go at the end.
FEATURES = ("y", "y_change", "u", "cold", "delayed", "gap", "rotating")
MAX_LAG = 2000


@dataclass(frozen=True, eq=False)
class Sample:
    """One step's standardised signals.

    Attributes:
        y_change: Since the last sample. Like `u`, it is 0 at a cold start.
        cold: The clock, counting down from 1 to 0.
        delayed: Signals of some samples ago, one for each of the model's `delays`.
        gap: For each sensor 0 if it was measured, else from 1 towards 2 as the gap grows. It is
            empty in a model that does not read gaps.
        rotating: The outputs of the model's rotating filters.
        latent: The latent state, where the observer has a latent model.
    """

    y: Value
    y_change: Value
    u: Value
    cold: Value
    delayed: Value
    gap: Value
    rotating: Value
    latent: Value | None = None

    @property
    def first(self) -> Value:
        """1 at a cold start, else 0."""
        return self.cold[:1]

    def features(self, ops: Recorder) -> Value:
        return ops.concat([getattr(self, name) for name in FEATURES])

    def columns(self) -> dict[str, range]:
        """Return where each of FEATURES lies in `features`."""
        widths = [getattr(self, name).width for name in FEATURES]
        ends = zip(FEATURES, widths, np.cumsum(widths), strict=True)
        return {name: range(end - width, end) for name, width, end in ends}


@dataclass(frozen=True)
class Delay:
    """A memory for a dead time: entry `signal` of [y; u_prev], `lag` samples ago."""

    signal: int
    lag: int

    def read(self, ops: Recorder, y: Value, u: Value, cold: Value) -> Value:
        # The first input arrives a sample after the first measurement.
        samples = 1.5 if self.signal >= y.width else 0.5
        starting = ops.less((1 - CLOCK_RATES[1]) ** samples, cold[1:2])
        return ops.delayed(ops.concat([y, u])[self.signal : self.signal + 1], self.lag, starting)


class Part(Protocol):
    """A structure that estimates the standardised states."""

    def estimate(self, ops: Recorder, sample: Sample) -> Value: ...

    def bounds(self, weight: Array, rotating: int = 0) -> PartBounds:
        """Return the bounds that the diagnostics use, with its estimates times `weight`.

        The last `rotating` features come from rotating filters.
        """


def tick(ops: Recorder) -> Value:
    """Return the start-up clock, and advance it."""
    elapsed = ops.memory(len(CLOCK_RATES), 1.5)
    cold = ops.concat([ops.flag(1 - elapsed[:1]), 1 - elapsed[1:]])
    ops.store(elapsed, elapsed + cold * CLOCK_RATES)
    return cold
