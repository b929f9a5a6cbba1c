"""One log as it was read, and its clock."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.logs.grid import spacing
from nlox_ctrl.logs.names import NameIndex, find


@dataclass(frozen=True)
class Clock:
    """A time column. Its numbers times `scale`, plus `offset`, are the log's times.

    Attributes:
        unit: "s", or "" when the log does not say.
        dated: Whether the times are seconds since 1970.
        written: Whether the column holds dates as text.
        ambiguity: Why the times are uncertain, and the flag that settles it.
        steps_ambiguous: Whether that also changes the time between rows.
        offsets: For zones that the cells name: the local time of each change, and the new offset.
        stated: Whether the log has no such column, but gives a sample time among its details.
        stamped: Whether its cells are dates or times of day, of which a `partner` may hold half.
        digits: Where it counts days: the decimals of a second to which they are good.
    """

    name: str
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0
    dated: bool = False
    written: bool = False
    zoned: bool = False
    note: str = ""
    ambiguity: str = ""
    steps_ambiguous: bool = False
    zone: str = ""
    offsets: tuple[tuple[float, float], ...] = ()
    yearless: bool = False
    stated: bool = False
    stamped: bool = False
    partner: str = ""
    digits: int | None = None

    @property
    def columns(self) -> list[str]:
        return [self.name, *filter(None, [self.partner])]

    def cells(self, times: Array, unit: str | None = None) -> Any:
        """Return times as this column would hold them. Dates are written down to `unit`."""
        if not self.written:
            return (times - self.offset) / self.scale
        micros = np.round(times * 1e6).astype(np.int64)
        unit = unit or time_unit(times)
        texts = np.datetime_as_string(micros.astype("datetime64[us]"), unit).tolist()  # type: ignore[call-overload]
        if self.ambiguity:
            # The day was read first, so this order gives back what the log says.
            texts = [re.sub(r"^(\d+)-(\d+)-(\d+)", r"\3/\2/\1", text) for text in texts]
        return np.array([text.replace("T", " ") + "Z" * self.zoned for text in texts], dtype=object)

    def moment(self, time: float) -> str:
        """Return one time as text."""
        cell = replace(self, written=self.dated).cells(np.array([time]))[0]
        return cell if self.dated else f"{cell:.10g}"

    def duration(self, time: float) -> str:
        """Return a length of time as text."""
        return f"{time:.6g} {self.unit}".strip()


def time_unit(times: Array) -> str:
    """Return the coarsest of "s", "ms" and "us" that shows these times in full."""
    micros = np.round(times * 1e6).astype(np.int64)
    return "us" if (micros % 1000).any() else "ms" if (micros % 1_000_000).any() else "s"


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

    Examples:
        >>> biomass = nc.read_log("log.csv")["x1"]
    """

    source: str
    columns: dict[str, Array]
    units: dict[str, str]
    how: dict[str, str]
    times: Array | None = None
    clock: Clock | None = None
    notes: tuple[str, ...] = ()
    column_notes: dict[str, str] = field(default_factory=dict)
    ambiguities: dict[str, str] = field(default_factory=dict)
    text_columns: tuple[str, ...] = ()
    restarts: tuple[int, ...] = ()
    _run_names: tuple[str, ...] = ()
    # The columns of dates or times, those of them that give no zone, and those that are held.
    _stamps: tuple[str, ...] = ()
    _local: tuple[str, ...] = ()
    _held: tuple[str, ...] = ()
    # The date from which a recorder's times count.
    _start: Any = None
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
        if found in self.ambiguities:
            raise NloxError(f"{self.source}, column {found!r}: {self.ambiguities[found]}")
        return self.columns[found]

    @cached_property
    def _index(self) -> NameIndex:
        return NameIndex([*self.columns, *self.text_columns])

    def __repr__(self) -> str:
        return f"Log({self.source!r}, {len(self)} rows, columns={list(self.columns)})"

    def summary(self) -> dict[str, Any]:
        """Return what `nlox inspect --json` prints, as plain data."""
        ambiguities = [self.clock.ambiguity] if self.clock and self.clock.ambiguity else []
        for ambiguity in dict.fromkeys(self.ambiguities.values()):
            names = [name for name in self.columns if self.ambiguities.get(name) == ambiguity]
            ambiguities.append(ambiguity if len(names) != 1 else f"{names[0]}: {ambiguity}")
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
            "ambiguous": ambiguities,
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


def end_to_end(logs: Sequence[Log], *, one_run: bool = False) -> Log:
    """Return the rows of each log in turn. Each starts a new run, unless they are `one_run`."""
    names = dict.fromkeys(name for log in logs for name in log.columns)
    times = [log.times for log in logs if log.times is not None]
    starts = itertools.accumulate(map(len, logs), initial=0)
    restarts = [s + row for s, log in zip(starts, logs, strict=False) for row in (0, *log.restarts)]

    def column(name: str) -> Array:
        return np.concatenate([log.columns.get(name, np.full(len(log), np.nan)) for log in logs])

    def merged(part: str) -> dict[str, str]:
        return {name: text for log in logs for name, text in getattr(log, part).items()}

    return replace(
        next((log for log in logs if log.clock and log.clock.steps_ambiguous), logs[0]),
        columns={name: column(name) for name in names},
        times=np.concatenate(times) if times else None,
        notes=tuple(dict.fromkeys(note for log in logs for note in log.notes)),
        restarts=() if one_run else tuple(restarts[1:]),
        **{part: merged(part) for part in ("units", "column_notes", "ambiguities")},  # type: ignore[arg-type]
    )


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
