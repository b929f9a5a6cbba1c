"""Uneven times, ages and smoothing on the command line."""

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from tests.filters.test_timing import spring

PLANT = "from tests.filters.test_timing import spring\n\nplant = spring((0.02, 0.3), (0.05, 0.1))\n"


@pytest.fixture
def logged(nlox, tmp_path, monkeypatch):
    """Return the plant, its runs, and the command that `nlox simulate` advises."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cart.py").write_text(PLANT)
    status, out, _ = nlox("simulate", "cart.py", "--runs", 8, "--samples", 120, "-o", "runs")
    assert status == 0
    plant = spring((0.02, 0.3), (0.05, 0.1))
    return plant, nc.simulate(plant, 8, 120), out.splitlines()[-1].split()[1:]


def test_a_written_run_reads_back_with_its_times_and_ages(logged):
    _, (run, *_), _ = logged
    [read] = nc.read_runs("runs/run_001.csv", inputs="force", outputs="v,p", uneven=True)
    np.testing.assert_allclose(read.t, run.t, atol=1e-9)
    np.testing.assert_allclose(read.age["p"], run.age["p"], atol=1e-9)
    np.testing.assert_allclose(np.c_[read.y, read.u], np.c_[run.y, run.u], atol=1e-9)


@pytest.mark.parametrize("smooth", [False, True])
def test_estimates_from_a_log_are_those_from_the_run(logged, nlox, smooth):
    plant, (run, *_), _ = logged
    ekf = nc.EKF(plant)
    ekf.save("ekf.nlox")
    command = ["estimate", "ekf.nlox", "runs/run_001.csv", "-o", "out.csv", *["--smooth"] * smooth]
    assert nlox(*command)[0] == 0
    wanted = (ekf.smooth if smooth else ekf.run)(run.y, run.u, t=run.t, age=run.age)
    np.testing.assert_allclose(pd.read_csv("out.csv")[["p", "v"]], wanted, atol=1e-7)

    status, _, error = nlox(*command, "--state", "state")
    assert status and "whole file" in error


def test_the_advised_training_keeps_the_times_and_later_commands_follow(logged, nlox):
    advised = logged[2]
    assert nlox(*advised, "--steps", 30, "--no-report")[0] == 0
    low, high = nc.load("observer.nlox").dt_range
    assert low < 0.03 and high > 0.28
    log = "runs/run_002.csv"
    for command in (
        ["compare", "observer.nlox", log],
        ["calibrate", "observer.nlox", log, "-o", "new.nlox"],
        ["tune", "cart.py", log, "-o", "tuned.nlox", "--trials", 3],
    ):
        status, _, error = nlox(*command)
        assert status == 0 and "resampled" not in error, error
    assert "EKF or a UKF" in nlox("estimate", "observer.nlox", log, "--smooth", "-o", "-")[2]
