"""Chooses the one sample time of all runs, and turns each run's logs into even samples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.logs import grid
from nlox_ctrl.logs.grid import LONG_GAP, RATE_TOLERANCE, rows_to_follow, spacing
from nlox_ctrl.logs.instants import Instants
from nlox_ctrl.logs.joining import Recording, Signal, series_of
from nlox_ctrl.logs.log import Clock, Log, noted
from nlox_ctrl.logs.options import Options, check_shape

_RULES_TOLD = (
    "a measurement is the newest since the sample before (else missing), an input is its mean "
    "until the next sample, and a state goes with the measurements of its row, or else to "
    "the nearest sample"
)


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
            if log.clock and log.clock.steps_ambiguous:
                raise NloxError(f"{log.source}: {log.clock.ambiguity}")
            notes.extend(f"{log.source}: {note}" for note in log.notes)
        self._measured: dict[tuple[Log, ...], Array] = {}
        self._row_numbers = np.arange(0 if self.clock else len(recording.lead), dtype=np.float64)
        self._series = {
            signal: series_of(signal, recording, self._row_numbers, state_time, notes)
            for signal in recording.logs
        }
        clocks = {id(s.times): s.times for signal, s in self._series.items() if signal.role != "x"}
        self._clocks = [times for times in clocks.values() if len(times)]
        if not self._clocks:
            raise NloxError(f"{self.source}: Its inputs and outputs have no values. Check the log.")

    @cached_property
    def _fastest(self) -> tuple[Array, float | None, bool]:
        """The times of the fastest input or output, its spacing, and whether that is even."""
        rated = [(times, *spacing(times)) for times in self._clocks]
        return min(rated, key=lambda entry: (entry[1] or np.inf, -len(entry[0])))

    @property
    def step(self) -> float | None:
        """The run's own sample time, if it has a time column and more than one row."""
        return self._fastest[1] if self.clock else None

    @property
    def even(self) -> bool:
        return self._fastest[2]

    def samples(self, dt: float, max_gap: float | None) -> float:
        """Return about how many samples `pieces` would make."""
        if self.clock is None:
            return len(self._row_numbers)
        gaps = self._gaps(self.clock, dt, max_gap)
        return (np.ptp(self._all_times) - np.diff(self._all_times)[gaps].sum()) / dt + len(gaps) + 1

    def pieces(self, dt: float, max_gap: float | None, *, as_live: bool) -> list[Piece]:
        """Sample the signals every `dt`, starting afresh after each gap longer than `max_gap`.

        `as_live` takes the instants of a live log, if the signals share their rows as in one.
        Otherwise the rate is judged on all rows.
        """
        if self.clock is None:
            values = {signal: series.values for signal, series in self._series.items()}
            return [Piece(self._row_numbers * dt, values)]
        main = rows_to_follow(self._fastest[0], dt)
        follow, rows = main is not None, self._fastest[0] if main is None else main
        gaps = self._gaps(self.clock, dt, max_gap)
        if not follow and len(rows) > 2 and rows[-1] - rows[0] < dt:
            raise NloxError(
                f"{self.source}: It lasts {self.clock.duration(rows[-1] - rows[0])}, less than one "
                f"dt = {dt:g}. If its time has another unit and each row is one sample, pass "
                "--time none."
            )
        # On rows that each come after dt, both ways give the rows themselves, and one is faster.
        if as_live and len(self._clocks) == 1 and not self._comes_every(dt):
            gaps, instants = self._causal(dt, max_gap)
            spans = self._spans(self.clock, gaps)
        else:
            spans = self._spans(self.clock, gaps)
            instants = [
                grid.sample_times(rows[slice(*_between(rows, *span))], *span, dt, follow=follow)
                for span in spans
            ]
        pieces = [self._piece(t, dt, *span) for t, span in zip(instants, spans, strict=True)]
        self._tell(self.clock, pieces, dt, follow)
        return pieces

    def uneven_pieces(self, dt: float, max_gap: float | None) -> list[Piece]:
        """Do what `pieces` does, with a sample at each time that has an input or a measurement."""
        if self.clock is None:
            return self.pieces(dt, max_gap, as_live=False)
        times = np.unique(self._all_times)
        spans = self._spans(self.clock, self._gaps(self.clock, dt, max_gap))
        pieces = [self._piece(times[slice(*_between(times, *span))], dt, *span) for span in spans]
        self._notes.extend(f"{self.source}: {loss}" for loss in self._losses(pieces, dt))
        return pieces

    @cached_property
    def _all_times(self) -> Array:
        return self._clocks[0] if len(self._clocks) == 1 else np.unique(np.hstack(self._clocks))

    def _comes_every(self, dt: float) -> bool:
        return bool(np.abs(np.diff(self._all_times) / dt - 1).max(initial=0) < RATE_TOLERANCE)

    def _gaps(self, clock: Clock, dt: float, max_gap: float | None) -> np.ndarray:
        """Return the rows after which a run ends."""
        step = max(dt, self.step or dt)
        if max_gap is not None and max_gap < step:
            raise NloxError(
                f"{self.source}: --max-gap {max_gap:g} is shorter than one sample, "
                f"{clock.duration(step)}. Give a longer one."
            )
        longest = max_gap or self._unlimited or LONG_GAP * step
        return np.flatnonzero(np.diff(self._all_times) > longest)

    @property
    def _unlimited(self) -> float | None:
        """Signals that are logged on change are silent while all is steady, so no gap is long."""
        online = [[v for s, v in self._series.items() if s.role == role] for role in "yu"]
        return math.inf if all(series.held for series in online[0] or online[1]) else None

    def _causal(self, dt: float, max_gap: float | None) -> tuple[np.ndarray, list[Array]]:
        """Return the rows after which a live log's runs end, and each run's sample times."""
        at, max_gap, starts, runs = Instants(dt), max_gap or self._unlimited, [], []
        for k, time in enumerate(self._all_times.tolist()):
            if (ticks := at.add(time, max_gap)) is None:
                starts.append(k)
                runs.append([time])
            else:
                runs[-1] += ticks
        return np.array(starts)[1:] - 1, list(map(np.array, runs))

    def _spans(self, clock: Clock, gaps: np.ndarray) -> list[tuple[float, float]]:
        times = self._all_times
        if len(gaps):
            self._notes.append(
                f"{self.source}: Split at {len(gaps):,} gaps of at least "
                f"{clock.duration(np.diff(times)[gaps].min())}, the first after "
                f"{clock.moment(times[gaps[0]])}; --max-gap changes this."
            )
        starts, ends = times[np.append(0, gaps + 1)], times[np.append(gaps, -1)]
        return list(zip(starts.tolist(), ends.tolist(), strict=True))

    def _piece(self, ticks: Array, dt: float, start: float, end: float) -> Piece:
        return Piece(ticks, {s: self._placed(s, ticks, dt, start, end) for s in self._series})

    def _placed(self, signal: Signal, ticks: Array, dt: float, start: float, end: float) -> Array:
        series = self._series[signal]
        first, last = _between(series.times, start, end, dt if signal.role == "x" else 0.0)
        first = max(first - 1, 0) if series.held else first
        times, values = series.times[first:last], series.values[first:last]
        if np.array_equal(times, ticks):
            return values
        if (
            signal.role == "x"
            and not series.held
            and len(measured := self._measured_beside(signal))
        ):
            measured = measured[slice(*_between(measured, start, end))]
            return grid.with_rows(times, values, ticks, dt, measured, even=self.even)
        return grid.placed(signal.role, times, values, ticks, dt, held=series.held)

    def _measured_beside(self, state: Signal) -> Array:
        """Return the times of the rows, in a state's own logs, that have a measurement."""
        logs = tuple(self._recording.logs[state])
        if logs not in self._measured:
            outputs = [
                series.times[~np.isnan(series.values)]
                for signal, series in self._series.items()
                if signal.role == "y"
                and not series.held
                and self._recording.logs[signal][0] in logs
            ]
            self._measured[logs] = np.unique(np.concatenate([[], *outputs]))
        return self._measured[logs]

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
        said += self._losses(pieces, dt)
        self._notes.extend(f"{self.source}: {sentence}" for sentence in said)

    def _losses(self, pieces: list[Piece], dt: float) -> list[str]:
        """Count the values that no sample has, and point out outputs that seem logged on change."""
        said, replaced, silent = [], {}, []
        samples = sum(len(piece.times) for piece in pieces)
        rows = self._fastest[0]
        whole = rows if len(pieces) == 1 and np.array_equal(rows, pieces[0].times) else None
        starts = np.array([piece.times[0] for piece in pieces]) - dt / 2
        ends = np.array([-np.inf, *(piece.times[-1] for piece in pieces)]) + dt / 2
        for signal, series in self._series.items():
            logs = self._recording.logs[signal]
            if signal.role == "u" or series.held or series.times is whole:
                continue
            if signal.role == "x" and not self._recording.shared.isdisjoint(logs):
                continue
            times = series.times[~np.isnan(series.values)]
            placed = sum(np.count_nonzero(~np.isnan(piece.values[signal])) for piece in pieces)
            outside = 0
            if signal.role == "x":
                outside = (times >= ends[np.searchsorted(starts, times, "right")]).sum()
                said += [
                    f"{outside:,} values of {signal.name!r} lie outside the run; left out."
                ] * bool(outside)
            elif logs[0]._sparse and 2 * placed < samples + LONG_GAP * (len(pieces) - 1):
                silent += [signal.name] * (not spacing(times)[1] or len(pieces) > 2)
            if len(times) > placed + outside:
                replaced[signal.name] = len(times) - placed - outside
        if replaced:
            said.append(
                f"{sum(replaced.values()):,} values of {listing(replaced)} are left out, as each "
                "sample takes only one."
            )
        if silent:
            said.append(
                f"{listing(silent)}: Most samples have no value. If it is logged only when it "
                f"changes, pass --hold {','.join(silent[:6])}."
            )
        return said


def _between(times: Array, start: float, end: float, margin: float = 0.0) -> tuple[int, int]:
    first = np.searchsorted(times, start - margin)
    return int(first), int(np.searchsorted(times, end + margin, side="right"))


_UNEVEN_RATE_TOLERANCE = 0.3
_MOST_SAMPLES_A_ROW = 20


def unless_stated(log: Log, dt: float | None) -> Log:
    """Let `dt` outrank a sample time among a file's details, as the file has no time column."""
    if dt is None or log.clock is None or not log.clock.stated or log.times is None:
        return log
    if len(log) < 2 or math.isclose(log.times[1] - log.times[0], dt, rel_tol=RATE_TOLERANCE):
        return log
    note = (
        f"It states a sample time of {log.how['sample time']}, but its rows are taken as "
        f"dt = {dt:g} apart. To resample them, pass --time {log.clock.name}."
    )
    return noted(replace(log, clock=None, times=None), note)


def check_samples(
    timelines: Sequence[Timeline],
    steps: Sequence[float],
    max_gap: float | None,
    columns: int,
    most: int | None,
) -> None:
    """Refuse too many samples before any is made."""
    count = sum(t.samples(step, max_gap) for t, step in zip(timelines, steps, strict=True))
    more = f" with {len(timelines) - 1:,} more runs" * (len(timelines) > 1)
    what = f"At dt = {steps[0]:g}, {timelines[0].source}{more}"
    fix = "Check its time stamps, or use a longer --dt or a shorter --max-gap."
    check_shape(what, count, columns, fix)
    if most is not None and count > most:
        raise NloxError(f"{what} has {count:,.0f} samples; the limit is {most:,}. {fix}")


def training_step(
    timelines: Sequence[Timeline], dt: float | None, options: Options, notes: list[str]
) -> float:
    """Return `dt`, or else the sample time that the logs share."""
    timed = [(timeline, timeline.step) for timeline in timelines if timeline.step]
    if dt is not None:
        unitless = all(t.clock and not t.clock.unit for t, _ in timed)
        if timed and unitless and not options.time and all(s > 1.9 * dt for _, s in timed):
            timeline, step = timed[0]
            name = timeline.clock and timeline.clock.name
            raise NloxError(
                f"{timeline.source}: Its column {name!r} steps by {step:g}, but dt is {dt:g}. Add "
                f"--time none if its rows are {dt:g} apart, or --time {name} to resample it."
            )
        return dt
    first, step = max(timed, key=lambda entry: entry[0].even, default=(None, 1.0))
    for timeline, other in timed:
        tolerance = RATE_TOLERANCE if timeline.even else _UNEVEN_RATE_TOLERANCE
        if first and not math.isclose(other, step, rel_tol=tolerance):
            raise NloxError(
                f"The logs have different sample times: dt = {step:g} in {first.source} but "
                f"{other:g} in {timeline.source}. Pass --dt {max(s for _, s in timed):g} to "
                "resample them to one."
            )
    notes.extend(
        f"{timeline.source}: It has no time column, so its rows are taken as dt = {step:g} apart; "
        "see --time and --dt."
        for timeline in timelines
        if timeline.clock is None
    )
    return step


def observer_step(
    source: str,
    clock: Clock | None,
    step: float | None,
    wanted: float,
    dt: float | None,
    notes: list[str],
) -> float:
    """Return an observer's sample time in the unit of this log's times, which come every `step`."""
    if dt is not None and not math.isclose(dt, wanted, rel_tol=RATE_TOLERANCE):
        raise NloxError(f"The observer runs at dt = {wanted:g}, not {dt:g}. Leave out --dt.")
    if clock is None and dt is None:
        notes.append(
            f"{source}: With no time column, its rows are taken as the observer's "
            f"dt = {wanted:g} apart."
        )
    if clock is None or step is None:
        return wanted
    if clock.scale != 1 and math.isclose(step, wanted * clock.scale, rel_tol=RATE_TOLERANCE):
        notes.append(f"{source}: The observer's dt is taken in the unit of {clock.name!r}.")
        return wanted * clock.scale
    if step > _MOST_SAMPLES_A_ROW * wanted:
        raise NloxError(
            f"{source}: It has a row every {clock.duration(step)}, but the observer runs "
            f"at dt = {wanted:g}; that is too slow to resample. If the two count time in "
            "different units and each row is one sample, pass --time none."
        )
    return wanted
