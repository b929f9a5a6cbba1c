"""The units in which the paper's structure works."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import unknown_name
from nlox_ctrl.core.metrics import limits, span
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.training.engines.compiled.fastmath import Floats, f32
from nlox_ctrl.training.fit.paper.design import PaperDesign


@dataclass(frozen=True, eq=False)
class Scaling:
    """scaled = (raw - origin) / unit."""

    origin: Array
    unit: Array

    def __call__(self, raw: Array) -> Floats:
        return np.ascontiguousarray((raw - self.origin) / self.unit, dtype=f32)

    def from_standard(self, channels: Channels) -> tuple[Array, Array]:
        """Return the gain and the offset that lead from standardised signals to scaled ones."""
        return channels.scale / self.unit, (channels.mean - self.origin) / self.unit


def scalings(
    runs: Sequence[Trajectory], channels: Sequence[Channels], design: PaperDesign
) -> list[Scaling]:
    """Return the scaling of `y`, `u` and `x`."""
    names = dict.fromkeys(name for group in channels for name in group.names)
    for name in design.steady_state or {}:
        if name not in names:
            raise unknown_name("signal in steady_state:", name, names)
    if design.recipe == "default":
        return [Scaling(group.mean, group.scale) for group in channels]
    return [
        _min_max([getattr(run, key) for run in runs], group, design)
        for key, group in zip("yux", channels, strict=True)
    ]


def _min_max(signals: list[Array], group: Channels, design: PaperDesign) -> Scaling:
    low, high = limits(signals)
    if design.scaling == "unit":
        return Scaling(low, span(low, high))
    if design.scaling == "symmetric":
        return Scaling((low + high) / 2, span(low, high) / 2)
    steady = dict(zip(group.names, group.mean, strict=True)) | dict(design.steady_state or {})
    return Scaling(np.array([steady[name] for name in group.names]), span(low, high))
