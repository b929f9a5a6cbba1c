"""Rows as a network reads them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class Table:
    """Segments laid end to end. `first` is 1 at a cold start; errors are weighed by `groups`."""

    features: Floats
    targets: Floats
    first: Floats
    groups: NDArray[np.uint8]

    def __post_init__(self) -> None:
        # The kernels would be compiled again for another memory layout, such as a DataFrame's.
        for name in ("features", "targets"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name)))

    @cached_property
    def labelled(self) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(self.targets).all(axis=1))

    def part(self, rows: slice | NDArray[np.int64]) -> Table:
        return Table(self.features[rows], self.targets[rows], self.first[rows], self.groups[rows])
