"""One network's training on state labels: afresh, or on from a trained one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Network
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.ages import GAP_GROUP, PRIORITY, TRANSIENT_GROUPS, age_groups
from nlox_ctrl.training.data.augmentation import chopped, some_with_gaps, with_transients
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.data.table import Table
from nlox_ctrl.training.engines.architecture import Architecture, flatten, idle_features, layers_of
from nlox_ctrl.training.engines.compiled.fastmath import Floats, f32
from nlox_ctrl.training.fit.candidates import Candidate, Fold, play
from nlox_ctrl.training.fit.descent import descend
from nlox_ctrl.training.fit.regression import Objective, Player, Regression
from nlox_ctrl.training.fit.ridge import PENALTIES, Sums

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
        # No more than the updates can read, and than memory holds; but all of a large log.
        signals = len(model.y.names) + len(model.u.names)
        useful = min(200 * context.monitor.expected_steps, 600_000, _MOST_VALUES / signals)
        wanted = max(context.rows(useful), 1000, 0 if plan.refit else rows.starts[-1])
        segments = chopped(segments, rng, plan.segment + model.lag, wanted)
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
            start = self._shape.initial(context.rng, plan.memory)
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


def tuned_candidate(model: Model, folds: Sequence[Fold], context: Context) -> Candidate:
    """Go on training the model's networks. Copies tuned on different folds stay close to their
    common start, so their weights are averaged, and the observer does not grow."""
    starts = [part for part in model.parts if isinstance(part, Network)]
    share, each = np.full(len(model.x.names), 1 / len(starts)), 1 / (len(starts) * len(folds))

    def tune(network: Network, fold: Fold) -> Network:
        phase = context.phase(each)
        fitting = Fitting(model, fold, phase, trained=network)
        arguments = fitting.problem, phase.plan.rate, phase.monitor
        if len(folds) == 1:
            return fitting.network(descend(*arguments, tuned=True))
        return fitting.network(descend(*arguments, tuned=True, spacing=1.3, patience=4))

    tuned = [[tune(network, fold) for network in starts] for fold in folds]
    final = []
    for copies in zip(*tuned, strict=True):
        mean = np.mean([flatten(layers_of(copy)) for copy in copies], axis=0, dtype=np.float64)
        final.append((Architecture.of(copies[0]).network(mean), share))
    return Candidate("network", [[(n, share) for n in networks] for networks in tuned], final)


def _solve_readout(shape: Architecture, weights: Floats, table: Table, context: Context) -> None:
    """Start from the ridge read-out of the untrained filters."""
    table = table.part(slice(np.flatnonzero(table.labelled)[: context.rows(_FIRST_LABELS)][-1] + 1))
    known, rows = Player(context).filtered(shape, weights, table), table.labelled
    trust = np.where(table.groups[rows] == 0, 1.0, 0.01)
    sums = Sums.of(known.astype(np.float64), table.targets[rows].astype(np.float64), trust)
    solution = sums.solve(known.shape[1])[np.abs(np.log(PENALTIES / _FIRST_PENALTY)).argmin()]
    readout = shape.network(weights).readout
    readout.bias[:], readout.weight[: len(solution) - 1] = solution[0], solution[1:]
