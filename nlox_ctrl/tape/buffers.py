"""Calls CasADi on raw memory: converting to and from its matrices takes longer than a step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array


def bound(function: Any, arguments: Sequence[Array], result: Array) -> Callable[[], None]:
    """Return a call that evaluates a dense `function` in place. It may raise RuntimeError."""
    buffer, trigger = function.buffer()
    for index, values in enumerate(arguments):
        buffer.set_arg(index, values.data)
    buffer.set_res(0, result.data)

    # The buffer holds bare pointers, so the closure keeps the arrays alive.
    def evaluate(_kept: Any = (arguments, result)) -> None:
        trigger()
        if buffer.ret():
            raise RuntimeError(f"{function.name()} could not be evaluated")

    return evaluate


class Buffered:
    """A function of flat arrays, with one result. Several threads may call it at once."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._idle: list[tuple[list[Array], Array, Callable[[], None]]] = []

    def __call__(self, *given: Array) -> Array:
        """Return the result as one row."""
        try:
            arguments, result, evaluate = self._idle.pop()
        except IndexError:
            function = self._function
            arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
            result = np.zeros(function.nnz_out(0))
            evaluate = bound(function, arguments, result)
        for memory, values in zip(arguments, given, strict=True):
            memory[:] = values
        evaluate()
        row = result[None].copy()
        self._idle.append((arguments, result, evaluate))
        return row
