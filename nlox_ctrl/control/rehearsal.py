"""Closes the loop against the MPC's plant before a controller is exported.

The task is run with the embedded solver, with IPOPT, and with the export itself. All three meet
the same noise and the same gaps.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nlox_ctrl.control.loop import Loop, Policy, excess
from nlox_ctrl.control.mpc import Move
from nlox_ctrl.control.step import Outcome
from nlox_ctrl.control.task import Task, schedule
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.metrics import span
from nlox_ctrl.export.estimators import Exported
from nlox_ctrl.plants.plant import Plant

if TYPE_CHECKING:
    from nlox_ctrl.control.controller import Controller

_MOST_SAMPLES, _GAP_SHARE = 300, 0.03
# Shares of the cost, the samples or a range by which a loop may be worse than IPOPT's.
_WARNED, _REFUSED = 0.05, 0.25
# A cost of 1 is an error of one scale, so differences between costs below this mean nothing.
_NEGLIGIBLE_COST = 0.01
# Rounding can tip a threshold, such as that for one more iteration, in a few samples.
_AGREEING_SHARE = 0.9
_ADVICE = "Raise `iterations` or `moves` in nc.MPCSettings, or the task's move_weight."


class _Score(NamedTuple):
    """A loop's mean cost, its share of failed solves, and each limit's excess by range."""

    cost: float
    failed: float
    excesses: dict[str, float]


class Rehearsal:
    """The controller's own loop, refused if it is much worse than that of `optimal`.

    Attributes:
        signals: What the controller was given, as the ports of its export, a row a sample.
    """

    def __init__(self, controller: Controller, optimal: Controller | None) -> None:
        self._controller, mpc = controller, controller.mpc
        self._task = _shortened(mpc.task, mpc.plant)
        shape = (self._task.samples, len(controller.y_names))
        self._gaps = np.random.default_rng(0).random(shape) < _GAP_SHARE
        if optimal is not None:
            loop = self._loop()
            self._best = self._scored(loop, loop.through_controller(optimal))
        loop, what = self._loop(), "The embedded solver"
        if optimal is None:
            self._best = self._scored(loop, loop.through_controller(controller))
        elif fault := self._fault(what, loop, loop.through_controller(controller), _ADVICE):
            warnings.warn(fault, NloxWarning, stacklevel=2)
        rows = [self._ports(loop, k, loop.truth.y[k]) for k in range(shape[0])]
        self.signals = [np.array(table) for table in zip(*rows, strict=True)]

    def difference(self, what: str, export: Exported) -> float:
        """Let the export control the plant, and return how far it strays from Python.

        That is a share of an input's range. It is infinite if the export's loop is bad.
        """
        loop, state, errors = self._loop(), export.initial_state()[None], []
        beside, spans = loop.through_controller(self._controller), self._controller.signals.u.span

        def policy(k: int, y: Array) -> tuple[Move, Array]:
            nonlocal state
            ports = export._filled(*(row[None, None] for row in self._ports(loop, k, y)))
            out = export.advance(state, *(table[0] for table in ports))
            move, x_hat = beside(k, y)
            state, u, status = out["next_state"], out["u"][0], Outcome(int(out["status"][0, 0]))
            errors.append(np.max(np.abs(u - move.u) / spans) if status == move.status else np.inf)
            return Move(u.astype(float), status, move.plan), x_hat

        try:
            self._fault(what, loop, policy, "")
        except NloxError:
            return np.inf
        return float(np.sort(errors)[int(_AGREEING_SHARE * len(errors))])

    def _loop(self) -> Loop:
        return Loop(self._controller.mpc.plant, self._controller.mpc, 0, None, self._task)

    def _ports(self, loop: Loop, k: int, y: Array) -> list[Array]:
        u_prev, setpoints, forecast = loop.told(k)
        ahead = self._controller._ahead(setpoints, forecast, u_prev, cold=False)
        return [np.where(self._gaps[k], np.nan, y), u_prev, *ahead]

    def _scored(self, loop: Loop, policy: Policy) -> _Score:
        loop.run(lambda k, y: policy(k, np.where(self._gaps[k], np.nan, y)))
        (costs, signals), excesses = loop.outcome(), {}
        for name, limits in self._task.limits.items():
            beyond = excess(signals[name], limits, loop.plant.periods.get(name, 0.0))
            excesses[name] = float(beyond.max() / span(signals[name].min(), signals[name].max()))
        return _Score(costs.mean(), np.mean(loop.status == Outcome.SOLVER_FAILED), excesses)

    def _fault(self, what: str, loop: Loop, policy: Policy, advice: str) -> str | None:
        """Run the loop. Refuse it if it is much worse than the best, and tell if it is a little."""
        best, where = self._best, f"{what} controls {loop.plant.name!r} worse than IPOPT"
        try:
            found = self._scored(loop, policy)
        except NloxError:
            raise NloxError(f"{where}: the loop diverges. {advice}") from None
        extra = (found.cost - best.cost) / max(abs(best.cost), _NEGLIGIBLE_COST)
        shares = {
            f"a sample costs {found.cost:.4g}, against {best.cost:.4g}": extra,
            f"it fails in {found.failed:.0%} of the samples": found.failed - best.failed,
        }
        for name, share in found.excesses.items():
            text = f"{name!r} passes its limit by {share:.0%} of its range"
            shares[text] = share - best.excesses[name]
        text, worst = max(shares.items(), key=lambda pair: pair[1])
        if worst > _REFUSED:
            raise NloxError(f"{where}: {text}. Nothing was written. {advice}")
        return f"{where}: {text}. {advice}" if worst > _WARNED else None


def _shortened(task: Task, plant: Plant) -> Task:
    """Return the task's first samples, with the disturbances that this plant can take."""
    samples = min(task.samples, _MOST_SAMPLES)

    def cut(levels: Mapping[str, Any]) -> dict[str, Any]:
        return dict(zip(levels, schedule(levels, task.samples)[:, :samples], strict=True))

    upsets = {k: v for k, v in task.disturbances.items() if k in plant.u_names + plant.p_names}
    return replace(
        task,
        samples=samples,
        setpoints=cut(task.setpoints),
        known_inputs=cut(task.known_inputs),
        disturbances=cut(upsets),
    )
