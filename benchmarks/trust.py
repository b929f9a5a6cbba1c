"""Whether a status of 0 means that the estimate can be used. DATA is as for real_logs.py.

A sample is confidently wrong when it has no alarm and is not warming up, and the error of a state
is more than three half-widths and 5 % of that state's range. The bits of missing values are no
alarms. Each fault strikes each signal in turn, and the share is taken over the labelled samples
from its start to at most 600 samples on. Each figure is the median over the seeds. With
--development, no test part is read.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import nlox_ctrl as nc
from benchmarks import cases, trust_cases
from benchmarks.table import Targets
from nlox_ctrl.blocks.block import normal_quantile
from nlox_ctrl.observer import usual_error

MISSING = nc.Status.MEASUREMENT_MISSING | nc.Status.INPUT_MISSING
FOLLOWED, TRIALS, LAB_EVERY = 600, 24, 25


def judged(estimator, y, u, x):
    """Return by row: the status less its missing values, confidently wrong, error, half-width."""
    lab = {}
    if estimator.lab_delay is not None:
        lab["lab"] = np.where(np.arange(len(x))[:, None] % LAB_EVERY, np.nan, x)
    result, states = estimator.assess(y, u, **lab), estimator.signals.x
    error = np.abs(states.difference(result.x_hat, x))
    half = np.maximum(result.upper - result.x_hat, result.x_hat - result.lower)
    far = ((error > 3 * half) & (error > 0.05 * states.span)).any(axis=1)
    status = result.status & ~int(MISSING)
    return status, np.where(np.isnan(x).all(axis=1), np.nan, far & (status == 0)), error, half


def faulty(estimator, tests, group, fault, trials=TRIALS):
    rng, spans, shares = np.random.default_rng(0), getattr(estimator.signals, group).span, []
    for trial in range(trials):
        run, first = tests[trial % len(tests)]
        first = max(first, len(run) // 5)
        at, j = int(rng.integers(first, (first + len(run)) // 2)), trial % len(spans)
        rows = slice(max(at - 1500, 0), at + FOLLOWED)
        signals = {"y": run.y[rows].copy(), "u": run.u[rows].copy()}
        fault(signals[group][:, j], at - rows.start, spans[j])
        shares.append(judged(estimator, **signals, x=run.x[rows])[1][at - rows.start :])
    return 100 * np.nanmean(np.concatenate(shares))


def interval_score(error, half):
    """Winkler's, of a 90 % band, for each state."""
    return np.nanmean(2 * half + 20 * np.maximum(error - half, 0), axis=0)


def figures(estimator, tests, trials=TRIALS):
    """Return the figures on healthy runs, and the share that is confidently wrong under faults."""
    rows = [[a[first:] for a in judged(estimator, run.y, run.u, run.x)] for run, first in tests]
    status, wrong, error, half = map(np.concatenate, zip(*rows, strict=True))
    found = {
        "alarms": 100 * np.mean(status > nc.Status.WARMING_UP),
        "cover": 100 * np.nanmean(np.where(np.isnan(error), np.nan, error <= half), axis=0).min(),
        "no fault": 100 * np.nanmean(wrong),
    }
    if isinstance(estimator, nc.Observer):
        constant = normal_quantile(0.9) * usual_error(estimator)
        ratios = interval_score(error, half) / interval_score(error, constant)
        found["score"] = np.exp(np.log(ratios).mean())
    for name, (group, fault) in (trust_cases.FAULTS | trust_cases.UNDETECTABLE).items():
        if getattr(estimator.signals, group).names:
            found[name] = faulty(estimator, tests, group, fault, trials)
    return found


def report(table, name, by_seed, simulated):
    found = {key: np.median([each[key] for each in by_seed]) for key in by_seed[0]}
    table.check(
        f"{name}, alarms on healthy samples", found["alarms"], "≤", 0.5 if simulated else 3, "%"
    )
    if simulated:
        table.note(f"{name}, cover", found["cover"], "%")
    else:
        table.check(f"{name}, cover", found["cover"], "≥", 80, "%")
    if "score" in found:
        table.check(
            f"{name}, interval score divided by a constant band's", found["score"], "≤", 1.3
        )
    table.note(f"{name}, confidently wrong with no fault", found["no fault"], "%")
    targeted = [key for key in found if key in trust_cases.FAULTS or key == "30 rad/s"]
    for key in dict.fromkeys(
        [max(targeted, key=found.get), *(k for k in targeted if found[k] > 0.5)]
    ):
        table.check(f"{name}, confidently wrong: {key}", found[key], "≤", 0.5, "%")
    for key in filter(found.__contains__, trust_cases.UNDETECTABLE):
        table.note(f"{name}, confidently wrong: {key}", found[key], "%")
    return found


def observer_figures(name, training, tests, **settings):
    observer = nc.train(training, **settings)
    found = figures(observer, tests)
    if name == "drive":
        slow = trust_cases.drive_runs(10, 2, speeds=(29.0, 31.0))
        found["30 rad/s"] = 100 * np.mean([judged(observer, r.y, r.u, r.x)[1] for r in slow])
    return found


def other_kinds(table, options):
    for name, plant in trust_cases.PLANTS.items():
        runs, tests = trust_cases.SIMULATED[name](options.data, options.development)
        noisy = plant.variant(
            noise=dict(zip(plant.y_names, 0.01 * cases.output_ranges(runs), strict=True))
        )
        for kind in options.kinds:
            # A Kalman filter draws nothing, so one seed says all.
            seeds = options.seeds if kind.split()[0] not in ("untuned", "tuned") else [0]
            made = (
                trust_cases.KINDS[kind](noisy, runs, seed=s, steps=options.steps) for s in seeds
            )
            report(table, f"{name}, {kind}", [figures(each, tests[:12], 6) for each in made], True)


def main():
    plants = trust_cases.SIMULATED | trust_cases.REAL
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--only", nargs="*", choices=plants, default=list(plants))
    parser.add_argument(
        "--kinds", nargs="*", choices=trust_cases.KINDS, default=list(trust_cases.KINDS)
    )
    parser.add_argument("--development", action="store_true")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--quick", dest="steps", action="store_const", const=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", nc.NloxWarning)
    table, scores = Targets(), []
    for name in options.only:
        runs = plants[name](options.data, options.development)
        by_seed = [
            observer_figures(name, *runs, seed=s, steps=options.steps) for s in options.seeds
        ]
        found = report(table, name, by_seed, name in trust_cases.SIMULATED)
        scores += [found["score"]] * (name in trust_cases.REAL)
    if scores:
        table.check(
            "real logs, geometric mean of those scores", np.exp(np.log(scores).mean()), "≤", 0.9
        )
    other_kinds(table, options)


if __name__ == "__main__":
    main()
