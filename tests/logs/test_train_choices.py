"""The flags of nlox train and nlox compare that choose data and signals, and reach a verdict."""

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from tests.logs.test_commands import QUICK, SIGNALS, lag_log

TRAIN = ["train", "log.csv", *QUICK, "--plan", "effort=0.1", "-o", "a.nlox"]


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    """A shutdown from row 300 to 400, in which the label is wrong; and a signal of no use."""
    monkeypatch.chdir(tmp_path)
    noise = np.random.default_rng(5).normal(size=(2, 900))
    frame = lag_log().assign(spare=noise[0], mode="run")
    frame["x"] += 0.02 * noise[1]
    frame["time"] = pd.date_range("2024-03-01", periods=900, freq="h")
    frame.loc[300:399, ["x", "mode"]] = 9.0, "stop"
    frame.to_csv("log.csv", index=False)
    frame[600:].to_csv("late.csv", index=False)
    return frame


def test_the_verdict_rests_on_the_later_rows_alone(nlox, log):
    flags = ["--drop", "mode == stop", "--test-from", "2024-03-26", "--tolerance"]
    status, out, notes = nlox(*TRAIN, *SIGNALS, *flags, "x=0.05")
    assert status == 0 and "500 samples in 2 runs" in out and "100 (11%) are left out" in notes
    late = log[600:]
    error = nc.load("a.nlox").run(late[["y"]], late[["u"]])[50:, 0] - late.x[50:]
    assert "On 300 test samples" in out and f"/ {np.sqrt(np.mean(error**2)):.3g}" in out
    assert "Not yet" not in out and "It fails" not in out
    for tolerance, fails in (("x=0.05", False), ("x=0.01", True)):
        compared = nlox("compare", "a.nlox", "log.csv", *flags[:2], "--tolerance", tolerance)[1]
        assert ("against a tolerance of 0.01" in compared) == fails == ("It fails" in compared)


def test_a_short_test_is_told_and_names_in_flags_match_as_columns_do(nlox):
    out = nlox(*TRAIN, *SIGNALS, "--test-from", "2024-04-05", "--bounds", "X=,0.1")[1]
    assert "On 60 test samples" in out and "The test is too short" in out
    assert nc.load("a.nlox").run(np.full((60, 1), 0.5), np.full((60, 1), 0.5)).max() == 0.1


def test_a_test_log_is_not_held_to_the_periods_of_training(nlox):
    out = nlox(*TRAIN, *SIGNALS, "--keep", "..2024-03-12", "--test", "late.csv")[1]
    assert "288 samples in 1 run" in out and "On 300 test samples" in out


def test_the_others_are_read_and_pruned(nlox):
    signals = ["--outputs", "others", "--inputs", "u", "--states", "x", "--lab-delay", 4]
    status, out, notes = nlox(*TRAIN, *signals, "--keep", "mode == run", "--prune")
    assert status == 0 and "means y and spare" in notes and "Signals dropped" in out
    observer = nc.load("a.nlox")
    assert "spare" not in observer.y_names and observer.lab_delay == 4


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--test", "log.csv"], "also among the training runs"),
        (["--validation", "log.csv"], "Validation run 1 is also among"),
        (["--validation", "late.csv", "--test", "late.csv"], "Test run 1 is also among"),
        (["--test-from", "2025-01-01"], "nothing to test on. The samples run from 2024-03-01"),
        (["--test-from", "2020"], "nothing to train on"),
        (["--test-from", "600"], "has dates"),
        (["--test", "late.csv", "-o", "late.csv"], "would be lost"),
    ],
)
def test_a_test_that_proves_nothing_is_refused(nlox, flags, words):
    status, _, error = nlox(*TRAIN, *SIGNALS, *flags)
    assert status == 2 and words in error


def test_a_validation_log_is_not_trained_on(nlox):
    assert nlox(*TRAIN, *SIGNALS, "--keep", "..2024-03-12", "--validation", "late.csv")[0] == 0
    info = nc.load("a.nlox").info
    assert (info["training_samples"], info["validation_samples"]) == (288, 300)


def test_the_data_is_kept_only_on_request(nlox, tmp_path):
    assert "holds none of your data" in nlox(*TRAIN, *SIGNALS, "--no-report")[1]
    assert nc.load("a.nlox").model.excerpt is None
    assert "a.excerpt holds 900 rows" in nlox(*TRAIN, *SIGNALS, "--no-report", "--excerpt")[1]
    assert len(nc.load("a.nlox").model.excerpt.codes) == 900
