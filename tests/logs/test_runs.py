"""Joining, resampling and splitting."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlox_ctrl as nc

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::nlox_ctrl.core.errors.NloxWarning")


def frame(time, **columns):
    return pd.DataFrame({"time": np.array(time, dtype=float), **columns})


def dated(seconds, **columns):
    stamps = pd.to_datetime(np.array(seconds), unit="s", origin="2024-03-14")
    return pd.DataFrame({"time": stamps, **columns})


def told(match, sources, **arguments):
    with pytest.warns(nc.NloxWarning, match=match):
        return nc.read_runs(sources, **arguments)


def test_a_clean_log_comes_through_untouched(write):
    path = write("time,Feed [kg/s],T (K),c\n0,1,5,\n0.1,,6,8\n0.2,3,,9\n")
    (run,) = nc.read_runs(path, inputs="feed", outputs=["T"], states="c")
    assert (run.dt, run.u_names, run.units) == (0.1, ("feed",), {"feed": "kg/s", "T": "K"})
    assert_array_equal(np.hstack([run.u, run.y, run.x]), [[1, 5, NAN], [NAN, 6, 8], [3, NAN, 9]])


def test_jitter_keeps_a_row_a_sample():
    time = 2 * np.arange(200) + np.random.default_rng(0).uniform(-0.2, 0.2, 200)
    (run,) = told("uneven", frame(time, y=np.arange(200)), outputs="y")
    assert run.dt == 2
    assert_array_equal(run.y[:, 0], np.arange(200))


def test_dropped_rows_are_missing_measurements_and_held_inputs():
    log = frame([0, 1.02, 2, 4.99, 6, 7.01], u=[1, 2, 3, 4, 5, 6], y=[1, 2, 3, 4, 5, 6])
    (run,) = told("resampled", log, inputs="u", outputs="y")
    assert_array_equal(run.y[:, 0], [1, 2, 3, NAN, NAN, 4, 5, 6])
    assert_array_equal(run.u[:, 0], [1, 2, 3, 3, 3, 4, 5, 6])


def test_uneven_stamps_follow_the_stated_rule():
    log = frame([0, 0.25, 0.9, 3.5, 4], u=[0, 4, 8, 0, 1], y=[1, 2, 3, 4, NAN], x=[1, 2, 3, 4, 5])
    (run,) = told("uneven times.*resampled", log, inputs="u", outputs="y", states="x", dt=1)
    assert_array_equal(run.y[:, 0], [1, 3, NAN, NAN, 4])
    assert_allclose(run.u[:, 0], [0.65 * 4 + 0.1 * 8, 8, 8, 4, 1])
    assert_array_equal(run.x[:, 0], [1, 3, NAN, NAN, 5])


def test_slowing_down_keeps_the_integral_of_an_input():
    u = np.random.default_rng(0).normal(size=100)
    log = frame(np.arange(100) * 0.1, u=u, y=np.arange(100))
    (run,) = told("resampled", log, inputs="u", outputs="y", dt=0.5)
    assert_allclose(run.u[:, 0], u.reshape(20, 5).mean(axis=1))
    assert_array_equal(run.y[:, 0], np.arange(0, 100, 5))


def test_sensors_at_different_rates_and_a_lab_file_are_joined():
    fast = dated(10 * np.arange(7), a=np.arange(7))
    slow = dated([5, 35], b=[1, 2], u=[7, 9])
    lab = dated([14, 46, 900], c=[3, 4, 5])
    (run,) = told("(?s)joined.*1 values of 'c' lie outside", [lab, slow, fast], **SIGNALS)
    assert run.dt == 10
    assert_array_equal(run.y.T, [np.arange(7), [NAN, 1, NAN, NAN, 2, NAN, NAN]])
    assert_array_equal(run.u[:, 0], [7, 7, 7, 8, 9, 9, 9])
    assert_array_equal(run.x[:, 0], [NAN, 3, NAN, NAN, NAN, 4, NAN])


SIGNALS = {"inputs": "u", "outputs": "a,b", "states": "c"}


def test_a_late_lab_value_goes_to_the_time_of_its_sample():
    online = dated(60 * np.arange(10), y=np.arange(10))
    lab = dated([480], c=[7]).rename(columns={"time": "reported"})
    lab["sampled"] = lab.reported - pd.Timedelta(minutes=6)
    (run,) = told("taken from 'sampled'", [online, lab], outputs="y", states="c")
    assert np.flatnonzero(run.x[:, 0] == 7) == [2]

    one_file = online.merge(lab, how="left", left_on="time", right_on="reported")
    (run,) = told("time", one_file, outputs="y", states="c", state_time="sampled")
    assert np.flatnonzero(run.x[:, 0] == 7) == [2]


def test_a_lab_value_outranks_the_sensor_of_its_name():
    logs = [frame([3], c=[7]), frame(range(6), u=1, c=5)]
    (run,) = told("joined", logs, inputs="u", outputs="c", states="c")
    assert_array_equal(np.hstack([run.y, run.x]).T, [[5] * 6, [NAN, NAN, NAN, 7, NAN, NAN]])


def test_one_lab_file_serves_several_runs():
    first, second = dated(np.arange(10), y=1), dated(1000 + np.arange(10), y=2)
    runs = told("joined", [first, second, dated([3, 1005], c=[1, 2])], outputs="y", states="c")
    assert [np.flatnonzero(~np.isnan(run.x)).tolist() for run in runs] == [[3], [5]]


def test_runs_that_all_start_at_zero_are_paired_by_folder(write, tmp_path):
    for run in (1, 2):
        write(frame(range(6), y=run).to_csv(index=False), f"{run}/online.csv")
        write(frame([2], c=10 * run).to_csv(index=False), f"{run}/lab.csv")
        write("Notes on this run.", f"{run}/README.txt")
    files = [tmp_path / name for name in ("1/online.csv", "2/online.csv", "2/lab.csv", "1/lab.csv")]
    for sources in (files, [tmp_path / "1", tmp_path / "2"]):
        runs = told("joined", sources, outputs="y", states="c")
        assert [(run.y[2, 0], run.x[2, 0]) for run in runs] == [(1, 10), (2, 20)]


def test_daily_files_in_a_folder_are_one_run(write, tmp_path):
    for name, start in (("b", 0), ("a", 6)):
        write(dated(start + np.arange(6), y=start + np.arange(6)).to_csv(), f"days/{name}.csv")
    (run,) = nc.read_runs(tmp_path / "days", outputs="y")
    assert_array_equal(run.y[:, 0], np.arange(12))


def test_a_long_gap_starts_a_new_run():
    log = frame([*range(10), *range(100, 108)], y=1)
    assert [len(run) for run in told("Split at 1 gaps", log, outputs="y")] == [10, 8]
    assert [len(run) for run in told("resampled", log, outputs="y", max_gap=200)] == [108]


def test_runs_stacked_in_one_file_are_not_mixed():
    log = frame(np.tile(np.arange(20), 3), y=np.repeat([1, 2, 3], 20))
    runs = told("goes back 2 times", log, outputs="y")
    assert [set(run.y[:, 0]) for run in runs] == [{1}, {2}, {3}]


def test_one_wrong_stamp_does_not_ask_for_a_billion_rows():
    log = dated([*range(20), 2e9], y=1)
    assert [len(run) for run in told("left out", log, outputs="y")] == [20]
    with pytest.raises(nc.NloxError, match="rows; the limit"):
        nc.read_runs(log, outputs="y", max_gap=1e10)
    with pytest.raises(nc.NloxError, match="rows; the limit"):
        nc.read_runs(log, outputs="y", dt=1e-9)


def test_different_rates_need_dt():
    logs = [frame(np.arange(20), y=1), frame(2 * np.arange(10), y=1)]
    with pytest.raises(nc.NloxError, match=r"different sample times.*--dt 2"):
        nc.read_runs(logs, outputs="y")
    assert [len(run) for run in told("resampled", logs, outputs="y", dt=2)] == [10, 10]


def test_rows_are_counted_when_there_is_no_time():
    log = pd.DataFrame({"y": [3, 1, 2]})
    assert nc.read_runs(log, outputs="y", dt=0.5)[0].dt == 0.5
    assert told("no time column", log, outputs="y")[0].dt == 1


def test_a_name_may_hold_a_comma():
    (run,) = nc.read_runs(frame(range(3), **{"Temp, top": 1, "p": 2}), outputs="Temp, top,p")
    assert run.y_names == ("Temp, top", "p")


@pytest.mark.parametrize(
    ("sources", "arguments", "message"),
    [
        (frame(range(9), flow=1), {"outputs": "flwo"}, "Did you mean 'flow'"),
        (frame(range(9), y=1), {"states": "y"}, "--outputs"),
        (frame(range(9), y=1), {"outputs": "y", "decimel": ","}, "Did you mean 'decimal'"),
        (frame(range(9), y=1), {"outputs": "y", "dt": 0.1}, "--time none"),
        (frame(range(9), y=1), {"outputs": "y", "dt": 0}, "above zero"),
        (frame(range(9), y=1), {"outputs": "y", "dt": 60}, "--time none"),
        (frame(range(9), y=1), {"outputs": "y", "max_gap": 0.5}, "shorter than one sample"),
        (frame(range(9), y=1), {"outputs": "y,y"}, "appears 2 times"),
        ([], {"outputs": "y"}, "no logs"),
        ([frame(range(9), a=1, b=1), frame(range(9), a=1)], {"outputs": "a,b"}, "column 'b'"),
        ([frame(range(9), a=1, b=1), frame(range(9), b=1)], {"outputs": "a,b"}, "column 'a'"),
        ([frame(range(9), a=1), dated(range(9), b=1)], {"outputs": "a,b"}, "only one has dates"),
        ([frame(range(9), a=1), frame([50, 51], b=1)], {"outputs": "a,b"}, "share no time"),
        ([frame(range(9), **{f"T [{u}]": 1}) for u in "KF"], {"outputs": "T"}, "in K .* in F"),
    ],
)
def test_refusals(sources, arguments, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.read_runs(sources, **arguments)
