"""Finds the faults of a log: spikes, frozen readings and impossible inputs.

Their shape alone makes them suspect, but a real pulse or a real rest looks the same. So the model
is fitted without the suspects, and those that it then explains are taken back.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_closing

from nlox_ctrl.core.arrays import Array, true_spans
from nlox_ctrl.core.text import listing
from nlox_ctrl.identification.data import Logs, Stretch, with_gaps_bridged
from nlox_ctrl.identification.descent import linearised
from nlox_ctrl.identification.predictor import Trace
from nlox_ctrl.identification.problem import Guess, Problem
from nlox_ctrl.plants.plant import Plant

SPIKE, FROZEN, IMPOSSIBLE = "spikes", "frozen", "impossible"
# So many deviations are beyond chance: for a step between readings, and for a prediction's error.
_BEYOND = 5.0
# A reading amid spikes is taken back if it is within so many.
_NEAR = 3.0
_LONGEST_BURST, _FEWEST_BETWEEN = 50, 3
_FEWEST_STEPS, _DRAWS = 10, 8
# An input may pass its bounds by this share of their width, as a measured one does.
_MARGIN = 0.1
# One that passes them by more widths than this is never taken back.
_FURTHEST = 16


class Fault(NamedTuple):
    """Rows of one reading, or of an input's `logged` values, that are left out.

    `size` is how far they lie from their neighbours; for an input, from its bounds, in widths.
    """

    kind: str
    run: int
    column: int
    rows: np.ndarray
    size: float = 0.0


def suspects(plant: Plant, logs: Logs) -> list[Fault]:
    """Return what looks like a fault, with no regard to the equations."""
    found = []
    for column, period in enumerate(logs.periods):
        read = [np.flatnonzero(np.isfinite(s.z[:, column])) for s in logs.stretches]
        series = [s.z[rows, column] for s, rows in zip(logs.stretches, read, strict=True)]
        series = [np.unwrap(values, period=period) for values in series] if period else series
        steps = np.abs(np.concatenate([np.diff(values) for values in series]))
        if np.count_nonzero(steps) < _FEWEST_STEPS:
            continue
        leap, repeats = _BEYOND * np.quantile(steps[steps > 0], 0.68), _most_repeats(steps == 0)
        for run, (rows, values) in enumerate(zip(read, series, strict=True)):
            fresh = np.ones(len(rows), dtype=bool)
            for at in _spans(np.diff(values, prepend=np.nan) == 0):
                if len(at) > repeats:
                    fresh[at] = False
                    found.append(Fault(FROZEN, run, column, rows[at]))
            for at, height in _bursts(values[fresh], leap):
                found.append(Fault(SPIKE, run, column, rows[fresh][at], height))
    for column, entry in enumerate(plant.inputs):
        low, high = entry.bounds
        logged = [stretch.logged[:, column] for stretch in logs.stretches]
        excess = [np.maximum(low - u, u - high) / (high - low or abs(high) or 1) for u in logged]
        # If most values are outside, the bounds or the unit are wrong, and the log is not.
        if np.nanmedian(np.concatenate(excess)) <= _MARGIN:
            for run, beyond in enumerate(excess):
                spans = _spans(beyond > _MARGIN)
                found += [Fault(IMPOSSIBLE, run, column, at, beyond[at].max()) for at in spans]
    return found


def _spans(mask: np.ndarray) -> list[np.ndarray]:
    """Return the indices of each unbroken stretch of true values."""
    return [np.arange(start, stop) for start, stop in true_spans(mask)]


def _most_repeats(repeated: np.ndarray) -> float:
    """Return how many repeats in a row this sensor would reach by chance, in 1 log of 100."""
    # Long freezes inflate the first estimate of the chance, and a coarse sensor the second.
    chance = min(repeated.mean(), len(_spans(repeated)) / np.sum(~repeated))
    return float(np.log(0.01 / len(repeated)) / np.log(chance)) if chance else np.inf


def _bursts(values: Array, leap: float) -> list[tuple[np.ndarray, float]]:
    """Return the readings between leaps that cancel each other, and how far away they lie."""
    kept = np.arange(len(values))
    while len(kept) > _FEWEST_STEPS:
        steps, found, free = np.diff(values[kept]), [], 0
        leaps = np.flatnonzero(np.abs(steps) > leap)
        for i, start in enumerate(leaps):
            near = leaps[i : np.searchsorted(leaps, start + _LONGEST_BURST, "right")]
            heights = np.minimum(abs(steps[start]), np.abs(steps[near]))
            back = np.flatnonzero(np.abs(np.cumsum(steps[near])) < heights / 2)
            if start >= free and len(back):
                free = near[back[0]] + 1
                found.append(kept[start + 1 : free])
        if not found:
            # A burst at either end of the run has only one leap.
            short = min(_LONGEST_BURST, len(values) // 4)
            # So has a quick transient at its start, but that stays near the signal's range.
            far = np.abs(steps[leaps]) > np.ptp(np.quantile(values[kept], [0.25, 0.75])) * 4
            found += [kept[: k + 1] for k in leaps[far & (kept[leaps] < short)][:1]]
            found += [kept[k + 1 :] for k in leaps[kept[leaps + 1] >= len(values) - short][-1:]]
        if not found:
            break
        kept = np.setdiff1d(kept, np.concatenate(found))
    outliers = ~np.isin(np.arange(len(values)), kept)
    # A few readings between spikes may be outliers that happen to lie near the signal.
    outliers |= binary_closing(outliers, np.ones(_FEWEST_BETWEEN))
    if outliers.all() or not outliers.any():
        return []
    away = np.abs(
        values - np.interp(range(len(values)), np.flatnonzero(~outliers), values[~outliers])
    )
    return [(at, away[at].max()) for at in _spans(outliers)]


def without(plant: Plant, logs: Logs, faults: list[Fault]) -> Logs:
    """Return the logs with gaps in place of the faults."""
    made = [replace(s, z=s.z.copy(), logged=s.logged.copy()) for s in logs.stretches]
    frozen = [np.zeros(s.z.shape, dtype=bool) for s in made]
    for kind, run, column, rows, _ in faults:
        (made[run].logged if kind == IMPOSSIBLE else made[run].z)[rows, column] = np.nan
        if kind == FROZEN:
            frozen[run][rows[0] : rows[-1] + 1, column] = True
    for stretch, mask in zip(made, frozen, strict=True):
        _blank_frozen_inputs(stretch, mask)
    return replace(logs, stretches=with_gaps_bridged(plant, made))


def _blank_frozen_inputs(stretch: Stretch, frozen: np.ndarray) -> None:
    """Where every signal stands still, the logger did, and the inputs are unknown too."""
    inputs = stretch.logged[-len(stretch) :]
    for rows in _spans(np.asarray(frozen.any(axis=1))):
        silent = np.isnan(stretch.z[rows]).all(axis=1).mean() > 0.5
        if silent and (inputs[rows] == inputs[rows[0]]).all():
            # With both ends kept, the gap is bridged by the value that was logged.
            inputs[rows[1:-1]] = np.nan


def confirmed(problem: Problem, guess: Guess, logs: Logs, faults: list[Fault]) -> list[Fault]:
    """Return the faults of `logs` that a fit without them does not explain."""
    readings = [fault for fault in faults if fault.kind != IMPOSSIBLE]
    inputs = _impossible(problem, guess, logs, faults)
    problem = problem.on(without(problem.plant, logs, readings + inputs))
    trace = problem.trace(guess)
    if not np.isfinite(trace.cost):
        return faults
    errors = problem.errors(logs.readings, trace)
    far = np.abs(errors) / np.sqrt(trace.variance + _variance_of_the_fit(problem, guess, trace))
    # A noise with heavy tails shows them in the trusted readings too.
    trusted = np.where(trace.weight > 0, far, 0.0)
    limits = np.fmax(_BEYOND, 2 * np.quantile(trusted, 0.99, axis=0))

    def unexplained(fault: Fault) -> np.ndarray:
        rows, column = trace.starts[fault.run] + fault.rows, fault.column
        if fault.kind == SPIKE:
            # A model that is not exact still explains a pulse if it predicts most of it.
            missed, sigmas = np.abs(errors[rows, column]) > fault.size / 2, far[rows, column]
            # A lone reading may be the tail of a real noise, and the filter gives it less weight.
            is_outlier = (missed & (sigmas > limits[column] * (1 if len(rows) > 1 else 2))).any()
            return fault.rows[(missed | (sigmas > _NEAR)) & is_outlier]
        # The reading after a freeze shows how far the plant has really gone.
        through = errors[rows[0] : min(rows[-1] + 2, trace.starts[fault.run + 1]), column]
        moves = np.nanmax(through) - np.nanmin(through)
        noise = np.sqrt(guess.variances[column] + (1e-3 * problem.ranges[column]) ** 2)
        stuck = moves > _BEYOND * noise or np.median(far[rows, column]) > _BEYOND
        return fault.rows if stuck else fault.rows[:0]

    left = (fault._replace(rows=unexplained(fault)) for fault in readings)
    return [fault for fault in left if len(fault.rows)] + inputs


def _variance_of_the_fit(problem: Problem, guess: Guess, trace: Trace) -> Array:
    """Return how far the predictions vary with parameters and first states that fit as well."""
    step, rng = linearised(problem, guess, trace)[1].solve(guess), np.random.default_rng(0)
    total = np.zeros(trace.expected.shape)
    for _ in range(_DRAWS):
        shared = np.linalg.solve(step.shared_factor, rng.normal(size=len(guess.shared)))
        own = np.linalg.solve(step.own_factor, rng.normal(size=(*guess.own.shape, 1)))[..., 0]
        drawn = problem.trace(replace(guess, shared=guess.shared + shared, own=guess.own + own))
        total += np.nan_to_num((drawn.expected - trace.expected) ** 2, posinf=0)
    return total / _DRAWS


def _impossible(problem: Problem, guess: Guess, logs: Logs, faults: list[Fault]) -> list[Fault]:
    """Return the input faults that stand. Milder ones are dropped if that lowers the cost."""
    readings = [fault for fault in faults if fault.kind != IMPOSSIBLE]
    inputs = [fault for fault in faults if fault.kind == IMPOSSIBLE]
    limits = {2 ** np.ceil(np.log2(fault.size)) for fault in inputs if fault.size <= _FURTHEST}
    choices = [[fault for fault in inputs if fault.size > limit] for limit in (0, *sorted(limits))]
    tried = (problem.on(without(problem.plant, logs, readings + left)) for left in choices)
    return choices[int(np.argmin([other.trace(guess).cost for other in tried]))]


def sentence(plant: Plant, logs: Logs, faults: list[Fault]) -> str:
    """Return the warning that tells what was left out."""
    counts: Counter[tuple[str, int]] = Counter()
    for fault in faults:
        counts[fault.kind, fault.column] += len(fault.rows)
    forms = {
        SPIKE: "{:,} of the readings of {} as spikes",
        FROZEN: "{:,} of the readings of {} as frozen",
        IMPOSSIBLE: "{:,} of the values of {} as outside its bounds",
    }
    parts = [
        forms[kind].format(count, (plant.u_names if kind == IMPOSSIBLE else logs.names)[column])
        for (kind, column), count in counts.items()
    ]
    return (
        f"The fit leaves out {listing(parts)}. The model does not explain them: if they are real, "
        "it lacks something."
    )
