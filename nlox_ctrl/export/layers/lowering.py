"""Plays a tape on forms, one number at a time.

Each ramp that waits for another costs a layer, so these rules put them side by side where they can.
Every scaling is by a power of two, which is exact.
"""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from nlox_ctrl.export.layers.forms import ANY, Atom, Atoms, Form, as_form, product, weighted
from nlox_ctrl.tape.nodes import Node, Range, Tape
from nlox_ctrl.tape.program import IN_NUMPY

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


# Plays a tape on forms, one number at a time.
#
# Moderate numbers need few kinds of atom: `mul`, `ramp` (clipping to 0..1) and the smooth
# functions.
# A number that may be huge or NaN keeps the tape's own operations.

# A row this wide, such as a bank of filters, is quicker element by element than through a matrix.
_WIDE = 16
# A row that is gathered from this many bundles is stored once, if several products read it.
_SCATTERED = 5


def lower(tape: Tape) -> tuple[dict[str, list[Atom]], dict[str, list[Form]]]:
    """Return the atoms of each input, and the forms of each output."""
    lowering = _Lowering(tape)
    inputs = {name: lowering.atoms.inputs(name, tape.width(name)) for name in tape.inputs}
    rows = [[as_form(atom) for atom in atoms] for atoms in inputs.values()]
    for index, node in enumerate(tape.nodes[len(rows) :], start=len(rows)):
        rows.append(lowering.row(index, node, [rows[a] for a in node.args]))
    return inputs, {name: rows[index] for name, index in tape.outputs.items()}


class _Lowering:
    def __init__(self, tape: Tape) -> None:
        self.atoms = Atoms()
        self._ramps = Ramps(self.atoms)
        self._readers = Counter(a for node in tape.nodes for a in node.args)
        self._multiplied = {node.args[0] for node in tape.nodes if node.op == "matmul"}
        # The limits of a result must hold exactly, whatever their size.
        self._limits = {tape.outputs[name] for name in tape.results}
        for index in reversed(range(len(tape.nodes))):
            if index in self._limits and tape.nodes[index].op in ("min", "max"):
                self._limits.add(tape.nodes[index].args[0])

    def row(self, index: int, node: Node, operands: list[list[Form]]) -> list[Form]:
        self.atoms.origin = index
        if node.op == "const":
            return [as_form(value) for value in node.data]
        if node.op == "slice":
            row = operands[0][node.start : node.start + node.width]
            if node.data is not None:
                return list(map(_promised, row, node.data))
            if len(operands[0]) < 4 * _WIDE or not all(f.atom and f.atom.finite for f in row):
                return row
            # A Gemm reads whole tensors, so the state is cut up: its narrow cells stay together.
            return self.atoms.copies(row, node.args if node.width < _WIDE else index)
        if node.op == "concat":
            return self._concat([form for operand in operands for form in operand])
        if node.op == "matmul" and node.data.shape[0] == 1 and (node.data == 1).all():
            return operands[0] * node.width
        if node.op == "matmul" and all(form.moderate for form in operands[0]):
            return product(operands[0], node.data)
        if node.op in ("matmul", "least", "call"):
            return self._of_row(node, operands)
        direct = node.width >= _WIDE and all(map(_is_at_hand, operands))
        direct &= node.op == "select" or all(row[0].terms for row in operands)
        direct &= node.op not in ("less", "abs")
        direct |= index in self._limits and node.op in ("min", "max")
        return [self._scalar(node, direct, *forms) for forms in zip(*operands, strict=True)]

    def _concat(self, row: list[Form]) -> list[Form]:
        shared = self.atoms.origin in self._multiplied and self._readers[self.atoms.origin] > 1
        if not shared or len({atom.bundle for form in row for atom in form.terms}) < _SCATTERED:
            return row
        return (
            self.atoms.copies(row, self.atoms.origin) if all(form.moderate for form in row) else row
        )

    def _of_row(self, node: Node, operands: list[list[Form]]) -> list[Form]:
        [row] = operands
        bounds = ANY
        if node.op == "least":
            if not all(form.atom for form in row):
                # The least must equal its entry, so every reader gets the same rounding of it.
                row[:] = self.atoms.copies(row, self.atoms.origin)
            ends = np.min([form.range[:2] for form in row], axis=0).tolist()
            bounds = Range(ends[0], ends[1], all(form.range.whole for form in row))
        return self.atoms.of_row(node, row, bounds)

    def _scalar(self, node: Node, direct: bool, *forms: Form) -> Form:
        if not any(form.terms for form in forms):
            with np.errstate(all="ignore"):
                return as_form(IN_NUMPY[node.op](node, *(np.float64(f.offset) for f in forms)))
        bounds = range_of(node.op, *forms)
        if not direct and all(form.moderate for form in forms):
            found = self._moderate(node.op, *forms)
            if found is not None and (found := found.within(*bounds)).moderate:
                return found
        return self.atoms.make(node.op, bounds, *forms)

    def _moderate(self, op: str, *forms: Form) -> Form | None:
        """Return the operation in sums, products and ramps, or None if it stays as it is."""
        match op, forms:
            case "add", (a, b):
                return a + b
            case "sub", (a, b):
                # Within a Gemm, a large offset would cancel only after it had been rounded.
                return None if _centres(a, b) else a - b
            case "mul", (a, b):
                return self._times(a, b)
            case "div", (a, b) if not b.terms and b.offset:
                return a * (1 / b.offset)
            case "abs", (a,):
                return self._ramps.size(a)
            case "less", (a, b):
                return self._ramps.positive(b - a)
            case "max", (a, b):
                return self._ramps.greater(a, b)
            case "min", (a, b):
                return self._ramps.lesser(a, b)
            case "select", (condition, a, b):
                if not condition.is_flag:
                    condition = self._ramps.positive(self._ramps.size(condition))
                return self._times(condition, a) + self._times(1 - condition, b)
        return None

    def _times(self, a: Form, b: Form) -> Form:
        if not a.terms or not b.terms:
            return b * a.offset if not a.terms else a * b.offset
        if flags := [form for form in (a, b) if form.is_flag]:
            flag = min(flags, key=lambda form: form.depth)
            return self._ramps.switched(flag, b if flag is a else a)
        if len(a.terms) == 1 and 0.5 < (weight := sum(a.terms.values())) < 1:
            # Without its weight, the operand may need no Gemm.
            [atom] = a.terms
            return self._times(as_form(atom) + a.offset / weight, b * weight)
        return self.atoms.make("mul", range_of("mul", a, b), a, b)


def _is_at_hand(row: list[Form]) -> bool:
    """Tell whether a row needs no Gemm: it is atoms and constants, or one number for all."""
    return all(form.atom or not form.terms for form in row) or all(form is row[0] for form in row)


def _centres(a: Form, b: Form) -> bool:
    """Tell whether `a - b` takes away a constant that is large beside what it leaves."""
    return bool(a.terms) and not b.terms and abs(b.offset) > max(b.low - a.low, a.high - b.low)


def _promised(form: Form, bounds: Range) -> Form:
    form = form.within(*bounds)
    if form.atom:
        form.atom.range = form.range
    return form
