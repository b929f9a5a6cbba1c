import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlox_ctrl as nc

START = datetime.datetime(2024, 3, 14, 23, 58, tzinfo=datetime.UTC)
MOMENTS = [START + datetime.timedelta(minutes=k) for k in range(4)]


def table(stamps, header="time", separator=";"):
    rows = [f"{stamp}{separator}{k}" for k, stamp in enumerate(stamps)]
    return "\n".join([f"{header}{separator}y", *rows])


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M",
        "%Y-%m-%d %H:%M:%S,000",
        "%Y-%m-%d_%H-%M-%S",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%Y %H.%M.%S",
        "%d/%m/%y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%Y, %I:%M %p",
        "%d-%b-%y %H:%M:%S",
        "%d %B %Y %H:%M",
        "%b %d, %Y %I:%M %p",
        "%a %b %d %H:%M:%S %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%d%b%Y:%H:%M:%S",
        "%H:%M:%S %d/%m/%Y",
        "%Y%m%d%H%M%S",
        "%Y%m%d_%H%M%S",
        "%Y%m%d %H:%M:%S",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_spellings_of_a_date(read, form):
    log = read(table(moment.strftime(form) for moment in MOMENTS))
    assert_array_equal(log.times, [moment.timestamp() for moment in MOMENTS])


@pytest.mark.parametrize(
    "spell", [lambda s: s, lambda s: int(s * 1000), lambda s: f"{s / 86400 + 25569:.10f}"]
)
def test_dates_as_numbers(read, spell):
    seconds = [moment.timestamp() for moment in MOMENTS]
    assert_allclose(read(table(map(spell, seconds))).times, seconds, rtol=0, atol=1e-3)


@pytest.mark.parametrize(("header", "separator"), [("Date;Time", ";"), ("time", " ")])
def test_a_date_and_a_time_in_two_cells(read, header, separator):
    stamps = [moment.strftime(f"%d.%m.%Y{separator}%H:%M:%S") for moment in MOMENTS]
    log = read(table(stamps, header, separator))
    assert_array_equal(log.times, [moment.timestamp() for moment in MOMENTS])
    assert_array_equal(log["y"], range(4))


@pytest.mark.parametrize(
    ("header", "stamps", "step"),
    [
        ("time", ["23:59:30", "00:00:00", "00:00:30"], 30),
        ("time", ["99:00:00", "100:00:00", "101:00:00"], 3600),
        ("time", ["0 days 23:00:00", "1 days 00:00:00", "1 days 01:00:00"], 3600),
        ("time", ["26:14.5", "26:15.0", "26:15.5"], 0.5),
        ("time", ["2024-10-27 02:30+02:00", "2024-10-27 02:00+01:00"], 1800),
        ("time", ["27.10.2024 02:30 +0200", "27.10.2024 02:00 +0100"], 1800),
        ("Time [min]", [0, 2, 4], 120),
        ("Batch time (h)", [0, 2, 4], 7200),
        ("time_ms", [0, 50, 100], 0.05),
        ("time", [45000, 45000.5, 45001], 0.5),
    ],
)
def test_steps_in_seconds(read, header, stamps, step):
    log = read(table(stamps, header))
    assert_allclose(np.diff(log.times), step)
    assert_array_equal(log["y"], range(len(stamps)))


def test_a_temperature_is_not_the_time(read):
    assert read("t,T,y\n20,1,1\n22.5,2,2\n21,3,3\n20.2,4,3\n").times is None
    assert read("t [°C],Tout,y\n20,1,1\n21,2,2\n22,3,3\n").times is None


def test_even_spacing_settles_day_and_month_and_says_so(read):
    log = read(table(["03/04/2024 23:00", "03/05/2024 00:00", "03/05/2024 01:00"]))
    assert log.summary()["time"]["start"] == "2024-03-04 23:00:00"
    assert "month first" in log.notes[0]


def test_one_ambiguous_day_is_shown_and_its_spacing_is_usable(write):
    path = write(table(f"03/04/2024 10:0{k}" for k in range(6)))
    assert "--dates dmy or --dates mdy" in nc.read_log(path).summary()["ambiguous"][0]
    assert nc.read_runs(path, outputs="y")[0].dt == 60
    assert nc.read_log(path, dates="mdy").summary()["time"]["start"] == "2024-03-04 10:00:00"


def test_ambiguous_dates_are_refused_where_they_matter(write):
    path = write(table(["01/02/2024", "03/04/2024", "09/06/2024"]))
    assert len(nc.read_log(path)) == 3
    with pytest.raises(nc.NloxError, match="--dates"):
        nc.read_runs(path, outputs="y")


def test_a_row_with_no_readable_time_is_counted(read):
    log = read(table(["2024-03-14 10:00", "2024-03-14 10:01", "??", "2024-03-14 10:03"]))
    assert_array_equal(log["y"], [0, 1, 3])
    assert "1 rows with no readable time" in log.notes[0]


def test_stamps_that_are_too_coarse_are_not_merged(write):
    path = write(table(f"2024-03-14 10:0{k // 6}" for k in range(30)))
    assert len(nc.read_log(path)) == 30
    with pytest.raises(nc.NloxError, match="too coarse"):
        nc.read_runs(path, outputs="y")
    assert len(nc.read_runs(path, outputs="y", time="none", dt=10)[0]) == 30
