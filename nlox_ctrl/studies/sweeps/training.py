"""The trial of `nlox sweep`: simulate a plant, train an observer, and score it on test runs."""

from __future__ import annotations

import dataclasses
import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.errors import NloxError, NloxWarning, positive, unknown_name, whole
from nlox_ctrl.core.matching import scorer
from nlox_ctrl.core.metrics import state_ranges
from nlox_ctrl.paper.design import PaperDesign
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.signals import InputSignal, MixedSteps
from nlox_ctrl.plants.simulation import simulate
from nlox_ctrl.studies.sweeps.engine import Grid, expand
from nlox_ctrl.studies.sweeps.folder import Settings, trial_id
from nlox_ctrl.training.checks import STRUCTURES
from nlox_ctrl.training.train import train

# Every trial with the same simulation settings is scored on the same runs, which none trains on.
TEST_SEED = 2**31
_CONTROLLED_SAMPLES = 50
_DESIGN = tuple(field.name for field in dataclasses.fields(PaperDesign))

Signals = Mapping[str, InputSignal] | None


@dataclass(frozen=True)
class _Recipe:
    """The settings other than the plant's and the paper design's, with their defaults."""

    seed: int = 0
    runs: int = 200
    samples: int = 500
    test_runs: int = 30
    inputs: str = "mixed"
    longest_hold: int = MixedSteps.longest_hold
    structure: str = "default"
    steps: int | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        whole("seed", self.seed, 0, TEST_SEED - 1)
        for name in ("runs", "samples", "test_runs", "longest_hold"):
            whole(name, getattr(self, name))
        for name, choices in (("inputs", ("mixed", "paper")), ("structure", STRUCTURES)):
            if getattr(self, name) not in choices:
                raise unknown_name(name, getattr(self, name), choices)
        if self.steps is not None:
            whole("steps", self.steps)
        if self.seconds is not None:
            positive("seconds", self.seconds)


_RECIPE = tuple(field.name for field in dataclasses.fields(_Recipe))


def training_trial(
    plant: Plant, paper_inputs: Signals, /, controller: Any = None, **settings: Any
) -> dict[str, Any]:
    """Return the test errors of an observer made with these settings."""
    recipe, plant, inputs, design = _prepared(plant, paper_inputs, settings)
    # A plant with a controller has no useful open-loop runs, except under the paper's inputs.
    feedback = None if recipe.inputs == "paper" else controller
    driven: dict[str, Any] = {"inputs": inputs, "controller": feedback}
    runs = simulate(plant, recipe.runs, recipe.samples, seed=recipe.seed, **driven)
    tests = simulate(plant, recipe.test_runs, recipe.samples, seed=TEST_SEED, **driven)
    with warnings.catch_warnings(action="ignore", category=NloxWarning):
        observer = train(
            runs,
            seed=recipe.seed,
            steps=recipe.steps,
            seconds=recipe.seconds,
            structure=recipe.structure,
            design=design,
            progress=False,
        )
    scored = scorer("The observer", observer, tests, state_ranges(runs))(observer)
    return {
        "rsse": scored.rsse,
        "rsse_settled": scored.rsse_settled,
        "nrmse": dict(zip(plant.x_names, scored.nrmse, strict=True)),
        "steps": observer.info["steps"],
        "training_seconds": observer.info["seconds"],
        "warnings": observer.info["warnings"],
    }


def training_points(plant: Plant, paper_inputs: Signals, grid: Grid) -> list[Settings]:
    """Check every point of the grid before any work. A design's settings go to "paper" alone."""
    points = expand(grid)
    design = [name for name in _DESIGN if any(name in point for point in points)]
    if design and not any(point.get("structure") == "paper" for point in points):
        raise NloxError(f"{design[0]} belongs to the paper's structure. Add --set structure=paper.")
    distinct = {}
    for point in points:
        if point.get("structure") != "paper":
            point = {name: value for name, value in point.items() if name not in _DESIGN}
        _prepared(plant, paper_inputs, point)
        distinct[trial_id(point)] = point
    return list(distinct.values())


def _prepared(
    plant: Plant, paper_inputs: Signals, settings: Settings
) -> tuple[_Recipe, Plant, Signals | InputSignal, PaperDesign | None]:
    groups = {"noise": plant.y_names, "disturbance": plant.u_names, "parameters": plant.p_names}
    dotted = {f"{group}.{name}": (group, name) for group in groups for name in groups[group]}
    changes: dict[str, Any] = {group: {} for group in groups}
    for key, value in settings.items():
        if key in dotted:
            group, name = dotted[key]
            changes[group][name] = value
        elif key not in _RECIPE + _DESIGN:
            raise unknown_name("setting", key, [*_RECIPE, *_DESIGN, *dotted])
    recipe = _Recipe(**{key: value for key, value in settings.items() if key in _RECIPE})
    if recipe.inputs == "paper" and paper_inputs is None:
        raise NloxError("inputs=paper needs `paper_inputs` in the plant's file. Use inputs=mixed.")
    inputs = paper_inputs if recipe.inputs == "paper" else MixedSteps(recipe.longest_hold)
    design = PaperDesign(**{key: value for key, value in settings.items() if key in _DESIGN})
    return recipe, plant.variant(**changes), inputs, design if recipe.structure == "paper" else None


def experiment(plant: Plant, paper_inputs: Signals, controller: Any = None) -> dict[str, str]:
    """Identify a plant by its variables and the values of its equations, so that edits show."""
    rng, p, values = np.random.default_rng(0), plant.nominal_parameters, []
    for _ in range(8):
        x = plant.draw_initial_state(rng) + rng.uniform(0, 0.01, len(plant.states))
        u = [rng.uniform(*entry.bounds) for entry in plant.inputs]
        values += [*x, *plant.f(x, u, p).elements(), *plant.output(x, u, p).elements()]
    for _, signal in sorted((paper_inputs or {}).items()):
        values += list(signal(rng, 200, (0.0, 1.0)))
    if controller is not None:
        values += list(simulate(plant, 1, _CONTROLLED_SAMPLES, controller=controller)[0].u.ravel())
    variables = (plant.states, plant.inputs, plant.outputs, plant.parameters)
    text = repr((variables, plant.dt, plant.discrete, [f"{value:.8g}" for value in values]))
    text += repr(plant._declarations) if plant._declarations else ""
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    return {"plant": plant.name, "plant's fingerprint": digest}
