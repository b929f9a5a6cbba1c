"""Finds a log's time column, and what its numbers count."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.logs.layout import seconds_in
from nlox_ctrl.logs.log import Clock
from nlox_ctrl.logs.names import TIME_NAME, match
from nlox_ctrl.logs.options import DATE_ORDERS, as_list
from nlox_ctrl.logs.stamps import (
    DAY,
    SPREADSHEET_EPOCH,
    Stamps,
    past_midnight,
    since_1970,
    to_stamps,
)

_LABVIEW_EPOCH = -24_107 * DAY
_MATLAB_EPOCH = -719_529 * DAY
_COUNTS_DAYS = re.compile(
    r"day[ _]?fraction|fraction of|(decimal|fractional)[ _]?day", re.IGNORECASE
)
_SINCE = re.compile(r"(\w*).*? since (?:midnight (?:on |of )?)?(.*?)\)?", re.IGNORECASE)
_SAMPLING = re.compile("sampl|taken|drawn|collect", re.IGNORECASE)


def find_clock(
    stamps: Mapping[str, Stamps],
    numbers: Mapping[str, Array],
    units: Mapping[str, str],
    wanted: str | None,
    order: str | None = None,
) -> tuple[Clock, Array] | None:
    """Return the time column and its times: the `wanted` one if it is there, or the evident one."""
    named = [match(name, [*stamps, *numbers]) for name in [wanted or "", *as_list(wanted)] if name]
    name = next(filter(None, named), None) or _evident(stamps, numbers, units)
    if name is None:
        return None
    if name in stamps:
        return _from_stamps(name, stamps, chosen=any(named))
    return _from_numbers(name, numbers[name], units.get(name, ""), order)


def _known(values: Array) -> int:
    return int(np.count_nonzero(~np.isnan(values)))


def _evident(
    stamps: Mapping[str, Stamps], numbers: Mapping[str, Array], units: Mapping[str, str]
) -> str | None:
    def merit(name: str, values: Array) -> tuple[float, ...]:
        moves = np.fmax.reduce(values, initial=-np.inf) > np.fmin.reduce(values, initial=np.inf)
        fullness = round(_known(values) / len(values), 1)
        return moves, fullness, name in stamps, bool(_SAMPLING.search(name))

    candidates = {name: column.seconds for name, column in stamps.items()}
    for name, values in numbers.items():
        if TIME_NAME.fullmatch(name) and _is_clock(name, units.get(name, ""), values):
            candidates[name] = values
    merits = {name: merit(name, values) for name, values in candidates.items() if _known(values)}
    best = max(merits, key=merits.__getitem__, default=None)
    if best and (merits[best][0] or len(candidates[best]) == 1):
        return best
    likely = [name for name in numbers if re.search("time|zeit", name, re.IGNORECASE)]
    if len(numbers) > 1 and all(re.fullmatch(r"column\d+", name) for name in numbers):
        likely = list(numbers)[:1]
    steady = next((name for name in likely if _climbs_steadily(numbers[name])), None)
    unix = (name for name in list(numbers)[:2] if _is_unix_time(name, units, numbers[name]))
    return steady or (next(unix, None) if len(numbers) > 1 else None)


def _is_unix_time(name: str, units: Mapping[str, str], values: Array) -> bool:
    """Tell by its values alone. A column with a name of its own must also step evenly."""
    known = values[:10_000][~np.isnan(values[:10_000])]
    if len(known) < 3 or units.get(name) or np.ptp(known) > 0.2 * known[0]:
        return False
    if re.fullmatch(r"column\d+|Unnamed: \d+", name):
        steps = np.diff(known)
        climbs = np.mean(steps >= 0) > 0.9 and np.mean(steps > 0) > 0.1
        return bool(climbs) and any(9e8 < known[0] / 1e3**k < 4.4e9 for k in range(4))
    return _climbs_steadily(known) and any(1.2e9 < known[0] / 1e3**k < 2.1e9 for k in range(4))


def _climbs_steadily(values: Array) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    if len(steps) < 2 or not (steps > 0).all():
        return False
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.2) > 0.8)


def _is_clock(name: str, unit: str, values: Array) -> bool:
    """Tell a time from a temperature `t`, which has another unit or goes up and down."""
    if not re.match(r"(t|ts|tout)(?![a-z])", name):
        return True
    if unit and seconds_in(unit) is None:
        return False
    steps = np.diff(values[~np.isnan(values)])
    rising = np.count_nonzero(steps > 0) >= 0.9 * np.count_nonzero(steps)
    distinct = np.unique(values)
    return bool(rising) or (len(distinct) > 0.8 * len(values) and _climbs_steadily(distinct))


def partner_of(name: str, stamps: Mapping[str, Stamps]) -> str | None:
    """Return the column that makes one stamp with this: one has days, the other times of day."""
    for partner, other in stamps.items():
        days, hours = (stamps[name], other) if stamps[name].dated else (other, stamps[name])
        of_day = not hours.dated and hours.longest <= DAY
        if days.dated and of_day and not np.nansum(days.seconds % DAY):
            return partner
    return None


def _from_stamps(name: str, stamps: Mapping[str, Stamps], *, chosen: bool) -> tuple[Clock, Array]:
    column, others = stamps[name], {n: s for n, s in stamps.items() if n != name}
    if partner := partner_of(name, stamps):
        other = others.pop(partner)
        days, hours = (column, other) if column.dated else (other, column)
        # 24:00:00 ends the day that its date names.
        within = hours.seconds % DAY
        within[(within == 0) & (hours.seconds > 0) & (hours.longest == DAY)] = DAY
        rival = days.other and replace(days.other, seconds=days.other.seconds + within)
        column = replace(days, seconds=days.seconds + within, other=rival)
    else:
        # Dates alone are too coarse beside an elapsed time.
        elapsed = next((n for n, other in others.items() if other.longest > DAY), None)
        if elapsed and not chosen and column.dated and not np.nansum(column.seconds % DAY):
            return _from_stamps(elapsed, stamps, chosen=False)
    note, ambiguity, steps_ambiguous = column.note, "", False
    if others and not chosen:
        note += f" The time is taken from {name!r}, not {', '.join(map(repr, others))}; see --time."
    if column.other is not None:
        orders = column.order, column.other.order
        ambiguity = (
            f"The dates in {name!r} may be {' or '.join(DATE_ORDERS[way] for way in orders)}. "
            f"Settle it with --dates {orders[0]} or --dates {orders[1]}."
        )
        shifts = column.seconds - column.other.seconds
        steps_ambiguous = bool(np.nanmax(shifts) - np.nanmin(shifts) > 1)
    clock = Clock(name, "s", dated=column.dated, written=column.dated, zoned=column.zoned)
    clock = replace(clock, note=note.strip(), ambiguity=ambiguity, steps_ambiguous=steps_ambiguous)
    clock = replace(clock, zone=column.zone, yearless=column.yearless)
    if column.offsets is not None:
        known = ~np.isnan(column.seconds)
        utc, shifts = column.seconds[known], column.offsets[known]
        starts = np.flatnonzero(np.diff(shifts, prepend=np.nan) != 0)
        pairs = zip((utc + shifts)[starts].tolist(), shifts[starts].tolist(), strict=True)
        clock = replace(clock, offsets=tuple(pairs))
    return clock, column.seconds


def _from_numbers(name: str, values: Array, unit: str, order: str | None) -> tuple[Clock, Array]:
    known = values[~np.isnan(values)]
    if not len(known):
        raise NloxError(f"Its time column {name!r} is empty. Choose another with --time.")
    typical = np.median(known[:: len(known) // 1000 + 1])
    if counted := _counted_from(name, values, order):
        return counted
    scale = seconds_in(unit or re.split(r"[ _/]", name)[-1])
    if scale is None and 1.97e13 < typical < 2.1e13:
        texts = pd.Series(values).map("{:.0f}".format)
        times = pd.to_datetime(texts, format="%Y%m%d%H%M%S", errors="coerce")
        return Clock(name, "s", dated=True, written=True), since_1970(times)
    # As Unix time, these would lie after the year 2060.
    if scale in (None, 1.0) and 2.9e9 < typical < 4.4e9:
        note = f"{name!r} is read as LabVIEW's time, which counts seconds from 1904."
        clock = Clock(name, "s", 1.0, _LABVIEW_EPOCH, dated=True, zoned=True, note=note)
        return clock, values + _LABVIEW_EPOCH
    for factor in [scale] if scale else [1.0, 1e-3, 1e-6, 1e-9]:
        if 9e8 < typical * factor < 4e9:
            note = "" if factor == 1 else f"{name!r} is read as Unix time in units of {factor:g} s."
            return Clock(name, "s", factor, dated=True, zoned=True, note=note), values * factor
    for epoch, kind in {SPREADSHEET_EPOCH: "spreadsheet", _MATLAB_EPOCH: "MATLAB's"}.items():
        days = typical + (epoch - SPREADSHEET_EPOCH) / DAY
        if scale is None and 30_000 < days < 70_000 and _steps_like_days(name, known):
            note = f"{name!r} is read as {kind} dates, which count days."
            clock = Clock(name, "s", DAY, epoch, dated=True, note=note)
            return clock, np.round(values * DAY + epoch, 3)
    if scale in (None, 1.0):
        return Clock(name, "s" if scale else ""), values
    return Clock(name, "s", scale), values * scale


def _counted_from(name: str, values: Array, order: str | None) -> tuple[Clock, Array] | None:
    """Read a column such as `Day fraction`, or `hours since 2024-03-14`."""
    since = _SINCE.fullmatch(name)
    scale = DAY if _COUNTS_DAYS.match(name) else since and seconds_in(since[1])
    if not scale:
        return None
    seconds = values * scale
    if scale == DAY:
        # Eight decimals of a day are good to a millisecond; six, to a tenth of a second.
        off = {digits: np.nanmax(np.abs(seconds - seconds.round(digits))) for digits in (0, 1, 2)}
        digits = next((d for d, error in off.items() if error < 0.05 / 10**d), 3)
        seconds = past_midnight(seconds.round(digits))
    start = to_stamps(pd.Series([since[2]]), order) if since else None
    if start is None or not start.dated or np.isnan(start.seconds[0]):
        return Clock(name, "s", scale), seconds
    clock, (origin,) = _from_stamps(name, {name: start}, chosen=True)
    return replace(clock, scale=scale, offset=origin, written=False), seconds + origin


def _steps_like_days(name: str, values: Array) -> bool:
    """Tell whether a step is an odd fraction, but a whole number of seconds if the unit is days."""
    steps = np.diff(np.unique(values[:1000]))
    if re.search("date|datum", name, re.IGNORECASE) or not len(steps):
        return bool(len(steps))
    step = steps[steps < 1.5 * np.median(steps)].mean()
    odd = abs(step * 1e4 - round(step * 1e4)) > 1e-3
    return bool(odd and step < 1 and abs(step * DAY - round(step * DAY)) < 0.05)
