"""Evaluates a plant's equations on many particles at once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.buffers import Buffered
from nlox_ctrl.tape.equations import Equations, Unsupported, tabulate

# A row is one value for each particle, or one number for them all.
Rows = Sequence[Any]

# The operations that numpy and CasADi agree on. Equations with any other are left to CasADi.
_UNARY: dict[str, Callable[[Any], Any]] = {
    name: getattr(np, name) for name in "exp log sqrt sin cos tan tanh fabs sign".split()
} | {"neg": np.negative, "sq": np.square, "inv": np.reciprocal, "twice": lambda a: a + a}
_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "constpow": np.power,
    "fmin": np.fmin,
    "fmax": np.fmax,
}
# This many particles at a time keep the intermediate values in the processor's cache.
_BATCH = 5000
# Below this many, numpy's cost for each call outweighs its speed.
_FEWEST_FOR_NUMPY = 400


@functools.lru_cache(maxsize=16)
def vectorised(function: ca.Function, count: int) -> Callable[[Rows], Array]:
    """Return `function` for `count` particles: rows of all its arguments -> rows of its result."""
    try:
        table = tabulate(function) if count >= _FEWEST_FOR_NUMPY else None
    except Unsupported:
        table = None
    if table is not None and set(table.operations) <= {"const", *_UNARY, *_BINARY}:
        return _InNumpy(table, count)
    return _InCasadi(function, count)


class _InCasadi:
    def __init__(self, function: ca.Function, count: int) -> None:
        edges = np.cumsum([0, *map(function.numel_in, range(function.n_in()))]).tolist()
        column = ca.MX.sym("arguments", edges[-1])
        result = ca.densify(function(*ca.vertsplit(column, edges)))
        self._call, self._count = Buffered(ca.Function("one", [column], [result]).map(count)), count

    def __call__(self, rows: Rows) -> Array:
        arguments = np.empty((self._count, len(rows)))
        for column, row in enumerate(rows):
            arguments[:, column] = row
        return np.ascontiguousarray(self._call(arguments.ravel()).reshape(self._count, -1).T)


class _InNumpy:
    """One numpy call for each scalar operation, which is several times quicker than CasADi."""

    def __init__(self, table: Equations, count: int) -> None:
        self._count, self._results = count, table.results.astype(int).tolist()
        self._constants: list[Any] = [None] * len(table)
        # An operation, the values that it reads, the one that it writes, and those it reads last.
        steps: list[tuple[Callable[..., Any], list[int], int, list[int]]] = []
        last_read: dict[int, int] = {}
        for row, (name, a, b) in enumerate(table.rows()):
            if name == "const":
                self._constants[row] = a
                continue
            read = [int(a)] if name in _UNARY else [int(a), int(b)]
            last_read.update(dict.fromkeys(read, len(steps)))
            steps.append((_UNARY.get(name) or _BINARY[name], read, sum(table.sizes) + row, []))
        for value in last_read.keys() - set(self._results):
            steps[last_read[value]][3].append(value)
        self._steps = steps

    def __call__(self, rows: Rows) -> Array:
        out = np.empty((len(self._results), self._count))
        for start in range(0, self._count, _BATCH):
            batch = slice(start, start + _BATCH)
            values = [row[batch] if np.ndim(row) else row for row in rows] + self._constants
            for operation, read, written, finished in self._steps:
                values[written] = operation(*[values[index] for index in read])
                for index in finished:
                    values[index] = None
            for row, index in enumerate(self._results):
                out[row, batch] = values[index]
        return out
