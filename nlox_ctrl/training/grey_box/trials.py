"""Trials with cold starts and outages, and a hybrid's limits, shares and bands from them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nlox_ctrl.blocks.block import DEFAULT_LEVEL, normal_quantile, recorder
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.arrays import Array, Mask, delayed
from nlox_ctrl.core.circle import unit
from nlox_ctrl.core.metrics import SETTLED_FROM, rms
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.filters.filter import Filter
from nlox_ctrl.filters.supervised import (
    AGES,
    GAP,
    LOST,
    Filtered,
    Learned,
    Mixture,
    Supervisor,
    Watch,
    spread,
)
from nlox_ctrl.tape.program import Interpreter
from nlox_ctrl.tape.recorder import Port
from nlox_ctrl.training.data.records import MANY_RUNS, as_records
from nlox_ctrl.training.plan import Profile

_SHORTEST, _LONGEST, _LONGEST_OUTAGE = 250, 1500, 100
# One window in so many is long, which shows a slow drift. One in so many ends in an outage.
_LONG_EVERY, _OUTAGE_EVERY = 7, 3
_MOST_REUSE = 8


class Window(NamedTuple):
    """A run from a cold start. Its last `outage` rows lack some or all measurements."""

    y: Array
    u_prev: Array
    x: Array
    logged: bool
    outage: int


def usual_length(runs: Sequence[Trajectory]) -> int:
    """Return how many samples show both a cold start and how an estimator settles."""
    time_scale = Profile.of(as_records(runs[:MANY_RUNS])).time_scale
    return int(np.clip(min(4 * time_scale, max(map(len, runs))), _SHORTEST, _LONGEST))


def windows(runs: Sequence[Trajectory], logged: bool, rng: np.random.Generator) -> Iterator[Window]:
    """Yield the start of each run. A few logs give cold starts in mid-run as well."""
    length, lengths = usual_length(runs), np.array([len(run) for run in runs])
    starts = [(run, 0) for run in runs]
    if logged and len(runs) < MANY_RUNS:
        more = min(_MOST_REUSE * lengths.sum() // length, 400)
        chosen = rng.choice(len(runs), more, p=lengths / lengths.sum())
        starts += [(runs[n], int(rng.integers(max(lengths[n] - length // 2, 1)))) for n in chosen]
    for number, (run, start) in enumerate(starts, start=1):
        part = run[start : start + length * (1 if number % _LONG_EVERY else 4)]
        y, outage = part.y.copy(), 0
        if number % _OUTAGE_EVERY == 2 and y.size and len(y) > 1.5 * SETTLED_FROM:
            outage = min(int(0.3 * len(y)), _LONGEST_OUTAGE)
            y[-outage:, slice(None) if rng.uniform() < 0.5 else rng.integers(y.shape[1])] = np.nan
        yield Window(y, delayed(part.u), part.x, logged, outage)


def interleaved(*sources: Iterator[Window]) -> list[Window]:
    return [w for group in itertools.zip_longest(*sources) for w in group if w is not None]


@dataclass(frozen=True, eq=False)
class Trial:
    """Windows laid end to end. The states in `by_logs` are scored on the logs alone."""

    model: Model
    windows: list[Window]
    by_logs: Mask

    def first(self, samples: float) -> Trial:
        """Return the first windows that hold about so many samples."""
        count = 1 + int(np.searchsorted(self.starts[1:], samples))
        return Trial(self.model, self.windows[: max(count, 3)], self.by_logs)

    @cached_property
    def starts(self) -> Any:
        return np.cumsum([0, *(len(window.y) for window in self.windows)])

    @cached_property
    def number(self) -> Any:
        """Each row's window."""
        return np.repeat(np.arange(len(self.windows)), np.diff(self.starts))

    @cached_property
    def logged(self) -> Mask:
        return np.array([window.logged for window in self.windows])[self.number]

    @cached_property
    def parts(self) -> Mask:
        """The rows that count as whole, as settled, and as an outage."""
        rows = np.arange(self.starts[-1])
        ends = self.starts[1:] - [window.outage for window in self.windows]
        outage = rows >= ends[self.number]
        return np.array(
            [~outage, ~outage & (rows - self.starts[self.number] >= SETTLED_FROM), outage]
        )

    @cached_property
    def learned(self) -> Learned:
        return Learned(*_columns(self._outputs, Learned.widths(self.model.signals)))

    @property
    def alarms(self) -> Mask:
        return self.learned.alarm[:, 0] > 0

    @cached_property
    def errors(self) -> Array:
        """The observer's errors; NaN where there is no label."""
        return self.moved(0.0)

    def filtered(self, source: Filter, watch: Watch) -> Filtered:
        """Run a filter beside the observer's results."""
        signals, ops = self.model.signals, recorder(self.model.signals)
        numbered = [str(i) for i in range(self._outputs.shape[1])]
        learned = ops.input(Port("learned", Channels.between(numbered, 0, 1), "The observer's"))
        tape = ops.finish(found=Supervisor(source, signals, watch).trace(ops, learned))
        y, u_prev = self._table("y"), self._table("u_prev")
        found = Interpreter(tape).run(y, u_prev, self.starts, learned=self._outputs)
        return Filtered(*_columns(found, Filtered.widths(signals)))

    def moved(self, move: Array | float) -> Array:
        """Return the errors of estimates that lie this far from the observer's.

        Each entry of a unit vector has that vector's distance, so that all get the same share.
        """
        x = self.model.signals.x
        errors = x.difference(unit(self.learned.x_hat + move, x.vectors), self._table("x"))
        for at in map(list, x.vectors):
            errors[:, at] = np.abs(errors[:, at])
        return errors

    def nrmse(self, errors: Array) -> Array:
        """Return [whole, settled, outage][state]; NaN where there is no label."""
        judged = np.where(self.logged[:, None] == self.by_logs, errors, np.nan)
        return np.array([rms(judged[rows]) for rows in self.parts]) / self.model.signals.x.span

    @cached_property
    def _outputs(self) -> Array:
        ops = recorder(self.model.signals)
        learned = Learned.of(ops, self.model.monitored.trace(ops), self.model.signals)
        program = Interpreter(ops.finish(learned=ops.concat(learned)))
        return program.run(self._table("y"), self._table("u_prev"), self.starts)

    def _table(self, key: str) -> Array:
        return np.concatenate([getattr(window, key) for window in self.windows])


def _columns(table: Array, widths: list[int]) -> list[Array]:
    return np.split(table, np.cumsum(widths)[:-1], axis=1)


LEVELS = np.array([0.5, 0.7, 0.8, 0.9, 0.95, 0.99])
FEWEST_LABELS = 10
# Regimes from this age on are pooled where the logs have too few labels for each.
_POOLED_AGE = 16
# The misfit limit before calibration, and its floor, which a consistent filter stays below.
_FIRST_MISFIT, _LEAST_MISFIT = 3.0, 1.0


def first_watch(runs: Sequence[Trajectory]) -> Watch:
    """Return the limits that hold until there is a filter to calibrate them on."""
    sensors, patience = len(runs[0].y_names), []
    for j in range(sensors):
        gaps = np.concatenate([np.diff(np.flatnonzero(~np.isnan(run.y[:, j]))) for run in runs])
        patience.append(np.quantile(gaps, 0.99, method="higher") - 1.0 if len(gaps) else 0.0)
    return Watch(LOST, np.full(sensors, _FIRST_MISFIT), np.array(patience), np.zeros(sensors))


def calibrated(watch: Watch, trial: Trial, found: Filtered, false_alarms: float) -> Watch:
    """Return limits that healthy logs keep to. In `found`, every sensor may freeze."""
    rows = trial.logged if trial.logged.any() else ~trial.logged
    usual = np.quantile(found.misfit[rows], 1 - false_alarms, axis=0)
    # These alarms come on top of the observer's.
    rare = found.frozen[rows].mean(axis=0) <= false_alarms / (2 * max(len(usual), 1))
    return replace(watch, misfit_limit=np.fmax(1.5 * usual, _LEAST_MISFIT), may_freeze=1.0 * rare)


def fit_mixture(trial: Trial, found: Filtered) -> Mixture:
    """Return the filter's shares with the least squared error, and the factors of the bands."""
    count, regime = trial.errors.shape[1], found.regime[:, 0].astype(int)
    shares, factors = np.zeros((GAP + 1, count)), np.empty((GAP + 1, count, len(LEVELS)))
    factors[:] = [normal_quantile(level) for level in LEVELS]
    calm, filtered = ~trial.alarms & ~found.frozen.any(axis=1), trial.moved(found.offset)
    for j in range(count):
        for own in range(GAP + 1):
            if (rows := _evidence(trial, j, regime, own)) is None:
                before = max(own - 1, 0)
                shares[own, j], factors[own, j] = shares[before, j], factors[before, j]
                continue
            windows = len(np.unique(trial.number[rows]))
            share = shares[own, j] = _share(trial.errors[rows, j], filtered[rows, j], windows)
            rows = rows & calm if np.count_nonzero(rows & calm) >= FEWEST_LABELS else rows
            errors = (1 - share) * trial.errors[rows, j] + share * filtered[rows, j]
            claimed = spread(share, trial.learned.half[rows, j], found.deviation[rows, j])
            factors[own, j] = _factors(np.abs(errors) / np.fmax(claimed, 1e-300), windows)
    return Mixture(shares, LEVELS, factors)


def mixed_errors(trial: Trial, found: Filtered, mixture: Mixture) -> Array:
    return trial.moved(mixture.shares[found.regime[:, 0].astype(int)] * found.offset)


def widened(trial: Trial) -> Model:
    """Return the observer with bands that hold on the logs too, where the model is not exact."""
    model, half = trial.model, trial.learned.half
    ratios, factors = np.abs(trial.errors) / np.fmax(half, 1e-300), np.ones(half.shape[1])
    for j, by_logs in enumerate(trial.by_logs):
        rows = ~np.isnan(ratios[:, j]) & (trial.logged == by_logs) & ~trial.alarms
        if np.count_nonzero(rows := rows & trial.parts[0]) >= FEWEST_LABELS:
            factors[j] = np.clip(np.quantile(ratios[rows, j], DEFAULT_LEVEL), 1.0, 1e6)
    assert model.bands is not None
    x = model.signals.x
    matrices = np.repeat([factors[vector[0]] for vector in x.vectors if len(vector) == 4], 5)
    inner = np.r_[factors, factors[x.periods > 0], matrices]
    return replace(model, bands=replace(model.bands, factors=model.bands.factors * inner[:, None]))


def _evidence(trial: Trial, state: int, regime: Array, own: int) -> Mask | None:
    """Return the rows that decide for a state in a regime: of the logs, if they have enough."""
    known, pooled = ~np.isnan(trial.errors[:, state]), np.flatnonzero(AGES >= _POOLED_AGE)
    logs, here = known & trial.logged & trial.by_logs[state], regime == own
    options = [
        (logs & here, 20 * FEWEST_LABELS if own in pooled else FEWEST_LABELS),
        (logs & np.isin(regime, pooled) & (own in pooled), FEWEST_LABELS),
        (known & ~trial.logged & here, FEWEST_LABELS),
    ]
    return next((rows for rows, least in options if np.count_nonzero(rows) >= least), None)


def _share(learned: Array, filtered: Array, windows: int) -> float:
    """Return 0 or 1, unless a blend is better by more than luck could make it."""
    offset = filtered - learned
    best = float(np.clip(-(learned @ offset) / max(float(offset @ offset), 1e-300), 0, 1))
    squares = {share: np.sum((learned + share * offset) ** 2) for share in (best, 0.0, 1.0)}
    pure = min((0.0, 1.0), key=squares.__getitem__)
    return pure if squares[pure] <= squares[best] * (1.01 + 2 / windows) else best


def _factors(ratios: Array, windows: int) -> Array:
    """Return the quantiles. The upper ones are at least those of a normal distribution."""
    normal = np.array([normal_quantile(level) for level in LEVELS])
    found = np.quantile(ratios, LEVELS, method="higher")
    usual = found[LEVELS == DEFAULT_LEVEL] / normal_quantile(DEFAULT_LEVEL)
    found = np.where(LEVELS > DEFAULT_LEVEL, np.fmax(found, usual * normal), found)
    return np.clip(found * (1 + 2 / min(windows, len(ratios))), 1e-3, 1e6)
