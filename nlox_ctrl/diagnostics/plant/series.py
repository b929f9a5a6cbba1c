"""Taylor series in time, with their gradients by the first state, in exact arithmetic.

The k-th coefficient of an output is its k-th Lie derivative over k!, at a cost that grows with k²
where symbolic derivatives grow exponentially. In floating point the rank of their gradients is
lost to rounding beyond some ten states, so all arithmetic is modulo a prime.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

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
        self.rules: list[tuple[Series, Rule]] = []

    def constant(self, real: float) -> Series:
        return Series(self, real, residue(real), varies=False)

    def state(self, real: float, first_term: Residues) -> Series:
        """Return a series whose later terms the caller sets."""
        series = Series(self, real, int(first_term[0]), varies=True)
        series.terms[0] = first_term
        return series

    def extend(self, k: int) -> None:
        """Work out term k of every series, given the earlier terms."""
        for series, rule in self.rules:
            series.terms[k] = rule(k) % PRIME


class Series:
    """Row k of `terms` holds coefficient k, then its gradient.

    `value` is coefficient 0. `real` is the same as a float, which decides comparisons.
    """

    def __init__(self, expansion: Expansion, real: float, value: int, varies: bool) -> None:
        self.expansion, self.real, self.value, self.varies = expansion, real, value % PRIME, varies
        self.terms = np.zeros(expansion.shape, dtype=np.int64)
        self.terms[0, 0] = self.value

    def _lift(self, other: Series | float) -> Series:
        return other if isinstance(other, Series) else self.expansion.constant(other)

    def _combined(self, other: Series, real: float, value: int, rule: Rule) -> Series:
        result = Series(self.expansion, real, value, self.varies or other.varies)
        if result.varies:
            self.expansion.rules.append((result, rule))
        return result

    def __add__(self, other: Series | float) -> Series:
        a, b = self, self._lift(other)
        return a._combined(b, a.real + b.real, a.value + b.value, lambda k: a.terms[k] + b.terms[k])

    def __sub__(self, other: Series | float) -> Series:
        a, b = self, self._lift(other)
        return a._combined(b, a.real - b.real, a.value - b.value, lambda k: a.terms[k] - b.terms[k])

    def __mul__(self, other: Series | float) -> Series:
        a, b = self, self._lift(other)
        return a._combined(
            b, a.real * b.real, a.value * b.value, lambda k: _convolve(a.terms[: k + 1], b.terms)
        )

    def __truediv__(self, other: Series | float) -> Series:
        b = self._lift(other)
        return self * b.through(1 / b.real, lambda w: w * w * -1, inverse(b.value))

    def __rtruediv__(self, other: float) -> Series:
        return self._lift(other) / self

    def __rsub__(self, other: float) -> Series:
        return self._lift(other) - self

    def through(
        self, real: float, slope: Callable[[Series], Series], value: int | None = None
    ) -> Series:
        """Return w = g(self), given the number g(self) and the derivative g' in terms of w.

        With no exact `value`, the float stands in, as if g were off by a rounding error.
        """

        def rule(k: int) -> Residues:
            if k == 0:
                return np.append(result.value, derivative.value * self.terms[0, 1:])
            rate = self.terms[1 : k + 1] * np.arange(1, k + 1)[:, None] % PRIME
            return _convolve(rate, derivative.terms) % PRIME * inverse(k)

        expansion, place = self.expansion, len(self.expansion.rules)
        result = Series(expansion, real, residue(real) if value is None else value, self.varies)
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
