"""Turns the cells of new rows into numbers and times, by the form that the first rows had."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.units import check_unit
from nlox_ctrl.live.form import ENOUGH_ROWS, Column, Form
from nlox_ctrl.live.notes import Notes
from nlox_ctrl.logs.cells import is_stamp, plain, shared_mark, to_numbers
from nlox_ctrl.logs.interpreting import BAD
from nlox_ctrl.logs.layout import Row
from nlox_ctrl.logs.options import Options, as_list
from nlox_ctrl.logs.stamps import DAY, Stamps, past_midnight, to_stamps
from nlox_ctrl.logs.time_column import find_clock
from nlox_ctrl.logs.zones import offsets_of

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
