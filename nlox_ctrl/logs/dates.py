"""Reads the date in a time stamp, and chooses between day first and month first."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlox_ctrl.logs.cells import MONTHS
from nlox_ctrl.logs.options import DATE_ORDERS
from nlox_ctrl.shapes import Array

DAY = 86_400.0
SPREADSHEET_EPOCH = -25_569 * DAY
# One of these is a leap year, wherever the log needs it.
_STAND_IN_YEARS = (2001, 2002, 2003, 2004)


@dataclass(frozen=True)
class Stamps:
    """A column of times.

    Attributes:
        other: A second reading that the text allows, day for month.
        zone: A zone such as Europe/Berlin that the cells name, and that is yet to be applied.
        offsets: What the names of zones in the cells took off each time.
        longest: Of times with no date, the largest as it is written.
    """

    seconds: Array
    dated: bool = True
    zoned: bool = False
    order: str = ""
    note: str = ""
    other: Stamps | None = None
    zone: str = ""
    offsets: Array | None = None
    yearless: bool = False
    longest: float = 0.0


def days(dates: Sequence[str], codes: np.ndarray, order: str) -> tuple[Array, bool]:
    """Return the start of each row's day, `dates[code]`, and whether the year had to be made up."""
    seconds = np.array([day_start(date, order) for date in dates])[codes]
    if not np.isnan(seconds).all():
        return seconds, False
    in_leap_year = np.array([day_start(date, order, 2004) for date in dates])[codes]
    known = np.flatnonzero(~np.isnan(in_leap_year))
    if not len(known):
        return seconds, False
    steps = np.diff(in_leap_year[known], prepend=in_leap_year[known[0]])
    years = np.cumsum(1 * (steps < -300 * DAY) - (steps > 300 * DAY))
    pairs, rows = np.unique(years * len(dates) + codes[known], return_inverse=True)
    for first in _STAND_IN_YEARS:
        starts = [day_start(dates[p % len(dates)], order, first + p // len(dates)) for p in pairs]
        if not np.isnan(starts).any():
            break
    seconds[known] = np.array(starts)[rows]
    return seconds, True


def day_start(text: str, order: str, year: int | None = None) -> float:
    """Return the start of a day in seconds. `order` counts only where the text leaves it open.

    With `year`, the text must have none.
    """
    # Some loggers write the time as 10.30.00 or 103000, with no colon to cut at.
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", text)
    text = re.sub(r"(?<=[T_ ])(\d\d)(\d\d)(\d\d)Z?$", r"\1.\2.\3", text)
    fields = re.findall(r"[0-9]+", text)
    months = [
        n for n, m in enumerate(MONTHS.split("|"), 1) if re.search(rf"(?<![a-z]){m}", text, re.I)
    ]
    if year is not None:
        if len(fields) + len(months[:1]) != 2:
            return math.nan
        fields = [*fields, str(year)]
        order = "mdy" if order == "ymd" else order
    if months and len(fields) == 2:
        year_first = len(fields[0]) == 4
        fields, order = [fields[0], str(months[0]), fields[1]], "ymd" if year_first else "dmy"
    if len(fields) not in (3, 5, 6):
        return math.nan
    parts = dict(zip("ymd" if len(fields[0]) == 4 else order, fields, strict=False))
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 70 else 1900
    elif len(parts["y"]) != 4:
        return math.nan
    try:
        numbers = [year, int(parts["m"]), int(parts["d"]), *map(int, fields[3:])]
        return (datetime.datetime(*numbers) - datetime.datetime(1970, 1, 1)).total_seconds()  # type: ignore[arg-type]
    except (ValueError, OverflowError):
        return math.nan


def likeliest(readings: list[Stamps], dotted: bool) -> Stamps:
    counts = [np.count_nonzero(~np.isnan(reading.seconds)) for reading in readings]
    valid = [r for r, count in zip(readings, counts, strict=True) if count == max(counts)]
    first = valid[0]
    rivals = [r for r in valid[1:] if not np.array_equal(r.seconds, first.seconds, equal_nan=True)]
    if not rivals:
        return first if len(valid) == 1 else replace(first, order="")
    tight, loose, *_ = sorted([first, *rivals], key=_span)
    if _span(loose) - _span(tight) > 20 * DAY and _span(loose) > 3 * _span(tight):
        return _concluded(tight, "the other way would leave gaps of months")
    if dotted and first.order == "dmy":
        return _concluded(first, "they are written with points")
    return replace(first, other=rivals[0])


def _span(stamps: Stamps) -> float:
    return float(np.nanmax(stamps.seconds) - np.nanmin(stamps.seconds))


def _concluded(stamps: Stamps, reason: str) -> Stamps:
    note = f"Dates are read {DATE_ORDERS[stamps.order]}, because {reason}; --dates overrides it."
    return replace(stamps, note=f"{note} {stamps.note}".strip(), other=None)


def settled(stamps: Stamps, witnesses: Iterable[tuple[str, Array]]) -> Stamps:
    """Choose between two readings by a column that holds the same times in another form."""
    if stamps.other is None:
        return stamps
    for name, values in witnesses:
        row = np.argmax(~np.isnan(stamps.seconds + values))
        value = float(values[row])
        # Unix seconds and milliseconds, and spreadsheet days, which WinCC multiplies by a million.
        times = [value, value / 1e3, *(value * s + SPREADSHEET_EPOCH for s in (DAY, DAY / 1e6))]
        for reading in (stamps, stamps.other):
            shifts = [(time - reading.seconds[row] + 2) for time in times]
            if any(abs(shift) < 0.6 * DAY and shift % 1800 < 4 for shift in shifts):
                return _concluded(reading, f"column {name!r} holds the same times")
    return stamps
