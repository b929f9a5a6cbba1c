"""A small linear plant whose best possible estimator, the Kalman filter, is known."""

import numpy as np
from scipy.linalg import solve_discrete_are

import nlox_ctrl as nc

A, B, C = np.array([[0.85, 0.12], [-0.05, 0.93]]), np.array([0.02, 0.1]), np.array([1.0, 0.0])
PROCESS_NOISE, SENSOR_NOISE = 0.02, 0.02


def run(seed, samples=300, offset=0.0):
    """The sensor reads the first state; the label is the second, plus `offset`."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, samples), 15)[:samples]
    x = np.empty((samples, 2))
    x[0] = rng.normal(0, 0.3, 2)
    for k in range(samples - 1):
        x[k + 1] = A @ x[k] + B * u[k] + rng.normal(0, PROCESS_NOISE, 2)
    return nc.Trajectory(x @ C + rng.normal(0, SENSOR_NOISE, samples), u, x[:, 1] + offset, dt=0.5)


def kalman_error():
    prior = solve_discrete_are(A.T, C[:, None], PROCESS_NOISE**2 * np.eye(2), SENSOR_NOISE**2)
    return np.sqrt(prior[1, 1] - prior[0, 1] ** 2 / (prior[0, 0] + SENSOR_NOISE**2))


def settled_error(observer, runs):
    errors = [(observer.run(r.y if r.y.size else None, r.u) - r.x)[50:] for r in runs]
    return np.sqrt(np.mean(np.concatenate(errors) ** 2))
