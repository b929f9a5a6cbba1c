"""The optimal control problem near a guess, as a small dense quadratic program.

Its unknown `d` is the change of the inputs at the knots. Interval by interval, the linearised
collocation equations are solved for the change of the states, which is carried as a *map*: a
matrix M whose product with (d, 1) is that change. The code of an interval exists once, in a loop.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.control.problem import Interval, Problem
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.filters.recursive import finite
from nlox_ctrl.plants.rewriting import factorise

_LEAST_PIVOT = 1e-6


def solved(matrix: Any, right: Any) -> Any:
    """Return `matrix` \\ `right`, for a sparse matrix whose diagonal can serve as the pivots."""
    pattern = matrix.sparsity()
    if pattern.is_diag():
        return ca.diag(1 / ca.diag(matrix)) @ right
    square, sides = ca.SX.sym("matrix", pattern), ca.SX.sym("right", *right.shape)
    order = (pattern + pattern.T).amd()
    lower, upper = factorise(square[order, order])
    found = ca.solve(upper, ca.solve(lower, sides[order, :]))[np.argsort(order).tolist(), :]
    return ca.Function("solved", [square, sides], [found])(matrix, right)


def convexified(hessian: Any) -> Any:
    """Return the matrix with enough added to its diagonal to be positive definite.

    This is Gill and Murray's modified Cholesky factorisation. It adds nothing where none is needed.
    """
    size = hessian.size1()
    given = ca.SX.sym("hessian", size, size)
    largest = ca.fmax(ca.mmax(ca.fabs(ca.diag(given))), ca.mmax(ca.fabs(given)) / size)
    largest = ca.fmax(largest, _LEAST_PIVOT)
    rest, added = ca.tril(given), []
    for _ in range(size):
        own, below = rest[0, 0], rest[1:, 0]
        least = ca.mmax(ca.vertcat(below**2 / largest, _LEAST_PIVOT * largest))
        pivot = ca.fmax(ca.fabs(own), least)
        added.append(pivot - own)
        rest = rest[1:, 1:] - ca.tril(below @ (below.T * (1 / pivot)))
    return hessian + ca.diag(ca.Function("added", [given], [ca.vertcat(*added)])(hessian))


class Condensed(NamedTuple):
    """The cost's Hessian and gradient, and the maps of the excesses and the collocation points."""

    hessian: Any
    gradient: Any
    excesses: Any
    points: list[Any]


def condense(problem: Problem, guess: Any, ramps: Array, multipliers: Any) -> Condensed:
    """Linearise at `guess`, whose slacks are zero.

    `ramps` takes `d` to the inputs of all intervals. `multipliers` are those of the soft limits,
    with a column an interval.
    """
    count, given, size = problem.timeline.intervals, problem.by_interval(guess), ramps.shape[1]
    columns = [part if part.size2() == count else ca.repmat(part, 1, count) for part in given]
    data = ca.horzsplit(ca.vertcat(*columns, ca.DM(np.arange(count) == count - 1).T))
    stage = _Stage(problem, [part.size1() for part in given], size)
    # These loops are written out because `mapaccum` would need three times the memory.
    backwards, costate, weights = stage.adjoint(), 0, ca.horzsplit(multipliers)
    for k in reversed(range(count)):
        costate, weights[k] = backwards(costate, data[k], weights[k])
    forwards, state_map, total, points, excesses = stage.sensitivity(), ca.MX(0), ca.MX(0), [], []
    for interval in zip(data, _input_maps(problem, ramps), weights, strict=True):
        total, state_map, *maps = forwards(total, state_map, *interval)
        points.append(maps[0])
        excesses.append(maps[1])
    hessian = convexified(ca.tril2symm(total[:-1, :]))
    return Condensed(hessian, total[-1, :].T, ca.vertcat(*excesses), points)


def _input_maps(problem: Problem, ramps: Array) -> list[Array]:
    """Return how each interval's `u`, `u_prev` and acting inputs change with `d`."""
    count, d = problem.timeline.intervals, ca.MX.sym("d", ramps.shape[1])
    plan = ca.reshape(ca.sparsify(ca.DM(ramps)) @ d, -1, count)
    rest = ca.MX(problem.nlp["x"].numel() // count - plan.size1(), count)
    given = problem.by_interval(ca.vertcat(plan, rest))
    jacobian = ca.jacobian(ca.vec(ca.vertcat(given.u, given.u_prev, given.acting)), d)
    constant = ca.Function("maps", [d, problem.nlp["p"]], [jacobian])(0, 0).full()
    return np.split(constant, count)


class _Stage:
    """One interval's equations, and the two sweeps over them.

    The Hessian is the Lagrangian's own. That of Gauss-Newton lacks the plant's curvature, and then
    the inputs oscillate at an economic optimum, or where a set-point is out of reach.
    """

    def __init__(self, problem: Problem, sizes: list[int], unknowns: int) -> None:
        at, last = Interval(*(ca.MX.sym("v", size) for size in sizes)), ca.MX.sym("last")
        defects, end, values, excesses = problem.equations(at)
        cost = problem.stage_cost(values, at.u, at.u - at.u_prev, at.setpoints)
        cost += ca.if_else(last, problem.terminal_cost(values, at.u, at.setpoints), 0)
        equations = ca.Function("equations", [*at, last], [defects, end, excesses, cost])

        self._kind, self._unknowns = ca.SX if problem.scalar else ca.MX, unknowns
        *parts, last = (self._kind.sym("v", size) for size in (*sizes, 1))
        self._at, self._data = Interval(*parts), ca.vertcat(*parts, last)
        self._defects, self._end, self._excesses, self._cost = equations(*parts, last)

    def adjoint(self) -> ca.Function:
        """Return the function that takes the costate back through an interval.

        Given the multipliers of the excesses, it also returns those of all its constraints.
        """
        at, sym = self._at, self._kind.sym
        costate, limits = sym("costate", at.start.numel()), sym("limits", self._excesses.numel())
        total = self._cost + ca.dot(limits, self._excesses) + ca.dot(costate, self._end)
        own = -solved(ca.jacobian(self._defects, at.points).T, ca.gradient(total, at.points))
        results = [ca.jtimes(self._defects, at.start, own, True), ca.vertcat(own, limits)]
        return ca.Function("adjoint", [costate, self._data, limits], results, {"cse": True})

    def sensitivity(self) -> ca.Function:
        """Return the function that takes the total and the state's map through an interval.

        The total is the Hessian's lower triangle so far, with the gradient below it. The function
        also gives the maps of the interval's collocation points and excesses.
        """
        at, sym, size = self._at, self._kind.sym, self._unknowns
        inputs = ca.vertcat(at.u, at.u_prev, at.acting)
        start_map, input_map = sym("x", at.start.numel(), size + 1), sym("u", inputs.numel(), size)
        drivers, varied = ca.vertcat(at.start, inputs), ca.vertcat(at.points, at.start, inputs)
        known = ca.vertcat(start_map, ca.horzcat(input_map, self._kind(inputs.numel(), 1)))
        right = _offset(ca.jacobian(self._defects, drivers) @ known, self._defects)
        points = -solved(ca.jacobian(self._defects, at.points), right)
        maps = ca.vertcat(points, known)

        def mapped(expression: Any) -> Any:
            return ca.jacobian(expression, varied) @ maps

        constraints = ca.vertcat(self._defects, self._excesses)
        weights = sym("multipliers", constraints.numel())
        curvature = ca.hessian(self._cost + ca.dot(weights, constraints), varied)[0]
        # A power such as u ** 1.5 has a slope but no curvature at zero, which may be a limit.
        curvature = ca.if_else(ca.project(finite(curvature), curvature.sparsity()), curvature, 0)
        curved = sorted(set(curvature.sparsity().row()))
        rows, total = (
            maps[curved, :],
            sym("total", ca.vertcat(ca.Sparsity.lower(size), ca.Sparsity.dense(1, size))),
        )
        added = ca.mac(rows.T, curvature[curved, curved] @ rows[:, :-1], total)
        added += ca.vertcat(self._kind(size, size), mapped(self._cost)[:, :-1])
        excesses = _offset(mapped(self._excesses), self._excesses)
        dense = [ca.densify(part) for part in (mapped(self._end), points, excesses)]
        arguments = [total, start_map, self._data, input_map, weights]
        return ca.Function("sensitivity", arguments, [added, *dense], {"cse": True})


def _offset(linear: Any, value: Any) -> Any:
    """Return the map of a quantity itself, given that of its change."""
    return ca.horzcat(linear[:, :-1], linear[:, -1] + value)
