"""What a change to the core must keep: the time of a step, and indifference to how runs are cut.

    python -m benchmarks.core steps [--against OTHER_CHECKOUT]
    python -m benchmarks.core cuts

`steps` times stored estimators of each kind. The other checkout, with its interpreter built, takes
turns with this one, and each figure is the best of all turns.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import nlox_ctrl as nc
from benchmarks.c_steps import c_steps, microseconds
from benchmarks.table import Targets
from exported.rebuild import FOLDER, PLANTS
from plant_models import duffing
from tests.hybrid import rotor

TURNS, SLOWEST, MOST_APART = 3, 1.1, 1.15
ROWS, PIECES = 40_000, 40
# The longest hold of the force, and the sensor's noise. Slow inputs leave few independent examples.
DUFFINGS = {"quick inputs": (None, 0.0), "slow inputs": (400, 0.0), "noise": (400, 0.02)}


def stepping(step, state, run, samples):
    def play():
        carried = state
        for k in range(1, samples):
            _, carried = step(carried, run.y[k], run.u[k - 1])
        return samples - 1

    return play


def step_times():
    reactor = PLANTS["williams_otto"]
    [ours], [turning] = (nc.simulate(plant, 1, 300, seed=2) for plant in (reactor, rotor.true))
    ekf, task = nc.EKF(rotor.true), nc.Task({"speed": 1.0})
    cases = {
        "observer": (nc.load(FOLDER / "williams_otto.nlox"), ours),
        "EKF": (nc.EKF(reactor), ours),
        "EKF of two states": (ekf, turning),
        "UKF": (nc.UKF(reactor), ours),
        "hybrid": (nc.load(rotor.STORED), turning),
        "MHE": (nc.MHE(rotor.true), turning),
        "particles": (nc.ParticleFilter(rotor.true), turning),
        "controller": (nc.Controller(ekf, nc.MPC(rotor.true, task)), turning),
    }
    plays = {}
    for number, (name, (source, run)) in enumerate(cases.items()):
        quick, state = number < 5, source.initial_state()
        plays[f"{name}: step"] = stepping(source.step, state, run, 300 if quick else 30)
        if quick:
            plays[f"{name}: assess_step"] = stepping(source.assess_step, state, run, 300)
            plays[f"{name}: run"] = lambda s=source, r=run: len(s.run(r.y, r.u))
            plays[f"{name}: C"] = c_steps(source, source.record(), run)
    return microseconds(plays, 30, time.thread_time)


def steps(options):
    def timed(checkout):
        environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-P", __file__, "times"]
        return json.loads(subprocess.check_output(command, env=environment))

    checkouts = [Path(__file__).parents[1], *filter(None, [options.against])]
    turns, targets = [[timed(each) for each in checkouts] for _ in range(TURNS)], Targets()
    for name in turns[0][0]:
        ours, *other = np.min([[times[name] for times in turn] for turn in turns], axis=0)
        if other:
            what = f"{name}, {ours:.3g} µs against {other[0]:.3g}"
            targets.check(what, ours / other[0], "≤", SLOWEST, "×")
        else:
            targets.note(name, ours, "µs")


def cuts(options):
    targets = Targets()
    for name in options.only:
        hold, noise = DUFFINGS[name]
        plant = duffing.plant.variant(noise={"position": noise})
        inputs = nc.MixedSteps(hold) if hold else None
        [run] = nc.simulate(plant, 1, ROWS, seed=1, inputs=inputs, tolerance=1e-6)
        tests = nc.simulate(plant, 20, 1000, seed=2, inputs=inputs, tolerance=1e-6)
        pieces = [run[k : k + ROWS // PIECES] for k in range(0, ROWS, ROWS // PIECES)]
        errors = np.empty((2, options.seeds, 2))
        for i, seed in np.ndindex(errors.shape[:2]):
            observer = nc.train([[run], pieces][i], seed=seed)
            wrong = np.array([observer.run(test.y, test.u) - test.x for test in tests])
            shares = wrong / np.ptp(run.x, axis=0)
            errors[i, seed] = [np.sqrt((shares[:, k:] ** 2).sum(axis=2).mean()) for k in (0, 50)]
        for part, one, cut in zip(
            ("whole", "settled"), *np.exp(np.log(errors).mean(1)), strict=True
        ):
            what = f"{name}, {part}: {one:.3g} as one run, {cut:.3g} as {PIECES}"
            targets.check(what, max(one / cut, cut / one), "≤", MOST_APART, "×")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["steps", "cuts", "times"])
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", nargs="+", choices=DUFFINGS, default=list(DUFFINGS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", nc.NloxWarning)
    if options.part == "times":
        print(json.dumps(step_times()))
    else:
        {"steps": steps, "cuts": cuts}[options.part](options)


if __name__ == "__main__":
    main()
