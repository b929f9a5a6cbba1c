"""Matches a controller's model with the true plant of a simulation, by signal name."""

from __future__ import annotations

from typing import Any

import numpy as np

from nlox_ctrl.control.augmentation import offset_name
from nlox_ctrl.control.inputs import Actuators
from nlox_ctrl.control.task import Task
from nlox_ctrl.core.arrays import Array, same_dt
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.matching import places
from nlox_ctrl.core.units import check_unit
from nlox_ctrl.plants.plant import Plant


class Wiring:
    """`to_model` picks the model's inputs from the plant's, and `to_plant` the reverse."""

    def __init__(self, plant: Plant, model: Plant, task: Task) -> None:
        check_dt("controller's model", model.dt, plant)
        check_units("controller's model", model, plant, "the plant")
        self._plant, self._model, self.actuators = plant, model, Actuators.of(model, task)
        ours, theirs = model.u_names, plant.u_names
        self.to_model = places(ours, theirs, "The controller sets", "input of the plant")
        self.to_plant = places(theirs, ours, "The plant needs", "input of the controller")
        for entry, place in zip(plant.inputs, self.to_plant, strict=True):
            if not entry.manipulated and place in self.actuators.manipulated:
                raise NloxError(
                    f"The controller would move {entry.name!r}, which is known but not manipulated "
                    f"in {plant.name!r}. Name it in the task's known_inputs, or give the "
                    "controller's model manipulated=False for it too."
                )
        self._y = [plant.y_names.index(y) if y in plant.y_names else -1 for y in model.y_names]

    def readings(self, y: Array) -> Array:
        """Return the plant's readings as the model's outputs; NaN for one that it lacks."""
        return np.append(y, np.nan)[self._y]

    def truth(self) -> list[int]:
        """Find the model's states among the plant's states, parameters and offsets."""
        plant = self._plant
        offsets = [offset_name(name) for name in plant.u_names + plant.y_names]
        known = [*plant.x_names, *plant.p_names, *offsets]
        for name in self._model.x_names:
            if name not in known:
                raise NloxError(
                    f"The controller's model has the state {name!r}, which {plant.name!r} lacks, "
                    "so there is no true state to give it. Pass an estimator to nc.closed_loop."
                )
        return [known.index(name) for name in self._model.x_names]


def check_units(part: str, source: Any, plant: Plant, where: str) -> None:
    """Refuse a part of the loop whose unit for a signal differs from the plant's."""
    for name, unit in (getattr(source, "units", None) or {}).items():
        check_unit(name, plant.units.get(name, ""), where, unit, f"the {part}")


def check_dt(part: str, dt: float | None, plant: Plant) -> None:
    """Refuse a part of the loop that was made for another sample time."""
    if dt is not None and not same_dt(dt, plant.dt):
        raise NloxError(
            f"The {part} has dt = {dt:g} but the plant has dt = {plant.dt:g}. "
            "Build both for one sample time."
        )
