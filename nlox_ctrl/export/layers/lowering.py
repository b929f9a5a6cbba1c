"""Plays a tape on forms, one number at a time.

Moderate numbers need few kinds of atom: `mul`, `ramp` (clipping to 0..1) and the smooth functions.
A number that may be huge or NaN keeps the tape's own operations.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from nlox_ctrl.export.layers.forms import ANY, Atom, Atoms, Form, as_form, product
from nlox_ctrl.export.layers.ramps import Ramps, range_of
from nlox_ctrl.tape.nodes import Node, Range, Tape
from nlox_ctrl.tape.program import IN_NUMPY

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
