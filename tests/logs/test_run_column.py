"""Several runs in one file."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import nlox_ctrl as nc

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::nlox_ctrl.core.errors.NloxWarning")


def batches(names=("B7", "A2", "C1"), rows=12):
    """Batch i measures 100 i, 100 i + 1, ..."""
    time = np.arange(float(rows))
    parts = [
        pd.DataFrame({"time": time, "Batch": n, "y": 100 * i + time}) for i, n in enumerate(names)
    ]
    return pd.concat(parts, ignore_index=True)


def assert_three_batches(runs):
    assert_array_equal([run.y[:, 0] for run in runs], np.add.outer([0, 100, 200], np.arange(12)))


LAYOUTS = {
    "the clock starts again": lambda log: log,
    "the clock goes on": lambda log: log.assign(time=np.arange(36.0)),
    "no clock": lambda log: log.drop(columns="time"),
    "interleaved": lambda log: log.sort_values("time", kind="stable"),
    "named in its first row": lambda log: log.assign(Batch=log.Batch.where(log.time == 0)),
    "long format": lambda log: log.assign(z=1.0).melt(["time", "Batch"], var_name="tag"),
}


@pytest.mark.parametrize("names", [("B7", "A2", "C1"), (3, 1, 2), ("101", "102A", "102B")])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_name_is_a_run(write, layout, names):
    path = write(LAYOUTS[layout](batches(names)).to_csv(index=False))
    assert_three_batches(nc.read_runs(path, outputs="y", run_column="batch", dt=1))
    assert nc.read_log(path, run_column="batch").how["runs"] == "3, by Batch"


@pytest.mark.parametrize("layout", ["the clock goes on", "no clock"])
def test_a_note_names_the_flag_where_the_runs_would_merge(layout):
    with pytest.warns(nc.NloxWarning, match="pass --run-column 'Batch'"):
        (run,) = nc.read_runs(LAYOUTS[layout](batches()), outputs="y", dt=1)
    assert len(run) == 36


def test_interleaved_runs_are_refused_with_the_flag_named():
    with pytest.raises(nc.NloxError, match="--run-column"):
        nc.read_runs(LAYOUTS["interleaved"](batches()), outputs="y")


def test_no_note_where_the_runs_part_by_themselves():
    assert not any("--run-column" in note for note in nc.read_log(batches()).notes)


def test_batches_that_follow_each_other_in_a_folder_stay_apart(write):
    log = batches().assign(time=pd.date_range("2024-03-14", periods=36, freq="min"))
    folder = write(log.to_csv(index=False), "week/log.csv").parent
    assert_three_batches(nc.read_runs(folder, outputs="y", run_column="batch"))


@pytest.mark.parametrize("logged, typed", [(("B7", "A2", "C1"), "c1 B7"), ((1, 2, 3), "003 001")])
def test_a_lab_sheet_joins_by_name_whatever_its_order(logged, typed):
    lab = pd.DataFrame({"time": [4.0, 9.0], "batch": typed.split(), "x": [30.0, 10.0]})
    with pytest.warns(nc.NloxWarning, match="no values of 'x' for this run"):
        runs = nc.read_runs([batches(logged), lab], outputs="y", states="x", run_column="batch")
    expected = np.full((3, 12), NAN)
    expected[0, 9], expected[2, 4] = 10, 30
    assert_array_equal([run.x[:, 0] for run in runs], expected)


@pytest.mark.parametrize(
    "log, column, message",
    [
        (batches(), "bach", "run column 'bach'.*'Batch'"),
        (batches().assign(Batch=NAN), "batch", "is empty"),
        (batches(["A"], 10_001), "y", "10,001 runs; the limit is 10,000"),
    ],
)
def test_a_wrong_column_is_refused(log, column, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.read_log(log, run_column=column)
