"""Even sample times: finding those of a log, and the causal rules that put a signal on them."""

from __future__ import annotations

import functools
import math

import numpy as np

from nlox_ctrl.core.arrays import Array


def sample_times(rows: Array, start: float, end: float, dt: float, *, follow: bool) -> Array:
    """Return times `dt` apart from `start` to `end`.

    With `follow` they are the logger's own `rows`, with a time added for each that it dropped.
    So jitter never moves a measurement into the next sample.
    """
    if not follow or not len(rows):
        return start + dt * np.arange(math.floor((end - start + slack_at(dt, end)) / dt) + 1)
    slots = np.concatenate([[0.0], np.cumsum(np.round(np.diff(rows) / dt))])
    last_in_slot = np.append(np.diff(slots) > 0, True)
    times = rows
    if not last_in_slot.all() or slots[-1] + 1 != len(rows):
        times = np.interp(np.arange(slots[-1] + 1), slots[last_in_slot], rows[last_in_slot])
    before = rows[0] - dt * np.arange(math.floor((rows[0] - start) / dt), 0, -1)
    after = rows[-1] + dt * np.arange(1, math.ceil((end - rows[-1]) / dt - 1e-6) + 1)
    return np.concatenate([before, times, after]) if len(before) + len(after) else times


def placed(role: str, times: Array, values: Array, ticks: Array, dt: float, *, held: bool) -> Array:
    """Return a signal at the samples, by the rule for its role: "y", "u" or "x"."""
    if not held:
        return {"y": latest, "u": held_mean, "x": nearest}[role](times, values, ticks, dt)
    now = in_force(times, values, ticks, dt)
    if role != "u":
        return now
    return np.where(np.isnan(now), np.nan, held_mean(times, values, ticks, dt))


def slack_at(dt: float, time: float) -> float:
    """Return how far apart two times may be through rounding alone."""
    return max(1e-6 * dt, 2 * math.ulp(time))


def _known(times: Array, values: Array) -> tuple[Array, Array]:
    known = ~np.isnan(values)
    return times[known], values[known]


def latest(times: Array, values: Array, ticks: Array, dt: float) -> Array:
    """Give each sample the newest measurement since the sample before, or else NaN."""
    times, values = _known(times, values)
    edges = np.concatenate([[ticks[0] - dt], ticks]) + slack_at(dt, ticks[-1])
    seen = np.searchsorted(times, edges, side="right")
    return np.where(np.diff(seen) > 0, np.concatenate([[np.nan], values])[seen[1:]], np.nan)


def in_force(times: Array, values: Array, ticks: Array, dt: float) -> Array:
    """Give each sample the last value logged, however long ago. A NaN holds like a value."""
    seen = np.searchsorted(times, ticks + slack_at(dt, ticks[-1]), side="right")
    return np.concatenate([[np.nan], values])[seen]


def held_mean(times: Array, values: Array, ticks: Array, dt: float) -> Array:
    """Give each sample the input's mean until the next sample; a value holds until it changes.

    An estimator reads `u[k]` only at sample `k + 1`, so this uses nothing from its future.
    It is NaN before the first value, and where the log has rows but no value in them.
    """
    slack = slack_at(dt, ticks[-1])
    edges = np.append(ticks, ticks[-1] + dt)
    rows = np.diff(np.searchsorted(times, edges - slack))
    times, values = _known(times, values)
    if not len(values):
        return np.full(len(ticks), np.nan)
    seen = np.searchsorted(times, edges - slack)
    held = np.searchsorted(times, ticks + slack, side="right")
    slots = np.searchsorted(edges - slack, times, side="right") - 1
    inside = np.flatnonzero((slots >= 0) & (slots < len(ticks)))
    inside = inside[times[inside] > ticks[slots[inside]] + slack]
    slots, changes = slots[inside], np.diff(values, prepend=values[0])[inside]
    shares = (edges[slots + 1] - times[inside]) / np.diff(edges)[slots]
    mean = values[np.maximum(held - 1, 0)] + np.bincount(slots, changes * shares, len(ticks))
    return np.where((seen[1:] == 0) | ((rows > 0) & (np.diff(seen) == 0)), np.nan, mean)


def with_rows(
    times: Array, values: Array, ticks: Array, dt: float, measured: Array, *, even: bool
) -> Array:
    """Put each label in the sample that has its row's measurements, taken at the times `measured`.

    The others go to the nearest sample that is free. So do those of an `even` log whose
    measurements a newer row replaces.
    """
    times, values = _known(times, values)
    slack = slack_at(dt, ticks[-1])
    beside = np.isin(times, measured) & (times <= ticks[-1] + slack)
    newest = latest(measured, measured, ticks, dt)
    kept = np.isin(times, newest)
    on_time = np.abs(latest(times, times, ticks, dt) - ticks) <= slack
    choices = [
        np.where(on_time, latest(times, values, ticks, dt), np.nan),
        latest(times[kept], values[kept], ticks, dt),
    ]
    loose = ~kept if even else ~beside
    if not even:
        choices.append(latest(times[beside], values[beside], ticks, dt))
    choices.append(nearest(times[loose], values[loose], ticks, dt))
    return functools.reduce(lambda best, other: np.where(np.isnan(best), other, best), choices)


def nearest(times: Array, values: Array, ticks: Array, dt: float) -> Array:
    """Put each label at the sample nearest its time. Of several there, the nearest counts."""
    times, values = _known(times, values)
    edges = np.concatenate(
        [[ticks[0] - dt / 2], (ticks[1:] + ticks[:-1]) / 2, [ticks[-1] + dt / 2]]
    )
    bounds = np.searchsorted(times, edges)
    filled = np.flatnonzero(np.diff(bounds))
    first, last, at = bounds[filled], bounds[filled + 1] - 1, ticks[filled]
    after = np.clip(np.searchsorted(times, at), first, last)
    before = np.maximum(after - 1, first)
    placed = np.full(len(ticks), np.nan)
    placed[filled] = values[np.where(at - times[before] <= times[after] - at, before, after)]
    return placed


# A logger that sleeps between samples runs a little slow, and still has the same rate.
RATE_TOLERANCE = 0.02
LONG_GAP = 50
SHORTEST_RUN = 5
_SHORTEST_STEP = 1e-30
JITTER = 0.35
_SHARE_ON_TIME = 0.9
# A row this near to the next, as a share of the sample time, is an event and no sample.
EVENT = 0.1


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
        if keeps_to(steps, mean):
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
    return np.append(steps > EVENT * dt, True)


def rows_to_follow(rows: Array, dt: float) -> Array | None:
    """Return the rows that can each be one sample, or None if the rows do not keep to `dt`."""
    steps = np.diff(rows)
    if len(rows) < 2 or keeps_to(steps, dt):
        return rows
    main = rows[_last_of_events(steps, dt)]
    return main if SHORTEST_RUN <= len(main) < len(rows) and keeps_to(np.diff(main), dt) else None


def keeps_to(steps: Array, dt: float, drift: float = 0.0) -> bool:
    """Tell whether nearly all steps are whole numbers of `dt`, and many are just one.

    Beyond the rate's tolerance, the single ones may add up to an error of `drift` samples.
    """
    ratios = steps / dt
    counts = np.round(ratios)
    on_time = (counts >= 1) & (np.abs(ratios - counts) < JITTER)
    single = ratios[counts == 1]
    return bool(
        len(single) >= max(0.2 * len(steps), 1)
        and on_time.mean() >= _SHARE_ON_TIME
        and abs(single.sum() - len(single)) <= RATE_TOLERANCE * len(single) + drift
    )
