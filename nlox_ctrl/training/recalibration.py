"""Bands and flags for weights that were changed outside `train`."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from nlox_ctrl.core.errors import NloxWarning
from nlox_ctrl.core.trajectory import Trajectory, as_runs
from nlox_ctrl.core.version import VERSION
from nlox_ctrl.observer import Observer
from nlox_ctrl.observer.model import Model
from nlox_ctrl.training import checks, preparation
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.declared import Declared
from nlox_ctrl.training.data.profile import Profile
from nlox_ctrl.training.data.records import as_records
from nlox_ctrl.training.data.splits import Split
from nlox_ctrl.training.fit import summary, supervised
from nlox_ctrl.training.fit.alarms import with_alarms
from nlox_ctrl.training.fit.candidates import Fold, errors
from nlox_ctrl.training.fit.guard import calibrated_guard
from nlox_ctrl.training.fit.limits import DEFAULT_FALSE_ALARMS
from nlox_ctrl.training.monitor import Monitor
from nlox_ctrl.training.plan import AMPLE, Plan

# What `info` said of the weights that there were before.
_OUTDATED = ("curve", "validation", "training", "prediction", "retraining")


def recalibrated(
    model: Model, origin: Observer, runs: Trajectory | Iterable[Trajectory]
) -> Observer:
    """Return `model`, which came from `origin`, calibrated on `runs`. Its ranges take them in."""
    runs = as_runs(runs)
    if origin.is_latent:
        runs = [_unlabelled(run) for run in runs]
    checks.check_start(origin, runs[0], "Calibrating the bands")
    checks.check_runs(runs, tuning=not origin.is_latent)
    declared = Declared.of(runs[0], None, None, model)
    inner = declared.inner(runs)
    records, latent_states = as_records(inner), model.x
    model = declared.attach(preparation.blank_model(inner[0], records, [], model), runs, model)
    # With few errors to learn from, the spread must not read the signals.
    few = Profile.of(records).evidence < AMPLE
    context = Context(Plan(folds=1, effort=1.0, refit=few), np.random.default_rng(0), Monitor())
    whole = Split(records, records)
    fold, rate = Fold.of(whole, context), origin.info.get("false_alarms", DEFAULT_FALSE_ALARMS)
    if model.guard is not None:
        guard = calibrated_guard(model, model.guard.predictor, whole, [fold.validation], rate)
        model = replace(model, guard=guard)
    info: dict[str, Any] = {key: v for key, v in origin.info.items() if key not in _OUTDATED}
    info |= {"version": VERSION, "validation_samples": sum(map(len, runs)), "warnings": []}
    if origin.is_latent:
        angles = model.angles and replace(model.angles, x=latent_states)
        model = replace(model, x=latent_states, angles=angles)
        return Observer(with_alarms(model, records, rate, context), origin.dt, info)
    # The spread is fitted on one half of the runs and scaled on the other, where there are enough.
    if not few and len(records) > 1:
        fold = Fold.of(Split(records[::2], records[1::2]), context)
    held_out = {"blend": errors(model, fold.validation)}
    model, facts = supervised.calibrate(model, [model], held_out, [fold], context)
    info |= {"validation": facts["validation"]}
    info["warnings"] = facts["warnings"] + summary.band_warnings(records, origin.x_names)
    for sentence in info["warnings"]:
        warnings.warn(sentence, NloxWarning, stacklevel=3)
    return Observer(with_alarms(model, records, rate, context), origin.dt, info)


def _unlabelled(run: Trajectory) -> Trajectory:
    """Return the run with no labels, which a latent observer has no use for."""
    names: dict[str, Any] = {"y_names": run.y_names, "u_names": run.u_names, "units": run.units}
    return Trajectory(run.y, run.u, dt=run.dt, **names)
