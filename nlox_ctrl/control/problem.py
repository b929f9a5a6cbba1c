"""The optimal control problem, by multiple shooting.

Each interval of the horizon is one column of unknowns, all scaled to about 1: its manipulated
inputs, its states at the collocation points (the last of which ends it), and a slack for each soft
limit. Radau collocation is implicit, so stiff plants need no small steps.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.control.inputs import Actuators, Timeline
from nlox_ctrl.control.task import Task, error_scale, known_names, schedule
from nlox_ctrl.control.terminal import Regulation, riccati_weights
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, positive, unknown_name, whole
from nlox_ctrl.plants import angles
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.roots import with_finite_jacobian
from nlox_ctrl.plants.survey import survey, typical_sizes
from nlox_ctrl.plants.tracing import trace
from nlox_ctrl.plants.variables import Limits

# A range counts as no less than this share of a signal's size.
_LEAST_RANGE = 1e-7
# Soft limits are checked at up to so many times in an interval of several samples.
_CHECKS = 4
# Riccati's equation is solved for up to so many of a task's levels.
_MOST_LEVELS = 8


def signal_names(plant: Plant) -> tuple[str, ...]:
    """Return what a task can name: the states, then the outputs that no state is named after."""
    algebraic = (state.name for state in plant.algebraic)
    return tuple(dict.fromkeys((*plant.x_names, *algebraic, *plant.y_names)))


def places_of(plant: Plant, names: Iterable[str]) -> list[int]:
    """Return where each of `names` is among the plant's signals."""
    known = signal_names(plant)
    for name in names:
        if name not in known:
            error = unknown_name(f"state or output of {plant.name!r}:", name, known)
            if any(entry.name == name and not entry.manipulated for entry in plant.inputs):
                raise NloxError(
                    f"The task has a set-point or a limit on {name!r}, an input that is known but "
                    "not manipulated, so no controller can move it. Give its values in "
                    "known_inputs instead."
                )
            if name in plant.u_names:
                raise NloxError(f"{error} The limits of an input go in input_limits.")
            raise error
    return [known.index(name) for name in names]


def signals(plant: Plant, *, for_solver: bool = False) -> ca.Function:
    """Return the function (x, the inputs that act, p) -> all signals, with no noise or delay."""
    x, u, p = (ca.MX.sym("v", len(v)) for v in (plant.states, plant.inputs, plant.parameters))
    output = with_finite_jacobian(plant)[1] if for_solver else plant.output
    z = plant.z(x, u, p) if plant.algebraic else ca.MX(0, 1)
    names = [*plant.x_names, *(state.name for state in plant.algebraic), *plant.y_names]
    values = ca.vertcat(x, z, output(x, u, p))[[names.index(n) for n in signal_names(plant)]]
    return ca.Function("signals", [x, u, p], [values])


def input_ranges(plant: Plant) -> Array:
    """Return the width of each input's bounds, or 1 for a fixed input."""
    return np.array([entry.bounds[1] - entry.bounds[0] or 1.0 for entry in plant.inputs])


def traced_cost(plant: Plant, what: str, equations: Any) -> ca.Function:
    """Return a cost of the user's as a function (signals, u), zero if there is none."""
    arguments = {"state or output": signal_names(plant), "input": plant.u_names}
    return trace(what, (lambda x, u: 0) if equations is None else equations, arguments, ["cost"])


def user_cost(plant: Plant, what: str, equations: Any) -> ca.Function:
    """Do what `traced_cost` does, for predicted signals."""
    names, cost = signal_names(plant), traced_cost(plant, what, equations)
    values, u = ca.MX.sym("signals", len(names)), ca.MX.sym("u", len(plant.inputs))
    # A prediction runs on past a wrap, but the user's cost is written for the reported angle.
    *_, periods, starts = Limits.of(plant.states)
    states, others = ca.vertsplit(values, [0, len(periods), len(names)])
    reported = ca.vertcat(angles.wrap(states, periods, starts), others)
    return ca.Function(what, [values, u], [cost(reported, u)])


def signal_ranges(plant: Plant) -> Array:
    """Return how far each signal moves in a few short runs."""
    seen = survey(plant)
    values = signals(plant, for_solver=True)(seen.x_next, seen.u, plant.nominal_parameters).full()
    states = typical_sizes(np.hstack([seen.x, seen.x_next]), _LEAST_RANGE)
    others = typical_sizes(values[len(states) :], _LEAST_RANGE)
    return np.r_[np.where(seen.periods > 0, seen.periods, states), others]


def error_scales(plant: Plant, task: Task) -> dict[str, float]:
    """Return the error in each set-point that costs 1."""
    ranges = signal_ranges(plant)[places_of(plant, task.setpoints)]
    pairs = zip(task.setpoints, ranges, strict=True)
    return {name: error_scale(task, name, plant.periods.get(name, 0), size) for name, size in pairs}


def tracking_errors(plant: Plant, task: Task) -> ca.Function:
    """Return the function (signals, setpoints) -> the errors, each in its scale."""
    values = ca.MX.sym("signals", len(signal_names(plant)))
    setpoints = ca.MX.sym("setpoints", len(task.setpoints))
    periods = np.array([plant.periods.get(name, 0.0) for name in task.setpoints])
    scales = ca.DM(list(error_scales(plant, task).values()))
    errors = angles.difference(values[places_of(plant, task.setpoints), 0], setpoints, periods)
    return ca.Function("tracking", [values, setpoints], [errors / scales])


def stage_cost(plant: Plant, task: Task) -> ca.Function:
    """Return the function (signals, u, move, setpoints) -> a sample's cost; `u` came before them.

    A known input's move costs nothing.
    """
    groups = (signal_names(plant), plant.inputs, plant.inputs, task.setpoints)
    values, u, move, setpoints = (ca.MX.sym("v", len(group)) for group in groups)
    ours = [i for i, name in enumerate(plant.u_names) if name not in known_names(plant, task)]
    cost = (
        ca.sumsqr(tracking_errors(plant, task)(values, setpoints))
        + task.move_weight * ca.sumsqr((move / ca.DM(input_ranges(plant)))[ours, 0])
        + user_cost(plant, "economic_cost", task.economic_cost)(values, u)
    )
    return ca.Function("stage_cost", [values, u, move, setpoints], [cost])


SOLVERS = ("ipopt", "embedded")


@dataclass(frozen=True)
class MPCSettings:
    """How an MPC predicts and solves.

    Attributes:
        horizon: The number of intervals that it looks ahead, after the inputs' dead time.
        stride: The samples in an interval. Raise it for a plant that is slow against its `dt`.
        degree: The collocation points in an interval of a continuous plant. Raise it for one
            that is fast against an interval.
        limit_weight: The cost of passing a soft limit by the signal's usual range. The width of
            its limits, or ten times its set-point's scale, stands for that range if it is less.
        max_iterations: A solve by IPOPT that needs more has failed.
        terminal_weight: The set-point errors at the end of the horizon count this many times more,
            for the time beyond it. A task's `terminal_cost` is the general form. With neither, a
            horizon that is too short for the plant gets the cost from Riccati's equation.
        offset_gain: From 0 to 1: the share of its latest error by which the model is corrected in
            each sample, which removes a steady offset. The default is 0, and 0.1 for a model
            that was learned from logs.
        solver: "ipopt" solves to the optimum. "embedded" is a real-time iteration, which takes a
            bounded time and exports to C. By default an MPC uses the first, and a `Controller`
            the second.
        iterations: The most quadratic programs that the embedded solver solves in a sample.
        moves: At how many intervals the embedded solver chooses the inputs. It joins them by
            ramps. The default is 12 shared between the manipulated inputs, or more where a ramp
            would be longer than all before it together.
    """

    horizon: int = 15
    stride: int = 1
    degree: int = 2
    limit_weight: float = 1000.0
    max_iterations: int = 100
    terminal_weight: float = 0.0
    offset_gain: float | None = None
    solver: str | None = None
    iterations: int = 4
    moves: int | None = None

    def __post_init__(self) -> None:
        whole("horizon", self.horizon, 1, 1000)
        whole("stride", self.stride)
        whole("horizon times stride", self.horizon * self.stride, 1, 10_000)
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


class Problem:
    """The unknowns, constraints and cost over the horizon.

    Attributes:
        nlp: As `casadi.nlpsol` takes it. Its parameters are the first state, the previous input,
            each interval's set-points, the margins of the soft limits, the past inputs, the
            forecast, and the model's drift and bias.
        bounds: `lbg` and `ubg`.
        widths: How far each manipulated input's limits are apart, scaled.
        checks: How often in an interval the soft limits are checked.
        scalar: Whether scalar operations suit the plant. They suit all but dense networks.
    """

    def __init__(self, plant: Plant, task: Task, settings: MPCSettings) -> None:
        self.plant, self.task, self.settings = plant, task, settings
        self.actuators = actuators = Actuators.of(plant, task)
        self.timeline = timeline = Timeline(plant, actuators, settings.horizon, settings.stride)
        usual_gain = _LEARNED_OFFSET_GAIN if plant._learned else 0.0
        self.offset_gain = usual_gain if settings.offset_gain is None else settings.offset_gain
        self._points = 1 if plant.discrete else settings.degree * len(timeline.pieces)
        self.scalar = plant.f.is_a("SXFunction") and plant.output.is_a("SXFunction")
        self._p = ca.DM(plant.nominal_parameters)
        self._typical = seen = survey(plant)
        self._scales = error_scales(plant, task)
        self._ranges, self.checks = signal_ranges(plant), min(settings.stride, _CHECKS)
        self._x_centre, self._x_scale = seen.x.mean(axis=1), self._ranges[: len(plant.states)]
        # On a physical bound, such as an empty tank, derivatives are often infinite.
        lowest, highest, *_ = Limits.of(plant.states)
        gap = 1e-3 * np.minimum(self._x_scale, highest - lowest)
        self._inside = np.array([lowest + gap, highest - gap])
        ours = actuators.manipulated
        self._u_low, self._u_scale = actuators.low[ours], input_ranges(plant)[ours]
        self.widths = (actuators.high[ours] - self._u_low) / self._u_scale
        self._signals = signals(plant, for_solver=True)
        self._typical_signals = self._signals(seen.x_next, seen.u, self._p).full()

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
        ]
        self._parameters = parameters = [ca.MX.sym("v", *shape) for shape in shapes]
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
        limits = self.actuators.limits_after(u_prev, samples)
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
        """Return (unknowns, parameters) -> how far the plan passes a soft limit, by its range."""
        given = self.by_interval(ca.reshape(self.nlp["x"], -1, self.timeline.intervals))
        at = Interval(*(ca.MX.sym("v", value.size1()) for value in given))
        excesses = self.equations(at._replace(slacks=0 * at.slacks, margins=0 * at.margins))[3]
        each = ca.Function("excess", list(at), [ca.mmax(ca.vertcat(0, excesses))])
        each = each.expand() if self.scalar else each
        worst = ca.mmax(each.map(self.timeline.intervals)(*given))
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
        """Return what each interval depends on, as columns. The last three hold for all of them."""
        x0, u_prev, setpoints, margins, past, forecast, drift, bias = self._parameters
        plan, starts = self.inputs(unknowns), ca.horzcat(x0, self.states(unknowns))[:, :-1]
        u = self.timeline.commanded(plan, forecast)
        acting = ca.reshape(self.timeline.acting(plan, past, forecast), -1, u.size2())
        before = ca.horzcat(u_prev, u)[:, :-1]
        edges = [0, len(self._u_scale), unknowns.size1() - len(self.task.limits), unknowns.size1()]
        _, points, slacks = ca.vertsplit(unknowns, edges)
        return Interval(points, starts, u, before, acting, slacks, setpoints, margins, drift, bias)

    def equations(self, at: Interval) -> tuple[Any, Any, Any, Any]:
        """Return one interval's defects, last state, last signals and excesses over the limits."""
        points = _unscaled(ca.reshape(at.points, -1, self._points), self._x_centre, self._x_scale)
        acting = ca.reshape(at.acting, at.u.numel(), -1)
        defects, path = self._defects(at.start, points, acting, at.drift)
        values = self._values(points[:, -1], acting[:, -1], at.bias)
        checked = ca.horzcat(*(self._values(x, u, at.bias) for x, u in path), values)
        excesses = ca.veccat(ca.MX(0, 1), *self._excesses(checked, at.margins, at.slacks))
        return ca.vec(ca.diag(ca.DM(1 / self._x_scale)) @ defects), points[:, -1], values, excesses

    def stage_cost(self, values: Any, u: Any, change: Any, setpoints: Any) -> Any:
        """Return the cost of an interval in which the inputs `change`, without its slacks."""
        # A move spread over `stride` samples costs each of them this much.
        move = change / self.settings.stride
        cost = stage_cost(self.plant, self.task)(values, u, move, setpoints)
        return cost / self._cost_size()

    def terminal_cost(self, values: Any, at: Interval) -> Any:
        """Return the cost of all the time after the horizon, from its last interval."""
        task, u, setpoints = self.task, at.u, at.setpoints
        if task.terminal_cost is None and not self.settings.terminal_weight:
            return self._riccati_cost(values, at) if self._riccati else 0
        own = user_cost(self.plant, "terminal_cost", task.terminal_cost)
        missed = ca.sumsqr(self._errors(values, setpoints))
        # The stage cost is that of one sample in each interval, so this is scaled alike.
        terminal = own(values, u) / self.settings.stride
        return (terminal + self.settings.terminal_weight * missed) / self._cost_size()

    @cached_property
    def _errors(self) -> ca.Function:
        return tracking_errors(self.plant, self.task)

    def _residuals(self, values: Any, u: Any, setpoints: Any, drift: Any) -> Any:
        """Return what is 0 in a steady state at the set-points: scaled rates, and the errors."""
        plant, x = self.plant, values[: len(self._x_scale)]
        rates = with_finite_jacobian(plant)[0](x, u, self._p) + (drift if drift.numel() else 0)
        periods = Limits.of(plant.states).periods
        change = angles.difference(rates, x, periods) if plant.discrete else plant.dt * rates
        scaled = self.settings.stride * change / self._x_scale
        return ca.vertcat(scaled, self._errors(values, setpoints))

    @cached_property
    def _riccati(self) -> list[tuple[Array, Array]]:
        """The task's levels, each with its weights. It is empty if the horizon needs none."""
        task, settings, actuators = self.task, self.settings, self.actuators
        if task.economic_cost is not None or not task.setpoints:
            return []
        nx, ours = len(self._x_scale), actuators.manipulated
        both, setpoints = ca.MX.sym("v", nx + len(ours)), ca.MX.sym("v", len(task.setpoints))
        x = _unscaled(both[:nx], self._x_centre, self._x_scale)
        u = actuators.joined(self.inputs(both[nx:]), ca.DM(actuators.initial[actuators.known]))
        residuals = self._residuals(self._signals(x, u, self._p), u, setpoints, ca.MX(0, 1))
        function = ca.Function("residuals", [both, setpoints], [residuals])
        sizes = settings.stride, settings.horizon, task.move_weight / settings.stride**2
        regulation = Regulation(function, nx, self.plant.discrete, *sizes)
        first = np.array([np.mean(state.initial) for state in self.plant.states])
        start = self.resting(ca.DM(first), ca.DM(actuators.initial)).full().ravel()
        start = np.r_[start[len(ours) :][:nx], start[: len(ours)]]
        levels = np.unique(schedule(task.setpoints, task.samples).T, axis=0)
        levels = levels[:: -(-len(levels) // _MOST_LEVELS)]
        found = [
            (level, riccati_weights(regulation, level, start, self.widths)) for level in levels
        ]
        if all(weights is None for _, weights in found):
            return []
        none = np.zeros((residuals.numel(),) * 2)
        return [(level, none if weights is None else weights) for level, weights in found]

    def _riccati_cost(self, values: Any, at: Interval) -> Any:
        """The levels count by their nearness to the present set-points."""
        residuals = self._residuals(values, at.acting[-at.u.numel() :], at.setpoints, at.drift)
        scales = ca.DM(list(self._scales.values()))
        nearness = [
            1 / (1e-6 + ca.sumsqr((at.setpoints - level) / scales)) for level, _ in self._riccati
        ]
        weights = sum(near * ca.DM(w) for near, (_, w) in zip(nearness, self._riccati, strict=True))
        return ca.bilin(weights / sum(nearness), residuals, residuals)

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
        rows = ca.vertcat(((at.u - at.u_prev) / ranges)[rated, 0], defects, excesses)
        cost = self.stage_cost(values, at.u, at.u - at.u_prev, at.setpoints)
        cost += self.settings.limit_weight * (ca.sum1(at.slacks) + ca.sumsqr(at.slacks))
        interval = ca.Function("interval", list(at), [cost, rows])
        costs, constraints = interval.map(self.timeline.intervals)(*given)
        last = self._values(
            self.states(unknowns)[:, -1], given.acting[-len(rate) :, -1], given.bias
        )
        terminal = self.terminal_cost(last, Interval(*(part[:, -1] for part in given)))
        return ca.sum2(costs) + terminal, ca.vec(constraints), low, high

    def _values(self, x: Any, acting: Any, bias: Any) -> Any:
        values = self._signals(x, acting, self._p)
        if not bias.numel():
            return values
        where = np.eye(values.numel())[:, places_of(self.plant, self.plant.y_names)]
        return values + ca.sparsify(ca.DM(where)) @ bias

    def _excesses(self, values: Any, margins: Any, slacks: Any) -> list[Any]:
        """Return by how much each side of a soft limit is passed, beyond its slack."""
        excesses, limits, scales = [], self.task.limits, self._scales
        for i, place in enumerate(places_of(self.plant, limits)):
            name, value = list(limits)[i], values[place, :].T
            low, high = limits[name]
            # A plant that integrates has a range far wider than anything that the task is about.
            size = min(self._ranges[place], high - low or np.inf, 10 * scales.get(name, np.inf))
            if period := self.plant.periods.get(name):
                if not high - low < period:
                    raise NloxError(
                        f"{name!r} is an angle, so its limits must be an arc (low, high) of less "
                        f"than its period {period:g}; got {limits[name]}."
                    )
                turns = np.ones(value.numel())
                value = angles.wrap(value, turns * period, turns * (low + high - period) / 2)
            for excess, limit in ((value - high, high), (low - value, low)):
                if np.isfinite(limit):
                    excesses.append((excess + margins[i]) / size - slacks[i])
        return excesses

    def _defects(self, start: Any, points: Any, acting: Any, drift: Any) -> tuple[Any, list[Any]]:
        """Return the defects, and the state and the inputs at each check before the last."""
        times = self.settings.stride * np.arange(1, self.checks) / self.checks
        plant, f = self.plant, with_finite_jacobian(self.plant)[0]
        drift = drift if drift.numel() else 0
        if plant.discrete:
            path = []
            for u in ca.horzsplit(acting):
                path.append((start := f(start, u, self._p) + drift, u))
            return points - start, [path[round(time) - 1] for time in times]
        degree, defects, path = self.settings.degree, [], []
        nodes = ca.collocation_points(degree, "radau")
        derivative, _, _ = ca.collocation_coeff(nodes)
        interpolation = np.linalg.inv(np.vander([0, *nodes])).T
        pieces = zip(self.timeline.pieces, ca.horzsplit(points, degree), strict=True)
        for j, ((begin, end), inner) in enumerate(pieces):
            rates = f(inner, acting[:, j], self._p) + drift
            defects.append(ca.horzcat(start, inner) @ derivative - (end - begin) * plant.dt * rates)
            for share in (times[(begin < times) & (times <= end)] - begin) / (end - begin):
                weights = interpolation @ share ** np.arange(degree, -1, -1)
                path.append((ca.horzcat(start, inner) @ weights, acting[:, j]))
            start = inner[:, -1]
        return ca.horzcat(*defects), path

    def _cost_size(self) -> float:
        """Return how much the economic cost varies, so that limits hold in any currency."""
        if self.task.economic_cost is None:
            return 1.0
        cost = user_cost(self.plant, "economic_cost", self.task.economic_cost)
        costs = cost(self._typical_signals, self._typical.u).full()
        finite = costs[np.isfinite(costs)]
        size = float(finite.std()) if finite.size else 0.0
        return max(size, 1.0 if self.task.setpoints else self.task.move_weight) or 1.0


def _unscaled(scaled: Any, offset: Any, scale: Any) -> Any:
    return ca.diag(ca.DM(scale)) @ scaled + ca.repmat(ca.DM(offset), 1, scaled.shape[1])
