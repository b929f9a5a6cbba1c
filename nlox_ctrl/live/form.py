"""A log's form, from its first lines, and the numbers and times of new rows by that form."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.units import check_unit
from nlox_ctrl.live.notes import Notes
from nlox_ctrl.logs.cells import is_stamp, plain, shared_mark, to_numbers
from nlox_ctrl.logs.delimited import TextFile
from nlox_ctrl.logs.formats import open_tables
from nlox_ctrl.logs.grid import SHORTEST_RUN
from nlox_ctrl.logs.interpreting import BAD, held_names, interpret
from nlox_ctrl.logs.joining import Signal, unknown_column
from nlox_ctrl.logs.lab import lab_signals
from nlox_ctrl.logs.layout import Row
from nlox_ctrl.logs.log import Clock, Log
from nlox_ctrl.logs.names import find, match
from nlox_ctrl.logs.options import DATE_ORDERS, SEPARATORS, Options, as_list
from nlox_ctrl.logs.reading import by_clock, check_columns_were_found
from nlox_ctrl.logs.sections import has_time_word
from nlox_ctrl.logs.stamps import DAY, Stamps, past_midnight, to_stamps
from nlox_ctrl.logs.table import Table
from nlox_ctrl.logs.time_column import find_clock, partner_of
from nlox_ctrl.logs.zones import offsets_of

# This many rows show what a column holds.
ENOUGH_ROWS = 20
_WHOLE = "Read it as a whole, with no --follow, --state or standard input."


class NotYetError(NloxError):
    """The lines so far do not show the form. More lines may."""


@dataclass
class Column:
    """A signal's place in a row. Its decimal mark and its cells' unit stay once they are seen."""

    role: str
    signal: str
    place: int
    unit: str
    held: bool
    mark: str | None = None
    suffix: str | None = None


@dataclass
class Form:
    """How the rows of a log are read.

    Attributes:
        names: The name of each cell in a row.
        clock: The time column as it is written; `zone` is yet to be applied to it.
        time_places: The cell of the time, and that of the date if it has its own.
        lab_time: The cell that says when a lab result was sampled.
        step: The sample time that the header states, in a log with no time column.
        mark: The file's decimal mark, once a cell has proved it. So is `order`, for the dates.
    """

    separator: str
    quoted: bool
    names: list[str]
    columns: list[Column]
    clock: Clock | None = None
    stamped: bool = False
    zone: str | None = None
    time_places: list[int] = field(default_factory=list)
    lab_time: int | None = None
    step: float | None = None
    mark: str | None = None
    order: str | None = None

    @property
    def shown_clock(self) -> Clock | None:
        """The clock of the times that come out, which are in UTC if a zone is applied."""
        return (
            replace(self.clock, zoned=True, written=True)
            if self.clock and self.zone
            else self.clock
        )


@dataclass(frozen=True)
class Wanted:
    """The signals that must be there, the states that a lab may report, and its column of times."""

    signals: Sequence[Signal]
    lab: Sequence[str] = ()
    lab_time: str | None = None


def find_form(
    lines: Sequence[str], options: Options, wanted: Wanted, *, final: bool
) -> tuple[Form, int]:
    """Return the form and the first row of data. With `final`, no more lines will come."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "head.csv")
        path.write_bytes("".join(f"{line}\n" for line in lines).encode())
        try:
            table = open_tables(path, replace(options, encoding="utf-8"))[0]
            quoted = TextFile.of(path, "utf-8", zipped=False).quoted
            log = _as_log(table, options, wanted.lab_time)
        except NloxError as error:
            raise NotYetError(str(error)) from None
    if "long" in log.how or (not options.time and len(by_clock(table)) > 1):
        raise NloxError(f"A live log must have one row for each time, with all signals. {_WHOLE}")
    names = [""] * table.width
    for name, place in table.places.items():
        names[place] = name
    separator = SEPARATORS.get(table.how["separator"], table.how["separator"])
    form = Form(separator, quoted, names, _columns(table, log, options, wanted))
    if wanted.lab_time and any(column.role == "x" for column in form.columns):
        form.lab_time = table.places[find(wanted.lab_time, table.places)]
    if not final and len(table.frame) < SHORTEST_RUN - 1 and _may_hide_clock(form, log, options):
        raise NotYetError(
            f"Its time column is not evident before row {SHORTEST_RUN - 1}. To start at once, "
            "name it with --time, or pass --time none."
        )
    check_columns_were_found([log], options)
    if "sample time" in log.how and log.clock and log.clock.name == table.time:
        form.step = float(log.how["sample time"].split()[0])
    elif log.clock:
        _add_clock(form, table, log, options)
    if form.lab_time is not None and form.clock is None:
        raise NloxError("--state-time needs a time column. Give --time.")
    return form, table.start


def _as_log(table: Table, options: Options, lab_time: str | None) -> Log:
    # In a row or two, the lab's times could pass for the log's own.
    spared = lab_time and match(lab_time, table.frame.columns)
    frame = table.frame.drop(columns=spared) if spared else table.frame
    with np.errstate(all="ignore"):
        return interpret("It", replace(table, frame=frame), options)


def _columns(table: Table, log: Log, options: Options, wanted: Wanted) -> list[Column]:
    held, columns = held_names(log, options), []
    for signal in [*wanted.signals, *lab_signals(wanted.lab, wanted.signals, [log])]:
        name = signal.column(log)
        if name not in table.places:
            raise NotYetError(str(unknown_column(signal, [log])).removeprefix("It: "))
        if name in table.ambiguities:
            raise NotYetError(table.ambiguities[name])
        if name in log.text_columns and signal.role != "x" and len(log) >= ENOUGH_ROWS:
            raise NloxError(f"Column {name!r} holds words. List those for a gap with --missing.")
        unit = log.units.get(name, "")
        columns.append(Column(signal.role, signal.name, table.places[name], unit, name in held))
    return columns


def _may_hide_clock(form: Form, log: Log, options: Options) -> bool:
    """Tell whether more rows could show a time column, or that its numbers count days."""
    if options.counts_rows:
        return False
    if log.clock and log.times is not None:
        counts = log.times[0] % 693_960
        return not log.clock.unit and 30_000 < counts < 70_000
    used = {form.lab_time, *(column.place for column in form.columns)}
    return any(
        has_time_word([name])
        or (name in log.columns and (name == "column1" or log.columns[name][0] > 9e8))
        for place, name in enumerate(form.names)
        if place not in used
    )


def _add_clock(form: Form, table: Table, log: Log, options: Options) -> None:
    assert log.clock is not None
    name = log.clock.name
    if log.clock.steps_ambiguous:
        raise NloxError(log.clock.ambiguity)
    found = {n: to_stamps(table.frame[n], options.dates, options.timezone) for n in table.places}
    stamps = {n: s for n, s in found.items() if s and table.places[n] != form.lab_time}
    form.stamped = name in stamps
    parts = [name, *filter(None, [partner_of(name, stamps) if form.stamped else None])]
    form.time_places = [table.places[part] for part in parts]
    numbers = {} if form.stamped else {name: log.columns[name]}
    own = find_clock({n: stamps[n] for n in parts if n in stamps}, numbers, log.units, name)
    assert own is not None
    form.clock, steps = own[0], np.diff(own[1])
    if (steps < 0).sum() > max((steps > 0).sum(), 1):
        raise NloxError(f"Its newest row is the first, so it cannot be followed. {_WHOLE}")
    if "time zone" in log.how:
        form.zone = form.clock.zone or options.timezone
    # Another column may have settled the order of day and month.
    orders = {words: order for order, words in DATE_ORDERS.items()}
    form.order = options.dates or (orders.get(log.how.get("dates", "")) if form.stamped else None)
    if log.clock.ambiguity:
        raise NloxError(log.clock.ambiguity)
    form.clock = replace(form.clock, ambiguity="", offsets=())


_LATEST = 2.534e11


@dataclass
class Anchor:
    """The last time's cells and its seconds. They carry the day past midnight, and the zone."""

    cells: list[str] = field(default_factory=list)
    time: float = 0.0


class Cells:
    """Reads rows of one form. `units` are those that the estimator has."""

    def __init__(
        self, form: Form, anchor: Anchor, options: Options, units: dict[str, str], notes: Notes
    ) -> None:
        self._form, self._anchor, self._options = form, anchor, options
        self._units, self._notes = units, notes
        for column in form.columns:
            self._check_unit(column, column.unit)

    def values(self, rows: Sequence[Row]) -> Array:
        """Return a column for each signal. In a held one, `BAD` marks a cell that ends the hold."""
        form = self._form
        if not (form.mark or self._options.decimal):
            form.mark = shared_mark(_column(rows, place) for place in range(len(form.names)))
        return np.column_stack([self._numbers(c, _column(rows, c.place)) for c in form.columns])

    def _check_unit(self, column: Column, unit: str) -> None:
        check_unit(
            column.signal, unit, "the log", self._units.get(column.signal, ""), "the observer"
        )

    def _numbers(self, column: Column, cells: pd.Series) -> Array:
        options, name = self._options, self._form.names[column.place]
        column.mark = column.mark or shared_mark([cells])
        mark, european = (
            column.mark or options.decimal or self._form.mark,
            self._form.separator == ";",
        )
        how = {"european": european, "censored": options.censored}
        missing = as_list(options.missing)
        numbers = to_numbers(cells, mark, missing, unit=column.suffix, **how)  # type: ignore[arg-type]
        if numbers is None:
            numbers = to_numbers(cells, mark, missing, unit="", **how)  # type: ignore[arg-type]
        assert numbers is not None
        ambiguity, pointed = numbers.ambiguity, []
        if mark is None:
            pointed = [cell for cell in cells[~np.isnan(numbers.values)] if "." in cell]
        if pointed and european and len(cells) < ENOUGH_ROWS:
            ambiguity = (
                f"{pointed[0]!r} may hold thousands. Pass --decimal point or --decimal comma."
            )
        if ambiguity:
            raise NloxError(f"Column {name!r}: {ambiguity}")
        column.mark = "." if pointed else column.mark
        if column.suffix is None and not np.isnan(numbers.values).all():
            self._check_unit(column, numbers.unit)
            column.suffix = numbers.unit
        if numbers.note:
            self._notes(f'Column "{name}": {numbers.note}')
        if column.held and numbers.bad is not None:
            return np.where(numbers.bad, BAD, numbers.values)
        return numbers.values

    def times(self, rows: Sequence[Row]) -> tuple[Array, Array]:
        """Return each row's time twice; the second is later in an hour that occurs twice."""
        form, anchor = self._form, self._anchor
        assert form.clock is not None
        cells = [_column(rows, place) for place in form.time_places]
        if anchored := len(anchor.cells) == len(cells):
            cells = [
                pd.Series([a, *c], dtype=object) for a, c in zip(anchor.cells, cells, strict=True)
            ]
        with np.errstate(all="ignore"):
            times = self._stamps(cells) if form.stamped else self._counted(cells[0])
            times = np.where(np.abs(times) < (_LATEST if form.clock.dated else 1e18), times, np.nan)
        if anchored and not np.isnan(times[0]):
            times += round(anchor.time - times[0])
        if len(known := np.flatnonzero(~np.isnan(times))):
            anchor.cells, anchor.time = [c[known[-1]] for c in cells], float(times[known[-1]])
        return self._in_utc(times[anchored:])

    def lab_times(self, rows: Sequence[Row], near: Array) -> Array:
        """Return when the results in some rows were sampled; `near` is when they were logged."""
        form = self._form
        if form.lab_time is None or form.clock is None:
            return np.full(len(rows), np.nan)
        cells = _column(rows, form.lab_time)
        stamps = self._to_stamps(cells)
        if stamps is None:
            return self._in_utc(self._counted(cells))[0]
        times = stamps.seconds
        if stamps.other is not None:
            other = stamps.other.seconds
            times = np.where(np.abs(other - near) < np.abs(times - near), other, times)
        return times if stamps.zoned else self._in_utc(times)[0]

    def _in_utc(self, times: Array) -> tuple[Array, Array]:
        if not self._form.zone:
            return times, times
        first, second = offsets_of(times, self._form.zone, strict=False)
        # A time that the clocks skip is no time at all.
        times = np.where(first < second, np.nan, times)
        return times - first, times - second

    def _to_stamps(self, cells: pd.Series) -> Stamps | None:
        order, zone = self._options.dates or self._form.order, self._options.timezone
        if (stamps := to_stamps(cells, order, zone)) is not None:
            return stamps
        # Among a few rows, most may be remarks.
        return to_stamps(cells.where([is_stamp(plain(str(c))) for c in cells]), order, zone)

    def _stamps(self, cells: list[pd.Series]) -> Array:
        form = self._form
        names = [form.names[place] for place in form.time_places]
        stamps = {
            name: own
            for name, column in zip(names, cells, strict=True)
            if (own := self._to_stamps(column.rename(name)))
        }
        found = find_clock(stamps, {}, {}, names[0]) if len(stamps) == len(names) else None
        if found is None:
            return np.full(len(cells[0]), np.nan)
        if found[0].ambiguity:
            raise NloxError(found[0].ambiguity)
        form.order = form.order or next((s.order for s in stamps.values() if s.order), None)
        return found[1]

    def _counted(self, cells: pd.Series) -> Array:
        clock, mark = self._form.clock, shared_mark([cells]) or self._options.decimal
        numbers = to_numbers(cells, mark or self._form.mark, [], unit=None)
        numbers = numbers or to_numbers(cells, mark or self._form.mark, [], unit="")
        assert clock is not None and numbers is not None
        if numbers.ambiguity:
            raise NloxError(f"Column {clock.name!r}: {numbers.ambiguity}")
        values = numbers.values
        if clock.written and not np.isnan(values).all():
            found = find_clock({}, {clock.name: values}, {}, clock.name)
            return found[1] if found else values
        times = values * clock.scale + clock.offset
        if clock.scale != DAY:
            return times
        return times.round(3) if clock.dated else past_midnight(times.round(3))


def _column(rows: Sequence[Row], place: int) -> pd.Series:
    return pd.Series([row[place] or None for row in rows], dtype=object)
