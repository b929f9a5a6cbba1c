import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from nlox_ctrl.export import as_estimator
from plant_models import duffing


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("logs", [[], ["log.csv", "--states", "velocity", "--filter", "UKF"]])
def test_a_tuned_filter_estimates_is_compared_and_exports(nlox, logs):
    assert nlox("simulate", "duffing", "--samples", 120, "-o", "log.csv")[0] == 0
    assert nlox("tune", "duffing", *logs, "--trials", 3, "-o", "f.nlox")[0] == 0
    assert type(nc.load("f.nlox")) is (nc.UKF if logs else nc.EKF)
    assert nlox("estimate", "f.nlox", "log.csv", "-o", "out.csv")[0] == 0
    table, run = pd.read_csv("out.csv"), nc.simulate(duffing.plant, 1, 120)[0]
    np.testing.assert_allclose(table["velocity"][60:], run.x[60:, 1], atol=0.01)
    assert (table["velocity_lower"] < table["velocity_upper"]).all()
    status, out, _ = nlox("compare", "f.nlox", "log.csv", "--out", "scores")
    assert status == 0 and out.splitlines()[1].startswith("f.nlox")
    assert nlox("export", "f.nlox", "--to", "casadi", "-o", "f.casadi")[0] == 0
    exported = as_estimator("f.casadi").run(run.y, run.u)
    np.testing.assert_allclose(exported[:, 1], table["velocity"], atol=1e-5)


def test_a_plant_is_simulated_under_the_controller_of_its_file(nlox, monkeypatch):
    samples = []
    monkeypatch.setattr(duffing, "controller", lambda now: samples.append(now.k) or [0], False)
    assert nlox("tune", "duffing", "--trials", 1, "-o", "f.nlox")[0] == 0
    assert samples.count(100) > 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--filter", "pf"], "Unknown filter"),
        (["--horizon", 3], "is for --filter mhe"),
        (["--states", "velocity"], "With no logs"),
        (["--estimate-parameters"], "parameter with bounds"),
        (["--outlier-limit", -1], "above zero"),
        (["--lab-delay", -1], "lab_delay must"),
    ],
)
def test_bad_flags_are_refused(nlox, flags, message, tmp_path):
    status, _, error = nlox("tune", "duffing", *flags, "-o", "f.nlox")
    assert status == 2 and message in error and not list(tmp_path.iterdir())
