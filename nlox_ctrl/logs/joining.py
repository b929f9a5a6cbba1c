"""Decides which logs make up each run, and takes each signal out of them."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.logs.grid import RATE_TOLERANCE, spacing
from nlox_ctrl.logs.log import Log, end_to_end, stretches
from nlox_ctrl.logs.long_format import may_join
from nlox_ctrl.logs.names import match, measured
from nlox_ctrl.logs.reading import Sources


@dataclass(frozen=True)
class Signal:
    """A wanted signal. `role` is "y", "u" or "x"."""

    role: str
    name: str

    def column(self, log: Log) -> str | None:
        """Return the log's column for this signal, if it has one."""
        reading = log._index.match(measured(self.name)) if self.role == "y" else None
        return reading or log._index.match(self.name)


@dataclass(frozen=True)
class Recording:
    """One run's logs. `lead` has the first signal; `shared` ones also serve other runs."""

    lead: Log
    logs: dict[Signal, list[Log]]
    shared: frozenset[Log] = frozenset()
    # Whether each input was written in the row of its effect, and so acted since the row before.
    same_row: bool = False

    @property
    def files(self) -> list[Log]:
        return list(dict.fromkeys(itertools.chain(*self.logs.values())))

    def without(self, signals: Sequence[Signal]) -> Recording:
        return replace(self, logs={s: logs for s, logs in self.logs.items() if s not in signals})


def recordings(sources: Sources, signals: Sequence[Signal], notes: list[str]) -> list[Recording]:
    """Make a run of each log that has the first signal, and join the others to it by time."""
    for signal in signals:
        if not any(signal.column(log) for log in sources.logs):
            raise unknown_column(signal, sources.logs)
    groups = {}
    for folder, logs in sources.groups.items():
        useful = [log for log in logs if any(signal.column(log) for signal in signals)]
        idle = [log for log in logs if log not in useful]
        if folder and not useful:
            raise unknown_column(signals[0], idle)
        notes.extend(f"{log.source}: Not used; it has none of the signals." for log in idle)
        parts = [part for log in useful for part in stretches(log)]
        groups[folder] = parts if folder is None else _chained(parts)
    # A lab file listed beside the folders serves them all.
    loose = [log for log in groups.get(None, []) if not signals[0].column(log)]
    found = []
    for folder, logs in groups.items():
        leads = _leads(logs, signals)
        others = [log for log in logs if log not in leads] + (loose if folder else [])
        found += [_joined(lead, leads, others, signals, notes) for lead in leads]
    uses = Counter(log for recording in found for log in recording.files)
    for log in itertools.chain(*groups.values()):
        if not uses[log]:
            _leave_out(log, signals, notes)
    shared = frozenset(log for log, count in uses.items() if count > 1)
    return [replace(recording, shared=shared) for recording in found]


def _leads(logs: list[Log], signals: Sequence[Signal]) -> list[Log]:
    """Return the logs with the first signal, but no lab sheet whose state has a sensor's name."""
    states = {signal.name for signal in signals if signal.role == "x"}
    leads = [log for log in logs if signals[0].column(log)]
    online = [signal for signal in signals if signal.name not in states]
    return [log for log in leads if any(signal.column(log) for signal in online)] or leads


def unknown_column(signal: Signal, logs: Sequence[Log]) -> NloxError:
    known = dict.fromkeys(name for log in logs for name in log.columns)
    where = logs[0].source + (f" and {len(logs) - 1} more" if len(logs) > 1 else "")
    headerless = any(log.how.get("header") == "none" for log in logs)
    advice = " It has no header: name its columns with --names." if headerless else ""
    return NloxError(f"{where}: {unknown_name('column', signal.name, known)}{advice}")


def _leave_out(log: Log, signals: Sequence[Signal], notes: list[str]) -> None:
    if any(signal.column(log) for signal in signals if signal.role != "x"):
        raise unknown_column(signals[0], [log])
    notes.append(f"{log.source}: Not used; its times match no run that lacks its signals.")


def _span(log: Log) -> tuple[float, float]:
    assert log.times is not None
    return float(log.times[0]), float(log.times[-1])


def _overlap(first: Log, second: Log) -> bool:
    return _span(first)[0] <= _span(second)[1] and _span(second)[0] <= _span(first)[1]


def _chained(logs: Sequence[Log]) -> list[Log]:
    """Put together the files of one logger that follow each other without a break."""
    if not all(log.clock and log.clock.dated and not log.clock.ambiguity for log in logs):
        return list(logs)
    chains: list[list[Log]] = []
    for log in sorted(logs, key=_span):
        chain = next((chain for chain in chains if _continues(chain[-1], log)), None)
        if chain is None:
            chains.append([log])
        else:
            chain.append(log)
    return [_concatenated(chain) for chain in chains]


def _continues(first: Log, second: Log) -> bool:
    if first.columns.keys() != second.columns.keys() or first.times is None or second.times is None:
        return False
    if _overlap(first, second) or not may_join(first, second):
        return False
    before, after = spacing(first.times)[0] or 0, spacing(second.times)[0] or 0
    same_rate = abs(after - before) <= RATE_TOLERANCE * before
    return same_rate and second.times[0] - first.times[-1] < 5 * before


def _concatenated(logs: Sequence[Log]) -> Log:
    if len(logs) == 1:
        return logs[0]
    source = f"{logs[0].source} and {len(logs) - 1} more"
    return replace(end_to_end(logs, one_run=True), source=source)


def _joined(
    lead: Log, leads: list[Log], others: list[Log], signals: Sequence[Signal], notes: list[str]
) -> Recording:
    logs = {}
    sensors = {signal.column(lead) for signal in signals if signal.role == "y"}
    for signal in signals:
        holders = [log for log in others if may_join(lead, log) and signal.column(log)]
        own = signal.column(lead)
        # A lab's value of a state outranks the sensor of the same name.
        if own and not (holders and signal.role == "x" and own in sensors):
            holders = [lead]
        elif holders:
            holders = _partners(lead, leads, holders, signal, notes)
        if holders:
            logs[signal] = sorted(holders, key=_span) if len(holders) > 1 else holders
        elif signal.role == "x":
            notes.append(f"{lead.source}: There are no values of {signal.name!r} for this run.")
        else:
            raise unknown_column(signal, [lead])
    return Recording(lead, logs)


def _partners(
    lead: Log, leads: list[Log], holders: list[Log], signal: Signal, notes: list[str]
) -> list[Log]:
    """Return those of the logs that hold a signal which belong to the lead's run."""
    for log in holders:
        _check_joinable(lead, log, notes)
    near = [log for log in holders if _overlap(lead, log)]
    if not near and (signal.role != "x" or len(leads) == 1):
        spans = [
            f"{log.source} runs from {' to '.join(map(log.clock.moment, _span(log)))}"
            for log in (lead, holders[0])
            if log.clock
        ]
        raise NloxError(
            f"The logs share no time: {', and '.join(spans)}. Check --dates and --time."
        )
    beside = [log for log in near if Path(log.source).parent == Path(lead.source).parent]
    near = beside or near
    if not any(_overlap(*pair) for pair in itertools.pairwise(sorted(near, key=_span))):
        return near
    if len(holders) != len(leads):
        raise NloxError(
            f"{near[0].source} and {near[1].source} both have {signal.name!r} for the times of "
            f"{lead.source}. List only one, or put each run's files in a folder of its own."
        )
    partner = holders[leads.index(lead)]
    notes.append(f"{lead.source}: Joined with {partner.source}, by the order of the files.")
    return [partner]


def _check_joinable(first: Log, second: Log, notes: list[str]) -> None:
    cannot = f"{first.source} and {second.source} have different columns, but cannot be joined"
    if first.clock is None or second.clock is None:
        raise NloxError(f"{cannot}: each needs a time column. Name them with --time A,B.")
    if first.clock.dated != second.clock.dated:
        raise NloxError(f"{cannot}: only one has dates. Choose like columns with --time A,B.")
    days = {time // 86_400 for log in (first, second) for time in _span(log)}
    # One and the same ambiguous day lines up either way.
    if not (first.clock.ambiguity and second.clock.ambiguity and len(days) == 1):
        for log in (first, second):
            if log.clock and log.clock.ambiguity:
                raise NloxError(f"{log.source}: {log.clock.ambiguity}")
    if first.clock.zoned != second.clock.zoned:
        notes.append(
            f"{first.source}: Times with no zone are taken as UTC, to join {second.source}; see "
            "--timezone."
        )
    if first.clock.scale != second.clock.scale and not (first.clock.unit and second.clock.unit):
        raise NloxError(f"{cannot}: only one gives its unit of time. Add it, as in 'time [min]'.")


@dataclass(frozen=True, eq=False)
class Series:
    """One signal on its own clock. A `held` one keeps each value until the next."""

    times: Array
    values: Array
    held: bool = False


def series_of(
    signal: Signal, recording: Recording, rows: Array, state_time: str | None, notes: list[str]
) -> Series:
    """Return a signal from all of a run's logs. `rows` stands in for times that a log lacks."""
    parts = [
        _column(signal, log, recording, rows, state_time, notes) for log in recording.logs[signal]
    ]
    if len(parts) == 1:
        return parts[0]
    times = np.concatenate([part.times for part in parts])
    return Series(times, np.concatenate([part.values for part in parts]), parts[0].held)


def _column(
    signal: Signal,
    log: Log,
    recording: Recording,
    rows: Array,
    state_time: str | None,
    notes: list[str],
) -> Series:
    name = signal.column(log) or signal.name
    values, times = log[name], rows if log.times is None else log.times
    if name in log.column_notes:
        notes.append(f"{log.source}, column {name!r}: {log.column_notes[name]}")
    held = name in log._held
    if signal.role == "u" and recording.same_row:
        values = np.append(values[1:], values[-1:])
    kept = None
    if log._sparse:
        kept = _changes(values) if held else ~np.isnan(values)
    if signal.role == "x" and state_time:
        sampled = sampling_times(log, state_time)
        times = np.where(np.isnan(sampled), times, sampled)
        kept = np.argsort(times)
    elif log in recording.shared and signal.role != "x":
        own = recording.lead.times
        assert own is not None
        first, last = np.searchsorted(times, [own[0], own[-1]], side="right")
        # The row before the run starts still gives the value that holds then.
        if (signal.role == "u" or held) and first:
            return Series(np.append(own[0], times[first:last]), values[first - 1 : last], held)
        kept = (times >= own[0]) & (times <= own[-1])
    if kept is None or (kept.dtype == bool and kept.all()):
        return Series(times, values, held)
    return Series(times[kept], values[kept], held)


def sampling_times(log: Log, state_time: str) -> Array:
    """Return the column that says when the states were sampled, in the unit of the log's times."""
    if log.clock is None:
        raise NloxError(f"{log.source}: --state-time needs a time column. Give --time.")
    times = log[state_time]
    if log.units.get(match(state_time, log.columns) or "") == "s since 1970":
        return times
    return times * log.clock.scale + log.clock.offset


def _changes(values: Array) -> np.ndarray:
    """Mark the rows at which a held signal changes, and the last, up to which it is known."""
    before = np.append(np.nan, values[:-1])
    changed = (values != before) & ~(np.isnan(values) & np.isnan(before))
    changed[-1] = True
    return changed
