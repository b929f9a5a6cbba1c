"""Connects an estimator between a true plant and a controller's model, by signal name."""

from __future__ import annotations

from typing import Any

import numpy as np

from nlox_ctrl.control import MPC
from nlox_ctrl.control.wiring import check_dt
from nlox_ctrl.errors import NloxError
from nlox_ctrl.export import as_estimator
from nlox_ctrl.matching import places
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.shapes import Array, as_sample


class Feedback:
    """An estimator that reads the plant's signals and gives the states of the controller's model.

    With `back_off`, a level such as 0.9, it also gives the bands as margins for the soft limits.
    """

    def __init__(
        self, source: Any, plant: Plant, controller: MPC, back_off: float | None = None
    ) -> None:
        self._estimator: Any = as_estimator(source)
        model = controller.plant
        check_dt("estimator", getattr(self._estimator, "dt", None), plant)
        y_names, u_names, self._x_names = (
            _names(self._estimator, group, expected)
            for group, expected in (
                ("y", plant.y_names),
                ("u", plant.u_names),
                ("x", model.x_names),
            )
        )
        self._y = places(y_names, plant.y_names, "The estimator reads", "output of the plant")
        self._u = places(u_names, plant.u_names, "The estimator reads", "input of the plant")
        self._x = places(model.x_names, self._x_names, "The controller needs", "estimated state")
        self._level, self._limited = back_off, {}
        if back_off is not None:
            if not getattr(self._estimator, "has_bands", False):
                raise NloxError("back_off needs an nc.Observer that has error bands.")
            limited = [name for name in controller.task.limits if name in self._x_names]
            if not limited:
                raise NloxError("back_off needs a task with limits on an estimated state.")
            self._limited = {name: self._x_names.index(name) for name in limited}

    def initial_state(self) -> Any:
        return self._estimator.initial_state()

    def step(self, state: Any, y: Array, u_prev: Array) -> tuple[Array, dict[str, float], Any]:
        """Return the estimate, the margins and the estimator's next state."""
        given, margins = (state, y[self._y], u_prev[self._u]), {}
        if self._level is None:
            x_hat, state = self._estimator.step(*given)
        else:
            result, state = self._estimator.assess_step(*given, level=self._level)
            # A bound may cut one side of the band.
            x_hat = result.x_hat
            half = np.maximum(result.upper - x_hat, x_hat - result.lower)
            margins = {name: float(half[i]) for name, i in self._limited.items()}
        return as_sample("The estimate", x_hat, self._x_names)[self._x], margins, state


def _names(estimator: Any, group: str, expected: tuple[str, ...]) -> tuple[str, ...]:
    """Return the estimator's names; where it has none of its own, signals match by position."""
    names = getattr(estimator, f"{group}_names", None)
    defaults = tuple(f"{group}{i + 1}" for i in range(len(expected)))
    if names is None or (tuple(names) == defaults and set(defaults) != set(expected)):
        return expected
    return tuple(names)
