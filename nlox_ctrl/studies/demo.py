"""The whole job on one plant: simulate, train, compare, export, and close the loop."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nlox_ctrl.baselines import tune
from nlox_ctrl.baselines.model import uncertain_parameters
from nlox_ctrl.control import MPC, Task
from nlox_ctrl.errors import NloxError, NloxWarning
from nlox_ctrl.export import to_casadi, to_onnx
from nlox_ctrl.observer import Observer
from nlox_ctrl.plant import Plant
from nlox_ctrl.simulation import simulate
from nlox_ctrl.studies.checks import TRUE_STATE, mean_cost
from nlox_ctrl.studies.closed_loop import closed_loop
from nlox_ctrl.studies.comparison import Comparison, compare
from nlox_ctrl.studies.loop_result import LoopResult
from nlox_ctrl.training import train
from nlox_ctrl.trajectory import Trajectory

TRAINING_RUNS_A_TEST = 8


@dataclass(frozen=True)
class DemoSettings:
    """How large the demo is. Training is bounded by `seconds` or by `steps`."""

    runs: int
    samples: int
    loops: int
    seed: int
    seconds: float | None
    steps: int | None


@dataclass(frozen=True, eq=False)
class Demo:
    """What the demo made. A loop that diverged has no runs."""

    observer: Observer
    runs: list[Trajectory]
    test_runs: list[Trajectory]
    comparison: Comparison
    loops: dict[str, list[LoopResult]]

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as JSON data."""
        closed = {
            name: {
                "cost": mean_cost(runs) if runs else None,
                "runs": [loop.to_dict() for loop in runs],
            }
            for name, runs in self.loops.items()
        }
        return self.comparison.to_dict() | {"closed_loop": closed}

    def __str__(self) -> str:
        costs = [
            f"{name} {mean_cost(runs):.4g}" if runs else f"{name} failed"
            for name, runs in self.loops.items()
        ]
        return repr(self.comparison) + (
            f"\n\nClosed-loop cost: {', '.join(costs)}" if costs else ""
        )


def run_demo(
    plant: Plant,
    task: Task | None,
    folder: Path,
    settings: DemoSettings,
    announce: Callable[[str], object],
) -> Demo:
    """Run each stage, and write the observer and its exports to `folder`.

    Without a `task` one is made up; a plant with no inputs has no loop.
    """
    tests = max(2, settings.runs // TRAINING_RUNS_A_TEST)
    announce(f"Simulating {settings.runs} runs for training and {tests} for testing")
    simulated = simulate(plant, settings.runs + tests, settings.samples, seed=settings.seed)
    runs, test_runs = simulated[tests:], simulated[:tests]
    # Built first, so that a faulty task is refused before the long work.
    controller = _controller(plant, task) if settings.loops else None

    announce("Training (the first time, this also compiles the kernel)")
    observer = train(runs, seed=settings.seed, seconds=settings.seconds, steps=settings.steps)
    announce("Exporting, and checking each export against the observer")
    observer.save(folder / "observer.nlox")
    to_onnx(observer, folder / "observer.onnx")
    to_casadi(observer, folder / "observer.casadi")

    announce("Comparing it with a linear observer and a tuned EKF")
    linear = train(runs, seed=settings.seed, structure="linear", progress=False)
    ekf = tune("ekf", plant, runs, estimate_parameters=bool(uncertain_parameters(plant)))
    estimators = {"learned": observer, "linear": linear, "ekf": ekf}
    comparison = compare(estimators, test_runs, training=runs)

    loops = {}
    if controller is not None:
        announce("Closing the loop on the true state, the ONNX file and the EKF")
        feedback = {TRUE_STATE: None, "learned": folder / "observer.onnx", "ekf": ekf}
        seeds = range(settings.seed, settings.seed + settings.loops)
        loops = {name: _loops(controller, name, via, seeds) for name, via in feedback.items()}
    return Demo(observer, runs, test_runs, comparison, loops)


def _controller(plant: Plant, task: Task | None) -> MPC | None:
    if not plant.inputs:
        return None
    if task is not None:
        return MPC(plant, task)
    try:
        return MPC(plant, Task.for_plant(plant))
    except NloxError as error:
        warnings.warn(f"The loop is left out. {error}", NloxWarning, stacklevel=3)
        return None


def _loops(controller: MPC, name: str, estimator: Any, seeds: range) -> list[LoopResult]:
    try:
        return [closed_loop(controller.plant, controller, estimator, seed=seed) for seed in seeds]
    except NloxError as error:
        warnings.warn(f"The loop through {name} failed. {error}", NloxWarning, stacklevel=3)
        return []
