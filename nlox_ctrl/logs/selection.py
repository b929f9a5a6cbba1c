"""Keeps or leaves out samples, by period or condition, as if they had not been logged."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array, Mask
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import percent
from nlox_ctrl.logs import grid
from nlox_ctrl.logs.conditions import Condition
from nlox_ctrl.logs.grid import LONG_GAP
from nlox_ctrl.logs.joining import Recording, Signal, series_of
from nlox_ctrl.logs.log import Clock, Log
from nlox_ctrl.logs.options import Names, Options
from nlox_ctrl.logs.sampling import Piece
from nlox_ctrl.logs.stamps import DAY, to_stamps
from nlox_ctrl.logs.zones import to_utc

_PERIOD = re.compile(r"([^<>=]*?)\s*\.\.\s*([^<>=]*)")
_ONE_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?|\d\d?([/.-])\d\d?\2\d{4}")
_YEAR_OR_MONTH = re.compile(r"(19|20|21)\d\d(-(0[1-9]|1[0-2]))?")


@dataclass(frozen=True)
class Period:
    """Both ends belong to it, and an empty one is open. A date with no time is the whole day."""

    text: str
    first: str
    last: str

    @classmethod
    def of(cls, text: str) -> Period | None:
        """Return None for text that is no period."""
        if _ONE_DATE.fullmatch(text.strip()):
            return cls(text, text.strip(), text.strip())
        found = _PERIOD.fullmatch(text.strip())
        return found and cls(text, found[1], found[2])

    def holds(
        self, times: Array, dt: float, clock: Clock | None, options: Options, notes: list[str]
    ) -> NDArray[np.bool_]:
        """Tell which of the times lie in it. With no clock, they count `dt` a row from 0."""
        start = _span(self.first, clock, options, notes)[0] if self.first else -math.inf
        last, after = _span(self.last, clock, options, notes) if self.last else (math.inf,) * 2
        if after < start or last < after == start:
            raise NloxError(f"The period {self.text!r} ends before it starts. Write FROM..TO.")
        slack = 1e-4 * dt
        return (times >= start - slack) & (times <= max(last + slack, after - slack))


def _span(
    text: str, clock: Clock | None, options: Options, notes: list[str]
) -> tuple[float, float]:
    """Return the start and the end of a year, a month or a day; of a moment, its time twice."""
    dated = clock is not None and clock.dated
    if not (dated and _YEAR_OR_MONTH.fullmatch(text)) and (number := _number(text)) is not None:
        if clock is not None and dated and clock.written:
            raise NloxError(
                f"The log has dates, so {text!r} must be one, such as 2024-03-14 10:00."
            )
        time = number if clock is None else number * clock.scale + clock.offset
        return time, time
    if _YEAR_OR_MONTH.fullmatch(text):
        whole = pd.Period(text)
        ends, zoned, is_date = [p.start_time.timestamp() for p in (whole, whole + 1)], False, True
    else:
        stamps = to_stamps(pd.Series([text], dtype=object), options.dates, options.timezone)
        if stamps is None or np.isnan(stamps.seconds[0]) or stamps.yearless:
            raise NloxError(
                f"Cannot read {text!r} as a time. Give a date such as 2024-03-14 10:00, or a "
                "number as in the log's time column."
            )
        if stamps.other is not None:
            raise NloxError(f"{text!r} may be day first or month first. Write it as 2024-03-14.")
        time, zoned, is_date = float(stamps.seconds[0]), stamps.zoned, stamps.dated
        ends = [time, time + DAY * (is_date and time % DAY == 0 and ":" not in text)]
    if clock is None or is_date != dated:
        wanted = "a date, such as 2024-03-14 10:00" if dated else "a number"
        has = "has dates" if dated else "has no dates" if clock else "has no time column"
        raise NloxError(f"The log {has}, so {text!r} must be {wanted}.")
    start, end = _on_clock(np.array(ends), zoned, clock, options, notes) if dated else ends
    return float(start), float(end)


def _number(text: str) -> float | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _on_clock(ends: Array, zoned: bool, clock: Clock, options: Options, notes: list[str]) -> Array:
    """Take dates into the log's zone."""
    if clock.ambiguity:
        raise NloxError(clock.ambiguity)
    if zoned and not clock.zoned:
        raise NloxError("The log's dates have no zone. Leave the period's out, or give --timezone.")
    zone = clock.zone or options.timezone
    if zoned or not (clock.zoned or clock.offsets):
        return ends
    if clock.offsets:
        starts, shifts = np.array(clock.offsets).T
        return ends - shifts[np.maximum(np.searchsorted(starts, ends, side="right") - 1, 0)]
    if zone:
        return to_utc(ends, zone, np.arange(2), strict=False)[0]
    notes.append("A period's dates are taken as UTC. Add their offset, or give --timezone.")
    return ends


Rules = str | Iterable[str] | None


@dataclass(frozen=True)
class Choice:
    """Conditions and periods to `keep` and to `drop`, and columns that patterns must `ignore`."""

    keep: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    ignore: Names = None

    @classmethod
    def of(cls, keep: Rules = None, drop: Rules = None, ignore: Names = None) -> Choice:
        return cls(_texts("keep", keep), _texts("drop", drop), ignore)

    def for_other_logs(self) -> Choice:
        """Return the conditions and the periods to drop, which hold for logs of any time."""
        return Choice(tuple(text for text in self.keep if not Period.of(text)), self.drop)


def _texts(name: str, rules: Any) -> tuple[str, ...]:
    several = isinstance(rules, Iterable) and not isinstance(rules, str)
    listed = () if rules is None else tuple(rules) if several else (rules,)
    if not all(isinstance(rule, str) for rule in listed):
        raise NloxError(
            f"{name} must be text, or a list of texts: a condition such as 'feed > 5', or a period "
            "such as '2024-03-01..2024-03-05'."
        )
    return listed


class Sieve:
    """Applies a choice to the pieces of each run, and counts what it leaves out.

    A sample stays if it meets every condition to keep, lies in any period to keep, and meets
    nothing to drop. `extra` holds the signals that the conditions alone read.
    """

    def __init__(
        self, choice: Choice, logs: Sequence[Log], signals: Sequence[Signal], options: Options
    ) -> None:
        self._keep, self._drop = (
            [Period.of(text) or Condition(text, logs) for text in texts]
            for texts in (choice.keep, choice.drop)
        )
        self._rules, self._options = [*self._keep, *self._drop], options
        # Where a state and a sensor share a column's name, the sensor has more values.
        read = {signal.column(log): signal for signal in reversed(signals) for log in logs}
        names = [n for rule in self._rules if isinstance(rule, Condition) for n in rule.columns]
        self._signals = {name: read.get(name) or Signal("u", name) for name in names}
        self.extra = [signal for signal in self._signals.values() if signal not in signals]
        self._samples = self._kept = 0
        self._met = np.zeros((len(self._rules), 2), int)
        self._notes: list[str] = []
        self._extent = ""

    def apply(
        self, pieces: list[Piece], recording: Recording, dt: float, max_gap: float | None
    ) -> list[Piece]:
        """Return what stays. A short stretch becomes missing values; a long one ends the run."""
        if not self._rules:
            return pieces
        clock, rows = recording.lead.clock, np.arange(len(recording.lead), dtype=np.float64) * dt
        # A slow sensor's value holds between its rows. A label is true at its own time alone.
        online = [signal for signal in self._signals.values() if signal.role != "x"]
        logged = {s: series_of(s, recording, rows, None, self._notes) for s in online}
        ends = pieces[0].times[0], pieces[-1].times[-1]
        span = " to ".join(clock.moment(end) if clock else f"{end:g}" for end in ends)
        self._extent = self._extent or f"{recording.lead.source} runs from {span}."
        chosen = []
        for piece in pieces:
            values = piece.values | {
                s: grid.in_force(v.times, v.values, piece.times, dt) for s, v in logged.items()
            }
            absent = np.full(len(piece.times), np.nan)
            columns = {name: values.get(signal, absent) for name, signal in self._signals.items()}
            truths = [
                rule.holds(columns)
                if isinstance(rule, Condition)
                else rule.holds(piece.times, dt, clock, self._options, self._notes)
                for rule in self._rules
            ]
            chosen += _cut(piece, self._staying(truths), max_gap / dt if max_gap else LONG_GAP)
        return chosen

    def _staying(self, truths: Sequence[Any]) -> Mask:
        table = np.array(truths, dtype=float)
        self._met += np.column_stack([(table == 1).sum(axis=1), (table == 0.5).sum(axis=1)])
        keep, drop = np.split(table == 1, [len(self._keep)])
        periods = np.array([isinstance(rule, Period) for rule in self._keep], dtype=bool)
        stays = keep[~periods].all(axis=0) & ~drop.any(axis=0)
        stays &= keep[periods].any(axis=0) | (not periods.any())
        self._samples, self._kept = self._samples + len(stays), self._kept + int(stays.sum())
        return np.asarray(stays)

    def notes(self) -> list[str]:
        """Say what was left out. Refuse a choice that leaves nothing."""
        if not self._rules:
            return []
        said = [
            f"{rule.text!r} holds for {met:,}"
            + (f", and lacks a value for {unknown:,}" if unknown else "")
            for rule, (met, unknown) in zip(self._rules, self._met, strict=True)
        ]
        counts = f"Of {self._samples:,} samples, {'; '.join(said)}."
        if not self._kept:
            raise NloxError(f"No sample is left. {counts} {self._extent} Check --keep and --drop.")
        lost = self._samples - self._kept
        return [*self._notes, f"{counts} {lost:,} ({percent(lost / self._samples)}) are left out."]


def _cut(piece: Piece, stays: Mask, longest_gap: float) -> list[Piece]:
    rows = np.flatnonzero(stays)
    values: dict[Signal, Array] = {s: np.where(stays, v, np.nan) for s, v in piece.values.items()}
    groups = np.split(rows, np.flatnonzero(np.diff(rows) > longest_gap) + 1)
    parts = [slice(group[0], group[-1] + 1) for group in groups if len(group)]
    return [Piece(piece.times[part], {s: v[part] for s, v in values.items()}) for part in parts]
