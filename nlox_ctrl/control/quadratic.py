"""Solves a small, strictly convex quadratic program in a bounded number of steps.

CasADi's active-set solver, qrqp, goes first: from a warm start it needs one or two steps. But it
can stall or cycle where the active constraints are dependent, which is common with soft limits.
Its answer is therefore checked, and an interior-point method takes over where it is wrong.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.filters.recursive import finite

# The tolerances are wide enough for single precision.
_QRQP = {
    "max_iter": 10,
    "constr_viol_tol": 1e-5,
    "dual_inf_tol": 1e-5,
    "print_header": False,
    "print_iter": False,
    "print_info": False,
    "error_on_fail": False,
}
_CALLED = {"never_inline": True}
_OPTIMAL, _ACCEPTABLE = 2e-5, 2e-3
# Caps dual / gap, which in single precision would swamp the Hessian. It does not move the solution.
_STIFFEST = 1e5
_INTERIOR_STEPS, _TO_THE_BOUNDARY, _GAP = 50, 0.99, 1e-9


class QuadraticProgram(NamedTuple):
    """Minimise x'hx / 2 + g'x with lower <= (x, ax) <= upper."""

    h: Any
    g: Any
    a: Any
    lower: Any
    upper: Any


def solve(
    program: QuadraticProgram, multipliers: Any, sides: tuple[Any, Any]
) -> tuple[Any, Any, Any]:
    """Return the solution, its multipliers, and whether the solve succeeded.

    `multipliers` is a warm start. `sides` tells which lower and which upper bounds are finite.
    """
    h, g, a, lower, upper = program
    # The tolerances are absolute, so the Hessian's diagonal and each row are scaled to 1.
    units = 1 / ca.sqrt(ca.diag(h))
    h, g, a = ca.diag(units) @ h @ ca.diag(units), units * g, a @ ca.diag(units)
    norms = ca.sqrt(ca.sum2(a**2)) if a.size1() else ca.MX(0, 1)
    a, sizes = ca.diag(1 / norms) @ a if a.size1() else a, ca.vertcat(units, norms)
    lower, upper = lower / sizes, upper / sizes
    # qrqp raises an error at bounds that are NaN or crossed.
    valid = finite(ca.sumsqr(ca.veccat(h, g, a)))
    valid *= ca.mmin(ca.vertcat(lower <= upper, lower < ca.inf, upper > -ca.inf))
    scaled = QuadraticProgram(h, g, a, lower, upper)

    given = QuadraticProgram(*(ca.MX.sym("v", part.sparsity()) for part in scaled))
    guess = ca.MX.sym("guess", lower.numel())
    nothing = [ca.DM.zeros(g.shape), ca.DM.zeros(guess.shape), 0]
    found = _either(
        valid, [*given, guess], _solution(given, guess, sides), nothing, [*scaled, multipliers]
    )
    return units * found[0], found[1] / sizes, found[2]


def _either(condition: Any, symbols: list[Any], yes: Any, no: Any, values: list[Any]) -> list[Any]:
    """Evaluate only one of two lists of expressions, with `values` for their symbols."""
    branches = [ca.Function("branch", symbols, list(results)) for results in (yes, no)]
    return ca.Function.if_else("either", *branches).call([condition, *values])


def _solution(program: QuadraticProgram, guess: Any, sides: tuple[Any, Any]) -> list[Any]:
    h, g, a, lower, upper = program
    qrqp = ca.conic("qp", "qrqp", {"h": h.sparsity(), "a": a.sparsity()}, _QRQP)
    parts: dict[str, Any] = {}
    for keys, both in (("lbx lba", lower), ("ubx uba", upper), ("lam_x0 lam_a0", guess)):
        parts |= zip(keys.split(), ca.vertsplit(both, [0, g.numel(), both.numel()]), strict=True)
    found = qrqp(h=h, g=g, a=a, **parts)
    first = [found["x"], ca.vertcat(found["lam_x"], found["lam_a"])]

    kept = [ca.MX.sym("v", part.numel()) for part in first]
    fallback = _interior_point(program, *sides)
    return _either(
        _optimal(program, first, _OPTIMAL),
        [*program, *kept],
        [*kept, 1],
        [*fallback, _optimal(program, fallback, _ACCEPTABLE)],
        [*program, *first],
    )


def _optimal(program: QuadraticProgram, found: Sequence[Any], tolerance: float) -> Any:
    """Check the optimality conditions: a graph cannot read a solver's own status."""
    h, g, a, lower, upper = program
    x, multipliers = found
    values = ca.vertcat(x, a @ x)
    gradient = h @ x + g + multipliers[: x.numel()] + a.T @ multipliers[x.numel() :, 0]
    off = values - ca.fmin(ca.fmax(values + multipliers, lower), upper)
    errors = ca.vertcat(gradient / (1 + ca.norm_inf(g)), off / (1 + ca.norm_inf(x)))
    return ca.mmin(ca.fabs(errors) < tolerance)


def _interior_point(program: QuadraticProgram, has_lower: Any, has_upper: Any) -> tuple[Any, Any]:
    """Return the solution and the multipliers, by Mehrotra's predictor-corrector method."""
    h, g, a, lower, upper = program
    eye = np.eye(len(has_lower))
    signs = ca.sparsify(ca.DM(np.vstack([-eye[has_lower], eye[has_upper]])))
    rows = signs @ ca.vertcat(ca.DM.eye(g.numel()), a)
    limits = ca.vertcat(
        -lower[np.flatnonzero(has_lower).tolist()], upper[np.flatnonzero(has_upper).tolist()]
    )
    size = 1 + ca.norm_inf(g)
    point = [ca.MX.zeros(g.shape), ca.fmax(ca.fabs(limits), 1), ca.repmat(size, limits.numel(), 1)]
    data = [h, g, rows, limits]
    symbols = [ca.MX.sym("v", part.sparsity()) for part in (*point, *data)]
    moved, going = _interior_step(*symbols), 1
    branches = [ca.Function("branch", symbols, r) for r in (moved, [*symbols[:3], 0])]
    step = ca.Function.if_else("interior_step", *branches)
    for _ in range(_INTERIOR_STEPS):
        *point, going = step(going, *point, *data)
    x, gaps, duals = point
    # qrqp starts from these next time, and treats every nonzero multiplier as active.
    return x, signs.T @ (duals * (duals > gaps))


def _interior_step(x: Any, gaps: Any, duals: Any, h: Any, g: Any, rows: Any, b: Any) -> list[Any]:
    """Return the next point for `rows @ x + gaps = b`, and whether to go on."""
    excess, gradient = rows @ x + gaps - b, h @ x + g + rows.T @ duals
    wider = gaps + duals / _STIFFEST
    matrix = ca.densify(h + rows.T @ (ca.diag(duals / wider) @ rows))
    square, side = ca.MX.sym("matrix", *matrix.shape), ca.MX.sym("side", g.numel())
    # The linear solve stays a call, so that the rest of the controller can be expanded to SX.
    solution = ca.Function("ldl", [square, side], [ca.solve(square, side, "ldl")], _CALLED)

    def towards(products: Any) -> list[Any]:
        pull = (products + duals * (excess - gaps)) / wider
        dx = -solution(matrix, gradient + rows.T @ pull)
        change = rows @ dx
        d_duals = pull + duals / wider * change
        steps = [dx, (products - gaps * d_duals) / duals - gaps, d_duals]
        shrinks = ca.mmax(-ca.vertcat(steps[1] / gaps, steps[2] / duals)) / _TO_THE_BOUNDARY
        return [step / ca.fmax(shrinks, 1) for step in steps]

    mean = ca.dot(gaps, duals) / gaps.numel()
    _, d_gaps, d_duals = towards(0)
    centring = (ca.dot(gaps + d_gaps, duals + d_duals) / gaps.numel() / mean) ** 3
    steps = towards(centring * mean - d_gaps * d_duals)
    # Near the end the matrix can be singular to rounding, and the last valid point stands.
    valid = finite(ca.sumsqr(ca.veccat(*steps)))
    point = [v + ca.if_else(valid, d, 0) for v, d in zip((x, gaps, duals), steps, strict=True)]
    return [*point, valid * (ca.dot(*point[1:]) / gaps.numel() > _GAP * (1 + ca.norm_inf(g)))]
