"""What the MPC and a learned policy share: their task, their inputs, and what a step is given."""

from __future__ import annotations

import enum
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.control.inputs import Actuators
from nlox_ctrl.control.task import Task, known_names
from nlox_ctrl.core.arrays import Array, as_floats, as_sample
from nlox_ctrl.core.errors import NloxError, NloxWarning, unknown_name
from nlox_ctrl.plants.plant import Plant

# A soft limit counts as passed from this share of the signal's usual range beyond it.
PASSED = 0.02


class Outcome(enum.IntEnum):
    """Where an input came from. NO_ESTIMATE and SOLVER_FAILED give the fallback.

    ESTIMATOR_ALARM: solved, but a `Controller`'s estimator has raised an alarm.
    LIMIT_PASSED: solved, but even the best plan passes a soft limit. A learned controller has no
    plan, and gives this status while its estimate is beyond a limit.
    UNTRAINED_SETPOINT: a learned controller aims at the nearest set-point that it was trained for.
    """

    SOLVED = 0
    NO_ESTIMATE = 1
    SOLVER_FAILED = 2
    ESTIMATOR_ALARM = 3
    LIMIT_PASSED = 4
    UNTRAINED_SETPOINT = 5


@dataclass(frozen=True, eq=False)
class Move:
    """The input to apply now, its status (0: solved), and the planned inputs, a row a sample.

    A known input's entries repeat its present value and its forecast.
    """

    u: Array
    status: Outcome
    plan: Array


class ControlLaw:
    """The model `plant`, its `task`, and the checks of a step's arguments."""

    # How many samples it looks ahead.
    _samples = 1

    def __init__(self, plant: Plant, task: Task) -> None:
        if not plant.inputs:
            raise NloxError(f"{plant.name!r} has no inputs, so there is nothing to control with.")
        self.plant, self.task, self._known = plant, task, known_names(plant, task)
        if whole := sorted(plant._integer_inputs - {*self._known}):
            raise NloxError(
                f"{whole} are integer inputs, and this controller cannot choose whole numbers. Use "
                "do-mpc's own MPC, or make each a share of the time, such as a duty cycle."
            )
        self._actuators = limits = Actuators.of(plant, task)
        self._fixed = {
            i: limits.low[i] for i in limits.manipulated if limits.low[i] == limits.high[i]
        }
        self._levels = {name: np.unique(levels) for name, levels in task.setpoints.items()}

    def _setpoints(self, given: Mapping[str, ArrayLike] | None) -> list[Array]:
        named = by_name("setpoints", given, self._levels)
        for name, levels in self._levels.items():
            if name not in named and levels.size != 1:
                raise NloxError(
                    f"The set-point of {name!r} must be one finite number now; got {levels}. "
                    f"Pass setpoints={{{name!r}: value}}."
                )
        series = self._levels | {
            k: finite_series(f"The set-point of {k!r}", v) for k, v in named.items()
        }
        return list(series.values())

    @cached_property
    def _units(self) -> dict[str, str]:
        return self.plant.units

    def _applied(self, u_prev: ArrayLike | None) -> Array:
        names = self.plant.u_names
        applied = as_sample(
            "u_prev", [np.nan] * len(names) if u_prev is None else u_prev, names, self._units
        )
        for i, level in self._fixed.items():
            if np.isfinite(applied[i]) and not np.isclose(applied[i], level, rtol=1e-6, atol=0):
                warnings.warn(
                    f"The limits of {self.plant.u_names[i]!r} are both {level:g}, so it is set "
                    "to that, and the other value in u_prev is not predicted with. If it is "
                    "measured and not ours to set, give its nc.Input manipulated=False, and no "
                    "input_limits.",
                    NloxWarning,
                    stacklevel=3,
                )
        return applied


def by_name(what: str, given: Any, known: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise NloxError(f"{what} must be a dict with names from {list(known)}; got {given!r}.")
    for name in given or {}:
        if name not in known:
            raise unknown_name(f"name in {what}", name, known)
    return dict(given or {})


def finite_series(what: str, given: ArrayLike) -> Array:
    values = as_floats(what, given)
    if values.size not in (1, *values.shape) or not values.size or not np.isfinite(values).all():
        raise NloxError(
            f"{what} must be a finite number, or a list of them that starts now; got "
            f"{np.array2string(values, threshold=8)}."
        )
    return values.ravel()
