"""A controller in a simulation: a function of the user's, or an MPC."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from nlox_ctrl.errors import NloxError, unknown_name
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.tracing import Symbols
from nlox_ctrl.shapes import Array


class Policy(Protocol):
    """One run's controller. `first_inputs` acted before the run began."""

    first_inputs: Array

    def __call__(self, k: int, x: Array, y: Array, p: Array) -> Array:
        """Return all inputs for sample `k`."""


# (the run's random generator, the drawn inputs with a row a sample) -> that run's controller
PolicyMaker = Callable[[np.random.Generator, Array], Policy]


class MakesPolicies(Protocol):
    def _policy_maker(self, plant: Plant) -> PolicyMaker: ...


@dataclass(frozen=True, eq=False)
class Now:
    """What a controller function is told at a sample."""

    k: int
    t: float
    x: Symbols
    y: Symbols
    u: Symbols
    rng: np.random.Generator
    memory: dict[str, Any]


Controller = Callable[[Now], Any] | MakesPolicies

_FORM = (
    "A controller is an nc.MPC, or a function of one argument that returns the manipulated inputs "
    "as a list or a dict, as in controller=lambda now: [-2 * now.x.angle]."
)


def policy_maker(controller: Any, plant: Plant) -> PolicyMaker:
    """Return what makes each run's controller."""
    if not any(entry.manipulated for entry in plant.inputs):
        raise NloxError(f"{plant.name!r} has no manipulated input for a controller to set.")
    if hasattr(controller, "_policy_maker"):
        return controller._policy_maker(plant)
    if not callable(controller):
        raise NloxError(f"The controller is a {type(controller).__name__}. {_FORM}")
    return functools.partial(_FunctionPolicy, controller, plant)


class _FunctionPolicy:
    def __init__(
        self, function: Callable[[Now], Any], plant: Plant, rng: np.random.Generator, drawn: Array
    ) -> None:
        self._function, self._dt, self._rng, self._drawn = function, plant.dt, rng, drawn
        self._names = (plant.x_names, plant.y_names, plant.u_names)
        self._set = [i for i, entry in enumerate(plant.inputs) if entry.manipulated]
        self._low, self._high = np.array([plant.inputs[i].bounds for i in self._set]).T
        self._memory: dict[str, Any] = {}
        self.first_inputs = drawn[0].copy()
        self.first_inputs[self._set] = (self._low + self._high) / 2

    def __call__(self, k: int, x: Array, y: Array, p: Array) -> Array:
        u = self._drawn[k].copy()
        groups = zip(("state", "output", "input"), self._names, (x, y, u), strict=True)
        states, outputs, inputs = (Symbols(kind, names, v.copy()) for kind, names, v in groups)
        try:
            returned = self._function(
                Now(k, k * self._dt, states, outputs, inputs, self._rng, self._memory)
            )
        except NloxError:
            raise
        except Exception as error:
            raise NloxError(
                f"The controller failed at sample {k} ({type(error).__name__}: {error}). {_FORM}"
            ) from error
        u[self._set] = np.minimum(np.maximum(self._values(returned, k), self._low), self._high)
        return u

    def _values(self, returned: Any, k: int) -> Array:
        names = [self._names[2][i] for i in self._set]
        if isinstance(returned, Mapping):
            for name in returned:
                if name in self._names[2] and name not in names:
                    raise NloxError(
                        f"The controller sets {name!r}, which is known but not manipulated. "
                        "Give its signal in inputs= instead."
                    )
                if name not in names:
                    raise unknown_name("input set by the controller:", name, names)
            returned = [returned[name] for name in names if name in returned]
        try:
            values = np.asarray(returned, dtype=float).ravel()
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.size != len(names) or not np.isfinite(values).all():
            raise NloxError(
                f"The controller must return one finite value for each of {names}; at sample {k} "
                f"it returned {returned!r}."
            )
        return values
