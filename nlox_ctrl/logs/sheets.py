"""Excel workbooks, new and old."""

from __future__ import annotations

import datetime
import io
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.text import listing
from nlox_ctrl.logs.cells import kinds
from nlox_ctrl.logs.delimited import tables_in
from nlox_ctrl.logs.layout import CELL_BREAK
from nlox_ctrl.logs.names import match
from nlox_ctrl.logs.options import Options, optional
from nlox_ctrl.logs.table import Table
from nlox_ctrl.logs.text import Dialect

Sheets = Mapping[str, Callable[[], Iterator[Sequence[Any]]]]
_OLD = "It is an old or a protected Excel file"
_HEAD_ROWS = 500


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


def _line(row: Sequence[Any], width: int) -> str:
    cells = ("" if cell is None else " ".join(str(_as_clock(cell)).split()) for cell in row)
    quoted = ['"{}"'.format(cell.replace('"', '""')) if '"' in cell else cell for cell in cells]
    return CELL_BREAK.join(quoted + [""] * (width - len(row))) * any(quoted) + "\n"


def _read(sheets: Sheets, options: Options, source: str) -> list[Table]:
    """Read a sheet as the text that it would be saved as, so that both are read alike."""
    count = (options.header or 0) + _HEAD_ROWS
    heads = {title: list(itertools.islice(rows(), count)) for title, rows in sheets.items()}
    title, others = _data_sheet(heads, options.sheet)
    width = max(map(len, heads[title]), default=0)
    lines = (_line(row, width) for row in sheets[title]())
    chunks = iter(lambda: "".join(itertools.islice(lines, 10_000)).encode(errors="replace"), b"")
    tables = tables_in(chunks, Dialect(CELL_BREAK), options, {"format": source, "sheet": title})
    if others and options.sheet is None:
        tables[0].notes.append(f"These sheets are left out: {listing(others)}; see --sheet.")
    return tables


def _data_sheet(heads: Mapping[str, list[Any]], wanted: str | None) -> tuple[str, list[str]]:
    """Return the sheet to read, and the others that have rows of numbers."""
    if wanted is not None:
        if (title := match(str(wanted), heads)) is None:
            raise unknown_name("sheet", wanted, heads)
        return title, []
    counts = {
        title: [kinds(_line(row, 0).split(CELL_BREAK)).count("v") for row in rows]
        for title, rows in heads.items()
    }
    sizes = {title: sum(rows[:100]) for title, rows in counts.items()}
    filled = [title for title, size in sizes.items() if 5 * size >= max(*sizes.values(), 1)]
    if len(filled) > 1:
        raise NloxError(f"It has data on the sheets {filled}. Choose one with --sheet.")
    best = max(sizes, key=sizes.__getitem__)
    return best, [title for title, rows in counts.items() if title != best and max([0, *rows]) > 1]
