"""Estimators that one solve gives: the linear observer, and states read from a latent state."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from nlox_ctrl.observer.latent import LatentReadout
from nlox_ctrl.observer.linear import Linear, filter_bank
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Dense
from nlox_ctrl.observer.sample import Part, Sample
from nlox_ctrl.observer.tape import Recorder, Value
from nlox_ctrl.shapes import Array
from nlox_ctrl.training.episodes import Rows
from nlox_ctrl.training.folds import Candidate, Fold, guarded_if_needed, settled_weights, with_terms
from nlox_ctrl.training.ridge import Choice, Sums, choose

_MOST_FILTERS = 480
_MOST_VALUES = 4_000_000
_LEAST_LABELS = 5_000
_LATENT_FEATURES = 96

Features = Callable[[Recorder, Sample], Value]


def linear_candidate(model: Model, folds: Sequence[Fold], whole: Rows, longest: float) -> Candidate:
    """Fit the linear observer. Its filters' time constants double, up to `longest` at most."""
    signals = len(model.y.names) + len(model.u.names)
    octaves = int(np.clip(np.log2(longest), 1, 12))
    rates = np.geomspace(1, 2.0**-octaves, min(octaves + 1, max(_MOST_FILTERS // signals, 2)))
    ridge = _Ridge(model, folds, whole, lambda ops, sample: filter_bank(ops, sample, rates))
    counts = range(len(rates), 0, -1 if signals < 10 else -3)
    choice = ridge.choose([signals * count for count in counts])
    return ridge.candidate("linear", choice, lambda d: Linear(rates[: choice.size // signals], d))


def latent_candidate(
    model: Model, folds: Sequence[Fold], whole: Rows, rng: np.random.Generator
) -> Candidate:
    """Fit states to random tanh features of the latent state, as gently curved as validates."""
    ops = model.recorder()
    latent = with_terms(model, []).front_and_estimate(ops)[1]
    seen = whole.within(20_000).play(ops.finish(latent=latent), np.float64)
    directions = rng.normal(size=(latent.width, _LATENT_FEATURES)) / np.sqrt(seen.var(axis=0).sum())
    offsets = rng.normal(size=_LATENT_FEATURES) * 0.7

    def attempt(gain: float) -> tuple[Choice, _Ridge, Dense]:
        layer = Dense(gain * directions, offsets - gain * seen.mean(axis=0) @ directions)
        ridge = _Ridge(model, folds, whole, lambda ops, sample: ops.tanh(layer(sample.latent)))
        return ridge.choose([_LATENT_FEATURES]), ridge, layer

    choice, ridge, layer = min(map(attempt, (0.25, 0.7)), key=lambda found: found[0].error)
    return ridge.candidate("latent", choice, lambda readout: LatentReadout((layer, readout)))


class _Ridge:
    def __init__(
        self, model: Model, folds: Sequence[Fold], whole: Rows, features: Features
    ) -> None:
        self._model, self._features = with_terms(model, []), features
        self._folds = [(self._sums(fold.training), self._sums(fold.validation)) for fold in folds]
        self._whole = self._folds[0][0] if whole is folds[0].training else self._sums(whole)

    def _sums(self, rows: Rows) -> Sums:
        ops, x = self._model.recorder(), self._model.x
        features = self._features(ops, guarded_if_needed(self._model, rows).front(ops).sample)
        tape, parts, labels = ops.finish(features=features), [], 0
        for batch in rows.batches(_MOST_VALUES // max(features.width, 100)):
            targets = batch.targets("x", x.mean, x.scale)
            # A slow filter takes long to forget its start, and a fit that allowed for that would
            # be worse for ever after.
            weights = settled_weights(batch, mid_run=0.01)
            kept = ~np.isnan(targets).all(axis=1)
            parts.append((batch.play(tape)[kept], targets[kept], weights[kept]))
            labels += kept.sum()
            if labels > max(_LEAST_LABELS, 100 * features.width):
                break
        return Sums.of(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def choose(self, sizes: Sequence[int]) -> Choice:
        return choose(self._folds, sizes, self._model.x.scale / self._model.x.span)

    def candidate(self, name: str, choice: Choice, build: Callable[[Dense], Part]) -> Candidate:
        everything: Array = np.ones(len(self._model.x.names))
        by_fold = [[(build(choice.readout(fitted)), everything)] for fitted, _ in self._folds]
        return Candidate(name, by_fold, [(build(choice.readout(self._whole)), everything)])
