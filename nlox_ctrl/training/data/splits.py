"""Splits into training and validation rows that do not leak between neighbouring samples."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from nlox_ctrl.training.data.records import Mask, Record

# A held-out block is run from this many rows earlier, so that the filters have settled.
LEAD_IN = 3000
# A single fold holds out one part in this many.
ONE_IN = 10
# Several folds forward in time hold out this share of the labels between them.
_FORWARD_SHARE = 0.6


@dataclass(frozen=True, eq=False)
class Split:
    training: list[Record]
    validation: list[Record]


def split(records: list[Record], folds: int) -> list[Split]:
    """Return up to `folds` splits.

    Whole runs are held out where there are enough. Else each fold holds out a block of the log
    and trains on what came before it, since a plant drifts and is estimated in its future.
    """
    if whole_runs_serve(records):
        return deal_runs(records, ONE_IN if folds == 1 else max(folds, 4), folds)
    width = 1 / ONE_IN if folds == 1 else min(_FORWARD_SHARE / folds, 0.2)
    places = label_places(records)
    total = sum(int(record.labelled.sum()) for record in records)
    edges = np.unique(np.ceil((1 - width * np.arange(folds + 1)) * total).clip(2, None))[::-1]
    edges = edges if len(edges) > 1 else np.array([total, total - 1])
    return [
        hold_out(records, [(start <= p) & (p < stop) for p in places], [p < start for p in places])
        for stop, start in pairwise(edges)
    ]


def whole_runs_serve(records: list[Record]) -> bool:
    labels = _labels(records)
    return bool(np.count_nonzero(labels) >= 3 and labels.max() <= 0.5 * labels.sum())


def deal_runs(records: list[Record], parts: int, wanted: int) -> list[Split]:
    """Deal whole runs into `parts`, and return the first `wanted` ways to hold one out."""
    labels = _labels(records)
    parts = min(parts, int(np.count_nonzero(labels)))
    rank = np.argsort(np.argsort(-labels, kind="stable"), kind="stable")
    # Counting from the far end keeps the largest runs for training.
    owned = list(zip(records, (-1 - rank) % parts, strict=True))
    return [
        Split(
            [r for r, owner in owned if owner != part], [r for r, owner in owned if owner == part]
        )
        for part in range(min(parts, wanted))
    ]


def label_places(records: list[Record]) -> list[np.ndarray]:
    """Return, for each row, the number of the last label up to it, counted over all records."""
    labels = _labels(records)
    before = zip(records, labels.cumsum() - labels, strict=True)
    return [(start + record.labelled.cumsum() - 1).clip(0) for record, start in before]


def hold_out(records: list[Record], held: list[Mask], allowed: list[Mask]) -> Split:
    """Validate on the `held` rows. Train on the `allowed` ones, less a gap beside each block."""
    training, validation = [], []
    for record, mask, kept in zip(records, held, allowed, strict=True):
        kept, labelled = kept & record.scored, record.labelled
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            labels = np.flatnonzero(labelled[start:stop])
            gap = min(max(np.ptp(labels) // 10 if len(labels) else 0, 2), 200)
            kept[max(start - gap, 0) : stop + gap] = False
            lead_in = min(start, LEAD_IN)
            block = record.cut(start - lead_in, stop)
            validation.append(replace(block, scored=np.arange(len(block)) >= lead_in))
        if kept.any():
            training.append(replace(record, scored=kept))
    return Split(training, validation)


def _labels(records: list[Record]) -> np.ndarray:
    return np.array([np.count_nonzero(record.labelled) for record in records])
