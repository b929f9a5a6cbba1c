"""Calls CasADi on raw memory: converting to and from its matrices takes longer than a step."""

from __future__ import annotations

import contextlib
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError


class Caller:
    """A function on flat arrays. Several threads may call it at once."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._idle: list[_Memory] = []

    def __call__(self, *arguments: Array) -> list[Array]:
        try:
            memory = self._idle.pop()
        except IndexError:
            memory = _Memory(self.function)
        results = memory.evaluate(arguments)
        self._idle.append(memory)
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        # Raw memory cannot be copied or sent to another process.
        return Caller, (self.function,)


class _Memory:
    """The arrays that CasADi reads and writes in one call."""

    def __init__(self, function: ca.Function) -> None:
        self._buffer, self._trigger = function.buffer()
        self._inputs = [np.empty(function.nnz_in(i)) for i in range(function.n_in())]
        self._results = [np.empty(function.nnz_out(i)) for i in range(function.n_out())]
        for index, values in enumerate(self._inputs):
            self._buffer.set_arg(index, values.data)
        for index, values in enumerate(self._results):
            self._buffer.set_res(index, values.data)

    def evaluate(self, arguments: tuple[Array, ...]) -> list[Array]:
        for values, given in zip(self._inputs, arguments, strict=True):
            values[:] = given.ravel()
        with contextlib.suppress(RuntimeError):
            self._trigger()
            if not self._buffer.ret():
                return [values.copy() for values in self._results]
        raise NloxError("The plant's equations could not be evaluated. Check the signals' units.")
