"""`train(runs, plant=plant)`: identify, simulate, learn, and choose a filter."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.errors import NloxError, NloxWarning, whole
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.core.trajectory import Trajectory, as_runs
from nlox_ctrl.filters.ekf import EKF
from nlox_ctrl.filters.filter import Filter
from nlox_ctrl.filters.model import uncertain_parameters
from nlox_ctrl.filters.plant_data import MAX_STATES
from nlox_ctrl.filters.stages import Stages
from nlox_ctrl.filters.storage import as_stored
from nlox_ctrl.hybrid import Hybrid
from nlox_ctrl.observer import Observer
from nlox_ctrl.observer.model import Model
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.fitted import original
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.training.grey_box import arguments, calibration, choice, learning, summary
from nlox_ctrl.training.grey_box.arguments import Budget
from nlox_ctrl.training.grey_box.logs import (
    held_out,
    in_terms_of,
    label_counts,
    without_long_delays,
)
from nlox_ctrl.training.grey_box.simulation import simulated
from nlox_ctrl.training.grey_box.trials import Trial, interleaved, windows
from nlox_ctrl.training.identify import identify_with
from nlox_ctrl.training.monitor import Monitor
from nlox_ctrl.training.retraining import Draft

# Logs with this many labels of every state need no simulations beside them.
_AMPLE_LABELS = 50_000
# The share of `seconds` that is spent by the end of each phase.
_IDENTIFIED, _SIMULATED, _LEARNED, _ADAPTED = 0.2, 0.3, 0.65, 0.78
# Updates on simulations, which leave time for the other phases.
_STEPS = 24_000
_CHECKED_RUNS, _EFFORT, _AMPLE_EFFORT = 8, 0.7, 0.2
# A smaller budget is not worth the time that a learned residual takes.
_RESIDUAL_EFFORT = 0.3


@dataclass(frozen=True, eq=False)
class _Part:
    """Logs and simulations to learn from, or those to judge on."""

    logs: list[Trajectory]
    simulations: list[Trajectory]

    def trial(self, model: Model, by_logs: Any, seed: int, sparing: bool = False) -> Trial:
        """Return the same windows for every model. `sparing` leaves out runs that judge nothing."""
        rng = np.random.default_rng(seed)
        logs = [] if sparing and not by_logs.any() else self.logs
        simulations = [] if sparing and by_logs.all() else self.simulations
        sources = (logs, True), (simulations, False)
        return Trial(model, interleaved(*(windows(*s, rng) for s in sources if s[0])), by_logs)


def train_with_plant(
    train: Callable[..., Observer],
    *,
    runs: Trajectory | Iterable[Trajectory],
    plant: Plant,
    validation: Trajectory | Iterable[Trajectory] | None,
    steps: int | None,
    seconds: float | None,
    **settings: Any,
) -> Observer:
    """Return an observer, or a `Hybrid` where held-out runs show that a filter helps."""
    settings, budget = arguments.checked(plant, settings), Budget(steps, seconds)
    given, further = as_runs(runs), [] if validation is None else as_runs(validation, "validation")
    logs, notes = in_terms_of(plant, as_runs(given + further))
    arguments.check_early(logs[: len(given)], settings)
    seed, labels = whole("seed", settings["seed"], 0), label_counts(logs)
    kept, held = (logs[: len(given)], logs[len(given) :]) if further else held_out(logs)
    ample = labels.min() >= _AMPLE_LABELS
    by_logs = np.fmin(label_counts(held), label_counts(kept)) >= calibration.FEWEST_LABELS

    fitted = plant
    if plant.fit is None and not (ample and _is_exact(plant, kept)):
        fitted = _identified(plant, logs[: len(given)], ample, budget, settings)
    made: list[Trajectory] = []
    if not (ample and by_logs.all()):
        until, rng = budget.until(_SIMULATED), np.random.default_rng(seed)
        made = simulated(fitted, kept, budget.effort, until, rng, settings["progress"])
    cut = len(made) - min(len(made) // 5, 200)
    training, judging = _Part(kept, made[:cut]), _Part(held, made[cut:])

    observer, trial = _learned(
        learning.Learner(train, settings), training, judging, by_logs, budget
    )
    trial = Trial(calibration.widened(trial), trial.windows, by_logs)
    info: dict[str, Any] = observer.info | {"model_only": summary.model_only(plant, labels)}
    info["plant"] = summary.of_plant(fitted, labels, by_logs, sum(map(len, made)))
    info["validation"] = info["validation"] | summary.figures(
        trial.nrmse(trial.errors), plant.x_names
    )
    notes += summary.doubts(plant, labels, trial) + info["warnings"]
    chosen = None
    if reason := _no_filter(fitted):
        notes.append(f"The result is the learned observer alone. {reason}")
    elif not info["interrupted"]:
        monitor = Monitor(budget.until(0.9), choice.PASSES)
        tuning = training.trial(trial.model, by_logs, seed, sparing=True)
        watch, false_alarms = calibration.first_watch(logs), settings["false_alarms"]
        search = choice.Search(tuning, trial, watch, budget.effort, false_alarms, monitor)
        with monitor.watching(settings["progress"], "Tuning a filter"):
            chosen = search.best(_untuned(fitted))
        info |= {"hybrid": summary.of_choice(chosen), "interrupted": monitor.interrupted}

    for sentence in notes:
        warnings.warn(sentence, NloxWarning, stacklevel=3)
    identified = () if fitted.fit is None else fitted.fit.warnings
    info |= {"warnings": [*identified, *notes], "seconds": budget.elapsed}
    if chosen is None or not chosen.pays:
        return Observer(trial.model, plant.dt, info)
    info["validation"] |= summary.figures(chosen.nrmse[2], plant.x_names)
    return Hybrid(trial.model, chosen.filter, chosen.watch, chosen.mixture, plant.dt, info)


def _identified(
    plant: Plant, logs: list[Trajectory], ample: bool, budget: Budget, settings: dict[str, Any]
) -> Plant:
    # With ample labels the fit serves the filter alone, and that is tuned afterwards.
    effort = budget.effort * (_AMPLE_EFFORT if ample else _EFFORT)
    seconds, residual = budget.until(_IDENTIFIED), budget.effort >= _RESIDUAL_EFFORT
    seed, progress = settings["seed"], settings["progress"]
    return identify_with(plant, logs, residual, seed, seconds, progress, effort)


def _is_exact(plant: Plant, logs: list[Trajectory]) -> bool:
    """Tell whether nothing is left to fit: an untuned filter's bands already hold the labels."""
    if uncertain_parameters(plant):
        return False
    plant, logs = without_long_delays(plant, logs[:_CHECKED_RUNS])
    ekf, covers = EKF(plant), []
    for run in logs:
        part = run[:1000]
        with warnings.catch_warnings(action="ignore", category=NloxWarning):
            found = ekf.assess(part.y, part.u, level=0.99)
        settled = slice(min(SETTLED_FROM, len(part) // 2), None)
        errors = np.abs(ekf.signals.x.difference(found.x_hat, part.x))[settled]
        missed, labels = errors > (found.upper - found.lower)[settled], ~np.isnan(errors)
        covers.append((missed.sum(axis=0) < 0.05 * labels.sum(axis=0)).all())
    # From a cold start, even a filter with the true model can lock on to a wrong state.
    return bool(np.mean(covers) >= 0.25)


def _learned(
    learn: learning.Learner, training: _Part, judging: _Part, by_logs: Any, budget: Budget
) -> tuple[Observer, Trial]:
    """Return the observer, and its trial on the held-out runs."""
    seed, false_alarms = learn.settings["seed"], learn.settings["false_alarms"]
    until = budget.until(_LEARNED if training.simulations else _ADAPTED)
    steps = budget.steps or (_STEPS if training.simulations else None)
    first = learn(training.logs + training.simulations, steps, until)
    trial = judging.trial(first.model, by_logs, seed)
    adaptable = training.simulations and first.info["structure"] == "default"
    if not adaptable or first.info["interrupted"] or not learning.differs(trial, false_alarms):
        return first, trial
    steps = max(round(learning.ADAPTING_SHARE * first.info["steps"]), 1)
    logs = learning.completed(training.logs, first)
    draft = Draft(first.model, first.dt, first.info)
    adapted = learn(logs, steps, budget.until(_ADAPTED), start=draft)
    again = judging.trial(adapted.model, by_logs, seed)
    if not learning.improves(again, trial, false_alarms):
        return first, trial
    adapted.info["steps"] += first.info["steps"]
    return adapted, again


def _no_filter(plant: Plant) -> str:
    """Return why no filter of this plant could be saved and exported, if that is so."""
    large = "A filter of this plant would be too large to export."
    if Delays.of(plant).size > MAX_STATES:
        return large
    ekf = EKF(plant)
    try:
        as_stored(ekf)
    except NloxError as error:
        return str(error)
    return large if Stages(ekf).operations > choice.LARGEST_EKF else ""


def _untuned(fitted: Plant) -> list[Filter]:
    """Return an EKF of the fitted plant, one that goes on estimating its parameters, or both."""
    uncertain, fit = uncertain_parameters(original(fitted)), fitted.fit
    if not uncertain or fit is None:
        return [EKF(fitted)]
    free = fitted.variant(parameters={p.name: p.bounds for p in uncertain if p.bounds})
    if fit.spread.any():
        # The runs' parameters differ, so no one value can serve.
        return [EKF(free, estimate_parameters=True)]
    # Parameters that move can stand in for a term that the model lacks.
    inexact = any(level.on == "state" and level.fitted > level.declared for level in fit.noise)
    return [EKF(fitted), *([EKF(free, estimate_parameters=True)] if inexact else [])]
