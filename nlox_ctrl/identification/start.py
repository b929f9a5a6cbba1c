"""The first guess: much noise, which keeps the filter on the logs while the model is wrong."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.identification.problem import PARAMETER_PRIOR, Guess, Problem
from nlox_ctrl.identification.validation import out_of_range
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.survey import survey, typical_sizes

# As a share of a state's range.
_PROCESS_NOISE = 0.01
_TRIALS, _TRIAL_ROWS = 8, 64
# Another first state replaces the plant's usual one only if it lowers the cost by this much.
_CLEARLY_BETTER = 10.0


def first_guess(problem: Problem, rng: np.random.Generator) -> Guess:
    """Return a guess at which the filter runs, and set the problem's `origins`."""
    count, runs, states = len(problem.free), len(problem.origins), len(problem.plant.states)
    readings = len(problem.ranges)
    generous = np.r_[problem.roughness(), _PROCESS_NOISE * problem.sizes[:states]]
    deviations = problem.declared.copy()
    deviations[: readings + states] = np.fmax(deviations[: readings + states], generous)
    guess = Guess(
        shared=np.zeros(count),
        priors=np.full(count, PARAMETER_PRIOR),
        own=np.zeros((runs, len(problem.sizes) + count)),
        spread=np.zeros(count),
        variances=deviations**2,
    )
    for attempt in range(_TRIALS if count else 1):
        trial = _drawn(problem, guess, rng) if attempt else guess
        problem.origins = _first_states(problem, trial, rng)
        trace = problem.trace(trial)
        if np.isfinite(trace.cost):
            return trial
    lost = np.flatnonzero(~np.isfinite(trace.costs + trace.a.sum(axis=(1, 2))))
    row = lost[0] if len(lost) else 0
    run = np.searchsorted(trace.starts, row, side="right")
    raise NloxError(
        f"The fit of {problem.plant.name!r} diverged: its equations give no finite prediction "
        f"{row - trace.starts[run - 1]} samples into a run, with any parameters that were tried. "
        "Check the units and signs of the logged signals, and give the states bounds that keep the "
        "equations defined."
    )


def widened(problem: Problem) -> Problem | None:
    """Return the problem with the states' ranges grown as far as the logs exceed the model's."""
    pairs = out_of_range(problem).values()
    factors = [np.ptp([*logged, *own]) / typical_sizes(np.array([own]))[0] for logged, own in pairs]
    if not factors:
        return None
    wider, model, at = copy.copy(problem), problem.predictor.model, problem.predictor.uncertain
    grown = np.fmax(problem.sizes, max(factors) * model.sizes[at])
    wider.sizes = np.where(model.periods[at] > 0, problem.sizes, grown)
    return wider


def _drawn(problem: Problem, guess: Guess, rng: np.random.Generator) -> Guess:
    """Return the guess with parameters that are drawn from their bounds."""
    return replace(
        guess, shared=(rng.uniform(*problem.bounds.T) - problem.nominal) / problem.widths
    )


def best_drawn(problem: Problem, guess: Guess, rng: np.random.Generator) -> Guess:
    """Return the best of a few guesses with random parameters, to start again from."""
    trials = [_drawn(problem, guess, rng) for _ in range(_TRIALS // 2)]
    return min(trials, key=lambda trial: problem.trace(trial).cost)


def _first_states(problem: Problem, guess: Guess, rng: np.random.Generator) -> Array:
    """Return, for each run, the best of a few states. A log need not start where `initial` says."""
    plant, predictor = problem.plant, problem.predictor
    heads = [stretch.first(_TRIAL_ROWS) for stretch in problem.logs.stretches]
    usual = np.mean([plant.draw_initial_state(rng) for _ in range(50)], axis=0)
    visited = survey(plant).x_next.T
    at_rest, parameters = Delays.of(plant).at_rest(plant.output), problem.parameters(guess)
    best, lowest = np.zeros(problem.origins.shape), np.full(len(heads), np.inf)
    for attempt, state in enumerate([usual, *rng.choice(visited, _TRIALS - 1)]):
        first = np.zeros(best.shape)
        for run, head in enumerate(heads):
            x = state.copy()
            for reading, place in problem.direct_readings():
                x[place] = next(iter(head.z[np.isfinite(head.z[:, reading]), reading]), x[place])
            x = np.clip(x, *problem.limits[:, : len(x)])
            first[run] = at_rest(x, head.u[0], parameters[run]).full()[predictor.uncertain, 0]
        trace = predictor.run(heads, first, problem.sizes, parameters, guess.variances)
        costs = np.add.reduceat(trace.costs, trace.starts[:-1]) + _CLEARLY_BETTER * (attempt > 0)
        better = (costs < lowest) | np.isinf(lowest)
        best[better], lowest[better] = (
            first[better],
            np.nan_to_num(costs, nan=np.inf, posinf=np.inf)[better],
        )
    return best
