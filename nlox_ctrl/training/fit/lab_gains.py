"""The settings of one state's drift filter, chosen by how well it foretells held-out errors.

Labels are fed to it forward in time, as lab results at mixed rates, and each is scored before it
is taken in. Many settings run side by side, and the next are drawn near the best of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.observer.bank import HUBER, Tuning, weighted
from nlox_ctrl.observer.drift import Drift
from nlox_ctrl.observer.lab import OWN_FEATURES
from nlox_ctrl.observer.ops import StepOps
from nlox_ctrl.tape.runtime import Program, Starts

# The deviations of the noise, the passing error, the bias, the gain and the signals' weights; then
# the time constants of the passing error and of the drift. Few labels leave them near the prior.
PRIOR = np.array([0.4, 0.6, 0.5, 0.35, 0.35, 20.0, 2000.0])
_PRIOR_WIDTH = np.array([0.7, 0.7, 0.7, 0.7, 0.7, 1.0, 0.7])
_RESULTS, _LANES, _ROUNDS = 2400, 32, 6
# Labels near each other say much the same, so they count as fewer.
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
        drawn = rng.normal(size=(_LANES // 2, len(prior))) * width
        drawn = mean + np.concatenate([drawn, -drawn])
        losses, _ = _scored(prior * np.exp(drawn * _PRIOR_WIDTH), table, starts)
        best = drawn[np.argsort(counted * losses + (drawn**2).sum(axis=1) / 2)[: _LANES // 4]]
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
            # The rate in service is unknown. Gaps under the delay would score what never helps.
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
    lanes, count = len(settings), table.shape[1] - 2
    ops = StepOps(table.shape[1], 0)
    filters = tuning(settings[:, None], count, np.ones(lanes))
    drift, later = Drift(ops, filters.rates), ops.widen(ops.y[1:2], lanes)
    features, noise = weighted(ops, filters, [ops.column(ops.y, 2 + i) for i in range(count)])
    belief = drift.claim()
    forecast = drift.forecast(belief, features, noise, later)
    innovation = ops.y[:1] - forecast.mean
    far = ops.abs(innovation) / ops.sqrt(forecast.variance) * (1 / HUBER)
    weight = ops.widen(1.0, lanes) / ops.maximum(far, 1.0)
    drift.keep(belief, drift.update(belief, features, forecast, later, innovation, weight))
    tape = ops.finish(out=ops.concat([innovation, forecast.variance]))
    innovations, variances = np.hsplit(Program(tape).run(table, table[:, :0], starts), 2)
    squares = innovations**2 / variances + 1e-12
    # The scale of Student's t with 5 degrees of freedom, by expectation-maximisation.
    scale = squares.mean(axis=0)
    for _ in range(10):
        scale = np.mean(6 * squares / (5 + squares / scale), axis=0)
    losses = np.log(variances * scale) / 2 + 3 * np.log1p(squares / scale / 5)
    return losses.mean(axis=0), np.sqrt(scale * 5 / 3)
