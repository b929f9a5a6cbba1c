"""Files of named arrays: HDF5, and MAT of any version, with the results of Modelica tools."""

from __future__ import annotations

import importlib.util
import json
import math
import re
import struct
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.logs.arrays import Arrays
from nlox_ctrl.logs.options import EXTRA, LIMITS, check_shape, check_size, optional


def mat_version(start: bytes) -> str | None:
    """Return the version of a MAT file from its first 128 bytes, or None for any other file."""
    if start.startswith(b"MATLAB 7.3") or (
        start.startswith(b"MATLAB") and start[124:] == b"\0\2IM"
    ):
        return "7.3"
    if start.startswith(b"MATLAB 5"):
        return "5"
    # Version 4 has no signature. It starts with a matrix's type, size and name.
    for order in "<>" if len(start) > 22 else "":
        kind, rows, columns, imaginary, length = struct.unpack(f"{order}5i", start[:20])
        fits = re.fullmatch(r"[01]0[0-5][0-2]", f"{kind:04}") and imaginary in (0, 1)
        if fits and min(rows, columns) >= 0 and re.fullmatch(rb"\w+\0", start[20:][:length]):
            return "4"
    return None


def read_mat(path: Path, version: str) -> Arrays:
    """Return the arrays by name. Raise ValueError if that fails."""
    has_matio = importlib.util.find_spec("matio") is not None
    found = _converted(path, version) if has_matio or version != "7.3" else read_hdf5(path)
    if "Aclass" in found.values and _texts(found.values["Aclass"])[0] == "Atrajectory":
        return _modelica(found.values)
    if found.unread and not has_matio:
        found.notes.append(f"For MATLAB's objects, on Python 3.13 or older: pip install {EXTRA}")
    return found


def _converted(path: Path, version: str) -> Arrays:
    script = Path(__file__).with_name("mat_process.py")
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder) / "arrays.npz"
        arguments = map(str, [script, path, target, version, LIMITS["values"]])
        command = [sys.executable, "-P", *arguments]
        child = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if child.returncode:
            raise ValueError(child.stderr.strip().rpartition("\n")[2] or "it is damaged")
        with np.load(target) as arrays:
            text, *values = arrays.values()
    about = json.loads(text.item())
    return Arrays(dict(zip(about.pop("names"), values, strict=True)), **about)


def read_hdf5(path: Path) -> Arrays:
    """Return the datasets by their paths. Links, and data in other files, are not followed."""
    h5py = optional("h5py", "Reading HDF5, which MAT 7.3 is too,")
    found, items = Arrays({}), {}
    with h5py.File(path, "r") as file:
        file.visititems(lambda name, item: items.update({name: item}))
        if any("pandas_type" in item.attrs for item in items.values()):
            raise NloxError("It is a store of pandas, with pickles in it. Save it as Parquet.")
        # MATLAB keeps the parts of its cells and objects under names that start with #.
        items = {n: i for n, i in items.items() if isinstance(i, h5py.Dataset) and n[0] != "#"}
        size = sum((item.size or 0) * math.ceil(item.dtype.itemsize / 8) for item in items.values())
        check_size("It", size, "values")
        for place, item in items.items():
            name, is_text = place.replace("/", "."), h5py.check_string_dtype(item.dtype)
            about = {key.lower(): key for key in item.attrs}
            coded = any(key.endswith(("_decode", "_empty")) for key in about)
            foreign = item.external or item.is_virtual or (item.dtype.hasobject and not is_text)
            if coded or foreign or not item.size:
                found.unread.append(name)
                continue
            values = np.array(item.asstr(errors="replace")[()], str) if is_text else item[()]
            found.values[name], found.labels[name] = values, place.rpartition("/")[2]
            if key := about.get("units") or about.get("unit"):
                unit = np.ravel(item.attrs[key])[0]
                found.units[name] = (
                    str(unit, errors="replace") if isinstance(unit, bytes) else str(unit)
                )
        found.values |= {key: file.attrs[key] for key in file.attrs if key.lower() in ("dt", "ts")}
    return found


def _texts(characters: np.ndarray) -> list[str]:
    return ["".join(row).strip() for row in characters.tolist()]


def _modelica(stored: Mapping[str, np.ndarray]) -> Arrays:
    """Unpack a result. `dataInfo` has each name's matrix and column; a minus negates it."""
    transposed = "binTrans" in _texts(stored["Aclass"])
    matrices = {name: matrix.T if transposed else matrix for name, matrix in stored.items()}
    if "dataInfo" not in matrices:
        names = _texts(matrices["names"])
        return Arrays(
            dict(zip(names, matrices["data"].T, strict=True)), {names[0]: "s"}, clocks=names[:1]
        )
    names, places = _texts(matrices["name"]), matrices["dataInfo"][:, :2].astype(int).tolist()
    descriptions = _texts(matrices["description"]) if "description" in matrices else names
    data = matrices["data_2"]
    varying = sum(matrix != 1 for matrix, _ in places)
    check_shape("It", len(data), varying, "Have the simulator store fewer variables.")
    values, units, constants = {}, {}, []
    for name, (matrix, column), description in zip(names, places, descriptions, strict=True):
        if matrix not in (0, 2):
            constants.append(name)
            continue
        values[name] = np.sign(column) * data[:, abs(column) - 1]
        # The description ends as in [K|degC], where the second is only for display.
        unit = re.search(r"\[([^\[\]|:]*)(\|[^\[\]]*|:#.*)?\]$", description)
        units[name] = unit[1] if unit and descriptions is not names else ""
    note = f"{len(constants):,} constants are left out: {listing(constants)}."
    return Arrays(values, units | {names[0]: "s"}, notes=[note] * bool(constants), clocks=names[:1])
