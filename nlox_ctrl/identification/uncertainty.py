"""The covariance of the fitted parameters, and which of them the logs leave open."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.identification.descent import LeastSquares
from nlox_ctrl.identification.predictor import Linearised, Trace
from nlox_ctrl.identification.problem import PARAMETER_PRIOR, Guess, Problem

_BLOCKS = 24
# A difference is taken over this many standard deviations, or this much of a variance's logarithm.
_NUDGE = 0.02
# A parameter is undetermined if this share of its variance comes from its prior.
_FROM_PRIOR, _CORRELATED = 0.2, 0.5


class Uncertainty(NamedTuple):
    """Covariances in units of the bounds: with a residual's weights unknown, and with them held."""

    covariance: Array
    given_residual: Array
    undetermined: list[list[int]]


def uncertainty(problem: Problem, guess: Guess, trace: Trace) -> Uncertainty:
    """Return the inverse of Fisher's information, widened where the logs scatter more."""
    count = len(problem.free)
    if not count:
        return Uncertainty(np.zeros((0, 0)), np.zeros((0, 0)), [])
    # A closer prior may have steered the fit, but it is no knowledge.
    guess = replace(guess, priors=np.r_[np.full(count, PARAMETER_PRIOR), guess.priors[count:]])
    guess, trace = _with_more_noise(problem, guess, trace)
    linear = Linearised(trace)
    jacobian = problem.jacobian(guess, trace, linear)
    step = LeastSquares(problem, jacobian, linear.innovations, trace.starts).solve(guess)
    held, factor = step.covariance, step.shared_factor[:count, :count]
    exact = _with_unknown_noise(problem, guess, trace, linear, jacobian)
    exact = held[:count, :count] if exact is None else exact
    least = held.diagonal()[:count]
    if not guess.spread.any():
        least = np.fmax(least, _scatter(problem, guess, trace, linear, jacobian, held)[:count])
    widening = np.sqrt(np.fmax(least / exact.diagonal(), 1))
    given = exact if problem.learner is None else np.linalg.inv(factor.T @ factor)
    factors = np.outer(widening, widening)
    return Uncertainty(exact * factors, given * factors, _undetermined(exact))


def _with_more_noise(problem: Problem, guess: Guess, trace: Trace) -> tuple[Guess, Trace]:
    """Raise the process noise by its own standard error, which is large on short logs."""
    _, expected, curvature = Linearised(trace).noise_evidence(guess.variances)
    errors = np.sqrt(2 * np.linalg.inv(curvature + np.eye(len(expected))).diagonal())
    errors[: problem.state_noises.start] = 0
    raised = replace(guess, variances=guess.variances * np.exp(errors * (expected > 0.5)))
    retraced = problem.trace(raised)
    return (raised, retraced) if np.isfinite(retraced.cost) else (guess, trace)


def _with_unknown_noise(
    problem: Problem, guess: Guess, trace: Trace, linear: Linearised, jacobian: Array
) -> Array | None:
    """Return the covariance when the filter's gains follow the parameters and the noise levels.

    With its gains held, a filter seems to know the scale of a hidden state that it does not.
    """
    n, count = len(problem.sizes), len(problem.free)
    sizes = np.sqrt(np.sum(jacobian[..., n : n + count] ** 2, axis=(0, 1)))
    inward = np.where(problem.values(guess) < problem.bounds.mean(axis=1), 1, -1)
    nudges = inward * np.clip(_NUDGE / np.fmax(sizes, 1e-300), 1e-9, 1e-4)
    trials = [
        (replace(guess, shared=guess.shared + nudge * np.eye(len(guess.shared))[i]), nudge)
        for i, nudge in enumerate(nudges)
    ]
    # Noise levels that are too small to matter are left out; many would take too long.
    matters = linear.noise_evidence(guess.variances)[1]
    for i in [i for i in np.argsort(-matters)[:12] if matters[i] > 0.5]:
        variances = guess.variances * np.exp(1e-4 * (np.arange(len(matters)) == i))
        trials.append((replace(guess, variances=variances), 1e-4))
    # An outlier's weight follows its own size, which says nothing of the parameters.
    usual = (trace.weight > 0) & (np.abs(linear.innovations) < 4.9)
    columns = []
    for trial, nudge in trials:
        moved = problem.trace(trial)
        if not np.isfinite(moved.cost):
            return None
        mean = (trace.innovation - moved.innovation) * trace.weight
        variance = np.sqrt(2) * (moved.weight / np.where(usual, trace.weight, 1) - 1)
        columns.append(np.hstack([mean * usual, variance * usual]) / nudge)
    found = np.stack(columns, axis=2)
    padded = np.concatenate([jacobian, 0 * jacobian], axis=1)
    padded[..., n : n + count] = found[..., :count]
    extra = len(trials) - count
    widened = replace(
        guess, shared=np.r_[guess.shared, np.zeros(extra)], priors=np.r_[guess.priors, [10] * extra]
    )
    table = np.concatenate([padded, found[..., count:]], axis=2)
    squares = LeastSquares(problem, table, np.zeros(table.shape[:2]), trace.starts)
    return squares.solve(widened).covariance[:count, :count]


def _scatter(
    problem: Problem, guess: Guess, trace: Trace, linear: Linearised, jacobian: Array, held: Array
) -> Array:
    """Return the sandwich estimate of the variances, from the pull of each block of rows.

    Unlike Fisher's information, it holds when a model's errors are correlated in time.
    """
    n, pulls = len(problem.sizes), []
    for a, b in zip(trace.starts, trace.starts[1:], strict=False):
        rows = jacobian[a:b].reshape(-1, jacobian.shape[2])
        own = np.vstack([rows[:, :n], np.eye(n)])
        absorbed = np.linalg.lstsq(own, np.pad(rows[:, n:], ((0, n), (0, 0))), rcond=None)[0]
        left = jacobian[a:b, :, n:] - jacobian[a:b, :, :n] @ absorbed
        pulls.append(np.einsum("kmp,km->kp", left, linear.innovations[a:b]))
    blocks = np.array_split(np.concatenate(pulls), min(_BLOCKS, trace.starts[-1]))
    moves = np.array([block.sum(axis=0) for block in blocks]) @ held
    return len(moves) * moves.var(axis=0, ddof=1)


def _undetermined(covariance: Array) -> list[list[int]]:
    variances = covariance.diagonal()
    share = np.sum(covariance**2, axis=1) / PARAMETER_PRIOR**2 / variances
    loose = np.flatnonzero(share > _FROM_PRIOR)
    correlation = (covariance / np.sqrt(np.outer(variances, variances)))[np.ix_(loose, loose)]
    count, groups = (
        connected_components(np.abs(correlation) > _CORRELATED) if len(loose) else (0, 0)
    )
    return [loose[groups == group].tolist() for group in range(count)]
