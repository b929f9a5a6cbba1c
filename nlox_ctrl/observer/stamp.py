"""One entry of the state, which tells the observer that wrote it from others of the same size.

A step writes it and never reads it. Files of format 1 have none, so their states keep their size.
"""

from __future__ import annotations

import dataclasses
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError

if TYPE_CHECKING:
    from nlox_ctrl.observer.model import Model

# A stamp is an odd number of these, below 1. A float holds it exactly, and damage seldom gives one.
_UNIT = 2.0**-21


def stamp_of(model: Model) -> float:
    """Return a checksum of the weights that give the state its meaning."""
    checksum = 0
    for array in _arrays((model.signals, model.parts, model.guard, model.latent, model.lab)):
        checksum = zlib.crc32(array.astype("<f8").tobytes(), checksum)
    return (checksum | 1) * _UNIT % 1


def check_stamps(model: Model, states: Array) -> None:
    """Refuse states (runs, size) that another observer stamped. Cold and damaged ones pass."""
    if model.alarms is None or not states.any():
        return
    found = states[:, model.stamp_at]
    stamps = found[(found > 0) & (found < 1)]
    stamps = stamps[stamps / _UNIT % 2 == 1]
    if (stamps != model.stamp).any():
        raise NloxError(
            "This state comes from another observer, and means nothing to this one. Go on with "
            "the observer that made it, or start cold from initial_state()."
        )


def _arrays(value: Any) -> Iterator[Array]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for entry in value:
            yield from _arrays(entry)
    elif dataclasses.is_dataclass(value):
        yield from _arrays(tuple(getattr(value, f.name) for f in dataclasses.fields(value)))
