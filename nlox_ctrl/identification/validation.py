"""Judges a fit: its error on held-out data, and signs that it does not explain the logs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.metrics import misses, rms
from nlox_ctrl.core.splits import before_last_block
from nlox_ctrl.identification.data import Logs
from nlox_ctrl.identification.problem import Guess, Problem
from nlox_ctrl.plants.survey import survey, typical_sizes
from nlox_ctrl.plants.variables import Interval

_LONGEST_HORIZON = 100
_BLOCKS = 10


def without_ends(logs: Logs) -> Logs:
    """Return the logs without the rows that are held out."""
    return replace(logs, stretches=[s.first(before_last_block(len(s))) for s in logs.stretches])


def horizon(logs: Logs) -> int:
    """Return for how many samples the model predicts with no readings."""
    longest = max(len(s) - before_last_block(len(s)) for s in logs.stretches)
    return int(np.clip(longest // 2, 1, _LONGEST_HORIZON))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """How a guess does on the held-out rows.

    Attributes:
        rmse: For each reading, of predictions up to `horizon` samples ahead; NaN if it has none.
        costs: The filter's cost of each row.
    """

    rmse: Array
    costs: Array

    def beats(self, other: HeldOut) -> bool:
        """Tell whether this is better beyond chance, both one sample ahead and many."""
        gains = np.array([part.sum() for part in np.array_split(other.costs - self.costs, _BLOCKS)])
        known = other.rmse > 0
        if not known.any() or not np.isfinite(np.r_[gains, self.rmse[known]]).all():
            return False
        likelier = gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(_BLOCKS)
        return bool(likelier and np.mean(self.rmse[known] / other.rmse[known]) < 0.98)


def held_out(problem: Problem, guess: Guess) -> HeldOut:
    """Score a guess on the ends of the runs."""
    firsts = [before_last_block(len(stretch)) for stretch in problem.logs.stretches]
    trace = problem.trace(guess)
    ends = zip(trace.starts[:-1] + firsts, trace.starts[1:], strict=True)
    costs = np.concatenate([trace.costs[a:b] for a, b in ends])
    return HeldOut(prediction_rmse(problem, guess, firsts), costs)


def prediction_rmse(problem: Problem, guess: Guess, firsts: list[int]) -> Array:
    """Return the error from each run's row `firsts` on, with every other window hidden in turn."""
    logs, ahead = problem.logs, horizon(problem.logs)
    windows = [
        (np.arange(len(s)) - k) // ahead for s, k in zip(logs.stretches, firsts, strict=True)
    ]
    errors = np.full(logs.readings.shape, np.nan)
    for turn in range(2):
        hidden = [(window >= 0) & (window % 2 == turn) for window in windows]
        rows = np.concatenate(hidden)
        errors[rows] = problem.errors(logs.readings, problem.trace(guess, hidden))[rows]
    scored = np.isfinite(logs.readings) & (np.concatenate(windows) >= 0)[:, None]
    return rms(misses(errors, scored))


# Less process noise than this share of a state's range is the integration's own error.
_NEGLIGIBLE = 1e-5
# With more than this share, the filter follows the readings whatever the equations say.
_OVERWHELMING = 0.25
# A model fails if its error is this share of a signal's deviation, and this many times the noise.
_FAILED, _ABOVE_NOISE = 0.5, 2.0


def unexplained_noise(problem: Problem, guess: Guess) -> Array:
    """Return each state's fitted noise, or zero where it is no more than was declared."""
    states = problem.state_noises
    fitted = np.sqrt(guess.variances[states])
    floor = np.fmax(_NEGLIGIBLE * problem.sizes[: len(fitted)], 1.5 * problem.declared[states])
    return np.where(fitted > floor, fitted, 0.0)


def failures(problem: Problem, guess: Guess) -> list[str]:
    """Return the signals that the model fails to predict, though they are more than noise."""
    roughness, noise = problem.roughness(), np.sqrt(guess.variances[: len(problem.ranges)])
    added = unexplained_noise(problem, guess)
    # Chaos, or the noise that it declares, may make a true model unpredictable. So a signal is
    # suspect only if the fit added noise to the states, or more to a sensor than its readings show.
    failed = added.any() | (noise > _ABOVE_NOISE * roughness)
    if failed.any():
        settled = [horizon(problem.logs)] * len(problem.origins)
        rmse = prediction_rmse(problem, guess, settled)
        failed &= (rmse > _FAILED * problem.signal_deviations()) & (rmse > 1e-3 * problem.ranges)
        failed &= rmse > _ABOVE_NOISE * np.fmin(noise, roughness)
    # On a short log the horizon is short too, and even a wrong model may predict that far.
    overwhelmed = (added > _OVERWHELMING * survey(problem.plant).sizes).any()
    beyond = out_of_range(problem) if overwhelmed else {}
    return [
        name for name, no in zip(problem.logs.names, failed, strict=True) if no or name in beyond
    ]


def out_of_range(problem: Problem) -> dict[str, tuple[Interval, Interval]]:
    """Return the signals that go far beyond the model's: their range in the logs, and in it."""
    plant, logs, seen = problem.plant, problem.logs, survey(problem.plant)
    count = seen.x.shape[1]
    y = plant.output.map(count)(seen.x, seen.u, seen.p).full().reshape(-1, count)
    usual = np.nan_to_num(np.vstack([seen.u, y[logs.outputs], seen.x[logs.labels]]))
    logged = np.hstack([np.concatenate([s.u for s in logs.stretches]), logs.readings]).T
    rows = zip(plant.u_names + logs.names, logged, usual, typical_sizes(usual), strict=True)
    found = {}
    for name, values, own, size in rows:
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if low < own.min() - size or high > own.max() + size:
            found[name] = (low, high), (own.min(), own.max())
    return found
