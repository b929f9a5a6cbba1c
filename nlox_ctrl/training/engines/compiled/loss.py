"""Which rows of a window are scored, and the gradient of the loss on them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Floats, Integers
from nlox_ctrl.training.engines.compiled.fastmath import f32, kernel


@kernel
def next_window(
    positions: Integers,
    labelled: NDArray[np.bool_],
    groups: NDArray[np.uint8],
    strides: Integers,
    rows: Integers,
    chosen: Integers,
) -> int:
    """Move each stream on through the table, filling `rows`. Choose labels at their group's stride.

    The last of `positions` is a random number that shifts the choice. With no shift, runs of one
    length could hide their first rows for good.
    """
    batch, count = len(positions) - 1, 0
    positions[batch] = (positions[batch] * 48271) % 2147483647
    length, seen = len(rows) // batch, positions[batch]
    for stream in range(batch):
        for i in range(stream * length, (stream + 1) * length):
            row = rows[i] = positions[stream]
            positions[stream] = 0 if row + 1 == len(labelled) else row + 1
            if labelled[row]:
                seen += 1
                if seen % strides[groups[row]] == 0:
                    chosen[count] = i
                    count += 1
    return count


@kernel
def error_gradient(
    out: Floats,
    rows: Integers,
    targets: Floats,
    groups: NDArray[np.uint8],
    strides: Integers,
    emphasis: Floats,
    totals: NDArray[np.float64],
) -> None:
    """Replace `out` by the gradient of the squared error. A row stands for those of its stride.

    `emphasis` weighs each [group][output]. `totals` gathers their squared errors and counts.
    """
    for i in range(len(rows)):
        group = groups[rows[i]]
        count = f32(strides[group])
        for j in range(out.shape[1]):
            error = out[i, j] - targets[rows[i], j]
            if np.isnan(targets[rows[i], j]):
                out[i, j] = 0
                continue
            totals[0, group, j] += count * error * error
            totals[1, group, j] += count
            out[i, j] = count * error * emphasis[group, j]
