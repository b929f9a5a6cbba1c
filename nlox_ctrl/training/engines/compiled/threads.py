"""Lets two threads share compiled work in phases of two tasks, with no return to Python.

A thread does its own task, and then the other one if that is still free. So the work gets done
with a helper that is late, or with none, and its result does not depend on who did what.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import intrinsic

from nlox_ctrl.core.arrays import Integers
from nlox_ctrl.training.engines.compiled.fastmath import inner_kernel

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
