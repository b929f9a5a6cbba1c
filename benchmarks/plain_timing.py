"""Prints, as JSON, the CPU seconds of the usual jobs on a plant with no angle, delay or DAE.

It uses the public interface alone, so `benchmarks/plants.py` can run it on any release.
"""

import json
import time
import warnings

import nlox_ctrl as nc
from plant_models import williams_otto


def best_of(turns, job):
    job()  # compiles and fills the caches
    seconds = []
    for _ in range(turns):
        start = time.process_time()
        job()
        seconds.append(time.process_time() - start)
    return min(seconds)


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
        "simulate": (7, lambda: nc.simulate(plant, 4, 500)),
        "simulate with a tolerance": (7, lambda: nc.simulate(plant, 20, 500, tolerance=1e-6)),
        "train": (1, lambda: nc.train(runs, steps=500, progress=False)),
        "observer step": (30, lambda: stepping(observer, runs[0])),
        "EKF step": (15, lambda: stepping(ekf, runs[0])),
        "closed loop with MPC": (7, lambda: nc.closed_loop(plant, mpc)),
    }
    print(json.dumps({name: best_of(*job) for name, job in jobs.items()}))


if __name__ == "__main__":
    main()
