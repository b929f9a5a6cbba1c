"""The inner loop of a regression, compiled: many updates, on one thread or two."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.shapes import Array
from nlox_ctrl.training.engines.compiled.fastmath import Floats, Integers, kernel
from nlox_ctrl.training.engines.compiled.loss import next_window, slopes
from nlox_ctrl.training.engines.compiled.network import Work, backward, forward
from nlox_ctrl.training.engines.compiled.optimiser import Half, improve
from nlox_ctrl.training.engines.compiled.threads import claim, complete, wait

# Some batch: their positions, the rows of their window, and their scratch arrays.
Shard = tuple[Integers, Integers, Work]


class Loss(NamedTuple):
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
    loss: Loss,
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
                improve(halves[task], loss.gradients, rates[phase // 2])
            else:
                positions, rows, work = shards[task]
                groups, strides = loss.groups, loss.strides
                count = next_window(positions, loss.labelled, groups, strides, rows, work.chosen)
                forward(weights, loss.features, loss.first, rows, count, work)
                scored = np.empty(count, np.int64)
                for i in range(count):
                    scored[i] = rows[work.chosen[i]]
                totals = loss.totals[task]
                slopes(work.out, scored, loss.targets, groups, strides, loss.emphasis, totals)
                backward(weights, loss.gradients[task], count, work)
            complete(board, task, phase)
        wait(board, phase)
