"""One step of the MPC as a CasADi function: its memory, the solve and the fallback.

For offset-free control, two errors are low-pass filtered and held constant over the horizon. The
drift is the estimate's change minus the model's prediction of it. The bias is a reading minus the
model's output. In a steady state, the corrected model then agrees with the plant exactly.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.control.law import PASSED, Outcome
from nlox_ctrl.control.problem import Problem
from nlox_ctrl.control.realtime import embedded_solver
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.filters.recursive import finite
from nlox_ctrl.plants import angles
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.variables import Limits

# Not fatrop, which never returns once a value overflows, nor sqpmethod, which runs away where the
# Hessian is indefinite.
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-5,
    "mu_init": 1e-5,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
    # The problem is small and scaled already: these save a third of each iteration.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}
_FEASIBLE = 1e-4
_STATIONARY = 1e-3
# Shares of an input's range.
_STILL, _PUSH = 1e-6, 0.05


def ipopt_solver(problem: Problem) -> ca.Function:
    """Return the function (guess, lam_x, lam_g, parameters) -> (solution, lam_x, lam_g, solved)."""
    options = {
        "ipopt": _IPOPT | {"max_iter": problem.settings.max_iterations},
        "expand": problem.scalar,
        "print_time": False,
        "error_on_fail": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
    }
    nlp, bounds = problem.nlp, problem.bounds
    ipopt = ca.nlpsol("ipopt", "ipopt", nlp, options)
    guess, lam_x, lam_g, p = (ca.MX.sym("v", nlp[key].numel()) for key in "xxgp")
    # A constant plan may be a saddle, where IPOPT would stop at once, so it is perturbed.
    columns, count = ca.reshape(guess, -1, problem.timeline.intervals), len(problem.widths)
    still = ca.mmax(ca.fabs(columns[:count, :] - columns[:count, 0])) < _STILL
    push = np.zeros(columns.shape)
    push[:count] = _PUSH * np.cos(np.arange(push[:count].size) ** 0.5).reshape(-1, count).T
    first, (lbx, ubx) = guess + still * ca.vec(ca.DM(push)), problem.unknowns_bounds()(p)
    found = ipopt(x0=first, lam_x0=lam_x, lam_g0=lam_g, p=p, lbx=lbx, ubx=ubx, **bounds)
    results = [found[key] for key in ("x", "lam_x", "lam_g")]

    # A graph cannot read the solver's own status, so it checks the optimality conditions.
    gradient = ca.gradient(nlp["f"] + ca.dot(lam_g, nlp["g"]), nlp["x"]) + lam_x
    excess = ca.vertcat(nlp["g"] - bounds["ubg"], bounds["lbg"] - nlp["g"])
    allowed = _STATIONARY * (1 + ca.norm_inf(ca.vertcat(lam_x, lam_g)))
    # Comparisons with NaN are false, whereas norms pass over it.
    holds = ca.vertcat(excess < _FEASIBLE, ca.fabs(gradient) < allowed, ca.fabs(nlp["f"]) < ca.inf)
    solved = ca.Function("solved", [nlp["x"], lam_x, lam_g, nlp["p"]], [ca.mmin(holds)])
    solved = solved.expand() if problem.scalar else solved
    return ca.Function("solve", [guess, lam_x, lam_g, p], [*results, solved(*results, p)])


class Offsets:
    """The filters of the drift and the bias; empty if `gain` is 0. Zeros are a cold start."""

    def __init__(self, plant: Plant, gain: float) -> None:
        self._plant, self._gain = plant, gain
        self._ages = [lag.length for lag in Delays.of(plant).outputs]
        nx, ny = len(plant.states), len(plant.outputs)
        self._sizes = [nx, ny, 1, nx, ny * max(self._ages, default=0)]
        self.size = sum(self._sizes) if gain else 0

    def update(self, memory: Any, x: Any, acted: Any, y: Any, p: Any) -> tuple[Any, Any, Any]:
        """Return the drift, the bias and the next memory. `acted` drove the plant to `x`."""
        if not self._gain:
            return ca.MX(0, 1), ca.MX(0, 1), memory
        plant = self._plant
        edges = np.cumsum([0, *self._sizes]).tolist()
        drift, bias, has_last, last, outputs = ca.vertsplit(memory, edges)
        periods = Limits.of(plant.states).periods
        if plant.discrete:
            error = angles.difference(x, plant.f(last, acted, p), periods)
        else:
            change = angles.difference(x, last, periods)
            error = change / plant.dt - plant.f(last + change / 2, acted, p)
        drift = self._filtered(drift, error, has_last)

        now, depth = plant.output(x, acted, p), max(self._ages, default=0)
        if y.numel():
            line = ca.horzcat(now, ca.reshape(outputs, y.numel(), depth))
            line = ca.if_else(has_last, line, ca.repmat(now, 1, depth + 1))
            expected = ca.vertcat(*(line[i, age] for i, age in enumerate(self._ages)))
            turns = np.array([entry.period or 0.0 for entry in plant.outputs])
            bias = self._filtered(bias, angles.difference(y, expected, turns), 1)
            outputs = ca.vec(line[:, :depth])
        kept = ca.vertcat(1, x, outputs)
        return drift, bias, ca.vertcat(drift, bias, ca.if_else(ca.mmin(finite(kept)), kept, 0))

    def _filtered(self, mean: Any, error: Any, usable: Any) -> Any:
        return mean + ca.if_else(usable * finite(error), self._gain * (error - mean), 0)


_ARGUMENTS = ["state", "x_hat", "u_prev", "setpoints", "margins"]
_RESULTS = ["u", "next_state", "status", "plan"]
# The state begins with whether there is a warm start, and whether there is a plan.
_FLAGS = 2


def step_functions(problem: Problem) -> tuple[ca.Function, ca.Function]:
    """Return the step for present values alone, and the one that looks ahead.

    The second takes `setpoints` with a column a sample, and two more arguments: a `forecast` of the
    known inputs in the same form, and the readings `y`. NaN in these two means "not given". Both
    functions of a tunable MPC end with the argument `tuning`.
    """
    plant, task, samples = problem.plant, problem.task, problem.timeline.samples
    step = _Step(problem)
    widths = (sum(step.sizes), len(plant.states), len(plant.inputs), len(task.setpoints))
    arguments = [ca.MX.sym(*v) for v in zip(_ARGUMENTS, (*widths, len(task.limits)), strict=True)]
    state, x_hat, u_prev, setpoints, margins = arguments
    preview = ca.MX.sym("setpoints", len(task.setpoints), samples)
    forecast = ca.MX.sym("forecast", len(problem.actuators.known), samples)
    y = ca.MX.sym("y", len(plant.outputs))
    unknown = (ca.MX(ca.DM.nan(*symbol.shape)) for symbol in (forecast, y))
    more = state, x_hat, u_prev, preview, margins, forecast, y
    tuning = ca.MX.sym("tuning", len(problem.tuning.names))
    tuned = [tuning] * bool(tuning.numel())

    def function(name: str, symbols: Any, names: list[str], results: Any) -> ca.Function:
        names = [*names, *["tuning"] * len(tuned)]
        return ca.Function(name, [*symbols, *tuned], results, names, _RESULTS)

    ahead = function("mpc_ahead", more, [*_ARGUMENTS, "forecast", "y"], step(*more, tuning))
    held = ca.repmat(setpoints, 1, samples)
    present = ahead(state, x_hat, u_prev, held, margins, *unknown, *tuned)
    return function("mpc", arguments, _ARGUMENTS, present), ahead


def last_input(state: Any, initial: Array) -> Any:
    """Return the input that the step gave along with `state`; at a cold start, the `initial`."""
    return state[_FLAGS : _FLAGS + len(initial)] + initial


class _Step:
    def __init__(self, problem: Problem) -> None:
        embedded = problem.settings.solver == "embedded"
        solve = (embedded_solver if embedded else ipopt_solver)(problem)
        self._problem, self._solve = problem, solve
        # How many parts of the warm start are shifted by an interval. A knot's multipliers are not.
        self._moving = 0 if problem.settings.stride > 1 else 1 if embedded else 3
        self._offsets = Offsets(problem.plant, problem.offset_gain)
        nu, timeline = len(problem.plant.inputs), problem.timeline
        # The past inputs come after a flag that says whether there are any yet.
        past = 1 + nu * timeline.depth if timeline.depth else 0
        warm_start = [solve.numel_in(i) for i in range(solve.n_in() - 1)]
        self.sizes = [1, 1, nu * timeline.samples, *warm_start, past, self._offsets.size]

    def __call__(
        self,
        state: Any,
        x_hat: Any,
        u_prev: Any,
        preview: Any,
        margins: Any,
        forecast: Any,
        y: Any,
        tuning: Any,
    ) -> list[Any]:
        problem, timeline = self._problem, self._problem.timeline
        tuning, valid = problem.tuning.checked(tuning)
        *_, actuators, p = problem.tuning.read(tuning)
        samples, stride = timeline.samples, problem.settings.stride
        parts = ca.vertsplit(state, np.cumsum([0, *self.sizes]).tolist())
        warm, has_plan, stored, guess, *multipliers, memory, errors = parts
        # The plan is kept as a difference from the initial inputs, so that zeros are a cold start.
        initial = ca.repmat(ca.DM(actuators.initial), 1, samples)
        last_plan = ca.reshape(stored, -1, samples) + initial
        applied, forecast = self._inputs(u_prev, last_plan[:, 0], has_plan, forecast)
        past, memory = self._past(memory, applied)
        u_prev = actuators.clip(applied)

        known = ca.mmin(finite(x_hat))
        low, high, *_ = Limits.of(problem.plant.states)
        # NaN makes the solver give up at once; clipping alone would turn it into a bound.
        x0 = ca.if_else(known, ca.fmin(ca.fmax(x_hat, low), high), np.nan)
        drift, bias, errors = self._offsets.update(errors, x0, timeline.just_acted(past), y, p)
        cold = ca.if_else(known, problem.resting(x0, u_prev), 0)
        guess = ca.if_else(warm, problem.on_the_turn_of(x0, guess), cold)
        setpoints = preview[:, stride - 1 :: stride]
        given = (x0, u_prev, setpoints, margins, past[:, 1:], forecast, drift, bias, tuning)
        *found, solved = self._solve(guess, *multipliers, ca.veccat(*given))
        solved = known * valid * solved

        unknowns = ca.reshape(found[0], -1, timeline.intervals)
        new_plan = timeline.by_sample(problem.inputs(unknowns), forecast)
        fallback = ca.if_else(has_plan, _shifted(last_plan), ca.repmat(u_prev, 1, samples))
        fallback = actuators.joined(fallback[actuators.manipulated, :], forecast)
        plan = ca.if_else(solved, new_plan, fallback)
        u = actuators.follow(plan[:, 0], u_prev)
        plan = ca.horzcat(u, plan[:, 1:])

        moved = [_shifted(ca.reshape(v, -1, timeline.intervals)) for v in found[: self._moving]]
        kept = ca.if_else(solved, ca.veccat(*moved, *found[self._moving :]), 0)
        flags = ca.vertcat(solved, ca.fmax(solved, has_plan))
        following = ca.vertcat(flags, ca.vec(plan - initial), kept, memory, errors)
        failure = ca.if_else(known, int(Outcome.SOLVER_FAILED), int(Outcome.NO_ESTIMATE))
        excess = problem.worst_excess()(found[0], ca.veccat(*given)) if margins.numel() else 0
        status = ca.if_else(solved, (excess > PASSED) * int(Outcome.LIMIT_PASSED), failure)
        return [ca.densify(result) for result in (u, following, status, plan)]

    def _inputs(self, u_prev: Any, last: Any, has_plan: Any, forecast: Any) -> tuple[Any, Any]:
        """Return the applied inputs and the forecast, with what was not given filled in."""
        actuators = self._problem.actuators
        if actuators.known:
            now, before = forecast[:, 0], last[actuators.known]
            before = ca.if_else((1 - has_plan) * finite(now), now, before)
            last = actuators.joined(last[actuators.manipulated], before)
        applied = ca.if_else(finite(u_prev), u_prev, last)
        if actuators.known:
            held = ca.repmat(applied[actuators.known], 1, forecast.size2())
            forecast = ca.if_else(finite(forecast), forecast, held)
        return applied, forecast

    def _past(self, memory: Any, applied: Any) -> tuple[Any, Any]:
        """Return the last `depth + 1` inputs, oldest first, and the next memory."""
        depth = self._problem.timeline.depth
        if not depth:
            return applied, memory
        earlier = ca.reshape(memory[1:], -1, depth)
        past = ca.horzcat(ca.if_else(memory[0], earlier, ca.repmat(applied, 1, depth)), applied)
        return past, ca.vertcat(1, ca.vec(past[:, 1:]))


def _shifted(columns: Any) -> Any:
    return ca.horzcat(columns[:, 1:], columns[:, -1])
