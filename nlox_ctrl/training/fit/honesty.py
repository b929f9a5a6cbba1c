"""Warns when a held-out error says nothing: nothing was learned, or the answer was given away."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nlox_ctrl.core.arrays import Array, delayed
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer.model import Model
from nlox_ctrl.training.data.records import constant
from nlox_ctrl.training.data.segments import Rows

_CHECKED_ROWS, _LEAST_ROWS = 400, 10
# The share of a label's variance that a copy, rounded or in another unit, leaves unexplained.
_COPY = 1e-6
# Shares of the labels' own spread.
_NO_BETTER, _FLAT = 0.92, 0.05


def copied_labels(runs: Sequence[Trajectory]) -> list[str]:
    """Warn of each state that is only a signal which the observer reads, perhaps rescaled.

    A state with a sensor of its own name is meant to be measured, if other states are not, and if
    that sensor also has values between the labels.
    """
    first, read, labels, count = runs[0], [], [], 0
    for run in runs:
        rows = np.flatnonzero(~np.isnan(run.x).all(axis=1))
        rows = rows[:: max(len(rows) // _CHECKED_ROWS, 1)]
        before = np.where((rows > 0)[:, None], delayed(run.u)[rows], np.nan)
        read.append(np.hstack([run.y[rows], before]))
        labels.append(run.x[rows])
        if (count := count + len(rows)) >= _CHECKED_ROWS:
            break
    names, signals, copies = first.y_names + first.u_names, np.concatenate(read), {}
    for state, label in zip(first.x_names, np.concatenate(labels).T, strict=True):
        if (found := _copies(signals, label)).any():
            copies[state] = int(found.argmax())

    def meant(state: str, j: int) -> bool:
        if names[j] != state or len(copies) == len(first.x_names) or j >= len(first.y_names):
            return False
        gaps = np.isnan(first.y[:, j])
        return not gaps.any() or (gaps != np.isnan(first.x[:, first.x_names.index(state)])).any()

    return [
        f"The state {state!r} is a copy of the signal {names[j]!r}, which the observer reads, so "
        "its small error proves nothing. Leave that signal out, unless it is measured in service."
        for state, j in copies.items()
        if not meant(state, j)
    ]


def _copies(signals: Array, label: Array) -> Array:
    """Tell for each column whether the label lies on a straight line in it."""
    both = ~np.isnan(signals) & ~np.isnan(label)[:, None]
    count = both.sum(axis=0)
    a, b = (np.where(both, values, 0.0) for values in (signals, label[:, None]))
    moving = np.ones(len(count), bool)
    for values in (a, b):
        size = np.abs(values).max(axis=0, initial=1e-300)
        values[:] = (values - values.sum(axis=0) / np.maximum(count, 1)) * both / size
        moving &= np.abs(values).max(axis=0, initial=0) > 1e-12
    aa, bb, ab = ((p * q).sum(axis=0) for p, q in ((a, a), (b, b), (a, b)))
    return moving & (count >= _LEAST_ROWS) & (ab**2 > (1 - _COPY) * aa * bb)


def learned_nothing(errors: Array, rows: Rows, model: Model) -> list[str]:
    """Warn of states that are estimated no better than by their mean, given held-out errors."""
    truth = rows.targets("x", model.x.mean, model.x.scale)
    settled = rows.age >= min(model.warmup, np.median(rows.age))
    causes: dict[str, list[str]] = {"fixed": [], "flat": [], "poor": []}
    for j, name in enumerate(model.signals.x.names):
        known = settled & ~np.isnan(errors[:, j])
        label, error = truth[known, j], errors[known, j]
        if constant(model.x)[j]:
            causes["fixed"].append(name)
        elif len(label) >= _LEAST_ROWS and error @ error > _NO_BETTER**2 * (label @ label):
            causes["flat" if np.std(label + error) < _FLAT else "poor"].append(name)
    advice = (
        "The labels may be noise or out of step with the signals, or the signals may not reveal "
        "them. Check the columns and their times, or add a sensor."
    )
    sentences = {
        "fixed": "The labels of {} never change, so the estimate is a constant. Check the column.",
        "flat": "Nothing was learned of {}: the estimate is nearly constant. " + advice,
        "poor": "Nothing was learned of {}: on held-out rows the estimate is about as far off as "
        "the mean of the labels, or further. " + advice,
    }
    return [sentences[cause].format(listing(names)) for cause, names in causes.items() if names]
