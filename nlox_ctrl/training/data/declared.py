"""Angles, unit vectors and bounds as declared, and the inner signals that are learned."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlox_ctrl.blocks import sphere
from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.sample import Angles, embed, inner_names
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.metrics import limits
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.trajectory import Trajectory, checked_bounds, checked_periods
from nlox_ctrl.training.data.records import describe

_CHECKED_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class Declared:
    """The `periods` of signals and the `bounds` of states, by name, and the unit `vectors`."""

    periods: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]]
    vectors: tuple[tuple[int, ...], ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether the inner signals are the user's own."""
        return not (any(self.periods.values()) or self.vectors)

    @classmethod
    def of(cls, run: Trajectory, periods: Any, bounds: Any, start: Model | None) -> Declared:
        """The arguments override the runs, which override the observer `start`."""
        names = run.y_names + run.u_names + run.x_names
        periods = dict(run.periods) | checked_periods(periods, names)
        bounds = dict(run.bounds) | checked_bounds(bounds, run.x_names)
        if start is None:
            return cls(periods, bounds)
        for key, group in zip("yux", start.signals[: 3 if start.parts else 2], strict=False):
            for j, name in enumerate(getattr(run, f"{key}_names")):
                period = periods.setdefault(name, float(group.periods[j]))
                if not np.isclose(period, group.periods[j]):
                    raise NloxError(
                        f"The observer to start from has the period {group.periods[j]:g} for "
                        f"{name!r} (0: none), not {period:g}. Train afresh to change a period."
                    )
                if key == "x":
                    limit = (group.low[j], group.high[j]) if period else group.bounds[:, j]
                    bounds.setdefault(name, tuple(limit))
        return cls(periods, bounds, start.signals.x.vectors)

    def periods_of(self, names: Sequence[str]) -> Array:
        return np.array([self.periods.get(name, 0.0) for name in names])

    def inner(self, runs: list[Trajectory]) -> list[Trajectory]:
        """Return the runs with a cosine and a sine for each angle, and matrices for rotations."""
        if self.is_plain:
            return runs
        changed = []
        for run in runs:
            given: dict[str, Any] = {"dt": run.dt, "units": run.units}
            for key in "yux":
                names = getattr(run, f"{key}_names")
                given[key] = embed(ARRAYS, getattr(run, key), self.periods_of(names))
                given[f"{key}_names"] = inner_names(names, self.periods_of(names))
            given["x"] = sphere.with_matrices(given["x"], self.vectors)
            given["x_names"] += sphere.matrix_names(run.x_names, self.vectors)
            changed.append(Trajectory(**given))
        return changed

    def attach(self, model: Model, runs: Sequence[Trajectory], start: Model | None) -> Model:
        """Return a model of the inner signals with its bounds, and its angles if it has any."""
        first = runs[0]
        if self.is_plain:
            return (
                replace(model, x=self._bounded(model.x, first.x_names)) if first.x_names else model
            )
        groups = {}
        for key in "yux":
            names, inner = getattr(first, f"{key}_names"), getattr(model, key)
            periods, vectors = self.periods_of(names), self.vectors * (key == "x")
            if not (periods.any() or vectors):
                groups[key] = inner
                continue
            group = describe(names, dict(first.units), [getattr(run, key) for run in runs])
            if start is not None and (key != "x" or start.parts):
                group = replace(getattr(start.signals, key), bounds=group.bounds)
            low = np.array(
                [self._start(n, p, lo) for n, p, lo in zip(names, periods, group.low, strict=True)]
            )
            low = np.where(periods > 0, low, inner.low[: len(names)])
            high = np.where(periods > 0, low + periods, inner.high[: len(names)])
            for at in map(list, vectors):
                low[at], high[at] = -1, 1
            groups[key] = replace(group, low=low, high=high, periods=periods, vectors=vectors)
        if first.x_names:
            groups["x"] = self._bounded(groups["x"], first.x_names)
        return replace(model, angles=Angles(**groups))

    def _start(self, name: str, period: float, least: float) -> float:
        """Return where an angle's one period begins: at its bound, or as its values suggest."""
        low = self.bounds.get(name, (-np.inf,))[0]
        return low if np.isfinite(low) else -period / 2 if least < 0 else 0.0

    def _bounded(self, x: Channels, names: Sequence[str]) -> Channels:
        free = (-np.inf, np.inf)
        bounds = [free if self.periods.get(name) else self.bounds.get(name, free) for name in names]
        return replace(x, bounds=np.array(bounds, dtype=float).T)

    def warnings(self, runs: Sequence[Trajectory]) -> list[str]:
        """Warn of signals that wrap with no period, and of labels far outside their bounds."""
        first, found = runs[0], []
        entries = [first.x_names[at] for vector in self.vectors for at in vector]
        count = 1 + int(np.searchsorted(np.cumsum([len(run) for run in runs]), _CHECKED_ROWS))
        signals = {
            name: [getattr(run, key)[:_CHECKED_ROWS, j] for run in runs[:count]]
            for key in "uyx"
            for j, name in enumerate(getattr(first, f"{key}_names"))
        }
        for name, columns in signals.items():
            if (
                not self.periods.get(name)
                and name not in entries
                and (period := _apparent_period(columns))
            ):
                found.append(
                    f"{name!r} jumps from one end of its range to the other, as an angle does "
                    f"where it wraps, and an estimate is then wrong near each jump. If it is one, "
                    f"give its period: periods={{{name!r}: {period:.6g}}}, or --period."
                )
        for name, low, high in zip(first.x_names, *limits([run.x for run in runs]), strict=True):
            lower, upper = self.bounds.get(name, (low, high))
            if not self.periods.get(name) and max(lower - low, high - upper) > 0.05 * (high - low):
                found.append(
                    f"The labels of {name!r} run from {low:g} to {high:g}, but its bounds keep "
                    f"estimates from {lower:g} to {upper:g}. Check the bounds and their unit."
                )
        return found


def _apparent_period(columns: Sequence[Array]) -> float | None:
    """Return the period of a signal that looks wrapped: its only jumps span its whole range."""
    known = [column[~np.isnan(column)] for column in columns]
    values, steps = np.concatenate(known), np.abs(np.concatenate([np.diff(k) for k in known]))
    extent = np.ptp(values) if len(values) else 0.0
    leaps = np.count_nonzero(steps > 0.75 * extent)
    if leaps < 2 or np.count_nonzero(steps > 0.3 * extent) > 1.3 * leaps:
        return None
    if np.mean(np.abs(values - values.min() - extent / 2) < 0.4 * extent) < 0.25:
        return None
    return next((p for p in (2 * np.pi, 360.0) if 0.9 * p < extent < 1.05 * p), float(extent))
