"""Signals are matched by name, and one in another unit is refused."""

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from nlox_ctrl.core.units import same_unit
from plant_models.williams_otto import plant
from tests.report.known import follower

SAME = [
    ("m3/h", "m³/h"), ("m^3/h", "M3/H"), ("m3 h-1", "m³/h"), ("degC", "°C"), ("Deg C", "℃"),
    ("C", "ºC"), ("l/min", "L/MIN"), ("kg/m3", "g/L"), ("KPA", "kPa"), ("µS/cm", "uS/cm"),
    ("sec", "s"), ("percent", "%"), ("-", "kg/kg"), ("", "bar"), ("deg", "°"), ("hPa", "mbar"),
    ("Hz", "1/s"), ("rpm", "1/min"), ("Nm", "N*m"),
]  # fmt: skip
DIFFERENT = [
    ("mW", "MW"), ("bar", "kPa"), ("mg/L", "g/L"), ("°C", "K"), ("°C", "°F"), ("m/s", "ms"),
    ("barg", "bara"), ("Nm3/h", "m3/h"), ("deg", "rad"), ("mPa", "MPa"), ("%", "ppm"),
    ("m2", "m3"), ("9**9**9**9", "m"), ("m^9^9^9^9", "m"), ("mΩ", "MΩ"), ("Hz", "rad/s"),
]  # fmt: skip


@pytest.mark.parametrize("pair", SAME + DIFFERENT)
def test_spellings(pair):
    assert same_unit(*pair) == same_unit(*reversed(pair)) == (pair in SAME)


@pytest.fixture(params=["observer", "filter"])
def estimator(request, reactor_observer):
    return reactor_observer if request.param == "observer" else nc.EKF(plant)


def test_a_dataframe_is_read_by_name(estimator, reactor_tests):
    run = reactor_tests[0][:20]
    log = pd.DataFrame(np.hstack([run.y, run.u]), columns=["E", "P", "F_B", "T_R"])
    wanted = estimator.run(run.y, run.u)
    for y, u in [(log[["P", "E"]], log[["T_R", "F_B"]]), (log, log.rename(columns=str.lower))]:
        np.testing.assert_array_equal(estimator.run(y, u), wanted)
    row = log.iloc[0, ::-1]
    np.testing.assert_allclose(estimator.step(estimator.initial_state(), row, row)[0], wanted[0])
    with pytest.raises(nc.NloxError, match=r"labelled \['P', 'F_B'\], but must hold \['E', 'P'\]"):
        estimator.run(log[["P", "F_B"]], run.u)
    with pytest.warns(nc.NloxWarning, match="read by position"):
        estimator.run(log[["E", "P"]].add_prefix("sensor "), run.u)


def test_a_trajectory_takes_the_columns_that_it_names():
    log = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]})
    assert nc.Trajectory(y=log, y_names=["b", "a"]).y[0].tolist() == [3, 1]
    assert nc.Trajectory(y=log, y_names=["c", "d"]).y[0].tolist() == [1, 3]


def in_unit(unit):
    signal = np.sin(np.arange(200) / 10)
    units = {"sensor": unit, "level": unit}
    return nc.Trajectory(y=signal, x=signal, y_names=["sensor"], x_names=["level"], units=units)


def test_runs_in_another_unit_are_refused(tmp_path):
    observer = follower(unit="kPa")
    words = r"is in kPa in .*, but in bar in the data.*\(times 100\)"
    for use in (
        lambda run: nc.compare({"learned": observer}, run),
        lambda run: nc.write_report(tmp_path / "a.html", observer=observer, test_runs=run),
        lambda run: nc.train(run, start=observer),
    ):
        with pytest.raises(nc.NloxError, match=words):
            use(in_unit("bar"))
    with pytest.raises(nc.NloxError, match=r"°C .*, but in K in run 3.*\(plus -273.15\)"):
        nc.train([in_unit("°C"), in_unit("degC"), in_unit("K")])


@pytest.mark.parametrize(("unit", "status"), [("bar", 1), ("KPA", 0)])
def test_a_log_in_another_unit_is_refused(nlox, tmp_path, unit, status):
    follower(unit="kPa").save(tmp_path / "a.nlox")
    (tmp_path / "log.csv").write_text(f"sensor [{unit}]\n1\n2\n3\n")
    found, _, error = nlox(
        "estimate", tmp_path / "a.nlox", tmp_path / "log.csv", "-o", tmp_path / "x.csv"
    )
    assert bool(found) == bool(status) == ("in bar" in error and "in kPa" in error)
