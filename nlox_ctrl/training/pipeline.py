"""`train`: checks what it is given, and runs the phases in order."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nlox_ctrl.errors import NloxError, NloxWarning, positive, unknown_name, whole
from nlox_ctrl.files import PathLike
from nlox_ctrl.observer import Observer
from nlox_ctrl.observer.model import Model
from nlox_ctrl.threads import thread_count
from nlox_ctrl.training import preparation, sizing
from nlox_ctrl.training.checks import check_runs, check_start
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import (
    Record,
    Split,
    as_records,
    count_labels,
    plentiful,
    thinned,
)
from nlox_ctrl.training.fit import summary, supervised
from nlox_ctrl.training.fit.candidates import Fold
from nlox_ctrl.training.fit.guard import fit_guard
from nlox_ctrl.training.fit.paper import PaperDesign
from nlox_ctrl.training.fit.paper.candidate import paper_candidate
from nlox_ctrl.training.monitor import Monitor
from nlox_ctrl.trajectory import Trajectory, as_runs
from nlox_ctrl.version import VERSION

STRUCTURES = ("default", "linear", "paper")
_GUARD_SHARE = 0.15


def train(
    runs: Trajectory | Iterable[Trajectory],
    *,
    seed: int = 0,
    seconds: float | None = None,
    steps: int | None = None,
    structure: str = "default",
    design: PaperDesign | None = None,
    start: Observer | None = None,
    validation: Trajectory | Iterable[Trajectory] | None = None,
    device: str = "cpu",
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Observer:
    """Learn an observer. Ctrl-C ends the training early, with the best weights so far.

    Args:
        runs: Runs of any lengths, with NaN for missing values. With no states `x`, the result is
            a latent observer with a model that predicts the outputs.
        seed: With `steps`, or with no budget, the same seed repeats the result exactly.
        seconds: Spend about this much wall time, not counting imports and compilation.
        steps: Make this many updates, or fewer where little data overfits early. With no budget,
            their number follows the size of the data.
        structure: "default"; "linear", a ridge read-out of filters; or "paper", NLOX to the letter.
        design: The settings of the paper's structure.
        start: An observer to go on from. Labels given to a latent one attach states to it.
        validation: Runs to choose weights and calibrate on. By default some of `runs` are held out.
        device: "cpu" uses compiled kernels. Any other PyTorch device uses autograd there.
        checkpoint: A file in which the paper's structure saves its progress, and resumes from.
        progress: Whether to show a bar. By default it shows on a terminal or in a notebook.
    """
    given = as_runs(runs)
    held = [] if validation is None else as_runs(validation, "validation")
    first = as_runs(given + held)[0]
    _check_settings(first, structure, design, start, checkpoint)
    if start is not None:
        check_start(start, first)
    check_runs(given, tuning=start is not None and not start.is_latent)
    rng = np.random.default_rng(whole("seed", seed, 0))
    seconds = None if seconds is None else positive("seconds", seconds)
    steps = None if steps is None else whole("steps", steps)
    preparation.load_backends(device, needs_torch=not first.x_names or structure == "paper")

    monitor = Monitor(seconds, steps)
    # The kernels keep two cores busy themselves; threads inside their small products only wait.
    with monitor.watching(progress), threadpool_limits(1, "blas"), ThreadPoolExecutor(1) as pool:
        context = Context(rng, monitor, device, pool if thread_count() > 1 else None)
        records = as_records(given)
        plenty = bool(held) or plentiful(records)
        unused: list[Record] = []
        if structure == "default":
            if not monitor.bounded:
                monitor.plan(sizing.default_steps(count_labels(records), not first.x_names, plenty))
            records, unused = thinned(records, sizing.useful_labels(monitor.expected_steps), rng)
        model = preparation.blank_model(first, records, unused, start)
        splits = preparation.splits(records, as_records(held), structure == "paper")
        profile = sizing.Profile.of(records, plenty)
        model = _guarded(model, splits[0], profile, context)
        folds = [Fold.of(split, rng) for split in splits]
        if not first.x_names:
            from nlox_ctrl.training.fit.latent import fit_latent

            model, facts = fit_latent(model, folds[0], profile, context.phase(1.0))
        else:
            if structure == "paper":
                fitted = [
                    paper_candidate(model, first.dt, splits[0], design, monitor, seed, checkpoint)
                ]
            else:
                linear = structure == "linear"
                fitted = supervised.fit_candidates(model, records, folds, profile, context, linear)
            model, facts = supervised.finish(model, fitted, folds, profile, rng)

    info: dict[str, Any] = {"version": VERSION, "structure": structure, "seed": int(seed)}
    info |= _provenance(model, splits, monitor) | facts
    for sentence in info["warnings"]:
        warnings.warn(sentence, NloxWarning, stacklevel=2)
    return Observer(model, first.dt, info)


def _check_settings(
    run: Trajectory,
    structure: str,
    design: PaperDesign | None,
    start: Observer | None,
    checkpoint: PathLike | None,
) -> None:
    if structure not in STRUCTURES:
        raise unknown_name("structure", structure, STRUCTURES)
    if not isinstance(design, PaperDesign | None):
        raise NloxError(f"design must be an nc.PaperDesign(...); got {design!r}.")
    if structure != "paper" and (design is not None or checkpoint is not None):
        raise NloxError(
            "design and checkpoint belong to structure='paper'. For the default structure, Ctrl-C "
            "keeps the best weights, and start= goes on from a saved observer."
        )
    if structure != "default" and (start is not None or not run.x_names):
        raise NloxError(
            f"structure={structure!r} trains afresh on labelled states. "
            "Use the default structure to fine-tune, or to learn with no states."
        )


def _guarded(model: Model, split: Split, profile: sizing.Profile, context: Context) -> Model:
    # A latent model was trained behind its guard, and on more data than the labels that follow.
    if not model.y.names or (model.latent is not None and model.x.names):
        return model
    phase = context.phase(_GUARD_SHARE, recording=False)
    if phase.monitor.seconds is None:
        phase.monitor.plan(sizing.guard_steps(context.monitor.steps))
    return replace(model, guard=fit_guard(model, split, profile.memory, phase))


def _provenance(model: Model, splits: Sequence[Split], monitor: Monitor) -> dict[str, Any]:
    held = [record for split in splits for record in split.validation]
    return {
        "steps": monitor.steps_done,
        "seconds": monitor.elapsed,
        "interrupted": monitor.interrupted,
        "parameters": summary.count_weights(model.parts or model.latent),
        "training_samples": sum(int(record.scored.sum()) for record in splits[0].training),
        "validation_samples": sum(int(record.scored.sum()) for record in held),
        "curve": monitor.curve,
        "warnings": summary.band_warnings(held, model.x.names) if model.bands else [],
    }
