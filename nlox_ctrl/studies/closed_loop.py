"""A plant, an estimator and a controller, simulated together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.control import MPC, Task
from nlox_ctrl.control.interrupts import deferred_interrupt
from nlox_ctrl.control.objective import places_of, signal_names, signals, stage_cost
from nlox_ctrl.control.task import known_names, schedule
from nlox_ctrl.control.upsets import placement
from nlox_ctrl.control.wiring import Wiring
from nlox_ctrl.errors import NloxError, whole
from nlox_ctrl.plants.integration import algebraic_hint, quietly
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.process import Process, Run
from nlox_ctrl.plants.simulation import run_of
from nlox_ctrl.shapes import Array, as_sample
from nlox_ctrl.studies.feedback import Feedback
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
    wiring, cost = Wiring(plant, model, task), stage_cost(plant, task)
    places_of(plant, task.limits)  # refuses a limit on a signal that the plant lacks
    samples, nu = task.samples, len(plant.inputs)
    steps = (placement(plant, list(task.disturbances)) @ schedule(task.disturbances, samples)).T
    process = Process(plant)
    run = _start(process, steps, whole("seed", seed, 0), x0)
    if estimator is None:
        feedback, truth = None, wiring.truth()
    else:
        feedback = Feedback(estimator, plant, controller, back_off)
        estimator_state = feedback.initial_state()

    initial = dict(zip(model.u_names, wiring.actuators.initial, strict=True))
    known = {name: task.known_inputs.get(name, initial[name]) for name in known_names(model, task)}
    targets = schedule(task.setpoints, samples)
    setpoints = dict(zip(task.setpoints, targets, strict=True))
    known_series = dict(zip(known, schedule(known, samples), strict=True))
    x_hat, status = np.empty((samples, len(model.states))), np.empty(samples, dtype=np.int64)
    margins: dict[str, float] = {}
    # Row k of `u` is the input that was applied until sample k.
    u = np.empty((samples + 1, nu))
    u[0] = wiring.actuators.initial[wiring.to_plant]
    run.begin(u[0])
    controller_state = controller.initial_state()
    for k in range(samples):
        y = run.read(k)
        if feedback is None:
            x_hat[k] = np.concatenate([run.x[k], run.p[k], steps[k, :nu], np.zeros(len(y))])[truth]
        else:
            x_hat[k], margins, estimator_state = feedback.step(estimator_state, y, u[k])
        more: dict[str, Any] = {"y": wiring.readings(y)} if controller._corrected else {}
        if known:
            more["forecast"] = _told(task, known_series, k, controller._samples)
        move, controller_state = controller.step(
            controller_state,
            x_hat[k],
            u[k, wiring.to_model],
            _told(task, setpoints, k, controller._samples),
            margins=margins,
            **more,
        )
        u[k + 1], status[k] = move.u[wiring.to_plant], move.status
        with deferred_interrupt(), quietly():
            sound = run.advance(k, u[k + 1])
        if not sound:
            raise _diverged(plant, run.x[k], k)

    acting, evaluate = _acting(process, u, run.w), signals(plant).map(samples)
    after = evaluate(run.states[1:].T, acting[1:].T, run.p.T)
    costs = cost.map(samples)(after, u[1:].T, np.diff(u, axis=0).T, targets)
    values = evaluate(run.x.T, acting[:-1].T, run.p.T).full()
    return LoopResult(
        run=run_of(plant, run.y, u[1:], run.x),
        costs=costs.full().ravel(),
        estimates=dict(zip(model.x_names, x_hat.T, strict=True)),
        signals=dict(zip(signal_names(plant), values, strict=True)),
        setpoints=setpoints,
        limits=task.limits,
        status=status,
    )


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
