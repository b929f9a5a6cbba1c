"""The paper's experiment: its data, its estimators and ours, beside its published figures."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import whole
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.metrics import limits, score, state_ranges
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.filters import EKF, tune
from nlox_ctrl.observer import Observer
from nlox_ctrl.paper.baselines import ContinuousObserver, RiccatiEKF, SlidingMode
from nlox_ctrl.paper.cases import Case, find_case
from nlox_ctrl.paper.kkl import AnalyticKKL
from nlox_ctrl.paper.training import fit_paper
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.signals import InputSignal
from nlox_ctrl.plants.simulation import simulate
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.data.records import describe
from nlox_ctrl.training.stages.summary import count_weights
from nlox_ctrl.training.train import train

TRAINING_SHARE = 0.7
VALIDATION_RUNS = 10
# A quick run has a fifth of the runs, and makes up for its few updates with a higher rate.
QUICK_SHARE, QUICK_SAMPLES, QUICK_EPOCHS, QUICK_RATE_FACTOR = 0.2, 400, 100, 10


@dataclass(frozen=True, eq=False)
class Experiment:
    """A case's runs, split 70:30. Further runs validate, so nothing is tuned on test runs."""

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
    budget = Budget()
    with budget.watching(progress):
        part = fit_paper(
            training, experiment.validation, (y, u, x), case.design, budget, experiment.seed, path
        )
    if budget.interrupted:
        # The checkpoint is saved, and a part of the training must not pass for the result.
        raise KeyboardInterrupt
    info = {
        "structure": "paper",
        "seed": experiment.seed,
        "steps": budget.steps,
        "parameters": count_weights(part),
        "training_samples": sum(map(len, training)),
        "curve": budget.curve,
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


DESCRIPTIONS = {
    "nlox": "the paper's observer, by the paper's recipe",
    "kkl": "the analytical KKL observer, in x",
    "kkl_z": "the analytical KKL observer, in z",
    "ekf": "the continuous-time EKF, with the paper's Q and R",
    "ekf_grid": "the continuous-time EKF, with Q and R from our grid search",
    "smo": "the sliding-mode observer, with the paper's L",
    "learned": "our default observer",
    "linear": "our linear observer",
    "ekf_discrete": "our discrete-time EKF, tuned",
}
QUICK_NOTE = (
    "This is a quick run, not the full result: it has fewer and shorter runs than the paper, and "
    "far fewer updates at a higher learning rate."
)


@dataclass(frozen=True)
class Effort:
    """What is spent on the rows that the paper does not fix. Tuning reads the runs' starts."""

    learned_steps: int
    tuning_runs: int
    tuning_samples: int


FULL, QUICK = Effort(10_000, 4, 300), Effort(2000, 2, 200)


@dataclass(frozen=True, eq=False)
class PaperComparison:
    """Each estimator's estimates of the test runs, and the settings that were searched for."""

    experiment: Experiment
    nlox: Observer
    estimates: dict[str, list[Array]]
    searched: dict[str, dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as JSON data."""
        experiment, case = self.experiment, self.experiment.case
        return {
            "case": experiment.name,
            "quick": experiment.quick,
            "note": QUICK_NOTE if experiment.quick else "Full length, at the paper's settings.",
            "settings": {
                "seed": experiment.seed,
                "training_runs": len(experiment.training),
                "test_runs": len(experiment.test),
                "samples": case.samples,
                "updates": self.nlox.info["steps"],
                "parameters": self.nlox.info["parameters"],
                "design": dataclasses.asdict(case.design),
            },
            "estimators": {name: self._figures(name) for name in self.estimates},
            "closed_loop": {},
        }

    def _figures(self, name: str) -> dict[str, Any]:
        experiment, states = self.experiment, self.experiment.plant.x_names
        truths, ranges = [run.x for run in experiment.test], state_ranges(experiment.training)
        pairs = zip(self.estimates[name], truths, strict=True)
        by_run = [score([x_hat], [x], ranges) for x_hat, x in pairs]
        pooled = score(self.estimates[name], truths, ranges)
        figures = {
            "description": DESCRIPTIONS[name],
            "rsse": pooled.rsse,
            "rsse_settled": pooled.rsse_settled,
            "rsse_by_run": _spread([errors.rsse for errors in by_run]),
            "rsse_settled_by_run": _spread([errors.rsse_settled for errors in by_run]),
            "nrmse_by_run": {
                state: _spread([errors.nrmse[i] for errors in by_run])
                for i, state in enumerate(states)
            },
            "searched": self.searched.get(name, {}),
        }
        for key in ("rmse", "rmse_settled", "nrmse", "nrmse_settled"):
            figures[key] = dict(zip(states, getattr(pooled, key).tolist(), strict=True))
        if name in experiment.case.published:
            *by_state, rsse = experiment.case.published[name]
            figures["published"] = {"rsse": rsse, "nrmse": dict(zip(states, by_state, strict=True))}
        return figures


def compare_case(
    experiment: Experiment,
    nlox: Observer,
    kkl: tuple[Callable[[Any], Any], Any, Any] | None,
    announce: Callable[[str], object],
) -> PaperComparison:
    """Test every estimator. `kkl` is the plant's (transform, A, B), where one is known."""
    rng = np.random.default_rng([experiment.seed, 1])
    guesses = [experiment.plant.draw_initial_state(rng) for _ in experiment.test]
    guesses = np.clip(guesses, *limits([run.x for run in experiment.training])).tolist()
    estimates: dict[str, list[Array]] = {}
    searched = {}
    for name, estimator, chosen in _estimators(experiment, nlox, kkl):
        announce(f"Testing {DESCRIPTIONS[name]}")
        estimates[name] = []
        for run, guess in zip(experiment.test, guesses, strict=True):
            if isinstance(estimator, ContinuousObserver):
                estimator = dataclasses.replace(estimator, first_guess=guess)
            estimates[name].append(estimator.run(run.y, run.u))
        searched[name] = {setting: getattr(estimator, setting) for setting in chosen}
    return PaperComparison(experiment, nlox, estimates, searched)


def _estimators(
    experiment: Experiment, nlox: Observer, kkl: tuple[Any, Any, Any] | None
) -> Iterator[tuple[str, Any, tuple[str, ...]]]:
    """Yield each estimator by name, with the settings that validation chose for it."""
    plant, case, training = experiment.plant, experiment.case, experiment.training
    effort = QUICK if experiment.quick else FULL
    starts = [run[: effort.tuning_samples] for run in experiment.validation[: effort.tuning_runs]]
    yield "nlox", nlox, ()
    if kkl is not None:
        bounds = np.transpose(limits([run.x for run in training]))
        yield "kkl", AnalyticKKL(plant, *kkl, bounds=bounds), ()
        yield "kkl_z", AnalyticKKL(plant, *kkl, bounds=bounds, form="z"), ()
    riccati = RiccatiEKF(plant, case.ekf_q, case.ekf_r)
    yield "ekf", riccati, ()
    yield "ekf_grid", riccati.tuned(starts), ("Q", "R")
    yield "smo", SlidingMode(plant, case.smo_gain).tuned(starts), ("epsilon",)
    shared: dict[str, Any] = {"seed": experiment.seed, "validation": experiment.validation}
    yield "learned", train(training, steps=effort.learned_steps, **shared), ()
    yield "linear", train(training, structure="linear", **shared), ()
    discrete = tune(EKF, plant, starts, samples=sum(map(len, starts)))
    yield "ekf_discrete", discrete, ("process_noise", "measurement_noise", "guess_error")


def _spread(values: list[float]) -> dict[str, float]:
    return {key: float(getattr(np, key)(values)) for key in ("mean", "std", "min", "max")}
