"""A task's costs and soft limits as CasADi functions, and the signals that they read."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.control.task import Task, error_scale, known_names
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.plants import angles
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.rewriting import kind_of
from nlox_ctrl.plants.roots import with_finite_jacobian
from nlox_ctrl.plants.survey import survey, typical_sizes
from nlox_ctrl.plants.tracing import accepts, trace
from nlox_ctrl.plants.variables import Limits

# A range counts as no less than this share of a signal's size.
_LEAST_RANGE = 1e-7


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


def traced_cost(plant: Plant, task: Task, what: str) -> ca.Function:
    """Return a cost of the user's as a function (signals, u, set-points), zero if there is none."""
    given = getattr(task, what)
    arguments = {"state or output": signal_names(plant), "input": plant.u_names}
    if isinstance(given, ca.Function):
        reads_setpoints = given.n_in() == 3
    else:
        reads_setpoints = callable(given) and accepts(given, 3) and not accepts(given, 2)
    if reads_setpoints:
        arguments["set-point"] = tuple(task.setpoints)
    cost = trace(what, (lambda x, u: 0) if given is None else given, arguments, ["cost"])
    sizes = len(signal_names(plant)), len(plant.inputs), len(task.setpoints)
    symbols = [kind_of(cost).sym("v", size) for size in sizes]
    return ca.Function(what, symbols, [cost(*symbols[: cost.n_in()])])


def user_cost(plant: Plant, task: Task, what: str) -> ca.Function:
    """Do what `traced_cost` does, for predicted signals."""
    cost = traced_cost(plant, task, what)
    values, *others = (ca.MX.sym("v", cost.numel_in(i)) for i in range(3))
    # A prediction runs on past a wrap, but the user's cost is written for the reported angle.
    *_, periods, starts = Limits.of(plant.states)
    states, outputs = ca.vertsplit(values, [0, len(periods), values.numel()])
    reported = ca.vertcat(angles.wrap(states, periods, starts), outputs)
    return ca.Function(what, [values, *others], [cost(reported, *others)])


def signal_ranges(plant: Plant) -> Array:
    """Return each signal's usual range, from a few short simulations."""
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


class Costs:
    """The terms of a task's cost, as expressions of the signals' `values`.

    Attributes:
        scales: The error in each set-point that costs 1.
        ranges: Each signal's usual range.
        limit_sizes: The scale that the excess over each soft limit is divided by.
        size: The standard deviation of the economic cost. The cost is divided by `size` before the
            soft limits' penalty is added, so the penalty's weight suits any currency.
    """

    def __init__(self, plant: Plant, task: Task) -> None:
        self._plant, self._task = plant, task
        self.scales, self.ranges = error_scales(plant, task), signal_ranges(plant)
        # An integrating plant's usual range can be far wider than the task's own scales.
        self.limit_sizes = {
            name: min(self.ranges[at], high - low or np.inf, 10 * self.scales.get(name, np.inf))
            for at, (name, (low, high)) in zip(
                places_of(plant, task.limits), task.limits.items(), strict=True
            )
        }
        self._economic, self.size = user_cost(plant, task, "economic_cost"), 1.0
        if task.economic_cost is not None:
            seen, levels = survey(plant), [np.mean(v) for v in task.setpoints.values()]
            values = signals(plant, for_solver=True)(seen.x_next, seen.u, plant.nominal_parameters)
            costs = self._economic(values, seen.u, levels).full()
            spread = float(costs[np.isfinite(costs)].std()) if np.isfinite(costs).any() else 0.0
            self.size = max(spread, 1.0 if task.setpoints else task.move_weight) or 1.0

    def errors(self, values: Any, setpoints: Any, scales: Any = None) -> Any:
        """Return the errors from the set-points, each divided by its scale."""
        plant, names = self._plant, self._task.setpoints
        periods = np.array([plant.periods.get(name, 0.0) for name in names])
        errors = angles.difference(values[places_of(plant, names), 0], setpoints, periods)
        return errors / (ca.DM(list(self.scales.values())) if scales is None else scales)

    def stage(self, values: Any, u: Any, move: Any, setpoints: Any, tuned: Any = None) -> Any:
        """Return the cost of a sample in which `u` led to `values`. Known inputs move for free."""
        plant, known = self._plant, known_names(self._plant, self._task)
        ours = [i for i, name in enumerate(plant.u_names) if name not in known]
        moves = ca.sumsqr((move / ca.DM(input_ranges(plant)))[ours, 0])
        return (
            ca.sumsqr(self.errors(values, setpoints, tuned and tuned.scales))
            + (tuned or self._task).move_weight * moves
            + self._economic(values, u, setpoints)
        )

    def excesses(self, values: Any, margins: Any, slacks: Any, tuned: Any = None) -> Any:
        """Return (excess + margin) / limit size - slack, for each finite side of each soft limit.

        `values` may have a column for each of several times.
        """
        excesses, limits = [], self._task.limits
        for i, place in enumerate(places_of(self._plant, limits)):
            name, value = list(limits)[i], values[place, :].T
            (low, high), size = limits[name], self.limit_sizes[name]
            if (period := self._plant.periods.get(name)) and not high - low < period:
                raise NloxError(
                    f"{name!r} is an angle, so its limits must be an arc (low, high) of less "
                    f"than its period {period:g}; got {limits[name]}."
                )
            if tuned:
                low, high = tuned.limits[2 * i], tuned.limits[2 * i + 1]
            if period:
                middle = (low + high) / 2
                value = middle + angles.difference(value, middle, np.full(value.numel(), period))
            for excess, limit in zip((value - high, low - value), limits[name][::-1], strict=True):
                if np.isfinite(limit):
                    excesses.append((excess + margins[i]) / size - slacks[i])
        return ca.veccat(type(values)(0, 1), *excesses)
