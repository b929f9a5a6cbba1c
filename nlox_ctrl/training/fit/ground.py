"""Finds the clusters in which the training data lies."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.cluster.vq import kmeans2

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.observer.ground import Ground
from nlox_ctrl.observer.network import Dense

CLUSTERS, _ROWS_A_CLUSTER, _ITERATIONS = 32, 100, 6
# In standardised units: signals that are tied more tightly than this may still differ by it.
_LEAST_SPREAD = 0.1
# A cluster's own spread is mixed with the common one, as if that had this many rows.
_PRIOR_ROWS = 30
# As a share of the signal's range.
_LEAST_HOLE = 0.1


def fit_ground(rows: Array, rng: np.random.Generator) -> Ground:
    """Return the ground of standardised signals, with limits of 1."""
    rows = rows[rng.permutation(len(rows))[: CLUSTERS * _ROWS_A_CLUSTER]].astype(float)
    mean = rows.mean(axis=0)
    variances, axes = np.linalg.eigh((rows - mean).T @ (rows - mean) / len(rows))
    weight = (axes / np.sqrt(np.abs(variances) + _LEAST_SPREAD**2)) @ axes.T
    whiten = Dense(weight, -mean @ weight)
    white, count = whiten(rows), max(len(rows) // _ROWS_A_CLUSTER, 1)
    with warnings.catch_warnings():
        # A cluster that ends up empty is dropped below.
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, owner = kmeans2(white, white[:count], _ITERATIONS, minit="matrix")
    members = (owner == np.unique(owner)[:, None]).astype(float)
    squares = (white - centres[owner]) ** 2
    common = squares.mean(axis=0) + _LEAST_SPREAD**2
    own = (members @ squares + _PRIOR_ROWS * common) / (members.sum(axis=1)[:, None] + _PRIOR_ROWS)
    return Ground(whiten, centres[np.unique(owner)], own**-0.5, np.ones(len(mean)))


def find_holes(blocks: Sequence[Array], first: int, rate: float) -> Array | None:
    """Return for each signal from `first` on its widest stretch with only a share `rate` of rows.

    Clusters are too coarse to show one, as around standstill in a drive that runs both ways. It
    counts only if every block of the data has rows on both sides, so that it is no accident.
    """
    ordered = np.sort(np.concatenate(blocks), axis=0)
    holes, edge, inside = (
        np.zeros((2, ordered.shape[1])),
        len(ordered) // 20,
        int(rate * len(ordered)),
    )
    ordered = ordered[edge : len(ordered) - edge]
    for j in range(first, ordered.shape[1] if len(ordered) > inside + 1 else 0):
        values = ordered[:, j]
        at = int(np.argmax(values[inside + 1 :] - values[: -inside - 1]))
        low, high = values[at], values[at + inside + 1]
        around = all(block[:, j].min() <= low and block[:, j].max() >= high for block in blocks)
        if around and high - low > _LEAST_HOLE * np.ptp(values):
            holes[:, j] = (low + high) / 2, 0.9 * (high - low) / 2
    return holes if holes.any() else None
