"""Further runs, in which the controller of a simulation acts on the observer's estimates.

Under feedback from the true state, the inputs give that state away, and an observer learns to read
them. When the controller acts on estimates, the inputs only echo those, so the observer must be
trained on that loop too. Each better observer makes another loop, so this is repeated: dataset
aggregation (Ross, Gordon and Bagnell).
"""

from __future__ import annotations

import functools
import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.matching import with_timing
from nlox_ctrl.core.trajectory import Trajectory, with_values
from nlox_ctrl.observer import Observer
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.checks import check_request
from nlox_ctrl.training.job import Request
from nlox_ctrl.training.recipes import learn

if TYPE_CHECKING:
    from nlox_ctrl.plants.simulation import PolicyMaker

_ROUNDS, _MOST_STEPS = 3, 2500
# Per round: new rows as a share of the given ones, and the budget's shares to train and simulate.
_ROWS, _TRAINING, _SIMULATION = 0.2, 0.08, 0.04
# A run ends where a state lies this share of its training range outside it.
_LOST = 0.5


def with_own_loop(runs: list[Trajectory], request: Request) -> tuple[list[Trajectory], Request]:
    """Return further runs, if `runs` are closed-loop, and the request with the time left."""
    origins = [run._origin for run in runs if run._origin is not None]
    if not origins or request.structure != "default":
        return [], request
    check_request(runs, request)
    rng, seconds = np.random.default_rng(request.seed), request.seconds
    steps = math.ceil(min(_TRAINING * (request.steps or math.inf), _MOST_STEPS))
    draft = replace(request, seconds=seconds and _TRAINING * seconds, steps=steps, draft=True)
    rows = _ROWS * sum(len(run) for run in runs if run._origin is not None)
    further: list[Trajectory] = []
    errors = []
    for _ in range(_ROUNDS):
        observer = learn(runs + further, [], replace(draft, lab_delay=None))
        budget, new = Budget(seconds and _SIMULATION * seconds), []
        for at in rng.permutation(len(origins)):
            policy = functools.partial(_OnEstimates, origins[at].make_policy, observer)
            # Seeds that users choose are small, so their test runs stay unseen.
            seed = int(rng.integers(2**32, 2**63))
            try:
                new += origins[at].simulate(runs=1, seed=seed, make_policy=policy)
            except NloxError as error:
                errors.append(error)
            if sum(map(len, new)) >= rows or budget.fraction(0) == 1:
                break
        marked = (with_values(run, _in_own_loop=True) for run in new if len(run) > 1)
        further += with_timing(observer, marked)
    if len(errors) > len(further):
        warnings.warn(
            "Most runs in which the controller acts on estimates failed, so the observer has seen "
            f"little of its own loop. Try it with nc.closed_loop. The first error: {errors[0]}",
            NloxWarning,
            stacklevel=3,
        )
    left = seconds and (1 - _ROUNDS * (_TRAINING + _SIMULATION)) * seconds
    return further, replace(request, seconds=left)


class _OnEstimates:
    """One run's controller, which is given the estimate in place of the true state."""

    def __init__(
        self, make_policy: PolicyMaker, observer: Observer, rng: np.random.Generator, drawn: Array
    ) -> None:
        self._policy, self._observer = make_policy(rng, drawn), observer
        self.first_inputs = self._policy.first_inputs
        self._state, self._u = observer.initial_state(), self.first_inputs
        self._timing = np.roll(drawn[:, len(self._u) :], 1, axis=0)
        states = observer.signals.x
        self._limits = np.where(states.periods, [[-np.inf], [np.inf]], states.widened(_LOST))

    def __call__(self, k: int, x: Array, y: Array, p: Array) -> Array | None:
        if (x != np.clip(x, *self._limits)).any():
            return None
        x_hat, self._state = self._observer.step(self._state, y, np.r_[self._u, self._timing[k]])
        if (u := self._policy(k, x_hat, y, p)) is not None:
            self._u = u
        return u
