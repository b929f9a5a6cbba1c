"""Cold starts: runs cut into segments, augmented, and laid end to end.

Group 0 holds the settled rows. Then come the younger rows of runs from their real start, and those
of runs started in mid-run. The last group holds the rows in and after a gap that was added.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array, Floats, delayed
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.tape.program import Interpreter, Starts
from nlox_ctrl.tape.recorder import Tape
from nlox_ctrl.training.data.records import MANY_RUNS, Record

_AGES = np.array([1, 3, 8, 20, SETTLED_FROM])
TRANSIENT_GROUPS = tuple(range(1, 1 + len(_AGES)))
# A cold start in mid-run counts less, so that it does not blur what is known of real starts.
PRIORITY = np.repeat([1.0, 0.1, 1.0], [1 + len(_AGES), len(_AGES), 1])
GAP_GROUP = len(PRIORITY) - 1


def age_groups(rows: Rows, lag: int = 0) -> NDArray[np.uint8]:
    """A row is settled only once a memory of `lag` samples has filled, too."""
    age, lengths = rows.age, np.diff(rows.starts)
    gapped = np.repeat([segment.gapped for segment in rows.segments], lengths)
    young = np.searchsorted(_AGES[:-1], age, side="right")
    cold = 1 + young + len(_AGES) * (gapped | ~rows.from_start)
    return np.where(age < SETTLED_FROM + lag, cold, GAP_GROUP * gapped).astype(np.uint8)


@dataclass(frozen=True, eq=False)
class Table:
    """Segments laid end to end. `first` is 1 at a cold start; errors are weighed by `groups`."""

    features: Floats
    targets: Floats
    first: Floats
    groups: NDArray[np.uint8]

    def __post_init__(self) -> None:
        # The kernels would be compiled again for another memory layout, such as a DataFrame's.
        for name in ("features", "targets"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name)))

    @cached_property
    def labelled(self) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(self.targets).all(axis=1))

    def part(self, rows: slice | NDArray[np.int64]) -> Table:
        return Table(self.features[rows], self.targets[rows], self.first[rows], self.groups[rows])


_TRANSIENT = 16


def with_transients(
    segments: Sequence[Record], rng: np.random.Generator, share: float
) -> list[Record]:
    """Repeat the first rows of each run: they are few, hard, and most of the whole-run error."""
    starts = [s.cut(0, _TRANSIENT) for s in segments if s.from_start and not s.gapped]
    starts = [start for start in starts if start.labelled.any()]
    if not starts or not share:
        return list(segments)
    together = [*segments] + starts * round(
        share * sum(map(len, segments)) / (_TRANSIENT * len(starts))
    )
    return [together[i] for i in rng.permutation(len(together))]


def chopped(
    segments: Sequence[Record], rng: np.random.Generator, shortest: float, rows: float
) -> list[Record]:
    """Cut segments to between `shortest` and ten times that, again and again up to `rows` rows.

    Given a few long runs, a network would learn the time since their start in place of what the
    signals say; given only a few cuts, it would memorise those.
    """
    pieces = []
    for segment in itertools.cycle(segments):
        if rows <= 0:
            break
        start = 0
        while start < len(segment):
            stop = start + int(shortest * 10 ** rng.uniform())
            piece, start = segment.cut(start, stop, segment.from_start and not start), stop
            if piece.labelled.any():
                pieces.append(piece)
                rows -= len(piece)
    return [pieces[i] for i in rng.permutation(len(pieces))]


def some_with_gaps(
    segments: Sequence[Record], rng: np.random.Generator, share: float
) -> list[Record]:
    """Give a share of the segments gaps, so that a network learns to bridge them."""
    return [with_gaps(s, rng) if share and rng.uniform() < share else s for s in segments]


def with_gaps(segment: Record, rng: np.random.Generator, inputs_too: bool = False) -> Record:
    """Take measurements out as plants do: scattered, in outages, or down to a slower rate."""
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
    return replace(segment, y=y, u=u, gapped=True)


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
        program, at = Interpreter(tape), 0
        out: NDArray[Any] = np.empty((self.starts[-1], program.width), dtype)
        for batch in self.batches(_ROWS_AT_ONCE):
            y = np.concatenate([segment.y for segment in batch.segments])
            u_prev = delayed(np.concatenate([segment.u for segment in batch.segments]))
            u_prev[batch.starts[:-1]] = np.nan
            out[at : at + len(y)] = program.run(y, u_prev, batch.starts)
            at += len(y)
        return out
