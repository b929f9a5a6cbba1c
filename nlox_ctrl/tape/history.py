"""The recent past, kept in the state, and read at an age that is known only at run time."""

from __future__ import annotations

import numpy as np

from nlox_ctrl.tape.recorder import Recorder, Value, advance

# Up to this many copies are joined in one operation, and this many products made in one sum.
_JOINED, _PRODUCTS = 16, 1000


def tiled(ops: Recorder, values: Value, count: int) -> Value:
    """Return `count` copies side by side."""
    if count <= _JOINED:
        return ops.concat([values] * count)
    block = ops.concat([values] * _JOINED)
    return ops.concat([tiled(ops, block, count // _JOINED), *[values] * (count % _JOINED)])


def summed(ops: Recorder, table: Value, width: int) -> Value:
    """Return the sum of the rows of a table [row][width]."""
    while (rows := table.width // width) > 1:
        if table.width * width <= _PRODUCTS:
            return table @ np.tile(np.eye(width), (rows, 1))
        half = rows // 2 * width
        table = ops.concat([table[:half] + table[half : 2 * half], table[2 * half :]])
    return table


def picked(ops: Recorder, table: Value, rows: Value) -> Value:
    """Return each column's entry in its own row of a table [row][column]; 0 outside the table."""
    count = table.width // rows.width
    distance = ops.abs(
        tiled(ops, rows, count) - np.repeat(np.arange(count, dtype=float), rows.width)
    )
    return summed(ops, table * ops.less(distance, 0.5), rows.width)


def remembered(ops: Recorder, values: Value, oldest: int, limit: float) -> Value:
    """Return the table [age][value] from now back to `oldest`. Before a cold start it holds 0."""
    cell = ops.memory(oldest * values.width, limit)
    table = ops.concat([values, cell])
    ops.store(cell, table[: cell.width])
    return table


class Coarse:
    """Signals, smoothed over `stride` samples and kept once every `stride` samples."""

    def __init__(
        self, ops: Recorder, signals: Value, first: Value, oldest: int, stride: int
    ) -> None:
        self._ops, self._stride, self.now = ops, stride, signals
        if stride == 1:
            self._table = remembered(ops, signals, oldest, 1e5)
            return
        smooth, clock = ops.memory(signals.width), ops.memory(1, stride)
        self.now = ops.store(smooth, advance(smooth, ops.maximum(first, 1 / stride), signals))
        ops.store(clock, (clock + 1) * ops.less(clock, stride - 1.5))
        cell = ops.memory((oldest // stride + 2) * signals.width)
        moved = ops.concat([self.now, cell])[: cell.width]
        self._table = ops.store(cell, ops.select(ops.less(clock, 0.5), moved, cell))
        self._newest = clock

    def at(self, age: Value) -> Value:
        """Return the signals that were kept nearest to `age` samples ago."""
        ops = self._ops
        if self._stride > 1:
            # A quarter of a sample keeps rounding from deciding between two rows.
            age = ops.maximum(
                ops.floor((age - self._newest + 0.25) * (1 / self._stride) + 0.5), 0.0
            )
        return picked(ops, self._table, ops.widen(age, self.now.width))
