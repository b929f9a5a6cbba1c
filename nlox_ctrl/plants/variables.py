"""The named quantities of a plant."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

from nlox_ctrl.errors import NloxError, positive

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


@dataclass(frozen=True)
class State:
    """A state. Each simulated run starts at `initial`: a value, or drawn from (low, high).

    `bounds` are physical limits, which the classical estimators respect.
    """

    name: str
    initial: float | Interval
    unit: str = ""
    bounds: Interval = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        low, high = interval(f"The initial value of {self.name!r}", self.initial)
        bounds = interval(f"The bounds of {self.name!r}", self.bounds, finite=False)
        if low < bounds[0] or high > bounds[1]:
            raise NloxError(
                f"State {self.name!r} starts at {self.initial}, outside its bounds {bounds}. "
                "Change one of them."
            )
        object.__setattr__(self, "bounds", bounds)


@dataclass(frozen=True)
class Input:
    """An input, which simulation and MPC keep within `bounds`.

    `disturbance` is the standard deviation of an unrecorded term added to it at each sample.
    """

    name: str
    bounds: Interval
    unit: str = ""
    disturbance: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "bounds", interval(f"The bounds of {self.name!r}", self.bounds))
        positive(f"The disturbance of {self.name!r}", self.disturbance, or_zero=True)


@dataclass(frozen=True)
class Output:
    """A measured signal. `noise` is the standard deviation of its sensor's noise."""

    name: str
    unit: str = ""
    noise: float = 0.0

    def __post_init__(self) -> None:
        positive(f"The noise of {self.name!r}", self.noise, or_zero=True)


@dataclass(frozen=True)
class Parameter:
    """A constant with the nominal `value`. With `bounds`, each simulated run draws its own."""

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
