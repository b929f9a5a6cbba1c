import datetime

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import nlox_ctrl as nc

FRAME = pd.DataFrame(
    {"when": pd.date_range("2024-03-01", periods=4, freq="min"), "flow": [1.5, np.nan, 3, 4]}
)
SECONDS = datetime.datetime(2024, 3, 1, tzinfo=datetime.UTC).timestamp() + 60 * np.arange(4)


def check_frame(log):
    assert_array_equal(log.times, SECONDS)
    assert_array_equal(log["flow"], FRAME.flow)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("when"),
        FRAME.set_index("when").rename_axis(None),
        FRAME.astype(str),
        FRAME.astype(object),
        FRAME.convert_dtypes(),
        FRAME.astype({"flow": "category"}),
        FRAME.assign(when=FRAME.when.dt.tz_localize("UTC").dt.tz_convert("Etc/GMT-9")),
        FRAME.iloc[::-1],
    ],
)
def test_data_frames_are_read_and_left_alone(frame):
    before = frame.copy()
    check_frame(nc.read_log(frame))
    pd.testing.assert_frame_equal(frame, before)


def test_parquet_is_known_by_its_content(tmp_path):
    FRAME.set_index("when").to_parquet(tmp_path / "log.bin")
    check_frame(nc.read_log(tmp_path / "log.bin"))


def test_a_workbook_with_notes_and_a_margin(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"About": ["Reactor 2"]}).to_excel(book, sheet_name="Notes", index=False)
        FRAME.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    log = nc.read_log(tmp_path / "log.xlsx")
    check_frame(log)
    assert log.how["sheet"] == "Data"


def test_two_sheets_of_data_need_the_flag(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        FRAME.assign(flow=0).to_excel(book, sheet_name="Monday", index=False)
        FRAME.to_excel(book, sheet_name="Friday", index=False)
    with pytest.raises(nc.NloxError, match="--sheet"):
        nc.read_log(tmp_path / "log.xlsx")
    check_frame(nc.read_log(tmp_path / "log.xlsx", sheet="friday"))


ARRAYS = {"u": np.arange(5.0), "y": np.arange(10.0).reshape(5, 2), "dt": 0.1, "gain": [1, 2]}


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("log.npz", lambda path: np.savez(path, **ARRAYS)),
        ("log.mat", lambda path: scipy.io.savemat(path, {"data": ARRAYS | {"y": ARRAYS["y"].T}})),
    ],
)
def test_arrays(tmp_path, name, save):
    save(tmp_path / name)
    log = nc.read_log(tmp_path / name)
    assert_array_equal(log["u"], ARRAYS["u"])
    assert_array_equal(log["y2"], ARRAYS["y"][:, 1])
    assert_allclose(log.times, 0.1 * np.arange(5))
    assert "gain" in log.notes[0]


def test_a_damaged_mat_file_does_not_crash_the_process(tmp_path):
    path = tmp_path / "log.mat"
    scipy.io.savemat(path, {"y": np.ones(4)})
    content = bytearray(path.read_bytes())
    content[-40:-38] = b"\xff\x7f"  # The type of the values, which scipy uses as an index.
    path.write_bytes(content)
    with pytest.raises(nc.NloxError, match="cannot be read"):
        nc.read_log(path)


def test_a_pickle_is_never_loaded(tmp_path):
    np.savez(tmp_path / "log.npz", y=np.array([{}, {}], dtype=object))
    with pytest.raises(nc.NloxError, match="pickle"):
        nc.read_log(tmp_path / "log.npz")


@pytest.mark.parametrize("source", ["absent.csv", ".", 7, np.zeros((3, 2)), pd.DataFrame()])
def test_sources_that_are_no_logs(source):
    with pytest.raises(nc.NloxError):
        nc.read_log(source)
