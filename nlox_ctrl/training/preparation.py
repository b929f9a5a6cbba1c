"""What comes before the first update: compiled code, splits and scaling."""

from __future__ import annotations

import functools
import importlib
from dataclasses import replace

import numpy as np

from nlox_ctrl.errors import NloxError
from nlox_ctrl.metrics import limits
from nlox_ctrl.observer import Observer
from nlox_ctrl.observer.model import Model
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data import records as runs
from nlox_ctrl.training.data.records import Record, Split
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.compiled.batches import Table
from nlox_ctrl.training.engines.compiled.fastmath import f32
from nlox_ctrl.training.fit.descent import Recipe, descend
from nlox_ctrl.training.fit.regression import Regression
from nlox_ctrl.training.monitor import Monitor
from nlox_ctrl.trajectory import Trajectory


def load_backends(device: str, needs_torch: bool) -> None:
    """Import and compile what training needs, so that this does not eat a budget in seconds."""
    if device != "cpu" or needs_torch:
        importlib.import_module("nlox_ctrl.training.engines.autograd").check_device(device)
    _compile_kernels()


@functools.cache
def _compile_kernels() -> None:
    shape, ones = Architecture(1, 1, 1, 1, 1, 1, 1), np.ones((2, 1), f32)
    table = Table(ones, ones, ones[:, 0].copy(), np.zeros(2, np.uint8))
    context = Context(np.random.default_rng(0), Monitor(steps=1), "cpu", None)
    problem = Regression(shape, (table, table), np.ones(1), np.ones(1), Recipe(), context)
    descend(problem, shape.initial(context.rng, 1.0), Recipe(), context.monitor)


def splits(records: list[Record], held: list[Record], single: bool) -> list[Split]:
    """Return one split where data is plentiful or validation runs are given, else several."""
    if held:
        if not runs.count_labels(held):
            raise NloxError("The validation runs hold no labels. Give runs with states in them.")
        return [Split(records, held)]
    if runs.plentiful(records):
        return runs.split(records, runs.HELD_OUT_ONE_IN, 1)
    return runs.split(records, runs.FOLDS, 1 if single or not records[0].x.shape[1] else runs.FOLDS)


def blank_model(
    first: Trajectory, records: list[Record], unused: list[Record], start: Observer | None
) -> Model:
    """Return a model that has its scaling; from `start`, all of it, with wider training ranges."""
    groups = {}
    for key in "yux":
        arrays, others = ([getattr(r, key) for r in group] for group in (records, unused))
        if start is None or (key == "x" and start.is_latent):
            names = getattr(first, f"{key}_names")
            groups[key] = runs.describe(names, dict(first.units), arrays, others)
        else:
            old = getattr(start.signals, key)
            low, high = limits([*arrays, *others, np.array([old.low, old.high])])
            groups[key] = replace(old, low=low, high=high)
    if start is None:
        return Model(groups["y"], groups["u"], groups["x"], (), np.zeros((0, len(first.x_names))))
    return replace(start.model, y=groups["y"], u=groups["u"], x=groups["x"], bands=None)
