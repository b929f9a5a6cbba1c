"""Finds dead times that nobody declared.

First-order filters hold a dead time badly. So each signal is tried at many lags, and a lag is kept
as a delay line if the filters of the delayed signal cut a linear fit's error on unseen rows.
"""

from __future__ import annotations

import copy

import numpy as np

from nlox_ctrl.blocks.sample import Delay
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.training.memory.search import (
    LABELS_A_FILTER,
    RIDGE,
    WORTHWHILE,
    Search,
    solve,
    with_bias,
)

MOST_DELAYS = 8
# A network bridges shorter ones itself.
_LEAST_LAG = 3


def find_delays(search: Search, longest: int) -> tuple[Delay, ...]:
    """Return the delays, the most useful first. The model of the search has none yet."""
    if longest < _LEAST_LAG or not len(search.at):
        return ()
    search, lags, delays = copy.copy(search), _coarse(longest), list[Delay]()

    def bank(lag: int, signals: slice = slice(None)) -> Array:
        """Before a run's start, signals are as at its start."""
        rows = search.at - np.minimum(lag, search.rows.age[search.at] - 1)
        return search.bank[rows, signals].astype(np.float64)

    while (
        len(delays) < MOST_DELAYS and len(search.at) >= LABELS_A_FILTER * search.features.shape[1]
    ):
        fit = _Fit(search.features, search.targets)
        gains = np.array([fit.gains(bank(lag)) for lag in lags])
        index, signal = divmod(int(gains.argmax()), gains.shape[1])
        near, own = (
            range(lags[max(index - 1, 0)], lags[min(index + 1, len(lags) - 1)] + 1),
            slice(signal, signal + 1),
        )
        lag = max(near, key=lambda lag: fit.gains(bank(lag, own))[0])
        if search.gain(further := bank(lag, own)[:, 0]) >= WORTHWHILE:
            break
        search.features = np.hstack([search.features, further])
        delays.append(Delay(signal, lag))
    return tuple(delays)


def _coarse(longest: int) -> list[int]:
    return np.unique(np.geomspace(_LEAST_LAG, longest, 24).round().astype(int)).tolist()


class _Fit:
    """A linear fit, and what further features would gain on it."""

    def __init__(self, features: Array, targets: Array) -> None:
        design, residuals = with_bias(features), np.zeros_like(targets)
        for j, known in enumerate(~np.isnan(targets.T)):
            if known.any():
                fitted = design[known] @ solve(design[known], targets[known, j])
                residuals[known, j] = targets[known, j] - fitted
        self._residuals = residuals / np.sqrt((residuals**2).sum(axis=0) + 1e-6 * len(design))
        ridged = np.vstack([design, np.sqrt(RIDGE * len(design)) * np.eye(design.shape[1])])
        self._basis = np.linalg.qr(ridged)[0][: len(design)]

    def gains(self, bank: Array) -> Array:
        """Return, by signal, the largest share of a state's squared error that it explains."""
        rows, signals, rates = bank.shape
        flat = bank.reshape(rows, -1)
        known = (flat.T @ self._basis).reshape(signals, rates, -1)
        cross = (flat.T @ self._residuals).reshape(signals, rates, -1)
        gram = bank.transpose(1, 2, 0) @ bank.transpose(1, 0, 2) - known @ known.transpose(0, 2, 1)
        explained = cross * np.linalg.solve(gram + RIDGE * rows * np.eye(rates), cross)
        return np.asarray(explained.sum(axis=1).max(axis=1))
