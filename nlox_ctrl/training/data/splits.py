"""Splits into training and validation rows that do not leak between neighbouring samples."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nlox_ctrl.core.arrays import Mask
from nlox_ctrl.core.splits import held_out
from nlox_ctrl.training.data.records import Record

# A held-out block is run from this many rows earlier, so that the filters have settled.
LEAD_IN = 3000


@dataclass(frozen=True, eq=False)
class Split:
    training: list[Record]
    validation: list[Record]


def split(records: list[Record], parts: int, folds: int = 1, repeats: int = 0) -> list[Split]:
    """Return the records as `held_out` divides them."""
    found = held_out([record.labelled for record in records], parts, folds, repeats)
    return [_divided(records, *masks) for masks in found]


def _divided(records: list[Record], held: list[Mask], allowed: list[Mask]) -> Split:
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
