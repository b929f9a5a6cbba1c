"""Tables of one file that have different signals, each on its own clock, side by side."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.logs.limits import check_shape
from nlox_ctrl.logs.log import Log, noted
from nlox_ctrl.logs.names import TIME_NAME, split_unit
from nlox_ctrl.logs.table import Table
from nlox_ctrl.text import listing


def by_clock(table: Table) -> list[Table]:
    """Split a table such as `time, a, time, b`, in which each signal has its own time column."""
    frame = table.frame
    twin = re.fullmatch(r"(.*) #1", next(iter(frame), ""))
    if not twin or not TIME_NAME.fullmatch(twin[1]):
        return [table]
    starts = [j for j, name in enumerate(frame) if name.rpartition(" #")[0] == twin[1]]
    same = all(frame.iloc[:, j].equals(frame.iloc[:, 0]) for j in starts)
    if same or min(np.diff([*starts, frame.shape[1]])) < 2:
        return [table]
    parts = []
    for start, stop in zip(starts, [*starts[1:], None], strict=True):
        own = frame.iloc[:, start:stop].dropna(how="all")
        label = f"the columns from {own.columns[0]!r} on"
        notes = [] if start else table.notes
        parts += [replace(table, frame=own, time=own.columns[0], notes=notes, label=label)]
    return [part for part in parts if len(part.frame)] or [table]


def side_by_side(main: Log, others: Sequence[tuple[Table, Log]], label: str) -> Log:
    """Return one log with a row for each time in any of them. Name those that do not fit."""
    fitting = [(table, log) for table, log in others if _fits(main, log)]
    if left := [table.label for table, log in others if not _fits(main, log)]:
        main = noted(
            main,
            f"Read: {label}. Left out, as the times do not fit: {listing(left)}. "
            "--table NUMBER reads another.",
        )
    if not fitting:
        return main
    assert main.clock is not None
    logs = [main, *(log for _, log in fitting)]
    times = np.unique(np.concatenate([log.times for log in logs if log.times is not None]))
    width = sum(len(log.columns) - 1 for log in logs)
    check_shape("With its tables joined, it", len(times), width, "Choose one with --table NUMBER.")
    joined = replace(main, columns={}, units={}, column_notes={}, doubts={}, times=times)
    local, renamed = [], []
    for number, log in zip([0, *(table.number for table, _ in fitting)], logs, strict=True):
        assert log.clock is not None and log.times is not None
        rows = np.searchsorted(times, log.times)
        for name, values in log.columns.items():
            if number and name == log.clock.name:
                continue
            own = name
            while own in joined.columns:
                bare, unit = split_unit(own)
                own = f"{bare} #{number}" + (f" [{unit}]" if unit else "")
            renamed += [own] * (own != name)
            joined.columns[own] = np.full(len(times), np.nan)
            joined.columns[own][rows] = values
            local += [own] * (name in log._local)
            for field in ("units", "column_notes", "doubts"):
                if name in getattr(log, field):
                    getattr(joined, field)[own] = getattr(log, field)[name]
    if main.clock.name in joined.columns:
        in_seconds = main.units.get(main.clock.name) == "s since 1970"
        numbers = (times - main.clock.offset) / main.clock.scale
        joined.columns[main.clock.name] = times if in_seconds else numbers
    note = f"Joined by time: {listing([label, *(table.label for table, _ in fitting)])}."
    note += f" Names that repeat became {listing(renamed)}." if renamed else ""
    doubted = next((log.clock for log in logs if log.clock and log.clock.doubt), main.clock)
    numbers_read = dict.fromkeys(table.number for table, _ in fitting)
    how = main.how
    if "table" in how:
        how = how | {"table": f"{how['table']}, joined with {listing(map(str, numbers_read))}"}
    return replace(
        joined,
        how=how,
        clock=replace(main.clock, doubt=doubted.doubt, steps_in_doubt=doubted.steps_in_doubt),
        notes=(*dict.fromkeys(note for log in logs for note in log.notes), note),
        text_columns=tuple(
            dict.fromkeys(n for log in logs for n in log.text_columns if n not in joined.columns)
        ),
        _local=tuple(local),
        _sparse=True,
    )


def _fits(main: Log, other: Log) -> bool:
    first, second = main.clock, other.clock
    if first is None or second is None or main.restarts or other.restarts:
        return False
    if first.steps_in_doubt or second.steps_in_doubt:
        return False
    return (first.dated, first.zoned, first.unit) == (second.dated, second.zoned, second.unit)
