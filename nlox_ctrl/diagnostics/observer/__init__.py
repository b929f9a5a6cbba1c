"""Works out an observer's bounds from its weights, and measures the same quantities on runs."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from nlox_ctrl.diagnostics.findings import Diagnosis
from nlox_ctrl.diagnostics.observer.bounds import decoder_lipschitz, forgetting, restart, z_bound
from nlox_ctrl.diagnostics.observer.euler import discretisation
from nlox_ctrl.diagnostics.observer.filters import Filters
from nlox_ctrl.diagnostics.observer.generalisation import generalisation
from nlox_ctrl.diagnostics.observer.rollouts import LENGTH, RUNS, Rollouts
from nlox_ctrl.errors import NloxError
from nlox_ctrl.observer import Observer
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.simulation import simulate
from nlox_ctrl.shapes import same_dt
from nlox_ctrl.trajectory import Trajectory, as_runs

Runs = Trajectory | Iterable[Trajectory]
# Keeps the simulated test runs apart from training runs, which tend to have small seeds.
_TEST_SEEDS = 2**31


def diagnose_observer(
    observer: Observer, runs: Runs | None, plant: Plant | None, training: Runs | None, seed: int
) -> Diagnosis:
    if plant is not None:
        if not isinstance(plant, Plant):
            raise NloxError(f"plant must be an nc.Plant; got {type(plant).__name__}.")
        _check_signals(observer, plant, "The plant")
        runs = simulate(plant, RUNS, LENGTH, seed=_TEST_SEEDS + seed) if runs is None else runs
    tests, training = (
        _checked(observer, runs, "runs"),
        _checked(observer, training, "training_runs"),
    )
    filters = Filters(observer.model)
    rollouts = Rollouts(filters, tests or training, np.random.default_rng(seed))
    euler = discretisation(filters, rollouts)
    findings = [
        forgetting(filters, rollouts),
        restart(observer.model, rollouts),
        z_bound(filters, rollouts),
        decoder_lipschitz(filters, rollouts),
        euler,
        generalisation(observer, filters, rollouts, euler, tests, training, plant),
    ]
    sizes = ", ".join(f"{part.name} ({part.size})" for part in filters.parts)
    return Diagnosis(f"Observer with the filter states z: {sizes}", findings)


def _checked(observer: Observer, runs: Runs | None, name: str) -> list[Trajectory]:
    if runs is None:
        return []
    listed = as_runs(runs, name)
    _check_signals(observer, listed[0], f"The first of the {name.replace('_', ' ')}")
    return listed


def _check_signals(observer: Observer, source: Plant | Trajectory, what: str) -> None:
    if not same_dt(source.dt, observer.dt):
        raise NloxError(
            f"{what} has dt = {source.dt:g}, but the observer was trained for {observer.dt:g}. "
            "Give one with the observer's sample time."
        )
    for group in "yu":
        given, wanted = (getattr(side, f"{group}_names") for side in (source, observer))
        unnamed = tuple(f"{group}{i + 1}" for i in range(len(wanted)))
        if given != wanted and not (unnamed in (given, wanted) and len(given) == len(wanted)):
            raise NloxError(
                f"{what} has {group} = {list(given)}, but the observer reads {list(wanted)}. "
                "Give the same signals in the same order."
            )
