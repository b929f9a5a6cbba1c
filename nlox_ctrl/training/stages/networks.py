"""Trains an observer's networks on state labels: afresh, or on from trained ones."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import Network
from nlox_ctrl.core.arrays import Floats
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.training import flash
from nlox_ctrl.training.candidates import Candidate, Fold, Term, play
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.segments import (
    GAP_GROUP,
    PRIORITY,
    TRANSIENT_GROUPS,
    Rows,
    Table,
    age_groups,
    chopped,
    some_with_gaps,
    with_transients,
)
from nlox_ctrl.training.descent import checkpoints, descend, validated
from nlox_ctrl.training.engines.architecture import (
    SIZES,
    Architecture,
    flatten,
    idle_features,
    layers_of,
)
from nlox_ctrl.training.engines.compiled.fastmath import f32
from nlox_ctrl.training.job import Job
from nlox_ctrl.training.plan import Plan, small_plan, smaller_plans, with_pairs
from nlox_ctrl.training.regression import Objective, Player, Regression
from nlox_ctrl.training.stages.linear import PENALTIES, Sums

_FIRST_PENALTY, _FIRST_LABELS = 1e-2, 10_000
_MOST_VALUES = 6e6


def feature_table(model: Model, rows: Rows, target: str) -> Table:
    """Return what a network reads in each row, with "x" or "y" as its targets."""
    model, channels = replace(model, latent=None), getattr(model, target)
    return Table(
        features=play(model, rows, lambda m, ops: m.front(ops).sample.features(ops)),
        targets=rows.targets(target, channels.mean, channels.scale),
        first=(rows.age == 0).astype(f32),
        groups=age_groups(rows, model.lag),
    )


def _augmented(model: Model, rows: Rows, context: Context) -> Rows:
    plan, rng, segments = context.plan, context.rng, rows.segments
    if plan.segment:
        # At most the rows that the updates can read and memory can hold, but all of a large log.
        signals = len(model.y.names) + len(model.u.names)
        useful = min(200 * context.budget.expected_steps, 600_000, _MOST_VALUES / signals)
        wanted = max(context.rows(useful), 1000, 0 if plan.refit else rows.starts[-1])
        if plan.stationary:
            # The stretches from mid-run would only be cut shorter.
            segments = [segment for segment in segments if segment.from_start] or segments
        segments = chopped(segments, rng, plan.segment + model.lag, wanted)
    if plan.stationary:
        segments = [replace(segment, from_start=True) for segment in segments]
    segments = with_transients(segments, rng, plan.transients)
    return Rows(some_with_gaps(segments, rng, plan.gaps if model.guard else 0.0))


class Fitting:
    """One network's `problem`, on a fold's rows."""

    def __init__(
        self,
        model: Model,
        fold: Fold,
        context: Context,
        trained: Network | None = None,
    ) -> None:
        plan, training = context.plan, _augmented(model, fold.training, context)
        tables = feature_table(model, training, "x"), feature_table(model, fold.validation, "x")
        if trained is None:
            self._shape = Architecture.planned(
                plan, tables[0].features.shape[1], len(model.x.names)
            )
            start = self._shape.initial(context.rng, plan.memory, _fastest_angle(tables[0]))
            _solve_readout(self._shape, start, tables[0], context)
        else:
            self._shape, start = Architecture.of(trained), flatten(layers_of(trained))
        self._idle = [] if trained else idle_features(tables[0].features)
        penalty = None
        if context.penalty is not None:
            from nlox_ctrl.training.engines.penalty import Penalty

            penalty = Penalty(context.penalty, model)
        units = model.x.relative_scale * np.sqrt(context.weights)
        always = TRANSIENT_GROUPS[:3] if plan.transients else ()
        watched = TRANSIENT_GROUPS if plan.relabel else ()
        objective = Objective(units, PRIORITY, always, (GAP_GROUP,), watched, penalty)
        self.problem = Regression(self._shape, start, tables, objective, context)

    def network(self, weights: Floats) -> Network:
        return self._shape.finished(weights, self._idle)


def _fastest_angle(table: Table) -> float:
    """A sinusoid of unit variance that turns by a small angle has steps of that RMS size."""
    labelled = np.flatnonzero(table.labelled & (table.first == 0))[:_FIRST_LABELS]
    steps = table.targets[labelled] - table.targets[labelled - 1]
    known = steps[~np.isnan(steps)]
    return float(np.clip(2 * np.sqrt(np.mean(known**2)), 0.01, 2.5)) if len(known) else 0.3


def _solve_readout(shape: Architecture, weights: Floats, table: Table, context: Context) -> None:
    """Start from the ridge read-out of the untrained filters."""
    table = table.part(slice(np.flatnonzero(table.labelled)[: context.rows(_FIRST_LABELS)][-1] + 1))
    known, rows = Player(context).filtered(shape, weights, table), table.labelled
    trust = np.where(table.groups[rows] == 0, 1.0, 0.01)
    sums = Sums.of(known.astype(np.float64), table.targets[rows].astype(np.float64), trust)
    solution = sums.solve(known.shape[1])[np.abs(np.log(PENALTIES / _FIRST_PENALTY)).argmin()]
    readout = shape.network(weights).readout
    readout.bias[:], readout.weight[: len(solution) - 1] = solution[0], solution[1:]


# The networks of an observer: trials on the folds choose how long to train.
#
# The result is the mean of the trials' networks, or of new ones that are refitted on all rows.

# A trial that was best this late had not overfitted, so its members train twice as long.
_LATE = 0.75
# Blending and calibration take about this long after the last update.
_CLOSING_SECONDS = 0.6
# From so many updates on, small networks are tried, each for this share of them.
_WORTH_TRIALS, _TRIAL = 10_000, 0.1
# At the share _REVIEWED of the budget, an error has stalled if it fell by less than _STALLED since
# half that share.
_REVIEWED, _STALLED = 0.25, 0.02


class _Point(NamedTuple):
    spent: float
    error: float
    network: Network


def fit_networks(job: Job) -> None:
    """Train new networks, or go on with the old ones, which stay a candidate as they were."""
    model, folds, context = job.model, job.folds, job.context
    if terms := [
        (part, row) for part, row in zip(model.parts, model.mix, strict=True) if row.any()
    ]:
        job.candidates += (Candidate("start", [terms] * len(folds), terms),)
    # Only a network can be trained on a penalty.
    others = [replace(c, eligible=context.penalty is None) for c in job.candidates]
    closing = min(0.25, _CLOSING_SECONDS / job.plan.effort / (context.budget.seconds or np.inf))
    phase = context.phase(1.0, until=1 - closing)
    if model.networks:
        others.append(_tuned(model, folds, phase))
    elif (plan := _largest(job)) is not None:
        plan, trained = _chosen(job, replace(phase, plan=plan))
        job.use(plan)
        others.append(trained)
    job.candidates = tuple(others)


def _largest(job: Job) -> Plan | None:
    """Return the largest plan whose networks fit its flash, beside the guard that was trained."""
    plans = smaller_plans(job.plan, job.settled | {"guard", "spread"})
    found = flash.first(
        plans, lambda plan: flash.fits(flash.with_any_networks(job.model, plan), plan)
    )
    if found is None and job.context.penalty is not None:
        raise NloxError("A penalty needs a network, and none fits the flash. Allow more.")
    return found and replace(found, pairs=job.plan.pairs)


def _chosen(job: Job, context: Context) -> tuple[Plan, Candidate]:
    """Train networks. Where one fold can judge, small ones first tell whether rotation helps."""
    model, plan, fold = job.model, context.plan, job.folds[0]
    if plan.refit or len(job.folds) > 1 or context.budget.expected_steps < _WORTH_TRIALS:
        return plan, _new(model, job.folds, job.rows, context)

    def trial(plan: Plan, share: float) -> _Point:
        """A trial is outside the budget of updates, and leaves the random generator unchanged."""
        phase, rng = context.phase(share / 2, recording=False), copy.deepcopy(context.rng)
        phase.budget.steps = round(share * min(context.budget.expected_steps, plan.updates))
        return min(_path(model, fold, replace(phase, plan=plan, rng=rng)), key=_error)

    small = small_plan(plan, job.profile.states)
    if "pairs" not in job.settled:
        real, turning = (trial(replace(small, pairs=n), _TRIAL) for n in (0, small.filters // 4))
        if turning.error < real.error:
            plan, small = (with_pairs(each, job.settled) for each in (plan, small))
    context = replace(context, plan=plan)
    if plan.members > 1 or job.settled & {*SIZES} or small.width >= plan.width:
        return plan, _new(model, job.folds, job.rows, context)

    # An error that has stopped falling is the noise floor, which a small network may reach too.
    path, points = _path(model, fold, _limited(context, 1.0)), list[_Point]()
    for point in path:
        points.append(point)
        if point.spent >= _REVIEWED:
            break
    best = min(points, key=_error)
    halfway = min((_error(p) for p in points if p.spent <= _REVIEWED / 2), default=np.inf)
    rival = trial(small, 2 * _REVIEWED) if halfway < (1 + _STALLED) * best.error else None
    if rival and rival.error <= (1 + _STALLED / 2) * best.error:
        plan, best = small, rival
    else:
        best = min([best, *path], key=_error)
    terms = _mean(model, [best.network])
    return plan, Candidate("network", [terms], terms)


def _error(point: _Point) -> float:
    return float(np.nan_to_num(point.error, nan=np.inf))


def _path(model: Model, fold: Fold, context: Context) -> Iterator[_Point]:
    fitting = Fitting(model, fold, context)
    for point in validated(fitting.problem, context.plan.rate, context.budget):
        yield _Point(point.spent, point.error, fitting.network(point.weights))


def _tuned(model: Model, folds: Sequence[Fold], context: Context) -> Candidate:
    """Go on training the model's networks. Copies tuned on different folds stay close to their
    common start, so their weights are averaged, and the observer does not grow."""
    starts = model.networks
    share, each = np.full(len(model.x.names), 1 / len(starts)), 1 / (len(starts) * len(folds))

    def tune(network: Network, fold: Fold) -> Network:
        phase = context.phase(each)
        fitting = Fitting(model, fold, phase, trained=network)
        arguments = fitting.problem, phase.plan.rate, phase.budget
        if len(folds) == 1:
            return fitting.network(descend(*arguments, tuned=True))
        return fitting.network(descend(*arguments, tuned=True, spacing=1.3, patience=4))

    tuned = [[tune(network, fold) for network in starts] for fold in folds]
    final = []
    for copies in zip(*tuned, strict=True):
        mean = np.mean([flatten(layers_of(copy)) for copy in copies], axis=0, dtype=np.float64)
        final.append((Architecture.of(copies[0]).network(mean), share))
    return Candidate("network", [[(n, share) for n in networks] for networks in tuned], final)


def _new(model: Model, folds: Sequence[Fold], whole: Rows, context: Context) -> Candidate:
    """`whole` holds all rows."""
    plan = context.plan
    count = len(folds) if plan.refit else max(plan.members, len(folds))
    each = 1 / (count + 2 * plan.members * plan.refit)
    share, tried = _try(model, list(itertools.islice(itertools.cycle(folds), count)), context, each)

    members: list[Network] = []
    while plan.refit and len(members) < plan.members and not context.budget.interrupted:
        # With its rate falling to zero, a descent of share (2 - share) goes as far as the trial.
        phase = _limited(context, each * (2 if share > _LATE else share * (2 - share)))
        fitting = Fitting(model, replace(folds[0], training=whole), phase)
        *_, end = checkpoints(fitting.problem, plan.rate, phase.budget)
        members += [] if context.budget.interrupted else [fitting.network(end.weights)]

    by_fold = [_mean(model, tried[i :: len(folds)]) for i in range(min(len(folds), len(tried)))]
    return Candidate("network", by_fold, _mean(model, members or tried))


def _limited(context: Context, part: float) -> Context:
    phase = context.phase(part)
    phase.budget.limit(context.plan.updates)
    return phase


def _mean(model: Model, networks: Sequence[Network]) -> list[Term]:
    return [(network, np.full(len(model.x.names), 1 / len(networks))) for network in networks]


def _try(
    model: Model, folds: Sequence[Fold], context: Context, each: float
) -> tuple[float, list[Network]]:
    """Return the share of the updates that did best on all folds together, and the networks then.

    One fold's few held-out rows cannot tell when to stop.
    """
    paths: list[list[_Point]] = []
    for fold in folds:
        path = list(_path(model, fold, _limited(context, each)))
        if context.budget.interrupted:
            # An interrupted trial is incomplete, so it counts only if it is the first.
            paths = paths or [path]
            break
        paths.append(path)
    shares = np.array([point.spent for point in paths[0]])
    curves = np.array(
        [np.interp(shares, [p.spent for p in path], [p.error for p in path]) for path in paths]
    )
    # With a penalty, an error can be negative.
    share = float(shares[np.nan_to_num(curves * np.abs(curves), nan=np.inf).sum(axis=0).argmin()])
    return share, [min(path, key=lambda p: abs(p.spent - share)).network for path in paths]
