"""Choose a filter's noise settings by its error on validation runs."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from nlox_ctrl.blocks.calibration import DEFAULT_FALSE_ALARMS, band_factors, with_limits
from nlox_ctrl.blocks.lab_feedback import checked_delay
from nlox_ctrl.blocks.lab_fitting import fit_lab_to
from nlox_ctrl.core.arrays import Array, delayed
from nlox_ctrl.core.errors import unknown_name, whole
from nlox_ctrl.core.matching import check_labelled, scorer, with_labels
from nlox_ctrl.core.trajectory import Trajectory, as_runs
from nlox_ctrl.filters.ekf import EKF
from nlox_ctrl.filters.filter import Filter
from nlox_ctrl.filters.mhe import MHE
from nlox_ctrl.filters.settings import LEAST_NOISE
from nlox_ctrl.filters.ukf import UKF
from nlox_ctrl.plants.plant import Plant

KINDS: dict[str, type[Filter]] = {"ekf": EKF, "ukf": UKF, "mhe": MHE}

# A point of the search gives each knob's power of ten. A knob is a setting, or one entry of it.
_Knob = tuple[str, str | None]
Point = dict[_Knob, float]

_SHORTEST_RUN = 200
_STRIDES = (1.0, 0.5, 0.25)
_WORTHWHILE = 0.005
# A settled error below this share of the whole one is not worth a brittle filter.
_NEGLIGIBLE = 1e-3
# An MHE costs some twenty EKFs a sample, so it starts from the EKF's result and tries less.
_MHE_SHARE = 0.1
# Lab feedback learns of slow errors, which the search's short stretches would not show.
_LAB_SAMPLES = 20_000


def tune(
    kind: type[Filter] | str,
    plant: Plant,
    runs: Trajectory | Iterable[Trajectory],
    *,
    trials: int = 40,
    samples: int = 2000,
    **fixed: Any,
) -> Filter:
    """Return the filter whose settings did best on `runs`, which must not be the test runs.

    A deterministic search over powers of ten minimises the product of the whole run's RSSE and the
    settled RSSE. Then `band_factor` is fitted, so that a 90 % band holds 90 % of the errors. The
    alarm limits are set from the runs too, so the runs must be free of faults.

    Args:
        kind: `nc.EKF`, `nc.UKF` or `nc.MHE`, or its name in lower case.
        plant: The model.
        runs: Validation runs with true states; some states, or a few labels, will do.
        trials: The most settings to try.
        samples: About how many samples each is tried on, taken from the starts of the runs.
        fixed: Settings to keep as given, such as `estimate_parameters=True` or `horizon=20`.
            With `lab_delay`, the lab feedback is fitted to the tuned filter's errors.

    Examples:
        >>> ekf = nc.tune("ekf", plant, runs[:3])
    """
    make = _kind(kind)
    known = [field.name for field in dataclasses.fields(make)[1:]]
    for name in fixed:
        if name not in known:
            raise unknown_name(f"setting of {make.__name__}:", name, known)
    whole("trials", trials)
    lab_delay, runs = fixed.pop("lab_delay", None), as_runs(runs)
    untuned = make(plant, **fixed)
    delay = None if lab_delay is None else checked_delay(lab_delay, len(untuned.x_names))
    used = _first_samples(runs, whole("samples", samples))
    loss, start = _loss(untuned, used), None
    if make is MHE:
        shared = {k: v for k, v in fixed.items() if k not in ("horizon", "iterations")}
        start = search(EKF(plant, **shared), loss, trials, fixed)[1]
        trials = round(_MHE_SHARE * trials)
    best = search(untuned, loss, trials, fixed, start)[0]
    if "band_factor" not in fixed:
        # The search judges the estimates alone, which stay the same when all noises grow together.
        factors = (
            float(f"{factor:.3g}")
            for factor in band_factors(best, with_labels("The filter", best, used))
        )
        best = dataclasses.replace(best, band_factor=dict(zip(best.x_names, factors, strict=True)))
    signals, rows = with_labels("The filter", best, runs), samples * (1 if make is MHE else 10)
    best._with(
        {k: v for k, v in [("same_row", runs[0]._same_row), ("reading", runs[0]._reading)] if v},
        None,
        with_limits(best, best._monitor, signals, DEFAULT_FALSE_ALARMS, rows),
    )
    return best if delay is None else _with_lab(best, delay, runs)


def search(
    untuned: Filter,
    loss: Callable[[Filter], float],
    trials: int,
    fixed: Collection[str] = (),
    start: Point | None = None,
) -> tuple[Filter, Point]:
    """Return `untuned` with the noise settings of the least loss, and the point that gave them."""
    first = dict.fromkeys(_knobs(untuned, fixed), 0.0) | (start or {})
    best = _descend(lambda point: loss(at(untuned, point)), first, trials)
    return at(untuned, best), best


def at(untuned: Filter, point: Point) -> Filter:
    """Return the filter with its settings times the point's powers of ten."""
    return dataclasses.replace(untuned, **_settings(untuned, point))


def sensor_noise(source: Filter) -> Array:
    """Return the measurement noise that is in force."""
    return source._resolved["measurement_noise"]


def as_declared(untuned: Filter) -> Point:
    """Return the point at which each noise that the plant does not declare is 100 times smaller."""
    data = untuned._sampled.data
    quiet = (name for name, noise in zip(data.x.names, data.state_noise, strict=False) if not noise)
    point: Point = {("process_noise", name): -2.0 for name in quiet}
    if untuned.estimate_parameters:
        point["parameter_noise", None] = -2.0
    return point if data.output_noise.any() else point | {("measurement_noise", None): -2.0}


def _kind(kind: type[Filter] | str) -> type[Filter]:
    for name, make in KINDS.items():
        if kind is make or (isinstance(kind, str) and kind.casefold() == name):
            return make
    raise unknown_name("kind of filter", kind, KINDS)


def _first_samples(runs: list[Trajectory], samples: int) -> list[Trajectory]:
    length = max(_SHORTEST_RUN, samples // len(runs))
    chosen: list[Trajectory] = []
    check_labelled(runs)
    for run in runs:
        labels = np.flatnonzero(~np.isnan(run.x).all(axis=1))
        if len(labels) and sum(map(len, chosen)) < samples:
            # Rare labels need a longer stretch: one that holds `length // 10` of them.
            chosen.append(run[: max(length, labels[: length // 10][-1] + 1)])
    return chosen


def _loss(untuned: Filter, runs: list[Trajectory]) -> Callable[[Filter], float]:
    scored = scorer(f"The plant {untuned.plant.name!r}", untuned, runs)

    def loss(candidate: Filter) -> float:
        result = scored(candidate._with({}, None, untuned._monitor))
        errors = np.array([result.rsse, result.rsse_settled]) + _NEGLIGIBLE * result.rsse
        return float(np.nansum(np.log(errors + np.finfo(float).tiny)))

    return loss


def _with_lab(tuned: Filter, delay: int, runs: list[Trajectory]) -> Filter:
    """Return the filter with lab feedback that is fitted to its errors on the runs."""
    runs = _first_samples(runs, _LAB_SAMPLES)
    labelled = [(y, delayed(u), x) for y, u, x in with_labels("The filter", tuned, runs)]
    return tuned._replaced()._with(tuned.info, fit_lab_to(tuned._block, delay, labelled), None)


def _knobs(untuned: Filter, fixed: Collection[str]) -> list[_Knob]:
    settings = ["process_noise", "measurement_noise", "guess_error"]
    if untuned._sampled.data.parameter_deviations.any():
        settings.insert(1, "parameter_noise")
    if isinstance(untuned, UKF):
        settings.insert(0, "alpha")
    knobs: list[_Knob] = [(setting, None) for setting in settings]
    knobs += [("process_noise", name) for name in untuned.x_names]
    return [knob for knob in knobs if knob[0] not in fixed]


def _settings(untuned: Filter, point: Point) -> dict[str, Any]:
    def scaled(setting: str, value: float, name: str | None = None) -> float:
        power = sum(point.get((setting, entry), 0.0) for entry in {None, name})
        return float(f"{value * 10**power:.3g}")

    settings: dict[str, Any] = {}
    for setting in dict.fromkeys(knob[0] for knob in point):
        if setting == "alpha":
            settings[setting] = min(max(scaled(setting, 1.0), 0.01), 1.0)
        elif setting == "parameter_noise":
            settings[setting] = scaled(setting, untuned._resolved[setting])
        else:
            names = untuned.y_names if setting == "measurement_noise" else untuned.x_names
            data, usual = untuned._sampled.data, untuned._resolved[setting]
            ranges = data.output_sizes if setting == "measurement_noise" else data.sizes
            # Less noise than this makes a filter brittle, unless it was stated.
            rows = zip(
                names, usual, np.fmin(usual, LEAST_NOISE * ranges[: len(names)]), strict=True
            )
            settings[setting] = {
                n: max(scaled(setting, v, n), float(least)) for n, v, least in rows
            }
    return settings


def _descend(loss: Callable[[Point], float], start: Point, trials: int) -> Point:
    """Move one knob at a time for as long as that helps: whole settings first, then entries."""
    if trials < 2:
        return start
    tried: dict[tuple[float, ...], float] = {}

    def value(point: Point) -> float:
        key = tuple(point.values())
        if key not in tried and len(tried) < trials:
            tried[key] = loss(point)
        return tried.get(key, math.inf)

    best = start
    whole_settings = [knob for knob in start if knob[1] is None]
    rounds = [(_STRIDES[0], whole_settings), (_STRIDES[1], whole_settings)]
    for stride, knobs in rounds + [(stride, list(start)) for stride in _STRIDES]:
        for knob in knobs:
            for move in (-stride, stride):
                while value(best) - _WORTHWHILE > value(nearby := best | {knob: best[knob] + move}):
                    best = nearby
    return best
