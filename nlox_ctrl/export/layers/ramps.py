"""Comparisons, limits and switches of moderate numbers, all as ramps: min(max(x, 0), 1).

Each ramp that waits for another costs a layer, so these rules put them side by side where they can.
Every scaling is by a power of two, which is exact.
"""

from __future__ import annotations

import math

from nlox_ctrl.export.layers.forms import ANY, Atom, Atoms, Form, as_form, weighted
from nlox_ctrl.tape.nodes import Range

FLAG = Range(0.0, 1.0, whole=True)
_FIXED = {
    "tanh": Range(-1.0, 1.0),
    "sigmoid": Range(0.0, 1.0),
    "sin": Range(-1.0, 1.0),
    "cos": Range(-1.0, 1.0),
    "atan2": Range(-4.0, 4.0),
}
_LARGEST_EXPONENT = 80


def range_of(op: str, *forms: Form) -> Range:
    """Return bounds that hold in exact arithmetic. ANY is a number that may not be finite."""
    if op == "less":
        return FLAG
    if op == "select":
        forms = _passed(forms[0], forms[1]), forms[2]
    if op in ("min", "max") and forms[1].offset == (math.inf if op == "min" else -math.inf):
        return forms[0].range
    lows, highs = [form.low for form in forms], [form.high for form in forms]
    if any(map(math.isnan, lows)):
        return ANY
    whole = all(form.range.whole for form in forms)
    if op in ("select", "min", "max"):
        low, high = (max if op == "max" else min)(lows), (min if op == "min" else max)(highs)
        return Range(low, high, whole)
    if op == "abs":
        return Range(max(lows[0], -highs[0], 0.0), max(highs[0], -lows[0]), whole)
    if op in _FIXED:
        return _FIXED[op]
    return _arithmetic(op, whole, *forms) if all(form.moderate for form in forms) else ANY


def _arithmetic(op: str, whole: bool, *forms: Form) -> Range:
    a, b = forms[0], forms[-1]
    if op in ("add", "sub"):
        return (a + b if op == "add" else a - b).range
    if op == "mul":
        corners = [p * q for p in (a.low, a.high) for q in (b.low, b.high)]
        return Range(max(min(corners), 0.0) if a is b else min(corners), max(corners), whole)
    if op == "div" and b.low * b.high > 0:
        corners = [p / q for p in (a.low, a.high) for q in (b.low, b.high)]
        return Range(min(corners), max(corners)) if max(map(abs, corners)) < 1e30 else ANY
    if op == "floor":
        return Range(a.low - 1, a.high, whole=True)
    if op == "exp" and a.high < _LARGEST_EXPONENT:
        return Range(0.0, math.exp(a.high))
    return Range(0.0, math.sqrt(a.high)) if op == "sqrt" and a.low >= 0 else ANY


def _passed(condition: Form, value: Form) -> Form:
    """Return `value` as it is when the condition holds: finite, if that is |value| < a limit."""
    test = condition.atom
    size = test.operands[0].atom if test and test.kind == "less" else None
    if size and size.kind == "abs" and size.operands[0].key == value.key:
        return value.within(-math.inf, math.inf)
    return value


# A comparison is a ramp of the difference, scaled until its largest term is about this.
_STEEP = 2.0**100
# `c - relu(c - x)` rounds x as coarsely as c, so a larger limit is taken away from x instead.
_SMALL_LIMIT = 16
# A switch goes inside this many ramps at most, since it makes a copy of each.
_SWITCHED_RAMPS = 6


class Ramps:
    def __init__(self, atoms: Atoms) -> None:
        self._atoms = atoms
        self._sizes: dict[object, Form] = {}

    def ramp(self, a: Form) -> Form:
        if a.high <= 0 or a.low >= 1:
            return as_form(float(a.low >= 1))
        return self._atoms.make("ramp", Range(0.0, 1.0, a.range.whole), a)

    def relu(self, a: Form) -> Form:
        """Return max(a, 0)."""
        if a.low >= 0 or a.high <= 0:
            return a if a.low >= 0 else as_form(0.0)
        last = max(a.terms, key=lambda atom: atom.depth)
        rest = _without(a, last)
        if _is_relu(last) and a.terms[last] > 0 and rest.depth < last.depth - 1:
            # This is the greatest of 0, rest and rest + x, and the first two can go first.
            floor = self.relu(rest)
            above = self._scaled(rest + last.operands[0] * a.terms[last] - floor)
            return (floor + above).within(0.0, a.high, a.range.whole)
        return self._scaled(a)

    def size(self, a: Form) -> Form:
        """Return |a|."""
        if a.key in self._sizes:
            return self._sizes[a.key]
        if a.low >= 0 or a.high <= 0:
            return a if a.low >= 0 else -a
        scale = _power_of_two(max(a.high, -a.low, 1))
        return (self.ramp(a * (1 / scale)) + self.ramp(a * (-1 / scale))) * scale

    def positive(self, a: Form) -> Form:
        """Return 1 where a > 0, and else 0."""
        if a.low > 0 or a.high <= 0 or a.is_flag:
            return a if a.is_flag else as_form(float(a.low > 0))
        if a.range.whole:
            return self.ramp(a)
        if len(a.terms) == 1 and not a.offset and a.low >= 0 and _is_relu(*a.terms):
            return self.positive(next(iter(a.terms)).operands[0])
        if (found := _with_size(a)) and found[0].high <= 0:
            rest, x = found
            return (self.positive(rest + x) + self.positive(rest - x)).within(*FLAG)
        return self._atoms.make("ramp", FLAG, a * (_STEEP / _power_of_two(a.size)))

    def greater(self, a: Form, b: Form) -> Form:
        if a.low >= b.high or b.low >= a.high:
            return a if a.low >= b.high else b
        early, late = sorted((a, b), key=lambda form: (bool(form.terms), form.depth))
        if not early.terms and early.offset < -_SMALL_LIMIT:
            early, late = late, early
        return early + self.relu(late - early)

    def lesser(self, a: Form, b: Form) -> Form:
        a, b = (a, b) if a.terms else (b, a)
        if b.terms or not 0 < b.offset < a.high:
            return -self.greater(-a, -b)
        if a.low >= 0 and b.offset == _power_of_two(b.offset):
            parts = [a]
            if (found := _with_size(a)) and found[0].key == as_form(0.0).key:
                parts = [found[1], -found[1]]
            elif len(a.terms) == 1 and not a.offset and _is_relu(*a.terms):
                parts = [atom.operands[0] * weight for atom, weight in a.terms.items()]
            return weighted((b.offset, self.ramp(part * (1 / b.offset))) for part in parts)
        # A whole limit belongs to a count, which must be exact when it reaches the limit.
        return b - self._scaled(b - a) if b.range.whole else -self.greater(-a, -b)

    def switched(self, flag: Form, a: Form) -> Form:
        """Return `flag * a`. Where the flag is 0, a large number pushes each ramp down to 0."""
        off = self._off(flag)
        depth = off.depth
        late = [atom for atom in a.terms if atom.kind == "ramp" and atom.depth > depth]
        late = late if len(late) <= _SWITCHED_RAMPS else []
        rest = _without(a, *late) if late else a
        parts = [(a.terms[atom], self._pushed(atom.operands[0], off, atom.range)) for atom in late]
        if not rest.terms:
            return weighted([*parts, (rest.offset, flag)])
        up, down = self._scaled(rest, off), self._scaled(-rest, off)
        if not late:
            self._sizes[(up - down).key] = up + down
        return weighted([*parts, (1.0, up), (-1.0, down)])

    def _scaled(self, a: Form, off: Form | None = None) -> Form:
        """Return max(a, 0) as one ramp, or 0 where `off` is 1."""
        if a.high <= 0:
            return as_form(0.0)
        scale = _power_of_two(max(a.high, 1))
        ramp = self._pushed(a * (1 / scale), off or as_form(0.0), Range(0.0, 1.0))
        return (ramp * scale).within(0.0, a.high, a.range.whole)

    def _pushed(self, a: Form, off: Form, bounds: Range) -> Form:
        a = a - off * _power_of_two(2 * a.high)
        return self._atoms.make("ramp", bounds._replace(whole=bounds.whole or a.range.whole), a)

    def _off(self, flag: Form) -> Form:
        """Return 1 - flag as a sum of atoms that are all 0 when it is, so that nothing cancels."""
        off = (1 - flag).within(*FLAG)
        if all(atom.range == FLAG for atom in off.terms):
            lowered = [atom for atom, weight in off.terms.items() if weight < 0]
            turned = [(-off.terms[atom], self._opposite(atom) - 1) for atom in lowered]
            if not (total := weighted([(1.0, _without(off, *lowered)), *turned])).offset:
                return total.within(*FLAG)
        return self.ramp(off)

    def _opposite(self, flag: Atom) -> Form:
        counted = (
            flag.kind == "ramp" and flag.operands[0].range.whole and flag.operands[0].size < 1e6
        )
        return self.ramp(1 - (flag.operands[0] if counted else as_form(flag)))


def _power_of_two(least: float) -> float:
    return 2.0 ** math.ceil(math.log2(least))


def _is_relu(atom: Atom) -> bool:
    return atom.kind == "ramp" and atom.operands[0].high <= 1


def _without(a: Form, *atoms: Atom) -> Form:
    kept = ((weight, as_form(atom)) for atom, weight in a.terms.items() if atom not in atoms)
    return weighted([(1.0, as_form(a.offset)), *kept])


def _with_size(a: Form) -> tuple[Form, Form] | None:
    """Return `rest` and `x` if a = rest + |x|, and the rest is ready sooner than |x|."""
    depth = a.depth
    last = [atom for atom in a.terms if atom.depth == depth]
    if len(last) != 2 or not all(map(_is_relu, last)):
        return None
    up, down = (atom.operands[0] * a.terms[atom] for atom in last)
    if a.terms[last[0]] > 0 < a.terms[last[1]] and (-up).key == down.key:
        return _without(a, *last), up
    return None
