"""Opens a file of any supported format, which is told by its content and not by its name."""

from __future__ import annotations

import math
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from nlox_ctrl.core.errors import NloxError, require
from nlox_ctrl.logs.arrays import Arrays, from_arrays, from_frame
from nlox_ctrl.logs.delimited import GZIP, read_delimited
from nlox_ctrl.logs.mat import mat_version, read_hdf5, read_mat
from nlox_ctrl.logs.options import Options, check_shape, check_size
from nlox_ctrl.logs.recorders import read_mdf, read_tdms
from nlox_ctrl.logs.sheets import read_xls, read_xlsx
from nlox_ctrl.logs.table import Table

_HDF5 = b"\x89HDF"
_XLS = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"
_NPY = b"\x93NUMPY"
_MDF = (b"MDF     ", b"UnFinMF ")


def is_binary(start: bytes) -> bool:
    """Tell by its first bytes whether a file is of a known format other than plain text."""
    signatures = GZIP, _HDF5, _XLS, _ZIP, b"PAR1", _NPY, *_MDF, b"TDSm"
    return start.startswith(signatures) or mat_version(start[:128]) is not None


def open_tables(path: Path, options: Options) -> list[Table]:
    """Return the cells of a file: its main table, then any that are to be joined to it."""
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


def _open(path: Path, options: Options) -> list[Table]:
    check_size("It", path.stat().st_size, "bytes")
    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise NloxError("It is empty. Export it again.")
    if start.startswith(_HDF5):
        return from_arrays(read_hdf5(path), options, "HDF5")
    if start.startswith(_XLS):
        return read_xls(path, options)
    if start.startswith(_ZIP):
        return _read_archive(path, options)
    if start.startswith(b"PAR1"):
        return [from_frame(_read_parquet(path), options, "Parquet")]
    if start.startswith(_NPY):
        return from_arrays(Arrays({"column": np.load(path, mmap_mode="r")}), options, "npy")
    if start.startswith(_MDF) and b"\0" in start:
        return read_mdf(path, options)
    if start.startswith(b"TDSm") and b"\0" in start:
        return read_tdms(path, options)
    if version := mat_version(start):
        return from_arrays(read_mat(path, version), options, "MAT")
    return read_delimited(path, options, zipped=start.startswith(GZIP))


def _read_parquet(path: Path) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "Reading Parquet", "'nlox_ctrl[parquet]'")
    with parquet.ParquetFile(path) as file:
        check_shape("It", file.metadata.num_rows, file.metadata.num_columns)
        return file.read().to_pandas()


def _read_archive(path: Path, options: Options) -> list[Table]:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        check_size("Unpacked, it", sum(entry.file_size for entry in archive.infolist()), "bytes")
        if "xl/workbook.xml" in members:
            return read_xlsx(path, options)
        if not all(member.endswith(".npy") for member in members):
            raise NloxError("It is an archive, but not xlsx or npz. Unpack it, or save it as CSV.")
        shapes = [_shape(archive, member) for member in members]
    check_size("It", max((max(shape, default=0) for shape in shapes), default=0), "rows")
    check_size("It", sum(map(math.prod, shapes)), "values")
    with np.load(path, allow_pickle=False) as arrays:
        return from_arrays(Arrays(dict(arrays)), options, "npz")


def _shape(archive: zipfile.ZipFile, member: str) -> tuple[int, ...]:
    """Return an array's shape without unpacking it."""
    npy = np.lib.format
    with archive.open(member) as file:
        first = npy.read_magic(file) == (1, 0)
        return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)[0]
