"""The settings that settle what a file leaves open, and the limits on its size."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from nlox_ctrl.core.errors import NloxError, require, unknown_name, whole
from nlox_ctrl.logs.zones import time_zone

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "blank": " "}
CENSORED = ("gap", "limit", "half")
_OWN = ("usual_time", "usual_decimal", "states", "conditions", "trained", "first_counts")
# What an estimator stores of the options: what the cells mean, which of them to take, and where
# they stand in a file.
_MEANING = ("dates", "missing", "timezone", "hold", "censored")
_CHOICE = ("sheet", "table", "long", "run_column")
_LAYOUT = ("separator", "encoding", "header", "names")
_MARKS = {"point": ".", "comma": ","}

Names = str | Iterable[str] | None


def as_list(names: Names) -> list[str]:
    """Return names given as a list, or as one text with commas between them."""
    if names is None:
        return []
    listed = names if isinstance(names, Iterable) and not isinstance(names, str) else None
    parts = str(names).split(",") if listed is None else listed
    return [str(name).strip() for name in parts if str(name).strip()]


@dataclass(frozen=True)
class Options:
    """See `read_runs`. `usual_time` stands in for `time`, but a log need not have that column.

    `states` are left out when "all" signals are held, since a lab value is true only at its time.
    Columns of words that the `conditions` name are kept, as codes. `usual_decimal` counts where no
    cell proves a mark, and `trained` holds the options that an estimator has `stored`. Of rows
    that share a time, the last value counts, except for the signals in `first_counts`.
    """

    time: str | None = None
    dates: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header: int | None = None
    names: Names = None
    sheet: str | None = None
    long: Names = None
    missing: Names = None
    run_column: str | None = None
    table: int | str | None = None
    timezone: str | None = None
    hold: Names | bool = None
    censored: str | None = None
    same_row: bool = False
    usual_time: str | None = None
    usual_decimal: str | None = None
    trained: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    states: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()
    first_counts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.dates not in (None, *DATE_ORDERS):
            raise unknown_name("order of dates", self.dates, DATE_ORDERS)
        if self.decimal not in (None, *_MARKS, *_MARKS.values()):
            raise unknown_name("decimal mark", self.decimal, _MARKS)
        separator = (SEPARATORS | {"\\t": "\t"}).get(str(self.separator), self.separator)
        if separator is not None and not _can_separate(separator):
            raise NloxError(
                f"The separator must be one punctuation mark, or one of {', '.join(SEPARATORS)}; "
                f"got {separator!r}."
            )
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                known = ["utf-8", "utf-16", "cp1252", "cp1251", "shift_jis", "gb18030"]
                raise unknown_name("encoding", self.encoding, known) from None
        if self.header is not None:
            whole("header", self.header, 0)
        if self.long is not None and len(as_list(self.long)) < 2:
            raise NloxError(f"--long needs two columns or more, as TAG,VALUE; got {self.long!r}.")
        if self.censored not in (None, *CENSORED):
            raise unknown_name("rule for cells such as <0.05", self.censored, CENSORED)
        if self.timezone is not None:
            time_zone(self.timezone)
        hold = ["all"] if self.hold is True else [] if self.hold is False else as_list(self.hold)
        object.__setattr__(self, "hold", tuple(hold) or None)
        object.__setattr__(self, "separator", separator)
        object.__setattr__(self, "decimal", _MARKS.get(str(self.decimal), self.decimal))

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """Build the settings from keyword arguments, refusing an unknown one."""
        known = [field.name for field in dataclasses.fields(cls) if field.name not in _OWN]
        for name in given:
            if name not in known:
                raise unknown_name("option", name, known)
        return cls(**given)

    def stored(self) -> dict[str, Any]:
        """Return the options that an estimator keeps from its logs, as plain data."""
        given = {name: getattr(self, name) for name in (*_MEANING, *_CHOICE, *_LAYOUT)}
        given["decimal"] = self.decimal or self.usual_decimal
        return {
            name: value if isinstance(value, str | int) else as_list(value)
            for name, value in given.items()
            if value is not None
        }

    def attempts(self) -> list[Options]:
        """Return the ways to read a log for an estimator, in the order in which to try them.

        A later log need not be laid out as those of the training were. So their layout counts only
        for a log that cannot be read without it, and at last only the user's own options do.
        """
        groups = _MEANING + _CHOICE, _MEANING + _CHOICE + _LAYOUT, _MEANING, ()
        unset = {name: v for name, v in self.trained.items() if getattr(self, name, 0) is None}
        usual = dataclasses.replace(self, usual_decimal=unset.get("decimal"), trained={})
        ways = [{name: unset[name] for name in group if name in unset} for group in groups]
        ways = [way for k, way in enumerate(ways) if way not in ways[:k]]
        return [dataclasses.replace(usual, **way) for way in ways]

    def told(self, given: Options) -> list[str]:
        """Return a note on the options that come from the training, and not from the user."""
        own, users = self.stored(), given.stored()
        flags = [
            f"--{name.replace('_', '-')} {','.join(as_list(own[name]))}"
            for name in own
            if name not in users and name != "decimal"
        ]
        return [f"As in training, it is read with {' '.join(flags)}."] * bool(flags)

    @property
    def counts_rows(self) -> bool:
        """Whether any time column is to be passed over."""
        return (self.time or self.usual_time) == "none"


def _can_separate(mark: object) -> bool:
    one_character = isinstance(mark, str) and len(mark) == 1 and mark.isascii()
    return one_character and not str(mark).isalnum() and mark not in ('"', ".", "\r", "\n", "\0")


EXTRA = "'nlox_ctrl[formats]'"
LIMITS = {
    "bytes": 8_000_000_000,
    "columns": 5_000,
    "rows": 50_000_000,
    "runs": 10_000,
    "tables": 1_000,
    "values": 500_000_000,
}


def optional(module: str, purpose: str) -> ModuleType:
    """Import the library for a format, or name the extra that has it."""
    return require(module, purpose, EXTRA)


def check_size(what: str, count: float, unit: str, fix: str = "Split it up.") -> None:
    """Refuse `count` of a `unit` when that is past its limit."""
    if not count <= LIMITS[unit]:
        raise NloxError(f"{what} has {count:,.0f} {unit}; the limit is {LIMITS[unit]:,}. {fix}")


def check_shape(what: str, rows: float, columns: int, fix: str = "Split it up.") -> None:
    """Refuse a table that is too long, too wide or too large."""
    check_size(what, columns, "columns", fix)
    check_size(what, rows, "rows", fix)
    check_size(what, rows * columns, "values", fix)
