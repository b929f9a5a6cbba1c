"""Gathers the measurements by which an observer is judged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import difference, wrap
from nlox_ctrl.core.matching import columns
from nlox_ctrl.core.metrics import SETTLED_FROM, Score
from nlox_ctrl.core.signals import RANGE_MARGIN, ROUTINE, Status
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer, usual_error
from nlox_ctrl.studies.comparison import step_seconds
from nlox_ctrl.studies.judging.replay import (
    Replay,
    ranked,
    replay,
    score_replays,
    signal,
    spread_out,
    with_lab_feedback,
)
from nlox_ctrl.training.retraining.measuring import share_found

BINS = 30
MAX_VALUES = 100_000
MAX_RUNS = 500
_ROLES = {"u": "input", "y": "sensor", "x": "state"}


@dataclass(frozen=True, eq=False)
class Coverage:
    """One signal. `low` and `high` are its limits in training.

    `training` and `test` are the shares of their recorded values between each two `edges`, or
    None without such values. `outside` is the share of test values beyond the limits, or NaN.
    """

    name: str
    unit: str
    role: str
    low: float
    high: float
    edges: Array
    training: Array | None
    test: Array | None
    outside: float

    @property
    def digits(self) -> int:
        """How many significant digits tell the limits well apart."""
        size = max(abs(self.low), abs(self.high)) / (self.edges[-1] - self.edges[0])
        return 4 + int(np.log10(max(size, 1.0)))


def measure_coverage(
    observer: Observer, runs: Sequence[Trajectory], test_runs: Sequence[Trajectory]
) -> list[Coverage]:
    """Describe each input, measurement and state. Either list of runs may be empty."""
    described = []
    for group, role in _ROLES.items():
        channels = getattr(observer.signals, group)
        allowed, drawn = channels.widened(RANGE_MARGIN), channels.widened(1.0)
        for i, name in enumerate(channels.names):
            training, test = (_values(r, group, channels.names, name) for r in (runs, test_runs))
            if period := channels.periods[i]:
                start = (channels.low[i] + channels.high[i] - period) / 2
                training, test = (wrap(values, period, start) for values in (training, test))
            beyond = (test < allowed[0][i]) | (test > allowed[1][i])
            # One outlier would otherwise squeeze all the rest into a single bin.
            test = np.clip(test, drawn[0][i], drawn[1][i])
            limits = test.min(initial=allowed[0][i]), test.max(initial=allowed[1][i])
            edges = np.linspace(*limits, BINS + 1)
            described.append(
                Coverage(
                    name=name,
                    unit=channels.units[i],
                    role=role,
                    low=float(channels.low[i]),
                    high=float(channels.high[i]),
                    edges=edges,
                    training=_shares(training, edges),
                    test=_shares(test, edges),
                    outside=float(beyond.mean()) if len(test) else np.nan,
                )
            )
    return described


def is_training_data(observer: Observer, runs: Sequence[Trajectory]) -> bool:
    """Tell whether `runs` are all that the observer was trained on, by their limits and means.

    If training added runs of its own, the runs' checksums are compared instead.
    """
    if observer.info.get("own_loop_runs"):
        return share_found(observer.info["checksums"], runs) == 1
    sensors = observer.signals.y
    for i, name in enumerate(sensors.names):
        if sensors.periods[i]:
            continue
        values = np.concatenate([signal(run, "y", sensors.names, name) for run in runs])
        values = values[~np.isnan(values)]
        known = sensors.low[i], sensors.mean[i], sensors.high[i]
        found = (values.min(), values.mean(), values.max()) if len(values) else np.nan
        if not np.allclose(found, known, rtol=0, atol=1e-9 * sensors.scale[i]):
            return False
    return bool(((sensors.high > sensors.low) & (sensors.periods == 0)).any())


def _values(runs: Sequence[Trajectory], group: str, names: Sequence[str], name: str) -> Array:
    """Return the recorded values of one signal, or a seeded random sample of very many."""
    columns = [signal(run, group, names, name) for run in spread_out(runs, MAX_RUNS)]
    values = np.concatenate([np.empty(0), *(column[~np.isnan(column)] for column in columns)])
    if len(values) > MAX_VALUES:
        return np.random.default_rng(0).choice(values, MAX_VALUES)
    return values


def _shares(values: Array, edges: Array) -> Array | None:
    return np.histogram(values, edges)[0] / len(values) if len(values) else None


SETTLED_GAP = 0.02
RESTARTS = 24
MAX_SAMPLES = 4000


@dataclass(frozen=True, eq=False)
class ColdStart:
    """Two curves over the samples since a cold start, as shares of each state's training range.

    Both are the RMS over runs, for whichever state is worst at that sample.

    Attributes:
        error: The error at the start of the runs; NaN at a sample with no labels.
        gap: How far a copy restarted in mid-run is from one that kept running. It needs no labels.
        settles_after: The number of samples from which `gap` stays under `SETTLED_GAP`, or None.
    """

    error: Array
    gap: Array
    restarts: int
    settles_after: int | None


def measure_cold_start(observer: Observer, replays: Sequence[Replay]) -> ColdStart:
    """Measure the errors at the start of `replays`, and restart the observer in their midst."""
    ranges = observer.signals.x.span
    lengths = sorted(len(played.y) for played in replays)
    typical = lengths[len(lengths) // 2]
    long = [played for played in replays if len(played.y) >= typical]
    window = min(-(-typical // 2), MAX_SAMPLES)

    starts = [
        (played, start)
        for played in long
        for start in np.unique(
            np.linspace(window // 2, len(played.y) - window, RESTARTS, dtype=int)
        )
    ]
    gaps = []
    for played, start in spread_out(starts, RESTARTS):
        rows = slice(start, start + window)
        restarted = observer.run(played.y[rows], played.u[rows])
        gaps.append(
            difference(restarted, played.estimate.x_hat[rows], played.periods, played.vectors)
        )
    gap = _worst_rms(np.array(gaps) / ranges)
    errors = [played.errors[:window] for played in long]

    settled = int(np.flatnonzero(~(gap <= SETTLED_GAP)).max(initial=-1)) + 1
    return ColdStart(
        error=_worst_rms(np.array(errors) / ranges),
        gap=gap,
        restarts=len(gaps),
        settles_after=settled if settled < window else None,
    )


def _worst_rms(values: Array) -> Array:
    """Reduce (runs, samples, states) to one value a sample, ignoring NaN."""
    with np.errstate(invalid="ignore"):
        mean_square = np.nansum(values**2, axis=0) / np.isfinite(values).sum(axis=0)
    return np.sqrt(np.fmax.reduce(mean_square, axis=1))


# Labels in fewer rows than this share are lab values.
_LAB_SHARE = 0.5


@dataclass(frozen=True)
class Peak:
    """A state's largest settled error, where it was, and whether an alarm was on."""

    error: float = np.nan
    run: int = 0
    sample: int = 0
    alarmed: bool = False


@dataclass(frozen=True, eq=False)
class Extremes:
    """Each array has an entry for each state.

    Attributes:
        bounds: [lower, upper][state], as the observer or the runs state them.
        outside: The share of estimates outside the bounds.
        negative: The share below zero, for a state with no lower bound and no negative label.
        lab_labels: How many lab values follow an earlier one; 0 for a state with many labels.
        lab_errors: [observer, holding the previous lab value][state]: RMS errors at those values.
    """

    peaks: list[Peak]
    bounds: Array
    outside: Array
    negative: Array
    lab_labels: Array
    lab_errors: Array


def measure_extremes(observer: Observer, replays: Sequence[Replay], run: Trajectory) -> Extremes:
    """`run` is one of those that were played."""
    x, bounds = observer.signals.x, observer.signals.x.bounds.copy()
    for state, column in enumerate(columns("x", x.names, run.x_names)):
        if column is not None and not replays[0].periods[state]:
            low, high = run.bounds.get(run.x_names[column], (-np.inf, np.inf))
            bounds[:, state] = max(low, bounds[0, state]), min(high, bounds[1, state])
    x_hat = np.concatenate([played.estimate.x_hat for played in replays])
    signed = (x.low < 0) | np.any([(played.x < 0).any(axis=0) for played in replays], axis=0)
    labs = np.array([_against_last_label(replays, state) for state in range(len(x.names))])
    return Extremes(
        peaks=[_peak(replays, state) for state in range(len(x.names))],
        bounds=bounds,
        outside=((x_hat < bounds[0]) | (x_hat > bounds[1])).mean(axis=0),
        negative=(x_hat < 0).mean(axis=0) * (~signed & np.isinf(bounds[0])),
        lab_labels=labs[:, 0],
        lab_errors=labs[:, 1:].T,
    )


def _peak(replays: Sequence[Replay], state: int) -> Peak:
    peak = Peak()
    for played in replays:
        status = played.estimate.status[SETTLED_FROM:]
        errors = np.abs(played.errors[SETTLED_FROM:, state])
        errors[status & Status.WARMING_UP > 0] = np.nan
        if not np.isnan(errors).all() and not np.nanmax(errors) <= peak.error:
            row = int(np.nanargmax(errors))
            sample, alarmed = played.start + SETTLED_FROM + row, bool(status[row] & ALARMS)
            peak = Peak(float(errors[row]), played.number, sample, alarmed)
    return peak


def _against_last_label(replays: Sequence[Replay], state: int) -> tuple[float, float, float]:
    labelled = [np.flatnonzero(~np.isnan(played.x[:, state])) for played in replays]
    if sum(map(len, labelled)) >= _LAB_SHARE * sum(len(played.x) for played in replays):
        return 0, np.nan, np.nan
    pairs = []
    for played, rows in zip(replays, labelled, strict=True):
        held = difference(played.x[rows[:-1]], played.x[rows[1:]], played.periods, played.vectors)
        both = np.column_stack([played.errors[rows[1:], state], held[:, state]])
        pairs.append(both[rows[1:] >= SETTLED_FROM])
    errors = np.concatenate(pairs)
    ours, theirs = np.sqrt((errors**2).mean(axis=0)) if len(errors) else (np.nan, np.nan)
    return len(errors), ours, theirs


ALARMS = ~ROUTINE
MIN_LABELS = 20


@dataclass(frozen=True)
class StepCost:
    """One step: its median time from Python on this machine, and its size on any machine."""

    seconds: float
    multiply_adds: int
    state_size: int


@dataclass(frozen=True, eq=False)
class Evidence:
    """How an observer did on the test runs, or on its training runs where there are none.

    Attributes:
        held_out: Whether the runs played no part in training.
        samples: How many of their `total_samples` were played.
        example: The stretch with the median error; `worst` has the largest.
        labels: How many labels each state has, from sample 50 on.
        band_coverage: The share of each state's labels inside the band; NaN without either.
        band_half_width: The mean half-width of each state's band, from sample 50 on.
        flags: The share of samples with each status bit; `alarms` is that with any of `ALARMS`.
        rmse_without_lab: The settled RMSE with no lab results. The other errors are with them.
    """

    held_out: bool
    runs: int
    samples: int
    total_samples: int
    example: Replay
    worst: Replay
    score: Score
    labels: NDArray[np.int64]
    band_coverage: Array
    band_half_width: Array
    flags: dict[Status, float]
    alarms: float
    cold_start: ColdStart
    coverage: list[Coverage]
    step_cost: StepCost
    extremes: Extremes
    rmse_without_lab: Array


def gather(
    observer: Observer, runs: Sequence[Trajectory], test_runs: Sequence[Trajectory]
) -> Evidence:
    """Measure `observer`, given its training `runs`, `test_runs`, or both."""
    judged = test_runs or runs
    replays = alone = replay(observer, judged)
    if observer.lab_delay is not None:
        replays = [with_lab_feedback(observer, played) for played in alone]
    status = np.concatenate([played.estimate.status for played in replays])
    inside, half_width = _bands(observer, replays)
    by_error = ranked(observer, replays)
    return Evidence(
        held_out=bool(test_runs),
        runs=len(judged),
        samples=len(status),
        total_samples=sum(map(len, judged)),
        example=by_error[len(by_error) // 2],
        worst=by_error[-1],
        score=score_replays(observer, replays),
        labels=np.sum([np.isfinite(p.x[SETTLED_FROM:]).sum(axis=0) for p in replays], axis=0),
        band_coverage=inside,
        band_half_width=half_width,
        flags={flag: float(np.mean(status & flag > 0)) for flag in Status},
        alarms=float(np.mean(status & ALARMS > 0)),
        cold_start=measure_cold_start(observer, alone),
        coverage=measure_coverage(observer, runs, test_runs),
        step_cost=_step_cost(observer, replays[0]),
        extremes=measure_extremes(observer, replays, judged[0]),
        rmse_without_lab=score_replays(observer, alone).rmse_settled,
    )


def held_out_rmse(observer: Observer, evidence: Evidence) -> Array:
    """Return each state's settled RMSE on the test runs, or else on the validation data."""
    if evidence.held_out:
        return np.where(evidence.labels >= MIN_LABELS, evidence.score.rmse_settled, np.nan)
    return usual_error(observer)


def _bands(observer: Observer, replays: Sequence[Replay]) -> tuple[Array, Array]:
    if not observer.has_bands:
        unknown = np.full(len(observer.x_names), np.nan)
        return unknown, unknown
    inside = [
        (p.estimate.lower <= p.nearest_labels) & (p.nearest_labels <= p.estimate.upper)
        for p in replays
    ]
    labels = sum(np.isfinite(played.x).sum(axis=0) for played in replays)
    widths = np.concatenate([(p.estimate.upper - p.estimate.lower)[SETTLED_FROM:] for p in replays])
    with np.errstate(invalid="ignore"):
        return np.concatenate(inside).sum(axis=0) / labels, widths.sum(axis=0) / (2 * len(widths))


def _step_cost(observer: Observer, played: Replay) -> StepCost:
    products = sum(node.data.size for node in observer.record().nodes if node.op == "matmul")
    seconds = step_seconds(observer, played.y, played.u)
    return StepCost(seconds, products, len(observer.initial_state()))
