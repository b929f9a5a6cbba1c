"""Knows the rows that a new file or stream sends again."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.live.notes import Notes

_OPENING = 20
_REMEMBERED = 3


def digest(row: str) -> str:
    """Return what tells a row from others. A state keeps that, and not the plant's data."""
    return hashlib.sha256(row.encode(errors="replace")).hexdigest()[:16]


@dataclass
class Replay:
    """It knows rows by the `digest` of their text, so it works with any clock, and with none.

    Attributes:
        openings: The first rows of the first file or stream, and of the latest ones.
        counts: For each of these, the rows that were read since its start.
        waiting: The rows of a new stream, while they are those of an opening.
        skip: How many more rows were read before.
    """

    openings: list[list[str]] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    last: str = ""
    waiting: list[str] | None = None
    skip: int = 0

    def begin(self) -> None:
        """Say that a file or a stream starts."""
        self.waiting, self.skip = [], 0

    def new(self, rows: list[str], timed: bool, notes: Notes) -> list[str]:
        """Return those of the rows that are new."""
        if self.waiting is not None:
            rows = self._compared(self.waiting + rows, notes)
        if self.skip and rows:
            old = min(self.skip, len(rows))
            # Streams that overlapped were counted twice, but a row with a time is unique.
            if timed and self.last in (digests := list(map(digest, rows[:old]))):
                self.skip = old = digests.index(self.last) + 1
            self.skip -= old
            if not self.skip and digest(rows[old - 1]) != self.last:
                raise NloxError(
                    "It starts like the log that was read before, but does not lead to the last "
                    "row of that. For another log, use another --state."
                )
            rows = rows[old:]
        for k, opening in enumerate(self.openings if rows else []):
            opening += map(digest, rows[: _OPENING - len(opening)])
            self.counts[k] += len(rows)
        self.last = digest(rows[-1]) if rows else self.last
        return rows

    def _compared(self, rows: list[str], notes: Notes) -> list[str]:
        first = list(map(digest, rows[:_OPENING]))
        alike = [k for k, o in enumerate(self.openings) if first[: len(o)] == o[: len(first)]]
        # An idle plant, logged with no times, starts every file in the same way.
        alike = [k for k in alike if self.openings[k] != self.openings[k][:1] * _OPENING]
        if not rows or (alike and len(rows) < len(self.openings[alike[0]])):
            self.waiting = rows
            return []
        self.waiting = None
        if alike:
            self.skip = self.counts[alike[0]]
            notes.always("It starts with rows that were read before. They are not repeated.")
        else:
            del self.openings[1 : 1 - _REMEMBERED], self.counts[1 : 1 - _REMEMBERED]
            self.openings.append([])
            self.counts.append(0)
        return rows
