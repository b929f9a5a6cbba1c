"""Time zones, their names, and the changes of the clocks. The facts come from `zoneinfo`."""

from __future__ import annotations

import datetime
import functools
import re
import zoneinfo
from collections.abc import Sequence

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, unknown_name

HOUR = 3_600.0
_EPOCH = datetime.datetime(1970, 1, 1)
# Clocks change on a quarter of an hour.
_QUARTER = 900
_OFFSET = re.compile(r"(?:UTC|GMT) ?([+-]) ?(\d\d?)(?::?([0-5]\d))?(?!\d)", re.IGNORECASE)
_TRANSLATED = {"MEZ": "CET", "MESZ": "CEST", "OEZ": "EET", "OESZ": "EEST", "WEZ": "WET"}
_SUMMER = re.compile(r"daylight|summer|sommer|^DST$|^\w+(DT|SZ)$", re.IGNORECASE)


def stated_offset(text: str) -> float | None:
    """Return the seconds east of Greenwich in a text such as `Time, GMT+01:00`."""
    match = _OFFSET.search(text)
    if not match or int(match[2]) > 14:
        return None
    return int(f"{match[1]}1") * (HOUR * int(match[2]) + 60 * int(match[3] or 0))


def time_zone(name: object) -> datetime.tzinfo:
    """Return the zone of a name such as `Europe/Berlin`, `UTC` or `+01:00`."""
    text = str(name).strip()
    signed = f"UTC{text}" if text.startswith(("+", "-")) else text
    if _OFFSET.fullmatch(signed) and (offset := stated_offset(signed)) is not None:
        return datetime.timezone(datetime.timedelta(seconds=offset))
    if text.upper() in ("UTC", "GMT", "Z"):
        return datetime.UTC
    if text.casefold() not in _zones():
        cities = {zone.rpartition("/")[2].casefold(): zone for zone in _zones().values()}
        nearest = cities.get(text.casefold().replace(" ", "_"), text)
        hint = str(unknown_name("zone", nearest, _zones().values())).partition(". ")[2]
        hint = hint.partition("Choose from")[0]
        raise NloxError(
            f"Unknown time zone {text!r}. {hint}Give a name such as Europe/Berlin, or an offset "
            "such as +01:00."
        )
    return zoneinfo.ZoneInfo(_zones()[text.casefold()])


@functools.cache
def _zones() -> dict[str, str]:
    return {zone.casefold(): zone for zone in sorted(zoneinfo.available_timezones())}


def is_zone(name: str) -> bool:
    return name.casefold() in _zones()


def _abbreviations(zone: datetime.tzinfo, year: int) -> dict[str | None, float]:
    moments = [datetime.datetime(year, month, 15, tzinfo=zone) for month in (1, 7)]
    return {m.tzname(): (m.utcoffset() or datetime.timedelta()).total_seconds() for m in moments}


@functools.cache
def _all_abbreviations(year: int) -> list[dict[str | None, float]]:
    return [_abbreviations(zoneinfo.ZoneInfo(zone), year) for zone in _zones().values()]


def named_offsets(
    names: Sequence[str], when: float, zone: str | None
) -> tuple[list[float], bool] | None:
    """Return the offset of each of a column's names of zones, and whether they are from UTC.

    Where the names fit several parts of the world, as `CST` and `CDT` do, the offsets are from
    standard time. Return None if the names tell nothing.
    """
    short = [_TRANSLATED.get(name.upper(), name.upper()) for name in names]
    year = _moment(when).year
    for known in (
        [_abbreviations(time_zone(zone), year)] if zone else [],
        _all_abbreviations(year),
    ):
        fitting = {tuple(z[name] for name in short) for z in known if set(short) <= z.keys()}
        if len(fitting) == 1:
            return list(fitting.pop()), True
    each = [{z[name] for z in _all_abbreviations(year) if name in z} for name in short]
    if all(len(offsets) == 1 for offsets in each):
        return [offsets.pop() for offsets in each], True
    summer = [HOUR * bool(_SUMMER.search(name)) for name in names]
    return (summer, False) if len(set(summer)) > 1 and not zone else None


def _moment(seconds: float) -> datetime.datetime:
    return _EPOCH + datetime.timedelta(seconds=min(max(seconds, -6e10), 2.5e11))


def both_passes(local: Array, name: str | None) -> tuple[Array, Array]:
    """Return local times in UTC twice: the two differ in an hour that repeats.

    A time that the clocks skip is NaN. With no zone, the times stay as they are.
    """
    if not name:
        return local, local
    codes, quarters = pd.factorize(np.floor(local / _QUARTER) * _QUARTER)
    moments = pd.DatetimeIndex(quarters.clip(-9e9, 9e9).astype("datetime64[s]"))
    passes = []
    for summer in (True, False):
        zoned = moments.tz_localize(time_zone(name), np.full(len(moments), summer), "NaT")
        shifts = (moments - zoned.tz_convert(None)).total_seconds()
        passes.append(local - np.append(shifts, np.nan)[codes])
    return np.minimum(*passes), np.maximum(*passes)


def to_utc(
    local: Array, name: str, groups: np.ndarray | None = None, *, strict: bool = True
) -> tuple[Array, int]:
    """Return local times in UTC, and how many of them could be an hour later.

    The hour that occurs twice is settled by the order of the rows, within each of the `groups`.
    """
    first, second = both_passes(local, name)
    if (skipped := np.isnan(first) & ~np.isnan(local)).any():
        if strict:
            raise NloxError(
                f"It has the time {_moment(local[skipped][0])}, which the clocks skip in {name}. "
                "If the logger keeps one time all year, give --timezone its offset, such as +01:00."
            )
        first[skipped] = both_passes(local[skipped] + HOUR, name)[0]
    twice, unsure = np.flatnonzero(first < second), 0
    descending = np.count_nonzero(np.diff(local) < 0) > np.count_nonzero(np.diff(local) > 0)
    twice = twice[::-1] if descending else twice
    keys = [
        (local[twice] + 6 * HOUR) // (24 * HOUR),
        0 * twice if groups is None else groups[twice],
    ]
    for _, members in pd.Series(twice).groupby(keys):
        rows = members.to_numpy()
        later = np.cumsum(np.diff(local[rows], prepend=-np.inf) < 0) > 0
        later = later if later.any() else pd.Series(local[rows]).duplicated().to_numpy()
        first[rows[later]] = second[rows[later]]
        unsure += 0 if later.any() else len(rows)
    return first, unsure


def clock_changes(local: Array) -> np.ndarray:
    """Return the rows at which an even clock jumps by an hour, on a night when clocks change."""
    steps = np.diff(local)
    usual = np.median(steps[:: len(steps) // 10_000 + 1]) if len(steps) > 3 else 0.0
    if not 0 < abs(usual) <= HOUR:
        return np.array([], dtype=np.int64)
    jumps = (steps - usual) * np.sign(usual)
    # At a row an hour, one dropped row looks like the change in spring.
    spring = (np.abs(jumps - HOUR) < max(abs(usual) / 2, 1)) & (abs(usual) < HOUR)
    rows = np.flatnonzero(spring | (np.abs(jumps + HOUR) < max(abs(usual) / 2, 1)))
    nightly = [row + 1 for row in rows if is_change_night(local[row + 1])]
    # A logger that jumps like this on other days too has another reason.
    return np.array(nightly if len(rows) <= 2 * len(nightly) + 1 else [], dtype=np.int64)


def is_change_night(local: float) -> bool:
    moment = _moment(local)
    return moment.weekday() == 6 and moment.month in (3, 4, 9, 10, 11) and moment.hour < 5
