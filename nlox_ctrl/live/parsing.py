"""Tells headers, remarks and rows of data apart, as a log's lines come."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.live.form import Anchor, Cells, Form, NotYetError, Wanted, find_form
from nlox_ctrl.live.journal import AFRESH
from nlox_ctrl.live.notes import Notes
from nlox_ctrl.live.sources import Chunk
from nlox_ctrl.logs.cells import SIMPLE, SWITCH_WORDS, Kind, kind
from nlox_ctrl.logs.delimited import split_rows, unquoted
from nlox_ctrl.logs.finding import is_remark
from nlox_ctrl.logs.grid import SHORTEST_RUN
from nlox_ctrl.logs.layout import HEAD_ROWS, Row, is_keyed, uncommented
from nlox_ctrl.logs.names import TIME_NAME, match
from nlox_ctrl.logs.options import Options

_OPENING = 20
_REMEMBERED = 3


def digest(row: str) -> str:
    """Return what tells a row from others. A state keeps that, and not the plant's data."""
    return hashlib.sha256(row.encode(errors="replace")).hexdigest()[:16]


@dataclass
class Replay:
    """It knows rows by the `digest` of their text, so it works with any clock, and with none.

    Attributes:
        openings: The first rows of the first file or stream, and of the latest ones.
        counts: For each of these, the rows that were read since its start.
        waiting: The rows of a new stream, while they are those of an opening.
        skip: How many more rows were read before.
    """

    openings: list[list[str]] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    last: str = ""
    waiting: list[str] | None = None
    skip: int = 0

    def begin(self) -> None:
        """Say that a file or a stream starts."""
        self.waiting, self.skip = [], 0

    def new(self, rows: list[str], timed: bool, notes: Notes) -> list[str]:
        """Return those of the rows that are new."""
        if self.waiting is not None:
            rows = self._compared(self.waiting + rows, notes)
        if self.skip and rows:
            old = min(self.skip, len(rows))
            # Streams that overlapped were counted twice, but a row with a time is unique.
            if timed and self.last in (digests := list(map(digest, rows[:old]))):
                self.skip = old = digests.index(self.last) + 1
            self.skip -= old
            if not self.skip and digest(rows[old - 1]) != self.last:
                raise NloxError(
                    "It starts like the log that was read before, but does not lead to the last "
                    "row of that. For another log, use another --state."
                )
            rows = rows[old:]
        for k, opening in enumerate(self.openings if rows else []):
            opening += map(digest, rows[: _OPENING - len(opening)])
            self.counts[k] += len(rows)
        self.last = digest(rows[-1]) if rows else self.last
        return rows

    def _compared(self, rows: list[str], notes: Notes) -> list[str]:
        first = list(map(digest, rows[:_OPENING]))
        alike = [k for k, o in enumerate(self.openings) if first[: len(o)] == o[: len(first)]]
        # An idle plant, logged with no times, starts every file in the same way.
        alike = [k for k in alike if self.openings[k] != self.openings[k][:1] * _OPENING]
        if not rows or (alike and len(rows) < len(self.openings[alike[0]])):
            self.waiting = rows
            return []
        self.waiting = None
        if alike:
            self.skip = self.counts[alike[0]]
            notes.always("It starts with rows that were read before. They are not repeated.")
        else:
            del self.openings[1 : 1 - _REMEMBERED], self.counts[1 : 1 - _REMEMBERED]
            self.openings.append([])
            self.counts.append(0)
        return rows


_MOST_LINES_A_ROW = 10


class Rows(NamedTuple):
    """New rows: a column of `values` for each of the form's. With no clock, the times are None.

    `later` differs from `times` in an hour that occurs twice. `sampled` is the lab's time.
    """

    form: Form
    values: Array
    times: Array | None = None
    later: Array | None = None
    sampled: Array | None = None


@dataclass
class Progress:
    """What the parser must remember.

    Attributes:
        lines: Those that wait for more: a header with no row yet, or an open quotation.
        in_head: Whether they start with a header. `fresh` says that they start the file too.
    """

    form: Form | None = None
    lines: list[str] = field(default_factory=list)
    in_head: bool = True
    fresh: bool = True
    anchor: Anchor = field(default_factory=Anchor)
    replay: Replay = field(default_factory=Replay)


class Parser:
    """Takes lines with `add`, and gives rows with `take`."""

    def __init__(
        self, at: Progress, options: Options, wanted: Wanted, units: dict[str, str], notes: Notes
    ) -> None:
        self._at, self._options, self._wanted = at, options, wanted
        self._units, self._notes = units, notes
        self.waiting_for = ""

    def add(self, block: Chunk) -> None:
        at = self._at
        if block.fresh:
            at.lines, at.in_head, at.fresh = [], True, True
            at.replay.begin()
        at.lines += block.lines

    def take(self, *, final: bool = False) -> Rows | None:
        """Return the rows up to the next header, or None. With `final`, no more lines will come."""
        at = self._at
        while at.lines and (not at.in_head or self._goes_on() or self._read_head(final)):
            assert at.form is not None
            texts = at.replay.new(self._data(at.form, final), bool(at.form.clock), self._notes)
            if rows := texts and self._rows(at.form, texts):
                return rows
            if not at.in_head:
                break
        if final and at.form is None:
            raise NloxError("It is empty. Send it a row of names, and then the rows.")
        return None

    def _goes_on(self) -> bool:
        """Tell whether a new file or stream has no header, and has rows of the known form."""
        at, form = self._at, self._at.form
        if form is None or not at.fresh:
            return False
        for k, line in [(k, line) for k, line in enumerate(at.lines[:5]) if line.strip()][:2]:
            row = _cells(form, line)
            used = [kind(row[c.place]) for c in form.columns if c.place < len(row)]
            timed = all(p < len(row) and kind(row[p]) is Kind.VALUE for p in form.time_places)
            if (
                timed
                and len(used) == len(form.columns)
                and Kind.VALUE in used
                and not is_keyed(row)
            ):
                if torn := "".join(at.lines[:k]).strip():
                    self._notes.always(f"It starts with the rest of a torn line, {torn[:40]!r}.")
                at.lines, at.in_head = at.lines[k:], False
                return True
            if is_keyed(row):
                break
        return False

    def _read_head(self, final: bool) -> bool:
        at, options = self._at, self._options
        if options.header and not at.fresh:
            options = replace(options, header=1)
        if at.form and not options.dates:
            options = replace(options, dates=at.form.order)
        most = HEAD_ROWS + (options.header or 0)
        try:
            form, start = find_form(at.lines[:most], options, self._wanted, final=final)
        except NotYetError as error:
            last = [line for line in at.lines if line.strip()][-SHORTEST_RUN:]
            has_data = len(last) == SHORTEST_RUN and all(re.match(r'\s*"?-?\d', s) for s in last)
            if has_data or len(at.lines) >= most or (final and at.form is None):
                raise
            self.waiting_for = str(error)
            return False
        if at.form and _kind_of_clock(form) != _kind_of_clock(at.form):
            raise NloxError(f"Its time column has changed its form. To go on, {AFRESH}.")
        if at.form and at.form.separator == form.separator:
            form.mark = at.form.mark
        else:
            at.anchor = Anchor()
        lines = at.lines[: start + HEAD_ROWS]
        first = split_rows([f"{line}\n" for line in lines], form.separator)[1][start]
        if not first and not at.fresh:
            raise NloxError(f"Its row {lines[0][:60]!r} is neither names nor data. Check the log.")
        at.form, at.lines, at.in_head, self.waiting_for = form, at.lines[first:], False, ""
        return True

    def _data(self, form: Form, final: bool) -> list[str]:
        """Take the rows before the next header."""
        at, texts, k = self._at, [], 0
        lines, mark = at.lines, re.escape(form.separator)
        opens = re.compile(rf'(?:(?: *"(?:[^"]|"")*"|(?! *")[^{mark}]*){mark})* *"(?:[^"]|"")*')
        while k < len(lines):
            text, end = lines[k], k + 1
            while text.count('"') % 2 and opens.fullmatch(text) and end - k < _MOST_LINES_A_ROW:
                if end == len(lines):
                    break
                text, end = f"{text} {lines[end]}", end + 1
            if text.count('"') % 2 and opens.fullmatch(text):
                if end - k < _MOST_LINES_A_ROW and not final:
                    break
                text, end = lines[k].replace('"', ""), k + 1
            if text.strip():
                if _is_header(form, text):
                    at.in_head, at.fresh = True, False
                    break
                texts.append(text)
            k = end
        at.lines = lines[k:]
        return texts

    def _rows(self, form: Form, texts: list[str]) -> Rows | None:
        width, rows = len(form.names), []
        for text in texts:
            row = _cells(form, text)
            if fault := _fault(form, row):
                self._notes(f"A row {fault} is left out: {text[:60]!r}.")
            else:
                rows.append(row if len(row) >= width else [*row, *[""] * (width - len(row))])
        if not rows:
            return None
        cells = Cells(form, self._at.anchor, self._options, self._units, self._notes)
        values = cells.values(rows)
        if form.clock is None:
            return Rows(form, values)
        times, later = cells.times(rows)
        timed = ~np.isnan(times)
        for k in np.flatnonzero(~timed & ~np.isnan(values).all(axis=1)):
            shown = form.separator.join(rows[k])[:60]
            self._notes(f"A row with no readable time is left out: {shown!r}.")
        if not timed.any():
            return None
        sampled = cells.lab_times(rows, times)
        return Rows(form, values[timed], times[timed], later[timed], sampled[timed])


def _cells(form: Form, text: str) -> Row:
    text = unquoted(text).rstrip("\n") if form.quoted else text
    if '"' in text or form.separator == " ":
        return next(iter(split_rows([text], form.separator)[0]), None) or [""]
    cells = text.split(form.separator)
    return [cell.strip() for cell in cells] if " " in text else cells


def _is_header(form: Form, text: str) -> bool:
    row = _cells(form, text)
    if any(map(SIMPLE.fullmatch, row)) and row[0] != form.names[0]:
        return False
    names = [cell for cell in uncommented(row) if cell]
    if row[0] != form.names[0] and any(kind(cell) is Kind.VALUE for cell in names):
        return False
    if len(names) < min(len(form.columns), 2):
        return False
    known = sum(
        bool(match(c.signal, set(names))) or form.names[c.place] in names for c in form.columns
    )
    timed = len(names) > 1 and any(map(TIME_NAME.fullmatch, names))
    return (timed and form.separator != " ") or 2 * known > len(form.columns)


def _fault(form: Form, row: Row) -> str:
    """Return what makes a row no sample, if anything does."""
    width = len(form.names)
    if len(row) > width and any(kind(cell) is Kind.VALUE for cell in row[width:]):
        return "with too many cells"
    if len(row) < width and form.separator == " ":
        return "that lacks a cell"
    if form.clock or SIMPLE.fullmatch(row[0]) or kind(row[0]) is not Kind.TEXT:
        return ""
    if row[0].lower() in SWITCH_WORDS:
        return ""
    return "of remarks or totals" if is_remark(filter(None, row)) or len(row) < width else ""


def _kind_of_clock(form: Form) -> tuple[object, ...]:
    clock = form.clock
    return (clock.dated, clock.zoned or bool(form.zone), clock.scale) if clock else ()
