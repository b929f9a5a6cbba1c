"""Looks for a term that the model lacks, such as a sensor's offset.

Each of a list of simple terms gets a score test: by how much would the cost fall if that term were
fitted too? It takes one linear solve for all of them, and no further fit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import difference
from nlox_ctrl.core.metrics import rms
from nlox_ctrl.identification.descent import LeastSquares
from nlox_ctrl.identification.predictor import Linearised, Trace
from nlox_ctrl.identification.problem import Guess, Problem
from nlox_ctrl.identification.validation import unexplained_noise

# A term that is not there lowers the cost by this much in one test of two million.
_SIGNIFICANT = 25.0
# A sensor's offset and a constant in the equations can fit alike. The first is easier to check.
_PREFER_SENSORS = 1.25
_LESS_NOISE = 0.1, 0.01, 0.0


class Omission(NamedTuple):
    """A term that the logs call for.

    Attributes:
        shift: How far the parameters would move with it, in units of their bounds.
        in_sensor: Whether it is a sensor's error, and not slight beside that sensor's noise.
    """

    words: str
    shift: Array
    in_sensor: bool


def likeliest(problem: Problem, guess: Guess) -> Omission | None:
    """Return the term that would lower the cost most, if that is beyond chance."""
    trace = problem.trace(guess)
    if not np.isfinite(trace.cost):
        return None
    (errors, of_sensors), of_states = _errors(problem, trace), _pushes(problem, trace)[1]
    trials = [_tried(problem, guess, trace)]
    # The fit has covered the omission with process noise, which the right term does not need.
    for share in _LESS_NOISE if unexplained_noise(problem, guess).any() else ():
        states, variances = problem.state_noises, guess.variances.copy()
        least = np.fmin(variances, problem.expected_variances())
        variances[states] = np.fmax(share * variances, least)[states]
        calmer = replace(guess, variances=variances)
        if np.isfinite((trace := problem.trace(calmer)).cost):
            trials.append(_tried(problem, calmer, trace))
    costs, sizes, values = map(np.array, zip(*trials, strict=True))
    gains = np.nan_to_num(costs[:, -1].min() - costs[:, :-1])
    weights = np.repeat([_PREFER_SENSORS, 1], [len(of_sensors), len(of_states)])
    best = np.unravel_index(np.argmax(gains * weights), gains.shape)
    if gains[best] < _SIGNIFICANT:
        return None
    noise = np.sqrt(guess.variances[: len(problem.ranges)])
    term, floors = best[1], np.fmax(noise / 4, 1e-3 * problem.ranges)
    large = term < len(of_sensors) and any(rms(sizes[best] * errors[..., term]) > floors)
    return Omission((of_sensors + of_states)[term], values[best] - values[0, -1], bool(large))


def _tried(problem: Problem, guess: Guess, trace: Trace) -> tuple[Array, ...]:
    """Return the least cost, the term's size and the parameters' step, for each term and none."""
    errors, pushes = _errors(problem, trace)[0], _pushes(problem, trace)[0]
    none = np.zeros(errors.shape[2] + pushes.shape[2] + 1)
    linear, known = Linearised(trace), len(guess.shared)
    responses = [
        problem.jacobian(guess, trace, linear),
        linear.response(np.zeros((*pushes.shape[:2], errors.shape[2])), errors),
        linear.response(pushes),
        0 * errors[..., :1],
    ]
    wider = replace(guess, shared=np.r_[guess.shared, none], priors=np.r_[guess.priors, none + 1])
    squares = LeastSquares(problem, np.concatenate(responses, 2), linear.innovations, trace.starts)
    step = squares.solve(wider)
    # The lower rows of the triangle hold what the terms explain and the parameters cannot.
    (upper, lower), (ours, theirs) = (
        np.split(a, [known]) for a in (step.shared_factor, step.shared_factor @ step.shared)
    )
    information = np.sum(lower[:, known:] ** 2, axis=0)
    sizes = theirs @ lower[:, known:] / information
    with_none = problem.cost(guess, trace) - squares.gain(wider, step) + theirs @ theirs
    steps = np.linalg.solve(upper[:, :known], ours[:, None] - upper[:, known:] * sizes)
    return with_none - sizes**2 * information, sizes, steps.T


def _errors(problem: Problem, trace: Trace) -> tuple[Array, list[str]]:
    """Return what each sensor's errors add to the readings, [row][reading][term]."""
    ranges, logs, count = problem.ranges, problem.logs, trace.state.shape[1]
    age = np.concatenate([np.arange(len(s)) for s in logs.stretches])[:, None]
    moves = difference(trace.following, trace.state, problem.predictor.model.periods[:count])
    # The row's own state already holds its reading's noise, so the move is the one before it.
    rates = np.einsum("kmn,kn->km", trace.c[..., :count], np.roll(moves, 1, axis=0) * (age > 0))
    straight = logs.periods == 0
    shapes = {
        "an offset": np.ones(rates.shape),
        "an error of gain": trace.expected / ranges * straight,
        "a nonlinearity": _centred(trace.expected, ranges) ** 2 * straight,
        "a drift": age / age.max() + 0 * rates,
        "a delay": 10 * rates / ranges,
    }
    words = [f"{shape} in the sensor of {name}" for shape in shapes for name in logs.names]
    return _spread(list(shapes.values()), ranges), words


def _pushes(problem: Problem, trace: Trace) -> tuple[Array, list[str]]:
    """Return what low powers of each state, and of the inputs, add to that state's next value."""
    plant, count = problem.plant, len(problem.plant.states)
    sizes, u = problem.sizes[:count], problem.acting_inputs()
    x, u = _centred(trace.state, sizes), _centred(u, np.fmax(np.ptp(u, axis=0), 1e-300))
    shapes = [x**power for power in range(4)]
    shapes += [column[:, None] ** power + 0 * x for column in u.T for power in (1, 2)]
    words = [f"a further term in the equation of {name}" for _ in shapes for name in plant.x_names]
    return np.pad(_spread(shapes, sizes), ((0, 0), (0, len(problem.sizes) - count), (0, 0))), words


def _centred(values: Array, sizes: Array) -> Array:
    return (values - values.mean(axis=0)) / sizes


def _spread(shapes: list[Array], sizes: Array) -> Array:
    """Return a term for each shape and each signal, which acts on that signal alone."""
    return np.concatenate([shape[:, :, None] * np.diag(sizes) for shape in shapes], axis=2)
