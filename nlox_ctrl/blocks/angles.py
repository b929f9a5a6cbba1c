"""Angles. Inside the observer each is a cosine and a sine, which do not jump where it wraps.

The cosine takes the angle's place in its group, and the sines follow the group.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import Channels

# Keeps a band finite where the cosine and the sine are both estimated as 0.
_LEAST_SQUARE = 1e-16


@dataclass(frozen=True, eq=False)
class Angles:
    """The signals as the user has them, of which some have a period."""

    y: Channels
    u: Channels
    x: Channels


def inner_names(names: tuple[str, ...], periods: Array) -> tuple[str, ...]:
    pairs = list(zip(names, periods, strict=True))
    first = [f"cos({name})" if period else name for name, period in pairs]
    return (*first, *(f"sin({name})" for name, period in pairs if period))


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
    if not group.periods.any():
        return inner
    others, cosines, sines, place = _matrices(group.periods)
    period, start = place @ group.periods, place @ np.where(group.periods > 0, group.low, 0)
    turns = ops.atan2(inner @ sines, inner @ cosines) * (0.5 / np.pi) - start / period
    return inner @ others + ((turns - ops.floor(turns)) * period + start) @ place


def half_width(ops: Any, inner: Any, half: Any, periods: Array) -> Any:
    """Return the user's half-widths from those of the inner estimate.

    An error moves the point along the circle, so its length is shared between the cosine and the
    sine. An uncertain angle has both near 0, and its band is then the whole circle.
    """
    if not periods.any():
        return half
    others, cosines, sines, place = _matrices(periods)
    squares, halves = (inner * inner) @ (cosines + sines), (half * half) @ (cosines + sines)
    radians = ops.sqrt((halves + np.pi**2 * _LEAST_SQUARE) / (squares + _LEAST_SQUARE))
    turns = ops.minimum(radians, np.pi) * (0.5 / np.pi)
    return half @ others + (turns * (place @ periods)) @ place


def _matrices(periods: Array) -> tuple[Array, Array, Array, Array]:
    """Return what picks the plain signals, the cosines and the sines, and what places angles."""
    size, at = len(periods), np.flatnonzero(periods)
    inner = np.eye(size + len(at))
    return inner[:, :size] * (periods == 0), inner[:, at], inner[:, size:], np.eye(size)[at]
