"""Simulated data for the benchmarks, cached on disk. No setting was chosen on these seeds."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import nlox_ctrl as nc
from nlox_ctrl.core import metrics

CACHE = Path("results/simulations")
SEED = 2602


def options(description, parts):
    """Parse --quick and --only, and return them with the chosen parts."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--quick", action="store_true", help="a smoke run; its figures mean nothing"
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore", nc.NloxWarning)
    chosen = parser.parse_args()
    return chosen.quick, [parts[name] for name in chosen.only]


def simulated(plant, runs, samples, seed=SEED, inputs=None):
    """`nc.simulate`, from the cache where it can be."""
    path = CACHE / f"{plant.name}-{runs}-{samples}-{seed}-{'paper' if inputs else 'mixed'}.npz"
    if not path.exists():
        made = nc.simulate(plant, runs, samples, seed=seed, inputs=inputs)
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(path, **{key: [getattr(run, key) for run in made] for key in "yux"})
    names = {key: getattr(plant, key) for key in ("y_names", "u_names", "x_names")}
    with np.load(path) as arrays:
        signals = zip(*(arrays[key] for key in "yux"), strict=True)
        return [nc.Trajectory(*each, plant.dt, units=plant.units, **names) for each in signals]


def output_ranges(runs):
    return np.ptp(np.concatenate([run.y for run in runs]), axis=0)


def altered(run, **arrays):
    given = {key: getattr(run, key) for key in ("y", "u", "x")} | arrays
    names = {f"{k}_names": getattr(run, f"{k}_names") for k in given if given[k] is not None}
    return nc.Trajectory(**given, **names, dt=run.dt, units=run.units)


def stacked(runs):
    return [np.array([getattr(run, key) for run in runs]) for key in "yux"]


def score(estimator, tests, training):
    y, u, x = stacked(tests)
    return metrics.score(estimator.run(y, u), x, metrics.state_ranges(training))
