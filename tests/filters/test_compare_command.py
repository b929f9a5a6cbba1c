import json

import numpy as np
import pytest

import nlox_ctrl as nc
from plant_models import bioreactor

SMALL = ("--runs", 6, "--test-runs", 2, "--samples", 80)


@pytest.fixture
def saved(bioreactor_observer, tmp_path):
    bioreactor_observer.save(tmp_path / "saved.nlox")
    return tmp_path / "saved.nlox"


def figures(folder):
    return json.loads((folder / "results.json").read_text())["estimators"]


def test_trains_and_tunes_on_a_plant(nlox, tmp_path):
    status, out, _ = nlox(
        "compare", "duffing", *SMALL, "--seconds", 0.3, "--against", "EKF", "-o", tmp_path
    )
    assert status == 0
    assert list(figures(tmp_path)) == ["learned", "ekf"]
    assert figures(tmp_path)["ekf"]["rsse_settled"] < 1e-3
    assert "velocity" in out
    assert "ekf" in (tmp_path / "report.html").read_text().lower()


def test_scores_a_saved_observer_on_a_plant(nlox, saved):
    status, out, _ = nlox("compare", "bioreactor", *SMALL, "--observer", saved, "--against", "ukf")
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()[1:3]] == ["learned", "ukf"]


def test_scores_an_observer_on_a_labelled_log(nlox, saved, bioreactor_observer, tmp_path):
    run, log = nc.simulate(bioreactor.plant, 1, 120, seed=9)[0], tmp_path / "log.csv"
    table = np.column_stack([run.t, run.u, run.x])
    np.savetxt(log, table, delimiter=",", header="time,u,x1,x2", comments="")
    assert nlox("compare", saved, log, "--states", "x2", "--out", tmp_path)[0] == 0
    errors = bioreactor_observer.run(run.y, run.u)[:, 1] - run.x[:, 1]
    assert figures(tmp_path)["learned"]["rmse"] == {
        "x2": pytest.approx(np.sqrt(np.mean(errors**2)))
    }


def test_bad_input_gives_status_2(nlox, saved):
    for arguments, message in [
        (["cstr", "--against", "efk"], "Did you mean 'ekf'"),
        (["cstr", "--observer", saved], "dt = 0.1"),
        (["cstr", "--states", "T"], "options for logs"),
        (["cstr", "--out", saved], "Cannot write"),
        ([saved], "Name the logs"),
        ([saved, "log.csv", "--against", "ekf"], "needs a plant"),
    ]:
        status, _, error = nlox("compare", *arguments)
        assert (status, message in error) == (2, True), error
