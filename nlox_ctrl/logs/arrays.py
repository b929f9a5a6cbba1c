"""Tables from DataFrames, and from the named vectors and matrices of npz and MAT files."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.logs.names import TIME_NAME, match, tidy
from nlox_ctrl.logs.options import Options, as_list, check_shape
from nlox_ctrl.logs.table import FoundTable, Table, chosen


def from_frame(frame: pd.DataFrame, options: Options, source: str = "DataFrame") -> Table:
    """Return the cells of a DataFrame. An index of times, or one with a name, is a column."""
    check_shape("It", *frame.shape)
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
    names = ["" if isinstance(c[0], int) and len(c) == 1 else " ".join(map(str, c)) for c in labels]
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


_MOST_NAMED = 20


@dataclass
class Arrays:
    """What a file holds. A struct's fields are `name.field`.

    Attributes:
        labels: The name that a signal has of its own, to be used where no other has it.
        unread: What the file holds that is no array.
        clocks: The arrays that are the time of those beside them, whatever their names.
    """

    values: dict[str, Any]
    units: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    clocks: list[str] = field(default_factory=list)


@dataclass
class _Group:
    rows: int
    time: str | None
    names: list[str] = field(default_factory=list)


def from_arrays(found: Arrays, options: Options, source: str) -> list[Table]:
    """Make each vector a column, and each matrix `y` the columns `y1`, `y2`, ..."""
    arrays = {name: np.squeeze(value) for name, value in found.values.items()}
    for name, array in list(arrays.items()):
        if array.dtype.names:
            arrays |= {field: array[field] for field in array.dtype.names}
            if name not in array.dtype.names:
                del arrays[name]
    if source == "MAT" and not any(_is_time(name, array) for name, array in arrays.items()):
        for name in [name for name, array in arrays.items() if _starts_with_time(array)]:
            # Its rows keep their numbers, so the first signal is the second.
            rows = {f"{name}.{name}{j}": row for j, row in enumerate(arrays.pop(name), start=1)}
            arrays |= rows
            found.labels |= {path: path.removeprefix(f"{name}.") for path in rows}
            found.units[next(iter(rows))] = "s"
            found.clocks.append(next(iter(rows)))
            found.notes.append(f"The first row of {name} is taken as its time; see --time.")
    usable = {n: a for n, a in arrays.items() if a.ndim in (1, 2) and a.dtype.kind in "biufmMU"}
    usable = {name: array for name, array in usable.items() if array.size}
    if not usable:
        unread = f" It cannot read {listing(found.unread)}." if found.unread else ""
        advice = " ".join(found.notes) or "Save one run a file, a row a sample."
        raise NloxError(f"It has no vectors or matrices.{unread} {advice}")
    groups = _groups(usable, found.clocks)
    taken = Counter(
        [*found.labels.values(), *(name for name in usable if name not in found.labels)]
    )
    shown = {name: label for name, label in found.labels.items() if taken[label] == 1}
    step = next((n for n in arrays if n.lower() in ("dt", "ts") and arrays[n].ndim == 0), None)
    step = step if step and arrays[step].dtype.kind in "iuf" else None
    used: set[str] = set()

    def load(group: _Group, main: bool) -> Table:
        check_shape("It", group.rows, sum(usable[name].size for name in group.names) // group.rows)
        columns: dict[str, np.ndarray] = {}
        units: dict[str, str] = {}
        for name in group.names:
            # Each time series brings its own copy of a time that they share.
            if (
                name.endswith(".time")
                and group.time not in (None, name)
                and np.array_equal(usable[name], usable[group.time or name])
            ):
                continue
            own = _columns(shown.get(name, name), usable[name], group.rows)
            columns |= own
            units |= dict.fromkeys(own, found.units[name]) if name in found.units else {}
        table = from_frame(pd.DataFrame(columns), options if main else Options(), source)
        renamed = dict(zip(columns, table.frame, strict=True))
        table.units = {renamed[name]: unit for name, unit in units.items()}
        used.update(group.names)
        if group.time and ("." in group.time or group.time in found.units):
            table.time = renamed.get(shown.get(group.time, group.time))
        elif step and not any(match(name, table.frame) for name in ("time", "t")):
            table.frame["time"] = np.arange(group.rows) * float(arrays[step])
            used.add(step)
        return table

    def candidate(group: _Group) -> FoundTable:
        title, names = (group.time or "").rpartition(".")[0], [shown.get(n, n) for n in group.names]
        size, timed = sum(usable[name].size for name in group.names), group.time is not None
        return FoundTable(title, group.rows, names, size, timed, timed, partial(load, group))

    tables = chosen(list(map(candidate, groups)), options.table)
    used.update(name for group in groups for name in group.names)
    # A time that repeats another's is no loss.
    used.update(found.clocks)
    left = [n for n in arrays if n not in used and not (n in usable and _is_time(n, usable[n]))]
    if left:
        count = len(tables[0].frame)
        tables[0].notes.append(
            f"Left out, as they do not have {count:,} samples: {listing(left, _MOST_NAMED)}."
        )
    if found.unread:
        tables[0].notes.append(
            f"Left out, as they are no arrays of numbers: {listing(found.unread, _MOST_NAMED)}."
        )
    tables[0].notes += found.notes
    return tables


def _columns(name: str, array: np.ndarray, rows: int) -> dict[str, np.ndarray]:
    if array.ndim == 1:
        return {name: array}
    vectors = array.T if len(array) == rows else array
    return {f"{name}{j}": vector for j, vector in enumerate(vectors, start=1)}


def _is_time(name: str, array: np.ndarray) -> bool:
    if array.ndim != 1 or array.dtype.kind in "bU":
        return False
    if array.dtype.kind in "mM":
        return True
    # Inside a struct, a name such as pump.hours is more likely a signal.
    named = TIME_NAME.fullmatch(name) or re.search(r"\.((?i:time[a-z_]{0,7}|zeit)|t|tout)$", name)
    return bool(named and np.mean(array[1:] >= array[:-1]) > 0.9 and array[-1] > array[0])


def _starts_with_time(array: np.ndarray) -> bool:
    """Recognise what Simulink's To File saves: a column for each sample, with its time on top."""
    if array.ndim != 2 or array.dtype.kind != "f" or not 1 < len(array) < array.shape[1]:
        return False
    return bool(array[0, 0] == 0 and (np.diff(array[0]) > 0).all() and array.shape[1] >= 10)


def _groups(arrays: Mapping[str, np.ndarray], known: list[str]) -> list[_Group]:
    """Give each array to the time of its length in its own struct, or in one around that."""
    clocks: dict[tuple[str, int], _Group] = {}
    timed: dict[tuple[int, bytes], _Group] = {}
    for name, array in arrays.items():
        place = name.rpartition(".")[0], len(array)
        if place not in clocks and (name in known if known else _is_time(name, array)):
            clocks[place] = timed.setdefault(
                (len(array), array.tobytes()), _Group(len(array), name)
            )
    loose: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        structs = [name[:k] for k in range(len(name) - 1, 0, -1) if name[k] == "."] + [""]
        near = (clocks.get((struct, rows)) for struct in structs for rows in array.shape)
        alike = [group for group in timed.values() if group.rows == max(array.shape)]
        if group := next(filter(None, near), None) or (alike[0] if len(alike) == 1 else None):
            group.names.append(name)
        else:
            loose[name] = array
    groups = [group for group in timed.values() if len(group.names) > 1]
    loose |= {name: arrays[name] for g in timed.values() if len(g.names) == 1 for name in g.names}
    return groups + _by_length(loose, max((group.rows for group in groups), default=0))


def _by_length(arrays: Mapping[str, np.ndarray], timed_rows: int) -> list[_Group]:
    """Group the arrays that have no time. Short ones beside a long one are parameters."""
    sizes: Counter[int] = Counter()
    for array in arrays.values():
        sizes[max(array.shape)] += array.size
    groups: list[_Group] = []
    left = dict(arrays)
    for rows, _ in sizes.most_common():
        names = [name for name, array in left.items() if rows in array.shape]
        if names and (rows >= 10 or not (groups or timed_rows)):
            groups.append(_Group(rows, None, names))
            left = {name: array for name, array in left.items() if name not in names}
    return groups[:_MOST_NAMED]
