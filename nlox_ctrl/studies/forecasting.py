"""Judges latent observers by what they predict of the logged outputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import difference
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import json_number
from nlox_ctrl.core.matching import readings
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.core.text import aligned, listing, printable
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.prediction import predicted, simulated

NO_MODEL = "no model"
# A model is of use if its error is below this share of the error with no model.
_USEFUL = 0.7


@dataclass(frozen=True, eq=False)
class Forecasts:
    """Each estimator's RMSE: a row for each of `tasks`, and a column for each output.

    With `NO_MODEL`, the prediction is the last reading, and the simulation is the training mean.
    """

    names: tuple[str, ...]
    units: Mapping[str, str]
    tasks: tuple[str, ...]
    rmse: dict[str, Array]

    @property
    def findings(self) -> list[str]:
        """Whether the first estimator is useful for predicting to its horizon, and simulating."""
        ours, naive, found = next(iter(self.rmse.values())), self.rmse[NO_MODEL], []
        for row, task in enumerate(self.tasks[1:], start=1):
            known = np.isfinite(naive[row])
            poor = np.flatnonzero(known & ~(ours[row] < _USEFUL * naive[row]))
            if len(poor):
                names = listing(self.names[j] for j in poor)
                found.append(
                    f"Poor {task}: for {names} it is little better than no model, or worse."
                )
            elif known.any():
                share = np.max(ours[row][known] / naive[row][known])
                found.append(f"Useful {task}: at most {share:.0%} of the error with no model.")
        return found

    def to_dict(self) -> dict[str, Any]:
        return {
            "rmse": {
                estimator: {
                    task: dict(zip(self.names, map(json_number, row), strict=True))
                    for task, row in zip(self.tasks, table, strict=True)
                }
                for estimator, table in self.rmse.items()
            },
            "findings": self.findings,
        }

    def __str__(self) -> str:
        rows = [["RMSE of", "", *self.rmse]]
        for j, name in enumerate(self.names):
            unit = f" ({self.units[name]})" if name in self.units else ""
            for row, task in enumerate(self.tasks):
                errors = (
                    f"{table[row, j]:.3g}".replace("nan", "-") for table in self.rmse.values()
                )
                rows.append([name + unit, task, *errors])
        table = aligned([[*map(printable, row)] for row in rows], left=2)
        return "\n".join([table, "", *map(printable, self.findings)])


def judge_forecasts(observers: Mapping[str, Any], runs: Sequence[Trajectory]) -> Forecasts:
    """Score latent observers of the same outputs on `runs`, after each run's first rows."""
    first = next(iter(observers.values()))
    for name, observer in observers.items():
        if not getattr(observer, "is_latent", False) or observer.y_names != first.y_names:
            raise NloxError(
                f"{name} is no latent observer of {list(first.y_names)}, so it cannot be compared "
                "with one. Give .nlox files that were trained with no states, on the same outputs."
            )
    signals = {name: readings(name, observer, runs) for name, observer in observers.items()}
    truths, y = [pair[0] for pair in next(iter(signals.values()))], first.signals.y
    if not any(np.isfinite(truth[SETTLED_FROM:]).any() for truth in truths):
        raise NloxError(
            f"The first {SETTLED_FROM} rows of a run only set the state, and these runs have no "
            "readings after them. Give longer logs."
        )
    horizon = max(first.model.warmup, 2)
    aheads = (1, horizon)

    def rmse(forecasts: list[list[Array]]) -> Array:
        measured = np.concatenate([truth[SETTLED_FROM:] for truth in truths])
        made = np.concatenate([np.array(run)[:, SETTLED_FROM:] for run in forecasts], axis=1)
        errors = difference(made, measured, y.periods)
        counts = np.isfinite(errors).sum(axis=1)
        return np.sqrt(np.nansum(errors**2, axis=1) / np.where(counts, counts, np.nan))

    scores = {}
    for name, observer in observers.items():
        states = [(observer.run(*pair), pair[1]) for pair in signals[name]]
        scores[name] = rmse(
            [
                [*(predicted(observer, *run, ahead) for ahead in aheads), simulated(observer, *run)]
                for run in states
            ]
        )
    held = [pd.DataFrame(truth).ffill() for truth in truths]
    scores[NO_MODEL] = rmse(
        [[*(h.shift(n).to_numpy() for n in aheads), np.broadcast_to(y.mean, h.shape)] for h in held]
    )
    tasks = "1 sample ahead", f"{horizon} samples ahead", "in free simulation"
    return Forecasts(first.y_names, first.units, tasks, scores)
