"""Files that real instruments wrote."""

import datetime

import numpy as np
import pytest

import nlox_ctrl as nc


@pytest.mark.parametrize(
    ("name", "rows", "columns", "column", "row", "value", "start"),
    [
        ("odd/wincc_long_format.csv", 66, 7, "Tag4", 0, 1693, "2023-02-10 17:45:20"),
        ("odd/tclab_step.xlsx", 571, 3, "3", 0, 299.53, None),
        ("odd/tclab_jitter.txt", 201, 5, "Temperature 1", 0, 21.09, None),
        ("odd/wwtp_bad_cells.txt", 8640, 49, "TSS_line3", 0, 168.4570313, "2013-01-01 00:05"),
        (
            "odd/mfc_bom_every_line.csv",
            239,
            5,
            "MFC1 Measure mln/min",
            0,
            39.97157,
            "2021-09-17 11:26:14.045",
        ),
        ("yeast/F5/online.CSV", 313, 45, "TEMP", 1, 31.905, "2020-11-30 10:21"),
        ("yeast/F8/CO2.dat", 2933, 4, "Pressure", 0, 1.006, "2020-12-14 09:44:59"),
        ("sru/SRU_data.txt", 10081, 7, "7", 0, 0.19147575, None),
    ],
)
def test_odd_files(real_logs, name, rows, columns, column, row, value, start):
    log = nc.read_log(real_logs / name)
    assert (len(log), len(log.columns)) == (rows, columns)
    assert log[column][row] == pytest.approx(value)
    assert not log.summary()["ambiguous"]
    if start:
        expected = datetime.datetime.fromisoformat(f"{start}Z").timestamp()
        assert log.times[row] == pytest.approx(expected, abs=1e-4)


@pytest.mark.filterwarnings("ignore::nlox_ctrl.core.errors.NloxWarning")
def test_yeast_reads_the_same_from_folders_and_from_files(real_logs):
    folders = [real_logs / "yeast" / name for name in ("F4", "F5", "F6")]
    files = sorted((file for f in folders for file in f.iterdir()), key=lambda file: file.name)
    signals = {"inputs": "SUBST_A", "outputs": "BASET,pO2,Concentration", "states": "cX"}
    runs = nc.read_runs(folders, **signals)
    assert [run.dt for run in runs] == [60] * 3
    assert runs[1].x[~np.isnan(runs[1].x)][:3].tolist() == [1.4, 1.6, 1.6]
    for run, other in zip(runs, nc.read_runs(files, **signals), strict=True):
        for group in "yux":
            np.testing.assert_array_equal(getattr(run, group), getattr(other, group))
