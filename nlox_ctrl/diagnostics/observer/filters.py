"""All of an observer's filters taken together, with one state z."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nlox_ctrl.diagnostics.observer.intervals import BOXES, Box
from nlox_ctrl.diagnostics.observer.parts import (
    Filter,
    LinearFilter,
    NetworkFilter,
    PaperFilter,
    Proof,
    network_bounds,
)
from nlox_ctrl.observer.latent import LatentReadout
from nlox_ctrl.observer.linear import Linear
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Network
from nlox_ctrl.observer.paper import PaperObserver
from nlox_ctrl.observer.sample import CLOCK_RATES, Sample
from nlox_ctrl.shapes import Array
from nlox_ctrl.tape.channels import CLIP_RANGES, Channels

_STEP = 1e-5


class Filters:
    """The parts that have a state, in the order in which the observer keeps them.

    Attributes:
        columns: Where z lies in the state, counted from the end of the last part's.
        paper: The paper's filter, where the observer is that alone.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.parts: list[Filter] = []
        readouts = []
        for part, share in zip(model.parts, model.mix, strict=True):
            weight = share * model.x.relative_scale
            if isinstance(part, Network):
                self.parts.append(NetworkFilter("network", part, weight))
            elif isinstance(part, Linear):
                self.parts.append(LinearFilter(part, weight))
            elif isinstance(part, PaperObserver):
                self.parts.append(PaperFilter(part, weight))
            elif isinstance(part, LatentReadout):
                readouts.append((part.layers, weight))
        if model.latent is not None:
            weight = np.ones(model.latent.size) if model.parts else model.x.relative_scale
            self.parts.insert(0, NetworkFilter("latent", model.latent.encoder, weight, readouts))
        is_z = np.concatenate([np.arange(p.size + p.flags) < p.size for p in self.parts])
        self.columns = np.flatnonzero(is_z) - len(is_z)
        only = self.parts[0] if len(self.parts) == 1 else None
        self.paper = only if isinstance(only, PaperFilter) else None

    def prove(self, in_range: bool) -> list[Proof]:
        """Prove each part, for any signals at all or for complete ones in the training range."""
        model, cold = self.model, Box.between(0, 1, len(CLOCK_RATES))
        y, u = (_signals(group, 0 if in_range else CLIP_RANGES) for group in (model.y, model.u))
        if model.guard is not None and not in_range:
            # The guard may put its own prediction in the place of a measurement.
            flags = Box.between(0, 1, 2 * len(y.low))
            y = y.hull(network_bounds(model.guard.predictor, BOXES.concat([y, flags, u, cold]))[2])
        boxes: list[Any] = [y, y + y * -1, u, cold]
        return [part.prove(Sample(*boxes)) for part in self.parts]

    def lipschitz(self) -> float:
        """Bound the decoder's gain from z to the estimates, in shares of each state's range."""
        return math.hypot(*(part.lipschitz() for part in self.parts))

    def decode(self, features: Array, z: Array) -> Array:
        pieces = np.split(z, np.cumsum([part.size for part in self.parts])[:-1], axis=1)
        total: Any = 0.0
        for part, piece in zip(self.parts, pieces, strict=True):
            total = total + part.decode(features, piece)
        return total


def _signals(group: Channels, ranges: float) -> Box:
    low, high = ((limit - group.mean) / group.scale for limit in group.widened(ranges))
    # Zero stands for a missing value, and for the input at a cold start.
    return Box(np.minimum(low, 0), np.maximum(high, 0))


def largest_gain(function: Callable[[Array], Array], rows: Array) -> float:
    """Return the largest norm of a row-wise function's Jacobian, by central differences."""
    steps = _STEP * np.eye(rows.shape[1])
    slopes = np.stack([function(rows + step) - function(rows - step) for step in steps], axis=2)
    return float(np.linalg.norm(slopes / (2 * _STEP), 2, axis=(1, 2)).max())
