"""Each way to train an observer, as a list of stages. A stage reads a `Job`, and adds to it."""

from __future__ import annotations

from functools import partial

from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.paper.training import fit_paper_structure, paper_split
from nlox_ctrl.training.job import Job, Request, Stage
from nlox_ctrl.training.retraining.review import review_retraining
from nlox_ctrl.training.retraining.route import choose_replay, keep_excerpt
from nlox_ctrl.training.stages.bands import fit_bands, fit_lab_feedback
from nlox_ctrl.training.stages.blend import blend
from nlox_ctrl.training.stages.guard import fit_guard
from nlox_ctrl.training.stages.linear import fit_linear, read_out_latent
from nlox_ctrl.training.stages.memory import add_memory
from nlox_ctrl.training.stages.monitor import set_monitor
from nlox_ctrl.training.stages.networks import fit_networks
from nlox_ctrl.training.stages.prepare import (
    check_request,
    cut_segments,
    join_folds,
    make_plan,
    scale_signals,
    split_runs,
    start_budget,
)
from nlox_ctrl.training.stages.sizing import shorten_weights, size_guard
from nlox_ctrl.training.stages.summary import describe, score_model


def _fit_latent_model(job: Job) -> None:
    # Only this stage always needs PyTorch, which takes seconds to import.
    from nlox_ctrl.training.unlabelled.stage import fit_latent_model

    fit_latent_model(job)


PREPARE: list[Stage] = [check_request, choose_replay, start_budget, make_plan, scale_signals]
GUARD: list[Stage] = [size_guard, fit_guard, cut_segments]
SOLVE: list[Stage] = [join_folds, add_memory, fit_linear]
CALIBRATE: list[Stage] = [shorten_weights, score_model, fit_bands, fit_lab_feedback]
CLOSE: list[Stage] = [set_monitor, review_retraining, keep_excerpt, describe]

DEFAULT: list[Stage] = [
    *PREPARE,
    split_runs,
    *GUARD,
    *SOLVE,
    read_out_latent,
    fit_networks,
    blend,
    *CALIBRATE,
    *CLOSE,
]
LINEAR: list[Stage] = [*PREPARE, split_runs, *GUARD, *SOLVE, blend, *CALIBRATE, *CLOSE]
PAPER: list[Stage] = [
    *PREPARE,
    partial(split_runs, divide=paper_split),
    *GUARD,
    fit_paper_structure,
    blend,
    *CALIBRATE,
    *CLOSE,
]
UNLABELLED: list[Stage] = [*PREPARE, split_runs, *GUARD, _fit_latent_model, *CLOSE]


def learn(runs: list[Trajectory], held: list[Trajectory], request: Request) -> Observer:
    """Train an observer by the recipe that suits the runs and the request."""
    recipe = (
        PAPER
        if request.structure == "paper"
        else LINEAR
        if request.structure == "linear"
        else DEFAULT
    )
    return Job(runs, held, request).run(recipe if runs[0].x_names else UNLABELLED).result()
