"""Lab feedback, fitted to the errors of the folds' observers on rows that they never saw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.observer.angles import recover
from nlox_ctrl.observer.arrays import ARRAYS
from nlox_ctrl.observer.bands import Bands
from nlox_ctrl.observer.bank import Tuning
from nlox_ctrl.observer.lab import MAX_FEATURES, OWN_FEATURES, Lab, situation
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.step import Step
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.fit.candidates import Fold
from nlox_ctrl.training.fit.lab_gains import PRIOR, Errors, fit_gains, tuning

# Each filter's first share, its noise (0: as fitted), and the factors on the size and on the time
# constant of its drift. They are: as fitted; a noisy lab; that with much drift; much drift alone.
_FILTERS = ((0.55, 0, 1, 1), (0.18, 5, 1, 3), (0.09, 2.5, 5, 1), (0.18, 0, 3, 1))
# Many states get fewer features each, since a step's work grows as their square.
_MOST_COVARIANCES = 1000
_ROWS = 20_000
# No error counts as smaller than this share of a state's deviation, about what a float resolves.
_LEAST_ERROR = 1e-5


def expecting_labs(model: Model, delay: int | None) -> Model:
    """Return a model whose feedback is still to be fitted. With no `delay`, it keeps its own."""
    if delay is None:
        return model
    states, signals = len(model.signals.x.names), len(model.y.names + model.u.names)
    ones, filters = np.ones(states), _bank(np.tile(PRIOR, (states, 1)), OWN_FEATURES)
    return replace(model, lab=Lab(delay, ones, ones, np.empty((signals, 0)), filters))


def with_fitted_lab(model: Model, by_fold: Sequence[Model], folds: Sequence[Fold]) -> Model:
    """Fit the feedback of a model that expects lab results, and has its bands."""
    if model.lab is None or model.bands is None:
        return model
    x, bands, count = model.signals.x, model.bands, len(model.signals.x.names)
    plain = [replace(m, bands=bands, warmup=model.warmup, alarms=None, lab=None) for m in by_fold]
    pairs = [(m, _whole_runs(fold.validation)) for m, fold in zip(plain, folds, strict=False)]
    seen = np.concatenate([_band_and_signals(m, rows, bands) for m, rows in pairs])
    signals = _band_and_signals(plain[0], folds[0].training.within(_ROWS), bands)[:, count:]
    usual = np.maximum(np.median(seen[:, :count], axis=0), _LEAST_ERROR * x.scale)
    lab = replace(model.lab, usual=usual, directions=_directions(signals, count))
    held = [run for m, rows in pairs for run in _errors(m, rows, bands, lab)]
    # Its own random numbers, so that the rest of the observer is the same without lab_delay.
    rng, fits = np.random.default_rng(0), []
    for j in range(count):
        fits.append(fit_gains([run[j] for run in held if len(run[j].rows)], lab.delay, rng))
    settings, units = map(np.array, zip(*fits, strict=True))
    filters = _bank(settings, OWN_FEATURES + lab.directions.shape[1])
    unit = np.maximum(units * usual, _LEAST_ERROR * x.scale)
    return replace(model, lab=replace(lab, unit=unit, tuning=filters))


def _bank(settings: Array, features: int) -> Tuning:
    """Return the filters of each state, from its fitted `settings` [state][each of PRIOR]."""
    filters = []
    for _, noise, drift, slower in _FILTERS:
        own = settings.copy()
        own[:, 6] *= slower
        if drift > 1:
            own[:, 2:5] = np.maximum(own[:, 2:5], PRIOR[2:5]) * drift
        if noise:
            own[:, 0] = noise
            own[:, :5] /= np.linalg.norm(own[:, :5], axis=1, keepdims=True)
        filters.append(own)
    return tuning(np.array(filters), features, np.array([entry[0] for entry in _FILTERS]))


def _whole_runs(rows: Rows) -> Rows:
    """Leave out repeated runs, and starts in mid-run unless there is nothing else."""
    whole = {id(segment): segment for segment in rows.segments if segment.from_start}
    return Rows(list(whole.values())) if whole else rows


def _band_and_signals(model: Model, rows: Rows, bands: Bands) -> Array:
    """Return the half-widths and the standardised signals of the scored rows."""
    ops = model.recorder()
    plain = Step(ops, model).plain(bands)
    played = rows.play(ops.finish(out=ops.concat([plain.half, plain.signals])), np.float64)
    return played[np.concatenate([segment.scored for segment in rows.segments])]


def _directions(signals: Array, states: int) -> Array:
    """Return the signals' principal directions, scaled to a mean square of 1 over all."""
    features = min(int(np.sqrt(_MOST_COVARIANCES / states)), MAX_FEATURES)
    values, vectors = np.linalg.eigh(signals.T @ signals / len(signals))
    kept = slice(max(features - OWN_FEATURES, 0))
    return vectors[:, ::-1][:, kept] / np.sqrt(max(values[::-1][kept].sum(), 1.0))


def _errors(model: Model, rows: Rows, bands: Bands, lab: Lab) -> list[list[Errors]]:
    """Return the errors [run][state], over the usual half-width, with their features."""
    ops, x = model.recorder(), model.signals.x
    plain = Step(ops, model).plain(bands)
    estimate, spread, past = lab.observe(ops, x, plain)
    out = ops.concat([plain.x_hat, *situation(ops, x, estimate, spread, [past.now])])
    played = rows.play(ops.finish(out=out), np.float64).reshape(rows.starts[-1], -1, len(x.names))
    found = []
    for segment, table in zip(rows.segments, np.split(played, rows.starts[1:-1]), strict=True):
        labels = recover(ARRAYS, np.nan_to_num(segment.x), x)
        errors = x.difference(labels, table[:, 0]) / lab.usual
        known = ~np.isnan(segment.x[:, : len(x.names)]) & segment.scored[:, None]
        places = enumerate(map(np.flatnonzero, known.T))
        found.append([Errors(at, errors[at, j], table[at, 1:, j]) for j, at in places])
    return found
