"""The embedded solver: a real-time iteration, all of which CasADi can write as C.

In each sample it solves a bounded number of quadratic programs, from the last sample's solution.
The inputs and the slacks are chosen at a few intervals, the knots, and joined by ramps. That keeps
the programs small: the time of CasADi's active-set solver, qrqp, grows with their size cubed.

The unknown `d` is the change of the inputs at the knots. Interval by interval, the linearised
collocation equations are solved for the change of the states, which is carried as a *map*: a
matrix M whose product with (d, 1) is that change. The code of an interval exists once, in a loop.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.control.costs import input_ranges
from nlox_ctrl.control.problem import Interval, Problem
from nlox_ctrl.control.quadratic import QuadraticProgram, solve
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.filters.recursive import finite
from nlox_ctrl.plants.rewriting import factorise

_LEAST_PIVOT, _PUSH = 1e-6, 0.05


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


def convexifying(hessian: Any) -> Any:
    """Return what to add to the diagonal of a matrix, to make it positive definite.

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
    return ca.Function("added", [given], [ca.vertcat(*added)])(hessian)


class Condensed(NamedTuple):
    """The cost's Hessian and gradient, and the map of the excesses."""

    hessian: Any
    gradient: Any
    excesses: Any


def condense(problem: Problem, ramps: Array, guess: Any, multipliers: Any) -> Condensed:
    """Linearise at `guess`, whose slacks are zero.

    `ramps` takes `d` to the inputs of all intervals. `multipliers` are those of the soft limits,
    with a column an interval.
    """
    (stage, data), size = _stages(problem, guess), ramps.shape[1]
    # These loops are written out because `mapaccum` would need three times the memory.
    backwards, costate, weights = stage.adjoint(), 0, ca.horzsplit(multipliers)
    for k in reversed(range(len(data))):
        costate, weights[k] = backwards(costate, data[k], weights[k])
    forwards, state_map, total, excesses = stage.sensitivity(size), ca.MX(0), ca.MX(0), []
    for interval in zip(data, _input_maps(problem, ramps), weights, strict=True):
        total, state_map, excess = forwards(total, state_map, *interval)
        excesses.append(excess)
    hessian, gradient = ca.tril2symm(total[:-1, :]), total[-1, :].T
    added = convexifying(hessian)
    # At a saddle the gradient vanishes, so it is perturbed where the curvature is negative.
    push = _PUSH * added * np.cos(np.arange(size) ** 0.5)
    gradient -= ca.if_else(ca.norm_inf(gradient) < 0.01 * ca.norm_inf(push), push, 0)
    return Condensed(hessian + ca.diag(added), gradient, ca.vertcat(*excesses))


def points_step(problem: Problem, ramps: Array, guess: Any, d: Any) -> list[Any]:
    """Return how the collocation points move with `d`. Keeping their maps would fill the stack."""
    (stage, data), change, points = _stages(problem, guess), ca.MX(0), []
    forwards = stage.step()
    for given, input_map in zip(data, _input_maps(problem, ramps), strict=True):
        change, moved = forwards(change, given, input_map @ d)
        points.append(moved)
    return [ca.horzcat(*points)]


def _stages(problem: Problem, guess: Any) -> tuple[_Stage, list[Any]]:
    """Return an interval's equations, and what each interval depends on."""
    count, given = problem.timeline.intervals, problem.by_interval(guess)
    rows = [ca.repmat(part, 1, count // part.size2()) for part in given if part.numel()]
    data = ca.horzsplit(ca.vertcat(*rows, ca.DM(np.arange(count) == count - 1).T))
    return _Stage(problem, [part.size1() for part in given]), data


def _apart(work: Callable[..., Any], problem: Problem, ramps: Array, *given: Any) -> list[Any]:
    """Call `work` as a separate CasADi function, so that its work memory can be reused."""
    symbols, p = [ca.MX.sym("v", part.sparsity()) for part in given], problem.nlp["p"]
    function = ca.Function(work.__name__, [*symbols, p], list(work(problem, ramps, *symbols)))
    return list(function.call([*given, p]))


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
    """One interval's equations, and the sweeps over them.

    The Hessian of the Lagrangian is exact. Gauss-Newton omits the plant's curvature, which makes
    the inputs oscillate at an economic optimum, or where a set-point is out of reach.
    """

    def __init__(self, problem: Problem, sizes: list[int]) -> None:
        at, last = Interval(*(ca.MX.sym("v", size) for size in sizes)), ca.MX.sym("last")
        defects, end, values, excesses = problem.equations(at)
        cost = problem.stage_cost(values, at)
        cost += ca.if_else(last, problem.terminal_cost(values, at), 0)
        equations = ca.Function("equations", [*at, last], [defects, end, excesses, cost])

        self._kind = ca.SX if problem.scalar else ca.MX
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

    def sensitivity(self, size: int) -> ca.Function:
        """Return the function that takes the total and the state's map through an interval.

        The total is the Hessian's lower triangle so far, with the gradient below it. The function
        also gives the map of the interval's excesses.
        """
        at, sym = self._at, self._kind.sym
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
        # A power such as u ** 1.5 has infinite curvature at zero, which may be an input's limit.
        curvature = ca.if_else(ca.project(finite(curvature), curvature.sparsity()), curvature, 0)
        curved = sorted(set(curvature.sparsity().row()))
        rows, total = (
            maps[curved, :],
            sym("total", ca.vertcat(ca.Sparsity.lower(size), ca.Sparsity.dense(1, size))),
        )
        added = ca.mac(rows.T, curvature[curved, curved] @ rows[:, :-1], total)
        added += ca.vertcat(self._kind(size, size), mapped(self._cost)[:, :-1])
        excesses = _offset(mapped(self._excesses), self._excesses)
        dense = [ca.densify(part) for part in (mapped(self._end), excesses)]
        arguments = [total, start_map, self._data, input_map, weights]
        return ca.Function("sensitivity", arguments, [added, *dense], {"cse": True})

    def step(self) -> ca.Function:
        """Return the function that takes a change of the state through an interval's points."""
        at = self._at
        inputs = ca.vertcat(at.u, at.u_prev, at.acting)
        start, pushed = self._kind.sym("x", at.start.numel()), self._kind.sym("u", inputs.numel())
        right = ca.jtimes(self._defects, ca.vertcat(at.start, inputs), ca.vertcat(start, pushed))
        points = -solved(ca.jacobian(self._defects, at.points), right + self._defects)
        results = [ca.densify(v) for v in (ca.jtimes(self._end, at.points, points), points)]
        return ca.Function("step", [start, self._data, pushed], results, {"cse": True})


def _offset(linear: Any, value: Any) -> Any:
    """Return the map of a quantity itself, given that of its change."""
    return ca.horzcat(linear[:, :-1], linear[:, -1] + value)


_SHARED_MOVES = 12
MAX_UNKNOWNS, MAX_POINTS = 150, 300
# After a step below this share of the signals' ranges, the next sample's iteration is enough.
_SMALL_STEP = 0.1
# The trust region, as a share of an input's range.
_TRUSTED = 0.25
_DAMPING = 1e-6


def knots(problem: Problem) -> list[int]:
    """Return the intervals at which the inputs are free. Their spacing grows geometrically."""
    count = problem.timeline.intervals
    doubling = 2 + max(count - 2, 0).bit_length()
    usual = max(_SHARED_MOVES // len(problem.actuators.manipulated), doubling)
    moves, places = min(problem.settings.moves or usual, count), [0]
    for place in np.geomspace(1, max(count - 1, 1), moves - 1):
        places.append(max(round(place), places[-1] + 1))
    return places


def embedded_solver(problem: Problem) -> ca.Function:
    """Return the function (guess, multipliers, parameters) -> (solution, multipliers, solved)."""
    _check_size(problem)
    iterate = _Iteration(problem).function()
    *start, p = (ca.MX.sym("v", iterate.numel_in(i)) for i in range(3))
    stay = ca.Function("stay", [*start, p], [*start, 1, 0])
    either = ca.Function.if_else("either", iterate, stay)
    *found, solved, again = iterate(*start, p)
    for _ in range(problem.settings.iterations - 1):
        *better, valid, again = either(again, *found, p)
        # If a later program fails, the earlier solution stands.
        found = [ca.if_else(valid, new, old) for new, old in zip(better, found, strict=True)]
    return ca.Function("solve", [*start, p], [*found, solved])


def _check_size(problem: Problem) -> None:
    moves = len(knots(problem))
    each = len(problem.actuators.manipulated) + len(problem.task.limits)
    if moves * each > MAX_UNKNOWNS:
        raise NloxError(
            f"The embedded solver takes {MAX_UNKNOWNS} unknowns, and this MPC has {moves * each}: "
            f"{moves} moves of {each} manipulated inputs and soft limits. Lower `moves` in "
            "nc.MPCSettings, or set solver='ipopt', which does not export to C."
        )
    if (points := problem.point_bounds().shape[1]) > MAX_POINTS:
        raise NloxError(
            f"The embedded solver takes {MAX_POINTS} states times collocation points, and this MPC "
            f"has {points}. Lower `degree` in nc.MPCSettings, reduce the model, or set "
            "solver='ipopt', which does not export to C."
        )


class _Iteration:
    """One quadratic program. Its unknowns are the inputs' changes, then the slacks, by knot."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._knots = problem, knots(problem)
        ours, intervals = problem.actuators.manipulated, np.arange(problem.timeline.intervals)
        units = np.eye(len(self._knots))
        self._ramp = np.transpose([np.interp(intervals, self._knots, unit) for unit in units])
        self._nu, self._nl = len(ours), len(problem.task.limits)
        self._ranges = input_ranges(problem.plant)[ours]
        self._rates = problem.tuned.actuators.rate[ours] / self._ranges
        limits = np.reshape(list(problem.task.limits.values()), (-1, 2))
        self._sides = problem.checks * np.isfinite(limits).sum(axis=1)

    def function(self) -> ca.Function:
        """Return (guess, multipliers, parameters) -> (guess, multipliers, solved, go on)."""
        problem, nu, nl = self._problem, self._nu, self._nl
        count, moves = self._ramp.shape
        ramp, (steps, most) = ca.sparsify(ca.DM(self._ramp.T)), self._rate_rows()
        guess = ca.MX.sym("guess", problem.nlp["x"].numel())
        hard, sides = (nu + nl) * moves + most.numel(), int(self._sides.sum())
        multipliers = ca.MX.sym("multipliers", hard + count * sides)

        columns = ca.reshape(guess, -1, count)
        inputs, lowest, highest = self._allowed(columns)
        low, high = (ca.repmat(ca.DM(side), 1, count) for side in problem.point_bounds())
        points = ca.fmin(ca.fmax(columns[nu : columns.size1() - nl, :], low), high)
        no_slack = ca.DM.zeros(nl, count)
        at = ca.vertcat(inputs @ ramp, points, no_slack)
        limits = ca.reshape(multipliers[hard:, 0], sides, count)
        ramps = np.kron(self._ramp, np.eye(nu))
        near = Condensed(*_apart(condense, problem, ramps, at, limits))

        slack_ramps, weight = np.kron(self._ramp, np.eye(nl)), problem.settings.limit_weight
        relaxed = np.kron(self._ramp, np.repeat(np.eye(nl), self._sides, axis=0))
        size = ca.norm_inf(near.gradient)
        damped = near.hessian + _DAMPING * size * ca.DM.eye(nu * moves)
        changes = steps @ ca.vec(inputs)
        free, unlimited = np.full(nl * moves, np.inf), np.full(len(relaxed), np.inf)
        program = QuadraticProgram(
            h=ca.diagcat(damped, ca.sparsify(ca.DM(2 * weight * slack_ramps.T @ slack_ramps))),
            g=ca.vertcat(near.gradient, weight * slack_ramps.sum(axis=0)),
            a=ca.vertcat(
                ca.horzcat(steps, ca.DM(most.numel(), nl * moves)),
                ca.horzcat(near.excesses[:, :-1], ca.sparsify(ca.DM(-relaxed))),
            ),
            lower=ca.veccat(
                ca.fmax(lowest - inputs, -_TRUSTED),
                np.zeros(len(free)),
                -most - changes,
                -unlimited,
            ),
            upper=ca.veccat(
                ca.fmin(highest - inputs, _TRUSTED), free, most - changes, -near.excesses[:, -1]
            ),
        )
        kinds = np.repeat(range(4), [nu * moves, len(free), most.numel(), len(unlimited)])
        is_slack, is_limit = kinds == 1, kinds == 3
        # A cold start has zeros here, and should begin with every slack on its bound.
        cold = -1.0 * is_slack
        found, following, solved = solve(program, multipliers + cold, (~is_limit, ~is_slack))

        d = found[: nu * moves]
        (moved,) = _apart(points_step, problem, ramps, at, d)
        step = ca.vertcat(ca.reshape(d, nu, moves) @ ramp, moved, no_slack)
        # A sum propagates NaN, whereas a maximum would ignore it.
        solved = solved * finite(ca.sumsqr(step))
        again = solved * (ca.norm_inf(ca.vec(step)) > _SMALL_STEP)
        results = [ca.vec(at + step), following - cold, solved, again]
        arguments = [guess, multipliers, problem.nlp["p"]]
        return ca.Function("iterate", arguments, [ca.densify(result) for result in results])

    def _rate_rows(self) -> tuple[ca.DM, Any]:
        """Return the inputs' steps from knot to knot that a rate limit can bind, and the limits."""
        steps = np.kron(np.diff(np.eye(len(self._knots)), axis=0), np.eye(self._nu))
        problem, inputs = self._problem, self._problem.actuators
        gaps = np.diff(self._knots) * problem.settings.stride
        most = np.outer(gaps, inputs.rate[inputs.manipulated] / self._ranges)
        widths = np.inf if problem.tuning.names else problem.widths
        binding = np.flatnonzero(most < widths).tolist()
        tuned = ca.vec(self._rates @ ca.DM(gaps).T) if binding else ca.DM(0, 1)
        return ca.sparsify(ca.DM(steps))[binding, :], tuned[binding, 0]

    def _allowed(self, columns: Any) -> tuple[Any, Any, Any]:
        """Return the guess of the inputs at the knots, moved inside the limits, and their bounds.

        The first move has one sample, which narrows its bounds. A step of zero is then feasible.
        """
        actuators = self._problem.actuators
        before = self._problem.by_interval(columns).u_prev[:, 0] - actuators.low
        inputs, bounds = [before[actuators.manipulated] / self._ranges], []
        samples = [1, *np.diff(self._knots) * self._problem.settings.stride]
        for knot, gap in zip(self._knots, samples, strict=True):
            lowest, highest = self._problem.input_bounds(knot)
            low = ca.fmax(inputs[-1] - gap * self._rates, lowest)
            high = ca.fmin(inputs[-1] + gap * self._rates, highest)
            inputs.append(ca.fmin(ca.fmax(columns[: self._nu, knot], low), high))
            bounds.append((lowest, highest) if knot else (low, high))
        lows, highs = zip(*bounds, strict=True)
        return ca.horzcat(*inputs[1:]), ca.horzcat(*lows), ca.horzcat(*highs)
