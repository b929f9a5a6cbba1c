"""What the reader decides from a table's first rows, kept as data to read its later rows by."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.units import check_unit
from nlox_ctrl.live.notes import Notes
from nlox_ctrl.logs.cells import shared_mark, to_numbers
from nlox_ctrl.logs.interpreting import BAD, as_written, held_names, possible
from nlox_ctrl.logs.joining import Signal, unknown_column
from nlox_ctrl.logs.lab import lab_signals
from nlox_ctrl.logs.log import Clock
from nlox_ctrl.logs.long_format import find_long
from nlox_ctrl.logs.names import find, match
from nlox_ctrl.logs.options import DATE_ORDERS, Options, as_list
from nlox_ctrl.logs.reading import by_clock, check_columns_were_found
from nlox_ctrl.logs.stamps import as_texts, to_stamps
from nlox_ctrl.logs.table import Table
from nlox_ctrl.logs.time_column import from_stamps, times_of
from nlox_ctrl.logs.zones import both_passes

# This many rows show what a column holds.
ENOUGH_ROWS = 20
_WHOLE = "Read it as a whole, with no --follow, --state or standard input."
_ONE_ROW = f"A live log must have one row for each time, with all signals. {_WHOLE}"


class NotYetError(NloxError):
    """These rows do not show the form. More rows, or those of another table, may."""


@dataclass(frozen=True)
class Wanted:
    """The signals that must be there, with their units; the states that a lab may report; and the
    column that says when those were sampled."""

    signals: Sequence[Signal]
    units: dict[str, str]
    lab: Sequence[str] = ()
    lab_time: str | None = None

    def check_unit(self, signal: str, unit: str) -> None:
        check_unit(signal, unit, "the log", self.units.get(signal, ""), "the observer")


@dataclass
class Column:
    """A signal's place in a row. Its decimal mark and its cells' unit stay once they are seen."""

    role: str
    signal: str
    place: int
    held: bool
    mark: str | None = None
    suffix: str | None = None


@dataclass
class Form:
    """How the rows of a table are read.

    Attributes:
        names: The name of each cell in a row.
        clock: The time column as it is written; `zone` is yet to be applied to it.
        time_places: The cell of the time, and that of the date if it has its own.
        twins: The cells of the time columns that other signals have. They must agree with it.
        lab_time: The cell that says when a lab result was sampled.
        step: The sample time that the settings mention, in a log with no time column.
        mark: The file's decimal mark, once a cell has proved it. So is `order`, for the dates.
    """

    names: list[str]
    columns: list[Column]
    clock: Clock | None = None
    zone: str | None = None
    time_places: list[int] = field(default_factory=list)
    twins: list[int] = field(default_factory=list)
    lab_time: int | None = None
    step: float | None = None
    mark: str | None = None
    order: str | None = None

    @classmethod
    def of(cls, table: Table, options: Options, wanted: Wanted) -> Form:
        """Take the decisions that the reader of whole files makes for these rows."""
        table, *others = [table] if options.time else by_clock(table)
        # In a row or two, the lab's times could pass for the log's own.
        spared = wanted.lab_time and match(wanted.lab_time, table.frame.columns)
        frame = table.frame.drop(columns=spared) if spared else table.frame
        try:
            log = as_written("It", replace(table, frame=frame), options)
        except NloxError as error:
            raise NotYetError(str(error)) from None
        if others or (log.clock and find_long(log, frame, None, None)):
            raise NloxError(_ONE_ROW)
        at = {place: name for name, place in table.places.items()}
        form = cls([at.get(j, "") for j in range(max(at) + 1)], [], twins=table.twins)
        for signal in [*wanted.signals, *lab_signals(wanted.lab, wanted.signals, [log])]:
            name = signal.column(log)
            if name not in table.places:
                raise NotYetError(str(unknown_column(signal, [log])).removeprefix("It: "))
            if name in table.ambiguities:
                raise NotYetError(table.ambiguities[name])
            if name in log.text_columns and signal.role != "x" and len(log) >= ENOUGH_ROWS:
                raise NloxError(
                    f"Column {name!r} holds words. List those for a gap with --missing."
                )
            wanted.check_unit(signal.name, log.units.get(name, ""))
            held = name in held_names(log, options)
            form.columns.append(Column(signal.role, signal.name, table.places[name], held))
        if wanted.lab_time and any(column.role == "x" for column in form.columns):
            form.lab_time = table.places[find(wanted.lab_time, table.places)]
        try:
            check_columns_were_found([log], options)
        except NloxError as error:
            raise NotYetError(str(error)) from None
        if log.clock is None or log.times is None or log.clock.stated:
            form.step = table.step if log.clock else None
            if form.lab_time is not None:
                raise NotYetError("--state-time needs a time column. Give --time.")
            return form
        if log.clock.ambiguity:
            raise NloxError(log.clock.ambiguity)
        steps = np.diff(log.times)
        if (steps < 0).sum() > max((steps > 0).sum(), 1):
            raise NloxError(f"Its newest row is the first, so it cannot be followed. {_WHOLE}")
        form.clock = replace(log.clock, offsets=())
        if table.step is None or log.clock.name != table.time:
            form.time_places = [table.places[name] for name in log.clock.columns]
        if log.clock.dated and not (log.clock.zoned or log.clock.offsets):
            form.zone = log.clock.zone or options.timezone
        # Another column may have settled the order of day and month.
        orders = {words: order for order, words in DATE_ORDERS.items()}
        form.order = options.dates or orders.get(log.how.get("dates", ""))
        return form

    @property
    def shown_clock(self) -> Clock | None:
        """The clock of the times that come out, which are in UTC if a zone is applied."""
        in_utc = self.clock and self.zone and replace(self.clock, zoned=True, written=True)
        return in_utc or self.clock


@dataclass
class Anchor:
    """The last time's cells and its seconds. They carry the day past midnight, and the zone."""

    cells: list[str] = field(default_factory=list)
    time: float = 0.0


@dataclass
class Cells:
    """Some rows of a form, in numbered columns. `european` says that `1.234` may be thousands."""

    frame: pd.DataFrame
    form: Form
    options: Options
    european: bool

    def values(self, wanted: Wanted, notes: Notes) -> Array:
        """Return a column for each signal. In a held one, `BAD` marks a cell that ends the hold."""
        form, options, found = self.form, self.options, []
        missing, censored = as_list(options.missing), options.censored
        for column in form.columns:
            cells, name = self.frame[column.place], form.names[column.place]
            column.mark = column.mark or shared_mark([cells])
            mark = column.mark or options.decimal or form.mark
            for unit in (column.suffix, ""):
                numbers = to_numbers(
                    cells, mark, missing, european=self.european, censored=censored, unit=unit
                )
                if numbers is not None:
                    break
            assert numbers is not None
            known, ambiguity = ~np.isnan(numbers.values), numbers.ambiguity
            pointed = [] if mark else [cell for cell in cells[known] if "." in str(cell)]
            if pointed and self.european and len(cells) < ENOUGH_ROWS:
                ambiguity = f"{pointed[0]!r} may hold thousands. Pass --decimal point or comma."
            if ambiguity:
                raise NloxError(f"Column {name!r}: {ambiguity}")
            column.mark = "." if pointed else column.mark
            if column.suffix is None and known.any():
                wanted.check_unit(column.signal, numbers.unit)
                column.suffix = numbers.unit
            if numbers.note:
                notes(f'Column "{name}": {numbers.note}')
            bad = column.held and numbers.bad is not None and numbers.bad
            found.append(np.where(bad, BAD, numbers.values))
        return np.column_stack(found)

    def times(self, anchor: Anchor) -> tuple[Array, Array]:
        """Return each row's time twice; the second is later in an hour that occurs twice."""
        form, clock = self.form, self.form.clock
        assert clock is not None
        if not all(self.frame[j].equals(self.frame[form.twins[0]]) for j in form.twins):
            raise NloxError(_ONE_ROW)
        cells = [self.frame[place] for place in form.time_places]
        wraps = clock.stamped or clock.digits is not None
        if anchored := wraps and len(anchor.cells) == len(cells):
            pairs = zip(anchor.cells, cells, strict=True)
            cells = [pd.Series([first, *as_texts(rest)], dtype=object) for first, rest in pairs]
        times = possible(clock, self._stamps(cells) if clock.stamped else self._counted(cells[0]))
        if anchored and not np.isnan(times[0]):
            times += round(anchor.time - times[0])
        if len(known := np.flatnonzero(~np.isnan(times))):
            anchor.cells = [str(column.iloc[known[-1]]) for column in cells]
            anchor.time = float(times[known[-1]])
        return both_passes(times[anchored:], form.zone)

    def lab_times(self, near: Array) -> Array:
        """Return when the results in the rows were sampled; `near` is when they were logged."""
        form, options = self.form, self.options
        if form.lab_time is None:
            return np.full(len(near), np.nan)
        cells = self.frame[form.lab_time]
        stamps = to_stamps(cells, options.dates or form.order, options.timezone, share=0)
        if stamps is None:
            return both_passes(self._counted(cells), form.zone)[0]
        times = stamps.seconds
        if stamps.other is not None:
            other = stamps.other.seconds
            times = np.where(np.abs(other - near) < np.abs(times - near), other, times)
        return both_passes(times, None if stamps.zoned else form.zone)[0]

    def _stamps(self, cells: list[pd.Series]) -> Array:
        form, options, stamps = self.form, self.options, {}
        for place, column in zip(form.time_places, cells, strict=True):
            name = form.names[place]
            own = to_stamps(column.rename(name), form.order, options.timezone, share=0)
            if own is None:
                return np.full(len(column), np.nan)
            stamps[name] = own
        clock, times = from_stamps(next(iter(stamps)), stamps)
        if clock.ambiguity:
            raise NloxError(clock.ambiguity)
        form.order = form.order or next((s.order for s in stamps.values() if s.order), None)
        return times

    def _counted(self, cells: pd.Series) -> Array:
        clock, mark = self.form.clock, self.options.decimal or self.form.mark
        numbers = to_numbers(cells, mark, []) or to_numbers(cells, mark, [], unit="")
        assert clock is not None and numbers is not None
        if numbers.ambiguity:
            raise NloxError(f"Column {clock.name!r}: {numbers.ambiguity}")
        return times_of(clock, numbers.values)
