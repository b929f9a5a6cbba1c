"""The named quantities of a plant, and the checks on their lists."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, positive, unknown_name, whole
from nlox_ctrl.core.trajectory import check_names
from nlox_ctrl.plants import noise as noises
from nlox_ctrl.plants.noise import Noise

Interval = tuple[float, float]


def interval(what: str, value: Any, *, finite: bool = True) -> Interval:
    """Return a number or a pair as (low, high)."""
    try:
        low, high = map(float, (value, value) if isinstance(value, numbers.Real) else value)
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(value, str) or not low <= high or (finite and not math.isfinite(high - low)):
        kind = "finite numbers" if finite else "numbers"
        raise NloxError(f"{what} must be (low, high), two {kind} with low <= high; got {value!r}.")
    return low, high


def _shown(variable: Any) -> str:
    """Return a repr without the keyword-only fields that are not set. Sweeps store its hash."""
    fields = [
        f"{field.name}={_plain(getattr(variable, field.name))}"
        for field in dataclasses.fields(variable)
        if not field.kw_only or getattr(variable, field.name) != field.default
    ]
    return f"{type(variable).__name__}({', '.join(fields)})"


def _plain(value: Any) -> str:
    return getattr(value, "__name__", type(value).__name__) if callable(value) else repr(value)


def _check_period(variable: State | Input | Output) -> None:
    if variable.period is not None:
        positive(f"The period of {variable.name!r}", variable.period)


@dataclass(frozen=True, repr=False)
class State:
    """A state. Each simulated run starts at `initial`: a value, or drawn from (low, high).

    Attributes:
        bounds: Physical limits, which every estimator respects.
        period: Makes it an angle, such as `2 * math.pi` or 360. It is reported from `-period / 2`
            if `initial` reaches below zero, and from 0 otherwise. If `bounds` or `initial` spans
            exactly one period, it is reported in that range instead.
        noise: The standard deviation of the process noise in each sample, or a function
            `(rng, clean) -> noise` of an array of noise-free values.

    Examples:
        >>> level = nc.State("level", (0.2, 0.8), "m", bounds=(0, 1))
    """

    name: str
    initial: float | Interval
    unit: str = ""
    bounds: Interval = (-math.inf, math.inf)
    _: KW_ONLY
    period: float | None = None
    noise: Noise = 0.0

    __repr__ = _shown

    def __post_init__(self) -> None:
        low, high = interval(f"The initial value of {self.name!r}", self.initial)
        bounds = interval(f"The bounds of {self.name!r}", self.bounds, finite=False)
        if low < bounds[0] or high > bounds[1]:
            raise NloxError(
                f"State {self.name!r} starts at {self.initial}, outside its bounds {bounds}. "
                "Change one of them."
            )
        object.__setattr__(self, "bounds", bounds)
        _check_period(self)
        noises.check(f"The noise of {self.name!r}", self.noise)
        if self.period and any(map(math.isfinite, bounds)) and not _one_turn(bounds, self.period):
            raise NloxError(
                f"State {self.name!r} has the period {self.period:g}, so its bounds must span one "
                f"period; got {bounds}. Leave them out, or leave out the period if it cannot turn "
                "all the way round."
            )


def _one_turn(ends: Interval, period: float) -> bool:
    return math.isclose(ends[1] - ends[0], period, rel_tol=1e-6)


def reported_range(state: State) -> Interval:
    """Return a state's bounds; for an angle, the one period that it is reported in."""
    if not state.period:
        return state.bounds
    initial = interval(state.name, state.initial)
    starts = [ends[0] for ends in (state.bounds, initial) if _one_turn(ends, state.period)]
    start = starts[0] if starts else -state.period / 2 if initial[0] < 0 else 0.0
    return start, start + state.period


class Limits(NamedTuple):
    """Where states may be: between `lower` and `upper`, or for an angle anywhere on its circle."""

    lower: Array
    upper: Array
    periods: Array
    starts: Array

    @classmethod
    def of(cls, states: Sequence[State]) -> Limits:
        rows = [
            (-math.inf, math.inf, s.period, reported_range(s)[0]) if s.period else (*s.bounds, 0, 0)
            for s in states
        ]
        return cls(*np.array(rows, dtype=float).reshape(-1, 4).T)


@dataclass(frozen=True, repr=False)
class Input:
    """An input, which simulation and MPC keep within `bounds`.

    Attributes:
        disturbance: The standard deviation of an unrecorded term added to it at each sample, or a
            function as for a state's `noise`.
        manipulated: False for a signal that is known but not ours to set, such as the weather.
            MPC takes its present value or a forecast, and never moves it.
        delay: The dead time before it reaches the plant, in the model's unit of time.
        period: Makes it an angle, such as the direction of the wind.

    Examples:
        >>> pump = nc.Input("pump", (0, 2), "L/s", disturbance=0.05, delay=1.5)
    """

    name: str
    bounds: Interval
    unit: str = ""
    disturbance: Noise = 0.0
    _: KW_ONLY
    manipulated: bool = True
    delay: float = 0.0
    period: float | None = None

    __repr__ = _shown

    def __post_init__(self) -> None:
        object.__setattr__(self, "bounds", interval(f"The bounds of {self.name!r}", self.bounds))
        noises.check(f"The disturbance of {self.name!r}", self.disturbance)
        positive(f"The delay of {self.name!r}", self.delay, or_zero=True)
        _check_period(self)
        if self.manipulated not in (True, False):
            raise NloxError(
                f"manipulated of {self.name!r} must be True or False; got {self.manipulated!r}."
            )


@dataclass(frozen=True, repr=False)
class Output:
    """A measured signal.

    Attributes:
        noise: The standard deviation of its sensor's noise, or a function as for a state's.
        period: Makes it an angle. An output that measures a state by name has that state's period.
        resolution: Readings are rounded to multiples of this.
        delay: The dead time before a value is read, in the model's unit of time. A latency that
            varies is (low, high); an estimator then takes each reading's `age`.
        every: It reports at samples 0, `every`, `2 * every`, ..., and is NaN between them.

    Examples:
        >>> thermometer = nc.Output("T", "K", noise=0.2, resolution=0.1, every=5)
    """

    name: str
    unit: str = ""
    noise: Noise = 0.0
    _: KW_ONLY
    period: float | None = None
    resolution: float = 0.0
    delay: float | Interval = 0.0
    every: int = 1

    __repr__ = _shown

    def __post_init__(self) -> None:
        noises.check(f"The noise of {self.name!r}", self.noise)
        _check_period(self)
        positive(f"The resolution of {self.name!r}", self.resolution, or_zero=True)
        what = f"The delay of {self.name!r}"
        if np.ndim(self.delay):
            low, high = interval(what, self.delay)
            object.__setattr__(self, "delay", low if low == high else (low, high))
        positive(what, self.delay[0] if isinstance(self.delay, tuple) else self.delay, or_zero=True)
        whole(f"`every` of {self.name!r}", self.every)


@dataclass(frozen=True)
class Parameter:
    """A constant with the nominal `value`. With `bounds`, each simulated run draws its own.

    Examples:
        >>> rate = nc.Parameter("rate", 1.0, "1/s", bounds=(0.8, 1.2))
    """

    name: str
    value: float
    unit: str = ""
    bounds: Interval | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.value, numbers.Real) or not math.isfinite(self.value):
            raise NloxError(f"Parameter {self.name!r} needs a finite value; got {self.value!r}.")
        if self.bounds is not None:
            bounds = interval(f"The bounds of {self.name!r}", self.bounds)
            object.__setattr__(self, "bounds", bounds)


Variable = TypeVar("Variable", State, Input, Output, Parameter)


def with_period(output: Output, states: Sequence[State]) -> Output:
    """Return `output` with the period of the state of its name: a name has one period."""
    period = next((state.period for state in states if state.name == output.name), output.period)
    if output.period in (None, period):
        return dataclasses.replace(output, period=period)
    raise NloxError(
        f"Output {output.name!r} has the period {output.period:g}, but the state of that name has "
        f"{period or 'none'}. Give both the same period, or give the output another name."
    )


def checked(what: str, entries: Sequence[Variable], kind: type[Variable]) -> tuple[Variable, ...]:
    if not isinstance(entries, Sequence) or not all(isinstance(e, kind) for e in entries):
        raise NloxError(f"{what} must be a list of nc.{kind.__name__}(...); got {entries!r}.")
    check_names(what, [entry.name for entry in entries])
    return tuple(entries)


def changed(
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
