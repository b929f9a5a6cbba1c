"""The weights, limits and parameters of an MPC that can be changed at run time, as one vector."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.control.inputs import Actuators
from nlox_ctrl.control.task import Task
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.filters.recursive import finite
from nlox_ctrl.plants.plant import Plant


class Tuned(NamedTuple):
    """The tuning in force. `limits` has the low and the high side of each soft limit in turn."""

    move_weight: Any
    scales: Any
    limits: Any
    actuators: Actuators
    p: Any


class Tuning:
    """The layout of the tuning vector. A limit that the task lacks has no entry.

    Attributes:
        names: Of the entries, such as "limits.T.high". There are none unless the MPC is tunable.
        defaults: Their values in the task and the plant.
    """

    def __init__(
        self, plant: Plant, task: Task, scales: Mapping[str, float], tunable: bool | Sequence[str]
    ) -> None:
        self._plant, self._task, self._actuators = plant, task, Actuators.of(plant, task)
        chosen, inputs = () if isinstance(tunable, bool) else tunable, self._actuators
        for name in {*chosen} - {*plant.p_names}:
            raise unknown_name("parameter in tunable", name, plant.p_names)
        groups = [
            {"move_weight": task.move_weight},
            _entries("scales", scales),
            _entries("limits", task.limits),
            *(
                {key.format(name): v for name, v in zip(plant.u_names, values, strict=True)}
                for key, values in (
                    ("input_limits.{}.low", inputs.low),
                    ("input_limits.{}.high", inputs.high),
                    ("rate_limits.{}", inputs.rate),
                )
            ),
            _entries("parameters", dict(zip(plant.p_names, plant.nominal_parameters, strict=True))),
        ]
        self._edges = np.cumsum([0, *map(len, groups)]).tolist()
        self._all = np.array([value for group in groups for value in group.values()])
        free = np.isfinite(self._all) & (tunable is not False)
        free[self._edges[-2] :] = np.isin(plant.p_names, chosen)
        self._free = np.flatnonzero(free).tolist()
        names = [name for group in groups for name in group]
        self.names, self.defaults = [names[i] for i in self._free], self._all[free]

    def read(self, vector: Any) -> Tuned:
        """Return the values, given a valid vector."""
        values = type(vector)(ca.DM(self._all)) if self.names else ca.DM(self._all)
        if self.names:
            values[self._free] = vector
        weight, scales, limits, low, high, rate, p = ca.vertsplit(values, self._edges)
        return Tuned(
            weight, scales, limits, replace(self._actuators, low=low, high=high, rate=rate), p
        )

    def checked(self, given: Any) -> tuple[Any, Any]:
        """Return a valid vector, and whether the given one was. NaN stands for the default."""
        if not self.names:
            return given, 1
        filled = ca.if_else(ca.fabs(given) <= ca.inf, given, self.defaults)
        weight, scales, limits, inputs, _ = self.read(filled)
        rules = [finite(filled), weight >= 0, scales > 0, inputs.rate > 0]
        rules += [limits[i] <= limits[i + 1] for i in range(0, limits.numel(), 2)]
        rules += [inputs.low <= inputs.high]
        valid = ca.mmin(ca.vertcat(*rules))
        # The plant's own bounds stay hard, whatever is asked.
        ends = np.tile([[-np.inf], [np.inf]], len(self._all))
        ends[:, self._edges[3] : self._edges[5]] = np.tile(inputs.bounds, 2)
        inside = ca.fmin(ca.fmax(filled, ends[0, self._free]), ends[1, self._free])
        return ca.if_else(valid, inside, self.defaults), valid

    def vector(self, given: Any) -> Array:
        """Return the vector for a dict with keys of `Task`, and "parameters"."""
        vector = np.full(len(self.names), np.nan)
        if given is None:
            return vector
        if not self.names:
            raise NloxError("tuning needs an MPC that was built with nc.MPCSettings(tunable=True).")
        keys = "move_weight", "scales", "limits", "input_limits", "rate_limits", "parameters"
        if not isinstance(given, Mapping):
            raise NloxError(f'tuning must be a dict, such as {{"move_weight": 2}}; got {given!r}.')
        for key in given.keys() - {*keys}:
            raise unknown_name("key in tuning", key, keys)
        task = replace(self._task, **{key: given[key] for key in keys[:-1] if key in given})
        # These two calls refuse any value that the constructors would have refused.
        Actuators.of(self._plant, replace(task, initial_inputs={}))
        plant = self._plant.variant(parameters=given.get("parameters"))
        values = {"move_weight": task.move_weight} if "move_weight" in given else {}
        for key in given.keys() & keys[1:-1]:
            values |= _entries(key, getattr(task, key))
        for entry in plant.parameters:
            if entry.name in given.get("parameters", ()):
                values[f"parameters.{entry.name}"] = entry.value
        for name, value in values.items():
            if name in self.names and np.isfinite(value):
                vector[self.names.index(name)] = value
            elif name in self.names or np.isfinite(value):
                raise NloxError(
                    f"{name} cannot become {value:g}. These can take other finite values: "
                    f"{self.names}. For any other, name it in the task or in `tunable`."
                )
        return vector


def _entries(key: str, by_name: Mapping[str, Any]) -> dict[str, float]:
    """Return the numbers by their flat names. A pair is a low and a high side."""
    flat: dict[str, float] = {}
    for name, value in by_name.items():
        sides = (".low", ".high") if np.ndim(value) else ("",)
        flat |= {f"{key}.{name}{side}": v for side, v in zip(sides, np.ravel(value), strict=True)}
    return flat
