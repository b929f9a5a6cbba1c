"""Training runs: cleaned of spikes, with their statistics, and split so that no row leaks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nlox_ctrl.core.arrays import Array, Mask, true_spans
from nlox_ctrl.core.metrics import limits, span
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.splits import held_out
from nlox_ctrl.core.trajectory import Trajectory

# Errors this many samples apart count as independent.
INDEPENDENT_AFTER = 50
# With this many runs, their first states are taken to be typical of the plant's starts.
MANY_RUNS = 20
# Choices that are made on fewer labels than this are largely luck.
FEW_LABELS = 1000
_FEWEST_CHOSEN = 200
_SAMPLED_ROWS = 50_000


@dataclass(frozen=True, eq=False)
class Record:
    """A stretch of a run. Filters read all of it; only the `scored` rows serve as targets.

    `from_start` is false for a stretch that was cut out to teach cold starts in mid-run. It is
    `gapped` if measurements were taken out to teach gaps.
    """

    y: Array
    u: Array
    x: Array
    scored: Mask
    from_start: bool = True
    gapped: bool = False

    def __len__(self) -> int:
        return len(self.y)

    def cut(self, start: int, stop: int, from_start: bool = True) -> Record:
        rows = slice(start, stop)
        signals = self.y[rows], self.u[rows], self.x[rows], self.scored[rows]
        return Record(*signals, from_start, self.gapped)

    @cached_property
    def labelled(self) -> Mask:
        """The scored rows that hold a target: a state, or a measurement if there are no states."""
        missing = np.isnan(self.x if self.x.shape[1] else self.y)
        return self.scored & ~missing.all(axis=1) if missing.any() else self.scored


def as_records(runs: Sequence[Trajectory]) -> list[Record]:
    """Return the runs with their spikes blanked."""
    if not runs:
        return []
    share = max(_SAMPLED_ROWS // len(runs), 200)
    sample = np.concatenate([run.y[:share] for run in runs[: _SAMPLED_ROWS // share]])
    least = np.array([_least_spike(column[~np.isnan(column)]) for column in sample.T])
    return [Record(_despiked(run.y, least), run.u, run.x, np.ones(len(run), bool)) for run in runs]


def count_labels(records: Sequence[Record]) -> int:
    return sum(int(np.count_nonzero(record.labelled)) for record in records)


def _least_spike(values: Array) -> float:
    """Return a leap that is far more than the signal otherwise moves in one sample."""
    usual = np.quantile(np.abs(np.diff(values)), 0.9) if len(values) >= 30 else 0.0
    # A signal that only ever moves in pulses has no usual step to judge them by.
    return max(8 * usual, 0.25 * np.ptp(np.quantile(values, [0.03, 0.97]))) if usual else np.inf


def _despiked(y: Array, least: Array) -> Array:
    """Blank lone samples that leap away and straight back."""
    # A quick test clears most runs. A run with a NaN fails it, and gets the full check.
    steps = y[1:] - y[:-1]
    if (steps[1:] * steps[:-1] >= -(least**2)).all():
        return y
    cleaned = y
    for column, limit in enumerate(least):
        rows = np.flatnonzero(~np.isnan(y[:, column]))
        change = np.diff(y[rows, column])
        there, back = change[:-1], change[1:]
        leap = np.minimum(np.abs(there), np.abs(back))
        spikes = (leap > limit) & (np.abs(there + back) < 0.5 * leap)
        if spikes.any():
            cleaned = y.copy() if cleaned is y else cleaned
            cleaned[rows[1:-1][spikes], column] = np.nan
    return cleaned


def describe(
    names: tuple[str, ...],
    units: dict[str, str],
    arrays: Sequence[Array],
    others: Sequence[Array] = (),
) -> Channels:
    """Return the statistics of signals that each have a value. `others` only widen the limits."""
    low, high = limits([*arrays, *others])
    # A checkpoint holds a hash of scaled data, so even the rounding here must stay as it is.
    count = sum((~np.isnan(array)).sum(axis=0) for array in arrays)
    mean = low + sum(np.nansum(array - low, axis=0) for array in arrays) / count
    spread = np.sqrt(sum(np.nansum((array - mean) ** 2, axis=0) for array in arrays) / count)
    scale = np.maximum(spread, 0.02 * span(low, high))
    return Channels(names, tuple(units.get(name, "") for name in names), low, high, mean, scale)


def constant(channels: Channels) -> Mask:
    return channels.high - channels.low < channels.span


def thinned(
    records: list[Record], labels: float, rng: np.random.Generator
) -> tuple[list[Record], list[Record]]:
    """Return a random choice of the runs with about this many labels, and the runs left over."""
    wanted = max(math.ceil(len(records) * labels / max(count_labels(records), 1)), _FEWEST_CHOSEN)
    if wanted >= len(records):
        return records, []
    ranks = rng.permutation(len(records))
    chosen = [record for record, rank in zip(records, ranks, strict=True) if rank < wanted]
    # Where a few runs hold most of the labels, or all of one signal, a choice could miss them.
    complete = all(np.isfinite(signal).all() for r in chosen for signal in (r.y, r.u, r.x))
    if not complete or count_labels(chosen) < labels / 2:
        return records, []
    return chosen, [record for record, rank in zip(records, ranks, strict=True) if rank >= wanted]


# A held-out block is run from this many rows earlier, so that the filters have settled.
LEAD_IN = 3000


@dataclass(frozen=True, eq=False)
class Split:
    training: list[Record]
    validation: list[Record]


def split(records: list[Record], parts: int, folds: int = 1, repeats: int = 0) -> list[Split]:
    """Return the records as `held_out` divides them."""
    found = held_out([record.labelled for record in records], parts, folds, repeats)
    return [divided(records, *masks) for masks in found]


def divided(records: list[Record], held: list[Mask], allowed: list[Mask]) -> Split:
    """Validate on the `held` rows. Train on the `allowed` ones, less a gap beside each block."""
    training, validation = [], []
    for record, mask, kept in zip(records, held, allowed, strict=True):
        kept, labelled = kept & record.scored, record.labelled
        for start, stop in true_spans(mask):
            labels = np.flatnonzero(labelled[start:stop])
            gap = min(max(np.ptp(labels) // 10 if len(labels) else 0, 2), 200)
            kept[max(start - gap, 0) : stop + gap] = False
            lead_in = min(start, LEAD_IN)
            block = record.cut(start - lead_in, stop)
            validation.append(replace(block, scored=np.arange(len(block)) >= lead_in))
        if kept.any():
            training.append(replace(record, scored=kept))
    return Split(training, validation)
