"""Sets a monitor: its limits from healthy runs, and its gains from trial steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlox_ctrl.blocks.block import DEFAULT_LEVEL, Block, recorder
from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.monitor import (
    HARMLESS,
    LAGS,
    LEAST_DEVIATION,
    LEAST_MOTION,
    NEVER,
    TRIAL_STEP,
    Check,
    Monitor,
    in_ranges,
)
from nlox_ctrl.core.arrays import Array, delayed
from nlox_ctrl.core.errors import NloxError, positive
from nlox_ctrl.core.metrics import SETTLED_FROM, limits
from nlox_ctrl.core.signals import CLIP_RANGES, Channels, Signals
from nlox_ctrl.tape.program import Interpreter
from nlox_ctrl.tape.recorder import Recorder, Value

# Each run's y and u, and perhaps its labels.
Runs = Sequence[tuple[Array, ...]]

DEFAULT_FALSE_ALARMS = 0.005
# The least limits: on a jump, in deviations of the innovation, and on the guard's gate, in ranges.
LEAST_JUMP, _LEAST_GATE = 6.0, 0.08
_LONGEST_TRIAL = 1500
_FEWEST_ROWS, _FEWEST_LABELS = 100, 20


def checked_rate(false_alarms: float) -> float:
    if not 1e-6 <= positive("false_alarms", false_alarms) <= 0.2:
        raise NloxError(
            "false_alarms is a share of the samples, from 1e-06 to 0.2; got "
            f"{false_alarms!r}. For one sample in a hundred, give 0.01."
        )
    return float(false_alarms)


def player(
    block: Block, wanted: Callable[[Recorder], Sequence[Value]]
) -> Callable[[Runs], list[Array]]:
    """Return a function from runs to the `wanted` values at every row, laid end to end."""
    ops = recorder(block.signals)
    values = wanted(ops)
    program = Interpreter(ops.finish(wanted=ops.concat(values)))

    def play(runs: Runs) -> list[Array]:
        y = np.vstack([run[0] for run in runs])
        u_prev = np.vstack([delayed(run[1]) for run in runs])
        table = program.run(y, u_prev, np.cumsum([0, *(len(run[0]) for run in runs)]))
        return np.hsplit(table, np.cumsum([value.width for value in values])[:-1])

    return play


def sample(runs: Runs, rows: int) -> Runs:
    """Return about so many rows from all parts of the runs, in stretches."""
    total, length = sum(len(run[0]) for run in runs), max(rows // 10, 1000)
    if total <= 1.25 * rows:
        return runs
    pieces = [
        tuple(t[k : k + length] for t in run) for run in runs for k in range(0, len(run[0]), length)
    ]
    chosen = np.linspace(0, len(pieces) - 1, max(len(pieces) * rows // total, 2))
    return [pieces[i] for i in np.unique(chosen.astype(int))]


def learned_monitor(model: Model) -> Monitor:
    """Return the monitor that calibration starts from. Latent states are not range-checked."""
    return Monitor.of(model.signals, 1.0, (1, 1, bool(model.parts)))


def with_gate(model: Model, runs: Runs) -> Model:
    """Return the model with its guard's gate widened so that these healthy runs pass."""
    if (guard := model.guard) is None:
        return model
    unguarded = replace(
        model, guard=replace(guard, gate=guard.gate + NEVER, usual_stale=np.ones(1)), latent=None
    )

    def wanted(ops: Recorder) -> list[Value]:
        checked = unguarded.front(unguarded.embedded(ops)).checked
        assert checked is not None
        return [
            ops.abs(checked.y - checked.predicted) * ops.less(0.4, checked.weight),
            checked.stale,
        ]

    errors, stale = player(model, wanted)(runs)
    gate = np.maximum(1.5 * np.quantile(errors, 0.9999, axis=0), _LEAST_GATE * guard.span)
    usual = np.maximum(np.quantile(stale, 0.99, axis=0), guard.usual_stale)
    return replace(
        model, guard=replace(guard, gate=np.maximum(gate, guard.gate), usual_stale=usual)
    )


def with_gains(block: Block, monitor: Monitor, runs: Runs, rows: int) -> Monitor:
    """Shift each signal for a while, and fit the lags to the RMS change of the estimate."""
    (y, u, x), rng = block.signals, np.random.default_rng(0)
    spans, lengths = np.r_[y.span, u.span], sorted(len(run[0]) for run in runs)
    each = rows // (1 + len(spans))
    length = min(lengths[len(lengths) * 3 // 4], _LONGEST_TRIAL, max(each // 2, 50))
    long = [run for run in runs if len(run[0]) >= length]
    windows = []
    for n in np.linspace(0, len(long), np.clip(each // length, 2, 8), endpoint=False):
        at = rng.integers(len(long[int(n)][0]) - length + 1)
        windows.append(np.hstack([table[at : at + length] for table in long[int(n)][:2]]))
    pulse = 1.0 * (np.arange(length) * 5 // length == 1)
    # A network takes longer to forget a large step than a small one.
    sizes = np.resize([TRIAL_STEP, -1, -TRIAL_STEP, 1], (len(windows), 1, 1))
    play = player(block, lambda ops: [block.trace(ops).x_hat])

    def estimates(shift: Array) -> Array:
        tables = windows + sizes * np.outer(pulse, shift)
        [x_hat] = play([(t[:, : len(y.names)], t[:, len(y.names) :]) for t in tables])
        return x_hat.reshape(len(windows), length, -1)

    clean = estimates(0 * spans)
    changes = (x.difference(estimates(shift), clean) / (sizes * x.span) for shift in np.diag(spans))
    effects = np.hstack([np.sqrt(np.mean(change**2, axis=0)) for change in changes])
    rates, ages = np.geomspace(1, 1 / length, LAGS), np.arange(length)
    lags = np.transpose([np.convolve(pulse, r * (1 - r) ** ages)[:length] for r in rates])
    gains = _non_negative_fit(lags, effects).reshape(LAGS, len(spans), -1)
    return replace(monitor, rates=rates, gains=gains)


def with_limits(
    block: Block,
    monitor: Monitor,
    runs: Runs,
    false_alarms: float,
    rows: int = 100_000,
    unseen: Runs = (),
) -> Monitor:
    """Return the monitor with limits that these healthy runs keep to, and ranges that cover them.

    The predictor may have been fitted to `runs`, so the `unseen` runs must pass as well.
    """
    signals, some, blank = block.signals, sample(runs, rows), Monitor.of(block.signals)
    habits = _habits(signals, runs, blank.patience)
    fewest, monitor = habits.pop("stuck_after"), replace(monitor, **habits)
    # At NEVER, repeats would not even be counted.
    unlimited = replace(blank, **habits, stuck_after=blank.stuck_after - 1)

    x_hat, weight, error, move, own = _observed(
        block, unlimited, some, "weight error move expected"
    )
    deviation = blank.deviation
    for j in np.flatnonzero((counted := weight > 0.5).any(axis=0)):
        size, *causes = (t[counted[:, j], j] for t in (np.abs(error), 1 + 0 * move, move, own))
        # The mean size of a normal error is 0.8 deviations.
        deviation[:, j] = _non_negative_fit(np.transpose(causes), size[:, None] / 0.8)[:, 0]
        deviation[0, j] = max(deviation[0, j], 0.3 * size.mean(), LEAST_DEVIATION)

    unlimited = replace(unlimited, deviation=deviation)
    _, misfit, jump, repeats = _observed(block, unlimited, some, "misfit jump repeats")
    # A plant drifts, so one long log is worth no more than a few. Running means last 20 rows, and
    # hysteresis makes an alarm last many times as long as its statistic is over the limit.
    examples, rate = min(len(misfit) / 20, 6 * max(len(runs), 2)), false_alarms / 5
    limit = joint_limits(misfit, rate, examples)
    if unseen:
        _, other = _observed(block, unlimited, sample(unseen, rows // 2), "misfit")
        limit *= np.maximum(
            np.divide(*(np.quantile(t, 0.9, axis=0) + 1e-9 for t in (other, misfit))), 1
        )

    ends = np.hstack([*(limits([run[side] for run in runs]) for side in (0, 1)), limits([x_hat])])
    low, high = in_ranges(ARRAYS, ends, *signals)
    in_holes = np.abs(in_ranges(ARRAYS, x_hat, signals.x) - monitor.holes[0]) < monitor.holes[1]
    return replace(
        monitor,
        usual=np.array([np.fmin(monitor.usual[0], low), np.fmax(monitor.usual[1], high)]),
        holes=monitor.holes * (in_holes.mean(axis=0) < 10 * false_alarms),
        stuck_after=np.clip(3 * repeats.max(axis=0), fewest, NEVER),
        deviation=deviation,
        misfit_limit=np.maximum(limit, 1.0),
        jump_limit=np.maximum(2 * np.quantile(jump, 0.9999, axis=0), LEAST_JUMP),
    )


def _observed(block: Block, monitor: Monitor, runs: Runs, statistics: str) -> list[Array]:
    """Return the estimates and some statistics of `Check`, once the estimator has converged."""
    x = block.signals.x

    def wanted(ops: Recorder) -> list[Value]:
        check = Check(ops, block, monitor)
        half = (
            check.found.half_width(ops, DEFAULT_LEVEL)
            if check.found.margins
            else check.settled * NEVER
        )
        return [
            check.settled,
            half,
            check.found.x_hat,
            *(getattr(check, s) for s in statistics.split()),
        ]

    settled, half, *found = player(block, wanted)(runs)
    errors = np.abs(x.difference(found[0], _labels(runs, x)))
    lost = ((errors > 3 * half) & (errors > HARMLESS * x.span)).any(axis=1)
    late = np.concatenate([np.arange(len(y)) >= min(SETTLED_FROM, len(y) // 2) for y, *_ in runs])
    # A filter does not say when it is warming up.
    late |= not settled[0, 0]
    # Keep the rows that meet all three conditions, or else those that meet the most.
    merits = settled[:, 0] + late + (~lost | (lost.mean() > 0.5))
    return [table[merits == merits.max()] for table in found]


def _labels(runs: Runs, x: Channels) -> Array:
    return np.vstack(
        [run[2] if len(run) > 2 else np.full((len(run[0]), len(x.names)), np.nan) for run in runs]
    )


def usual_width(block: Block, runs: Runs) -> Array:
    return np.median(_banded(block, runs)[1], axis=0)


def _banded(block: Block, runs: Runs) -> list[Array]:
    def wanted(ops: Recorder) -> list[Value]:
        found = block.trace(ops)
        return [found.x_hat, found.half_width(ops, DEFAULT_LEVEL)]

    return player(block, wanted)(runs)


def band_factors(block: Block, runs: Runs) -> Array:
    """Return by how much each state's band must widen to hold its share of the errors.

    New data may resemble any part of the runs, so the worse half decides. Few labels give 1.
    """
    x_hat, half = _banded(block, runs)
    errors = np.abs(block.signals.x.difference(x_hat, _labels(runs, block.signals.x)))
    ratios = errors / np.where(half > 0, half, np.nan)
    harmful = errors > HARMLESS * block.signals.x.span
    factors = np.ones(half.shape[1])
    for j, column in enumerate(ratios.T):
        if np.count_nonzero(known := np.isfinite(column)) >= _FEWEST_LABELS:
            halves = (np.quantile(part, DEFAULT_LEVEL) for part in np.array_split(column[known], 2))
            factors[j] = max(*halves, np.quantile((column * harmful[:, j])[known], 0.998) / 3)
    return factors.clip(1e-6, 1e6)


def joint_limits(statistics: Array, rate: float, examples: float) -> Array:
    """Return a limit for each column, so that a share `rate` of new rows exceeds any of them.

    The rows count as `examples` independent samples. The fewer those are, the wider the margin.
    """
    scale = np.maximum(np.quantile(statistics, 0.99, axis=0), 1e-9)
    worst = (statistics / scale).max(axis=1, initial=0.0)
    common, rare, wanted = np.quantile(worst, [0.95, 0.99, 1 - max(rate, 0.01)])
    # One event would decide a rarer quantile, so an exponential tail goes through the first two.
    tail = common + (rare - common) * np.log(0.05 / rate) / np.log(5)
    margin = 1 + 4 / np.sqrt(1 + examples)
    return scale * margin * (tail if rate < 0.01 else wanted)


def _habits(signals: Signals, runs: Runs, patience: Array) -> dict[str, Any]:
    """Return the limits on each signal's gaps, moves and stops, and the least `stuck_after`."""
    owners = np.repeat(np.arange(len(runs)), [len(run[0]) for run in runs])
    sensors, found = len(signals.y.names), []
    for side, group in enumerate(signals[:2]):
        for j, span in enumerate(group.span):
            column = np.concatenate([run[side][:, j] for run in runs]) / span
            found.append(_habits_of(column, owners, is_input=bool(side)))
    rows = {"patience": found, "still": found, "activity": found[sensors:]}
    habits = {
        k: np.array([row[k] for row in rows.get(k, found[:sensors])], float) for k in found[0]
    }
    habits["activity"] /= max(len(found) - sensors, 1)
    return habits | {"patience": np.maximum(habits["patience"], patience)}


def _habits_of(column: Array, owners: Any, is_input: bool) -> dict[str, float]:
    """`owners` has the run of each row."""
    present = np.flatnonzero(np.isfinite(column))
    values, inside = column[present], np.diff(owners[present]) == 0
    gaps, steps = np.diff(present)[inside] - 1, np.abs(np.diff(values))
    # An export in float32 sees repeats where the moves are lost in its rounding.
    stops = steps[:-1][(steps[1:] == 0) & inside[:-1] & inside[1:]]
    stop, steps = stops.max(initial=1e-6 * np.abs(values).max(initial=0.0)), steps[inside]
    if len(steps) < 2 or not len(moves := steps[steps > 0]):
        unlimited = dict.fromkeys(["freeze", "stuck_after"], NEVER)
        return (
            dict.fromkeys(["patience", "activity", "rests", "flat"], 0.0)
            | unlimited
            | {"still": LEAST_MOTION}
        )
    least, usual = np.quantile(np.abs(np.diff(values, 2)), [0.1, 0.5])
    # The median second difference of normal noise is 1.65 deviations. A coarse sensor may flicker
    # by its resolution, whereas an input may have two levels alone.
    noise, flicker = usual / 1.65, moves.min() * (not is_input)
    repeats, smooth = not steps.all(), least < 1e-5
    return {
        # Gaps count as routine for a signal that has had twenty of them.
        "patience": np.ceil(2 * np.quantile(gaps[gaps > 0], 0.9)) if (gaps > 0).sum() >= 20 else 0,
        "still": max(LEAST_MOTION, 4 * noise, 1.5 * flicker),
        "activity": 1 / steps.mean(),
        "rests": repeats or smooth,
        "flat": 0.01 * np.median(moves),
        "freeze": max(6 * noise, 2.5 * flicker, 2 * stop) if repeats or smooth else NEVER,
        # A noise-free sensor repeats as the plant leaves rest, which these runs may not show.
        "stuck_after": 10 if smooth and not repeats else 3,
    }


def _non_negative_fit(causes: Array, effects: Array) -> Array:
    """Return non-negative least squares, by the multiplicative updates of Lee and Seung."""
    gram, moments = causes.T @ causes, causes.T @ effects
    weights = moments / (gram.diagonal()[:, None] + 1e-300)
    for _ in range(500):
        weights *= moments / (gram @ weights + 1e-300)
    return np.where(weights > 1e-9, weights, 0.0)


def check_healthy(signals: Signals, monitor: Monitor, runs: Runs) -> None:
    """Refuse runs that are too short, or that would teach the monitor to accept anything."""
    if (count := sum(len(run[0]) for run in runs)) < _FEWEST_ROWS:
        raise NloxError(f"Calibration needs at least {_FEWEST_ROWS} samples; got {count}.")
    for table in (np.hstack(run[:2]) for run in runs):
        for j, column in enumerate(in_ranges(ARRAYS, table, *signals[:2]).T):
            values = column[rows := np.flatnonzero(np.isfinite(table[:, j]))]
            # A filter's reading may drift anywhere, and an angle may turn any number of times.
            off = np.abs(values if monitor.learned[j] else np.diff(values, prepend=values[:1]))
            if (off > CLIP_RANGES).any() and monitor.usual[1, j] < NEVER:
                raise NloxError(
                    f"{signals.names[j]!r} is {table[rows[off.argmax()], j]:g} in the runs, which "
                    f"is more than {CLIP_RANGES:g} ranges off, so they are not healthy. Check its "
                    "unit, and make faulty readings NaN."
                )
