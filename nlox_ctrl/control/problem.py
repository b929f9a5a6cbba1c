"""The optimal control problem, by multiple shooting.

Each interval of the horizon is one column of unknowns, all scaled to about 1: its manipulated
inputs, its states at the collocation points (the last of which ends it), and a slack for each soft
limit. Radau collocation is implicit, so stiff plants need no small steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.control.costs import Costs, input_ranges, places_of, signals, user_cost
from nlox_ctrl.control.inputs import MAX_SAMPLES, Actuators, Timeline
from nlox_ctrl.control.task import Task
from nlox_ctrl.control.terminal import Riccati
from nlox_ctrl.control.tuning import Tuning
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, positive, unknown_name, whole
from nlox_ctrl.plants import angles
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.roots import with_finite_jacobian
from nlox_ctrl.plants.survey import survey
from nlox_ctrl.plants.variables import Limits

# Soft limits are checked at most this many times in an interval of several samples.
_CHECKS = 4
_HORIZONS = (15, 20, 30, 45)
SOLVERS = ("ipopt", "embedded")


@dataclass(frozen=True)
class MPCSettings:
    """How an MPC predicts and solves.

    Attributes:
        horizon: The number of intervals that it looks ahead, after the inputs' dead time. By
            default 15, or up to 45 for a plant that needs them, if the task has soft limits or an
            economic cost.
        stride: The samples in an interval. Raise it for a plant that is slow against its `dt`.
        degree: The collocation points in an interval of a continuous plant. Raise it for one
            that is fast against an interval.
        limit_weight: The cost of passing a soft limit by one range. A range is the least of the
            signal's usual range, the width of its limits, and ten times its set-point's scale.
        max_iterations: A solve by IPOPT that needs more has failed.
        terminal_weight: The set-point errors at the end of the horizon count this many times more,
            for the time beyond it. A task's `terminal_cost` is the general form. With neither, a
            horizon that is too short for the plant gets the cost from Riccati's equation.
        offset_gain: From 0 to 1: the share of its latest error by which the model is corrected in
            each sample, which removes a steady offset. The default is 0, and 0.1 for a model
            that was learned from logs.
        solver: "ipopt" solves to the optimum. "embedded" is a real-time iteration, which takes a
            bounded time and exports to C. The default is "ipopt" for an MPC, and "embedded" for a
            `Controller`.
        iterations: The most quadratic programs that the embedded solver solves in a sample.
        moves: The number of intervals at which the embedded solver chooses the inputs; between them
            it interpolates linearly. The default is 12 divided by the number of manipulated
            inputs, or about log2(horizon) + 2 if that is more.
        tunable: True lets each step change the task's weights and limits, with `tuning=`. A list
            of the plant's parameters lets it change those as well.

    Examples:
        >>> mpc = nc.MPC(plant, task, nc.MPCSettings(horizon=20))
    """

    horizon: int | None = None
    stride: int = 1
    degree: int = 2
    limit_weight: float = 1000.0
    max_iterations: int = 100
    terminal_weight: float = 0.0
    offset_gain: float | None = None
    solver: str | None = None
    iterations: int = 4
    moves: int | None = None
    tunable: bool | Sequence[str] = False

    def __post_init__(self) -> None:
        horizon = _HORIZONS[0] if self.horizon is None else whole("horizon", self.horizon, 1, 1000)
        whole("stride", self.stride)
        whole("horizon times stride", horizon * self.stride, 1, 10_000)
        whole("degree", self.degree, 1, 9)
        positive("limit_weight", self.limit_weight)
        whole("max_iterations", self.max_iterations)
        positive("terminal_weight", self.terminal_weight, or_zero=True)
        if positive("offset_gain", self.offset_gain or 0.0, or_zero=True) > 1:
            raise NloxError(f"offset_gain must be from 0 to 1; got {self.offset_gain}.")
        if self.solver is not None and self.solver not in SOLVERS:
            raise unknown_name("solver", self.solver, SOLVERS)
        whole("iterations", self.iterations, 1, 100)
        if self.moves is not None:
            whole("moves", self.moves, 1, 1000)
        if not isinstance(self.tunable, bool):
            names = [self.tunable] if isinstance(self.tunable, str) else self.tunable
            if not isinstance(names, Sequence) or not all(isinstance(n, str) for n in names):
                raise NloxError(f"tunable must be True or a list of parameters; got {names!r}.")
            object.__setattr__(self, "tunable", tuple(names))


_LEARNED_OFFSET_GAIN = 0.1


class Interval(NamedTuple):
    """What the cost and the constraints of an interval depend on. `points` are scaled."""

    points: Any
    start: Any
    u: Any
    u_prev: Any
    acting: Any
    slacks: Any
    setpoints: Any
    margins: Any
    drift: Any
    bias: Any
    tuning: Any


class Problem:
    """The unknowns, constraints and cost over the horizon.

    Attributes:
        nlp: As `casadi.nlpsol` takes it. Its parameters are the first state, the previous input,
            each interval's set-points, the margins of the soft limits, the past inputs, the
            forecast, the model's drift and bias, and the tuning.
        settings: The given settings, with the horizon filled in.
        bounds: `lbg` and `ubg`.
        widths: How far each manipulated input's limits are apart, scaled.
        checks: How often in an interval the soft limits are checked.
        scalar: Whether to expand to CasADi's SX, which suits all plants but dense networks.
    """

    def __init__(self, plant: Plant, task: Task, settings: MPCSettings) -> None:
        self.actuators = actuators = Actuators.of(plant, task)
        self.plant, self.task, self.costs = plant, task, Costs(plant, task)
        horizon, self._riccati = _horizon_and_tail(plant, task, self.costs, settings)
        self.settings = replace(settings, horizon=horizon)
        self.timeline = timeline = Timeline(plant, actuators, horizon, settings.stride)
        self.tuning = Tuning(plant, task, self.costs.scales, settings.tunable)
        usual_gain = _LEARNED_OFFSET_GAIN if plant._learned else 0.0
        self.offset_gain = usual_gain if settings.offset_gain is None else settings.offset_gain
        self._points = 1 if plant.discrete else settings.degree * len(timeline.pieces)
        self.scalar = plant.f.is_a("SXFunction") and plant.output.is_a("SXFunction")
        self.checks = min(settings.stride, _CHECKS)
        self._x_centre = survey(plant).x.mean(axis=1)
        self._x_scale = self.costs.ranges[: len(plant.states)]
        # On a physical bound, such as an empty tank, derivatives are often infinite.
        lowest, highest, *_ = Limits.of(plant.states)
        gap = 1e-3 * np.minimum(self._x_scale, highest - lowest)
        self._inside = np.array([lowest + gap, highest - gap])
        ours = actuators.manipulated
        self._u_low, self._u_scale = actuators.low[ours], input_ranges(plant)[ours]
        self.widths = (actuators.high[ours] - self._u_low) / self._u_scale
        self._signals = signals(plant, for_solver=True)

        nx, nl, count = len(plant.states), len(task.limits), timeline.intervals
        unknowns = ca.MX.sym("unknowns", len(ours) + nx * self._points + nl, count)
        corrected = bool(self.offset_gain)
        shapes = [
            (nx, 1),
            (len(plant.inputs), 1),
            (len(task.setpoints), count),
            (nl, 1),
            (len(plant.inputs), timeline.depth),
            (len(actuators.known), timeline.samples),
            (nx * corrected, 1),
            (len(plant.outputs) * corrected, 1),
            (len(self.tuning.names), 1),
        ]
        self._parameters = parameters = [ca.MX.sym("v", *shape) for shape in shapes]
        self.tuned = self.tuning.read(parameters[-1])
        cost, constraints, low, high = self._horizon(unknowns)
        self.nlp = {"x": ca.vec(unknowns), "p": ca.veccat(*parameters), "f": cost, "g": constraints}
        self.bounds = {"lbg": np.tile(low, count), "ubg": np.tile(high, count)}
        # Later intervals are `stride` samples apart, but the first move has one sample.
        rated = np.isfinite(actuators.rate).sum()
        for key in ("lbg", "ubg"):
            self.bounds[key][:rated] /= settings.stride

    def input_bounds(self, interval: int) -> list[Any]:
        """Return the scaled limits of an interval's inputs, as expressions of the parameters."""
        u_prev, samples = self._parameters[1], 1 + interval * self.settings.stride
        limits = self.tuned.actuators.limits_after(u_prev, samples)
        return [(side - self._u_low) / self._u_scale for side in limits]

    def unknowns_bounds(self) -> ca.Function:
        """Return the function from the parameters to `lbx` and `ubx`."""
        counts = [len(self._x_scale) * self._points, len(self.task.limits)]
        least, most = (ca.DM(np.repeat(ends, counts)) for ends in ([-np.inf, 0], [np.inf] * 2))
        inputs = [self.input_bounds(k) for k in range(self.timeline.intervals)]
        lbx = ca.vertcat(*(ca.vertcat(low, least) for low, _ in inputs))
        ubx = ca.vertcat(*(ca.vertcat(high, most) for _, high in inputs))
        return ca.Function("bounds", [self.nlp["p"]], [lbx, ubx])

    def worst_excess(self) -> ca.Function:
        """Return (unknowns, parameters) -> the plan's largest scaled excess over a soft limit."""
        given = self.by_interval(ca.reshape(self.nlp["x"], -1, self.timeline.intervals))
        at = Interval(*(ca.MX.sym("v", value.size1()) for value in given))
        excesses = self.equations(at._replace(slacks=0 * at.slacks, margins=0 * at.margins))[3]
        each = ca.Function("excess", list(at), [ca.mmax(ca.vertcat(0, excesses))])
        each = each.expand() if self.scalar else each
        # CasADi writes invalid C when it maps an empty argument.
        parts = (part if part.numel() else ca.MX() for part in given)
        worst = ca.mmax(each.map(self.timeline.intervals)(*parts))
        return ca.Function("worst_excess", [self.nlp["x"], self.nlp["p"]], [worst])

    def inputs(self, unknowns: Any) -> Any:
        """Return the manipulated inputs of each interval, as columns."""
        return _unscaled(unknowns[: len(self._u_scale), :], self._u_low, self._u_scale)

    def states(self, unknowns: Any) -> Any:
        """Return the state at the end of each interval, as columns."""
        end = len(self._u_scale) + len(self._x_scale) * self._points
        return _unscaled(unknowns[end - len(self._x_scale) : end, :], self._x_centre, self._x_scale)

    def resting(self, x: Any, u: Any) -> Any:
        """Return the unknowns for a plant that stays at `x` under `u`: a first guess."""
        moved = (u[self.actuators.manipulated] - self._u_low) / self._u_scale
        inside = ca.fmin(ca.fmax(x, self._inside[0]), self._inside[1])
        return self._repeated(moved, (inside - self._x_centre) / self._x_scale)

    def point_bounds(self) -> Array:
        """Return the lowest and the highest valid guess of an interval's collocation points."""
        return np.tile((self._inside - self._x_centre) / self._x_scale, self._points)

    def on_the_turn_of(self, x: Any, guess: Any) -> Any:
        """Return `guess` with its angles moved by whole turns, to go on from `x` after a wrap."""
        periods = Limits.of(self.plant.states).periods
        if not periods.any():
            return guess
        first = guess[len(self._u_scale) : len(self._u_scale) + len(periods)]
        gap = x - _unscaled(first, self._x_centre, self._x_scale)
        turns = gap - angles.difference(gap, 0, periods)
        return guess + self._repeated(ca.DM.zeros(len(self._u_scale)), turns / self._x_scale)

    def _repeated(self, u: Any, x: Any) -> Any:
        column = ca.vertcat(u, ca.repmat(x, self._points, 1), ca.DM.zeros(len(self.task.limits)))
        return ca.repmat(column, self.timeline.intervals, 1)

    def by_interval(self, unknowns: Any) -> Interval:
        """Return what each interval depends on, as columns. The last four hold for all of them."""
        x0, u_prev, setpoints, margins, past, forecast, *common = self._parameters
        plan, starts = self.inputs(unknowns), ca.horzcat(x0, self.states(unknowns))[:, :-1]
        u = self.timeline.commanded(plan, forecast)
        acting = ca.reshape(self.timeline.acting(plan, past, forecast), -1, u.size2())
        before = ca.horzcat(u_prev, u)[:, :-1]
        edges = [0, len(self._u_scale), unknowns.size1() - len(self.task.limits), unknowns.size1()]
        _, points, slacks = ca.vertsplit(unknowns, edges)
        return Interval(points, starts, u, before, acting, slacks, setpoints, margins, *common)

    def equations(self, at: Interval) -> tuple[Any, Any, Any, Any]:
        """Return one interval's defects, last state, last signals and excesses over the limits."""
        points = _unscaled(ca.reshape(at.points, -1, self._points), self._x_centre, self._x_scale)
        acting = ca.reshape(at.acting, at.u.numel(), -1)
        tuned = self.tuning.read(at.tuning)
        defects, path = self._defects(at.start, points, acting, at.drift, tuned.p)
        values = self._values(points[:, -1], acting[:, -1], at)
        checked = ca.horzcat(*(self._values(x, u, at) for x, u in path), values)
        excesses = self.costs.excesses(checked, at.margins, at.slacks, tuned)
        return ca.vec(ca.diag(ca.DM(1 / self._x_scale)) @ defects), points[:, -1], values, excesses

    def stage_cost(self, values: Any, at: Interval) -> Any:
        """Return the cost of an interval, without its slacks."""
        # A move spread over `stride` samples costs each of them this much.
        move, tuned = (at.u - at.u_prev) / self.settings.stride, self.tuning.read(at.tuning)
        return self.costs.stage(values, at.u, move, at.setpoints, tuned) / self.costs.size

    def terminal_cost(self, values: Any, at: Interval) -> Any:
        """Return the cost of all the time after the horizon, from its last interval."""
        tuned, settings = self.tuning.read(at.tuning), self.settings
        if self._riccati is not None:
            acting, drift = at.acting[-at.u.numel() :], at.drift if at.drift.numel() else 0
            return self._riccati.cost(values, acting, at.setpoints, drift, tuned.p)
        own = user_cost(self.plant, self.task, "terminal_cost")(values, at.u, at.setpoints)
        missed = ca.sumsqr(self.costs.errors(values, at.setpoints, tuned.scales))
        # The stage cost is that of one sample in each interval, so this is scaled alike.
        return (own / settings.stride + settings.terminal_weight * missed) / self.costs.size

    def _horizon(self, unknowns: Any) -> tuple[Any, Any, Any, Any]:
        """Return the cost, the constraints, and the bounds of one interval's constraints."""
        given = self.by_interval(unknowns)
        at = Interval(*(ca.MX.sym("v", value.size1()) for value in given))
        defects, _, values, excesses = self.equations(at)
        rate, ranges = self.actuators.rate, input_ranges(self.plant)
        rated = np.flatnonzero(np.isfinite(rate)).tolist()
        most = self.settings.stride * (rate / ranges)[rated]
        low = np.r_[-most, np.zeros(defects.numel()), np.full(excesses.numel(), -np.inf)]
        high = np.r_[most, np.zeros(defects.numel() + excesses.numel())]
        # The constraint's bounds are fixed, so a tuned rate limit rescales the move instead.
        eased = self.tuning.read(at.tuning).actuators.rate[rated, 0] / rate[rated]
        rows = ca.vertcat(((at.u - at.u_prev) / ranges)[rated, 0] / eased, defects, excesses)
        cost = self.stage_cost(values, at)
        cost += self.settings.limit_weight * (ca.sum1(at.slacks) + ca.sumsqr(at.slacks))
        interval = ca.Function("interval", list(at), [cost, rows])
        costs, constraints = interval.map(self.timeline.intervals)(*given)
        last = Interval(*(part[:, -1] for part in given))
        end = self._values(self.states(unknowns)[:, -1], last.acting[-len(rate) :], last)
        terminal = self.terminal_cost(end, last)
        return ca.sum2(costs) + terminal, ca.vec(constraints), low, high

    def _values(self, x: Any, acting: Any, at: Interval) -> Any:
        values = self._signals(x, acting, self.tuning.read(at.tuning).p)
        if not at.bias.numel():
            return values
        where = np.eye(values.numel())[:, places_of(self.plant, self.plant.y_names)]
        return values + ca.sparsify(ca.DM(where)) @ at.bias

    def _defects(
        self, start: Any, points: Any, acting: Any, drift: Any, p: Any
    ) -> tuple[Any, list[Any]]:
        """Return the defects, and the state and the inputs at each check before the last."""
        times = self.settings.stride * np.arange(1, self.checks) / self.checks
        plant, f = self.plant, with_finite_jacobian(self.plant)[0]
        drift = drift if drift.numel() else 0
        if plant.discrete:
            path = []
            for u in ca.horzsplit(acting):
                path.append((start := f(start, u, p) + drift, u))
            return points - start, [path[round(time) - 1] for time in times]
        degree, defects, path = self.settings.degree, [], []
        nodes = ca.collocation_points(degree, "radau")
        derivative, _, _ = ca.collocation_coeff(nodes)
        interpolation = np.linalg.inv(np.vander([0, *nodes])).T
        pieces = zip(self.timeline.pieces, ca.horzsplit(points, degree), strict=True)
        for j, ((begin, end), inner) in enumerate(pieces):
            rates = f(inner, acting[:, j], p) + drift
            defects.append(ca.horzcat(start, inner) @ derivative - (end - begin) * plant.dt * rates)
            for share in (times[(begin < times) & (times <= end)] - begin) / (end - begin):
                weights = interpolation @ share ** np.arange(degree, -1, -1)
                path.append((ca.horzcat(start, inner) @ weights, acting[:, j]))
            start = inner[:, -1]
        return ca.horzcat(*defects), path


def _horizon_and_tail(
    plant: Plant, task: Task, costs: Costs, settings: MPCSettings
) -> tuple[int, Riccati | None]:
    """Return the horizon, and a Riccati terminal cost if one is needed and the user gave none."""
    horizon, economic = settings.horizon or _HORIZONS[0], task.economic_cost is not None
    if (
        task.terminal_cost is not None
        or settings.terminal_weight
        or (economic and settings.horizon)
    ):
        return horizon, None
    riccati = Riccati(plant, task, costs, settings.stride)
    # The Riccati cost ignores soft limits and economic costs, so these need a long enough horizon.
    if settings.horizon is None and (task.limits or economic):
        usable = [n for n in _HORIZONS if n * settings.stride <= MAX_SAMPLES]
        horizon = next((n for n in usable if not riccati.needs_more_than(n)), usable[-1])
    return horizon, riccati if not economic and riccati.needs_more_than(horizon) else None


def _unscaled(scaled: Any, offset: Any, scale: Any) -> Any:
    return ca.diag(ca.DM(scale)) @ scaled + ca.repmat(ca.DM(offset), 1, scaled.shape[1])
