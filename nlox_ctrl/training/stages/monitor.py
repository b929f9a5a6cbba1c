"""Gives a learned observer its monitor."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.blocks.calibration import Runs, learned_monitor, player, with_gains, with_limits
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.monitor import HARMLESS, in_ranges
from nlox_ctrl.blocks.sample import recover
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import RANGE_MARGIN, Channels
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import Record
from nlox_ctrl.training.flash import rounded
from nlox_ctrl.training.job import Job

_ROWS, _TRIAL_ROWS = 40_000, 60_000
# A run this many times as long as any in training is far longer.
_FAR_LONGER = 3


def set_monitor(job: Job) -> None:
    job.model = with_monitor(
        job.model, job.records, job.request.false_alarms, job.context, job.splits[0].validation
    )


def with_monitor(
    model: Model,
    records: Sequence[Record],
    false_alarms: float,
    context: Context,
    unseen: Sequence[Record] = (),
) -> Model:
    """Return the model with a monitor for these healthy runs."""
    x, runs = model.signals.x, _as_runs(model, records)
    monitor, trial_rows = learned_monitor(model), context.rows(_TRIAL_ROWS)
    labels = np.vstack([_outer(record.x, x) for record in records])
    for j, column in enumerate(in_ranges(ARRAYS, labels, x).T if model.parts else []):
        monitor.holes[:, j] = _hole(column[~np.isnan(column)], false_alarms / 4)
    # A rotating filter follows a vector to where no label was.
    monitor.holes[:, [at for vector in x.vectors for at in vector]] = 0
    monitor = with_limits(
        model, monitor, runs, false_alarms, context.rows(_ROWS), _as_runs(model, unseen)
    )
    monitor = with_gains(model, monitor, runs, trial_rows)
    monitor = replace(monitor, gains=rounded(monitor.gains))
    return replace(model, monitor=replace(monitor, horizon=_horizon(model, runs, trial_rows)))


def _as_runs(model: Model, records: Sequence[Record]) -> Runs:
    y, u, _ = model.signals
    return [(_outer(record.y, y), _outer(record.u, u)) for record in records]


def _outer(inner: Array, group: Channels) -> Array:
    """Return the user's signals, with their gaps."""
    missing = np.isnan(inner[:, : len(group.names)])
    return np.where(missing, np.nan, recover(ARRAYS, np.nan_to_num(inner), group))


def _hole(labels: Array, rate: float) -> tuple[float, float]:
    """Return the centre and the radius of the widest stretch with only a share `rate` of labels.

    Each quarter of the data must have labels on both sides of the stretch, which rules out chance.
    """
    if len(labels) < 100:
        return 0.0, 0.0
    values = np.sort(labels)[len(labels) // 20 : -len(labels) // 20]
    inside = int(rate * len(labels)) + 1
    at = np.argmax(values[inside:] - values[:-inside])
    low, high = values[at], values[at + inside]
    around = all(part.min() <= low < high <= part.max() for part in np.array_split(labels, 4))
    radius = (high - low) / 2
    return (low + radius, radius - RANGE_MARGIN / 2) if around and radius > HARMLESS else (0.0, 0.0)


def _horizon(model: Model, runs: Runs, rows: int) -> int:
    """Return an age far beyond any run's, if the estimates change with such an age. Else 0."""
    longest, x = max(len(y) for y, _ in runs), model.signals.x
    if not model.parts or 15 * _FAR_LONGER * longest > rows:
        return 0
    # The runs are played end to end, and each again from a cold start.
    long = [run for run in runs if len(run[0]) >= 0.7 * longest]
    chain = list(itertools.islice(itertools.cycle(long), 2 * _FAR_LONGER + 2))
    play = player(model, lambda ops: [model.trace(ops).x_hat])
    [old], [young] = play([tuple(map(np.vstack, zip(*chain, strict=True)))]), play(chain)
    ends = np.cumsum([len(y) for y, _ in chain])[-3:] - 1
    apart = np.abs(x.difference(old[ends], young[ends]) / x.span).max(axis=1)
    return _FAR_LONGER * longest * bool(np.median(apart) > HARMLESS / 2)
