"""Small plants whose answers are known."""

import numpy as np

import nlox_ctrl as nc

A = np.array([[0.9, 0.2], [0.0, 0.7]])
B = np.array([[0.1, 0.0], [0.3, -0.2]])


def linear():
    return nc.Plant(
        states=[nc.State("a", (-1, 1)), nc.State("b", (-1, 1))],
        inputs=[nc.Input("v", (-10, 10)), nc.Input("w", (-5, 5))],
        outputs=["a"],
        dynamics=lambda x, u, p: A @ x[:] + B @ u[:],
        discrete=True,
        dt=1.0,
    )


def lags(size=1.0, fast=2.0, dt=0.25):
    """Two lags in series, of gain `size`. The second one is measured, at twice its value."""
    return nc.Plant(
        states=[nc.State("inner", (0, 0.2 * size)), nc.State("outer", (0, 0.2 * size))],
        inputs=[nc.Input("drive", (0, 2))],
        outputs=["twice"],
        parameters=[nc.Parameter("gain", size)],
        dynamics=lambda x, u, p: [fast * (p.gain * u.drive - x.inner), x.inner - x.outer],
        measure=lambda x, p: [2 * x.outer],
        dt=dt,
    )
