"""Training of the paper's structure. Its kernels are imported only once it starts."""

from __future__ import annotations

from typing import TYPE_CHECKING

from nlox_ctrl.training.fit.paper.design import PaperDesign
from nlox_ctrl.training.fit.paper.goal import Goal

if TYPE_CHECKING:
    from nlox_ctrl.core.files import PathLike
    from nlox_ctrl.core.signals import Channels
    from nlox_ctrl.core.trajectory import Trajectory
    from nlox_ctrl.observer.paper import PaperObserver
    from nlox_ctrl.training.monitor import Monitor

__all__ = ["Goal", "PaperDesign", "fit_paper"]


def fit_paper(
    training: list[Trajectory],
    validation: list[Trajectory],
    channels: tuple[Channels, Channels, Channels],
    design: PaperDesign,
    monitor: Monitor,
    seed: int,
    checkpoint: PathLike | None,
    filled: bool = False,
    goal: Goal | None = None,
) -> PaperObserver:
    """Train on runs with no gaps, or `filled` ones. `channels` describes `y`, `u` and `x`."""
    from nlox_ctrl.training.fit.paper.fit import Fit

    fit = Fit(training, validation, channels, design, seed, goal or Goal())
    return fit.run(monitor, checkpoint, filled)
