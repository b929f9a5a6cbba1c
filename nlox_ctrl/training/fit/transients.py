"""Keeps a network from overfitting the initial transient.

Just after a cold start the state is uncertain, and there is only one example a run. The network
gets these rows right within its first updates, and would then overfit them while its settled
error still falls. So once a group of them does worse on held-out runs, its labels give way to the
estimates of the weights that did best there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.training.data.table import Floats, Table

# A held-out mean square must rise by this factor, and so much of the budget must be spent: an
# error can stall for a while before it falls again.
_MARGIN, _PATIENCE = 1.05, 0.4


class _Best(NamedTuple):
    error: float
    spent: float
    weights: Floats


class Transients:
    """Watches `groups`, which hold the first rows of segments, and rewrites the table's targets."""

    def __init__(
        self, predict: Callable[[Floats, Table], Floats], table: Table, groups: Sequence[int]
    ) -> None:
        self._predict, self._table, self._groups = predict, table, groups
        self._watched = dict.fromkeys(groups, _Best(np.inf, 0.0, np.empty(0, np.float32)))

    def review(self, weights: Floats, held_out: Array, spent: float) -> None:
        """Take note of each group's held-out mean square, after a share `spent` of the budget."""
        for group, best in list(self._watched.items()):
            if held_out[group] < best.error:
                self._watched[group] = _Best(held_out[group], spent, weights.copy())
            elif held_out[group] > best.error * _MARGIN and spent > max(_PATIENCE, 2 * best.spent):
                self._relabel(group, self._watched.pop(group).weights)

    def _relabel(self, group: int, weights: Floats) -> None:
        table = self._table
        early = np.flatnonzero(np.isin(table.groups, self._groups))
        inside = table.groups[early] == group
        if inside.any():
            rows, estimates = early[inside], self._predict(weights, table.part(early))[inside]
            table.targets[rows] = np.where(np.isnan(table.targets[rows]), np.nan, estimates)
