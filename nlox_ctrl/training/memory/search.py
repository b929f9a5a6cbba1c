"""The linear fit on which further memory is tried, and the test that it must pass."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nlox_ctrl.blocks.linear import filter_bank
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.tape.recorder import Recorder, Value
from nlox_ctrl.training.candidates import play
from nlox_ctrl.training.data.segments import Rows

_RATES = np.geomspace(1, 2**-7, 8, dtype=np.float64)
_MOST_FILTERS, _MOST_ROWS, _MOST_LABELS = 160, 100_000, 4000
LABELS_A_FILTER = 8
# New memory is kept if at most this share of some state's cross-validated squared error is left.
WORTHWHILE = 0.7
RIDGE = 1e-6


class Search:
    """Some labelled rows `at` of the runs, with the `features` that a model reads there.

    `bank` has y and u at every row, through first-order filters: [row][signal][rate].
    """

    def __init__(self, model: Model, rows: Rows) -> None:
        # Each run once: copies and stretches of it would put a label into both halves.
        runs = dict.fromkeys(segment for segment in rows.segments if segment.from_start)
        self.rows = rows = Rows(list(runs) or rows.segments[:1]).within(_MOST_ROWS)
        signals = len(model.y.names) + len(model.u.names)
        rates = _RATES[:: -(-len(_RATES) * signals // _MOST_FILTERS)]

        def wanted(model: Model, ops: Recorder) -> Value:
            sample = model.front(ops).sample
            return ops.concat([filter_bank(ops, sample, rates), sample.rotating])

        played, age = play(replace(model, latent=None), rows, wanted), rows.age
        bank = played[:, : len(rates) * (signals + len(model.delays))]
        bank = bank.reshape(len(played), len(rates), -1)[..., :signals]
        self.bank = np.ascontiguousarray(bank.transpose(0, 2, 1))
        self.labels = rows.targets("x", model.x.mean, model.x.scale)
        labelled = ~np.isnan(self.labels).all(axis=1)
        # The older half, since a long memory needs a long past.
        oldest = max(np.median(age[labelled]) if labelled.any() else 0, SETTLED_FROM)
        at = np.flatnonzero(labelled & (age >= min(oldest, 300)))
        self.at = at[:: 1 + len(at) // _MOST_LABELS]
        self.features, self.targets = (t[self.at].astype(np.float64) for t in (played, self.labels))

    def gain(self, further: Array) -> float:
        """Return the share of a state's squared error that is left with these further features.

        That is for the state which gains most, on the half of the rows where it gains less.
        """
        extended = np.hstack([self.features, further])
        before, after = (_cross_errors(f, self.targets) for f in (self.features, extended))
        # An error this small is rounding, or the ridge's own.
        shares = np.where(before > 1e-5, after / np.maximum(before, 1e-5), 1.0)
        return float(shares.max(axis=0).min())


def solve(design: Array, targets: Array) -> Array:
    gram = design.T @ design + RIDGE * len(design) * np.eye(design.shape[1])
    return np.asarray(np.linalg.solve(gram, design.T @ targets), np.float64)


def with_bias(features: Array) -> Array:
    return np.column_stack([np.ones(len(features)), features])


def _cross_errors(features: Array, targets: Array) -> Array:
    """Return the mean squared error [half][state] of a fit to the other half of the labels."""
    design, errors = with_bias(features), np.zeros((2, targets.shape[1]))
    for j, column in enumerate(targets.T):
        halves = np.array_split(np.flatnonzero(~np.isnan(column)), 2)
        if len(halves[1]) >= 2 * design.shape[1]:
            for i, (held, fitted) in enumerate((halves, halves[::-1])):
                wrong = design[held] @ solve(design[fitted], column[fitted]) - column[held]
                errors[i, j] = np.mean(wrong**2)
    return errors
