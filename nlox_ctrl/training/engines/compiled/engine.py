"""The compiled engine: many updates of a regression at a time, on one thread or two.

A thread does its own task, and then the other one if that is still free. So the work gets done
with a helper that is late, or with none, and its result does not depend on who did what.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array, Floats, Integers
from nlox_ctrl.training.data.segments import Table
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.batches import Loss, Streams
from nlox_ctrl.training.engines.compiled.fastmath import f32, inner_kernel, kernel
from nlox_ctrl.training.engines.compiled.network import (
    Workspace,
    backward,
    error_gradient,
    forward,
    next_window,
    workspace,
)
from nlox_ctrl.training.engines.compiled.optimiser import Half, Optimiser, improve

# A board counts each task's phases that were claimed and that are done, a cache line apart.
_CLAIMED, _DONE, _FAILED, _LINE = 0, 1, 2, 16
_SPINS = 20_000

if sys.platform == "win32":
    _give_way = ctypes.windll.kernel32.SwitchToThread
else:
    _give_way = ctypes.CDLL(None).sched_yield
binding.add_symbol("nlox_yield", ctypes.cast(_give_way, ctypes.c_void_p).value)
_yield = types.ExternalFunction("nlox_yield", types.intc())


def _slot(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    board = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(board.data, [arguments[1]])


@intrinsic
def _read(_context: Any, board: Any, _at: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_slot(context, builder, signature, arguments), "seq_cst", 8)

    return types.int64(board, types.int64), build


@intrinsic
def _advance(_context: Any, board: Any, _at: Any, _old: Any) -> Any:
    """Add 1 to an entry if it still holds `old`, atomically, and tell whether it did."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        slot, old = _slot(context, builder, signature, arguments), arguments[2]
        outcome = builder.cmpxchg(slot, old, builder.add(old, old.type(1)), "seq_cst")
        return builder.extract_value(outcome, 1)

    return types.boolean(board, types.int64, types.int64), build


def share(work: Callable[..., None], job: tuple[Any, ...], pool: ThreadPoolExecutor | None) -> None:
    """Call `work(thread, board, *job)` here and in the pool. An error in either stops both."""
    board = np.zeros(2 * _LINE, np.int64)

    def run(thread: int) -> None:
        try:
            work(thread, board, *job)
        except BaseException:
            board[_FAILED] = 1
            raise

    helper = None if pool is None else pool.submit(run, 1)
    run(0)
    # A helper that has started may be the one that failed.
    if helper is not None and not helper.cancel() and board[_FAILED]:
        helper.result()


@inner_kernel
def claim(board: Integers, task: int, phase: int) -> Any:
    """Tell whether the caller is the one to do this task."""
    return _advance(board, task * _LINE + _CLAIMED, phase)


@inner_kernel
def complete(board: Integers, task: int, phase: int) -> None:
    _advance(board, task * _LINE + _DONE, phase)


@inner_kernel
def wait(board: Integers, phase: int) -> bool:
    """Return True once both tasks are done, or False if the other thread has failed.

    A long wait leaves the core to whoever needs it.
    """
    spins = 0
    while _read(board, _DONE) <= phase or _read(board, _LINE + _DONE) <= phase:
        if _read(board, _FAILED):
            return False
        spins += 1
        if spins > _SPINS:
            _yield()
    return True


# Some streams: their positions, the rows of their windows, and their scratch arrays.
Shard = tuple[Integers, Integers, Workspace]


class Workload(NamedTuple):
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
    job: Workload,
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
        self._job = Workload(*data, loss.strides, loss.emphasis, loss.totals, self.gradients)
        self._shards = tuple(
            (s.positions, s.rows, workspace(shape, s.count, s.window)) for s in shards
        )

    def advance(self, rates: Array) -> None:
        weights, halves = self._optimiser.weights, self._optimiser.halves
        share(run_updates, (self._job, self._shards, weights, halves, rates), self._pool)

    def weights(self) -> Floats:
        return self._optimiser.average.copy()


def _sweep(
    shape: Architecture, weights: Floats, table: Table
) -> Iterator[tuple[Integers, Workspace]]:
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
