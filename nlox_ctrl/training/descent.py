"""The optimisation loop: a learning rate that falls to zero, and checkpoints along the way."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from nlox_ctrl.core.arrays import Floats
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.engines.batches import Engine

WARM_UP_STEPS = 20
_LONGEST_CHUNK = 50


class Problem(Engine, Protocol):
    def training_error(self) -> float:
        """Return the error of the recent updates."""

    def validation_error(self, weights: Floats) -> float: ...


class Checkpoint(NamedTuple):
    step: int
    spent: float
    weights: Floats
    error: float = math.nan


def checkpoints(
    problem: Engine, rate: float, budget: Budget, spacing: float = 1.7
) -> Iterator[Checkpoint]:
    """Spend the budget, and yield the weights now and then, and at the end.

    It yields whenever the number of updates has grown by the factor `spacing`, and at even shares
    of the budget in between.
    """
    valid, between = problem.weights(), 1 / np.clip(budget.expected_steps / 400, 3, 20)
    step, spent, due_step, due_share = 0, 0.0, 25, between
    while spent < 1:
        # A chunk of updates takes at most half of those that are left.
        left = step * (1 - spent) / max(spent, 1e-9)
        chunk = 1 + int(min(step / 10, left / 2, _LONGEST_CHUNK - 1))
        warmed = np.minimum((step + 1 + np.arange(chunk)) / WARM_UP_STEPS, 1.0)
        problem.advance(rate * warmed * (1.002 - spent))
        step += chunk
        spent = budget.reach(step)
        if spent >= min(due_share, 1) or step >= due_step:
            due_step, due_share = int(step * spacing), spent + between
            weights = problem.weights()
            valid = weights if np.isfinite(weights).all() else valid
            yield Checkpoint(step, spent, valid)


def validated(
    problem: Problem, rate: float, budget: Budget, spacing: float = 1.7
) -> Iterator[Checkpoint]:
    """Yield the checkpoints with their validation errors, which go into the curve."""
    for point in checkpoints(problem, rate, budget, spacing):
        error = problem.validation_error(point.weights)
        budget.record(point.step, problem.training_error(), error)
        yield point._replace(error=error)


def descend(
    problem: Problem,
    rate: float,
    budget: Budget,
    *,
    tuned: bool = False,
    spacing: float = 1.7,
    patience: float = math.inf,
) -> Floats:
    """Return the weights that validate best. If `tuned`, the starting weights compete too.

    It stops once it has made `patience` times as many updates as the best weights took.
    """
    start = problem.weights()
    best = Checkpoint(0, 0.0, start, problem.validation_error(start) if tuned else math.inf)
    for point in validated(problem, rate, budget, spacing):
        if point.error < best.error or not math.isfinite(best.error):
            best = point
        elif point.step > patience * max(best.step, 100):
            break
    return best.weights
