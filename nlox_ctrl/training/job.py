"""One training: what was asked for, and what its stages have made so far."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Self

from nlox_ctrl.blocks.calibration import DEFAULT_FALSE_ALARMS
from nlox_ctrl.blocks.lab_feedback import Lab
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxWarning
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.paper.design import PaperDesign
from nlox_ctrl.training.candidates import Candidate, Fold
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.declared import Declared
from nlox_ctrl.training.data.records import Record, Split
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.plan import Plan, Profile


@dataclass(frozen=True)
class Request:
    """The settings of `train`, which describes them.

    Attributes:
        draft: Whether this is a step of a longer training, which then issues the warnings.
        replays: Whether what `start` knew must be kept.
    """

    seed: int = 0
    seconds: float | None = None
    steps: int | None = None
    structure: str = "default"
    design: PaperDesign | None = None
    start: Observer | None = None
    device: str = "cpu"
    checkpoint: PathLike | None = None
    progress: bool | None = None
    plan: Plan | None = None
    weights: Mapping[str, float] | None = None
    penalty: Callable[[Any, Any, Any], Any] | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    periods: Mapping[str, float] | None = None
    directions: Sequence[Sequence[str]] | None = None
    rotations: Sequence[Sequence[str]] | None = None
    false_alarms: float = DEFAULT_FALSE_ALARMS
    lab_delay: int | None = None
    draft: bool = False
    replays: bool = True

    @property
    def service_lab_delay(self) -> int | None:
        """The `lab_delay` of the result: the one that was asked for, or else that of `start`."""
        return getattr(self.start, "lab_delay", None) if self.lab_delay is None else self.lab_delay


class Work:
    """What the stages of any recipe share: the runs, the request, and the result's `info`."""

    def __init__(self, runs: list[Trajectory], held: list[Trajectory], request: Request) -> None:
        self.runs, self.held, self.request = runs, held, request
        self.info: dict[str, Any] = {"warnings": []}
        self.lab: Lab | None = None
        self.cleanup = ExitStack()

    def run(self, recipe: Iterable[Callable[[Self], None]]) -> Self:
        """Run the stages in order."""
        with self.cleanup:
            for stage in recipe:
                stage(self)
        return self

    def warn(self, sentences: Iterable[str]) -> None:
        for sentence in sentences:
            self.info["warnings"].append(sentence)
            if not self.request.draft:
                warnings.warn(sentence, NloxWarning, stacklevel=5)


class Job(Work):
    """The training of an observer. Its attributes are listed in the order that stages set them.

    Attributes:
        settled: The settings of the plan that the user gave, or that other arguments fix.
        old: The weights to go on from, if any.
        route: What a retraining replays, or None if there is nothing to forget.
        records: The runs that the budget can use, as inner signals; `unused` are the others.
        rows: All training rows, for what is fitted afresh once the folds have chosen its settings.
        by_fold: `model` as it was fitted on each fold.
        held_out: The standardised errors on the folds' validation rows: of each candidate, and of
            their "blend".
    """

    plan: Plan
    settled: set[str]
    declared: Declared
    old: Model | None = None
    route: Any = None
    context: Context
    records: list[Record]
    unused: list[Record]
    profile: Profile
    model: Model
    splits: list[Split]
    folds: list[Fold]
    rows: Rows
    candidates: tuple[Candidate, ...] = ()
    by_fold: list[Model]
    held_out: dict[str, Array]

    @property
    def validation_rows(self) -> Rows:
        """The rows that `held_out` has errors for."""
        return Rows(
            [s for fold in self.folds[: len(self.by_fold)] for s in fold.validation.segments]
        )

    def use(self, plan: Plan) -> None:
        self.plan, self.context = plan, replace(self.context, plan=plan)

    def result(self) -> Observer:
        return Observer(self.model, self.runs[0].dt, self.info, self.lab)


Stage = Callable[[Job], None]
