"""Estimators that one solve gives: the linear observer, and states read from a latent state."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from nlox_ctrl.blocks.latent import LatentReadout
from nlox_ctrl.blocks.linear import Linear, filter_bank
from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.blocks.sample import Part, Sample
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.recorder import Recorder, Value
from nlox_ctrl.training.candidates import Candidate, play, settled_weights, with_terms
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.job import Job
from nlox_ctrl.training.stages.ridge import Choice, Sums, choose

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
    sizes = [signals * count for count in range(len(rates), 0, -1 if signals < 10 else -3)]
    ridge = _Ridge(job, lambda ops, sample: filter_bank(ops, sample, rates), sizes)
    used = rates[: ridge.choice.size // signals]
    job.candidates += (ridge.candidate("linear", lambda readout: Linear(used, readout)),)


def read_out_latent(job: Job) -> None:
    """Fit states to random tanh features of the latent state, as gently curved as validates."""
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
        # A slow filter takes long to forget a start in mid-run, and a fit that allows for that is
        # worse for ever after. So it does only where such starts would otherwise go badly wrong.
        warm, robust = (self._attempt(weight, sizes) for weight in _MID_RUN_WEIGHTS)
        self._weight, self.choice, _ = robust if robust[2] < warm[2] / 2 else warm

    def _attempt(self, weight: float, sizes: Sequence[int]) -> tuple[float, Choice, float]:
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
