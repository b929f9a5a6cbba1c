"""Several small models of the same logs, whose mean is one latent model with an observer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.signal import correlate, lfilter
from scipy.special import logit

from nlox_ctrl.blocks.latent import Latent
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import Dense, Network
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import Record
from nlox_ctrl.training.data.segments import PRIORITY, Rows, Table
from nlox_ctrl.training.descent import descend
from nlox_ctrl.training.engines.architecture import Architecture, flatten, idle_features, layers_of
from nlox_ctrl.training.plan import AMPLE, Plan, Profile, given
from nlox_ctrl.training.regression import Objective, Regression
from nlox_ctrl.training.stages.networks import feature_table
from nlox_ctrl.training.unlabelled.member import (
    LIMIT,
    Member,
    ScaledRuns,
    fit_member,
    linear,
    with_ramps,
)

_TRIED, _KEPT, _UNITS = 12, 8, 6
_ITERATIONS, _LINEAR_ITERATIONS, _UPDATES_AN_ITERATION = 80, 20, 40
_MOST_SIGNALS, _MOST_RUNS, _FEWEST_ROWS = 6, 20, 100
# An iteration's work grows as the rows times about the cube of the signals.
_MOST_WORK = 100_000
# A sensor saturates if this share of its readings, and this many, equal their extreme.
_PILED, _FEWEST_PILED = 0.01, 5
# The share of the independent errors that is counted against the prior.
_TRUST = 0.6
_NO_LIMIT = 1e6


def suits(model: Model, profile: Profile) -> bool:
    """Tell whether an ensemble is worth trying: on few rows of a small, driven plant."""
    few = profile.evidence < AMPLE and profile.runs <= _MOST_RUNS
    small = profile.inputs > 0 and profile.inputs + profile.sensors <= _MOST_SIGNALS
    return model.latent is None and few and small and profile.run_length >= _FEWEST_ROWS


def _signals(model: Model, records: Sequence[Record]) -> ScaledRuns:
    """Return the first rows of each run, as many as the work allows."""
    most = _MOST_WORK // (len(model.y.names) + len(model.u.names)) ** 3 // len(records)
    u, y = [], []
    for record in records:
        kept = slice(min(len(record) - int(record.scored[::-1].argmax()), max(most, _FEWEST_ROWS)))
        inputs = pd.DataFrame((record.u[kept] - model.u.mean) / model.u.scale)
        u.append(np.array(inputs.ffill().bfill().fillna(0.0), order="C"))
        y.append(np.where(record.scored[kept, None], record.y[kept], np.nan))
    outputs = (np.concatenate(y) - model.y.mean) / model.y.scale
    ends = np.array([np.fmin.reduce(outputs), np.fmax.reduce(outputs)])
    piled = (outputs == ends[:, None]).sum(axis=1) >= max(_PILED * len(outputs), _FEWEST_PILED)
    return ScaledRuns(u, outputs, np.where(piled, ends, [[-_NO_LIMIT], [_NO_LIMIT]]))


def correlation_times(errors: Array) -> Array:
    """Return how many rows of each column tell as much as one independent row."""
    times = []
    for column in np.nan_to_num(errors).T:
        sums = correlate(column, column)[len(column) - 1 :]
        positive = np.cumprod(sums > 0).astype(bool)
        times.append(max(2 * sums[positive].sum() / max(sums[0], 1e-300) - 1, 1.0))
    return np.array(times)


def _evidence(member: Member, signals: ScaledRuns) -> float:
    errors = signals.errors(member.outputs(member.states(signals)))
    independent = np.sum(np.isfinite(signals.y).sum(axis=0) / correlation_times(errors))
    return max(_TRUST * float(independent), 10.0)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The members, and the logs. `evidence` counts the independent errors of a linear fit."""

    members: Sequence[Member]
    signals: ScaledRuns
    evidence: float

    @classmethod
    def fitted(
        cls, model: Model, records: Sequence[Record], profile: Profile, context: Context
    ) -> Ensemble:
        signals, rng = _signals(model, records), context.rng
        members: list[Member] = []
        starts, evidence = _linear_starts(signals, profile.time_scale, context)
        units = _UNITS + profile.sensors + profile.inputs - 2
        while len(members) < _TRIED and not (members and _late(context)):
            start = with_ramps(starts[len(members) % 2], signals, units, rng)
            members.append(fit_member(start, signals, evidence, _iterations(context)))
        tried = cls(members, signals, evidence)
        # A member that strays from the others on new inputs has overfitted.
        outputs = np.concatenate([tried.imagined(rng)[2] for _ in range(30)], axis=1)
        strays = np.mean((outputs - np.median(outputs, axis=0)) ** 2, axis=(1, 2))
        return replace(tried, members=[members[i] for i in np.argsort(strays)[:_KEPT]])

    def refitted(self, model: Model, records: Sequence[Record], context: Context) -> Ensemble:
        """Return the ensemble after further steps on all the rows."""
        signals, members = _signals(model, records), []
        evidence = self.evidence * np.isfinite(signals.y).sum() / np.isfinite(self.signals.y).sum()
        known = [u[:_FEWEST_ROWS].tobytes() for u in self.signals.u]
        for member in self.members:
            by_run = dict(zip(known, member.first, strict=True))
            first = [by_run.get(u[:_FEWEST_ROWS].tobytes(), member.first[0]) for u in signals.u]
            steps = 3 if _late(context) else _iterations(context) // 2
            members.append(
                fit_member(replace(member, first=np.array(first)), signals, evidence, steps)
            )
        return Ensemble(members, signals, float(evidence))

    def errors(self) -> Array:
        """Return the errors of the members' mean on the logs."""
        outputs = [member.outputs(member.states(self.signals)) for member in self.members]
        return self.signals.errors(np.mean(outputs, axis=0))

    def imagined(self, rng: np.random.Generator, rows: int = 300) -> tuple[Array, Array, Array]:
        """Return a new run: its inputs, all members' states side by side, and each one's outputs.

        It starts where the logs once were. Its inputs are pieces of the logged ones, a little
        scaled and shifted.
        """
        logged, pieces = np.concatenate(self.signals.u), []
        for _ in range(4):
            piece = np.take(
                logged, rng.integers(len(logged)) + np.arange(rows // 4), 0, mode="wrap"
            )
            scale, shift = (
                rng.uniform(0.7, 1.1, logged.shape[1]),
                rng.normal(0, 0.15, logged.shape[1]),
            )
            pieces.append(piece * scale + shift)
        u = np.concatenate(pieces).clip(logged.min(axis=0), logged.max(axis=0))
        row = rng.integers(len(logged))
        states = [m.run(u, z[row])[0] for m, z in zip(self.members, self._visited, strict=True)]
        outputs = [member.outputs(z) for member, z in zip(self.members, states, strict=True)]
        return u, np.hstack(states), np.array(outputs)

    @cached_property
    def _visited(self) -> list[Array]:
        return [member.states(self.signals) for member in self.members]


def _late(context: Context) -> bool:
    """Tell whether the time for the members is over; the rest is their observer's."""
    return context.budget.fraction(0) > 0.6


def _iterations(context: Context) -> int:
    return int(np.clip(context.budget.expected_steps / _UPDATES_AN_ITERATION, 4, _ITERATIONS))


def _linear_starts(
    signals: ScaledRuns, time_scale: float, context: Context
) -> tuple[list[Member], float]:
    """Return linear models of the order that the logs support and of the next, and the evidence."""
    (ny, nu), rate = (signals.y.shape[1], signals.u[0].shape[1]), 1 / max(time_scale, 2)
    rough, steps = (
        max(len(signals.y) / time_scale, 10.0),
        min(_iterations(context), _LINEAR_ITERATIONS),
    )

    def best(order: int) -> Member:
        trials = [
            fit_member(
                linear(signals, order, min(speed * rate, 0.8), context.rng), signals, rough, steps
            )
            for speed in ((1,) if _late(context) else (1, 1, 4))
        ]
        return min(trials, key=lambda member: member.cost(signals, rough))

    pair = [best(ny + 1), best(ny + 2)]
    while pair[1].order < ny + 5:
        evidence = _evidence(pair[0], signals)
        gain = pair[0].cost(signals, evidence) - pair[1].cost(signals, evidence)
        if gain < (ny + nu) * np.log(evidence) or _late(context):
            break
        pair = [pair[1], best(pair[1].order + 1)]
    return pair, _evidence(pair[0], signals)


# An ensemble as one latent model, with an observer that is trained on the ensemble's own runs.
#
# The latent state is the members' states side by side, and then an offset for each output, which
# holds the model's present error and fades.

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
    runs = int(np.clip(context.budget.expected_steps / 10, _HELD_OUT_RUNS, _RUNS))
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
    weights = descend(problem, context.plan.rate, context.budget, spacing=3.0)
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
