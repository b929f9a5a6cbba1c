"""The sample time, held signals, labels on uneven rows, lab limits, and size."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import nlox_ctrl as nc
from nlox_ctrl.logs import names
from nlox_ctrl.logs import options as limits

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.core.errors.NloxWarning")


def runs_of(time, **options):
    return nc.read_runs(
        pd.DataFrame({"time [s]": time, "y": np.arange(len(time))}), outputs="y", **options
    )


@pytest.mark.parametrize("most", [1, 2, 4])
def test_event_rows_do_not_set_the_sample_time(most):
    rng = np.random.default_rng(most)
    samples, events = 5 * np.arange(200) + rng.uniform(0, 0.01, 200), rng.integers(0, most + 1, 200)
    time = np.concatenate(
        [t + 1e-4 * np.arange(n + 1) for t, n in zip(samples, events, strict=True)]
    )
    with pytest.warns(nc.NloxWarning, match=f"{events.sum()} values of y are left out"):
        (run,) = runs_of(time)
    assert run.dt == 5
    assert_array_equal(run.y[:, 0], np.cumsum(events + 1) - 1)


def test_a_short_fast_stretch_does_not_set_it_either():
    (run,) = runs_of(
        np.concatenate([60 * np.arange(50), 3000 + np.arange(600) / 10, 3060 + 60 * np.arange(50)])
    )
    assert (run.dt, len(run)) == (60, 101)


def test_bursts_wrong_stamps_and_dropped_rows_leave_it_alone():
    bursts = runs_of(np.add.outer(3600 * np.arange(20), np.arange(10)).ravel())
    assert [(run.dt, len(run)) for run in bursts] == [(1, 10)] * 20
    rng = np.random.default_rng(0)
    outages = np.where(rng.random(2000) < 0.12, rng.integers(100, 300, 2000), 1)
    assert runs_of(np.cumsum(outages))[0].dt == 1
    assert runs_of([*range(300), 1e5, 2e5, 3e5, 4e5, 5e5])[0].dt == 1
    assert runs_of(np.flatnonzero(np.random.default_rng(0).random(900) < 0.4))[0].dt == 1


@pytest.mark.parametrize("every", [1, 7])
def test_a_label_stays_with_the_measurement_of_its_row(every):
    time = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, 400))
    rows = np.arange(400.0)
    log = pd.DataFrame({"time [s]": time, "y": rows, "x": np.where(rows % every, NAN, rows)})
    (run,) = nc.read_runs(log, outputs="y", states="x", dt=1)
    y, x = run.y[:-1, 0], run.x[:-1, 0]
    own = np.isin(y, log.x.dropna())
    assert own.sum() > 300 / every
    assert_array_equal(x[own], y[own])
    labelled = np.flatnonzero(~np.isnan(x))
    assert_array_equal(labelled, np.ceil(time[x[labelled].astype(int)] - time[0]))


def test_a_rare_label_in_a_fast_log_goes_to_the_nearest_sample():
    log = pd.DataFrame({"time [s]": range(40), "y": 1.0, "x": NAN})
    log.loc[[11, 29], "x"] = [1, 2]
    assert_array_equal(
        nc.read_runs(log, outputs="y", states="x", dt=10)[0].x[:, 0], [NAN, 1, NAN, 2]
    )


def on_change():
    """A valve, its lag `temp`, and a historian's rows of them with a dead band of 0.01."""
    valve = np.repeat(np.random.default_rng(0).uniform(0, 1, 15), 200)
    temp, rows, last = lfilter([0, 0.1], [1, -0.9], valve), [], {}
    for k in range(3000):
        for tag, value, band in (("valve", valve[k], 0), ("temp", temp[k], 0.01)):
            if abs(value - last.get(tag, np.inf)) > band:
                last[tag] = value
                rows.append((np.datetime64("2025-03-14T00:00:00") + k, tag, value))
    return valve, temp, pd.DataFrame(rows, columns=["time", "tag", "value"])


@pytest.mark.parametrize("hold", ["temp", "all", True])
def test_a_signal_that_is_logged_on_change_can_be_held(hold):
    valve, temp, long = on_change()
    wide = long.pivot(index="time", columns="tag", values="value")
    for log in (long, wide, nc.read_log(long)):
        (run,) = nc.read_runs(log, inputs="valve", outputs="temp", dt=1, hold=hold)
        assert len(run) > 2800
        assert_allclose(run.y[:, 0], temp[: len(run)], rtol=0, atol=0.01)
        if hold != "temp" or log is not wide:
            assert_allclose(run.u[:, 0], valve[: len(run)])


def test_a_note_suggests_holding():
    with pytest.warns(nc.NloxWarning, match="--hold temp"):
        nc.read_runs(on_change()[2], inputs="valve", outputs="temp", dt=1)
    with pytest.raises(nc.NloxError, match="Did you mean 'temp'"):
        nc.read_log(on_change()[2], hold="tmep")


@pytest.mark.parametrize(
    "text",
    [
        "time,y\n0,1\n1,\n2,Bad\n3,\n4,2\n5,NaN\n",
        "time,tag,value,quality\n0,y,1,Good\n2,y,0,Bad\n4,y,2,Good\n5,z,7,Good\n",
    ],
)
def test_a_bad_value_ends_a_hold(write, text):
    (run,) = nc.read_runs(write(text), outputs="y", hold="y", dt=1, time="time")
    assert_array_equal(run.y[:, 0], [1, 1, NAN, NAN, 2, 2])


def test_holding_all_spares_the_states():
    log = pd.DataFrame({"time": range(3), "y": [1, NAN, 2], "x": [5, NAN, NAN]})
    (run,) = nc.read_runs(log, outputs="y", states="x", hold="all")
    assert_array_equal(np.hstack([run.y, run.x]).T, [[1, 1, 2], [5, NAN, NAN]])


def test_the_options_are_flags_too(nlox, write):
    path = write("[A]\nu,v\n1,2\n3,4\n\n[B]\nu,w\n5,6\n7,8\n")
    assert nlox("inspect", path)[0] == 2 and " 7 " in nlox("inspect", path, "--table", "B")[1]
    path = write("time,y\n2025-03-14 09:00,<0.5\n2025-03-14 09:01,\n")
    flags = ["--timezone", "Europe/Berlin", "--hold", "y", "--censored", "half", "--json"]
    summary = json.loads(nlox("inspect", path, *flags)[1])
    assert summary["time"]["start"] == "2025-03-14 08:00:00Z"
    assert (summary["columns"]["y"]["count"], summary["columns"]["y"]["max"]) == (2, 0.25)


def test_a_hold_does_not_reach_into_the_next_run():
    log = pd.DataFrame({"time": [0, 1, 0, 1], "batch": list("aabb"), "y": [1, NAN, NAN, 2]})
    assert_array_equal(nc.read_log(log, run_column="batch", hold="y")["y"], [1, 1, NAN, 2])


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("limit", [0.05, 0.2, 0.05, 9]),
        ("half", [0.025, 0.2, 0.025, 9]),
        ("gap", [NAN, 0.2, NAN, NAN]),
    ],
)
def test_lab_limits(read, rule, expected):
    text = "t;c\n0;<0,05\n1;0,2\n2;< 0,05\n3;>9\n"
    assert "3 cells such as '<0,05' are limits" in read(text).column_notes["c"]
    assert "low end and the high end" in read(text).column_notes["c"]
    log = read(text, censored=rule)
    assert_array_equal(log["c"], expected)
    assert not log.column_notes


def test_a_limit_with_no_number_is_pointed_out(read):
    assert "low end is lost" in read("t,c\n0,<LOD\n1,0.2\n2,0.3\n").column_notes["c"]


def test_the_work_on_names_grows_in_step_with_their_number(monkeypatch):
    calls, folded = [], names.folded
    monkeypatch.setattr(names, "folded", lambda name: calls.append(name) or folded(name))
    counts = []
    for width in (40, 160):
        log = pd.DataFrame(np.ones((200, width)), columns=[f"s{j}" for j in range(width)])
        calls.clear()
        nc.read_runs(log, outputs=list(log))
        counts.append(len(calls))
    assert counts[1] < 4.5 * counts[0]


def test_too_many_signals_are_refused():
    log = pd.DataFrame(np.ones((9, 501)), columns=[f"s{j}" for j in range(501)])
    with pytest.raises(nc.NloxError, match="501 outputs; the limit is 500"):
        nc.read_runs(log, outputs=list(log))


def test_too_many_samples_in_all_are_refused_before_any_is_made():
    logs = [pd.DataFrame({"time [s]": np.arange(31.0), "y": 1.0})] * 2
    tracemalloc.start()
    with pytest.raises(nc.NloxError, match="60,000,002 rows; the limit"):
        nc.read_runs(logs, outputs="y", dt=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_a_packed_array_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "log.npz", y=np.zeros(1000))
    monkeypatch.setitem(limits.LIMITS, "rows", 999)
    monkeypatch.delattr(np, "load")
    with pytest.raises(nc.NloxError, match="1,000 rows; the limit"):
        nc.read_log(tmp_path / "log.npz")
