"""Puts rows on the estimator's samples as they come, by the rules for a whole log."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array, same_dt
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.live.notes import Notes
from nlox_ctrl.live.reading import Rows
from nlox_ctrl.logs import grid
from nlox_ctrl.logs.grid import JITTER, SHORTEST_RUN, spacing
from nlox_ctrl.logs.instants import WINDOW, Instants
from nlox_ctrl.logs.interpreting import BAD
from nlox_ctrl.logs.log import Clock
from nlox_ctrl.logs.sampling import observer_step
from nlox_ctrl.logs.zones import HOUR, clock_changes

_REMEMBERED_RUNS = 1000


@dataclass
class Ticks(Instants):
    """What is known of the log's clock.

    Attributes:
        judged: The rows on which the unit of `dt` was judged.
        start: The time of this run's first row, and `length` the number of its rows.
        covered: The first and the last time of each of the latest runs, one after another. Scraps,
            which a wrong time stamp makes, are left out.
        opening: A checksum of each of this run's first rows, which reach to the time `opened`.
        repeats: The rows in a row that had the same time as the one before.
    """

    judged: int = 0
    start: float = math.nan
    length: int = 0
    covered: list[float] = field(default_factory=list)
    repeats: int = 0
    opening: list[int] = field(default_factory=list)
    opened: float = -math.inf


@dataclass
class Stretch:
    """The samples that the rows from `first` to `stop` complete. A new run has none `before`."""

    first: int
    before: float | None
    times: list[float] = field(default_factory=list)
    stop: int | None = None


class Ticker:
    """`dt` is the estimator's. With no `max_gap`, it is 50 samples."""

    def __init__(
        self, at: Ticks, clock: Clock, dt: float, max_gap: float | None, notes: Notes
    ) -> None:
        self._at, self._clock, self._dt = at, clock, dt
        self._max_gap, self._notes = max_gap, notes
        at.dt = at.dt or dt

    def advance(self, times: Array, later: Array, values: Array) -> tuple[list[Stretch], Array]:
        """Return the samples, and each row's time or NaN. `later` is a time's other reading."""
        at, used = self._at, np.full(len(times), np.nan)
        if at.judged < 3:
            self._check_rate(np.unique([*at.recent, *times]))
        stretches = [] if math.isnan(at.row) else [Stretch(0, at.tick)]
        for k, (time, other) in enumerate(zip(times.tolist(), later.tolist(), strict=True)):
            if other != time and abs(other - at.row - at.dt) < abs(time - at.row - at.dt):
                time = other
            changed = abs(time - at.row) > HOUR / 2 and self._clocks_changed(time)
            if not changed and time <= at.row and self._is_old(time, values[k]):
                self._open(time, values[k])
                used[k] = time if time == at.row else np.nan
                continue
            before, followed, at.repeats = at.row, at.follow, 0
            if (ticks := at.add(time, self._max_gap, changed)) is None:
                if stretches:
                    stretches[-1].stop = k
                    self._tell_of_new_run(before, time, changed)
                stretches.append(Stretch(k, None, [time]))
                at.start, at.length = time, 0
                at.opening, at.opened = [_checksum(time, values[k])] * (not self._clock.dated), time
            else:
                stretches[-1].times += ticks
                self._tell_of_rate(followed, ticks)
                self._open(time, values[k])
            used[k] = time
            at.length += 1
            if at.length == SHORTEST_RUN and self._clock.dated:
                at.covered = [*at.covered[-2 * _REMEMBERED_RUNS :], at.start, time]
            elif at.length > SHORTEST_RUN and self._clock.dated:
                at.covered[-1] = time
        return stretches, used

    def _clocks_changed(self, time: float) -> bool:
        at, clock = self._at, self._clock
        if not clock.dated or clock.zoned or clock.yearless:
            return False
        return bool(len(clock_changes(np.array([*at.recent[-SHORTEST_RUN:], time]))))

    def _open(self, time: float, row: Array) -> None:
        if 0 < len((at := self._at).opening) < WINDOW:
            at.opening.append(_checksum(time, row))
            at.opened = max(at.opened, time)

    def _is_old(self, time: float, row: Array) -> bool:
        """Tell a row that is late or sent again from a clock that starts anew."""
        at, moment = self._at, self._clock.moment
        if time == at.row:
            at.repeats += 1
            if at.repeats > SHORTEST_RUN and at.dt < at.step / 2:
                raise NloxError(
                    f"Several rows share each time in {self._clock.name!r}, so it is too coarse. "
                    "Choose another with --time, or count rows with --time none."
                )
            self._notes(f"A row repeats the time {moment(time)}, and gives no new sample.")
            return True
        if self._clock.dated:
            spans = zip(at.covered[::2], at.covered[1::2], strict=True)
            old = time >= at.start or any(first <= time <= last for first, last in spans)
        else:
            # A timer that restarts comes back to the run's first times, but with other values.
            is_far = time <= at.opened and at.row - time > at.longest(self._max_gap)
            restarts = is_far and _checksum(time, row) not in at.opening
            old = time >= at.start + at.dt / 2 and not restarts
        if old:
            self._notes(
                f"The row at {moment(time)} is older than the last sample, and is left out."
            )
        return old

    def _check_rate(self, rows: Array) -> None:
        """Find `dt` in the unit of the log's times, and refuse rows that are too slow for it."""
        at, clock, told = self._at, self._clock, list[str]()
        step = spacing(rows)[0] if len(rows) > SHORTEST_RUN else min(np.diff(rows), default=None)
        if step and clock.scale != 1 and abs(step / (self._dt * clock.scale) - 1) < JITTER:
            step = self._dt * clock.scale
        elif len(rows) < 3:
            step = None
        at.dt = observer_step(self._notes.source, clock, step, self._dt, None, told)
        at.judged = len(rows)
        for note in told:
            self._notes.once(note.removeprefix(f"{self._notes.source}: "))
        if step and self._max_gap is not None and self._max_gap < at.dt:
            raise NloxError(f"--max-gap {self._max_gap:g} is under one sample. Give a longer one.")

    def _tell_of_rate(self, followed: bool, ticks: list[float]) -> None:
        at = self._at
        if followed and not at.follow:
            rate = self._clock.duration(at.dt)
            self._notes(f"Its rows have another rate, and are resampled to {rate}.")
        elif at.follow and not followed:
            self._notes("Its rows keep to the observer's rate again.")
        if at.follow and len(ticks) > 1:
            self._notes(f"Rows are missing before {self._clock.moment(at.row)}; samples stand in.")

    def _tell_of_new_run(self, before: float, time: float, changed: bool) -> None:
        why = "The time goes back" if time < before else "There is a long gap"
        fix = "; see --max-gap" * (time > before)
        if changed:
            why, fix = "The clocks change", ". To keep one run, pass --timezone"
        moment = self._clock.moment(time)
        self._notes(f"{why} before {moment}, so the observer starts afresh{fix}.")


def _checksum(time: float, row: Array) -> int:
    return zlib.crc32(repr([time, *row.tolist()]).encode())


class Samples(NamedTuple):
    """Samples of one run, which starts with them if they are `cold`."""

    times: Array
    y: Array
    u_prev: Array
    cold: bool


@dataclass
class Carry:
    """What the next samples need of the rows so far.

    Attributes:
        rows: Each with its time first: the values in force at the last sample, and newer rows.
        held: The last cell that was not empty, for each signal.
        count: The rows of a log with no time column.
    """

    rows: list[list[float]] = field(default_factory=list)
    held: list[float] = field(default_factory=list)
    count: int = 0
    ticks: Ticks = field(default_factory=Ticks)


class Sampler:
    """`dt` is the estimator's; `row_time` is the user's time between rows that have none."""

    def __init__(
        self,
        carry: Carry,
        dt: float,
        row_time: float | None,
        max_gap: float | None,
        same_row: bool,
        notes: Notes,
    ) -> None:
        self._carry, self._dt, self._max_gap, self._notes = carry, dt, max_gap, notes
        self._same_row = same_row
        observer_step("", None, None, dt, row_time, [])
        self._told = row_time is not None

    @property
    def dt(self) -> float:
        """The sample time in the unit of the log's times."""
        return self._carry.ticks.dt or self._dt

    def sample(self, rows: Rows) -> tuple[list[Samples], Array]:
        """Return the samples that these rows complete, and each row's time, or NaN if not used."""
        columns = [column for column in rows.form.columns if column.role != "x"]
        outputs = sum(column.role == "y" for column in columns)
        held = np.array([column.held for column in columns])
        values = rows.values[:, : len(columns)]
        clock = rows.form.shown_clock
        if rows.times is None or rows.later is None or clock is None:
            return self._counted(rows, self._filled(values, held), outputs)
        # Signals that are logged on change are silent while all is steady.
        max_gap = self._max_gap or (math.inf if held[: outputs or None].all() else None)
        ticker = Ticker(self._carry.ticks, clock, self._dt, max_gap, self._notes)
        stretches, times = ticker.advance(rows.times, rows.later, values)
        used = ~np.isnan(times)
        table = np.column_stack([times, values])
        table[used, 1:] = self._filled(values[used], held)
        found = []
        for stretch in stretches:
            own = table[stretch.first : stretch.stop][used[stretch.first : stretch.stop]]
            if stretch.before is not None:
                own = np.vstack([self._carry.rows, own])
            ticks = np.array(stretch.times)
            if len(ticks):
                found.append(self._placed(own, ticks, stretch.before, outputs, held))
            self._keep(own, ticks[-1] if len(ticks) else stretch.before, held)
        return found, times

    def _counted(self, rows: Rows, values: Array, outputs: int) -> tuple[list[Samples], Array]:
        carry, stated = self._carry, rows.form.step
        if stated and not self._told and not same_dt(stated, self._dt):
            raise NloxError(
                f"It states a sample time of {stated:g} s, but the observer runs at dt = "
                f"{self._dt:g}. If each row is one sample, pass --dt {self._dt:g}."
            )
        if not (stated or self._told):
            self._notes.once(f"With no time column, its rows are taken as dt = {self._dt:g} apart.")
        times = np.arange(carry.count, carry.count + len(values), dtype=np.float64) * self._dt
        before = carry.rows or [[math.nan] * values.shape[1]]
        u_prev = (values if self._same_row else np.vstack([before, values[:-1]]))[:, outputs:]
        samples = Samples(times, values[:, :outputs], u_prev, not carry.count)
        carry.rows, carry.count = values[-1:].tolist(), carry.count + len(values)
        return [samples], times

    def _filled(self, values: Array, held: np.ndarray) -> Array:
        """Fill the empty cells of the held columns."""
        if not held.any():
            return values
        before = self._carry.held or [math.nan] * len(held)
        filled = pd.DataFrame(np.vstack([before, values])).ffill().to_numpy()
        self._carry.held = filled[-1].tolist()
        return np.where(held, np.where(filled[1:] == BAD, np.nan, filled[1:]), values)

    def _placed(
        self, rows: Array, ticks: Array, before: float | None, outputs: int, held: np.ndarray
    ) -> Samples:
        since = ticks if before is None else np.append(before, ticks)
        rows = rows.copy()
        if not np.diff(rows[:, 0]).all():
            # The first reading at a time counts, as its sample may be estimated already.
            first = 1 + np.flatnonzero(~held[: None if self._same_row else outputs])
            rows[:, first] = pd.DataFrame(rows[:, first]).groupby(rows[:, 0]).transform("first")
        if self._same_row:
            rows[:-1, 1 + outputs :] = rows[1:, 1 + outputs :]
        table = np.column_stack(
            [
                grid.placed("yu"[j >= outputs], rows[:, 0], column, since, self.dt, held=held[j])
                for j, column in enumerate(rows[:, 1:].T)
            ]
        )
        if before is None:
            table = np.vstack([np.full(len(held), np.nan), table])
        return Samples(ticks, table[1:, :outputs], table[:-1, outputs:], before is None)

    def _keep(self, rows: Array, tick: float | None, held: np.ndarray) -> None:
        assert tick is not None
        old = np.searchsorted(rows[:, 0], tick - grid.slack_at(self.dt, tick))
        in_force = [tick - 2 * self.dt]
        for column, is_held in zip(rows[:old, 1:].T, held, strict=True):
            known = column if is_held else column[~np.isnan(column)]
            in_force.append(float(known[-1]) if len(known) else math.nan)
        self._carry.rows = [in_force, *rows[old:].tolist()]
