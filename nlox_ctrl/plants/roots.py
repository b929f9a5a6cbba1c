"""Roots that reach zero, such as the outflow sqrt(fmax(h, 0)) of an empty tank.

A root's derivative is infinite at zero, which turns a Jacobian into NaN. For estimators and MPC,
such a root becomes a straight line in the last small part of its argument's range.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.rewriting import operations, rewritten, symbols_for
from nlox_ctrl.plants.survey import survey
from nlox_ctrl.plants.tables import with_plain_tables
from nlox_ctrl.plants.variables import Limits

_STRAIGHT_BELOW = 1e-4
_PROBES = 16
_ROOTS = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW}


@functools.lru_cache(maxsize=16)
def with_finite_jacobian(plant: Plant) -> tuple[ca.Function, ca.Function]:
    """Return the plant's `f` and `output`, with the roots that reach zero made straight there.

    Lookup tables are written out as plain operations.
    """
    f, output = (_straightened(plant, with_plain_tables(part)) for part in (plant.f, plant.output))
    return f, output


def _straightened(plant: Plant, function: ca.Function) -> ca.Function:
    scalar = function if function.is_a("SXFunction") else _expanded_if_rooted(function)
    if scalar is None or not operations(scalar) & _ROOTS:
        return function
    symbols, bases = symbols_for(scalar), []
    rewritten(scalar, symbols, _on_roots(lambda base, _: bases.append(base)))
    if not bases:
        return function
    arguments = ca.Function("bases", symbols, [ca.vertcat(*bases)])
    seen = survey(plant)
    typical = np.nan_to_num(arguments(seen.x, seen.u, seen.p).full()).max(axis=1)
    # A root whose argument can be negative within the bounds stays undefined there.
    reaches_zero = np.fmin.reduce(arguments(*_extremes(plant)).full(), axis=1) == 0
    edges = np.where(reaches_zero, _STRAIGHT_BELOW * np.where(typical > 0, typical, 1.0), 0.0)
    if not edges.any():
        return function
    remaining = iter(edges.tolist())

    def straight(base: ca.SX, power: float) -> list[ca.SX] | None:
        edge = next(remaining)
        return [ca.fmax(base, 0) / ca.fmax(base, edge) ** (1 - power)] if edge else None

    return ca.Function(function.name(), symbols, rewritten(scalar, symbols, _on_roots(straight)))


def _expanded_if_rooted(function: ca.Function) -> ca.Function | None:
    """Expand an MX function only if it holds a root: a dense network is quicker as it is."""
    parts = [function, *function.find_functions()]
    graphs = [part for part in parts if part.is_a("SXFunction") or part.is_a("MXFunction")]
    return function.expand() if any(operations(part) & _ROOTS for part in graphs) else None


def _on_roots(replace: Callable[[ca.SX, float], Any]) -> Callable[..., Any]:
    """Return a rule for powers below 2 that are not whole: a Hessian of them is infinite at 0."""

    def rule(operation: int, operands: list[ca.SX], _called: Any) -> Any:
        if operation == ca.OP_SQRT:
            return replace(operands[0], 0.5)
        if operation in _ROOTS and operands[1].is_constant():
            power = float(operands[1])
            return replace(operands[0], power) if 0 < power < 2 and power != 1 else None
        return None

    return rule


def _extremes(plant: Plant) -> tuple[Array, Array, Array]:
    """Return the surveyed points, and some with one state, or all, at zero or at a far end."""
    seen, limits = survey(plant), Limits.of(plant.states)
    some = np.linspace(0, seen.x.shape[1] - 1, _PROBES).astype(int)
    zero = np.clip(0.0, limits.lower, limits.upper)
    far = np.abs(seen.x).max(axis=1) + seen.sizes
    ends = [zero, *(np.where(np.isfinite(b), b, np.sign(b) * far) for b in limits[:2])]
    masks = [*np.eye(len(zero), dtype=bool), np.ones(len(zero), dtype=bool)]
    moved = [np.where(mask, end, seen.x[:, some].T).T for end in ends for mask in masks]
    columns = np.r_[np.arange(seen.x.shape[1]), np.tile(some, len(moved))]
    return np.hstack([seen.x, *moved]), seen.u[:, columns], seen.p[:, columns]
