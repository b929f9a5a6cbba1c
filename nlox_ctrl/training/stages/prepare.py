"""The stages before the first update: checks, compiled code, the plan, scaling and splits."""

from __future__ import annotations

import functools
import importlib
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from nlox_ctrl.blocks.guard import Pacing
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.metrics import limits
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.tape import program
from nlox_ctrl.training import checks
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.candidates import Fold, training_rows
from nlox_ctrl.training.context import Context, working
from nlox_ctrl.training.data.declared import Declared
from nlox_ctrl.training.data.records import (
    Record,
    Split,
    as_records,
    count_labels,
    describe,
    split,
    thinned,
)
from nlox_ctrl.training.data.repeats import split_by_phase
from nlox_ctrl.training.data.segments import Table
from nlox_ctrl.training.data.vectors import unit_vectors
from nlox_ctrl.training.descent import descend
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.compiled import fastmath
from nlox_ctrl.training.job import Job
from nlox_ctrl.training.plan import Plan, Profile, default_steps, given, resolve, updates_a_second
from nlox_ctrl.training.regression import Objective, Regression

# A single fold holds out one part in this many. Several folds have at least the second number.
_ONE_IN, _FEWEST_PARTS = 10, 4


def check_request(job: Job) -> None:
    """Refuse what cannot be learned from, and warn of signals that look wrong."""
    request, first, start = job.request, job.runs[0], job.request.start
    checks.check_request(job.runs, request)
    job.old = None if start is None else start.model
    job.plan = checks.check_plan(request, first, validated=bool(job.held))
    declared = Declared.of(first, request.periods, request.bounds, job.old)
    vectors = unit_vectors(job.runs, request, declared.periods_of(first.x_names))
    job.declared = replace(declared, vectors=vectors)
    job.warn(job.declared.warnings(job.runs) + checks.copied_labels(job.runs))
    job.warn(checks.inputs_in_the_row_of_their_effect(job.runs))


def start_budget(job: Job) -> None:
    """Load the compiled code, and only then start the clock."""
    request, enter, names = job.request, job.cleanup.enter_context, job.runs[0].x_names
    enter(_load_backends(request.device, needs_torch=job.plan.engine == "torch" or not names))
    budget = Budget(request.seconds, request.steps)
    pool = enter(working(budget, request.progress))
    weights = checks.check_weights(request.weights, names, job.declared)
    rng = np.random.default_rng(request.seed)
    job.context = Context(job.plan, rng, budget, request.device, pool, weights, request.penalty)


def make_plan(job: Job) -> None:
    """Choose the runs that the budget can use, and fill in the plan from them."""
    job.settled = {*given(job.plan)}
    budget, is_default = job.context.budget, job.request.structure == "default"
    job.records, job.unused = as_records(job.declared.inner(job.runs)), []
    job.profile = profile = Profile.of(job.records)
    budget.updates_a_second = updates_a_second(profile, job.plan.engine)
    if is_default and not budget.bounded:
        budget.limit(default_steps(profile))
    steps = budget.expected_steps if budget.bounded else default_steps(profile)
    if is_default:
        # Preparing more labels than the updates can read would waste time.
        job.records, job.unused = thinned(job.records, 40 * max(steps, 1000), job.context.rng)
    tuning = job.old is not None and (bool(job.old.networks) or not profile.states)
    used = Profile.of(job.records) if job.unused else profile
    job.use(resolve(job.plan, used, steps, budget.seconds, tuning))


def scale_signals(job: Job) -> None:
    """Make a model that has its scaling alone; when going on, the old one with wider ranges."""
    [first] = job.declared.inner(job.runs[:1])
    blank = _blank_model(first, job.records, job.unused, job.old)
    readings = [~np.isnan(record.y) for record in job.records + job.unused]
    # Retraining adds no limit on the rate of readings to an observer that had none.
    pacing = Pacing.of(readings) if job.old is None or job.old.pacing else None
    job.model = replace(job.declared.attach(blank, job.runs, job.old), pacing=pacing)


def split_runs(job: Job, divide: Callable[[Job], list[Split]] | None = None) -> None:
    """Hold data out: the user's validation runs, or else as the plan's folds or `divide` say."""
    held = as_records(job.declared.inner(job.held))
    if held and not count_labels(held):
        raise NloxError("The validation runs hold no labels. Give runs with states in them.")
    job.splits = [Split(job.records, held)] if held else (divide or _into_folds)(job)
    job.use(replace(job.plan, folds=len(job.splits)))


def _into_folds(job: Job) -> list[Split]:
    folds, period = job.plan.folds, job.profile.period
    parts = _ONE_IN if folds == 1 else max(folds, _FEWEST_PARTS)
    found = (
        split_by_phase(job.records, period, parts, folds)
        if period
        else split(job.records, parts, folds)
    )
    # Labels that lie close together can all fall into the gap beside a held-out block.
    usable = [each for each in found if count_labels(each.training)]
    return usable or [Split(job.records, found[0].validation)]


def cut_segments(job: Job) -> None:
    """Cut each split into segments that start cold."""
    job.folds = [Fold.of(each, job.context) for each in job.splits]
    job.rows = job.folds[0].training


def join_folds(job: Job) -> None:
    """Give what is refitted all the rows. Beside validation runs, the one fold has them already."""
    if job.plan.refit and not job.held:
        job.rows = training_rows(job.records, job.context)


def _load_backends(device: str, needs_torch: bool) -> AbstractContextManager[None]:
    """Import and compile what training needs, so that this does not count against `seconds`.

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
    if not program.is_compiled():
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
    context = Context(plan, np.random.default_rng(0), Budget(steps=1))
    start, objective = shape.initial(context.rng, 1.0), Objective(np.ones(1), np.ones(1))
    descend(Regression(shape, start, (table, table), objective, context), 0.01, context.budget)


def _blank_model(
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
    return replace(start, y=groups["y"], u=groups["u"], x=groups["x"], bands=None, monitor=None)
