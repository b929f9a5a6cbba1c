"""`from_fmu`: checks the chosen signals against an FMU's description, and makes the plant."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.core.errors import NloxError, NloxWarning, positive, unknown_name, whole
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.trajectory import check_names
from nlox_ctrl.core.units import check_unit
from nlox_ctrl.plants import variables
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.fmu.description import REALS, Description, Variable
from nlox_ctrl.plants.fmu.plant import FmuPlant
from nlox_ctrl.plants.fmu.worker import Setup
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.variables import Input, Output, Parameter, State, interval

_INTERFACES = "co-simulation", "model-exchange"
_LEAD_IN, _MOST_LEAD_IN = 300, 1_000_000
_MOST_UNNAMED = 50


def from_fmu(
    path: PathLike,
    dt: float | None = None,
    *,
    states: Sequence[State | str] | None = None,
    inputs: Sequence[Input | str] | None = None,
    outputs: Sequence[Output | str] | None = None,
    parameters: Sequence[Parameter | str] = (),
    lead_in: int | None = None,
    interface: str | None = None,
    timeout: float = 10.0,
    name: str | None = None,
) -> Plant:
    """Return a plant that runs an FMU of FMI 2 or 3. It needs FMPy.

    An FMU is a program, and runs with your rights: use only one that you trust. The plant serves
    `simulate`, and `closed_loop` as the true plant. It has no equations for a filter or an MPC.
    Signals have the FMU's names, and take their units and limits from its description.

    Args:
        path: The .fmu file. It is read again for each simulation.
        dt: The sample time. By default, the step of the FMU's default experiment.
        states: What to estimate: any of the FMU's variables. By default, its continuous states.
            An `nc.State` also sets where runs start, if the FMU allows that.
        inputs: By default, all. One with no minimum and maximum needs an `nc.Input`. Those that
            are left out keep their start values.
        outputs: What is measured. By default, the FMU's outputs that are not among `states`.
        parameters: Those to set, to draw for each run, or to disturb in a task.
        lead_in: Each run starts after a random number of unrecorded samples, up to this many,
            under random inputs. By default 300, or 0 if every state is set.
        interface: "co-simulation" or "model-exchange". By default co-simulation, if it can step dt.
        timeout: A run is given up if one sample takes this many seconds, or its start three times
            as many.
        name: A title for reports. By default, the model's own.

    Examples:
        >>> pump = nc.Input("pump", (0.05, 0.4))
        >>> fmu = nc.from_fmu("tanks.fmu", 1.0, states=["upper"], inputs=[pump], outputs=["lower"])
    """
    if not isinstance(path, str | os.PathLike):
        raise NloxError(f"from_fmu needs the path of a .fmu file; got {type(path).__name__}.")
    fmu = Description(Path(path))
    if dt is None and not fmu.step:
        raise NloxError(f"{fmu.path.name} suggests no step. Give the sample time: dt=, or --dt.")
    plant = FmuPlant()
    plant.name = name or fmu.model.modelName or fmu.path.stem
    plant.dt = positive("dt", fmu.step if dt is None else dt)
    chosen = _listed("states", states, fmu.states())
    plant.states = variables.checked("states", [_state(fmu, e) for e in chosen], State)
    hidden = () if states is None else plant.x_names
    usual = [key for key in fmu.having("output") if key not in hidden] or fmu.having("output")
    sensors = [_output(fmu, entry) for entry in _listed("outputs", outputs, usual)]
    sensors = [variables.with_period(entry, plant.states) for entry in sensors]
    plant.outputs = variables.checked("outputs", sensors, Output)
    constants = [_parameter(fmu, entry) for entry in _listed("parameters", parameters, [])]
    plant.parameters = variables.checked("parameters", constants, Parameter)
    usual = [key for key in fmu.having("input") if key not in plant.p_names]
    driven = [_input(fmu, entry) for entry in _listed("inputs", inputs, usual)]
    plant.inputs = variables.checked("inputs", driven, Input)
    check_names("inputs and parameters", plant.u_names + plant.p_names)
    if not plant.states or not (plant.inputs or plant.outputs):
        raise NloxError(
            f"Name the variables of {fmu.path.name} to estimate, with states= or --states, and "
            f"at least one output or input. It has {listing(fmu.variables, 20)}."
        )
    delays = Delays.of(plant)
    if any(lag.fraction for lag in delays.inputs + delays.outputs):
        raise NloxError(
            f"An FMU is set and read only at the samples, so a delay must be a multiple of "
            f"{plant.dt:g}."
        )

    started = [entry.name for entry in chosen if isinstance(entry, State)]
    plant._started = [plant.x_names.index(key) for key in started if fmu[key].settable]
    if refused := [key for key in started if not fmu[key].settable]:
        warnings.warn(
            f"{fmu.path.name} does not let {listing(refused)} be set, so `initial` is not used. "
            "Runs start where the FMU does, and the lead-in varies that.",
            NloxWarning,
            stacklevel=2,
        )
    usual_lead_in = _LEAD_IN * (len(plant._started) < len(plant.states))
    plant.lead_in = whole(
        "lead_in", usual_lead_in if lead_in is None else lead_in, 0, _MOST_LEAD_IN
    )
    plant._integer_inputs = frozenset(key for key in plant.u_names if fmu[key].type not in REALS)
    plant._variables = {key: fmu[key] for key in plant.u_names + plant.p_names}
    plant.path = fmu.path.resolve()
    plant._setup = Setup(
        *_stepping(fmu, plant.dt, interface),
        dt=plant.dt,
        start_time=fmu.start_time,
        tolerance=fmu.tolerance or None,
        timeout=positive("timeout", timeout),
        read=[_port(fmu[key]) for key in plant.x_names + plant.y_names],
        written=[_port(variable) for variable in plant._variables.values()],
        started=[_port(fmu[plant.x_names[i]]) for i in plant._started],
    )
    return plant


def _listed(what: str, given: Any, usual: list[str]) -> list[Any]:
    if given is None and len(usual) > _MOST_UNNAMED:
        raise NloxError(
            f"The FMU has {len(usual):,} {what}: {listing(usual)}. Name those that you need, with "
            f"{what}= or --{what}."
        )
    entries = usual if given is None else [given] if isinstance(given, str) else given
    kind = {"states": State, "inputs": Input, "outputs": Output, "parameters": Parameter}[what]
    if not isinstance(entries, Sequence) or not all(isinstance(e, str | kind) for e in entries):
        raise NloxError(
            f"{what} must be a list of names or nc.{kind.__name__}(...); got {given!r}."
        )
    return list(entries)


def _with_unit(fmu: Description, entry: Any) -> Any:
    own = fmu[entry.name].unit
    check_unit(entry.name, entry.unit, "the arguments", own, fmu.path.name)
    return replace(entry, unit=entry.unit or own)


def _check_limits(variable: Variable, values: Any) -> None:
    """Refuse values that the FMU's description forbids."""
    (low, high), least, most = variable.limits, np.min(values), np.max(values)
    if least < low or most > high:
        raise NloxError(
            f"The FMU takes {variable.name!r} from {low:g} to {high:g}, but it is given "
            f"{least if least < low else most:g}. Keep it within those limits."
        )


def _state(fmu: Description, entry: State | str) -> State:
    if isinstance(entry, str):
        own = fmu[entry]
        return State(entry, float(np.clip(own.start, *own.limits)), own.unit, own.limits)
    own = fmu[entry.name]
    if entry.noise:
        raise NloxError(
            f"Noise cannot be added to {entry.name!r} inside an FMU. Give an input a disturbance."
        )
    _check_limits(own, interval(entry.name, entry.initial))
    bounds = max(entry.bounds[0], own.limits[0]), min(entry.bounds[1], own.limits[1])
    return _with_unit(fmu, entry if entry.period else replace(entry, bounds=bounds))


def _input(fmu: Description, entry: Input | str) -> Input:
    own = fmu[entry if isinstance(entry, str) else entry.name]
    if own.causality != "input" and not own.tunable:
        raise unknown_name(f"input of {fmu.path.name}:", own.name, fmu.having("input"))
    if isinstance(entry, str):
        if not np.isfinite(own.limits).all():
            raise NloxError(
                f"{fmu.path.name} gives no range for its input {entry!r}. Give one, as "
                f'inputs=[nc.Input("{entry}", (low, high))] or --range {entry}=LOW,HIGH; or name '
                "only the other inputs, and it keeps its start value."
            )
        entry = Input(entry, own.limits)
    _check_limits(own, entry.bounds)
    return _with_unit(fmu, entry)


def _output(fmu: Description, entry: Output | str) -> Output:
    entry = Output(entry) if isinstance(entry, str) else entry
    if np.ndim(entry.delay):
        raise NloxError(f"The delay of {entry.name!r} cannot vary in an FMU. Give one number.")
    return _with_unit(fmu, entry)


def _parameter(fmu: Description, entry: Parameter | str) -> Parameter:
    entry = Parameter(entry, fmu[entry].start) if isinstance(entry, str) else entry
    if not fmu[entry.name].settable:
        error = unknown_name(f"parameter of {fmu.path.name}:", entry.name, fmu.having("parameter"))
        raise NloxError(f"The FMU does not let {entry.name!r} be set. {error}")
    _check_limits(fmu[entry.name], entry.bounds or entry.value)
    return _with_unit(fmu, entry)


def _port(variable: Variable) -> list[Any]:
    return [variable.type, variable.reference, variable.place, variable.starts]


def _stepping(fmu: Description, dt: float, interface: str | None) -> tuple[str, int, bool]:
    """Return the interface, the FMU's steps in a sample, and whether it starts only once."""
    slave, exchange = fmu.model.coSimulation, fmu.model.modelExchange
    offered = [key for key, has in zip(_INTERFACES, (slave, exchange), strict=True) if has]
    if interface is not None and interface not in offered:
        raise unknown_name(f"interface of {fmu.path.name}:", interface, offered)
    if slave and interface != "model-exchange":
        rigid = not slave.canHandleVariableCommunicationStepSize
        step = float(slave.fixedInternalStepSize or rigid * fmu.step or dt)
        if math.isclose(round(dt / step) * step, dt, rel_tol=1e-6):
            steps = round(dt / step) if rigid else 1
            return "CoSimulation", steps, slave.canBeInstantiatedOnlyOncePerProcess
        if interface or not exchange:
            raise NloxError(
                f"{fmu.path.name} moves in fixed steps of {step:g}, so dt must be a multiple of "
                f"that; got {dt:g}."
            )
    return "ModelExchange", 1, exchange.canBeInstantiatedOnlyOncePerProcess
