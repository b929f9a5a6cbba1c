"""Fitting the default structure to state labels: afresh, or on from a trained observer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Network
from nlox_ctrl.shapes import Array
from nlox_ctrl.training import sizing
from nlox_ctrl.training.architecture import Architecture, flatten, layers_of
from nlox_ctrl.training.descent import descend
from nlox_ctrl.training.episodes import Rows, chopped, with_openings
from nlox_ctrl.training.fastmath import Floats, f32
from nlox_ctrl.training.folds import Candidate, Fold, guarded_if_needed
from nlox_ctrl.training.lanes import Table, sweep
from nlox_ctrl.training.regression import PRIORITY, Context, Regression, age_groups
from nlox_ctrl.training.ridge import PENALTIES, Sums

TUNING_RATE = 1e-3
_FIRST_PENALTY, _FIRST_ROWS = 1e-2, 10_000


def feature_table(model: Model, rows: Rows, target: str) -> Table:
    """Return what a network reads in each row, with "x" or "y" as its targets."""
    ops, channels = model.recorder(), getattr(model, target)
    features = guarded_if_needed(replace(model, latent=None), rows).front(ops).sample.features(ops)
    return Table(
        features=rows.play(ops.finish(features=features)),
        targets=rows.targets(target, channels.mean, channels.scale),
        first=(rows.age == 0).astype(f32),
        groups=age_groups(rows),
    )


def fresh_candidate(
    model: Model, folds: Sequence[Fold], profile: sizing.Profile, context: Context
) -> Candidate:
    """Train a network on each fold. The estimate is their mean."""
    networks: list[Network] = []
    for index, fold in enumerate(folds):
        if networks and context.monitor.interrupted:
            break
        phase = context.phase(1 / len(folds), until=(index + 1) / len(folds))
        networks.append(_fit(model, fold, profile, phase))
    everything: Array = np.ones(len(model.x.names))
    by_fold = [[(network, everything)] for network in networks]
    return Candidate("network", by_fold, [(n, everything / len(networks)) for n in networks])


def tuned_candidate(
    model: Model, folds: Sequence[Fold], profile: sizing.Profile, context: Context
) -> Candidate:
    """Go on training the model's networks. Copies tuned on different folds stay close to their
    common start, so their weights are averaged, and the observer does not grow."""
    starts = [part for part in model.parts if isinstance(part, Network)]
    share, count = np.full(len(model.x.names), 1 / len(starts)), len(starts) * len(folds)
    tuned = [
        [_fit(model, fold, profile, context.phase(1 / count), start) for start in starts]
        for fold in folds
    ]
    final = []
    for copies in zip(*tuned, strict=True):
        mean = np.mean([flatten(layers_of(copy)) for copy in copies], axis=0, dtype=np.float64)
        final.append((Architecture.of(copies[0]).network(mean), share))
    return Candidate("network", [[(n, share) for n in networks] for networks in tuned], final)


def _fit(
    model: Model,
    fold: Fold,
    profile: sizing.Profile,
    context: Context,
    start: Network | None = None,
) -> Network:
    vary = with_openings if profile.plentiful else chopped
    training = Rows(vary(fold.training.episodes, context.rng))
    tables = feature_table(model, training, "x"), feature_table(model, fold.validation, "x")
    monitor = context.monitor
    recipe = sizing.recipe(profile, monitor.expected_steps)
    if start is None:
        sizes = tables[0].features.shape[1], len(model.x.names)
        shape = sizing.observer_shape(*sizes, profile, monitor.expected_steps)
        weights = shape.initial(context.rng, profile.memory)
        _solve_readout(shape, weights, tables[0])
    else:
        shape, weights = Architecture.of(start), flatten(layers_of(start))
        recipe = replace(recipe, rate=TUNING_RATE, boost=0.0, decay=0.0)
    problem = Regression(shape, tables, model.x.relative_scale, PRIORITY, recipe, context)
    weights = descend(problem, weights, recipe, monitor, tuned=start is not None)
    if start is not None:
        return shape.network(weights.astype(np.float64))
    return shape.finished(weights, tables[0].features)


def _solve_readout(shape: Architecture, weights: Floats, table: Table) -> None:
    """Start from the ridge read-out of the untrained filters."""
    known, rows = [], np.empty(0, np.int64)
    for block, work in sweep(shape, weights, table):
        known.append(work.picked[: len(block), 1:].copy())
        rows = np.append(rows, block)
        if len(rows) > _FIRST_ROWS:
            break
    trust = np.where(table.groups[rows] == 0, 1.0, 0.01)
    sums = Sums.of(np.concatenate(known), table.targets[rows].astype(np.float64), trust)
    solution = sums.solve(known[0].shape[1])[np.abs(np.log(PENALTIES / _FIRST_PENALTY)).argmin()]
    readout = shape.network(weights).readout
    readout.bias[:], readout.weight[: len(solution) - 1] = solution[0], solution[1:]
