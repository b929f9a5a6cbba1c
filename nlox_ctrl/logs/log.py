"""One log as it was read."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nlox_ctrl.errors import NloxError
from nlox_ctrl.logs.clock import Clock
from nlox_ctrl.logs.names import NameIndex, find
from nlox_ctrl.logs.rate import spacing
from nlox_ctrl.shapes import Array


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """A table of numbers from `read_log`. `log["flow"]` gives a column, `len(log)` the rows.

    Attributes:
        source: Where it came from.
        columns: Each column that holds numbers, with NaN for a gap. Dates are seconds since 1970.
        units: The unit of each column that states one.
        times: The time of each row, in seconds if the log gives dates or a unit; or None.
        how: The form of the file: its format, encoding, separator, header and so on.
        notes: What the reader concluded or left out.
    """

    source: str
    columns: dict[str, Array]
    units: dict[str, str]
    how: dict[str, str]
    times: Array | None = None
    clock: Clock | None = None
    notes: tuple[str, ...] = ()
    column_notes: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    text_columns: tuple[str, ...] = ()
    restarts: tuple[int, ...] = ()
    _run_names: tuple[str, ...] = ()
    # The columns of dates that give no zone, and those that are held.
    _local: tuple[str, ...] = ()
    _held: tuple[str, ...] = ()
    # Whether each column has its own times, so that an empty cell is no missed sample.
    _sparse: bool = False

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, name: str) -> Array:
        """Return a column, despite case, spaces and a unit. An ambiguous one is refused."""
        exact = str(name) in self.columns
        found = str(name) if exact else find(str(name), [*self.columns, *self.text_columns])
        if found in self.text_columns:
            raise NloxError(
                f"{self.source}: column {found!r} holds words, not numbers. Choose another, "
                "or list its words for a gap with --missing."
            )
        if found in self.doubts:
            raise NloxError(f"{self.source}, column {found!r}: {self.doubts[found]}")
        return self.columns[found]

    @cached_property
    def _index(self) -> NameIndex:
        return NameIndex([*self.columns, *self.text_columns])

    def __repr__(self) -> str:
        return f"Log({self.source!r}, {len(self)} rows, columns={list(self.columns)})"

    def summary(self) -> dict[str, Any]:
        """Return what `nlox inspect --json` prints, as plain data."""
        doubts = [self.clock.doubt] if self.clock and self.clock.doubt else []
        for doubt in dict.fromkeys(self.doubts.values()):
            names = [name for name in self.columns if self.doubts.get(name) == doubt]
            doubts.append(doubt if len(names) != 1 else f"{names[0]}: {doubt}")
        return {
            "rows": len(self),
            "columns": {
                name: _statistics(values) | {"unit": self.units.get(name, "")}
                for name, values in self.columns.items()
            },
            "text_columns": list(self.text_columns),
            "time": self._time_summary(),
            "how": self.how,
            "notes": [*self.notes, *(f"{n}: {note}" for n, note in self.column_notes.items())],
            "ambiguous": doubts,
        }

    def _time_summary(self) -> dict[str, Any] | None:
        if self.clock is None or self.times is None:
            return None
        step, even = spacing(self.times)
        if self._sparse:
            signals = [v for name, v in self.columns.items() if name != self.clock.name]
            rates = [spacing(self.times[~np.isnan(values)]) for values in signals]
            step, even = min((rate for rate in rates if rate[0]), default=(step, even))
        return {
            "column": self.clock.name,
            "start": self.clock.moment(self.times.min()),
            "end": self.clock.moment(self.times.max()),
            "dt": step,
            "unit": self.clock.unit,
            "even": even,
        }


def take(log: Log, index: Any) -> Log:
    """Return the rows that a numpy index picks."""
    times = None if log.times is None else log.times[index]
    columns = {name: values[index] for name, values in log.columns.items()}
    return replace(log, times=times, columns=columns, restarts=())


def stretches(log: Log) -> list[Log]:
    """Return the parts between the rows at which a new run starts."""
    edges = [0, *log.restarts, len(log)]
    return [
        replace(take(log, slice(*pair)), _run_names=log._run_names[i : i + 1])
        for i, pair in enumerate(itertools.pairwise(edges))
    ]


def noted(log: Log, note: str) -> Log:
    """Return the log with one more note."""
    return replace(log, notes=(*log.notes, note))


def _statistics(values: Array) -> dict[str, Any]:
    known = values[~np.isnan(values)]
    if not len(known):
        return {"count": 0, "min": None, "max": None, "mean": None}
    low, high = float(known.min()), float(known.max())
    # Dividing by a power of two is exact, and keeps the sum of huge values finite.
    mean = float((known / 2**32).mean()) * 2**32
    return {"count": len(known), "min": low, "max": high, "mean": min(max(mean, low), high)}
