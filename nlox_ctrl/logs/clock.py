"""Finds a log's time column, and writes times back in that column's own form."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.errors import NloxError
from nlox_ctrl.logs.names import TIME_NAME, match
from nlox_ctrl.logs.options import DATE_ORDERS, as_list
from nlox_ctrl.logs.stamps import DAY, SPREADSHEET_EPOCH, Stamps, since_1970
from nlox_ctrl.shapes import Array

_SECONDS_IN = {
    "ns": 1e-9,
    "us|µs|μs": 1e-6,
    "ms|msec|millis|milliseconds": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": DAY,
}
_SAMPLING = re.compile("sampl|taken|drawn|collect", re.IGNORECASE)


@dataclass(frozen=True)
class Clock:
    """A time column. Its numbers times `scale`, plus `offset`, are the log's times.

    Attributes:
        unit: "s", or "" when the log does not say.
        dated: Whether the times are seconds since 1970.
        written: Whether the column holds dates as text.
        doubt: Why the times are uncertain, and the flag that settles it.
        steps_in_doubt: Whether that also changes the time between rows.
    """

    name: str
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0
    dated: bool = False
    written: bool = False
    zoned: bool = False
    note: str = ""
    doubt: str = ""
    steps_in_doubt: bool = False

    def cells(self, times: Array) -> Any:
        """Return times as this column would hold them."""
        if not self.written:
            return (times - self.offset) / self.scale
        micros = np.round(times * 1e6).astype(np.int64)
        unit = "us" if (micros % 1000).any() else "ms" if (micros % 1_000_000).any() else "s"
        texts = pd.Series(np.datetime_as_string(micros.astype("datetime64[us]"), unit))  # type: ignore[call-overload]
        if self.doubt:
            # The day was read first, so this order gives back what the log says.
            texts = texts.str.replace(r"^(\d+)-(\d+)-(\d+)", r"\3/\2/\1", regex=True)
        return (texts.str.replace("T", " ") + "Z" * self.zoned).to_numpy(object)

    def moment(self, time: float) -> str:
        """Return one time as text."""
        cell = replace(self, written=self.dated).cells(np.array([time]))[0]
        return cell if self.dated else f"{cell:.10g}"

    def duration(self, time: float) -> str:
        """Return a length of time as text."""
        return f"{time:.6g} {self.unit}".strip()


def find_clock(
    stamps: Mapping[str, Stamps],
    numbers: Mapping[str, Array],
    units: Mapping[str, str],
    wanted: str | None,
) -> tuple[Clock, Array] | None:
    """Return the time column and its times: the `wanted` one if it is there, or the evident one."""
    named = [match(name, [*stamps, *numbers]) for name in [wanted or "", *as_list(wanted)] if name]
    name = next(filter(None, named), None) or _evident(stamps, numbers, units)
    if name is None:
        return None
    if name in stamps:
        return _from_stamps(name, stamps, chosen=any(named))
    return _from_numbers(name, numbers[name], units.get(name, ""))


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
    return next((name for name in likely if _climbs_steadily(numbers[name])), None)


def _climbs_steadily(values: Array) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    if len(steps) < 2 or not (steps > 0).all():
        return False
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.2) > 0.8)


def _is_clock(name: str, unit: str, values: Array) -> bool:
    """Tell a time from a temperature `t`, which has another unit or goes up and down."""
    if not re.match(r"(t|ts|tout)(?![a-z])", name):
        return True
    if unit and _seconds_in(unit) is None:
        return False
    steps = np.diff(values[~np.isnan(values)])
    rising = np.count_nonzero(steps > 0) >= 0.9 * np.count_nonzero(steps)
    distinct = np.unique(values)
    return bool(rising) or (len(distinct) > 0.8 * len(values) and _climbs_steadily(distinct))


def _seconds_in(unit: str) -> float | None:
    return next((s for u, s in _SECONDS_IN.items() if re.fullmatch(u, unit, re.IGNORECASE)), None)


def _from_stamps(name: str, stamps: Mapping[str, Stamps], *, chosen: bool) -> tuple[Clock, Array]:
    column, others = stamps[name], {n: s for n, s in stamps.items() if n != name}
    # A column of days and a column of times of day make one stamp.
    for partner, other in others.items():
        days, hours = (column, other) if column.dated else (other, column)
        if days.dated and not hours.dated and not np.nansum(days.seconds % DAY):
            within = hours.seconds % DAY
            rival = days.other and replace(days.other, seconds=days.other.seconds + within)
            column = replace(days, seconds=days.seconds + within, other=rival)
            del others[partner]
            break
    note, doubt, steps_in_doubt = column.note, "", False
    if others and not chosen:
        note += f" The time is taken from {name!r}, not {', '.join(map(repr, others))}; see --time."
    if column.other is not None:
        orders = column.order, column.other.order
        doubt = (
            f"The dates in {name!r} may be {' or '.join(DATE_ORDERS[way] for way in orders)}. "
            f"Settle it with --dates {orders[0]} or --dates {orders[1]}."
        )
        shifts = column.seconds - column.other.seconds
        steps_in_doubt = bool(np.nanmax(shifts) - np.nanmin(shifts) > 1)
    clock = Clock(name, "s", dated=column.dated, written=column.dated, zoned=column.zoned)
    clock = replace(clock, note=note.strip(), doubt=doubt, steps_in_doubt=steps_in_doubt)
    return clock, column.seconds


def _from_numbers(name: str, values: Array, unit: str) -> tuple[Clock, Array]:
    known = values[~np.isnan(values)]
    if not len(known):
        raise NloxError(f"Its time column {name!r} is empty. Choose another with --time.")
    typical = np.median(known[:: len(known) // 1000 + 1])
    scale = _seconds_in(unit or re.split(r"[ _/]", name)[-1])
    if scale is None and 1.97e13 < typical < 2.1e13:
        texts = pd.Series(values).map("{:.0f}".format)
        times = pd.to_datetime(texts, format="%Y%m%d%H%M%S", errors="coerce")
        return Clock(name, "s", dated=True, written=True), since_1970(times)
    for factor in [scale] if scale else [1.0, 1e-3, 1e-6, 1e-9]:
        if 9e8 < typical * factor < 4e9:
            note = "" if factor == 1 else f"{name!r} is read as Unix time in units of {factor:g} s."
            return Clock(name, "s", factor, dated=True, zoned=True, note=note), values * factor
    if scale is None and 30_000 < typical < 70_000 and _steps_like_days(name, known):
        note = f"{name!r} is read as spreadsheet dates, which count days."
        clock = Clock(name, "s", DAY, SPREADSHEET_EPOCH, dated=True, note=note)
        return clock, np.round(values * DAY + SPREADSHEET_EPOCH, 3)
    if scale in (None, 1.0):
        return Clock(name, "s" if scale else ""), values
    return Clock(name, "s", scale), values * scale


def _steps_like_days(name: str, values: Array) -> bool:
    """Tell whether a step is an odd fraction, but a whole number of seconds if the unit is days."""
    steps = np.diff(np.unique(values[:1000]))
    if re.search("date|datum", name, re.IGNORECASE) or not len(steps):
        return bool(len(steps))
    step = steps[steps < 1.5 * np.median(steps)].mean()
    odd = abs(step * 1e4 - round(step * 1e4)) > 1e-3
    return bool(odd and step < 1 and abs(step * DAY - round(step * DAY)) < 0.05)
