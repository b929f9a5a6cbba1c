"""Opens a file of any supported format, which is told by its content and not by its name."""

from __future__ import annotations

import itertools
import warnings
import zipfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.errors import NloxError, require, unknown_name
from nlox_ctrl.logs.cells import Kind, kind
from nlox_ctrl.logs.delimited import GZIP, read_delimited
from nlox_ctrl.logs.layout import HEAD_ROWS, Row, find_layout
from nlox_ctrl.logs.limits import LIMITS, check_shape, check_size
from nlox_ctrl.logs.mat import read_mat
from nlox_ctrl.logs.names import match, tidy
from nlox_ctrl.logs.options import Options, as_list
from nlox_ctrl.logs.table import Table

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "It is an old or a protected Excel file. Save it as xlsx or CSV.",
    b"MATLAB 7.3": "It is a MAT file of version 7.3. Save it in MATLAB with the option -v7.",
    b"\x89HDF": "It is an HDF5 file. Save the table as Parquet or CSV.",
}


def open_table(path: Path, options: Options) -> Table:
    """Return the cells of a file."""
    if not path.is_file():
        found = "It is not an ordinary file" if path.exists() else "There is no such file"
        raise NloxError(f"{found}. Check the path.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return _open(path, options)
    except NloxError:
        raise
    except PermissionError:
        raise NloxError("It cannot be opened. Check its permissions.") from None
    # Each parser has its own family of errors for a damaged file.
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise NloxError(f"It cannot be read ({cause}). Export it again.") from None


def _open(path: Path, options: Options) -> Table:
    check_size("It", path.stat().st_size, "bytes")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise NloxError("It is empty. Export it again.")
    for magic, advice in _UNREADABLE.items():
        if start.startswith(magic):
            raise NloxError(advice)
    if start.startswith(b"PK\x03\x04"):
        return _read_archive(path, options)
    if start.startswith(b"PAR1"):
        return from_frame(_read_parquet(path), options, "Parquet")
    if start.startswith(b"\x93NUMPY"):
        return _from_arrays({"column": np.load(path, mmap_mode="r")}, options, "npy")
    if start.startswith(b"MATLAB 5"):
        return _from_arrays(read_mat(path, LIMITS["values"]), options, "MAT")
    return read_delimited(path, options, zipped=start.startswith(GZIP))


def from_frame(frame: pd.DataFrame, options: Options, source: str = "DataFrame") -> Table:
    """Return the cells of a DataFrame. An index of times, or one with a name, is a column."""
    check_shape("It", *frame.shape)
    names = [
        ""
        if isinstance(label, int)
        else " ".join(map(str, label))
        if isinstance(label, tuple)
        else label
        for label in frame.columns
    ]
    if options.names is not None:
        names = as_list(options.names)
        if len(names) != frame.shape[1]:
            raise NloxError(
                f"--names has {len(names)} names for {frame.shape[1]} columns. Give one each."
            )
    frame = frame.set_axis(tidy(names), axis=1)
    if frame.index.dtype.kind in "mMf" and frame.index.name is None:
        frame = frame.rename_axis("time")
    kept = any(name is not None and name not in frame.columns for name in frame.index.names)
    frame = frame.reset_index(drop=not kept, allow_duplicates=True)
    return Table(frame.set_axis(tidy(frame.columns), axis=1), {"format": source})


def _read_parquet(path: Path) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "Reading Parquet", "'nlox_ctrl[parquet]'")
    with parquet.ParquetFile(path) as file:
        check_shape("It", file.metadata.num_rows, file.metadata.num_columns)
        return file.read().to_pandas()


def _read_archive(path: Path, options: Options) -> Table:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        check_size("Unpacked, it", sum(entry.file_size for entry in archive.infolist()), "bytes")
    if "xl/workbook.xml" in members:
        return _read_workbook(path, options)
    if not all(member.endswith(".npy") for member in members):
        raise NloxError("It is an archive, but not xlsx or npz. Unpack it, or save it as CSV.")
    with np.load(path, allow_pickle=False) as arrays:
        return _from_arrays(dict(arrays), options, "npz")


def _read_workbook(path: Path, options: Options) -> Table:
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs write a wrong size.
        heads = {sheet.title: _head(sheet) for sheet in book.worksheets}
        title = _data_sheet(heads, options.sheet)
        layout = find_layout(heads[title], options)
        rows = []
        cells = book[title].iter_rows(layout.start + 1, max_col=len(layout.names), values_only=True)
        for count, row in enumerate(cells):
            check_shape("Its start", count, len(row))
            if any(cell is not None for cell in row):
                rows.append(row)
    return layout.table(pd.DataFrame(rows), {"format": "xlsx", "sheet": title})


def _head(sheet: Any) -> list[Row]:
    rows = list(itertools.islice(sheet.values, HEAD_ROWS))
    texts = [["" if cell is None else str(cell).strip() for cell in row] for row in rows]
    width = max((j + 1 for row in texts for j, cell in enumerate(row) if cell), default=0)
    return [[*row, *[""] * width][:width] for row in texts]


def _data_sheet(heads: Mapping[str, list[Row]], wanted: str | None) -> str:
    if wanted is not None:
        if (title := match(str(wanted), heads)) is None:
            raise unknown_name("sheet", wanted, heads)
        return title
    sizes = {
        title: sum(kind(cell) is Kind.VALUE for row in rows[:100] for cell in row)
        for title, rows in heads.items()
    }
    filled = [title for title, size in sizes.items() if 5 * size >= max(*sizes.values(), 1)]
    if len(filled) > 1:
        raise NloxError(f"It has data on the sheets {filled}. Choose one with --sheet.")
    return max(sizes, key=sizes.__getitem__)


def _from_arrays(variables: Mapping[str, Any], options: Options, source: str) -> Table:
    """Make each vector a column, and each matrix `y` the columns `y1`, `y2`, ..."""
    arrays = {name: np.squeeze(value) for name, value in variables.items()}
    for name, array in list(arrays.items()):
        if array.dtype.names:
            arrays |= {field: array[field] for field in array.dtype.names}
            if name not in array.dtype.names:
                del arrays[name]
    usable = {n: a for n, a in arrays.items() if a.ndim in (1, 2) and a.dtype.kind in "biufmMU"}
    if not usable:
        raise NloxError("It has no vectors or matrices. Save one run a file, a row a sample.")
    sizes: Counter[int] = Counter()
    for array in usable.values():
        sizes[max(array.shape)] += array.size
    rows = sizes.most_common(1)[0][0]
    check_shape("It", rows, sizes[rows] // max(rows, 1))
    columns = {}
    for name, array in usable.items():
        if array.shape == (rows,):
            columns[name] = array
        elif rows in array.shape:
            vectors = array.T if len(array) == rows else array
            columns |= {f"{name}{j}": vector for j, vector in enumerate(vectors, start=1)}
    table = from_frame(pd.DataFrame(columns), options, source)
    left = [name for name in arrays if name not in usable or rows not in arrays[name].shape]
    step = next((n for n in left if n.lower() in ("dt", "ts") and arrays[n].ndim == 0), None)
    if step and not any(match(name, table.frame) for name in ("time", "t")):
        table.frame["time"] = np.arange(rows) * float(arrays[step])
        left.remove(step)
    if left:
        table.notes.append(f"Left out, as they do not have {rows:,} samples: {', '.join(left)}.")
    return table
