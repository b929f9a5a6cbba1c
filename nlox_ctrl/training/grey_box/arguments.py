"""What the other arguments of `train` mean beside `plant=`, and the budget of each phase."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nlox_ctrl.core.errors import NloxError, positive, whole
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.hybrid import Hybrid
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.training import checks
from nlox_ctrl.training.grey_box.logs import with_arrays

_REFUSED = {
    "lab_delay": "the filter cannot take late results. Train on nc.simulate(nc.identify(plant, "
    "runs)) and the logs, without plant=",
    "bounds": "the plant has its own. Give them there, as nc.State(..., bounds=)",
    "periods": "the plant has its own. Give them there, as nc.State(..., period=)",
    "design": "it belongs to the paper's structure. Leave it out",
    "checkpoint": "it belongs to the paper's structure. Leave it out",
}
# With this many updates, or seconds, every phase does all its work.
_FULL_STEPS, _FULL_SECONDS, _LEAST_EFFORT = 8000, 120.0, 0.05


def checked(plant: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that pass on to the observer's training."""
    if not isinstance(plant, Plant):
        raise NloxError(f"plant must be an nc.Plant; got {type(plant).__name__}.")
    for name, reason in _REFUSED.items():
        if settings.get(name) not in (None, {}):
            raise NloxError(f"{name} does not go with plant=: {reason}.")
    if settings["structure"] == "paper":
        raise NloxError(
            "structure='paper' does not go with plant=: that observer has no error bands by "
            "which to watch a filter. Use the default structure, or train on nc.simulate(plant)."
        )
    start = settings["start"]
    if getattr(start, "lab_delay", None) is not None:
        raise NloxError(f"start takes lab results, and with plant= {_REFUSED['lab_delay']}.")
    return settings | {"start": start.observer if isinstance(start, Hybrid) else start}


def check_early(logs: list[Trajectory], settings: dict[str, Any]) -> None:
    """Refuse what the observer's training would, before the long work that leads up to it."""
    first, start = logs[0], settings["start"]
    # Simulations will label every state.
    checks.check_runs([with_arrays(run, x=np.zeros(run.x.shape)) for run in logs], tuning=False)
    checks.check_structure(first, settings["structure"], None, start, None)
    if start is not None:
        checks.check_start(start, first)
    checks.check_weights(settings["weights"], first.x_names, np.zeros(len(first.x_names)))
    checks.check_false_alarms(settings["false_alarms"])


@dataclass(frozen=True)
class Budget:
    """The user's `steps` and `seconds`. Either may be None."""

    steps: int | None
    seconds: float | None
    began: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        if self.steps is not None:
            whole("steps", self.steps)
        if self.seconds is not None:
            positive("seconds", self.seconds)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def effort(self) -> float:
        """The share of the usual simulations and trials that are made."""
        shares = (self.steps or _FULL_STEPS) / _FULL_STEPS, (self.seconds or 1e9) / _FULL_SECONDS
        return max(min(*shares, 1.0), _LEAST_EFFORT)

    def until(self, share: float) -> float | None:
        """Return the seconds until this share of the time is spent. A late phase still has some."""
        if self.seconds is None:
            return None
        return max(share * self.seconds - self.elapsed, 0.1 * self.seconds)
