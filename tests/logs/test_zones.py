"""Changes of the clocks, and times that are not plain dates."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlox_ctrl as nc

PLAIN = "%Y-%m-%d %H:%M:%S"
NIGHTS = [
    ("Europe/Berlin", "2024-10-26 22:00"),
    ("Europe/Berlin", "2024-03-30 22:00"),
    ("America/New_York", "2024-11-03 03:00"),
    ("Australia/Sydney", "2024-04-06 13:00"),
]


def night(zone, start, minutes, form=PLAIN, rows=None):
    """Return a log across a change of the clocks, and its true times."""
    utc = pd.date_range(start, periods=rows or 420 // minutes, freq=f"{minutes}min", tz="UTC")
    log = pd.DataFrame({"Time": utc.tz_convert(zone).strftime(form), "y": np.arange(len(utc))})
    return log, np.array([moment.timestamp() for moment in utc])


@pytest.mark.parametrize("minutes", [1, 15, 60])
@pytest.mark.parametrize(("zone", "start"), NIGHTS)
def test_a_named_or_given_zone_keeps_one_run(write, zone, start, minutes):
    for form, options in [
        (f"{PLAIN} %Z", {}),
        ("%a %b %d %H:%M:%S %Z %Y", {}),
        (f"{PLAIN} {zone}", {}),
        (PLAIN, {"timezone": zone}),
    ]:
        frame, times = night(zone, start, minutes, form)
        for rows in (frame, frame[::-1]):
            log = nc.read_log(write(rows.to_csv(index=False)), **options)
            assert_array_equal(log.times, times)
            assert_array_equal(log["y"], frame.y)


@pytest.mark.parametrize("minutes", [1, 10, 15])
@pytest.mark.parametrize(("zone", "start"), NIGHTS)
def test_with_no_zone_no_hour_is_lost_or_made_up(zone, start, minutes):
    frame, _ = night(zone, start, minutes)
    with pytest.warns(nc.NloxWarning, match="--timezone"):
        runs = nc.read_runs(frame, outputs="y")
    assert_array_equal(np.concatenate([run.y[:, 0] for run in runs]), frame.y)


@pytest.mark.parametrize("order", ["Time", "tag"])
def test_each_tag_passes_the_repeated_hour_by_itself(order):
    frame, times = night(*NIGHTS[0], 30)
    long = frame.assign(z=-frame.y).melt("Time", var_name="tag", ignore_index=False)
    long = long.sort_index(kind="stable") if order == "Time" else long
    log = nc.read_log(long, timezone="europe/berlin")
    assert_array_equal(log.times, times)
    assert_array_equal(log["z"], -frame.y)
    assert "--timezone" in nc.read_log(long).notes[0]


def test_names_that_fit_several_zones_still_keep_the_steps():
    frame, times = night("America/Chicago", "2024-11-03 04:00", 10, f"{PLAIN} %Z")
    long_names = frame.Time.str.replace("CDT", "Central Daylight Time").str.replace(
        "CST", "Central Standard Time"
    )
    for log in map(nc.read_log, (frame, frame.assign(Time=long_names))):
        assert_array_equal(log.times, times - 6 * 3600)
        assert "--timezone" in log.notes[0]
    assert_array_equal(nc.read_log(frame, timezone="America/Chicago").times, times)


@pytest.mark.filterwarnings("ignore::nlox_ctrl.core.errors.NloxWarning")
def test_a_lab_sheet_with_no_zone_joins_in_the_zone_of_the_log():
    frame, _ = night(*NIGHTS[0], 10, f"{PLAIN} %Z")
    lab = pd.DataFrame({"Time": [frame.Time[k][:19] for k in (3, 40)], "c": [1.0, 2.0]})
    utc = frame.assign(Time=pd.date_range("2024-10-26 22:00", periods=42, freq="10min", tz="UTC"))
    for logs, options in [([frame, lab], {}), ([utc, lab], {"timezone": "Europe/Berlin"})]:
        (run,) = nc.read_runs(logs, outputs="y", states="c", **options)
        assert np.flatnonzero(~np.isnan(run.x)).tolist() == [3, 40]
    headed = lab[:1].rename(columns={"Time": "Time, GMT+02:00"})
    assert nc.read_runs([utc, headed], outputs="y", states="c")[0].x[3] == 1


@pytest.mark.parametrize(
    ("zone", "message"),
    [
        ("Berlin", "Did you mean 'Europe/Berlin'"),
        ("../etc", "Unknown time zone"),
        ("Europe/Berlin", "skip.*offset"),
    ],
)
def test_a_wrong_zone_is_refused(zone, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.read_log(night("UTC", "2024-03-31 00:00", 30)[0], timezone=zone)


def table(header, cells):
    return "\n".join([f"{header};y", *(f"{cell};{k}" for k, cell in enumerate(cells))])


@pytest.mark.parametrize(
    ("header", "cells", "start", "step"),
    [
        ("time", [f"2025-03-14 09:0{k}:00 GMT+1" for k in range(3)], "2025-03-14 08:00:00Z", 60),
        ("time", [f"14.03.2025 13:3{k} (UTC+5:30)" for k in range(3)], "2025-03-14 08:00:00Z", 60),
        ("time", [f"14.03.2025 09:0{k} MEZ" for k in range(3)], "2025-03-14 08:00:00Z", 60),
        (
            "time",
            [
                f"Fri Mar 14 2025 09:0{k}:00 GMT+0100 (Central European Standard Time)"
                for k in range(3)
            ],
            "2025-03-14 08:00:00Z",
            60,
        ),
        (
            "when",
            ["12/31  23:00:00", "12/31  24:00:00", "01/01  01:00:00"],
            "2001-12-31 23:00:00",
            3600,
        ),
        (
            "when",
            ["Feb 28 12:00:00", "Feb 29 12:00:00", "Mar  1 12:00:00"],
            "2004-02-28 12:00:00",
            86400,
        ),
        ("when", ["28.02. 23:00", "01.03. 00:00", "01.03. 01:00"], "2001-02-28 23:00:00", 3600),
        (
            "Date;Time",
            ["14.03.2025;23:00", "14.03.2025;24:00", "15.03.2025;01:00"],
            "2025-03-14 23:00:00",
            3600,
        ),
        (
            "Date (DD/MM/YYYY)",
            ["01/02/2025 10:00", "01/02/2025 11:00"],
            "2025-02-01 10:00:00",
            3600,
        ),
        ("Day fraction", ["0.99994213", "0.00000000", "0.00005787"], "0.9999421296", 5),
        (
            "Day fraction since midnight on 3/14/2025",
            ["0.5", "0.50005787"],
            "2025-03-14 12:00:00",
            5,
        ),
        ("hours since 2025-03-14", [6, 6.5, 7], "2025-03-14 06:00:00", 1800),
        ("", [1741939200 + 10 * k for k in range(3)], "2025-03-14 08:00:00Z", 10),
        ("created", [1741939200000 + 500 * k for k in range(4)], "2025-03-14 08:00:00Z", 0.5),
        ("time", [3824784000 + k for k in range(3)], "2025-03-14 08:00:00Z", 1),
        ("time", [f"{739690.5 + k / 1440:.9f}" for k in range(4)], "2025-03-14 12:00:00", 60),
        ("time", ["23:00:00", "1.00:00:00", "1.01:00:00"], "82800", 3600),
        ("time", ["0d 23:00:00", "1d 00:00:00", "1d 01:00:00"], "82800", 3600),
        ("time", ["23:00:00", "1 day, 0:00:00", "1 day, 1:00:00"], "82800", 3600),
        ("time", ["0:23:00:00", "1:00:00:00", "1:01:00:00"], "82800", 3600),
        ("time", ["23h 59m30s", "24h 0m 0s", "24h 0m30s"], "86370", 30),
        ("time", ["PT23H", "P1DT0H", "P1DT1H"], "82800", 3600),
        (
            "Date;Elapsed",
            ["14.03.2025;15:00:00", "15.03.2025;25:00:00", "15.03.2025;35:00:00"],
            "54000",
            36000,
        ),
    ],
)
def test_forms_of_time(read, header, cells, start, step):
    log = read(table(header, cells))
    assert log.summary()["time"]["start"] == start
    assert_allclose(np.diff(log.times), step)
    assert_array_equal(log["y"], range(len(cells)))


def test_a_counter_is_not_unix_time(read):
    assert read(table("energy [J]", [1741939200 + 10 * k for k in range(9)])).times is None


@pytest.mark.parametrize("style", ["[h]:mm:ss", "h:mm:ss"])
def test_a_workbook_with_elapsed_times_past_a_day(tmp_path, style):
    book = openpyxl.Workbook()
    book.active.append(["elapsed", "y"])
    for k in range(10):
        book.active.append([datetime.timedelta(hours=6 * k), k])
        book.active.cell(k + 2, 1).number_format = style
    book.save(tmp_path / "log.xlsx")
    assert_array_equal(nc.read_log(tmp_path / "log.xlsx").times, 6 * 3600 * np.arange(10))
