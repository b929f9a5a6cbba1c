"""A file's cells in named columns, before they are given a meaning; and the choice among tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.logs.names import match
from nlox_ctrl.logs.options import check_size

# A table with a time column outweighs a list of settings that is this many times larger.
_WORTH_OF_TIME = 20
_CLEAR_LEAD = 3
_MOST_NAMED = 8


@dataclass
class Table:
    """Each stage of reading adds what it found.

    Attributes:
        how: The form of the file: its format, encoding, separator and so on.
        notes: What was concluded or left out.
        ambiguities: By column, why it cannot be trusted and the flag that settles it.
        time: The time column, where the format tells which it is.
        stated: Whether that column is our own, made from a sample time among the file's details.
        number: Its place among the file's tables, counted from 1.
        places: Where each column stands in a row of the file.
        twins: The places of time columns that belong to single signals, but are all the same.
        start: The date from which its own time column counts.
        step: The sample time that its settings state.
    """

    frame: pd.DataFrame
    how: dict[str, str]
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    ambiguities: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None
    time: str | None = None
    stated: bool = False
    number: int = 1
    label: str = ""
    places: dict[str, int] = field(default_factory=dict)
    twins: list[int] = field(default_factory=list)
    step: float | None = None
    start: pd.Timestamp | None = None


@dataclass(frozen=True)
class FoundTable:
    """A table that could be read.

    Attributes:
        size: How many values it has, less a discount if it looks like settings.
        loglike: Whether it has several rows, mostly of values.
        joinable: Whether its times may be joined to those of the main table.
        load: Reads it. It is told whether this is the main table.
    """

    title: str
    rows: int
    names: Sequence[str]
    size: float
    timed: bool
    loglike: bool
    load: Callable[[bool], Table]
    joinable: bool = True
    place: str = ""

    @property
    def weight(self) -> float:
        return self.size * (_WORTH_OF_TIME if self.timed else 1)

    def label(self, number: int) -> str:
        rows = f"{self.rows:,} row{'s' * (self.rows > 1)}{self.place}"
        where = ", ".join(filter(None, [self.title, rows]))
        return f"table {number} ({where}: {listing(filter(None, self.names), 4) or 'no names'})"


def chosen(
    candidates: Sequence[FoundTable], wanted: int | str | None, main: int | None = None
) -> list[Table]:
    """Read the weightiest table, then those that can be joined to it by time; name the others."""
    check_size("It", len(candidates), "tables")
    labels = [candidate.label(n) for n, candidate in enumerate(candidates, start=1)]
    if wanted is not None:
        main = _wanted(candidates, labels, str(wanted))
    elif main is None:
        main = _weightiest(candidates, labels)
    read = [main]
    if wanted is None and candidates[main].timed:
        fit = [k for k, c in enumerate(candidates) if c.timed and c.loglike and c.joinable]
        read += [k for k in fit if k != main]
    tables = [candidates[k].load(k == main) for k in read]
    for k, table in zip(read, tables, strict=True):
        table.number, table.label = k + 1, labels[k]
    if len(candidates) > 1:
        tables[0].how["table"] = f"{main + 1} of {len(candidates)}"
    left = [label for k, label in enumerate(labels) if k not in read]
    if left and wanted is None:
        tables[0].notes.append(
            f"Read: {labels[main]}. Left out: {listing(left, _MOST_NAMED)}. "
            "--table NUMBER reads another."
        )
    return tables


def _weightiest(candidates: Sequence[FoundTable], labels: Sequence[str]) -> int:
    main = max(range(len(candidates)), key=lambda k: candidates[k].weight)
    best = candidates[main]
    rivals = [
        label
        for label, other in zip(labels, candidates, strict=True)
        if other.loglike and _CLEAR_LEAD * other.weight > best.weight
    ]
    if len(rivals) > 1 and not best.timed:
        raise NloxError(
            f"It has several tables, and no times to join them by: {listing(rivals, _MOST_NAMED)}. "
            "Choose one with --table NUMBER."
        )
    return main


def _wanted(candidates: Sequence[FoundTable], labels: Sequence[str], wanted: str) -> int:
    if wanted.isdecimal() and 1 <= int(wanted) <= len(candidates):
        return int(wanted) - 1
    titles = [candidate.title for candidate in candidates]
    if title := match(wanted.strip("[]"), filter(None, titles)):
        return titles.index(title)
    raise NloxError(
        f"It has no table {wanted!r}. Give --table the number of {listing(labels, _MOST_NAMED)}."
    )
