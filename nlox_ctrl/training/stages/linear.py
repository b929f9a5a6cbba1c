"""Ridge regression, and what it gives: the linear observer, and the read-out of a latent state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlox_ctrl.blocks.latent import LatentReadout
from nlox_ctrl.blocks.linear import Linear, filter_bank
from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.blocks.sample import Part, Sample
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.recorder import Recorder, Value
from nlox_ctrl.training import flash
from nlox_ctrl.training.candidates import Candidate, play, settled_weights, with_terms
from nlox_ctrl.training.data.records import FEW_LABELS
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.job import Job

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


class RidgeFit(NamedTuple):
    """How many features to use, each target's penalty, and the held-out error of that."""

    size: int
    penalties: Sequence[int]
    error: float


@dataclass(frozen=True, eq=False)
class MeanOfFits:
    """A weighted mean of fits."""

    fits: Sequence[RidgeFit]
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


def choose(folds: Sequence[tuple[Sums, Sums]], sizes: Sequence[int], units: Array) -> MeanOfFits:
    """Return the best choice over (training, validation) folds; `units` weighs the targets."""
    labels = np.sum([[held.grams[i][0, 0] for i in held.gram_of] for _, held in folds], axis=0)
    # About the standard error of a mean square of correlated errors, as a share of it.
    chance, fits, by_fold = np.minimum(0.3, 2 / np.sqrt(labels + 1)), [], []
    for size in sizes:
        each = np.array([held.errors(fitted.solve(size)) for fitted, held in folds])
        errors = each.sum(axis=0)
        # The one-standard-error rule: take the strongest penalty that is as good within chance.
        # Labels taken in step with the inputs hide the errors that a weak one makes between them.
        good = errors <= errors.min(axis=0) + chance * np.abs(errors.min(axis=0))
        penalties = len(PENALTIES) - 1 - good[::-1].argmax(axis=0)
        fits.append(RidgeFit(size, penalties.tolist(), float(errors.min(axis=0) @ units**2)))
        by_fold.append(each[:, errors.argmin(axis=0), range(len(units))] @ units**2)
    # On a handful of labels, a size that wins one fold is too erratic to have any share.
    weighed = np.array(by_fold) if labels.max() >= FEW_LABELS else np.c_[np.sum(by_fold, axis=1)]
    shares = _chances_of_winning(weighed, np.array(sizes))
    kept = np.flatnonzero(shares)
    return MeanOfFits([fits[i] for i in kept], shares[kept])


def _chances_of_winning(errors: Array, sizes: Array) -> Array:
    """Return how often each fit wins when the folds of `errors` [fit][fold] are weighed anew.

    With little data the winner is largely luck, and a mean with these weights does better.
    """
    totals = np.random.default_rng(0).dirichlet(np.ones(errors.shape[1]), _RESAMPLES) @ errors.T
    least = totals.min(axis=1, keepdims=True)
    winners = np.where(totals <= least + _AS_GOOD * np.abs(least), sizes, np.inf).argmin(axis=1)
    return np.bincount(winners, minlength=len(sizes)) / _RESAMPLES


_MOST_FILTERS = 480
_MOST_VALUES = 4_000_000
_LEAST_LABELS = 5_000
# A few long segments hold labels enough, but may show one way of running the plant alone.
_LEAST_SEGMENTS, _MOST_BATCHES = 50, 6
_LATENT_FEATURES = 96
_MID_RUN_WEIGHTS = (0.01, 0.3)

Features = Callable[[Recorder, Sample], Value]


def fit_linear(job: Job) -> None:
    """Fit the linear observer. Its filters' time constants double, up to half a run's length."""
    model, longest = job.model, job.profile.run_length / 2
    signals = len(model.y.names) + len(model.u.names) + len(model.delays)
    octaves = int(np.clip(np.log2(longest), 1, 12))
    count = min(octaves + 1, max(_MOST_FILTERS // signals, 2))
    # Many signals get few filters each, and those must not lie too far apart.
    rates = np.geomspace(1, 2.0 ** -min(octaves, 3 * (count - 1)), count)
    counts = range(count, 0, -1)
    fitting = flash.first(counts, lambda n: flash.fits(flash.with_any_linear(model, n), job.plan))
    rates = rates[: fitting or 1]
    rotating = sum(each.size for each in model.rotating)
    sizes = [rotating + signals * n for n in range(len(rates), 0, -1 if signals < 10 else -3)]
    ridge = _Ridge(job, lambda ops, s: ops.concat([s.rotating, filter_bank(ops, s, rates)]), sizes)
    used = rates[: (ridge.choice.size - rotating) // signals]
    job.candidates += (ridge.candidate("linear", lambda readout: Linear(used, readout)),)


def read_out_latent(job: Job) -> None:
    """Fit states to random tanh features of the latent state. Validation picks their gain."""
    if (model := job.model).latent is None:
        return
    ops, rng = model.recorder(), job.context.rng
    latent = with_terms(model, []).front_and_estimate(ops)[1]
    seen = job.rows.within(20_000).play(ops.finish(latent=latent), np.float64)
    directions = rng.normal(size=(latent.width, _LATENT_FEATURES)) / np.sqrt(seen.var(axis=0).sum())
    offsets = rng.normal(size=_LATENT_FEATURES) * 0.7

    def attempt(gain: float) -> tuple[_Ridge, Dense]:
        layer = Dense(gain * directions, offsets - gain * seen.mean(axis=0) @ directions)
        return _Ridge(job, lambda o, s: o.tanh(layer(s.latent)), [_LATENT_FEATURES]), layer

    ridge, layer = min(map(attempt, (0.25, 0.7)), key=lambda found: found[0].choice.error)
    job.candidates += (ridge.candidate("latent", lambda readout: LatentReadout((layer, readout))),)


class _Ridge:
    """A read-out of `features`, with how many of them, and all else, chosen on held-out rows."""

    def __init__(self, job: Job, features: Features, sizes: Sequence[int]) -> None:
        model, folds, whole, self._context = job.model, job.folds, job.rows, job.context
        self._model, self._width = with_terms(model, []), max(sizes)
        self._wanted = lambda m, ops: features(ops, m.front(ops).sample)
        self._folds = [(self._sums(fold.training), self._sums(fold.validation)) for fold in folds]
        self._whole = self._folds[0][0] if whole is folds[0].training else self._sums(whole)
        # A slow filter takes long to forget a start in mid-run, and a fit that allows for this has
        # a larger settled error. So that fit is chosen only if it halves the error of such starts.
        warm, robust = (self._attempt(weight, sizes) for weight in _MID_RUN_WEIGHTS)
        self._weight, self.choice, _ = robust if robust[2] < warm[2] / 2 else warm

    def _attempt(self, weight: float, sizes: Sequence[int]) -> tuple[float, MeanOfFits, float]:
        """Return the weight of mid-run starts, the best choice with it, and its error on them."""
        units = self._model.x.relative_scale
        folds = [[start.plus(later, weight) for start, later in fold] for fold in self._folds]
        choice = choose([(fitted, held) for fitted, held in folds], sizes, units)
        pairs = zip(folds, self._folds, strict=True)
        errors = sum(choice.error_on(fitted, held[1]) for (fitted, _), (_, held) in pairs)
        return weight, choice, float(errors @ units**2)

    def _sums(self, rows: Rows) -> tuple[Sums, Sums]:
        """Return the sums over whole runs, and over starts in mid-run."""
        x, width, parts, labels, segments = self._model.x, self._width, [], 0, 0
        size = self._context.rows(_MOST_VALUES // max(width, 100))
        enough = self._context.rows(max(_LEAST_LABELS, 100 * width))
        for batch in rows.batches(size):
            targets = batch.targets("x", x.mean, x.scale)
            kept = ~np.isnan(targets).all(axis=1)
            measured = (
                play(self._model, batch, self._wanted),
                targets,
                settled_weights(self._model, batch, 1.0),
                batch.from_start,
            )
            parts.append([column[kept] for column in measured])
            labels, segments = labels + kept.sum(), segments + len(batch.segments)
            varied = segments >= self._context.rows(_LEAST_SEGMENTS) or len(parts) >= _MOST_BATCHES
            if labels > enough and varied and any(part[3].any() for part in parts):
                break
        stride = max(labels // max(enough, size), 1)
        *columns, whole = (np.concatenate(column)[::stride] for column in zip(*parts, strict=True))
        return Sums.of(*(c[whole] for c in columns)), Sums.of(*(c[~whole] for c in columns))

    def candidate(self, name: str, build: Callable[[Dense], Part]) -> Candidate:
        everything: Array = np.ones(len(self._model.x.names))
        *by_fold, final = (
            [(build(self.choice.readout(start.plus(later, self._weight))), everything)]
            for start, later in [*(fitted for fitted, _ in self._folds), self._whole]
        )
        return Candidate(name, by_fold, final)
