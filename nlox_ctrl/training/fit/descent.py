"""The optimisation loop: SOAP with a decaying rate, keeping the weights that validate best."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from nlox_ctrl.shapes import Array
from nlox_ctrl.training.engines.compiled.fastmath import Floats
from nlox_ctrl.training.engines.compiled.optimiser import Optimiser
from nlox_ctrl.training.monitor import Monitor

WARM_UP_STEPS = 20
_LONGEST_CHUNK = 50
# By then the fit is good and still smooth. Where data says nothing, the weights should stay.
_ANCHOR_STEP = 6000


@dataclass(frozen=True)
class Recipe:
    """An update reads `lanes` windows of `length` rows, and scores every `stride`-th label.

    Attributes:
        always_scored: Groups with no stride: those whose few rows hold most of the error.
        transients: Groups that are kept from being learned by heart.
        levelled: Groups whose `balance` is 1, so that their larger errors never outweigh the rest.
        boost: How far SOAP lengthens its steps in weak directions.
        decay: Pulls the weights back towards their start, and later towards an early fit. Towards
            zero would speed up the poles.
        balance: How far each group's error is weighed by its own inverse size (0: not at all).
        checks: The number of evenly spread checkpoints.
        spacing: There is also one whenever the updates have grown by this factor.
        patience: Training stops once the best weights are this many times older than new.
    """

    lanes: int = 16
    length: int = 32
    stride: int = 1
    always_scored: tuple[int, ...] = ()
    transients: tuple[int, ...] = ()
    levelled: tuple[int, ...] = ()
    rate: float = 3e-3
    boost: float = 0.0
    decay: float = 0.0
    balance: float = 0.5
    checks: int = 20
    spacing: float = 3.0
    patience: float = math.inf


class Problem(Protocol):
    shapes: list[tuple[int, int]]

    def advance(self, optimiser: Optimiser, rates: Array) -> None:
        """Make one update at each of the rates."""

    def training_error(self) -> float:
        """Return the error of the recent updates."""

    def validation_error(self, weights: Floats) -> float: ...


class Checkpoint(NamedTuple):
    step: int
    spent: float
    weights: Floats


def checkpoints(
    problem: Problem, start: Floats, recipe: Recipe, monitor: Monitor
) -> Iterator[Checkpoint]:
    """Spend the budget. Yield the weights now and then, often at first, and always at the end."""
    optimiser = Optimiser(problem.shapes, start, recipe.decay, recipe.boost)
    step, spent, due_step, due_share = 0, 0.0, 25, 1 / recipe.checks
    while spent < 1:
        # A burst of updates takes at most half of those that are left.
        left = step * (1 - spent) / max(spent, 1e-9)
        burst = 1 + int(min(step / 10, left / 2, _LONGEST_CHUNK - 1))
        warmed = np.minimum((step + 1 + np.arange(burst)) / WARM_UP_STEPS, 1.0)
        problem.advance(optimiser, recipe.rate * warmed * (1.002 - spent))
        if step < _ANCHOR_STEP <= step + burst:
            optimiser.anchor()
        step += burst
        spent = monitor.reach(step)
        if spent >= min(due_share, 1) or step >= due_step:
            due_step, due_share = int(step * recipe.spacing), spent + 1 / recipe.checks
            sound = np.isfinite(optimiser.average).all()
            yield Checkpoint(step, spent, optimiser.average.copy() if sound else start)


def descend(
    problem: Problem, start: Floats, recipe: Recipe, monitor: Monitor, tuned: bool = False
) -> Floats:
    """Return the weights that validate best. If `tuned`, `start` itself is in the running."""
    best = Checkpoint(0, 0.0, start)
    least = problem.validation_error(start) if tuned else math.inf
    for point in checkpoints(problem, start, recipe, monitor):
        error = problem.validation_error(point.weights)
        monitor.record(point.step, problem.training_error(), error)
        if error < least or not math.isfinite(least):
            best, least = point, error
        elif point.step > recipe.patience * max(best.step, 100):
            break
    return best.weights
