"""The training loop of the paper's structure."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from threadpoolctl import threadpool_limits

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer.network import Dense
from nlox_ctrl.observer.paper import PaperObserver
from nlox_ctrl.training.engines.compiled.fastmath import Floats
from nlox_ctrl.training.engines.compiled.paper import Kernel
from nlox_ctrl.training.fit.paper.checkpoint import Checkpoint
from nlox_ctrl.training.fit.paper.design import PaperDesign, filter_matrices
from nlox_ctrl.training.fit.paper.goal import Goal
from nlox_ctrl.training.fit.paper.recipes import RECIPES, Signals, whole_run
from nlox_ctrl.training.fit.paper.scaling import scalings
from nlox_ctrl.training.monitor import Monitor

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


class Fit:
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

    def run(self, monitor: Monitor, path: PathLike | None, filled: bool) -> PaperObserver:
        """Train until the budget is spent, going on from any checkpoint at `path`."""
        if not monitor.bounded:
            monitor.limit(self._design.epochs * self._recipe.updates_per_epoch)
        checkpoint = None if path is None else self._resume(path, monitor, filled)
        # The products are too small to gain from threads, which would also change their rounding.
        with (
            threadpool_limits(1),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            self._train(monitor, checkpoint)
            steps = int(self._progress["step"])
            if not self._progress["points"] or self._curve["step"].max() < steps:
                monitor.record(steps, *self._validate())
        return self._observer(self._best)

    def _train(self, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        progress, step = self._progress, int(self._progress["step"])
        earlier, saved = float(progress["seconds"]), monitor.elapsed
        rate = self._design.learning_rate or self._recipe.learning_rate

        def spent() -> float:
            by_time = (earlier + monitor.elapsed) / monitor.seconds if monitor.seconds else 0.0
            return min(1.0, max(monitor.fraction(step), by_time))

        while (share := spent()) < 1 or not step:
            if (
                step % _UPDATES_BETWEEN_POINTS == 0
                and share * CURVE_POINTS > progress["points"] + 1
            ):
                self._curve[progress["points"]] = point = (step, *self._validate())
                progress["points"] += 1
                monitor.record(*point)
            loss = self._recipe.update(step, share, rate)
            if not math.isfinite(loss):
                raise NloxError(
                    f"Training diverged in update {step + 1}. Lower learning_rate from {rate:g}."
                )
            step += 1
            progress["step"], progress["seconds"] = step, earlier + monitor.elapsed
            progress["loss"] += (loss - progress["loss"]) / min(step, _LOSS_MEMORY)
            if checkpoint is not None and monitor.elapsed > saved + SECONDS_BETWEEN_SAVES:
                self._learner.store()
                checkpoint.save()
                saved = monitor.elapsed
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

    def _resume(self, path: PathLike, monitor: Monitor, filled: bool) -> Checkpoint:
        # The paper's rate is constant, so its training can be extended. The default one's falls.
        budget = [monitor.steps, monitor.seconds] if self._recipe.keeps_best else None
        settings = dataclasses.asdict(self._design) | {"epochs": budget, "seed": self._seed}
        settings |= self._goal.settings()
        state = {"parameters": self._parameters, "best": self._best, **self._recipe.state()}
        state |= {"progress": self._progress, "curve": self._curve}
        runs = self._training + (self._validation if self._recipe.keeps_best else [])
        checkpoint = Checkpoint(path, state, settings | {"ts": self._kernel.ts}, runs, filled)
        checkpoint.resume()
        if monitor.steps is not None and self._progress["step"] > monitor.steps:
            raise NloxError(
                f"The checkpoint {path} has made {self._progress['step']} updates, more than the "
                f"{monitor.steps} asked for. Ask for at least as many, or delete it."
            )
        for point in self._curve[: self._progress["points"]].tolist():
            monitor.record(*point)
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
