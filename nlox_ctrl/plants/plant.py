"""A plant model in CasADi."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core.errors import NloxError, positive, unknown_name
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.trajectory import check_names, checked_vectors
from nlox_ctrl.plants import fitted, variables
from nlox_ctrl.plants.algebraic import eliminate
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.fit import Fit
from nlox_ctrl.plants.model import PlantModel
from nlox_ctrl.plants.noise import Correlations, Noise
from nlox_ctrl.plants.survey import survey
from nlox_ctrl.plants.tracing import Equations, accepts, trace, trace_measurement
from nlox_ctrl.plants.variables import (
    Input,
    Interval,
    Output,
    Parameter,
    State,
)


class Plant(PlantModel):
    """A model `dx/dt = dynamics(x, u, p)`, `y = measure(x, p)`, sampled every `dt`.

    Args:
        states: The states, in order.
        dynamics: Returns one CasADi expression a state, as a list or a dict by name. Its
            arguments are read as `x.name`, `x["name"]`, `x[0]` or `a, b = x`; `x.h` is the
            vector of `h_0`, `h_1`, ... A `casadi.Function` of (x, u, p) or (x, u) also serves, and
            so do SX or MX expressions whose symbols have the variables' names.
        dt: The sample time, in the model's unit of time.
        inputs: The inputs, if any.
        outputs: The measured signals. A plain name is a noise-free sensor.
        parameters: Named constants.
        measure: Returns one expression an output. Leave it out when each output has the name of
            the state that it measures. As `measure(x, u, p)` it also reads the input that acted
            until the sample was taken: `u_prev`, not the one that is chosen after it.
        algebraic: States with no derivative, for a DAE of index 1. The equations read them in
            `x`, after the other states. `initial` is the guess that the search for them starts at.
        residuals: `(x, u, p) ->` one expression for each algebraic state, which is held at zero.
        discrete: If true, `dynamics` returns the next state instead of a derivative.
        initial: Draws a first state from a numpy random generator, where the states' own
            independent ranges will not do.
        name: A title for reports.
        dt_range: The shortest and the longest interval, if samples come at uneven times. `dt` is
            then their mean. A state's `noise` is stated for `dt`; its variance is proportional to
            the interval.
        directions: The three states of each unit vector, as in `[("ux", "uy", "uz")]`. They keep
            a length of 1 in simulation and in every estimator.
        rotations: The same for the four states of each quaternion. q and -q are the same rotation.
        state_correlations: Between the normal noises of two states, as in `{("a", "b"): 0.9}`.
        sensor_correlations: The same for the noises of two outputs.

    Attributes:
        f: The dynamics as a `casadi.Function` of (x, u, p). Algebraic states are solved inside it.
        h: The measurement as a `casadi.Function` of (x, p); of (x, u, p) if `feedthrough`.
        output: The measurement as a `casadi.Function` of (x, u, p), for every plant.
        z: The algebraic states as a `casadi.Function` of (x, u, p).
        feedthrough: Whether an output depends directly on an input.
        fit: The record of the fit, on a plant that `nc.identify` returned; otherwise None.

    Examples:
        >>> tank = nc.Plant(
        ...     states=[nc.State("level", (0, 1), "m")],
        ...     inputs=[nc.Input("pump", (0, 1))],
        ...     outputs=[nc.Output("level", "m", noise=0.01)],
        ...     dynamics=lambda x, u, p: [u.pump - x.level],
        ...     dt=0.1,
        ... )
    """

    def __init__(
        self,
        *,
        states: Sequence[State],
        dynamics: Equations,
        dt: float,
        inputs: Sequence[Input] = (),
        outputs: Sequence[Output | str] = (),
        parameters: Sequence[Parameter] = (),
        measure: Equations | None = None,
        discrete: bool = False,
        initial: Callable[[np.random.Generator], Any] | None = None,
        name: str = "plant",
        algebraic: Sequence[State] = (),
        residuals: Equations | None = None,
        dt_range: Interval | None = None,
        directions: Sequence[Sequence[str]] = (),
        rotations: Sequence[Sequence[str]] = (),
        state_correlations: Correlations | None = None,
        sensor_correlations: Correlations | None = None,
    ) -> None:
        outputs = [outputs] if isinstance(outputs, str) else outputs
        self.states = variables.checked("states", states, State)
        self.inputs = variables.checked("inputs", inputs, Input)
        self.outputs = variables.checked(
            "outputs", [Output(o) if isinstance(o, str) else o for o in outputs], Output
        )
        self.parameters = variables.checked("parameters", parameters, Parameter)
        if not self.states or not (self.inputs or self.outputs):
            raise NloxError("A plant needs at least one state, and an output or an input.")
        self.dt = positive("dt", dt)
        self.discrete = bool(discrete)
        self.name = name
        if initial is not None and not accepts(initial, 1):
            raise NloxError(
                "initial must be a function of one random generator: lambda rng: [...]."
            )
        self._initial = initial
        self.algebraic = variables.checked("algebraic", algebraic, State)
        self.outputs = tuple(variables.with_period(o, self.states) for o in self.outputs)
        check_names("states and algebraic", self._all_states)
        if bool(self.algebraic) != (residuals is not None):
            raise NloxError(
                "algebraic and residuals go together: give one residual for each algebraic state."
            )
        arguments = {"state": self._all_states, "input": self.u_names, "parameter": self.p_names}
        f = trace("dynamics", dynamics, arguments, self.x_names)
        measure = self._measure_states if measure is None else measure
        self.h, self.output = trace_measurement(measure, arguments, self.y_names)
        self.f, self.z = f, _no_algebraic_states(self)
        self._reference = (self.f, self.output)
        if residuals is not None:
            names = [state.name for state in self.algebraic]
            self._dae = (f, self.output, trace("residuals", residuals, arguments, names))
            self._solve_algebraic_states()
        self.feedthrough = self.h.n_in() == 3
        Delays.of(self)  # refuses a dead time that cannot be held
        vars(self).update(checked_vectors(self.x_names, directions, rotations))
        for state in (self.states[at] for vector in self._vectors for at in vector):
            if state.period:
                raise NloxError(f"{state.name!r} is a part of a unit vector. Leave out its period.")
        self.state_correlations, self.sensor_correlations = state_correlations, sensor_correlations
        _ = self._correlations
        self.dt_range = None if dt_range is None else variables.interval("dt_range", dt_range)
        self._check_timing()

    def _check_timing(self) -> None:
        if self.dt_range and not 0 < self.dt_range[0] <= self.dt <= self.dt_range[1]:
            raise NloxError(
                f"dt_range must be positive, and hold dt = {self.dt:g}; got {self.dt_range}."
            )
        if self.dt_range and self.discrete:
            raise NloxError(
                "A discrete plant has no equation for another interval. Write its dynamics as "
                "derivatives, or leave out dt_range."
            )
        varies = self.dt_range or any(np.ndim(entry.delay) for entry in self.outputs)
        if varies and (late := [entry.name for entry in self.inputs if entry.delay]):
            raise NloxError(
                f"The dead time of {late[0]!r} is held sample by sample, so it cannot go with "
                "dt_range or a delay that varies. Model it as a few lags in series."
            )

    def _solve_algebraic_states(self) -> None:
        self._reference = eliminate(self, *self._dae)[:2]
        self.f, output, self.z = eliminate(self, *self._dae, survey(self))
        arguments = {"state": self.x_names, "input": self.u_names, "parameter": self.p_names}
        self.h, self.output = trace_measurement(output, arguments, self.y_names)

    def _measure_states(self, x: Any, _parameters: Any) -> list[ca.SX]:
        for name in self.y_names:
            if name not in self._all_states:
                raise NloxError(
                    f"{unknown_name('state', name, self._all_states)} "
                    "For an output that is not a state, pass measure=lambda x, p: [...]."
                )
        return [x[name] for name in self.y_names]

    @property
    def _all_states(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states + self.algebraic)

    def with_fit(self, fit: Fit | PathLike) -> Plant:
        """Return a copy with the fit that `nlox identify`, or `fit.save`, wrote to a file."""
        return fitted.apply(fitted.original(self), fit)

    def variant(
        self,
        *,
        noise: Mapping[str, Noise] | None = None,
        disturbance: Mapping[str, Noise] | None = None,
        parameters: Mapping[str, float | Interval] | None = None,
        name: str | None = None,
    ) -> Plant:
        """Return a copy with other sensor noise, input disturbances or parameters, each by name.

        A parameter is a number (its new, exact value) or (low, high) (drawn for each run).
        """
        changed = copy.copy(self)
        changed.name = name or self.name
        changed.outputs = variables.changed("output", self.outputs, noise, lambda v: {"noise": v})
        changed.inputs = variables.changed(
            "input", self.inputs, disturbance, lambda v: {"disturbance": v}
        )
        changed.parameters = variables.changed(
            "parameter",
            self.parameters,
            parameters,
            lambda v: (
                {"value": v, "bounds": None} if isinstance(v, numbers.Real) else {"bounds": v}
            ),
        )
        if parameters and self.algebraic:
            changed._solve_algebraic_states()
        return changed

    def __repr__(self) -> str:
        return (
            f"Plant({self.name!r}, states={list(self.x_names)}, inputs={list(self.u_names)}, "
            f"outputs={list(self.y_names)}, dt={self.dt:g})"
        )


def _no_algebraic_states(plant: Plant) -> ca.Function:
    symbols = [ca.SX.sym("v", len(v)) for v in (plant.states, plant.inputs, plant.parameters)]
    return ca.Function("algebraic", symbols, [ca.SX(0, 1)])
