"""A number of the step, as an offset plus a weighted sum of atoms.

An atom is an input, or a result of an operation that is not affine.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.nodes import Node, Range

# Only a number below this may enter a sum, so that no float overflows.
_MODERATE = 2.0**60
_LARGEST_FLOAT = 1e38
ANY = Range(math.nan, math.nan)


@dataclass(eq=False)
class Atom:
    """`kind` is the operation. One on a whole row has that row as its operands, and is
    one `column` of its `node`.

    Atoms of one `bundle` come from one node of the tape, and stay together.
    """

    number: int
    kind: str
    operands: tuple[Form, ...]
    range: Range
    bundle: Hashable
    depth: int = 0
    node: Node | None = None
    column: int = 0

    @property
    def finite(self) -> bool:
        """Whether it can stand in a matrix product, where a NaN would reach every column."""
        return not math.isnan(self.range.low)


@dataclass(frozen=True, eq=False)
class Form:
    """A bound that is NaN says that the number may be NaN or infinite."""

    terms: dict[Atom, float] = field(default_factory=dict)
    offset: float = 0.0
    range: Range = ANY

    @property
    def low(self) -> float:
        return self.range.low

    @property
    def high(self) -> float:
        return self.range.high

    @property
    def moderate(self) -> bool:
        return self.low > -_MODERATE and self.high < _MODERATE

    @property
    def is_flag(self) -> bool:
        return self.range.whole and self.low >= 0 and self.high <= 1

    @property
    def atom(self) -> Atom | None:
        """The atom that it is, if it is just one."""
        if len(self.terms) != 1 or self.offset:
            return None
        [(atom, weight)] = self.terms.items()
        return atom if weight == 1 else None

    @property
    def depth(self) -> int:
        """The length of the longest chain of atoms that it waits for."""
        return max((atom.depth for atom in self.terms), default=0)

    @property
    def key(self) -> Hashable:
        return frozenset(self.terms.items()), repr(self.offset + 0.0)

    @property
    def size(self) -> float:
        """A bound on its weights and on every partial sum."""
        sizes = (abs(w) * max(-a.range.low, a.range.high, 1) for a, w in self.terms.items())
        return abs(self.offset) + sum(sizes)

    def within(self, low: float, high: float, whole: bool = False) -> Form:
        """Return it with bounds that are known for another reason."""
        bounds = float(np.fmax(low, self.low)), float(np.fmin(high, self.high))
        return Form(self.terms, self.offset, Range(*bounds, whole or self.range.whole))

    def __add__(self, other: Form | float) -> Form:
        return weighted([(1.0, self), (1.0, as_form(other))])

    def __sub__(self, other: Form | float) -> Form:
        return weighted([(1.0, self), (-1.0, as_form(other))])

    def __rsub__(self, other: float) -> Form:
        return as_form(other) - self

    def __mul__(self, factor: float) -> Form:
        return weighted([(factor, self)])

    def __neg__(self) -> Form:
        return self * -1.0


class Atoms:
    """Makes atoms, each just once. `origin` is the node of the tape that they come from."""

    def __init__(self) -> None:
        self.origin = 0
        self._made: dict[Hashable, Atom] = {}
        self._numbers = count()

    def make(self, kind: str, bounds: Range, *operands: Form) -> Form:
        depth = 1 + max(operand.depth for operand in operands)
        atom = Atom(next(self._numbers), kind, operands, bounds, (self.origin, kind, depth), depth)
        return as_form(self._made.setdefault((kind, *(form.key for form in operands)), atom))

    def inputs(self, name: str, width: int) -> list[Atom]:
        return [Atom(next(self._numbers), "input", (), ANY, name) for _ in range(width)]

    def copies(self, row: list[Form], group: Hashable) -> list[Form]:
        """Return the row as the atoms of a tensor of their own, which a group shares."""
        depth = 1 + max(form.depth for form in row)
        bundle = (group, "copy", depth)
        for form in row:
            atom = Atom(next(self._numbers), "copy", (form,), form.range, bundle, depth)
            self._made.setdefault((bundle, form.key), atom)
        return [as_form(self._made[bundle, form.key]) if form.terms else form for form in row]

    def of_row(self, node: Node, row: list[Form], bounds: Range) -> list[Form]:
        """Return the results of an operation on a whole row."""
        made = (node.op, tuple(row), bounds, self.origin, 1 + max(f.depth for f in row), node)
        return [as_form(Atom(next(self._numbers), *made, at)) for at in range(node.width)]


def as_form(value: Form | Atom | float) -> Form:
    if isinstance(value, Form):
        return value
    if isinstance(value, Atom):
        return Form({value: 1.0}, 0.0, value.range)
    value = float(value)
    finite = abs(value) < _LARGEST_FLOAT
    return Form({}, value, Range(value, value, value.is_integer()) if finite else ANY)


def weighted(parts: Iterable[tuple[float, Form]]) -> Form:
    """Return a weighted sum of moderate forms."""
    terms: dict[Atom, float] = {}
    offset, low, high, whole = 0.0, 0.0, 0.0, True
    for weight, form in parts:
        for atom, inner in form.terms.items():
            terms[atom] = terms.get(atom, 0.0) + weight * inner
        ends = weight * form.low, weight * form.high
        offset, low, high = offset + weight * form.offset, low + min(ends), high + max(ends)
        whole = whole and form.range.whole and float(weight).is_integer()
    terms = {atom: weight for atom, weight in terms.items() if weight}
    return Form(terms, offset, Range(low, high, whole)) if terms else as_form(offset)


def weights(row: Sequence[Form], atoms: Sequence[Atom]) -> Array:
    """Return the matrix [atom][form] of the weights."""
    places = {atom: place for place, atom in enumerate(atoms)}
    matrix = np.zeros((len(atoms), len(row)))
    for column, form in enumerate(row):
        matrix[[places[atom] for atom in form.terms], column] = list(form.terms.values())
    return matrix


def product(row: Sequence[Form], matrix: Array) -> list[Form]:
    """Return `row @ matrix`, for moderate forms."""
    atoms = list({atom: None for form in row for atom in form.terms})
    offsets, lows, highs, wholes = np.array([(f.offset, *f.range) for f in row], float).T
    up, down = np.maximum(matrix, 0), np.minimum(matrix, 0)
    whole = ((matrix == 0) | (wholes[:, None] > 0) & (matrix == np.round(matrix))).all(axis=0)
    ends = (lows @ up + highs @ down).tolist(), (highs @ up + lows @ down).tolist()
    columns = (weights(row, atoms) @ matrix).T.tolist()
    terms = ({a: w for a, w in zip(atoms, column, strict=True) if w} for column in columns)
    return list(map(Form, terms, (offsets @ matrix).tolist(), map(Range, *ends, whole.tolist())))


def atoms_under(forms: Iterable[Form]) -> list[Atom]:
    """Return the atoms that these forms need, in order of evaluation."""
    found: set[Atom] = set()
    waiting = {id(form): form for form in forms}
    while waiting:
        new = waiting.popitem()[1].terms.keys() - found
        found |= new
        waiting |= {id(operand): operand for atom in new for operand in atom.operands}
    return sorted(found, key=lambda atom: atom.number)
