"""The theory's assumptions and bounds as numbers, with verdicts in plain words."""

from __future__ import annotations

import os
from collections.abc import Iterable

from nlox_ctrl.core.errors import NloxError, whole
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.diagnostics.findings import Diagnosis
from nlox_ctrl.diagnostics.observer import diagnose_observer
from nlox_ctrl.diagnostics.plant import diagnose_plant
from nlox_ctrl.observer import Observer
from nlox_ctrl.plants.plant import Plant


def diagnose(
    subject: Plant | Observer,
    runs: Trajectory | Iterable[Trajectory] | None = None,
    *,
    plant: Plant | None = None,
    training_runs: Trajectory | Iterable[Trajectory] | None = None,
    seed: int = 0,
) -> Diagnosis:
    """Check a plant against the theory's assumptions, or work out an observer's bounds.

    Args:
        subject: A plant, an observer or a hybrid. The next three arguments are not for a plant.
        runs: Test runs to measure on. By default they are simulated from `plant`; with no plant
            either, random steps within the training range stand in.
        plant: The observer's plant, whose gains enter the generalisation bound.
        training_runs: The runs that it was trained on, where its `info` lacks the training error.
        seed: Seeds all that is sampled.

    Examples:
        >>> print(nc.diagnose(plant))
    """
    seed = whole("seed", seed, 0)
    if isinstance(subject, Observer):
        return diagnose_observer(subject, runs, plant, training_runs, seed)
    if not isinstance(subject, Plant):
        advice = (
            "Read a .nlox file with nc.load."
            if isinstance(subject, str | os.PathLike)
            else "No bound is proved for a filter or a controller: diagnose its plant instead."
        )
        raise NloxError(
            f"diagnose needs an nc.Plant or a learned observer; got {type(subject).__name__}. "
            + advice
        )
    if any(given is not None for given in (runs, plant, training_runs)):
        raise NloxError("A plant is diagnosed from its equations alone. Leave out runs and plant.")
    return diagnose_plant(subject, seed)
