"""The whole job on one plant: simulate, train, compare, export, and close the loop."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

from nlox_ctrl.control import MPC, Controller, Task
from nlox_ctrl.control.augmentation import with_unknowns
from nlox_ctrl.control.closed_loop import TRUE_STATE, LoopResult, closed_loop, mean_cost
from nlox_ctrl.control.learned import LearnedController
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.text import aligned, listing
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.export import to_c, to_casadi, to_onnx
from nlox_ctrl.filters import tune
from nlox_ctrl.observer import Observer
from nlox_ctrl.plants.fmu.plant import FmuPlant
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.simulation import Controller as Stabiliser
from nlox_ctrl.plants.simulation import simulate
from nlox_ctrl.plants.survey import survey, typical_sizes
from nlox_ctrl.studies.comparison import Comparison, compare
from nlox_ctrl.training.controller import train_controller
from nlox_ctrl.training.train import train

FIRMWARE, CONTROLLER = "firmware", "controller.nlox"
TRAINING_RUNS_A_TEST = 8
LARGE_ABOVE = 12  # states
_LARGE_PLANT_TUNING: dict[str, Any] = {"trials": 20, "samples": 400}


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
    """What the demo made. A loop that diverged has no runs; `note` describes the data.

    `firmware` holds the loops of the observer and the MPC as they were written in C, if they were.
    `controller` is the learned one, unless there is no task or it was refused.
    """

    observer: Observer
    runs: list[Trajectory]
    test_runs: list[Trajectory]
    comparison: Comparison
    loops: dict[str, list[LoopResult]]
    note: str
    firmware: list[LoopResult]
    controller: LearnedController | None

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as JSON data."""
        closed = {
            name: {
                "cost": mean_cost(runs) if runs else None,
                "runs": [loop.to_dict() for loop in runs],
            }
            for name, runs in self.loops.items()
        }
        firmware = {"cost": mean_cost(self.firmware)} if self.firmware else None
        trial = self.controller and self.controller.trial.to_dict()
        loops = {"closed_loop": closed, "firmware": firmware, "learned_controller": trial}
        return self.comparison.to_dict() | loops

    def __str__(self) -> str:
        costs = [
            f"{name} {mean_cost(runs):.4g}" if runs else f"{name} failed"
            for name, runs in self.loops.items()
        ]
        if self.firmware:
            costs.append(f"the controller in {FIRMWARE}/ {mean_cost(self.firmware):.4g}")
        parts = [repr(self.comparison), *[f"Closed-loop cost: {', '.join(costs)}"] * bool(costs)]
        if self.controller:
            trial = aligned(self.controller.trial.rows())
            parts.append(f"A learned controller, with no solver, on further runs:\n{trial}")
        return "\n\n".join(parts)


def run_demo(
    plant: Plant,
    task: Task | None,
    folder: Path,
    settings: DemoSettings,
    announce: Callable[[str], object],
    stabiliser: Stabiliser | None = None,
) -> Demo:
    """Run each stage, and write the observer and its exports to `folder`.

    With a `task`, the observer and the MPC are written as C too, and so is a learned controller.
    Without one, a task is made up; a plant with no inputs has no loop, and nor has an FMU. The runs
    are simulated under `stabiliser`, if there is one.
    """
    # Built first, so that a faulty task is refused before the long work.
    mpc = _mpc(plant, task) if settings.loops and not isinstance(plant, FmuPlant) else None
    tests = max(2, settings.runs // TRAINING_RUNS_A_TEST)
    announce(f"Simulating {settings.runs} runs for training and {tests} for testing")
    draw = simulate if mpc is None else mpc.task.simulate
    count = settings.runs + tests
    simulated = draw(plant, count, settings.samples, seed=settings.seed, controller=stabiliser)
    runs, test_runs = simulated[tests:], simulated[:tests]

    announce("Training (the first time, this also compiles the kernel)")
    observer = train(runs, seed=settings.seed, seconds=settings.seconds, steps=settings.steps)
    announce("Exporting, and checking each export against the observer")
    observer.save(folder / "observer.nlox")
    to_onnx(observer, folder / "observer.onnx")
    to_casadi(observer, folder / "observer.casadi")

    announce(
        "Comparing it with a linear observer"
        + " and a tuned EKF" * (not isinstance(plant, FmuPlant))
    )
    with warnings.catch_warnings():
        # Its warnings about the data repeat those of the training above.
        warnings.simplefilter("ignore", NloxWarning)
        linear = train(runs, seed=settings.seed, structure="linear", progress=False)
    if isinstance(plant, FmuPlant):
        comparison = compare({"learned": observer, "linear": linear}, test_runs, training=runs)
        note = "All runs are simulated by the FMU. It has no equations for an EKF or an MPC."
        return Demo(observer, runs, test_runs, comparison, {}, note, [], None)
    upsets = {} if mpc is None else mpc.task.disturbances
    tuning_budget = _LARGE_PLANT_TUNING if is_large(plant) else {}
    ekf = tune("ekf", with_unknowns(plant, upsets), runs, **tuning_budget)
    estimators = {"learned": observer, "linear": linear, "ekf": ekf}
    comparison = compare(estimators, test_runs, training=runs)

    loops, firmware, learned = {}, [], None
    if mpc is not None:
        announce("Closing the loop on the true state, the ONNX file and the EKF")
        feedback = {TRUE_STATE: None, "learned": folder / "observer.onnx", "ekf": ekf}
        seeds = range(settings.seed, settings.seed + settings.loops)
        loops = {name: _loops(mpc, name, via, seeds) for name, via in feedback.items()}
        if task is not None:
            announce("Writing the observer and the MPC as one C function, and checking its loop")
            firmware = _firmware(observer, mpc, folder / FIRMWARE, seeds)
        if task is not None and not is_large(plant):
            announce("Learning a controller that needs no solver, and trying it beside the MPC")
            learned = _learned(plant, task, folder, settings)
    note = "All runs are simulated, and the EKF has the very model that made them."
    if upsets:
        note += f" They hold unrecorded steps in {listing(upsets)}, which the EKF estimates too."
    if tuning_budget:
        note += " The EKF's tuning was cut short for this large plant; nc.tune may do better."
    return Demo(observer, runs, test_runs, comparison, loops, note, firmware, learned)


def usual_noise(plant: Plant) -> dict[str, float]:
    """Return a standard deviation for each sensor that has none: 1 % of its usual range."""
    seen = survey(plant)
    sizes = typical_sizes(plant.output(seen.x, seen.u, seen.p).full())
    exact = [not (entry.noise or entry.resolution) for entry in plant.outputs]
    pairs = compress(zip(plant.y_names, sizes, strict=True), exact)
    return {name: float(f"{0.01 * size:.1g}") for name, size in pairs}


def is_large(plant: Plant) -> bool:
    """Tell whether the demo must do less, to end in about the same time."""
    return len(plant.states) > LARGE_ABOVE


def _mpc(plant: Plant, task: Task | None) -> MPC | None:
    if not any(entry.manipulated for entry in plant.inputs):
        return None
    if task is not None:
        return MPC(plant, task)
    try:
        return MPC(plant, Task.for_plant(plant))
    except NloxError as error:
        warnings.warn(f"The loop is left out. {error}", NloxWarning, stacklevel=3)
        return None


def _loops(mpc: MPC, name: str, estimator: Any, seeds: range) -> list[LoopResult]:
    try:
        return [closed_loop(mpc.plant, mpc, estimator, seed=seed) for seed in seeds]
    except NloxError as error:
        warnings.warn(f"The loop through {name} failed. {error}", NloxWarning, stacklevel=3)
        return []


def _firmware(observer: Observer, mpc: MPC, folder: Path, seeds: range) -> list[LoopResult]:
    try:
        controller = Controller(observer, mpc)
        loops = [closed_loop(mpc.plant, controller, seed=seed) for seed in seeds]
        to_c(controller, folder, "loop", double=True)
    except NloxError as error:
        warnings.warn(f"The controller was not written as C. {error}", NloxWarning, stacklevel=3)
        return []
    return loops


def _learned(
    plant: Plant, task: Task, folder: Path, settings: DemoSettings
) -> LearnedController | None:
    try:
        budget = settings.seed, settings.seconds, settings.steps
        controller = train_controller(plant, replace(task, preview=False), *budget, progress=False)
        controller.save(folder / CONTROLLER)
        to_c(controller, folder / FIRMWARE, "learned")
    except NloxError as error:
        reason = str(error).splitlines()[0]
        warnings.warn(f"The demo has no learned controller. {reason}", NloxWarning, stacklevel=3)
        return None
    return controller
