"""One small table, in the forms that people and instruments give it."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlox_ctrl as nc
from nlox_ctrl.logs import options as limits

NAN = np.nan
BODY = "0,-1.5,1234.5\n1,2.25,980\n2,3,20000.25\n"
PLAIN = "time,flow,level\n" + BODY
FORMS = {
    "plain": PLAIN,
    "Windows line ends": PLAIN.replace("\n", "\r\n"),
    "an empty line after each": PLAIN.replace("\n", "\r\r\n"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "blanks": PLAIN.replace(",", "   "),
    "blanks and units": "time (s)  flow [kg/s]  level\n" + BODY.replace(",", " "),
    "numpy's comment": "# " + PLAIN.replace(",", " "),
    "spaces after commas": PLAIN.replace(",", ", "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "blanks and decimal commas": PLAIN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": 'time,flow,level\n0,"-1,5","1234,5"\n1,"2,25",980\n2,3,"20000,25"\n',
    "thousands": 'time,flow,level\n0,-1.5,"1,234.5"\n1,2.25,980\n2,3,"20,000.25"\n',
    "thousands points": "time;flow;level\n0;-1,5;1.234,5\n1;2,25;980\n2;3;20\u00a0000,25\n",
    "other minus signs": PLAIN.replace("-1.5", "−1.5"),
    "accountants' minus": PLAIN.replace("-1.5", "(1.5)"),
    "Fortran exponents": PLAIN.replace("2.25", "0.225D+01"),
    "units in cells": "time,flow,level\n0,-1.5 V,1234.5\n1,2.25 V,980\n2,3 V,20000.25\n",
    "other case": " TIME , Flow ,LEVEL\n" + BODY,
    "title": "Reactor 2\n\n" + PLAIN,
    "details": "Site,North\nInterval,1\nExported,2024-03-01\n" + PLAIN,
    "groups and units": ",Feed,Feed\ntime,flow,level\ns,kg/s,mm\n" + BODY,
    "name on two lines": 'time,"flow\n(kg/s)",level\n' + BODY,
    "separator hint": "sep=;\n" + PLAIN.replace(",", ";"),
    "empty rows": "time,flow,level\n\n" + BODY.replace("\n1,", "\n,,\n \n1,") + ",,\n",
    "empty last column": PLAIN.replace("\n", ",\n"),
    "totals": PLAIN + "Total,3.75,22214.75\n",
    "repeated header": PLAIN.replace("\n2,", "\ntime,flow,level\n2,"),
    "marks on every line": "".join("\ufeff" + line for line in PLAIN.splitlines(True)),
    "NULs after a power cut": PLAIN + "\0" * 40,
    "index column": ",time,flow,level\n0,0,-1.5,1234.5\n1,1,2.25,980\n2,2,3,20000.25\n",
    "unsorted and repeated": "time,flow,level\n2,3,20000.25\n0,9,1234.5\n1,2.25,980\n0,-1.5,\n",
    "garbled row": PLAIN.replace("\n1,", "\n0.5,7,7,7,7\n1,"),
    "comments": PLAIN.replace("980", "980,valve opened"),
    "long": "time,tag,value\n0,flow,-1.5\n0,level,1234.5\n1,flow,2.25\n1,level,980\n"
    "2,level,20000.25\n2,flow,3\n",
}


def check_table(log):
    assert_array_equal(log.times, [0, 1, 2])
    assert_array_equal(log["flow"], [-1.5, 2.25, 3])
    assert_array_equal(log["level"], [1234.5, 980, 20000.25])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(read, form):
    check_table(read(FORMS[form]))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-8-sig", "débit °C"),
        ("latin-1", "débit °C"),
        ("utf-16", "débit °C"),
        ("utf-16-le", "débit °C"),
        ("utf-16-be", "débit °C"),
        ("cp1251", "температура реактора"),
        ("shift_jis", "リアクターの温度"),
    ],
)
def test_encodings(write, encoding, name):
    log = nc.read_log(write(PLAIN.replace("level", name), encoding=encoding))
    assert list(log.columns) == ["time", "flow", name]


def test_gzip(write):
    check_table(nc.read_log(write(gzip.compress(PLAIN.encode()), "log.csv.gz")))


def test_units_come_from_names_or_a_row(read):
    assert read("t,a [kg/s],b (°C),x(1)\n0,1,2,3\n1,1,2,3\n").units == {
        "a [kg/s]": "kg/s",
        "b (°C)": "°C",
    }
    assert read(FORMS["groups and units"]).units == {"time": "s", "flow": "kg/s", "level": "mm"}


def test_words_for_a_gap_are_silent_and_other_words_are_counted(read):
    log = read("t,a,b\n0,Bad,1\n1,I/O Timeout,<0.1\n2,#N/A,inf\n3,4,2\n")
    assert_array_equal(log["a"], [NAN, NAN, NAN, 4])
    assert_array_equal(log["b"], [1, NAN, NAN, 2])
    (note,) = log.summary()["notes"]
    assert note.startswith("b: 1 cells") and "'<0.1'" in note and "infinite" in note


def test_a_first_row_with_a_word_is_still_data(read):
    assert_array_equal(read("u,y\nabout 5,1\n2,3\n4,5\n")["y"], [1, 3, 5])


def test_a_code_for_a_gap_is_pointed_out_and_can_be_named(read):
    text = "t,a\n0,1\n1,-9999\n2,hold\n"
    assert "--missing=-9999" in read(text).summary()["notes"][0]
    log = read(text, missing="-9999,hold")
    assert_array_equal(log["a"], [1, NAN, NAN])
    assert not log.summary()["notes"]


def test_switches_are_numbers_and_other_words_are_not(read):
    log = read("t,pump,ok,who\n0,ON,True,Ann\n1,off,,Bo\n2,On,False,Cy\n")
    assert_array_equal(log["pump"], [1, 0, 1])
    assert_array_equal(log["ok"], [1, NAN, 0])
    with pytest.raises(nc.NloxError, match="holds words"):
        log["who"]


@pytest.mark.parametrize(
    ("text", "as_point", "as_comma"),
    [
        ("t;a\n0;1,234\n1;2,500\n", [1234, 2500], [1.234, 2.5]),
        ('t,a\n0,"1,234"\n1,"2,500"\n', [1234, 2500], [1.234, 2.5]),
        ("t;a\n0;1.234\n1;987\n", [1.234, 987], [1234, 987]),
    ],
)
def test_an_ambiguous_number_needs_the_flag(read, text, as_point, as_comma):
    assert "--decimal" in read(text).summary()["ambiguous"][0]
    with pytest.raises(nc.NloxError, match="--decimal"):
        read(text)["a"]
    assert_allclose(read(text, decimal="point")["a"], as_point)
    assert_allclose(read(text, decimal="comma")["a"], as_comma)


def test_another_column_settles_the_decimal_mark_even_far_down(read):
    rows = [f"{k};1.234;0" for k in range(3000)] + ["3000;1.234;0,5"]
    assert set(read("t;a;b\n" + "\n".join(rows))["a"]) == {1234}


def test_a_file_with_no_header_has_numbered_columns_or_given_names(read):
    assert list(read(BODY).columns) == ["column1", "column2", "column3"]
    assert_array_equal(read(BODY)["2"], [-1.5, 2.25, 3])
    check_table(read(BODY, names="time,flow,level"))
    with pytest.raises(nc.NloxError, match="2 names for 3 columns"):
        read(BODY, names=["a", "b"])


def test_numbers_can_be_names(read):
    assert list(read("time,400,410\n0,1.5,2\n1,2.5,3\n").columns) == ["time", "400", "410"]
    assert list(read("7,8\n1,2\n3,4\n", header=1).columns) == ["7", "8"]


def test_a_header_that_skips_an_empty_column(read):
    assert_array_equal(read("t;a;b\n0;1;;5\n1;2;;6\n")["b"], [5, 6])


@pytest.mark.parametrize(
    ("text", "flag"),
    [("t,a\n0,1,5\n1,2,5\n", "--names"), ("t a b\n0 1 2\n1 3\n2 4 5\n3 4 5\n", "NaN")],
)
def test_cells_that_may_have_shifted_are_refused(read, text, flag):
    with pytest.raises(nc.NloxError, match=flag):
        read(text)["a"]


def test_names_match_loosely_but_never_two_ways(read):
    log = read("t,T,Feed Rate [kg/h],pH,PH,x,x\n0,1,2,3,4,5,6\n1,1,2,3,4,5,6\n")
    assert [log[name][0] for name in ("t", "T", "feed_rate", "pH")] == [0, 1, 2, 3]
    with pytest.raises(nc.NloxError, match="could be any of"):
        log["ph"]
    with pytest.raises(nc.NloxError, match="Did you mean 'x #"):
        log["x #"]
    with pytest.raises(nc.NloxError, match="Did you mean 'Feed Rate"):
        log["Feed Rate [t/h]"]


def test_long_format_takes_units_and_quality(read):
    log = read(
        "Time,Tag,Value,Unit,Quality\n0,FI1,1,t/h,Good\n0,TI2,5,K,Good\n"
        "1,FI1,0,t/h,Bad\n1,TI2,6,K,Good\n"
    )
    assert_array_equal(log["FI1"], [1, NAN])
    assert log.units == {"FI1": "t/h", "TI2": "K"}


def test_a_label_column_does_not_make_long_format(read):
    assert list(read("time,sensor,temp\n0,a,1\n1,a,2\n2,a,3\n").columns) == ["time", "temp"]


@pytest.mark.parametrize("seed", range(20))
def test_the_noise_of_a_serial_port_above_a_table_is_passed_over(read, seed):
    rows = b"".join(b"%d,%d\r\n" % (k, k * k) for k in range(30))
    log = read(np.random.default_rng(seed).bytes(40) + b"\r\nt,a\r\n" + rows)
    assert_array_equal(log["a"], np.arange(30) ** 2)


def test_a_narrow_table_below_a_wide_one_has_its_own_names(read):
    wide = "Kind,No,Start time,End time,Mean,Peak\n" + "".join(
        f"REST,{k},0{k}:00,0{k}:30,1,2\n" for k in range(8)
    )
    narrow = "Line,Time,Activity,State\n" + "".join(
        f"{k},10:{k:02},{k * k},ON\n" for k in range(40)
    )
    log = read(f"{wide}\n---- Epochs ----\n\n{narrow}".replace("ON\n", "ON,,\n"))
    assert_array_equal(log["Activity"][-40:], np.arange(40) ** 2)


def test_numbered_tags_need_the_flag(read):
    text = "t,id,v\n" + "".join(f"{k // 2},{7 + k % 2},{k}\n" for k in range(20))
    assert "--long" in read(text).summary()["ambiguous"][0]
    assert_array_equal(read(text, long="id,v")["8"], np.arange(1, 20, 2))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"time,flow\n", "no rows of numbers"),
        (bytes(range(256)) * 16, "not a table"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old or a protected Excel"),
        (b"PK\x03\x04 cut short", "cannot be read"),
    ],
)
def test_files_that_are_no_logs(read, content, message):
    with pytest.raises(nc.NloxError, match=f"log.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"dates": "day"},
        {"decimal": "x"},
        {"separator": "ab"},
        {"encoding": "rot13"},
        {"header": -1},
        {"header": 99},
        {"long": "tag"},
        {"time": "tim"},
    ],
)
def test_bad_options(read, options):
    with pytest.raises(nc.NloxError):
        read(PLAIN, **options)


@pytest.mark.parametrize(("unit", "limit"), [("bytes", 20), ("columns", 2), ("rows", 2)])
def test_limits(read, monkeypatch, unit, limit):
    monkeypatch.setitem(limits.LIMITS, unit, limit)
    with pytest.raises(nc.NloxError, match=f"{unit}; the limit is {limit}"):
        read(PLAIN)
