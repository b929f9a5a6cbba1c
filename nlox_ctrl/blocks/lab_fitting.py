"""Fits lab feedback to an estimator's errors on rows that it never saw.

Labels are fed to it forward in time, as lab results at mixed rates, and each is scored before it
is taken in. Many settings run side by side, and the next are drawn near the best of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.blocks.block import DEFAULT_LEVEL, Block, Estimate, recorder, symmetric
from nlox_ctrl.blocks.drift import HUBER, Drift, Tuning, weighted
from nlox_ctrl.blocks.lab_feedback import MAX_FEATURES, OWN_FEATURES, Lab, situation
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.tape.program import Interpreter, Starts
from nlox_ctrl.tape.recorder import Recorder, Tape

# The deviations of the noise, the short-lived error, the bias, the gain and the signals' weights;
# then the time constants of the short-lived error and the drift. With few labels they stay here.
PRIOR = np.array([0.4, 0.6, 0.5, 0.35, 0.35, 20.0, 2000.0])
_PRIOR_WIDTH = np.array([0.7, 0.7, 0.7, 0.7, 0.7, 1.0, 0.7])
_RESULTS, _DRAWS, _ROUNDS = 2400, 32, 6
# Neighbouring labels are correlated, so they count as fewer.
_SHARE_COUNTED, _MOST_COUNTED = 0.1, 300


@dataclass(frozen=True, eq=False)
class Errors:
    """One state's labelled rows in one run: their numbers, errors and features [row][feature]."""

    rows: NDArray[np.intp]
    errors: Array
    features: Array


def tuning(settings: Array, features: int, shares: Array) -> Tuning:
    """Return the filters that have `settings` [filter][state][each of PRIOR]."""
    noise, passing, bias, gain, signals, brief, slow = np.moveaxis(settings, -1, 0)
    sizes = np.array([passing, bias, gain, *[signals] * (features - OWN_FEATURES)])
    return Tuning(sizes, 1 / np.array([brief, *[slow] * (features - 1)]), noise, shares)


def fit_gains(runs: Sequence[Errors], delay: int, rng: np.random.Generator) -> tuple[Array, float]:
    """Return the settings, and the unit of error in which they hold."""
    prior = PRIOR * np.r_[np.ones(5), np.full(2, max(1.0, delay / 10))]
    if not runs:
        return prior, 1.0
    table, starts = _as_results(runs, delay, rng)
    size = float(np.sqrt(np.mean((table[:, 0] / table[:, 2]) ** 2))) + 1e-9
    table[:, 0] /= size
    labels = sum(len(run.rows) for run in runs)
    counted = min(_SHARE_COUNTED * labels, _MOST_COUNTED)
    mean, width = np.zeros(len(prior)), np.ones(len(prior))
    for _ in range(_ROUNDS):
        drawn = rng.normal(size=(_DRAWS // 2, len(prior))) * width
        drawn = mean + np.concatenate([drawn, -drawn])
        losses, _ = _scored(prior * np.exp(drawn * _PRIOR_WIDTH), table, starts)
        best = drawn[np.argsort(counted * losses + (drawn**2).sum(axis=1) / 2)[: _DRAWS // 4]]
        mean, width = best.mean(axis=0), (width + best.std(axis=0)) / 2
    settings = prior * np.exp(mean * _PRIOR_WIDTH)
    total = float(np.linalg.norm(settings[:5]))
    unit = size * total * float(_scored(settings[None], table, starts)[1][0])
    settings[:5] /= total
    return settings, unit


def _as_results(
    runs: Sequence[Errors], delay: int, rng: np.random.Generator
) -> tuple[Array, Starts]:
    """Return rows of [error, samples since the last, features], and where each pass starts."""
    passes: list[Array] = []
    count = 0
    while count < _RESULTS:
        for run in (runs[i] for i in rng.permutation(len(runs))):
            # The rate in service is unknown. A result cannot correct anything within the delay.
            gaps = max(delay, 1) * np.geomspace(1, 16, 100)
            gaps = gaps[gaps <= max(gaps[0], np.ptp(run.rows) / 8)]
            chosen = [int(rng.integers(np.searchsorted(run.rows, run.rows[0] + gaps[-1])))]
            for gap in rng.choice(gaps, _RESULTS // 4):
                at = int(np.searchsorted(run.rows, run.rows[chosen[-1]] + gap))
                if at == len(run.rows):
                    break
                chosen.append(at)
            apart = np.diff(run.rows[chosen], prepend=run.rows[chosen[0]])
            passes.append(np.column_stack([run.errors[chosen], apart, run.features[chosen]]))
            if (count := count + len(chosen)) >= _RESULTS:
                break
    return np.concatenate(passes), np.cumsum([0, *map(len, passes)])


def _scored(settings: Array, table: Array, starts: Starts) -> tuple[Array, Array]:
    """Return each setting's mean negative log likelihood at its best scale, and that scale."""
    batch, count = len(settings), table.shape[1] - 2
    ops = Recorder(table.shape[1], 0)
    filters = tuning(settings[:, None], count, np.ones(batch))
    drift, later = Drift(ops, filters.rates), ops.widen(ops.y[1:2], batch)
    features, noise = weighted(ops, filters, [ops.column(ops.y, 2 + i) for i in range(count)])
    belief = drift.claim()
    forecast = drift.forecast(belief, features, noise, later)
    innovation = ops.y[:1] - forecast.mean
    far = ops.abs(innovation) / ops.sqrt(forecast.variance) * (1 / HUBER)
    weight = ops.widen(1.0, batch) / ops.maximum(far, 1.0)
    drift.keep(belief, drift.update(belief, features, forecast, later, innovation, weight))
    tape = ops.finish(out=ops.concat([innovation, forecast.variance]))
    innovations, variances = np.hsplit(Interpreter(tape).run(table, table[:, :0], starts), 2)
    squares = innovations**2 / variances + 1e-12
    # The scale of Student's t with 5 degrees of freedom, by expectation-maximisation.
    scale = squares.mean(axis=0)
    for _ in range(10):
        scale = np.mean(6 * squares / (5 + squares / scale), axis=0)
    losses = np.log(variances * scale) / 2 + 3 * np.log1p(squares / scale / 5)
    return losses.mean(axis=0), np.sqrt(scale * 5 / 3)


# Each filter's first share, its noise (0: as fitted), and the factors on the size and on the time
# constant of its drift. They are: as fitted; a noisy lab; that with much drift; much drift alone.
_FILTERS = ((0.55, 0, 1, 1), (0.18, 5, 1, 3), (0.09, 2.5, 5, 1), (0.18, 0, 3, 1))
# Many states get fewer features each, since a step's work grows as their square.
_MOST_COVARIANCES = 1000
# No error counts as smaller than this share of a state's deviation, about what a float resolves.
_LEAST_ERROR = 1e-5


def _filters(settings: Array, features: int) -> Tuning:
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


def _directions(signals: Array, states: int) -> Array:
    """Return the signals' principal directions, scaled to a mean square of 1 over all."""
    features = min(int(np.sqrt(_MOST_COVARIANCES / states)), MAX_FEATURES)
    values, vectors = np.linalg.eigh(signals.T @ signals / len(signals))
    kept = slice(max(features - OWN_FEATURES, 0))
    return vectors[:, ::-1][:, kept] / np.sqrt(max(values[::-1][kept].sum(), 1.0))


def observed(ops: Recorder, plain: Estimate) -> Tape:
    """Return the step that gives what `fit_lab` reads of an estimator."""
    row = [plain.x_hat, plain.half_width(ops, DEFAULT_LEVEL), plain.first, plain.regressors]
    return ops.finish(observed=ops.concat(row))


def fit_lab_to(block: Block, delay: int, runs: Sequence[tuple[Array, Array, Array]]) -> Lab:
    """Do what `fit_lab` does, given the y, u_prev and labels of each run."""
    ops = recorder(block.signals)
    program = Interpreter(observed(ops, block.trace(ops)))
    tables = [(program.run(y, u_prev, np.array([0, len(y)])), x) for y, u_prev, x in runs]
    return fit_lab(block.signals.x, delay, tables)


def fit_lab(x: Channels, delay: int, runs: Sequence[tuple[Array, Array]]) -> Lab:
    """Return the feedback for an estimator, given each run's rows of `observed` and its labels.

    A state with no labels gets the prior settings.
    """
    if x.vectors:
        raise NloxError("Lab feedback cannot keep a unit length. Leave out lab_delay.")
    count, table = len(x.names), np.concatenate([rows for rows, _ in runs])
    usual = np.maximum(np.median(table[:, count : 2 * count], axis=0), _LEAST_ERROR * x.scale)
    prior = _filters(np.tile(PRIOR, (count, 1)), OWN_FEATURES)
    lab = Lab(delay, usual, usual, _directions(table[:, 2 * count + 1 :], count), prior)
    errors = _labelled_errors(x, lab, runs)
    # Its own random numbers, so that the rest of the estimator is the same without lab_delay.
    rng, fits = np.random.default_rng(0), []
    for j in range(count):
        fits.append(fit_gains([run[j] for run in errors if len(run[j].rows)], delay, rng))
    settings, units = map(np.array, zip(*fits, strict=True))
    filters = _filters(settings, OWN_FEATURES + lab.directions.shape[1])
    return replace(lab, unit=np.maximum(units * usual, _LEAST_ERROR * x.scale), tuning=filters)


def _labelled_errors(
    x: Channels, lab: Lab, runs: Sequence[tuple[Array, Array]]
) -> list[list[Errors]]:
    """Return the errors [run][state], divided by the usual half-width, with their features."""
    count, ops = len(x.names), Recorder(runs[0][0].shape[1], 0)
    x_hat, half, first, regressors = ops.split(ops.y, [count, count, 1, len(lab.directions)])
    plain = Estimate(x_hat, symmetric(lambda _: half), (), regressors, first)
    estimate, spread, past = lab.observe(ops, x, plain)
    program = Interpreter(
        ops.finish(out=ops.concat(situation(ops, x, estimate, spread, [past.now])))
    )
    found = []
    for rows, labels in runs:
        features = program.run(rows, rows[:, :0], np.array([0, len(rows)])).reshape(
            len(rows), -1, count
        )
        errors = x.difference(labels, rows[:, :count]) / lab.usual
        places = enumerate(map(np.flatnonzero, ~np.isnan(labels.T)))
        found.append([Errors(at, errors[at, j], features[at, :, j]) for j, at in places])
    return found
