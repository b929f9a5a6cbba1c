"""Sets an observer's alarms: their limits, its training support, and its time to forget a fault."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.cluster.vq import kmeans2

from nlox_ctrl.blocks.alarms import Alarms, Support
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import RANGE_MARGIN, Channels
from nlox_ctrl.tape.program import Interpreter
from nlox_ctrl.tape.recorder import Recorder
from nlox_ctrl.training.candidates import play
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import MANY_RUNS, Record
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.job import Job

# The share of the false alarms that each of the three tests with a fitted limit may raise.
SHARE_A_TEST = 1 / 3
# The statistics are running means, so rows this far apart count as independent.
_INDEPENDENT_AFTER = 20
_MOST_A_RUN = 6
_TAIL = np.array([0.05, 0.01])


def independent(rows: int, runs: int) -> float:
    """Return how many independent examples held-out rows are, given all the runs that there are.

    A plant drifts, so one long log is worth no more than a few.
    """
    return min(rows / _INDEPENDENT_AFTER, _MOST_A_RUN * max(runs, 2))


def joint_limits(statistics: Array, rate: float, examples: float) -> Array:
    """Return a limit for each column, so that a share `rate` of new rows is over any of them.

    The rows are held-out ones, worth so many `examples`. The fewer, the wider the margin.
    """
    scale = np.maximum(np.quantile(statistics, 0.99, axis=0), 1e-9)
    worst = (statistics / scale).max(axis=1)
    common, rare, wanted = np.quantile(worst, 1 - np.append(_TAIL, rate))
    # The rows say little of a rate rarer than this, so an exponential tail is drawn through two.
    tail = common + (rare - common) * np.log(_TAIL[0] / rate) / np.log(_TAIL[0] / _TAIL[1])
    margin = 1 + 2.5 / np.sqrt(1 + examples)
    return scale * margin * (max(wanted, tail) if rate < _TAIL[1] else wanted)


CLUSTERS, _ROWS_A_CLUSTER, _ITERATIONS = 32, 100, 6
# In standardised units: signals that are tied more tightly than this may still differ by it.
_LEAST_SPREAD = 0.1
# A cluster's own spread is mixed with the common one, as if that had this many rows.
_PRIOR_ROWS = 30
# As a share of the signal's range.
_LEAST_HOLE = 0.1


def fit_support(rows: Array, rng: np.random.Generator) -> Support:
    """Return the support of standardised signals, with limits of 1."""
    rows = rows[rng.permutation(len(rows))[: CLUSTERS * _ROWS_A_CLUSTER]].astype(float)
    mean = rows.mean(axis=0)
    variances, axes = np.linalg.eigh((rows - mean).T @ (rows - mean) / len(rows))
    weight = (axes / np.sqrt(np.abs(variances) + _LEAST_SPREAD**2)) @ axes.T
    whiten = Dense(weight, -mean @ weight)
    white, count = whiten(rows), max(len(rows) // _ROWS_A_CLUSTER, 1)
    with warnings.catch_warnings():
        # A cluster that ends up empty is dropped below.
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, owner = kmeans2(white, white[:count], _ITERATIONS, minit="matrix")
    members = (owner == np.unique(owner)[:, None]).astype(float)
    squares = (white - centres[owner]) ** 2
    common = squares.mean(axis=0) + _LEAST_SPREAD**2
    own = (members @ squares + _PRIOR_ROWS * common) / (members.sum(axis=1)[:, None] + _PRIOR_ROWS)
    return Support(whiten, centres[np.unique(owner)], own**-0.5, np.ones(len(mean)))


def find_holes(blocks: Sequence[Array], first: int, rate: float) -> Array | None:
    """Return for each signal from `first` on its widest stretch with only a share `rate` of rows.

    Clusters are too coarse to show one, as around standstill in a drive that runs both ways. It
    counts only if every block of the data has rows on both sides, so that it is no accident.
    """
    ordered = np.sort(np.concatenate(blocks), axis=0)
    holes, edge, inside = (
        np.zeros((2, ordered.shape[1])),
        len(ordered) // 20,
        int(rate * len(ordered)),
    )
    ordered = ordered[edge : len(ordered) - edge]
    for j in range(first, ordered.shape[1] if len(ordered) > inside + 1 else 0):
        values = ordered[:, j]
        at = int(np.argmax(values[inside + 1 :] - values[: -inside - 1]))
        low, high = values[at], values[at + inside + 1]
        around = all(block[:, j].min() <= low and block[:, j].max() >= high for block in blocks)
        if around and high - low > _LEAST_HOLE * np.ptp(values):
            holes[:, j] = (low + high) / 2, 0.9 * (high - low) / 2
    return holes if holes.any() else None


_ROWS, _TRIAL_ROWS, _FOLDS = 40_000, 8000, 4
_LONGEST_TRIAL, _FAULT_SAMPLES = 1500, 100
# Estimates within this share of their range of each other are the same, for an alarm.
_FORGOTTEN = 0.025
_LEAST_MEMORY, _LEAST_DISTANCE = 30, 2.0
_ESTIMATE_MARGIN, _WIDEST_MARGIN = 0.05, 0.25
_LEAST_PATIENCE = {"y": 20, "u": 3}
# A run this many times as long as any in training is far longer.
_FAR_LONGER = 3


def set_alarms(job: Job) -> None:
    job.model = with_alarms(job.model, job.records, job.request.false_alarms, job.context)


def with_alarms(
    model: Model, records: Sequence[Record], false_alarms: float, context: Context
) -> Model:
    """Return the model with alarms for these healthy runs."""
    model, rate = replace(model, alarms=None), SHARE_A_TEST * false_alarms
    rows = Rows(_spread_over(records, context.rows(_ROWS), model.warmup + 100))
    signals = _played(model, rows)
    # Every run gives some rows, also one that ends before the observer has warmed up.
    ends = np.repeat(np.diff(rows.starts), np.diff(rows.starts))
    signals = signals[rows.age >= np.minimum(model.warmup, ends // 2)]
    groups = model.watched
    # Each block of runs, or of a long log, is in turn new to the others.
    blocks = np.array_split(np.arange(len(signals)), min(_FOLDS, len(signals)))
    pairs = [(np.delete(signals, block, axis=0), signals[block]) for block in blocks]
    beyond = np.concatenate([_beyond(seen, new, groups) for seen, new in pairs])
    read = len(model.y.names + model.u.names)
    margins = _margins(beyond, read, rate, many_runs=len(records) >= MANY_RUNS)
    novelty = np.concatenate([_novelty(fit_support(seen, context.rng), new) for seen, new in pairs])
    # Rows that are out of range have their alarm already, and would only blunt this one.
    outside = np.convolve((beyond > margins).any(axis=1), np.ones(30))[: len(beyond)] > 0
    novelty = novelty if outside.mean() > 0.75 else novelty[~outside]
    examples = independent(len(novelty), len(records))
    support = replace(
        fit_support(signals, context.rng),
        limit=np.maximum(joint_limits(novelty, rate, examples), _LEAST_DISTANCE),
        holes=find_holes([new for _, new in pairs], read, rate / 2),
    )
    longest = max(map(len, records))
    alarms = Alarms(
        margins=margins,
        support=support,
        patience=np.concatenate([_patience(records, group) for group in "yu"]),
        memory=_memory(model, records, context),
        horizon=_FAR_LONGER * longest if _ages(model, records, context) else 0,
    )
    return replace(model, alarms=alarms)


def _spread_over(records: Sequence[Record], rows: int, shortest: int) -> list[Record]:
    """Return about so many rows from all parts of the runs, in order."""
    length = max(rows // 20, 4 * shortest)
    if sum(map(len, records)) <= 1.25 * rows:
        return list(records)
    pieces = [r.cut(at, at + length) for r in records for at in range(0, len(r), length)]
    count = max(round(len(pieces) * rows / sum(map(len, pieces))), 2)
    return [pieces[i] for i in np.unique(np.linspace(0, len(pieces) - 1, count).astype(int))]


def _played(model: Model, rows: Rows) -> Array:
    return play(model, rows, lambda m, ops: m.watched_values(ops, *m.front_and_estimate(ops)))


def _novelty(support: Support, signals: Array) -> Array:
    ops = Recorder(signals.shape[1], 0)
    # Under a limit this wide no distance is capped.
    novelty = replace(support, limit=100 * support.limit).novelty(ops, ops.y, ops.widen(1.0, 1))
    starts = np.array([0, len(signals)])
    return 100 * Interpreter(ops.finish(novelty=novelty)).run(signals, signals[:, :0], starts)


def _beyond(seen: Array, new: Array, groups: Sequence[Channels]) -> Array:
    """Return by how many training ranges the new rows lie outside those seen."""
    scale = np.concatenate([group.relative_scale for group in groups])
    return np.maximum(seen.min(axis=0) - new, new - seen.max(axis=0)) * scale


def _margins(beyond: Array, read: int, rate: float, many_runs: bool) -> Array:
    """In a few runs or one log a signal drifts, and soon leaves the range that it had so far."""
    margins = np.quantile(beyond, 1 - rate / beyond.shape[1] ** 0.5, axis=0)
    # An estimate has an error, so it passes the range of the labels where a label would not.
    least = np.where(np.arange(len(margins)) < read, RANGE_MARGIN, _ESTIMATE_MARGIN)
    return np.clip(margins, least, _ESTIMATE_MARGIN if many_runs else _WIDEST_MARGIN)


def _patience(records: Sequence[Record], group: str) -> Array:
    """Return twice each signal's usual gap, where it has gaps as a rule."""
    missing = np.concatenate([np.isnan(getattr(record, group)) for record in records[:200]])
    patience = np.full(missing.shape[1], float(_LEAST_PATIENCE[group]))
    for j in np.flatnonzero(missing.any(axis=0)):
        edges = np.flatnonzero(np.diff(missing[:, j], prepend=False, append=False))
        if len(edges) >= 20:
            patience[j] = max(patience[j], 2 * np.quantile(edges[1::2] - edges[::2], 0.9))
    return np.ceil(patience)


def _estimates(model: Model, segments: Sequence[Record]) -> list[Array]:
    """Return each segment's estimates, in shares of their ranges."""
    rows = Rows(segments)
    estimates = play(model, rows, lambda m, ops: m.front_and_estimate(ops)[1])
    return np.split(estimates * model.x.relative_scale, rows.starts[1:-1])


def _memory(model: Model, records: Sequence[Record], context: Context) -> int:
    """Shift a signal by its whole range for a while, and see how long the estimate shows it."""
    length = min(max(map(len, records)), _LONGEST_TRIAL, max(context.rows(_TRIAL_ROWS) // 2, 300))
    rng = context.rng
    long = [record for record in records if len(record) >= 0.7 * length]
    sensors, span = len(model.y.names), np.concatenate([model.y.span, model.u.span])
    count = int(np.clip(context.rows(_TRIAL_ROWS) // length, 2, 24))
    start, stop = length // 10, length // 10 + min(length // 5, _FAULT_SAMPLES) + 1
    clean, faulty = [], []
    for trial, j in zip(range(count), itertools.cycle(rng.permutation(len(span)))):
        record = long[trial % len(long)]
        at = int(rng.integers(max(len(record) - length, 0) + 1))
        clean.append(record.cut(at, at + length))
        signals = np.hstack([clean[-1].y, clean[-1].u])
        signals[start:stop, j] += (-1) ** (trial // len(span)) * span[j]
        faulty.append(replace(clean[-1], y=signals[:, :sensors], u=signals[:, sensors:]))
    lasted = 0
    for a, b in zip(_estimates(model, clean), _estimates(model, faulty), strict=True):
        shows = np.flatnonzero(np.abs(a - b)[stop:].max(axis=1) > _FORGOTTEN)
        last = shows.max(initial=0)
        # What outlasts the trial may last far longer.
        lasted = max(lasted, 3 * length if last >= 0.95 * (len(a) - stop) else last)
    return int(1.5 * lasted) + _LEAST_MEMORY + model.lag


def _ages(model: Model, records: Sequence[Record], context: Context) -> bool:
    """Tell whether the estimates change once the observer is far older than any run."""
    longest = max(map(len, records))
    if not model.parts or 2 * _FAR_LONGER * longest > context.rows(_TRIAL_ROWS):
        return False
    # The runs are played end to end, and the last ones again from a cold start.
    long = [record for record in records if len(record) >= 0.7 * longest]
    chain = list(itertools.islice(itertools.cycle(long), 2 * _FAR_LONGER + 2))
    y, u, x = (np.concatenate([getattr(record, key) for record in chain]) for key in "yux")
    joined = Record(y, u, x, np.ones(len(y), bool))
    old, *young = _estimates(model, [joined, *chain[-3:]])
    ends = np.cumsum(list(map(len, chain)))[-3:]
    apart = [np.abs(old[end - 1] - run[-1]).max() for end, run in zip(ends, young, strict=True)]
    return bool(np.median(apart) > _FORGOTTEN)
