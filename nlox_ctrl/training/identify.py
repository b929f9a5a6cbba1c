"""`identify`: checks what it is given, and runs the phases of the fit in order."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np
from threadpoolctl import threadpool_limits

from nlox_ctrl.core.errors import NloxError, NloxWarning, positive, whole
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.timing import interval_at
from nlox_ctrl.core.trajectory import Trajectory, as_runs
from nlox_ctrl.identification import omissions, record, screening, start, validation
from nlox_ctrl.identification.data import Logs, matched, trimmed, unused_labels
from nlox_ctrl.identification.descent import (
    Tick,
    anchored,
    descend,
    with_spread,
    without_extra_noise,
)
from nlox_ctrl.identification.predictor import Predictor
from nlox_ctrl.identification.problem import PARAMETER_PRIOR, Guess, Problem, uncertain
from nlox_ctrl.identification.validation import failures, unexplained_noise
from nlox_ctrl.plants.fit import Fit
from nlox_ctrl.plants.fitted import fingerprint, original
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.timing import for_fitting
from nlox_ctrl.training.budget import Budget

# One pass of the filter: its scalar operations (about a second's worth), and its limits on rows.
_OPERATIONS, _MOST_ROWS, _FEWEST_ROWS = 2e8, 50_000, 250
# Once the first states are near, the filter starts this close to them, as a share of each range.
_SETTLED_SPREAD = 0.02
_PRUNING = 2.0
_RESTARTS = 3
_MOST_RESIDUAL_STATES, _FEWEST_RESIDUAL_READINGS = 12, 100


def identify(
    plant: Plant,
    runs: Trajectory | Iterable[Trajectory],
    *,
    residual: bool = True,
    seed: int = 0,
    seconds: float | None = None,
    progress: bool | None = None,
) -> Plant:
    """Fit the parameters that have bounds, and the noise levels, to logs.

    The result is an ordinary plant. Its `fit` holds the deviations, the parameters that the logs
    cannot tell apart, and the errors on held-out data; print it. A plant that was fitted before
    starts again from its original equations and bounds.

    Args:
        plant: The model. Its signals are matched to those of the runs by name.
        runs: Runs of any lengths, with NaN for missing values. They need no labels. Spikes,
            frozen readings and impossible inputs are left out, with a warning.
        residual: Whether a small network may be added to the dynamics, for a term that the model
            lacks. It is kept only if it predicts held-out data better.
        seed: Without `seconds`, the same seed repeats the result.
        seconds: Stop after about this much wall time, with the best fit so far.
        progress: Whether to show a bar. By default it shows on a terminal or in a notebook.

    Examples:
        >>> rough = plant.variant(parameters={"max_growth": (0.7, 1.3)})
        >>> print(nc.identify(rough, runs[:3]).fit)
    """
    return identify_with(plant, runs, residual, seed, seconds, progress)


def identify_with(
    plant: Plant,
    runs: Trajectory | Iterable[Trajectory],
    residual: bool = True,
    seed: int = 0,
    seconds: float | None = None,
    progress: bool | None = None,
    effort: float = 1.0,
) -> Plant:
    """Do what `identify` does. A smaller `effort` lowers the most rows that are used."""
    if not isinstance(plant, Plant):
        raise NloxError(
            f"identify needs an nc.Plant first, and then the runs; got {type(plant).__name__}."
        )
    if residual not in (True, False):
        raise NloxError(f"residual must be True or False; got {residual!r}.")
    plant, rng = original(plant), np.random.default_rng(whole("seed", seed, 0))
    inner, runs = for_fitting(plant, as_runs(runs))
    logs = matched(inner, runs)
    if unused := unused_labels(plant, runs[0]):
        warnings.warn(
            f"The fit does not use the labels of {listing(unused)}: the states of {plant.name!r} "
            f"are {list(plant.x_names)}. Check the spelling, or leave those labels out.",
            NloxWarning,
            stacklevel=3,
        )
    budget, steps = Budget(None if seconds is None else positive("seconds", seconds)), count(1)
    with (
        budget.watching(progress, "Identifying"),
        threadpool_limits(1, "blas"),
        np.errstate(all="ignore"),
    ):
        fit = _fit(inner, logs, residual, effort, rng, lambda: budget.reach(next(steps)) < 1)
    if budget.interrupted:
        raise KeyboardInterrupt
    for sentence in fit.warnings:
        warnings.warn(sentence, NloxWarning, stacklevel=3)
    return plant.with_fit(fit if inner is plant else replace(fit, fingerprint=fingerprint(plant)))


@dataclass(frozen=True)
class _Candidate:
    """A fit to the rows that are not held out, and its errors on those that are."""

    problem: Problem
    guess: Guess
    score: validation.HeldOut

    @classmethod
    def of(cls, problem: Problem, guess: Guess, logs: Logs) -> _Candidate:
        problem = problem.on(logs)
        return cls(problem, guess, validation.held_out(problem, guess))

    @cached_property
    def failures(self) -> list[str]:
        return failures(self.problem, self.guess)


def _faults(
    plant: Plant, logs: Logs, rng: np.random.Generator, tick: Tick
) -> list[screening.Fault]:
    """Return the suspect rows that a first fit, to the other rows, does not explain."""
    if not (suspects := screening.suspects(plant, logs)):
        return []
    problem = Problem(plant, screening.without(plant, logs, suspects))
    guess = _descended(problem, start.first_guess(problem, rng), tick)
    return screening.confirmed(problem, guess, logs, suspects)


def _fit(
    plant: Plant, given: Logs, residual: bool, effort: float, rng: np.random.Generator, tick: Tick
) -> Fit:
    predictor = Predictor(plant, given, uncertain(plant))
    rows = effort * min(_OPERATIONS / predictor.operations, _MOST_ROWS)
    logs = given.within(max(int(rows), _FEWEST_ROWS))
    notes = []
    if faults := _faults(plant, logs, rng, tick):
        notes.append(screening.sentence(plant, logs, faults))
        logs = trimmed(plant, screening.without(plant, logs, faults))
    # A gap in an input changes the filter's equations.
    problem = Problem(plant, logs, predictor=None if faults else predictor)
    problem = problem.on(validation.without_ends(logs))
    first = start.first_guess(problem, rng)
    plain = _physical(problem, first, logs, tick)
    if plain.failures and tick() and (wider := start.widened(problem)):
        # The logs may start far from where the plant's own runs go.
        again = start.first_guess(wider, rng)
        other = _physical(wider, again, logs, tick)
        if not other.failures:
            problem, first, plain = wider, again, other
    for _ in range(_RESTARTS if problem.free else 0):
        if not plain.failures or not tick():
            break
        # The fit may have ended in a local minimum.
        other = _physical(problem, start.best_drawn(problem, first, rng), logs, tick)
        plain = other if other.score.beats(plain.score) else plain
    best = plain
    if (varied := with_spread(problem, plain.guess)) is not None:
        best = _Candidate.of(problem, descend(problem, varied, 25, tick)[0], logs)
    failed, physical = best.failures, best
    before = validation.held_out(plain.problem, replace(plain.guess, shared=0 * first.shared))
    verdict = _why_no_residual(best) if residual else "not asked for"
    if not verdict and not tick():
        verdict = "not tried, for lack of time"
    if not verdict:
        richer = _with_residual(problem, plain.guess, logs, rng, tick)
        verdict = "tried, and dropped, since it does not predict held-out data better"
        if richer.score.beats(best.score):
            share = np.nanmean(richer.score.rmse / best.score.rmse)
            best, verdict = richer, f"kept, since the held-out error falls to {share:.0%} with it"
    if best.problem.learner is None:
        guess, rested = descend(best.problem, best.guess, 12, tick)
    else:
        guess, rested = anchored(best.problem, best.guess), True
        guess = descend(best.problem, guess, 12, tick, _loose(best.problem))[0]
    if not np.isfinite(best.problem.trace(guess).cost):
        raise NloxError(
            f"The fit of {plant.name!r} diverged on the held-out ends of the runs. Check the logs "
            "there, and give the states bounds that keep the equations defined."
        )
    errors = before.rmse, best.score.rmse
    lacking = omissions.likeliest(physical.problem, guess if best is physical else physical.guess)
    findings = failed, verdict, rested, given.rows, notes, lacking
    return record.record(best.problem, guess, errors, *findings)


def _physical(problem: Problem, guess: Guess, logs: Logs, tick: Tick) -> _Candidate:
    return _Candidate.of(problem, _descended(problem, guess, tick), logs)


def _descended(problem: Problem, guess: Guess, tick: Tick) -> Guess:
    """Fit the plant's own equations: roughly, with every noise free, and then closely."""
    rough = descend(problem, guess, 12, tick, tolerance=1 + 0.01 * problem.logs.rows)[0]
    close = replace(rough, first_spread=_SETTLED_SPREAD, pruning=_PRUNING)
    if not np.isfinite(problem.trace(close).cost):
        close = replace(close, first_spread=rough.first_spread)
    close = descend(problem, close, 30, tick)[0]
    if unexplained_noise(problem, close).any() and (calm := without_extra_noise(problem, close)):
        close = descend(problem, calm, 5, tick)[0]
    return close


def _why_no_residual(fitted: _Candidate) -> str:
    problem = fitted.problem
    if not unexplained_noise(problem, fitted.guess).any() and not fitted.failures:
        return "not needed, since the equations explain the logs"
    if interval_at(problem.plant.u_names) is not None:
        return "not tried, since the samples are uneven"
    if len(problem.plant.states) > _MOST_RESIDUAL_STATES:
        return f"not tried, since the plant has more than {_MOST_RESIDUAL_STATES} states"
    if np.isfinite(problem.logs.readings).sum() < _FEWEST_RESIDUAL_READINGS:
        return f"not tried, since the logs hold fewer than {_FEWEST_RESIDUAL_READINGS} readings"
    return ""


def _with_residual(
    plain: Problem, guess: Guess, logs: Logs, rng: np.random.Generator, tick: Tick
) -> _Candidate:
    from nlox_ctrl.training.residual import ResidualNetwork

    network = ResidualNetwork(plain, plain.trace(guess), rng)
    problem = Problem(plain.plant, logs, network)
    # The guess is in the units of the first problem.
    problem.sizes, problem.origins = plain.sizes, plain.origins
    problem, shape = problem.on(plain.logs), network.shape
    problem.nominal, free = plain.values(guess), len(plain.free)
    priors = np.repeat([PARAMETER_PRIOR, 1.0, 0.3], [free, shape.hidden.size, shape.output.size])
    guess = replace(guess, shared=np.r_[np.zeros(free), shape.weights], priors=priors)
    return _Candidate.of(problem, descend(problem, guess, 30, tick, _loose(problem))[0], logs)


def _loose(problem: Problem) -> float:
    """Return the tolerance for a residual, whose weights never quite converge."""
    return max(1.0, 2e-3 * problem.logs.rows)
