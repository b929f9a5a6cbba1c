"""Feeds a growing log to the reader of whole files, and keeps the blocks that have the signals."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.live.form import ENOUGH_ROWS, Anchor, Cells, Form, NotYetError, Wanted
from nlox_ctrl.live.journal import AFRESH
from nlox_ctrl.live.notes import Notes
from nlox_ctrl.live.replay import Replay
from nlox_ctrl.live.sources import Chunk
from nlox_ctrl.logs.blocks import Block, Scanner
from nlox_ctrl.logs.cells import Row, kinds, proven_marks, shared_mark, starts_with_word, width_of
from nlox_ctrl.logs.delimited import Part, separator_name
from nlox_ctrl.logs.headers import stated_step
from nlox_ctrl.logs.layout import Axis, cells_of, first_rows
from nlox_ctrl.logs.names import names_time
from nlox_ctrl.logs.options import Options
from nlox_ctrl.logs.text import Dialect

_MOST_WAITING, _MOST_SETTINGS = 2_000, 40
# So many rows show a clock, or what a header that does not fit them means.
_TELLING_ROWS = 4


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
    """What the reader must remember.

    Attributes:
        head: The text so far, until it shows a table with the signals and a `scanner` takes over.
        block: The first line of the block that has the `form`, and `header` its rows of names.
        attempt: Which of the ways to read the log has found them.
        axis: The times of a log that states its start and its step.
    """

    form: Form | None = None
    head: str = ""
    scanner: Scanner | None = None
    block: int = 0
    header: list[list[str]] = field(default_factory=list)
    attempt: int = 0
    axis: Axis | None = None
    anchor: Anchor = field(default_factory=Anchor)
    replay: Replay = field(default_factory=Replay)


class Reader:
    """`waiting_for` says why the lines so far have given no rows."""

    def __init__(self, at: Progress, options: Options, wanted: Wanted, notes: Notes) -> None:
        self._at, self._given, self._wanted, self._notes = at, options, wanted, notes
        # A live log has one table, with a row for each time.
        self._attempts = [replace(way, run_column=None) for way in options.attempts()]
        self.waiting_for = ""

    @property
    def _options(self) -> Options:
        return self._attempts[min(self._at.attempt, len(self._attempts) - 1)]

    def feed(self, chunk: Chunk, *, final: bool) -> list[Rows]:
        """Return the rows that these lines complete. With `final`, no more will come."""
        at = self._at
        if chunk.fresh:
            at.replay.begin()
            at.head = ""
            if at.scanner and (at.scanner.dialect.keys or self._separator in chunk.text):
                at.scanner.begin()
            else:
                at.scanner = None
        with np.errstate(all="ignore"):
            if at.scanner:
                blocks = at.scanner.feed(chunk.text.encode(), final=final)
            else:
                blocks = self._start(chunk.text, final=final)
            found = [self._rows(block) for block in blocks if self._has_form(block)]
        for block in at.scanner.open if at.scanner else []:
            block.lines, block.remarks = [], []
        for note in at.scanner.dialect.notes() if at.scanner else []:
            self._notes(note)
        return list(filter(None, found))

    @property
    def _separator(self) -> str:
        assert self._at.scanner is not None
        return self._at.scanner.dialect.separator

    def _start(self, text: str, *, final: bool) -> list[Block]:
        """Look at all the lines so far. Return the blocks from the first that has the signals."""
        at, reasons = self._at, []
        at.head += text
        for at.attempt in range(len(self._attempts)):
            blocks, reason, hopeless = self._search(final)
            if blocks:
                for note in self._options.told(self._given):
                    self._notes.once(note)
                at.head = self.waiting_for = ""
                return blocks
            reasons.append((reason, hopeless))
        self.waiting_for = reasons[0][0]
        if all(hopeless for _, hopeless in reasons) or (final and not at.form):
            raise NloxError(self.waiting_for)
        return []

    def _search(self, final: bool) -> tuple[list[Block], str, bool]:
        """Return the blocks to read; or else why there are none, and whether that is sure."""
        at, options, reason = self._at, self._options, "It has no rows of numbers."
        lines = at.head.split("\n", max((options.header or 0) - 1, 0))[-1]
        scanner = Scanner(Dialect.of(lines, options.separator), options.header)
        blocks = scanner.feed(at.head.encode(), final=final)
        # Without names, only its length tells the table from the numbers above it.
        longest = max(blocks, key=lambda block: (not block.keyed, block.count), default=None)
        for k, block in enumerate(blocks):
            try:
                if (block.names and not block.keyed) or block is longest:
                    self._adopt(block, scanner, patient=not final)
                    at.scanner = scanner
                    return blocks[k:], "", False
            except NotYetError as error:
                reason = str(error) if block is longest else reason
        rows = longest.count if longest and longest is scanner.table else 0
        enough = _TELLING_ROWS + 1 if longest and names_time(longest.names) else ENOUGH_ROWS
        return [], reason, rows >= enough or scanner.line > _MOST_WAITING + (options.header or 0)

    def _has_form(self, block: Block) -> bool:
        """Tell whether a block's rows are samples. One with a header has a form of its own."""
        at = self._at
        assert at.scanner is not None
        # A header that only comes again, as on each page of a printout, changes nothing.
        if at.header and _header_of(block) == at.header and stated_step(block.above) is None:
            at.block = block.start
        if block.start == at.block:
            return True
        if not first_rows(block, self._separator, 1):
            return False
        example = block.lines[0].decode().partition("\n")[0][:60]
        try:
            if not block.names:
                raise NotYetError("It may be a setting, a total or a torn line.")
            self._adopt(block, at.scanner, patient=False)
        except NotYetError as error:
            self._notes(f"A row that does not fit the table is left out: {example!r}. {error}")
            return False
        return True

    def _adopt(self, block: Block, scanner: Scanner, *, patient: bool) -> None:
        """Take the form of a block. If `patient`, wait until its first rows leave no doubt."""
        at, options, separator = self._at, self._options, scanner.dialect.separator
        if at.form:
            clock = at.form.clock
            usual = clock.name if clock else "none" if at.form.step is None else None
            options = replace(options, dates=options.dates or at.form.order, usual_time=usual)
        count = sum(lines.count(b"\n") for lines in block.lines)
        part = Part([replace(block, count=count)], separator)
        how = {"format": "text", "separator": separator_name(scanner.dialect)}
        try:
            table, axis = part.table(options, how)
        except NloxError as error:
            raise NotYetError(str(error)) from None
        form = Form.of(table, options, self._wanted)
        if (
            block.keyed
            and not form.clock
            and count < (_MOST_SETTINGS if patient else _TELLING_ROWS)
        ):
            raise NotYetError("Its rows each start with a word of their own, as settings do.")
        rows = first_rows(block, separator, ENOUGH_ROWS)
        unnamed = not (block.names or options.names)
        if patient and unnamed and (count < ENOUGH_ROWS or starts_with_word(rows[-1])):
            raise NotYetError("It has no header yet. To start at once, give --names.")
        if patient and count < _TELLING_ROWS:
            _check_evident(block, rows[0], form, options)
        if at.form and _kind_of_clock(form) != _kind_of_clock(at.form):
            raise NloxError(f"Its time column has changed its form. To go on, {AFRESH}.")
        if at.form and scanner is at.scanner:
            form.mark = at.form.mark
        else:
            at.anchor = Anchor()
        if len(table.frame) < count:
            block.lines = b"".join(block.lines).splitlines(keepends=True)[1:]
        if form.clock and form.clock.note:
            self._notes.once(form.clock.note)
        at.header = _header_of(block)
        at.form, at.block, at.axis = form, block.start, axis and (at.axis or Axis(axis.step))
        if at.axis:
            at.axis.begin(block.above)

    def _rows(self, block: Block) -> Rows | None:
        at, form, separator = self._at, self._at.form, self._separator
        assert form is not None
        text = b"".join(block.lines).decode()
        for remark in block.remarks:
            self._notes(f"A row of remarks is left out: {remark!r}.")
        lines = at.replay.new(text.split("\n")[:-1], bool(form.clock), self._notes)
        if not lines:
            return None
        new = replace(block, lines=["".join(f"{line}\n" for line in lines).encode()])
        if not form.mark:
            marks = proven_marks(cell for row in first_rows(new, separator) for cell in row)
            form.mark = marks.pop() if len(marks) == 1 else None
            usual = self._options.usual_decimal
            form.mark = form.mark or (usual if usual != separator else None)
        options = replace(self._options, decimal=self._options.decimal or form.mark)
        frame = cells_of(new.lines, form.names, block.longest, separator, options)
        form.mark = form.mark or shared_mark(column for _, column in frame.items())
        cells = Cells(frame, form, self._options, european=separator == ";")
        values = cells.values(self._wanted, self._notes)
        if form.clock is None:
            return Rows(form, values)
        if at.axis and not form.time_places:
            times = later = np.where(frame.notna().any(axis=1), at.axis.times(len(frame)), np.nan)
        else:
            times, later = cells.times(at.anchor)
        timed = ~np.isnan(times)
        for k in np.flatnonzero(~timed & ~np.isnan(values).all(axis=1)):
            self._notes(f"A row with no readable time is left out: {lines[k][:60]!r}.")
        found = values, times, later, cells.lab_times(times)
        return Rows(form, *(column[timed] for column in found)) if timed.any() else None


def _header_of(block: Block) -> list[list[str]]:
    """Return the rows of names, and whether words lead the rows below, as they do in `Min,0,0`."""
    lead = block.kinds.lstrip()[:1]
    return [] if block.header is None else [*block.above[block.header :], [lead]]


def _check_evident(block: Block, row: Row, form: Form, options: Options) -> None:
    """Refuse to go by a row or two, if more rows could be read otherwise."""
    if len(row) < width_of(block.names) - 1:
        raise NotYetError("Its first row may be a torn one.")
    if options.counts_rows or options.time:
        return
    used = {form.lab_time, *form.time_places, *form.twins, *(c.place for c in form.columns)}
    spare = [j for j, kind in enumerate(kinds(row[: len(form.names)])) if kind == "v"]
    spare = [j for j in spare if j not in used]
    if form.clock is None:
        unclear = any(j < 2 or names_time([form.names[j]]) for j in spare)
    else:
        # Another clock may be finer, and a number in the tens of thousands may count days.
        rivals = form.clock.name != options.usual_time and names_time(form.names[j] for j in spare)
        first = row[form.time_places[0]] if form.time_places else ""
        unclear = rivals or (not form.clock.unit and len(re.split("[.,]", first)[0]) in (5, 6))
    if unclear:
        raise NotYetError(
            f"Its time column is not evident before row {_TELLING_ROWS}. To start at once, name it "
            "with --time, or pass --time none."
        )


def _kind_of_clock(form: Form) -> tuple[object, ...]:
    clock = form.clock
    return (clock.dated, clock.zoned or bool(form.zone), clock.scale) if clock else ()
