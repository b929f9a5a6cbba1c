"""Cold starts: runs cut into segments, and laid end to end."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array, delayed
from nlox_ctrl.tape.recorder import Tape
from nlox_ctrl.tape.runtime import Program, Starts
from nlox_ctrl.training.data.records import MANY_RUNS, Record
from nlox_ctrl.training.data.table import Floats

LONGEST_SEGMENT = 12_000
_ENOUGH_RUNS = 200
_ROWS_AT_ONCE = 100_000


def draw_segments(
    records: Sequence[Record], rng: np.random.Generator, least: int = 0, most: int = 10**9
) -> list[Record]:
    """Return the runs themselves and stretches that start in mid-run, in random order.

    An observer is switched on at any time, so it has to learn both. Few runs are repeated up to
    `least` rows, each time with new stretches; of many, some `most` rows are taken.
    """
    # Rows after the last scored one teach nothing.
    ends = [(record, len(record) - int(record.scored[::-1].argmax())) for record in records]
    pieces = [
        record.cut(start, min(start + LONGEST_SEGMENT, end))
        for record, end in ends
        for start in range(0, end, LONGEST_SEGMENT)
    ]
    lengths = np.array([len(piece) for piece in pieces])
    many = len(pieces) >= MANY_RUNS
    # A network can overfit a few hundred starts. Fresh stretches of the runs prevent that.
    extra = lengths.sum() * (np.clip(_ENOUGH_RUNS / len(pieces), 0.15, 1.0) if many else 2.0)
    shares = (0.2, 0.8) if many else (0.05, 0.5)
    totals = lengths.cumsum()
    segments: list[Record] = []
    for _ in range(max(1, round(least / (lengths.sum() + extra)))):
        segments += pieces
        left = extra
        while left > 0:
            piece = pieces[totals.searchsorted(rng.uniform(0, totals[-1]))]
            length = max(int(len(piece) * rng.uniform(*shares)), min(len(piece) - 1, 80), 1)
            start = int(rng.integers(min(1, len(piece) - length), len(piece) - length + 1))
            segments.append(piece.cut(start, start + length, from_start=False))
            left -= length
    shuffled = [segments[i] for i in rng.permutation(len(segments)) if segments[i].labelled.any()]
    return shuffled[: 1 + int(np.searchsorted(np.cumsum([len(e) for e in shuffled]), most))]


@dataclass(frozen=True, eq=False)
class Rows:
    """Segments laid end to end."""

    segments: Sequence[Record]

    @cached_property
    def starts(self) -> Starts:
        return np.cumsum([0, *map(len, self.segments)])

    @cached_property
    def age(self) -> NDArray[np.int32]:
        """Samples since each row's cold start."""
        starts = self.starts.astype(np.int32)
        return np.arange(starts[-1], dtype=np.int32) - np.repeat(starts[:-1], np.diff(starts))

    @cached_property
    def from_start(self) -> NDArray[np.bool_]:
        return np.repeat([segment.from_start for segment in self.segments], np.diff(self.starts))

    def targets(self, signal: str, mean: Array, scale: Array) -> Floats:
        """Return "x" or "y", standardised, with NaN in the rows that are not scored."""
        tables = []
        for batch in self.batches(_ROWS_AT_ONCE):
            values = np.concatenate([getattr(segment, signal) for segment in batch.segments])
            scored = np.concatenate([segment.scored for segment in batch.segments])[:, None]
            tables.append(np.where(scored, (values - mean) / scale, np.nan).astype(np.float32))
        return np.concatenate(tables)

    def batches(self, size: int) -> Iterator[Rows]:
        """Yield the segments in groups of about `size` rows."""
        starts, first = self.starts, 0
        while first < len(self.segments):
            last = max(int(np.searchsorted(starts, starts[first] + size)), first + 1)
            yield Rows(self.segments[first:last])
            first = last

    def within(self, size: int) -> Rows:
        """Return the first segments, with about `size` rows."""
        return next(self.batches(size))

    def play(self, tape: Tape, dtype: type = np.float32) -> Any:
        """Return a tape's outputs for every row, a batch at a time to bound the memory."""
        program, at = Program(tape), 0
        out: NDArray[Any] = np.empty((self.starts[-1], program.width), dtype)
        for batch in self.batches(_ROWS_AT_ONCE):
            y = np.concatenate([segment.y for segment in batch.segments])
            u_prev = delayed(np.concatenate([segment.u for segment in batch.segments]))
            u_prev[batch.starts[:-1]] = np.nan
            out[at : at + len(y)] = program.run(y, u_prev, batch.starts)
            at += len(y)
        return out
