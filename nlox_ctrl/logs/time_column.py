"""Finds a log's time column, and what its numbers count."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.logs.headers import seconds_in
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
# Before a clock has started again, only its name says that it will.
_WHOLE = re.compile("total|cumulative", re.IGNORECASE)
_PARTIAL = re.compile("step|cycle|phase|segment|lap", re.IGNORECASE)
_SAMPLING = re.compile("sampl|taken|drawn|collect", re.IGNORECASE)


def find_clock(
    stamps: Mapping[str, Stamps],
    numbers: Mapping[str, Array],
    units: Mapping[str, str],
    wanted: str | None,
    order: str | None = None,
) -> tuple[Clock, Array] | None:
    """Return the time column and its times: the `wanted` one if it is there, or the evident one."""

    def read(name: str) -> tuple[Clock, Array]:
        if name in stamps:
            return from_stamps(name, stamps)
        clock = _counting(name, numbers[name], units.get(name, ""), order)
        return clock, times_of(clock, numbers[name])

    named = [match(name, [*stamps, *numbers]) for name in [wanted or "", *as_list(wanted)] if name]
    if name := next(filter(None, named), None):
        return read(name)
    known = {n: v for n, v in numbers.items() if _may_be_clock(n, units.get(n, ""), v)}
    # A date and a time of day are one clock, which goes by the name of the second.
    whole = [name for name in stamps if not (stamps[name].dated and _partner_of(name, stamps))]
    known = {name: stamps[name].seconds for name in whole} | known
    clocks = [read(name) for name, values in known.items() if not np.isnan(values).all()]
    clocks = [(clock, times) for clock, times in clocks if not np.isnan(times).all()]
    # Beside a clock, any column that counts seconds is a rival, as it may be the finer one.
    rivals = [n for n in numbers if clocks and n not in known and seconds_in(units.get(n, ""))]
    clocks += [read(name) for name in rivals if _climbs(numbers[name])]
    if best := _best(clocks):
        clock, times = best
        # Other times of day that are only part of a clock need no mention.
        if others := [
            c.name for c, _ in clocks if c.name in stamps and c.name not in clock.columns
        ]:
            told = f"The time is taken from {clock.name!r}, not {', '.join(map(repr, others))}"
            clock = replace(clock, note=f"{clock.note} {told}; see --time.".strip())
        return clock, times
    name = _by_values(numbers, units)
    return None if name is None else read(name)


def _best(clocks: Sequence[tuple[Clock, Array]]) -> tuple[Clock, Array] | None:
    """Prefer the clock that never goes back, and then the finest; and of equals, one with dates."""
    distinct = [len(np.unique(times[:10_000])) if len(clocks) > 1 else 1 for _, times in clocks]

    def merit(k: int) -> tuple[float, ...]:
        clock, times = clocks[k]
        known = times[~np.isnan(times)]
        # Dates go back when the clocks change or rows are unsorted, and are right all the same.
        steady = clock.dated or not (np.diff(known) < 0).any()
        return (
            known.max() > known.min() or len(times) == 1,
            round(len(known) / len(times), 1),
            bool(_SAMPLING.search(clock.name)) and clock.written,
            steady,
            3 * distinct[k] > 2 * max(distinct),
            clock.written,
            bool(_WHOLE.search(clock.name)) - bool(_PARTIAL.search(clock.name)),
            clock.stamped,
            bool(TIME_NAME.fullmatch(clock.name)),
        )

    best = max(range(len(clocks)), key=merit, default=None)
    return clocks[best] if best is not None and merit(best)[0] else None


def _may_be_clock(name: str, unit: str, values: Array) -> bool:
    """Tell a time from a temperature `t`, and from a signal such as `Residence time`."""
    is_named = TIME_NAME.fullmatch(name)
    if not (is_named or re.search("time|zeit", name, re.IGNORECASE)):
        return False
    if is_named and not re.match(r"(t|ts|tout)(?![a-z])", name):
        return True
    if unit and seconds_in(unit) is None:
        return False
    if not is_named:
        counts = seconds_in(unit or _last_word(name)) or _is_unix_time(name, {}, values)
        return bool(counts) and _climbs(values)
    steps = np.diff(values[~np.isnan(values)])
    rising = np.count_nonzero(steps > 0) >= 0.9 * np.count_nonzero(steps)
    distinct = np.unique(values)
    return bool(rising) or (len(distinct) > 0.8 * len(values) and _climbs_steadily(distinct))


def _last_word(name: str) -> str:
    return re.split(r"[ _/]", name)[-1]


def _by_values(numbers: Mapping[str, Array], units: Mapping[str, str]) -> str | None:
    """Return a likely column that climbs steadily."""
    likely = [name for name in numbers if re.search("time|zeit", name, re.IGNORECASE)]
    first = list(numbers)[: len(numbers) > 1]
    if all(re.fullmatch(r"column\d+", name) for name in numbers):
        likely = first
    likely += [name for name in first if seconds_in(units.get(name, ""))]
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


def _climbs(values: Array) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    return bool(len(steps) > 1 and (steps >= 0).all() and np.mean(steps > 0) > 0.5)


def _climbs_steadily(values: Array) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    if len(steps) < 2 or not (steps > 0).all():
        return False
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.2) > 0.8)


def _partner_of(name: str, stamps: Mapping[str, Stamps]) -> str | None:
    """Return the column that makes one stamp with this: one has days, the other times of day."""
    for partner, other in stamps.items():
        days, hours = (stamps[name], other) if stamps[name].dated else (other, stamps[name])
        of_day = not hours.dated and hours.longest <= DAY
        if days.dated and of_day and not np.nansum(days.seconds % DAY):
            return partner
    return None


def from_stamps(name: str, stamps: Mapping[str, Stamps]) -> tuple[Clock, Array]:
    """Read a column of dates or times, with another that has the rest of each stamp."""
    column, partner = stamps[name], _partner_of(name, stamps)
    if partner:
        days, hours = (column, stamps[partner]) if column.dated else (stamps[partner], column)
        # 24:00:00 ends the day that its date names.
        within = hours.seconds % DAY
        within[(within == 0) & (hours.seconds > 0) & (hours.longest == DAY)] = DAY
        rival = days.other and replace(days.other, seconds=days.other.seconds + within)
        column = replace(days, seconds=days.seconds + within, other=rival)
    ambiguity, steps_ambiguous = "", False
    if column.other is not None:
        orders = column.order, column.other.order
        ambiguity = (
            f"The dates in {name!r} may be {' or '.join(DATE_ORDERS[way] for way in orders)}. "
            f"Settle it with --dates {orders[0]} or --dates {orders[1]}."
        )
        shifts = column.seconds - column.other.seconds
        steps_ambiguous = bool(np.nanmax(shifts) - np.nanmin(shifts) > 1)
    clock = Clock(name, "s", dated=column.dated, written=column.dated, zoned=column.zoned)
    clock = replace(clock, note=column.note, ambiguity=ambiguity, steps_ambiguous=steps_ambiguous)
    clock = replace(clock, zone=column.zone, yearless=column.yearless)
    clock = replace(clock, stamped=True, partner=partner or "")
    if column.offsets is not None:
        known = ~np.isnan(column.seconds)
        utc, shifts = column.seconds[known], column.offsets[known]
        starts = np.flatnonzero(np.diff(shifts, prepend=np.nan) != 0)
        pairs = zip((utc + shifts)[starts].tolist(), shifts[starts].tolist(), strict=True)
        clock = replace(clock, offsets=tuple(pairs))
    return clock, column.seconds


def times_of(clock: Clock, values: Array) -> Array:
    """Return the times that a column of numbers counts."""
    if clock.written:
        texts = pd.Series(values).map("{:.0f}".format)
        return since_1970(pd.to_datetime(texts, format="%Y%m%d%H%M%S", errors="coerce"))
    if clock.scale != DAY or clock.digits is None:
        return (
            values if (clock.scale, clock.offset) == (1, 0) else values * clock.scale + clock.offset
        )
    seconds = (values * DAY).round(clock.digits)
    return np.round(past_midnight(seconds) + clock.offset, clock.digits)


def _counting(name: str, values: Array, unit: str, order: str | None) -> Clock:
    """Return what a column of numbers counts, and from when."""
    known = values[~np.isnan(values)]
    if not len(known):
        raise NloxError(f"Its time column {name!r} is empty. Choose another with --time.")
    typical = np.median(known[:: len(known) // 1000 + 1])
    if counted := _counted_from(name, known, order):
        return counted
    scale = seconds_in(unit or _last_word(name))
    if scale is None and 1.97e13 < typical < 2.1e13:
        return Clock(name, "s", dated=True, written=True)
    # As Unix time, these would lie after the year 2060.
    if scale in (None, 1.0) and 2.9e9 < typical < 4.4e9:
        note = f"{name!r} is read as LabVIEW's time, which counts seconds from 1904."
        return Clock(name, "s", 1.0, _LABVIEW_EPOCH, dated=True, zoned=True, note=note)
    for factor in [scale] if scale else [1.0, 1e-3, 1e-6, 1e-9]:
        if 9e8 < typical * factor < 4e9:
            note = "" if factor == 1 else f"{name!r} is read as Unix time in units of {factor:g} s."
            return Clock(name, "s", factor, dated=True, zoned=True, note=note)
    for epoch, kind in {SPREADSHEET_EPOCH: "spreadsheet", _MATLAB_EPOCH: "MATLAB's"}.items():
        days = typical + (epoch - SPREADSHEET_EPOCH) / DAY
        if scale is not None or not 30_000 < days < 70_000:
            continue
        # A counter of seconds passes through these numbers too, but starts far below them.
        possible = typical - known.min() < 10_000 and _steps_by_hours(known)
        if _steps_like_days(name, known) or (possible and order == "ymd"):
            note = f"{name!r} is read as {kind} dates, which count days."
            return Clock(name, "s", DAY, epoch, dated=True, note=note, digits=3)
        if possible:
            note = f"{name!r} is read as plain numbers. If it holds {kind} dates, pass --dates ymd."
            return Clock(name, note=note)
    return Clock(name, "s" if scale else "", scale or 1.0)


def _counted_from(name: str, values: Array, order: str | None) -> Clock | None:
    """Read a column such as `Day fraction`, or `hours since 2024-03-14`."""
    since = _SINCE.fullmatch(name)
    scale = DAY if _COUNTS_DAYS.match(name) else since and seconds_in(since[1])
    if not scale:
        return None
    # Eight decimals of a day are good to a millisecond; six, to a tenth of a second.
    off = {d: np.abs(values * scale - (values * scale).round(d)).max() for d in (0, 1, 2)}
    digits = next((d for d, error in off.items() if error < 0.05 / 10**d), 3)
    start = to_stamps(pd.Series([since[2]]), order) if since else None
    if start is None or not start.dated or np.isnan(start.seconds[0]):
        return Clock(name, "s", scale, digits=digits)
    clock, (origin,) = from_stamps(name, {name: start})
    return replace(clock, scale=scale, offset=origin, written=False, stamped=False, digits=digits)


def _steps_by_hours(values: Array) -> bool:
    """Tell whether each step would be a whole number of hours, if the unit were days."""
    hours = 24 * np.diff(values[:1000])
    return bool(np.abs(hours - hours.round()).max(initial=0) < 1e-3)


def _steps_like_days(name: str, values: Array) -> bool:
    """Tell whether a step is an odd fraction, but a whole number of seconds if the unit is days."""
    steps = np.diff(np.unique(values[:1000]))
    if re.search("date|datum", name, re.IGNORECASE) or not len(steps):
        return bool(len(steps))
    step = steps[steps < 1.5 * np.median(steps)].mean()
    odd = abs(step * 1e4 - round(step * 1e4)) > 1e-3
    return bool(odd and step < 1 and abs(step * DAY - round(step * DAY)) < 0.05)
