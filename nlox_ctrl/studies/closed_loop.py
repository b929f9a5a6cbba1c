"""A plant, an estimator and a controller, simulated together."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.control import MPC, Task
from nlox_ctrl.control.actuators import Actuators
from nlox_ctrl.control.augmentation import offset_name
from nlox_ctrl.control.disturbed_runs import placement
from nlox_ctrl.control.interrupts import deferred_interrupt
from nlox_ctrl.control.objective import signal_names, signals, stage_cost
from nlox_ctrl.control.task import schedule
from nlox_ctrl.errors import NloxError, whole
from nlox_ctrl.matching import places
from nlox_ctrl.plants.integration import DIVERGED, flow, quietly
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.simulation import run_of
from nlox_ctrl.shapes import Array, as_sample
from nlox_ctrl.studies.feedback import Feedback, check_dt
from nlox_ctrl.studies.loop_result import LoopResult


def closed_loop(
    plant: Plant,
    controller: MPC,
    estimator: Any = None,
    *,
    seed: int = 0,
    x0: ArrayLike | None = None,
    back_off: float | None = None,
) -> LoopResult:
    """Run the controller's task on `plant`, with feedback through `estimator`.

    Args:
        plant: The true plant. It may differ from the controller's model, even in its states;
            signals are matched by name.
        controller: The MPC, which holds the task.
        estimator: Any estimator; an .nlox, .onnx or .casadi file; an onnxruntime session; or a
            CasADi function. With None, the controller is given the true state.
        seed: Fixes the first state, the parameters and all noise, whatever the estimator.
        x0: The first state, instead of a drawn one.
        back_off: Stay inside the soft limits by the observer's band at this level, such as 0.9.
    """
    if not isinstance(plant, Plant) or not isinstance(controller, MPC):
        raise NloxError("Call closed_loop(plant, controller, ...) with an nc.Plant and an nc.MPC.")
    if estimator is None and back_off is not None:
        raise NloxError("back_off needs an nc.Observer that has error bands.")
    model, task = controller.plant, controller.task
    check_dt("controller's model", model.dt, plant)
    to_model = places(model.u_names, plant.u_names, "The controller sets", "input of the plant")
    to_plant = places(plant.u_names, model.u_names, "The plant needs", "input of the controller")
    cost, advance = stage_cost(plant, task), flow(plant)
    signals(plant, task.limits)  # refuses a limit on a signal that the plant lacks
    upsets = _Upsets.draw(plant, task, whole("seed", seed, 0), x0)
    if estimator is None:
        feedback, truth = None, _truth_columns(plant, model)
    else:
        feedback = Feedback(estimator, plant, controller, back_off)
        estimator_state = feedback.initial_state()

    samples = task.samples
    targets = schedule(task.setpoints, samples)
    setpoints = dict(zip(task.setpoints, targets, strict=True))
    x, u = np.empty((samples + 1, len(plant.states))), np.empty((samples + 1, len(plant.inputs)))
    y, x_hat = np.empty((samples, len(plant.outputs))), np.empty((samples, len(model.states)))
    status = np.empty(samples, dtype=np.int64)
    margins: dict[str, float] = {}
    # Row k of `u` is the input that led to row k of `x`.
    x[0], u[0] = upsets.x0, Actuators.of(model, task).initial[to_plant]
    controller_state = controller.initial_state()
    for k in range(samples):
        y[k] = plant.h(x[k], upsets.p[k]).full().ravel() + upsets.sensor_noise[k]
        if feedback is None:
            x_hat[k] = np.r_[x[k], upsets.p[k], upsets.input_steps[k], np.zeros(len(y[k]))][truth]
        else:
            x_hat[k], margins, estimator_state = feedback.step(estimator_state, y[k], u[k])
        now = {name: levels[k] for name, levels in setpoints.items()}
        move, controller_state = controller.step(
            controller_state, x_hat[k], u[k, to_model], now, margins=margins
        )
        u[k + 1], status[k] = move.u[to_plant], move.status
        applied = u[k + 1] + upsets.input_steps[k] + upsets.input_noise[k]
        x[k + 1] = _next_state(plant, advance, x[k], applied, upsets.p[k], k)

    costs = cost.map(samples)(x[1:].T, u[1:].T, np.diff(u, axis=0).T, targets, upsets.p.T)
    values = signals(plant, signal_names(plant)).map(samples)(x[:-1].T, upsets.p.T).full()
    return LoopResult(
        run=run_of(plant, y, u[1:], x[:-1]),
        costs=costs.full().ravel(),
        estimates=dict(zip(model.x_names, x_hat.T, strict=True)),
        signals=dict(zip(signal_names(plant), values, strict=True)),
        setpoints=setpoints,
        limits=task.limits,
        status=status,
    )


@dataclass(frozen=True, eq=False)
class _Upsets:
    """All that happens to the plant, drawn beforehand so that every estimator meets the same."""

    x0: Array
    p: Array
    input_steps: Array
    input_noise: Array
    sensor_noise: Array

    @classmethod
    def draw(cls, plant: Plant, task: Task, seed: int, x0: ArrayLike | None) -> _Upsets:
        rng, nu = np.random.default_rng(seed), len(plant.inputs)
        first, p = plant.draw_initial_state(rng), plant.draw_parameters(rng)
        first = first if x0 is None else as_sample("x0", x0, plant.x_names)
        if not np.isfinite(first).all():
            raise NloxError(f"x0 must be finite; got {first}.")
        steps = (
            placement(plant, list(task.disturbances)) @ schedule(task.disturbances, task.samples)
        ).T
        sizes: Any = [entry.disturbance for entry in plant.inputs] + [
            o.noise for o in plant.outputs
        ]
        noise = rng.normal(size=(task.samples, len(sizes))) * sizes
        return cls(first, p + steps[:, nu:], steps[:, :nu], noise[:, :nu], noise[:, nu:])


def _truth_columns(plant: Plant, model: Plant) -> Any:
    """Find the model's states among the plant's states, parameters and offsets."""
    offsets = [offset_name(name) for name in plant.u_names + plant.y_names]
    known = [*plant.x_names, *plant.p_names, *offsets]
    for name in model.x_names:
        if name not in known:
            raise NloxError(
                f"The controller's model has the state {name!r}, which {plant.name!r} lacks, so "
                "there is no true state to give it. Pass an estimator."
            )
    return [known.index(name) for name in model.x_names]


def _next_state(plant: Plant, advance: Any, x: Array, u: Array, p: Array, sample: int) -> Array:
    with deferred_interrupt(), contextlib.suppress(RuntimeError), quietly():
        following = advance(x, u, p).full().ravel()
        if (np.abs(following) < DIVERGED).all():
            return following
    where = ", ".join(f"{name}={value:.4g}" for name, value in zip(plant.x_names, x, strict=True))
    raise NloxError(
        f"The closed loop on {plant.name!r} diverged at sample {sample} (from {where}). Run it "
        "with no estimator to see whether the controller can hold the plant at all; if not, "
        "lengthen the horizon, or ease the set-points and the input limits."
    )
