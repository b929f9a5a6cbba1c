"""Logs as the fit reads them: matched to the plant by name, with their gaps marked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlox_ctrl.core.arrays import Array, same_dt
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.matching import check_units, columns
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.plant import Plant

_FEWEST_READINGS = 10
_MOST_RUNS = 100


@dataclass(frozen=True, eq=False)
class Stretch:
    """One run, from the row at which the log has filled the inputs' dead times.

    Attributes:
        z: The readings: outputs, then labels. NaN where there is none.
        logged: The inputs as the log has them, with the rows before the first too.
        u: The inputs, with their gaps bridged.
        u_variance: The variance of each input as it acts, which is zero outside its gaps.
        history: What the inputs' dead times hold at the first row.
    """

    z: Array
    logged: Array
    u: Array
    u_variance: Array
    history: Array

    def __len__(self) -> int:
        return len(self.z)

    def first(self, rows: int) -> Stretch:
        logged = self.logged[: len(self.logged) - len(self) + rows]
        return Stretch(self.z[:rows], logged, self.u[:rows], self.u_variance[:rows], self.history)


@dataclass(frozen=True, eq=False)
class Logs:
    """The runs, and which of the plant's `outputs` and states (`labels`) they have readings of."""

    stretches: list[Stretch]
    outputs: list[int]
    labels: list[int]
    names: tuple[str, ...]
    periods: Array

    @property
    def rows(self) -> int:
        return sum(map(len, self.stretches))

    @property
    def readings(self) -> Array:
        return np.concatenate([stretch.z for stretch in self.stretches])

    def within(self, rows: int) -> Logs:
        """Return at most so many rows: runs from all over the list, cut short if need be."""
        count = len(self.stretches)
        wanted = min(count, _MOST_RUNS, max(10, rows * count // self.rows))
        chosen = [self.stretches[i] for i in np.linspace(0, count - 1, wanted).round().astype(int)]
        lengths = np.sort([len(stretch) for stretch in chosen])
        # The short runs stay whole, and the long ones share what is left.
        shares = (rows - np.cumsum(lengths) + lengths) // np.arange(wanted, 0, -1)
        longest = next(iter(shares[shares < lengths]), lengths[-1])
        return replace(self, stretches=[stretch.first(max(longest, 2)) for stretch in chosen])


def matched(plant: Plant, runs: Sequence[Trajectory]) -> Logs:
    """Return the plant's signals in `runs`; refuse runs that do not describe this plant."""
    first = runs[0]
    if not same_dt(plant.dt, first.dt):
        raise NloxError(
            f"{plant.name!r} has dt = {plant.dt:g} but the runs have dt = {first.dt:g}. Resample "
            "the runs, or give the plant their dt, in the model's unit of time."
        )
    check_units("The plant", plant, first)
    u, y, x = (_signals(plant, runs, key) for key in "uyx")
    absent = [plant.u_names[i] for i in np.flatnonzero(~_recorded(u))]
    if absent:
        raise NloxError(
            f"The runs have no values of the input {listing(map(repr, absent))} of {plant.name!r}. "
            f"{_held(first)} Give the signals the plant's names."
        )
    outputs = np.flatnonzero(_recorded(y)).tolist()
    labels = [i for i in np.flatnonzero(_recorded(x)).tolist() if not _copied(plant, i, y, x)]
    _check_names(plant, first, outputs)
    names = [plant.y_names[i] for i in outputs]
    names += [n + " (label)" * (n in names) for n in (plant.x_names[i] for i in labels)]
    signals = [plant.outputs[i].period for i in outputs] + [plant.states[i].period for i in labels]
    made = [
        _stretch(plant, np.hstack([measured[:, outputs], states[:, labels]]), inputs)
        for inputs, measured, states in zip(u, y, x, strict=True)
    ]
    stretches = [stretch for stretch in made if stretch is not None]
    count = sum(np.isfinite(stretch.z).sum() for stretch in stretches)
    if count < _FEWEST_READINGS:
        raise NloxError(
            f"The runs hold {count} usable readings of the outputs {list(plant.y_names)} and the "
            f"states {list(plant.x_names)}; a fit needs at least {_FEWEST_READINGS}, after any "
            f"dead time. {_held(first)} Give the signals the plant's names, or log for longer."
        )
    periods = np.array([period or 0.0 for period in signals])
    return Logs(with_gaps_bridged(plant, stretches), outputs, labels, tuple(names), periods)


def unused_labels(plant: Plant, run: Trajectory) -> list[str]:
    """Return the labels that are neither a state of the plant nor one of its outputs."""
    used = columns("x", plant.x_names, run.x_names)
    return [n for i, n in enumerate(run.x_names) if i not in used and n not in plant.y_names]


def _held(run: Trajectory) -> str:
    return f"They hold u = {list(run.u_names)}, y = {list(run.y_names)}, x = {list(run.x_names)}."


def _check_names(plant: Plant, run: Trajectory, outputs: list[int]) -> None:
    """Refuse a signal that is not the plant's while one of the plant's is absent: a misspelling."""
    found = columns("y", plant.y_names, run.y_names)
    known = plant.x_names + plant.u_names
    spare = [n for i, n in enumerate(run.y_names) if i not in found and n not in known]
    absent = [name for i, name in enumerate(plant.y_names) if found[i] is None and i not in outputs]
    if spare and absent:
        raise NloxError(
            f"The runs measure {listing(map(repr, spare))}, which {plant.name!r} does not have, "
            f"and lack its output {listing(map(repr, absent))}. Give the signals the plant's "
            "names, or leave the others out."
        )
    others = {*plant.y_names, *(state.name for state in plant.algebraic)}
    unmatched = set(columns("x", plant.x_names, run.x_names)) == {None}
    if run.x_names and unmatched and not others & set(run.x_names):
        raise NloxError(
            f"The runs label {list(run.x_names)}, but the states of {plant.name!r} are "
            f"{list(plant.x_names)}. Give the labels the plant's names, or leave them out."
        )


def _signals(plant: Plant, runs: Sequence[Trajectory], key: str) -> list[Array]:
    """Return one group of the plant's signals for each run, with NaN for those it lacks."""
    wanted, first = getattr(plant, f"{key}_names"), runs[0]
    arrays = [np.full((len(run), len(wanted)), np.nan) for run in runs]
    for place, column in enumerate(columns(key, wanted, getattr(first, f"{key}_names"))):
        source = key
        if column is None and key != "u":
            # A reading counts in whichever group the log has it.
            source = "x" if key == "y" else "y"
            held = getattr(first, f"{source}_names")
            if wanted[place] in held and wanted[place] not in getattr(plant, f"{source}_names"):
                column = held.index(wanted[place])
        if column is not None:
            for array, run in zip(arrays, runs, strict=True):
                array[:, place] = getattr(run, source)[:, column]
    return arrays


def _recorded(arrays: list[Array]) -> np.ndarray:
    return np.asarray(np.isfinite(np.concatenate(arrays)).any(axis=0))


def _copied(plant: Plant, state: int, y: list[Array], x: list[Array]) -> bool:
    """Tell whether a label only repeats an output, whose noise would then count twice."""
    label, outputs = np.concatenate(x)[:, state], np.concatenate(y)
    known = np.isfinite(label)
    return bool(plant.outputs) and (outputs[known] == label[known, None]).all(axis=0).any()


def _stretch(plant: Plant, z: Array, u: Array) -> Stretch | None:
    """Return the rows from the first reading to the last. `u` may begin earlier than `z`."""
    lead = max((lag.length for lag in Delays.of(plant).inputs), default=0)
    z = np.pad(z, ((len(u) - len(z), 0), (0, 0)), constant_values=np.nan)
    read = lead + np.flatnonzero(np.isfinite(z[lead:]).any(axis=1))
    if len(read) < 2:
        return None
    start, stop = read[0], read[-1] + 1
    return Stretch(z[start:stop], u[:stop], u[start:stop], 0 * u[start:stop], np.zeros(0))


def trimmed(plant: Plant, logs: Logs) -> Logs:
    """Return the logs without the rows at each run's ends that have no readings."""
    made = (_stretch(plant, stretch.z, stretch.logged) for stretch in logs.stretches)
    return replace(logs, stretches=with_gaps_bridged(plant, [s for s in made if s is not None]))


def with_gaps_bridged(plant: Plant, stretches: list[Stretch]) -> list[Stretch]:
    """Return the stretches with the inputs that follow from their `logged` ones."""
    logged = np.ma.masked_invalid(np.concatenate([stretch.logged for stretch in stretches]))
    mean, variance = (np.ma.filled(v, 0.0) for v in (logged.mean(axis=0), logged.var(axis=0)))
    return [_bridged(plant, stretch, mean, variance) for stretch in stretches]


def _bridged(plant: Plant, stretch: Stretch, mean: Array, variance: Array) -> Stretch:
    delays, rows = Delays.of(plant), np.arange(len(stretch.logged))
    u, u_variance = stretch.logged.copy(), np.zeros(stretch.logged.shape)
    for column, (lag, entry) in enumerate(zip(delays.inputs, plant.inputs, strict=True)):
        known = np.flatnonzero(np.isfinite(u[:, column]))
        if len(known) == len(u):
            continue
        values = u[known, column]
        if entry.period:
            values = np.unwrap(values, period=entry.period)
        edges = np.r_[-1, known, len(u)]
        lengths = np.diff(edges)[np.searchsorted(known, rows)] - 1
        # An error that lasts n rows moves the plant as far as white noise of n times its variance.
        unknown = np.where(np.isnan(u[:, column]), variance[column] * lengths, 0.0)
        u_variance[lag.whole :, column] = unknown[: max(len(u) - lag.whole, 0)]
        bridged = np.interp(rows, known, values) if len(known) else mean[column]
        u[:, column] = np.where(np.isnan(u[:, column]), bridged, u[:, column])
    start = len(u) - len(stretch)
    history = [
        u[start - age, column]
        for column, lag in enumerate(delays.inputs)
        for age in range(1, lag.length + 1)
    ]
    return Stretch(stretch.z, stretch.logged, u[start:], u_variance[start:], np.array(history))
