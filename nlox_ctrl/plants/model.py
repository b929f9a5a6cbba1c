"""What a plant holds. `Plant` builds it from the user's equations."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import unit
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.plants.fit import Fit
from nlox_ctrl.plants.noise import Correlations, correlation_matrix
from nlox_ctrl.plants.variables import (
    Input,
    Interval,
    Output,
    Parameter,
    State,
    interval,
    reported_range,
)


class PlantModel:
    """Variables and traced equations. `Plant` describes the public attributes."""

    name: str
    dt: float
    discrete: bool
    feedthrough: bool
    states: tuple[State, ...]
    algebraic: tuple[State, ...]
    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    parameters: tuple[Parameter, ...]
    f: ca.Function
    output: ca.Function
    fit: Fit | None = None
    dt_range: Interval | None = None
    directions: tuple[tuple[str, ...], ...] = ()
    rotations: tuple[tuple[str, ...], ...] = ()
    state_correlations: Correlations | None = None
    sensor_correlations: Correlations | None = None
    # [low, high][output]: delays that were taken out of the outputs, as `plants/timing.py` does.
    _latency: Array | None = None
    # What simulation integrates. It differs from `f` and `output` only in more Newton steps.
    _reference: tuple[ca.Function, ...]
    # The dynamics, the output and the residuals, before any algebraic states are eliminated.
    _dae: tuple[ca.Function, ca.Function, ca.Function]
    _initial: Callable[[np.random.Generator], Any] | None
    _unfitted: Self
    _drawn_together: tuple[Parameter, ...] = ()
    # A model that was learned from logs is never exact, so MPC corrects it by default.
    _learned = False
    # Inputs that take whole numbers alone, as do-mpc can declare them.
    _integer_inputs: frozenset[str] = frozenset()
    # A plant from a file keeps the survey that its solver was scaled by.
    _stored_survey: Any = None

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
    def periods(self) -> dict[str, float]:
        """The period of each signal that is an angle."""
        signals: list[Any] = [*self.outputs, *self.inputs, *self.states]
        return {signal.name: signal.period for signal in signals if signal.period}

    @property
    def bounds(self) -> dict[str, Interval]:
        """The bounds of each state that has any; for an angle, the period it is reported in."""
        ranges = {state.name: reported_range(state) for state in self.states}
        return {name: ends for name, ends in ranges.items() if np.isfinite(ends).any()}

    @property
    def nominal_parameters(self) -> Array:
        """The parameters' nominal values."""
        return np.array([parameter.value for parameter in self.parameters], dtype=float)

    @property
    def _vectors(self) -> tuple[tuple[int, ...], ...]:
        """Where each direction and each rotation lies among the states."""
        return tuple(tuple(map(self.x_names.index, g)) for g in self.directions + self.rotations)

    @cached_property
    def _correlations(self) -> tuple[Array | None, Array | None]:
        """The correlation matrices of the states' noises and of the sensors', if they have any."""
        return (
            correlation_matrix("state_correlations", self.state_correlations, self.x_names),
            correlation_matrix("sensor_correlations", self.sensor_correlations, self.y_names),
        )

    @property
    def _options(self) -> dict[str, Any]:
        """The keyword arguments that a plant derived from this one inherits."""
        keys = "name dt discrete algebraic directions rotations"
        keys += " state_correlations sensor_correlations"
        return {key: getattr(self, key) for key in keys.split()}

    @property
    def _declarations(self) -> dict[str, Any]:
        """The keyword arguments that were given, of those that no variable or equation shows."""
        keys = "dt_range directions rotations state_correlations sensor_correlations"
        return {key: value for key in keys.split() if (value := getattr(self, key))}

    def draw_initial_state(self, rng: np.random.Generator) -> Array:
        """Draw a first state."""
        if self._initial is None:
            drawn = np.array([rng.uniform(*interval(s.name, s.initial)) for s in self.states])
        else:
            drawn = np.array(self._initial(rng), dtype=float).ravel()
        if drawn.size != len(self.states) or not np.isfinite(drawn).all():
            raise NloxError(f"initial must return {len(self.states)} finite values; got {drawn}.")
        return unit(drawn, self._vectors)

    def draw_parameters(self, rng: np.random.Generator) -> Array:
        """Draw the parameters that have bounds; fitted ones together, from their covariance."""
        drawn = [rng.uniform(*(p.bounds or (p.value,) * 2)) for p in self.parameters]
        if self.fit is not None and self.fit.names:
            joint = dict(zip(self._drawn_together, self.fit.draw(rng), strict=True))
            drawn = [joint.get(p, value) for p, value in zip(self.parameters, drawn, strict=True)]
        return np.array(drawn)
