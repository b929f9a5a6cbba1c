"""The binary files of data recorders: ASAM MDF and National Instruments' TDMS."""

from __future__ import annotations

import gc
import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.logs.arrays import from_frame
from nlox_ctrl.logs.names import TIME_NAME
from nlox_ctrl.logs.options import Options, check_shape, check_size, optional
from nlox_ctrl.logs.table import FoundTable, Table, chosen

# A channel's name, values and unit.
Channel = tuple[str, np.ndarray, str]


@dataclass(frozen=True)
class _Group:
    """Channels on one clock. `read` gives their times in seconds, if it has them, and them."""

    title: str
    names: list[str]
    rows: int
    timed: bool
    read: Callable[[], tuple[np.ndarray | None, list[Channel]]]


@contextmanager
def _heard(library: str) -> Iterator[list[str]]:
    """Collect a library's warnings, such as that a file ends too soon, and print none."""
    said: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            said.append(" ".join(record.getMessage().split())[:200])
        return False

    names = [name for name in logging.root.manager.loggerDict if name.startswith(library)]
    for name in names:
        logging.getLogger(name).addFilter(keep)
    try:
        yield said
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(keep)


def read_mdf(path: Path, options: Options) -> list[Table]:
    asammdf = optional("asammdf", "Reading MDF")
    with _heard("asammdf") as said, _open_mdf(asammdf, path) as file:

        def read(group: int, channels: list[int]) -> tuple[np.ndarray | None, list[Channel]]:
            wanted = [(None, group, channel) for channel in channels]
            signals = file.select(wanted, ignore_value2text_conversions=True, copy_master=False)
            found, axis = [(s.name, _valid(s), s.unit) for s in signals], signals[0].timestamps
            if _is_timed(master := _master(file, group)):
                return axis, found
            # An angle, a distance or an index is one more signal.
            return None, [(master.name, axis, master.unit), *found] if master else found

        groups = []
        for number, group in enumerate(file.groups):
            channels = [j for j in range(len(group.channels)) if j != file.masters_db.get(number)]
            names = [group.channels[j].name for j in channels]
            title = getattr(group.channel_group, "acq_name", "") or f"group {number + 1}"
            rows, timed = group.channel_group.cycles_nr, _is_timed(_master(file, number))
            groups.append(_Group(title, names, rows, timed, partial(read, number, channels)))
        return _tables(groups, options, "MDF", said, file.header.start_time)


def _master(file: Any, group: int) -> Any:
    place = file.masters_db.get(group)
    return None if place is None else file.groups[group].channels[place]


def _is_timed(master: Any) -> bool:
    """MDF 4 gives a master a `sync_type`, of which 1 is time. In MDF 3 each master is a time."""
    return master is not None and getattr(master, "sync_type", 1) == 1


def _open_mdf(asammdf: Any, path: Path) -> Any:
    try:
        return asammdf.MDF(path)
    except PermissionError:
        raise
    except Exception as error:
        # What asammdf leaves half built would print a traceback when it is collected.
        hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
        cause = str(error)
    gc.collect()
    sys.unraisablehook = hook
    raise ValueError(cause)


def _valid(signal: Any) -> np.ndarray:
    values, invalid = signal.samples, signal.invalidation_bits
    if invalid is None or values.ndim != 1 or values.dtype.kind not in "biuf":
        return values
    return np.where(np.asarray(invalid), np.nan, values)


def read_tdms(path: Path, options: Options) -> list[Table]:
    nptdms = optional("nptdms", "Reading TDMS")
    with _heard("nptdms") as said, nptdms.TdmsFile.open(path) as file:
        clocks: dict[tuple[Any, ...], list[Any]] = {}
        for group in file.groups():
            for channel in group.channels():
                facts = map(
                    channel.properties.get, ("wf_increment", "wf_start_offset", "wf_start_time")
                )
                clocks.setdefault((group.name, len(channel), *facts), []).append(channel)
        # A start that was never set is LabVIEW's zero, in 1904.
        known = [key[4] for key in clocks if key[4] is not None and key[4] > np.datetime64("1905")]

        def read(key: tuple[Any, ...]) -> tuple[np.ndarray | None, list[Channel]]:
            _, rows, step, offset, start = key
            channels = [(c.name, c[:], c.properties.get("unit_string", "")) for c in clocks[key]]
            if not step or _has_time(clocks[key]):
                return None, channels
            late = (start - min(known)) / np.timedelta64(1, "s") if start in known else 0.0
            return late + (offset or 0.0) + step * np.arange(rows), channels

        groups = []
        for key, own in clocks.items():
            names, timed = [channel.name for channel in own], bool(key[2]) or _has_time(own)
            groups.append(_Group(key[0], names, key[1], timed, partial(read, key)))
        start = pd.Timestamp(min(known), tz="UTC") if known else None
        return _tables(groups, options, "TDMS", said, start)


def _has_time(channels: Sequence[Any]) -> bool:
    return any(
        channel.dtype.kind == "M" or TIME_NAME.fullmatch(channel.name) for channel in channels
    )


def _tables(
    groups: list[_Group], options: Options, source: str, said: list[str], start: Any
) -> list[Table]:
    """`start` is the date from which the times count, if the file has one."""
    empty = [name for group in groups if not group.rows for name in group.names]
    groups = [group for group in groups if group.rows and group.names]
    if not groups:
        raise NloxError("It has no channel with values. Export it again.")
    if options.table is None:
        values = sum(group.rows * len(group.names) for group in groups)
        check_size("It", values, "values", "Choose one group with --table NUMBER.")
    uses = Counter(name for group in groups for name in set(group.names))

    def load(group: _Group, main: bool) -> Table:
        check_shape("It", group.rows, len(group.names))
        times, channels = group.read()
        kept = [("time", times, "s")] if times is not None else []
        odd = []
        for name, values, unit in channels:
            if uses[name] > 1 and options.table is None and not TIME_NAME.fullmatch(name):
                name = f"{group.title}/{name}"
            if values.ndim == 1 and values.dtype.kind in "biufmMOU":
                kept.append((name, values, unit))
            else:
                odd.append(name)
        frame = pd.DataFrame({j: values for j, (_, values, _) in enumerate(kept)})
        frame.columns = [name for name, _, _ in kept]
        table = from_frame(frame, options if main else Options(), source)
        table.units = {n: str(u) for n, (_, _, u) in zip(table.frame, kept, strict=True) if u}
        table.time = None if times is None else table.frame.columns[0]
        # A start that was never set is the zero of the recorder's clock.
        if times is not None and start is not None and start.year > 1980:
            table.start = pd.Timestamp(start)
            table.how["start"] = table.start.isoformat(" ")
        if odd:
            table.notes.append(f"Left out, as they are no plain numbers: {listing(odd)}.")
        return table

    sizes = [(g, g.rows * len(g.names), partial(load, g)) for g in groups]
    found = [FoundTable(g.title, g.rows, g.names, n, g.timed, True, read) for g, n, read in sizes]
    tables = chosen(found, options.table)
    tables[0].notes += [f"These channels are empty: {listing(empty)}."] * bool(empty)
    tables[0].notes += [f"The file may be damaged: {said[0]}"] if said else []
    return tables
