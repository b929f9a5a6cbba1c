"""The networks of an observer: trials on the folds choose how long to train.

The result is the mean of the trials' networks, or of new ones that are refitted on all rows.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Network
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.fit.candidates import Candidate, Fold, Term
from nlox_ctrl.training.fit.descent import checkpoints, validated
from nlox_ctrl.training.fit.network import Fitting

# A trial that was best this late had not overfitted, so its members train twice as long.
_LATE = 0.75


class _Point(NamedTuple):
    spent: float
    error: float
    network: Network


def network_candidate(
    model: Model, folds: Sequence[Fold], whole: Rows, context: Context
) -> Candidate:
    """`whole` holds all rows."""
    plan = context.plan
    count = len(folds) if plan.refit else max(plan.members, len(folds))
    each = 1 / (count + 2 * plan.members * plan.refit)
    share, tried = _try(model, list(itertools.islice(itertools.cycle(folds), count)), context, each)

    members: list[Network] = []
    while plan.refit and len(members) < plan.members and not context.monitor.interrupted:
        # With its rate falling to zero, a descent of share (2 - share) goes as far as the trial.
        phase = _limited(context, each * (2 if share > _LATE else share * (2 - share)))
        fitting = Fitting(model, replace(folds[0], training=whole), phase)
        *_, end = checkpoints(fitting.problem, plan.rate, phase.monitor)
        members += [] if context.monitor.interrupted else [fitting.network(end.weights)]

    by_fold = [_mean(model, tried[i :: len(folds)]) for i in range(min(len(folds), len(tried)))]
    return Candidate("network", by_fold, _mean(model, members or tried))


def _limited(context: Context, part: float) -> Context:
    phase = context.phase(part)
    phase.monitor.limit(context.plan.updates)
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
        phase = _limited(context, each)
        fitting = Fitting(model, fold, phase)
        points = validated(fitting.problem, context.plan.rate, phase.monitor)
        path = [_Point(p.spent, p.error, fitting.network(p.weights)) for p in points]
        if context.monitor.interrupted:
            # Its shares say nothing, so it counts only if it is the first.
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
