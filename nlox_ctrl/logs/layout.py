"""What a block's columns are: their names and units, and where its time is. And their cells."""

from __future__ import annotations

import io
import itertools
import re
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.logs.blocks import Block
from nlox_ctrl.logs.cells import (
    EMPTY_WORDS,
    MISSING_WORDS,
    Row,
    is_stamp,
    kinds,
    number,
    plain,
    proven_marks,
    starts_with_word,
    width_of,
)
from nlox_ctrl.logs.headers import Step, header_choices, is_units, stated_step, units_of
from nlox_ctrl.logs.names import QUALITY_NAME, TIME_NAME, names_time, tidy
from nlox_ctrl.logs.options import Options
from nlox_ctrl.logs.stamps import to_stamps
from nlox_ctrl.logs.table import Table
from nlox_ctrl.logs.text import split

# A workbook's cells are read as text with this between them.
CELL_BREAK = "\x1f"
# With this as the decimal mark, pandas leaves every number that has a real one as text.
_UNDECIDED = "\x01"


def first_rows(block: Block, separator: str, count: int = 60) -> list[Row]:
    """Return those of a block's first rows that have values."""
    lines = (line for piece in block.lines for line in io.BytesIO(piece))
    rows = (split(line.decode().rstrip("\n"), separator) for line in lines)
    return list(itertools.islice((row for row in rows if "v" in kinds(row)), count))


@dataclass
class Layout:
    """A name and a unit for each column. One that holds settings has None for a name.

    Attributes:
        step: The sample time that the settings state.
        skip: How many of the block's first rows are names after all.
        ambiguities: By column, why the name may not belong to it.
    """

    names: list[str | None]
    units: list[str]
    step: Step | None
    skip: int = 0
    ambiguities: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, block: Block, separator: str, given: Sequence[str] | None) -> Layout:
        """Work it out from the rows above a block, and from its first rows."""
        data, header = first_rows(block, separator), block.header
        above, names = block.above, list(block.names)
        below = [] if header is None else [row for row in above[header + 1 :] if any(row)]
        # A remark at the end of a few rows is no column.
        usual = statistics.mode(map(width_of, data))
        width = max(usual, *(kinds(row).rfind("v") + 1 for row in data))
        units = units_of(below, above[:header], max(width_of(names), width)) if names else []
        layout = cls([*names], units, stated_step(above))
        if header is None:
            layout._beside(data, above)
        else:
            layout._below(block, header, data)
            layout._aligned(data, width, blanks=separator == " ")
        width = max(width, len(layout.names))
        if given is not None:
            layout.names, layout.ambiguities = [*_given_names(given, data, width)], {}
        layout.names = [*layout.names, *[""] * width][:width]
        layout.units = [*layout.units, *[""] * width][:width]
        return layout

    def _beside(self, data: Sequence[Row], above: Sequence[Row]) -> None:
        """With no header, settings may stand beside the first rows, each group before its time."""
        columns = [kinds(column) for column in itertools.zip_longest(*data, fillvalue="")]
        if len(data) > 1 and list(data[0]) == [str(j) for j in range(max(len(data[0]), 3))]:
            # So pandas names columns that have no names.
            if not all(cell.isdigit() for row in data for cell in row):
                self.names, self.skip = [*data[0]], 1
        elif columns[0].startswith("w") and " " in columns[0]:
            full = [column.count("v") > 0.8 * len(column) for column in columns]
            left = [row[: full.index(True)] for row in data if True in full]
            self.step = stated_step([*above, *left])
            self.names = ["" if is_full else None for is_full in full]
            self.units = [""] * len(full)
            for j in range(1, len(full) - 1):
                if not full[j - 1] and full[j] and full[j + 1] and _climbs(data, j):
                    self.names[j], self.units[j] = "time", "s"
            self.notes.append("The settings beside its first rows are left out.")

    def _below(self, block: Block, header: int, data: Sequence[Row]) -> None:
        """Take in what the other rows of the header say."""
        above, names = block.above, block.names
        line = block.start - len(above) + 1
        labels = [row for row in above[header + 1 :] if {"v", "w"} <= set(kinds(row))]
        filled = _filled(data, max(map(width_of, data)))
        for row in list(labels):
            places = [j for j, kind in enumerate(kinds(row)) if kind == "v"]
            if set(places).isdisjoint(filled):
                # Where the table has no cells, a name with a number below it is a setting.
                self.names = [None if j in places else n for j, n in enumerate(self.names)]
                labels.remove(row)
        # Labels stand before their values, or else after them.
        end = 0 if all(map(starts_with_word, labels)) else -1
        if labels:
            told = listing([*filter(None, row)][end] for row in labels)
            self.notes.append(f"These rows below the names are no samples: {told}.")
        if len(labels) > 1 and not names_time([names[end]]):
            self.step = self.step or stated_step([row[::-1] for row in labels if end])
            # A column of labels has no name, and below them it holds the time.
            for j, name in enumerate(names):
                alike = sum(row[j : j + 1] == [row[end]] for row in labels)
                if name == names[end] and 2 * alike > len(labels):
                    self.names[j] = "time" if _climbs(data, j) else ""
                    self.units = [*self.units, *[""] * len(names)]
                    self.units[j] = self.step.unit if self.step and self.names[j] else ""
            return
        # Units may stand between the groups and the names.
        rows = [k for k, row in enumerate(above) if k == header or not is_units(row)]
        for pair in reversed([pair for pair in itertools.pairwise(rows) if header in pair]):
            if readings := _merged([above[k] for k in pair], pair.index(header), data):
                self._grouped(readings[0], readings[-1])
                self.units = units_of(above[pair[0] + 1 : pair[1]], [], len(names)) or self.units
                return
        if header in (rivals := header_choices(above, data[0])) and len(rivals) > 1:
            other = line + next(k for k in rivals if k != header)
            self.notes.append(
                f"The names are taken from row {line + header}. If they stand in row {other}, "
                f"pass --header {other}."
            )

    def _grouped(self, names: Sequence[str], others: Sequence[str]) -> None:
        self.names = [*names]
        self.ambiguities = {
            j: f"It may also be {other!r}, if the groups in the header run from right to left. "
            "Name each column with --names."
            for j, other in enumerate(others)
            if other != names[j]
        }

    def _aligned(self, data: Sequence[Row], width: int, *, blanks: bool) -> None:
        """Find the columns that a short header skips, or else say that it is ambiguous."""
        names = [name or "" for name in self.names]
        shortfall, first = width - len(names), data[0]
        stamps = [j for j, cell in enumerate(first) if is_stamp(plain(cell))]
        empty = [j for j in range(width) if j not in _filled(data, width)]
        halves = [j for j in stamps[1:] if is_stamp(plain(f"{first[j - 1]} {first[j]}"))]
        counted = [row[0] for row in data] == [str(k + 1) for k in range(len(data))]
        if shortfall > 0 and len(empty) == shortfall:
            skipped = empty
        elif shortfall == 1 and halves:
            skipped = halves[:1]
        elif shortfall == 1 and (
            names_time(names[stamps[0] - 1 : stamps[0]])
            if stamps and stamps[0]
            else counted and not TIME_NAME.fullmatch(names[0])
        ):
            # R writes no name above its row names.
            skipped = [0]
        else:
            skipped = []
            if shortfall > 0 or (blanks and any(len(row) < len(names) for row in data)):
                ambiguity = (
                    f"Its header has {len(names)} names for {width} columns, so they "
                    "may not line up. Name each column with --names, or give the --separator."
                    + " Where a row lacks a cell, write NaN in its place."
                    * blanks
                )
                self.ambiguities = dict.fromkeys(range(max(width, len(names))), ambiguity)
        for j in skipped:
            self.names.insert(j, "")
            self.units.insert(j, "")

    def table(self, frame: pd.DataFrame, how: dict[str, str]) -> Table:
        """Name the columns of cells. One with neither a name nor a cell is left out."""
        kept = [j for j, name in enumerate(self.names) if name or (name == "" and frame[j].count())]
        names = tidy([self.names[j] for j in kept])
        table = Table(frame[kept].iloc[self.skip :].set_axis(names, axis=1), how)
        table.units = {name: self.units[j] for name, j in zip(names, kept, strict=True)}
        table.notes, table.places = list(self.notes), dict(zip(names, kept, strict=True))
        table.ambiguities = {
            name: self.ambiguities[j] for name, j in table.places.items() if j in self.ambiguities
        }
        return table

    def add_time(self, table: Table, times: Array) -> None:
        """Give a table that has no time column the `times` that follow from the stated step."""
        assert self.step is not None
        clocks = [name for name in table.frame if TIME_NAME.fullmatch(name)]
        if any(table.frame[name].count() for name in clocks):
            if self.step.start is not None:
                table.units |= {name: table.units.get(name) or "s" for name in clocks}
            return
        table.time, table.stated = next(iter(clocks), "time"), self.step.start is None
        filled = table.frame.notna().any(axis=1)
        table.frame = table.frame.assign(
            **{table.time: np.where(filled, times[self.skip :], np.nan)}
        )
        table.units[table.time], table.step = "s", self.step.seconds
        table.how["sample time"] = f"{self.step.seconds:g} s, from {self.step.key}"


def _climbs(data: Sequence[Row], j: int) -> bool:
    values = [number(row[j].replace(",", "."), ".") for row in data if j < len(row) and row[j]]
    return bool(values) and bool((np.diff(values) > 0).all())


def _filled(rows: Sequence[Row], width: int) -> list[int]:
    return [j for j in range(width) if any(row[j] for row in rows if j < len(row))]


def _merged(rows: Sequence[Row], own: int, data: Sequence[Row]) -> list[list[str]]:
    """Join a row of groups and a row of names, if row `own` alone leaves columns without one.

    Return each possible reading. A merged cell has its text in its first column, but in a table
    that ends in its time, that may be counted from the right.
    """
    width = max(map(width_of, data))
    if any("v" in kinds(r) or is_units(r) or len(r) < width for r in rows):
        return []
    upper, lower = (row[:width] for row in rows)
    filled = _filled(data, width)

    def reading(step: int) -> tuple[list[str], bool]:
        """Return the names, and whether each lies in a group that begins above a name."""
        heads = [next((i for i in range(width)[j::step] if upper[i]), j) for j in range(width)]
        names = [f"{upper[i]} {lower[j]}" if lower[j] else upper[j] for j, i in enumerate(heads)]
        whole = all(upper[heads[j]] and lower[heads[j]] for j in filled if lower[j])
        return [name.strip() for name in names], whole

    def unnamed(cells: Sequence[str]) -> int:
        signals = [cells[j] for j in filled[1:] if not TIME_NAME.fullmatch(cells[j])]
        return len(signals) - len(set(signals) - {""}) + (not cells[0] and names_time(upper[:1]))

    mirrored = names_time(upper[width // 2 :]) and not names_time(upper[: width // 2])
    found = [reading(step) for step in ([-1, 1] if mirrored else [-1])]
    readings = [names for names, whole in found if whole] or [found[0][0]]
    return readings * (sum(map(bool, upper)) > 1 and unnamed(readings[0]) < unnamed(rows[own]))


def _given_names(names: Sequence[str], data: Sequence[Row], width: int) -> list[str]:
    filled = _filled(data, width)
    if len(names) == width:
        return list(names)
    if len(names) != len(filled):
        raise NloxError(f"--names has {len(names)} names for {len(filled)} columns. Give one each.")
    by_column = dict(zip(filled, names, strict=True))
    return [by_column.get(j, "") for j in range(width)]


@dataclass
class Axis:
    """The times of rows that have only a stated step, through the sections of a file.

    Attributes:
        first: The first section's stated start, and the date at which it was recorded.
        start: That of the current section, which has had `count` rows.
    """

    step: float
    first: list[float] = field(default_factory=list)
    start: float = 0.0
    count: int = 0

    def begin(self, above: Sequence[Row]) -> None:
        """Start a section at its stated start, or else by its date, or else after the last."""
        stated, found = stated_step(above), {row[0]: row[1:] for row in above}
        if stated is None or stated.start is None:
            return
        written = " ".join(cell for key in ("Date", "Time") for cell in found.get(key, [])[:1])
        stamps = to_stamps(pd.Series([written]), None)
        date = float(stamps.seconds[0]) if stamps else np.nan
        self.first = self.first or [stated.start, date]
        starts = [stated.start, self.first[0] + round(date - self.first[1], 6)]
        last = self.start + (self.count - 1) * self.step if self.count else -np.inf
        if later := [start for start in starts if start > last]:
            self.start, self.count, self.step = later[0], 0, stated.seconds

    def times(self, count: int) -> Array:
        self.count += count
        return self.start + self.step * np.arange(self.count - count, self.count)


def decimal_mark(
    lines: Sequence[bytes], data: Sequence[Row], separator: str, usual: str | None
) -> str | None:
    """Return the mark that the first rows prove; else the `usual` one, or a point if it will do."""
    marks = proven_marks(itertools.chain(*data))
    if marks:
        return marks.pop() if len(marks) == 1 else None
    if usual and usual != separator:
        return usual
    for column in itertools.zip_longest(*data, fillvalue=""):
        numbers = [cell for cell in column if kinds([cell]) == "v" and not is_stamp(cell)]
        mixed = separator == ";" and len({"." in cell for cell in numbers}) > 1
        if mixed or any("," in cell for cell in numbers):
            return None
    later = separator != "," and any(b"," in part and re.search(rb"\d,\d", part) for part in lines)
    return None if later else "."


class _Lines:
    """Gives pandas the pieces of a text, and lets go of each."""

    def __init__(self, pieces: list[bytes]) -> None:
        self._pieces = pieces
        pieces.reverse()

    def read(self, size: int = -1) -> bytes:
        return self._pieces.pop() if self._pieces else b""

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.read, b"")


def cells_of(
    lines: list[bytes], names: Sequence[str | None], width: int, separator: str, options: Options
) -> pd.DataFrame:
    """Parse rows of at most `width` cells into numbered columns. This empties `lines`."""
    # To hold a signal, "Bad" must stay apart from an empty cell. A quality says "Bad" too.
    words = MISSING_WORDS if options.hold is None else EMPTY_WORDS
    # pandas would look up every number that starts as one of these does.
    words = [word for word in words if not word.lstrip("-")[:1].isdigit()]
    usual = {"", *(spelling for w in words for spelling in (w, w.lower(), w.upper()))}
    names = [*names, *[""] * (width - len(names))]
    gaps = {j: {""} if QUALITY_NAME.fullmatch(n or "") else usual for j, n in enumerate(names)}
    in_sheet = separator == CELL_BREAK
    decimal = "." if in_sheet else options.decimal
    try:
        return pd.read_csv(
            _Lines(lines),
            sep=r"\s+" if separator == " " else separator,
            decimal=_UNDECIDED if decimal in (None, separator) else decimal,
            float_precision="round_trip" if in_sheet else None,
            header=None,
            names=range(len(names)),
            index_col=False,
            na_values=gaps,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except pd.errors.ParserError:
        raise NloxError("One of its rows has a quote that is never closed. Remove it.") from None
