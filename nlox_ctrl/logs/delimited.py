"""The tables of a whole text or sheet: which blocks make up each, and which is the main one."""

from __future__ import annotations

import gzip
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.units import split_unit
from nlox_ctrl.logs.blocks import Block, Scanner
from nlox_ctrl.logs.cells import Row, is_stamp, kinds, plain
from nlox_ctrl.logs.headers import stated_step
from nlox_ctrl.logs.layout import CELL_BREAK, Axis, Layout, cells_of, decimal_mark, first_rows
from nlox_ctrl.logs.names import TIME_NAME, VALUE_NAME, names_time
from nlox_ctrl.logs.options import SEPARATORS, Options, as_list, check_shape, check_size
from nlox_ctrl.logs.table import FoundTable, Table, chosen
from nlox_ctrl.logs.text import Decoder, Dialect, after_last_line, codec_of

GZIP = b"\x1f\x8b"
_CHUNK = 1 << 20
_SETTINGS_DISCOUNT = 0.1


def read_delimited(path: Path, options: Options, *, zipped: bool) -> list[Table]:
    """Read CSV, TSV or blank-separated text."""
    opener: Any = gzip.open if zipped else open
    with opener(path, "rb") as file:
        encoding = codec_of(file.read(_CHUNK), options.encoding)
        file.seek(0)
        chunks = _chunks(file, encoding)
        first = next(chunks)
        start = first.decode().split("\n", max((options.header or 0) - 1, 0))[-1]
        dialect = Dialect.of(start, options.separator)
        how = {"format": "text", "encoding": encoding, "separator": separator_name(dialect)}
        return tables_in(itertools.chain([first], chunks), dialect, options, how)


def separator_name(dialect: Dialect) -> str:
    names = (name for name, mark in SEPARATORS.items() if mark == dialect.separator)
    return "name: value" if dialect.keys else next(names, dialect.separator)


def _chunks(file: Any, encoding: str) -> Iterator[bytes]:
    """Yield whole lines in UTF-8, and at last what follows them."""
    decoder, size, rest = Decoder(encoding), 0, b""
    while read := file.read(_CHUNK):
        check_size("Its start", size := size + len(read), "bytes")
        data = rest + read
        end = after_last_line(data, encoding) if len(read) == _CHUNK else len(data)
        if len(rest := data[end:]) > 2 * _CHUNK:
            raise NloxError("A row is longer than the limit of 2 MB. Save a row for each sample.")
        yield decoder.lines(data[:end])
    yield decoder.lines(rest)


@dataclass(eq=False)
class Part:
    """The blocks under one and the same header.

    Attributes:
        titles: What stands above the header, in each block that has a title.
        renamed: The name that a lone column such as `Value` takes from the title.
    """

    blocks: list[Block]
    separator: str
    titles: list[str] = field(default_factory=list)
    renamed: dict[str, str] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        return [self.renamed.get(name, name) for name in self.blocks[0].names]

    @cached_property
    def rows(self) -> int:
        return sum(block.count for block in self.blocks)

    @cached_property
    def _sample(self) -> list[Row]:
        return first_rows(self.blocks[0], self.separator, 10)

    @cached_property
    def _counts(self) -> tuple[float, float]:
        """The values in a row, and their share of the values and words."""
        found = "".join(map(kinds, self._sample))
        values = found.count("v")
        return values / len(self._sample), values / (values + found.count("w"))

    @property
    def size(self) -> float:
        values, share = self._counts
        return self.rows * values * share**3 * (_SETTINGS_DISCOUNT if self.blocks[0].keyed else 1)

    @property
    def loglike(self) -> bool:
        return self.rows > 1 and not self.blocks[0].keyed and self._counts[1] > 0.6

    @cached_property
    def timed(self) -> bool:
        keyed = self.blocks[0].keyed
        if not keyed and any(map(TIME_NAME.fullmatch, self.names)):
            return True
        stamps = {c for row in self._sample for c in row if ":" in c and is_stamp(plain(c))}
        needed = len(self._sample) if keyed else 1
        return len(self._sample) > 1 and len(stamps) >= needed and bool(self.names or not keyed)

    @property
    def listed(self) -> bool:
        """Whether it is a table, and not a few settings or stray rows."""
        first = self.blocks[0]
        if not first.keyed:
            return bool(self.names) or first.count > max(2, (first.end - first.start) / 2)
        named = sum(map(bool, self.names)) > 2
        return named and self._counts[0] >= 2 and stated_step(self._sample) is None

    def table(self, options: Options, how: dict[str, str]) -> tuple[Table, Axis | None]:
        """Read the rows, which leaves the blocks empty. The index is about each row's line."""
        first, separator = self.blocks[0], self.separator
        given = None if options.names is None else as_list(options.names)
        layout = Layout.of(first, separator, given)
        layout.names = [self.renamed.get(name or "", name) for name in layout.names]
        lines = [piece for block in self.blocks for piece in block.lines]
        data = first_rows(first, separator)
        mark = options.decimal or decimal_mark(lines, data, separator, options.usual_decimal)
        for block in self.blocks:
            block.lines = []
        width = max(block.longest for block in self.blocks)
        frame = cells_of(lines, layout.names, width, separator, replace(options, decimal=mark))
        if len(self.blocks) > 1 or first.start:
            frame.index = np.concatenate([b.start + np.arange(b.count) for b in self.blocks])
        header = "none" if first.header_line is None else f"row {first.header_line + 1}"
        table = layout.table(frame, how | {"header": header, "data": f"from row {first.start + 1}"})
        table.decimal = options.decimal if separator == CELL_BREAK else mark
        if remarks := [remark for block in self.blocks for remark in block.remarks]:
            table.notes.append(
                f"{len(remarks):,} rows of remarks or totals, such as {remarks[0]!r}, are no "
                "samples; left out."
            )
        if len(titles := dict.fromkeys(self.titles)) > 1:
            table.notes.append(
                f"The sections {listing(titles)} have the same names, and are read as one table. "
                "--table TITLE reads one of them."
            )
        if layout.step is None:
            return table, None
        axis, times = Axis(layout.step.seconds), []
        for block in self.blocks:
            axis.begin(block.above)
            times.append(axis.times(block.count))
        layout.add_time(table, np.concatenate(times))
        return table, axis if table.time else None


def tables_in(
    chunks: Iterable[bytes], dialect: Dialect, options: Options, how: dict[str, str]
) -> list[Table]:
    """Return the main table of a text, and then any that are to be joined to it."""
    scanner, found = Scanner(dialect, options.header), dict[Block, None]()
    for text, following in itertools.pairwise(itertools.chain(filter(None, chunks), [b""])):
        found |= dict.fromkeys(scanner.feed(text, final=not following))
        check_shape("Its start", scanner.line, scanner.table.longest if scanner.table else 1)
    blocks = sorted(found, key=lambda block: block.start)
    by_title = options.table is not None and not str(options.table).isdecimal()
    parts = _parts(blocks, dialect.separator, by_title=by_title)
    best = max(parts, key=lambda part: _found([part], options, how).weight, default=None)
    if options.header:
        best = _under_header(parts, options.header)
    last = next(filter(any, reversed(scanner.above)), [])
    only_names = "v" not in kinds(last) and any(map(TIME_NAME.fullmatch, last))
    if best is None or (only_names and not (best.timed or best.loglike or options.table)):
        advice = " below its names. Check --header" if options.header else _NO_TABLE
        raise NloxError(f"It has no rows of numbers{advice}.")
    listed = [part for part in parts if part is best or part.listed]
    groups = [[part] for part in listed] if by_title else _united(listed)
    main = next(k for k, group in enumerate(groups) if best in group) if options.header else None
    tables = chosen([_found(group, options, how) for group in groups], options.table, main)
    used = {block for part in listed for block in part.blocks}
    first = groups[tables[0].number - 1][0].blocks[0]
    others = [block for block in blocks if block not in used]
    _tell_of_others(tables[0], first, others, dialect.separator)
    tables[0].notes += dialect.notes()
    return tables


_NO_TABLE = ". Check that it is the log, and its --separator"


def _under_header(parts: Sequence[Part], row: int) -> Part | None:
    own = [part for part in parts if part.blocks[0].header_line == row - 1]
    if own and not any(own[0].names):
        raise NloxError(f"Its row {row} is empty. Give --header the row of names.")
    return max(own, key=lambda part: part.size, default=None)


def _tell_of_others(table: Table, first: Block, others: Sequence[Block], separator: str) -> None:
    """Count the rows among and below a table's own that are no samples."""
    # A torn line may stand right above the first row.
    torn = first.start != (first.header_line or 0) + bool(first.names)
    left = [
        b for b in others if b.end > first.start or (torn and b.end == first.start and not b.keyed)
    ]
    if left:
        example = left[0].lines[0].decode().partition("\n")[0].replace(CELL_BREAK, ",")
        table.notes.append(
            f"{sum(block.count for block in left):,} rows that do not fit the table, such as "
            f"{example[:40]!r}, are left out. They may be settings, totals or torn lines."
        )
    inside = [b for b in left if not b.keyed and first.start < b.start < first.end]
    if separator == " " and first.names and any(1 < b.longest < first.shortest for b in inside):
        ambiguity = "Some rows lack a cell, and blanks do not show which. Write NaN in its place."
        table.ambiguities = dict.fromkeys(table.frame, ambiguity)


def _parts(blocks: Sequence[Block], separator: str, *, by_title: bool) -> list[Part]:
    """With `by_title`, blocks with the same header are apart if their titles differ."""
    claimed = math.inf
    for block in reversed(blocks):
        if block.start > claimed:
            # It lies below the names of a later block, and only describes that one's columns.
            block.header, block.names = None, []
        elif block.header_line is not None and not block.keyed:
            claimed = block.header_line
    titles = [_title(block.above[: block.header or 0]) for block in blocks]
    several = len(set(titles) - {""}) > 1
    parts: dict[object, Part] = {}
    for block, title in zip(blocks, titles, strict=True):
        key: object = block
        renamed = _renamed(block.names, title) if several else {}
        if block.header is not None:
            header = [tuple(row) for row in block.above[block.header :] if any(row[1:])]
            key = (block.keyed, title if by_title or renamed else "", *block.names, *header)
        part = parts.setdefault(key, Part([], separator, renamed=renamed))
        part.blocks.append(block)
        part.titles += [title] * bool(title)
    return list(parts.values())


def _title(above: Sequence[Row]) -> str:
    row = next(filter(any, reversed(above)), [""])
    title = "" if any(row[1:]) else row[0].strip("[]#*: ")[:60]
    return title if re.match(r"(?!end[ _])\w", title, re.IGNORECASE) else ""


def _renamed(names: Sequence[str], title: str) -> dict[str, str]:
    """A section such as `Tag: TI101`, with a time and a `Value`, is the signal TI101."""
    signals = [name for name in names if name and not names_time([name])]
    tag = re.fullmatch(r"(?:tag|signal|channel|sensor|point|name)\w* ?[:=] ?(.+)", title, re.I)
    if tag and signals and VALUE_NAME.fullmatch(split_unit(signals[0])[0]):
        unit = split_unit(signals[0])[1]
        return {signals[0]: f"{tag[1]} [{unit}]" if unit else tag[1]}
    return {}


def _united(parts: Sequence[Part]) -> list[list[Part]]:
    """Put together the parts that have mostly the same signals, as when one was added."""
    check_size("It", len(parts), "tables")
    groups: list[tuple[set[str], set[str], list[Part]]] = []
    for part in parts:
        clock = {name for name in part.names if names_time([name])}
        own = set(filter(None, part.names)) - clock if part.loglike and not part.renamed else set()
        for known_clock, known, group in groups:
            near = own <= known or known <= own or 4 * len(own & known) > 3 * len(own | known)
            if own and known and clock == known_clock and (near if clock else own == known):
                group.append(part)
                break
        else:
            groups.append((clock, own, [part]))
    return [group for _, _, group in groups]


def _found(group: Sequence[Part], options: Options, how: dict[str, str]) -> FoundTable:
    part, rows = group[0], sum(member.rows for member in group)
    size, title = sum(member.size for member in group), "".join(part.titles[:1])
    facts = part.names, size, part.timed, part.loglike, partial(_load, group, options, how)
    # A list with dates of starting has no name of a time, and is not joined.
    place = f" from row {part.blocks[0].start + 1}"
    return FoundTable(title, rows, *facts, names_time(part.names), place)


def _load(group: Sequence[Part], options: Options, how: dict[str, str], main: bool) -> Table:
    unnamed = replace(options, names=None)
    first = group[0].table(options if main else unnamed, how)[0]
    others = [part.table(unnamed, how)[0] for part in group[1:]]
    for table in others:
        units = first.units
        clashes = {n: u for n, u in table.units.items() if u and units.get(n, u) not in (u, "")}
        renamed = {name: f"{name} [{unit}]" for name, unit in clashes.items()}
        table.frame = table.frame.rename(columns=renamed)
        first.units = {renamed.get(n, n): u for n, u in table.units.items()} | units
        first.notes += [note for note in table.notes if note not in first.notes]
        first.ambiguities |= table.ambiguities
    if others:
        first.frame = pd.concat([t.frame for t in (first, *others)]).sort_index(kind="stable")
        first.notes.append(f"Its header changes {len(others)} times; columns are matched by name.")
    return first
