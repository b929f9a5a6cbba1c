"""The iteration: a Gauss-Newton step in a trust region, with a step in the noise levels.

Each run's own unknowns are eliminated first, so the work grows only linearly with the runs. QR is
used throughout: logs with no noise outweigh the priors by more than normal equations can hold.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.identification.predictor import Linearised, Trace
from nlox_ctrl.identification.problem import Guess, Problem

_PINNING_ROUNDS = 10
# An unknown is held on its bound by a row that is this much heavier than its column.
_STIFF = 1e3


def _triangle(rows: Array) -> Array:
    return np.asarray(np.linalg.qr(rows, mode="r"))


class NewtonStep(NamedTuple):
    """The changes to a guess, and the posterior of the linear problem.

    Attributes:
        misfit: The sum of squares that is left, with the priors'.
        own_factor: With `shared_factor`, triangular roots of the information.
    """

    shared: Array
    own: Array
    misfit: float
    own_factor: Array
    shared_factor: Array

    @property
    def length(self) -> float:
        return float(np.abs(np.r_[self.shared, self.own.ravel()]).max())

    @property
    def covariance(self) -> Array:
        """The covariance of the shared unknowns."""
        inverse = np.linalg.inv(self.shared_factor)
        return inverse @ inverse.T

    @property
    def own_variances(self) -> Array:
        """The variances of each run's own unknowns, given the shared ones."""
        return np.sum(np.linalg.inv(self.own_factor) ** 2, axis=2)

    @property
    def evidence(self) -> float:
        """Minus twice the log of the marginal likelihood, but for the priors' own determinants."""
        pivots = np.r_[np.einsum("rii->ri", self.own_factor).ravel(), self.shared_factor.diagonal()]
        return float(self.misfit + 2 * np.log(np.abs(pivots)).sum())


class LeastSquares:
    """The runs' rows [first state, offsets, shared | innovation], reduced to a triangle each."""

    def __init__(
        self, problem: Problem, jacobian: Array, innovations: Array, starts: np.ndarray
    ) -> None:
        self._problem = problem
        table = np.concatenate([jacobian, innovations[:, :, None]], axis=2)
        n, count, width = len(problem.sizes), len(problem.free), table.shape[2]
        triangles = np.zeros((len(starts) - 1, width, width))
        for triangle, (a, b) in zip(triangles, itertools.pairwise(starts), strict=True):
            rows = table[a:b].reshape(-1, width)
            reduced = _triangle(rows[rows.any(axis=1)]) if rows.any() else rows[:0]
            triangle[: len(reduced)] = reduced
        self._rows = np.concatenate([triangles[..., : n + count], triangles[..., n:]], axis=2)
        self._own = n + count

    def gain(self, guess: Guess, step: NewtonStep) -> float:
        """Return by how much the step lowers the sum of squares."""

        def squares(own: Array, shared: Array) -> float:
            left = self._rows[..., -1] - self._rows[..., self._own : -1] @ shared
            left -= np.einsum("rij,rj->ri", self._rows[..., : self._own], own)
            pulls = zip((guess.own + own, guess.shared + shared), self._priors(guess), strict=True)
            return float(np.sum(left**2) + sum(np.sum((v / prior) ** 2) for v, prior in pulls))

        return squares(0 * step.own, 0 * step.shared) - squares(step.own, step.shared)

    def _priors(self, guess: Guess) -> tuple[Array, Array]:
        return np.broadcast_to(self._problem.own_priors(guess), guess.own.shape), guess.priors

    def solve(self, guess: Guess, damping: float = 0.0) -> NewtonStep:
        """Return the step with no regard to the bounds."""
        return self._solve(*self._pulls(guess, damping))

    def _pulls(self, guess: Guess, damping: float) -> tuple[list[Array], list[Array]]:
        """Return the priors and the damping as one weight and one target for each unknown."""
        priors = self._priors(guess)
        weights = [np.hypot(1 / prior, damping) for prior in priors]
        pairs = zip((guess.own, guess.shared), priors, weights, strict=True)
        return weights, [-value / (prior * weight) ** 2 for value, prior, weight in pairs]

    def within_bounds(self, guess: Guess, damping: float) -> NewtonStep:
        """Return the step that keeps the parameters and the first states within their bounds."""
        weights, targets = self._pulls(guess, damping)
        rooms, norms = self._rooms(guess), np.linalg.norm(self._rows, axis=1)
        norms = [norms[:, : self._own], np.linalg.norm(norms[:, self._own : -1], axis=0)]
        step, pinned = self._solve(weights, targets), [np.False_, np.False_]
        for _ in range(_PINNING_ROUNDS):
            clipped = [np.clip(step.own, *rooms[0]), np.clip(step.shared, *rooms[1])]
            # A pinned unknown that pulls inward is then inside its bound, and is let go.
            outside = [step.own != clipped[0], step.shared != clipped[1]]
            if all((now == before).all() for now, before in zip(outside, pinned, strict=True)):
                break
            pinned, stiff = outside, [_STIFF * (norm + 1 + damping) for norm in norms]
            step = self._solve(
                [*map(np.where, pinned, stiff, weights)], [*map(np.where, pinned, clipped, targets)]
            )
        return step._replace(own=clipped[0], shared=clipped[1])

    def _rooms(self, guess: Guess) -> tuple[Array, Array]:
        """Return how far each unknown may go down and up."""
        problem, n = self._problem, len(self._problem.sizes)
        own, shared = (
            np.multiply.outer([-np.inf, np.inf], np.ones(a.shape))
            for a in (guess.own, guess.shared)
        )
        own[..., :n] = (problem.limits[:, None] - problem.first_states(guess)) / problem.sizes
        shared[:, : len(problem.free)] = (problem.bounds.T - problem.values(guess)) / problem.widths
        return own, shared

    def _solve(self, weights: list[Array], targets: list[Array]) -> NewtonStep:
        own, (runs, _, width) = self._own, self._rows.shape
        pulls = np.zeros((runs, own, width))
        pulls[:, range(own), range(own)], pulls[..., -1] = weights[0], weights[0] * targets[0]
        reduced = _triangle(np.concatenate([pulls, self._rows], axis=1))
        pulled = np.column_stack([np.diag(weights[1]), weights[1] * targets[1]])
        last = _triangle(np.vstack([pulled, *reduced[:, own:, own:]]))
        shared: Any = np.linalg.solve(last[:-1, :-1], last[:-1, -1])
        left = reduced[:, :own, -1] - reduced[:, :own, own:-1] @ shared
        changes: Any = np.linalg.solve(reduced[:, :own, :own], left[..., None])[..., 0]
        return NewtonStep(
            shared, changes, last[-1, -1] ** 2, reduced[:, :own, :own], last[:-1, :-1]
        )


# The iteration ends when a step would lower the cost by less. One deviation's move lowers it by 1.
_TOLERANCE = 0.5
# The largest factor by which a variance changes in one step.
_MOST_CHANGE = 30.0
# A noise with fewer effective degrees of freedom than this goes back to its declared level.
_IDLE = 2.0
_FIRST_RADIUS, _LEAST_CAUTION = 0.25, 0.01
_LEAST_PRIOR, _ANCHOR = 1e-5, 0.03
# A group of weights with fewer effective parameters than this shrinks to zero.
_SPARSITY = 0.2
# Fitting a noise that does not exist may lower the cost by this much.
_BY_CHANCE = 10.0
# Runs have parameters of their own if that lowers the cost by this much, and by 2 for each.
_RUNS_DIFFER, _FEWEST_RUNS = 15.0, 3

# Called once an iteration. It tells whether there is time to go on.
Tick = Callable[[], bool]


def _noise_step(
    problem: Problem, guess: Guess, linear: Linearised, caution: float
) -> tuple[Array, float]:
    """Return the next variances, and by about how much they lower the cost.

    It is a Newton step in their inverses. With a `caution` of 1 it is MacKay's fixed-point update.
    """
    now, usual = guess.variances, problem.expected_variances()
    found, expected, curvature = linear.noise_evidence(now)
    idle = (np.fmax(found, expected) < _IDLE) & (guess.pruning > 0)
    free = (found > 0) & (expected > 1e-9) & ~idle
    free &= (now > 1.01 * problem.least**2) | (found > expected)
    pull = guess.pruning * usual / np.where(now > 0, now, 1)
    gradient = (found + pull - expected - guess.pruning)[free]
    # Far from the right overall scale, the curvature misleads.
    caution = max(caution, min(1.0, abs(np.log(found.sum() / expected.sum()))))
    curvature = max(1 - caution, 0) * curvature + np.diag(caution * found + pull)
    moved = np.where(idle, usual, now)
    if not free.any():
        return moved, 0.0
    root = np.linalg.cholesky(curvature[np.ix_(free, free)])
    limits = 1 - _MOST_CHANGE, 1 - 1 / _MOST_CHANGE
    factor = 1 - lsq_linear(root.T, np.linalg.solve(root, gradient), limits, "bvls").x
    moved[free] = np.fmax(now[free] / factor, problem.least[free] ** 2)
    return moved, float(np.abs(gradient * np.log(moved[free] / now[free])).sum() / 2)


def linearised(problem: Problem, guess: Guess, trace: Trace) -> tuple[Linearised, LeastSquares]:
    linear = Linearised(trace)
    jacobian = problem.jacobian(guess, trace, linear)
    return linear, LeastSquares(problem, jacobian, linear.innovations, trace.starts)


def descend(
    problem: Problem, guess: Guess, iterations: int, tick: Tick, tolerance: float = _TOLERANCE
) -> tuple[Guess, bool]:
    """Return the best guess that is found, and whether the iteration converged."""
    trace, radius, caution = problem.trace(guess), _FIRST_RADIUS, 0.1
    if not np.isfinite(trace.cost):
        return guess, False
    gains: list[float] = []
    while len(gains) < iterations and (tick() or not gains):
        linear, squares = linearised(problem, guess, trace)
        guess = _with_new_priors(problem, guess, squares)
        variances, promised = _noise_step(problem, guess, linear, caution)
        step, cost = _trusted(squares, guess, radius), problem.cost(guess, trace)
        moved = replace(guess, shared=guess.shared + step.shared, own=guess.own + step.own)
        foreseen = squares.gain(guess, step)
        last = foreseen + promised < tolerance
        # If the two steps fail together, each is tried alone.
        alone = [(True, False)] * int(foreseen > tolerance / 2)
        alone += [(False, True)] * int(promised > tolerance / 2)
        for steps, noise in [(True, True), *alone]:
            trial = moved if steps else guess
            trial = replace(trial, variances=variances) if noise else trial
            tried = problem.trace(trial)
            if (gained := cost - problem.cost(trial, tried)) > 0:
                guess, trace = trial, tried
                break
        else:
            steps, noise, gained = False, False, 0.0
        gains.append(gained)
        if steps or foreseen > tolerance / 2:
            radius = max(radius, 2 * step.length) if steps else step.length / 4
        caution = max(caution / 3, _LEAST_CAUTION) if noise else max(5 * caution, 0.3)
        if last or (len(gains) >= 3 and sum(gains[-3:]) < tolerance):
            return guess, True
    return guess, bool(gains) and gains[-1] < 10 * tolerance + 1e-3 * problem.logs.rows


def _trusted(squares: LeastSquares, guess: Guess, radius: float) -> NewtonStep:
    """Return the least damped step that moves no unknown further than `radius`."""
    damping = 0.0
    while squares.solve(guess, damping).length > max(radius, 1e-12) and damping < 1e15:
        damping = max(3 * damping, 1.0)
    return squares.within_bounds(guess, damping)


def _with_new_priors(problem: Problem, guess: Guess, squares: LeastSquares) -> Guess:
    """Move the spread between runs, and the priors of a residual's weights, toward the evidence."""
    if guess.spread.any():
        guess = replace(guess, spread=_next_spread(guess, squares.solve(guess)))
    if problem.learner is not None:
        step, priors = squares.solve(guess), guess.priors.copy()
        settled = 1 - step.covariance.diagonal() / priors**2
        for group in (g + len(problem.free) for g in problem.learner.shape.groups()):
            size = np.linalg.norm((guess.shared + step.shared)[group])
            wanted = size / np.sqrt(max(settled[group].sum(), 0) + _SPARSITY)
            now = priors[group[0]]
            priors[group] = np.clip(wanted, max(now / 2, _LEAST_PRIOR), min(2 * now, 3.0))
        guess = replace(guess, priors=priors)
    return guess


def _next_spread(guess: Guess, step: NewtonStep) -> Array:
    count, runs = len(guess.spread), len(guess.own)
    offsets = (guess.own + step.own)[:, -count:]
    settled = np.sum(1 - step.own_variances[:, -count:] / guess.spread**2, axis=0)
    variance = np.sum(offsets**2, axis=0) / np.fmax(settled * (runs - 1) / runs, 1e-9)
    return np.clip(np.sqrt(variance), np.fmax(guess.spread / 3, _LEAST_PRIOR), 1.0)


def anchored(problem: Problem, guess: Guess) -> Guess:
    """Narrow the priors of parameters that a residual can stand in for, so they do not drift."""
    if not np.isfinite((trace := problem.trace(guess)).cost):
        return guess
    variances = linearised(problem, guess, trace)[1].solve(guess).covariance.diagonal()
    loose = (variances > (2 * _ANCHOR) ** 2) & (np.arange(len(variances)) < len(problem.free))
    return replace(guess, priors=np.where(loose, _ANCHOR, guess.priors))


def without_extra_noise(problem: Problem, guess: Guess) -> Guess | None:
    """Return the guess with no more noise on its states than is declared, if that fits as well."""
    states, variances = problem.state_noises, guess.variances.copy()
    variances[states] = np.fmin(variances, problem.expected_variances())[states]
    calm = replace(guess, variances=variances)
    trace = problem.trace(calm)
    if not np.isfinite(trace.cost):
        return None
    squares = linearised(problem, calm, trace)[1]
    reached = trace.cost - squares.gain(calm, squares.within_bounds(calm, 0.0))
    return calm if reached < problem.trace(guess).cost + _BY_CHANCE else None


def with_spread(problem: Problem, guess: Guess) -> Guess | None:
    """Return the guess with parameters that differ between the runs, if the logs show that."""
    count, runs = len(problem.free), len(guess.own)
    if not count or runs < _FEWEST_RUNS:
        return None
    squares = linearised(problem, guess, problem.trace(guess))[1]
    varied = replace(guess, spread=np.full(count, 0.3))
    for _ in range(15):
        varied = replace(varied, spread=_next_spread(varied, squares.solve(varied)))
    same, different = (
        squares.solve(g).evidence + 2 * runs * np.log(problem.own_priors(g)).sum()
        for g in (guess, varied)
    )
    return varied if same - different > _RUNS_DIFFER + 2 * count else None
