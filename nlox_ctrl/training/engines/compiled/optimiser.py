"""The weights during a descent: SOAP, decay towards their start, and their running mean."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlox_ctrl.training.engines.compiled.fastmath import Floats, f32, kernel
from nlox_ctrl.training.engines.compiled.soap import Soap, update

# Rotating a longer side of a matrix costs more than the gradient does.
_LONGEST_SIDE = 400


class Half(NamedTuple):
    """The matrices from weight `at` on that one thread improves."""

    soap: Soap
    at: int
    start: Floats
    average: Floats
    decay: float


class Optimiser:
    """`weights` move on from `start`. `average` is as good as they will be at a fallen rate.

    They decay towards `start`. Towards zero, the decay would speed up the poles.
    """

    def __init__(
        self, shapes: Sequence[tuple[int, int]], start: Floats, decay: float, boost: float
    ) -> None:
        self.weights, self.average, self.start = start.copy(), start.copy(), start.copy()
        costs = np.cumsum([rows * columns * (rows + columns) for rows, columns in shapes])
        count = 1 + int(np.abs(costs[:-1] - costs[-1] / 2).argmin())
        border = sum(rows * columns for rows, columns in shapes[:count])

        def half(matrices: slice, at: int, end: int) -> Half:
            soap = Soap.of(shapes[matrices], self.weights[at:end], boost, _LONGEST_SIDE)
            return Half(soap, at, self.start[at:end], self.average[at:end], float(decay))

        self.halves = half(slice(count), 0, border), half(slice(count, None), border, len(start))

    def step(self, gradient: Floats, rate: float) -> None:
        for half in self.halves:
            improve(half, gradient[None], rate)


@kernel
def averaging_share(updates: float) -> float:
    """Return how far the running mean moves towards the weights."""
    return min(max(10 / (updates + 9), 0.01), 1.0)


@kernel
def improve(half: Half, gradients: Floats, rate: float) -> None:
    """Take a step along the sum of `gradients`, each of which covers all weights."""
    weights, start, average = half.soap.parameters, half.start, half.average
    total = np.zeros(len(weights), f32)
    for part in range(len(gradients)):
        mine = gradients[part][half.at :]
        for i in range(len(total)):
            total[i] += mine[i]
    update(half.soap, total, rate)
    pull, share = f32(rate * half.decay), f32(averaging_share(half.soap.counters[0]))
    for i in range(len(weights)):
        weights[i] += (start[i] - weights[i]) * pull
        average[i] += (weights[i] - average[i]) * share
