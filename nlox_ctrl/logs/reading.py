"""Reads one log: cells, then numbers and times, then rows in order."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.errors import NloxError, unknown_name
from nlox_ctrl.files import PathLike
from nlox_ctrl.logs.clock import find_clock
from nlox_ctrl.logs.formats import from_frame, open_table
from nlox_ctrl.logs.log import Log, noted, take
from nlox_ctrl.logs.long_format import tag_and_value, widen
from nlox_ctrl.logs.names import match, split_unit
from nlox_ctrl.logs.numbers import Numbers, shared_mark, to_numbers
from nlox_ctrl.logs.options import DATE_ORDERS, Names, Options, as_list
from nlox_ctrl.logs.ordering import in_order
from nlox_ctrl.logs.run_column import by_run, with_hint
from nlox_ctrl.logs.stamps import Stamps, settled, to_stamps
from nlox_ctrl.logs.table import Table

_YEAR_9999 = 2.534e11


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
) -> Log:
    """Read CSV and other text, xlsx, Parquet, npz, MAT or a DataFrame, as it was saved.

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
        long: For a row a tag and time: the column of tags and the column of values.
        missing: More words or numbers that mark a gap, such as "-9999".
        run_column: For a file of several runs: the column that names each row's run or batch.
    """
    options = Options(
        time, dates, decimal, separator, encoding, header, names, sheet, long, missing, run_column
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
        table = from_frame(source, options) if is_frame else open_table(Path(source), options)
        with np.errstate(all="ignore"):
            log = _interpret(name, table, options)
        if not len(log):
            raise NloxError("No row has a readable time. Check --time and --dates.")
    except NloxError as error:
        raise NloxError(f"{name}: {error}") from None
    return log


def check_columns_were_found(logs: list[Log], options: Options) -> None:
    """Refuse a named column of times or of runs that none of the logs has."""
    if options.run_column is not None and not any("runs" in log.how for log in logs):
        known = dict.fromkeys(name for log in logs for name in (*log.text_columns, *log.columns))
        raise unknown_name("run column", options.run_column, known)
    if options.time is None or options.counts_rows:
        return
    clocks = [log.clock.name for log in logs if log.clock]
    if not any(match(name, set(clocks)) for name in [options.time, *as_list(options.time)]):
        known = dict.fromkeys([*clocks, *(name for log in logs for name in log.columns)])
        raise unknown_name("time column", options.time, known)


def _interpret(source: str, table: Table, options: Options) -> Log:
    stamps, numbers, mark = _convert(table, options)
    if not len(table.frame) or not numbers:
        raise NloxError("It has no rows of numbers. Check that it is the log, and its --separator.")
    values = {name: column.values for name, column in numbers.items()}
    witnesses = values | {name: s.seconds for name, s in stamps.items() if s.other is None}
    stamps = {name: settled(column, witnesses.items()) for name, column in stamps.items()}
    units = {n: table.units.get(n) or split_unit(n)[1] or c.unit for n, c in numbers.items()}
    units |= {name: "s since 1970" if s.dated else "s" for name, s in stamps.items()}
    converted = values | {name: column.seconds for name, column in stamps.items()}
    how = dict(table.how)
    if mark and how["format"] == "text":
        how["decimal"] = "point" if mark == "." else "comma"
    if order := next((s.order for s in stamps.values() if s.order and not s.other), None):
        how["dates"] = DATE_ORDERS[order]
    log = Log(
        source,
        columns={name: converted[name] for name in table.frame if name in converted},
        units={name: unit for name, unit in units.items() if unit},
        how=how,
        notes=tuple(table.notes),
        column_notes={name: column.note for name, column in numbers.items() if column.note},
        doubts={name: c.doubt for name, c in numbers.items() if c.doubt} | table.doubts,
        text_columns=tuple(name for name in table.frame if name not in converted),
    )
    wanted = options.time or options.usual_time
    found = None if options.counts_rows else find_clock(stamps, values, units, wanted)
    if found is None:
        if options.long is not None:
            raise NloxError("--long needs a time column. Name it with --time.")
        return _arranged(log, table.frame, [], options)
    clock, times = found
    times = np.where(np.abs(times) < (_YEAR_9999 if clock.dated else 1e18), times, np.nan)
    if clock.name in log.doubts:
        clock = replace(clock, doubt=log.doubts[clock.name], steps_in_doubt=True)
    log = replace(log, clock=clock, times=times)
    log = noted(log, clock.note) if clock.note else log
    return _arranged(log, table.frame, [name for name in values if name != clock.name], options)


def _arranged(log: Log, frame: pd.DataFrame, signals: list[str], options: Options) -> Log:
    """Return the log with a column for each signal, and each run's rows in order."""
    runs, long = options.run_column and match(options.run_column, frame.columns), None
    if log.times is not None:
        words = [name for name in log.text_columns if name != runs]
        long = tag_and_value(frame, words, signals, log.times, options.long)
    whole = log if runs else with_hint(log, frame)

    def arranged(rows: Any) -> Log:
        part = take(whole, rows)
        return in_order(part if long is None else _widened(part, frame.iloc[rows], *long))

    return by_run(frame[runs], arranged) if runs else arranged(slice(None))


def _convert(
    table: Table, options: Options
) -> tuple[dict[str, Stamps], dict[str, Numbers], str | None]:
    """Return the columns of times, the columns of numbers, and the decimal mark."""
    columns = dict(table.frame.items())
    stamps = {n: s for n, c in columns.items() if (s := to_stamps(c, options.dates)) is not None}
    rest = {name: column for name, column in columns.items() if name not in stamps}
    mark = options.decimal or table.decimal or shared_mark(rest.values())
    european = table.how.get("separator") == "semicolon"
    missing = as_list(options.missing)
    numbers = {n: to_numbers(c, mark, missing, european=european) for n, c in rest.items()}
    return stamps, {name: column for name, column in numbers.items() if column}, mark


def _widened(log: Log, frame: pd.DataFrame, tag: str, value: str) -> Log:
    assert log.times is not None
    wide = widen(frame, tag, log.columns[value], log.times)
    log = noted(log, f"{value}: {log.column_notes[value]}") if value in log.column_notes else log
    return replace(
        log,
        times=wide.times,
        columns=wide.columns,
        units=wide.units,
        how=log.how | {"long": f"tags in {tag}, values in {value}"},
        column_notes={},
        doubts=dict.fromkeys(wide.columns, log.doubts[value]) if value in log.doubts else {},
        text_columns=(),
    )
