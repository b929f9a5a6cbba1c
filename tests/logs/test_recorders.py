"""The layouts that oscilloscopes, PLCs, cyclers, loggers and serial ports write."""

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlox_ctrl as nc
from nlox_ctrl.logs import delimited

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.core.errors.NloxWarning")
K = np.arange(24)
A, B = (20 + np.sin(K)).round(2), (6 + np.cos(K)).round(2)


def rows(form):
    """Spell each row by a function of its number and its two values."""
    return "".join(f"{form(k, a, b)}\n" for k, a, b in zip(K, A, B, strict=True))


def stamp(seconds):
    return str(np.datetime64("2025-03-14T08:00:00") + int(seconds)).replace("T", " ")


BESIDE = ["Record Length,24", "Sample Interval,0.5", "Source,CH1", *[","] * 21]
# The text, the time between rows, and the names of the signals A and B.
LAYOUTS = {
    "a column named #": (
        "#,Date Time,a,b,Event\n" + rows(lambda k, a, b: f"{k + 1},{stamp(k)},{a},{b}"),
        *(1, "a", "b"),
    ),
    "a header as a comment": ("#\tt\ta\tb\n" + rows("{}\t{}\t{}".format), 1, "a", "b"),
    "row names": (
        "date,a,b\n" + rows(lambda k, a, b: f"{k + 1},{stamp(k)},{a},{b}"),
        *(1, "a", "b"),
    ),
    "labels above each time": (
        "Channel;a;Channel;b\nGain;1;Gain;2\nSample time [ms];1;Sample time [ms];1\n\n"
        + rows("{0};{1};{0};{2}".format),
        *(1e-3, "a", "b"),
    ),
    "a start and an increment": (
        "X,a,b,Start,Increment\nSequence,Volt,Volt,-1,0.5\n" + rows("{},{},{}".format) + ",,\n",
        *(0.5, "a", "b"),
    ),
    "settings beside the rows": (
        rows(lambda k, a, b: f"{BESIDE[k]},,{k / 2},{a},{b}"),
        *(0.5, "2", "3"),
    ),
    "numbered channels": (
        "axis,1,2\n\nsecond,Volt,Volt\n" + rows(lambda k, a, b: f"{k / 4},{a},{b}"),
        *(0.25, "1", "2"),
    ),
    "a clock that restarts": (
        "Time [s],Since start time [s],a,b\n" + rows(lambda k, a, b: f"{k % 8},{k},{a},{b}"),
        *(1, "a", "b"),
    ),
    "a finer clock": (
        "Stamp,RawTime,a,b\n"
        + rows(lambda k, a, b: f"{stamp(k // 4)},{1741939200000 + 250 * k},{a},{b}"),
        *(0.25, "a", "b"),
    ),
    "a finer clock that only its unit shows": (
        "Stamp,Test (Sec),a,b\n" + rows(lambda k, a, b: f"{stamp(k // 4)},{k / 4},{a},{b}"),
        *(0.25, "a", "b"),
    ),
    "one time in two zones": (
        "Time (LST),a,Time (GMT),b\n"
        + rows(lambda k, a, b: f"{stamp(k)},{a},{stamp(k + 3600)},{b}"),
        *(1, "a", "b"),
    ),
    "a semicolon before the milliseconds": (
        "Date,Time,a,b\n"
        + rows(lambda k, a, b: f'"3/14/2025","10:00:{k // 8:02};{k % 8 * 125:03}",{a},{b}'),
        *(0.125, "a", "b"),
    ),
    "a mark before the time's name": ("%time,a,b\n" + rows("{},{},{}".format), 1, "a", "b"),
    "names that could be durations": (
        "time,T2m,T1s\n" + rows("{},{},{}".format),
        *(1, "T2m", "T1s"),
    ),
    "names in each line": (
        "ft: 3 N, b: 1.5 V\n" + rows("t: {}, a lift: {} N, b: {} V".format) + "t: 24, a lift: 2",
        *(1, "a lift", "b"),
    ),
    "a name on each line": (rows("t={}\na={}\nb={}".format), 1, "a", "b"),
    "names after a time": (
        rows(lambda k, a, b: f"08:00:{k:02}.000 -> \x1b[32ma:{a}\x1b[0m b:{b}"),
        *(1, "a", "b"),
    ),
    "a terminal's time before each line": (
        "08:00:00.100 -> a,b\n" + rows(lambda k, a, b: f"08:00:{k:02}.500 -> {a},{b}"),
        *(1, "a", "b"),
    ),
    "a number among the names": ("5V,t,a,b\n" + rows("5,{},{},{}".format), 1, "a", "b"),
    "depths as names": (
        "when,10cm,20cm\n" + rows(lambda k, a, b: f"{stamp(k)},{a},{b}"),
        1,
        "10cm",
        "20cm",
    ),
    "a label on each row of the header": (
        "Trace,a,b\nSize,24,24\nVUnit,V,V\nHResolution,0.5,0.5\nHOffset,0,0\nHUnit,s,s\n"
        + rows(lambda _, a, b: f",+ {a},{b}"),
        *(0.5, "a", "b"),
    ),
    "JSON lines": (rows('{{"t": {}, "a": {}, "b": {}}}'.format), 1, "a", "b"),
    "torn first and last lines": (
        "Port opened\n5,6.1\n" + rows("{},{},{},1".format) + "24,2\n",
        *(1, "2", "3"),
    ),
    "a torn line below the names": ("t,a,b\nV,1\n" + rows("{},{},{}".format), 1, "a", "b"),
    "a NUL after a name": ("t,a\0,b\n" + rows("{},{},{}".format), 1, "a", "b"),
    "groups above the names": (
        "Time,Feed,,Product,\n,a,c,c,b\n" + rows("{0},{1},0,0,{2}".format),
        *(1, "Feed a", "Product b"),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_its_signals_and_its_time(read, layout):
    text, dt, a, b = LAYOUTS[layout]
    log = read(text)
    assert_allclose([log[a], log[b]], [A, B])
    assert_allclose(np.diff(log.times), dt)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_is_the_same_wherever_its_chunks_end(write, monkeypatch, end, encoding):
    page = "t,a [°C],b\n" + rows('{},{},"{}"'.format)
    path = write((page * 3).replace("\n", end), encoding=encoding)
    for size in range(96, 130, 2):
        monkeypatch.setattr(delimited, "_CHUNK", size)
        assert_array_equal(nc.read_log(path, time="none")["a"], np.tile(A, 3))


@pytest.mark.parametrize("step", [1, -1])
def test_each_tag_has_its_own_times(read, step):
    lines = ["Oven Time,Oven ValueY,Flow Time,Flow ValueY"]
    lines += rows(lambda k, a, b: f"{stamp(k)},{a},{stamp(2 * k)},{b}").splitlines()
    log = read("\n".join(",".join(line.split(",")[::step]) for line in lines))
    for name, dt, values in [("Oven", 1, A), ("Flow ValueY", 2, B)]:
        (run,) = nc.read_runs(log, outputs=name)
        assert run.dt == dt
        assert_array_equal(run.y[:, 0], values)


def test_merged_cells_name_their_columns(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Time", "Feed", None, "Product"],
        [None, "S", "water", "S"],
        [0, 1, 2, 3],
        [1, 4, 5, 6],
    ]:
        book.active.append(row)
    book.active.merge_cells("B1:C1")
    book.save(tmp_path / "log.xlsx")
    log = nc.read_log(tmp_path / "log.xlsx")
    assert list(log.columns) == ["Time", "Feed S", "Feed water", "Product S"]


def test_two_rows_that_could_be_the_names_get_a_note(read):
    text = "TI1,FI2,PI3\ninlet,feed,top\n" + rows("{1},{2},{1}".format)
    assert "--header 2" in read(text).notes[0]
    assert_array_equal(read(text, header=2)["feed"], B)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Temp °C", "Cond µS"]),
        ("cp1252", ["Höhe", "µg/m³"]),
        ("gb18030", ["温度", "压力"]),
        ("cp949", ["온도", "압력"]),
        ("cp1253", ["Θερμοκρασία", "Πίεση"]),
    ],
)
def test_short_names_keep_their_letters(write, encoding, names):
    text = f"t,{','.join(names)}\n" + rows("{},{},{}".format)
    assert list(nc.read_log(write(text, encoding=encoding)).columns) == ["t", *names]


def mirrored(text):
    return "".join(",".join(line.split(",")[::-1]) + "\n" for line in text.splitlines())


@pytest.mark.parametrize("label", ["Total", "Mean"])
def test_a_total_below_settings_beside_the_rows_is_no_sample(read, label):
    beside = ["Record Length,24", "Source,CH1", ",", "Average,16", "Note,", *[","] * 19]
    log = read(rows(lambda k, a, b: f"{beside[k]},,{k / 2},{a},{b}") + f"{label},,,138,480,144\n")
    assert_array_equal([log.times, log["2"], log["3"]], [K / 2, A, B])
    assert any(label in note for note in log.notes)


@pytest.mark.parametrize("turn", [str, mirrored])
def test_a_start_and_an_increment_may_stand_in_any_columns(read, turn):
    head = "X,a,b,Start,Increment,Remark\nSequence,Volt,Volt,-1,0.5,\n"
    log = read(turn(head + rows("{},{},{},,,ok".format)))
    assert_array_equal([log.times, log["a"], log["b"]], [K / 2 - 1, A, B])
    assert log.units["a"] == "Volt" and "Start" not in log.columns


def test_settings_may_stand_before_their_labels(read):
    head = "Name,a,Name,b\nUnit,V,Unit,V\nGain,1,Gain,2\nSample time [ms],1,Sample time [ms],1\n\n"
    log = read(mirrored(head + rows("{0},{1},{0},{2}".format)))
    assert_allclose([log.times, log["a"], log["b"]], [K / 1000, A, B])


def test_groups_may_run_from_the_right(read):
    log = read(mirrored(LAYOUTS["groups above the names"][0]))
    assert_array_equal([log["Feed a"], log["Product b"]], [A, B])


def test_groups_that_may_run_either_way_are_refused(read):
    text = "Product,,Feed,Time\nb,c,a,\n" + rows("{2},0,{1},{0}".format)
    log = read(text)
    assert_array_equal([log["Feed a"], log["Product b"]], [A, B])
    with pytest.raises(nc.NloxError, match=r"'Feed c'.*--names"):
        log["Product c"]
    assert not read(text, names="b,c,a,Time").ambiguities


def test_units_may_stand_between_the_groups_and_the_names(read):
    log = read("Time,Feed,,Product,\ns,K,%,%,bar\n,a,c,c,b\n" + rows("{0},{1},0,0,{2}".format))
    assert_array_equal([log.times, log["Feed a"], log["Product b"]], [K, A, B])
    assert log.units["Product b"] == "bar"


@pytest.mark.parametrize("step", [1, 7, 0.5])
def test_numbers_that_may_count_days_get_a_note_and_a_flag(read, step):
    text = "Zeit,a\n" + rows(lambda k, a, _: f"{45730 + step * k},{a}")
    assert_array_equal(read(text).times, 45730 + step * K)
    assert "--dates ymd" in read(text).notes[0]
    assert_array_equal(read(text, dates="ymd").times, 1741910400 + 86_400 * step * K)


def test_a_counter_from_zero_is_not_taken_for_days(read):
    log = read("time,a\n" + rows(lambda k, a, _: f"{3600 * k},{a}"), dates="ymd")
    assert log.times[-1] == 3600 * 23 and not log.notes


@pytest.mark.parametrize("between", [", ", "\n"])
def test_a_rare_name_gets_a_note(read, between):
    log = read(rows(lambda k, a, b: between.join([f"a: {a}", f"b: {b}", *["pH: 7"] * int(k == 9)])))
    assert_array_equal([log["a"], log["b"]], [A, B])
    assert "'pH'" in log.notes[0]
