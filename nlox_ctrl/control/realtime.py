"""The embedded solver: a real-time iteration, all of which CasADi can write as C.

In each sample it solves a bounded number of quadratic programs, from the last sample's solution.
The inputs and the slacks are chosen at a few intervals, the knots, and joined by ramps. That keeps
the programs small: the time of CasADi's active-set solver, qrqp, grows with their size cubed.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.control.condensing import condense
from nlox_ctrl.control.objective import input_ranges
from nlox_ctrl.control.problem import Problem
from nlox_ctrl.control.quadratic import Program, solve
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.filters.recursive import finite

_SHARED_MOVES = 12
MAX_UNKNOWNS, MAX_POINTS = 150, 300
# After a step below this share of the signals' ranges, the next sample's iteration is enough.
_SMALL_STEP = 0.1
# The linearised problem is trusted for a step of this share of an input's range.
_TRUSTED = 0.25
_DAMPING = 1e-6


def knots(problem: Problem) -> list[int]:
    """Return the intervals at which the inputs are free: each one at first, then ever fewer."""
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
        *better, sound, again = either(again, *found, p)
        # If a later program fails, the earlier solution stands.
        found = [ca.if_else(sound, new, old) for new, old in zip(better, found, strict=True)]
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
        self._rates = problem.actuators.rate[ours] / self._ranges
        self._widths = problem.bounds["ubx"][: self._nu]
        self._sides = np.isfinite(np.reshape(list(problem.task.limits.values()), (-1, 2))).sum(1)

    def function(self) -> ca.Function:
        """Return (guess, multipliers, parameters) -> the next two, solved, whether to go on."""
        problem, nu, nl = self._problem, self._nu, self._nl
        count, moves = self._ramp.shape
        ramp, (steps, most) = ca.sparsify(ca.DM(self._ramp.T)), self._rate_rows()
        guess = ca.MX.sym("guess", problem.nlp["x"].numel())
        hard, sides = (nu + nl) * moves + len(most), int(self._sides.sum())
        multipliers = ca.MX.sym("multipliers", hard + count * sides)

        columns = ca.reshape(guess, -1, count)
        inputs, lowest, highest = self._allowed(columns)
        low, high = (ca.repmat(ca.DM(side), 1, count) for side in problem.point_bounds())
        points = ca.fmin(ca.fmax(columns[nu : columns.size1() - nl, :], low), high)
        no_slack = ca.DM.zeros(nl, count)
        at = ca.vertcat(inputs @ ramp, points, no_slack)
        limits = ca.reshape(multipliers[hard:, 0], sides, count)
        near = condense(problem, at, np.kron(self._ramp, np.eye(nu)), limits)

        slack_ramps, weight = np.kron(self._ramp, np.eye(nl)), problem.settings.limit_weight
        relaxed = np.kron(self._ramp, np.repeat(np.eye(nl), self._sides, axis=0))
        size = ca.norm_inf(near.gradient)
        damped = near.hessian + _DAMPING * size * ca.DM.eye(nu * moves)
        changes = steps @ ca.vec(inputs)
        free, unlimited = np.full(nl * moves, np.inf), np.full(len(relaxed), np.inf)
        program = Program(
            h=ca.diagcat(damped, ca.sparsify(ca.DM(2 * weight * slack_ramps.T @ slack_ramps))),
            g=ca.vertcat(near.gradient, weight * slack_ramps.sum(axis=0)),
            a=ca.vertcat(
                ca.horzcat(steps, ca.DM(len(most), nl * moves)),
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
        kinds = np.repeat(range(4), [nu * moves, len(free), len(most), len(unlimited)])
        is_slack, is_limit = kinds == 1, kinds == 3
        # A cold start has zeros here, and should begin with every slack on its bound.
        cold = -1.0 * is_slack
        found, following, solved = solve(program, multipliers + cold, (~is_limit, ~is_slack))

        d = found[: nu * moves]
        moved = ca.horzcat(*(matrix @ ca.vertcat(d, 1) for matrix in near.points))
        step = ca.vertcat(ca.reshape(d, nu, moves) @ ramp, moved, no_slack)
        # The sum lets NaN through, which the largest entry would pass over.
        solved = solved * finite(ca.sumsqr(step))
        again = solved * (ca.norm_inf(ca.vec(step)) > _SMALL_STEP)
        results = [ca.vec(at + step), following - cold, solved, again]
        arguments = [guess, multipliers, problem.nlp["p"]]
        return ca.Function("iterate", arguments, [ca.densify(result) for result in results])

    def _rate_rows(self) -> tuple[ca.DM, Array]:
        """Return the inputs' steps from knot to knot that a rate limit can bind, and the limits."""
        steps = np.kron(np.diff(np.eye(len(self._knots)), axis=0), np.eye(self._nu))
        most = np.outer(np.diff(self._knots) * self._problem.settings.stride, self._rates)
        binding = (most < self._widths).ravel()
        return ca.sparsify(ca.DM(steps))[np.flatnonzero(binding).tolist(), :], most.ravel()[binding]

    def _allowed(self, columns: Any) -> tuple[Any, Any, Any]:
        """Return the guess of the inputs at the knots, moved inside the limits, and their bounds.

        The first move has one sample, which narrows its bounds. A step of zero is then feasible.
        """
        actuators, widths = self._problem.actuators, ca.DM(self._widths)
        before = self._problem.by_interval(columns).u_prev[:, 0] - actuators.low
        inputs, bounds = [before[actuators.manipulated] / self._ranges], []
        samples = [1, *np.diff(self._knots) * self._problem.settings.stride]
        for knot, gap in zip(self._knots, samples, strict=True):
            low = ca.fmax(inputs[-1] - gap * self._rates, 0)
            high = ca.fmin(inputs[-1] + gap * self._rates, widths)
            inputs.append(ca.fmin(ca.fmax(columns[: self._nu, knot], low), high))
            bounds.append((0 * widths, widths) if knot else (low, high))
        lows, highs = zip(*bounds, strict=True)
        return ca.horzcat(*inputs[1:]), ca.horzcat(*lows), ca.horzcat(*highs)
