"""Excel workbooks, new and old."""

from __future__ import annotations

import datetime
import io
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.text import listing
from nlox_ctrl.logs.cells import Kind, kind
from nlox_ctrl.logs.finding import Span, Tables
from nlox_ctrl.logs.layout import HEAD_ROWS, Layout, Row
from nlox_ctrl.logs.names import match
from nlox_ctrl.logs.options import Options, check_shape, optional
from nlox_ctrl.logs.sections import Rows, past_the_limit
from nlox_ctrl.logs.table import Table

Sheets = Mapping[str, Callable[[], Iterator[Sequence[Any]]]]
_OLD = "It is an old or a protected Excel file"
_APART = "\x1f"


def read_xlsx(path: Path, options: Options) -> list[Table]:
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs write a wrong size.
        sheets = {sheet.title: lambda s=sheet: s.values for sheet in book.worksheets}
        return _read(sheets, options, "xlsx")


def read_xls(path: Path, options: Options) -> list[Table]:
    xlrd = optional("xlrd", f"{_OLD}. Save it as xlsx or CSV; reading it as it is")
    try:
        book = xlrd.open_workbook(path, logfile=io.StringIO())
    except Exception:
        raise NloxError(f"{_OLD}, and cannot be opened. Save it as xlsx or CSV.") from None

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            if cell.value < 366:
                return _as_clock(datetime.timedelta(milliseconds=round(cell.value * 86_400_000)))
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer() and abs(cell.value) < 1e15:
            return int(cell.value)
        return None if cell.value == "" else cell.value

    sheets = {
        sheet.name: lambda s=sheet: ([value(cell) for cell in row] for row in s.get_rows())
        for sheet in book.sheets()
    }
    return _read(sheets, options, "xls")


def _as_clock(cell: Any) -> Any:
    """Spell an elapsed time in hours. Past 24 h, Excel keeps it as a date in January 1900."""
    if isinstance(cell, datetime.datetime) and cell.year == 1900:
        # Excel counts a 29 February 1900.
        cell = cell - datetime.datetime(1899, 12, 31 if cell.month < 3 else 30)
    if not isinstance(cell, datetime.timedelta) or cell.days < 0:
        return cell
    minutes, seconds = divmod(cell.total_seconds(), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


def _texts(row: Sequence[Any]) -> list[str]:
    return ["" if cell is None else str(_as_clock(cell)).strip() for cell in row]


def _as_line(row: Sequence[Any]) -> str:
    """Return enough of a row to tell whether it could be a header."""
    worded = isinstance(next((cell for cell in row if cell is not None), ""), str)
    return _APART.join(_texts(row)) if worded else "0"


def _head(rows: Iterator[Sequence[Any]], count: int) -> list[Row]:
    texts = [_texts(row) for row in itertools.islice(rows, count)]
    width = max((j + 1 for row in texts for j, cell in enumerate(row) if cell), default=0)
    return [[*row, *[""] * width][:width] for row in texts]


def _read(sheets: Sheets, options: Options, source: str) -> list[Table]:
    skip = max((options.header or 0) - 1, 0)
    heads = {title: _head(rows(), skip + HEAD_ROWS) for title, rows in sheets.items()}
    title, others = _data_sheet(heads, options.sheet)
    head, cells, values = heads[title], [], 0
    for count, row in enumerate(sheets[title]()):
        values += len(row)
        check_shape("Its start", count, values // (count + 1))
        cells.append(row)
    rows = Rows.first(head, skip)
    if len(cells) > len(head):
        if Tables(rows, options).best() is None:
            raise past_the_limit(len(head))
        lines = map(_as_line, cells[len(head) :])
        blank = [""] * len(head[0])
        rows = rows.extended(lines, _APART, lambda k, _: _texts(cells[k]) + blank[len(cells[k]) :])

    def reader(layout: Layout, _: Sequence[Row], spans: Sequence[Span]) -> tuple[Table, list[int]]:
        width = len(layout.names)
        parts = [[r for r in cells[slice(*s)] if any(c is not None for c in r)] for s in spans]
        frame = pd.DataFrame([row[:width] for part in parts for row in part])
        for label, column in frame.items():
            if column.dtype.kind == "O" or (column.dtype.kind == "M" and column.min().year == 1900):
                frame[label] = column.astype(object).map(_as_clock, na_action="ignore")
        table = layout.table(frame, {"format": source, "sheet": title})
        beyond = sum(isinstance(c, int | float) for part in parts for r in part for c in r[width:])
        if beyond:
            table.notes.append(f"{beyond:,} numbers to the right of the table are left out.")
        return table, [len(part) for part in parts]

    tables = Tables(rows, options).read(reader)
    if others and options.sheet is None:
        tables[0].notes.append(f"These sheets are left out: {listing(others)}; see --sheet.")
    return tables


def _data_sheet(heads: Mapping[str, list[Row]], wanted: str | None) -> tuple[str, list[str]]:
    """Return the sheet to read, and the others that have rows of numbers."""
    if wanted is not None:
        if (title := match(str(wanted), heads)) is None:
            raise unknown_name("sheet", wanted, heads)
        return title, []
    counts = {
        title: [sum(kind(cell) is Kind.VALUE for cell in row) for row in rows]
        for title, rows in heads.items()
    }
    sizes = {title: sum(rows[:100]) for title, rows in counts.items()}
    filled = [title for title, size in sizes.items() if 5 * size >= max(*sizes.values(), 1)]
    if len(filled) > 1:
        raise NloxError(f"It has data on the sheets {filled}. Choose one with --sheet.")
    best = max(sizes, key=sizes.__getitem__)
    return best, [title for title, rows in counts.items() if title != best and max([0, *rows]) > 1]
