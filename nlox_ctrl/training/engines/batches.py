"""What both engines are given: the batches, and how the errors in them are weighed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from nlox_ctrl.core.arrays import Array, Floats, Integers
from nlox_ctrl.training.data.segments import Table
from nlox_ctrl.training.engines.compiled.network import next_window

if TYPE_CHECKING:
    from nlox_ctrl.training.engines.penalty import TablePenalty

# A batch is always drawn in this many shards, so that a result does not depend on the cores.
SHARDS = 2


class Streams:
    """`count` places in a table, each moving on by `window` rows at a time.

    The filters' state is carried from one window to the next, but no gradient is.
    """

    def __init__(self, table: Table, count: int, window: int, rng: np.random.Generator) -> None:
        self.table, self.count, self.window = table, count, window
        starts = np.flatnonzero(table.first)
        places = rng.choice(starts, count, replace=len(starts) < count)
        self.positions = np.append(places, rng.integers(1, 2**30))
        self.rows, self.chosen = np.zeros((2, count * window), np.int64)

    def move(self, strides: Integers) -> Integers:
        """Fill `rows` with the next windows. Return the places in it of the labels to score."""
        table = self.table
        arguments = table.labelled, table.groups, strides, self.rows, self.chosen
        return self.chosen[: next_window(self.positions, *arguments)]


@dataclass(frozen=True, eq=False)
class Loss:
    """Half the sum, over the scored rows, of stride × emphasis × error², plus any penalty.

    Attributes:
        strides: Every so many labels of a group are scored, and each stands for the others.
        emphasis: By [group][output]. It may be changed between updates.
        totals: Engines add to these [shard][squared errors, counts][group][output].
    """

    strides: Integers
    emphasis: Floats
    totals: Array
    penalty: TablePenalty | None = None


class Engine(Protocol):
    """Trains one network on one table."""

    def advance(self, rates: Array) -> None:
        """Make one update at each of the rates."""

    def weights(self) -> Floats:
        """Return the running mean of the weights."""
