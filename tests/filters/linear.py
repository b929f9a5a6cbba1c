"""A linear plant, and the textbook Kalman filter that is optimal for it."""

import casadi as ca
import numpy as np

import nlox_ctrl as nc

A = np.array([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.1], [0.0, 0.1, 0.7]])
B = np.array([[0.5, 0.0], [0.1, -0.3], [0.0, 0.4]])
C = np.array([[1.0, 0.0, 0.5], [0.0, 2.0, 0.0]])
DISTURBANCE = np.array([0.1, 0.0])
SETTINGS = {
    "process_noise": [0.02, 0.03, 0.01],
    "measurement_noise": [0.05, 0.2],
    "first_guess": [0.3, -0.2, 0.1],
    "guess_error": [1.0, 0.5, 2.0],
}

plant = nc.Plant(
    states=[nc.State(name, (-1, 1)) for name in "abc"],
    inputs=[nc.Input("p", (-1, 2), disturbance=DISTURBANCE[0]), nc.Input("q", (-1, 1))],
    outputs=[nc.Output("sum", noise=0.05), nc.Output("twice", noise=0.2)],
    dynamics=lambda x, u, p: ca.DM(A) @ x[:] + ca.DM(B) @ u[:],
    measure=lambda x, p: ca.DM(C) @ x[:],
    discrete=True,
    dt=1.0,
)


def kalman(y, u, a=A, b=B):
    x, p = np.array(SETTINGS["first_guess"]), np.diag(SETTINGS["guess_error"]) ** 2
    q = np.diag(SETTINGS["process_noise"]) ** 2 + b @ np.diag(DISTURBANCE**2) @ b.T
    estimates = []
    for measured, applied in zip(y, u, strict=True):
        seen = np.isfinite(measured)
        c, r = C[seen], np.diag(np.array(SETTINGS["measurement_noise"])[seen] ** 2)
        gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + r)
        x, p = x + gain @ (measured[seen] - c @ x), p - gain @ c @ p
        estimates.append(x)
        x, p = a @ x + b @ applied, a @ p @ a.T + q
    return np.array(estimates)
