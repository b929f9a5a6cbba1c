"""MAT files of any version, and the results that Dymola and OpenModelica store in them."""

from __future__ import annotations

import importlib.util
import json
import re
import struct
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nlox_ctrl.core.text import listing
from nlox_ctrl.logs.arrays import Arrays
from nlox_ctrl.logs.options import EXTRA, LIMITS, check_shape, optional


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
    if version == "7.3":
        optional("h5py", "It is a MAT file of version 7.3. Save it with -v7; reading it as it is")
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
    found = Arrays(dict(zip(about.pop("names"), values, strict=True)), **about)
    if "Aclass" in found.values and _texts(found.values["Aclass"])[0] == "Atrajectory":
        return _modelica(found.values)
    if found.unread and importlib.util.find_spec("matio") is None:
        found.notes.append(
            "For MATLAB's tables, dates and time series, use Python 3.13 or older, and: "
            f"pip install {EXTRA}"
        )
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
            dict(zip(names, matrices["data"].T, strict=True)), {names[0]: "s"}, time=names[0]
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
    return Arrays(values, units | {names[0]: "s"}, notes=[note] * bool(constants), time=names[0])
