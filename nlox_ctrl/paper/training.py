"""The training of the paper's structure."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.core.arrays import Array, Floats
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import PathLike, replacing
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.paper.design import PaperDesign, Scaling, filter_matrices, scalings
from nlox_ctrl.paper.kernels import Batch, Kernel, Learner
from nlox_ctrl.paper.observer import PaperObserver
from nlox_ctrl.paper.recipes import RECIPES, Signals, whole_run
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.candidates import Candidate
from nlox_ctrl.training.data.records import Record, Split, count_labels, split
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.job import Job

FORMAT_VERSION = 1
Arrays = Mapping[str, NDArray[Any]]
_REMEDY = "Delete it to start afresh, or name another checkpoint file."
_HEADER_BYTES = 2**16


class CheckpointFile:
    """Keeps the live arrays `state` in a file, for one choice of `settings` and `runs`.

    If gaps in the runs were `filled`, the values depend on the guard's training, so only the labels
    must match. Older files have no separate hash of the labels.
    """

    def __init__(
        self,
        path: PathLike,
        state: Arrays,
        settings: Mapping[str, Any],
        runs: Sequence[Signals],
        filled: bool,
    ) -> None:
        self._path, self._state, self._filled = path, state, filled
        self._identity = {
            "settings": hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest(),
            "data": _digest(signals for run in runs for signals in run),
            "labels": _digest(x for *_, x in runs),
        }

    def save(self) -> None:
        with replacing(self._path) as scratch, scratch.open("wb") as file:
            content: dict[str, Any] = {"version": FORMAT_VERSION, **self._identity, **self._state}
            np.savez(file, **content)

    def resume(self) -> None:
        """Fill the arrays from the file. With no file, write one now, so a bad path fails early."""
        if not os.path.isfile(self._path):
            self.save()
            return
        try:
            with open(self._path, "rb") as file, zipfile.ZipFile(file) as archive:
                self._check_identity(archive)
                for name, array in self._state.items():
                    array[...] = _read(archive, name, array.nbytes).reshape(array.shape)
        except NloxError:
            raise
        except Exception as error:
            # Damage can surface as nearly any error, in zipfile, zlib or numpy.
            raise NloxError(
                f"{self._path} is damaged, or is not a checkpoint ({error}). {_REMEDY}"
            ) from None

    def _check_identity(self, archive: zipfile.ZipFile) -> None:
        version = int(_read(archive, "version"))
        if version != FORMAT_VERSION:
            raise NloxError(
                f"The checkpoint {self._path} has format version {version}; this release reads "
                f"version {FORMAT_VERSION}. {_REMEDY}"
            )
        labels = ["labels"] * ("labels.npy" in archive.namelist())
        for what in ["settings", *(labels if self._filled else ["data"])]:
            if str(_read(archive, what)) != self._identity[what]:
                raise NloxError(
                    f"The checkpoint {self._path} was made with other {what}. {_REMEDY}"
                )


def _digest(arrays: Iterable[NDArray[Any]]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()


def _read(archive: zipfile.ZipFile, name: str, size: int = 0) -> NDArray[Any]:
    if archive.getinfo(f"{name}.npy").file_size > size + _HEADER_BYTES:
        raise ValueError(f"its array {name!r} is too large")
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


@dataclass(frozen=True, eq=False)
class Goal:
    """The loss. With no `device`, it is compiled. A `penalty` needs a device and the `model`."""

    weights: Array | float = 1.0
    penalty: Callable[..., Any] | None = None
    model: Model | None = None
    device: str | None = None

    def settings(self) -> dict[str, Any]:
        """Return what a checkpoint must have been made with. It is empty for the paper's loss."""
        weights = {"weights": np.ravel(self.weights).tolist()} if np.any(self.weights != 1) else {}
        return weights | ({} if self.penalty is None else {"penalty": True})

    def learner(self, kernel: Kernel, parameters: Floats, scalings: Sequence[Scaling]) -> Any:
        kernel.weights[:] = self.weights
        if self.device is None:
            return Learner(kernel, parameters)
        from nlox_ctrl.paper.autograd import TorchLearner

        return TorchLearner(kernel, parameters, self.device, self._batch_penalty(scalings))

    def _batch_penalty(self, scalings: Sequence[Scaling]) -> Any:
        if self.penalty is None or self.model is None:
            return None
        from nlox_ctrl.training.engines.penalty import Penalty

        model, penalty = self.model, Penalty(self.penalty, self.model)
        maps = [
            s.from_standard(g) for s, g in zip(scalings, (model.y, model.u, model.x), strict=True)
        ]
        # A penalty is scaled for errors divided by the range, and this loss has another unit.
        scale = float(np.mean((model.x.span / scalings[2].unit) ** 2))

        def of_batch(x_hat: Any, batch: Batch) -> Any:
            y, u = (
                (np.concatenate(s) - m[1]) / m[0]
                for s, m in zip((batch.y, batch.u), maps, strict=False)
            )
            gain, offset = map(x_hat.new_tensor, maps[2])
            standard, window = (x_hat.flatten(0, 1) - offset) / gain, x_hat.shape[1]
            standard.register_hook(penalty.check_gradient)
            lengths = [window] * len(x_hat) if batch.lengths is None else batch.lengths
            stretches = [(i * window, i * window + int(n)) for i, n in enumerate(lengths)]
            return scale * penalty(standard, y, u, stretches)

        return of_batch


CURVE_POINTS = 50
SECONDS_BETWEEN_SAVES = 10.0
MAX_PARAMETERS = 5_000_000
MAX_VALUES_A_RUN = 500_000_000
_UPDATES_BETWEEN_POINTS = 10
_LOSS_MEMORY = 100

_POINT = np.dtype([("step", "<i8"), ("training", "<f8"), ("validation", "<f8")])
_PROGRESS = np.dtype(
    [("step", "<i8"), ("seconds", "<f8"), ("loss", "<f8"), ("points", "<i8"), ("best", "<f8")]
)


class PaperTraining:
    """One training: the scaled data, the kernel, the recipe, and how far it has come."""

    def __init__(
        self,
        training: list[Trajectory],
        validation: list[Trajectory],
        channels: tuple[Channels, Channels, Channels],
        design: PaperDesign,
        seed: int,
        goal: Goal,
    ) -> None:
        self._channels, self._design, self._seed = channels, design, seed
        self._kernel = _kernel(design, training + validation)
        self._scalings = scalings(training, channels, design)
        self._training, self._validation = self._scaled(training), self._scaled(validation)
        self._parameters = self._kernel.initial_parameters(np.random.default_rng([seed, 0]))
        self._goal = goal
        self._learner = goal.learner(self._kernel, self._parameters, self._scalings)
        recipe = RECIPES[design.recipe]
        self._recipe = recipe(self._kernel, self._parameters, self._learner, self._training, seed)
        self._best = self._parameters.copy()
        self._curve = np.zeros(CURVE_POINTS, _POINT)
        self._progress = np.array((0, 0.0, 0.0, 0, np.inf), _PROGRESS)

    def run(self, budget: Budget, path: PathLike | None, filled: bool) -> PaperObserver:
        """Train until the budget is spent, going on from any checkpoint at `path`."""
        if not budget.bounded:
            budget.limit(self._design.epochs * self._recipe.updates_per_epoch)
        checkpoint = None if path is None else self._resume(path, budget, filled)
        # The products are too small to gain from threads, which would also change their rounding.
        with (
            threadpool_limits(1),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            self._train(budget, checkpoint)
            steps = int(self._progress["step"])
            if not self._progress["points"] or self._curve["step"].max() < steps:
                budget.record(steps, *self._validate())
        return self._observer(self._best)

    def _train(self, budget: Budget, checkpoint: CheckpointFile | None) -> None:
        progress, step = self._progress, int(self._progress["step"])
        earlier, saved = float(progress["seconds"]), budget.elapsed
        rate = self._design.learning_rate or self._recipe.learning_rate

        def spent() -> float:
            by_time = (earlier + budget.elapsed) / budget.seconds if budget.seconds else 0.0
            return min(1.0, max(budget.fraction(step), by_time))

        while (share := spent()) < 1 or not step:
            if (
                step % _UPDATES_BETWEEN_POINTS == 0
                and share * CURVE_POINTS > progress["points"] + 1
            ):
                self._curve[progress["points"]] = point = (step, *self._validate())
                progress["points"] += 1
                budget.record(*point)
            loss = self._recipe.update(step, share, rate)
            if not math.isfinite(loss):
                raise NloxError(
                    f"Training diverged in update {step + 1}. Lower learning_rate from {rate:g}."
                )
            step += 1
            progress["step"], progress["seconds"] = step, earlier + budget.elapsed
            progress["loss"] += (loss - progress["loss"]) / min(step, _LOSS_MEMORY)
            if checkpoint is not None and budget.elapsed > saved + SECONDS_BETWEEN_SAVES:
                self._learner.store()
                checkpoint.save()
                saved = budget.elapsed
        self._learner.store()
        if checkpoint is not None:
            checkpoint.save()

    def _validate(self) -> tuple[float, float]:
        """Keep the weights that the recipe prefers; return the training and validation errors."""
        self._learner.store()
        squares, count = 0.0, 0
        for run in self._validation:
            x_hat = self._kernel.estimate(self._parameters, whole_run(run, self._kernel.size))
            errors = ((x_hat[0] - run[2]) * np.sqrt(self._kernel.weights))[~np.isnan(run[2])]
            squares, count = squares + float(errors @ errors), count + errors.size
        training = math.sqrt(self._progress["loss"] / len(self._channels[2].names))
        validation = math.sqrt(squares / count) if count else training
        # The validation error knows nothing of a penalty, and would choose against it.
        choosing = self._recipe.keeps_best and self._goal.penalty is None
        if validation <= self._progress["best"] or not choosing:
            self._progress["best"], self._best[:] = validation, self._parameters
        return training, validation

    def _resume(self, path: PathLike, budget: Budget, filled: bool) -> CheckpointFile:
        # The paper's rate is constant, so its training can be extended. The default one's falls.
        spent = [budget.steps, budget.seconds] if self._recipe.keeps_best else None
        settings = dataclasses.asdict(self._design) | {"epochs": spent, "seed": self._seed}
        settings |= self._goal.settings()
        state = {"parameters": self._parameters, "best": self._best, **self._recipe.state()}
        state |= {"progress": self._progress, "curve": self._curve}
        runs = self._training + (self._validation if self._recipe.keeps_best else [])
        checkpoint = CheckpointFile(path, state, settings | {"ts": self._kernel.ts}, runs, filled)
        checkpoint.resume()
        if budget.steps is not None and self._progress["step"] > budget.steps:
            raise NloxError(
                f"The checkpoint {path} has made {self._progress['step']} updates, more than the "
                f"{budget.steps} asked for. Ask for at least as many, or delete it."
            )
        for point in self._curve[: self._progress["points"]].tolist():
            budget.record(*point)
        return checkpoint

    def _scaled(self, runs: list[Trajectory]) -> list[Signals]:
        y, u, x = self._scalings
        return [(y(run.y), u(run.u), x(run.x)) for run in runs if not np.isnan(run.x).all()]

    def _observer(self, parameters: Floats) -> PaperObserver:
        omega, *decoders = (
            tuple(Dense(weight.astype(float), bias.astype(float)) for weight, bias in layers)
            for layers in self._kernel.networks(parameters)
        )
        y, u, (x_gain, x_offset) = (
            scaling.from_standard(group)
            for scaling, group in zip(self._scalings, self._channels, strict=True)
        )
        kernel, omega = self._kernel, omega if self._channels[1].names else ()
        to_standard = 1 / x_gain, -x_offset / x_gain
        return PaperObserver(
            kernel.a, kernel.b, kernel.ts, omega, tuple(decoders), *y, *u, *to_standard
        )


def _kernel(design: PaperDesign, runs: list[Trajectory]) -> Kernel:
    outputs, inputs, states = (getattr(runs[0], key).shape[1] for key in "yux")
    a, b, ts = filter_matrices(design, runs[0].dt, outputs, states)
    decoded = [states] if design.decoder == "shared" else [1] * states
    kernel = Kernel(a, b, ts, inputs, design.width, decoded)
    parameters = sum(map(math.prod, kernel.shapes))
    if parameters > MAX_PARAMETERS:
        raise NloxError(
            f"This design has {parameters:,} parameters; the limit is {MAX_PARAMETERS:,}. "
            "Use a smaller width or A, or a shared decoder."
        )
    longest = MAX_VALUES_A_RUN // (11 * design.width + 2 * len(a) * (inputs + 3))
    if max(map(len, runs)) > longest:
        raise NloxError(
            f"The paper's structure holds a whole run in memory, which limits this design to "
            f"{longest:,} samples a run. Cut the runs into shorter ones, as run[:{longest}]."
        )
    return kernel


def fit_paper(
    training: list[Trajectory],
    validation: list[Trajectory],
    channels: tuple[Channels, Channels, Channels],
    design: PaperDesign,
    budget: Budget,
    seed: int,
    checkpoint: PathLike | None,
) -> PaperObserver:
    """Train on runs with no gaps. `channels` describes `y`, `u` and `x`."""

    fit = PaperTraining(training, validation, channels, design, seed, Goal())
    return fit.run(budget, checkpoint, filled=False)


def paper_split(job: Job) -> list[Split]:
    """Hold out a tenth of many runs or labels, else a fifth: whole runs, or long blocks.

    A checkpoint holds a hash of the rows that it was trained on, so this must stay as it is.
    """
    labels = count_labels(job.records)
    parts = 10 if labels >= 100_000 or (len(job.records) >= 20 and labels >= 1000) else 5
    return split(job.records, parts, repeats=1 + min(labels // 50_000, 7))


def fit_paper_structure(job: Job) -> None:
    """Hand complete runs to the paper's recipe, which knows nothing of gaps."""
    model, context, request, [part] = job.model, job.context, job.request, job.splits
    training, validation = (
        [_filled(model, record, job.runs[0].dt) for record in records]
        for records in (part.training, part.validation)
    )
    on_torch = job.plan.engine == "torch"
    goal = Goal(context.weights, context.penalty, model, context.device if on_torch else None)
    channels, design = (model.y, model.u, model.x), request.design or PaperDesign()
    filled = any(map(_has_gaps, part.training + part.validation))
    fit = PaperTraining(training, validation, channels, design, request.seed, goal)
    terms = [(fit.run(context.budget, request.checkpoint, filled), np.ones(len(model.x.names)))]
    job.candidates = (Candidate("paper", [terms], terms),)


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
