"""A controller with no solver: a learned policy, and an observer for its estimate and status."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.blocks.block import DEFAULT_LEVEL, Estimate, alarmed, assessed, raised, recorder
from nlox_ctrl.control.controller import AssessedMove, Controller, restored
from nlox_ctrl.control.costs import Costs
from nlox_ctrl.control.law import PASSED, ControlLaw, Outcome
from nlox_ctrl.control.loop import LoopCheck
from nlox_ctrl.control.policy import Policy, move
from nlox_ctrl.control.task import Task
from nlox_ctrl.control.trial import Trial, trial_of
from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.signals import Channels, Signals, Status
from nlox_ctrl.estimator import BlockEstimator
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.storage import StoredPlant
from nlox_ctrl.tape.recorder import Operand, Port, Recorder, Tape, Value


class LearnedController(Controller):
    """What `train_controller` returns. It steps, saves and exports as any `Controller` does.

    Attributes:
        estimator: A small observer of the loop, which gives `move.estimate` and its status.
        info: How it was trained, and the figures of its trial, as plain JSON data.
    """

    mpc: Any = None
    back_off, hold_on = None, Status(0)

    def __init__(self, estimator: BlockEstimator, plant: Plant, task: Task, policy: Policy) -> None:
        self.estimator, self.info, self.dt = estimator, estimator.info, plant.dt
        self._law, self._policy = ControlLaw(plant, task), policy
        self.y_names, self.u_names = plant.y_names, plant.u_names
        self._sensors, self._model_states = list(plant.y_names), np.arange(len(plant.states))
        self._tape = self._recorded()

    @property
    def setpoint_ranges(self) -> dict[str, tuple[float, float]]:
        """The (low, high) of each set-point in training. A step flags a set-point outside it."""
        group = self._policy.features.setpoints
        return {n: (float(group.low[i]), float(group.high[i])) for i, n in enumerate(group.names)}

    @cached_property
    def trial(self) -> Trial:
        """A printable comparison with the MPC, and the loop's poles. After `load` it is rerun."""
        return trial_of(self, self._policy)

    def initial_state(self) -> Array:
        """Return the state for a cold start: all zeros."""
        return np.zeros(self._program.state_size)

    def step(
        self,
        state: Any,
        y: ArrayLike | None,
        u_prev: ArrayLike | None = None,
        setpoints: Mapping[str, ArrayLike] | None = None,
        **more: Any,
    ) -> tuple[AssessedMove, Any]:
        """Do what `Controller.step` does. Put each known input's latest value in `u_prev`."""
        for key in (key for key, value in more.items() if value is not None):
            raise NloxError(
                f"A learned controller takes no {key}: it reads only y, u_prev and set-points. "
                "Leave it out, or use nc.Controller(estimator, mpc)."
            )
        applied = self._law._applied(u_prev)
        wanted = self._ahead(setpoints, None, applied, False)
        out, state = self._step(self._program, state, y, applied, False, **wanted)
        u, found = out[: len(applied)], self.estimator._assessment(out[len(applied) + 1 :])
        return AssessedMove(u, Outcome(int(out[len(u)])), u[None], found), state

    def __repr__(self) -> str:
        return f"Controller(learned, {self._law.plant.name!r}, setpoints={self.setpoint_ranges})"

    @property
    def signals(self) -> Signals:
        inputs = replace(self._policy.features.u, mean=self._law._actuators.initial)
        return self.estimator.signals._replace(u=inputs)

    def check_embeddable(self) -> None:
        """Nothing to check: the network's size is bounded."""

    def _recorded(self) -> Tape:
        """Return the step. As in an estimator, its state ends with each signal's status."""
        block, features, inputs = self.estimator._block, self._policy.features, self._law._actuators
        ops, group, sensors = recorder(block.signals), features.setpoints, len(self.y_names)
        asked = ops.input(Port("setpoints", group, "Wanted now; NaN holds the inputs"))
        kept, size = ops.memory(len(self.u_names)), features.u.span
        last, given = kept * size + inputs.initial, ops.finite(ops.u_prev)
        is_known = np.isin(range(kept.width), inputs.known).astype(float)
        found = block.trace(ops.reading(ops.y, ops.select(given + is_known, ops.u_prev, last)))

        rejected = Status.MEASUREMENT_REJECTED | Status.INPUT_REJECTED
        usable = ops.concat([ops.finite(ops.y), given])
        usable = ops.flag(usable * (1 - raised(ops, found.flags, rejected, usable.width)))
        y = ops.select(usable[:sensors], ops.y, features.y.mean)
        reach = np.where(is_known, features.u.widened(10), inputs.bounds)
        applied = ops.clip(ops.select(usable[sensors:], ops.u_prev, last), *reach)
        stated = ops.finite(asked)
        asked = ops.select(stated, asked, group.mean)
        asked = circle.wrap_on(ops, asked, group.periods, group.mean - group.periods / 2)
        wanted = ops.clip(asked, group.low, group.high)
        output = self._policy.output(ops, y, usable[:sensors], applied, wanted)
        unstated = ops.any(1 - stated)
        u = move(ops, inputs, output, applied, unstated)
        ops.store(kept, (u - inputs.initial) * (1 / size))

        results = assessed(ops, block, found, DEFAULT_LEVEL)
        outside = ops.any(ops.less(1e-4 * group.span, ops.abs(asked - wanted)))
        status = self._limit_passed(ops, found, y, usable) * float(Outcome.LIMIT_PASSED)
        for flag, outcome in (
            (ops.maximum(outside, unstated), Outcome.UNTRAINED_SETPOINT),
            (ops.maximum(alarmed(ops, found.flags), ops.restarted), Outcome.ESTIMATOR_ALARM),
        ):
            status = ops.select(ops.flag(flag), float(outcome), status)
        bits = Channels.between(["status"], 0, sum(Status))
        ops.describe(Port("u", self.signals.u, "To apply from now on"))
        ops.describe(Port("estimator_status", bits, "The estimator's status bits", whole=True))
        return ops.finish_restarting(
            u=u,
            x_hat=found.x_hat,
            estimator_status=results["status"],
            status=status,
            estimate=ops.concat(list(results.values())),
        )

    def _limit_passed(self, ops: Recorder, found: Estimate, y: Value, usable: Value) -> Value:
        """1 if a limited state's estimate, or a limited output's reading, is beyond its limit."""
        plant, task = self._law.plant, self._law.task
        sizes, flags = Costs(plant, task).limit_sizes, [ops.widen(0.0, 1)]
        counts: Operand
        for name, (low, high) in task.limits.items():
            if name in plant.x_names:
                value, counts = ops.column(found.x_hat, plant.x_names.index(name)), 1.0
            elif name in plant.y_names:
                value, counts = (ops.column(v, plant.y_names.index(name)) for v in (y, usable))
            else:
                continue
            if period := plant.periods.get(name):
                value = circle.wrap_on(ops, value, np.r_[period], np.r_[low + high - period] / 2)
            ends = low - PASSED * sizes[name], high + PASSED * sizes[name]
            flags += [ops.less(value, ends[0]) * counts] * bool(np.isfinite(low))
            flags += [ops.less(ends[1], value) * counts] * bool(np.isfinite(high))
        return ops.any(ops.concat(flags))

    def _ahead(self, setpoints: Any, *_: Any, **__: Any) -> dict[str, Array]:
        series = self._law._setpoints(setpoints)
        if any(np.ptp(values) for values in series):
            raise NloxError(
                "A learned controller cannot use a preview. Give each set-point's present value, "
                "or use nc.Controller(estimator, mpc)."
            )
        return {"setpoints": np.array([values[0] for values in series])}

    def _policy_maker(self, plant: Any) -> Any:
        raise NloxError(
            "For runs under a learned controller, use nc.closed_loop(plant, controller).run."
        )

    def _stored(self, estimator: Any, plant: StoredPlant, task: Task) -> Any:
        return StoredLearnedController(estimator, plant, task, self._policy)

    def _built_in(self, purpose: str) -> BlockEstimator:
        return self.estimator

    @cached_property
    def _loop_check(self) -> LoopCheck:
        return LoopCheck(self, None)

    @property
    def _names(self) -> tuple[Sequence[str], ...]:
        return self.estimator._names

    @cached_property
    def _signal_units(self) -> dict[str, str]:
        return self._law.plant.units


@dataclass(frozen=True, eq=False)
class StoredLearnedController:
    """The plant and the task are kept to check the exports and to rerun the trial."""

    estimator: Any
    plant: StoredPlant
    task: Task
    policy: Policy

    def restore(self, estimator: BlockEstimator) -> Controller:
        plant = self.plant.restore(estimator.dt)
        return LearnedController(estimator, plant, restored(self.task), self.policy)
