"""Gives a table's cells their meaning: numbers and times, tags and runs, and rows in order."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.units import split_unit
from nlox_ctrl.logs.cells import Numbers, shared_mark, to_numbers
from nlox_ctrl.logs.conditions import with_words
from nlox_ctrl.logs.log import Clock, Log, noted, take
from nlox_ctrl.logs.long_format import by_run, find_long, mixing, widened, with_hint
from nlox_ctrl.logs.names import match, measured
from nlox_ctrl.logs.options import DATE_ORDERS, Options, as_list
from nlox_ctrl.logs.ordering import in_order, in_zone
from nlox_ctrl.logs.stamps import Stamps, settled, to_stamps
from nlox_ctrl.logs.table import Table
from nlox_ctrl.logs.time_column import find_clock

# While a log is read, this marks a cell such as "Bad". Unlike an empty cell, it ends a hold.
BAD = np.inf


def held_names(log: Log, options: Options) -> list[str]:
    """Return those of the log's columns that `hold` names."""
    wanted = as_list(options.hold)  # type: ignore[arg-type]
    if wanted == ["all"] and "all" not in log.columns:
        spared = {log.clock and log.clock.name, *map(log._index.match, options.states)}
        return [name for name in log.columns if name not in spared]
    return [name for name in map(log._index.match, wanted) if name in log.columns]


def held(log: Log, options: Options) -> Log:
    """Fill the empty cells of the held columns, within each run."""
    if options.hold is None:
        return log
    columns, names = dict(log.columns), held_names(log, options)
    runs = np.searchsorted(log.restarts, np.arange(len(log)), side="right")
    for name in set(names) - set(log._held):
        columns[name] = pd.Series(columns[name]).groupby(runs).ffill().to_numpy()
    columns = {name: np.where(values == BAD, np.nan, values) for name, values in columns.items()}
    return replace(log, columns=columns, _held=tuple(dict.fromkeys([*log._held, *names])))


_YEAR_9999 = 2.534e11


def interpret(source: str, table: Table, options: Options) -> Log:
    """Return the log that a table holds."""
    log = as_written(source, table, options)
    if log.clock is None and options.long is not None:
        raise NloxError("--long needs a time column. Name it with --time.")
    log = _arranged(log, table.frame, options)
    if not len(log):
        raise NloxError("No row has a readable time. Check --time and --dates.")
    return log


def as_written(source: str, table: Table, options: Options) -> Log:
    """Return a table's rows as they stand, as numbers and with their times."""
    stamps, numbers, mark = _convert(table, options)
    if not len(table.frame) or not numbers:
        raise NloxError("It has no rows of numbers. Check that it is the log, and its --separator.")
    values = {name: column.values for name, column in numbers.items()}
    witnesses = values | {name: s.seconds for name, s in stamps.items() if s.other is None}
    stamps = {name: settled(column, witnesses.items()) for name, column in stamps.items()}
    # A format that stores units may have none for a name such as der(x).
    stored = table.units if table.how["format"] == "MAT" else {}
    units = {n: table.units.get(n) or split_unit(n)[1] or c.unit for n, c in numbers.items()}
    units |= {name: unit for name, unit in stored.items() if name in units}
    units |= {name: "s since 1970" if s.dated else "s" for name, s in stamps.items()}
    converted = values | {name: column.seconds for name, column in stamps.items()}
    if options.hold is not None:
        marked = {n: c for n, c in numbers.items() if c.bad is not None}
        converted |= {name: np.where(c.bad, BAD, c.values) for name, c in marked.items()}  # type: ignore[arg-type]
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
        ambiguities={name: c.ambiguity for name, c in numbers.items() if c.ambiguity}
        | table.ambiguities,
        text_columns=tuple(name for name in table.frame if name not in converted),
        _local=tuple(n for n, s in stamps.items() if s.dated and not s.zoned and s.offsets is None),
        _stamps=tuple(stamps),
    )
    wanted = options.time or options.usual_time
    found = None
    if not options.counts_rows:
        evident = table.time
        if table.stated:
            others = {name: column for name, column in values.items() if name != table.time}
            found = find_clock(stamps, others, units, options.time, options.dates)
            found = None if options.time == table.time else found
        wanted = (
            ",".join(filter(None, [wanted, evident])) if wanted and evident else wanted or evident
        )
        found = found or find_clock(stamps, values, units, wanted, options.dates)
    if table.stated and (found is None or found[0].name != table.time):
        log.columns.pop(table.time or "")
        log.units.pop(table.time or "")
        log.how.pop("sample time")
    if found is None:
        return log
    clock, times = found
    clock = replace(clock, stated=table.stated and clock.name == table.time)
    if clock.name in log.ambiguities:
        clock = replace(clock, ambiguity=log.ambiguities[clock.name], steps_ambiguous=True)
    start = table.start if clock.name == table.time and not clock.dated else None
    log = replace(log, clock=clock, times=possible(clock, times), _start=start)
    return noted(log, clock.note) if clock.note else log


def possible(clock: Clock, times: Array) -> Array:
    """Return NaN for a time that is too large to be one."""
    return np.where(np.abs(times) < (_YEAR_9999 if clock.dated else 1e18), times, np.nan)


def _arranged(log: Log, frame: pd.DataFrame, options: Options) -> Log:
    """Return the log with a column for each signal, and each run's rows in order."""
    runs, long = options.run_column and match(options.run_column, frame.columns), None
    if log.times is not None:
        long = find_long(log, frame, options.long, runs)
        log = in_zone(log, options.timezone, long.codes(frame) if long else None)
        for name in [] if long or runs else mixing(log, frame, log.text_columns)[:1]:
            log = noted(
                log,
                f"The words in {name!r} take turns. If they name sensors, pass --long "
                f"'{name},VALUE' or --run-column {name!r}.",
            )
    gap = np.nan if options.hold is None else BAD
    whole = log if runs else with_hint(log, frame)
    whole = whole if long else with_words(whole, frame, options.conditions)

    def arranged(rows: Any) -> Log:
        part = take(whole, rows)
        if long is not None:
            part = widened(part, frame.iloc[rows], long, gap, [runs or ""])
        match_in = part._index.match
        first = {match_in(measured(name)) or match_in(name) for name in options.first_counts}
        return in_order(part, (part.columns.keys() & first) - {*held_names(part, options)})

    return by_run(frame[runs], arranged) if runs else arranged(slice(None))


def _convert(
    table: Table, options: Options
) -> tuple[dict[str, Stamps], dict[str, Numbers], str | None]:
    """Return the columns of times, the columns of numbers, and the decimal mark."""
    columns = dict(table.frame.items())
    found = {name: to_stamps(c, options.dates, options.timezone) for name, c in columns.items()}
    stamps = {name: column for name, column in found.items() if column}
    rest = {name: column for name, column in columns.items() if name not in stamps}
    mark = options.decimal or table.decimal or shared_mark(rest.values()) or options.usual_decimal
    european = table.how.get("separator") == "semicolon"
    missing = as_list(options.missing)
    numbers = {
        n: to_numbers(c, mark, missing, european=european, censored=options.censored)
        for n, c in rest.items()
    }
    return stamps, {name: column for name, column in numbers.items() if column}, mark
