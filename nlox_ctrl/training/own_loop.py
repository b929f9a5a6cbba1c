"""Further runs, in which the controller of a simulation acts on a first observer's estimates.

Under feedback from the true state, the inputs give that state away, and an observer learns to read
them. In its own loop they only echo its estimate, so it must have seen that loop too. This is one
round of dataset aggregation (Ross, Gordon and Bagnell, 2011).
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.job import Request
from nlox_ctrl.training.plan import Plan
from nlox_ctrl.training.recipes import learn

if TYPE_CHECKING:
    from nlox_ctrl.plants.simulation import Origin

_FIRST_STEPS = 6000
# The shares of `seconds` that are spent by the end of the first training, and of the simulation.
_TRAINED, _SIMULATED = 0.2, 0.35
# A run ends where a state lies this share of its training range outside it.
_LOST = 0.5


def with_own_loop(runs: list[Trajectory], request: Request) -> tuple[list[Trajectory], Request]:
    """Return the further runs, if `simulate` made these under a controller, and what is left."""
    origins = [run._origin for run in runs if run._origin is not None]
    if not origins or request.structure != "default":
        return [], request
    first = request.start
    if first is None or first.x_names != runs[0].x_names:
        seconds = request.seconds and _TRAINED * request.seconds
        steps = min((request.steps or np.inf) / 4, _FIRST_STEPS)
        draft = replace(request, seconds=seconds, steps=int(max(steps, 1)), lab_delay=None)
        plan = replace(request.plan or Plan(), folds=1, members=1, refit=False, excerpt=0)
        first = learn(runs, [], replace(draft, start=None, plan=plan, draft=True))
    budget = Budget(request.seconds and (_SIMULATED - _TRAINED) * request.seconds)
    seeds = np.random.default_rng(request.seed).integers(2**32, 2**63, len(origins))
    further = []
    for origin, seed in zip(origins[::2], seeds.tolist(), strict=False):
        if budget.fraction(0) < 1:
            policy = functools.partial(_OnEstimates, origin, first)
            further += origin.simulate(runs=1, seed=seed, make_policy=policy)
    left = request.seconds and (1 - _TRAINED) * request.seconds - budget.elapsed
    left = left and max(left, (1 - _SIMULATED) * (request.seconds or 0))
    return [run for run in further if len(run) > 1], replace(request, seconds=left)


class _OnEstimates:
    """One run's controller, which is given the estimate in place of the true state."""

    def __init__(
        self, origin: Origin, observer: Observer, rng: np.random.Generator, drawn: Array
    ) -> None:
        self._policy, self._observer = origin.make_policy(rng, drawn), observer
        self.first_inputs = self._policy.first_inputs
        self._state, self._u = observer.initial_state(), self.first_inputs
        self._read = [origin.plant.y_names.index(name) for name in observer.y_names]
        self._told = [origin.plant.u_names.index(name) for name in observer.u_names]
        states = observer.signals.x
        self._limits = np.where(states.periods, [[-np.inf], [np.inf]], states.widened(_LOST))

    def __call__(self, k: int, x: Array, y: Array, p: Array) -> Array | None:
        if (x != np.clip(x, *self._limits)).any():
            return None
        x_hat, self._state = self._observer.step(self._state, y[self._read], self._u[self._told])
        if (u := self._policy(k, x_hat, y, p)) is not None:
            self._u = u
        return u
