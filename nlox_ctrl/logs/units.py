"""Units in rows of their own, units of time, and a sample time among a file's details."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from nlox_ctrl.logs.cells import Kind, kind, number, plain
from nlox_ctrl.logs.names import split_unit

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
