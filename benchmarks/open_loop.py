"""The estimator that ignores its measurements: the yardstick for what feedback is worth."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array, as_sample
from nlox_ctrl.plants.integration import flow
from nlox_ctrl.plants.plant import Plant


class OpenLoop:
    """Simulates the nominal model from its mean first state."""

    def __init__(self, plant: Plant) -> None:
        self.dt = plant.dt
        self.x_names, self.y_names, self.u_names = plant.x_names, plant.y_names, plant.u_names
        rng = np.random.default_rng(0)
        self._first = np.mean([plant.draw_initial_state(rng) for _ in range(200)], axis=0)
        self._advance, self._parameters = flow(plant), plant.nominal_parameters

    def initial_state(self) -> Array | None:
        return None

    def step(
        self, state: Array | None, y: ArrayLike | None, u_prev: ArrayLike | None
    ) -> tuple[Array, Array]:
        if state is None:
            return self._first, self._first
        u = as_sample("u_prev", u_prev, self.u_names)
        x_hat = self._advance(state, u, self._parameters).full().ravel()
        return x_hat, x_hat
