"""Finding the real table among settings, lists, sections and remarks."""

import gzip

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlox_ctrl as nc
from nlox_ctrl.logs.blocks import Scanner

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.core.errors.NloxWarning")


def stamp(seconds):
    return str(np.datetime64("2025-03-14T08:00:00") + int(seconds)).replace("T", " ")


def body(rows, start=0, low=20, step=60):
    return [f"{stamp(start + step * k)},{low + k / 4:.2f},{k % 7}.5" for k in range(rows)]


NAMES = "Timestamp,temp,flow"
AROUND = {
    "a project table": (
        ["[Project]", "Name,State,Started", f"trial,1,{stamp(-60)}", "", "[Data]", NAMES],
        [],
    ),
    "a table right above": (["Name,State,Started", f"trial,1,{stamp(-60)}", NAMES], []),
    "a list of sensors": (
        [
            "Model,Slot,Gain,Offset",
            *(f"Probe{c},{k},1.5,0.25" for k, c in enumerate("ABCDEFGHIJ")),
            "",
            NAMES,
        ],
        [],
    ),
    "a numbered list": (
        ["Channel,Gain,Offset", *(f"{k},1.5,0.25" for k in range(12)), "", NAMES],
        [],
    ),
    "means above": (["Export", "", "MEAN:,20.5,3.5", "STD DEV:,0.5,1.5", "", NAMES], []),
    "means right above": (["Mean,20.5,3.5", "Min,0.5,1.5", NAMES], []),
    "many settings": ([*(f"Setting{k},{k}.5" for k in range(120)), NAMES], []),
    "settings in columns": (
        [*(f"limit{k}      1.500      2.900" for k in range(40)), "", NAMES],
        [],
    ),
    "settings with equals": (
        ["[Setup]", "Gain=3", "Range = 10 V", "Points=8", "[Data]", NAMES],
        [],
    ),
    "ranges below the names": (
        [NAMES, "Min,0,0", "Max,100,10", "Text,Inlet,Feed", "Units,K,t/h"],
        [],
    ),
    "serial numbers below the names": ([NAMES, ",Inlet,Feed", "S/N,1001,1002"], []),
    "statistics below": ([NAMES], ["", "Signal,Lowest,Highest", "temp,20.5,99.5", "flow,0.5,6.5"]),
    "totals below": ([NAMES], ["", "Samples,8,8", "Peak,99.5,6.5"]),
    "events below": (
        [NAMES],
        ["", "[Events]", "Timestamp,Who,What", f"{stamp(5)},Ann,start", f"{stamp(9)},Bo,feed on"],
    ),
}


def spelled(lines, separator):
    text = "\n".join(lines).replace(",", separator) + "\n"
    return text.replace(".", ",") if separator == ";" else text


def workbook(path, lines):
    def cell(text):
        try:
            return float(text)
        except ValueError:
            return text or None

    book = openpyxl.Workbook()
    for line in lines:
        book.active.append([cell(text) for text in line.split(",")])
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("separator", "rows"), [(",", 3), (";", 8), ("\t", 4), (",", 700), ("xlsx", 8)]
)
@pytest.mark.parametrize("form", AROUND)
def test_the_table_is_found_among_others(write, tmp_path, form, separator, rows):
    above, below = AROUND[form]
    lines = [*above, *body(rows), *below]
    path = (
        workbook(tmp_path / "a.xlsx", lines)
        if separator == "xlsx"
        else write(spelled(lines, separator))
    )
    log = nc.read_log(path)
    assert list(log.columns) == ["Timestamp", "temp", "flow"]
    assert log.how["header"] == f"row {above.index(NAMES) + 1}"
    assert_allclose(log["temp"], 20 + np.arange(rows) / 4)
    assert_array_equal(np.diff(log.times), 60)


def test_another_table_is_named_and_can_be_picked(read):
    text = "\n".join(["[Gains]", *AROUND["a numbered list"][0], *body(8)])
    log = read(text)
    assert log.how["table"] == "2 of 2"
    assert "Left out: table 1 (Gains, 12 rows from row 3: Channel, Gain and Offset)" in log.notes[0]
    for wanted in (1, "1", "gains"):
        assert_array_equal(read(text, table=wanted)["Channel"], range(12))
    with pytest.raises(nc.NloxError, match=r"no table '3'.*Gains"):
        read(text, table=3)


def test_tables_with_no_times_need_the_flag(read):
    text = "u,y\n1,5\n3,6\n2,7\n\na,b\n7,1\n5,2\n6,3\n"
    with pytest.raises(nc.NloxError, match=r"u and y.*a and b.*--table"):
        read(text)
    assert_array_equal(read(text, table=2)["b"], [1, 2, 3])


@pytest.mark.parametrize("between", [["", "[Vessel 2]"], []])
@pytest.mark.parametrize(("form", "rows"), [(",", 8), (";", 900), ("gz", 900), ("xlsx", 600)])
def test_sections_with_other_names_are_other_signals(write, tmp_path, form, rows, between):
    lines = ["Timestamp,T1,pH", *body(rows), *between, "Timestamp,T2,pH", *body(rows, 10, 40)]
    if form == "xlsx":
        path = workbook(tmp_path / "a.xlsx", lines)
    else:
        path = write(
            gzip.compress(spelled(lines, ",").encode()) if form == "gz" else spelled(lines, form)
        )
    log = nc.read_log(path)
    assert list(log.columns) == ["Timestamp", "T1", "pH", "T2", "pH #2"]
    assert log.summary()["time"]["dt"] == 60
    for name, low in (("T1", 20), ("T2", 40)):
        (run,) = nc.read_runs(log, outputs=name)
        assert run.dt == 60
        assert_allclose(run.y[:, 0], low + np.arange(rows) / 4)


def test_sections_with_the_same_names_and_other_titles(read):
    text = "\n".join(["[North]", NAMES, *body(8), "[South]", NAMES, *body(8, low=40)])
    assert "North and South" in read(text).notes[0] and read(text).restarts == (8,)
    assert_allclose(read(text, table="south")["temp"], 40 + np.arange(8) / 4)
    log = read("Tag: TI1\nTime,Value\n0,1\n1,2\n\nTag: FI2\nTime,Value\n0,7\n1,8\n")
    assert_array_equal([log["TI1"], log["FI2"]], [[1, 2], [7, 8]])


@pytest.mark.parametrize("at", [1, 4])
@pytest.mark.parametrize("remark", ["# step 2 begins", "# reset the time now", "pump was off"])
def test_a_remark_split_at_blanks_is_no_header(read, remark, at):
    lines = [f"{k} {k % 5} 1.5" for k in range(9)]
    assert_array_equal(
        read("\n".join(["time a b", *lines[:at], remark, *lines[at:]])).times, range(9)
    )


def test_a_wider_section_far_down(read):
    wide = [f"{line},1.5,{k}" for k, line in enumerate(body(5, 10, 40))]
    log = read("\n".join([NAMES, *body(800), "", "Timestamp,a,b,c,d", *wide]))
    assert_array_equal(log["d"][~np.isnan(log["d"])], range(5))
    assert np.nanmin(log["temp"]) == 20 and np.count_nonzero(~np.isnan(log["temp"])) == 800


@pytest.mark.parametrize("rows", [4, 600])
def test_a_header_that_changes_is_matched_by_name(read, rows):
    later = [f"{rows + k},7.5,{rows + k},1" for k in range(rows)]
    log = read(
        "\n".join(["time,a,b", *(f"{k},{k},7.5" for k in range(rows)), "time,b,a,c", *later])
    )
    assert_array_equal(log["a"], range(2 * rows))
    assert set(log["b"]) == {7.5} and np.nansum(log["c"]) == rows


def test_a_header_on_every_page_is_no_sample(read):
    pages = [
        ["u y", *(f"{k} {2 * k}" for k in range(page, page + 20))] for page in range(0, 900, 20)
    ]
    assert_array_equal(read("\n".join(line for page in pages for line in page))["u"], range(900))


@pytest.mark.parametrize("header", ["time,y", "u,y"])
@pytest.mark.parametrize("at", [3, 650])
def test_a_remark_is_no_sample(read, header, at):
    lines = [f"{k},{k % 5}.5" for k in range(700)]
    lines.insert(at, "valve opened")
    if header.startswith("time"):
        lines.insert(at + 9, "pump on, by hand")
    log = read("\n".join([header, *lines]))
    assert_array_equal(log[header.split(",")[0]], range(700))
    assert "rows of remarks or totals, such as 'valve opened'" in log.notes[0]


@pytest.mark.parametrize("row", ["OVER,OVER", "OVER,UNDER"])
def test_a_row_of_faults_is_a_missed_sample(read, row):
    assert_array_equal(read(f"u,y\n1,2\n3,4\n5,6\n{row}\n7,8\n")["y"], [2, 4, 6, np.nan, 8])


def test_each_signal_may_have_its_own_time_column(read):
    log = read("time,a,time,b\n0,1,0.5,7\n1,2,2.5,8\n2,3,,\n")
    assert_array_equal(log.times, [0, 0.5, 1, 2, 2.5])
    assert_array_equal(log["b"], [np.nan, 7, np.nan, np.nan, 8])


@pytest.mark.parametrize(
    "head",
    [
        [
            '"TOA5","Mast","CR1"',
            '"TIMESTAMP","temp","flow"',
            '"TS","Deg C","L/min"',
            '"","Avg","Smp"',
        ],
        ["Units,Deg C,L/min", NAMES],
        [NAMES, "Max,100,10", "Units,Deg C,L/min"],
        ["Timestamp,temp [Deg C](Hourly),flow [L/min](Hourly)"],
    ],
)
def test_units(write, head):
    (run,) = nc.read_runs(write("\n".join([*head, *body(6)])), outputs="temp,flow")
    assert run.units == {"temp": "Deg C", "flow": "L/min"}


@pytest.mark.parametrize("rows", [3, 700])
@pytest.mark.parametrize(("separator", "end"), [(",", ""), (";", ""), (",", ";;")])
def test_whole_rows_in_quotes(read, separator, end, rows):
    lines = spelled(['Timestamp,""temp"",flow', *body(rows)], separator).splitlines()
    log = read("[Data]\n" + "".join(f'"{line}"{end}\n' for line in lines))
    assert_allclose(log["temp"], 20 + np.arange(rows) / 4)


def test_a_quoted_column_of_decimal_commas_is_one_column(read):
    assert_array_equal(read('"y"\n"1,5"\n"2,25"\n"3,5"\n')["y"], [1.5, 2.25, 3.5])


def segment(x0, clock, values, mark):
    return [
        "",
        "Channels\t1\t",
        f"Samples\t{len(values)}\t",
        "Date\t2025/03/14\t",
        f"Time\t{clock}\t",
        "Y_Unit_Label\tbar\t",
        "X_Dimension\tTime\t",
        f"X0\t{x0}{mark}0E+0\t",
        f"Delta_X\t0{mark}020000\t",
        "***End_of_Header***\t\t",
        "X_Value\tpressure\tComment",
        *(f"\t{value}{mark}500000" for value in values),
    ]


LVM = ["LabVIEW Measurement\t", "Writer_Version\t2", "Separator\tTab", "***End_of_Header***\t"]


@pytest.mark.parametrize(("rows", "mark"), [(3, "."), (8, ","), (600, ".")])
@pytest.mark.parametrize(("x0", "clock"), [(100, "08:00:00"), (0, "08:01:40")])
def test_a_time_axis_given_by_its_start_and_step(read, rows, mark, x0, clock):
    first, second = range(rows), range(rows, 2 * rows)
    log = read(
        "\n".join([*LVM, *segment(0, "08:00:00", first, mark), *segment(x0, clock, second, mark)])
    )
    assert_allclose(log.times, np.add.outer([0, 100], 0.02 * np.arange(rows)).ravel())
    assert_array_equal(log["pressure"], np.arange(2 * rows) + 0.5)
    assert log.units["pressure"] == "bar"


@pytest.mark.parametrize(
    "detail",
    ["Sample rate,50 Hz", "# Sampling interval: 20 ms", "Sample Interval [s],0.02", "dt,20,ms"],
)
def test_a_stated_sample_time_counts_unless_dt_is_given(write, detail):
    path = write(f"{detail}\n\nu,y,z\n" + "".join(f"{k % 3},{k % 5},1\n" for k in range(20)))
    assert nc.read_runs(path, outputs="y")[0].dt == 0.02
    with pytest.warns(nc.NloxWarning, match="states a sample time of 0.02 s"):
        assert len(nc.read_runs(path, outputs="y", dt=0.1)[0]) == 20
    assert len(nc.read_runs(path, outputs="y", dt=0.1, time="time")[0]) == 4


def test_a_stated_sample_time_gives_way_to_a_time_column(read):
    log = read("\n".join(["Sample rate,50 Hz", "When,temp,flow", *body(4)]))
    assert list(log.columns) == ["When", "temp", "flow"] and log.summary()["time"]["dt"] == 60


@pytest.mark.parametrize("line", ["A line of words", "gain{k}      1.5      2.5"])
def test_a_header_may_stand_far_down(read, line):
    text = "\n".join([*(line.format(k=k) for k in range(600)), NAMES, *body(50)])
    for log in (read(text), read(text, header=601)):
        assert_allclose(log["temp"], 20 + np.arange(50) / 4)


def test_an_empty_row_is_no_header(read):
    with pytest.raises(nc.NloxError, match="row 2 is empty"):
        read("Title\n\nu,y\n1,2\n", header=2)


def test_settings_and_names_with_no_data_are_refused(read):
    with pytest.raises(nc.NloxError, match="no rows of numbers"):
        read("Gain,1.5\nRange,10\n\ntime,u,y\n")


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize(
    ("gap", "last"), [("Bad,1,2", 2), ("OVER,1,2", 2), ("Bad,Bad,Bad", np.nan), (",,", np.nan)]
)
def test_rows_of_gaps_are_read_in_bulk(read, monkeypatch, separator, gap, last):
    looked, one_by_one = [], Scanner._next
    monkeypatch.setattr(Scanner, "_next", lambda *a: looked.append(1) or one_by_one(*a))
    rows = [gap if k % 2 else f"{k},{k},{k}" for k in range(999)]
    rows[500:500] = ["Error in the pump,,", "Total,5,5"]
    log = read("\n".join(["a,b,c", *rows, ""]).replace(",", separator))
    assert_array_equal(log["c"], [last if k % 2 else k for k in range(999)])
    assert len(looked) < 20


def test_a_row_of_faults_after_a_remark_is_no_header(read):
    log = read("a,b\n1,2\n3,4\nPump changed,\nOVER,OVER\n5,6\n7,8\n9,10\n")
    assert_array_equal(log["b"], [2, 4, 6, 8, 10])


def test_a_subtotal_of_whole_numbers_is_no_header(read):
    log = read("a,b,c\n1,2,3\n2,4,6\nTotal,6,9\n3,6,9\n4,8,12\n5,10,15\n")
    assert_array_equal(log["b"], [2, 4, 6, 8, 10])
