"""An ensemble as one latent model, with an observer that is trained on the ensemble's own runs.

The latent state is the members' states side by side, and then an offset for each output, which
holds the model's present error and fades.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.special import logit

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.observer.latent import Latent
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Dense, Network
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.ages import PRIORITY
from nlox_ctrl.training.data.records import Record
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.data.table import Table
from nlox_ctrl.training.engines.architecture import Architecture, flatten, idle_features, layers_of
from nlox_ctrl.training.fit.descent import descend
from nlox_ctrl.training.fit.network import feature_table
from nlox_ctrl.training.fit.regression import Objective, Regression
from nlox_ctrl.training.fit.unlabelled.ensemble import Ensemble, correlation_times
from nlox_ctrl.training.fit.unlabelled.member import LIMIT
from nlox_ctrl.training.plan import Plan, given

_RUNS, _HELD_OUT_RUNS = 200, 10
# Errors on new data are about this many times those on the rows that were fitted.
_OPTIMISM = 2.0
_SUPERVISED = Plan(batch=8, window=64, stride=2, rate=4e-3, decay=0.0, balance=0.5)


class _Errors:
    """The ensemble's errors, as white noise plus an offset that fades at its `rates`."""

    def __init__(self, ensemble: Ensemble) -> None:
        errors = ensemble.errors()
        total, bends = (
            np.nansum(e**2, axis=0) / np.isfinite(e).sum(axis=0).clip(1)
            for e in (errors, np.diff(errors, 2, axis=0))
        )
        self.white = np.sqrt(np.fmin(bends / 6, total))
        self.offset = _OPTIMISM * np.sqrt(np.fmax(total - self.white**2, 0.02 * total) + 1e-12)
        slow = correlation_times(errors) * (total + 1e-12) * _OPTIMISM**2 / self.offset**2
        self.rates = np.clip(1 / slow, 0.005, 0.5)

    def offsets(self, rng: np.random.Generator, rows: int) -> Array:
        """Draw the offsets of one run, each in units of its deviation."""
        columns = []
        for kept in 1 - self.rates:
            steps = rng.normal(size=rows) * np.r_[1, np.full(rows - 1, np.sqrt(1 - kept**2))]
            columns.append(lfilter([1], [1, -kept], steps))
        return np.transpose(columns)


def observed(
    model: Model, ensemble: Ensemble, context: Context, start: Network | None = None
) -> Latent:
    """Return the ensemble with its observer, which is trained afresh or from `start`."""
    context, errors = (
        replace(context, plan=replace(context.plan, **given(_SUPERVISED))),
        _Errors(ensemble),
    )
    runs = int(np.clip(context.monitor.expected_steps / 10, _HELD_OUT_RUNS, _RUNS))
    tables = (
        _table(model, ensemble, errors, runs, context.rng),
        _table(model, ensemble, errors, _HELD_OUT_RUNS, context.rng),
    )
    shape = Architecture.planned(
        context.plan, *(a.shape[1] for a in (tables[0].features, tables[0].targets))
    )
    weights = (
        flatten(layers_of(start)) if start else shape.initial(context.rng, context.plan.memory)
    )
    # An offset counts as much as all the states that stand behind the same output.
    units = np.ones(shape.outputs)
    units[-len(errors.offset) :] = errors.offset * np.sqrt(len(ensemble.members))
    problem = Regression(shape, weights, tables, Objective(units, PRIORITY), context)
    weights = descend(problem, context.plan.rate, context.monitor, spacing=3.0)
    return _joined(ensemble, errors, shape.finished(weights, idle_features(tables[0].features)))


def _table(
    model: Model, ensemble: Ensemble, errors: _Errors, runs: int, rng: np.random.Generator
) -> Table:
    records, targets = [], []
    for _ in range(runs):
        u, states, outputs = ensemble.imagined(rng)
        offsets = errors.offsets(rng, len(u))
        y = outputs.mean(axis=0) + errors.offset * offsets
        y = np.clip(y + errors.white * rng.normal(size=y.shape), *ensemble.signals.saturation)
        signals = model.y.mean + model.y.scale * y, model.u.mean + model.u.scale * u
        records.append(Record(*signals, u[:, :0], np.ones(len(u), bool)))
        targets.append(np.hstack([states, offsets]))
    table = feature_table(model, Rows(records), "y")
    return replace(table, targets=np.concatenate(targets).astype(np.float32))


def _joined(ensemble: Ensemble, errors: _Errors, encoder: Network) -> Latent:
    members, ny = ensemble.members, len(errors.offset)
    nu, none = ensemble.signals.u[0].shape[1], np.zeros((ny, ny))

    def layer(matrices: list[Array], last: Array) -> Dense:
        """Join layers that each read their own member's states, the inputs, and their own units."""
        parts = [
            np.split(a, np.cumsum([1, m.order, nu])) for a, m in zip(matrices, members, strict=True)
        ]
        parts.append([0 * last[:1], last, np.zeros((nu, last.shape[1])), last[:0]])
        bias, own, inputs, units = zip(*parts, strict=True)
        weight = np.vstack([block_diag(*own), np.hstack(inputs), block_diag(*units)])
        return Dense(weight, np.hstack(bias)[0])

    drive = layer([member.drive for member in members], none)
    rates = np.concatenate([*(np.full(m.order, m.rate) for m in members), errors.rates])
    output = Dense(
        np.vstack([*(m.output[1:] / len(members) for m in members), np.diag(errors.offset)]),
        np.mean([member.output[0] for member in members], axis=0),
    )
    hidden = layer([member.hidden for member in members], none[:, :0])
    gate = Dense(0 * drive.weight, logit(rates))
    return Latent(encoder, (hidden,), gate, drive, output, LIMIT, ensemble.signals.saturation)
