"""Gives a learned observer its monitor."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.blocks.calibration import Runs, learned_monitor, player, with_gains, with_limits
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.monitor import HARMLESS, Monitor, in_ranges
from nlox_ctrl.blocks.sample import recover
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import RANGE_MARGIN, Channels
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.training.data.records import Record, as_records
from nlox_ctrl.training.flash import rounded
from nlox_ctrl.training.job import Job

_ROWS, _TRIAL_ROWS = 40_000, 60_000
# A run this many times as long as any in training is far longer.
_FAR_LONGER = 3


def set_monitor(job: Job) -> None:
    job.model = with_monitor(job, job.model, job.runs, job.records, job.splits[0].validation)


def with_monitor(
    job: Job,
    model: Model,
    healthy: Sequence[Trajectory],
    records: Sequence[Record],
    unseen: Sequence[Record] = (),
) -> Model:
    """Return the model with a monitor for the `healthy` runs, of which it plays the `records`."""
    monitor, runs = _limited(job, model, records, unseen), _as_runs(model, records)
    # A loop that a first observer lost goes where none can follow, so it fills no hole.
    if 0 < len(given := [run for run in healthy if not run._in_own_loop]) < len(healthy):
        holes = _limited(job, model, as_records(job.declared.inner(given))).holes
        monitor = replace(monitor, holes=holes)
    trial_rows = job.context.rows(_TRIAL_ROWS)
    monitor = with_gains(model, monitor, runs, trial_rows)
    monitor = replace(monitor, gains=rounded(monitor.gains))
    return replace(model, monitor=replace(monitor, horizon=_horizon(model, runs, trial_rows)))


def _limited(
    job: Job, model: Model, records: Sequence[Record], unseen: Sequence[Record] = ()
) -> Monitor:
    """Return a monitor with the limits of these records, and the holes in their labels."""
    x, monitor, false_alarms = model.signals.x, learned_monitor(model), job.request.false_alarms
    labels = np.vstack([_outer(record.x, x) for record in records])
    for j, column in enumerate(in_ranges(ARRAYS, labels, x).T if model.parts else []):
        monitor.holes[:, j] = _hole(column[~np.isnan(column)], false_alarms / 4)
    # A rotating filter follows a vector to where no label was.
    monitor.holes[:, [at for vector in x.vectors for at in vector]] = 0
    seen, held = _as_runs(model, records), _as_runs(model, unseen)
    return with_limits(model, monitor, seen, false_alarms, job.context.rows(_ROWS), held)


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
