"""The two ways to train the paper's structure.

A recipe draws its random numbers from the seed and the update's number, and keeps all else that
changes in the arrays of `state()`. So a training resumes from those arrays to the same result.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Floats
from nlox_ctrl.paper.kernels import Batch, Kernel
from nlox_ctrl.training.engines.compiled.fastmath import f32
from nlox_ctrl.training.engines.compiled.optimiser import Soap

Signals = tuple[Floats, Floats, Floats]
STREAMS = 16
WINDOW = 32


def whole_run(run: Signals, size: int) -> Batch:
    """Return a run's scaled y, u and x as a batch that starts from z = 0."""
    y, u, x = run
    return Batch(y[None], u[None], x[None], np.zeros((1, size), f32))


class PaperRecipe:
    """The mean squared error of one whole run an update, and RMSprop at a constant rate."""

    learning_rate = 1e-4
    keeps_best = False

    def __init__(
        self, kernel: Kernel, parameters: Floats, learner: Any, runs: Sequence[Signals], seed: int
    ) -> None:
        self._kernel, self._learner, self._runs, self._seed = kernel, learner, runs, seed
        self._squares = np.zeros_like(parameters)
        self.updates_per_epoch = len(runs)

    def state(self) -> dict[str, NDArray[Any]]:
        return {"squares": self._squares}

    def update(self, step: int, spent: float, learning_rate: float) -> float:
        """Make one update, and return the squared error before it."""
        epoch, place = divmod(step, len(self._runs))
        order = _shuffled(len(self._runs), self._seed, epoch)
        batch = whole_run(self._runs[order[place]], self._kernel.size)
        loss, gradient = self._learner.loss_and_gradient(batch)
        self._learner.rmsprop(gradient, self._squares, learning_rate)
        return float(loss)


class DefaultRecipe:
    """The root of the mean squared error on short windows, and SOAP at a falling rate.

    Each stream walks through a run with its z carried along, then starts another from z = 0.
    """

    learning_rate = 3e-3
    keeps_best = True

    def __init__(
        self, kernel: Kernel, parameters: Floats, learner: Any, runs: Sequence[Signals], seed: int
    ) -> None:
        self._learner, self._seed = learner, seed
        self._soap = Soap.of(kernel.shapes, parameters)
        self._windows = [
            np.concatenate([_in_windows(run[i], filler) for run in runs])
            for i, filler in enumerate((0.0, 0.0, np.nan))
        ]
        counts = np.array([-(-len(run[0]) // WINDOW) for run in runs])
        left = [np.arange(len(run[0]), 0, -WINDOW) for run in runs]
        self._lengths = np.concatenate(left).clip(max=WINDOW)
        self._first_of = np.repeat(counts.cumsum() - counts, counts)
        self._ends_run = np.diff(self._first_of, append=-1) != 0
        self._positions = np.random.default_rng([seed, 2]).integers(counts.sum(), size=STREAMS)
        self._z = np.zeros((STREAMS, kernel.size), f32)
        self.updates_per_epoch = -(-int(counts.sum()) // STREAMS)

    def state(self) -> dict[str, NDArray[Any]]:
        return {"positions": self._positions, "z": self._z, **self._soap.state()}

    def update(self, step: int, spent: float, learning_rate: float) -> float:
        """Make one update, and return the squared error before it."""
        y, u, x = (windows[self._positions] for windows in self._windows)
        batch = Batch(y, u, x, self._z, self._lengths[self._positions])
        loss, gradient = self._learner.loss_and_gradient(batch)
        if loss > 0:
            by_root = gradient * (0.5 / math.sqrt(loss))
            self._learner.soap(by_root, self._soap, learning_rate * (1 - spent))
        ended = self._ends_run[self._positions]
        fresh = np.random.default_rng([self._seed, 3, step]).choice(self._first_of, STREAMS)
        self._positions[:] = np.where(ended, fresh, self._positions + 1)
        self._z[ended] = 0
        return float(loss)


@functools.lru_cache(maxsize=1)
def _shuffled(count: int, seed: int, epoch: int) -> NDArray[np.int64]:
    return np.random.default_rng([seed, 1, epoch]).permutation(count)


def _in_windows(signals: Floats, filler: float) -> Floats:
    count = -(-len(signals) // WINDOW)
    padded = np.full((count * WINDOW, signals.shape[1]), filler, f32)
    padded[: len(signals)] = signals
    return padded.reshape(count, WINDOW, signals.shape[1])


RECIPES: dict[str, type[PaperRecipe | DefaultRecipe]] = {
    "paper": PaperRecipe,
    "default": DefaultRecipe,
}
