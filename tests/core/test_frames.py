"""Labelled pandas data that contradicts an estimator is refused, and any other is read rightly."""

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from nlox_ctrl.export import as_estimator

PLANT = nc.Plant(
    states=[nc.State("T", (0, 20), "degC")],
    inputs=[nc.Input("power", (0, 10), "kW")],
    outputs=[nc.Output("T", "degC", noise=0.2)],
    dynamics=lambda x, u, p: [(2 * u.power - x.T) / 15],
    dt=1.0,
)
[RUN] = nc.simulate(PLANT, 1, 30)
TIMES = pd.date_range("2025-01-01", periods=30, freq="s", tz="Europe/Berlin")
LOG = pd.DataFrame({"T": RUN.y[:, 0], "power": RUN.u[:, 0]}, TIMES)
IN_WATTS = LOG.rename(columns={"power": "power [W]"})
NAMED = {"y_names": ["T"], "u_names": ["power"], "units": PLANT.units}
WRONG = {
    "swapped Series": ((LOG["power"], LOG["T"]), "order of the arguments"),
    "swapped frames": ((LOG[["power"]], LOG[["T"]]), "order of the arguments"),
    "another unit": ((LOG[["T"]], IN_WATTS[["power [W]"]]), r"times 0\.001"),
    "another unit in a Series": ((LOG["T"], IN_WATTS["power [W]"]), r"times 0\.001"),
    "newest first": ((LOG["T"][::-1], LOG["power"][::-1]), "oldest first"),
    "shuffled": ((LOG.sample(frac=1, random_state=0),) * 2, "oldest first"),
    "dates in a column": ((LOG[::-1].reset_index(),) * 2, "oldest first"),
    "seconds in a column": (
        (LOG.assign(Time=range(30))[::-1].reset_index(drop=True),) * 2,
        "oldest",
    ),
}


@pytest.fixture(scope="module")
def ekf():
    return nc.EKF(PLANT)


@pytest.mark.parametrize("case", WRONG)
def test_a_contradiction_is_refused(case, ekf):
    tables, remedy = WRONG[case]
    for read in (ekf.run, ekf.assess, lambda y, u: nc.Trajectory(y, u, **NAMED)):
        with pytest.raises(nc.NloxError, match=remedy):
            read(*tables)


def test_so_is_one_in_a_single_sample_and_in_an_export(ekf, tmp_path):
    export = as_estimator(nc.to_onnx(ekf, tmp_path / "ekf.onnx"))
    controller = nc.Controller(ekf, nc.MPC(PLANT, nc.Task({"T": 5.0}), nc.MPCSettings(3)))
    for stepper in (ekf, export, controller):
        with pytest.raises(nc.NloxError, match="in kW in the model, but in W"):
            stepper.step(stepper.initial_state(), IN_WATTS.iloc[0], IN_WATTS.iloc[0])
        with pytest.raises(nc.NloxError, match="order of the arguments"):
            stepper.step(stepper.initial_state(), LOG[["power"]].iloc[0], LOG[["T"]].iloc[0])


def test_a_unit_in_the_signals_own_name_counts_too():
    with pytest.raises(nc.NloxError, match="but in W"):
        nc.Trajectory(IN_WATTS, y_names=["power [kW]"])


@pytest.mark.parametrize(
    "table",
    [
        LOG.rename(columns={"power": "Power (kW)", "T": "T [°C]"}).iloc[:, ::-1],
        IN_WATTS.assign(**{"power [W]": 0.0, "power": LOG["power"]}),
        LOG.set_index(np.arange(30)[::-1]),
        LOG.set_index(np.arange(30.0) % 20),
    ],
    ids=["the same units", "both units", "turned round by the user", "a clock that is reset"],
)
def test_what_agrees_is_read_by_name(table, ekf):
    np.testing.assert_array_equal(ekf.run(table), ekf.run(RUN.y, RUN.u))
