"""Fitting the default structure to state labels: afresh, or on from a trained observer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Network
from nlox_ctrl.training import sizing
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.ages import PRIORITY, age_groups
from nlox_ctrl.training.data.segments import Rows, chopped, some_blanked, with_transients
from nlox_ctrl.training.engines.architecture import Architecture, flatten, idle_features, layers_of
from nlox_ctrl.training.engines.compiled.batches import Table, sweep
from nlox_ctrl.training.engines.compiled.fastmath import Floats, f32
from nlox_ctrl.training.fit.candidates import Candidate, Fold, guarded_if_needed
from nlox_ctrl.training.fit.descent import checkpoints, descend
from nlox_ctrl.training.fit.regression import Regression
from nlox_ctrl.training.fit.ridge import PENALTIES, Sums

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


class Fitting:
    """One network's problem and first weights. It is blind to the `ignored` sensors."""

    def __init__(
        self,
        model: Model,
        fold: Fold,
        profile: sizing.Profile,
        context: Context,
        ignored: Sequence[int] = (),
        trained: Network | None = None,
    ) -> None:
        steps, self._monitor = context.monitor.expected_steps, context.monitor
        segments, rng = fold.training.segments, context.rng
        if profile.plentiful:
            share = sizing.blanked_share(profile, steps) if model.guard else 0.0
            training = Rows(some_blanked(with_transients(segments, rng), rng, share))
        else:
            rows = sizing.chopped_rows(profile, len(model.y.names) + len(model.u.names), steps)
            training = Rows(chopped(segments, rng, profile.shortest_segment, rows))
        tables = feature_table(model, training, "x"), feature_table(model, fold.validation, "x")
        for table in tables:
            table.features[:, _columns(model, ignored)] = 0
        self.recipe = sizing.recipe(profile, steps)
        if trained is None:
            sizes = tables[0].features.shape[1], len(model.x.names)
            self._shape = sizing.observer_shape(*sizes, profile, steps)
            self.start = self._shape.initial(rng, profile.memory)
            _solve_readout(self._shape, self.start, tables[0])
        else:
            self._shape, self.start = Architecture.of(trained), flatten(layers_of(trained))
            self.recipe = sizing.tuning_recipe(self.recipe, profile)
        self._tuned = trained is not None
        self._idle = [] if self._tuned else idle_features(tables[0].features)
        units = model.x.relative_scale
        self.problem = Regression(self._shape, tables, units, PRIORITY, self.recipe, context)

    def network(self, weights: Floats) -> Network:
        return self._shape.finished(weights, self._idle)

    def best(self) -> Network:
        """Train, and return the network that validates best."""
        weights = descend(self.problem, self.start, self.recipe, self._monitor, self._tuned)
        return self.network(weights)

    def last(self) -> Network:
        """Train, and return the network at the end."""
        *_, end = checkpoints(self.problem, self.start, self.recipe, self._monitor)
        return self.network(end.weights)


def blind_to(network: Network, model: Model, sensors: Sequence[int]) -> Network:
    """Return the network as if these sensors stood still at their means."""
    return Architecture.of(network).finished(flatten(layers_of(network)), _columns(model, sensors))


def _columns(model: Model, sensors: Sequence[int]) -> list[int]:
    """Return where the features hold the sensors' values and their changes."""
    return [sensor + shift for shift in (0, len(model.y.names)) for sensor in sensors]


def single_candidate(
    model: Model, fold: Fold, profile: sizing.Profile, context: Context
) -> Candidate:
    terms = [(Fitting(model, fold, profile, context).best(), np.ones(len(model.x.names)))]
    return Candidate("network", [terms], terms)


def tuned_candidate(
    model: Model, folds: Sequence[Fold], profile: sizing.Profile, context: Context
) -> Candidate:
    """Go on training the model's networks. Copies tuned on different folds stay close to their
    common start, so their weights are averaged, and the observer does not grow."""
    starts = [part for part in model.parts if isinstance(part, Network)]
    share, each = np.full(len(model.x.names), 1 / len(starts)), 1 / (len(starts) * len(folds))
    tuned = [
        [Fitting(model, fold, profile, context.phase(each), trained=n).best() for n in starts]
        for fold in folds
    ]
    final = []
    for copies in zip(*tuned, strict=True):
        mean = np.mean([flatten(layers_of(copy)) for copy in copies], axis=0, dtype=np.float64)
        final.append((Architecture.of(copies[0]).network(mean), share))
    by_fold = [[(n, share) for n in networks] for networks in tuned]
    return Candidate("network", by_fold, final, flattered=len(folds) > 1)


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
