"""Where a plant goes, and how it responds to small changes there."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.metrics import limits, span
from nlox_ctrl.plants.integration import flow
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.simulation import simulate
from nlox_ctrl.plants.variables import Limits, Output

RUNS, SAMPLES = 6, 200


class Survey:
    """Simulated runs of the nominal plant with no noise or dead time, and the scale of each signal.

    Attributes:
        visited: States on those runs. If the plant diverges, `runs` is empty, `divergence` says
            why, and these are first states alone.
    """

    def __init__(self, plant: Plant, seed: int) -> None:
        self.plant, self.p = plant, plant.nominal_parameters
        self.rng = np.random.default_rng(seed)
        self.periods = Limits.of(plant.states).periods
        nominal = _ideal(plant)
        starts = np.array([plant.draw_initial_state(self.rng) for _ in range(50)])
        self.divergence: str | None = None
        try:
            self.runs = simulate(nominal, RUNS, SAMPLES, seed=seed)
        except NloxError as error:
            self.runs, self.divergence = [], str(error)
        self.visited = np.vstack([starts, *(run.x for run in self.runs)])
        self.x_range = np.where(self.periods > 0, self.periods, span(*limits([self.visited])))
        self.u_low, self.u_high = np.reshape([entry.bounds for entry in plant.inputs], (-1, 2)).T

    def draw_state(self) -> Array:
        """Draw a visited state, moved a little so that no entry is zero or equal to another."""
        state = self.rng.choice(self.visited)
        nudge = self.rng.uniform(1e-4, 1e-3, len(state))
        return state + nudge * np.where(state == 0, self.x_range, np.fmin(abs(state), self.x_range))

    def draw_input(self) -> Array:
        return self.rng.uniform(self.u_low, self.u_high, len(self.u_low))

    @cached_property
    def linearised(self) -> tuple[Array, Array]:
        """The Jacobians of a step and of the outputs along a run, in units of the ranges."""
        run, x = self.runs[0], ca.MX.sym("x", len(self.plant.states))
        u = ca.MX.sym("u", len(self.plant.inputs))
        jacobian = ca.Function(
            "jacobian", [x, u], [ca.jacobian(self.plant.output(x, u, self.p), x)]
        )
        y_range = span(*limits([run.y for run in self.runs]))
        steps = step_jacobians(self.plant, run.x, run.u)[0] * self.x_range / self.x_range[:, None]
        outputs = np.array([jacobian(*point).full() for point in zip(run.x, run.u, strict=True)])
        return steps, outputs * self.x_range / y_range[:, None]


def _ideal(plant: Plant) -> Plant:
    ideal = plant.variant(parameters={entry.name: entry.value for entry in plant.parameters})
    ideal.states = tuple(replace(state, noise=0.0) for state in plant.states)
    ideal.inputs = tuple(replace(entry, disturbance=0.0, delay=0.0) for entry in plant.inputs)
    ideal.outputs = tuple(Output(entry.name, period=entry.period) for entry in plant.outputs)
    return ideal


def step_jacobians(plant: Plant, x: Array, u: Array) -> tuple[Array, Array]:
    """Return the next state's Jacobians by the state and by the input, for each row of both."""
    size = len(plant.states)
    both = ca.MX.sym("both", size + len(plant.inputs))
    state, held = ca.vertsplit(both, [0, size, both.numel()])
    following = flow(plant)(state, held, plant.nominal_parameters)
    jacobian = ca.Function("jacobian", [both], [ca.jacobian(following, both)])
    jacobians = np.array([jacobian(row).full() for row in np.hstack([x, u])])
    return jacobians[..., :size], jacobians[..., size:]
