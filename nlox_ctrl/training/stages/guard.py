"""Trains the guard's predictor, and sets its limits from healthy data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlox_ctrl.blocks.guard import Guard, History
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import Network
from nlox_ctrl.core.arrays import Array, Mask
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import Record, Split, constant
from nlox_ctrl.training.data.segments import Rows, Table, draw_segments, with_gaps
from nlox_ctrl.training.descent import descend
from nlox_ctrl.training.engines.architecture import Architecture, flatten, idle_features, layers_of
from nlox_ctrl.training.engines.compiled.fastmath import f32
from nlox_ctrl.training.job import Job
from nlox_ctrl.training.plan import Plan, given, grown, guard_steps
from nlox_ctrl.training.regression import Objective, Regression
from nlox_ctrl.training.stages.alarms import SHARE_A_TEST, independent, joint_limits

_PLAN = Plan(
    stages=1,
    hidden=32,
    depth=2,
    batch=8,
    window=64,
    stride=2,
    rate=2e-3,
    boost=0.15,
    decay=0.03,
    balance=0.5,
)
_SHARE_OF_TIME = 0.15
_SETTLED_AGE = 15
_LEAST_ROWS, _MOST_ROWS, _CHECKED_ROWS = 60_000, 300_000, 20_000
# As shares of a sensor's range. They keep a noise-free simulation from setting hair triggers.
_LEAST_GATE, _LEAST_MISFIT = 0.08, 0.005
_LEAST_MOTION = 0.005
_QUIET_ROWS = 4000
# A sensor that never repeated in training has noise, so far fewer repeats give it away.
_LEAST_REPEATS, _LEAST_NOISY_REPEATS = 10, 3
_ROWS_A_STEP = 100
# Fresh rows, short gaps, long gaps, and cold starts, whose large errors would pick the weights.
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
    job.model = replace(
        model, guard=_trained(model, job.splits[0], job.request.false_alarms, phase)
    )


def _trained(model: Model, split: Split, false_alarms: float, context: Context) -> Guard:
    """Return a guard for `model`. If that has one already, training goes on from it."""
    rng, sensors = context.rng, len(model.y.names)
    most = 8 * round(8 * context.plan.effort)
    sizes: dict[str, Any] = {
        "filters": grown(16, 3 * sensors, most),
        "width": grown(32, 2 * sensors, most),
    }
    context = replace(context, plan=replace(context.plan, **given(_PLAN), **sizes))
    most = np.clip(_ROWS_A_STEP * context.budget.expected_steps, _CHECKED_ROWS, _MOST_ROWS)
    most, checked = context.rows(most), context.rows(_CHECKED_ROWS)
    training = draw_segments(_unlabelled(split.training), rng, min(_LEAST_ROWS, most), most)
    held = draw_segments(_unlabelled(split.validation), rng, most=checked) or training[:5]
    training, watched = training or held, Rows(held).within(checked // 2).segments
    tables, rate = (_table(model, training, rng), _table(model, watched, rng)), _PLAN.rate
    if model.guard is None:
        shape = Architecture.planned(context.plan, tables[0].features.shape[1], sensors)
        weights = shape.initial(rng, context.plan.memory)
        # It starts as "the last value again".
        np.fill_diagonal(shape.network(weights).readout.weight, 1.0)
    else:
        shape, rate = Architecture.of(model.guard.predictor), rate / 3
        weights = flatten(layers_of(model.guard.predictor))
    objective = Objective(model.y.relative_scale, _PRIORITY)
    problem = Regression(shape, weights, tables, objective, context)
    weights = descend(problem, rate, context.budget, tuned=True, spacing=3.0)
    predictor = shape.finished(weights, idle_features(tables[0].features))
    samples = [Rows(held), Rows(training).within(checked)]
    return calibrated_guard(model, predictor, split, samples, false_alarms)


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


def _quietness(model: Model, records: Sequence[Record]) -> tuple[Array, Array, Array]:
    """Return a guard's `rests`, `still` and `freeze_threshold`."""
    sampled = Rows(records).within(_QUIET_ROWS).segments
    signals = np.concatenate([np.hstack([r.y[:_QUIET_ROWS], r.u[:_QUIET_ROWS]]) for r in sampled])
    groups, sensors = (model.y, model.u), len(model.y.names)
    shares = signals / np.concatenate([group.span for group in groups])
    rests, still = np.zeros(shares.shape[1]), np.full(shares.shape[1], _LEAST_MOTION)
    freeze = np.zeros(shares.shape[1])
    for j, column in enumerate(shares.T):
        steps = np.diff(column[~np.isnan(column)])
        if len(steps) > 2:
            smooth, usual = np.quantile(np.abs(np.diff(steps)), [0.1, 0.5])
            # It is coarse, or it has no noise.
            rests[j] = np.mean(steps == 0) > 0.002 or smooth < 1e-5
            # A coarse sensor may flicker by its resolution. An input may have two levels alone.
            flicker = np.abs(steps[steps != 0]).min(initial=1.0) * (j < sensors)
            # The median second difference of normal noise is 1.65 deviations.
            still[j] = max(_LEAST_MOTION, 4 * usual / 1.65, 1.5 * flicker)
            freeze[j] = max(6 * usual / 1.65, 2.5 * flicker)
    scale = np.concatenate([group.relative_scale for group in groups])
    # An export in float32 sees repeats where the moves are lost in its rounding.
    rounding = 1e-6 * np.maximum(np.abs(model.y.low), np.abs(model.y.high))
    stops = np.maximum(2 * _largest_stops(records), rounding) / model.y.scale
    return rests[:sensors], still / scale, np.maximum((freeze / scale)[:sensors], stops)


def _largest_stops(records: Sequence[Record]) -> Array:
    """Return each sensor's largest move after which it stood still."""
    largest = np.zeros(records[0].y.shape[1])
    for record in records:
        for j, column in enumerate(record.y.T):
            moves = np.abs(np.diff(column[~np.isnan(column)]))
            largest[j] = moves[:-1][moves[1:] == 0].max(initial=largest[j])
    return largest


def calibrated_guard(
    model: Model, predictor: Network, split: Split, samples: Sequence[Rows], false_alarms: float
) -> Guard:
    """Set the limits from healthy `samples` of the `split`, of which the first are held out."""
    records = split.training + split.validation
    wide, span = np.full(len(model.y.names), 1e6), 1 / model.y.relative_scale
    rests, still, freeze = _quietness(model, records)
    guard = Guard(predictor, wide, span, wide, wide, wide, rests, still, freeze_threshold=freeze)
    ops = model.recorder()
    checked = replace(model, guard=guard, latent=None, alarms=None).front(ops).checked
    assert checked is not None
    values = [checked.residual, checked.repeats, checked.stale, checked.bias, checked.scatter]
    tape = ops.finish(seen=ops.abs(ops.concat(values)))
    seen = [np.hsplit(rows.play(tape)[_settled(rows)], 5) for rows in samples]
    extreme = np.max([np.quantile(s[0], 0.9999, axis=0) for s in seen], axis=0)
    in_motion = np.max([s[1].max(axis=0) for s in seen], axis=0)
    stale = np.max([np.quantile(s[2], 0.99, axis=0) for s in seen], axis=0)
    held = independent(sum(int(record.scored.sum()) for record in split.validation), len(records))
    misfit = [joint_limits(np.hstack(s[3:]), SHARE_A_TEST * false_alarms, held) for s in seen]
    bias, scatter = np.maximum(np.split(np.max(misfit, axis=0), 2), _LEAST_MISFIT * span)

    longest = _longest_repeats([record.y for record in records])
    least = np.where(rests + longest > 0, _LEAST_REPEATS, _LEAST_NOISY_REPEATS)
    stuck_after = np.clip(3 * np.where(rests, in_motion, longest), least, wide)
    return replace(
        guard,
        gate=np.maximum(1.5 * extreme, _LEAST_GATE * span),
        stuck_after=np.where(constant(model.y), wide, stuck_after),
        bias_limit=bias,
        scatter_limit=scatter,
        rests=rests if rests.any() else None,
        still=still if rests.any() else None,
        freeze_threshold=freeze if rests.any() else None,
        usual_stale=stale.astype(float),
    )


def _settled(rows: Rows) -> Mask:
    """Leave out cold starts, and the training rows that lead into a held-out block."""
    scored = np.concatenate([segment.scored for segment in rows.segments])
    return scored & (rows.age >= min(_SETTLED_AGE, rows.age[scored].max()))
