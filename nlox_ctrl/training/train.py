"""`train`: gathers its arguments, and chooses a recipe."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.timing import Timing, uneven_error
from nlox_ctrl.core.trajectory import Trajectory, as_runs, with_values
from nlox_ctrl.observer import Observer
from nlox_ctrl.paper.design import PaperDesign
from nlox_ctrl.training.job import DEFAULT_FALSE_ALARMS, Request
from nlox_ctrl.training.own_loop import with_own_loop
from nlox_ctrl.training.plan import Plan
from nlox_ctrl.training.recipes import learn
from nlox_ctrl.training.retraining.measuring import checksums

if TYPE_CHECKING:
    from nlox_ctrl.plants.plant import Plant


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
    directions: Sequence[Sequence[str]] | None = None,
    rotations: Sequence[Sequence[str]] | None = None,
    false_alarms: float = DEFAULT_FALSE_ALARMS,
    lab_delay: int | None = None,
    plant: Plant | None = None,
) -> Observer:
    """Learn an observer. Ctrl-C ends the training early, with the best weights so far.

    The observer holds an excerpt of the runs, for retraining to replay. Its file and its exports
    do not; `Observer.save` can write it beside the file.

    Args:
        runs: Runs of any lengths, with NaN for missing values. With no states `x`, the result is
            a latent observer with a model that predicts the outputs. Runs that `simulate` made
            under a controller are joined by more, in which that controller acts on the
            observer's own estimates.
        seed: With `steps`, or with no budget, the same seed repeats the result exactly.
        seconds: Spend up to about this much wall time, not counting imports and compilation.
        steps: Make this many updates, or fewer where more would only overfit. With no budget,
            their number follows the size of the data.
        structure: "default"; "linear", a ridge read-out of filters; or "paper", NLOX to the letter.
        design: The settings of the paper's structure.
        start: An observer to go on from. Its excerpt is replayed, and `info["retraining"]` compares
            old and new. A latent observer that is given labels learns to estimate those states.
        validation: Runs to choose weights and calibrate on. By default some of `runs` are held out.
        device: "cpu" uses compiled kernels. Any other PyTorch device uses autograd there.
        checkpoint: A file in which the paper's structure saves its progress, and resumes from.
        progress: Whether to show a bar. By default it shows on a terminal or in a notebook.
        plan: Sizes and settings to use in place of those that follow from the data.
        weights: How much each state's squared error counts, by name; by default 1.
        penalty: A term to add to the loss, `penalty(x_hat, y, u)`. It gets float32 tensors (runs,
            samples, channels) in engineering units, as `run` has them, and returns a scalar one.
            It is added to the mean square of the errors, each divided by its state's range.
        bounds: Each state's physical (low, high), by name. Estimates and bands stay inside.
            Simulated runs bring their plant's own.
        periods: The period of each signal that is an angle, by name. Simulated runs bring theirs.
        directions: The three states of each unit vector, as in `[("ux", "uy", "uz")]`. By default
            as in the runs, or else neighbouring states whose length is always 1; `[]` for none.
        rotations: The same for the four states of each quaternion. q and -q are the same rotation.
        false_alarms: The share of healthy samples that may raise an alarm, over all signals
            together. A smaller one finds faults later.
        lab_delay: Labels will keep arriving in service, about this many samples after they are
            sampled. The observer then takes them as `lab=`. By default, as in `start`.
        plant: A model to use beside the runs, which then need no labels. It is fitted to them and
            simulated, and the result estimates all its states, with a filter where that helps.

    Examples:
        >>> learned = nc.train(runs, seconds=10, bounds={"x2": (0, 1)})
    """
    runs, held = as_runs(runs), [] if validation is None else as_runs(validation, "validation")
    as_runs(runs + held)
    if plant is None and (timing := _timing_for(runs + held, start)):
        runs, held = ([_inner(timing, run) for run in group] for group in (runs, held))
    request = Request(
        seed=seed,
        seconds=seconds,
        steps=steps,
        structure=structure,
        design=design,
        start=start,
        device=device,
        checkpoint=checkpoint,
        progress=progress,
        plan=plan,
        weights=weights,
        penalty=penalty,
        bounds=bounds,
        periods=periods,
        directions=directions,
        rotations=rotations,
        false_alarms=false_alarms,
        lab_delay=lab_delay,
    )
    if plant is None:
        further, request = with_own_loop(runs, request)
        observer = learn(runs + further, held, request)
        if further:
            observer.info["own_loop_runs"] = len(further)
        if further and start is None:
            # The user has only the given runs, so retraining must recognise those.
            observer.info["checksums"] = checksums(runs)
    else:
        # Training from logs alone needs no CasADi.
        from nlox_ctrl.training.grey_box.recipe import GREY_BOX, GreyBox

        observer = GreyBox(plant, runs, held, request).run(GREY_BOX).result()
    observer.info["same_row"] = runs[0]._same_row
    observer.info["reading"] = dict(runs[0]._reading or {})
    observer._excerpt_was_stored = start is not None and start._excerpt_was_stored
    return observer


def _timing_for(runs: list[Trajectory], start: Any) -> Timing | None:
    """Return the intervals and ages to learn from. When retraining, they are those of `start`."""
    timing = Timing.seen_in(runs)
    if isinstance(start, Observer):
        if timing is not None and timing.uneven and not start.dt_range:
            raise uneven_error("The observer to start from", start.dt)
        known = start._timing.sensors if start._timing else []
        given = timing.sensors if timing else []
        if unknown := [name for name in given if name not in known]:
            raise NloxError(
                f"The observer to start from reads no age of {unknown[0]!r}, and cannot learn to. "
                "Train afresh, or leave out the runs' age."
            )
        return start._timing
    if timing is not None and not runs[0].x_names:
        raise NloxError("A model can be learned without labels from even samples only. Resample.")
    return timing


def _inner(timing: Timing, run: Trajectory) -> Trajectory:
    return with_values(timing.inner(run), _origin=run._origin)
