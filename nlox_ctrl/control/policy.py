"""An MPC as the controller of `nc.simulate`: random set-points, and a little dither."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nlox_ctrl.control.actuators import Actuators
from nlox_ctrl.control.task import error_scale
from nlox_ctrl.control.wiring import Wiring
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.shapes import Array

if TYPE_CHECKING:
    from nlox_ctrl.control.mpc import MPC

_HOLD_SAMPLES = (20, 150)
# Without dither the inputs would be a function of the state, which an observer would learn to read.
_DITHER = 0.1
_BEYOND_LEVELS = 0.25


class MPCPolicy:
    """One run's controller, with feedback from the true state."""

    def __init__(
        self, mpc: MPC, plant: Plant, wiring: Wiring, rng: np.random.Generator, drawn: Array
    ) -> None:
        self._mpc, self._wiring, self._state = mpc, wiring, mpc.initial_state()
        self._actuators: Actuators = wiring.actuators
        self._drawn = drawn[:, wiring.to_model]
        self._truth, self._outputs = wiring.truth(), len(plant.outputs)
        count, self._setpoints = len(drawn) // _HOLD_SAMPLES[0] + 1, {}
        for name, levels in mpc.task.setpoints.items():
            reach = _BEYOND_LEVELS * (np.ptp(levels) or error_scale(mpc.task, name))
            steps = rng.uniform(np.min(levels) - reach, np.max(levels) + reach, count)
            self._setpoints[name] = np.repeat(steps, rng.integers(*_HOLD_SAMPLES, count))
        self._u = self._actuators.initial.copy()
        self._u[self._actuators.known] = self._drawn[0, self._actuators.known]
        self.first_inputs = self._u[wiring.to_plant]
        middle = [np.mean(entry.bounds) for entry in mpc.plant.inputs]
        self._dither = _DITHER * (self._drawn - middle)
        self._dither[:, self._actuators.known] = 0

    def __call__(self, k: int, x: Array, y: Array, p: Array) -> Array:
        mpc, limits = self._mpc, self._actuators
        x_hat = np.r_[x, p, np.zeros(len(self._u) + self._outputs)][self._truth]
        move, self._state = mpc.step(
            self._state,
            x_hat,
            self._u,
            {name: levels[k] for name, levels in self._setpoints.items()},
            forecast={mpc.plant.u_names[i]: self._drawn[k, i] for i in limits.known},
            y=self._wiring.readings(y),
        )
        low = np.maximum(limits.low, self._u - limits.rate)
        high = np.minimum(limits.high, self._u + limits.rate)
        self._u = np.clip(move.u + self._dither[k], low, high)
        return self._u[self._wiring.to_plant]
