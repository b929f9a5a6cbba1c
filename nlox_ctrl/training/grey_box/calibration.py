"""What held-out runs decide: the filter's share of each estimate, the bands and the limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.estimator import Status
from nlox_ctrl.hybrid.follower import AGES, GAP, LOST, Followed, Watch
from nlox_ctrl.hybrid.mixture import Mixture, quantile, spread
from nlox_ctrl.observer.bands import DEFAULT_LEVEL
from nlox_ctrl.observer.model import Model
from nlox_ctrl.training.data.records import Mask
from nlox_ctrl.training.grey_box.trials import Trial

LEVELS = np.array([0.5, 0.7, 0.8, 0.9, 0.95, 0.99])
FEWEST_LABELS = 10
# Regimes from this age on are pooled where the logs have too few labels for each.
_POOLED_AGE = 16
_ROUTINE = int(Status.WARMING_UP | Status.MEASUREMENT_MISSING | Status.INPUT_MISSING)
# Innovations with the variance that the filter expects stay below the second of these.
_FIRST_MISFIT, _LEAST_MISFIT = 3.0, 1.0


def alarms(status: Array) -> Mask:
    return status[:, 0].astype(int) & ~_ROUTINE != 0


def first_watch(runs: Sequence[Trajectory]) -> Watch:
    """Return the limits that hold until there is a filter to calibrate them on."""
    sensors, patience = len(runs[0].y_names), []
    for j in range(sensors):
        gaps = np.concatenate([np.diff(np.flatnonzero(~np.isnan(run.y[:, j]))) for run in runs])
        patience.append(np.quantile(gaps, 0.99, method="higher") - 1.0 if len(gaps) else 0.0)
    return Watch(LOST, np.full(sensors, _FIRST_MISFIT), np.array(patience), np.zeros(sensors))


def calibrated(watch: Watch, trial: Trial, found: Followed, false_alarms: float) -> Watch:
    """Return limits that healthy logs keep to. In `found`, every sensor may freeze."""
    rows = trial.logged if trial.logged.any() else ~trial.logged
    usual = np.quantile(found.misfit[rows], 1 - false_alarms, axis=0)
    # These alarms come on top of the observer's.
    rare = found.frozen[rows].mean(axis=0) <= false_alarms / (2 * max(len(usual), 1))
    return replace(watch, misfit_limit=np.fmax(1.5 * usual, _LEAST_MISFIT), may_freeze=1.0 * rare)


def fit_mixture(trial: Trial, found: Followed) -> Mixture:
    """Return the shares of the least squared error, and bands that hold their share of it."""
    count, regime = trial.errors.shape[1], found.regime[:, 0].astype(int)
    shares, factors = np.zeros((GAP + 1, count)), np.empty((GAP + 1, count, len(LEVELS)))
    factors[:] = [quantile(level) for level in LEVELS]
    calm, filtered = ~alarms(found.status), trial.moved(found.offset)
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
            claimed = spread(share, found.half[rows, j], found.deviation[rows, j])
            factors[own, j] = _factors(np.abs(errors) / np.fmax(claimed, 1e-300), windows)
    return Mixture(shares, LEVELS, factors)


def mixed_errors(trial: Trial, found: Followed, mixture: Mixture) -> Array:
    return trial.moved(mixture.shares[found.regime[:, 0].astype(int)] * found.offset)


def widened(trial: Trial) -> Model:
    """Return the observer with bands that hold on the logs too, where the model is not exact."""
    model, learned = trial.model, trial.learned
    half = np.fmax(learned.upper - learned.x_hat, learned.x_hat - learned.lower)
    ratios, factors = np.abs(trial.errors) / np.fmax(half, 1e-300), np.ones(half.shape[1])
    for j, by_logs in enumerate(trial.by_logs):
        rows = ~np.isnan(ratios[:, j]) & (trial.logged == by_logs) & ~alarms(learned.status)
        if np.count_nonzero(rows := rows & trial.parts[0]) >= FEWEST_LABELS:
            factors[j] = np.clip(np.quantile(ratios[rows, j], DEFAULT_LEVEL), 1.0, 1e6)
    assert model.bands is not None
    inner = np.r_[factors, factors[model.signals.x.periods > 0]]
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
    """Return the quantiles. Few errors cannot show the far ones, which are then taken as normal."""
    normal = np.array([quantile(level) for level in LEVELS])
    found = np.quantile(ratios, LEVELS, method="higher")
    usual = found[LEVELS == DEFAULT_LEVEL] / quantile(DEFAULT_LEVEL)
    found = np.where(LEVELS > DEFAULT_LEVEL, np.fmax(found, usual * normal), found)
    return np.clip(found * (1 + 2 / min(windows, len(ratios))), 1e-3, 1e6)
