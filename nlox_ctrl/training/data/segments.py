"""Cold starts: runs cut into segments, with gaps added on request, and laid end to end."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.shapes import Array, delayed
from nlox_ctrl.tape.recorder import Tape
from nlox_ctrl.tape.runtime import Program, Starts
from nlox_ctrl.training.data.records import MANY_RUNS, Record
from nlox_ctrl.training.engines.compiled.fastmath import Floats, f32

LONGEST_SEGMENT = 12_000
TRANSIENT = 16
_ENOUGH_RUNS = 200
_ROWS_AT_ONCE = 100_000


def draw_segments(
    records: Sequence[Record], rng: np.random.Generator, least: int = 0, most: int = 10**9
) -> list[Record]:
    """Return the runs themselves and stretches that start in mid-run, in random order.

    An observer is switched on at any time, so it has to learn both. Few runs are repeated up to
    `least` rows, each time with new stretches; of many, some `most` rows are taken.
    """
    pieces = [
        record.cut(start, start + LONGEST_SEGMENT)
        for record in records
        for start in range(0, len(record), LONGEST_SEGMENT)
    ]
    lengths = np.array([len(piece) for piece in pieces])
    many = len(pieces) >= MANY_RUNS
    # A network can learn a few hundred starts by heart. Fresh stretches of the runs prevent that.
    extra = lengths.sum() * (np.clip(_ENOUGH_RUNS / len(pieces), 0.15, 1.0) if many else 2.0)
    shares = (0.2, 0.8) if many else (0.05, 0.5)
    ends = lengths.cumsum()
    segments: list[Record] = []
    for _ in range(max(1, round(least / (lengths.sum() + extra)))):
        segments += pieces
        left = extra
        while left > 0:
            piece = pieces[ends.searchsorted(rng.uniform(0, ends[-1]))]
            length = max(int(len(piece) * rng.uniform(*shares)), min(len(piece) - 1, 80), 1)
            start = int(rng.integers(min(1, len(piece) - length), len(piece) - length + 1))
            segments.append(piece.cut(start, start + length, from_start=False))
            left -= length
    shuffled = [segments[i] for i in rng.permutation(len(segments)) if segments[i].labelled.any()]
    return shuffled[: 1 + int(np.searchsorted(np.cumsum([len(e) for e in shuffled]), most))]


def with_transients(segments: Sequence[Record], rng: np.random.Generator) -> list[Record]:
    """Repeat the first rows of each run: they are few, hard, and most of the whole-run error."""
    transients = [
        e.cut(0, TRANSIENT) for e in segments if e.from_start and e.labelled[:TRANSIENT].any()
    ]
    if len(transients) < MANY_RUNS:
        return list(segments)
    repeats = round(0.1 * sum(map(len, segments)) / (TRANSIENT * len(transients)))
    together = [*segments] + transients * repeats
    return [together[i] for i in rng.permutation(len(together))]


def some_blanked(
    segments: Sequence[Record], rng: np.random.Generator, share: float
) -> list[Record]:
    """Take scattered measurements out of a share of the segments, for the guard to fill."""

    def blanked(segment: Record) -> Record:
        lost = rng.uniform(size=segment.y.shape) < rng.uniform(0.1, 0.6)
        return replace(segment, y=np.where(lost, np.nan, segment.y), blanked=True)

    return [blanked(e) if share and rng.uniform() < share else e for e in segments]


def chopped(
    segments: Sequence[Record], rng: np.random.Generator, shortest: float, rows: float
) -> list[Record]:
    """Cut segments to between `shortest` and ten times that, again and again up to `rows` rows.

    Given a few long runs, a network would learn the time since their start in place of what the
    signals say; given a few cuts, it would learn those.
    """
    pieces = []
    for segment in itertools.cycle(segments):
        if rows <= 0:
            break
        start, rows = 0, rows - len(segment)
        while start < len(segment):
            stop = start + int(shortest * 10 ** rng.uniform())
            pieces.append(segment.cut(start, stop, segment.from_start and not start))
            start = stop
    return [pieces[i] for i in rng.permutation(len(pieces)) if pieces[i].labelled.any()]


def with_gaps(segment: Record, rng: np.random.Generator, inputs_too: bool = False) -> Record:
    """Blank measurements as plants do: scattered, in bursts, or at a slower rate."""
    y, u = segment.y.copy(), segment.u.copy()
    for start in range(0, len(y), 200):
        for block in (y[start : start + 200], u[start : start + 200])[: 1 + inputs_too]:
            kind = rng.uniform() * (1 if block.base is y else 4)
            if kind < 0.3:
                block[rng.uniform(size=block.shape) < rng.uniform(0.05, 0.6)] = np.nan
            elif kind < 0.65:
                hit = rng.uniform(size=block.shape[1]) < 0.6
                first = int(rng.integers(-20, len(block)))
                block[max(first, 0) : max(first + int(200 ** rng.uniform(0.4, 1)), 0), hit] = np.nan
            elif kind < 0.72 and block.size:
                skipped = np.arange(len(block)) % rng.integers(2, 12) > 0
                block[skipped, rng.integers(block.shape[1])] = np.nan
    return replace(segment, y=y, u=u)


@dataclass(frozen=True, eq=False)
class Rows:
    """Segments laid end to end."""

    segments: Sequence[Record]

    @property
    def starts(self) -> Starts:
        return np.cumsum([0, *map(len, self.segments)])

    @property
    def age(self) -> NDArray[np.int32]:
        """Samples since each row's cold start."""
        return np.concatenate([np.arange(len(e), dtype=np.int32) for e in self.segments])

    @property
    def from_start(self) -> NDArray[np.bool_]:
        return np.concatenate([np.full(len(e), e.from_start) for e in self.segments])

    def targets(self, signal: str, mean: Array, scale: Array) -> Floats:
        """Return "x" or "y", standardised, with NaN in the rows that are not scored."""
        masked = (np.where(e.scored[:, None], getattr(e, signal), np.nan) for e in self.segments)
        return np.concatenate([((values - mean) / scale).astype(f32) for values in masked])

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

    def play(self, tape: Tape, dtype: type = f32) -> Any:
        """Return a tape's outputs for every row, a batch at a time to bound the memory."""
        program, at = Program(tape), 0
        out: NDArray[Any] = np.empty((self.starts[-1], program.width), dtype)
        for batch in self.batches(_ROWS_AT_ONCE):
            y = np.concatenate([segment.y for segment in batch.segments])
            u_prev = np.concatenate([delayed(segment.u) for segment in batch.segments])
            out[at : at + len(y)] = program.run(y, u_prev, batch.starts)
            at += len(y)
        return out
