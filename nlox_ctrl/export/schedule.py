"""Chooses which operations share a layer, so that a step is quickest in onnxruntime.

A greedy search finds few layers. Then each operation moves to the layer where it costs least.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nlox_ctrl.core.arrays import Mask

# Microseconds of a node, of a Gemm, of a part of a Concat, and of a row of 16 columns in a Gemm.
_NODE, _GEMM, _PART, _ROW = 0.55, 1.0, 0.17, 0.006
_ROUNDS = 3


class Task(NamedTuple):
    """An operation. Those of one `kind` can share a layer.

    Attributes:
        sources: The earlier tasks that each operand reads.
        picks: Whether each operand needs no product.
        signed: Whether it is the sign of its layer's result, which takes one more node.
    """

    kind: Hashable
    width: int
    sources: list[list[int]]
    picks: list[bool]
    signed: bool


def layers(tasks: list[Task], outputs: Iterable[int]) -> list[list[int]]:
    """Return the layers that the outputs need, in order. Tasks with no operands are given."""
    reads = np.zeros((len(tasks), len(tasks)), bool)
    needed = np.isin(np.arange(len(tasks)), list(outputs))
    for at in reversed(range(len(tasks))):
        reads[at, [source for side in tasks[at].sources for source in side]] = needed[at]
        needed |= reads[at]
    given = np.array([not task.sources for task in tasks])
    first = [*np.diag(given)[given], *_fewest(tasks, reads, needed & ~given)]
    schedule = _Schedule(tasks, reads, first)
    for _ in range(_ROUNDS):
        for at in np.flatnonzero(needed & ~given)[::-1].tolist():
            schedule.improve(at)
    return [sorted(layer) for _, layer in sorted(schedule.layers.items()) if layer][given.sum() :]


def _fewest(tasks: list[Task], reads: Mask, waiting: Mask) -> Iterator[Mask]:
    """Yield layers of all that is ready of one kind: the kind that leaves the least to do."""
    kinds = {tasks[at].kind: 1 + len(tasks[at].sources) for at in np.flatnonzero(waiting)}
    own = np.array([[task.kind == kind for task in tasks] for kind in kinds])
    costs = np.array([*kinds.values()], float)
    # For each task and kind, the cost of the layers that some chain from that task needs.
    chains = own.T * costs
    for at in reversed(range(len(tasks))):
        chains[at] += chains[reads[:, at]].max(axis=0, initial=0)
    while waiting.any():
        ready = own & waiting & ~reads[:, waiting].any(axis=1)
        choices = np.flatnonzero(ready.any(axis=1))
        rests = waiting & ~ready[choices]
        left = [chains[rest].max(axis=0, initial=0).sum() + rest.mean() for rest in rests]
        best = (costs[choices] + left).argmin()
        yield ready[choices[best]]
        waiting = rests[best]


class _Schedule:
    """Each task has a time. Those of one time are a layer."""

    def __init__(self, tasks: list[Task], reads: Mask, first: list[Mask]) -> None:
        self._tasks = tasks
        self._sources = [np.flatnonzero(row).tolist() for row in reads]
        self._readers = [np.flatnonzero(column).tolist() for column in reads.T]
        self._times: dict[int, float] = {}
        self.layers: dict[float, list[int]] = defaultdict(list)
        self._widths: dict[float, int] = defaultdict(int)
        for time, layer in enumerate(first):
            for at in np.flatnonzero(layer).tolist():
                self._move(at, time)
        self._costs = {time: self._cost(time) for time in self.layers}

    def improve(self, at: int) -> None:
        """Move a task to where it costs least: another layer, or one of its own."""
        kind, old = self._tasks[at].kind, self._times[at]
        after = max((self._times[source] for source in self._sources[at]), default=0)
        before = min((self._times[reader] for reader in self._readers[at]), default=np.inf)
        between = (t for t, layer in self.layers.items() if layer and after < t < before)
        options = [t for t in between if t != old and self._tasks[self.layers[t][0]].kind == kind]
        if len(self.layers[old]) > 1:
            options.append((old + min((t for t in self.layers if t > old), default=old + 1)) / 2)
        for time in options:
            old = self._times[at]
            moved = (*self.layers[old], *self.layers[time])
            affected = {old, time, *(self._times[r] for each in moved for r in self._readers[each])}
            self._move(at, time)
            costs = {each: self._cost(each) for each in affected}
            if sum(costs.values()) < sum(self._costs.get(each, 0.0) for each in affected) - 1e-6:
                self._costs |= costs
            else:
                self._move(at, old)

    def _move(self, at: int, time: float) -> None:
        if at in self._times:
            self.layers[self._times[at]].remove(at)
            self._widths[self._times[at]] -= self._tasks[at].width
        self.layers[time].append(at)
        self._widths[time] += self._tasks[at].width
        self._times[at] = time

    def _cost(self, time: float) -> float:
        if not (layer := [self._tasks[at] for at in self.layers[time]]):
            return 0.0
        # onnxruntime fuses a function of one operand into the Gemm before it.
        total = _NODE * (len(layer[0].sources) > 1 or any(task.signed for task in layer))
        columns, joins = self._widths[time], set()
        for side in range(len(layer[0].sources)):
            sources = (source for task in layer for source in task.sources[side])
            read = frozenset((self._times[at], self._tasks[at].signed) for at in sources)
            joins.add(read)
            rows = sum([self._widths[source] for source, _ in read])
            if not all(task.picks[side] for task in layer):
                total += _GEMM + _ROW * rows * -(-columns // 16)
            elif rows not in (0, columns):
                total += _NODE + _ROW * columns
        return total + sum(_NODE + _PART * len(read) for read in joins if len(read) > 1)
