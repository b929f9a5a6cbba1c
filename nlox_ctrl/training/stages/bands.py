"""Error bands: a spread learned by quantile regression, scaled on held-out rows.

The factor for a level is that quantile of held-out error over spread, in each regime apart
(split conformal prediction).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.blocks.bands import AGES, REGIMES, Bands
from nlox_ctrl.blocks.block import DEFAULT_LEVEL
from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.blocks.lab_fitting import fit_lab, observed
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import Dense, perceptron
from nlox_ctrl.blocks.sample import recover
from nlox_ctrl.core.arrays import Array, Floats
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.training import flash
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import INDEPENDENT_AFTER, LEAD_IN, Record
from nlox_ctrl.training.data.segments import Rows, with_gaps
from nlox_ctrl.training.engines.architecture import flatten, random_layer, unflatten
from nlox_ctrl.training.engines.compiled.fastmath import f32
from nlox_ctrl.training.engines.compiled.optimiser import Soap, update
from nlox_ctrl.training.job import Job

LEVELS = np.array([0.5, 0.6, 0.68, 0.75, 0.8, 0.85, 0.9, 0.925, 0.95, 0.975, 0.99])
_ROWS, _MOST_ROWS = 20_000, 400_000
_STEPS, _BATCH = 300, 512
_YOUNG, _YOUNG_COPIES = 200, 40
_STARTS, _START_LENGTH, _FIRST_RUNS = 60, 400, 300
_SMALLEST_ERROR = 1e-6
# Fewer labels than this leave most of what an observer can meet unchecked.
_ENOUGH_LABELS = 200
# A spread that was fitted to the few held-out stretches overfits, so it is shrunk by this factor.
_SHRINKAGE = 0.5
# The spread keeps between these quantiles of its held-out values.
_USUAL = [0.001, 0.999]
# The folds differ from each other, so new data will differ from them.
_MARGIN = 1.25


@dataclass(frozen=True, eq=False)
class _Errors:
    """For each labelled row: what the spread reads, and the log of each state's error.

    The `hardest` rows are a run's real start, or those with no sensor at all. `altered` rows come
    from copies with gaps added. `ages` count from a run's real start, and `since` from any.
    Rows in different `cells` count as independent.
    """

    conditions: Floats
    logs: Floats
    regimes: NDArray[np.intp]
    fold: NDArray[np.intp]
    hardest: NDArray[np.bool_]
    ages: NDArray[np.int32]
    since: NDArray[np.int32]
    altered: NDArray[np.bool_]
    cells: NDArray[np.intp]

    @classmethod
    def of(cls, pairs: Sequence[tuple[Model, Rows]], context: Context) -> _Errors:
        """Measure each model on its rows, and on copies of half of them with gaps added."""
        parts, rng = [], context.rng
        for fold, (model, rows) in enumerate(pairs):
            copied = rows.within(int(rows.starts[-1]) // 2).segments
            copied = [_led_in(segment, context.rows(LEAD_IN)) for segment in copied]
            gapped = [with_gaps(segment, rng, inputs_too=True) for segment in copied]
            gapped += _blinded_young(rows, context.rows(_YOUNG_COPIES) // len(pairs), rng)
            parts += [_measure(model, rows, fold, False), _measure(model, Rows(gapped), fold, True)]
        *columns, fresh = map(np.concatenate, zip(*parts, strict=True))
        kept = ~np.isnan(columns[1]).all(axis=1)
        return cls(*(column[kept] for column in (*columns, fresh.cumsum())))


def _led_in(segment: Record, rows: int) -> Record:
    """Keep no more than so many rows before the first scored one."""
    start = int(segment.scored.argmax()) - max(rows, _YOUNG)
    return segment.cut(start, len(segment), from_start=False) if start > 0 else segment


def _blinded_young(rows: Rows, count: int, rng: np.random.Generator) -> list[Record]:
    """Return starts of runs that lose all sensors for a while.

    A gap costs most during the initial transient, and few rows lie there.
    """
    starts = [segment.cut(0, _YOUNG) for segment in rows.segments if segment.from_start]
    blinded = []
    for start in itertools.islice(itertools.cycle(s for s in starts if s.labelled.any()), count):
        y, first = start.y.copy(), int(rng.integers(SETTLED_FROM, _YOUNG - SETTLED_FROM))
        y[first : first + SETTLED_FROM] = np.nan
        blinded.append(replace(start, y=y).cut(0, first + SETTLED_FROM))
    return blinded


def _measure(model: Model, rows: Rows, fold: int, altered: bool) -> tuple[NDArray[np.generic], ...]:
    ops = model.recorder()
    conditions, regime = model.conditions(ops, *model.front_and_estimate(ops))
    played = rows.play(ops.finish(conditions=conditions, regime=regime))
    truth = rows.targets("x", model.x.mean, model.x.scale)
    logs = np.log(np.abs(played[:, : truth.shape[1]] - truth) + f32(_SMALLEST_ERROR))
    regimes, fresh = played[:, -REGIMES:].argmax(axis=1), rows.age % INDEPENDENT_AFTER == 0
    blind = np.concatenate([np.isnan(segment.y).all(axis=1) for segment in rows.segments])
    hardest = np.where(regimes == REGIMES - 1, rows.from_start, blind)
    folds, copies = np.full(len(logs), fold), np.full(len(logs), altered)
    ages = np.where(rows.from_start, rows.age, _YOUNG)
    return played[:, :-REGIMES], logs, regimes, folds, hardest, ages, rows.age, copies, fresh


def fit_bands(job: Job) -> None:
    """Give the model its bands, from the errors of the models that were fitted on the folds."""
    context, folds, model, rng = job.context, job.folds, job.by_fold[0], job.context.rng
    pairs = list(zip(job.by_fold, folds, strict=False))
    held = _Errors.of([(fitted, _restarted(f.validation, context)) for fitted, f in pairs], context)
    if context.plan.refit:
        # Where networks overfit, the errors on training rows say nothing about new ones.
        seen = held
    else:
        share = np.mean([segment.labelled.mean() for segment in folds[0].training.segments[:20]])
        rows = folds[0].training.within(context.rows(min(_ROWS / 2 / share, _MOST_ROWS)))
        # The first samples have the largest errors, and those rows hold few of them.
        whole = (s for s in dict.fromkeys(folds[0].training.segments) if s.from_start)
        starts = [s.cut(0, AGES[0]) for s in itertools.islice(whole, context.rows(_FIRST_RUNS))]
        seen = _Errors.of([(model, Rows([*rows.segments, *starts]))], context)
    steps = min(max(context.rows(5 * _STEPS), 100), _STEPS)
    hidden, last = _fit_spread(seen, context.plan.spread, steps, rng)
    if seen is held:
        last = Dense(_SHRINKAGE * last.weight, last.bias)
    spread = perceptron(ARRAYS, (hidden, last), held.conditions)
    rows_of = (spread[held.regimes == regime] for regime in range(REGIMES))
    limits = np.stack([np.quantile(s if len(s) else spread, _USUAL, axis=0) for s in rows_of], 1)
    if seen is held:
        # Outside gaps and cold starts, a constant then predicts new errors better than the network.
        limits[:, 0] = limits[:, 0].mean(axis=0)
    spread = np.clip(spread, *limits[:, held.regimes])
    transient = np.array([_by_age(held, scores) for scores in (held.logs - spread).T]).T
    scores = held.logs - spread - (held.since[:, None] < AGES) @ transient
    factors = [[_factors(held, s, regime) for s in scores.T] for regime in range(REGIMES)]
    unsupported = np.maximum(1 - folds[0].labels / _ENOUGH_LABELS, 0.0)
    floor = unsupported if unsupported.any() else None
    bands = Bands((hidden, last), LEVELS, np.array(factors), transient, limits, floor)
    job.model = replace(job.model, bands=flash.shortened(bands) if job.plan.flash else bands)


def fit_lab_feedback(job: Job) -> None:
    """Fit lab feedback, if it is wanted, to the folds' errors on rows that they never saw."""
    if (delay := job.request.service_lab_delay) is None:
        return
    x, runs = job.model.signals.x, []
    for fitted, fold in zip(job.by_fold, job.folds, strict=False):
        model = replace(fitted, bands=job.model.bands, warmup=job.model.warmup)
        # Each run once, and starts in mid-run only if there is nothing else.
        whole = list(dict.fromkeys(s for s in fold.validation.segments if s.from_start))
        rows, ops = Rows(whole) if whole else fold.validation, model.recorder()
        played = rows.play(observed(ops, model.trace_inner(ops)), np.float64)
        for segment, table in zip(rows.segments, np.split(played, rows.starts[1:-1]), strict=True):
            known = ~np.isnan(segment.x[:, : len(x.names)]) & segment.scored[:, None]
            runs.append(
                (table, np.where(known, recover(ARRAYS, np.nan_to_num(segment.x), x), np.nan))
            )
    job.lab = fit_lab(x, int(delay), runs)


def _restarted(rows: Rows, context: Context) -> Rows:
    """Add starts in mid-run to long runs, whose few starts say little of the initial transient."""
    whole = [s for s in rows.segments if s.from_start and s.labelled.any()]
    count = context.rows(_STARTS) // context.plan.folds - len(rows.segments)
    added = []
    for segment in itertools.islice(itertools.cycle(whole), max(count, 0)):
        first = int(segment.scored.argmax())
        start = int(context.rng.integers(first, len(segment)))
        added.append(segment.cut(start, start + _START_LENGTH, from_start=False))
    return Rows([*rows.segments, *added])


def _by_age(held: _Errors, scores: Array) -> Array:
    """Return, at each of AGES, by how much one state's scores exceed those of the next age."""
    stage = np.searchsorted(AGES, held.since, side="right")
    inside = ~np.isnan(scores) & (held.regimes == 0) & ~held.altered
    heights, older = np.full(len(AGES) + 1, np.nan), np.zeros(len(scores), bool)
    for n in reversed(range(len(heights))):
        rows = inside & (stage == n)
        older |= rows
        # The oldest ages are pooled until they hold a third of the rows.
        rows = older if np.isnan(heights).all() else rows
        if _count(held, rows) >= 10 and 3 * older.sum() >= inside.sum():
            heights[n] = np.quantile(scores[rows], DEFAULT_LEVEL)
    return np.nan_to_num(-np.diff(np.fmax.accumulate(heights[::-1])[::-1]))


def _fit_spread(
    errors: _Errors, units: int, steps: int, rng: np.random.Generator
) -> tuple[Dense, Dense]:
    """Fit the default level's quantile of the log errors, with the pinball loss."""
    inputs = errors.conditions
    mean, gain = inputs.mean(axis=0), 1 / np.maximum(inputs.std(axis=0), 0.1)
    inputs = (inputs - mean) * gain
    shapes = [(1 + len(mean), units), (1 + units, errors.logs.shape[1])]
    weights = flatten([random_layer(rng, shapes[0], 0.3), random_layer(rng, shapes[1], 0.0)])
    hidden, last = unflatten(weights, shapes)
    last.bias[:] = np.nan_to_num(np.nanmedian(np.vstack([errors.logs, last.bias - 5]), axis=0)) + 1
    # Each regime gets a like share of the batches, however rare it is.
    odds = np.cumsum(np.bincount(errors.regimes)[errors.regimes] ** -0.7)
    optimiser = Soap.of(shapes, weights, longest_side=100)
    for step in range(steps):
        rows = np.searchsorted(odds, np.sort(rng.uniform(0, odds[-1], _BATCH)))
        gradient = pinball_gradient(hidden, last, inputs[rows], errors.logs[rows])
        update(optimiser, gradient, 0.04 * (1 - step / steps))
    hidden, last = unflatten(weights.astype(np.float64), shapes)
    return Dense(hidden.weight * gain[:, None], hidden.bias - (mean * gain) @ hidden.weight), last


def pinball_gradient(hidden: Dense, last: Dense, inputs: Floats, logs: Floats) -> Floats:
    """Return the gradient of the summed pinball loss by both layers, flattened."""
    activation = np.tanh(hidden(inputs))
    outer = (((last(activation) > logs) - DEFAULT_LEVEL) * ~np.isnan(logs)).astype(f32)
    inner = (outer @ last.weight.T) * (1 - activation**2)
    pairs = (inputs, inner), (activation, outer)
    return flatten([Dense(source.T @ delta, delta.sum(axis=0)) for source, delta in pairs])


def _factors(held: _Errors, scores: Array, regime: int) -> Array:
    """Return one state's factor for each level. A regime's hardest rows must be covered too."""
    known = ~np.isnan(scores)
    inside = known & (held.regimes == regime)
    if regime in (0, REGIMES - 1):
        inside &= ~held.altered
    if regime:
        stages = range(1, _YOUNG // SETTLED_FROM)
        parts = [held.hardest, *(held.hardest & (held.ages // SETTLED_FROM == n) for n in stages)]
    else:
        parts = [held.fold == fold for fold in np.unique(held.fold)]
    subsets = [rows for rows in (inside, *(inside & p for p in parts)) if _count(held, rows) >= 5]
    quantiles = [
        np.quantile(scores[rows], np.minimum(LEVELS * (1 + 0.5 / _count(held, rows)), 1))
        for rows in subsets or [known]
        if rows.any()
    ]
    if not regime and len(quantiles) > 2:
        # The geometric mean of the folds, since one of them may have had to extrapolate.
        return _MARGIN * np.exp(np.mean(quantiles[1:], axis=0))
    # With no held-out label at all, the band is as wide as the state's own spread.
    return np.exp(np.max(quantiles, axis=0)) if quantiles else np.full(len(LEVELS), 100.0)


def _count(held: _Errors, rows: NDArray[np.bool_]) -> int:
    return len(np.unique(held.cells[rows]))
