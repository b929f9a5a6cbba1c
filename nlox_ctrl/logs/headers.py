"""Finds the names, the units and a stated sample time in the rows above a table."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from nlox_ctrl.core.units import split_unit
from nlox_ctrl.logs.cells import (
    FAULT_WORD,
    Row,
    is_stamp,
    kinds,
    number,
    plain,
    starts_with_word,
    width_of,
)
from nlox_ctrl.logs.names import TIME_NAME, names_time

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[%°/].*|(?i:deg(?:rees?)?[ ._]?[CFK]?|m?volts?|amps?|watts?|ohms?|celsius"
    r"|kelvin|meters?|metres?|seconds?|minutes?|hours?|percent|unitless)"
    r"|-|units?|sec|min|hr?|rpm|pp[mb]|psi[ag]?|m?bar[ag]?"
    r"|[kMmµu]?(?:[gmsAVWlLN]|Pa|Hz|mol|Wh|Ah|Nm)|hPa|cm|[KCF]|m3|[yY]{4}.*|hh:mm.*"
)
_LABEL = re.compile(
    r"#? ?(?:[vy]|eng\w*\.?|signal|vertical|channel)?[ _]?(?:units?|uom|einheit(?:en)?)"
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
    r"(?P<own>delta[ _]?x|[xt]?[ _]?inc(rement)?|h(orizontal)? ?resolution)|delta[ _]?t|dt"
    r"|time[ _]?(step|increment)"
    r"|(sampl(e|ing)|log(ging)?|scan|record(ing)?)[ _]?(interval|period|rate|frequency|time)",
    re.IGNORECASE,
)
_START = re.compile(r"[xt]0|x?[ _]?start|(x|h|horizontal)[ _]?(origin|offset)", re.IGNORECASE)


def seconds_in(unit: str) -> float | None:
    """Return the seconds in a unit of time, or None for any other unit."""
    return next((s for u, s in _SECONDS_IN.items() if re.fullmatch(u, unit, re.IGNORECASE)), None)


def header_among(above: Sequence[Row], data: Row) -> int | None:
    """Return which of the rows above a row of data has its names, if any has."""
    return next(iter(header_choices(above, data)), None)


def header_choices(above: Sequence[Row], data: Row) -> list[int]:
    """Return the row with the names, and then any that fits as well.

    They come from the nearest paragraph with a word above most of the values.
    """
    merits: dict[int, tuple[int, ...]] = {}
    width, between = len(data), list[int]()
    stamps = [j for j, cell in enumerate(data) if is_stamp(plain(cell))]
    for k in reversed(range(len(above))):
        if not any(above[k]):
            # One empty row may lie among rows that describe the columns.
            wide = k and not any(above[k - 1])
            if any(merit[0] and (merit[2] or wide) for merit in merits.values()):
                break
            continue
        row = uncommented(above[k], data)
        # Rows with values below the names describe the columns, or one is torn.
        torn = len(between) == 1 and len(row) == width and "v" in kinds(above[k + 1])
        fitting = between.count(len(above[k])) > 0.75 * len(between)
        described = not between or ((fitting or torn) and "v" not in kinds(row))
        if described and _could_name(row, data, next(filter(any, above[k + 1 :]), [""])):
            words = {cell for cell in row if kinds([cell]) != "v" and cell[-1:] not in ("", ":")}
            fit = min(len(words), width) - max(sum(map(bool, row)) - width, 0)
            times = [j for j, cell in enumerate(row) if TIME_NAME.fullmatch(cell)]
            times *= not above[k][0].startswith("#") or row[0] == "#"
            clocked = bool({0, *stamps} & set(times)) and width_of(row) >= width_of(data)
            named = not is_units(row[:width]) or (bool(times) and not _unit_label(row))
            if not between or width_of(row) <= width + 1:
                adjacent = not between and "v" not in kinds(row)
                merits[k] = named, clocked, adjacent, bool(times) and 2 * fit > width, fit
        if "v" in kinds(row) and not _is_mostly_units(row, data):
            between.append(len(above[k]))
    best = [k for k in merits if merits[k] == max(merits.values())]
    # Descriptions stand below the names, but `Site,North` stands above a table of two columns.
    return best if width_of(data) < 3 else best[::-1]


def _could_name(row: Row, data: Row, below: Row) -> bool:
    own, values = kinds(row), [j for j, kind in enumerate(kinds(data)) if kind == "v"]
    if "w" not in own or not any(map(str.isalnum, "".join(row))):
        return False
    # One word for a fault in every column, as in `OVER,OVER`, is a sample that was missed.
    if len(row) > 1 and len(set(row)) == 1 and FAULT_WORD.match(row[0]):
        return False
    if "v" in own:
        if starts_with_word(data) or any(is_stamp(plain(cell)) for cell in row):
            return False
        words = [row[j] for j in values if own[j : j + 1] == "w" and not FAULT_WORD.match(row[j])]
        if len(words) >= max(2, 2 / 3 * len(values)):
            return starts_with_word(row) or len(row) == len(data)
        # Channels may be named by numbers: beside the time's name, above their units, or if whole.
        numbers = [cell for cell, kind in zip(row, own, strict=True) if kind == "v"]
        whole = len(numbers) > 1 and all(re.fullmatch(r"\d+[^\d.,]*", cell) for cell in numbers)
        return (row[0] in words or bool(TIME_NAME.fullmatch(row[0]))) and (
            width_of(row) == width_of(data)
            and len(set(numbers)) == len(numbers)
            and not _STEP.fullmatch(split_unit(row[0])[0])
            and bool(whole or TIME_NAME.fullmatch(row[0]) or (below[0] and is_units(below)))
        )
    named = sum(j < len(row) and bool(row[j]) for j in values) + (not row[0] and 0 in values)
    return named >= 2 / 3 * len(values) and (len(row) >= 0.7 * width_of(data) or len(data) < 4)


def uncommented(row: Row, data: Row) -> list[str]:
    """Remove the mark of a comment. A `#` that has a column below it is that column's name."""
    if row[0] not in ("#", "%", "//"):
        return [re.sub(r"^(#|% |//)\s*", "", row[0]), *row[1:]]
    aligned = any(names_time([n]) and is_stamp(plain(c)) for n, c in zip(row, data, strict=False))
    return list(row[1:] or [""]) if width_of(row) > len(data) and not aligned else list(row)


def _unit_count(row: Row, share: float) -> int:
    """Count the units in a row, if they are at least this share of its cells."""
    count = sum(bool(_UNIT.fullmatch(cell)) for cell in row if len(cell) < 24)
    return count if count >= share * sum(kind in "wm" for kind in kinds(row)) else 0


def _unit_label(row: Row) -> bool:
    """Tell whether a row says in its first cell that the others are units."""
    if len(row) < 2 or not _LABEL.fullmatch(row[0]) or not any(row[1:]):
        return False
    # A plant has units too, as in `Unit,North`.
    return row[0].lower().rstrip(":") != "unit" or _unit_count(row[1:], 0.3) > 0


def is_units(row: Row) -> bool:
    return _unit_label(row) or _unit_count(row, 0.5) > 0


def _is_mostly_units(row: Row, data: Row) -> bool:
    return is_units(row) and kinds(row[: width_of(data)]).count("v") < width_of(data) / 2


def units_of(below: Sequence[Row], above: Sequence[Row], width: int) -> list[str]:
    """Return the columns' units, from the rows below their names or a labelled row above."""
    below = [row for row in below if len(row) >= width or "v" not in kinds(row)]
    fitting = [row for row in above if width / 2 <= sum(map(bool, row)) <= width]
    counted = max((row[:width] for row in below), key=lambda r: _unit_count(r, 0.3), default=[])
    counted = counted if _unit_count(counted, 0.3) else []
    labelled = next(filter(_unit_label, [*below, *([] if counted else reversed(fitting))]), None)
    row = ["", *labelled[1:]] if labelled else counted
    units = [cell.strip("[]() ") if cell[:1] in "[(" else cell for cell in row]
    return ["" if kinds([unit]) == "m" and unit != "-" else unit for unit in units]


def settings(rows: Sequence[Row]) -> Iterator[tuple[str, list[str]]]:
    """Yield each key with the cells after it, or with the number below it; the nearest first."""
    for row, below in reversed(list(zip(rows, [*rows[1:], []], strict=False))):
        cells = [cell for cell in row if cell] or [""]
        key, *value = re.split("[:=]", cells[0].lstrip("#% "), maxsplit=1)
        yield key.strip(), [cell.strip() for cell in [*value, *cells[1:]] if cell.strip()]
        if "v" not in kinds(row):
            pairs = zip(row, below, strict=False)
            yield from ((key, [value]) for key, value in pairs if kinds([value]) == "v")


@dataclass(frozen=True)
class Step:
    """A sample time in seconds, under the setting `key`, where it has this `unit`.

    With a `start`, it is the file's own time axis, and no mere remark on the recording.
    """

    seconds: float
    key: str
    unit: str
    start: float | None


def stated_step(rows: Sequence[Row]) -> Step | None:
    """Return the sample time that a setting such as `Delta_X,0.02` or `Rate: 50 Hz` gives."""
    found = list(settings(rows))
    for key, values in found:
        name, unit = split_unit(key)
        if not values or not (match := _STEP.fullmatch(name)):
            continue
        value, suffix = _quantity(values[0])
        words = [cell for cell in values[1:2] if kinds([cell]) == "w"]
        unit = suffix or unit or "".join(words) or "s" * bool(match["own"])
        hertz = next((f for u, f in _HERTZ_IN.items() if re.fullmatch(u, unit, re.I)), None)
        if 0 < value < math.inf and (hertz or seconds_in(unit)):
            scale = 1.0 if hertz else seconds_in(unit) or 1.0
            starts = [_quantity(v[0])[0] * scale for k, v in found if v and _START.fullmatch(k)]
            start = next((s for s in starts if not math.isnan(s)), 0.0) if match["own"] else None
            seconds = 1 / (value * hertz) if hertz else value * scale
            return Step(seconds, name, "s" if hertz else unit, start)
    return None


def _quantity(cell: str) -> tuple[float, str]:
    """Return a setting's number and unit. `1,000` could be two numbers, and counts as none."""
    spelled = re.fullmatch(r"(.*\d) ?(\D*)", plain(cell))
    if not spelled or re.fullmatch(r"[1-9]\d{0,2},\d{3}", spelled[1]):
        return math.nan, ""
    return number(spelled[1].replace(",", "."), "."), spelled[2]
