"""Column names: their units, and how a name that a user types finds its column."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.units import split_unit

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
TIME_NAME = re.compile(
    r"[_%]*(?:(?:elapsed|run|sample|test|total|rel|relative|unix|epoch|utc|local|date)[ _./&]?)?"
    r"(?:time[ _]?stamp|time|date|(?-i:t|ts|tout)|epoch|elapsed|zeit|datum|temps|tiempo|时间|время"
    r"|seconds|secs|minutes|hours|millis|x_value|datenum"
    r"|(?:day[ _]?fraction|fraction of (?:the )?day|(?:decimal|fractional)[ _]?days?).*"
    r"|(?:seconds|minutes|hours|days) since .*)"
    r"(?: ?[\[(].*[\])]|(?:[ _/]+|[ _]in[ _])"
    r"(?:[mun]?s|secs?|seconds|min|minutes|hr?|hours|d|days|utc))?(?: #\d+)?",
    re.IGNORECASE,
)
TIME_WORD = re.compile(r"time|date|zeit|stamp", re.IGNORECASE)
QUALITY_NAME = re.compile(r".*(quality|status|validity)", re.IGNORECASE)
VALUE_NAME = re.compile(r"(var|tag|_)?[ _]?(value|val|wert|reading|result|state)", re.IGNORECASE)
VALUE_SUFFIX = re.compile(r"[ _.](y ?)?value ?y?$", re.IGNORECASE)


def names_time(cells: Iterable[str]) -> bool:
    """Tell whether any of these names may be that of a time column."""
    return any(TIME_NAME.fullmatch(cell) or TIME_WORD.search(cell) for cell in cells)


def tidy(cells: Sequence[object]) -> list[str]:
    """Return one distinct name a column. One with no name is `column3`; twins are numbered."""
    names = [" ".join(unicodedata.normalize("NFC", str(cell)).split()) for cell in cells]
    names = [n[1:] if n[:1] == "'" and n[1:].startswith(FORMULA_STARTS) else n for n in names]
    names = [name or f"column{number}" for number, name in enumerate(names, start=1)]
    while twins := {name for name, count in Counter(names).items() if count > 1}:
        names = [f"{n} #{number}" if n in twins else n for number, n in enumerate(names, start=1)]
    return names


def folded(name: str) -> str:
    """Return a name without case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


class NameIndex:
    """Finds the name that a user means, despite case, spaces and a unit, in constant time."""

    def __init__(self, names: Iterable[str]) -> None:
        self._spellings: list[dict[str, list[str]]] = [{}, {}, {}, {}]
        for name in names:
            bare = split_unit(name)[0]
            keys = name, bare, folded(name), folded(bare)
            for spellings, key in zip(self._spellings, keys, strict=True):
                spellings.setdefault(key, []).append(name)

    def match(self, wanted: str) -> str | None:
        exact, bare, loose, loose_bare = self._spellings
        found = (
            exact.get(wanted)
            or bare.get(wanted)
            or loose.get(folded(wanted))
            or loose_bare.get(folded(wanted))
            # Only against names with no unit: a column in another unit is another signal.
            or loose.get(folded(split_unit(wanted)[0]))
            or exact.get(f"column{wanted}")
            or loose.get(folded(VALUE_SUFFIX.sub("", wanted)))
        )
        if found and len(found) > 1:
            raise NloxError(f"{wanted!r} could be any of {found}. Spell it as the log does.")
        return found[0] if found else None


def match(wanted: str, names: Iterable[str]) -> str | None:
    """Return the name that `wanted` means, or else None. For many names, keep a `NameIndex`."""
    return NameIndex(names).match(wanted)


def find(wanted: str, names: Iterable[str]) -> str:
    """Return the name that `wanted` means, or refuse and suggest the nearest."""
    names = list(names)
    found = match(wanted, names)
    if found is None:
        raise unknown_name("column", wanted, names)
    return found


def age_of(name: str) -> str:
    """Return the name of the column that says how old a sensor's readings are."""
    return f"age of {name}"


def measured(name: str) -> str:
    """Return the column that holds a sensor's reading when a state has the same name."""
    return f"{name} measured"
