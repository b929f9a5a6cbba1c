"""One recorded or simulated run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array, as_floats, same_dt
from nlox_ctrl.core.errors import NloxError, positive, unknown_name
from nlox_ctrl.core.frames import check_times, over_time
from nlox_ctrl.core.units import check_unit

MAX_CHANNELS = 500


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Trajectory:
    """Sampled signals, each an array (samples, channels). NaN means "not measured".

    Row `k` holds the state `x[k]`, the measurement `y[k]`, and the input `u[k]` that was applied
    from sample `k` to sample `k + 1`. A group that is left out has zero columns. Names default to
    a DataFrame's columns, or else to `y1, y2, ...`. `units` maps a signal's name to its unit,
    `periods` an angle's name to its period, and `bounds` a state's name to its physical limits
    (low, high). `directions` lists the three states of each unit vector, and `rotations` the four
    of each quaternion. `run[a:b]` gives a part of the run.

    Samples are `dt` apart, by default 1. For uneven ones, give each sample's time as `t`; `dt` is
    then their usual interval, by default the mean. `age` maps a sensor whose latency varies to how
    old each of its readings was when it came.

    Examples:
        >>> logged = nc.Trajectory(y=[0.06, np.nan, 0.07], u=[0.4, 0.4, 0.5], dt=0.1)
    """

    y: Array
    u: Array
    x: Array
    dt: float
    y_names: tuple[str, ...]
    u_names: tuple[str, ...]
    x_names: tuple[str, ...]
    units: Mapping[str, str]
    periods: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]]
    directions: tuple[tuple[str, ...], ...] = ()
    rotations: tuple[tuple[str, ...], ...] = ()
    age: Mapping[str, Array] = field(default_factory=dict)
    # The times, if they are uneven. It is a field, so that `dataclasses.replace` keeps them.
    _times: Any = None
    # Whether its log had each input in the row of its effect.
    _same_row = False
    # The options with which that log was read.
    _reading: ClassVar[Any] = None
    # How `simulate` made it under a controller. A part or a copy of it is plain data.
    _origin: ClassVar[Any] = None
    # Whether training added it, with the controller acting on a first observer's estimates.
    _in_own_loop = False

    def __init__(
        self,
        y: ArrayLike | None = None,
        u: ArrayLike | None = None,
        x: ArrayLike | None = None,
        dt: float | None = None,
        *,
        t: ArrayLike | None = None,
        age: Mapping[str, ArrayLike] | None = None,
        y_names: Sequence[str] | None = None,
        u_names: Sequence[str] | None = None,
        x_names: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        periods: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        directions: Sequence[Sequence[str]] = (),
        rotations: Sequence[Sequence[str]] = (),
        _times: Array | None = None,
    ) -> None:
        named = {"y": y_names, "u": u_names, "x": x_names}
        given = {"y": y, "u": u, "x": x}
        if not isinstance(units, Mapping | None):
            raise NloxError(
                f"units must be a dict from a signal's name to its unit; got {units!r}."
            )
        units = {str(k): str(v) for k, v in (units or {}).items()}
        listed = {k: list(map(str, v)) for k, v in named.items() if isinstance(v, list | tuple)}
        for key, table in given.items():
            if key in listed:
                others = listed.get({"y": "u", "u": "y"}.get(key, ""), ())
                given[key] = over_time(key, table, listed[key], units, others, renaming=True)
            else:
                check_times(key, table)
        arrays = {key: _columns(key, value) for key, value in given.items() if value is not None}
        if not any(arrays[key].shape[1] for key in "yu" if key in arrays):
            raise NloxError("A trajectory needs measurements y, inputs u, or both.")
        lengths = {len(array) for array in arrays.values()}
        if len(lengths) > 1:
            shapes = ", ".join(f"{key} {array.shape}" for key, array in arrays.items())
            raise NloxError(
                f"y, u and x need the same number of rows (samples); got {shapes}. "
                "Each is (samples, channels): transpose or trim the one that differs."
            )
        absent = np.empty((lengths.pop(), 0))
        for key, names in named.items():
            array = arrays.get(key, absent)
            object.__setattr__(self, key, array)
            object.__setattr__(self, f"{key}_names", _names(key, names, given[key], array.shape[1]))
        vars(self).update(_checked_times(_times if t is None else t, dt, len(absent)))
        given_ages = _by_name("age", age, self.y_names, "sensor", "the age of each reading")
        ages = {k: _checked_ages(k, values, len(absent)) for k, values in given_ages.items()}
        object.__setattr__(self, "age", ages)
        object.__setattr__(self, "units", units)
        signals = self.x_names + self.y_names + self.u_names
        object.__setattr__(self, "periods", checked_periods(periods, signals))
        object.__setattr__(self, "bounds", checked_bounds(bounds, self.x_names))
        vars(self).update(checked_vectors(self.x_names, directions, rotations))

    @property
    def t(self) -> Array:
        """The time of each sample. Even ones count from zero."""
        if self._times is not None:
            return self._times
        return np.arange(len(self), dtype=np.float64) * self.dt

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> Trajectory:
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise NloxError("Index a trajectory with a plain slice of rows, such as run[100:500].")
        times = None if self._times is None else self._times[rows]
        ages = {name: values[rows] for name, values in self.age.items()}
        signals = {key: getattr(self, key)[rows] for key in "yux"}
        return with_values(self, **signals, _times=times, age=ages)

    def without(self, names: str | Iterable[str]) -> Trajectory:
        """Return the run without these measurements and inputs. Its states all stay."""
        several = isinstance(names, Iterable) and not isinstance(names, str)
        dropped: list[Any] = list(names) if several else [names]
        for name in dropped:
            if name not in self.y_names + self.u_names:
                raise unknown_name("measurement or input", name, self.y_names + self.u_names)
        changes: dict[str, Any] = {}
        for key in "yu":
            own = getattr(self, f"{key}_names")
            kept = [j for j, name in enumerate(own) if name not in dropped]
            changes[key] = getattr(self, key)[:, kept]
            changes[f"{key}_names"] = tuple(own[j] for j in kept)
        left = changes["y_names"] + changes["u_names"]
        if not left:
            raise NloxError("That would leave no measurement and no input. Keep at least one.")
        for key in ("units", "periods"):
            changes[key] = {n: v for n, v in getattr(self, key).items() if n in left + self.x_names}
        changes["age"] = {name: ages for name, ages in self.age.items() if name in left}
        return with_values(self, **changes)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_origin": None}

    def __repr__(self) -> str:
        return (
            f"Trajectory({len(self)} {'uneven ' * (self._times is not None)}samples, "
            f"dt={self.dt:g}, y={list(self.y_names)}, "
            f"u={list(self.u_names)}, x={list(self.x_names)})"
        )


def with_values(run: Trajectory, **fields: Any) -> Trajectory:
    """Return a copy with other fields, unchecked: a short part would look transposed."""
    copy = object.__new__(Trajectory)
    vars(copy).update(run.__getstate__(), **fields)
    return copy


def _checked_times(t: ArrayLike | None, dt: float | None, samples: int) -> dict[str, Any]:
    """Return `dt`, and the times unless they are evenly spaced by `dt`."""
    if t is None:
        return {"dt": positive("dt", 1.0 if dt is None else dt)}
    times = as_floats("t", t)
    if times.shape != (samples,) or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise NloxError(
            f"t must hold a finite time for each of the {samples} samples, each later than the one "
            "before. Sort the rows, and join those that have the same time."
        )
    mean = np.ptp(times) / (samples - 1) if samples > 1 else 1.0
    dt = positive("dt", float(mean) if dt is None else dt)
    even = np.allclose(np.diff(times), dt, rtol=1e-6, atol=2 * np.spacing(np.abs(times).max()))
    return {"dt": dt, "_times": None if even else times}


def _checked_ages(name: str, given: ArrayLike, samples: int) -> Array:
    ages = as_floats(f"The age of {name!r}", given)
    if ages.shape != (samples,) or (ages < 0).any() or np.isinf(ages).any() or np.isnan(ages).all():
        raise NloxError(
            f"The age of {name!r} must hold {samples} values of 0 or more, one a sample, with NaN "
            "where there is no reading."
        )
    return ages


def checked_periods(periods: Any, signals: Sequence[str]) -> dict[str, float]:
    """Return periods by name, refusing an unknown signal and anything but a positive number."""
    given = _by_name("periods", periods, signals, "signal", "its period")
    return {name: positive(f"The period of {name!r}", value) for name, value in given.items()}


def checked_bounds(bounds: Any, states: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Return bounds by name, refusing an unknown state and anything but (low, high)."""
    checked = {}
    for name, value in _by_name("bounds", bounds, states, "state", "(low, high)").items():
        if isinstance(value, list | tuple) and len(value) == 2:
            value = (
                -np.inf if value[0] is None else value[0],
                np.inf if value[1] is None else value[1],
            )
        ends = as_floats(f"The bounds of {name!r}", value)
        if ends.shape != (2,) or not ends[0] <= ends[1] or ends[0] == np.inf or ends[1] == -np.inf:
            raise NloxError(
                f"The bounds of {name!r} must be (low, high), two numbers with low <= high; got "
                f"{value!r}. Use None or math.inf for a side that has no limit."
            )
        checked[name] = (float(ends[0]), float(ends[1]))
    return checked


def checked_vectors(states: Sequence[str], directions: Any, rotations: Any) -> dict[str, Any]:
    """Return both as tuples, refusing anything but groups of three and of four distinct states."""
    checked = {}
    for key, given, size in (("directions", directions, 3), ("rotations", rotations, 4)):
        listed = isinstance(given, list | tuple)
        if not (listed and all(isinstance(g, list | tuple) and len(g) == size for g in given)):
            example = [tuple("wxyz"[-size:])]
            raise NloxError(f"{key} lists {size} states for each, as in {example}; got {given!r}.")
        checked[key] = tuple(map(tuple, given))
    names = [name for groups in checked.values() for group in groups for name in group]
    for name in names:
        if name not in states:
            raise unknown_name("state in a direction or a rotation:", name, states)
    check_names("the directions and rotations", names)
    return checked


def _by_name(what: str, given: Any, known: Sequence[str], kind: str, value: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise NloxError(f"{what} must be a dict from a {kind}'s name to {value}; got {given!r}.")
    for name in given or {}:
        if name not in known:
            raise unknown_name(f"{kind} in {what}:", name, dict.fromkeys(known))
    return dict(given or {})


def _columns(key: str, values: ArrayLike) -> Array:
    array = as_floats(key, values)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not len(array):
        raise NloxError(
            f"{key} must have shape (samples, channels); got {array.shape}. "
            "Make one Trajectory for each run."
        )
    samples, channels = array.shape
    if channels > max(samples, 32):
        raise NloxError(
            f"{key} has {samples} samples of {channels} channels, so it looks transposed. "
            f"Pass {key}.T: the shape is (samples, channels)."
        )
    if channels > MAX_CHANNELS:
        raise NloxError(f"{key} has {channels} channels; the limit is {MAX_CHANNELS}. Pass fewer.")
    if np.isinf(array).any():
        row, column = np.argwhere(np.isinf(array))[0]
        raise NloxError(
            f"{key} is infinite in row {row}, column {column}. Use NaN for a missing value."
        )
    return array


def _names(key: str, names: Sequence[str] | None, source: object, count: int) -> tuple[str, ...]:
    if names is None:
        columns = list(getattr(source, "columns", ()))
        labelled = columns and all(isinstance(column, str) for column in columns)
        names = columns if labelled else [f"{key}{i + 1}" for i in range(count)]
    several = isinstance(names, Iterable) and not isinstance(names, str)
    chosen: tuple[Any, ...] = tuple(names) if several else (names,)
    if len(chosen) != count:
        raise NloxError(f"{key}_names has {len(chosen)} names for {count} columns. Give one each.")
    check_names(f"{key}_names", chosen)
    return chosen


def check_names(group: str, names: Sequence[str]) -> None:
    """Refuse names that are empty, not text, or repeated."""
    if not all(isinstance(name, str) and name for name in names):
        raise NloxError(f"Each name in {group} must be non-empty text; got {list(names)}.")
    for name, count in Counter(names).items():
        if count > 1:
            raise NloxError(f"{name!r} appears {count} times in {group}. Give each its own name.")


def as_runs(runs: Trajectory | Iterable[Trajectory], name: str = "runs") -> list[Trajectory]:
    """Return a non-empty list of runs that share their signals and sample time."""
    listed = list(runs) if isinstance(runs, Iterable) else [runs]
    if not listed or not all(isinstance(run, Trajectory) for run in listed):
        raise NloxError(
            f"{name} must be a Trajectory or a non-empty list of them. "
            "Wrap arrays as nc.Trajectory(y=y, u=u, x=x, dt=dt)."
        )
    if not all(map(len, listed)):
        raise NloxError(f"A run in {name} has no samples. Check the slice that made it.")
    first, units = listed[0], dict(listed[0].units)
    even = all(run._times is None for run in listed)
    for number, run in enumerate(listed[1:], start=2):
        for signal, unit in run.units.items() - units.items():
            check_unit(
                signal, unit, f"run {number}", units.setdefault(signal, unit), "an earlier run"
            )
        if even and not same_dt(run.dt, first.dt):
            raise NloxError(
                f"Run {number} has dt = {run.dt:g} but run 1 has dt = {first.dt:g}. "
                "Resample them to one sample time."
            )
        for group in ("y_names", "u_names", "x_names"):
            if getattr(run, group) != getattr(first, group):
                raise NloxError(
                    f"Run {number} has {group[0]} = {list(getattr(run, group))} but run 1 has "
                    f"{list(getattr(first, group))}. Give every run the same signals in the same "
                    "order, with NaN where one was not recorded."
                )
    return listed
