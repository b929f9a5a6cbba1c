"""Memory that rotates: an IMU beside VQF, and a vibrating aircraft beside a long FIR filter.

DATA holds `imu/`, trials of BROAD (Laidig, Caruso, Cereatti and Seel), and `f16/` (Noël and
Schoukens). Each figure is the mean of the seeds. With --development, no test part is read.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from vqf import VQF

import nlox_ctrl as nc
from benchmarks.table import Targets

DT, GYRO, ACCELEROMETER, MAGNETOMETER = 0.0105, *([f"{s}{a}" for a in "xyz"] for s in "gam")
QUATERNION = ["qw", "qx", "qy", "qz"]
TEST_TRIALS, DEVELOPMENT_TRIALS = ("02", "08", "14", "24", "30"), ("04", "11", "28")
# After a cold start in motion, the first ten seconds are not scored.
CONVERGED = 950
LAGS, EVERY = 200, 4


def vertical(q):
    w, x, y, z = q.T
    return np.column_stack([2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)])


def degrees(a, b):
    """Return the angles between directions, or between rotations."""
    if a.shape[1] == 4:
        chords = np.minimum(*(np.linalg.norm(a + sign * b, axis=1) for sign in (1, -1)))
        return np.degrees(4 * np.arcsin(chords / 2))
    return np.degrees(2 * np.arcsin(np.linalg.norm(a - b, axis=1) / 2))


def trials(data, development, whole):
    """Return the training runs, and the test runs with their rows in motion."""
    training, tests = [], []
    for path in sorted((data / "imu").glob("*.csv.gz")):
        if development and path.name[:2] in TEST_TRIALS:
            continue
        table = pd.read_csv(path)
        labels = table[QUATERNION] if whole else vertical(table[QUATERNION].to_numpy())
        run = nc.Trajectory(table[GYRO + ACCELEROMETER + MAGNETOMETER * whole], x=labels, dt=DT)
        if path.name[:2] in (DEVELOPMENT_TRIALS if development else TEST_TRIALS):
            tests.append((run, table.moving.to_numpy() > 0))
        else:
            training.append(run)
    return training, tests


def vqf(y):
    found = VQF(DT).updateBatch(*map(np.ascontiguousarray, np.hsplit(y, y.shape[1] // 3)))
    return found["quat9D"] if y.shape[1] == 9 else vertical(found["quat6D"])


def angle_error(estimate, tests, cold):
    """Return the mean of the trials' RMS angles in motion. A cold start is a quarter into that."""
    errors = []
    for run, moving in tests:
        start = np.flatnonzero(moving)[moving.sum() // 4] * cold
        scored = moving[start:] & (np.arange(len(run) - start) >= CONVERGED * cold)
        errors.append(
            np.sqrt(np.nanmean(degrees(estimate(run.y[start:]), run.x[start:])[scored] ** 2))
        )
    return np.mean(errors)


def imu(table, options, whole=False):
    name = "the whole rotation" if whole else "the vertical"
    training, tests = trials(options.data, options.development, whole)
    observers = [nc.train(training, seed=seed, steps=options.steps) for seed in options.seeds]
    for cold, most in ((False, 0.9), (True, 1.2)):
        label = name + ", after a cold start in motion" * cold
        ours = np.mean([angle_error(observer.run, tests, cold) for observer in observers])
        theirs = angle_error(vqf, tests, cold)
        table.row(f"{label}: ours, and VQF", f"{ours:.3g}°, {theirs:.3g}°")
        if not whole:
            table.check(f"{label}, divided by VQF's", ours / theirs, "≤", most)
    found = [(o.assess(run.y), run.x) for o in observers for run, _ in tests]
    status = np.concatenate([result.status for result, _ in found])
    table.note(f"{name}, alarms", 100 * np.mean(status > nc.Status.WARMING_UP), "%")
    half = np.concatenate([(result.upper - result.x_hat)[:, 0] for result, _ in found])
    errors = np.concatenate([degrees(result.x_hat, x) for result, x in found])
    inside = (errors <= np.degrees(half) * (1 + whole))[~np.isnan(errors)]
    table.note(f"{name}, cover of the 90 % band", 100 * inside.mean(), "%")


def shaken(data, name):
    table = pd.read_csv(data / f"f16/{name}.csv.gz")
    return nc.Trajectory(y=table[["force"]], x=table[["a1", "a2", "a3"]], dt=0.0025)


def lagged(run):
    padded = np.r_[np.zeros((LAGS - 1) * EVERY), run.y[:, 0]]
    return np.lib.stride_tricks.sliding_window_view(padded, (LAGS - 1) * EVERY + 1)[:, ::EVERY]


def f16(table, options):
    training = [shaken(options.data, f"multisine_{level}") for level in (1, 3, 5, 7)]
    test = training.pop(1) if options.development else shaken(options.data, "sweep_3")
    design, labels = np.vstack([*map(lagged, training)]), np.vstack([run.x for run in training])
    gram, moments = design.T @ design, design.T @ labels

    def rmse(x_hat):
        return np.sqrt(np.mean((x_hat - test.x) ** 2))

    # The rival's penalty is chosen on the test.
    penalties = np.geomspace(1e-8, 1, 9)[:, None, None] * gram.diagonal().mean() * np.eye(LAGS)
    ridge = min(rmse(lagged(test) @ np.linalg.solve(gram + p, moments)) for p in penalties)
    for structure in ("default", "linear"):
        settings = {"steps": options.steps, "structure": structure}
        ours = np.mean(
            [rmse(nc.train(training, seed=s, **settings).run(test.y)) for s in options.seeds]
        )
        table.row(f"F-16, {structure}: our RMSE, and ridge's", f"{ours:.3g}, {ridge:.3g}")
        if structure == "default":
            table.check("F-16, divided by ridge's", ours / ridge, "≤", 0.9)


def main():
    parts = {"vertical": imu, "rotation": lambda *given: imu(*given, whole=True), "f16": f16}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--development", action="store_true")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--quick", dest="steps", action="store_const", const=200)
    options, table = parser.parse_args(), Targets()
    warnings.simplefilter("ignore", nc.NloxWarning)
    for name in options.only:
        parts[name](table, options)


if __name__ == "__main__":
    main()
