"""Which rows of a window are scored, and the slope of the loss on them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.training.fastmath import Floats, kernel
from nlox_ctrl.training.kernel import Integers


@kernel
def next_window(
    positions: Integers, labelled: NDArray[np.bool_], stride: int, rows: Integers, chosen: Integers
) -> int:
    """Move each lane on through the table, filling `rows`; choose every `stride`-th label."""
    length, count, seen = len(rows) // len(positions), 0, positions[0]
    for lane in range(len(positions)):
        for i in range(lane * length, (lane + 1) * length):
            rows[i] = positions[lane]
            positions[lane] = 0 if rows[i] + 1 == len(labelled) else rows[i] + 1
            if labelled[rows[i]]:
                seen += 1
                if seen % stride == 0:
                    chosen[count] = i
                    count += 1
    return count


@kernel
def slopes(
    out: Floats,
    rows: Integers,
    targets: Floats,
    groups: NDArray[np.uint8],
    emphasis: Floats,
    totals: NDArray[np.float64],
) -> None:
    """Replace `out` by the slope of the squared error.

    `emphasis` weighs each [group][output]. `totals` gathers their squared errors and counts.
    """
    for i in range(len(rows)):
        group = groups[rows[i]]
        for j in range(out.shape[1]):
            error = out[i, j] - targets[rows[i], j]
            if np.isnan(targets[rows[i], j]):
                out[i, j] = 0
                continue
            totals[0, group, j] += error * error
            totals[1, group, j] += 1
            out[i, j] = error * emphasis[group, j]
