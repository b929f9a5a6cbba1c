"""Checks on what users hand to the report and to the plots."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nlox_ctrl.control.closed_loop import LoopResult
from nlox_ctrl.control.learned import LearnedController
from nlox_ctrl.control.trial import Trial
from nlox_ctrl.core.errors import NloxError, positive, unknown_name
from nlox_ctrl.core.trajectory import Trajectory, check_names
from nlox_ctrl.observer import Observer
from nlox_ctrl.studies.comparison import Comparison


def checked_observer(observer: Any) -> Observer:
    if not isinstance(observer, Observer):
        raise NloxError(
            f"observer must be a learned one, from nc.train or nc.load; got {_kind(observer)}."
        )
    return observer


def checked_comparison(comparison: Any) -> Comparison:
    if not isinstance(comparison, Comparison):
        raise NloxError(f"comparison must come from nc.compare; got {_kind(comparison)}.")
    return comparison


def checked_trial(controller: Any) -> Trial:
    if not isinstance(controller, LearnedController):
        raise NloxError(
            f"controller must come from nc.train_controller; got {_kind(controller)}. For an MPC, "
            "pass its observer, and results of nc.closed_loop as loops=."
        )
    return controller.trial


def checked_loops(loops: Any) -> dict[str, list[LoopResult]]:
    """Return a list of runs for each name, all of one task."""
    advice = 'loops must hold results of nc.closed_loop by name, such as {"learned": loop}'
    if not isinstance(loops, Mapping):
        raise NloxError(f"{advice}; got {_kind(loops)}.")
    check_names("loops", list(loops))
    listed = {name: list(v) if isinstance(v, list | tuple) else [v] for name, v in loops.items()}
    tasks = set()
    for name, runs in listed.items():
        for loop in runs:
            if not isinstance(loop, LoopResult):
                raise NloxError(f"{advice}; {name!r} is {_kind(loop)}.")
            levels = tuple((key, values.tobytes()) for key, values in loop.setpoints.items())
            tasks.add((len(loop.run), loop.run.u_names, levels, tuple(loop.limits), len(runs)))
    if len(tasks) > 1:
        raise NloxError(
            "The loops differ in their task or their number of runs, so their costs cannot be "
            "compared. Run each with the same controller and the same seeds."
        )
    return listed


def checked_tolerances(tolerances: Any, states: Sequence[str]) -> dict[str, float]:
    if not isinstance(tolerances, Mapping):
        raise NloxError(f"tolerances must be a dict by state name; got {tolerances!r}.")
    for name in tolerances:
        if name not in states:
            raise unknown_name("state in tolerances", name, states)
    return {name: positive(f"The tolerance of {name!r}", v) for name, v in tolerances.items()}


def check_held_out(
    runs: Sequence[Trajectory], test_runs: Sequence[Trajectory], kind: str = "Test"
) -> None:
    """Refuse a held-out run that is a training run, or a slice of one."""
    by_start = defaultdict(list)
    for run in runs:
        by_start[_start(run)].append(run)
    for number, test in enumerate(test_runs, start=1):
        copied = any(_equal(test, run) for run in by_start[_start(test)])
        if copied or any(np.shares_memory(_signals(test), _signals(run)) for run in runs):
            raise NloxError(
                f"{kind} run {number} is also among the training runs, so its errors would "
                "overrate the observer. Give other runs, or leave these out."
            )


def _signals(run: Trajectory) -> Any:
    return run.y if run.y_names else run.u


def _start(run: Trajectory) -> bytes:
    return run.y[:10].tobytes() + run.u[:10].tobytes()


def _equal(first: Trajectory, second: Trajectory) -> bool:
    pairs = (first.y, second.y), (first.u, second.u)
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _kind(value: object) -> str:
    return f"a {type(value).__name__}"
