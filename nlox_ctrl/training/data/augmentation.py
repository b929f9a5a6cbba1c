"""Changed copies of segments, which teach what the runs hold too little of."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.training.data.records import Record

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
    signals say; given a few cuts, it would learn those.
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
