"""The compiled engine: many updates of a regression at a time, on one thread or two."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array, Floats, Integers
from nlox_ctrl.training.data.segments import Table
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.batches import Loss, Streams
from nlox_ctrl.training.engines.compiled.fastmath import f32, kernel
from nlox_ctrl.training.engines.compiled.loss import error_gradient, next_window
from nlox_ctrl.training.engines.compiled.network import Work, backward, forward, workspace
from nlox_ctrl.training.engines.compiled.optimiser import Half, Optimiser, improve
from nlox_ctrl.training.engines.compiled.threads import claim, complete, share, wait

# Some streams: their positions, the rows of their windows, and their scratch arrays.
Shard = tuple[Integers, Integers, Work]


class Job(NamedTuple):
    """A table's arrays, how its errors are weighed, and each shard's results."""

    features: Floats
    first: Floats
    labelled: NDArray[np.bool_]
    targets: Floats
    groups: NDArray[np.uint8]
    strides: Integers
    emphasis: Floats
    totals: Array
    gradients: Floats


@kernel
def run_updates(
    thread: int,
    board: Integers,
    job: Job,
    shards: tuple[Shard, ...],
    weights: Floats,
    halves: tuple[Half, Half],
    rates: Array,
) -> None:
    """An update has two phases: the shards' gradients, then a step in each half of the weights."""
    for phase in range(2 * len(rates)):
        for task in (thread, 1 - thread):
            if not claim(board, task, phase):
                continue
            if phase % 2:
                improve(halves[task], job.gradients, rates[phase // 2])
            else:
                positions, rows, work = shards[task]
                groups, strides = job.groups, job.strides
                count = next_window(positions, job.labelled, groups, strides, rows, work.chosen)
                forward(weights, job.features, job.first, rows, count, work)
                scored = np.empty(count, np.int64)
                for i in range(count):
                    scored[i] = rows[work.chosen[i]]
                totals = job.totals[task]
                error_gradient(work.out, scored, job.targets, groups, strides, job.emphasis, totals)
                backward(weights, job.gradients[task], count, work)
            complete(board, task, phase)
        if not wait(board, phase):
            return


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
