"""Finds the names, the units and the first row of data among a table's first rows."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.units import split_unit
from nlox_ctrl.logs.cells import Kind, is_stamp, kind, number, plain
from nlox_ctrl.logs.names import TIME_NAME, tidy
from nlox_ctrl.logs.options import Options, as_list
from nlox_ctrl.logs.table import Table

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[%°/].*|(?i:deg(?:rees?)?[ ._]?[CFK]?|m?volts?|amps?|watts?|ohms?|celsius"
    r"|kelvin|meters?|metres?|seconds?|minutes?|hours?|percent|unitless)"
    r"|-|units?|sec|min|hr?|rpm|pp[mb]|psi[ag]?|m?bar[ag]?"
    r"|[kMmµu]?(?:[gmsAVWlLN]|Pa|Hz|mol|Wh|Ah|Nm)|hPa|cm|[KCF]|m3|[yY]{4}.*|hh:mm.*"
)
_LABEL = re.compile(
    r"#? ?(?:y|eng\w*\.?|signal|vertical|channel)?[ _]?(?:units?|uom|einheit(?:en)?)"
    r"(?:[ _]label)?:?",
    re.IGNORECASE,
)
_SECONDS_IN = {
    "ns": 1e-9,
    "us|µs|μs": 1e-6,
    "ms|msec|millis|milliseconds": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86_400.0,
}
_HERTZ_IN = {"hz|sa?/s|samples/s(ec)?": 1.0, "khz|ksa?/s": 1e3}
_STEP = re.compile(
    r"(?P<own>delta[ _]?x)|delta[ _]?t|dt|time[ _]?(step|increment)|x[ _]?increment"
    r"|(sampl(e|ing)|log(ging)?|scan|record(ing)?)[ _]?(interval|period|rate|frequency)",
    re.IGNORECASE,
)


def seconds_in(unit: str) -> float | None:
    """Return the seconds in a unit of time, or None for any other unit."""
    return next((s for u, s in _SECONDS_IN.items() if re.fullmatch(u, unit, re.IGNORECASE)), None)


def unit_count(row: Sequence[str], share: float = 0.5) -> int:
    """Count the units in a row, if they are at least this share of its cells."""
    count = sum(bool(_UNIT.fullmatch(cell)) for cell in row if len(cell) < 24)
    return count if count >= share * sum(map(bool, row)) else 0


def unit_label(row: Sequence[str]) -> bool:
    """Tell whether a row says in its first cell that the others are units."""
    if len(row) < 2 or not _LABEL.fullmatch(row[0]) or not any(row[1:]):
        return False
    # A plant has units too, as in `Unit,North`.
    return row[0].lower().rstrip(":") != "unit" or unit_count(row[1:], 0.3) > 0


def units_of(
    below: Sequence[Sequence[str]], above: Sequence[Sequence[str]], width: int
) -> list[str]:
    """Return the columns' units, from the rows below their names or a labelled row above."""
    fitting = [row for row in above if width / 2 < sum(map(bool, row)) <= width]
    labelled = next(filter(unit_label, [*below, *reversed(fitting)]), None)
    counted = max(below, key=lambda row: unit_count(row, 0.3), default=[])
    row = ["", *labelled[1:]] if labelled else counted if unit_count(counted, 0.3) else []
    return [cell.strip("[]() ") for cell in row]


@dataclass(frozen=True)
class Step:
    """A sample time in seconds. `own` says that the format stores its time axis in this way."""

    seconds: float
    key: str
    own: bool


def stated_step(details: Sequence[Sequence[str]]) -> Step | None:
    """Return the sample time that a row such as `Delta_X,0.02` or `Sample rate: 50 Hz` gives."""
    for row in reversed(details):
        cells = [
            c.strip() for cell in row for c in re.split("[:=]", cell.lstrip("#% "), maxsplit=1)
        ]
        key, *values = [cell for cell in cells if cell] or [""]
        name, unit = split_unit(key)
        if not values or not (found := _STEP.fullmatch(name)):
            continue
        spelled = re.fullmatch(r"(.*\d) ?(\D*)", plain(values[0]))
        if not spelled or re.fullmatch(r"[1-9]\d{0,2},\d{3}", spelled[1]):
            continue
        value = number(spelled[1].replace(",", "."), ".")
        words = [cell for cell in values[1:2] if kind(cell) is Kind.TEXT]
        unit = spelled[2] or unit or "".join(words) or "s" * bool(found["own"])
        hertz = next((f for u, f in _HERTZ_IN.items() if re.fullmatch(u, unit, re.I)), None)
        if 0 < value < math.inf and (hertz or seconds_in(unit)):
            seconds = 1 / (value * hertz) if hertz else value * (seconds_in(unit) or 1)
            return Step(seconds, name, bool(found["own"]))
    return None


Row = Sequence[str]
HEAD_ROWS = 500
_BODY_ROWS = 60


@dataclass(frozen=True)
class Layout:
    """`start` and `header` count rows from zero; `names` and `units` have one entry a column."""

    start: int
    header: int | None
    names: list[str]
    units: list[str]
    ambiguity: str = ""
    note: str = ""

    def table(self, frame: pd.DataFrame, how: dict[str, str]) -> Table:
        """Name the columns of the rows from `start` on."""
        frame = frame.reindex(columns=range(len(self.names)))
        kept = [j for j, name in enumerate(self.names) if name or frame[j].notna().any()]
        names = tidy([self.names[j] for j in kept])
        frame = frame[kept].set_axis(names, axis=1)
        where = "none" if self.header is None else f"row {self.header + 1}"
        table = Table(frame, how | {"header": where, "data": f"from row {self.start + 1}"})
        table.units = {name: self.units[j] for name, j in zip(names, kept, strict=True)}
        table.ambiguities = dict.fromkeys(names, self.ambiguity) if self.ambiguity else {}
        table.notes = [self.note] if self.note else []
        table.places = dict(zip(names, kept, strict=True))
        table.width, table.start = len(self.names), self.start
        return table


def body_rows(rows: Sequence[Row]) -> list[Row]:
    """Return some rows that are surely data: the last ones that are rich in values."""
    last = [row for row in rows if any(row)][-_BODY_ROWS:]
    counts = [sum(kind(cell) is Kind.VALUE for cell in row) for row in last]
    typical = sorted(counts)[len(counts) * 3 // 4] or max(counts) if counts else 0
    return [row for row, count in zip(last, counts, strict=True) if count > typical / 2]


def is_keyed(row: Row) -> bool:
    """Tell whether a row starts with a word, as settings, totals and names do."""
    return kind(next(filter(None, row), "")) is Kind.TEXT


def find_layout(rows: Sequence[Row], options: Options, details: Sequence[Row] = ()) -> Layout:
    """Work out the layout from a table's first rows, whose cells are stripped text.

    `details` are the rows before those, which may give the units.
    """
    body = body_rows(rows)
    if not body:
        raise NloxError("It has no rows of numbers. Check that it is the log, and its --separator.")
    width = Counter(map(len, body)).most_common(1)[0][0]
    start, header = _first_data_row(rows, body, width, options.header), None
    if options.header is None:
        header = _header_row(rows[:start], body, width)
        if header is None and _has_numbers_as_names(rows[start], body):
            start, header = start + 1, start
    elif options.header:
        header = options.header - 1
    note = ""
    if header is not None:
        # Below the names, a row with a value is data, however many of its cells are words.
        start = next((k for k in range(header + 1, start) if _holds_data(rows[k])), start)
        if described := _describing(rows[start:], rows[header], body):
            if labels := [row[0] for row in rows[start:][:described] if _holds_data(row)]:
                note = f"These rows below the names are no samples: {listing(labels)}."
            start += described
    names = [] if header is None else uncommented(rows[header])
    units = []
    if header is not None:
        units = units_of(rows[header + 1 : start], [*details, *rows[:header]], len(names))
    data = [row for row in rows[start:] if any(row)]
    spare, ambiguity = _unnamed_columns(names, data, width) if names else ([], "")
    for column in spare:
        names.insert(column, "")
        units.insert(column, "")
    width = max(width, len(names)) if names else max(map(len, body))
    if options.names is not None:
        names, ambiguity = _given_names(as_list(options.names), data, width), ""
    return Layout(start, header, _padded(names, width), _padded(units, width), ambiguity, note)


def _padded(cells: Sequence[str], width: int) -> list[str]:
    return [*cells, *[""] * width][:width]


def _filled(rows: Sequence[Row], width: int) -> list[int]:
    return [j for j in range(width) if any(row[j] for row in rows if j < len(row))]


def _first_data_row(rows: Sequence[Row], body: Sequence[Row], width: int, skip: int | None) -> int:
    kinds = [Counter(kind(row[j]) for row in body if j < len(row)) for j in range(width)]
    numeric = [j for j in range(width) if kinds[j][Kind.VALUE] >= kinds[j][Kind.TEXT]]
    typical = sum(count[Kind.VALUE] for count in kinds) / len(body)

    def tally(row: Row) -> tuple[int, int, int]:
        seen = Counter(kind(row[j]) for j in numeric if j < len(row))
        return seen[Kind.VALUE], seen[Kind.TEXT], seen[Kind.MISSING]

    for start in range(skip or 0, len(rows)):
        values, words, _ = tally(rows[start])
        if values > max(words, typical / 2) and not rows[start][0].startswith("#"):
            break
    else:
        raise NloxError("It has no rows of numbers below its names. Check --header.")
    # The first rows of a log are often thin, because not every sensor has reported yet.
    for above in range(start - 1, (skip or 0) - 1, -1):
        values, words, gaps = tally(rows[above])
        if (words and values <= words + 1) or (any(rows[above]) and not values + gaps):
            break
        if values or (gaps and above and not unit_count(rows[above])):
            start = above
    return start


def _describing(rows: Sequence[Row], names: Row, body: Sequence[Row]) -> int:
    """Count the first rows that have a label, such as `Min`, where the others have their time."""
    timed = is_stamp(plain(body[-1][0])) or TIME_NAME.fullmatch(names[0])
    if not timed or kind(body[-1][0]) is not Kind.VALUE:
        return 0
    return next(
        k for k, row in enumerate(rows) if (any(row) and not is_keyed(row)) or row is body[-1]
    )


def _holds_data(row: Row) -> bool:
    return any(kind(cell) is Kind.VALUE for cell in row) and not unit_count(row)


def _has_numbers_as_names(row: Row, body: Sequence[Row]) -> bool:
    """Recognise `time,400,410` and the `0,1,2` that pandas writes for unnamed columns."""
    counted = len(row) > 2 and list(row) == [str(j) for j in range(len(row))]
    whole = all(cell.isdigit() for other in body for cell in other)
    return (counted and not whole) or bool(TIME_NAME.fullmatch(row[0]) and len(body) > 1)


def uncommented(row: Row) -> list[str]:
    cells = list(row[1:] if row[0] in ("#", "%", "//") else row)
    return [re.sub(r"^(#|% |//)\s*", "", cell) for cell in cells[:1]] + cells[1:]


def _header_row(above: Sequence[Row], body: Sequence[Row], width: int) -> int | None:
    columns = len(_filled(body, width))
    candidates: list[int] = []
    for index in range(len(above) - 1, -1, -1):
        if not any(above[index]):
            if candidates:
                break
            continue
        cells = uncommented(above[index])
        named = sum(map(bool, cells)) + (len(cells) == width and not cells[0])
        if named > columns / 2 and any(character.isalnum() for character in "".join(cells)):
            candidates.append(index)

    def merit(index: int) -> tuple[float, ...]:
        cells = [cell for cell in uncommented(above[index]) if cell]
        words = {c for c in cells if kind(c) is not Kind.VALUE and not c.endswith(":")}
        timed = any(TIME_NAME.fullmatch(cell) for cell in cells)
        is_units = index != candidates[-1] and unit_count(cells) > 0 and not timed
        fit = min(len(words), width) - max(len(cells) - width, 0)
        remark = above[index][0].startswith("#") or unit_label(above[index])
        return not is_units, timed and not remark and 2 * fit > width, fit, timed, -index

    best = max(candidates, key=merit, default=None)
    return None if best is not None and _is_title(above[best], body, width) else best


def _is_title(row: Row, body: Sequence[Row], width: int) -> bool:
    """Tell whether a row has too few cells to name the columns, as a sentence split at blanks."""
    return len(uncommented(row)) < len(_filled(body, width)) * 0.7 and width > 3


def _unnamed_columns(names: Row, data: Sequence[Row], width: int) -> tuple[list[int], str]:
    """Return the columns that a short header skips, or else why the names are ambiguous."""
    filled = _filled(data, width)
    shortfall = filled[-1] + 1 - len(names) if filled else 0
    if shortfall <= 0:
        return [], ""
    empty = [j for j in range(filled[-1]) if j not in filled]
    if len(empty) == shortfall:
        return empty, ""
    first = data[0]
    for j in range(1, len(first)) if shortfall == 1 else ():
        if ":" in first[j] and is_stamp(plain(f"{first[j - 1]} {first[j]}")):
            return [j], ""
    counted = [row[0] for row in data] == [str(k + 1) for k in range(len(data))]
    if shortfall == 1 and counted and not TIME_NAME.fullmatch(names[0]):
        return [0], ""
    return [], (
        f"Its header has {len(names)} names for {filled[-1] + 1} columns, so they may not line "
        "up. Name each column with --names, or give the --separator."
    )


def _given_names(names: Sequence[str], data: Sequence[Row], width: int) -> list[str]:
    filled = _filled(data, width)
    if len(names) == width:
        return list(names)
    if len(names) != len(filled):
        raise NloxError(f"--names has {len(names)} names for {len(filled)} columns. Give one each.")
    by_column = dict(zip(filled, names, strict=True))
    return [by_column.get(j, "") for j in range(width)]
