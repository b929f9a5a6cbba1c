"""CasADi and the tape: a tape as a CasADi function, and such a function as plain data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core.archive import MAX_SIDE
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.nodes import INPUTS, Tape
from nlox_ctrl.tape.simplify import simplified

_CASADI: dict[str, Any] = {
    "const": lambda node: ca.MX(ca.DM(node.data.reshape(-1, 1))),
    "matmul": lambda node, a: ca.mtimes(ca.DM(node.data.T), a),
    "add": lambda _, a, b: a + b,
    "sub": lambda _, a, b: a - b,
    "mul": lambda _, a, b: a * b,
    "div": lambda _, a, b: a / b,
    "min": lambda _, a, b: ca.fmin(a, b),
    "max": lambda _, a, b: ca.fmax(a, b),
    "abs": lambda _, a: ca.fabs(a),
    "tanh": lambda _, a: ca.tanh(a),
    # Through tanh, the derivatives stay finite where exp would overflow.
    "sigmoid": lambda _, a: 0.5 + 0.5 * ca.tanh(0.5 * a),
    "exp": lambda _, a: ca.exp(a),
    "floor": lambda _, a: ca.floor(a),
    "sin": lambda _, a: ca.sin(a),
    "cos": lambda _, a: ca.cos(a),
    "sqrt": lambda _, a: ca.sqrt(a),
    "atan2": lambda _, a, b: ca.atan2(a, b),
    "less": lambda _, a, b: a < b,
    "select": lambda _, a, b, c: ca.if_else(a, b, c),
    "least": lambda _, a: ca.mmin(a),
    "call": lambda node, a: node.data.function(a),
    "slice": lambda node, a: a[node.start : node.start + node.width],
    "concat": lambda _, *parts: ca.vertcat(*parts),
}


def casadi_function(tape: Tape, name: str) -> ca.Function:
    """Return the function from the tape's inputs to its outputs."""
    inputs = [ca.MX.sym(key, tape.width(key)) for key in tape.inputs]
    outputs = simplified(tape).evaluate(_CASADI, inputs)
    dense = [ca.densify(value) for value in outputs.values()]
    defaults = {"default_in": [0.0] * len(INPUTS) + [port.idle for port in tape.further]}
    return ca.Function(name, inputs, dense, list(tape.inputs), list(outputs), defaults)


MAX_OPERATIONS = 1_000_000
# Files hold these names, because CasADi's own numbers may change from release to release.
UNARY = """neg exp log sqrt sq twice inv sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh
    not floor ceil fabs sign erf erfinv log1p expm1""".split()
BINARY = """add sub mul div pow constpow lt le eq ne and or fmod remainder copysign if_else_zero
    fmin fmax atan2 hypot""".split()
_CODES = {name: getattr(ca, f"OP_{name.upper()}") for name in UNARY + BINARY}
_NAMES = {code: name for name, code in _CODES.items()}
_SOLVERS = {
    "Interpolant": "a lookup table",
    "Qrqp": "a quadratic program",
    "Linsol": "a large linear solve",
    "Callback": "a Python callback",
    "Cvodes": "an integrator",
    "Idas": "an integrator",
    "Newton": "a root finder",
}


class Unsupported(Exception):
    """An operation that a target lacks. The message names it."""


@dataclass(frozen=True, eq=False)
class Equations:
    """A function of dense columns, with one column as its result.

    Values are numbered: first the entries of the arguments, then one for each row of `blocks`.
    A row is (operation, a, b), where `operation` indexes `operations`, and `a` and `b` number
    earlier values. In a "const" row, `a` is the constant itself.
    """

    sizes: tuple[int, ...]
    operations: tuple[str, ...]
    blocks: tuple[Array, ...]
    results: Array

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    def rows(self) -> Iterator[tuple[str, float, float]]:
        for block in self.blocks:
            yield from ((self.operations[int(op)], a, b) for op, a, b in block.tolist())

    def validate(self) -> None:
        """Raise ValueError unless every row is a known operation on earlier values."""
        if unknown := set(self.operations) - {*_CODES, "const", "nan"}:
            raise ValueError(f"its equations use the unknown operation {min(unknown)!r}")
        if len(self) > MAX_OPERATIONS or min(self.sizes) < 0 or sum(self.sizes) > MAX_SIDE:
            raise ValueError(f"its equations are over {MAX_OPERATIONS:,} operations")
        operation, a, b = np.vstack([np.empty((0, 3)), *self.blocks]).T
        earlier = sum(self.sizes) + np.arange(len(self))
        _check_indices(operation, len(self.operations))
        computed = ~np.isin(self.operations, ["const", "nan"])[operation.astype(int)]
        _check_indices(np.array([a, b])[:, computed], earlier[computed])
        _check_indices(self.results, sum(self.sizes) + len(self))

    def function(self, name: str) -> ca.Function:
        arguments = [ca.SX.sym("argument", size) for size in self.sizes]
        values = [entry for argument in arguments for entry in argument.nonzeros()]
        for operation, a, b in self.rows():
            if operation in ("const", "nan"):
                values.append(ca.SX(a if operation == "const" else np.nan))
            elif operation in UNARY:
                values.append(ca.SX.unary(_CODES[operation], values[int(a)]))
            else:
                values.append(ca.SX.binary(_CODES[operation], values[int(a)], values[int(b)]))
        result = ca.vertcat(ca.SX(0, 1), *(values[int(index)] for index in self.results))
        return ca.Function(name, arguments, [result])


def _check_indices(indices: Array, count: int | Array) -> None:
    if not ((indices >= 0) & (indices < count) & (indices == np.floor(indices))).all():
        raise ValueError("its equations read a value that does not exist")


def tabulate(function: ca.Function) -> Equations:
    """Return the function's operations, or raise `Unsupported`."""
    scalar = _expanded(function)
    if scalar.n_instructions() > MAX_OPERATIONS:
        raise Unsupported(f"more than {MAX_OPERATIONS:,} operations")
    sizes = tuple(scalar.nnz_in(index) for index in range(scalar.n_in()))
    starts, count = np.cumsum([0, *sizes]).tolist(), sum(sizes)
    operations: dict[str, int] = {}
    rows: list[tuple[float, float, float]] = []
    results = np.zeros(scalar.nnz_out(0))
    # CasADi uses its registers again, so this tells which value each holds just now.
    held: dict[int, int] = {}
    for k in range(scalar.n_instructions()):
        code = scalar.instruction_id(k)
        read, written = scalar.instruction_input(k), scalar.instruction_output(k)
        if code == ca.OP_INPUT:
            held[written[0]] = starts[read[0]] + read[1]
        elif code == ca.OP_OUTPUT:
            results[written[1]] = held[read[0]]
        else:
            if code == ca.OP_CONST:
                constant = scalar.instruction_constant(k)
                name, a, b = ("nan", 0, 0) if np.isnan(constant) else ("const", constant, 0)
            elif code in _NAMES:
                name, a, b = _NAMES[code], held[read[0]], held[read[-1]]
            else:
                raise Unsupported(_describe(function, code))
            held[written[0]] = count + len(rows)
            rows.append((operations.setdefault(name, len(operations)), a, b))
    blocks = (np.array(rows[at : at + MAX_SIDE], float) for at in range(0, len(rows), MAX_SIDE))
    return Equations(sizes, tuple(operations), tuple(blocks), results)


def _expanded(function: ca.Function) -> ca.Function:
    arguments = [ca.SX.sym("argument", function.numel_in(i)) for i in range(function.n_in())]
    try:
        return ca.Function("scalar", arguments, [ca.densify(function.call(arguments)[0])])
    except RuntimeError as error:
        culprit = re.findall(r"eval_sx'? not defined for (?:class )?(\w+)", str(error))
        raise Unsupported(_describe(function, ca.OP_CALL, *culprit)) from None


def _describe(function: ca.Function, code: int, *culprits: str) -> str:
    """Name the operation that has no scalar form."""
    if code != ca.OP_CALL:
        name = next(n for n in dir(ca) if n.startswith("OP_") and getattr(ca, n) == code)
        return f"the operation {name[3:].lower()!r}"
    called = [(inner.class_name(), inner.name()) for inner in function.find_functions()]
    for key, words in _SOLVERS.items():
        for kind, name in [*called, *((culprit, culprit) for culprit in culprits)]:
            if key in kind:
                return f"{words} ({name!r})"
    opaque = [name for kind, name in called if not kind.endswith("XFunction")]
    return f"the CasADi function {[*culprits, *opaque, function.name()][0]!r}"
