"""Interprets a CasADi function's scalar operations, each on several values at once.

That is several times quicker than CasADi's own evaluation, and needs no C compiler.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from nlox_ctrl.core.arrays import Array, Integers
from nlox_ctrl.tape.symbolic import Unsupported, tabulate
from nlox_ctrl.training.engines.compiled.fastmath import inner_kernel, kernel

LANES = 16
_OPERATIONS = """add sub mul div if_else_zero lt le fmin fmax neg not eq ne and or fabs sign
    copysign floor ceil fmod remainder inv sqrt exp expm1 log log1p pow hypot erf sin cos tan asin
    acos atan atan2 sinh cosh tanh asinh acosh atanh""".split()
_SAME_AS = {"sq": "mul", "twice": "add", "constpow": "pow"}


class Code(NamedTuple):
    """A function of one vector. Each of `rows` is (operation, target, a, b), in registers.

    The first registers hold the argument, and the next the `constants`.
    """

    rows: Integers
    constants: Array
    results: Integers
    arguments: int
    registers: int


def code_of(function: ca.Function) -> Code:
    """Return the function of all its arguments, joined. It may raise `Unsupported`."""
    table = tabulate(function)
    given, rows = sum(table.sizes), list(table.rows())
    fixed = {
        given + k: a if op == "const" else np.nan
        for k, (op, a, _) in enumerate(rows)
        if op in ("const", "nan")
    }
    where = {value: register for register, value in enumerate([*range(given), *fixed])}
    steps = [
        (given + k, op, int(a), int(b))
        for k, (op, a, b) in enumerate(rows)
        if given + k not in fixed
    ]
    last_use = {operand: value for value, _, *operands in steps for operand in operands}
    last_use |= dict.fromkeys([*where, *table.results.astype(int).tolist()], -1)
    # Registers are used again, so that they stay in the processor's cache.
    free: list[int] = []
    count, listed = len(where), []
    for value, name, a, b in steps:
        if (name := _SAME_AS.get(name, name)) not in _OPERATIONS:
            raise Unsupported(f"the operation {name!r}")
        free += [where[operand] for operand in {a, b} if last_use[operand] == value]
        where[value], count = (free.pop(), count) if free else (count, count + 1)
        listed.append((_OPERATIONS.index(name), where[value], where[a], where[b]))
    results = np.array([where[int(value)] for value in table.results])
    return Code(
        np.array(listed, np.int64), np.array([*fixed.values()], float), results, given, count
    )


def registers_for(code: Code) -> Array:
    registers = np.zeros((code.registers, LANES))
    registers[code.arguments :][: len(code.constants)] = code.constants[:, None]
    return registers


def _on_lanes(operation: Callable[..., Any]) -> Any:
    """Return a vector instruction. LLVM would not vectorise a loop, since rows may alias."""

    @intrinsic
    def apply(_context: Any, registers: Any, _target: Any, _a: Any, _b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            array = context.make_array(signature.args[0])(context, builder, arguments[0])
            vector = ir.VectorType(ir.DoubleType(), LANES)
            rows = builder.bitcast(array.data, vector.as_pointer())
            target, *sources = (builder.gep(rows, [at]) for at in arguments[1:])
            a, b = (builder.load(source, align=8) for source in sources)
            zero, one = (ir.Constant(vector, [value] * LANES) for value in (0.0, 1.0))
            builder.store(operation(builder, a, b, zero, one), target, align=8)

        return types.void(registers, types.int64, types.int64, types.int64), build

    return apply


_add = _on_lanes(lambda do, a, b, *_: do.fadd(a, b))
_sub = _on_lanes(lambda do, a, b, *_: do.fsub(a, b))
_mul = _on_lanes(lambda do, a, b, *_: do.fmul(a, b))
_div = _on_lanes(lambda do, a, b, *_: do.fdiv(a, b))
_if = _on_lanes(lambda do, a, b, zero, _: do.select(do.fcmp_unordered("!=", a, zero), b, zero))
_lt = _on_lanes(lambda do, a, b, zero, one: do.select(do.fcmp_ordered("<", a, b), one, zero))
_le = _on_lanes(lambda do, a, b, zero, one: do.select(do.fcmp_ordered("<=", a, b), one, zero))
_min = _on_lanes(lambda do, a, b, *_: do.select(do.fcmp_ordered("<", a, b), a, b))
_max = _on_lanes(lambda do, a, b, *_: do.select(do.fcmp_ordered(">", a, b), a, b))
_neg = _on_lanes(lambda do, a, _, zero, __: do.fsub(zero, a))
_not = _on_lanes(lambda do, a, _, zero, one: do.select(do.fcmp_ordered("==", a, zero), one, zero))


@kernel
def evaluate(code: Code, registers: Array) -> None:
    """Go from the argument's registers to those that `code.results` lists."""
    rows = code.rows
    for k in range(len(rows)):
        operation, target, a, b = rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]
        if operation == 0:
            _add(registers, target, a, b)
        elif operation == 1:
            _sub(registers, target, a, b)
        elif operation == 2:
            _mul(registers, target, a, b)
        elif operation == 3:
            _div(registers, target, a, b)
        elif operation == 4:
            _if(registers, target, a, b)
        elif operation == 5:
            _lt(registers, target, a, b)
        elif operation == 6:
            _le(registers, target, a, b)
        elif operation == 7:
            _min(registers, target, a, b)
        elif operation == 8:
            _max(registers, target, a, b)
        elif operation == 9:
            _neg(registers, target, a, b)
        elif operation == 10:
            _not(registers, target, a, b)
        else:
            for lane in range(LANES):
                registers[target, lane] = _scalar(operation, registers[a, lane], registers[b, lane])


@inner_kernel
def _scalar(operation: int, a: float, b: float) -> float:
    """Return one of the operations after the vector instructions, in the order of their list."""
    # fmt: off
    return (
        1.0 * (a == b) if operation == 11 else
        1.0 * (a != b) if operation == 12 else
        1.0 * (a != 0 and b != 0) if operation == 13 else
        1.0 * (a != 0 or b != 0) if operation == 14 else
        abs(a) if operation == 15 else
        np.sign(a) if operation == 16 else
        math.copysign(a, b) if operation == 17 else
        np.floor(a) if operation == 18 else
        np.ceil(a) if operation == 19 else
        np.fmod(a, b) if operation == 20 else
        a - b * np.rint(a / b) if operation == 21 else
        1 / a if operation == 22 else
        np.sqrt(a) if operation == 23 else
        math.exp(a) if operation == 24 else
        math.expm1(a) if operation == 25 else
        math.log(a) if operation == 26 else
        math.log1p(a) if operation == 27 else
        a**b if operation == 28 else
        math.hypot(a, b) if operation == 29 else
        math.erf(a) if operation == 30 else
        math.sin(a) if operation == 31 else
        math.cos(a) if operation == 32 else
        math.tan(a) if operation == 33 else
        math.asin(a) if operation == 34 else
        math.acos(a) if operation == 35 else
        math.atan(a) if operation == 36 else
        math.atan2(a, b) if operation == 37 else
        math.sinh(a) if operation == 38 else
        math.cosh(a) if operation == 39 else
        math.tanh(a) if operation == 40 else
        math.asinh(a) if operation == 41 else
        math.acosh(a) if operation == 42 else
        math.atanh(a)
    )
    # fmt: on
