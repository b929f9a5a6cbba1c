"""Takes a log's local times to UTC, by the zone that the user gives or that another log names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.errors import NloxError
from nlox_ctrl.logs.clock import Clock
from nlox_ctrl.logs.log import Log, noted
from nlox_ctrl.logs.zones import stated_offset, to_utc
from nlox_ctrl.shapes import Array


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


def on_one_clock(logs: Sequence[Log]) -> list[Log]:
    """Put the logs that give no zone in the zone that one of the others names."""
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
