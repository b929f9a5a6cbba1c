"""The runs to learn from: the user's logs in the plant's terms, and simulations around them."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, NloxWarning, unknown_name
from nlox_ctrl.core.matching import columns, readings
from nlox_ctrl.core.metrics import limits, span
from nlox_ctrl.core.splits import before_last_block, held_out, whole_runs_serve
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.trajectory import Trajectory, with_values
from nlox_ctrl.filters.ekf import EKF
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.integration import DIVERGED, quietly
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.process import Process, Run
from nlox_ctrl.plants.sampled import sampled
from nlox_ctrl.plants.signals import MixedSteps
from nlox_ctrl.plants.simulation import run_of
from nlox_ctrl.plants.survey import survey
from nlox_ctrl.plants.variables import Limits
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.grey_box.trials import usual_length

_PARTS, _MOST_HELD_RUNS = 4, 200
# A filter that holds more delayed values than this is too slow to run over the logs.
_MOST_DELAYED = 50


def in_terms_of(plant: Plant, runs: list[Trajectory]) -> tuple[list[Trajectory], list[str]]:
    """Return the runs with the plant's signals and all its states, and what was left out."""
    first, who = runs[0], f"The plant {plant.name!r}"
    places: Any = columns("x", first.x_names, plant.x_names)
    for name, place in zip(first.x_names, places, strict=True):
        if place is None:
            raise NloxError(
                f"The logs label {name!r}, which is no state of the plant. "
                f"{unknown_name('state', name, plant.x_names)}"
            )
    logs = []
    for run, (y, u) in zip(runs, readings(who, plant, runs), strict=True):
        x = np.full((len(run), len(plant.states)), np.nan)
        x[:, places] = run.x
        logs.append(run_of(plant, y, u, x))
    unread = [
        name
        for key in "yu"
        for place, name in enumerate(getattr(first, f"{key}_names"))
        if place not in columns(key, getattr(plant, f"{key}_names"), getattr(first, f"{key}_names"))
    ]
    note = f"{who} has no signal {listing(unread)}, so the estimator does not read that."
    return logs, [note] if unread else []


def label_counts(runs: Sequence[Trajectory]) -> Array:
    """Return how many labels each state has."""
    return np.sum([(~np.isnan(run.x)).sum(axis=0) for run in runs], axis=0)


def without_long_delays(plant: Plant, logs: list[Trajectory]) -> tuple[Plant, list[Trajectory]]:
    """Return a plant and logs for a quick filter: long dead times are moved into the logs."""
    delays = Delays.of(plant)
    if delays.size - delays.states <= _MOST_DELAYED:
        return plant, logs
    prompt = copy.copy(plant)
    prompt.inputs = tuple(replace(entry, delay=0.0) for entry in plant.inputs)
    prompt.outputs = tuple(replace(entry, delay=0.0) for entry in plant.outputs)
    shifted = []
    for run in logs:
        rows, u, y = np.arange(len(run)), run.u.copy(), run.y.copy()
        for column, lag in zip(u.T, delays.inputs, strict=True):
            column[:] = column[np.maximum(rows - lag.whole, 0)]
        for column, lag in zip(y.T, delays.outputs, strict=True):
            column[:] = np.append(column, np.nan)[np.minimum(rows + lag.whole, len(run))]
        shifted.append(with_values(run, u=u, y=y))
    return prompt, shifted


def divided(logs: list[Trajectory]) -> tuple[list[Trajectory], list[Trajectory]]:
    """Return the logs to learn from, and those to judge on: whole runs, or else each one's end."""
    rows = [np.full(len(run), not np.isnan(run.x).all()) for run in logs]
    rows = rows if any(mask[0] for mask in rows) else [~mask for mask in rows]
    parts = max(_PARTS, len(logs) // _MOST_HELD_RUNS)
    if whole_runs_serve(rows):
        held = [mask[0] for mask in held_out(rows, parts)[0].held]
        share = sum(mask.sum() for mask in compress(rows, held)) / sum(mask.sum() for mask in rows)
        # Gaps cut a log into uneven runs, and those that are held out may be too short.
        if share * parts > 0.5:
            return list(compress(logs, np.logical_not(held))), list(compress(logs, held))
    cuts = [(run, before_last_block(len(run))) for run in logs]
    return [run[:cut] for run, cut in cuts], [run[cut:] for run, cut in cuts if cut < len(run)]


_TOLERANCE = 1e-6
_ROWS, _MOST_OPERATIONS, _FEWEST_RUNS = 300_000, 2e9, 30
_FILTERED_ROWS, _SETTLING = 20_000, 30
# A run lasts at least this many of the longest dead time.
_DEAD_TIMES = 4
_SHORTEST, _MOST_FAILURES = 20, 50
# A replay starts this share of each state's range from the log, with inputs scaled by these.
_JITTER, _GAINS = 0.02, (0.7, 1.4)


def simulated(
    plant: Plant,
    logs: list[Trajectory],
    effort: float,
    seconds: float | None,
    rng: np.random.Generator,
    progress: bool | None,
) -> list[Trajectory]:
    """Return as many runs as the budget allows."""
    affordable = _MOST_OPERATIONS / max(sampled(plant).step.n_instructions(), 1)
    budget, runs, rows = Budget(seconds, int(effort * min(_ROWS, affordable))), [], 0
    with budget.watching(progress, "Simulating"):
        for run in _runs(plant, logs, rng):
            runs.append(run)
            rows += len(run)
            if budget.reach(rows) >= 1 and len(runs) >= _FEWEST_RUNS:
                break
    if budget.interrupted:
        raise KeyboardInterrupt
    return runs


def _runs(plant: Plant, logs: list[Trajectory], rng: np.random.Generator) -> Iterator[Trajectory]:
    """Yield runs without end, each cut where it runs away.

    Half have the plant's own starts and inputs. The others replay the logs' inputs, which hold
    what feedback and the operators did, from the states that the logs went through.
    """
    seen = _with_states(plant, logs)
    delays = Delays.of(plant)
    longest = max(lag.whole for lag in delays.inputs + delays.outputs)
    samples = max(usual_length(seen), _DEAD_TIMES * longest)
    low, high = limits([survey(plant).x.T, *(run.x for run in seen)])
    sizes, (lower, upper, periods, _) = span(low, high), Limits.of(plant.states)
    reach = np.where(periods > 0, np.inf, 1.5 * sizes)
    process, steps = Process(plant, _TOLERANCE), MixedSteps(int(0.4 * samples))
    advance = None if process.stepwise else process.whole_run(samples)
    failures = 0
    while failures < _MOST_FAILURES:
        x0, kind = plant.draw_initial_state(rng), rng.uniform()
        u = np.reshape(
            [steps(rng, samples, entry.bounds) for entry in plant.inputs], (-1, samples)
        ).T
        if kind < 0.5:
            log = seen[rng.integers(len(seen))]
            start = int(rng.integers(max(len(log) - samples // 2, 1)))
            u = _replayed(plant, log.u[start:], samples, rng)
            if kind < 0.35:
                x0 = log.x[max(start, min(_SETTLING, len(log) - 1))]
                x0 = np.clip(x0 + _JITTER * sizes * rng.normal(size=len(x0)), lower, upper)
        run = process.start(rng, samples, x0, plant.draw_parameters(rng), None)
        _complete(run, advance, u)
        inside = (np.abs(run.x - (low + high) / 2) < reach).all(axis=1)
        count = int(np.argmin([*(inside & ~(np.abs(run.y) >= DIVERGED).any(axis=1)), False]))
        usable = count >= _SHORTEST and not (plant.outputs and np.isnan(run.y[:count]).all())
        failures = 0 if usable else failures + 1
        if usable:
            yield run_of(plant, run.y[:count], u[:count], run.x[:count])
    raise NloxError(
        f"Simulations of {plant.name!r} run away within {_SHORTEST} samples. Check its equations, "
        "its initial states and its input bounds. Or simulate it with nc.simulate(plant, "
        "controller=), and train on those runs."
    )


def _complete(run: Run, advance: Any, u: Array) -> None:
    with quietly(), np.errstate(all="ignore"):
        if advance is not None:
            run.complete(advance, u)
            if run.fault() is None:
                return
        # Sample by sample, a run that blows up keeps its beginning.
        run.x[1:] = np.nan
        run.begin(u[0])
        for k in range(len(u)):
            run.read(k)
            if k + 1 < len(u) and not run.advance(k, u[k]):
                break


def _replayed(plant: Plant, logged: Array, samples: int, rng: np.random.Generator) -> Array:
    """Return logged inputs, in half the runs scaled. A log that ends is played backwards."""
    u = np.pad(logged[:samples], [(0, max(samples - len(logged), 0)), (0, 0)], "symmetric")
    if not u.size or rng.uniform() < 0.5:
        return u
    low, high = np.array([entry.bounds for entry in plant.inputs]).T
    scaled = u.mean(axis=0) + rng.uniform(*_GAINS) * (u - u.mean(axis=0))
    return np.clip(scaled, np.fmin(low, u.min(axis=0)), np.fmax(high, u.max(axis=0)))


def _with_states(plant: Plant, logs: list[Trajectory]) -> list[Trajectory]:
    """Return some of the logs with no gaps in their inputs, and a filter's states as labels."""
    share = max(_FILTERED_ROWS // len(logs), min(max(map(len, logs)), 1000))
    runs = [log[:share] for log in logs[: _FILTERED_ROWS // share]]
    prompt, shifted = without_long_delays(plant, runs)
    ekf, seen = _ekf_for_logs(prompt), []
    usual = dict(enumerate(ekf.signals.u.mean))
    for run, read in zip(runs, shifted, strict=True):
        with warnings.catch_warnings(action="ignore", category=NloxWarning):
            estimates = ekf.run(read.y, read.u)
        # The first estimates are far off, and would widen the ranges.
        settled = min(_SETTLING, len(run) - 1)
        estimates[:settled] = estimates[settled]
        u = pd.DataFrame(run.u).ffill().bfill().fillna(usual).to_numpy(dtype=float)
        seen.append(with_values(run, u=u, x=np.where(np.isnan(run.x), estimates, run.x)))
    return seen


def _ekf_for_logs(plant: Plant) -> EKF:
    """Return an EKF that starts where the fit found the logs to start, if that is far off."""
    fit, seen = plant.fit, survey(plant)
    low, high = seen.x.min(axis=1) - seen.sizes, seen.x.max(axis=1) + seen.sizes
    if fit is None or ((low <= fit.first_states) & (fit.first_states <= high)).all():
        return EKF(plant)
    guess = np.clip(fit.first_states.mean(axis=0), *Limits.of(plant.states)[:2])
    return EKF(plant, first_guess=guess, guess_error=fit.state_high - fit.state_low + seen.sizes)
