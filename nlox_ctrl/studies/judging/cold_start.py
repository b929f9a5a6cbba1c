"""How fast an observer recovers from knowing nothing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlox_ctrl.circle import difference
from nlox_ctrl.observer import Observer
from nlox_ctrl.shapes import Array
from nlox_ctrl.studies.judging.replay import Replay, spread_out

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
        gaps.append(difference(restarted, played.estimate.x_hat[rows], played.periods))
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
    """Reduce (runs, samples, states) to one value a sample, passing over NaN."""
    with np.errstate(invalid="ignore"):
        mean_square = np.nansum(values**2, axis=0) / np.isfinite(values).sum(axis=0)
    return np.sqrt(np.fmax.reduce(mean_square, axis=1))
