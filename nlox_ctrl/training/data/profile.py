"""The few figures of the data on which a plan rests."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.training.data.records import INDEPENDENT_AFTER, Record, count_labels

_SAMPLED_RUNS = 20
_SAMPLED_ROWS = 50_000


@dataclass(frozen=True)
class Profile:
    """`pace` is how many samples the targets take to change. `states` is 0 with no labels."""

    runs: int
    rows: int
    labels: int
    pace: float
    run_length: float
    sensors: int
    inputs: int
    states: int

    @classmethod
    def of(cls, records: Sequence[Record]) -> Profile:
        lengths, first = np.array([len(record) for record in records]), records[0]
        sampled = [(r.x if r.x.shape[1] else r.y)[:_SAMPLED_ROWS] for r in records[:_SAMPLED_RUNS]]
        paces = [_pace([run[:, j] for run in sampled]) for j in range(sampled[0].shape[1])]
        return cls(
            runs=len(records),
            rows=int(lengths.sum()),
            labels=count_labels(records),
            pace=float(np.median(paces)),
            run_length=float(lengths @ lengths / lengths.sum()),
            sensors=first.y.shape[1],
            inputs=first.u.shape[1],
            states=first.x.shape[1],
        )

    @property
    def label_share(self) -> float:
        return self.labels / self.rows

    @property
    def evidence(self) -> float:
        """About how many independent examples the data holds.

        Rows count by how fast the targets move, however they are cut into runs. A run with its
        own start, parameters and drifts counts as a hundred.
        """
        stretches = self.rows / min(self.pace, INDEPENDENT_AFTER)
        return min(max(stretches, 100 * self.runs), 2 * self.labels)


def _pace(columns: list[Array]) -> float:
    """Return the first lag at which a signal has lost half its correlation."""
    known = [(np.flatnonzero(~np.isnan(column)), column) for column in columns]
    filled = [np.interp(np.arange(len(c)), at, c[at]) for at, c in known if len(at)]
    variance, lag = np.var(np.concatenate(filled)) if filled else 0.0, 1
    while variance > 0 and 2 * lag < max(map(len, filled)):
        if np.mean(np.concatenate([(c[lag:] - c[:-lag]) ** 2 for c in filled])) > variance:
            break
        lag = math.ceil(lag * 1.5)
    return lag
