"""The commands that take a plant's estimator and logs."""

import numpy as np

import nlox_ctrl as nc
from tests.hybrid.rotor import STORED, true


def test_a_sensor_with_the_name_of_its_state_is_not_taken_for_the_truth(nlox, tmp_path):
    [run] = nc.simulate(true, 1, 150)
    table = np.column_stack([run.t, run.u, run.y, run.x[:, 1]])
    np.savetxt(
        tmp_path / "a.csv", table, "%.9g", ",", header="time,torque,angle,speed", comments=""
    )
    (tmp_path / "model.py").write_text("from tests.hybrid.rotor import true as plant\n")

    given = tmp_path / "model.py", tmp_path / "a.csv", "--trials", 1, "-o", tmp_path / "ekf.nlox"
    status, _, errors = nlox("tune", *given)
    assert status == 0, errors
    assert nc.load(tmp_path / "ekf.nlox").band_factor["angle"] == 1

    status, printed, errors = nlox("compare", STORED, tmp_path / "a.csv")
    assert status == 0, errors
    assert "angle has only its sensor's readings" in errors
    assert "too few labels to judge angle" in printed


def test_a_hybrid_is_diagnosed_as_its_observer_with_the_filters_move(nlox):
    hybrid, runs = nc.load(STORED), nc.simulate(true, 2, 150)
    whole, learned = (nc.diagnose(each, runs) for each in (hybrid, hybrid.observer))
    assert whole.findings[:-1] == learned.findings
    moves = [hybrid.run(r.y, r.u)[:, 1] - hybrid.observer.run(r.y, r.u)[:, 1] for r in runs]
    largest = np.abs(moves).max() / hybrid.signals.x.span[1]
    assert 0 < largest <= whole["supervised_filter"].values["largest_move"] < 0.5
    status, printed, errors = nlox("diagnose", STORED)
    assert status == 0, errors
    assert "supervised filter [estimated]" in printed
