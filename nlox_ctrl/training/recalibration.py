"""Bands and flags for weights that were changed outside `train`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from nlox_ctrl.blocks.calibration import with_gate
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.matching import with_timing
from nlox_ctrl.core.timing import check_even
from nlox_ctrl.core.trajectory import Trajectory, as_runs, with_values
from nlox_ctrl.core.version import VERSION
from nlox_ctrl.observer import Observer
from nlox_ctrl.training import checks
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.candidates import Fold, errors
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.declared import Declared
from nlox_ctrl.training.data.records import Split, as_records
from nlox_ctrl.training.job import DEFAULT_FALSE_ALARMS, Job, Request
from nlox_ctrl.training.plan import AMPLE, Plan, Profile
from nlox_ctrl.training.recipes import CALIBRATE
from nlox_ctrl.training.stages.monitor import set_monitor
from nlox_ctrl.training.stages.prepare import cut_segments, scale_signals
from nlox_ctrl.training.stages.summary import band_warnings

# What `info` said of the weights that there were before.
_OUTDATED = ("curve", "validation", "training", "prediction", "retraining")


def recalibrated(
    model: Model, origin: Observer, runs: Trajectory | Iterable[Trajectory]
) -> Observer:
    """Return `model`, which came from `origin`, with its bands and ranges set on `runs`."""
    runs = as_runs(runs)
    if not origin.dt_range:
        check_even("The observer", origin.dt, runs)
    runs = with_timing(origin, runs)
    if origin.is_latent:
        runs = [with_values(run, x=run.x[:, :0], x_names=()) for run in runs]
    checks.check_start(origin, runs[0], "Calibrating the bands")
    checks.check_runs(runs, tuning=not origin.is_latent)
    rate = origin.info.get("false_alarms", DEFAULT_FALSE_ALARMS)
    job = Job(runs, [], Request(start=origin, false_alarms=rate))
    job.old, job.declared = model, Declared.of(runs[0], None, None, model)
    job.records, job.unused = as_records(job.declared.inner(runs)), []
    kept = {key: value for key, value in origin.info.items() if key not in _OUTDATED}
    job.info = kept | job.info | {"version": VERSION, "validation_samples": sum(map(len, runs))}
    bands = [_keep_latent_states] if origin.is_latent else [_measure_errors, *CALIBRATE]
    return job.run([scale_signals, _calibrate_guard, *bands, set_monitor]).result()


def _calibrate_guard(job: Job) -> None:
    """All the runs are new to the weights, so all are held out."""
    # With few errors to learn from, the spread must not read the signals.
    scarce, former = Profile.of(job.records).evidence < AMPLE, job.info.get("plan") or {}
    job.plan = Plan(folds=1, effort=1.0, refit=scarce, spread=former.get("spread", 16))
    job.context = Context(job.plan, np.random.default_rng(0), Budget())
    job.splits = [Split(job.records, job.records)]
    cut_segments(job)
    inner, healthy = replace(job.model, angles=None), [(r.y, r.u) for r in job.records]
    job.model = replace(job.model, guard=with_gate(inner, healthy).guard)


def _measure_errors(job: Job) -> None:
    records = job.records
    # The spread is fitted on one half of the runs and scaled on the other, where there are enough.
    if not job.plan.refit and len(records) > 1:
        job.folds = [Fold.of(Split(records[::2], records[1::2]), job.context)]
    job.by_fold, job.held_out = [job.model], {"blend": errors(job.model, job.folds[0].validation)}
    job.warn(band_warnings(records, job.model.signals.x.names))


def _keep_latent_states(job: Job) -> None:
    """The runs have no states to scale, so the latent ones stay as they were."""
    assert job.old is not None
    angles = job.model.angles and replace(job.model.angles, x=job.old.x)
    job.model = replace(job.model, x=job.old.x, angles=angles)
