"""The compiled engine."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.training.data.table import Table
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.batches import Loss, Streams
from nlox_ctrl.training.engines.compiled.fastmath import Floats, Integers, f32
from nlox_ctrl.training.engines.compiled.network import Work, forward, workspace
from nlox_ctrl.training.engines.compiled.optimiser import Optimiser
from nlox_ctrl.training.engines.compiled.threads import share
from nlox_ctrl.training.engines.compiled.updates import Job, run_updates

_ROWS_AT_ONCE = 512


class CompiledEngine:
    """`pool` is a second thread, if a core is free. It changes no bit of the result."""

    def __init__(
        self,
        shape: Architecture,
        shards: Sequence[Streams],
        loss: Loss,
        optimiser: Optimiser,
        pool: ThreadPoolExecutor | None,
    ) -> None:
        self._optimiser, self._pool, table = optimiser, pool, shards[0].table
        self.gradients = np.zeros((len(shards), len(optimiser.weights)), f32)
        data = table.features, table.first, table.labelled, table.targets, table.groups
        self._job = Job(*data, loss.strides, loss.emphasis, loss.totals, self.gradients)
        self._shards = tuple(
            (s.positions, s.rows, workspace(shape, s.count, s.window)) for s in shards
        )

    def advance(self, rates: Array) -> None:
        weights, halves = self._optimiser.weights, self._optimiser.halves
        share(run_updates, (self._job, self._shards, weights, halves, rates), self._pool)

    def weights(self) -> Floats:
        return self._optimiser.average.copy()


def _sweep(shape: Architecture, weights: Floats, table: Table) -> Iterator[tuple[Integers, Work]]:
    """Run through the table once. Yield each block's labelled rows, and the work done on them."""
    size, work = len(table.first), workspace(shape, 1, _ROWS_AT_ONCE)
    for start in range(0, size, _ROWS_AT_ONCE):
        rows = np.arange(start, start + _ROWS_AT_ONCE) % size
        chosen = np.flatnonzero(table.labelled[start : start + _ROWS_AT_ONCE])
        work.chosen[: len(chosen)] = chosen
        forward(weights, table.features, table.first, rows, len(chosen), work)
        yield start + chosen, work


def predict(shape: Architecture, weights: Floats, table: Table) -> Floats:
    """Return the network's output at each labelled row, and NaN at the others."""
    out = np.full((len(table.first), shape.outputs), np.nan, f32)
    for rows, work in _sweep(shape, weights, table):
        out[rows] = work.out[: len(rows)]
    return out


def filtered(shape: Architecture, weights: Floats, table: Table) -> Floats:
    """Return what the decoder reads at the labelled rows."""
    blocks = _sweep(shape, weights, table)
    return np.concatenate([work.picked[: len(rows), 1:].copy() for rows, work in blocks])
