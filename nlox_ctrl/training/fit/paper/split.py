"""The split of the paper's structure.

A checkpoint holds a hash of the rows that it was trained on, so this must stay as it is.
"""

from __future__ import annotations

from nlox_ctrl.training.data.records import Record, count_labels
from nlox_ctrl.training.data.splits import (
    Split,
    deal_runs,
    hold_out,
    label_places,
    whole_runs_serve,
)


def paper_split(records: list[Record]) -> Split:
    """Hold out a tenth of many runs or labels, else a fifth: whole runs, or long blocks."""
    labels = count_labels(records)
    parts = 10 if labels >= 100_000 or (len(records) >= 20 and labels >= 1000) else 5
    if whole_runs_serve(records):
        return deal_runs(records, parts, 1)[0]
    blocks = parts * (1 + min(labels // 50_000, 7))
    held = [(p * blocks // labels - parts // 2) % parts == 0 for p in label_places(records)]
    return hold_out(records, held, [~mask for mask in held])
