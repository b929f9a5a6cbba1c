"""The rank of the outputs' Lie derivatives at one point, from exact Taylor series.

The k-th coefficient of an output is its k-th Lie derivative divided by k!, at a cost that grows
with k² where symbolic derivatives grow exponentially. In floating point the rank of their gradients
is lost to rounding beyond some ten states, so all arithmetic is modulo a prime.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array, Mask
from nlox_ctrl.plants.plant import Plant

# Below 2**27, so that the sums in a product of series with 250 terms fit in int64.
PRIME = 134_217_689

Residues = NDArray[np.int64]
Rule = Callable[[int], Residues]


@lru_cache(maxsize=4096)
def residue(number: float) -> int:
    """Return a float as an element of the field. What is meant as 1/3 or 3/10 becomes that."""
    simple = Fraction(number).limit_denominator(10**6)
    ratio = simple if math.isclose(simple, number, rel_tol=1e-15) else Fraction(number)
    return ratio.numerator * inverse(ratio.denominator) % PRIME


def inverse(value: int) -> int:
    """Return 1 / value in the field. Zero raises ValueError."""
    return pow(int(value), -1, PRIME)


class Expansion:
    """The series that depend on the state. They grow together, one term at a time."""

    def __init__(self, states: int, terms: int) -> None:
        self.shape = (terms, 1 + states)
        self.rational = True
        self.rules: list[tuple[PowerSeries, Rule]] = []

    def constant(self, real: float) -> PowerSeries:
        return PowerSeries(self, real, residue(real), varies=False)

    def state(self, real: float, first_term: Residues) -> PowerSeries:
        """Return a series whose later terms the caller sets."""
        series = PowerSeries(self, real, int(first_term[0]), varies=True)
        series.terms[0] = first_term
        return series

    def extend(self, k: int) -> None:
        """Work out term k of every series, given the earlier terms."""
        for series, rule in self.rules:
            series.terms[k] = rule(k) % PRIME


class PowerSeries:
    """Row k of `terms` holds coefficient k, then its gradient.

    `value` is coefficient 0. `real` is the same as a float, which decides comparisons.
    """

    def __init__(self, expansion: Expansion, real: float, value: int, varies: bool) -> None:
        self.expansion, self.real, self.value, self.varies = expansion, real, value % PRIME, varies
        self.terms = np.zeros(expansion.shape, dtype=np.int64)
        self.terms[0, 0] = self.value

    def _lift(self, other: PowerSeries | float) -> PowerSeries:
        return other if isinstance(other, PowerSeries) else self.expansion.constant(other)

    def _combined(self, other: PowerSeries, real: float, value: int, rule: Rule) -> PowerSeries:
        result = PowerSeries(self.expansion, real, value, self.varies or other.varies)
        if result.varies:
            self.expansion.rules.append((result, rule))
        return result

    def __add__(self, other: PowerSeries | float) -> PowerSeries:
        a, b = self, self._lift(other)
        return a._combined(b, a.real + b.real, a.value + b.value, lambda k: a.terms[k] + b.terms[k])

    def __sub__(self, other: PowerSeries | float) -> PowerSeries:
        a, b = self, self._lift(other)
        return a._combined(b, a.real - b.real, a.value - b.value, lambda k: a.terms[k] - b.terms[k])

    def __mul__(self, other: PowerSeries | float) -> PowerSeries:
        a, b = self, self._lift(other)
        return a._combined(
            b, a.real * b.real, a.value * b.value, lambda k: _convolve(a.terms[: k + 1], b.terms)
        )

    def __truediv__(self, other: PowerSeries | float) -> PowerSeries:
        b = self._lift(other)
        return self * b.through(1 / b.real, lambda w: w * w * -1, inverse(b.value))

    def __rtruediv__(self, other: float) -> PowerSeries:
        return self._lift(other) / self

    def __rsub__(self, other: float) -> PowerSeries:
        return self._lift(other) - self

    def through(
        self, real: float, slope: Callable[[PowerSeries], PowerSeries], value: int | None = None
    ) -> PowerSeries:
        """Return w = g(self), given the number g(self) and the derivative g' in terms of w.

        With no exact `value`, the float stands in, as if g were off by a rounding error.
        """

        def rule(k: int) -> Residues:
            if k == 0:
                return np.append(result.value, derivative.value * self.terms[0, 1:])
            rate = self.terms[1 : k + 1] * np.arange(1, k + 1)[:, None] % PRIME
            return _convolve(rate, derivative.terms) % PRIME * inverse(k)

        expansion, place = self.expansion, len(self.expansion.rules)
        result = PowerSeries(
            expansion, real, residue(real) if value is None else value, self.varies
        )
        if self.varies:
            derivative = slope(result)
            # Term k of w needs only earlier terms of g', which in turn needs term k of w.
            expansion.rules.insert(place, (result, rule))
            expansion.rational &= value is not None
        return result


def _convolve(a: Residues, b: Residues) -> Residues:
    """Return the term of a product that has the order of the last term of `a`."""
    b = b[len(a) - 1 :: -1]
    term = a[:, 0] @ b
    term[1:] += b[:, 0] @ a[:, 1:]
    return term


class NoSeries(Exception):
    """The equations hold something that has no series here, such as a table or an integrator."""


def _exp(a: PowerSeries) -> PowerSeries:
    return a.through(math.exp(a.real), lambda w: w)


def _log(a: PowerSeries) -> PowerSeries:
    return a.through(math.log(a.real), lambda _: 1 / a)


def _sqrt(a: PowerSeries) -> PowerSeries:
    return a.through(math.sqrt(a.real), lambda w: 0.5 / w)


def _sin_and_cos(a: PowerSeries) -> tuple[PowerSeries, PowerSeries]:
    """Both come from one rounded value, the tangent of half the angle, so sin² + cos² stays 1."""
    half = (a * 0.5).through(math.tan(a.real / 2), lambda w: w * w + 1)
    scale = 2 / (half * half + 1)
    return half * scale, scale - 1


def _power(a: PowerSeries, b: PowerSeries) -> PowerSeries:
    if b.varies:
        return _exp(b * _log(a))
    if not a.real:
        return a
    exact = pow(a.value, int(b.real), PRIME) if b.real.is_integer() else None
    return a.through(math.pow(a.real, b.real), lambda w: b * w / a, exact)


_SMOOTH: dict[int, Callable[..., PowerSeries]] = {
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
_BRANCHED: dict[int, Callable[..., PowerSeries]] = {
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
        raise NoSeries from None


def play(function: ca.Function, *arguments: Sequence[PowerSeries]) -> list[PowerSeries]:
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
            raise NoSeries
    if None in results.values():
        raise ArithmeticError
    return [results[row] for row in range(len(results))]


def _apply(op: int, operands: list[Any]) -> PowerSeries | None:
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


# The most coefficients to hold at once, counted as operations x terms x states.
MAX_COEFFICIENTS = 50_000_000


@dataclass(frozen=True)
class Rank:
    """`order` is the last derivative that added to the rank. `hidden` marks states by position.

    `rational` says that the states met no branch and no function whose value had to be rounded.
    """

    rank: int
    order: int
    hidden: Mask
    rational: bool


class LieTest:
    """Raises NoSeries for equations that are too large or that cannot be expanded."""

    def __init__(self, plant: Plant) -> None:
        self._f, self._h, self._plant = expanded(plant.f), expanded(plant.output), plant
        self._size = len(plant.states)
        self._terms = 1 if plant.discrete else self._size + 1
        operations = self._f.n_instructions() + self._h.n_instructions()
        if operations * self._size**2 > MAX_COEFFICIENTS:
            raise NoSeries

    def rank_at(self, x: Array, u: Array) -> Rank:
        """Hold the input at `u`. Raise ArithmeticError where the equations are not smooth."""
        basis: dict[int, Residues] = {}
        order, rational = 0, True
        for k, (gradients, exact) in enumerate(self.gradients(x, u)):
            before, rational = len(basis), rational and exact
            for row in gradients:
                _insert(basis, row)
            # Away from special points, once one order adds nothing, no later order does.
            if len(basis) == before:
                break
            order = k
            if len(basis) == self._size:
                break
        seen = [i in basis and np.count_nonzero(basis[i]) == 1 for i in range(self._size)]
        return Rank(len(basis), order, ~np.array(seen), rational)

    def gradients(self, x: Array, u: Array) -> Iterator[tuple[list[Residues], bool]]:
        """Yield the gradients of each Taylor coefficient of y, or of y at each later sample."""
        reals = x.tolist()
        first = np.column_stack([list(map(residue, reals)), np.eye(self._size, dtype=np.int64)])
        for _ in range(self._size + 1 if self._plant.discrete else 1):
            expansion = Expansion(self._size, self._terms)
            states = [expansion.state(*pair) for pair in zip(reals, first, strict=True)]
            rates, outputs = self._equations(states, u)
            for k in range(self._terms):
                if k:
                    for state, rate in zip(states, rates, strict=True):
                        state.terms[k] = rate.terms[k - 1] * inverse(k) % PRIME
                expansion.extend(k)
                yield [output.terms[k, 1:] for output in outputs], expansion.rational
            reals, first = [r.real for r in rates], np.array([r.terms[0] for r in rates])

    def _equations(
        self, x: list[PowerSeries], u: Array
    ) -> tuple[list[PowerSeries], list[PowerSeries]]:
        held, p = (
            [x[0].expansion.constant(value) for value in values.tolist()]
            for values in (u, self._plant.nominal_parameters)
        )
        return play(self._f, x, held, p), play(self._h, x, held, p)


def _insert(basis: dict[int, Residues], row: Residues) -> None:
    """Add a row to a basis in reduced echelon form, kept by pivot column."""
    for pivot, known in basis.items():
        row = (row - row[pivot] * known) % PRIME
    if row.any():
        pivot = int(np.flatnonzero(row)[0])
        row = row * inverse(row[pivot]) % PRIME
        basis.update(
            {other: (known - known[pivot] * row) % PRIME for other, known in basis.items()}
        )
        basis[pivot] = row


def cut_off(plant: Plant) -> Mask:
    """Mark the states from which no chain of equations leads to an output."""
    x, u, p = (ca.MX.sym("v", plant.f.numel_in(i)) for i in range(3))
    enters, measured = (
        ca.DM(ca.jacobian_sparsity(values, x), 1).full() > 0
        for values in (plant.f(x, u, p), plant.output(x, u, p))
    )
    reaches = measured.any(axis=0)
    for _ in plant.states:
        reaches = reaches | enters[reaches].any(axis=0)
    return ~reaches
