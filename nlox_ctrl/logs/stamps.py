"""Turns a column of dates, times of day or elapsed times into seconds."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.logs.cells import DURATIONS, MONTHS, is_missing, is_stamp, plain
from nlox_ctrl.logs.options import DATE_ORDERS
from nlox_ctrl.logs.zones import is_zone, named_offsets

DAY = 86_400.0
SPREADSHEET_EPOCH = -25_569 * DAY
_GERMAN = {"mär": "mar", "mai": "may", "okt": "oct", "dez": "dec"}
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
    fields = [_fields(date) for date in dates]
    seconds = _parsed(fields, order)[codes]
    if not np.isnan(seconds).all():
        return seconds, False
    order = "mdy" if order == "ymd" else order
    in_leap_year = _parsed([f"{text} 2004" for text in fields], order)[codes]
    known = np.flatnonzero(~np.isnan(in_leap_year))
    if not len(known):
        return seconds, False
    steps = np.diff(in_leap_year[known], prepend=in_leap_year[known[0]])
    years = np.cumsum(1 * (steps < -300 * DAY) - (steps > 300 * DAY))
    pairs, rows = np.unique(years * len(dates) + codes[known], return_inverse=True)
    for first in _STAND_IN_YEARS:
        starts = _parsed(
            [f"{fields[p % len(dates)]} {first + p // len(dates)}" for p in pairs], order
        )
        if not np.isnan(starts).any():
            break
    seconds[known] = starts[rows]
    return seconds, True


def _fields(date: str) -> str:
    """Return a date's numbers and its month's English name, with one space between them."""
    # Some loggers write the time as 10.30.00 or 103000, with no colon to cut at.
    date = re.sub(r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", date)
    date = re.sub(r"(?<=[T_ ])(\d\d)(\d\d)(\d\d)Z?$", r"\1.\2.\3", date)
    found = re.findall(rf"[0-9]+|(?<![a-z])(?:{MONTHS})", date.lower())
    return " ".join(_GERMAN.get(field, field) for field in found)


def _parsed(dates: Sequence[str], order: str) -> Array:
    """Return each date's start in seconds. `order` counts only where the text leaves it open."""
    forms = ["%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y"]
    forms += [" ".join(f"%{part}" for part in order).replace("y", year) for year in "Yy"]
    texts, seconds = pd.Series(dates, dtype=object), np.full(len(dates), np.nan)
    counts = np.array([date.count(" ") + 1 for date in dates])
    for count, clock in {3: "", 5: " %H %M", 6: " %H %M %S"}.items():
        for form in forms:
            if (todo := np.isnan(seconds) & (counts == count)).any():
                found = pd.to_datetime(texts[todo], format=form + clock, errors="coerce")
                seconds[todo] = since_1970(found)
    return seconds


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


_LONGEST = 96
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?(?P<zone>Z|[+-]\d\d:?\d\d)?")
# SAS writes 14MAR2024:10:30:00.
_COLON_AFTER_YEAR = r"([A-Za-z][-/]?\d{4}):"
_CLOCK = re.compile(
    r"\s*(\d+)[:.](\d\d)(?:[:.](\d\d)(?![\d]))?(?:[.,:;](\d+))?(?: ?([ap])\.?m\b\.?)?"
    r" ?(?:\(?(Z\b|UTC|GMT))? ?(?:([+-])(\d\d?):?(\d\d)?)?(.*)",
    re.IGNORECASE | re.DOTALL,
)
_ZONE = re.compile(
    rf"[a-z]+/[a-z_/-]+|[a-z][a-z. ]+ time|\b(?!{MONTHS}|mon|tue|wed|thu|fri|sat|sun|uhr|hrs)"
    r"[a-z]{3,5}\b",
    re.IGNORECASE,
)
_DAYS_BY_COLON = re.compile(
    r"(?P<d>\d+):(?P<h>[01]\d|2[0-3]):(?P<m>[0-5]\d):(?P<s>[0-5]\d(\.\d+)?)"
)
_SECONDS = {"d": DAY, "h": 3600.0, "m": 60.0, "s": 1.0}


def to_stamps(
    column: pd.Series, order: str | None, zone: str | None = None, *, share: float = 0.5
) -> Stamps | None:
    """Return a column as times, or None unless more than this `share` of its cells are times.

    `zone` only tells what a name such as CST means.
    """
    if column.dtype.kind == "m":
        return Stamps(column.dt.total_seconds().to_numpy(np.float64), dated=False)
    if column.dtype.kind == "M":
        return Stamps(since_1970(column), zoned=column.dt.tz is not None)
    if column.dtype.kind != "O":
        return None
    present = column.dropna()
    sample = [plain(str(cell)) for cell in present.iloc[:: len(present) // 100 + 1].tolist()]
    sample = [text for text in sample if not is_missing(text)]
    if sum(map(is_stamp, sample)) <= share * len(sample) and not _counts_days(sample):
        return None
    texts = as_texts(column)
    if all(iso := [_ISO.fullmatch(text) for text in sample]):
        seconds = since_1970(
            pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce", cache=False)
        )
        if np.count_nonzero(~np.isnan(seconds)) == len(present):
            return Stamps(seconds, zoned=any(match and match["zone"] for match in iso))
    ends = [plain(str(cell)) for cell in present.iloc[-3:].tolist()]
    if _counts_days(sample) or any(f.fullmatch(t) for f in DURATIONS for t in sample + ends):
        return _durations(texts)
    if any(re.search(_COLON_AFTER_YEAR, text) for text in sample):
        texts = texts.str.replace(_COLON_AFTER_YEAR, r"\1 ", regex=True)
    return _parse(texts, order or _order_in(str(column.name)), zone)


def as_texts(column: pd.Series) -> pd.Series:
    """Return the cells as text. A gap stays a gap, which pandas 2 would spell out."""
    texts = column.astype("str")
    return texts.where(column.notna()) if texts.dtype == object else texts


def since_1970(times: pd.Series) -> Array:
    naive = times if times.dt.tz is None else times.dt.tz_convert(None)
    return (naive.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def _order_in(name: str) -> str | None:
    """Return the order that a name such as `Date (MM/DD/YYYY)` spells."""
    found = re.search(r"\b(dd?[-/.]mm?|mm?[-/.]dd?)[-/.]yy", name, re.IGNORECASE)
    return None if not found else "dmy" if found[1][0] in "dD" else "mdy"


def _counts_days(sample: list[str]) -> bool:
    """Tell 0:23:59:30 from 12:30:15:25, whose last part is hundredths of a second."""
    if not sample or not all(map(_DAYS_BY_COLON.fullmatch, sample)):
        return False
    return any("." in text for text in sample) or sample[0].startswith("0:")


def _durations(texts: pd.Series) -> Stamps:
    def seconds(text: str) -> float:
        text = plain(text)
        match = next(filter(None, (f.fullmatch(text) for f in (*DURATIONS, _DAYS_BY_COLON))), None)
        if match:
            return sum(float((match[u] or "0").replace(",", ".")) * s for u, s in _SECONDS.items())
        if alone := re.fullmatch(r"P?T?(\d+(?:\.\d+)?) ?([dhms])(?:in)?", text, re.IGNORECASE):
            return float(alone[1]) * _SECONDS[alone[2].lower()]
        return _time_of_day(text)[0] if text else math.nan

    codes, distinct = pd.factorize(texts)
    return Stamps(np.array([*map(seconds, distinct), math.nan])[codes], False, longest=math.inf)


def _parse(texts: pd.Series, order: str | None, zone: str | None) -> Stamps:
    """Cut each stamp before its time of day; both halves repeat, so few need parsing."""
    strings = texts.to_numpy(object, na_value="").tolist()
    colon = np.array([text.find(":", 0, _LONGEST) for text in strings])
    cuts = np.where(colon < 0, _LONGEST, np.maximum(colon - 2, 0)).tolist()
    head_codes, heads = _factorized([t[:cut] for t, cut in zip(strings, cuts, strict=True)])
    tail_codes, tails = _factorized([t[c:_LONGEST] for t, c in zip(strings, cuts, strict=True)])
    clocks, zoned, rests = zip(*map(_time_of_day, tails), strict=True)
    rest_codes, distinct = _factorized(list(rests))
    named = [match[0] if (match := _ZONE.search(rest)) else "" for rest in distinct]
    distinct = [rest.replace(name, "") for rest, name in zip(distinct, named, strict=True)]
    codes, pairs = pd.factorize(head_codes * len(distinct) + rest_codes[tail_codes])
    dates = [plain(f"{heads[p // len(distinct)]} {distinct[p % len(distinct)]}") for p in pairs]
    clock = np.array(clocks)[tail_codes]
    elapsed = np.array([_elapsed(date) for date in dates], dtype=np.float64)[codes]
    elapsed[colon < 0] = np.nan
    if np.count_nonzero(~np.isnan(elapsed)) > (len(strings) - strings.count("")) / 2:
        longest = np.fmax.reduce(elapsed + clock)
        return Stamps(past_midnight(elapsed + clock), dated=False, longest=longest)
    readings = []
    for way in [order] if order else DATE_ORDERS:
        starts, yearless = days(dates, codes, way)
        note = "Its dates have no year, so one from 2001 on stands in." * yearless
        reading = Stamps(starts + clock, True, any(zoned), way, note, yearless=yearless)
        if any(named) and not any(zoned):
            reading = _in_named_zones(reading, named, rest_codes[tail_codes], zone)
        readings.append(reading)
    dotted = any(re.match(r"\d\d?\. ?\d\d?\.( ?\d|$)", date) for date in dates)
    return likeliest(readings, dotted)


def _factorized(texts: list[str]) -> tuple[np.ndarray, list[str]]:
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    return codes, distinct.tolist()


def _in_named_zones(
    stamps: Stamps, named: list[str], codes: np.ndarray, zone: str | None
) -> Stamps:
    """Apply the zone that each row names, which is `named[code]`."""
    names = sorted(set(named) - {""})
    known = stamps.seconds[~np.isnan(stamps.seconds)]
    if not len(known):
        return stamps
    if len(names) == 1 and "/" in names[0] and is_zone(names[0]):
        return replace(stamps, zone=names[0])
    found = named_offsets(names, float(known[0]), zone)
    told = f"{' and '.join(names[:3])} may be one of several zones, so the times stay local"
    if found is None:
        note = "" if zone else f"{told}; see --timezone."
        return replace(stamps, note=f"{stamps.note} {note}".strip())
    by_name = dict(zip(names, found[0], strict=True))
    offsets = pd.Series(np.array([by_name.get(name, np.nan) for name in named])[codes])
    shifts = offsets.ffill().bfill().to_numpy()
    note = stamps.note if found[1] else f"{stamps.note} {told}, in standard time; see --timezone."
    seconds = stamps.seconds - shifts
    return replace(stamps, seconds=seconds, zoned=found[1], offsets=shifts, note=note.strip())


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


def past_midnight(seconds: Array) -> Array:
    known = ~np.isnan(seconds)
    times = seconds[known]
    if len(times) and times.max() <= DAY:
        steps = np.diff(times, prepend=times[0])
        seconds[known] += DAY * np.cumsum(1 * (steps < -0.75 * DAY) - (steps > 0.75 * DAY))
    return seconds
