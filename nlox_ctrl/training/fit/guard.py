"""Trains the guard's predictor, and sets its limits from healthy data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.observer.guard import Guard, History
from nlox_ctrl.observer.model import Model
from nlox_ctrl.shapes import Array
from nlox_ctrl.training import sizing
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import Record, Split, constant
from nlox_ctrl.training.data.segments import Rows, draw_segments, with_gaps
from nlox_ctrl.training.engines.architecture import Architecture, flatten, idle_features, layers_of
from nlox_ctrl.training.engines.compiled.batches import Table
from nlox_ctrl.training.engines.compiled.fastmath import f32
from nlox_ctrl.training.fit.descent import descend
from nlox_ctrl.training.fit.regression import Regression

_SETTLED_AGE = 15
_LEAST_ROWS, _MOST_ROWS, _CHECKED_ROWS = 60_000, 300_000, 20_000
# As shares of a sensor's range. They keep a noise-free simulation from setting hair triggers.
_LEAST_GATE, _LEAST_MISFIT = 0.08, 0.005
_LEAST_REPEATS = 10
_ROWS_A_STEP = 100
# Fresh rows, short gaps, long gaps, and cold starts, whose large errors would pick the weights.
_PRIORITY = np.array([1.0, 1.0, 1.0, 0.02])


def fit_guard(model: Model, split: Split, memory: float, context: Context) -> Guard:
    """Return a guard for `model`. If that has one already, training goes on from it."""
    rng = context.rng
    most = int(np.clip(_ROWS_A_STEP * context.monitor.expected_steps, _CHECKED_ROWS, _MOST_ROWS))
    training = draw_segments(_unlabelled(split.training), rng, min(_LEAST_ROWS, most), most)
    held = draw_segments(_unlabelled(split.validation), rng, most=_CHECKED_ROWS) or training[:5]
    training = training or held
    tables = _table(model, training, rng), _table(model, Rows(held).within(12_000).segments, rng)
    recipe = sizing.GUARD_RECIPE
    if model.guard is None:
        shape = sizing.predictor_shape(tables[0].features.shape[1], len(model.y.names))
        weights = shape.initial(rng, memory)
        # It starts as "the last value again".
        np.fill_diagonal(shape.network(weights).readout.weight, 1.0)
    else:
        shape = Architecture.of(model.guard.predictor)
        weights, recipe = (
            flatten(layers_of(model.guard.predictor)),
            replace(recipe, rate=recipe.rate / 3),
        )
    units = model.y.relative_scale
    problem = Regression(shape, tables, units, _PRIORITY, recipe, context)
    weights = descend(problem, weights, recipe, context.monitor, tuned=True)

    wide = np.full(len(units), 1e6)
    repeats = _longest_repeats([record.y for record in split.training + split.validation])
    stuck_after = np.where(constant(model.y), wide, np.clip(3 * repeats, _LEAST_REPEATS, wide))
    predictor = shape.finished(weights, idle_features(tables[0].features))
    unlimited = Guard(predictor, wide, 1 / units, stuck_after, wide, wide)
    return _limited(model, unlimited, [Rows(held), Rows(training).within(_CHECKED_ROWS)])


def _unlabelled(records: Sequence[Record]) -> list[Record]:
    return [replace(record, x=record.x[:, :0]) for record in records]


def _table(model: Model, segments: Sequence[Record], rng: np.random.Generator) -> Table:
    ops = model.recorder()
    sample = replace(model, guard=None, latent=None).front(ops).sample
    history = History(ops, sample.y.width)
    history.update(sample.y, ops.finite(ops.y))
    rows, size = Rows(segments), sample.y.width
    gapped = Rows([with_gaps(segment, rng) for segment in segments])
    features = gapped.play(ops.finish(features=history.features(sample.u, sample.cold)))
    gap = np.searchsorted([0.01, 0.4], features[:, 2 * size : 3 * size].max(axis=1))
    groups = np.where(rows.age < _SETTLED_AGE, 3, gap).astype(np.uint8)
    targets = rows.targets("y", model.y.mean, model.y.scale)
    return Table(features, targets, (rows.age == 0).astype(f32), groups)


def _longest_repeats(measurements: Sequence[Array]) -> Array:
    longest = np.zeros(measurements[0].shape[1])
    for y in measurements:
        if (np.abs(y[1:] - y[:-1]) > 0).all():
            continue
        for column, values in enumerate(y.T):
            changes = np.diff(values[~np.isnan(values)], prepend=np.inf, append=np.inf)
            repeats = np.diff(np.flatnonzero(changes)).max(initial=1) - 1
            longest[column] = max(longest[column], repeats)
    return longest


def _limited(model: Model, guard: Guard, samples: Sequence[Rows]) -> Guard:
    """Set each limit a margin above nearly all that the healthy data gave."""
    ops = model.recorder()
    checked = replace(model, guard=guard, latent=None).front(ops).checked
    assert checked is not None
    tape = ops.finish(seen=ops.abs(ops.concat([checked.residual, checked.bias, checked.unrest])))
    seen = [rows.play(tape)[rows.age >= min(_SETTLED_AGE, rows.age.max())] for rows in samples]
    extreme, rare = np.max([np.quantile(s, [0.9999, 0.997], axis=0) for s in seen], axis=0)
    _, bias, unrest = np.split(1.25 * rare, 3)
    return replace(
        guard,
        gate=np.maximum(1.5 * np.split(extreme, 3)[0], _LEAST_GATE * guard.span),
        bias_limit=np.maximum(bias, _LEAST_MISFIT * guard.span),
        unrest_limit=np.maximum(unrest, _LEAST_MISFIT * guard.span),
    )
