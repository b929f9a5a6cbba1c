"""The networks of an observer: trials on the folds choose how long to train.

The result is the mean of the trials' networks, or of new ones that are refitted on all rows.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Network
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.fit.candidates import (
    Candidate,
    Fold,
    Term,
    errors,
    settled_weights,
    with_terms,
)
from nlox_ctrl.training.fit.descent import checkpoints, validated
from nlox_ctrl.training.fit.network import Fitting, blind_to

DROP = False
_AS_GOOD = 1.05
_NEEDED = 2.0
_LEAST_STEPS = 500


@dataclass(frozen=True, eq=False)
class _Trial:
    """Networks after the share of their updates that did best on all their folds together."""

    ignored: tuple[int, ...]
    share: float
    networks: list[Network]


def network_candidate(
    model: Model, folds: Sequence[Fold], whole: Rows, context: Context
) -> Candidate:
    """`whole` holds all rows."""
    plan = context.plan
    count = len(folds) if plan.refit else max(plan.members, len(folds))
    tried = list(itertools.islice(itertools.cycle(folds), count))
    may_ignore = DROP and plan.refit and len(model.y.names) > 1
    each = 1 / (count + 2 * plan.members * plan.refit)
    trials = [_try(model, tried, context, each, ())]
    if may_ignore and (sensor := _least_useful(model, folds, trials[0])) is not None:
        second = _try(model, folds, context, each, (sensor,))
        trials += [] if context.monitor.interrupted else [second]
    spare = (1 - each * len(trials) * count) / plan.members
    if len(trials) > 1:
        best = min(trials, key=lambda trial: _error(model, folds, trial.networks))
        if _error(model, folds, *(t.networks for t in trials)) > _AS_GOOD * _error(
            model, folds, best.networks
        ):
            trials = [best]

    members: list[Network] = []
    for trial in itertools.islice(itertools.cycle(trials), plan.members * plan.refit):
        if context.monitor.interrupted:
            break
        # With its rate falling to zero, a descent of this length goes as far as the trial did.
        part = spare if trial.share > 0.75 else each * trial.share * (2 - trial.share)
        phase = _limited(context, part)
        fitting = Fitting(model, replace(folds[0], training=whole), phase, trial.ignored)
        *_, end = checkpoints(fitting.problem, plan.rate, phase.monitor)
        members += [] if context.monitor.interrupted else [fitting.network(end.weights)]

    done = min(len(folds), len(trials[0].networks))
    by_fold = [
        _mean(model, [n for trial in trials for n in trial.networks[i :: len(folds)]])
        for i in range(done)
    ]
    return Candidate("network", by_fold, _mean(model, members or trials[0].networks))


def _limited(context: Context, part: float) -> Context:
    phase = context.phase(part)
    phase.monitor.limit(context.plan.updates)
    return phase


def _mean(model: Model, networks: Sequence[Network]) -> list[Term]:
    return [(network, np.full(len(model.x.names), 1 / len(networks))) for network in networks]


def _try(
    model: Model, folds: Sequence[Fold], context: Context, each: float, ignored: tuple[int, ...]
) -> _Trial:
    """Train a network on each fold. A few held-out rows cannot tell when to stop, so all do."""
    paths: list[list[tuple[float, float, Network]]] = []
    for fold in folds:
        phase = _limited(context, each)
        fitting = Fitting(model, fold, phase, ignored)
        points = validated(fitting.problem, context.plan.rate, phase.monitor)
        path = [(point.spent, point.error, fitting.network(point.weights)) for point in points]
        if context.monitor.interrupted:
            # Its shares say nothing, so it counts only if it is the first.
            paths = paths or [path]
            break
        paths.append(path)
    shares = np.array([point[0] for point in paths[0]])
    curves = np.array(
        [np.interp(shares, *zip(*(p[:2] for p in path), strict=True)) for path in paths]
    )
    share = float(shares[np.nan_to_num(curves * np.abs(curves), nan=np.inf).sum(axis=0).argmin()])
    return _Trial(ignored, share, [min(path, key=lambda p: abs(p[0] - share))[2] for path in paths])


def _least_useful(model: Model, folds: Sequence[Fold], trial: _Trial) -> int | None:
    without = [
        _error(model, folds, [blind_to(network, model, (sensor,)) for network in trial.networks])
        for sensor in range(len(model.y.names))
    ]
    return (
        int(np.argmin(without))
        if min(without) < _NEEDED * _error(model, folds, trial.networks)
        else None
    )


def _error(model: Model, folds: Sequence[Fold], *by_fold: Sequence[Network]) -> float:
    total = 0.0
    for fold, *networks in zip(folds, *by_fold, strict=False):
        wrong = errors(with_terms(model, _mean(model, networks)), fold.validation)
        squares = np.nansum((wrong * model.x.relative_scale) ** 2, axis=1)
        total += settled_weights(model, fold.validation, mid_run=1.0) @ squares
    return float(np.sqrt(total))
