"""Ways to call CasADi functions from numpy."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from threading import Lock
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.shapes import Array

# A state beyond this has run away.
DIVERGED = 1e30


class Buffered:
    """A function of dense vectors, called on raw memory, from one thread.

    Converting to and from CasADi's matrices takes longer than a small plant's step.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffer, self._trigger = function.buffer()
        self._arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._result = np.zeros(function.nnz_out(0))
        for index, values in enumerate(self._arguments):
            self._buffer.set_arg(index, values.data)
        self._buffer.set_res(0, self._result.data)

    def __call__(self, *arguments: Array) -> Array:
        """Return the result as one row, or raise RuntimeError."""
        for memory, values in zip(self._arguments, arguments, strict=True):
            memory[:] = values
        self._trigger()
        if self._buffer.ret():
            raise RuntimeError(f"{self._function.name()} could not be evaluated")
        return self._result[None].copy()


def _transposed(function: ca.Function) -> Callable[..., Array]:
    return lambda *arguments: function(*arguments).full().T


class Fallbacks:
    """Functions that do one job, tried in turn. Each is built when it is first needed."""

    def __init__(self, functions: Iterable[ca.Function], *, buffered: bool = False) -> None:
        self._waiting = map(Buffered if buffered else _transposed, functions)
        self._built: list[Any] = [next(self._waiting)]
        self._lock = Lock()

    def __call__(self, *arguments: Any) -> Array | None:
        """Return the first sound result, transposed; or else the last one; or None if all raise."""
        result, index = None, 0
        while (function := self._function(index)) is not None:
            with contextlib.suppress(RuntimeError):
                result = function(*arguments)
                if np.abs(result).max() < DIVERGED:
                    break
            index += 1
        return result

    def _function(self, index: int) -> Any:
        with self._lock:
            if index == len(self._built):
                self._built.append(next(self._waiting, None))
            return self._built[index]
