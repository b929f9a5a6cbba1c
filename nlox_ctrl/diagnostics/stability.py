"""Where a plant goes, and an empirical test of its incremental input-to-state stability (δISS)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array, Mask
from nlox_ctrl.core.circle import difference
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.metrics import limits, span
from nlox_ctrl.diagnostics.findings import Finding
from nlox_ctrl.plants.integration import DIVERGED, Fallbacks, flow, flows
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.signals import MixedSteps
from nlox_ctrl.plants.simulation import simulate
from nlox_ctrl.plants.variables import Limits, Output

RUNS, SAMPLES = 6, 200


class NominalRuns:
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


NAME = "incremental_stability"
STARTS = 4
BLOCK, HORIZON = 50, 2000
MET = 1e-3
NUDGE = 0.01
# Changing inputs can push every run into one basin, so most of the inputs are held.
HELD_LEVELS = (0.5, 0.25, 0.75, 0.375, 0.625, 0.125, 0.875, 0.0, 1.0)
CHANGING = 3

Outcome = Literal["meet", "slow", "apart", "diverge"]


@dataclass(frozen=True)
class Convergence:
    """The worst case over the inputs tried. `left` is the share of the first gap that remains."""

    outcome: Outcome
    inputs: str
    samples: int
    left: float | None

    @property
    def holds(self) -> bool | None:
        return None if self.outcome == "slow" else self.outcome == "meet"

    def describe(self) -> str:
        """Finish the sentence "Runs that start apart ..."."""
        if self.outcome == "meet":
            return f"met within {self.samples} samples in every case tried"
        if self.outcome == "diverge":
            return f"diverged, with {self.inputs}"
        trend = "were still closing in" if self.outcome == "slow" else "stayed apart"
        return (
            f"{trend} after {self.samples} samples with {self.inputs} "
            f"({100 * (self.left or 0):.3g}% of the gap was left)"
        )


def incremental_stability(survey: NominalRuns) -> Finding:
    if survey.divergence is not None:
        verdict = f"A stable plant would stay bounded. {survey.divergence}"
        return Finding(NAME, "estimated", verdict, False, {"outcome": "diverge"})
    found = convergence(survey, np.ones(len(survey.x_range), dtype=bool))
    values = vars(found) | {"input_gain": None}
    verdict = f"Runs that start apart and get the same input {found.describe()}."
    if found.holds:
        verdict += " So the plant forgets its first state, as the theory assumes."
        if survey.plant.inputs:
            values["input_gain"] = gain = _input_gain(survey)
            verdict += (
                f" Moving the inputs by {NUDGE:.0%} of their range moved a state by at most "
                f"{gain * NUDGE:.1%} of its range."
            )
    elif found.holds is None:
        verdict += " The plant is too slow for this test to decide; a longer dt may suit it."
    else:
        verdict += (
            " So the paper's guarantees do not apply. An observer can still work if the outputs "
            "tell such runs apart and the training runs cover them all."
        )
    return Finding(NAME, "estimated", verdict, found.holds, values)


def convergence(survey: NominalRuns, varied: Mask) -> Convergence:
    """Give the same inputs to runs whose first states differ in the entries `varied` alone."""
    starts, advance = _far_apart(survey, varied), Fallbacks(flows(survey.plant, BLOCK))
    cases = []
    for label, u in _inputs(survey):
        cases.append(_follow(survey, advance, starts, u, label))
        if cases[-1].holds is False:
            return cases[-1]
    return max(cases, key=lambda case: (case.outcome == "slow", case.samples, case.left))


def _far_apart(survey: NominalRuns, varied: Mask) -> Array:
    """Pick visited states, each as far as can be from those before it."""
    scaled = (survey.visited / survey.x_range)[:, varied]
    distance, chosen = np.linalg.norm(scaled - scaled.mean(axis=0), axis=1), []
    for count in range(STARTS):
        chosen.append(int(distance.argmax()))
        to_last = np.linalg.norm(scaled - scaled[chosen[-1]], axis=1)
        distance = np.minimum(distance, to_last) if count else to_last
    starts = np.where(varied, survey.visited[chosen], survey.visited[chosen[0]])
    # A state that never moved on any run is tested too.
    starts[-1] += NUDGE * survey.x_range * (varied & (np.ptp(survey.visited, axis=0) == 0))
    return starts


def _inputs(survey: NominalRuns) -> Iterator[tuple[str, Array]]:
    entries, width = survey.plant.inputs, survey.u_high - survey.u_low
    if not entries:
        yield "no input", np.empty((HORIZON, 0))
        return
    others = [[HELD_LEVELS[0], *survey.rng.permutation(HELD_LEVELS[1:])] for _ in entries[1:]]
    for levels in np.column_stack([HELD_LEVELS, *others]):
        held = survey.u_low + width * levels
        label = ", ".join(f"{e.name} = {value:.4g}" for e, value in zip(entries, held, strict=True))
        yield label, np.tile(held, (HORIZON, 1))
    for _ in range(CHANGING):
        columns = [MixedSteps()(survey.rng, HORIZON, entry.bounds) for entry in entries]
        yield "changing inputs", np.column_stack(columns)


def _follow(
    survey: NominalRuns, advance: Fallbacks, states: Array, u: Array, label: str
) -> Convergence:
    first, gaps = _gap(survey, states), []
    for end in range(BLOCK, HORIZON + 1, BLOCK):
        reached = [advance(x, u[end - BLOCK : end].T, survey.p) for x in states]
        if any(path is None or not (abs(path) < DIVERGED).all() for path in reached):
            return Convergence("diverge", label, end, None)
        paths = np.array(reached)
        states = paths[:, -1]
        gaps.append(_gap(survey, paths) / first)
        if gaps[-1] < MET:
            return Convergence("meet", label, end, gaps[-1])
    quarters = np.reshape(gaps, (4, -1)).max(axis=1)
    falling = (quarters[1:] < 0.999 * quarters[:-1]).all()
    return Convergence("slow" if falling else "apart", label, HORIZON, gaps[-1])


def _gap(survey: NominalRuns, runs: Array) -> float:
    """Return the largest gap between any of `runs`, as a share of the state's range."""
    unwrapped = np.where(survey.periods > 0, difference(runs, runs[0], survey.periods), runs)
    return float((np.ptp(unwrapped, axis=0) / survey.x_range).max())


def _input_gain(survey: NominalRuns) -> float:
    """Return the largest change of a state for a small change of the inputs, both in ranges."""
    advance, largest = Fallbacks(flows(survey.plant, len(survey.runs[0]) - 1)), 0.0
    for run in survey.runs:
        towards = survey.rng.choice([-NUDGE, NUDGE], len(survey.u_low))
        u = np.clip(run.u + towards * (survey.u_high - survey.u_low), survey.u_low, survey.u_high)
        moved = advance(run.x[0], u[:-1].T, survey.p)
        change = np.inf if moved is None else difference(moved, run.x[1:], survey.periods)
        largest = max(largest, float((np.abs(change) / survey.x_range).max()))
    return largest / NUDGE
