"""One of the paper's cases in full: its estimators and ours, beside its published figures."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.metrics import limits, score, state_ranges
from nlox_ctrl.filters import EKF, tune
from nlox_ctrl.filters.paper import AnalyticKKL, RiccatiEKF, SlidingMode
from nlox_ctrl.filters.paper.continuous import ContinuousObserver
from nlox_ctrl.observer import Observer
from nlox_ctrl.studies.reproduction.experiment import Experiment
from nlox_ctrl.training import train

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
