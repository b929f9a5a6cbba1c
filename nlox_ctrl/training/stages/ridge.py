"""Ridge read-outs, with the penalty and the features chosen on the held-out rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.training.data.records import FEW_LABELS

PENALTIES = np.geomspace(1e-10, 1e2, 25)
# Fewer features win when their squared error is within this share of the best.
_AS_GOOD = 0.05
_RESAMPLES = 200


@dataclass(frozen=True, eq=False)
class Sums:
    """Weighted sums of products of [1, features, target], for each target over its own rows."""

    grams: list[Array]
    gram_of: list[int]
    cross: Array
    squares: Array

    @classmethod
    def of(cls, features: Array, targets: Array, weights: Array) -> Sums:
        known, root = ~np.isnan(targets), np.sqrt(weights)[:, None]
        design = np.column_stack([np.ones(len(features)), features]) * root
        patterns: dict[bytes, int] = {}
        gram_of = [patterns.setdefault(column.tobytes(), len(patterns)) for column in known.T]
        parts = (design[known[:, gram_of.index(i)]] for i in range(len(patterns)))
        values = np.where(known, targets, 0.0) * root
        return cls([p.T @ p for p in parts], gram_of, design.T @ values, (values**2).sum(axis=0))

    def plus(self, other: Sums, weight: float) -> Sums:
        """Return the sums over these rows and, with `weight`, over the `other` rows."""
        pairs = list(zip(self.gram_of, other.gram_of, strict=True))
        kinds = list(dict.fromkeys(pairs))
        return Sums(
            [self.grams[mine] + weight * other.grams[theirs] for mine, theirs in kinds],
            [kinds.index(pair) for pair in pairs],
            self.cross + weight * other.cross,
            self.squares + weight * other.squares,
        )

    def solve(self, size: int) -> Array:
        """Return [penalty][bias, then the first `size` features][target]. The bias is free."""
        solutions = np.zeros((len(PENALTIES), 1 + size, len(self.gram_of)))
        for index, gram in enumerate(self.grams):
            columns, count = np.flatnonzero(np.equal(self.gram_of, index)), max(gram[0, 0], 1e-12)
            mean, cross = gram[0, 1 : 1 + size] / count, self.cross[: 1 + size, columns] / count
            covariance = gram[1 : 1 + size, 1 : 1 + size] / count - np.outer(mean, mean)
            values, vectors = np.linalg.eigh(covariance)
            turned = vectors.T @ (cross[1:] - np.outer(mean, cross[0]))
            weights = vectors @ (turned / (values.clip(0) + PENALTIES[:, None])[:, :, None])
            solutions[:, 1:, columns], solutions[:, 0, columns] = weights, cross[0] - mean @ weights
        return solutions

    def errors(self, solutions: Array) -> Array:
        """Return the summed squared error of each [penalty][target]."""
        size = solutions.shape[1]
        errors = self.squares - 2 * np.einsum("pft,ft->pt", solutions, self.cross[:size])
        for target, index in enumerate(self.gram_of):
            weights = solutions[:, :, target]
            errors[:, target] += ((weights @ self.grams[index][:size, :size]) * weights).sum(axis=1)
        return errors


class Fit(NamedTuple):
    """How many features to use, each target's penalty, and the held-out error of that."""

    size: int
    penalties: Sequence[int]
    error: float


@dataclass(frozen=True, eq=False)
class Choice:
    """A weighted mean of fits."""

    fits: Sequence[Fit]
    shares: Array

    @property
    def size(self) -> int:
        return max(fit.size for fit in self.fits)

    @property
    def error(self) -> float:
        return min(fit.error for fit in self.fits)

    def error_on(self, fitted: Sums, held: Sums) -> Array:
        """Return each target's summed squared error on `held`, after a fit to `fitted`."""
        return held.errors(self._solution(fitted)[None])[0]

    def readout(self, sums: Sums) -> Dense:
        solution = self._solution(sums)
        return Dense(solution[1:], solution[0])

    def _solution(self, sums: Sums) -> Array:
        mean = np.zeros((1 + self.size, len(sums.gram_of)))
        for share, (size, penalties, _) in zip(self.shares, self.fits, strict=True):
            mean[: 1 + size] += share * sums.solve(size)[penalties, :, range(len(penalties))].T
        return mean


def choose(folds: Sequence[tuple[Sums, Sums]], sizes: Sequence[int], units: Array) -> Choice:
    """Return the best choice over (training, validation) folds; `units` weighs the targets."""
    labels = np.sum([[held.grams[i][0, 0] for i in held.gram_of] for _, held in folds], axis=0)
    # About the standard error of a mean square of correlated errors, as a share of it.
    chance, fits, by_fold = np.minimum(0.3, 2 / np.sqrt(labels + 1)), [], []
    for size in sizes:
        each = np.array([held.errors(fitted.solve(size)) for fitted, held in folds])
        errors = each.sum(axis=0)
        # Of penalties that chance cannot tell apart, the strongest is the safest: labels taken in
        # step with the inputs hide what a weak one does between them.
        good = errors <= errors.min(axis=0) + chance * np.abs(errors.min(axis=0))
        penalties = len(PENALTIES) - 1 - good[::-1].argmax(axis=0)
        fits.append(Fit(size, penalties.tolist(), float(errors.min(axis=0) @ units**2)))
        by_fold.append(each[:, errors.argmin(axis=0), range(len(units))] @ units**2)
    # On a handful of labels, a size that wins one fold is too erratic to have any share.
    weighed = np.array(by_fold) if labels.max() >= FEW_LABELS else np.c_[np.sum(by_fold, axis=1)]
    shares = _chances_of_winning(weighed, np.array(sizes))
    kept = np.flatnonzero(shares)
    return Choice([fits[i] for i in kept], shares[kept])


def _chances_of_winning(errors: Array, sizes: Array) -> Array:
    """Return how often each fit wins when the folds of `errors` [fit][fold] are weighed anew.

    With little data the winner is largely luck, and a mean with these weights does better.
    """
    totals = np.random.default_rng(0).dirichlet(np.ones(errors.shape[1]), _RESAMPLES) @ errors.T
    least = totals.min(axis=1, keepdims=True)
    winners = np.where(totals <= least + _AS_GOOD * np.abs(least), sizes, np.inf).argmin(axis=1)
    return np.bincount(winners, minlength=len(sizes)) / _RESAMPLES
