"""What comes before the first update: compiled code, splits and scaling."""

from __future__ import annotations

import functools
import importlib
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.metrics import limits
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer.model import Model
from nlox_ctrl.tape import runtime
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import Record, count_labels, describe
from nlox_ctrl.training.data.splits import Split, split
from nlox_ctrl.training.data.table import Table
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.compiled import fastmath
from nlox_ctrl.training.fit.descent import descend
from nlox_ctrl.training.fit.paper.split import paper_split
from nlox_ctrl.training.fit.regression import Objective, Regression
from nlox_ctrl.training.monitor import Monitor
from nlox_ctrl.training.plan import Plan


def load_backends(device: str, needs_torch: bool) -> AbstractContextManager[None]:
    """Import and compile what training needs, so that this does not eat a budget in seconds.

    Return the context in which to train.
    """
    for cause in _slow_paths():
        warnings.warn(cause, NloxWarning, stacklevel=3)
    series = importlib.import_module("nlox_ctrl.training.engines.series") if needs_torch else None
    if series is not None:
        series.check_device(device)
    _compile_kernels()
    return nullcontext() if series is None else series.one_thread()


def _slow_paths() -> list[str]:
    causes = []
    if not runtime.is_compiled():
        causes.append(
            "nlox_ctrl was installed without its C interpreter, so training and observers run "
            "about ten times slower, in numpy. Install a C compiler, then install nlox_ctrl again."
        )
    if fastmath.uncached and not _compile_kernels.cache_info().currsize:
        causes.append(
            "No folder can be written to cache the compiled kernels, so each new process spends "
            "about half a minute on compiling. Set NUMBA_CACHE_DIR to a folder that can."
        )
    return causes


@functools.cache
def _compile_kernels() -> None:
    shape, ones = Architecture(1, 1, 1, 1, 1, 1, 1), np.ones((2, 1), np.float32)
    table = Table(ones, ones, ones[:, 0].copy(), np.zeros(2, np.uint8))
    plan = Plan(batch=2, window=8, stride=1, boost=0.0, decay=0.0, balance=0.0, engine="compiled")
    context = Context(plan, np.random.default_rng(0), Monitor(steps=1))
    start, objective = shape.initial(context.rng, 1.0), Objective(np.ones(1), np.ones(1))
    descend(Regression(shape, start, (table, table), objective, context), 0.01, context.monitor)


def splits(records: list[Record], held: list[Record], folds: int, paper: bool) -> list[Split]:
    """Return the one split that validation runs give, or else the plan's."""
    if held:
        if not count_labels(held):
            raise NloxError("The validation runs hold no labels. Give runs with states in them.")
        return [Split(records, held)]
    if paper:
        return [paper_split(records)]
    found = split(records, folds)
    # Labels that lie close together can all fall into the gap beside a held-out block.
    return [s for s in found if count_labels(s.training)] or [Split(records, found[0].validation)]


def blank_model(
    first: Trajectory, records: list[Record], unused: list[Record], start: Model | None
) -> Model:
    """Return a model that has its scaling; from `start`, all of it, with wider training ranges."""
    groups = {}
    for key in "yux":
        arrays, others = ([getattr(r, key) for r in group] for group in (records, unused))
        if start is None or (key == "x" and not start.parts):
            names = getattr(first, f"{key}_names")
            groups[key] = describe(names, dict(first.units), arrays, others)
        else:
            old = getattr(start, key)
            low, high = limits([*arrays, *others, np.array([old.low, old.high])])
            groups[key] = replace(old, low=low, high=high)
    if start is None:
        return Model(groups["y"], groups["u"], groups["x"], (), np.zeros((0, len(first.x_names))))
    return replace(start, y=groups["y"], u=groups["u"], x=groups["x"], bands=None, alarms=None)
