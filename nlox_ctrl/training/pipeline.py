"""`train`: checks what it is given, and runs the phases in order."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from nlox_ctrl.core.errors import NloxWarning, positive, whole
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.threads import thread_count
from nlox_ctrl.core.trajectory import Trajectory, as_runs
from nlox_ctrl.core.version import VERSION
from nlox_ctrl.observer import Observer
from nlox_ctrl.observer.lab import checked_delay
from nlox_ctrl.observer.model import Model
from nlox_ctrl.training import checks, preparation, retraining
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.declared import Declared
from nlox_ctrl.training.data.profile import Profile
from nlox_ctrl.training.data.records import Record, as_records, thinned
from nlox_ctrl.training.data.splits import Split
from nlox_ctrl.training.fit import summary, supervised
from nlox_ctrl.training.fit.alarms import with_alarms
from nlox_ctrl.training.fit.candidates import Fold, training_rows
from nlox_ctrl.training.fit.delays import find_delays
from nlox_ctrl.training.fit.guard import fit_guard
from nlox_ctrl.training.fit.honesty import copied_labels
from nlox_ctrl.training.fit.lab import expecting_labs
from nlox_ctrl.training.fit.limits import DEFAULT_FALSE_ALARMS
from nlox_ctrl.training.fit.paper import PaperDesign
from nlox_ctrl.training.fit.paper.candidate import paper_candidate
from nlox_ctrl.training.monitor import Monitor
from nlox_ctrl.training.plan import (
    Plan,
    default_steps,
    given,
    guard_steps,
    resolve,
    updates_a_second,
)

if TYPE_CHECKING:
    from nlox_ctrl.plants.plant import Plant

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
    plan: Plan | None = None,
    weights: Mapping[str, float] | None = None,
    penalty: Callable[[Any, Any, Any], Any] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    periods: Mapping[str, float] | None = None,
    false_alarms: float = DEFAULT_FALSE_ALARMS,
    lab_delay: int | None = None,
    plant: Plant | None = None,
) -> Observer:
    """Learn an observer. Ctrl-C ends the training early, with the best weights so far.

    The observer and its file hold an excerpt of the runs, for retraining to rehearse. No export
    does. To leave your data out, give `plan=Plan(excerpt=0)`.

    Args:
        runs: Runs of any lengths, with NaN for missing values. With no states `x`, the result is
            a latent observer with a model that predicts the outputs.
        seed: With `steps`, or with no budget, the same seed repeats the result exactly.
        seconds: Spend up to about this much wall time, not counting imports and compilation.
        steps: Make this many updates, or fewer where more would only overfit. With no budget,
            their number follows the size of the data.
        structure: "default"; "linear", a ridge read-out of filters; or "paper", NLOX to the letter.
        design: The settings of the paper's structure.
        start: An observer to go on from. What it knew is rehearsed, and `info["retraining"]` sets
            old against new. Labels given to a latent one attach states to it.
        validation: Runs to choose weights and calibrate on. By default some of `runs` are held out.
        device: "cpu" uses compiled kernels. Any other PyTorch device uses autograd there.
        checkpoint: A file in which the paper's structure saves its progress, and resumes from.
        progress: Whether to show a bar. By default it shows on a terminal or in a notebook.
        plan: Sizes and settings to use in place of those that follow from the data.
        weights: How much each state's squared error counts, by name; by default 1.
        penalty: A term to add to the loss, `penalty(x_hat, y, u)`. It gets float32 tensors (runs,
            samples, channels) in engineering units, as `run` has them, and returns a scalar one.
            Beside it stands the mean square of the errors over the states' ranges.
        bounds: Each state's physical (low, high), by name. Estimates and bands stay inside.
            Simulated runs bring their plant's own.
        periods: The period of each signal that is an angle, by name. Simulated runs bring theirs.
        false_alarms: The share of healthy samples that may raise an alarm, over all signals
            together. A smaller one finds faults later.
        lab_delay: Labels will keep arriving in service, about this many samples after they are
            sampled. The observer then takes them as `lab=`. By default, as in `start`.
        plant: A model to use beside the runs, which then need no labels. It is fitted to them and
            simulated, and the result estimates all its states, with a filter where that helps.
    """
    if plant is not None:
        arguments = dict(locals())
        from nlox_ctrl.training.grey_box.pipeline import train_with_plant

        return train_with_plant(train, **arguments)
    runs, held = as_runs(runs), [] if validation is None else as_runs(validation, "validation")
    first = as_runs(runs + held)[0]
    checks.check_structure(first, structure, design, start, checkpoint)
    if start is not None:
        checks.check_start(start, first)
    checks.check_runs(runs, tuning=start is not None and not start.is_latent)
    old = None if start is None else start.model
    chosen = checks.check_plan(plan, first, structure, old, device, penalty, bool(held))
    declared = Declared.of(first, periods, bounds, old)
    importance = checks.check_weights(weights, first.x_names, declared.periods_of(first.x_names))
    rng = np.random.default_rng(whole("seed", seed, 0))
    seconds = None if seconds is None else positive("seconds", seconds)
    steps = None if steps is None else whole("steps", steps)
    false_alarms = checks.check_false_alarms(false_alarms)
    lab_delay = None if lab_delay is None else checked_delay(lab_delay, len(first.x_names))
    doubts = declared.warnings(runs) + copied_labels(runs)
    for sentence in doubts:
        warnings.warn(sentence, NloxWarning, stacklevel=2)
    route = retraining.prepare(start, runs, held, (plan, chosen), steps, seconds)
    if route is not None:
        runs, held = route.sides.training, route.sides.validation
        old, chosen = route.weights, route.plan
        lab_delay = route.start.lab_delay if lab_delay is None else lab_delay
    needs_torch = chosen.engine == "torch" or not first.x_names
    backends = preparation.load_backends(device, needs_torch)

    monitor = Monitor(seconds, steps)
    # The kernels keep two cores busy themselves; threads inside their small products only wait.
    with (
        backends,
        monitor.watching(progress),
        threadpool_limits(1, "blas"),
        ThreadPoolExecutor(1) as pool,
    ):
        inner = declared.inner(runs)
        records, unused, profile, chosen = _planned(inner, chosen, old, structure, monitor, rng)
        model = declared.attach(preparation.blank_model(inner[0], records, unused, old), runs, old)
        model = expecting_labs(model, lab_delay)
        paper, helper = structure == "paper", pool if thread_count() > 1 else None
        splits = preparation.splits(records, as_records(declared.inner(held)), chosen.folds, paper)
        chosen = replace(chosen, folds=len(splits))
        context = Context(chosen, rng, monitor, device, helper, importance, penalty)
        model = _guarded(model, splits[0], false_alarms, context)
        folds = [Fold.of(split, context) for split in splits]
        if not first.x_names:
            from nlox_ctrl.training.fit.unlabelled import fit_unlabelled

            model, facts = fit_unlabelled(model, records, splits[0], folds[0], profile, context)
        elif paper:
            fitted = paper_candidate(model, first.dt, splits[0], design, context, seed, checkpoint)
            model, facts = supervised.finish(model, [fitted], folds, context)
        else:
            # Beside validation runs, the one fold trains on all rows already.
            refit = chosen.refit and not held
            rows = training_rows(records, context) if refit else folds[0].training
            if old is None:
                delays = find_delays(model, rows, chosen.dead_time)
                model = replace(model, delays=delays, reads_gaps=chosen.gaps > 0)
            linear = structure == "linear"
            candidates = supervised.fit_candidates(model, folds, rows, profile, context, linear)
            model, facts = supervised.finish(model, candidates, folds, context)
        model = with_alarms(model, records, false_alarms, context)
        if route is None:
            model = retraining.with_excerpt(model, [runs], chosen.excerpt)
        else:
            model, facts = retraining.reviewed(route, model, facts, declared, false_alarms, context)

    held_out = [record for split in splits for record in split.validation]
    findings = facts.pop("warnings", [])
    findings += summary.band_warnings(held_out, model.signals.x.names) if model.bands else []
    for sentence in findings:
        warnings.warn(sentence, NloxWarning, stacklevel=2)
    info: dict[str, Any] = {"version": VERSION, "structure": structure, "seed": int(seed)}
    info |= _provenance(model, splits[0].training, held_out, monitor)
    info |= facts | {"plan": given(chosen), "false_alarms": false_alarms}
    info["warnings"] = doubts + findings
    return Observer(model, first.dt, info)


def _planned(
    runs: list[Trajectory],
    chosen: Plan,
    start: Model | None,
    structure: str,
    monitor: Monitor,
    rng: np.random.Generator,
) -> tuple[list[Record], list[Record], Profile, Plan]:
    """Return the runs that the budget can use and the others, their profile, and the plan."""
    records = as_records(runs)
    unused: list[Record] = []
    profile = Profile.of(records)
    monitor.updates_a_second = updates_a_second(profile, chosen.engine)
    if structure == "default" and not monitor.bounded:
        monitor.limit(default_steps(profile))
    steps = monitor.expected_steps if monitor.bounded else default_steps(profile)
    if structure == "default":
        # Preparing more labels than the updates can read would waste time.
        records, unused = thinned(records, 40 * max(steps, 1000), rng)
    tuning = start is not None and (supervised.has_network(start) or not profile.states)
    plan = resolve(
        chosen, Profile.of(records) if unused else profile, steps, monitor.seconds, tuning
    )
    return records, unused, profile, plan


def _guarded(model: Model, split: Split, false_alarms: float, context: Context) -> Model:
    # A latent model was trained behind its guard, and on more data than the labels that follow.
    if not model.y.names or (model.latent is not None and model.x.names):
        return model
    phase = context.phase(_GUARD_SHARE, recording=False)
    if phase.monitor.seconds is None:
        phase.monitor.steps = guard_steps(context.monitor.steps)
    if context.penalty is not None and context.device == "cpu":
        # The penalty is no concern of the guard's, so the quicker engine serves.
        phase = replace(phase, plan=replace(phase.plan, engine="compiled"))
    return replace(model, guard=fit_guard(model, split, false_alarms, phase))


def _provenance(
    model: Model, training: Sequence[Record], held: Sequence[Record], monitor: Monitor
) -> dict[str, Any]:
    names = model.y.names + model.u.names
    return {
        "steps": monitor.steps_done,
        "seconds": monitor.elapsed,
        "interrupted": monitor.interrupted,
        "parameters": summary.count_weights(model.parts or model.latent),
        "training_samples": sum(int(record.scored.sum()) for record in training),
        "validation_samples": sum(int(record.scored.sum()) for record in held),
        "delays": [{"signal": names[d.signal], "samples": d.lag} for d in model.delays],
        "curve": monitor.curve,
    }
