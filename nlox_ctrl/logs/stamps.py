"""Turns a column of dates and times of day into seconds since 1970."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nlox_ctrl.logs.cells import MONTHS, is_missing, is_stamp, plain
from nlox_ctrl.logs.options import DATE_ORDERS
from nlox_ctrl.shapes import Array

DAY = 86_400.0
SPREADSHEET_EPOCH = -25_569 * DAY
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?(?P<zone>Z|[+-]\d\d:?\d\d)?")
# SAS writes 14MAR2024:10:30:00.
_COLON_AFTER_YEAR = r"([A-Za-z][-/]?\d{4}):"
_CLOCK = re.compile(
    r"\s*(\d+)[:.](\d\d)(?:[:.](\d\d)(?![\d]))?(?:[.,:](\d+))?(?: ?([ap])\.?m\b\.?)?"
    r" ?(Z\b|UTC|GMT)? ?(?:([+-])(\d\d):?(\d\d)?)?(.*)",
    re.IGNORECASE | re.DOTALL,
)


@dataclass(frozen=True)
class Stamps:
    """A column of times. `other` is a second reading that the text allows, day for month."""

    seconds: Array
    dated: bool = True
    zoned: bool = False
    order: str = ""
    note: str = ""
    other: Stamps | None = None


def to_stamps(column: pd.Series, order: str | None) -> Stamps | None:
    """Return a column as times, or None when it holds something else."""
    if column.dtype.kind == "m":
        return Stamps(column.dt.total_seconds().to_numpy(np.float64), dated=False)
    if column.dtype.kind == "M":
        return Stamps(since_1970(column), zoned=column.dt.tz is not None)
    if column.dtype.kind != "O":
        return None
    present = column.dropna()
    sample = [plain(str(cell)) for cell in present.iloc[:: len(present) // 100 + 1].tolist()]
    sample = [text for text in sample if not is_missing(text)]
    if 2 * sum(map(is_stamp, sample)) <= len(sample):
        return None
    texts = column.astype("str")
    if all(iso := [_ISO.fullmatch(text) for text in sample]):
        seconds = since_1970(pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce"))
        if np.count_nonzero(~np.isnan(seconds)) == len(present):
            return Stamps(seconds, zoned=any(match and match["zone"] for match in iso))
    if any(re.search(_COLON_AFTER_YEAR, text) for text in sample):
        texts = texts.str.replace(_COLON_AFTER_YEAR, r"\1 ", regex=True)
    return _parse(texts, order)


def since_1970(times: pd.Series) -> Array:
    naive = times if times.dt.tz is None else times.dt.tz_convert(None)
    return (naive.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def _parse(texts: pd.Series, order: str | None) -> Stamps:
    """Cut each stamp before its time of day; both halves repeat, so few need parsing."""
    strings = texts.str.slice(0, 64).to_numpy(np.dtypes.StringDType(), na_value="")
    colon = np.strings.find(strings, ":")
    cut = np.where(colon < 0, 64, np.maximum(colon - 2, 0))
    head_codes, heads = pd.factorize(np.strings.slice(strings, 0, cut).astype(object))
    tail_codes, tails = pd.factorize(np.strings.slice(strings, cut, 64).astype(object))
    clocks, zones, rests = zip(*map(_time_of_day, tails), strict=True)
    rest_codes, distinct = pd.factorize(np.array(rests, dtype=object))
    codes, pairs = pd.factorize(head_codes * len(distinct) + rest_codes[tail_codes])
    dates = [plain(f"{heads[p // len(distinct)]} {distinct[p % len(distinct)]}") for p in pairs]
    clock = np.array(clocks)[tail_codes]
    elapsed = np.array([_elapsed(date) for date in dates], dtype=np.float64)[codes]
    elapsed[colon < 0] = np.nan
    if np.count_nonzero(~np.isnan(elapsed)) > np.count_nonzero(strings != "") / 2:
        return Stamps(_past_midnight(elapsed + clock), dated=False)
    readings = [
        Stamps(np.array([_date(d, way) for d in dates])[codes] + clock, True, any(zones), way)
        for way in ([order] if order else DATE_ORDERS)
    ]
    dotted = any(re.match(r"\d\d?\. ?\d\d?\. ?\d", date) for date in dates)
    return _likeliest(readings, dotted)


def _time_of_day(text: str) -> tuple[float, bool, str]:
    """Return the seconds since midnight in UTC, whether a zone is given, and the text after."""
    match = _CLOCK.fullmatch(plain(text).lstrip("Tt_-"))
    if not match:
        return (math.nan if text else 0.0), False, ""
    hour, minute, second, fraction, half, utc, sign, zone_hour, zone_minute, rest = match.groups()
    if (second is None and fraction) or (text.count(":") == 1 and second):
        # 26:14.5 is minutes and seconds.
        return 60 * int(hour) + float(f"{minute}.{second or fraction}"), False, rest
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + float(f"{second or 0}.{fraction or 0}")
    if sign:
        seconds -= int(f"{sign}1") * (3600 * int(zone_hour) + 60 * int(zone_minute or 0))
    return (seconds if int(minute) < 60 else math.nan), bool(utc or sign), rest


def _elapsed(text: str) -> float:
    """Return the seconds in what stands before a time that has no date: days, or 100 hours."""
    match = re.fullmatch(r"(\d{0,6})( days?,?)?", text)
    return int(match[1] or 0) * (DAY if match[2] else 360_000) if match else math.nan


def _past_midnight(seconds: Array) -> Array:
    known = ~np.isnan(seconds)
    times = seconds[known]
    if len(times) and times.max() < DAY:
        steps = np.diff(times, prepend=times[0])
        seconds[known] += DAY * np.cumsum(1 * (steps < -0.75 * DAY) - (steps > 0.75 * DAY))
    return seconds


def _date(text: str, order: str) -> float:
    """Return the start of a day in seconds. `order` counts only where the text leaves it open."""
    # Some loggers write the time as 10.30.00 or 103000, with no colon to cut at.
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", text)
    text = re.sub(r"(?<=[T_ ])(\d\d)(\d\d)(\d\d)Z?$", r"\1.\2.\3", text)
    fields = re.findall(r"[0-9]+", text)
    months = [
        n for n, m in enumerate(MONTHS.split("|"), 1) if re.search(rf"(?<![a-z]){m}", text, re.I)
    ]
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


def _likeliest(readings: list[Stamps], dotted: bool) -> Stamps:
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
    return replace(stamps, note=note, other=None)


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
