"""A plant, an estimator and a controller, simulated together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nlox_ctrl.control.controller import Controller
from nlox_ctrl.control.law import Outcome
from nlox_ctrl.control.loop import Loop, excess, loop_on
from nlox_ctrl.control.mpc import MPC
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.matching import places
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.simulation import run_of
from nlox_ctrl.plants.variables import Interval

TRUE_STATE = "true_state"
# The solver holds an active limit only to about this share of the signal's range.
_ON_THE_LIMIT = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class LoopResult:
    """One closed-loop run. Every array has a row for each sample.

    Attributes:
        run: The measurements, the commanded inputs and the true states; ready for `train`.
        costs: The task's cost of each sample on the true plant. Passing a limit adds nothing.
        estimates: What the controller was given, for each state of its model.
        signals: The true, noise-free value of each state and output, before any sensor's delay.
        setpoints: The set-point of each tracked signal.
        limits: The soft limits (low, high).
        status: The controller's status: 0 where all is well.
    """

    run: Trajectory
    costs: Array
    estimates: Mapping[str, Array]
    signals: Mapping[str, Array]
    setpoints: Mapping[str, Array]
    limits: Mapping[str, Interval]
    status: NDArray[np.int64]

    @property
    def cost(self) -> float:
        """The mean cost of a sample."""
        return float(self.costs.mean())

    @property
    def failures(self) -> int:
        """The number of samples at which the controller used its fallback."""
        return int(np.isin(self.status, [Outcome.NO_ESTIMATE, Outcome.SOLVER_FAILED]).sum())

    @property
    def violations(self) -> dict[str, dict[str, float]]:
        """For each soft limit, the `share` of samples beyond it and the `largest` excess."""
        found = {}
        for name, limits in self.limits.items():
            sizes = excess(self.signals[name], limits, self.run.periods.get(name, 0.0))
            beyond = sizes > _ON_THE_LIMIT * np.ptp(self.signals[name])
            found[name] = {"share": float(beyond.mean()), "largest": float(sizes.max())}
        return found

    def to_dict(self) -> dict[str, Any]:
        """Return the cost, the failures and the violations, ready for JSON."""
        return {"cost": self.cost, "failures": self.failures, "violations": self.violations}

    def __repr__(self) -> str:
        shares = {name: round(found["share"], 3) for name, found in self.violations.items()}
        beyond = f", share beyond limits={shares}" if shares else ""
        return (
            f"LoopResult({len(self.run)} samples, cost={self.cost:.4g}, "
            f"failures={self.failures}{beyond})"
        )


Loops = Mapping[str, Sequence[LoopResult]]


def mean_cost(loops: Sequence[LoopResult]) -> float:
    """Return the mean cost of a loop's runs. A loop that diverged has no runs, and costs inf."""
    return float(np.mean([loop.cost for loop in loops])) if loops else np.inf


def extra_cost(loops: Loops, name: str) -> float:
    """Return (cost - ideal) / |ideal|, where `ideal` is the cost with the true state fed back."""
    if not loops.get(TRUE_STATE):
        return np.nan
    ideal = mean_cost(loops[TRUE_STATE])
    return (mean_cost(loops[name]) - ideal) / max(abs(ideal), np.finfo(float).eps)


def closed_loop(
    plant: Plant,
    controller: MPC | Controller,
    estimator: Any = None,
    *,
    seed: int = 0,
    x0: ArrayLike | None = None,
    back_off: float | None = None,
) -> LoopResult:
    """Run the controller's task on `plant`, with feedback through `estimator`.

    Args:
        plant: The true plant. It may differ from the controller's model, even in its states;
            signals are matched by name. It may come from `from_fmu`.
        controller: The MPC, which holds the task; or a `Controller`, which has its estimator too.
        estimator: Any estimator; an .nlox, .onnx or .casadi file; an onnxruntime session; or a
            CasADi function. With None, the controller is given the true state.
        seed: Fixes the first state, the parameters and all noise, whatever the estimator.
        x0: The first state, instead of a drawn one.
        back_off: Stay inside the soft limits by the estimator's band at this level, such as 0.9.

    Examples:
        >>> print(nc.closed_loop(plant, nc.MPC(plant, task), nc.EKF(plant)).cost)
    """
    if not isinstance(plant, Plant) or not isinstance(controller, MPC | Controller):
        raise NloxError(
            "Call closed_loop(plant, controller, ...) with an nc.Plant and an nc.MPC, or an "
            "nc.Controller."
        )
    if isinstance(controller, Controller):
        if estimator is not None or back_off is not None:
            raise NloxError(
                "An nc.Controller has its own estimator and back_off. Leave them out here, or "
                "pass an nc.MPC."
            )
        places(controller._sensors, plant.y_names, "The estimator reads", "output of the plant")
        loop = loop_on(plant, controller._law, seed, x0)
    else:
        loop = loop_on(plant, controller, seed, x0)
        estimator = _TrueState(loop) if estimator is None else estimator
        controller = Controller._around(plant, estimator, controller, back_off)
    return result_of(loop, controller)


def result_of(loop: Loop, controller: Controller) -> LoopResult:
    """Run `loop` under `controller`, and collect the results."""
    loop.run(loop.through(controller))
    costs, signals = loop.outcome()
    return LoopResult(
        run=run_of(loop.plant, loop.truth.y, loop.u[1:], loop.truth.x),
        costs=costs,
        estimates=dict(zip(loop.law.plant.x_names, loop.x_hat.T, strict=True)),
        signals=signals,
        setpoints=loop.setpoints,
        limits=loop.law.task.limits,
        status=loop.status,
    )


class _TrueState:
    """An estimator that is never wrong. Its own state counts the samples."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop

    def initial_state(self) -> int:
        return 0

    def step(self, sample: int, y: Any, u_prev: Any) -> tuple[Array, int]:
        return self._loop.true_state(sample), sample + 1
