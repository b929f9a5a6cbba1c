"""The observer of a model and logs: trained on both, then on the logs where the two differ."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.errors import NloxWarning
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.training import checks
from nlox_ctrl.training.grey_box.logs import label_counts, with_arrays
from nlox_ctrl.training.grey_box.summary import alarm_share
from nlox_ctrl.training.grey_box.trials import Trial, rsse

# The logs differ from the model when their errors are this much larger, or raise so many alarms.
_WORSE, _ALARMS = 1.5, 0.05
ADAPTING_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Learner:
    """`train` with the user's settings, for a share of the budget."""

    train: Callable[..., Observer]
    settings: dict[str, Any]

    def __call__(
        self, runs: list[Trajectory], steps: int | None, seconds: float | None, **changes: Any
    ) -> Observer:
        # The warnings are in `info`, and only those of the observer that is kept matter.
        with warnings.catch_warnings(action="ignore", category=NloxWarning):
            return self.train(runs, steps=steps, seconds=seconds, **(self.settings | changes))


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

    That keeps it from forgetting them. They join the true labels' rows, so as not to drown those.
    """
    lacking, runs = label_counts(logs) < checks.LEAST_LABELS, []
    for run in logs:
        rows: Any = ~np.isnan(run.x[:, ~lacking]).all(axis=1) | lacking.all()
        empty = rows[:, None] & lacking & np.isnan(run.x)
        runs.append(with_arrays(run, x=np.where(empty, observer.run(run.y, run.u), run.x)))
    return runs


def _alarmed(trial: Trial, false_alarms: float) -> bool:
    return alarm_share(trial) > max(_ALARMS, 3 * false_alarms)
