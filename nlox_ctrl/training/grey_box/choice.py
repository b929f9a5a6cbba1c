"""The search for the filter that helps an observer most, and whether it helps enough."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.metrics import rsse
from nlox_ctrl.filters import tuning
from nlox_ctrl.filters.filter import Filter, Recursion
from nlox_ctrl.filters.mhe import Smoother
from nlox_ctrl.filters.supervised import GAP, STEP_ERROR, Mixture, Watch
from nlox_ctrl.filters.tuning import Point
from nlox_ctrl.filters.ukf import UKF
from nlox_ctrl.plants.fitted import original
from nlox_ctrl.plants.noise import gaussian_deviations
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.grey_box.trials import Trial, calibrated, fit_mixture, mixed_errors

# The last gate is never reached, so the filter is reset only when its own innovations fail.
GATES, NEVER_UNFIT = (3.0, 1.5, 1e6), 100.0
# Differences in the loss, where 0.1 is 5 % of both the whole and the settled error.
_LUCK, _PRICES = 0.03, {UKF: 0.05, Smoother: 0.3}
_HORIZON = 10
_WEIGHTS = np.array([1.0, 1.0, 0.5])
# The most operations in a step, which keeps every export quick to make.
_MOST_OPERATIONS, LARGEST_EKF = 400_000, 800_000
_TRIALS, _SAMPLES, _JUDGED_SAMPLES = 40, 4000, 40_000
# At full effort, about how many seconds one search and one final trial may take.
_SEARCH_SECONDS, _JUDGING_SECONDS = 6.0, 4.0
# Updates of the progress bar: one a trial.
PASSES = 3 * _TRIALS


@dataclass(frozen=True, eq=False)
class Choice:
    """`nrmse` is [learned, filter, both][whole, settled, outage][state], on the `trial`."""

    filter: Filter
    watch: Watch
    mixture: Mixture
    nrmse: Array
    trial: Trial

    @property
    def pays(self) -> bool:
        """Whether the filter is worth its time: a little for all states, or much for one."""
        learned, alone, both = self.nrmse + STEP_ERROR
        # A blend with a worse filter is fitted to these very runs, so it must show a larger gain.
        wanted = np.where(rsse(alone) < rsse(learned), 0.98, 0.9) * rsse(learned)
        return bool((rsse(both) < wanted)[:2].any() or (both < 0.7 * learned).any())


@dataclass(eq=False)
class Search:
    """Filters are tuned on `tuning`, and the choice among them is made on `judging`."""

    tuning: Trial
    judging: Trial
    watch: Watch
    effort: float
    false_alarms: float
    budget: Budget
    passes: int = 0

    def best(self, untuned: list[Filter]) -> Choice:
        """Return the best of these EKFs, or of costlier filters on the same model."""
        floors = (np.fmax(tuning.sensor_noise(ekf), _least_sensor_noise(ekf)) for ekf in untuned)
        untuned = [replace(f, measurement_noise=n) for f, n in zip(untuned, floors, strict=True)]
        trials = round(_TRIALS * self.effort**0.5)
        tuned = [self._tuned(ekf, trials, [{}, tuning.as_declared(ekf)]) for ekf in untuned]
        number = self._best_of([found for found, _ in tuned])
        finalists = [tuned[number][0], *self._costlier(untuned[number], tuned[number][1])]
        chosen = finalists[self._best_of(finalists)]

        trial, sensors = self._judging(chosen, 3), len(self.watch.patience)
        found = trial.filtered(chosen, replace(self.watch, may_freeze=np.ones(sensors)))
        watch = calibrated(self.watch, trial, found, self.false_alarms)
        watches = [replace(watch, gate=gate) for gate in GATES]
        # Where the filter is the better part, any reset may harm it.
        watches.append(replace(watches[-1], misfit_limit=watch.misfit_limit + NEVER_UNFIT))
        choices = [self._choice(chosen, w, trial) for w in watches[: 1 if self._spent() else None]]
        losses = [_log_error(choice.nrmse[2]) for choice in choices]
        return choices[int(np.argmin(losses + _LUCK * np.arange(len(choices))))]

    def _best_of(self, candidates: list[Filter]) -> int:
        if len(candidates) == 1:
            return 0
        trial = self._judging(max(candidates, key=_seconds), 1)
        errors = (self._choice(found, self.watch, trial).nrmse[2] for found in candidates)
        return int(np.argmin(np.add([*map(_log_error, errors)], [*map(_price, candidates)])))

    def _costlier(self, ekf: Filter, point: Point) -> Iterator[Filter]:
        """Yield a UKF and a smoother, each if it promises to beat the EKF on the tuning runs."""
        size, starts = Recursion(ekf).operations, [point, tuning.as_declared(ekf)]
        fitting = [n for n in (2, 1) if size * Smoother.passes(_HORIZON, n) <= _MOST_OPERATIONS]
        kinds: list[tuple[Any, dict[str, int]]] = [(UKF, {})]
        kinds += [(Smoother, {"horizon": _HORIZON, "iterations": n}) for n in fitting[:1]]
        shared = {key: getattr(ekf, key) for key in ("estimate_parameters", "measurement_noise")}
        for kind, settings in kinds:
            if self._spent():
                return
            untuned = kind(ekf.plant, **shared, **settings)
            if Recursion(untuned).operations > _MOST_OPERATIONS:
                continue
            trial = self._tuning(untuned, _TRIALS // 4)
            losses = [self._loss(tuning.at(untuned, start), trial) for start in starts]
            gain = self._loss(tuning.at(ekf, point), trial) - min(losses)
            if gain > (_price(untuned) - _price(ekf)) / 2:
                yield self._tuned(untuned, _TRIALS // 4, [starts[np.argmin(losses)]])[0]

    def _tuned(self, untuned: Filter, trials: int, starts: list[Point]) -> tuple[Filter, Point]:
        trial = self._tuning(untuned, trials)

        def loss(candidate: Filter) -> float:
            return np.inf if self._spent() else self._loss(candidate, trial)

        if len(starts) > 1:
            starts = [min(starts, key=lambda start: loss(tuning.at(untuned, start)))]
        # Only the noises' ratios move an estimate, so the sensors keep their true size.
        return tuning.search(untuned, loss, trials, ["measurement_noise"], starts[0])

    def _loss(self, candidate: Filter, trial: Trial) -> float:
        """Return a filter's loss. Early on, the observer stands in where it is better."""
        self.passes += 1
        if (tuning.sensor_noise(candidate) < 0.9 * _least_sensor_noise(candidate)).any():
            return np.inf
        found = trial.filtered(candidate, self.watch)
        errors = trial.moved(found.offset)
        nrmse = trial.nrmse(errors)
        for regime in range(GAP):
            rows = found.regime[:, 0] == regime
            own, learned = (np.nansum(e[rows] ** 2, axis=0) for e in (errors, trial.errors))
            errors[np.ix_(rows, learned < own)] = trial.errors[np.ix_(rows, learned < own)]
        nrmse[0] = trial.nrmse(errors)[0]
        return _log_error(nrmse)

    def _choice(self, candidate: Filter, watch: Watch, trial: Trial) -> Choice:
        found = trial.filtered(candidate, watch)
        mixture = fit_mixture(trial, found)
        errors = trial.errors, trial.moved(found.offset)
        tables = map(trial.nrmse, (*errors, mixed_errors(trial, found, mixture)))
        return Choice(candidate, watch, mixture, np.array(list(tables)), trial)

    def _tuning(self, candidate: Filter, trials: int) -> Trial:
        # Rare labels need more rows to say as much.
        share = max(float(np.mean(~np.isnan(self.tuning.errors).all(axis=1))), 0.2)
        affordable = self.effort * _SEARCH_SECONDS / trials / _seconds(candidate)
        return self.tuning.first(min(_SAMPLES / share, affordable))

    def _judging(self, candidate: Filter, passes: int) -> Trial:
        affordable = self.effort * _JUDGING_SECONDS / passes / _seconds(candidate)
        return self.judging.first(np.clip(affordable, 3000, _JUDGED_SAMPLES))

    def _spent(self) -> bool:
        # The count of passes moves the bar, and ends nothing.
        return self.budget.reach(min(self.passes, PASSES - 1)) >= 1


def _least_sensor_noise(candidate: Filter) -> Array:
    """Return a floor on sensor noise: less than the integration error would amplify that error.

    A sensor that is declared with less noise gets a finer integration, and so a lower floor.
    """
    least, plant = STEP_ERROR * candidate.signals.y.span, candidate.plant
    assert isinstance(plant, Plant)
    stated = gaussian_deviations([entry.noise for entry in original(plant).outputs])
    return np.where(stated > 0, np.fmin(stated, least), least)


def _seconds(candidate: Filter) -> float:
    """Return about how long a sample takes. A clock would make the result unrepeatable."""
    return 6e-6 + 3.5e-9 * Recursion(candidate).operations


def _log_error(nrmse: Array) -> float:
    return float(np.nansum(_WEIGHTS * np.log(rsse(nrmse) + STEP_ERROR)))


def _price(candidate: Filter) -> float:
    """Return by how much a filter must lower the loss to be worth its longer step."""
    return _LUCK * candidate.estimate_parameters + _PRICES.get(type(candidate), 0.0)
