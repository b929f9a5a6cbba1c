"""Whether a status of 0 means that the estimate can be used. DATA is as for real_logs.py.

A sample is confidently wrong when it has no alarm and is not warming up, and the error of a state
is over three half-widths and over 5 % of that state's range. The bits of missing values are no
alarms. Each fault strikes each signal in turn, and the share is taken over the labelled samples
from its start to at most 600 samples on. With --development, no test part is read.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import nlox_ctrl as nc
from benchmarks import trust_cases
from benchmarks.deployment import c_steps, microseconds
from benchmarks.table import Targets
from nlox_ctrl.blocks import block

MISSING = nc.Status.MEASUREMENT_MISSING | nc.Status.INPUT_MISSING
AGES = (0, 30, 100, 300, 1000, np.inf)
FOLLOWED, TRIALS, STARTS, LEAST_LABELS = 600, 24, 40, 20


def judged(observer, y, u, x):
    """Return by row: the status less its missing values, confidently wrong, in the band, error."""
    result, states = observer.assess(y, u), observer.signals.x
    error = np.abs(states.difference(result.x_hat, x))
    half = np.maximum(result.upper - result.x_hat, result.x_hat - result.lower)
    far = ((error > 3 * half) & (error > 0.05 * states.span)).any(axis=1)
    inside = np.where(np.isnan(x), np.nan, error <= half)
    status = result.status & ~int(MISSING)
    wrong = np.where(np.isnan(x).all(axis=1), np.nan, far & (status == 0))
    return status, wrong, inside, error / states.span


def faulty(observer, tests, group, fault):
    rng, spans, shares = np.random.default_rng(0), getattr(observer.signals, group).span, []
    for trial in range(TRIALS):
        run, first = tests[trial % len(tests)]
        first = max(first, len(run) // 5)
        at, j = int(rng.integers(first, (first + len(run)) // 2)), trial % len(spans)
        rows = slice(max(at - 1500, 0), at + FOLLOWED)
        signals = {"y": run.y[rows].copy(), "u": run.u[rows].copy()}
        fault(signals[group][:, j], at - rows.start, spans[j])
        shares.append(judged(observer, **signals, x=run.x[rows])[1][at - rows.start :])
    return 100 * np.nanmean(np.concatenate(shares))


def cover_by_age(observer, tests):
    """Return the cover on samples with no alarm at each age, from starts in mid-run too."""
    rng, ages, insides = np.random.default_rng(0), [], []
    starts = [(run, first, 0) for run, first in tests]
    for trial in range(STARTS):
        run, first = tests[trial % len(tests)]
        starts.append((run, first, int(rng.integers(first, (first + len(run)) // 2))))
    for run, first, start in starts:
        part = run[start : start + 1500] if start else run
        status, _, inside, _ = judged(observer, part.y, part.u, part.x)
        kept = (status == 0) & (start + np.arange(len(part)) >= first)
        ages.append(np.flatnonzero(kept))
        insides.append(inside[kept])
    stage, inside = np.searchsorted(AGES, np.concatenate(ages), "right"), np.concatenate(insides)
    parts = (inside[stage == n] for n in range(1, len(AGES)))
    return [
        100 * np.nanmean(p, axis=0).min() if np.isfinite(p[:, 0]).sum() >= LEAST_LABELS else np.nan
        for p in parts
    ]


def in_range(observer, run):
    pairs = zip(observer.signals[:2], (run.y, run.u), strict=True)
    outside = [(v < g.widened(0.02)[0]) | (v > g.widened(0.02)[1]) for g, v in pairs]
    return ~np.hstack(outside).any(axis=1)


def healthy(table, name, observer, tests):
    bare = without_alarms(observer)
    rows = []
    for run, first in tests:
        status, wrong, _, error = judged(observer, run.y, run.u, run.x)
        before = judged(bare, run.y, run.u, run.x)[3]
        rows.append([a[first:] for a in (status, wrong, error, before, in_range(observer, run))])
    status, wrong, error, before, inside = map(np.concatenate, zip(*rows, strict=True))
    alarms, what = (
        100 * np.mean(status > nc.Status.WARMING_UP),
        f"{name}, alarms on healthy samples",
    )
    if name in trust_cases.SIMULATED:
        table.check(what, alarms, "≤", 1, "%")
    elif inside.all():
        table.check(what, alarms, "≤", 5, "%")
    else:
        table.note(f"{what} ({100 * np.mean(~inside):.2g} % are out of range)", alarms, "%")
    table.note(f"{name}, confidently wrong with no fault", 100 * np.nanmean(wrong), "%")
    cost = 100 * np.sqrt(np.nanmean(error**2) / np.nanmean(before**2)) - 100
    table.check(f"{name}, what the alarms add to the error", cost, "≤", 10, "%")


def without_alarms(observer):
    guard = replace(observer.model.guard, rests=None, still=None, freeze_threshold=None)
    return nc.Observer(replace(observer.model, guard=guard, alarms=None), observer.dt, {})


def c_cost(observer, run):
    """Return the time of a C step over that with no alarms and no check of its state."""
    bare = without_alarms(observer)
    ops = block.recorder(bare.signals)
    found = bare.model.trace(ops)
    x_hat, half = found.x_hat, found.half_width(ops, block.DEFAULT_LEVEL)
    unchecked = ops.finish(
        x_hat=x_hat, lower=x_hat - half, upper=x_hat + half, status=block.status(ops, found.flags)
    )
    tapes = {observer: observer.record(), bare: unchecked}
    steps = {each: c_steps(each, tape, run) for each, tape in tapes.items()}
    times = microseconds(steps, 200, time.process_time)
    return 100 * times[observer] / times[bare] - 100


def measure(table, name, observer, tests):
    for fault, (group, apply) in trust_cases.FAULTS.items():
        if getattr(observer.signals, group).names:
            share = faulty(observer, tests, group, apply)
            table.check(f"{name}, confidently wrong: {fault}", share, "≤", 0.5, "%")
    if name == "drive":
        slow = trust_cases.drive_runs(10, 2, speeds=(29.0, 31.0))
        share = 100 * np.mean([judged(observer, run.y, run.u, run.x)[1] for run in slow])
        table.check("drive, confidently wrong: new ground (30 rad/s)", share, "≤", 0.5, "%")
    healthy(table, name, observer, tests)
    cover = cover_by_age(observer, tests)
    shown = ", ".join("none" if np.isnan(c) else f"{c:.0f}" for c in cover)
    what = f"{name}, cover with no alarm from ages {', '.join(map(str, AGES[:-1]))}"
    table.row(what, f"{shown} %", "≥ 80 %", not any(c < 80 for c in cover))


def main():
    plants = trust_cases.SIMULATED | trust_cases.REAL
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--only", nargs="+", choices=plants, default=list(plants))
    parser.add_argument("--development", action="store_true")
    parser.add_argument("--steps", type=int, default=8000, help="of each training")
    parser.add_argument("--quick", dest="steps", action="store_const", const=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", nc.NloxWarning)
    table, trained = Targets(), {}
    for name in options.only:
        training, tests = plants[name](options.data, options.development)
        observer = nc.train(training, steps=options.steps)
        measure(table, name, observer, tests)
        trained[name] = observer, tests[0][0]
    for name, (observer, run) in trained.items():
        if name in ("williams-otto", "battery"):
            cost = c_cost(observer, run)
            table.check(f"{name}, what the alarms add to the time of a C step", cost, "≤", 20, "%")


if __name__ == "__main__":
    main()
