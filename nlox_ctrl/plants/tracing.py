"""Turn a user's Python equations into a CasADi function, catching the usual slips."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import casadi as ca

from nlox_ctrl.errors import NloxError, unknown_name

_USE_CASADI = "Use CasADi's functions (casadi.exp, casadi.sqrt, casadi.if_else) on symbols"


class Symbols:
    """A vector of symbols, read as `x.A`, `x["A"]`, `x[0]`, `x[:]` or `a, b = x`."""

    def __init__(self, kind: str, names: Sequence[str], vector: Any) -> None:
        self._kind, self._names, self._vector = kind, list(names), vector

    def __getitem__(self, key: str | int | slice) -> Any:
        if not isinstance(key, str):
            return self._vector[key]
        if key not in self._names:
            raise unknown_name(self._kind, key, self._names)
        return self._vector[self._names.index(key)]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[Any]:
        return (self._vector[i] for i in range(len(self)))

    def __len__(self) -> int:
        return len(self._names)


def trace(
    what: str,
    equations: Callable[..., Any],
    arguments: Mapping[str, Sequence[str]],
    results: Sequence[str],
) -> ca.Function:
    """Return `equations` as a function of one column vector for each of `arguments`.

    `arguments` maps a kind ("state", "input") to its names. The equations return one expression
    for each of `results`: a list, a vector, or a dict by name. A CasADi function is kept as it is.
    """
    sizes = [len(names) for names in arguments.values()]
    if isinstance(equations, ca.Function):
        found = [equations.numel_in(i) for i in range(equations.n_in())]
        if found != sizes or equations.n_out() != 1 or equations.size_out(0) != (len(results), 1):
            raise NloxError(
                f"{what} must take ({', '.join(arguments)}) vectors of sizes {sizes} and return "
                f"one column of {len(results)} values; got {equations}."
            )
        return equations
    if not callable(equations):
        raise NloxError(
            f"{what} must be a function of ({', '.join(arguments)}), not its result; "
            f"got {type(equations).__name__}."
        )
    vectors = [ca.SX.sym(kind, size) for kind, size in zip(arguments, sizes, strict=True)]
    symbols = [Symbols(*entry, v) for entry, v in zip(arguments.items(), vectors, strict=True)]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", message=r"(?is).*numpy.*")
            column = _column(what, equations(*symbols), results)
        function = ca.Function(what, vectors, [column])
    except NloxError:
        raise
    except Exception as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise NloxError(
            f"{what}({', '.join(arguments)}) failed on symbols: {reason} {_USE_CASADI}, not "
            "numpy's or Python's `if`; x[:] is the whole vector."
        ) from error
    for index in range(function.n_instructions()):
        is_constant = function.instruction_id(index) == ca.OP_CONST
        if is_constant and math.isnan(function.instruction_constant(index)):
            raise NloxError(
                f"{what} contains NaN, which is what math.exp and its kin make of a symbol. "
                f"{_USE_CASADI}."
            )
    return function


def _column(what: str, returned: Any, names: Sequence[str]) -> ca.SX:
    if returned is None:
        raise NloxError(f"{what} returned nothing. Return one expression for each of {names}.")
    if isinstance(returned, Mapping):
        for name in returned:
            if name not in names:
                raise unknown_name(f"name returned by {what}", name, names)
        if missing := [name for name in names if name not in returned]:
            raise NloxError(f"{what} returned no expression for {missing}. Return one for each.")
        returned = [returned[name] for name in names]
    parts = returned if isinstance(returned, list | tuple) else [returned]
    column = ca.densify(ca.vertcat(ca.SX(0, 1), *(ca.vec(ca.SX(part)) for part in parts)))
    if column.numel() != len(names):
        raise NloxError(
            f"{what} returned {column.numel()} expressions. "
            f"Return {len(names)}, one for each of {list(names)}."
        )
    return column
