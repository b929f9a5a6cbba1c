"""Connects an estimator between a true plant and a controller's model, by signal name."""

from __future__ import annotations

from typing import Any

import numpy as np

from nlox_ctrl.control.mpc import MPC
from nlox_ctrl.control.wiring import check_dt
from nlox_ctrl.core.arrays import Array, as_sample
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.matching import places
from nlox_ctrl.export import as_estimator
from nlox_ctrl.observer import Assessment
from nlox_ctrl.observer.bands import DEFAULT_LEVEL
from nlox_ctrl.observer.observer import check_level
from nlox_ctrl.plants.plant import Plant

NEEDS_BANDS = "back_off needs an estimator that has error bands: an observer or a filter."


class Feedback:
    """An estimator that reads the plant's signals and gives the states of the controller's model.

    With `back_off`, a level such as 0.9, it also gives the bands as margins for the soft limits.

    Attributes:
        y: With `u`, where the estimator's signals are among the plant's.
        x: Where the model's states are among the estimator's.
        limited: Where each limited signal that has a band is among the estimator's states.
    """

    def __init__(
        self, source: Any, plant: Plant, controller: MPC, back_off: float | None = None
    ) -> None:
        self.estimator: Any = as_estimator(source)
        model = controller.plant
        check_dt("estimator", getattr(self.estimator, "dt", None), plant)
        y_names, u_names, self.x_names = (
            _names(self.estimator, group, expected)
            for group, expected in (
                ("y", plant.y_names),
                ("u", plant.u_names),
                ("x", model.x_names),
            )
        )
        self.y = places(y_names, plant.y_names, "The estimator reads", "output of the plant")
        self.u = places(u_names, plant.u_names, "The estimator reads", "input of the plant")
        self.x = places(model.x_names, self.x_names, "The controller needs", "estimated state")
        self.level, self.limited = back_off, {}
        if back_off is not None:
            if not getattr(self.estimator, "has_bands", False):
                raise NloxError(NEEDS_BANDS)
            check_level(back_off)
            limited = [name for name in controller.task.limits if name in self.x_names]
            if not limited:
                raise NloxError("back_off needs a task with limits on an estimated state.")
            self.limited = {name: self.x_names.index(name) for name in limited}

    def step(self, state: Any, y: Array, u_prev: Array) -> tuple[Array, dict[str, float], Any]:
        """Return the estimate, the margins and the estimator's next state."""
        found, state = self.assess(state, y, u_prev, fully=self.level is not None)
        # A bound may cut one side of the band.
        half = np.maximum(found.upper - found.x_hat, found.x_hat - found.lower)
        return found.x_hat[self.x], {k: float(half[i]) for k, i in self.limited.items()}, state

    def assess(
        self, state: Any, y: Array, u_prev: Array, *, fully: bool, **further: Any
    ) -> tuple[Assessment, Any]:
        """Return all the estimator's states and its next state; `fully`, with bands and status."""
        given = (state, y[self.y], u_prev[self.u])
        if fully:
            return self.estimator.assess_step(*given, level=self.level or DEFAULT_LEVEL, **further)
        x_hat, state = self.estimator.step(*given, **further)
        x_hat = as_sample("The estimate", x_hat, self.x_names)
        anywhere = np.full(len(x_hat), np.inf)
        return Assessment(x_hat, -anywhere, anywhere, 0), state


def _names(estimator: Any, group: str, expected: tuple[str, ...]) -> tuple[str, ...]:
    """Return the estimator's names; where it has none of its own, signals match by position."""
    names = getattr(estimator, f"{group}_names", None)
    defaults = tuple(f"{group}{i + 1}" for i in range(len(expected)))
    if names is None or (tuple(names) == defaults and set(defaults) != set(expected)):
        return expected
    return tuple(names)
