"""What the result's `info` says about the model, the filter, and the logs' part in each state."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.files import json_number
from nlox_ctrl.core.text import listing
from nlox_ctrl.hybrid.follower import AGES, GAP
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.training.data.records import Mask
from nlox_ctrl.training.grey_box.calibration import alarms
from nlox_ctrl.training.grey_box.choice import Choice
from nlox_ctrl.training.grey_box.trials import Trial, rsse

_MOST_ALARMS = 0.2


def figures(nrmse: Array, names: tuple[str, ...]) -> dict[str, Any]:
    """Return errors as `info["validation"]` has them, from [whole, settled, outage][state]."""
    settled = np.where(np.isnan(nrmse[1]), nrmse[0], nrmse[1])
    keys = "rsse", "rsse_settled", "rsse_outage"
    found: dict[str, Any] = dict(zip(keys, map(json_number, rsse(nrmse)), strict=True))
    return found | {"nrmse": dict(zip(names, map(json_number, settled), strict=True))}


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


def doubts(plant: Plant, labels: Array, trial: Trial) -> list[str]:
    """Return what the logs cannot vouch for, in sentences."""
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
    return float(alarms(trial.learned.status)[rows].mean()) if rows.any() else 0.0
