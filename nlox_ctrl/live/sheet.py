"""A lab sheet beside a live log. It is read whole, by the usual reader, each time it is saved."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.units import check_unit
from nlox_ctrl.live.notes import Notes
from nlox_ctrl.logs.joining import Signal
from nlox_ctrl.logs.lab import DUE, NO_RESULTS, SAMPLED, LabSettings, Queue
from nlox_ctrl.logs.log import Log
from nlox_ctrl.logs.names import match
from nlox_ctrl.logs.options import Options
from nlox_ctrl.logs.reading import read

# People save a last line with no end, but a program may be in the middle of it.
_SETTLED = 2.0


class LabSheet:
    """`units` are the observer's."""

    def __init__(
        self,
        path: Path,
        options: Options,
        state_time: str | None,
        units: dict[str, str],
        notes: Notes,
    ) -> None:
        # The flags for the layout of the live log do not describe the sheet.
        own: Any = dict.fromkeys(("header", "names", "separator", "hold", "long", "run_column"))
        self._options = replace(options.attempts()[0], **own, table=options.table)
        self._path, self._state_time, self._units, self._notes = path, state_time, units, notes
        self._saved: tuple[int, int] | None = None
        self._results: Array | None = None
        self._told: set[float] = set()

    def results(self, lab: LabSettings, now: float, queue: Queue) -> Array:
        """Return all of its results. `now` is the time of the last sample before these, or NaN."""
        results = self._latest(lab, now)
        if self._results is not None and not math.isnan(now):
            sampled = results[:, SAMPLED]
            if queue.past and (count := np.count_nonzero(sampled < queue.past[0])) > queue.past[1]:
                lab.tell_of_old(results[sampled < queue.past[0]][int(queue.past[1]) - count :])
            oldest = max(now - lab.max_age * lab.dt, queue.start - lab.dt / 2)
            queue.past = [oldest, int(np.count_nonzero(sampled < oldest))]
        return results

    def tell_of_future(self, lab: LabSettings, now: float) -> None:
        """Point out, once, each result that was sampled well after the log's last row."""
        results = self._latest(lab, now)
        for _, sampled, state, _ in results[results[:, SAMPLED] > now + 1.5 * lab.dt].tolist():
            if sampled not in self._told:
                self._told.add(sampled)
                lab.tell_of_future(lab.names[int(state)], np.array([sampled]))

    def _latest(self, lab: LabSettings, now: float) -> Array:
        try:
            if self._was_saved():
                self._results = self._with_news(self._read(lab), now)
        except (NloxError, OSError) as error:
            cause = str(getattr(error, "strerror", error)).removeprefix(f"{self._path}: ")
            if self._results is None and not _may_pass(error):
                raise NloxError(f"{self._path}: {cause}") from None
            self._notes.once(f"It is passed over until it is saved again. {cause}")
        return NO_RESULTS if self._results is None else self._results

    def _was_saved(self) -> bool:
        status = self._path.stat()
        if (status.st_mtime_ns, status.st_size) == self._saved:
            return False
        if self._saved is not None and 0 <= time.time() - status.st_mtime < _SETTLED:
            with self._path.open("rb") as file:
                file.seek(max(status.st_size - 2, 0))
                if b"\n" not in file.read():
                    return False
        self._saved = status.st_mtime_ns, status.st_size
        return True

    def _read(self, lab: LabSettings) -> Array:
        log = read(self._path, self._options)
        _check_clocks(log, lab)
        timed = self._state_time and match(self._state_time, log.columns)
        found, names = [], []
        for name in lab.names:
            if column := Signal("x", name).column(log):
                unit = self._units.get(name, "")
                check_unit(name, log.units.get(column, ""), "the lab sheet", unit, "the observer")
                found.append(lab.read(log, name, column, timed or None))
                names.append(name)
                if column in log.column_notes:
                    self._notes.once(f"Column {column!r}: {log.column_notes[column]}")
        if not found:
            raise unknown_name("column", lab.names[0], log.columns)
        self._notes.once(f"Lab results are read from it for {listing(names)}.")
        for note in log.notes:
            self._notes.once(note)
        return np.vstack(found)

    def _with_news(self, results: Array, now: float) -> Array:
        """Make the results that were just entered due at once."""
        if self._results is None:
            return results
        dues = {tuple(rest): due for due, *rest in self._results.tolist()}
        before = np.array([dues.get(tuple(rest), np.nan) for _, *rest in results.tolist()])
        new, sampled = np.isnan(before), results[:, SAMPLED]
        due = np.where(new & (sampled <= now), np.minimum(results[:, DUE], now), results[:, DUE])
        results[:, DUE] = np.where(new, due, before)
        return results


def _may_pass(error: Exception) -> bool:
    """Tell whether the sheet may just have no results yet."""
    return isinstance(error, OSError) or any(s in str(error) for s in ("no rows of", "is empty"))


def _check_clocks(log: Log, lab: LabSettings) -> None:
    own, other = log.clock, lab.clock
    if own is None or other is None:
        raise NloxError("It and the log each need a time column. Name them with --time A,B.")
    if own.ambiguity:
        raise NloxError(own.ambiguity)
    if own.dated != other.dated or bool(own.unit) != bool(other.unit):
        raise NloxError("Its times are of another kind than the log's. Write both in one way.")
    if own.zoned != other.zoned:
        raise NloxError("Only one of it and the log gives a time zone. Pass --timezone.")
