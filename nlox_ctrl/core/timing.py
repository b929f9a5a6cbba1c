"""Uneven intervals, and readings whose age varies.

Inside an estimator both are further inputs, after the user's own: the interval, which comes with
`u_prev`, and the age of each such sensor's reading. So training, the filters and the monitor need
no case for them. Users and exports give them as `dt` and `age`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array, as_floats, same_dt
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.signals import Signals
from nlox_ctrl.core.trajectory import Trajectory, with_values

INTERVAL = "<dt>"


def age_name(sensor: str) -> str:
    return f"<age of {sensor}>"


def interval_at(names: Sequence[str]) -> int | None:
    """Return which of these inputs is the interval, if one is."""
    return names.index(INTERVAL) if INTERVAL in names else None


def own_inputs(names: Sequence[str]) -> Sequence[str]:
    """Return the names without those of the interval and the ages."""
    return names[: interval_at(names)]


@dataclass(frozen=True, eq=False)
class Timing:
    """The interval and then the ages, as further inputs after the user's own `inputs`.

    Attributes:
        late: Where the sensors that have an age are among `y_names`.
        low: With `high`, the range of each of these inputs.
    """

    dt: float
    inputs: int
    y_names: tuple[str, ...]
    late: list[int]
    low: Array
    high: Array

    @classmethod
    def of(cls, signals: Signals, dt: float) -> Timing | None:
        """Return the timing of an estimator, or None if it is evenly sampled."""
        y, u, _ = signals
        if (at := interval_at(u.names)) is None:
            return None
        late = [j for j, name in enumerate(y.names) if age_name(name) in u.names]
        return cls(dt, at, y.names, late, u.low[at:], u.high[at:])

    @classmethod
    def seen_in(cls, runs: Sequence[Trajectory]) -> Timing | None:
        """Return the timing of these runs, or None if they are even and have no ages."""
        first = runs[0]
        if not any(run._times is not None or run.age for run in runs):
            return None
        late = [j for j, name in enumerate(first.y_names) if any(name in r.age for r in runs)]
        values = [[np.diff(run.t) for run in runs]]
        values += [[run.age.get(first.y_names[j], np.empty(0)) for run in runs] for j in late]
        low, high = (
            np.array([end.reduce(np.concatenate(parts), initial=np.nan) for parts in values])
            for end in (np.fmin, np.fmax)
        )
        return cls(first.dt, len(first.u_names), first.y_names, late, low, high)

    @property
    def sensors(self) -> list[str]:
        return [self.y_names[j] for j in self.late]

    @property
    def names(self) -> list[str]:
        return [INTERVAL, *map(age_name, self.sensors)]

    @property
    def uneven(self) -> bool:
        return not same_dt(self.low[0], self.high[0])

    @property
    def usual(self) -> Array:
        """The defaults for an interval and ages that are not given."""
        return np.r_[self.dt, (self.low[1:] + self.high[1:]) / 2]

    def ages(self, given: Any, shape: tuple[int, ...]) -> Array:
        """Return a user's `age` as (*shape, late sensors), with NaN where there is none."""
        ages, sensors = np.full((*shape, len(self.late)), np.nan), self.sensors
        if given is not None and not sensors:
            raise NloxError(NO_AGE)
        try:
            if isinstance(given, Mapping):
                for name, values in given.items():
                    if name not in sensors:
                        raise unknown_name("sensor whose delay varies:", name, sensors)
                    ages[..., sensors.index(name)] = as_floats("age", values)
            elif given is not None:
                values = as_floats("age", given)
                values = values if values.ndim > len(shape) else values[..., None]
                ages[:] = (
                    values[..., self.late] if values.shape[-1] == len(self.y_names) else values
                )
        except (ValueError, IndexError) as error:
            if isinstance(error, NloxError):
                raise
            raise NloxError(
                f"age must hold one value a sample for each of {sensors}, or be a dict by name."
            ) from None
        if (ages < 0).any():
            raise NloxError("age says how long ago a reading was taken, so it cannot be negative.")
        return ages

    def inner(self, run: Trajectory) -> Trajectory:
        """Return the run with its interval and ages as inputs. Row k is given at sample k + 1."""
        if INTERVAL in run.u_names:
            return run
        columns = np.tile(self.usual, (len(run), 1))
        columns[:-1, 0] = np.diff(run.t)
        columns[-1, 0] = columns[-2:, 0][0]
        for column, name in zip(columns.T[1:], self.sensors, strict=True):
            if name in run.age:
                known = np.isfinite(run.age[name] + run.y[:, run.y_names.index(name)])[1:]
                column[:-1][known] = run.age[name][1:][known]
        u, names = np.hstack([run.u, columns]), (*run.u_names, *self.names)
        return with_values(run, u=u, u_names=names, dt=self.dt, _times=None, age={})


NO_AGE = (
    "This estimator takes no age. Give the plant's output a range, as in delay=(0.1, 0.3), or "
    "train on runs that have age=."
)


def uneven_error(who: str, dt: float) -> NloxError:
    return NloxError(
        f"{who} takes samples that are {dt:g} apart, and these are not. Resample them, give the "
        "plant a dt_range, or train on runs that have uneven times t=."
    )


def check_even(who: str, dt: float, runs: Sequence[Trajectory]) -> None:
    if any(run._times is not None for run in runs):
        raise uneven_error(who, dt)


def intervals_of(t: Any, shape: tuple[int, ...], goes_on: bool) -> Array:
    """Return the interval before each of (runs, samples) times; NaN before a cold start."""
    times, (runs, samples) = np.atleast_2d(as_floats("t", t)), shape
    steps = np.diff(times, axis=-1)
    if (
        times.shape not in {(rows, samples + goes_on) for rows in (1, runs)}
        or not (steps > 0).all()
    ):
        before = ", after that of the sample which gave the state" * goes_on
        raise NloxError(
            f"t must hold the time of each of the {samples} samples{before}, each later than the "
            "one before."
        )
    steps = steps if goes_on else np.insert(steps, 0, np.nan, axis=1)
    return np.broadcast_to(steps, shape)


def outer(run: Trajectory) -> Trajectory:
    """Undo `Timing.inner`."""
    if (at := interval_at(run.u_names)) is None:
        return run
    ages = {}
    for name, readings in zip(run.y_names, run.y.T, strict=True):
        if age_name(name) in run.u_names:
            column = run.u[:, run.u_names.index(age_name(name))]
            ages[name] = np.where(np.isnan(readings), np.nan, np.roll(column, 1))
    times = np.r_[0, np.cumsum(run.u[:-1, at])] if np.ptp(run.u[:, at]) else None
    return with_values(run, u=run.u[:, :at], u_names=run.u_names[:at], _times=times, age=ages)
