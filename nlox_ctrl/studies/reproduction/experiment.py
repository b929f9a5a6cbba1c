"""The paper's experiment: its data, and its own observer trained by its own recipe."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.core.errors import whole
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.metrics import score, state_ranges
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.observer.model import Model
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.signals import InputSignal
from nlox_ctrl.plants.simulation import simulate
from nlox_ctrl.studies.reproduction.cases import Case, find_case
from nlox_ctrl.training.data.records import describe
from nlox_ctrl.training.fit.paper import fit_paper
from nlox_ctrl.training.fit.summary import count_weights
from nlox_ctrl.training.monitor import Monitor

TRAINING_SHARE = 0.7
VALIDATION_RUNS = 10
# A quick run has a fifth of the runs, and makes up for its few updates with a higher rate.
QUICK_SHARE, QUICK_SAMPLES, QUICK_EPOCHS, QUICK_RATE_FACTOR = 0.2, 400, 100, 10


@dataclass(frozen=True, eq=False)
class Experiment:
    """A case's runs, split 70:30. Further runs serve for validation, so that none is tuned on."""

    name: str
    case: Case
    plant: Plant
    seed: int
    quick: bool
    training: list[Trajectory]
    test: list[Trajectory]
    validation: list[Trajectory]


def prepare(
    name: str,
    plant: Plant,
    inputs: Mapping[str, InputSignal],
    quick: bool,
    seed: int,
    **cell: int,
) -> Experiment:
    """Simulate a case. `cell` may hold another `width` or number of `runs`."""
    case = find_case(name)
    design = replace(case.design, width=cell.get("width", case.design.width))
    case = replace(case, design=design, runs=whole("runs", cell.get("runs", case.runs), 2))
    if quick:
        rate = QUICK_RATE_FACTOR * (design.learning_rate or 0)
        design = replace(design, epochs=QUICK_EPOCHS, learning_rate=rate)
        count = max(2, math.ceil(QUICK_SHARE * case.runs))
        case = replace(case, design=design, runs=count, samples=QUICK_SAMPLES)
    runs = simulate(plant, case.runs + VALIDATION_RUNS, case.samples, seed=seed, inputs=inputs)
    cut = round(TRAINING_SHARE * case.runs)
    parts = runs[:cut], runs[cut : case.runs], runs[case.runs :]
    return Experiment(name, case, plant, seed, quick, *parts)


def train_nlox(
    experiment: Experiment, checkpoints: PathLike | None, progress: bool | None = None
) -> Observer:
    """Return the paper's observer alone, without the guard and the bands that `train` adds."""
    case, training, plant = experiment.case, experiment.training, experiment.plant
    y, u, x = (
        describe(getattr(plant, f"{key}_names"), plant.units, [getattr(r, key) for r in training])
        for key in "yux"
    )
    cell = f"width-{case.design.width}-runs-{case.runs}-seed-{experiment.seed}"
    file = f"{experiment.name}-{cell}{'-quick' if experiment.quick else ''}.npz"
    path = None if checkpoints is None else Path(checkpoints, file)
    monitor = Monitor()
    with monitor.watching(progress):
        part = fit_paper(
            training, experiment.validation, (y, u, x), case.design, monitor, experiment.seed, path
        )
    if monitor.interrupted:
        # The checkpoint is saved, and a part of the training must not pass for the result.
        raise KeyboardInterrupt
    info = {
        "structure": "paper",
        "seed": experiment.seed,
        "steps": monitor.steps,
        "parameters": count_weights(part),
        "training_samples": sum(map(len, training)),
        "curve": monitor.curve,
    }
    return Observer(Model(y, u, x, (part,), np.ones((1, len(x.names)))), plant.dt, info)


def grid_trial(
    case: str,
    plant: Plant,
    inputs: Mapping[str, InputSignal],
    quick: bool,
    *,
    width: int,
    runs: int,
    seed: int,
    checkpoints: PathLike | None = None,
) -> dict[str, Any]:
    """Train and test one cell of the paper's grids."""
    experiment = prepare(case, plant, inputs, quick, seed, width=width, runs=runs)
    observer, test = train_nlox(experiment, checkpoints, progress=False), experiment.test
    estimates = [observer.run(run.y, run.u) for run in test]
    errors = score(estimates, [run.x for run in test], state_ranges(experiment.training))
    nrmse = dict(zip(plant.x_names, errors.nrmse.tolist(), strict=True))
    return {"rsse": errors.rsse, "rsse_settled": errors.rsse_settled, "nrmse": nrmse}
