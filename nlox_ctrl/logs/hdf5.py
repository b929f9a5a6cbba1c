"""HDF5 files: each dataset is an array, named by its path."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.logs.arrays import Arrays
from nlox_ctrl.logs.options import check_size, optional


def read_hdf5(path: Path) -> Arrays:
    """Return the arrays by name. Links, and data that lies in other files, are not followed."""
    h5py = optional("h5py", "Reading HDF5")
    values: dict[str, Any] = {}
    found, datasets = Arrays(values), {}
    with h5py.File(path, "r") as file:
        file.visititems(lambda name, item: datasets.update({name: item}))
        if any("pandas_type" in item.attrs for item in datasets.values()):
            raise NloxError(
                "It is a store of pandas, which keeps its names as pickles. Save it as Parquet."
            )
        datasets = {name: item for name, item in datasets.items() if isinstance(item, h5py.Dataset)}
        size = sum((item.size or 0) * -(-item.dtype.itemsize // 8) for item in datasets.values())
        check_size("It", size, "values")
        for place, item in datasets.items():
            name, is_text = place.replace("/", "."), h5py.check_string_dtype(item.dtype)
            if (
                item.external
                or item.is_virtual
                or not item.size
                or item.dtype.hasobject > bool(is_text)
            ):
                found.unread.append(name)
                continue
            values[name] = np.array(item.asstr(errors="replace")[()], str) if is_text else item[()]
            found.labels[name] = place.rpartition("/")[2]
            about = {key.lower(): key for key in item.attrs}
            if key := about.get("units") or about.get("unit"):
                unit = np.ravel(item.attrs[key])[0]
                found.units[name] = (
                    unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
                )
        for key in file.attrs:
            if key.lower() in ("dt", "ts"):
                values.setdefault(key, np.asarray(file.attrs[key]))
    return found
