"""Out-of-sequence readings: each is inserted into a short history, which is then filtered again.

The belief has three parts: the filter's present belief, its belief before the history, and the
history, a column a sample. A reading that was taken between two samples splits their interval. An
interval is split only once, at the time of the reading that arrived last.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.filters.gaussian import GaussianSteps
from nlox_ctrl.filters.model import PlantData
from nlox_ctrl.filters.recursive import choose, finite

MAX_HISTORY = 2000
# Times that differ by this share of a sample are the same.
_SAME_TIME = 1e-5


def same_time(data: PlantData, dt: float) -> float:
    """Return how near to a sample a reading counts as taken at it."""
    return dt * (0.5 if data.interval_at is None or data.discrete else _SAME_TIME)


class History(NamedTuple):
    """Each field has a column for each sample, oldest first.

    Attributes:
        linked: 1 if the sample follows the one before, under `u`.
        y: The readings that were taken at it, where `present` is 1.
        share: How far into the interval before it the readings `y_within` were taken.
        expected: With `deviation`, the filter's prediction of each sensor at that sample.
    """

    linked: Any
    u: Any
    y: Any
    present: Any
    share: Any
    y_within: Any
    present_within: Any
    expected: Any
    deviation: Any


class Replay:
    """Wraps the prediction and correction of a filter with no delays, to take late readings."""

    def __init__(self, source: GaussianSteps) -> None:
        data, self._filter, self._dt = source._sampled.data, source, source.dt
        assert data.latency is not None
        self._latency, self._at, self._near = (
            data.latency,
            data.interval_at,
            same_time(data, self._dt),
        )
        self._splits = self._near < self._dt / 4
        shortest = self._dt if self._at is None else data.u.low[self._at]
        self._samples = 1 + math.ceil(data.latency.max() / shortest - _SAME_TIME)
        if self._samples > MAX_HISTORY:
            raise NloxError(
                f"The longest delay is {self._samples:,} of the shortest intervals; the limit is "
                f"{MAX_HISTORY:,}. Use longer intervals."
            )
        count, within = len(data.y.names), len(data.y.names) * self._splits
        rows = 1, len(data.u.names), count, count, self._splits, within, within, count, count
        self._edges, self._size = np.cumsum([0, *rows]).tolist(), len(source._prior)
        belief, u, y, present = (ca.MX.sym("v", n) for n in (self._size, rows[1], count, count))
        self._predicted = ca.Function("predict", [belief, u], [source._predict(belief, u)])
        corrected = source._correct(belief, y, present)
        self._corrected = _optional("correct", [belief, y, present], [corrected])

    def started(self, belief: Any) -> Any:
        """Return the whole belief, given the filter's own and no history."""
        return ca.vertcat(belief, belief, ca.DM.zeros(self._edges[-1] * self._samples))

    @cached_property
    def _prior(self) -> Array:
        return self.started(ca.DM(self._filter._prior)).full().ravel()

    def _operations(self) -> int:
        return self._filter._operations() * (self._samples + 2) * (1 + self._splits)

    def _predict(self, belief: ca.MX, u: ca.MX) -> ca.MX:
        now, before, table = self._split(belief)
        now, empty = self._predicted(now, u), ca.DM.zeros(self._edges[-3] - self._edges[2])
        newest = ca.vertcat(1, u, empty, *self._filter._expected(now))
        before = self._sample(before, table[:, 0])[0]
        return ca.veccat(now, before, table[:, 1:], newest)

    def _expected(self, belief: ca.MX) -> list[ca.MX]:
        """A late reading is compared with what was expected at its time; NaN if none was kept."""
        history = self._fields(self._split(belief)[2])
        at, within, shares = self._places(history)
        ends = history.expected, history.deviation
        starts = [ca.horzcat(values[:, 0], values[:, :-1]) for values in ends]
        moves = self._filter._model.output_difference(ends[0], starts[0]), ends[1] - starts[1]
        found = [
            ca.sum2(at * end + within * (start + shares * move))
            for end, start, move in zip(ends, starts, moves, strict=True)
        ]
        return [choose(found[1] > 0, values, values * np.nan) for values in found]

    def _correct(self, belief: ca.MX, y: ca.MX, present: ca.MX) -> ca.MX:
        now, before, table = self._split(belief)
        old, readings = self._fields(table), ca.repmat(y, 1, self._samples)
        at, within, shares = self._places(old)
        at, within = at * present, within * present
        new = old._replace(y=choose(at, readings, old.y), present=ca.fmax(old.present, at))
        if self._splits:
            count = ca.sum1(within)
            new = new._replace(
                share=choose(count, ca.sum1(within * shares) / count, old.share),
                y_within=choose(within, readings, old.y_within),
                present_within=ca.fmax(old.present_within, within),
            )
        late = ca.sum1(ca.sum2(ca.horzcat(at[:, :-1], within)))
        return ca.veccat(*self._brought_up_to_date(late, now, before, ca.vertcat(*new)))

    @cached_property
    def _brought_up_to_date(self) -> ca.Function:
        """(whether a reading came late, the three parts of a belief) -> those parts."""
        shapes = (self._size, 1), (self._size, 1), (self._edges[-1], self._samples)
        now, before, table = symbols = [ca.MX.sym("v", *shape) for shape in shapes]
        beliefs, replayed = self._sample.mapaccum(self._samples)(before, table)
        # Consecutive outliers are counted in order of arrival, so a replay keeps the count.
        last, counts = beliefs[:, -1], self._filter._rejections
        last[counts] = now[counts]
        newest = self._fields(table[:, -1])
        corrected, column = self._concluded(now, newest)
        branches = [last, before, replayed], [corrected, before, ca.horzcat(table[:, :-1], column)]
        return ca.Function.if_else("update", *(ca.Function("v", symbols, b) for b in branches))

    @cached_property
    def _sample(self) -> ca.Function:
        """(belief, a column of the history) -> both after that sample."""
        given, column = ca.MX.sym("belief", self._size), ca.MX.sym("column", self._edges[-1])
        belief, sample = given, self._fields(column)
        rest = sample.u
        if self._splits:
            parts = [ca.MX.sym("v", v.numel()) for v in (given, rest, sample.y, sample.present)]
            moved = self._corrected(1, self._predicted(*parts[:2]), *parts[2:])
            split = ca.mmax(sample.present_within)
            first, rest = ca.MX(rest), ca.MX(rest)
            first[self._at] *= sample.share
            rest[self._at] *= 1 - split * sample.share
            within = first, sample.y_within, sample.present_within
            belief = _optional("within", parts, [moved])(split, belief, *within)
        belief = choose(sample.linked, self._predicted(belief, rest), belief)
        return ca.Function("sample", [given, column], list(self._concluded(belief, sample)))

    def _concluded(self, belief: ca.MX, sample: History) -> tuple[ca.MX, ca.MX]:
        """Return the belief given the readings at a sample, and that sample's column."""
        belief = self._corrected(ca.mmax(sample.present), belief, sample.y, sample.present)
        kept = [choose(finite(v), v, 0 * sample.y) for v in self._filter._expected(belief)]
        return belief, ca.vertcat(*sample[:-2], *kept)

    def _places(self, history: History) -> tuple[ca.MX, ca.MX, ca.MX]:
        """Return where the readings that come now were taken, each as [sensor][sample].

        `at` is 1 if the reading was taken at that sample, and `within` is 1 if in the interval
        before it. The third is how far into that interval, as a share. A reading that is older than
        the history, or than the first sample, has no place.
        """
        ages, count = ca.MX(ca.DM(self._latency[1])), len(self._latency[1])
        lengths = history.linked * (self._dt if self._at is None else history.u[self._at, :])
        if varying := np.flatnonzero(np.ptp(self._latency, axis=0)).tolist():
            ages[varying] = history.u[self._at + 1 :, -1]  # type: ignore[operator]
            ages[varying] += (1 - history.linked[-1]) * self._latency[1, varying]
        since = lengths @ ca.sparsify(ca.DM(np.tri(self._samples, k=-1)))
        earlier = ca.repmat(ages, 1, self._samples) - ca.repmat(since, count, 1)
        lengths = ca.repmat(lengths, count, 1)
        exists = ca.repmat(ca.horzcat(history.linked[1:], 1), count, 1)
        reached = exists * (earlier >= -self._near)
        near = earlier < self._near
        # Of two samples that are very near to each other, the later one takes it.
        at = reached * near * ca.horzcat(1 - (reached * near)[:, 1:], ca.DM.ones(count))
        within = reached * (1 - near) * (earlier < lengths - self._near) * self._splits
        return at, within, choose(within, 1 - earlier / lengths, 0 * lengths)

    def _split(self, belief: ca.MX) -> tuple[ca.MX, ca.MX, ca.MX]:
        now, before, rest = ca.vertsplit(belief, [0, self._size, 2 * self._size, belief.numel()])
        return now, before, ca.reshape(rest, -1, self._samples)

    def _fields(self, table: ca.MX) -> History:
        return History(*ca.vertsplit(table, self._edges))


def _optional(name: str, symbols: list[ca.MX], results: list[ca.MX]) -> ca.Function:
    """Return (condition, symbols...) -> the results, or else the first symbol at no cost."""
    branches = (ca.Function(name, symbols, given) for given in (results, symbols[:1]))
    return ca.Function.if_else(name, *branches)
