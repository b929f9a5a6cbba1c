"""Runs that stand in for the old data, where an observer holds no excerpt of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.trajectory import Trajectory, with_values
from nlox_ctrl.observer import Observer
from nlox_ctrl.training.data.records import describe


def stand_ins(start: Observer, runs: Sequence[Trajectory]) -> list[Trajectory]:
    """Return the runs with the old signals' means and spreads, and the old estimates as labels.

    No plant gave these signals, so they serve to train on, and never to judge by.
    """
    # The guard would reject what no plant gives. It is needed only to fill gaps.
    gaps = any(np.isnan(run.y).any() for run in runs)
    model = replace(start.model, guard=start.model.guard if gaps else None, alarms=None)
    teacher = Observer(replace(model, bands=None, lab=None), start.dt, {})
    y, u = (_moved([getattr(r, key) for r in runs], getattr(start.signals, key)) for key in "yu")
    made = []
    for run, *signals in zip(runs, y, u, strict=True):
        labelled = ~np.isnan(run.x).all(axis=1, keepdims=True)
        x = np.where(labelled, teacher.run(*signals), np.nan)
        made.append(with_values(run, y=signals[0], u=signals[1], x=x))
    return made


def _moved(tables: list[Array], old: Channels) -> list[Array]:
    with np.errstate(invalid="ignore"):
        new = describe(old.names, {}, tables)
    moved = (
        old.restore((table - new.mean) / new.scale).clip(old.low, old.high) for table in tables
    )
    return [np.where(old.periods > 0, *pair) for pair in zip(tables, moved, strict=True)]
