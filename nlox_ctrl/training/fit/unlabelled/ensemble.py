"""Several small models of the same logs. Their mean simulates better than any of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.signal import correlate

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.observer.model import Model
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.profile import Profile
from nlox_ctrl.training.data.records import Record
from nlox_ctrl.training.fit.unlabelled.member import Member, Signals, descend, linear, with_ramps
from nlox_ctrl.training.plan import AMPLE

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


def _signals(model: Model, records: Sequence[Record]) -> Signals:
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
    return Signals(u, outputs, np.where(piled, ends, [[-_NO_LIMIT], [_NO_LIMIT]]))


def correlation_times(errors: Array) -> Array:
    """Return how many rows of each column tell as much as one independent row."""
    times = []
    for column in np.nan_to_num(errors).T:
        sums = correlate(column, column)[len(column) - 1 :]
        positive = np.cumprod(sums > 0).astype(bool)
        times.append(max(2 * sums[positive].sum() / max(sums[0], 1e-300) - 1, 1.0))
    return np.array(times)


def _evidence(member: Member, signals: Signals) -> float:
    errors = signals.errors(member.outputs(member.states(signals)))
    independent = np.sum(np.isfinite(signals.y).sum(axis=0) / correlation_times(errors))
    return max(_TRUST * float(independent), 10.0)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The members, and the logs. `evidence` counts the independent errors of a linear fit."""

    members: Sequence[Member]
    signals: Signals
    evidence: float

    @classmethod
    def fitted(
        cls, model: Model, records: Sequence[Record], profile: Profile, context: Context
    ) -> Ensemble:
        signals, rng = _signals(model, records), context.rng
        members: list[Member] = []
        starts, evidence = _linear_starts(signals, profile.pace, context)
        units = _UNITS + profile.sensors + profile.inputs - 2
        while len(members) < _TRIED and not (members and _late(context)):
            start = with_ramps(starts[len(members) % 2], signals, units, rng)
            members.append(descend(start, signals, evidence, _iterations(context)))
        tried = cls(members, signals, evidence)
        # One that strays from the others on new inputs has learned something that is not there.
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
                descend(replace(member, first=np.array(first)), signals, evidence, steps)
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
    return context.monitor.fraction(0) > 0.6


def _iterations(context: Context) -> int:
    return int(np.clip(context.monitor.expected_steps / _UPDATES_AN_ITERATION, 4, _ITERATIONS))


def _linear_starts(signals: Signals, pace: float, context: Context) -> tuple[list[Member], float]:
    """Return linear models of the order that the logs support and of the next, and the evidence."""
    (ny, nu), rate = (signals.y.shape[1], signals.u[0].shape[1]), 1 / max(pace, 2)
    rough, steps = max(len(signals.y) / pace, 10.0), min(_iterations(context), _LINEAR_ITERATIONS)

    def best(order: int) -> Member:
        trials = [
            descend(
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
