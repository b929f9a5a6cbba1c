"""A live log reads as the whole file does, wherever it is cut; or it is refused."""

import datetime
import gzip
import re

import numpy as np
import pandas as pd
import pytest

from tests.live.conftest import NAMES, log_lines, signals, stamp

CLEAN = log_lines()
TEXT = "".join(CLEAN)
UNTIMED = [line.partition(",")[2] for line in CLEAN]
MINUTES = 60.0 * np.arange(40)
RNG = np.random.default_rng(1)
AUTUMN = datetime.datetime(2024, 10, 27, 1, 50)
TWICE = [*range(0, 4200, 60), *range(600, 4500, 60)]


def cells(lines, changes):
    """Replace the cells at some (row, column)."""
    rows = [line.rstrip("\n").split(",") for line in lines]
    for (row, column), cell in changes.items():
        rows[row][column] = cell
    return "".join(",".join(row) + "\n" for row in rows)


def dated(form, name="time"):
    return "".join(log_lines(time=lambda t: stamp(t, form), name=name))


def counted(time, name="time", times=None):
    return "".join(log_lines(times=times, time=lambda t: f"{time(t):.12g}", name=name))


BAD = {(1, 1): "", (2, 3): "Bad", (3, 2): "OVER", (9, 1): "#N/A", (20, 4): "-9999", (21, 1): "inf"}
HELD = {(k, j): "" for k in range(2, 41) for j in (1, 3) if k % 7} | {(15, 1): "Bad"}
TITLE = "Export of unit 3\nOperator,Ann\nLimit,5\n\n"
CASES = {
    "decimal commas": (TEXT.replace(",", ";").replace(".", ","),),
    "tabs and CR LF": (TEXT.replace(",", "\t").replace("\n", "\r\n"),),
    "CR alone": (TEXT.replace("\n", "\r"),),
    "blanks": (counted(float).replace(",", "  "),),
    "UTF-16": (TEXT.encode("utf-16"),),
    "cp1252 below a title": ((TITLE + TEXT.replace("y1", "Y1 [°C]")).encode("cp1252"),),
    "a row of units": ("".join([CLEAN[0], ",°C,°C,°C,°C\n", *CLEAN[1:]]),),
    "units in cells": (
        re.sub(r"(\d)\n", r"\1 °C\n", "".join(CLEAN[1:])),
        "--names",
        "t,y1,y2,u1,u2",
    ),
    "rows in quotes": ("".join(f'"{line.strip()}"\n' for line in CLEAN),),
    "bad cells": (cells(CLEAN, BAD), "--missing=-9999"),
    "short and long rows": (cells(CLEAN, {(8, 4): "1,2,3"}).replace(CLEAN[30][-8:], "\n"),),
    "remarks": ("".join([*CLEAN[:9], "Pump changed\n", "\n", *CLEAN[9:], "Mean,1,2,3,4\n"]),),
    "a comment of two lines": (cells(CLEAN, {(0, 4): "u2,note", (5, 4): '0.5,"new\npump"'}),),
    "columns that move": ("".join([*CLEAN[:21], "time,y2,y1,u1,u2\n", *CLEAN[21:]]),),
    "no time": (cells(UNTIMED, {(6, j): "" for j in range(4)}),),
    "a start and a step": ("X0,600\nDelta_X,60\n" + "".join(UNTIMED),),
    "a name before each value": (
        re.sub(r"(.*),(.*),(.*),(.*),(.*)", r"[\1] y1=\2 y2=\3 u1=\4 u2=\5", "".join(CLEAN[1:])),
    ),
    "a label first": (
        "".join(
            f"S{k},{line}" for k, line in enumerate([*UNTIMED, *UNTIMED[1:], *UNTIMED])
        ).replace("S81,", "S0,"),
    ),
    "day first": (dated("%d/%m/%Y %H:%M"),),
    "AM and PM": (dated("%m/%d/%Y %I:%M:%S %p"),),
    "date and time apart": (dated("%d.%m.%Y,%H:%M:%S", "Date,Time"), "--time", "Time"),
    "past midnight": (dated("%H:%M:%S"),),
    "an offset": (dated("%Y-%m-%dT%H:%M:%S+02:00"),),
    "Unix milliseconds": (counted(lambda t: 1.7e12 + 1e3 * t),),
    "spreadsheet days": (counted(lambda t: 45_365.5 + t / 86_400),),
    "minutes": (counted(lambda t: t / 60, "Time [min]"),),
    "dt in the column's unit": (counted(float, "Time [min]"),),
    "missing rows": ("".join(line for k, line in enumerate(CLEAN) if k not in (5, 6, 20, 33)),),
    "jitter": (counted(float, times=(MINUTES + RNG.uniform(-5, 5, 40)).round()),),
    "event rows": (counted(float, times=np.sort([*MINUTES, 60.2, 600.5, 1200.1, 1200.2, 2340.1])),),
    "a faster log": (counted(float, times=13.0 * np.arange(150)),),
    "a slower log": (counted(float, times=150.0 * np.arange(40)),),
    "a long gap": ("".join(log_lines(times=MINUTES + 9000 * (MINUTES > 1000))),),
    "a clock that restarts": (counted(float, times=MINUTES % 1200),),
    "a row sent twice": ("".join([*CLEAN[:12], *CLEAN[9:]]),),
    "logged on change": (cells(CLEAN, HELD), "--hold", "y1,u1"),
    "the clocks go back": ("".join(log_lines(times=TWICE, time=lambda t: stamp(t, start=AUTUMN))),),
}
CASES["a time zone"] = (*CASES["the clocks go back"], "--timezone", "Europe/Berlin")


@pytest.mark.parametrize("case", CASES)
def test_it_reads_as_the_whole_file_does(bench, case):
    content, *flags = CASES[case]
    content = content if isinstance(content, bytes) else content.encode()
    bench.in_pieces(content, [0.045, 0.51], *flags)
    bench.check(content, *flags)


def test_the_numbers_are_those_of_the_observer(bench):
    bench.in_pieces(TEXT.encode(), [0.3])
    values = signals(40)
    wanted = bench.observer.run(values[:, :2], values[:, 2:])
    np.testing.assert_allclose(pd.read_csv(bench.out)[["x1", "x2", "x3"]], wanted, rtol=1e-13)


def test_a_row_is_estimated_as_soon_as_it_is_there(bench):
    bench.append(CLEAN[0])
    for count, line in enumerate(CLEAN[1:4], start=1):
        bench.append(line)
        bench.resume()
        assert len(pd.read_csv(bench.out)) == count


def test_a_wrong_stamp_far_ahead_does_not_silence_the_rows_after_it(bench):
    bench.append(cells(CLEAN, {(20, 0): "2094-03-14 00:00:00"}))
    assert "starts afresh" in bench.resume()
    assert pd.read_csv(bench.out)["time"].tolist()[-20:] == [stamp(t) for t in MINUTES[-20:]]


LONG = "time,tag,value\n" + "".join(f"{stamp(t)},{n},0.5\n" for t in MINUTES for n in NAMES)
REFUSED = {
    "--dates": TEXT.replace("2024-03-14", "03/04/2024").partition("2024-03-15")[0],
    "--decimal": "y1;y2;u1;u2\n1,234;1;2;3\n",
    "Did you mean 'y3'": TEXT.replace("y2", "y3").replace("y1", "Y_1").replace("u2", "flow"),
    "in °F in the log": TEXT.replace("y1", "y1 [°F]"),
    "one row for each time": LONG,
    "newest row is the first": "".join([CLEAN[0], *CLEAN[:0:-1]]),
    "too slow": counted(lambda t: 30 * t),
    "plain text": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_live_is_refused(bench, cause):
    bench.append(REFUSED[cause])
    assert cause in bench.resume(status=2)
    assert not bench.out.exists()


def test_it_tells_of_a_rare_name(bench):
    lines = CASES["a name before each value"][0].splitlines(keepends=True)
    bench.append(lines[:30])
    assert "rare" not in bench.resume()
    bench.append(lines[30].replace("\n", " pH=7\n"))
    assert "'pH'" in bench.resume()


GARBLED = ['{},"0.5,1,2,3', '{},0"5,1,"2,3', '{},1,2,3,"4', '"{},1,2,3,4', '"{}","1,"2","3","4"']


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("garbled", GARBLED)
def test_an_unclosed_quote_costs_its_row_alone(bench, garbled, quote):
    lines = [quote + line[:-1].replace(",", f"{quote},{quote}") + f"{quote}\n" for line in CLEAN]
    for k in (12, 15):
        lines[k] = garbled.format(stamp(MINUTES[k - 1])) + "\n"
    bench.append(lines[:14])
    assert "left out" in bench.resume()
    assert len(pd.read_csv(bench.out)) == 13
    bench.append(lines[14:])
    bench.resume()
    bench.check(lines)
    bench.check([*CLEAN[:12], *CLEAN[13:15], *CLEAN[16:]])
