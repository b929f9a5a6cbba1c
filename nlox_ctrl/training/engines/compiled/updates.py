"""The inner loop of a regression, compiled: many updates, on one thread or two."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.training.engines.compiled.fastmath import Floats, Integers, kernel
from nlox_ctrl.training.engines.compiled.loss import error_gradient, next_window
from nlox_ctrl.training.engines.compiled.network import Work, backward, forward
from nlox_ctrl.training.engines.compiled.optimiser import Half, improve
from nlox_ctrl.training.engines.compiled.threads import claim, complete, wait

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
