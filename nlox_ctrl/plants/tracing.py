"""Turn a user's equations into a CasADi function, catching the usual slips."""

from __future__ import annotations

import contextlib
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import casadi as ca

from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.plants.rewriting import callable_on_scalars, kind_of

# A Python function, a `casadi.Function`, or SX or MX expressions.
Equations = Any
Arguments = Mapping[str, Sequence[str]]

_USE_CASADI = "Use CasADi's functions (casadi.exp, casadi.sqrt, casadi.if_else) on symbols"
_LETTERS = {"input": "u", "parameter": "p", "set-point": "setpoints"}


def entries(vector: str, names: Sequence[str]) -> list[str]:
    """Return the entries `<vector>_0`, `<vector>_1`, ... that are among `names`."""
    numbered = (f"{vector}_{i}" for i in itertools.count())
    return list(itertools.takewhile(names.__contains__, numbered))


class Symbols:
    """A vector of symbols, read as `x.A`, `x["A"]`, `x[0]`, `x[:]` or `a, b = x`."""

    def __init__(self, kind: str, names: Sequence[str], vector: Any) -> None:
        self._kind, self._names, self._vector = kind, list(names), vector

    def __getitem__(self, key: str | int | slice) -> Any:
        if not isinstance(key, str):
            return self._vector[key]
        if key in self._names:
            return self._vector[self._names.index(key)]
        if parts := entries(key, self._names):
            return self._vector[[self._names.index(part) for part in parts]]
        raise unknown_name(self._kind, key, self._names)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[Any]:
        return (self._vector[i] for i in range(len(self)))

    def __len__(self) -> int:
        return len(self._names)


def trace(
    what: str, equations: Equations, arguments: Arguments, results: Sequence[str]
) -> ca.Function:
    """Return `equations` as a function of one column vector for each of `arguments`.

    `arguments` maps a kind ("state", "input") to its names. The equations give one expression
    for each of `results`: a list, a vector, or a dict by name.
    """
    if isinstance(equations, ca.Function):
        function = _from_function(what, equations, arguments, len(results))
    elif callable(equations):
        function = _from_python(what, equations, arguments, results)
    else:
        function = _from_expressions(what, equations, arguments, results)
    return callable_on_scalars(function)


def accepts(function: Any, count: int) -> bool:
    """Tell whether `function` can be called with this many positional arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True


def _sizes(function: ca.Function) -> list[int]:
    return [function.numel_in(i) for i in range(function.n_in())]


def symbol_vectors(arguments: Arguments, kind: Any) -> list[Any]:
    """Return an SX or MX symbol for each of `arguments`."""
    return [kind.sym(name, len(names)) for name, names in arguments.items()]


def _from_function(what: str, given: ca.Function, arguments: Arguments, count: int) -> ca.Function:
    """Return `given` as it is; it may leave out the arguments that have no entries."""
    sizes = [len(names) for names in arguments.values()]
    if given.n_out() == 1 and given.size_out(0) == (count, 1):
        if _sizes(given) == sizes:
            return given
        vectors = symbol_vectors(arguments, kind_of(given))
        needed = [vector for vector in vectors if vector.numel()]
        forms = [needed, [*needed, ca.DM(0, 1)]] + ([] if sizes[-1] else [vectors[:-1]])
        # Most sensors read few of the arguments.
        for passed in [vectors[:1], vectors[:2], *forms] if what == "measure" else forms:
            if _sizes(given) == [vector.numel() for vector in passed]:
                return ca.Function(what, vectors, [given(*passed)])
    raise NloxError(
        f"{what} must take ({', '.join(arguments)}) vectors of sizes {sizes} and return one "
        f"column of {count} values; got {given}. A vector of size 0 may be left out."
    )


def _from_python(
    what: str, equations: Callable[..., Any], arguments: Arguments, results: Sequence[str]
) -> ca.Function:
    if not accepts(equations, len(arguments)):
        letters = ", ".join(_LETTERS.get(kind, "x") for kind in arguments)
        also = " If it reads no input, (x, p) serves too." if what == "measure" else ""
        raise NloxError(
            f"{what} must take {len(arguments)} positional arguments ({', '.join(arguments)}), "
            f"but it takes {inspect.signature(equations)}. Write it as lambda {letters}: [...], "
            f"even if it does not use them all.{also}"
        )

    def traced(kind: Any) -> ca.Function:
        vectors = symbol_vectors(arguments, kind)
        symbols = [Symbols(*entry, v) for entry, v in zip(arguments.items(), vectors, strict=True)]
        with warnings.catch_warnings():
            warnings.filterwarnings("error", message=r"(?is).*numpy.*")
            return ca.Function(what, vectors, [_column(what, equations(*symbols), results, kind)])

    try:
        function = traced(ca.SX)
    except NloxError:
        raise
    except Exception as error:
        # Some operations, such as a solve by a named method, exist for MX alone.
        try:
            function = callable_on_scalars(traced(ca.MX))
            function = function if function.is_a("SXFunction") else function.expand()
        except Exception:
            raise _failure(what, arguments, error) from error
    for index in range(function.n_instructions()):
        is_constant = function.instruction_id(index) == ca.OP_CONST
        if is_constant and math.isnan(function.instruction_constant(index)):
            raise NloxError(
                f"{what} contains NaN, which is what math.exp and its kin make of a symbol. "
                f"{_USE_CASADI}."
            )
    return function


def _failure(what: str, arguments: Arguments, error: Exception) -> NloxError:
    reason = (str(error).strip() or type(error).__name__).splitlines()[0]
    advice = f"{_USE_CASADI}, not numpy's or Python's `if`; x[:] is the whole vector."
    if isinstance(error, NameError | KeyError | ZeroDivisionError | ImportError):
        reason, advice = f"{type(error).__name__}: {reason}.", "Correct that in the function."
    elif "free" in str(error):
        reason, advice = "it holds other symbols than its arguments.", "Use only those."
    return NloxError(f"{what}({', '.join(arguments)}) failed on symbols: {reason} {advice}")


def _from_expressions(
    what: str, given: Any, arguments: Arguments, results: Sequence[str]
) -> ca.Function:
    """Return expressions as a function. Their symbols are matched with the variables by name."""
    parts = given.values() if isinstance(given, Mapping) else _listed(given)
    kinds = {type(part) for part in parts} & {ca.SX, ca.MX}
    if len(kinds) != 1:
        raise NloxError(
            f"{what} must be a function of ({', '.join(arguments)}), or expressions that are all "
            f"SX or all MX; got {type(given).__name__}."
        )
    [kind] = kinds
    column, vectors = _column(what, given, results, kind), symbol_vectors(arguments, kind)
    names = [name for group in arguments.values() for name in group]
    variables = Symbols(f"symbol in {what}:", names, ca.vertcat(*vectors))
    symbols, values = ca.symvar(column), []
    for symbol in symbols:
        name = symbol.name()
        if names.count(name) > 1 or [other.name() for other in symbols].count(name) > 1:
            raise NloxError(
                f"Two symbols or variables are called {name!r}, so {what} cannot be matched by "
                "name. Rename one, or pass a casadi.Function of (x, u, p)."
            )
        try:
            values.append(ca.reshape(variables[name], symbol.shape))
        except (NloxError, RuntimeError) as error:
            reason = error if isinstance(error, NloxError) else f"{name!r} has another size."
            raise NloxError(
                f"{reason} Name the variables as the symbols are named (a vector v as v_0, v_1, "
                "...), or pass a casadi.Function of (x, u, p)."
            ) from None
    inner = ca.Function(what, symbols, [column])
    function = callable_on_scalars(ca.Function(what, vectors, [kind(inner.call(values)[0])]))
    return function if function.is_a("SXFunction") else function.expand()


def _listed(returned: Any) -> Sequence[Any]:
    return returned if isinstance(returned, list | tuple) else [returned]


def _column(what: str, returned: Any, names: Sequence[str], kind: Any) -> Any:
    if returned is None:
        raise NloxError(f"{what} returned nothing. Return one expression for each of {names}.")
    if isinstance(returned, Mapping):
        by_name: dict[str, Any] = {}
        for name, value in returned.items():
            parts = [name] if name in names else entries(name, names)
            if not parts:
                raise unknown_name(f"name returned by {what}", name, names)
            by_name |= dict(
                zip(parts, ca.vertsplit(_column(what, value, parts, kind)), strict=True)
            )
        if missing := [name for name in names if name not in by_name]:
            raise NloxError(f"{what} returned no expression for {missing}. Return one for each.")
        returned = [by_name[name] for name in names]
    column = ca.densify(ca.vertcat(kind(0, 1), *(ca.vec(kind(part)) for part in _listed(returned))))
    if column.numel() != len(names):
        raise NloxError(
            f"{what} returned {column.numel()} expressions. "
            f"Return {len(names)}, one for each of {list(names)}."
        )
    return column


def trace_measurement(
    measure: Equations, arguments: Arguments, results: Sequence[str]
) -> tuple[ca.Function, ca.Function]:
    """Return a measurement as a function of (x, p), unless it reads an input, and of (x, u, p)."""
    without = {kind: names for kind, names in arguments.items() if kind != "input"}
    if _takes_inputs(measure, without, len(arguments["input"])):
        given = trace("measure", measure, arguments, results)
        if given.jac_sparsity(0, 1).nnz():
            return given, given
        x, u, p = symbol_vectors(arguments, kind_of(given))
        return ca.Function("measure", [x, p], [given(x, ca.DM.zeros(u.shape), p)]), given
    try:
        given = trace("measure", measure, without, results)
    except NloxError as error:
        if any(f"parameter {name!r}" in str(error) for name in arguments["input"]):
            raise NloxError(
                f"{error} With two arguments, measure takes (x, p). To read an input, write "
                "measure=lambda x, u, p: [...]."
            ) from None
        raise
    x, u, p = symbol_vectors(arguments, kind_of(given))
    return given, ca.Function("measure", [x, u, p], [given(x, p)])


def _takes_inputs(measure: Equations, without: Arguments, inputs: int) -> bool:
    if isinstance(measure, ca.Function):
        sizes = [measure.numel_in(i) for i in range(measure.n_in())]
        if sizes != [len(names) for names in without.values()]:
            return True
        return measure.name_in(1) == "u" and sizes[1] == inputs
    if not callable(measure):
        return True
    if not accepts(measure, 2):
        return True
    with contextlib.suppress(TypeError, ValueError):
        return list(inspect.signature(measure).parameters)[1:3] == ["u", "p"]
    return False
