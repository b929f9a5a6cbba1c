"""Angles, dead time and forecasts, and what they cost the plants that use none of them."""

import argparse
import contextlib
import dataclasses
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import nlox_ctrl as nc
from benchmarks.table import Targets
from plant_models import building, pmsm

ROOT = Path(__file__).parents[1]
TURNS = dict.fromkeys(
    ("simulate", "simulate with a tolerance", "observer step", "EKF step", "closed loop with MPC"),
    21,
) | {"train": 5}


def drive(table, options):
    """As in docs/plants.md: the default runs under the drive's controller, and default training."""
    plant, few = pmsm.plant, options.quick
    runs = nc.simulate(plant, 10 if few else 200, controller=pmsm.controller, tolerance=1e-6)
    tests = nc.simulate(plant, 2 if few else 30, controller=pmsm.controller, seed=1)
    observer = nc.train(runs, steps=200 if few else None, progress=False)
    estimators = {"learned": observer}
    if not options.targets_only:
        estimators["tuned EKF"] = nc.tune("ekf", plant, runs)
    comparison, angle = nc.compare(estimators, tests), plant.x_names.index("angle")
    for name, result in comparison.results.items():
        settled, whole = np.degrees([result.score.rmse_settled[angle], result.score.rmse[angle]])
        if name == "learned":
            table.check("drive, learned: angle error from sample 50 on", settled, "≤", 2, "° RMS")
        else:
            table.note(f"drive, {name}: angle error from sample 50 on", settled, "° RMS")
        table.note(f"drive, {name}: with the cold start", whole, "° RMS")


def _delayed_lag(seed):
    """A lag of 8 samples behind 40 of dead time, seen through a slow, noisy sensor."""
    rng, pole = np.random.default_rng(seed), np.exp(-1 / 8)
    u = np.repeat(rng.uniform(0, 1, 600), rng.integers(3, 30, 600))[:800]
    x = lfilter([0] * 41 + [1 - pole], [1, -pole], u)
    y = lfilter([0, 0.03], [1, -0.97], x) + rng.normal(0, 0.02, 800)
    return nc.Trajectory(y, u, x)[200:]


def dead_time(table, options):
    runs, tests = [_delayed_lag(s) for s in range(20)], [_delayed_lag(s) for s in range(99, 104)]
    observer = nc.train(runs, steps=200 if options.quick else 8000, progress=False)
    errors = [(observer.run(run.y, run.u) - run.x)[100:] for run in tests]
    share = 100 * np.sqrt(np.mean(np.square(errors))) / np.std([run.x for run in tests])
    table.check("40 samples of undeclared dead time: error", share, "≤", 3, "% of the spread")


class _Blind:
    """The model with its dead time, and no measurement."""

    def __init__(self, plant):
        self._ekf = nc.EKF(plant)
        self.initial_state = self._ekf.initial_state

    def step(self, state, y, u_prev):
        return self._ekf.step(state, np.full(len(y), np.nan), u_prev)


def forecast(table, options):
    plant, seeds = building.plant, range(1 if options.quick else 10)
    count, thermostat = 10 if options.quick else 400, building.controller
    runs = nc.simulate(plant, count, 250, seed=1000, tolerance=1e-6, controller=thermostat)

    def costs(estimator, preview=True):
        mpc = nc.MPC(plant, dataclasses.replace(building.task, preview=preview))
        return np.array([nc.closed_loop(plant, mpc, estimator, seed=s).costs for s in seeds])

    ideal, exact = costs(None), {state.name: state.noise for state in plant.states}
    table.note("building: cost with the true state and a forecast", ideal.mean())
    estimators = {
        "EKF with the declared noise alone": lambda: nc.EKF(plant, process_noise=exact),
        "tuned EKF": lambda: nc.tune("ekf", plant, runs),
        "learned": lambda: nc.train(runs, steps=200 if options.quick else None, progress=False),
    }
    for name, make in estimators.items():
        title, estimator = f"building, {name}", make()
        found = costs(estimator)
        table.check(f"{title}: cost with a forecast", found.mean() / ideal.mean(), "≤", 1.05, "×")
        later = found[:, 24:].mean() / ideal[:, 24:].mean()
        table.note(f"{title}: the same, after the first six hours", later, "×")
        gain = found.mean() / costs(estimator, preview=False).mean()
        table.check(f"{title}: over its cost with no forecast", gain, "<", 1, "×")
    if not options.targets_only:
        blind = costs(_Blind(plant)).mean() / ideal.mean()
        table.note("building, ignoring y: cost with a forecast", blind, "×")


def plain_plants(table, options):
    """Time this checkout and another in turn, each in its own process. Take the median ratio."""
    if options.against is None:
        table.row("plain plants: speed", "not measured; pass --against CHECKOUT")
        return
    with contextlib.ExitStack() as stack:
        timers = [stack.enter_context(_timer(checkout)) for checkout in (ROOT, options.against)]
        for job, turns in TURNS.items():
            pairs = np.array([[_seconds(timer, job) for timer in timers] for _ in range(turns)])
            low, ratio, high = np.quantile(pairs[:, 0] / pairs[:, 1], [0.25, 0.5, 0.75])
            measured = f"{ratio:.2f} × (quartiles {low:.2f} and {high:.2f})"
            table.row(f"CPU time over the other checkout's: {job}", measured, "≤ 1 ×", ratio <= 1)


def _timer(checkout):
    return subprocess.Popen(
        [sys.executable, str(ROOT / "benchmarks/plain_timing.py")],
        env=os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _seconds(timer, job):
    print(job, file=timer.stdin, flush=True)
    return float(timer.stdout.readline())


PARTS = {part.__name__: part for part in (drive, dead_time, forecast, plain_plants)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a smoke run: one seed, little data")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--targets-only", action="store_true", help="leave out the yardsticks")
    parser.add_argument("--against", type=Path, help="a built checkout of the last release")
    options, table = parser.parse_args(), Targets()
    warnings.simplefilter("ignore", nc.NloxWarning)
    for name in options.only:
        PARTS[name](table, options)


if __name__ == "__main__":
    main()
