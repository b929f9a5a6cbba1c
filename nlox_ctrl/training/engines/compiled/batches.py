"""Walks a network over a table in windows, with the filters' state carried from one to the next."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.compiled import network as kernel
from nlox_ctrl.training.engines.compiled.fastmath import Floats, Integers, f32
from nlox_ctrl.training.engines.compiled.loss import next_window

_PREDICTION_ROWS = 512


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of segments. `first` is 1 at a cold start; errors are balanced between `groups`."""

    features: Floats
    targets: Floats
    first: Floats
    groups: NDArray[np.uint8]

    @cached_property
    def labelled(self) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(self.targets).all(axis=1))

    def part(self, rows: Integers) -> Table:
        return Table(self.features[rows], self.targets[rows], self.first[rows], self.groups[rows])


class Lanes:
    """`count` places in a table, each moving on by `length` rows at a time."""

    def __init__(
        self,
        shape: Architecture,
        table: Table,
        count: int,
        length: int,
        rng: np.random.Generator,
        device: str = "cpu",
    ) -> None:
        self._table, self.work = table, kernel.workspace(shape, count, length)
        starts = np.flatnonzero(table.first)
        places = rng.choice(starts, count, replace=len(starts) < count)
        self.positions = np.append(places, rng.integers(1, 2**30))
        self.rows, self._chosen = np.zeros(count * length, np.int64), 0
        self._engine: Any = kernel
        if device != "cpu":
            from nlox_ctrl.training.engines.autograd import TorchEngine

            self._engine = TorchEngine(shape, device)

    def forward(self, weights: Floats, strides: Integers) -> tuple[Floats, Integers]:
        """Move on; return the outputs at the labelled rows that `strides` pick, and those rows."""
        table, work = self._table, self.work
        self._chosen = n = next_window(
            self.positions, table.labelled, table.groups, strides, self.rows, work.chosen
        )
        self._engine.forward(weights, table.features, table.first, self.rows, n, work)
        return work.out[:n], self.rows[work.chosen[:n]]

    def backward(self, weights: Floats, gradient: Floats) -> None:
        """Fill `gradient`, once the outputs have been overwritten with the loss's slopes."""
        self._engine.backward(weights, gradient, self._chosen, self.work)


def sweep(
    shape: Architecture, weights: Floats, table: Table
) -> Iterator[tuple[Integers, kernel.Work]]:
    """Run through the table once. Yield each block's labelled rows, and the work done on them."""
    size, work = len(table.first), kernel.workspace(shape, 1, _PREDICTION_ROWS)
    for start in range(0, size, _PREDICTION_ROWS):
        rows = np.arange(start, start + _PREDICTION_ROWS) % size
        chosen = np.flatnonzero(table.labelled[start : start + _PREDICTION_ROWS])
        work.chosen[: len(chosen)] = chosen
        kernel.forward(weights, table.features, table.first, rows, len(chosen), work)
        yield start + chosen, work


def predict(shape: Architecture, weights: Floats, table: Table) -> Floats:
    """Return the network's output at each labelled row, and NaN at the others."""
    out = np.full((len(table.first), shape.outputs), np.nan, f32)
    for rows, work in sweep(shape, weights, table):
        out[rows] = work.out[: len(rows)]
    return out
