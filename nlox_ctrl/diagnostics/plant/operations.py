"""Plays a CasADi function on exact Taylor series."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from nlox_ctrl.diagnostics.plant.series import PRIME, Series


class Unsupported(Exception):
    """The equations hold something that has no series here, such as a table or an integrator."""


def _exp(a: Series) -> Series:
    return a.through(math.exp(a.real), lambda w: w)


def _log(a: Series) -> Series:
    return a.through(math.log(a.real), lambda _: 1 / a)


def _sqrt(a: Series) -> Series:
    return a.through(math.sqrt(a.real), lambda w: 0.5 / w)


def _sin_and_cos(a: Series) -> tuple[Series, Series]:
    """Both come from one rounded value, the tangent of half the angle, so sin² + cos² stays 1."""
    half = (a * 0.5).through(math.tan(a.real / 2), lambda w: w * w + 1)
    scale = 2 / (half * half + 1)
    return half * scale, scale - 1


def _power(a: Series, b: Series) -> Series:
    if b.varies:
        return _exp(b * _log(a))
    if not a.real:
        return a
    exact = pow(a.value, int(b.real), PRIME) if b.real.is_integer() else None
    return a.through(math.pow(a.real, b.real), lambda w: b * w / a, exact)


_SMOOTH: dict[int, Callable[..., Series]] = {
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_ADD: lambda a, b: a + b,
    ca.OP_SUB: lambda a, b: a - b,
    ca.OP_MUL: lambda a, b: a * b,
    ca.OP_DIV: lambda a, b: a / b,
    ca.OP_NEG: lambda a: a * -1,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_SQ: lambda a: a * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_EXP: _exp,
    ca.OP_EXPM1: lambda a: _exp(a) - 1,
    ca.OP_LOG: _log,
    ca.OP_LOG1P: lambda a: _log(a + 1),
    ca.OP_SQRT: lambda a: _sqrt(a) if a.real else a,
    ca.OP_HYPOT: lambda a, b: _sqrt(a * a + b * b),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_SIN: lambda a: _sin_and_cos(a)[0],
    ca.OP_COS: lambda a: _sin_and_cos(a)[1],
    ca.OP_TAN: lambda a: operator.truediv(*_sin_and_cos(a)),
    ca.OP_SINH: lambda a: (_exp(a) - 1 / _exp(a)) * 0.5,
    ca.OP_COSH: lambda a: (_exp(a) + 1 / _exp(a)) * 0.5,
    ca.OP_TANH: lambda a: a.through(math.tanh(a.real), lambda w: 1 - w * w),
    ca.OP_ASIN: lambda a: a.through(math.asin(a.real), lambda _: 1 / _sqrt(1 - a * a)),
    ca.OP_ACOS: lambda a: a.through(math.acos(a.real), lambda _: -1 / _sqrt(1 - a * a)),
    ca.OP_ATAN: lambda a: a.through(math.atan(a.real), lambda _: 1 / (a * a + 1)),
    ca.OP_ATAN2: lambda a, b: (ratio := a / b).through(
        math.atan2(a.real, b.real), lambda _: 1 / (ratio * ratio + 1)
    ),
    ca.OP_ASINH: lambda a: a.through(math.asinh(a.real), lambda _: 1 / _sqrt(a * a + 1)),
    ca.OP_ERF: lambda a: a.through(
        math.erf(a.real), lambda _: _exp(a * a * -1) * (2 / math.sqrt(math.pi))
    ),
}
# Near a point, a function with branches is the branch that the point is on.
_BRANCHED: dict[int, Callable[..., Series]] = {
    ca.OP_FABS: lambda a: a * math.copysign(1, a.real),
    ca.OP_COPYSIGN: lambda a, b: a * (math.copysign(1, a.real) * math.copysign(1, b.real)),
    ca.OP_FMIN: lambda a, b: a if a.real <= b.real else b,
    ca.OP_FMAX: lambda a, b: a if a.real >= b.real else b,
    ca.OP_FMOD: lambda a, b: a - b * float(math.trunc(a.real / b.real)),
}
_LOGIC = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR}
_STEPS = _LOGIC | {ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}
_RULES = _SMOOTH | _BRANCHED


def expanded(function: ca.Function) -> ca.Function:
    """Return the function as a list of scalar operations, with a dense result."""
    arguments = [ca.SX.sym("v", function.numel_in(i)) for i in range(function.n_in())]
    try:
        return ca.Function("expanded", arguments, [ca.densify(function(*arguments))])
    except RuntimeError:
        raise Unsupported from None


def play(function: ca.Function, *arguments: Sequence[Series]) -> list[Series]:
    """Apply an expanded function. Raise ArithmeticError where it has no series at this point."""
    constant = arguments[0][0].expansion.constant
    # None marks what is undefined here, which does no harm in a branch that is not taken.
    work: dict[int, Any] = {}
    results: dict[int, Any] = {}
    for index in range(function.n_instructions()):
        op, sources = function.instruction_id(index), function.instruction_input(index)
        target = function.instruction_output(index)
        if op == ca.OP_OUTPUT:
            results[target[1]] = work[sources[0]]
        elif op == ca.OP_INPUT:
            work[target[0]] = arguments[sources[0]][sources[1]]
        elif op == ca.OP_CONST:
            number = function.instruction_constant(index)
            work[target[0]] = constant(number) if math.isfinite(number) else None
        elif op in _RULES or op in _STEPS or op == ca.OP_IF_ELSE_ZERO:
            work[target[0]] = _apply(op, [work[source] for source in sources])
        else:
            raise Unsupported
    if None in results.values():
        raise ArithmeticError
    return [results[row] for row in range(len(results))]


def _apply(op: int, operands: list[Any]) -> Series | None:
    first = operands[0]
    if op == ca.OP_IF_ELSE_ZERO and first is not None:
        return operands[1] if first.real else first.expansion.constant(0.0)
    if None in operands:
        return None
    if op not in _SMOOTH and any(operand.varies for operand in operands):
        first.expansion.rational = False
    if op in _STEPS:
        reals = [ca.DM(operand.real) for operand in operands]
        step = ca.DM.unary(op, *reals) if len(reals) == 1 else ca.DM.binary(op, *reals)
        return first.expansion.constant(float(step))
    try:
        return _RULES[op](*operands)
    except (ArithmeticError, ValueError):
        return None
