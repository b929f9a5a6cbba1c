"""What each kind of estimator gives on faulty signals, through the public interface alone.

`recorded.npz` holds what release 0.1.0 gave. Never rebuild it.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import nlox_ctrl as nc
from nlox_ctrl.core.signals import ROUTINE
from plant_models import bioreactor, bioreactor_kkl, building

FOLDER = Path(__file__).parent
ROWS = 60
KEPT_BITS = (
    ROUTINE | nc.Status.MEASUREMENT_REJECTED | nc.Status.INPUT_REJECTED | nc.Status.SENSOR_STUCK
)
FIELDS = "x_hat", "lower", "upper", "status"
# Each stored estimator, with the file and the prefix of some signals that suit it.
STORED = {
    f"format_1/{kind}": ("format_1/expected.npz", "")
    for kind in ("default", "folds", "linear", "paper", "latent", "attached")
}
STORED |= {f"format_2/{k}": ("format_2/filters.npz", f"{k}.") for k in ("ekf", "ukf", "mhe")}
STORED |= {
    f"format_2/{kind}": (f"format_2/{kind}.npz", "")
    for kind in ("observer", "lab", "hybrid", "particles")
}


def signals(name):
    """Return y and u, with a gap in each, a spike and a frozen stretch."""
    file, prefix = STORED[name]
    with np.load(FOLDER / file) as stored:
        rows = np.arange(ROWS) % len(y := stored[f"{prefix}y"])
        y, u = y[rows], stored.get(f"{prefix}u", y[:, :0])[rows]
    y[11:14, 0], u[17, :1] = np.nan, np.nan
    y[20, -1] += 3 * (np.nanmax(y[:, -1]) - np.nanmin(y[:, -1]))
    y[25:40, 0] = y[24, 0]
    return y, u


def assert_as_released(found, x_hat, lower, upper, status):
    """The estimates and the bits about single samples are the same, and so are healthy bands.

    The monitor has taken the place of the release's other alarms, and of how they widened a band.
    """
    status = status.astype(int)
    np.testing.assert_allclose(found.x_hat, x_hat, 1e-8, 1e-9)
    np.testing.assert_array_equal(found.status & KEPT_BITS, status & KEPT_BITS)
    healthy = (np.cumsum(found.status & ~ROUTINE) == 0) & (status & ~ROUTINE == 0)
    assert healthy.sum() >= 15
    for own, wanted in ((found.lower, lower), (found.upper, upper)):
        np.testing.assert_allclose(own[healthy], wanted[healthy], 1e-8, 1e-9)


def as_log(estimator, y, u):
    table = pd.DataFrame(np.hstack([y, u]), columns=[*estimator.y_names, *estimator.u_names])
    return table.set_index(pd.Index(np.arange(len(y)) * estimator.dt, name="time")).to_csv()


def exported(name):
    function, (y, u) = nc.to_casadi(nc.load(FOLDER / f"{name}.nlox")), signals(name)
    state, rows = np.zeros(function.numel_in("state")), []
    for measured, applied in zip(y, np.vstack([u[:1], u[:-1]]), strict=True):
        out = function(state=state, y=measured, u_prev=applied)
        state = out.pop("next_state")
        rows.append(np.concatenate([out[key].full().ravel() for key in sorted(out)]))
    return np.array(rows)


def baselines():
    plant, kkl = bioreactor.plant, bioreactor_kkl
    [run] = nc.simulate(plant, 1, 30, seed=3, inputs=bioreactor.paper_inputs)
    y = np.where(np.arange(30)[:, None] % 7 == 3, np.nan, run.y)
    observers = {
        "riccati": nc.RiccatiEKF(plant),
        "sliding": nc.SlidingMode(plant, L=[2, 2]),
        "kkl": nc.AnalyticKKL(plant, kkl.transform, kkl.A, kkl.B),
    }
    return {name: observer.run(y, run.u) for name, observer in observers.items()}


def loops():
    task = nc.Task({"x2": [0.06, 0.04]}, samples=30, limits={"x1": (0.0, 0.07)})
    plant = bioreactor.plant.variant(noise={"x1": 5e-4})
    ekf, mpc = nc.EKF(plant), nc.MPC(plant, task)
    heating = nc.Controller(nc.EKF(building.plant), nc.MPC(building.plant, building.task))
    results = {
        "true state": nc.closed_loop(plant, mpc),
        "ipopt": nc.closed_loop(plant, mpc, ekf, back_off=0.9),
        "embedded": nc.closed_loop(plant, nc.Controller(ekf, mpc, back_off=0.9)),
        "forecast": nc.closed_loop(building.plant, heating),
    }
    return {
        name: np.c_[loop.run.u, np.isin(loop.status, [1, 2])][:ROWS]
        for name, loop in results.items()
    }


def key(case, name, field):
    return f"{case} {name.replace('/', ' ')} {field}"
