"""What an RMS error hides: the largest error, impossible estimates, and a simpler rival."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlox_ctrl.circle import difference
from nlox_ctrl.estimator import Status
from nlox_ctrl.matching import columns
from nlox_ctrl.metrics import SETTLED_FROM
from nlox_ctrl.observer import Observer
from nlox_ctrl.shapes import Array
from nlox_ctrl.studies.judging.replay import Replay
from nlox_ctrl.trajectory import Trajectory

# Labels in fewer rows than this share are lab values.
_LAB_SHARE = 0.5


@dataclass(frozen=True)
class Peak:
    """A state's largest settled error with no alarm and no warm-up, and where it was."""

    error: float = np.nan
    run: int = 0
    sample: int = 0


@dataclass(frozen=True, eq=False)
class Extremes:
    """Each array has an entry for each state.

    Attributes:
        bounds: [lower, upper][state], as the observer or the runs state them.
        outside: The share of estimates outside the bounds.
        negative: The share below zero, for a state with no lower bound and no negative label.
        lab_labels: How many lab values follow an earlier one; 0 for a state with many labels.
        lab_errors: [observer, the lab value before][state], as RMS errors at those.
    """

    peaks: list[Peak]
    bounds: Array
    outside: Array
    negative: Array
    lab_labels: Array
    lab_errors: Array


def measure_extremes(
    observer: Observer, replays: Sequence[Replay], run: Trajectory, alarms: Status
) -> Extremes:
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
        peaks=[_peak(replays, state, alarms | Status.WARMING_UP) for state in range(len(x.names))],
        bounds=bounds,
        outside=((x_hat < bounds[0]) | (x_hat > bounds[1])).mean(axis=0),
        negative=(x_hat < 0).mean(axis=0) * (~signed & np.isinf(bounds[0])),
        lab_labels=labs[:, 0],
        lab_errors=labs[:, 1:].T,
    )


def _peak(replays: Sequence[Replay], state: int, flags: Status) -> Peak:
    peak = Peak()
    for played in replays:
        trusted = played.estimate.status & flags == 0
        errors = np.where(trusted, np.abs(played.errors[:, state]), np.nan)[SETTLED_FROM:]
        if not np.isnan(errors).all() and not np.nanmax(errors) <= peak.error:
            row = int(np.nanargmax(errors))
            peak = Peak(float(errors[row]), played.number, played.start + SETTLED_FROM + row)
    return peak


def _against_last_label(replays: Sequence[Replay], state: int) -> tuple[float, float, float]:
    labelled = [np.flatnonzero(~np.isnan(played.x[:, state])) for played in replays]
    if sum(map(len, labelled)) >= _LAB_SHARE * sum(len(played.x) for played in replays):
        return 0, np.nan, np.nan
    pairs = []
    for played, rows in zip(replays, labelled, strict=True):
        held = difference(played.x[rows[:-1]], played.x[rows[1:]], played.periods)
        both = np.column_stack([played.errors[rows[1:], state], held[:, state]])
        pairs.append(both[rows[1:] >= SETTLED_FROM])
    errors = np.concatenate(pairs)
    ours, theirs = np.sqrt((errors**2).mean(axis=0)) if len(errors) else (np.nan, np.nan)
    return len(errors), ours, theirs
