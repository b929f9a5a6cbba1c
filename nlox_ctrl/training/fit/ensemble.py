"""Networks for little data: trials on the folds choose how to train, then all rows are used.

One fold's few held-out rows cannot tell when to stop, so the folds choose one length together.
They also tell whether the least useful sensor is better left out: a slow signal, such as a
temperature, lets a network recognise the runs that it was trained on.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Network
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import FEW_LABELS, Record, Split, count_labels
from nlox_ctrl.training.fit.candidates import (
    Candidate,
    Fold,
    Term,
    errors,
    settled_weights,
    with_terms,
)
from nlox_ctrl.training.fit.descent import checkpoints
from nlox_ctrl.training.fit.network import Fitting, blind_to
from nlox_ctrl.training.sizing import Profile

MEMBERS = 4
_SHARES = np.geomspace(0.01, 1, 15)
# Two trials share the members, unless their mean is worse than the better one by this factor.
_AS_GOOD = 1.05
# No trial goes without a sensor whose loss multiplies the error by more than this.
_NEEDED = 2.0
# With fewer updates for each network, a second trial is not worth its share of them.
_LEAST_STEPS = 500


@dataclass(frozen=True, eq=False)
class _Trial:
    """Each fold's network, after the share of the updates that did best, and their error."""

    ignored: tuple[int, ...]
    share: float
    networks: list[Network]
    error: float


def ensemble_candidate(
    model: Model, records: list[Record], folds: Sequence[Fold], profile: Profile, context: Context
) -> Candidate:
    """Return the mean of several networks, with a twin for each fold."""
    ample = context.monitor.expected_steps >= _LEAST_STEPS * (2 * len(folds) + MEMBERS)
    may_ignore = ample and len(model.y.names) > 1
    each = 1 / (len(folds) * (1 + may_ignore) + MEMBERS)
    trials = [_try(model, folds, profile, context, each, ())]
    if may_ignore and (sensor := _least_useful(model, folds, trials[0])) is not None:
        second = _try(model, folds, profile, context, each, (sensor,))
        trials += [] if context.monitor.interrupted else [second]
    spare = (1 - each * len(trials) * len(folds)) / MEMBERS
    if len(trials) > 1:
        best = min(trials, key=lambda trial: trial.error)
        if _error(model, folds, *(trial.networks for trial in trials)) > _AS_GOOD * best.error:
            trials = [best]

    members: list[Network] = []
    whole = replace(folds[0], training=Fold.of(Split(records, records), context.rng).training)
    for trial in itertools.islice(itertools.cycle(trials), MEMBERS):
        # With its rate falling to zero, a descent of this length goes as far as the trial did.
        phase = context.phase(spare if trial.share == 1 else each * trial.share * (2 - trial.share))
        members.append(Fitting(model, whole, profile, phase, trial.ignored).last())
        if context.monitor.interrupted:
            members = trials[0].networks
            break

    by_fold = [_mean(model, twins) for twins in zip(*(t.networks for t in trials), strict=True)]
    ignored = [model.y.names[sensor] for sensor in trials[0].ignored]
    flattered = count_labels(records) < FEW_LABELS
    return Candidate("network", by_fold, _mean(model, members), flattered, ignored)


def _mean(model: Model, networks: Sequence[Network]) -> list[Term]:
    return [(network, np.full(len(model.x.names), 1 / len(networks))) for network in networks]


def _least_useful(model: Model, folds: Sequence[Fold], trial: _Trial) -> int | None:
    """Return the sensor that the networks miss least, unless they need them all."""
    without = [
        _error(model, folds, [blind_to(network, model, (sensor,)) for network in trial.networks])
        for sensor in range(len(model.y.names))
    ]
    return int(np.argmin(without)) if min(without) < _NEEDED * trial.error else None


def _try(
    model: Model,
    folds: Sequence[Fold],
    profile: Profile,
    context: Context,
    each: float,
    ignored: tuple[int, ...],
) -> _Trial:
    paths: list[list[tuple[float, float, Network]]] = []
    curves = []
    for fold in folds:
        if paths and context.monitor.interrupted:
            break
        phase = context.phase(each)
        fitting = Fitting(model, fold, profile, phase, ignored)
        problem, path = fitting.problem, []
        for point in checkpoints(problem, fitting.start, fitting.recipe, phase.monitor):
            error = problem.validation_error(point.weights)
            phase.monitor.record(point.step, problem.training_error(), error)
            path.append((point.spent, error, fitting.network(point.weights)))
        paths.append(path)
        curves.append(np.interp(_SHARES, *zip(*(entry[:2] for entry in path), strict=True)))
    share = float(_SHARES[np.square(curves).sum(axis=0).argmin()])
    networks = [min(path, key=lambda entry: abs(entry[0] - share))[2] for path in paths]
    return _Trial(ignored, share, networks, _error(model, folds, networks))


def _error(model: Model, folds: Sequence[Fold], *by_fold: Sequence[Network]) -> float:
    """Return the root of the summed squares of their mean's held-out errors, over the ranges."""
    total = 0.0
    for fold, *twins in zip(folds, *by_fold, strict=False):
        wrong = errors(with_terms(model, _mean(model, twins)), fold.validation)
        squares = np.nansum((wrong * model.x.relative_scale) ** 2, axis=1)
        total += settled_weights(fold.validation, mid_run=1.0) @ squares
    return float(np.sqrt(total))
