"""Cold starts and outages on which estimators are tried, with the observer's part done once."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nlox_ctrl.core.arrays import Array, delayed
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.filters.filter import Filter
from nlox_ctrl.hybrid.estimator import learned_tape
from nlox_ctrl.hybrid.follower import Followed, Follower, Learned, Watch
from nlox_ctrl.observer.model import Model
from nlox_ctrl.tape.runtime import Program
from nlox_ctrl.training.data.profile import Profile
from nlox_ctrl.training.data.records import MANY_RUNS, Mask, as_records

_SHORTEST, _LONGEST, _LONGEST_OUTAGE = 250, 1500, 100
# One window in so many is long, which shows a slow drift. One in so many ends in an outage.
_LONG_EVERY, _OUTAGE_EVERY = 7, 3
_MOST_REUSE = 8


class Window(NamedTuple):
    """A run from a cold start. Its last `outage` rows lack some or all measurements."""

    y: Array
    u_prev: Array
    x: Array
    logged: bool
    outage: int


def usual_length(runs: Sequence[Trajectory]) -> int:
    """Return how many samples show both a cold start and how an estimator settles."""
    pace = Profile.of(as_records(runs[:MANY_RUNS])).pace
    return int(np.clip(min(4 * pace, max(map(len, runs))), _SHORTEST, _LONGEST))


def windows(runs: Sequence[Trajectory], logged: bool, rng: np.random.Generator) -> Iterator[Window]:
    """Yield the start of each run. A few logs give cold starts in mid-run as well."""
    length, lengths = usual_length(runs), np.array([len(run) for run in runs])
    starts = [(run, 0) for run in runs]
    if logged and len(runs) < MANY_RUNS:
        more = min(_MOST_REUSE * lengths.sum() // length, 400)
        chosen = rng.choice(len(runs), more, p=lengths / lengths.sum())
        starts += [(runs[n], int(rng.integers(max(lengths[n] - length // 2, 1)))) for n in chosen]
    for number, (run, start) in enumerate(starts, start=1):
        part = run[start : start + length * (1 if number % _LONG_EVERY else 4)]
        y, outage = part.y.copy(), 0
        if number % _OUTAGE_EVERY == 2 and y.size and len(y) > 1.5 * SETTLED_FROM:
            outage = min(int(0.3 * len(y)), _LONGEST_OUTAGE)
            y[-outage:, slice(None) if rng.uniform() < 0.5 else rng.integers(y.shape[1])] = np.nan
        yield Window(y, delayed(part.u), part.x, logged, outage)


def interleaved(*sources: Iterator[Window]) -> list[Window]:
    return [w for group in itertools.zip_longest(*sources) for w in group if w is not None]


@dataclass(frozen=True, eq=False)
class Trial:
    """Windows laid end to end. Where the logs label a state, they alone judge it: `by_logs`."""

    model: Model
    windows: list[Window]
    by_logs: Mask

    def first(self, samples: float) -> Trial:
        """Return the first windows that hold about so many samples."""
        count = 1 + int(np.searchsorted(self.starts[1:], samples))
        return Trial(self.model, self.windows[: max(count, 3)], self.by_logs)

    @cached_property
    def starts(self) -> Any:
        return np.cumsum([0, *(len(window.y) for window in self.windows)])

    @cached_property
    def number(self) -> Any:
        """Each row's window."""
        return np.repeat(np.arange(len(self.windows)), np.diff(self.starts))

    @cached_property
    def logged(self) -> Mask:
        return np.array([window.logged for window in self.windows])[self.number]

    @cached_property
    def parts(self) -> Mask:
        """The rows that count as whole, as settled, and as an outage."""
        rows = np.arange(self.starts[-1])
        ends = self.starts[1:] - [window.outage for window in self.windows]
        outage = rows >= ends[self.number]
        return np.array(
            [~outage, ~outage & (rows - self.starts[self.number] >= SETTLED_FROM), outage]
        )

    @cached_property
    def learned(self) -> Learned:
        return Learned(*_columns(self._outputs, Learned.widths(self.model.signals)))

    @cached_property
    def errors(self) -> Array:
        """The observer's errors; NaN where there is no label."""
        return self.model.signals.x.difference(self.learned.x_hat, self._table("x"))

    def follow(self, source: Filter, watch: Watch) -> Followed:
        follower = Follower(source, self.model.signals, watch)
        step, cold = follower.player(follower.function), np.zeros(len(follower.limits))
        rows = zip(self.windows, np.split(self._outputs, self.starts[1:-1]), strict=True)
        found = [step.play(cold, window.y, window.u_prev, learned)[0] for window, learned in rows]
        return Followed(*_columns(np.concatenate(found), follower.widths))

    def moved(self, move: Array) -> Array:
        """Return the errors of estimates that lie this far from the observer's."""
        return self.model.signals.x.difference(self.errors + move, np.zeros(1))

    def nrmse(self, errors: Array) -> Array:
        """Return [whole, settled, outage][state]; NaN where there is no label."""
        known = ~np.isnan(errors) & (self.logged[:, None] == self.by_logs)
        squares = np.where(known, errors / self.model.signals.x.span, 0.0) ** 2
        counts = self.parts.astype(float) @ known
        return np.sqrt(self.parts @ squares / np.where(counts, counts, np.nan))

    @cached_property
    def _outputs(self) -> Array:
        program = Program(learned_tape(self.model))
        return program.run(self._table("y"), self._table("u_prev"), self.starts)

    def _table(self, key: str) -> Array:
        return np.concatenate([getattr(window, key) for window in self.windows])


def rsse(nrmse: Array) -> Array:
    """Return the root sum of squares over the states; NaN where none is labelled."""
    return np.where(np.isnan(nrmse).all(axis=-1), np.nan, np.sqrt(np.nansum(nrmse**2, axis=-1)))


def _columns(table: Array, widths: list[int]) -> list[Array]:
    return np.split(table, np.cumsum(widths)[:-1], axis=1)
