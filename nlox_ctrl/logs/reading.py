"""Reads logs from files and folders: their tables, what each means, and all of them together."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.units import split_unit
from nlox_ctrl.logs.arrays import from_frame
from nlox_ctrl.logs.formats import open_tables
from nlox_ctrl.logs.grid import slack_at, spacing
from nlox_ctrl.logs.interpreting import held, interpret
from nlox_ctrl.logs.log import Log, noted
from nlox_ctrl.logs.names import VALUE_SUFFIX, match, names_time
from nlox_ctrl.logs.options import Names, Options, as_list, check_shape
from nlox_ctrl.logs.ordering import on_one_clock
from nlox_ctrl.logs.table import Table


def by_clock(table: Table) -> list[Table]:
    """Split a table in which each signal has its own time column, as `time, a, time, b` has.

    The time columns have one name, or each has its signal's: `Oven Time, Oven Value`.
    """
    names = list(table.frame)
    # Each time may also stand after its signal.
    backwards = names_time(names[-1:]) and not names_time(names[:1])
    frame, names = (table.frame[names[::-1]], names[::-1]) if backwards else (table.frame, names)
    bare = [split_unit(re.sub(r"( #|\.)\d+$", "", name))[0] for name in names]
    starts = [j for j, name in enumerate(bare) if name == bare[0] and names_time([name])]
    # `Time (local)` and `Time (UTC)` are one clock.
    if len({bool(re.search(r"\b(UTC|GMT)\W*$", names[j])) for j in starts}) > 1:
        return [table]
    owners = [re.sub(r"(?i)time ?stamp|date|time|zeit|^t(?=_?\d$)", "", name) for name in bare]
    owners = [own.strip(" _.-") * (own != name) for own, name in zip(owners, bare, strict=True)]
    if paired := len(starts) < 2:
        starts = [j for j, own in enumerate(owners[:-1]) if own and own in bare[j + 1]]
    if len(starts) < 2 or starts[0] or min(np.diff([*starts, len(names)])) < 2:
        return [table]
    short = {name: VALUE_SUFFIX.sub("", name) for name in names if paired}
    short = {old: new for old, new in short.items() if new in owners and new not in names}
    frame = frame.rename(columns=short)
    table = replace(
        table,
        frame=frame,
        units={short.get(name, name): unit for name, unit in table.units.items()},
        places={short.get(name, name): place for name, place in table.places.items()},
    )
    if all(frame.iloc[:, j].equals(frame.iloc[:, 0]) for j in starts):
        twins = [table.places.get(names[j], j) for j in starts]
        return [replace(table, twins=twins, time=table.time or names[0])]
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
    # Two clocks that agree still differ by rounding.
    assert main.times is not None
    slack = slack_at(spacing(main.times)[0] or 0.0, np.abs(times).max())
    times = times[np.diff(times, prepend=-np.inf) > slack]
    width = sum(len(log.columns) - 1 for log in logs)
    check_shape("With its tables joined, it", len(times), width, "Choose one with --table NUMBER.")
    joined = replace(main, columns={}, units={}, column_notes={}, ambiguities={}, times=times)
    local, renamed = [], []
    for number, log in zip([0, *(table.number for table, _ in fitting)], logs, strict=True):
        assert log.clock is not None and log.times is not None
        rows = np.searchsorted(times, log.times, side="right") - 1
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
            for field in ("units", "column_notes", "ambiguities"):
                if name in getattr(log, field):
                    getattr(joined, field)[own] = getattr(log, field)[name]
    if main.clock.name in joined.columns:
        in_seconds = main.units.get(main.clock.name) == "s since 1970"
        numbers = (times - main.clock.offset) / main.clock.scale
        joined.columns[main.clock.name] = times if in_seconds else numbers
    note = f"Joined by time: {listing([label, *(table.label for table, _ in fitting)])}."
    note += f" Names that repeat became {listing(renamed)}." if renamed else ""
    ambiguous = next((log.clock for log in logs if log.clock and log.clock.ambiguity), main.clock)
    numbers_read = dict.fromkeys(table.number for table, _ in fitting)
    how = main.how
    if "table" in how:
        how = how | {"table": f"{how['table']}, joined with {listing(map(str, numbers_read))}"}
    return replace(
        joined,
        how=how,
        clock=replace(
            main.clock, ambiguity=ambiguous.ambiguity, steps_ambiguous=ambiguous.steps_ambiguous
        ),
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
    if first.steps_ambiguous or second.steps_ambiguous:
        return False
    return (first.dated, first.zoned, first.unit) == (second.dated, second.zoned, second.unit)


def read_log(
    source: PathLike | pd.DataFrame,
    *,
    time: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    names: Names = None,
    sheet: str | None = None,
    long: Names = None,
    missing: Names = None,
    run_column: str | None = None,
    table: int | str | None = None,
    timezone: str | None = None,
    hold: Names | bool = None,
    censored: str | None = None,
) -> Log:
    """Read CSV and other text, Excel, Parquet, npz, MAT, MDF, TDMS or a DataFrame, as it was saved.

    The options are found from the file. Give one only where the result says that it is needed.

    Args:
        source: A path or a DataFrame.
        time: The time column, or "none" to keep the rows as they are.
        dates: The order in a date such as 01/02/24: "dmy", "mdy" or "ymd".
        decimal: The decimal mark: "point" or "comma".
        separator: One character, or "tab" or "blank".
        encoding: The text's encoding, such as "cp1251".
        header: The row that holds the names, counted from 1; 0 if there is none.
        names: A name for each column, in place of the file's own.
        sheet: The sheet of a workbook.
        long: For a file with one reading a row: the columns of tags, then that of the values.
        missing: More words or numbers that mark a gap, such as "-9999".
        run_column: For a file of several runs: the column that names each row's run or batch.
        table: For a file of several tables: the number or the title of the one to read.
        timezone: The zone of dates that give none, such as "Europe/Berlin" or "+01:00".
        hold: The signals that are logged only when they change, or "all". Each keeps its value.
        censored: What a cell such as <0.05 counts as: its "limit", "half" of that, or a "gap".

    Examples:
        >>> log = nc.read_log("log.csv", missing="-9999")
    """
    layout = separator, encoding, header, names, sheet, long
    options = Options(
        time, dates, decimal, *layout, missing, run_column, table, timezone, hold, censored
    )
    log = read(source, options)
    check_columns_were_found([log], options)
    return log


def read(source: Any, options: Options) -> Log:
    """Read a log. If it lacks the time column that `options` names, it takes the evident one."""
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise NloxError(f"A log must be a path or a DataFrame; got {type(source).__name__}.")
    is_frame = isinstance(source, pd.DataFrame)
    name = "DataFrame" if is_frame else str(source)
    try:
        tables = [from_frame(source, options)] if is_frame else open_tables(Path(source), options)
        with np.errstate(all="ignore"):
            return held(_joined(name, tables, options), options)
    except NloxError as error:
        raise NloxError(f"{name}: {error}") from None


def _joined(source: str, tables: list[Table], options: Options) -> Log:
    if options.table not in (None, 1, "1") and not tables[0].label:
        raise NloxError(f"It has no table {options.table!r}, as it is one. Leave out --table.")
    first, *rest = tables if options.time else [p for table in tables for p in by_clock(table)]
    log, others = interpret(source, first, options), []
    for table in rest:
        try:
            others.append((table, interpret(source, table, replace(options, long=None))))
        except NloxError as error:
            log = noted(log, f"Left out: {table.label}. {error}")
    return side_by_side(log, others, first.label or "the first columns")


def check_columns_were_found(logs: list[Log], options: Options) -> None:
    """Refuse a named column of times, of runs or to hold that none of the logs has."""
    for name in as_list(options.hold):  # type: ignore[arg-type]
        if name != "all" and not any(log._index.match(name) for log in logs):
            raise unknown_name(
                "column to hold", name, dict.fromkeys(n for g in logs for n in g.columns)
            )
    if options.run_column is not None and not any("runs" in log.how for log in logs):
        known = dict.fromkeys(name for log in logs for name in (*log.text_columns, *log.columns))
        raise unknown_name("run column", options.run_column, known)
    if options.time is None or options.counts_rows:
        return
    clocks = [log.clock.name for log in logs if log.clock]
    if not any(match(name, set(clocks)) for name in [options.time, *as_list(options.time)]):
        known = dict.fromkeys([*clocks, *(name for log in logs for name in log.columns)])
        raise unknown_name("time column", options.time, known)


_LOG_NAME = re.compile(
    r"[^.~].*\.(csv|tsv|tab|txt|dat|log|asc|prn|lvm|gz|xls[xm]?|parquet|pq|np[zy]"
    r"|mat|h5|hdf5?|mdf|mf4|tdms)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Sources:
    """The logs by the folder that was listed; those listed one by one are under None."""

    groups: dict[Path | None, list[Log]]
    notes: list[str]

    @property
    def logs(self) -> list[Log]:
        return [log for group in self.groups.values() for log in group]


def _files_in(folder: Path) -> list[Path]:
    """Return the files of a folder that may be logs."""
    return sorted(p for p in folder.glob("*") if _LOG_NAME.fullmatch(p.name) and p.is_file())


def read_sources(sources: Any, options: Options) -> Sources:
    """Read one source or a list: paths, folders, DataFrames, and logs that are already read."""
    single = str | bytes | os.PathLike | pd.DataFrame | Log | Mapping
    several = isinstance(sources, Iterable) and not isinstance(sources, single)
    read_so_far = Sources({}, [])
    for source in sources if several else [sources]:
        if isinstance(source, str | os.PathLike) and os.path.isdir(source):
            read_so_far.groups[Path(source)] = _read_folder(
                Path(source), options, read_so_far.notes
            )
        else:
            # A copy, since the caller may change the columns after we have indexed their names.
            log = (
                held(replace(source), options) if isinstance(source, Log) else read(source, options)
            )
            read_so_far.groups.setdefault(None, []).append(log)
    if not read_so_far.groups:
        raise NloxError("There are no logs to read. Give at least one file or folder.")
    check_columns_were_found(read_so_far.logs, options)
    logs = iter(on_one_clock(read_so_far.logs))
    for group in read_so_far.groups.values():
        group[:] = [next(logs) for _ in group]
    return read_so_far


def _read_folder(folder: Path, options: Options, notes: list[str]) -> list[Log]:
    logs, failures = [], []
    for path in _files_in(folder):
        try:
            logs.append(read(path, options))
        except NloxError as error:
            failures.append(str(error))
    if not logs:
        advice = f"There are no logs in {folder}. List the files, or each run's own folder."
        raise NloxError(failures[0] if failures else advice)
    notes.extend(f"Passed over {failure}" for failure in failures)
    return logs
