"""A plant model in CasADi."""

from __future__ import annotations

import copy
import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from nlox_ctrl.errors import NloxError, positive, unknown_name
from nlox_ctrl.plants.tracing import trace
from nlox_ctrl.plants.variables import Input, Interval, Output, Parameter, State, interval
from nlox_ctrl.shapes import Array
from nlox_ctrl.trajectory import check_names

Variable = TypeVar("Variable", State, Input, Output, Parameter)


class Plant:
    """A model `dx/dt = dynamics(x, u, p)`, `y = measure(x, p)`, sampled every `dt`.

    Args:
        states: The states, in order.
        dynamics: Returns one CasADi expression a state, as a list or a dict by name. Its
            arguments are read as `x.name`, `x["name"]`, `x[0]` or `a, b = x`. A
            `casadi.Function` of three column vectors also serves.
        dt: The sample time, in the model's unit of time.
        inputs: The inputs, if any.
        outputs: The measured signals. A plain name is a noise-free sensor.
        parameters: Named constants.
        measure: Returns one expression an output. Leave it out when each output has the name of
            the state that it measures.
        discrete: If true, `dynamics` returns the next state instead of a derivative.
        initial: Draws a first state from a numpy random generator, where the states' own
            independent ranges will not do.
        name: A title for reports.

    Attributes:
        f: The dynamics as a `casadi.Function` of (x, u, p).
        h: The measurement as a `casadi.Function` of (x, p).
    """

    def __init__(
        self,
        *,
        states: Sequence[State],
        dynamics: Callable[..., Any],
        dt: float,
        inputs: Sequence[Input] = (),
        outputs: Sequence[Output | str] = (),
        parameters: Sequence[Parameter] = (),
        measure: Callable[..., Any] | None = None,
        discrete: bool = False,
        initial: Callable[[np.random.Generator], Any] | None = None,
        name: str = "plant",
    ) -> None:
        outputs = [outputs] if isinstance(outputs, str) else outputs
        self.states = _group("states", states, State)
        self.inputs = _group("inputs", inputs, Input)
        self.outputs = _group(
            "outputs", [Output(o) if isinstance(o, str) else o for o in outputs], Output
        )
        self.parameters = _group("parameters", parameters, Parameter)
        if not self.states or not (self.inputs or self.outputs):
            raise NloxError("A plant needs at least one state, and an output or an input.")
        self.dt = positive("dt", dt)
        self.discrete = bool(discrete)
        self.name = name
        self._initial = initial
        state, parameter = {"state": self.x_names}, {"parameter": self.p_names}
        arguments = state | {"input": self.u_names} | parameter
        self.f = trace("dynamics", dynamics, arguments, self.x_names)
        measure = self._measure_states if measure is None else measure
        self.h = trace("measure", measure, state | parameter, self.y_names)

    def _measure_states(self, x: Any, _parameters: Any) -> list[ca.SX]:
        for name in self.y_names:
            if name not in self.x_names:
                raise NloxError(
                    f"{unknown_name('state', name, self.x_names)} "
                    "For an output that is not a state, pass measure=lambda x, p: [...]."
                )
        return [x[name] for name in self.y_names]

    @property
    def x_names(self) -> tuple[str, ...]:
        """The names of the states."""
        return tuple(state.name for state in self.states)

    @property
    def u_names(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return tuple(entry.name for entry in self.inputs)

    @property
    def y_names(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return tuple(output.name for output in self.outputs)

    @property
    def p_names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each signal that has one."""
        signals: list[Any] = [*self.outputs, *self.inputs, *self.states]
        return {signal.name: signal.unit for signal in signals if signal.unit}

    @property
    def nominal_parameters(self) -> Array:
        """The parameters' nominal values."""
        return np.array([parameter.value for parameter in self.parameters], dtype=float)

    def draw_initial_state(self, rng: np.random.Generator) -> Array:
        """Draw a first state."""
        if self._initial is None:
            return np.array([rng.uniform(*interval(s.name, s.initial)) for s in self.states])
        drawn = np.ravel(np.asarray(self._initial(rng), dtype=float))
        if drawn.size != len(self.states) or not np.isfinite(drawn).all():
            raise NloxError(f"initial must return {len(self.states)} finite values; got {drawn}.")
        return drawn

    def draw_parameters(self, rng: np.random.Generator) -> Array:
        """Draw the parameters that have bounds; the others keep their value."""
        return np.array([rng.uniform(*(p.bounds or (p.value,) * 2)) for p in self.parameters])

    def variant(
        self,
        *,
        noise: Mapping[str, float] | None = None,
        disturbance: Mapping[str, float] | None = None,
        parameters: Mapping[str, float | Interval] | None = None,
        name: str | None = None,
    ) -> Plant:
        """Return a copy with other sensor noise, input disturbances or parameters, each by name.

        A parameter is a number (its new, exact value) or (low, high) (drawn for each run).
        """
        changed = copy.copy(self)
        changed.name = name or self.name
        changed.outputs = _changed("output", self.outputs, noise, lambda v: {"noise": v})
        changed.inputs = _changed("input", self.inputs, disturbance, lambda v: {"disturbance": v})
        changed.parameters = _changed(
            "parameter",
            self.parameters,
            parameters,
            lambda v: (
                {"value": v, "bounds": None} if isinstance(v, numbers.Real) else {"bounds": v}
            ),
        )
        return changed

    def __repr__(self) -> str:
        return (
            f"Plant({self.name!r}, states={list(self.x_names)}, inputs={list(self.u_names)}, "
            f"outputs={list(self.y_names)}, dt={self.dt:g})"
        )


def _group(what: str, entries: Sequence[Variable], kind: type[Variable]) -> tuple[Variable, ...]:
    if not isinstance(entries, Sequence) or not all(isinstance(e, kind) for e in entries):
        raise NloxError(f"{what} must be a list of nc.{kind.__name__}(...); got {entries!r}.")
    check_names(what, [entry.name for entry in entries])
    return tuple(entries)


def _changed(
    kind: str,
    entries: tuple[Variable, ...],
    changes: Mapping[str, Any] | None,
    fields: Callable[[Any], dict[str, Any]],
) -> tuple[Variable, ...]:
    if not isinstance(changes, Mapping | None):
        raise NloxError(f"Give a dict from each {kind}'s name to its new value; got {changes!r}.")
    by_name = {entry.name: entry for entry in entries}
    for name, value in (changes or {}).items():
        if name not in by_name:
            raise unknown_name(kind, name, by_name)
        by_name[name] = dataclasses.replace(by_name[name], **fields(value))
    return tuple(by_name.values())
