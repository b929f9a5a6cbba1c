"""The estimator that `train(runs, plant=plant)` returns where a filter helps, and its file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nlox_ctrl.blocks.block import Block
from nlox_ctrl.blocks.calibration import Runs, band_factors
from nlox_ctrl.blocks.lab_feedback import Lab
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.estimator import BlockEstimator
from nlox_ctrl.filters.ekf import EKF
from nlox_ctrl.filters.mhe import Smoother
from nlox_ctrl.filters.storage import StoredFilter, as_stored
from nlox_ctrl.filters.supervised import GAP, Mixture, SupervisedFilter, Watch
from nlox_ctrl.filters.ukf import UKF
from nlox_ctrl.observer import Observer

_METHODS = {"ekf": EKF, "ukf": UKF, "smoother": Smoother}


class Hybrid(Observer):
    """A learned observer that starts and resets a filter. Each state comes from the better one.

    Attributes:
        observer: The learned part, as an estimator of its own. It takes no lab results.
        filter: The filter. Its noise settings are tuned for use with the observer, not alone.
    """

    def __init__(
        self, block: SupervisedFilter, dt: float, info: Mapping[str, Any], lab: Lab | None = None
    ) -> None:
        super().__init__(block.model, dt, info, lab)
        self._supervised, self.filter = block, block.filter

    @property
    def observer(self) -> Observer:
        learned = self.info.get("hybrid", {}).get("learned")
        info = {key: value for key, value in self.info.items() if key != "hybrid"}
        validation = info.get("validation", {}) | (learned or {})
        alone = Observer(self.model, self.dt, info | {"validation": validation})
        alone._excerpt_was_stored = self._excerpt_was_stored
        return alone

    def probe(self, runs: int, samples: int, *, faults: bool) -> tuple[Array, Array]:
        """Return `y` and `u_prev` on which to check an export."""
        return self.filter.probe(runs, samples, faults=faults)

    def __repr__(self) -> str:
        lab = "" if self.lab_delay is None else f", lab_delay={self.lab_delay}"
        return (
            f"Hybrid(x={list(self.x_names)} from y={list(self.y_names)}, u={list(self.u_names)}, "
            f"dt={self.dt:g}, learned observer and {type(self.filter).__name__}{lab})"
        )

    @property
    def _block(self) -> Block:
        return self._supervised

    def _with_limits(self, runs: Runs, false_alarms: float) -> Self:
        alone = self.observer._with_limits(runs, false_alarms)
        model = alone._widened(band_factors(alone._block, runs)).model
        return self._replaced(model=model, _supervised=replace(self._supervised, model=model))

    def _widened(self, factors: Array) -> Self:
        mixture = self._supervised.mixture
        mixture = replace(mixture, factors=mixture.factors * factors[:, None])
        return self._replaced(_supervised=replace(self._supervised, mixture=mixture))

    def _stored(self) -> StoredHybrid:
        block = self._supervised
        return StoredHybrid(super()._stored(), as_stored(block.filter), block.watch, block.mixture)

    # The filter cannot do without the observer's guard and bands.
    _plain = BlockEstimator._plain


@dataclass(frozen=True, eq=False)
class StoredHybrid:
    observer: Model
    filter: StoredFilter
    watch: Watch
    mixture: Mixture

    def validate(self) -> None:
        watch, mixture, plant = self.watch, self.mixture, self.filter.plant
        if self.observer.bands is None or any(
            ours.names != theirs.names or not np.array_equal(ours.periods, theirs.periods)
            for ours, theirs in zip(self.observer.signals, (plant.y, plant.u, plant.x), strict=True)
        ):
            raise ValueError("its observer does not match its filter")
        by_sensor = watch.misfit_limit, watch.patience, watch.may_freeze
        if any(table.shape != (len(plant.y.names),) or (table < 0).any() for table in by_sensor):
            raise ValueError("its limits do not match its sensors")
        shape = GAP + 1, len(plant.x.names)
        if mixture.shares.shape != shape or mixture.factors.shape != (*shape, len(mixture.levels)):
            raise ValueError("its shares do not match its states")
        if (abs(mixture.shares - 0.5) > 0.5).any() or min(mixture.factors.min(), watch.gate) <= 0:
            raise ValueError("a share is not from 0 to 1, or a band is not positive")

    def restore(self, dt: float, info: Mapping[str, Any], lab: Lab | None) -> Hybrid:
        source = self.filter.build(dt, _METHODS[self.filter.method])
        block = SupervisedFilter(self.observer, source, self.watch, self.mixture)
        return Hybrid(block, dt, info, lab)
