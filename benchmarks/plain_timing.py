"""Times the usual jobs on a plant with no angle, delay or DAE.

It reads a job's name from each line of input, and prints its CPU seconds. It uses the public
interface alone, so `benchmarks/plants.py` can run it on any release.
"""

import sys
import time
import warnings

import nlox_ctrl as nc
from plant_models import williams_otto


def stepping(estimator, run):
    state = estimator.initial_state()
    for y, u in zip(run.y[1:], run.u, strict=False):
        _, state = estimator.step(state, y, u)


def main():
    warnings.simplefilter("ignore", nc.NloxWarning)
    plant = williams_otto.disturbed
    runs = nc.simulate(plant, 40, 200, tolerance=1e-6)
    observer, ekf = nc.train(runs, steps=500, progress=False), nc.EKF(plant)
    mpc = nc.MPC(plant, nc.Task({"G": (0.2, 0.1)}, samples=30))
    jobs = {
        "simulate": lambda: nc.simulate(plant, 1, 500),
        "simulate with a tolerance": lambda: nc.simulate(plant, 4, 500, tolerance=1e-6),
        "train": lambda: nc.train(runs, steps=500, progress=False),
        "observer step": lambda: stepping(observer, runs[0]),
        "EKF step": lambda: stepping(ekf, runs[0]),
        "closed loop with MPC": lambda: nc.closed_loop(plant, mpc),
    }
    for line in sys.stdin:
        start = time.process_time()
        jobs[line.strip()]()
        print(time.process_time() - start, flush=True)


if __name__ == "__main__":
    main()
