"""`train_controller`: a policy through the closed loop, an observer of that loop, and a trial."""

from __future__ import annotations

import functools
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from nlox_ctrl.control.law import ControlLaw
from nlox_ctrl.control.learned import LearnedController
from nlox_ctrl.control.policy import Policy
from nlox_ctrl.control.scenarios import Operation, Scenarios, features_for
from nlox_ctrl.control.task import Task, occasional_upsets
from nlox_ctrl.core.errors import NloxError, NloxWarning, positive, whole
from nlox_ctrl.core.text import listing
from nlox_ctrl.export.c_size import least_flash
from nlox_ctrl.observer import Observer
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.simulation import simulate_runs
from nlox_ctrl.plants.timing import timed
from nlox_ctrl.tape.symbolic import Unsupported
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.context import Context, working
from nlox_ctrl.training.flash import TooLarge, shortened
from nlox_ctrl.training.plan import Plan, given
from nlox_ctrl.training.policy import PolicyTraining
from nlox_ctrl.training.train import train

_STEPS = 3000
_POLICY: dict[str, Any] = {"stages": 2, "filters": 8, "pairs": 2, "hidden": 16, "depth": 2}
_POLICY |= {"width": 20, "flash": 0, "memory": 100, "window": 200}
_POLICY |= {"rate": 8e-3, "boost": 0.1, "decay": 0.0}
_OBSERVER = Plan(guard=8, spread=4, folds=1, members=1, refit=False, pairs=0, excerpt=0)
_SMALL_OBSERVER = replace(_OBSERVER, stages=1, filters=8, hidden=12, depth=1, width=16)
_RUNS, _SAMPLES, _TOLERANCE = 100, 300, 1e-6
_ADVICE = (
    "Train it for longer, or with a longer window or a larger network in the plan, or use nc.MPC."
)


def train_controller(
    plant: Plant,
    task: Task,
    seed: int = 0,
    seconds: float | None = None,
    steps: int | None = None,
    plan: Plan | None = None,
    *,
    progress: bool | None = None,
) -> LearnedController:
    """Learn a `Controller` that needs no solver: one small network from the readings to the move.

    It is trained through the plant's equations, with their noise and their ranges of parameters,
    and the task's disturbances. It then runs beside the MPC. The outcome is printed, and kept as
    its `trial`. A loop that is unstable, or costs twice as much as the MPC's, raises `NloxError`.

    Args:
        plant: The model. Give each uncertain parameter its bounds.
        task: As for the MPC. In service, set-points may go beyond the task's own by a quarter of
            their range.
        seed: With `steps`, or with no budget, the same seed repeats the result exactly.
        seconds: Train for about this long, not counting compilation and the trial.
        steps: Make this many updates; 3,000 by default.
        plan: Other values for `stages`, `filters`, `pairs`, `hidden`, `depth`, `width`, `memory`,
            `window`, `rate`, `boost` or `decay`. With `flash`, the C export takes its small and
            slower form, and fits so many bytes on a Cortex-M4.
        progress: Whether to show a bar; by default on a terminal. False also prints no trial.

    Examples:
        >>> controller = nc.train_controller(plant, task, steps=400)
    """
    if not isinstance(plant, Plant) or not isinstance(task, Task):
        raise NloxError("Call train_controller(plant, task) with an nc.Plant and an nc.Task.")
    if timed(plant) is not plant:
        raise NloxError(
            f"A learned controller needs even samples and fixed delays, which {plant.name!r} does "
            "not have. Use nc.MPC with a filter or an observer."
        )
    seed, plan = whole("seed", seed, 0), _resolved(plan)
    seconds = None if seconds is None else positive("seconds", seconds)
    steps = whole("steps", steps) if steps is not None else None if seconds else _STEPS
    if task.preview:
        warnings.warn(
            "A learned controller cannot use the task's preview, so it acts on the present values "
            "alone. Where looking ahead matters, use nc.MPC.",
            NloxWarning,
            stacklevel=2,
        )
    law = ControlLaw(plant, task)
    scenarios = Scenarios(law, features_for(law), plan.window)
    try:
        training = PolicyTraining(scenarios, plan)
    except Unsupported as operation:
        raise NloxError(
            f"A controller cannot be trained through {operation}, in the equations or the costs of "
            f"{plant.name!r}. Write that part with CasADi's own operations, or use nc.MPC."
        ) from None
    budget = Budget(seconds, steps)
    with working(budget, progress, "Training the controller") as pool:
        context = Context(plan, np.random.default_rng(seed), budget, pool=pool)
        policy = training.fit(context.phase(0.65 if seconds and not steps else 1.0))
    if plan.flash:
        policy = replace(policy, network=shortened(policy.network))
    controller = LearnedController(_observer(scenarios, policy, seed, context), plant, task, policy)
    if plan.flash and least_flash(controller.record()) > plan.flash:
        raise _too_large(plan)
    controller.trial.judge(_ADVICE)
    controller.info["controller"] = {
        "plan": given(plan),
        "steps": budget.steps_done,
        "curve": budget.curve,
        "trial": controller.trial.to_dict(),
    }
    if progress is not False:
        print(controller.trial)
    return controller


def _resolved(plan: Plan | None) -> Plan:
    if not isinstance(plan, Plan | None):
        raise NloxError(f"plan must be an nc.Plan; got {type(plan).__name__}.")
    chosen, usual = given(plan or Plan()), _POLICY
    if others := [name for name in chosen if name not in usual]:
        raise NloxError(
            f"A controller's plan has no {listing(others)}. It takes {', '.join(usual)}."
        )
    pairs = min(usual["pairs"], (usual | chosen)["filters"] // 2)
    return Plan(**usual | {"pairs": pairs} | chosen)


def _observer(scenarios: Scenarios, policy: Policy, seed: int, context: Context) -> Observer:
    """Learn the estimate and the status from runs under the policy."""
    plant, task = scenarios.law.plant, scenarios.law.task
    maker = functools.partial(Operation, scenarios, policy.function(scenarios.law._actuators))
    upsets = occasional_upsets(plant, task.disturbances)
    runs = simulate_runs(plant, _RUNS, _SAMPLES, seed, None, _TOLERANCE, maker, upsets)
    if sum(map(len, runs)) < _RUNS * _SAMPLES / 4:
        raise NloxError(f"The learned controller is refused: it loses the plant. {_ADVICE}")
    budget, flash, plan = context.budget, context.plan.flash, _SMALL_OBSERVER
    if flash:
        tape = policy.tape(scenarios.law._actuators)
        # An export needs a status, and any output serves for the count.
        left = flash - least_flash(replace(tape, outputs={**tape.outputs, "status": 0}))
        plan = replace(_OBSERVER, stages=1, depth=1, flash=max(left, 1))
    with warnings.catch_warnings():
        # The user did not make these runs, and cannot act on warnings about them.
        warnings.simplefilter("ignore", NloxWarning)
        try:
            return train(
                [run for run in runs if len(run) > 1],
                seed=seed,
                seconds=budget.until(1.0),
                steps=budget.steps and 2 * budget.steps,
                plan=plan,
                progress=False,
            )
        except TooLarge:
            raise _too_large(context.plan) from None


def _too_large(plan: Plan) -> NloxError:
    return NloxError(
        f"The policy, its observer and its status do not fit {plan.flash:,} bytes of flash. Allow "
        "more, or give the plan fewer stages, or a smaller hidden or width."
    )
