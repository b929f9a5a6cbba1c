"""The optimal control problem, by multiple shooting.

Each interval of the horizon is one column of unknowns, all scaled to about 1: its manipulated
inputs, its states at the collocation points (the last of which ends it), and a slack for each soft
limit. Radau collocation is implicit, so stiff plants need no small steps.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.control.inputs import Actuators, Timeline
from nlox_ctrl.control.task import Task, error_scale, known_names
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, positive, unknown_name, whole
from nlox_ctrl.plants import angles
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.roots import with_finite_jacobian
from nlox_ctrl.plants.survey import survey, typical_sizes
from nlox_ctrl.plants.tracing import trace
from nlox_ctrl.plants.variables import Limits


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


def tracking_cost(plant: Plant, task: Task) -> ca.Function:
    """Return the function (signals, setpoints) -> the cost of missing the set-points."""
    values = ca.MX.sym("signals", len(signal_names(plant)))
    setpoints = ca.MX.sym("setpoints", len(task.setpoints))
    periods = np.array([plant.periods.get(name, 0.0) for name in task.setpoints])
    scales = [error_scale(task, *entry) for entry in zip(task.setpoints, periods, strict=True)]
    errors = angles.difference(values[places_of(plant, task.setpoints), 0], setpoints, periods)
    return ca.Function("tracking", [values, setpoints], [ca.sumsqr(errors / ca.DM(scales))])


def stage_cost(plant: Plant, task: Task) -> ca.Function:
    """Return the function (signals, u, move, setpoints) -> a sample's cost; `u` came before them.

    A known input's move costs nothing.
    """
    groups = (signal_names(plant), plant.inputs, plant.inputs, task.setpoints)
    values, u, move, setpoints = (ca.MX.sym("v", len(group)) for group in groups)
    ours = [i for i, name in enumerate(plant.u_names) if name not in known_names(plant, task)]
    cost = (
        tracking_cost(plant, task)(values, setpoints)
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
        limit_weight: The cost of passing a soft limit by the signal's typical range.
        max_iterations: A solve by IPOPT that needs more has failed.
        terminal_weight: The set-point errors at the end of the horizon count this many times more,
            for the time beyond it. A task's `terminal_cost` is the general form.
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
        bounds: `lbx`, `ubx`, `lbg` and `ubg`.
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
        self._x_centre, self._x_scale = seen.x.mean(axis=1), seen.sizes
        # On a physical bound, such as an empty tank, derivatives are often infinite.
        lowest, highest, *_ = Limits.of(plant.states)
        gap = 1e-3 * np.minimum(self._x_scale, highest - lowest)
        self._inside = np.array([lowest + gap, highest - gap])
        ours = actuators.manipulated
        self._u_low, self._u_scale = actuators.low[ours], input_ranges(plant)[ours]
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
        free = np.full(nx * self._points, np.inf)
        widths = (actuators.high[ours] - self._u_low) / self._u_scale
        columns = {
            "lbx": np.r_[np.zeros(len(ours)), -free, np.zeros(nl)],
            "ubx": np.r_[widths, free, np.full(nl, np.inf)],
            "lbg": low,
            "ubg": high,
        }
        self.bounds = {key: np.tile(column, count) for key, column in columns.items()}
        # Later intervals are `stride` samples apart, but the first move has one sample.
        rated = np.isfinite(actuators.rate).sum()
        for key in ("lbg", "ubg"):
            self.bounds[key][:rated] /= settings.stride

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
        defects = self._defects(at.start, points, acting, at.drift)
        values = self._values(points[:, -1], acting[:, -1], at.bias)
        excesses = ca.vertcat(ca.MX(0, 1), *self._excesses(values, at.margins, at.slacks))
        return ca.vec(ca.diag(ca.DM(1 / self._x_scale)) @ defects), points[:, -1], values, excesses

    def stage_cost(self, values: Any, u: Any, change: Any, setpoints: Any) -> Any:
        """Return the cost of an interval in which the inputs `change`, without its slacks."""
        # A move spread over `stride` samples costs each of them this much.
        move = change / self.settings.stride
        cost = stage_cost(self.plant, self.task)(values, u, move, setpoints)
        return cost / self._cost_size()

    def terminal_cost(self, values: Any, u: Any, setpoints: Any) -> Any:
        """Return the cost of all the time after the horizon."""
        task = self.task
        if task.terminal_cost is None and not self.settings.terminal_weight:
            return 0
        own = user_cost(self.plant, "terminal_cost", task.terminal_cost)
        missed = tracking_cost(self.plant, task)(values, setpoints)
        # The stage cost is that of one sample in each interval, so this is scaled alike.
        terminal = own(values, u) / self.settings.stride
        return (terminal + self.settings.terminal_weight * missed) / self._cost_size()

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
        terminal = self.terminal_cost(last, given.u[:, -1], given.setpoints[:, -1])
        return ca.sum2(costs) + terminal, ca.vec(constraints), low, high

    def _values(self, x: Any, acting: Any, bias: Any) -> Any:
        values = self._signals(x, acting, self._p)
        if not bias.numel():
            return values
        where = np.eye(values.numel())[:, places_of(self.plant, self.plant.y_names)]
        return values + ca.sparsify(ca.DM(where)) @ bias

    def _excesses(self, values: Any, margins: Any, slacks: Any) -> list[Any]:
        """Return by how much each side of a soft limit is passed, beyond its slack."""
        excesses, limits = [], self.task.limits
        for i, place in enumerate(places_of(self.plant, limits)):
            name, value = list(limits)[i], values[place]
            low, high = limits[name]
            size = typical_sizes(self._typical_signals[[place]])[0]
            if period := self.plant.periods.get(name):
                if not high - low < period:
                    raise NloxError(
                        f"{name!r} is an angle, so its limits must be an arc (low, high) of less "
                        f"than its period {period:g}; got {limits[name]}."
                    )
                value = angles.wrap(value, np.array([period]), np.array([low + high - period]) / 2)
            for excess, limit in ((value - high, high), (low - value, low)):
                if np.isfinite(limit):
                    excesses.append((excess + margins[i]) / size - slacks[i])
        return excesses

    def _defects(self, start: Any, points: Any, acting: Any, drift: Any) -> Any:
        plant, f = self.plant, with_finite_jacobian(self.plant)[0]
        drift = drift if drift.numel() else 0
        if plant.discrete:
            for u in ca.horzsplit(acting):
                start = f(start, u, self._p) + drift
            return points - start
        degree, defects = self.settings.degree, []
        derivative, _, _ = ca.collocation_coeff(ca.collocation_points(degree, "radau"))
        pieces = zip(self.timeline.pieces, ca.horzsplit(points, degree), strict=True)
        for j, ((begin, end), inner) in enumerate(pieces):
            rates = f(inner, acting[:, j], self._p) + drift
            defects.append(ca.horzcat(start, inner) @ derivative - (end - begin) * plant.dt * rates)
            start = inner[:, -1]
        return ca.horzcat(*defects)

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
