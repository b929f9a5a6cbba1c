"""Finds complex poles for a plant that rings.

They start at quantiles of the labels' power spectrum, and are refined by variable projection
(Golub and Pereyra): least squares on the poles alone, with the read-out solved for inside.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter, welch

from nlox_ctrl.blocks.network import RATE_FLOOR
from nlox_ctrl.blocks.rotating import Resonators
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.training.memory.search import LABELS_A_FILTER, WORTHWHILE, Search, solve, with_bias

_MOST_POLES, _MOST_FILTERS, _EVALUATIONS = 8, 64, 10
_LONGEST_PERIOD = 4096


def find_resonators(search: Search) -> Resonators | None:
    """Return resonators, if they cut the error of a linear fit on rows that they have not seen."""
    signals, rows = search.bank[..., 0].astype(np.float64), len(search.at)
    count = min(_MOST_POLES, _MOST_FILTERS // (2 * signals.shape[1]))
    width = search.features.shape[1] + 2 * count * signals.shape[1]
    if count < 2 or rows < LABELS_A_FILTER * width:
        return None

    # The runs are played end to end, which spoils little, since young rows are not scored.
    @functools.lru_cache(4 * count)
    def ringing(rate: float, angle: float) -> Array:
        z = lfilter([rate], [1, (rate - 1) * np.exp(1j * angle)], signals, axis=0)[search.at]
        return np.array([z.real, z.imag])

    def features(poles: Array) -> Array:
        found = np.hstack([z for pole in np.exp(poles).reshape(2, -1).T for z in ringing(*pole)])
        return found / np.maximum(found.std(axis=0), 1e-9)

    def refined(poles: Array, fitted: slice) -> Array:
        known, targets = with_bias(search.features[fitted]), search.targets[fitted]
        basis = np.linalg.qr(known)[0]
        # A state with few labels cannot be fitted on the rows of the others.
        targets = np.nan_to_num(targets * (np.isnan(targets).mean(axis=0) < 0.2))
        targets = targets - basis @ (basis.T @ targets)

        def residuals(poles: Array) -> Array:
            design = features(poles)[fitted]
            design = design - basis @ (basis.T @ design)
            return (design @ solve(design, targets) - targets).ravel()

        bounds = np.log(RATE_FLOOR), np.repeat(np.log([1, np.pi]), count)
        return least_squares(residuals, poles, bounds=bounds, max_nfev=_EVALUATIONS).x

    poles = _from_spectrum(search, count)
    # Refining takes long, so the start must show some gain already.
    if search.gain(features(poles)) > (1 + WORTHWHILE) / 2:
        return None
    if search.gain(features(poles := refined(poles, slice(rows // 2)))) > WORTHWHILE:
        return None
    rates, angles = np.exp(refined(poles, slice(None))).reshape(2, -1)
    sizes = [ringing(*pole).var(axis=1).mean(axis=0) for pole in zip(rates, angles, strict=True)]
    return Resonators(rates.clip(RATE_FLOOR, 1), angles, 1 / np.maximum(np.sqrt(sizes), 1e-2))


def _from_spectrum(search: Search, count: int) -> Array:
    """Return the logs of the rates and of the angles. Each pole is as wide as their spacing."""
    length = min(int(np.diff(search.rows.starts).max()), _LONGEST_PERIOD)
    cycles, power = welch(np.nan_to_num(search.labels), nperseg=length, axis=0)
    total = power.sum(axis=1).cumsum()
    angles = 2 * np.pi * np.interp((np.arange(count) + 0.5) / count * total[-1], total, cycles)
    poles = np.r_[np.gradient(angles) / 2, angles]
    return np.log(poles.clip(1 / length, 0.99 * np.repeat([1, np.pi], count)))
