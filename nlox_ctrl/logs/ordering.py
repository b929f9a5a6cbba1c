"""Takes a log's times to UTC, and puts its rows in their order."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.logs.log import Clock, Log, end_to_end, noted, take
from nlox_ctrl.logs.zones import clock_changes, stated_offset, to_utc


def _is_local(clock: Clock | None) -> bool:
    return bool(clock and clock.dated and not clock.zoned and not clock.offsets)


def _moved(log: Log, times: Array, move: Callable[[Array], Array], zoned: bool) -> Log:
    assert log.clock is not None
    columns = log.columns | {n: move(log.columns[n]) for n in log._local if n in log.columns}
    assert log.times is not None
    own = log.columns.get(log.clock.name, ())
    if log.clock.name in log._local and np.array_equal(own, log.times, equal_nan=True):
        columns[log.clock.name] = times
    clock = replace(log.clock, zoned=zoned, written=True)
    return replace(log, times=times, columns=columns, clock=clock, _local=())


def in_zone(log: Log, given: str | None, groups: np.ndarray | None) -> Log:
    """Apply the zone that the cells name, or else the given one. `groups` has each row's tag."""
    zone = log.clock and (log.clock.zone or given)
    if not zone or not _is_local(log.clock):
        return log
    assert log.clock is not None and log.times is not None
    if log.clock.yearless:
        raise NloxError("Its dates have no year, so no zone can be applied. Leave out --timezone.")
    times, unsure = to_utc(log.times, zone, groups)
    log = _moved(log, times, lambda local: to_utc(local, zone, groups, strict=False)[0], True)
    log = replace(log, how=log.how | {"time zone": f"{zone}, converted to UTC"})
    note = f"{unsure:,} rows lie in the hour that occurs twice, and are taken as its first pass."
    return noted(log, note) if unsure else log


def _by_their_starts(logs: Sequence[Log]) -> Sequence[Log]:
    """Give dates to recorders' times, if there is a log with dates and other signals to join."""
    dated = [log for log in logs if log._start is not None or (log.clock and log.clock.dated)]

    def from_start(log: Log) -> Log:
        alone = all(other.columns.keys() == log.columns.keys() for other in dated)
        if log._start is None or log.clock is None or log.times is None or alone:
            return log
        start, zoned = log._start.timestamp(), log._start.tz is not None
        clock = replace(log.clock, offset=start, dated=True, zoned=zoned)
        return replace(log, times=log.times + start, clock=clock, _start=None)

    return [from_start(log) for log in logs]


def on_one_clock(logs: Sequence[Log]) -> list[Log]:
    """Put the logs that give no zone in the zone that one of the others names."""
    logs = _by_their_starts(logs)
    clocks = [(log.source, log.clock) for log in logs if log.clock and log.clock.dated]
    if all(_is_local(clock) for _, clock in clocks):
        return list(logs)
    # One offset in a header, as in `Time, GMT+1`, matters only beside a log in UTC.
    headed = [(source, stated_offset(clock.name)) for source, clock in clocks if _is_local(clock)]
    guides = [(source, clock.offsets, clock.zoned) for source, clock in clocks if clock.offsets]
    guides += [(source, ((0.0, shift),), True) for source, shift in headed if shift is not None]
    if not guides:
        return list(logs)
    starts, shifts = np.array(sorted(pair for _, pairs, _ in guides for pair in pairs)).T

    def moved(log: Log) -> Log:
        if log.clock is None or log.times is None or not _is_local(log.clock):
            return log
        own = stated_offset(log.clock.name)

        def move(local: Array) -> Array:
            latest = np.maximum(np.searchsorted(starts, local, side="right") - 1, 0)
            return local - (shifts[latest] if own is None else own)

        if own is None:
            log = noted(log, f"Its times are taken in the zone of {guides[0][0]}; see --timezone.")
        return _moved(log, move(log.times), move, own is not None or guides[0][2])  # type: ignore[arg-type]

    return [moved(log) for log in logs]


# Rows out of place cross the others a few times. Runs that overlap cross at every row.
_CROSSINGS_OF_A_RESTART = 8


def in_order(log: Log, first: Collection[str]) -> Log:
    """Sort the rows and merge those that share a time, unless the clock starts again.

    A merged row has the first value of the columns in `first`, and the last of the others.
    """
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
    return _parted(log, changes, first) if changes else _sorted(log, first)


def _parted(log: Log, changes: list[int], first: Collection[str]) -> Log:
    """Start a run at each change of the clocks, so that no hour is lost or made up."""
    assert log.clock is not None and log.times is not None
    spans = itertools.pairwise([0, *changes, None])
    parts = [_sorted(take(log, slice(*span)), first) for span in spans]
    parts = parts if log.times[0] <= log.times[-1] else parts[::-1]
    note = (
        f"The time jumps by an hour at {log.clock.moment(log.times[changes[0]])}, as when the "
        "clocks change, so a new run starts there. To keep one run, pass --timezone ZONE."
    )
    return noted(end_to_end(parts), note)


def _without_empty_end(log: Log) -> Log:
    empty = np.ones(len(log), dtype=bool)
    for column in log.columns.values():
        empty &= np.isnan(column)
    end = len(log) - int(np.argmin(empty[::-1]))
    if count := np.count_nonzero(empty[:end]):
        log = noted(log, f"{count:,} empty rows count as samples that were missed.")
    return take(log, slice(end))


def _sorted(log: Log, first: Collection[str]) -> Log:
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
        ambiguity = (
            f"{clashes:,} rows share a time in {clock.name!r} but differ, so it is too coarse. "
            "Choose another with --time, or count rows with --time none --dt S. If each row "
            "belongs to a tag, pass --long TAG,VALUE; if to a run or batch, --run-column COLUMN."
        )
        return replace(log, clock=replace(clock, ambiguity=ambiguity, steps_ambiguous=True))
    if backward.any():
        log = noted(log, "The rows were not in the order of their times, and are sorted.")
    if not len(shared):
        return take(log, np.argsort(times))
    rules = {name: "first" if name in first else "last" for name in log.columns}
    merged = pd.DataFrame(log.columns).groupby(times).agg(rules)
    but = f", but the first of {listing(sorted(first))}" if first else ""
    columns = {name: merged[name].to_numpy() for name in log.columns}
    return noted(
        replace(log, times=merged.index.to_numpy(), columns=columns),
        f"{len(times) - len(merged):,} rows repeat a time; the last value of each signal "
        f"counts{but}.",
    )


def _own_column(log: Log) -> list[int]:
    return [j for j, name in enumerate(log.columns, 1) if log.clock and name == log.clock.name]
