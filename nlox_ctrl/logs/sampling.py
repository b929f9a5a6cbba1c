"""Turns one run's logs into evenly sampled pieces."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlox_ctrl.errors import NloxError
from nlox_ctrl.logs import grid
from nlox_ctrl.logs.clock import Clock
from nlox_ctrl.logs.joining import Recording, Signal
from nlox_ctrl.logs.limits import check_shape
from nlox_ctrl.logs.log import Log
from nlox_ctrl.logs.names import match
from nlox_ctrl.shapes import Array

LONG_GAP = 50
_RULES = {"y": grid.latest, "u": grid.held_mean, "x": grid.nearest}
_RULES_TOLD = (
    "a measurement is the newest since the sample before (else missing), an input is its mean "
    "until the next sample, and a state goes to the nearest sample"
)


@dataclass(frozen=True, eq=False)
class Series:
    """One signal on its own clock."""

    times: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Piece:
    """A stretch with no long gap: its sample times, and each signal at them."""

    times: Array
    values: dict[Signal, Array]


class Timeline:
    """The signals of one run, each with its own times. With no time column, rows are counted."""

    def __init__(self, recording: Recording, state_time: str | None, notes: list[str]) -> None:
        self.source = recording.lead.source
        self.clock = recording.lead.clock
        self._recording, self._notes = recording, notes
        for log in recording.files:
            if log.clock and log.clock.steps_in_doubt:
                raise NloxError(f"{log.source}: {log.clock.doubt}")
            notes.extend(f"{log.source}: {note}" for note in log.notes)
        self._row_numbers = np.arange(0 if self.clock else len(recording.lead), dtype=np.float64)
        self._series = {signal: self._collect(signal, state_time) for signal in recording.logs}
        clocks = {id(s.times): s.times for signal, s in self._series.items() if signal.role != "x"}
        self._clocks = [times for times in clocks.values() if len(times)]
        if not self._clocks:
            raise NloxError(f"{self.source}: Its inputs and outputs have no values. Check the log.")

    def _collect(self, signal: Signal, state_time: str | None) -> Series:
        parts = [self._column(signal, log, state_time) for log in self._recording.logs[signal]]
        if len(parts) == 1:
            return parts[0]
        times = np.concatenate([part.times for part in parts])
        return Series(times, np.concatenate([part.values for part in parts]))

    def _column(self, signal: Signal, log: Log, state_time: str | None) -> Series:
        name = signal.column(log) or signal.name
        values, times = log[name], self._row_numbers if log.times is None else log.times
        if name in log.column_notes:
            self._notes.append(f"{log.source}, column {name!r}: {log.column_notes[name]}")
        kept = ~np.isnan(values) if "long" in log.how else None
        if signal.role == "x" and state_time:
            if log.clock is None:
                raise NloxError(f"{log.source}: --state-time needs a time column. Give --time.")
            logged, times = times, log[state_time]
            if log.units.get(match(state_time, log.columns) or "") != "s since 1970":
                times = times * log.clock.scale + log.clock.offset
            times = np.where(np.isnan(times), logged, times)
            kept = np.argsort(times)
        elif log in self._recording.shared and signal.role != "x":
            own = self._recording.lead.times
            assert own is not None
            first, last = np.searchsorted(times, [own[0], own[-1]], side="right")
            # The row before the run starts still gives the input that holds then.
            if signal.role == "u" and first:
                return Series(np.append(own[0], times[first:last]), values[first - 1 : last])
            kept = (times >= own[0]) & (times <= own[-1])
        return Series(times, values) if kept is None else Series(times[kept], values[kept])

    @cached_property
    def _fastest(self) -> tuple[Array, float | None, bool]:
        """The times of the fastest input or output, its spacing, and whether that is even."""
        rated = [(times, *grid.spacing(times)) for times in self._clocks]
        return min(rated, key=lambda entry: (entry[1] or np.inf, -len(entry[0])))

    @property
    def step(self) -> float | None:
        """The run's own sample time, if it has a time column and more than one row."""
        return self._fastest[1] if self.clock else None

    @property
    def even(self) -> bool:
        return self._fastest[2]

    def pieces(self, dt: float, max_gap: float | None) -> list[Piece]:
        """Sample the signals every `dt`, starting afresh after each gap longer than `max_gap`."""
        if self.clock is None:
            values = {signal: series.values for signal, series in self._series.items()}
            return [Piece(self._row_numbers * dt, values)]
        if max_gap is not None and max_gap < max(dt, self.step or dt):
            raise NloxError(
                f"{self.source}: --max-gap {max_gap:g} is shorter than one sample, "
                f"{self.clock.duration(max(dt, self.step or dt))}. Give a longer one."
            )
        rows = self._fastest[0]
        follow = len(rows) < 2 or grid.keeps_to(np.diff(rows), dt)
        spans = self._spans(self.clock, max_gap or LONG_GAP * max(dt, self.step or dt))
        count = sum((end - start) / dt + 1 for start, end in spans)
        fix = "Check its time stamps, or use a longer --dt or a shorter --max-gap."
        check_shape(f"At dt = {dt:g}, {self.source}", count, len(self._series), fix)
        if not follow and len(rows) > 2 and rows[-1] - rows[0] < dt:
            raise NloxError(
                f"{self.source}: It lasts {self.clock.duration(rows[-1] - rows[0])}, less than one "
                f"dt = {dt:g}. If its time has another unit and each row is one sample, pass "
                "--time none."
            )
        pieces = []
        for start, end in spans:
            own = rows[np.searchsorted(rows, start) : np.searchsorted(rows, end, side="right")]
            ticks = grid.sample_times(own, start, end, dt, follow=follow)
            values = {s: self._placed(s, ticks, dt, start, end) for s in self._series}
            pieces.append(Piece(ticks, values))
        self._tell(self.clock, pieces, dt, follow)
        return pieces

    def _spans(self, clock: Clock, max_gap: float) -> list[tuple[float, float]]:
        times = self._clocks[0] if len(self._clocks) == 1 else np.unique(np.hstack(self._clocks))
        gaps = np.flatnonzero(np.diff(times) > max_gap)
        if len(gaps):
            self._notes.append(
                f"{self.source}: Split at {len(gaps):,} gaps of over {clock.duration(max_gap)}, "
                f"the first after {clock.moment(times[gaps[0]])}; --max-gap changes this."
            )
        starts, ends = times[np.append(0, gaps + 1)], times[np.append(gaps, -1)]
        return list(zip(starts.tolist(), ends.tolist(), strict=True))

    def _placed(self, signal: Signal, ticks: Array, dt: float, start: float, end: float) -> Array:
        series, margin = self._series[signal], dt if signal.role == "x" else 0.0
        first = np.searchsorted(series.times, start - margin)
        last = np.searchsorted(series.times, end + margin, side="right")
        times, values = series.times[first:last], series.values[first:last]
        return (
            values
            if np.array_equal(times, ticks)
            else _RULES[signal.role](times, values, ticks, dt)
        )

    def _tell(self, clock: Clock, pieces: list[Piece], dt: float, follow: bool) -> None:
        samples, step = sum(len(piece.times) for piece in pieces), clock.duration(dt)
        rows, files = self._fastest[0], len(self._recording.files)
        said = []
        if not follow:
            had = (
                f"a sample every {clock.duration(self.step or 0)}" if self.even else "uneven times"
            )
            said.append(f"It has {had}, and is resampled to dt = {step}: {_RULES_TOLD}.")
        elif files > 1 or samples != len(rows) or any(len(t) != samples for t in self._clocks):
            done = f"{files} files are joined" if files > 1 else "Its rows are uneven"
            said.append(f"{done} and resampled to dt = {step}: {_RULES_TOLD}.")
        elif (
            jitter := max(np.abs(np.diff(p.times) / dt - 1).max(initial=0) for p in pieces)
        ) > 0.01:
            said.append(
                f"Its times are uneven by up to {jitter:.0%} of dt = {step}. Each row is taken as "
                "one sample, with no resampling."
            )
        starts = np.array([piece.times[0] for piece in pieces]) - dt / 2
        ends = np.array([-np.inf, *(piece.times[-1] for piece in pieces)]) + dt / 2
        for signal, series in self._series.items():
            if signal.role == "x" and self._recording.shared.isdisjoint(
                self._recording.logs[signal]
            ):
                labelled = series.times[~np.isnan(series.values)]
                if lost := (labelled >= ends[np.searchsorted(starts, labelled, "right")]).sum():
                    said.append(
                        f"{lost:,} values of {signal.name!r} lie outside the run; left out."
                    )
        self._notes.extend(f"{self.source}: {sentence}" for sentence in said)
