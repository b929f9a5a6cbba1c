"""Puts a log's rows in the order of their times."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from nlox_ctrl.logs.log import Log, noted, take
from nlox_ctrl.logs.zones import clock_changes

# Rows out of place cross the others a few times. Runs that overlap cross at every row.
_CROSSINGS_OF_A_RESTART = 8


def in_order(log: Log) -> Log:
    """Sort the rows and merge those that share a time, unless the clock starts again."""
    if log.clock is None or log.times is None:
        return _without_empty_end(log)
    if (untimed := np.isnan(log.times)).any():
        filled = np.any([np.isfinite(column[untimed]) for column in log.columns.values()], axis=0)
        log = take(log, ~untimed)
        if filled.any():
            log = noted(log, f"{filled.sum():,} rows with no readable time are left out.")
    assert log.clock is not None and log.times is not None
    local = log.clock.dated and not (log.clock.zoned or log.clock.offsets or log.clock.yearless)
    changes = clock_changes(log.times).tolist() if local else []
    return _parted(log, changes) if changes else _sorted(log)


def _parted(log: Log, changes: list[int]) -> Log:
    """Start a run at each change of the clocks, so that no hour is lost or made up."""
    assert log.clock is not None and log.times is not None
    parts = [_sorted(take(log, slice(*pair))) for pair in itertools.pairwise([0, *changes, None])]
    parts = parts if log.times[0] <= log.times[-1] else parts[::-1]
    starts = np.cumsum([0, *map(len, parts)]).tolist()
    restarts = [
        s + row for s, part in zip(starts, parts, strict=False) for row in (0, *part.restarts)
    ]
    note = (
        f"The time jumps by an hour at {log.clock.moment(log.times[changes[0]])}, as when the "
        "clocks change, so a new run starts there. To keep one run, pass --timezone ZONE."
    )
    return replace(
        next((part for part in parts if part.clock and part.clock.steps_in_doubt), parts[0]),
        times=np.concatenate([part.times for part in parts if part.times is not None]),
        columns={n: np.concatenate([part.columns[n] for part in parts]) for n in log.columns},
        notes=(*dict.fromkeys(note for part in parts for note in part.notes), note),
        restarts=tuple(restarts[1:]),
    )


def _without_empty_end(log: Log) -> Log:
    empty = np.ones(len(log), dtype=bool)
    for column in log.columns.values():
        empty &= np.isnan(column)
    end = len(log) - int(np.argmin(empty[::-1]))
    if count := np.count_nonzero(empty[:end]):
        log = noted(log, f"{count:,} empty rows count as samples that were missed.")
    return take(log, slice(end))


def _sorted(log: Log) -> Log:
    assert log.clock is not None and log.times is not None
    times, clock = log.times, log.clock
    if (np.diff(times) > 0).all():
        return log
    shared = np.flatnonzero(pd.Series(times).duplicated(keep=False))
    twins = pd.DataFrame(dict(enumerate(v[shared] for v in (times, *log.columns.values()))))
    fresh = np.ones(len(times), dtype=bool)
    fresh[shared[twins.duplicated()]] = False
    backward = np.diff(times[fresh], prepend=times[0]) < 0
    stretch = np.cumsum(backward)[np.argsort(times[fresh], kind="stable")]
    if np.count_nonzero(np.diff(stretch)) > _CROSSINGS_OF_A_RESTART * backward.sum():
        restarts = np.flatnonzero(np.diff(times) < 0) + 1
        log = replace(log, restarts=tuple(restarts.tolist()))
        return noted(log, f"The time goes back {len(restarts):,} times; each starts a new run.")
    values = twins[fresh[shared]].groupby(0).count().drop(columns=_own_column(log))
    clashes = int((values.max(axis=1) - 1).clip(lower=0).sum()) if values.size else 0
    if clashes > max(0.4 * len(times), 5):
        doubt = (
            f"{clashes:,} rows share a time in {clock.name!r} but differ, so it is too coarse. "
            "Choose another with --time, or count rows with --time none --dt S. If each row "
            "belongs to a tag, pass --long TAG,VALUE; if to a run or batch, --run-column COLUMN."
        )
        return replace(log, clock=replace(clock, doubt=doubt, steps_in_doubt=True))
    if backward.any():
        log = noted(log, "The rows were not in the order of their times, and are sorted.")
    if not len(shared):
        return take(log, np.argsort(times))
    merged = pd.DataFrame(log.columns).groupby(times).last()
    columns = {name: merged[name].to_numpy() for name in log.columns}
    return noted(
        replace(log, times=merged.index.to_numpy(), columns=columns),
        f"{len(times) - len(merged):,} rows repeat a time; the last value of each signal counts.",
    )


def _own_column(log: Log) -> list[int]:
    return [j for j, name in enumerate(log.columns, 1) if log.clock and name == log.clock.name]
