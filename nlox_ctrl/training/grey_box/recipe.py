"""The recipe of `train(runs, plant=plant)`: identify, simulate, learn, and choose a filter."""

from __future__ import annotations

import copy
import itertools
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlox_ctrl.blocks.lab_fitting import fit_lab_to
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.arrays import Array, Mask
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.metrics import SETTLED_FROM, figures, rsse
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.trajectory import Trajectory, with_values
from nlox_ctrl.filters.ekf import EKF
from nlox_ctrl.filters.filter import Filter, Recursion
from nlox_ctrl.filters.model import MAX_STATES, uncertain_parameters
from nlox_ctrl.filters.storage import as_stored
from nlox_ctrl.filters.supervised import AGES, GAP, SupervisedFilter
from nlox_ctrl.hybrid import Hybrid
from nlox_ctrl.observer import Observer
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.fitted import original
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.timing import for_fitting
from nlox_ctrl.training import checks
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.checks import check_request
from nlox_ctrl.training.data.vectors import unit_vectors
from nlox_ctrl.training.grey_box import choice
from nlox_ctrl.training.grey_box.choice import Choice
from nlox_ctrl.training.grey_box.logs import (
    divided,
    in_terms_of,
    label_counts,
    simulated,
    without_long_delays,
)
from nlox_ctrl.training.grey_box.trials import (
    FEWEST_LABELS,
    Trial,
    first_watch,
    interleaved,
    widened,
    windows,
)
from nlox_ctrl.training.identify import identify_with
from nlox_ctrl.training.job import Request, Work
from nlox_ctrl.training.recipes import learn

# Logs with this many labels of every state need no simulations beside them.
_AMPLE_LABELS = 50_000
# The share of `seconds` that is spent by the end of each phase.
_IDENTIFIED, _SIMULATED, _LEARNED, _ADAPTED = 0.2, 0.3, 0.65, 0.78
# Updates on simulations, which leave time for the other phases.
_STEPS = 24_000
_LAB_ROWS = 20_000
_CHECKED_RUNS, _EFFORT, _AMPLE_EFFORT = 8, 0.7, 0.2
# A smaller budget is not worth the time that a learned residual takes.
_RESIDUAL_EFFORT = 0.3
# With this many updates, or seconds, every stage does all its work.
_FULL_STEPS, _FULL_SECONDS, _LEAST_EFFORT = 8000, 120.0, 0.05
_REFUSED = {
    "bounds": "the plant has its own. Give them there, as nc.State(..., bounds=)",
    "periods": "the plant has its own. Give them there, as nc.State(..., period=)",
    "design": "it belongs to the paper's structure. Leave it out",
    "checkpoint": "it belongs to the paper's structure. Leave it out",
}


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


class GreyBox(Work):
    """A training from a model and logs. Its attributes are in the order that stages set them.

    Attributes:
        effort: The share of the usual simulations and trials that are made.
        labels: How many labels the logs have of each state.
        by_logs: The states that have labels enough to be judged on the logs.
        notes: What is warned of at the end.
        trial: The observer on the held-out runs.
        block: The equations of the result.
    """

    budget: Budget
    effort: float
    labels: Array
    by_logs: Mask
    notes: list[str]
    training: _Part
    judging: _Part
    fitted: Plant
    observer: Observer
    trial: Trial
    block: Model | SupervisedFilter

    def __init__(
        self, plant: Plant, runs: list[Trajectory], held: list[Trajectory], request: Request
    ) -> None:
        super().__init__(runs, held, request)
        self.plant = plant

    @property
    def ample(self) -> bool:
        return bool(self.labels.min() >= _AMPLE_LABELS)

    def learn(self, runs: list[Trajectory], **changes: Any) -> Observer:
        """Train an observer with the user's settings. Lab feedback is added last."""
        start = self.request.start
        if isinstance(start, Observer):
            start = getattr(start, "observer", start)
            start = Observer(start.model, start.dt, start.info)
        request = replace(self.request, start=start, lab_delay=None, draft=True)
        return learn(runs, [], replace(request, **changes))

    def result(self) -> Observer:
        if isinstance(self.block, Model):
            return Observer(self.block, self.plant.dt, self.info, self.lab)
        return Hybrid(self.block, self.plant.dt, self.info, self.lab)


def match_logs(job: GreyBox) -> None:
    """Put the logs in the plant's terms, and refuse now what a later stage would."""
    request = job.request
    if not isinstance(job.plant, Plant):
        raise NloxError(f"plant must be an nc.Plant; got {type(job.plant).__name__}.")
    for name, reason in _REFUSED.items():
        if getattr(request, name) not in (None, {}):
            raise NloxError(f"{name} does not go with plant=: {reason}.")
    if request.structure == "paper":
        raise NloxError(
            "structure='paper' does not go with plant=: that observer has no error bands by "
            "which to watch a filter. Use the default structure, or train on nc.simulate(plant)."
        )
    job.plant, logs = for_fitting(job.plant, job.runs + job.held)
    logs, job.notes = in_terms_of(job.plant, logs)
    job.plant = _with_unit_vectors(job.plant, logs, request)
    groups: dict[str, Any] = {key: getattr(job.plant, key) for key in ("directions", "rotations")}
    job.request = request = replace(request, **groups)
    job.runs, job.held = logs[: len(job.runs)], logs[len(job.runs) :]
    # Simulations will label every state.
    labelled = [with_values(run, x=np.zeros(run.x.shape)) for run in job.runs]
    start = getattr(request.start, "observer", request.start)
    check_request(labelled, replace(request, start=start))
    job.budget = Budget(request.seconds, request.steps)
    shares = (request.steps or _FULL_STEPS) / _FULL_STEPS, (request.seconds or 1e9) / _FULL_SECONDS
    job.effort = max(min(*shares, 1.0), _LEAST_EFFORT)


def _with_unit_vectors(plant: Plant, logs: list[Trajectory], request: Request) -> Plant:
    """Return the plant with the unit vectors that the request names, or that the labels show."""
    start = getattr(request.start, "observer", request.start)
    periods = np.array([state.period or 0.0 for state in plant.states])
    vectors = unit_vectors(logs, replace(request, start=start), periods)
    if {*vectors} == {*plant._vectors}:
        return plant
    plant = copy.copy(plant)
    plant.directions, plant.rotations = (
        tuple(tuple(plant.x_names[at] for at in v) for v in vectors if len(v) == size)
        for size in (3, 4)
    )
    return plant


def split_logs(job: GreyBox) -> None:
    kept, held = (job.runs, job.held) if job.held else divided(job.runs)
    job.training, job.judging = _Part(kept, []), _Part(held, [])
    job.labels = label_counts(job.runs + job.held)
    job.by_logs = np.fmin(label_counts(held), label_counts(kept)) >= FEWEST_LABELS


def identify_plant(job: GreyBox) -> None:
    """Fit the plant to the logs, unless it has been fitted or is exact."""
    request, job.fitted = job.request, job.plant
    if job.plant.fit is None and not (job.ample and _is_exact(job.plant, job.training.logs)):
        # With ample labels the fit serves the filter alone, and that is tuned afterwards.
        effort = job.effort * (_AMPLE_EFFORT if job.ample else _EFFORT)
        seconds, residual = job.budget.until(_IDENTIFIED), job.effort >= _RESIDUAL_EFFORT
        job.fitted = identify_with(
            job.plant, job.runs, residual, request.seed, seconds, request.progress, effort
        )


def simulate_plant(job: GreyBox) -> None:
    if job.ample and job.by_logs.all():
        return
    until, rng = job.budget.until(_SIMULATED), np.random.default_rng(job.request.seed)
    made = simulated(job.fitted, job.training.logs, job.effort, until, rng, job.request.progress)
    cut = len(made) - min(len(made) // 5, 200)
    job.training = replace(job.training, simulations=made[:cut])
    job.judging = replace(job.judging, simulations=made[cut:])


def learn_observer(job: GreyBox) -> None:
    """Train on the logs and the simulations together."""
    simulations = job.training.simulations
    seconds = job.budget.until(_LEARNED if simulations else _ADAPTED)
    steps = job.request.steps or (_STEPS if simulations else None)
    job.observer = job.learn(job.training.logs + simulations, steps=steps, seconds=seconds)
    job.trial = job.judging.trial(job.observer.model, job.by_logs, job.request.seed)


def adapt_to_logs(job: GreyBox) -> None:
    """Go on with the logs alone, where they differ from the model and that helps."""
    first, false_alarms = job.observer, job.request.false_alarms
    adaptable = job.training.simulations and first.info["structure"] == "default"
    if not adaptable or first.info["interrupted"] or not differs(job.trial, false_alarms):
        return
    steps = max(round(ADAPTING_SHARE * first.info["steps"]), 1)
    logs, seconds = completed(job.training.logs, first), job.budget.until(_ADAPTED)
    adapted = job.learn(logs, steps=steps, seconds=seconds, start=first, replays=False)
    again = job.judging.trial(adapted.model, job.by_logs, job.request.seed)
    if improves(again, job.trial, false_alarms):
        adapted.info["steps"] += first.info["steps"]
        job.observer, job.trial = adapted, again


def widen_bands(job: GreyBox) -> None:
    """Make the bands hold on the logs too, and put what is known so far into `info`."""
    plant, labels, learned = job.plant, job.labels, job.observer.info
    job.trial = trial = Trial(widened(job.trial), job.trial.windows, job.by_logs)
    simulated_rows = sum(map(len, job.training.simulations + job.judging.simulations))
    job.block, job.notes = trial.model, job.notes + caveats(plant, labels, trial)
    job.notes += learned["warnings"]
    job.info = learned | {
        "model_only": model_only(plant, labels),
        "plant": of_plant(job.fitted, labels, job.by_logs, simulated_rows),
        "validation": learned["validation"] | figures(trial.nrmse(trial.errors), plant.x_names),
        "warnings": list(job.fitted.fit.warnings if job.fitted.fit else ()),
    }


def choose_filter(job: GreyBox) -> None:
    """Tune filters beside the observer, and keep the best if held-out runs show that it pays."""
    request, trial = job.request, job.trial
    if reason := _no_filter(job.fitted):
        job.notes.append(f"The result is the learned observer alone. {reason}")
    if reason or job.info["interrupted"]:
        return
    budget = Budget(job.budget.until(0.9), choice.PASSES)
    tuning = job.training.trial(trial.model, job.by_logs, request.seed, sparing=True)
    watch = first_watch(job.runs + job.held)
    search = choice.Search(tuning, trial, watch, job.effort, request.false_alarms, budget)
    with budget.watching(request.progress, "Tuning a filter"):
        chosen = search.best(_untuned(job.fitted))
    job.info |= {"hybrid": of_choice(chosen), "interrupted": budget.interrupted}
    if chosen.pays:
        job.info["validation"] |= figures(chosen.nrmse[2], job.plant.x_names)
        job.block = SupervisedFilter(trial.model, chosen.filter, chosen.watch, chosen.mixture)


def fit_lab_feedback(job: GreyBox) -> None:
    """Fit lab feedback, if it is wanted, to the estimator's errors on the held-out runs."""
    if (delay := job.request.service_lab_delay) is not None:
        judged = [
            (window.y, window.u_prev, np.where(window.logged == job.by_logs, window.x, np.nan))
            for window in job.trial.first(_LAB_ROWS).windows
        ]
        job.lab = fit_lab_to(job.block, int(delay), judged)


def conclude(job: GreyBox) -> None:
    job.warn(job.notes)
    job.info["seconds"] = job.budget.elapsed


GREY_BOX = [
    match_logs,
    split_logs,
    identify_plant,
    simulate_plant,
    learn_observer,
    adapt_to_logs,
    widen_bands,
    choose_filter,
    fit_lab_feedback,
    conclude,
]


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
    return large if Recursion(ekf).operations > choice.LARGEST_EKF else ""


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


# The logs differ from the model when their errors are this much larger, or raise so many alarms.
_WORSE, _ALARMS = 1.5, 0.05
ADAPTING_SHARE = 0.3


def differs(trial: Trial, false_alarms: float) -> bool:
    """Tell whether the observer does much worse on the logs than on simulations."""
    simulations = Trial(trial.model, trial.windows, np.zeros_like(trial.by_logs))
    errors = (rsse(t.nrmse(trial.errors)[1, trial.by_logs]) for t in (trial, simulations))
    return bool(next(errors) > _WORSE * next(errors)) or _alarmed(trial, false_alarms)


def improves(adapted: Trial, first: Trial, false_alarms: float) -> bool:
    """Tell whether the adapted observer is better on the held-out logs."""
    after, before = (rsse(t.nrmse(t.errors)[1, t.by_logs]) for t in (adapted, first))
    calmer = _alarmed(first, false_alarms) and alarm_share(adapted) < alarm_share(first) / 2
    return bool(after < before) or (calmer and not after > _WORSE * before)


def completed(logs: list[Trajectory], observer: Observer) -> list[Trajectory]:
    """Return the logs with the observer's estimates as labels of the states that have too few.

    The observer then does not forget those states. Estimates go only into rows that have a true
    label, so that they do not outnumber the true ones.
    """
    lacking, runs = label_counts(logs) < checks.LEAST_LABELS, []
    for run in logs:
        rows: Any = ~np.isnan(run.x[:, ~lacking]).all(axis=1) | lacking.all()
        empty = rows[:, None] & lacking & np.isnan(run.x)
        runs.append(with_values(run, x=np.where(empty, observer.run(run.y, run.u), run.x)))
    return runs


def _alarmed(trial: Trial, false_alarms: float) -> bool:
    return alarm_share(trial) > max(_ALARMS, 3 * false_alarms)


_MOST_ALARMS = 0.2


def of_choice(choice: Choice) -> dict[str, Any]:
    """Return the filter, its errors beside the observer's, and its share of each state."""
    names, shares = choice.filter.x_names, choice.mixture.shares.round(3)
    return {
        "method": type(choice.filter).__name__,
        "estimates_parameters": choice.filter.estimate_parameters,
        "kept": choice.pays,
        "learned": figures(choice.nrmse[0], names),
        "filter": figures(choice.nrmse[1], names),
        "ages": AGES.tolist(),
        "shares": dict(zip(names, shares[:GAP].T.tolist(), strict=True)),
        "shares_in_gaps": dict(zip(names, shares[GAP].tolist(), strict=True)),
    }


def of_plant(plant: Plant, labels: Array, by_logs: Mask, simulated: int) -> dict[str, Any]:
    """Return the model's fit, and how much of the data came from the logs and from it."""
    return {
        "name": str(plant.name),
        "fit": None if plant.fit is None else plant.fit.summary(),
        "labels": dict(zip(plant.x_names, labels.tolist(), strict=True)),
        "judged_in_simulation": [*itertools.compress(plant.x_names, ~by_logs)],
        "simulated_samples": simulated,
    }


def model_only(plant: Plant, labels: Array) -> list[str]:
    """Return the states that no log labels and no sensor of their name reads."""
    pairs = zip(plant.x_names, labels, strict=True)
    return [name for name, count in pairs if not count and name not in plant.y_names]


def caveats(plant: Plant, labels: Array, trial: Trial) -> list[str]:
    """Return warnings about what the logs cannot confirm."""
    found, unlabelled = [], model_only(plant, labels)
    if unlabelled:
        found.append(
            f"The logs hold no labels of {listing(unlabelled)}, so those estimates, their errors "
            "and their bands rest on the model alone. Check them against a few measured values."
        )
    pairs = zip(plant.x_names, labels, trial.by_logs, strict=True)
    if few := [name for name, count, judged in pairs if count and not judged]:
        found.append(
            f"The logs have too few labels of {listing(few)} both to learn from and to judge by, "
            "so those errors and bands come from simulations. Label more samples, in all runs."
        )
    if (share := alarm_share(trial)) > _MOST_ALARMS:
        found.append(
            f"The held-out logs raise an alarm on {share:.0%} of their samples, so they are "
            "unlike the model and the other logs. Check the equations, the units and the sensors."
        )
    return found


def alarm_share(trial: Trial) -> float:
    """Return the share of the logs' rows on which the observer raises an alarm."""
    rows = trial.logged & trial.parts[0]
    return float(trial.alarms[rows].mean()) if rows.any() else 0.0
