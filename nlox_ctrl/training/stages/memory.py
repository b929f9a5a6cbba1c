"""Settles what a new model reads beside its signals. A linear fit on unseen rows decides."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nlox_ctrl.blocks import sphere
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.training import flash
from nlox_ctrl.training.job import Job
from nlox_ctrl.training.memory.delays import find_delays
from nlox_ctrl.training.memory.frames import fit_frame
from nlox_ctrl.training.memory.resonators import find_resonators
from nlox_ctrl.training.memory.search import WORTHWHILE, Search
from nlox_ctrl.training.plan import Plan


def add_memory(job: Job) -> None:
    """Give the model rotating filters and delay lines, and say whether it reads gaps."""
    if job.old is not None:
        return
    model = _with_frames(job)
    search = Search(model, job.rows)
    delays = find_delays(search, job.plan.dead_time)
    search = Search(replace(model, delays=delays), job.rows) if delays else search
    if resonators := find_resonators(search):
        # Delay lines may have stood in for them.
        model = replace(model, rotating=(*model.rotating, resonators))
        delays = find_delays(Search(model, job.rows), job.plan.dead_time)
    job.model = _within_flash(replace(model, delays=delays, reads_gaps=job.plan.gaps > 0), job.plan)


def _within_flash(model: Model, plan: Plan) -> Model:
    """Drop memory, the least useful first, until a linear observer of it fits."""
    choices = [replace(model, delays=model.delays[:n]) for n in range(len(model.delays), -1, -1)]
    for count in reversed(range(len(model.rotating))):
        choices.append(replace(model, delays=(), rotating=model.rotating[:count]))
    found = flash.first(choices, lambda each: flash.fits(flash.with_any_linear(each, 1), plan))
    return found or replace(choices[-1], reads_gaps=False)


def _with_frames(job: Job) -> Model:
    model, x = job.model, job.model.signals.x
    for at in sphere.places(x.vectors, len(x.names) + int(np.count_nonzero(x.periods))):
        if frame := fit_frame(model, at, job.rows, job.context):
            wider = replace(model, rotating=(*model.rotating, frame))
            further = Search(wider, job.rows).features[:, -frame.size :]
            model = wider if Search(model, job.rows).gain(further) < WORTHWHILE else model
    return model
