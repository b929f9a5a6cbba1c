"""Reads MAT files in a process of their own, because a damaged one can crash scipy's parser.

That process runs this file as a script, so it imports nothing from the package.
"""

from __future__ import annotations

import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np


def read_mat(path: Path, most_values: int) -> dict[str, Any]:
    """Return the arrays by name; a struct's are `name.field`. Raise ValueError if that fails."""
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder) / "arrays.npz"
        command = [sys.executable, "-P", __file__, str(path), str(target), str(most_values)]
        child = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if child.returncode:
            raise ValueError(child.stderr.strip().rpartition("\n")[2] or "it is damaged")
        with np.load(target) as arrays:
            names, *values = arrays.values()
        return dict(zip(names.tolist(), values, strict=True))


def _convert(source: str, target: str, most_values: str) -> None:
    import scipy.io

    shapes = [shape for _, shape, _ in scipy.io.whosmat(source, appendmat=False)]
    if sum(map(math.prod, shapes)) > int(most_values):
        sys.exit(f"it has more values than the limit of {int(most_values):,}")
    variables = scipy.io.loadmat(source, simplify_cells=True, appendmat=False)
    found = {name: value for name, value in variables.items() if not name.startswith("__")}
    only = next(iter(found.values())) if len(found) == 1 else None
    arrays = dict(_fields(only if isinstance(only, dict) else found))
    np.savez(target, np.array(list(arrays), dtype=str), *arrays.values())


def _fields(struct: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | int | float):
            array = np.asarray(value)
            if array.dtype.kind == "O" and all(isinstance(cell, str) for cell in array.flat):
                array = array.astype(str)
            if not array.dtype.hasobject:
                yield prefix + name, array


if __name__ == "__main__":
    _convert(*sys.argv[1:])
