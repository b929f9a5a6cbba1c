"""The hard limits on the inputs, from the plant and the task together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.control.task import Task, known_names
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.plants.plant import Plant


@dataclass(frozen=True, eq=False)
class Actuators:
    """For each input: its limits, its largest move in a sample, and its value before the start.

    `manipulated` and `known` list the inputs by index. A known input has no limits.
    """

    low: Array
    high: Array
    rate: Array
    initial: Array
    manipulated: list[int]
    known: list[int]

    @classmethod
    def of(cls, plant: Plant, task: Task) -> Actuators:
        for name in (
            *task.input_limits,
            *task.rate_limits,
            *task.initial_inputs,
            *task.known_inputs,
        ):
            if name not in plant.u_names:
                raise unknown_name("input", name, plant.u_names)
        known, rows = known_names(plant, task), []
        for name in (*task.input_limits, *task.rate_limits):
            if name in known:
                raise NloxError(
                    f"The task limits the moves of {name!r}, which is known but not manipulated, "
                    "so no controller moves it. Give its values in known_inputs instead."
                )
        if len(known) == len(plant.inputs):
            raise NloxError(
                f"{plant.name!r} has no manipulated inputs, so there is nothing to control with."
            )
        for entry in plant.inputs:
            if entry.name in known:
                first = np.ravel(task.known_inputs.get(entry.name, np.mean(entry.bounds)))[0]
                rows.append((-np.inf, np.inf, np.inf, task.initial_inputs.get(entry.name, first)))
                continue
            asked = task.input_limits.get(entry.name, entry.bounds)
            low, high = max(asked[0], entry.bounds[0]), min(asked[1], entry.bounds[1])
            if low > high:
                raise NloxError(
                    f"The limits {asked} of {entry.name!r} lie outside its bounds {entry.bounds}. "
                    "Change one of them."
                )
            initial = task.initial_inputs.get(entry.name, (low + high) / 2)
            if not low <= initial <= high:
                raise NloxError(
                    f"The initial input {entry.name!r} must be within its limits {(low, high)}; "
                    f"got {initial}."
                )
            rows.append((low, high, task.rate_limits.get(entry.name, np.inf), initial))
        lows, highs, rates, initials = np.array(rows).T
        ours = [i for i, name in enumerate(plant.u_names) if name not in known]
        return cls(
            lows, highs, rates, initials, ours, [plant.u_names.index(name) for name in known]
        )

    def joined(self, manipulated: Any, known: Any) -> Any:
        """Return the rows of both kinds of input, in the plant's order."""
        if not self.known:
            return manipulated
        order = np.argsort(self.manipulated + self.known).tolist()
        return ca.vertcat(manipulated, known)[order, :]

    def clip(self, u: Any) -> Any:
        """Return the CasADi vector `u`, moved inside the limits."""
        return ca.fmin(ca.fmax(u, self.low), self.high)

    def follow(self, u: Any, u_prev: Any) -> Any:
        """Return the input nearest to `u` that the limits allow after `u_prev`."""
        return self.clip(ca.fmin(ca.fmax(u, u_prev - self.rate), u_prev + self.rate))
