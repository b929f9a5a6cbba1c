"""Hands complete runs to the paper's recipe, which knows nothing of gaps."""

from __future__ import annotations

import numpy as np

from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer.model import Model
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import Record
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.data.splits import Split
from nlox_ctrl.training.fit.candidates import Candidate
from nlox_ctrl.training.fit.paper import Goal, PaperDesign, fit_paper


def paper_candidate(
    model: Model,
    dt: float,
    split: Split,
    design: PaperDesign | None,
    context: Context,
    seed: int,
    checkpoint: PathLike | None,
) -> Candidate:
    training, validation = (
        [_filled(model, record, dt) for record in part]
        for part in (split.training, split.validation)
    )
    channels, design = (model.y, model.u, model.x), design or PaperDesign()
    filled = any(map(_has_gaps, split.training + split.validation))
    on_torch = context.plan.engine == "torch"
    goal = Goal(context.weights, context.penalty, model, context.device if on_torch else None)
    arguments = channels, design, context.monitor, seed, checkpoint, filled, goal
    part = fit_paper(training, validation, *arguments)
    terms = [(part, np.ones(len(model.x.names)))]
    return Candidate("paper", [terms], terms)


def _has_gaps(record: Record) -> bool:
    return bool(np.isnan(record.y).any() or np.isnan(record.u).any())


def _filled(model: Model, record: Record, dt: float) -> Trajectory:
    y, u, x = record.y, record.u, np.where(record.scored[:, None], record.x, np.nan)
    if _has_gaps(record):
        ops = model.recorder()
        sample = model.front(ops).sample
        played = Rows([record]).play(ops.finish(y=sample.y, u=sample.u), np.float64)
        y = played[:, : y.shape[1]] * model.y.scale + model.y.mean
        u = np.roll(played[:, y.shape[1] :], -1, axis=0) * model.u.scale + model.u.mean
    return Trajectory(
        y, u, x, dt, y_names=model.y.names, u_names=model.u.names, x_names=model.x.names
    )
