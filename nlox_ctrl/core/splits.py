"""Chooses the rows that are held out, so that neighbouring samples do not leak.

Runs are given as masks of their labelled rows. Whole runs are held out where there are enough, and
else blocks of rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nlox_ctrl.core.arrays import Mask

# Folds forward in time hold out at most these shares of the labels: all together, and each.
_FORWARD_SHARE, _WIDEST_BLOCK = 0.6, 0.2


class Holdout(NamedTuple):
    """For each run, the rows that are `held` out, and those that may be `trained` on."""

    held: list[Mask]
    trained: list[Mask]


def held_out(
    labelled: Sequence[Mask], parts: int, folds: int = 1, repeats: int = 0
) -> list[Holdout]:
    """Return up to `folds` ways to hold out about one of so many `parts` of the labels.

    A fold of blocks trains on what came before its block, since a plant drifts and service comes
    later. With `repeats`, one fold has that many blocks spread over the runs instead.
    """
    counts = np.array([np.count_nonzero(mask) for mask in labelled])
    if whole_runs_serve(labelled):
        parts = min(parts, int(np.count_nonzero(counts)))
        rank = np.argsort(np.argsort(-counts, kind="stable"), kind="stable")
        # Counting from the far end keeps the largest runs for training.
        owned = list(zip(labelled, (-1 - rank) % parts, strict=True))
        return [
            _all_but([np.full(len(mask), owner == part) for mask, owner in owned])
            for part in range(min(parts, folds))
        ]
    # For each row, the number of the last label up to it.
    total, before = int(counts.sum()), zip(labelled, counts.cumsum() - counts, strict=True)
    places = [(start + mask.cumsum() - 1).clip(0) for mask, start in before]
    if repeats:
        return [
            _all_but([(p * parts * repeats // total - parts // 2) % parts == 0 for p in places])
        ]
    width = min(1 / parts, _FORWARD_SHARE / folds, _WIDEST_BLOCK)
    edges = np.unique(np.ceil((1 - width * np.arange(folds + 1)) * total).clip(2, None))[::-1]
    edges = edges if len(edges) > 1 else np.array([total, total - 1])
    return [
        Holdout([(start <= p) & (p < stop) for p in places], [p < start for p in places])
        for stop, start in pairwise(edges)
    ]


def whole_runs_serve(labelled: Sequence[Mask]) -> bool:
    counts = np.array([np.count_nonzero(mask) for mask in labelled])
    return bool(np.count_nonzero(counts) >= 3 and counts.max() <= 0.5 * counts.sum())


def before_last_block(rows: int) -> int:
    """Return how many rows of one run are trained on, when its end is held out."""
    return max(int(held_out([np.ones(rows, bool)], 1)[0].trained[0].sum()), min(rows, 2))


def _all_but(held: list[Mask]) -> Holdout:
    return Holdout(held, [~mask for mask in held])
