"""Cuts the rows of a text or a sheet into sections, and joins those that are one table."""

from __future__ import annotations

import itertools
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.units import split_unit
from nlox_ctrl.logs.cells import FAULT_WORD, SWITCH_WORDS, Kind, is_stamp, kind, number, plain
from nlox_ctrl.logs.layout import (
    HEAD_ROWS,
    Row,
    is_keyed,
    stated_step,
    uncommented,
    unit_count,
    unit_label,
)
from nlox_ctrl.logs.names import TIME_NAME, VALUE_NAME
from nlox_ctrl.logs.options import check_size

_BEFORE, _AFTER, _AFTER_A_REPEAT = 12, 60, 3
_MOST_CONTEXT = 100_000


@dataclass(frozen=True)
class Rows:
    """Some rows, each with its number from zero. The rows that it skips are all data.

    `end` is the number after the last row, as far as the file was looked at.
    """

    cells: list[Row]
    numbers: list[int]
    end: int

    @classmethod
    def first(cls, cells: list[Row], skip: int = 0) -> Rows:
        return cls(cells[skip:], list(range(skip, len(cells))), len(cells))

    def extended(
        self, lines: Iterable[str], separator: str, split: Callable[[int, str], Row]
    ) -> Rows:
        """Add, of the remaining lines, those that may be a header, and some around each.

        `split` gives the cells of a line, and is told its number.
        """
        mark = r"\s" if separator == " " else re.escape(separator)
        value = re.compile(
            rf"(?:^|{mark})[ \"']*[-+(<>]?[.,]?\d[-+\d.,:/ eEdDTZ]*?[ \"')]*(?:{mark}|$)"
        )
        starts_with_word = re.compile(r"[ \"'#]*[^\W\d]")
        cells, numbers = list(self.cells), list(self.numbers)
        before: deque[tuple[int, str]] = deque(maxlen=_BEFORE)
        seen: set[str] = set()
        wanted, number = _AFTER, self.end - 1
        for number, line in enumerate(lines, self.end):
            wordy = not value.search(line) or (
                starts_with_word.match(line) and TIME_NAME.fullmatch(_first_cell(line, separator))
            )
            before.append((number, line))
            if wordy:
                fresh = line not in seen and separator in line and len(cells) < _MOST_CONTEXT
                wanted = max(wanted, _AFTER if fresh else _AFTER_A_REPEAT)
                if fresh:
                    seen.add(line)
            if wanted:
                wanted -= 1
                keys = itertools.takewhile(
                    lambda entry: starts_with_word.match(entry[1]), list(before)[-2::-1]
                )
                for k, text in list(before)[-2 - len(list(keys)) :]:
                    cells.append(split(k, text))
                    numbers.append(k)
                before.clear()
        if before:
            cells.append(split(*before[-1]))
            numbers.append(number)
        return Rows(cells, numbers, number + 1)


def past_the_limit(searched: int) -> NloxError:
    return NloxError(
        f"It has no table in its first {searched:,} rows, and the search for the header has a "
        f"limit of {HEAD_ROWS} rows and 2 MB. Give the row of the names with --header ROW."
    )


def _first_cell(line: str, separator: str) -> str:
    return line.partition(separator)[0].strip('" \n')


_HEADER_ROWS = 12
_FEW_ROWS = 3
_TIME_WORD = re.compile(r"time|date|zeit|stamp", re.IGNORECASE)


@dataclass
class Section:
    """Rows with values, and the rows above them. All numbers are positions in the list of rows.

    Attributes:
        top: The first row after the section before.
        header: A row that names the columns, if one was seen.
        keyed: Whether each row starts with a word of its own, as settings and totals do.
    """

    top: int
    header: int | None
    keyed: bool
    data: list[int] = field(default_factory=list)


def sections(rows: Sequence[Row], *, header_first: bool = False) -> list[Section]:
    """Return the sections. With `header_first`, the first row is known to hold names."""
    found: list[Section] = []
    for run in _runs(rows, int(header_first)):
        last = found[-1] if found else None
        top = last.data[-1] + 1 if last else 0
        sample = max((rows[k] for k in run[:10]), key=lambda row: len(_valued(row)))
        gap = range(max(top, run[0] - _HEADER_ROWS), run[0])
        headers = [k for k in gap if _names(rows[k], sample)]
        header = max(headers, key=lambda k: _header_merit(rows[k]), default=None)
        keyed = _has_keys(rows, run)
        if last is None:
            found.append(Section(top, 0 if header_first else header, keyed))
        elif header_first and len(found) == 1 and (last.keyed or len(last.data) < _FEW_ROWS):
            last.keyed &= keyed
        elif header is not None and _starts_table(rows, last, header, run[0], sample):
            found += _settings_at_end(rows, last)
            found.append(Section(top, header, keyed))
        elif keyed != last.keyed and _stands_apart(rows, last, run[0], sample):
            found.append(Section(top, None, keyed))
        else:
            last.keyed &= keyed
        found[-1].data += run
    return found


def _settings_at_end(rows: Sequence[Row], section: Section) -> list[Section]:
    """Take the rows with keys off the end of a table that has none; they belong to the next."""
    if is_keyed(rows[section.data[0]]):
        return []
    keys = list(itertools.takewhile(lambda k: is_keyed(rows[k]), reversed(section.data)))[::-1]
    if not keys or not _has_keys(rows, keys):
        return []
    del section.data[-len(keys) :]
    return [Section(section.data[-1] + 1, None, True, keys)]


def _runs(rows: Sequence[Row], start: int) -> Iterator[list[int]]:
    """Yield each stretch of rows that hold values."""
    valued = [k for k in range(start, len(rows)) if any(kind(c) is Kind.VALUE for c in rows[k])]
    run: list[int] = []
    for k, below in zip(valued, [*valued[1:], None], strict=False):
        if below is not None and _names_despite_values(rows[k], rows[below]):
            continue
        if run and k > run[-1] + 1:
            yield run
            run = []
        run.append(k)
    if run:
        yield run


def _valued(row: Row) -> list[int]:
    return [j for j, cell in enumerate(row) if kind(cell) is Kind.VALUE]


def _width(row: Row) -> int:
    return max((j + 1 for j, cell in enumerate(row) if cell), default=0)


def _has_keys(rows: Sequence[Row], run: Sequence[int]) -> bool:
    if not all(is_keyed(rows[k]) for k in run):
        return False
    return len({next(filter(None, rows[k])) for k in run}) > 0.8 * len(run)


def _names_despite_values(row: Row, below: Row) -> bool:
    """Recognise `time,400,410`, and names of which a few are numbers."""
    if not is_keyed(row) or is_keyed(below) or any(is_stamp(plain(cell)) for cell in row):
        return False
    if TIME_NAME.fullmatch(row[0]):
        return _width(row) >= _width(below)
    columns = _valued(below)
    words = set(columns) & set(range(_width(row))) - set(_valued(row))
    return len(words) >= max(2, 2 / 3 * len(columns))


def _names(row: Row, data: Row) -> bool:
    """Tell whether a row without values could name the columns of a row of data."""
    words = [cell for cell in row if kind(cell) is Kind.TEXT and cell.lower() not in SWITCH_WORDS]
    cells = [cell for cell in row if cell]
    if not words or (len(set(cells)) < 0.5 * len(cells) + 0.5 and not has_time_word(row[:1])):
        return False
    columns, names = _valued(data), uncommented(row)
    named = sum(j < len(names) and bool(names[j]) for j in columns)
    return named >= 2 / 3 * len(columns) or (not names[0] and named == len(columns) - 1 > 0)


def has_time_word(row: Row) -> bool:
    return any(TIME_NAME.fullmatch(cell) or _TIME_WORD.search(cell) for cell in row)


def _is_units(row: Row) -> bool:
    return unit_label(row) or (unit_count(row) > 0 and not has_time_word(row))


def _header_merit(row: Row) -> tuple[bool, ...]:
    return not _is_units(row), not row[0].startswith("#"), any(map(TIME_NAME.fullmatch, row))


def _attached(rows: Sequence[Row], section: Section, below: int) -> bool:
    """Tell whether no empty row or title parts a row from the section above it."""
    return all(sum(map(bool, rows[k])) > 1 for k in range(section.data[-1] + 1, below))


def _starts_table(rows: Sequence[Row], last: Section, header: int, first: int, data: Row) -> bool:
    """Tell new names from a remark among the data, and from more rows of the header above."""
    names, before = uncommented(rows[header]), rows[last.data[-1]]
    attached, few = _attached(rows, last, first), last.keyed or len(last.data) < _FEW_ROWS
    if not few and len(_valued(data)) < 2 and _width(names) < 2:
        return False
    if last.header is None:
        return few or has_time_word(names) or not _goes_on(before, rows[first])
    known = uncommented(rows[last.header])
    if _is_units(names) and attached:
        return False
    if not last.keyed and _width(data) <= _width(known) and _width(names) > _width(known):
        # Names for columns that are still empty, or else a sentence that blanks have split.
        return names[0] == known[0] or (not attached and has_time_word(names[:1]))
    if attached and all(FAULT_WORD.search(cell) for cell in names if cell) and names != known:
        return False
    if set(filter(None, names)) & set(known) or any(map(TIME_NAME.fullmatch, names)):
        return True
    if not last.keyed and has_time_word(known) and _goes_on(before, rows[first]):
        return (
            not attached
            and _width(names) >= _width(data)
            and (_width(names) > 2 or has_time_word(names))
        )
    if few:
        dated = has_time_word(known[:1]) or is_stamp(plain(data[0]))
        return not (attached and dated and _width(known) == _width(names)) or has_time_word(
            names[:1]
        )
    return _width(names) >= _width(data)


def _goes_on(before: Row, after: Row) -> bool:
    """Tell whether the first column could be one clock on both sides of a break."""
    old, new = (plain(row[0]).replace(",", ".") for row in (before, after))
    return (is_stamp(old) and is_stamp(new)) or number(new, ".") > number(old, ".")


def _stands_apart(rows: Sequence[Row], last: Section, first: int, data: Row) -> bool:
    """Tell whether rows with keys and rows without them are two sections."""
    if not last.keyed:
        return not is_keyed(rows[last.data[-1]])
    if last.header is None:
        return True
    # Below the names, rows such as `Min,0,0` describe the columns of the data that follows.
    fits = _width(rows[last.header]) >= _width(data) > _width(rows[last.header]) / 2
    return not fits or not (
        has_time_word(rows[last.header][:1]) or _attached_header(rows, last, first)
    )


def _attached_header(rows: Sequence[Row], last: Section, first: int) -> bool:
    widths = {_width(rows[k]) for k in range(last.data[0], first)} - {0}
    return last.header is not None and widths == {_width(rows[last.header])}


_SETTINGS_DISCOUNT = 0.1


@dataclass
class Part:
    """The sections under one and the same header.

    Attributes:
        sample: Some of its rows.
        titles: What stands above the header, in each section that has a title.
        renamed: The name that a lone column such as `Value` takes from the title.
    """

    names: list[str]
    sample: list[Row]
    sections: list[Section] = field(default_factory=list)
    titles: list[str] = field(default_factory=list)
    renamed: dict[str, str] = field(default_factory=dict)
    rows: int = 0

    @property
    def keyed(self) -> bool:
        return self.sections[0].keyed

    @cached_property
    def _counts(self) -> tuple[float, float]:
        """The values in a row, and their share of the values and words."""
        kinds = [kind(cell) for row in self.sample for cell in row]
        values = kinds.count(Kind.VALUE)
        return values / len(self.sample), values / (values + kinds.count(Kind.TEXT))

    @property
    def size(self) -> float:
        values, share = self._counts
        return self.rows * values * share**3 * (_SETTINGS_DISCOUNT if self.keyed else 1)

    @property
    def loglike(self) -> bool:
        return self.rows > 1 and not self.keyed and self._counts[1] > 0.6

    @cached_property
    def timed(self) -> bool:
        if not self.keyed and any(map(TIME_NAME.fullmatch, self.names)):
            return True
        stamps = {c for row in self.sample for c in row if ":" in c and is_stamp(plain(c))}
        needed = len(self.sample) if self.keyed else 1
        return len(self.sample) > 1 and len(stamps) >= needed and bool(self.names or not self.keyed)

    @property
    def joinable(self) -> bool:
        """Whether a name says that it has a time, which a list with dates of starting lacks."""
        return has_time_word(self.names)

    @property
    def listed(self) -> bool:
        """Whether it is a table, and not a few lines of details."""
        if not self.keyed:
            return bool(self.names) or self.rows > 2
        named = sum(map(bool, self.names)) > 2
        return named and self._counts[0] >= 2 and stated_step(self.sample) is None


def parts_of(rows: Rows, sections: Sequence[Section], *, by_title: bool) -> list[Part]:
    """With `by_title`, sections with the same header are apart if their titles differ."""
    cells = rows.cells
    titles = [_title(cells[section.top : section.header or 0]) for section in sections]
    several = len(set(titles) - {""}) > 1
    parts: dict[object, Part] = {}
    last: object = None
    for section, title in zip(sections, titles, strict=True):
        first, data = cells[section.data[0]], section.data
        names: list[str] = []
        renamed: dict[str, str] = {}
        key: object = section.top
        if section.header is not None:
            names = uncommented(cells[section.header])
            renamed = _renamed(names, title) if several and title else {}
            header = [tuple(row) for row in cells[section.header : data[0]] if any(row[1:])]
            key = (section.keyed, title if by_title or renamed else "", *header)
        elif last is not None and not section.keyed:
            key = last if len(first) == len(cells[parts[last].sections[-1].data[-1]]) else key
        if key not in parts:
            sample = [cells[k] for k in data[:: len(data) // 10 + 1]]
            parts[key] = Part([renamed.get(name, name) for name in names], sample, renamed=renamed)
        part = parts[key]
        part.sections.append(section)
        part.titles += [title] * bool(title)
        part.rows += rows.numbers[data[-1]] - rows.numbers[data[0]] + 1
        last = last if section.keyed else key
    return list(parts.values())


def _title(above: Sequence[Row]) -> str:
    row = next((row for row in reversed(above) if any(row)), [""])
    title = "" if any(row[1:]) else row[0].strip("[]#*: ")[:60]
    return title if re.match(r"(?!end[ _])\w", title, re.IGNORECASE) else ""


def _renamed(names: Sequence[str], title: str) -> dict[str, str]:
    """A section such as `Tag: TI101`, with a time and a `Value`, is the signal TI101."""
    signals = [name for name in names if name and not has_time_word([name])]
    tag = re.fullmatch(r"(?:tag|signal|channel|sensor|point|name)\w* ?[:=] ?(.+)", title, re.I)
    if tag and signals and VALUE_NAME.fullmatch(split_unit(signals[0])[0]):
        unit = split_unit(signals[0])[1]
        return {signals[0]: f"{tag[1]} [{unit}]" if unit else tag[1]}
    return {}


def united(parts: Sequence[Part]) -> list[list[Part]]:
    """Put together the parts that have mostly the same signals, as when one was added."""
    check_size("It", len(parts), "tables")
    groups: list[tuple[set[str], set[str], list[Part]]] = []
    for part in parts:
        clock = {name for name in part.names if has_time_word([name])}
        own = set(filter(None, part.names)) - clock if part.loglike and not part.renamed else set()
        for known_clock, known, group in groups:
            near = own <= known or known <= own or 4 * len(own & known) > 3 * len(own | known)
            if own and known and clock == known_clock and (near if clock else own == known):
                group.append(part)
                break
        else:
            groups.append((clock, own, [part]))
    return [group for _, _, group in groups]
