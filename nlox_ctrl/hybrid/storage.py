"""What the `.nlox` file of an observer and a filter holds. `archive.py` has the format."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core import archive
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.filters import storage as filters
from nlox_ctrl.filters.ekf import EKF
from nlox_ctrl.filters.filter import Filter
from nlox_ctrl.filters.smoother import Smoother
from nlox_ctrl.filters.ukf import UKF
from nlox_ctrl.hybrid.follower import GAP, Watch
from nlox_ctrl.hybrid.mixture import Mixture
from nlox_ctrl.observer import storage as observers
from nlox_ctrl.observer.model import Model

_METHODS: dict[str, type[Filter]] = {"ekf": EKF, "ukf": UKF, "smoother": Smoother}


@dataclass(frozen=True, eq=False)
class StoredHybrid:
    observer: Model
    filter: filters.StoredFilter
    watch: Watch
    mixture: Mixture


KINDS = observers.KINDS | filters.KINDS | {"hybrid": StoredHybrid}
KINDS |= {"watch": Watch, "mixture": Mixture}


def write(
    path: PathLike,
    model: Model,
    source: Filter,
    watch: Watch,
    mixture: Mixture,
    dt: float,
    info: Mapping[str, Any],
) -> None:
    stored = StoredHybrid(model, filters.as_stored(source), watch, mixture)
    archive.write(path, stored, KINDS, dt, info)


def restore(stored: archive.Stored) -> tuple[Model, Filter, Watch, Mixture]:
    """Return the parts, after checking that they fit together. Damage can raise any error."""
    data = stored.decode(StoredHybrid, KINDS)
    model, watch, mixture = data.observer, data.watch, data.mixture
    observers.check(model)
    source = filters.restore(data.filter, stored.dt, _METHODS)
    if model.bands is None or any(
        ours.names != theirs.names or not np.array_equal(ours.periods, theirs.periods)
        for ours, theirs in zip(model.signals, source.signals, strict=True)
    ):
        raise ValueError("its observer does not match its filter")
    by_sensor = watch.misfit_limit, watch.patience, watch.may_freeze
    if any(table.shape != (len(source.y_names),) or (table < 0).any() for table in by_sensor):
        raise ValueError("its limits do not match its sensors")
    shape = GAP + 1, len(source.x_names)
    if mixture.shares.shape != shape or mixture.factors.shape != (*shape, len(mixture.levels)):
        raise ValueError("its shares do not match its states")
    if (np.abs(mixture.shares - 0.5) > 0.5).any() or min(mixture.factors.min(), watch.gate) <= 0:
        raise ValueError("a share is not from 0 to 1, or a band is not positive")
    return model, source, watch, mixture
