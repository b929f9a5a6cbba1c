"""Makes an observer's excerpt of its runs, and reads it back as runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.trajectory import Trajectory, with_values
from nlox_ctrl.observer.excerpt import Excerpt
from nlox_ctrl.observer.model import Model

# An excerpt of long runs has at least so many stretches, of so many rows.
_STRETCHES, _SHORTEST = 10, 100
# Rows count as the same when this many in a row are, and a stretch when this share of it is.
_WINDOW, _SAME = 8, 0.9


def with_excerpt(
    model: Model, groups: Sequence[Sequence[Trajectory]], rows: int, total: int | None = None
) -> Model:
    """Return the model with up to `rows` rows of the runs, in equal shares from the `groups`."""
    chosen: list[Trajectory] = []
    sizes = [count_rows(runs) for runs in groups]
    for place, i in enumerate(np.argsort(sizes) if model.parts else ()):
        chosen += stretches(groups[i], (rows - count_rows(chosen)) // (len(groups) - place))
    tables = [np.hstack([run.y, run.u, run.x]) for run in chosen]
    return replace(model, excerpt=Excerpt.of(tables, total or sum(sizes)) if tables else None)


def count_rows(runs: Sequence[Trajectory]) -> int:
    return sum(map(len, runs))


def stretches(runs: Sequence[Trajectory], rows: int) -> list[Trajectory]:
    """Return the runs that hold labels, or evenly spread stretches with up to `rows` rows."""
    pieces = [run for run in runs if not np.isnan(run.x).all()]
    if count_rows(pieces) <= rows:
        return pieces
    longest = max(rows // _STRETCHES, _SHORTEST)
    pieces = [
        run[cut[0] : cut[1]]
        for run in pieces
        for cut in sliding_window_view(
            np.linspace(0, len(run), 1 - len(run) // -longest, dtype=int), 2
        )
    ]
    pieces = [piece for piece in pieces if not np.isnan(piece.x).all()]
    count = min(len(pieces), len(pieces) * rows // count_rows(pieces))
    while True:
        chosen = [pieces[int((i + 0.5) * len(pieces) / count)] for i in range(count)]
        if count_rows(chosen) <= rows:
            return chosen
        count = count * 9 // 10


def as_trajectories(excerpt: Excerpt, like: Trajectory) -> list[Trajectory]:
    """Return the stretches as runs with the names and the sample time of `like`."""
    edges = np.cumsum([len(like.y_names), len(like.u_names)])
    groups = (np.hsplit(table, edges) for table in excerpt.stretches())
    return [with_values(like, y=y, u=u, x=x) for y, u, x in groups]


def found_in(excerpt: Excerpt, runs: Sequence[Trajectory]) -> NDArray[np.bool_]:
    """Tell for each stretch whether the runs hold it, however they were cut."""
    read = len(runs[0].y_names + runs[0].u_names)
    own = _fingerprints(excerpt.codes[:, :read])
    given = [_fingerprints(excerpt.encode(np.hstack([run.y, run.u]))) for run in runs]
    held = np.isin(own, np.concatenate(given))
    parts = np.split(held, excerpt.lengths.cumsum()[:-1].astype(int))
    return np.array([part[min(_WINDOW, len(part)) - 1 :].mean() >= _SAME for part in parts])


def _fingerprints(codes: Array) -> NDArray[np.uint64]:
    """Return a number for each row, which depends on it and on the rows just before it."""
    factors = np.random.default_rng(0).integers(2**63, size=codes.shape[1] + _WINDOW, dtype="u8")
    rows = (2 * codes.clip(-1e18, 1e18)).astype(np.int64).view(np.uint64) @ factors[_WINDOW:]
    return np.asarray(np.convolve(rows, factors[:_WINDOW] | 1)[: len(rows)], np.uint64)
