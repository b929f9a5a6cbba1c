"""MAT files of each version, old Excel files, MDF and TDMS."""

import datetime
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import nlox_ctrl as nc
from nlox_ctrl.logs import mat_process

pytestmark = pytest.mark.filterwarnings("ignore")
T = np.arange(20) / 100


def structs(*records):
    array = np.zeros((1, len(records)), dtype=[(name, object) for name in records[0]])
    for k, record in enumerate(records):
        for name, value in record.items():
            array[name][0, k] = value
    return array


def known(log, name):
    return log[name][~np.isnan(log[name])]


@pytest.fixture
def mat(tmp_path):
    def read(variables, version="5", **options):
        scipy.io.savemat(tmp_path / "log.mat", variables, format=version, oned_as="column")
        return nc.read_log(tmp_path / "log.mat", **options)

    return read


def test_version_4(mat):
    log = mat({"t": T, "level": 1 + T}, "4")
    assert_array_equal([log.times, log["level"]], [T, 1 + T])


def test_simulink_scopes_each_keep_their_time(mat):
    signals = structs(
        {"values": 2 * T, "label": "speed"}, {"values": np.c_[3 * T, 4 * T], "label": "volts"}
    )
    slow = {"time": T[::2], "signals": {"values": 5 * T[::2], "label": ""}}
    log = mat(
        {"Scope": {"time": T, "signals": signals, "blockName": "rig"}, "Slow": slow, "tout": T}
    )
    assert_array_equal([log.times, log["speed"], log["volts2"]], [T, 2 * T, 4 * T])
    assert_array_equal(log["Slow.signal"][::2], 5 * T[::2])
    assert np.isnan(log["Slow.signal"][1::2]).all()


def test_struct_arrays_and_cells_are_read_or_named(mat):
    records = structs(*({"t": t, "y": 2 * t} for t in T))
    trials = structs({"u": 3 * T}, {"u": 4 * T})
    log = mat(
        {"log": records, "trial": trials, "notes": np.array([T[:3], "a"], object), "z": 1j * T}
    )
    assert_array_equal([log.times, log["log.y"], log["trial(2).u"]], [T, 2 * T, 4 * T])
    assert "notes{1}" in log.notes[0] and "no arrays of numbers: z" in log.notes[1]


def padded(*texts):
    return np.array([list(text.ljust(max(map(len, texts)))) for text in texts])


@pytest.mark.parametrize("layout", ["binNormal", "binTrans", "1.0"])
def test_modelica_results(tmp_path, layout):
    stored = {"names": padded("Time", "tank.level", "out.flow"), "data": np.c_[T, 1 + T, -1 - T]}
    if layout != "1.0":
        stored = {
            "name": padded("Time", "tank.level", "out.flow", "tank.area"),
            "description": padded("Time in [s]", "Level [m|cm]", "", "[m2]"),
            "dataInfo": np.array(
                [[0, 1, 0, -1], [2, 2, 0, -1], [2, -2, 0, -1], [1, 2, 0, 0]], "i4"
            ),
            "data_1": np.array([[0, 3.0], [0.19, 3.0]]),
            "data_2": np.c_[T, 1 + T],
        }
    stored = {name: m.T.copy() if layout == "binTrans" else m for name, m in stored.items()}
    stored = {"Aclass": padded("Atrajectory", "1.1", "", layout)} | stored
    rows = {n: ["".join(row) for row in m] if m.dtype.kind == "U" else m for n, m in stored.items()}
    scipy.io.savemat(tmp_path / "result.mat", rows, format="4")
    log = nc.read_log(tmp_path / "result.mat")
    assert_array_equal([log.times, log["tank.level"], log["out.flow"]], [T, 1 + T, -1 - T])
    if layout != "1.0":
        assert log.units["tank.level"] == "m" and "tank.area" in log.notes[0]


WHEN = np.datetime64("2025-03-14T08:00", "ns") + np.arange(20) * np.timedelta64(1, "s")


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_dates_and_tables_in_a_mat_file(tmp_path, version):
    matio = pytest.importorskip("matio")
    table = pd.DataFrame({"flow": 2 * T}, index=pd.DatetimeIndex(WHEN, name="Time"))
    matio.save_to_mat(tmp_path / "log.mat", {"when": WHEN, "level": 1 + T, "pump": table}, version)
    log = nc.read_log(tmp_path / "log.mat")
    assert log.summary()["time"]["start"] == "2025-03-14 08:00:00"
    assert_array_equal([log["level"], log["flow"]], [1 + T, 2 * T])


def test_without_the_extra_an_object_is_named_and_the_rest_is_read(tmp_path, monkeypatch):
    pytest.importorskip("matio").save_to_mat(tmp_path / "log.mat", {"when": WHEN, "y": T}, "v7")
    monkeypatch.setattr(mat_process, "_has_matio", lambda: False)
    mat_process.convert(str(tmp_path / "log.mat"), str(tmp_path / "out.npz"), "5", "1000")
    with np.load(tmp_path / "out.npz") as arrays:
        about, y = arrays.values()
    assert "when (a datetime)" in about.item()
    assert_array_equal(y.ravel(), T)


def test_a_time_series_object(tmp_path):
    matio = pytest.importorskip("matio")
    from matio.utils import MatlabOpaque

    even = {"Start_": np.array([[2.0]]), "Increment_": np.array([[0.01]])}
    fields = {
        "Name": np.array(["speed"]),
        "Data_": (2 * T).reshape(1, 1, -1),
        "TimeInfo": MatlabOpaque(even, "tsdata.timemetadata"),
    }
    matio.save_to_mat(tmp_path / "log.mat", {"out": MatlabOpaque(fields, "timeseries")}, "v7")
    log = nc.read_log(tmp_path / "log.mat")
    assert_allclose([log.times, log["speed"]], [2 + T, 2 * T])


def test_an_old_workbook(tmp_path):
    pytest.importorskip("xlrd")
    xlwt = pytest.importorskip("xlwt")
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="YYYY-MM-DD hh:mm")
    book.add_sheet("About").write(0, 0, "Reactor 2")
    sheet = book.add_sheet("Data")
    sheet.write(1, 0, "when")
    sheet.write(1, 1, "flow [t/h]")
    for k in range(5):
        sheet.write(2 + k, 0, datetime.datetime(2025, 3, 14, 8, k), dated)
        sheet.write(2 + k, 1, k / 2) if k != 3 else sheet.row(5).set_cell_error(1, "#DIV/0!")
    book.save(tmp_path / "log.xls")
    (run,) = nc.read_runs(tmp_path, outputs="flow")
    assert (run.dt, run.units) == (60, {"flow": "t/h"})
    assert_array_equal(run.y[:, 0], [0, 0.5, 1, np.nan, 2])


@pytest.mark.parametrize("version", ["4.10", "3.30"])
def test_mdf(tmp_path, version):
    asammdf = pytest.importorskip("asammdf")
    with asammdf.MDF(version=version) as file:
        scaled = {"a": 0.5, "b": 1.0}
        invalid = np.arange(20) == 3 if version > "4" else None
        file.append(
            [asammdf.Signal(np.arange(20), T, "rpm", "speed", scaled, invalidation_bits=invalid)]
        )
        file.append([asammdf.Signal(3 * T[::4], T[::4] + 0.005, "K", "temp")])
        path = file.save(tmp_path / "log.mf4")
    (run,) = nc.read_runs(path, outputs="speed,temp")
    assert (run.dt, run.units) == (0.01, {"speed": "rpm", "temp": "K"})
    assert_array_equal(
        run.y[:, 0],
        np.where(np.arange(20) == (3 if version > "4" else -1), np.nan, 1 + np.arange(20) / 2),
    )
    assert_array_equal(run.y[1::4, 1], 3 * T[::4])
    assert list(nc.read_log(path, table=2).columns) == ["time", "temp"]


def test_tdms(tmp_path):
    nptdms = pytest.importorskip("nptdms")

    def wave(group, values, step, start):
        facts = {"wf_increment": step, "wf_start_time": start, "unit_string": "V"}
        return nptdms.ChannelObject(group, "volts", values, facts)

    with nptdms.TdmsWriter(tmp_path / "log.tdms") as file:
        file.write_segment([wave("fast", T, 0.25, WHEN[0]), wave("slow", -T[:3], 1.0, WHEN[2])])
    log = nc.read_log(tmp_path / "log.tdms")
    assert_array_equal([log.times, log["fast/volts"]], [np.arange(20) / 4, T])
    assert_array_equal(log["slow/volts"][8::4], -T[:3])
    assert log.units["slow/volts"] == "V"
    (tmp_path / "cut.tdms").write_bytes((tmp_path / "log.tdms").read_bytes()[:-12])
    assert any("may be damaged" in note for note in nc.read_log(tmp_path / "cut.tdms").notes)


@pytest.mark.parametrize(
    ("library", "start"),
    [
        ("xlrd", b"\xd0\xcf\x11\xe0"),
        ("h5py", b"MATLAB 7.3"),
        ("h5py", b"\x89HDF"),
        ("asammdf", b"MDF     4.10"),
        ("nptdms", b"TDSm"),
    ],
)
def test_a_damaged_file_or_an_absent_library_is_refused(read, monkeypatch, library, start):
    with pytest.raises(nc.NloxError):
        read(start + bytes(99))
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(nc.NloxError, match=r"pip install 'nlox_ctrl\[formats\]'"):
        read(start + bytes(99))


def test_a_recording_with_an_axis_for_each_rate(mat):
    axes = structs({"Data": T}, {"Data": T[::2]})
    signals = structs(
        {"Name": "speed", "Data": 2 * T, "Unit": "rpm", "XIndex": 1},
        {"Name": "oil", "Data": 3 * T[::2], "Unit": "K", "XIndex": 2},
    )
    log = mat({"rec": {"X": axes, "Y": signals}})
    assert_array_equal([log.times, log["speed"]], [T, 2 * T])
    assert_array_equal(log["oil"][::2], 3 * T[::2])
    assert (log.units["speed"], log.units["oil"]) == ("rpm", "K")


def test_a_matrix_with_its_time_on_top(mat):
    log = mat({"out": np.array([T, np.sin(99 * T), 1 - T])})
    assert_array_equal([log.times, log["out3"]], [T, 1 - T])
    assert mat({"out": np.array([1 - T, T])}).times is None


def test_a_simulink_dataset(tmp_path):
    matio = pytest.importorskip("matio")
    from matio.utils import MatlabOpaque

    def signal(name, values):
        info = MatlabOpaque({"Time_": T[:, None]}, "tsdata.timemetadata")
        series = MatlabOpaque({"Data_": values[:, None], "TimeInfo": info}, "timeseries")
        fields = {"Name": np.array([name]), "Values": series}
        return MatlabOpaque(fields, "Simulink.SimulationData.Signal")

    elements = np.empty((1, 2), object)
    elements[0] = signal("volts", 2 * T), signal("angle", 3 * T)
    storage = MatlabOpaque(
        {"Elements": elements}, "Simulink.SimulationData.Storage.RamDatasetStorage"
    )
    dataset = MatlabOpaque(
        {"any": structs({"Storage": storage})}, "Simulink.SimulationData.Dataset"
    )
    matio.save_to_mat(tmp_path / "log.mat", {"logsout": dataset}, "v7")
    log = nc.read_log(tmp_path / "log.mat")
    assert_array_equal([log.times, log["volts"], log["angle"]], [T, 2 * T, 3 * T])


def test_version_7_3_with_h5py_alone(tmp_path, monkeypatch):
    stored = {"rig": structs({"time": T, "y": np.c_[2 * T, 3 * T]}), "when": WHEN}
    pytest.importorskip("matio").save_to_mat(tmp_path / "log.mat", stored, "v7.3")
    monkeypatch.setitem(sys.modules, "matio", None)
    log = nc.read_log(tmp_path / "log.mat")
    assert_array_equal([log.times, log["y2"]], [T, 3 * T])
    assert "no arrays of numbers: when" in log.notes[0]


def test_hdf5(tmp_path):
    h5py = pytest.importorskip("h5py")
    (tmp_path / "other.bin").write_bytes(T.tobytes())
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["fast/time"], file["fast/speed"] = T, 2 * T
        file["fast/speed"].attrs["units"] = "rpm"
        file["slow/time"], file["slow/oil"] = T[::2], 3 * T[::2]
        file.create_dataset("outside", (20,), "f8", external=str(tmp_path / "other.bin"))
    (run,) = nc.read_runs(tmp_path, outputs="speed,oil")
    assert (run.dt, run.units) == (0.01, {"speed": "rpm"})
    assert_array_equal(run.y[::2], np.c_[2 * T, 3 * T][::2])
    assert "outside" not in nc.read_log(tmp_path / "log.h5").columns


def test_recorders_join_by_their_start_times(tmp_path):
    asammdf, nptdms = pytest.importorskip("asammdf"), pytest.importorskip("nptdms")
    seconds = np.arange(100.0)
    with asammdf.MDF(version="4.10") as file:
        file.append([asammdf.Signal(seconds, seconds, name="feed")])
        file.header.start_time = datetime.datetime.fromisoformat("2025-03-14 09:00+01:00")
        file.save(tmp_path / "feed.mf4")
    with nptdms.TdmsWriter(tmp_path / "temp.tdms") as file:
        facts = {"wf_increment": 1.0, "wf_start_time": WHEN[15]}
        file.write_segment([nptdms.ChannelObject("rig", "temp", seconds + 15, facts)])
    (run,) = nc.read_runs(tmp_path, inputs="feed", outputs="temp")
    both = ~np.isnan(run.y[:, 0]) & (run.y[:, 0] < 100)
    assert both.sum() == 85
    assert_array_equal(run.y[both], run.u[both])


def test_a_crank_angle_is_not_the_time(tmp_path):
    asammdf = pytest.importorskip("asammdf")
    with asammdf.MDF(version="4.10") as file:
        file.append([asammdf.Signal(2 * T, T, name="pressure", master_metadata=("crank", 2))])
        log = nc.read_log(file.save(tmp_path / "log.mf4"))
    assert log.times is None
    assert_array_equal([log["crank"], log["pressure"]], [T, 2 * T])


def test_times_that_differ_by_rounding_are_one_row(read):
    slow = "".join(f"{k * 0.30000000000000004!r},{k}\n" for k in range(10))
    log = read("time,a\n" + "".join(f"{k / 10},1\n" for k in range(30)) + "\ntime,b\n" + slow)
    assert len(log) == 30
    assert_array_equal(log["b"][::3], range(10))
