"""Trains the guard's predictor, and sets its gate from healthy data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.blocks.calibration import with_gate
from nlox_ctrl.blocks.guard import Guard, History
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import Record, Split
from nlox_ctrl.training.data.segments import Rows, Table, draw_segments, with_gaps
from nlox_ctrl.training.descent import descend
from nlox_ctrl.training.engines.architecture import Architecture, flatten, idle_features, layers_of
from nlox_ctrl.training.engines.compiled.fastmath import f32
from nlox_ctrl.training.job import Job
from nlox_ctrl.training.plan import guard_plan, guard_steps
from nlox_ctrl.training.regression import Objective, Regression

_SHARE_OF_TIME = 0.15
_SETTLED_AGE = 15
_LEAST_ROWS, _MOST_ROWS, _CHECKED_ROWS = 60_000, 300_000, 20_000
_ROWS_A_STEP = 100
# For rows with no gap, short gaps, long gaps, and cold starts, whose large errors would dominate.
_PRIORITY = np.array([1.0, 1.0, 1.0, 0.02])


def fit_guard(job: Job) -> None:
    """Give the model its guard, on a budget that comes on top of the user's updates."""
    model, context = job.model, job.context
    # A latent model was trained behind its guard, and on more data than the labels that follow.
    if not model.y.names or (model.latent is not None and model.x.names):
        return
    phase = context.phase(_SHARE_OF_TIME, recording=False)
    if phase.budget.seconds is None:
        phase.budget.steps = guard_steps(context.budget.steps)
    if context.penalty is not None and context.device == "cpu":
        # The penalty is no concern of the guard's, so the quicker engine serves.
        phase = replace(phase, plan=replace(phase.plan, engine="compiled"))
    job.model = replace(model, guard=_trained(model, job.splits[0], phase))


def _trained(model: Model, split: Split, context: Context) -> Guard:
    """Return a guard for `model`. If that has one already, training goes on from it."""
    rng, sensors = context.rng, len(model.y.names)
    context = replace(context, plan=guard_plan(context.plan, sensors))
    most = np.clip(_ROWS_A_STEP * context.budget.expected_steps, _CHECKED_ROWS, _MOST_ROWS)
    most, checked = context.rows(most), context.rows(_CHECKED_ROWS)
    training = draw_segments(_unlabelled(split.training), rng, min(_LEAST_ROWS, most), most)
    held = draw_segments(_unlabelled(split.validation), rng, most=checked) or training[:5]
    training, watched = training or held, Rows(held).within(checked // 2).segments
    tables, rate = (_table(model, training, rng), _table(model, watched, rng)), context.plan.rate
    if model.guard is None:
        shape = Architecture.planned(context.plan, tables[0].features.shape[1], sensors)
        weights = shape.initial(rng, context.plan.memory)
        # At first it predicts the last accepted value.
        np.fill_diagonal(shape.network(weights).readout.weight, 1.0)
    else:
        shape, rate = Architecture.of(model.guard.predictor), rate / 3
        weights = flatten(layers_of(model.guard.predictor))
    objective = Objective(model.y.relative_scale, _PRIORITY)
    problem = Regression(shape, weights, tables, objective, context)
    weights = descend(problem, rate, context.budget, tuned=True, spacing=3.0)
    predictor = shape.finished(weights, idle_features(tables[0].features))
    span, nothing = 1 / model.y.relative_scale, np.zeros(sensors)
    inner = replace(model, guard=Guard(predictor, nothing, span, span, nothing), angles=None)
    healthy = [
        (segment.y, segment.u) for segment in [*held, *Rows(training).within(checked).segments]
    ]
    guard = with_gate(inner, healthy).guard
    assert guard is not None
    return replace(guard, scatter_scale=guard.gate / 10)


def _unlabelled(records: Sequence[Record]) -> list[Record]:
    return [replace(record, x=record.x[:, :0]) for record in records]


def _table(model: Model, segments: Sequence[Record], rng: np.random.Generator) -> Table:
    ops = model.recorder()
    sample = replace(model, guard=None, latent=None).front(ops).sample
    history = History(ops, sample.y.width)
    history.update(sample.y, ops.finite(ops.y))
    rows, gapped = Rows(segments), Rows([with_gaps(segment, rng) for segment in segments])
    features = history.features(sample.u, sample.cold)
    played = gapped.play(ops.finish(features=features, stale=history.stale))
    read, stale = np.hsplit(played, [features.width])
    gap = np.searchsorted([0.01, 0.4], stale.max(axis=1))
    groups = np.where(rows.age < _SETTLED_AGE, 3, gap).astype(np.uint8)
    targets = rows.targets("y", model.y.mean, model.y.scale)
    return Table(read, targets, (rows.age == 0).astype(f32), groups)
