"""Makes an observer flag all but the data that it is known to serve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.metrics import limits
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.observer.model import Model
from nlox_ctrl.training.retraining import measuring

# Of the old range. In a narrower one, an ordinary move would be rejected as impossible.
_NARROWEST = 0.25


def narrowed(model: Model, start: Observer, runs: Sequence[Trajectory]) -> tuple[Model, str]:
    """Return the model with the runs' range where they leave out some of the old, and in words."""
    short = measuring.uncovered(start, runs)
    low, high = limits([measuring.read_by(run) for run in runs])
    pad = np.maximum(_NARROWEST * measuring.trained_range(start)[2] - (high - low), 0) / 2
    low, high = np.where(short, low - pad, np.nan), np.where(short, high + pad, np.nan)
    names = start.y_names + start.u_names
    ranges = [f"{names[j]} outside {low[j]:.4g} to {high[j]:.4g}" for j in np.flatnonzero(short)]
    return with_range(model, low, high), listing(ranges, 4)


def with_range(model: Model, low: Array, high: Array) -> Model:
    """Return the model with these limits for the user's y and u. NaN leaves one as it is."""
    sensors = len(model.signals.y.names)

    def moved(owner: Any) -> Any:
        for key, at in (("y", slice(sensors)), ("u", slice(sensors, None))):
            group, given = getattr(owner, key), np.flatnonzero(~np.isnan(low[at]))
            ends = np.array([group.low, group.high])
            ends[:, given] = low[at][given], high[at][given]
            owner = replace(owner, **{key: replace(group, low=ends[0], high=ends[1])})
        return owner

    return replace(moved(model), angles=model.angles and moved(model.angles))
