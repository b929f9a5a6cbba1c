"""Puts together the sections that are one table, and weighs each table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from nlox_ctrl.logs.cells import Kind, is_stamp, kind, plain
from nlox_ctrl.logs.layout import Row, uncommented
from nlox_ctrl.logs.limits import check_size
from nlox_ctrl.logs.names import TIME_NAME, VALUE_NAME, split_unit
from nlox_ctrl.logs.rows import Rows
from nlox_ctrl.logs.sections import Section, has_time_word
from nlox_ctrl.logs.units import stated_step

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
