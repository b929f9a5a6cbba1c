"""Reads one log: its tables, then what each of them means, then all of them together."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.errors import NloxError, unknown_name
from nlox_ctrl.files import PathLike
from nlox_ctrl.logs.formats import open_tables
from nlox_ctrl.logs.frames import from_frame
from nlox_ctrl.logs.holding import held
from nlox_ctrl.logs.interpreting import interpret
from nlox_ctrl.logs.log import Log, noted
from nlox_ctrl.logs.merging import by_clock, side_by_side
from nlox_ctrl.logs.names import match
from nlox_ctrl.logs.options import Names, Options, as_list
from nlox_ctrl.logs.table import Table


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
        long: For a row a tag and time: the columns of tags, then the column of values.
        missing: More words or numbers that mark a gap, such as "-9999".
        run_column: For a file of several runs: the column that names each row's run or batch.
        table: For a file of several tables: the number or the title of the one to read.
        timezone: The zone of dates that give none, such as "Europe/Berlin" or "+01:00".
        hold: The signals that are logged only when they change, or "all". Each keeps its value.
        censored: What a cell such as <0.05 counts as: its "limit", "half" of that, or a "gap".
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
