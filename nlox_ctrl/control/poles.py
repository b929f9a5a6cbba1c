"""The poles of a learned controller's loop, linearised at the equilibrium of a set-point."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import shortest_path

from nlox_ctrl.control.costs import signal_ranges
from nlox_ctrl.control.law import ControlLaw
from nlox_ctrl.control.policy import Policy
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.sampled import sampled

_SETTLING_SAMPLES, _NEWTON_STEPS = 2000, 20
# In state ranges: how little an equilibrium may move, and how near the simulated path it must lie.
_AT_REST, _NEAR = 1e-8, 0.05
# The common period of the slow sensors is cut short at this many samples.
_LONGEST_PERIOD = 500


class Linearisation:
    """The loop with nominal parameters and no noise, over one period of its slow sensors.

    Its state is the plant's, the last input, and the policy's memory.
    """

    def __init__(self, law: ControlLaw, policy: Policy) -> None:
        plant, inputs, model = law.plant, law._actuators, sampled(law.plant)
        decide, p = policy.function(inputs), plant.nominal_parameters
        every = np.array([entry.every for entry in plant.outputs])
        self._period = min(math.lcm(*every), max(_LONGEST_PERIOD, *every))
        edges = np.cumsum([0, model.size, len(plant.inputs), decide.numel_in(0)]).tolist()
        state, wanted = ca.MX.sym("state", edges[-1]), ca.MX.sym("setpoints", decide.numel_in(4))
        s, u, memory = ca.vertsplit(state, edges)
        for k in range(self._period):
            u, memory = decide(memory, model.measure(s, p), 1.0 * (k % every == 0), u, wanted)
            s = model.step(s, u, 0, p)
        self._step = ca.Function("period", [state, wanted], [ca.vertcat(s, u, memory)])
        self._jacobian = self._step.factory("jacobian", ["i0", "i1"], ["jac:o0:i0"])

        rng, first = np.random.default_rng(0), inputs.initial.copy()
        for name, levels in law.task.known_inputs.items():
            first[plant.u_names.index(name)] = np.mean(levels)
        x0 = plant.draw_initial_state(rng)
        rest = Delays.of(plant).at_rest(plant.output)(x0, first, p).full().ravel()
        self._start = np.r_[rest, first, np.zeros(memory.numel())]
        self._ranges = signal_ranges(plant)[: len(x0)]

    def poles(self, setpoints: Array) -> Any:
        """Return the poles in the z-plane, largest first; none if the loop has no equilibrium.

        A motor that turns has no equilibrium. A loop that diverges has one infinite pole.
        """
        periods = max(_SETTLING_SAMPLES // self._period, 20)
        path = self._step.mapaccum(periods)(self._start, setpoints).full()[:, periods // 2 :]
        if not np.isfinite(path).all():
            return np.array([complex(np.inf)])
        # An unstable equilibrium lies amid the oscillation that it causes.
        state, nx = path.mean(axis=1), len(self._ranges)
        for _ in range(_NEWTON_STEPS):
            matrix = self._jacobian(state, setpoints).full()
            change = self._step(state, setpoints).full().ravel() - state
            if not np.isfinite(matrix.sum() + change.sum()):
                break
            # The start-up clock, and a known input, are no part of the loop.
            moved = np.isfinite(shortest_path(1.0 * (matrix.T != 0), indices=range(nx))).any(axis=0)
            part = matrix[np.ix_(moved, moved)]
            if (abs(change[:nx]) < _AT_REST * self._ranges).all() and _small(
                change[moved], state[moved]
            ):
                off = abs(state[:nx] - np.clip(state[:nx], path[:nx].min(1), path[:nx].max(1)))
                if (off > _NEAR * self._ranges).any():
                    break
                poles = np.linalg.eigvals(part).astype(complex) ** (1 / self._period)
                return poles[np.argsort(-abs(poles))]
            state[moved] += np.linalg.lstsq(np.eye(len(part)) - part, change[moved], rcond=None)[0]
        return np.empty(0, complex)


def _small(change: Array, values: Array) -> bool:
    return bool((abs(change) < _AT_REST * (1 + abs(values))).all())
