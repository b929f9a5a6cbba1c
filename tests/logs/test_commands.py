"""nlox inspect, simulate, train and estimate."""

import csv
import json
import shlex
import signal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlox_ctrl as nc
from nlox_ctrl.logs.writing import write_csv, write_run
from plant_models import williams_otto

SIGNALS = ["--inputs", "u", "--outputs", "y", "--states", "x"]
QUICK = ["--structure", "linear", "--steps", 20, "--no-report"]


def lag_log(rows=900, seed=0):
    """A first-order lag `x` of `u`, and a second lag `y` of that."""
    u = np.repeat(np.random.default_rng(seed).normal(size=rows // 10), 10)
    x = pd.Series(u).shift(fill_value=0).ewm(alpha=0.2, adjust=False).mean()
    y = x.ewm(alpha=0.3, adjust=False).mean()
    return pd.DataFrame({"time": 2.0 * np.arange(rows), "u": u, "y": y, "x": x})


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def lag(built_once):
    def build():
        runs = nc.read_runs(lag_log(), inputs="u", outputs="y", states="x")
        return nc.train(runs, structure="linear", steps=20)

    return built_once("lag", build)


@pytest.fixture
def estimate(nlox, lag):
    def run(log, *flags):
        lag.save("lag.nlox")
        log.to_csv("log.csv", index=False)
        status, _, notes = nlox("estimate", "lag.nlox", "log.csv", "-o", "out.csv", *flags)
        assert status == 0, notes
        return pd.read_csv("out.csv"), notes

    return run


def test_inspect_prints_json(nlox, write):
    status, out, _ = nlox("inspect", write("t;a;b\n0;1,5;Bad\n1;2,5;Bad\n2;;Bad\n"), "--json")
    summary = json.loads(out)
    assert (status, summary["rows"]) == (0, 3)
    assert summary["columns"]["a"] == {"count": 2, "min": 1.5, "max": 2.5, "mean": 2, "unit": ""}
    assert summary["columns"]["b"]["mean"] is None


def test_inspect_shows_an_ambiguous_file_that_train_refuses(nlox, write):
    path = write("t;y\x1b[2J;x\n0;1,234;1\n1;2,345;2\n")
    status, out, _ = nlox("inspect", path)
    assert status == 0 and "2 rows" in out and "--decimal" in out and "\x1b" not in out
    assert "Ambiguous" not in nlox("inspect", path, "--decimal", "comma")[1]
    status, _, error = nlox("train", path, "--outputs", "y\x1b[2J", "-o", "a.nlox")
    assert status == 2 and "--decimal" in error


def test_simulated_logs_read_back_with_the_printed_flags(nlox, write):
    noisy = "from plant_models.williams_otto import plant as p\nplant = p.variant(noise={'E': 0.1})"
    path = write(noisy, "noisy.py")
    status, out, _ = nlox("simulate", path, "--runs", 2, "--samples", 40, "--seed", 3, "-o", "runs")
    words = shlex.split(out.splitlines()[-1])
    names = {key: words[words.index(f"--{key}") + 1] for key in ("inputs", "outputs", "states")}
    expected = nc.simulate(williams_otto.plant.variant(noise={"E": 0.1}), 2, 40, seed=3)
    for run, truth in zip(nc.read_runs("runs", **names), expected, strict=True):
        assert (status, run.dt, run.y_names, run.units) == (0, 0.1, ("E", "P"), truth.units)
        for group in "yux":
            assert_allclose(getattr(run, group), getattr(truth, group), rtol=1e-12)
    assert "other runs" in nlox("simulate", path, "--runs", 1, "-o", "runs")[2]


def test_train_saves_an_observer_and_a_report(nlox, tmp_path):
    lag_log().to_csv("log.csv", index=False)
    flags = ["--steps", 20, "--tolerance", "x=0.1", "-o", "a.nlox"]
    status, out, _ = nlox("train", "log.csv", *SIGNALS, *flags)
    observer, test = nc.load("a.nlox"), lag_log(seed=1)
    assert status == 0 and f"x: {observer.info['validation']['nrmse']['x']:.2%}" in out
    assert (observer.dt, observer.x_names) == (2, ("x",))
    assert np.std(observer.run(test[["y"]], test[["u"]])[50:, 0] - test.x[50:]) < 0.1
    assert "<html" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_train_saves_the_best_weights_after_ctrl_c(nlox, monkeypatch):
    from nlox_ctrl.training.budget import Budget

    def interrupting(monitor):
        if not sent:
            sent.append(signal.raise_signal(signal.SIGINT))
        return elapsed.fget(monitor)

    sent, elapsed = [], Budget.elapsed
    monkeypatch.setattr(Budget, "elapsed", property(interrupting))
    lag_log().to_csv("log.csv", index=False)
    status, out, _ = nlox(
        "train", "log.csv", *SIGNALS, "--seconds", 60, "--no-report", "-o", "a.nlox"
    )
    assert status == 0 and "stopped early" in out
    assert nc.load("a.nlox").info["interrupted"]


def test_a_latent_observer_says_so_and_takes_states_later(nlox):
    lag_log().to_csv("log.csv", index=False)
    flags = ["--steps", 10, "--no-report"]
    status, out, _ = nlox("train", "log.csv", *SIGNALS[:4], *flags, "-o", "latent.nlox")
    assert status == 0 and "no physical meaning" in out
    assert "no physical meaning" in nlox("estimate", "latent.nlox", "log.csv", "-o", "z.csv")[2]
    nlox("train", "log.csv", "--start", "latent.nlox", "--states", "x", *flags, "-o", "a.nlox")
    assert nc.load("a.nlox").x_names == ("x",)


def test_train_from_a_plant(nlox, monkeypatch):
    monkeypatch.setattr("nlox_ctrl.cli.train.RUNS", 4)
    assert nlox("train", "--plant", "bioreactor", *QUICK, "-o", "a.nlox")[0] == 0
    assert nc.load("a.nlox").dt == 0.1


def test_estimate_takes_the_time_column_that_training_took(nlox):
    log = lag_log().rename(columns={"time": "age"})
    log["stamp"] = pd.date_range("2024-03-14", periods=len(log), freq="2h")
    log.to_csv("log.csv", index=False)
    nlox("train", "log.csv", *SIGNALS, *QUICK, "--time", "age", "-o", "a.nlox")
    assert nlox("estimate", "a.nlox", "log.csv", "-o", "out.csv")[0] == 0
    assert_array_equal(pd.read_csv("out.csv").age, log.age)


def test_estimate_writes_what_assess_gives(estimate, lag):
    log = lag_log(200, seed=1).drop(columns="x")
    log.loc[70, "y"] = log.loc[90, "u"] = np.nan
    out, notes = estimate(log)
    expected = lag.assess(log[["y"]], log[["u"]])
    assert list(out) == ["time", "x", "x_lower", "x_upper", "status"]
    assert_array_equal(out.time, log.time)
    assert_allclose(out.iloc[:, 1:4], np.hstack([expected.x_hat, expected.lower, expected.upper]))
    assert_array_equal(out.status, expected.status)
    assert "measurement missing in 1" in notes and "input missing in 1" in notes


def test_estimate_resamples_a_faster_log_and_says_so(estimate):
    log = lag_log(100)
    fast = log.loc[log.index.repeat(2)].assign(time=np.arange(200.0))
    out, notes = estimate(fast)
    assert "resampled to dt = 2" in notes
    assert_allclose(out.x, estimate(log)[0].x)


def test_estimate_starts_afresh_after_a_long_gap(estimate):
    log = lag_log(100)
    out, notes = estimate(pd.concat([log, log.assign(time=log.time + 1e4)]))
    assert "Split" in notes and out.run.tolist() == [1] * 100 + [2] * 100
    assert_array_equal(out.x[:100], out.x[100:])


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%m/%d/%Y %H:%M:%S"])
def test_estimate_gives_dates_back_without_guessing(estimate, form):
    stamps = pd.date_range("2024-03-04", periods=50, freq="2s").strftime(form)
    assert estimate(lag_log(50).assign(time=stamps))[0].time.tolist() == stamps.tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train log.csv --outputs y --states x -o log.csv", "would be lost"),
        ("train . --outputs y --states x -o log.csv", "would be lost"),
        ("estimate lag.nlox log.csv -o ./log.csv", "would be lost"),
        ("estimate lag.nlox log.csv -o lag.nlox", "would be lost"),
        ("train log.csv --outputs y --states x -o log.csv/a.nlox", "Cannot write"),
        ("train log.csv --outputs y --states x -o .", "Cannot write"),
        ("train log.csv slow.csv --outputs y --states x -o a.nlox", "different sample times"),
        ("train log.csv --outputs y --states xx -o a.nlox", "Did you mean 'x'"),
        ("train log.csv --outputs y --states x --tolerance x -o a.nlox", "STATE=ERROR"),
        ("train -o a.nlox", "--plant"),
        ("train --plant bioreactor --dt 1 -o a.nlox", "Leave out"),
        ("estimate lag.nlox slow.csv -o out.csv", "too slow"),
        ("estimate lag.nlox log.csv --dt 5 -o out.csv", "dt = 2"),
        ("estimate log.csv log.csv -o out.csv", "log.csv"),
        ("inspect absent.csv", "no such file"),
        ("simulate bioreactor --runs 3 -o one.csv", "one run"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(nlox, lag, tmp_path, line, message):
    lag.save("lag.nlox")
    lag_log(100).to_csv("log.csv", index=False)
    if "slow" in line:
        lag_log(100).assign(time=600 * np.arange(100)).to_csv("slow.csv", index=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, error = nlox(*line.split())
    assert status == 2 and message in error
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_names_stay_text_in_a_spreadsheet_and_read_back():
    names = ["=1+1", "@cmd", "-dp", 'a,"b"', "c;=2"]
    write_run("run.csv", nc.Trajectory(y=-np.ones((6, 5)), y_names=names))
    with open("run.csv", encoding="utf-8", newline="") as file:
        header, first, *_ = csv.reader(file)
    assert header[1:] == ["'=1+1", "'@cmd", "'-dp", 'a,"b"', "c;=2"]
    assert first[1] == "-1"
    assert nc.read_runs("run.csv", outputs=names)[0].y_names == tuple(names)


def test_cells_stay_text_too(tmp_path):
    write_csv("cells.csv", [("who", ["=A1", "plain"]), ("value", [-1.5, np.nan])])
    assert (tmp_path / "cells.csv").read_text().split() == ["who,value", "'=A1,-1.5", "plain,"]


def test_yeast_from_the_raw_files(nlox, real_logs):
    folders = [real_logs / "yeast" / name for name in ("F4", "F5", "F6", "F7")]
    signals = ["--inputs", "SUBST_A", "--outputs", "BASET,pO2,Concentration", "--states", "cX"]
    assert nlox("train", *folders[:3], *signals, *QUICK, "-o", "y.nlox")[0] == 0
    assert nlox("estimate", "y.nlox", folders[3], "-o", "out.csv")[0] == 0
    out = pd.read_csv("out.csv", index_col=0, parse_dates=True)
    # The lab found 12.7 g/L at this time.
    assert out.cX.asof("2020-12-09 17:52") == pytest.approx(12.7, abs=4)


def test_estimate_starts_each_named_run_afresh_and_keeps_its_name_as_text(estimate, lag):
    names = ["=1+1", "B;=2"]
    log = lag_log(200).assign(batch=np.repeat(names, 100))
    written, _ = estimate(log, "--run-column", "batch")
    assert written.run_name.tolist() == ["'=1+1"] * 100 + ["B;=2"] * 100
    assert_allclose(written.x[100:], lag.run(log[["y"]][100:], log[["u"]][100:])[:, 0], atol=1e-12)
    with open("out.csv") as file:
        assert ',"B;=2",' in file.read()
