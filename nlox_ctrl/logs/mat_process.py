"""Turns a MAT file into plain arrays in an npz file.

It runs as a script in a process of its own, because a damaged file can crash scipy's parser. So it
imports nothing from the package.
"""

from __future__ import annotations

import importlib.util
import json
import math
import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_DEEPEST = 20
_CODE = ("MatlabFunction", "MatlabOpaque")


class Flattener:
    """Walks through structs, cells and objects, and names each array by its path."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.units: dict[str, str] = {}
        self.labels: dict[str, str] = {}
        self.unread: list[str] = []

    def fields(self, fields: Mapping[str, Any], path: str, depth: int = 0) -> None:
        prefix = f"{path}." if path else ""
        signals = _records(fields.get("signals"))
        if "time" in fields and signals and all("values" in signal for signal in signals):
            self._simulink(fields["time"], signals, prefix)
        elif _is_recording(_records(fields.get("X")), _records(fields.get("Y"))):
            self._recording(_records(fields["X"]), _records(fields["Y"]), prefix)
        elif "Data_" in fields and "TimeInfo" in fields:
            self._time_series(fields, prefix, path)
        else:
            for name, value in fields.items():
                self.add(value, prefix + name, depth + 1)

    def add(self, value: Any, path: str, depth: int) -> None:
        properties = getattr(value, "properties", None)
        if depth > _DEEPEST:
            self.unread.append(path)
        elif hasattr(value, "columns"):
            self._table(value, path)
        elif isinstance(properties, dict):
            self._object(value.classname, _properties(value), path, depth)
        elif type(value).__name__ == "Categorical":
            self.arrays[path] = np.asarray(value).astype(str)
        elif not isinstance(value, np.ndarray) or type(value).__name__ in _CODE:
            self.unread.append(path)
        elif value.dtype.names:
            self._structs(_records(value), path, depth)
        elif value.dtype.kind == "O":
            self._cells(list(value.ravel(order="F")), path, depth)
        elif value.dtype.kind == "T":
            self.arrays[path] = np.array(value.tolist(), dtype=str)
        elif value.dtype.kind in "biufmMU":
            if value.dtype.kind != "U" or value.size > 1:
                self.arrays[path] = value
        else:
            self.unread.append(path)

    def _structs(self, records: list[dict[str, Any]], path: str, depth: int) -> None:
        if len(records) == 1:
            self.fields(records[0], path, depth)
        elif records and all(np.size(v) <= 1 for record in records for v in record.values()):
            for name in records[0]:
                own = f"{path}.{name}".lstrip(".")
                self._cells([record[name] for record in records], own, depth)
        else:
            for number, record in enumerate(records, start=1):
                self.fields(record, f"{path or 'element'}({number})", depth)

    def _cells(self, cells: list[Any], path: str, depth: int) -> None:
        plain = all(type(c) is np.ndarray and c.size <= 1 for c in cells)
        kinds = {cell.dtype.kind for cell in cells if cell.size} if plain else {"O"}
        if cells and kinds <= {"U"}:
            self.arrays[path] = np.array([_text(cell) for cell in cells])
        elif kinds and kinds <= set("biuf"):
            self.arrays[path] = np.array([c.item() if c.size else np.nan for c in cells], float)
        elif kinds in ({"M"}, {"m"}) and all(cell.size for cell in cells):
            self.arrays[path] = np.concatenate([cell.ravel() for cell in cells])
        elif len(cells) > 1_000:
            self.unread.append(path)
        else:
            for number, cell in enumerate(cells, start=1):
                self.add(cell, f"{path}{{{number}}}", depth + 1)

    def _simulink(self, time: Any, signals: list[dict[str, Any]], prefix: str) -> None:
        """Read a "structure with time", as scopes and To Workspace blocks save it."""
        if np.size(time):
            self.arrays[f"{prefix}time"], self.units[f"{prefix}time"] = time, "s"
        for number, signal in enumerate(signals, start=1):
            label = _text(signal.get("label")).strip("<>") or _text(signal.get("title"))
            name = prefix + (label or ("signal" if len(signals) == 1 else f"signal_{number}"))
            name += f" #{number}" * (name in self.arrays)
            self.arrays[name] = _by_time(signal["values"])
            self.labels |= {name: label} if label else {}

    def _recording(
        self, axes: list[dict[str, Any]], signals: list[dict[str, Any]], prefix: str
    ) -> None:
        """Read time axes `X` and signals `Y`, which each name an axis, as ControlDesk saves."""
        places = [f"{prefix}X{k}." for k in range(1, len(axes) + 1)]
        for place, axis in zip(places, axes, strict=True):
            self.arrays[f"{place}time"] = axis["Data"]
            self.units[f"{place}time"] = _text(axis.get("Unit")) or "s"
            self.labels[f"{place}time"] = "time" if place == places[0] else f"{place}time"
        names = [_text(signal.get("Name")) or "Y" for signal in signals]
        for number, (signal, name) in enumerate(zip(signals, names, strict=True), start=1):
            if names.count(name) > 1:
                # Ports have names such as Out1, and only their blocks tell them apart.
                block = _text(signal.get("Path")).rpartition("/")[2]
                name = f"{block}/{name}" if block else f"{name} #{number}"
            index = signal["XIndex"].item() if _filled(signal.get("XIndex")) else 1
            path = places[int(index) - 1] + name.replace(".", "_")
            path += f" #{number}" * (path in self.arrays)
            self.arrays[path], self.labels[path] = signal["Data"], name
            self.units[path] = _text(signal.get("Unit"))

    def _time_series(self, fields: Mapping[str, Any], prefix: str, path: str) -> None:
        info, data = _properties(fields["TimeInfo"]), fields["Data_"]
        if not isinstance(data, np.ndarray) or not data.size or data.dtype.kind not in "biuf":
            self.unread.append(path)
            return
        data = _by_time(data)
        time = next((t for t in (fields.get("Time_"), info.get("Time_")) if _filled(t)), None)
        if time is None and _filled(info.get("Increment_")) and _filled(info.get("Start_")):
            time = info["Start_"].item() + info["Increment_"].item() * np.arange(len(data))
        if time is not None:
            self.arrays[f"{prefix}time"] = time
            self.units[f"{prefix}time"] = _text(info.get("Units")) or "s"
        name = _text(fields.get("Name"))
        self.arrays[f"{prefix}data"] = data
        unit = _properties(fields.get("DataInfo")).get("Units")
        if unit := _text(unit) or _text(_properties(unit).get("Name")):
            self.units[f"{prefix}data"] = unit
        self.labels[f"{prefix}data"] = name if name not in ("", "unnamed") else path or "data"

    def _object(self, kind: str, properties: dict[str, Any], path: str, depth: int) -> None:
        """Look inside the objects that hold signals: time series, and Simulink's containers."""
        before = len(self.arrays)
        if kind == "timeseries":
            self.fields(properties, path, depth)
        elif kind.startswith("Simulink."):
            for name in ("Data", "Storage", "Storage_", "Elements", "Values"):
                if name in properties:
                    self.add(properties[name], path, depth + 1)
            if label := "Values" in properties and _text(properties.get("Name")):
                self.labels[f"{path}.data"] = label
        if len(self.arrays) == before and path not in self.unread:
            self.unread.append(f"{path} (a {kind})".strip())

    def _table(self, frame: Any, path: str) -> None:
        prefix = f"{path}." if path else ""
        units = frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or []
        if len(units) == frame.shape[1]:
            self.units |= {f"{prefix}{n}": str(u) for n, u in zip(frame, units, strict=True) if u}
        if frame.index.dtype.kind in "mM":
            self.arrays[f"{prefix}{frame.index.name or 'time'}"] = frame.index.to_numpy()
        for name, column in frame.items():
            values = column.to_numpy()
            if values.dtype.kind == "O" and all(type(cell) is np.ndarray for cell in values):
                self._cells(list(values), f"{prefix}{name}", _DEEPEST)
            elif values.dtype.kind == "O":
                self.arrays[f"{prefix}{name}"] = column.astype(object).fillna("").to_numpy(str)
            else:
                self.add(values, f"{prefix}{name}", 0)
            self.labels[f"{prefix}{name}"] = str(name)


def _records(value: Any) -> list[dict[str, Any]]:
    names = value.dtype.names if isinstance(value, np.ndarray) else None
    return [{n: record[n] for n in names} for record in value.ravel(order="F")] if names else []


def _is_recording(axes: list[dict[str, Any]], signals: list[dict[str, Any]]) -> bool:
    return bool(axes and signals) and all("Data" in record for record in axes + signals)


def _properties(value: Any) -> dict[str, Any]:
    found = getattr(value, "properties", None) or next(iter(_records(value)), {})
    # An object that saves itself has its properties in one struct, which mat-io calls "any".
    return _properties(found["any"]) if list(found) == ["any"] else found


def _filled(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size > 0 and not np.isnan(value).all()


def _text(value: Any) -> str:
    is_text = isinstance(value, np.ndarray) and value.dtype.kind in "UT" and value.size
    return str(value.ravel()[0]).strip() if is_text else ""


def _by_time(values: np.ndarray) -> np.ndarray:
    """Return a row for each time. Simulink keeps the time of a matrix signal last."""
    return values if values.ndim < 3 else values.reshape(-1, values.shape[-1], order="F").T


def _check(shapes: Iterable[tuple[int, ...]], most_values: int) -> None:
    if sum(map(math.prod, shapes)) > most_values:
        sys.exit(f"it has more values than the limit of {most_values:,}")


def _load(source: str, version: str, most_values: int, unread: list[str]) -> dict[str, Any]:
    import scipy.io

    if version != "7.3":
        try:
            listed = scipy.io.whosmat(source, appendmat=False)
        except TypeError:  # scipy cannot list an object, such as a table.
            listed = None
        if listed is not None:
            _check([shape for _, shape, _ in listed], most_values)
            # Modelica tools store their names transposed, which only single characters survive.
            whole = not any(name == "Aclass" for name, _, _ in listed)
            variables = scipy.io.loadmat(source, appendmat=False, chars_as_strings=whole)
            if "__function_workspace__" not in variables or not _has_matio():
                return variables
    if _has_matio():
        import matio

        _check([shape for shape, _ in matio.whosmat(source).values()], most_values)
        try:
            return matio.load_from_mat(source, add_table_attrs=True)
        except Exception:
            if version == "7.3":
                raise
    variables, shapes = {}, []
    with open(source, "rb") as file:
        for name, part in scipy.io.matlab.varmats_from_mat(file):
            if name == "None":
                unread.append(_object_name(scipy.io.loadmat(part)))
            elif name:
                shapes += [shape for _, shape, _ in scipy.io.whosmat(part)]
                _check(shapes, most_values)
                variables |= scipy.io.loadmat(part)
    return variables


def _object_name(variables: dict[str, Any]) -> str:
    name, _, kind, _ = variables["None"][0].tolist()
    return f"{name.decode(errors='replace')} (a {kind.decode(errors='replace')})"


def _has_matio() -> bool:
    return importlib.util.find_spec("matio") is not None


def convert(source: str, target: str, version: str, most_values: str) -> None:
    warnings.simplefilter("ignore")
    flat = Flattener()
    variables = _load(source, version, int(most_values), flat.unread)
    found = {name: value for name, value in variables.items() if not name.startswith("__")}
    only = next(iter(found.values())) if len(found) == 1 else None
    if _records(only) or hasattr(only, "columns"):
        flat.add(only, "", 0)
    else:
        flat.fields(found, "")
    _check([array.shape for array in flat.arrays.values()], int(most_values))
    about = {"units": flat.units, "labels": flat.labels, "unread": flat.unread}
    np.savez(target, json.dumps(about | {"names": list(flat.arrays)}), *flat.arrays.values())


if __name__ == "__main__":
    convert(*sys.argv[1:])
