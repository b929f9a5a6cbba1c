"""The runs of an observer's excerpt, its error on runs, and where those lie among its data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.spatial import KDTree

from nlox_ctrl.blocks.excerpt import Excerpt
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.arrays import Array, Mask
from nlox_ctrl.core.metrics import limits, score
from nlox_ctrl.core.signals import RANGE_MARGIN
from nlox_ctrl.core.trajectory import Trajectory, with_values
from nlox_ctrl.observer import Observer

# An excerpt of long runs has at least so many stretches, of so many rows.
_STRETCHES, _SHORTEST = 10, 100
# Rows are matched in windows of this length. A stretch matches if this share of its windows do.
_WINDOW, _SAME = 8, 0.9
_CHECKSUMS = 100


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


def checksums(runs: Sequence[Trajectory]) -> list[int]:
    """Return hashes that identify these runs, and from which no row can be recovered."""
    runs = [run for run in runs if len(run) >= _WINDOW]
    starts = np.cumsum([0, *(len(run) - _WINDOW + 1 for run in runs)])
    rows = np.unique(np.linspace(0, starts[-1] - 1, _CHECKSUMS * bool(runs), dtype=int))
    places = zip(rows, starts.searchsorted(rows, side="right") - 1, strict=True)
    return [int(_checksums(runs[k][row - starts[k] :][:_WINDOW])[-1]) for row, k in places]


def share_found(known: Sequence[int], runs: Sequence[Trajectory]) -> float:
    """Return the share of some data's `checksums` that the runs hold, however they were cut."""
    return float(np.isin(known, np.concatenate([_checksums(run) for run in runs])).mean())


def _checksums(run: Trajectory) -> NDArray[np.int64]:
    # Single precision forgives the last digits of a text file, and JSON holds 48 bits.
    values = np.nan_to_num(read_by(run), nan=1e38).clip(-1e38, 1e38).astype(np.float32) + 0.0
    return (_fingerprints(values.view(np.int32).astype(float)) % 2**48).astype(np.int64)


def _fingerprints(codes: Array) -> NDArray[np.uint64]:
    """Return a number for each row, which depends on it and on the rows just before it."""
    factors = np.random.PCG64(0).random_raw(codes.shape[1] + _WINDOW)
    rows = (2 * codes.clip(-1e18, 1e18)).astype(np.int64).view(np.uint64) @ factors[_WINDOW:]
    return np.asarray(np.convolve(rows, factors[:_WINDOW] | 1)[: len(rows)], np.uint64)


# A range that falls short by more than this share of another does not cover it.
SHORTFALL = 0.1
_BLOCKS, _NEIGHBOURS = 5, 3000


def rmse(observer: Observer, runs: Sequence[Trajectory]) -> Array:
    """Return each state's error once settled, or whole in short runs; NaN with no labels."""
    x = observer.signals.x
    estimates = [observer.run(run.y, run.u) for run in runs]
    return score(estimates, [run.x for run in runs], x.span, x.periods, x.vectors).usual_rmse


def count_labels(runs: Sequence[Trajectory]) -> int:
    return sum(int((~np.isnan(run.x).all(axis=1)).sum()) for run in runs)


def labelled_at(runs: Sequence[Trajectory], masks: Sequence[Mask]) -> list[Trajectory]:
    """Return the runs with labels in these rows alone. Those with none are left out."""
    pairs = zip(runs, masks, strict=True)
    blanked = [with_values(run, x=np.where(mask[:, None], run.x, np.nan)) for run, mask in pairs]
    return [run for run in blanked if count_labels([run])]


def read_by(run: Trajectory) -> Array:
    return np.hstack([run.y, run.u])


def trained_range(observer: Observer) -> tuple[Array, Array, Array]:
    """Return the limits and the range of y and u. An angle has no limits."""
    low, high, span, periods = (
        np.concatenate([getattr(group, name) for group in observer.signals[:2]])
        for name in ("low", "high", "span", "periods")
    )
    return np.where(periods > 0, np.nan, low), np.where(periods > 0, np.nan, high), span


def outside(observer: Observer, run: Trajectory) -> Mask:
    """Tell for each row whether a signal is outside the observer's training range."""
    (low, high, span), values = trained_range(observer), read_by(run)
    return np.asarray((np.maximum(low - values, values - high) > RANGE_MARGIN * span).any(axis=1))


def exceeded(observer: Observer, runs: Sequence[Trajectory]) -> Mask:
    """Tell for each of y and u whether the runs leave its training range."""
    (low, high, span), (least, most) = trained_range(observer), limits(list(map(read_by, runs)))
    return np.maximum(low - least, most - high) > RANGE_MARGIN * span


def uncovered(observer: Observer, runs: Sequence[Trajectory]) -> Mask:
    """Tell for each of y and u whether the runs leave out a part of its training range."""
    (low, high, span), (least, most) = trained_range(observer), limits(list(map(read_by, runs)))
    return np.maximum(least - low, high - most) > SHORTFALL * span


def near(old: Sequence[Trajectory], new: Sequence[Trajectory]) -> list[Mask]:
    """Tell for each old row whether its signals could have come from the new runs.

    They could if they are as close to a new row as one part of the new runs is to the others.
    """
    rows = [np.concatenate([read_by(run) for run in runs]) for runs in (old, new)]
    rows[1] = rows[1][:: 1 + len(rows[1]) // _NEIGHBOURS]
    old_rows, new_rows = map(_gaps_closed, rows)
    spread = np.concatenate([old_rows, new_rows]).std(axis=0)
    old_rows, new_rows = (
        values / np.where(spread > 0, spread, 1) for values in (old_rows, new_rows)
    )
    blocks = np.array_split(np.arange(len(new_rows)), _BLOCKS)
    apart = [KDTree(np.delete(new_rows, b, axis=0)).query(new_rows[b])[0] for b in blocks]
    reach = np.quantile(np.concatenate(apart), 0.95)
    distance = KDTree(new_rows).query(old_rows)[0]
    return np.split(distance <= reach, np.cumsum([len(run) for run in old])[:-1])


def _gaps_closed(rows: Array) -> Array:
    closed, at = np.zeros_like(rows), np.arange(len(rows))
    for j, known in enumerate(~np.isnan(rows.T)):
        if known.any():
            closed[:, j] = np.interp(at, at[known], rows[known, j])
    return closed
