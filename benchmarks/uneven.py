"""Uneven samples: the learned observer beside a tuned EKF. And the time of a large EKF's step."""

import timeit

import numpy as np

import nlox_ctrl as nc
from benchmarks import cases
from benchmarks.table import Targets
from plant_models import bioreactor, williams_otto

# 1 % of each output's range. The inputs get 5 % of theirs.
NOISE = {bioreactor: {"x1": 0.0007}, williams_otto: {"E": 0.004, "P": 0.0012}}
SHORTEST, LONGEST = 0.2, 3.0


def learned(table, quick):
    for module, noise in NOISE.items():
        disturbance = {u.name: 0.05 * np.ptp(u.bounds) for u in module.plant.inputs}
        plant = module.plant.variant(noise=noise, disturbance=disturbance)
        plant.dt_range = SHORTEST * plant.dt, LONGEST * plant.dt
        runs = nc.simulate(plant, 80 if quick else 1060, 300, seed=cases.SEED, tolerance=1e-6)
        tests, training = runs[:60], runs[60:]
        estimators = {"ekf": nc.tune("ekf", plant, training)}
        for seed in range(1 if quick else 3):
            estimators[str(seed)] = nc.train(training, seed=seed, steps=200 if quick else None)
        found = nc.compare(estimators, tests, training=training).results
        best, *ours = ((r.score.rsse, r.score.rsse_settled) for r in found.values())
        for part, ratio in zip(("whole", "settled"), np.median(ours, axis=0) / best, strict=True):
            table.check(f"{plant.name}, {part}: divided by the EKF's error", ratio, "≤", 1.1)


def large(table, quick, size=60):
    """Lorenz-96, of whose states every third is measured."""
    plant = nc.Plant(
        states=[nc.State(f"x_{i}", (0, 8)) for i in range(size)],
        outputs=[nc.Output(f"x_{i}", noise=0.3) for i in range(0, size, 3)],
        dynamics=lambda x, u, p: [
            (x[(i + 1) % size] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(size)
        ],
        dt=0.02,
    )
    ekf, [run], none = nc.EKF(plant), nc.simulate(plant, 1, 10), np.empty(0)
    _, state = ekf.step(ekf.initial_state(), run.y[0])
    model, eye, covariance = ekf._model, np.eye(size), ekf.covariance(state)
    reads, noise = eye[::3], 0.09 * np.eye(len(plant.outputs))

    def in_numpy():
        jacobian = model.jacobian(run.x[0], none).full()
        mean = model.advance(run.x[0], none).full().ravel()
        predicted = jacobian @ covariance @ jacobian.T + 1e-4 * eye
        gain = np.linalg.solve(reads @ predicted @ reads.T + noise, reads @ predicted).T
        kept = eye - gain @ reads
        return mean + gain @ (
            run.y[1] - mean[::3]
        ), kept @ predicted @ kept.T + gain @ noise @ gain.T

    steps = lambda: ekf.step(state, run.y[1]), in_numpy
    ours, theirs = (1e3 * min(timeit.repeat(step, number=1, repeat=300)) for step in steps)
    what = f"an EKF of {size} states ({ours:.2f} ms), divided by numpy's time"
    table.check(what, ours / theirs, "≤", 1)


if __name__ == "__main__":
    quick, parts = cases.options(__doc__, {"learned": learned, "large": large})
    table = Targets()
    for part in parts:
        part(table, quick)
