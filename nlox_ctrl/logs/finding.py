"""Finds the tables among the rows of a text or a sheet, and has the chosen ones read."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.logs.cells import FAULT_WORD, SWITCH_WORDS, Kind, kind, number, plain
from nlox_ctrl.logs.layout import HEAD_ROWS, Layout, Row, find_layout, stated_step
from nlox_ctrl.logs.names import TIME_NAME
from nlox_ctrl.logs.options import Options, as_list, check_size
from nlox_ctrl.logs.sections import Part, Rows, Section, parts_of, sections, united
from nlox_ctrl.logs.stamps import to_stamps
from nlox_ctrl.logs.table import FoundTable, Table, chosen

_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|count"
    r"|std\.? ?(dev\.?)?|stdev|standard deviation)( values?)?:?|```",
    re.IGNORECASE,
)
_LAST_ROWS = 6


def drop_remarks(table: Table, missing: Sequence[str]) -> None:
    """Remove such rows, and count them in a note. The other rows keep their index."""
    _drop_totals_below(table)
    frame = table.frame
    if frame.shape[1] < 2 or frame.dtypes.iloc[0].kind != "O":
        return
    first = frame.iloc[:, 0]
    sample = first.dropna().iloc[:: len(first) // 100 + 1].tolist()
    if 2 * sum(kind(str(cell)) is Kind.VALUE for cell in sample) <= len(sample):
        return
    numeric = [column for _, column in frame.items() if column.dtype.kind in "biuf"]
    bare = np.ones(len(frame), dtype=bool)
    for column in numeric:
        bare &= column.isna().to_numpy()
        if not bare.any():
            break
    # Totals have numbers, so only a look at the first cell finds them. They are near an end.
    bare[:20] = bare[-20:] = True
    rows = np.flatnonzero(bare & first.notna().to_numpy())
    gaps = {word.casefold() for word in missing} | set(SWITCH_WORDS)
    worded = [
        k
        for k, cell in zip(rows, first.iloc[rows].tolist(), strict=True)
        if isinstance(cell, str) and kind(cell) is Kind.TEXT and cell.strip().lower() not in gaps
    ]
    cells = frame.iloc[worded].to_numpy(object)
    remarks = [k for k, row in zip(worded, cells, strict=True) if is_remark(row)]
    if remarks:
        table.frame = frame.drop(index=frame.index[remarks])
        table.notes.append(
            f"{len(remarks):,} rows of remarks or totals, such as "
            f"{str(first.iloc[remarks[0]])[:40]!r}, are no samples; left out."
        )


def is_remark(row: Iterable[Any]) -> bool:
    """Tell whether a row that starts with a word is a remark or a total."""
    cells = [str(cell).strip() for cell in row if not pd.isna(cell)]
    if _SUMMARY.fullmatch(cells[0]):
        return True
    # One word in several cells, such as OVER, is a sample that was missed.
    missed = len(cells) > 1 and (len(set(cells)) == 1 or all(map(FAULT_WORD.search, cells)))
    return not missed and not any(kind(cell) is Kind.VALUE for cell in cells)


def _drop_totals_below(table: Table) -> None:
    frame = table.frame
    for row, cells in enumerate(frame.tail(_LAST_ROWS).to_numpy(object)):
        first = next((cell for cell in cells if not pd.isna(cell)), None)
        if isinstance(first, str) and _SUMMARY.fullmatch(first.strip()):
            end = max(len(frame) - _LAST_ROWS, 0) + row
            data_follows = any(kind(str(c)) is Kind.VALUE for c in frame.iloc[end:, 0].dropna())
            labelled = isinstance(cells[0], str) and data_follows
            if not labelled and not frame.iloc[:end].tail(100).isin([first]).any(axis=None):
                table.frame = frame.iloc[:end]
                table.notes.append(
                    f"The {len(frame) - end} rows from {first!r} on are not data; left out."
                )
            break


def add_stated_time(
    table: Table, names: Sequence[str], above: Sequence[Sequence[Row]], counts: Sequence[int]
) -> None:
    """`above` has the rows above each of the table's sections, and `counts` their lengths."""
    step, frame = stated_step(above[0]), table.frame
    if step is None or not len(frame):
        return
    clocks = [name for name in frame if TIME_NAME.fullmatch(name)]
    if any(frame[name].notna().any() for name in clocks):
        if step.own:
            table.units |= {name: table.units.get(name) or "s" for name in clocks}
        return
    name = next(iter(clocks), "time")
    rows = frame.index.to_numpy()
    kept = np.arange(len(frame))
    section = np.searchsorted(np.cumsum(counts), rows, side="right").clip(max=len(counts) - 1)
    within = kept - np.searchsorted(section, section)
    starts = _starts(above) if step.own else None
    times = kept * step.seconds if starts is None else starts[section] + within * step.seconds
    table.frame = frame.assign(**{name: times})
    table.units[name] = "s"
    table.time, table.stated = name, not step.own
    table.how["sample time"] = f"{step.seconds:g} s, from {step.key}"


def _starts(above: Sequence[Sequence[Row]]) -> np.ndarray | None:
    """Return when each section starts, by its `X0`, or else by its `Date` and `Time`."""

    def values(key: str) -> list[str]:
        found = (
            [row[1] for row in rows if len(row) > 1 and re.fullmatch(key, row[0], re.IGNORECASE)]
            for rows in above
        )
        return [next((plain(c) for c in reversed(f) if kind(c) is Kind.VALUE), "") for f in found]

    starts = np.array([number(text.replace(",", "."), ".") for text in values("x0")])
    if not np.isnan(starts).any() and (np.diff(starts) > 0).all():
        return starts
    stamps = to_stamps(
        pd.Series(map(" ".join, zip(values("date"), values("time"), strict=True))), None
    )
    if stamps is not None and (np.diff(stamps.seconds) > 0).all():
        return np.nan_to_num(starts[0]) + np.round(stamps.seconds - stamps.seconds[0], 6)
    return None


# The first row, and the row after the last or None for the file's end.
Span = tuple[int, int | None]
# Reads the rows in some spans, given the first of them as text. It also counts each span's rows.
Reader = Callable[[Layout, Sequence[Row], Sequence[Span]], tuple[Table, Sequence[int]]]
_DETAIL_ROWS = 60


class Tables:
    """The tables among some rows."""

    _reader: Reader

    def __init__(self, rows: Rows, options: Options) -> None:
        self._rows, self._options = rows, options
        check_size("It", max(map(len, rows.cells), default=0), "columns")
        if options.header and rows.cells and not rows.cells[0]:
            raise NloxError(f"Its row {options.header} is empty. Give --header the row of names.")
        self._sections = sections(rows.cells, header_first=bool(options.header))
        if options.header == 0 and self._sections:
            whole = [k for section in self._sections for k in section.data]
            self._sections = [Section(0, None, False, whole)]
        by_title = options.table is not None and not str(options.table).isdecimal()
        parts = parts_of(rows, self._sections, by_title=by_title)
        best = max(parts, key=lambda part: self._candidate([part]).weight, default=None)
        best = parts[0] if options.header and parts else best
        listed = [part for part in parts if part is best or part.listed]
        self._groups = [[part] for part in listed] if by_title else united(listed)

    @property
    def shape(self) -> list[list[list[Span]]]:
        """The spans of each table, to compare two searches."""
        return [[[self._span(s) for s in p.sections] for p in group] for group in self._groups]

    def best(self) -> tuple[FoundTable, list[int]] | None:
        """Return the weightiest table, and the numbers of some of its rows."""
        if not self._groups:
            return None
        group = max(self._groups, key=lambda group: self._candidate(group).weight)
        return self._candidate(group), [self._rows.numbers[k] for k in group[0].sections[0].data]

    def read(self, reader: Reader) -> list[Table]:
        if not self._groups or self._ends_with_names():
            advice = (
                " below its names. Check --header"
                if self._options.header
                else (". Check that it is the log, and its --separator")
            )
            raise NloxError(f"It has no rows of numbers{advice}.")
        self._reader = reader
        candidates = [self._candidate(group) for group in self._groups]
        tables = chosen(candidates, self._options.table, 0 if self._options.header else None)
        used = {id(s) for group in self._groups for part in group for s in part.sections}
        first = self._groups[tables[0].number - 1][0].sections[0].top
        if left := [
            k for s in self._sections if id(s) not in used and s.top > first for k in s.data
        ]:
            example = next(filter(None, self._rows.cells[left[0]]))[:40]
            tables[0].notes.append(
                f"{len(left):,} rows of settings or totals among or below the data, such as "
                f"{example!r}, are left out."
            )
        return tables

    def _ends_with_names(self) -> bool:
        """Tell whether the file has settings and a header, but no data yet."""
        best, last = self.best(), next(filter(any, reversed(self._rows.cells)))
        if best is None or best[0].timed or best[0].loglike or self._options.table:
            return False
        worded = not any(kind(cell) is Kind.VALUE for cell in last)
        return worded and any(map(TIME_NAME.fullmatch, last))

    def _candidate(self, group: list[Part]) -> FoundTable:
        part, rows = group[0], sum(member.rows for member in group)
        first = self._rows.numbers[part.sections[0].data[0]] + 1
        place = f"{rows:,} row{'s' * (rows > 1)} from row {first}"
        size, title = sum(member.size for member in group), "".join(part.titles[:1])
        facts = part.names, size, part.timed, part.loglike
        return FoundTable(title, place, *facts, partial(self._load, group), part.joinable)

    def _span(self, section: Section) -> Span:
        """Return a section's rows of data, with the rows of gaps at its ends."""
        cells, numbers = self._rows.cells, self._rows.numbers
        start, stop = section.data[0], section.data[-1] + 1
        while start > section.top and _only_gaps(cells[start - 1]):
            start -= 1
        if section is self._sections[-1]:
            return numbers[start], None
        while _only_gaps(cells[stop]):
            stop += 1
        return numbers[start], numbers[stop]

    def _load(self, group: list[Part], main: bool) -> Table:
        first = self._part(group[0], main)
        if len(group) == 1:
            return first
        tables = [first, *(self._part(part, False) for part in group[1:])]
        for table in tables[1:]:
            clashes = {
                n: u for n, u in table.units.items() if u and first.units.get(n, u) not in (u, "")
            }
            renamed = {name: f"{name} [{unit}]" for name, unit in clashes.items()}
            table.frame = table.frame.rename(columns=renamed)
            first.units = {renamed.get(n, n): u for n, u in table.units.items()} | first.units
            first.notes += table.notes
            first.ambiguities |= table.ambiguities
        first.frame = pd.concat([table.frame for table in tables]).sort_index(kind="stable")
        first.notes.append(
            f"Its header changes {len(group) - 1} times; columns are matched by name."
        )
        return first

    def _part(self, part: Part, main: bool) -> Table:
        cells, numbers = self._rows.cells, self._rows.numbers
        section, options = part.sections[0], self._options
        top, stop = section.top, section.data[-1] + 1
        header = min(options.header, 1) if options.header is not None and top == 0 else None
        options = replace(options, header=header, names=options.names if main else None)
        rows = cells[top : min(stop, section.data[0] + HEAD_ROWS)]
        details = cells[max(section.data[0] - _DETAIL_ROWS, 0) : top]
        layout = find_layout(rows, options, details)
        spans = [self._span(member) for member in part.sections]
        spans[0] = numbers[top + layout.start], spans[0][1]
        data = rows[layout.start :]
        header = None if layout.header is None else numbers[top + layout.header]
        names = [part.renamed.get(name, name) for name in layout.names]
        layout = replace(layout, start=spans[0][0], header=header, names=names)
        table, counts = self._reader(layout, data, spans)
        if len(titles := dict.fromkeys(part.titles)) > 1:
            table.notes.append(
                f"The sections {listing(titles)} have the same names, and are read as one table. "
                "--table TITLE reads one of them."
            )
        drop_remarks(table, as_list(options.missing))
        above = [cells[max(s.data[0] - _DETAIL_ROWS, 0) : s.data[0]] for s in part.sections]
        add_stated_time(table, layout.names, above, counts)
        if len(self._sections) > 1:
            table.frame.index = _row_numbers(table.frame.index, spans, counts)
        return table


def _row_numbers(index: pd.Index, spans: Sequence[Span], counts: Sequence[int]) -> pd.Index:
    """Return, for each row that was read, about where it is in the file."""
    ends = pd.Series(counts).cumsum().to_numpy()
    span = ends.searchsorted(index, side="right").clip(max=len(spans) - 1)
    return index + (pd.Series([start for start, _ in spans]).to_numpy() - ends + counts)[span]


def _only_gaps(row: Row) -> bool:
    return any(row) and all(kind(cell) is Kind.MISSING for cell in row if cell)
