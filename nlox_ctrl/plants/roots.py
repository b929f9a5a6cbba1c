"""Equations that a solver and an export can take: plain lookup tables, and finite Jacobians.

CasADi has no call that returns a table's grid and values, so they are read from the C code that it
generates. The result is checked against the table, which stays as it is if the two differ.

A root's derivative is infinite at zero, as in the outflow sqrt(fmax(h, 0)) of an empty tank. That
turns a Jacobian into NaN, so for estimators and MPC such a root becomes a straight line near zero.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.rewriting import operations, rewritten, symbols_for
from nlox_ctrl.plants.survey import survey
from nlox_ctrl.plants.variables import Limits

MAX_VALUES = 2500
_CHECKS = 200
_ARRAY = re.compile(r"static const casadi_\w+ (casadi_[cs]\d+)\[\d+\] =\s*\{([^}]*)\}")
_LINEAR = re.compile(r"casadi_interpn\([^,]+, *\d+, *(casadi_c\d+), *(\w+), *(casadi_c\d+),")
_SPLINE = re.compile(r"boor_eval\)?\([^,]+, *\d+, *(casadi_c\d+), *(\w+), *(\w+), *\w+, *(\w+),")


def with_plain_tables(function: ca.Function) -> ca.Function:
    """Return `function` with each table of up to `MAX_VALUES` values written out."""
    if not any(_is_table(part) for part in function.find_functions()):
        return function
    scalar = function if function.is_a("SXFunction") else function.expand()
    if ca.OP_CALL not in operations(scalar):
        return scalar

    def rule(_operation: int, operands: list[ca.SX], called: Any) -> list[ca.SX] | None:
        plain = None if called is None or not _is_table(called) else _written_out(called)
        return None if plain is None else ca.vertsplit(plain(ca.vertcat(*operands)))

    symbols = symbols_for(scalar)
    return ca.Function(function.name(), symbols, rewritten(scalar, symbols, rule))


def _is_table(function: ca.Function) -> bool:
    return function.class_name().endswith("Interpolant") and function.n_in() == 1


def _written_out(table: ca.Function) -> ca.Function | None:
    generator = ca.CodeGenerator("table")
    generator.add(table)
    code = generator.dump()
    arrays = {name: np.array(text.split(","), dtype=float) for name, text in _ARRAY.findall(code)}
    if not (found := _LINEAR.search(code) or _SPLINE.search(code)):
        return None
    knots, offsets, *degrees, values = (arrays[name] for name in found.groups())
    if values.size > MAX_VALUES:
        return None
    grids, x = np.split(knots, offsets[1:-1].astype(int)), ca.SX.sym("x", table.numel_in(0))
    # The values are stored with the first axis running fastest, after the outputs.
    result = ca.SX(ca.DM(values))
    for axis in reversed(range(len(grids))):
        grid = grids[axis]
        weights = (
            _b_splines(x[axis], grid, int(degrees[0][axis])) if degrees else _hats(x[axis], grid)
        )
        result = ca.reshape(result, -1, weights.numel()) @ weights
    plain = ca.Function("table", [x], [ca.densify(result)])
    rng = np.random.default_rng(0)
    points = np.array([g[0] + np.ptp(g) * rng.uniform(-0.1, 1.1, _CHECKS) for g in grids])
    error = np.abs(plain(points).full() - table.map(_CHECKS)(points).full()).max()
    return plain if error <= 1e-9 * np.abs(values).max() else None


def _hats(x: ca.SX, grid: Array) -> ca.SX:
    """Return each point's weight in a linear interpolation, which goes on beyond both ends."""
    shares = [(x - start) / width for start, width in zip(grid[:-1], np.diff(grid), strict=True)]
    shares[1:] = [ca.fmax(share, 0) for share in shares[1:]]
    shares[:-1] = [ca.fmin(share, 1) for share in shares[:-1]]
    return ca.vertcat(1, *shares) - ca.vertcat(*shares, 0)


def _b_splines(x: ca.SX, knots: Array, degree: int) -> ca.SX:
    """Return the B-spline basis, by the recursion of Cox and de Boor. It is 0 beyond the ends."""

    @functools.cache
    def basis(i: int, order: int) -> Any:
        start, end = knots[i], knots[i + order + 1]
        if start == end:
            return 0
        if not order:
            return (x >= start) * (x <= end if end == knots[-1] else x < end)
        rising, falling = knots[i + order] - start, end - knots[i + 1]
        left = (x - start) / rising * basis(i, order - 1) if rising else 0
        return left + ((end - x) / falling * basis(i + 1, order - 1) if falling else 0)

    return ca.vertcat(*(basis(i, degree) for i in range(len(knots) - degree - 1)))


# A root is made straight below this share of its argument's largest surveyed value.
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
