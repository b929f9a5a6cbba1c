"""Choosing rows by conditions and periods, and signals by patterns."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import nlox_ctrl as nc

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
ROWS = 600
ROW = np.arange(ROWS)
RANDOM = np.random.default_rng(0).uniform(-10, 10, (6, ROWS)).round(2)
LOG = pd.DataFrame(
    {
        "stamp": pd.date_range("2024-03-01", periods=ROWS, freq="h"),
        "row": ROW,
        "Feed rate [t/h]": RANDOM[0],
        "FIC-101.PV": RANDOM[1],
        "x[2]": RANDOM[2],
        "Oil and gas": RANDOM[3],
        "Feed": RANDOM[4],
        "lab": np.where(ROW % 10, np.nan, RANDOM[5]),
        "mode": np.where(ROW % 7, "RUN", "Start up"),
        "pump": np.where(ROW % 3, "on", "off"),
    }
)
RATE, FIC, X2, OIL, FEED = RANDOM[:5]


def staying(log=LOG, **choice):
    rows = np.concatenate([run.y[:, 0] for run in nc.read_runs(log, outputs="row", **choice)])
    return rows[~np.isnan(rows)]


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("Feed rate [t/h] > 2", RATE > 2),
        ("feed rate>2 AND feed<=-1.5e0", (RATE > 2) & (FEED <= -1.5)),
        ("FIC-101.PV-1 < x[2] / 2", FIC - 1 < X2 / 2),
        ("Oil and gas > 0 and not (feed > 0 or x[2] > 5)", (OIL > 0) & ~((FEED > 0) | (X2 > 5))),
        ("`FIC-101.PV` > 0 | 'x[2]' > 0 & Feed > 0", (FIC > 0) | ((X2 > 0) & (FEED > 0))),
        ("-3 < Feed < 4", (FEED > -3) & (FEED < 4)),
        ("abs(Feed - 2 * x[2]) >= 5", abs(FEED - 2 * X2) >= 5),
        ("mode == RUN", ROW % 7 > 0),
        ('mode != "start up" and pump = off', (ROW % 7 > 0) & (ROW % 3 == 0)),
        ("pump", ROW % 3 > 0),
        ("missing(lab) or lab > 0", (ROW % 10 > 0) | (RANDOM[5] > 0)),
    ],
)
def test_a_condition_keeps_or_drops_the_rows_that_meet_it(tmp_path, condition, expected):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    assert_array_equal(staying(tmp_path / "log.csv", keep=condition), ROW[expected])
    assert_array_equal(staying(drop=condition), ROW[~expected])


def test_a_missing_value_meets_no_condition_and_the_note_counts_it():
    with pytest.warns(nc.NloxWarning, match="lacks a value for 540"):
        assert_array_equal(staying(drop="lab > 0"), ROW[~(LOG.lab > 0)])
    assert_array_equal(staying(keep="not lab > 0"), ROW[LOG.lab <= 0])


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ({"keep": "2024-03-02..2024-03-03"}, ROW[24:72]),
        ({"keep": "..2024-03-02 05:00"}, ROW[:30]),
        ({"keep": "20.03.2024 12:00 .."}, ROW[19 * 24 + 12 :]),
        ({"keep": "2024-03..2024"}, ROW),
        ({"keep": ["2024-03-02", "20.03.2024"]}, np.r_[24:48, 456:480]),
        ({"keep": ["..2024-03-01", "2024-03-25..", "row > 3"]}, np.r_[4:24, 576:600]),
        ({"drop": ["2024-03-02..2024-03-24", "row < 4"]}, np.r_[4:24, 576:600]),
        ({"keep": "2024-03-02..2024-03-02", "timezone": "Asia/Tokyo"}, ROW[24:48]),
        ({"keep": "2024-03-02T00:00Z..", "timezone": "Asia/Tokyo"}, ROW[33:]),
        ({"keep": "10..20", "time": "none", "dt": 0.1}, ROW[100:201]),
    ],
)
def test_periods_include_both_ends(choice, expected):
    assert_array_equal(staying(**choice), expected)


def test_a_period_counts_in_the_unit_of_the_time_column():
    log = pd.DataFrame({"time [min]": ROW / 2, "row": ROW})
    assert_array_equal(staying(log, keep="10..20"), ROW[20:41])
    assert_array_equal(staying(log, keep="time < 10"), ROW[:20])


def test_a_long_stretch_ends_the_run_and_a_short_one_is_a_gap():
    first, second = nc.read_runs(LOG, outputs="row", drop=["100 <= row < 103", "200 <= row < 300"])
    assert_array_equal(first.y[:, 0], np.where((ROW >= 100) & (ROW < 103), np.nan, ROW)[:200])
    assert_array_equal(second.y[:, 0], ROW[300:])


def test_a_condition_reads_another_file_without_changing_the_samples():
    events = pd.DataFrame({"stamp": LOG.stamp[[0, 100, 300]], "state": ["up", "down", "up"]})
    events["load"] = [1.0, 0.0, 1.0]
    for rule in ("state == down", "load < 0.5"):
        assert_array_equal(staying([LOG, events], drop=rule), np.r_[0:100, 300:600])


def test_a_slow_sensor_holds_between_its_rows():
    slow = pd.DataFrame({"stamp": LOG.stamp[::5], "level": ROW[::5]})
    [run] = nc.read_runs([LOG, slow], outputs="row,level", keep="level >= 300")
    assert_array_equal(run.y[:, 0], ROW[300:])


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("__import__('os').getcwd() > 0", "Cannot read"),
        ("Feed.real > 0", "Unknown column"),
        ("Feed ** 9 > 0", "Cannot read"),
        ("Feed(1) > 0", "Cannot read"),
        ("Feed > 5,5", "Cannot read .* decimals with a point"),
        ("Feed + 1", "needs a comparison"),
        ("", "Cannot read"),
        ("1 > 0", "names no column"),
        ("Fed > 0", "Did you mean 'Feed'"),
        ("mode > 0", "holds words"),
        ("mode == RAN", "no word in 'mode'"),
        ("stamp > 2024-03-05", "belongs in a period"),
        ("Feed > 99", "No sample is left"),
        ("2023..2023", "runs from 2024-03-01"),
        ("2024-03-05..2024-03-04", "ends before it starts"),
        ("03/04/2024..", "day first or month first"),
        ("100..200", "has dates"),
        ("soon..", "Cannot read 'soon'"),
        ("(" * 300 + "Feed > 0", "Cannot read"),
        ("-" * 600 + "Feed > 0", "400 parts"),
        (LOG.Feed > 0, "must be text"),
    ],
)
def test_a_bad_rule_is_refused(rule, words):
    with pytest.raises(nc.NloxError, match=words):
        staying(keep=rule)


def tags(*names):
    values = np.random.default_rng(1).normal(size=(ROWS, len(names)))
    return pd.DataFrame(values, columns=list(names)).assign(time=2.0 * ROW)


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ("ti*", ["TI1 [°C]", "TI2 [°C]", "TI3 [K]"]),
        ("TI3,TI?", ["TI3", "TI1 [°C]", "TI2 [°C]"]),
        ("* [°C]", ["TI1 [°C]", "TI2 [°C]"]),
        ("TI[13]", ["TI1 [°C]", "TI3 [K]"]),
        ("x[*]", ["x[1]", "x[2]"]),
        ("x[1]", ["x[1]"]),
        ("C*", ["C*"]),
    ],
)
def test_a_pattern_matches_unless_it_is_a_real_name(asked, expected):
    log = tags("TI1 [°C]", "TI2 [°C]", "TI3 [K]", "x[1]", "x[2]", "x1", "C*", "Cl")
    assert list(nc.read_runs(log, outputs=asked)[0].y_names) == expected


@pytest.mark.parametrize("others", ["others", "*"])
def test_the_others_are_only_signals_that_service_will_have(others):
    log = tags("a", "FC1", "b", "FC2", "spare", "purity", "ash")
    log.loc[ROW % 20 > 0, ["purity", "ash"]] = np.nan
    log = log.assign(index=ROW, fixed=3.0, mode="RUN")
    sheet = tags("colour")[::50].assign(purity=1.0)
    with warnings.catch_warnings(record=True, action="always") as said:
        [run] = nc.read_runs(
            [log, sheet], outputs=others, inputs="FC*", states="purity", ignore="sp*"
        )
    assert (run.y_names, run.u_names) == (("a", "b"), ("FC1", "FC2"))
    assert_array_equal(run.y, log[["a", "b"]])
    assert "ash (a lab value)" in str(said[0].message)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"outputs": "Z*"}, "matches no column"),
        ({"outputs": "others", "inputs": "*"}, "Only one"),
        ({"outputs": "others", "ignore": "z"}, "No column matches 'z'"),
        ({"outputs": "a", "ignore": "b"}, "out of a pattern"),
        ({"outputs": "a", "states": "b*", "hold": "all"}, "name each state in full"),
    ],
)
def test_a_bad_pattern_is_refused(asked, words):
    with pytest.raises(nc.NloxError, match=words):
        nc.read_runs(tags("a", "b"), **asked)
