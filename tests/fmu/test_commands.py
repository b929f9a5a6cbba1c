import json

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.cli import train

FLAGS = "--dt 1 --states upper --range pump=0.05,0.4 --noise lower=0.02".split()


def test_simulate_takes_the_flags(nlox, lags, tmp_path):
    flags = "--dt 0.5 --inputs u --range u=0.2,0.4 --outputs y,pair[2] --noise pair[2]=0.1".split()
    status, _, errors = nlox("simulate", lags[3], *flags, "--lead-in", 0, "-o", tmp_path / "a.csv")
    assert status == 0, errors
    t, *columns = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1).T
    u, _, pair, x = columns
    assert (t[1], x[0]) == (0.5, 0.25) and (u.min(), u.max()) == pytest.approx((0.2, 0.4), abs=0.01)
    assert (pair.mean(), pair.std()) == pytest.approx((8, 0.1), abs=0.02)


def test_train_and_compare(nlox, tanks, tmp_path, monkeypatch):
    monkeypatch.setattr(train, "RUNS", 20)
    out = tmp_path / "tanks.nlox"
    status, _, errors = nlox(
        "train", tanks, *FLAGS, "--structure", "linear", "--no-report", "-o", out
    )
    assert status == 0, errors
    assert nc.load(out).x_names == ("upper",)
    sizes = "--runs", 5, "--test-runs", 3
    status, _, errors = nlox("compare", tanks, *FLAGS, *sizes, "--observer", out, "-o", tmp_path)
    assert status == 0, errors
    found = json.loads((tmp_path / "results.json").read_text())["estimators"]
    assert list(found) == ["learned", "linear"] and found["learned"]["rsse_settled"] < 0.05


def test_demo(nlox, lags, tmp_path):
    sizes = "--runs 10 --samples 100 --steps 50".split()
    status, _, errors = nlox("demo", lags[2], *sizes, "-o", tmp_path)
    assert status == 0, errors
    assert list(json.loads((tmp_path / "results.json").read_text())["estimators"]) == [
        "learned",
        "linear",
    ]
    assert "no equations for an EKF" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_refusals(nlox, lags, tanks, tmp_path):
    for arguments, message in [
        (["simulate", tanks, "--dt", 1], "--range pump=LOW,HIGH"),
        (["simulate", tanks, "--range", "pmp=0,1"], "Did you mean 'pump'"),
        (["simulate", "cstr", "--dt", 1], "--dt is for a .fmu file"),
        (["compare", lags[2], "--against", "ekf"], "has no equations"),
        (["tune", lags[2]], "has no equations"),
    ]:
        status, _, errors = nlox(*arguments, "-o", tmp_path / arguments[0])
        assert status == 2 and message in errors
