"""The adaptive sliding-mode observer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca
from numpy.typing import ArrayLike

from nlox_ctrl.core.errors import positive
from nlox_ctrl.filters.paper.continuous import ContinuousObserver, matrix


@dataclass(frozen=True, eq=False, repr=False)
class SlidingMode(ContinuousObserver):
    """The paper's sliding-mode observer, whose switching gain adapts to the output error `e`.

        dx/dt = f(x, u) + L (|e| tanh(e / epsilon)),   e = y - h(x)

    `tuned(runs)` searches `epsilon` from 1e-5 to 1 in factors of 10.

    Args:
        plant: The model, in continuous time.
        L: The gain, with a row for each state and a column for each output.
        epsilon: The width of the boundary layer, in the outputs' unit.
        first_guess: The first estimate; by default the mean of the plant's initial states.
    """

    L: ArrayLike
    epsilon: float = 0.01

    _default_grid: ClassVar[dict[str, Sequence[Any]]] = {
        "epsilon": (1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0)
    }

    def _rate(self, inner: ca.SX, u: ca.SX, y: ca.SX, present: ca.SX) -> ca.SX:
        gain = ca.DM(matrix("L", self.L, inner.numel(), y.numel()))
        error = present * (y - self._measure(inner))
        switching = ca.fabs(error) * ca.tanh(error / positive("epsilon", self.epsilon))
        return self._dynamics(inner, u) + gain @ switching
