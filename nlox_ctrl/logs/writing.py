"""Writes CSV files that are safe to open in a spreadsheet."""

from __future__ import annotations

import codecs
import csv
import sys
from collections.abc import Iterable
from typing import Any

import pandas as pd

from nlox_ctrl.core.files import PathLike, cannot_write, replacing
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.logs.names import FORMULA_STARTS, age_of, measured

NUMBER = "%.15g"


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and (cell.lstrip(" ").startswith(FORMULA_STARTS))
    return f"'{cell}" if risky else cell


def write_csv(path: PathLike, columns: Iterable[tuple[str, Any]]) -> None:
    """Write (name, values) pairs as columns, atomically. NaN is an empty cell."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        _write_columns(file, columns)


def print_csv(columns: Iterable[tuple[str, Any]]) -> None:
    """Write the same bytes as `write_csv` does, to standard output."""
    try:
        _write_columns(codecs.getwriter("utf-8")(sys.stdout.buffer), columns)
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise cannot_write("standard output", error) from None


def _write_columns(file: Any, columns: Iterable[tuple[str, Any]]) -> None:
    names, values = zip(*columns, strict=True)
    frame = pd.DataFrame(dict(enumerate(values)))
    words = []
    for label in frame.select_dtypes(exclude="number"):
        frame[label] = frame[label].map(as_text)
        words += frame[label].unique().tolist()
    file.write(header_line(names))
    frame.to_csv(file, header=False, index=False, float_format=NUMBER, quoting=_quoting(words))


def header_line(names: Iterable[str]) -> str:
    header = [as_text(name) for name in names]
    return pd.DataFrame([header]).to_csv(header=False, index=False, quoting=_quoting(header))


def _quoting(cells: Iterable[Any]) -> Any:
    """Where the list separator is a semicolon, a spreadsheet starts a new cell at a bare one."""
    risky = any(isinstance(cell, str) and (";" in cell or "\t" in cell) for cell in cells)
    return csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL


def write_run(path: PathLike, run: Trajectory) -> None:
    """Write a run as a log that `read_runs` reads back."""

    def titled(name: str, signal: str) -> str:
        return f"{name} [{run.units[signal]}]" if signal in run.units else name

    taken = run.u_names + run.x_names
    titles = [titled(name, name) for name in run.u_names]
    titles += [titled(measured(name) if name in taken else name, name) for name in run.y_names]
    titles += [titled(name, name) for name in run.x_names]
    time = "timestamp" if "time" in taken + run.y_names else "time"
    columns = zip(titles, [*run.u.T, *run.y.T, *run.x.T], strict=True)
    write_csv(path, [(time, run.t), *columns, *((age_of(n), ages) for n, ages in run.age.items())])
