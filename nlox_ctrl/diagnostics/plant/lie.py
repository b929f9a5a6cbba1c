"""The exact rank of the Jacobian of the outputs and their Lie derivatives, at one point."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nlox_ctrl.diagnostics.plant.operations import Unsupported, expanded, play
from nlox_ctrl.diagnostics.plant.series import (
    PRIME,
    Expansion,
    Residues,
    Series,
    inverse,
    residue,
)
from nlox_ctrl.diagnostics.plant.survey import Mask
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.shapes import Array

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
    """Raises Unsupported for equations that are too large or that cannot be expanded."""

    def __init__(self, plant: Plant) -> None:
        self._f, self._h, self._plant = expanded(plant.f), expanded(plant.output), plant
        self._size = len(plant.states)
        self._terms = 1 if plant.discrete else self._size + 1
        operations = self._f.n_instructions() + self._h.n_instructions()
        if operations * self._size**2 > MAX_COEFFICIENTS:
            raise Unsupported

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

    def _equations(self, x: list[Series], u: Array) -> tuple[list[Series], list[Series]]:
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
