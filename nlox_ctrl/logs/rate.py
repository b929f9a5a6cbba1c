"""Finds the sample time that a log's rows keep to."""

from __future__ import annotations

import numpy as np

from nlox_ctrl.core.arrays import Array

# A logger that sleeps between samples runs a little slow, and still has the same rate.
RATE_TOLERANCE = 0.02
LONG_GAP = 50
SHORTEST_RUN = 5
_SHORTEST_STEP = 1e-30
JITTER = 0.35
_SHARE_ON_TIME = 0.9
# A row this near to the next, as a share of the sample time, is an event and no sample.
_EVENT = 0.1


def spacing(times: Array) -> tuple[float | None, bool]:
    """Return the step that covers the log's time, and whether the rows keep to it."""
    steps = np.diff(times)
    steps = steps[steps > _SHORTEST_STEP]
    if not len(steps):
        return None, False
    usual, even = _commonest(steps)
    covering = _covering(steps, usual, even)
    if covering is None:
        return usual, even
    long = np.diff(np.cumsum(np.append(0, steps))[_last_of_events(steps, covering)])
    usual, even = _commonest(long)
    if abs(usual / covering - 1) < 0.1:
        return usual, even
    return _roundest(covering, 0.1 * covering), False


def _commonest(steps: Array) -> tuple[float, bool]:
    # The lower quartile finds the rate of a logger that drops many of its rows.
    for guess in np.quantile(steps, [0.5, 0.25], method="lower"):
        near = steps[np.abs(steps / guess - 1) < 0.5]
        near = steps[np.abs(steps / near.mean() - 1) < 0.5]
        mean = float(near.mean())
        if _keeps_to(steps, mean):
            return _roundest(mean, min(max(near.std(), 1e-9 * mean), 0.01 * mean)), True
    median = float(np.median(steps))
    return _roundest(median, 0.1 * median), False


def _covering(steps: Array, usual: float, even: bool) -> float | None:
    """Return a longer step than the commonest, if most of the time passes in such steps."""
    if steps[steps < 1.2 * usual].sum() >= steps.sum() / 2:
        return None
    # A long step between two whole runs is a gap, and so is one that has few others like it.
    padded = np.pad(steps, SHORTEST_RUN - 1, constant_values=np.inf)
    shifts = [k for k in range(2 * SHORTEST_RUN - 1) if k != SHORTEST_RUN - 1]
    lone = np.ones(len(steps), dtype=bool)
    for shift in shifts:
        lone &= 4 * padded[shift : shift + len(steps)] < steps
    ordered = np.sort(steps[~lone])
    alike = np.searchsorted(ordered, 2 * ordered, "right") - np.searchsorted(ordered, ordered / 2)
    ordered = ordered[alike >= max(4, 0.05 * len(steps))]
    if not len(ordered):
        return None
    passed = np.cumsum(ordered)
    covering = float(ordered[np.searchsorted(passed, passed[-1] / 2)])
    regular = ordered[np.abs(ordered / covering - 1) < 0.1].sum() > passed[-1] / 2
    # Up to a few times the commonest step, it is what dropped rows or chance make of that.
    if even and regular:
        return covering if covering > 4.5 * usual else None
    if even:
        # Outages of any length are gaps, unless they would leave little but scraps.
        scraps = np.mean(steps > LONG_GAP * usual) > 1 / SHORTEST_RUN
        return covering if scraps else None
    return covering if covering > (1.2 if regular else 4) * usual else None


def _roundest(value: float, tolerance: float) -> float:
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(number for number in rounded if abs(number - value) <= tolerance)


def _last_of_events(steps: Array, dt: float) -> np.ndarray:
    return np.append(steps > _EVENT * dt, True)


def rows_to_follow(rows: Array, dt: float) -> Array | None:
    """Return the rows that can each be one sample, or None if the rows do not keep to `dt`."""
    steps = np.diff(rows)
    if len(rows) < 2 or _keeps_to(steps, dt):
        return rows
    main = rows[_last_of_events(steps, dt)]
    return main if SHORTEST_RUN <= len(main) < len(rows) and _keeps_to(np.diff(main), dt) else None


def _keeps_to(steps: Array, dt: float) -> bool:
    """Tell whether nearly all steps are whole numbers of `dt`, and many are just one."""
    ratios = steps / dt
    counts = np.round(ratios)
    on_time = (counts >= 1) & (np.abs(ratios - counts) < JITTER)
    single = ratios[counts == 1]
    return bool(
        len(single) >= max(0.2 * len(steps), 1)
        and on_time.mean() >= _SHARE_ON_TIME
        and abs(single.mean() - 1) <= RATE_TOLERANCE
    )
