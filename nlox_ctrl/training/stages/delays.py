"""Finds dead times that nobody declared.

First-order filters hold a dead time badly. So each signal is tried at many lags, and a lag is kept
as a delay line if the filters of the delayed signal cut a linear fit's error on unseen rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nlox_ctrl.blocks.linear import filter_bank
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.sample import Delay
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.training.candidates import play
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.job import Job

MOST_DELAYS = 8
# A network bridges shorter ones itself.
_LEAST_LAG = 3
_RATES = np.geomspace(1, 2**-7, 8, dtype=np.float64)
_MOST_FILTERS, _MOST_ROWS, _MOST_LABELS = 160, 100_000, 4000
_LABELS_A_FILTER = 8
# What is left of some state's squared error, on each half of the rows after a fit to the other.
_WORTHWHILE = 0.7
_RIDGE = 1e-6


def add_delay_lines(job: Job) -> None:
    """Settle what a new model reads: delayed signals, and whether each sensor is in a gap."""
    if job.old is None:
        delays = find_delays(job.model, job.rows, job.plan.dead_time)
        job.model = replace(job.model, delays=delays, reads_gaps=job.plan.gaps > 0)


def find_delays(model: Model, rows: Rows, longest: int) -> tuple[Delay, ...]:
    """Return the delays, the most useful first. `model` has none yet."""
    if longest < _LEAST_LAG:
        return ()
    # Each run once: copies and stretches of it would put a label into both halves.
    runs = dict.fromkeys(segment for segment in rows.segments if segment.from_start)
    rows = Rows(list(runs) or rows.segments[:1]).within(_MOST_ROWS)
    search = _Search(replace(model, latent=None), rows)
    delays: list[Delay] = []
    if not len(search.targets):
        return ()
    features, lags = search.bank(0).reshape(len(search.targets), -1), _coarse(longest)
    while len(delays) < MOST_DELAYS and len(features) >= _LABELS_A_FILTER * features.shape[1]:
        fit = _Fit(features, search.targets)
        gains = np.array([fit.gains(search.bank(lag)) for lag in lags])
        index, signal = divmod(int(gains.argmax()), gains.shape[1])
        near = range(lags[max(index - 1, 0)], lags[min(index + 1, len(lags) - 1)] + 1)
        lag = max(near, key=lambda lag: fit.gains(search.bank(lag, signal))[0])
        extended = np.hstack([features, search.bank(lag, signal)[:, 0]])
        before, after = (_cross_errors(f, search.targets) for f in (features, extended))
        # An error this small is rounding, or the ridge's own.
        if not ((after < _WORTHWHILE * before) & (before > 1e-5)).all(axis=0).any():
            break
        features = extended
        delays.append(Delay(signal, lag))
    return tuple(delays)


def _coarse(longest: int) -> list[int]:
    return np.unique(np.geomspace(_LEAST_LAG, longest, 24).round().astype(int)).tolist()


class _Search:
    """Labelled rows, and the filtered signals at any lag before them."""

    def __init__(self, model: Model, rows: Rows) -> None:
        signals = len(model.y.names) + len(model.u.names)
        rates = _RATES[:: -(-len(_RATES) * signals // _MOST_FILTERS)]
        played = play(model, rows, lambda m, ops: filter_bank(ops, m.front(ops).sample, rates))
        played = played.reshape(-1, len(rates), signals)
        self._bank, age = np.ascontiguousarray(played.transpose(0, 2, 1)), rows.age
        targets = rows.targets("x", model.x.mean, model.x.scale)
        labelled = ~np.isnan(targets).all(axis=1)
        # The older half, since a long delay needs a long past.
        oldest = max(np.median(age[labelled]) if labelled.any() else 0, SETTLED_FROM)
        at = np.flatnonzero(labelled & (age >= min(oldest, 300)))
        self._at = at[:: 1 + len(at) // _MOST_LABELS]
        self._age, self.targets = age[self._at], targets[self._at].astype(np.float64)

    def bank(self, lag: int, signal: int | None = None) -> Array:
        """Return [row][signal][rate]. Before a run's start, signals are as at its start."""
        signals = slice(None) if signal is None else slice(signal, signal + 1)
        return self._bank[self._at - np.minimum(lag, self._age - 1), signals].astype(np.float64)


def _solve(design: Array, targets: Array) -> Array:
    gram = design.T @ design + _RIDGE * len(design) * np.eye(design.shape[1])
    return np.asarray(np.linalg.solve(gram, design.T @ targets), np.float64)


def _with_bias(features: Array) -> Array:
    return np.column_stack([np.ones(len(features)), features])


class _Fit:
    """A linear fit, and what further features would gain on it."""

    def __init__(self, features: Array, targets: Array) -> None:
        design, residuals = _with_bias(features), np.zeros_like(targets)
        for j, known in enumerate(~np.isnan(targets.T)):
            if known.any():
                fitted = design[known] @ _solve(design[known], targets[known, j])
                residuals[known, j] = targets[known, j] - fitted
        self._residuals = residuals / np.sqrt((residuals**2).sum(axis=0) + 1e-6 * len(design))
        ridged = np.vstack([design, np.sqrt(_RIDGE * len(design)) * np.eye(design.shape[1])])
        self._basis = np.linalg.qr(ridged)[0][: len(design)]

    def gains(self, bank: Array) -> Array:
        """Return, by signal, the largest share of a state's squared error that it explains."""
        rows, signals, rates = bank.shape
        flat = bank.reshape(rows, -1)
        known = (flat.T @ self._basis).reshape(signals, rates, -1)
        cross = (flat.T @ self._residuals).reshape(signals, rates, -1)
        gram = bank.transpose(1, 2, 0) @ bank.transpose(1, 0, 2) - known @ known.transpose(0, 2, 1)
        explained = cross * np.linalg.solve(gram + _RIDGE * rows * np.eye(rates), cross)
        return np.asarray(explained.sum(axis=1).max(axis=1))


def _cross_errors(features: Array, targets: Array) -> Array:
    """Return the mean squared error [half][state] of a fit to the other half of the labels."""
    design, errors = _with_bias(features), np.zeros((2, targets.shape[1]))
    for j, column in enumerate(targets.T):
        halves = np.array_split(np.flatnonzero(~np.isnan(column)), 2)
        if len(halves[1]) >= 2 * design.shape[1]:
            for i, (held, fitted) in enumerate((halves, halves[::-1])):
                wrong = design[held] @ _solve(design[fitted], column[fitted]) - column[held]
                errors[i, j] = np.mean(wrong**2)
    return errors
