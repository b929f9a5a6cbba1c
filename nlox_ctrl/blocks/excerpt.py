"""Stretches of the training runs, which an observer keeps so that retraining can replay them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import whole
from nlox_ctrl.core.files import PathLike

# Values are kept as whole numbers of a step, which pack well. A file holds no NaN.
_STEPS_A_RANGE, _MISSING = 2**15, 0.5


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Training rows. They are saved apart, so an observer can be shared without its data.

    Attributes:
        codes: [row][signal of y, u and x]. A value is `centre + step * code`; 0.5 means missing.
        lengths: The rows of each stretch.
        total: The rows of all the runs that the observer has learned from.
    """

    codes: Array
    centre: Array
    step: Array
    lengths: Array
    total: int

    @classmethod
    def of(cls, stretches: Sequence[Array], total: int) -> Excerpt:
        values = np.concatenate(stretches)
        centre, extent = np.array([_extent(column[~np.isnan(column)]) for column in values.T]).T
        step = extent / _STEPS_A_RANGE
        lengths = np.array([len(stretch) for stretch in stretches], dtype=float)
        return cls(_codes(values, centre, step), centre, step, lengths, total)

    def encode(self, values: Array) -> Array:
        """Return the codes of `values`, whose columns are the leading signals."""
        return _codes(values, self.centre[: values.shape[1]], self.step[: values.shape[1]])

    def stretches(self) -> list[Array]:
        values = np.where(self.codes == _MISSING, np.nan, self.centre + self.step * self.codes)
        return np.split(values, self.lengths.cumsum()[:-1].astype(int))

    def check(self, signals: int) -> None:
        """Raise ValueError if a loaded excerpt's arrays do not fit together."""
        whole("the rows learned from", self.total)
        counts = self.lengths.ndim == 1 and (self.lengths >= 1).all() and not any(self.lengths % 1)
        if not counts or not len(self.codes) or self.codes.shape != (self.lengths.sum(), signals):
            raise ValueError("its excerpt does not match its signals")
        if {self.centre.shape, self.step.shape} != {(signals,)} or not (self.step > 0).all():
            raise ValueError("its excerpt's scaling does not match its signals")


def excerpt_path(observer: PathLike) -> Path:
    """Return the file beside an observer's that may hold its excerpt."""
    path = Path(observer)
    return path.with_name(f"{path.name.removesuffix('.nlox')}.excerpt")


def _extent(known: Array) -> tuple[float, float]:
    """Return a signal's middle and its range, neither of which one outlier moves."""
    if not len(known):
        return 0.0, 1.0
    low, middle, high = np.quantile(known, [0.005, 0.5, 0.995])
    return middle, (high - low) or np.ptp(known) or 1.0


def _codes(values: Array, centre: Array, step: Array) -> Array:
    # Adding zero turns -0.0 into 0.0, so that equal codes have equal bits.
    return np.where(np.isnan(values), _MISSING, np.round((values - centre) / step) + 0.0)
