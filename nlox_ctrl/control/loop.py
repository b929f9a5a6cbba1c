"""Runs a controller's task on a simulated plant."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.control.feedback import Feedback
from nlox_ctrl.control.mpc import MPC, Move, deferred_interrupt
from nlox_ctrl.control.objective import places_of, signal_names, signals, stage_cost
from nlox_ctrl.control.task import Task, known_names, placement, schedule
from nlox_ctrl.control.wiring import Wiring
from nlox_ctrl.core.arrays import Array, as_sample
from nlox_ctrl.core.circle import wrap
from nlox_ctrl.core.errors import NloxError, whole
from nlox_ctrl.plants.integration import algebraic_hint, quietly
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.process import Process, Run
from nlox_ctrl.plants.variables import Interval

if TYPE_CHECKING:
    from nlox_ctrl.control.controller import Controller

# From the sample's number and the plant's readings, to the move and the estimate behind it.
Policy = Callable[[int, Array], tuple[Move, Array]]


class Loop:
    """One run. `task` may shorten the MPC's own, or leave out its disturbances.

    Attributes:
        truth: The plant's run.
        u: Row k is the input that was applied until sample k.
    """

    def __init__(
        self, plant: Plant, mpc: MPC, seed: int, x0: ArrayLike | None, task: Task | None = None
    ) -> None:
        self.plant, self.mpc, self._task = plant, mpc, task or mpc.task
        model, task, samples = mpc.plant, self._task, self._task.samples
        self.wiring, self._cost = Wiring(plant, model, task), stage_cost(plant, mpc.task)
        places_of(plant, task.limits)  # refuses a limit on a signal that the plant lacks
        upsets = task.disturbances
        self._steps = (placement(plant, list(upsets)) @ schedule(upsets, samples)).T
        self._process = Process(plant)
        self.truth = _start(self._process, self._steps, whole("seed", seed, 0), x0)

        initial = dict(zip(model.u_names, self.wiring.actuators.initial, strict=True))
        known = {k: task.known_inputs.get(k, initial[k]) for k in known_names(model, task)}
        self.setpoints = dict(zip(task.setpoints, schedule(task.setpoints, samples), strict=True))
        self._known = dict(zip(known, schedule(known, samples), strict=True))
        self.x_hat = np.empty((samples, len(model.states)))
        self.status = np.empty(samples, dtype=np.int64)
        self.u = np.empty((samples + 1, len(plant.inputs)))
        self.u[0] = self.wiring.actuators.initial[self.wiring.to_plant]

    def run(self, policy: Policy) -> None:
        self.truth.begin(self.u[0])
        for k in range(len(self.status)):
            move, self.x_hat[k] = policy(k, self.truth.read(k))
            self.u[k + 1], self.status[k] = move.u[self.wiring.to_plant], move.status
            with deferred_interrupt(), quietly():
                sound = self.truth.advance(k, self.u[k + 1])
            if not sound:
                raise _diverged(self.plant, self.truth.x[k], k)

    def told(self, k: int) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        """Return what the controller is told at sample `k`: u_prev, set-points and forecast."""
        setpoints, forecast = (
            _told(self._task, series, k, self.mpc._samples)
            for series in (self.setpoints, self._known)
        )
        return self.u[k, self.wiring.to_model], setpoints, forecast

    def through_mpc(self, feedback: Feedback | None) -> Policy:
        """Return the policy of the MPC, given an estimate or else the true state."""
        mpc, truth, planned = self.mpc, self.truth, self.mpc.initial_state()
        seen = None if feedback is None else feedback.estimator.initial_state()
        states = self.wiring.truth() if feedback is None else []

        def policy(k: int, y: Array) -> tuple[Move, Array]:
            nonlocal seen, planned
            margins: dict[str, float] = {}
            if feedback is None:
                offsets = self._steps[k, : self.u.shape[1]], np.zeros(len(y))
                x_hat = np.concatenate([truth.x[k], truth.p[k], *offsets])[states]
            else:
                x_hat, margins, seen = feedback.step(seen, y, self.u[k])
            u_prev, setpoints, forecast = self.told(k)
            more: dict[str, Any] = {"y": self.wiring.readings(y)} if mpc._corrected else {}
            more |= {"forecast": forecast} if forecast else {}
            move, planned = mpc.step(planned, x_hat, u_prev, setpoints, margins=margins, **more)
            return move, x_hat

        return policy

    def through_controller(self, controller: Controller) -> Policy:
        """Return the policy of a whole controller."""
        state = controller.initial_state()

        def policy(k: int, y: Array) -> tuple[Move, Array]:
            nonlocal state
            u_prev, setpoints, forecast = self.told(k)
            readings = self.wiring.readings(y)
            move, state = controller.step(state, readings, u_prev, setpoints, forecast=forecast)
            return move, move.estimate.x_hat[controller._feedback.x]

        return policy

    def outcome(self) -> tuple[Array, dict[str, Array]]:
        """Return each sample's cost on the true plant, and the true signals by name."""
        run, u, samples = self.truth, self.u, len(self.status)
        acting, evaluate = _acting(self._process, u, run.w), signals(self.plant).map(samples)
        after = evaluate(run.states[1:].T, acting[1:].T, run.p.T)
        targets = np.reshape(list(self.setpoints.values()), (-1, samples))
        costs = self._cost.map(samples)(after, u[1:].T, np.diff(u, axis=0).T, targets)
        values = evaluate(run.x.T, acting[:-1].T, run.p.T).full()
        return costs.full().ravel(), dict(zip(signal_names(self.plant), values, strict=True))


def excess(values: Array, limits: Interval, period: float) -> Array:
    """Return how far each value lies beyond the limits, which for an angle are an arc."""
    low, high = limits
    if period:
        values = wrap(values, period, (low + high - period) / 2)
    return np.maximum(np.maximum(low - values, values - high), 0.0)


def _start(process: Process, steps: Array, seed: int, x0: ArrayLike | None) -> Run:
    """Draw the run from its own generator, so that every estimator meets the same noise."""
    plant, rng = process.plant, np.random.default_rng(seed)
    first, p = plant.draw_initial_state(rng), plant.draw_parameters(rng)
    first = first if x0 is None else as_sample("x0", x0, plant.x_names)
    if not np.isfinite(first).all():
        raise NloxError(f"x0 must be finite; got {first}.")
    noise = rng.normal(size=(len(steps), len(plant.inputs) + len(plant.outputs)))
    return process.run(rng, first, p, steps, *np.hsplit(noise, [len(plant.inputs)]))


def _told(task: Task, series: Mapping[str, Array], k: int, ahead: int) -> dict[str, Array]:
    """Return each series from sample `k` on if the task previews it, or else its present value."""
    previewed = series if task.preview is True else task.preview or ()
    return {name: v[k : k + ahead] if name in previewed else v[k] for name, v in series.items()}


def _acting(process: Process, u: Array, w: Array) -> Array:
    """Return the inputs that reach the plant just before each sample."""
    rows = np.arange(len(u))
    late = [u[np.maximum(rows - lag.whole, 0), i] for i, lag in enumerate(process.delays.inputs)]
    return np.transpose(late) + np.vstack([np.zeros_like(w[:1]), w])


def _diverged(plant: Plant, x: Array, sample: int) -> NloxError:
    where = ", ".join(f"{name}={value:.4g}" for name, value in zip(plant.x_names, x, strict=True))
    return NloxError(
        f"The closed loop on {plant.name!r} diverged at sample {sample} (from {where}). Run it "
        "with no estimator to see whether the controller can hold the plant at all; if not, "
        f"lengthen the horizon, or ease the set-points and the input limits.{algebraic_hint(plant)}"
    )
