"""The hard limits on the inputs, from the plant and the task together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.control.task import Task
from nlox_ctrl.errors import NloxError, unknown_name
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.shapes import Array


@dataclass(frozen=True, eq=False)
class Actuators:
    """For each input: its limits, its largest move in a sample, and its value before the start."""

    low: Array
    high: Array
    rate: Array
    initial: Array

    @classmethod
    def of(cls, plant: Plant, task: Task) -> Actuators:
        for name in (*task.input_limits, *task.rate_limits, *task.initial_inputs):
            if name not in plant.u_names:
                raise unknown_name("input", name, plant.u_names)
        rows = []
        for entry in plant.inputs:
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
        return cls(*np.array(rows).T)

    def clip(self, u: Any) -> Any:
        """Return the CasADi vector `u`, moved inside the limits."""
        return ca.fmin(ca.fmax(u, self.low), self.high)

    def follow(self, u: Any, u_prev: Any) -> Any:
        """Return the input nearest to `u` that the limits allow after `u_prev`."""
        return self.clip(ca.fmin(ca.fmax(u, u_prev - self.rate), u_prev + self.rate))
