"""Lab results for an observer in service: when each arrives, and how old it is by then."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.logs.grid import slack_at
from nlox_ctrl.logs.joining import Signal, sampling_times
from nlox_ctrl.logs.log import Clock, Log

# A table of results has a row for each, and these columns.
DUE, SAMPLED, STATE, VALUE = range(4)
NO_RESULTS = np.empty((0, 4))
_MOST_WAITING = 10_000


def lab_column(name: str, signals: Sequence[Signal], log: Log) -> str | None:
    """Return the column with a state's lab results. A sensor of the same name gives none."""
    column, online = Signal("x", name).column(log), [signal.column(log) for signal in signals]
    return None if all(online) and column in online else column


def lab_signals(
    names: Sequence[str], signals: Sequence[Signal], logs: Sequence[Log]
) -> list[Signal]:
    """Return those of the states for which some log has lab results."""
    return [Signal("x", n) for n in names if any(lab_column(n, signals, log) for log in logs)]


def without_repeats(values: Array, before: float = np.nan) -> Array:
    """Return NaN where a row repeats the one before, as a historian holds the last result."""
    return np.where(values == np.append(before, values[:-1]), np.nan, values)


@dataclass(frozen=True)
class LabSettings:
    """What an observer expects of the lab.

    Attributes:
        dt: The sample time, in the unit of the log's times.
        delay: The usual samples from sampling to result. None is used after `max_age`.
    """

    names: Sequence[str]
    dt: float
    delay: float
    max_age: float
    clock: Clock | None
    say: Callable[[str], None]

    @classmethod
    def of(
        cls, observer: Any, dt: float, clock: Clock | None, say: Callable[[str], None]
    ) -> LabSettings:
        return cls(observer.x_names, dt, observer.lab_delay, observer.max_lab_age, clock, say)

    def results(self, name: str, values: Array, logged: Array, sampled: Array | None) -> Array:
        """Return a table of results. With no times `sampled`, each is logged at its sampling."""
        rows = ~np.isnan(values + logged)
        values, logged = values[rows], logged[rows]
        if sampled is None:
            sampled, due = logged, logged + (self.delay - 0.5) * self.dt
        else:
            sampled = sampled[rows]
            if (unknown := np.isnan(sampled)).any():
                named = self._named(name, logged[unknown])
                self.say(f"{named} has no readable sampling time; the usual delay stands in.")
            sampled = np.where(unknown, logged - self.delay * self.dt, sampled)
            if (early := sampled > logged + self.dt / 2).any():
                self.tell_of_future(name, sampled[early])
            due = np.maximum(
                logged - slack_at(self.dt, logged.max(initial=0)), sampled - self.dt / 2
            )
        return np.column_stack([due, sampled, np.full(len(due), self.names.index(name)), values])

    def read(
        self, log: Log, name: str, column: str, state_time: str | None, *, online: bool = False
    ) -> Array:
        """Return the results in a column of a log, which is `online` if it has the sensors too."""
        logged = np.arange(len(log), dtype=np.float64) * self.dt if log.times is None else log.times
        sampled = sampling_times(log, state_time) if state_time else None
        # A sheet whose only time is that of sampling does not say when a result came.
        known = sampled is not None and not np.array_equal(sampled, logged)
        if known:
            return self.results(name, log[column], logged, sampled)
        # In a sheet, equal results that are further apart than the lab's delay are the lab's own.
        close = online | (np.diff(logged, prepend=-np.inf) <= (self.delay + 0.5) * self.dt)
        values = np.where(close, without_repeats(log[column]), log[column])
        return self.results(name, values, logged, None)

    def tell_of_future(self, name: str, sampled: Array) -> None:
        self.say(
            f"{self._named(name, sampled)} has a sampling time in the future. It waits for that "
            "time; check the lab's clock and time zone."
        )

    def tell_of_old(self, results: Array) -> None:
        if len(results):
            named = self._named(self.names[int(results[0, STATE])], results[:, SAMPLED])
            self.say(
                f"{named} is not used: it was sampled before the run began, or over "
                f"{self.max_age:,.0f} samples before it came."
            )

    def _named(self, name: str, times: Array) -> str:
        when = self.clock.moment(times[0]) if self.clock else f"{times[0]:g}"
        more = f" (like {len(times) - 1:,} more)" * (len(times) > 1)
        return f"The lab result for {name} at {when}{more}"


@dataclass
class Queue:
    """The results that are `waiting` to be due, and those `used` lately, so none counts twice.

    `past` has the oldest time that is still of use, and how many of a sheet's results are older.
    """

    start: float = 0.0
    waiting: list[list[float]] = field(default_factory=list)
    used: list[list[float]] = field(default_factory=list)
    past: list[float] = field(default_factory=list)

    def arrivals(
        self, lab: LabSettings, ticks: Array, logged: Array, sheet: Array = NO_RESULTS
    ) -> tuple[Array, Array]:
        """Return the values that arrive at these samples, and their ages in samples.

        Results that are `logged` are given once. A `sheet` is given whole each time.
        """
        values, ages = np.full((2, len(ticks), len(lab.names)), np.nan)
        logged = np.vstack([np.reshape(self.waiting, (-1, 4)), logged])
        oldest = max(ticks[0] - (lab.max_age + 0.5) * lab.dt, self.start - lab.dt / 2)
        sheet = sheet[(sheet[:, SAMPLED] >= oldest) & (sheet[:, DUE] <= ticks[-1])]
        results, used = np.vstack([logged, sheet]), set(map(tuple, self.used))
        rows, left, old = np.searchsorted(ticks, results[:, DUE]).tolist(), [], []
        for k in np.lexsort([results[:, SAMPLED], rows]).tolist():
            (_, sampled, state, value), row = results[k].tolist(), rows[k]
            if (sampled, state, value) in used:
                continue
            # A sample takes one result for each state.
            while row < len(ticks) and not np.isnan(values[row, int(state)]):
                row += 1
            if row == len(ticks):
                left += [k] * (k < len(logged))
                continue
            used.add((sampled, state, value))
            age = max(round((ticks[row] - sampled) / lab.dt), 0)
            if sampled < self.start - lab.dt / 2 or age > lab.max_age:
                old.append(k)
            else:
                values[row, int(state)], ages[row, int(state)] = value, age
        lab.tell_of_old(results[old])
        self.waiting = sorted(results[left].tolist())[:_MOST_WAITING]
        oldest = ticks[-1] - (lab.max_age + 1) * lab.dt
        self.used = sorted(list(result) for result in used if result[0] >= oldest)
        return values, ages
