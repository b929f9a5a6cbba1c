"""Seeded property tests: a table in a random layout reads back equal, whole and in chunks."""

import datetime
import itertools
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlox_ctrl as nc
from nlox_ctrl.live import memory
from nlox_ctrl.live.form import Wanted
from nlox_ctrl.live.notes import Notes
from nlox_ctrl.live.reading import Progress, Reader
from nlox_ctrl.live.sources import GrowingFile, Position
from nlox_ctrl.logs.blocks import Scanner
from nlox_ctrl.logs.joining import Signal
from nlox_ctrl.logs.options import Options
from nlox_ctrl.logs.text import Dialect

NAMES = ["flow", "Temp_1", "débit", "pH", "TI-101.PV", "level", "O2", "Höhe"]
UNITS = ["V", "°C", "kg/s", "%", "bar"]
START = datetime.datetime(2025, 3, 14, 23, 50, tzinfo=datetime.UTC)
DATES = ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%y %H:%M:%S"]
ABOVE = [
    [],
    [["Export of unit 7"], []],
    [["Site", "North"], ["Gain", 1.5], ["Range", 10]],
    [["[Sensors]"], ["Model", "Slot", "Gain"], ["A", 1, 1.5], ["B", 2, 2.5], [], ["[Data]"]],
    [[4, 2.5], [17], []],
]
BELOW = [[], [[], ["Mean", 1.5]], [["End of export"]]]


def written(seed):
    """Return a file's bytes, its signals' names, and their values and times."""
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    names, count = rng.permutation(NAMES)[: rng.integers(2, 6)].tolist(), int(rng.integers(25, 70))
    values = (rng.normal(size=(count, len(names))) * 10.0 ** rng.integers(0, 4, len(names))).round(
        2
    )
    separator, mark = pick([",.", ";,", ";.", "\t.", "\t,", "|.", " ."])
    clock, times, above = (
        pick(["dates", "apart", "counted", "axis", "pairs"]),
        30.0 * np.arange(count),
        pick(ABOVE),
    )
    gap = "NaN" if separator == " " else pick(["", "Bad", "#N/A"])
    values[5:][rng.random(values[5:].shape) < 0.1] = np.nan
    moments = [START + datetime.timedelta(seconds=time) for time in times]
    first, cells, unit = ["Time [s]"], [[time] for time in times.tolist()], ["s"]
    if clock == "dates":
        form = DATES[0] if separator == " " else pick(DATES)
        first, cells, unit = ["Timestamp"], [[moment.strftime(form)] for moment in moments], ["-"]
    elif clock == "apart":
        first, unit = ["Date", "Time"], ["-", "-"]
        cells = [[f"{moment:%Y-%m-%d}", f"{moment:%H:%M:%S}"] for moment in moments]
    elif clock == "axis":
        first, cells, unit = ["Sample"], [[k] for k in range(count)], ["-"]
        above, times = [*above, ["Start", -60.0], ["Increment", 30.0]], times - 60
    times = times + START.timestamp() * (clock in ("dates", "apart"))
    header = [first + names] + [unit + [pick(UNITS) for _ in names]] * pick([0, 1])
    rows = [own + row for own, row in zip(cells, values.tolist(), strict=True)]
    for extra in rng.permutation(3)[: rng.integers(3)]:
        at = rng.integers(6, count)
        if isinstance(rows[at - 1][-1] if rows[at - 1] else 0, float):
            rows[at:at] = [header, [["Pump changed"]], [[]]][extra]
    quote = pick(["", '"']) * (separator != " ")

    def spelled(cell):
        text = str(cell).replace(".", mark) if isinstance(cell, float) else str(cell)
        return quote + (gap if text == "nan" else text) + quote

    lines = [separator.join(map(spelled, row)) for row in [*above, *header, *rows, *pick(BELOW)]]
    if clock == "pairs":
        style, between = pick(["{}: {}", "{}={}"]), pick([", ", "\t", " ", "\n"])
        pairs = [
            zip(["t [s]", *names], [t, *row], strict=True)
            for t, row in zip(times, values, strict=True)
        ]
        lines = "\n".join(between.join(style.format(*p) for p in row) for row in pairs).split("\n")
    end = pick(["\n", "\r\n", "\r", "\r\r\n"])
    text = "".join(line + end for line in lines)
    return text.encode(pick(["utf-8", "utf-8-sig", "cp1252", "utf-16"])), names, values, times


@pytest.mark.parametrize("seed", range(80))
def test_a_table_reads_back_equal(seed, tmp_path):
    (content, names, values, times), path = written(seed), tmp_path / "log.csv"
    path.write_bytes(content)
    log = nc.read_log(path)
    assert_allclose(log.times, times, rtol=0, atol=1e-6)
    assert_allclose(np.column_stack([log[name] for name in names]), values, rtol=1e-12)

    cuts = np.random.default_rng(seed).integers(0, [100, 200, 400, *[len(content)] * 5])
    wanted, notes = Wanted([Signal("y", name) for name in names], {}), Notes("log", print)
    progress, position, found = Progress(), Position(), []
    for cut in itertools.chain(sorted(cuts), [len(content)]):
        path.write_bytes(content[:cut])
        while chunk := GrowingFile(path, position, None, notes).read():
            found += Reader(progress, Options(), wanted, notes).feed(chunk, final=False)
            # As after a restart, only what the state holds is known.
            progress = memory._restored(json.loads(json.dumps(memory.as_data(progress))))
    assert_allclose(np.concatenate([rows.times for rows in found]), times, rtol=0, atol=1e-6)
    assert_allclose(np.vstack([rows.values for rows in found]), values, rtol=1e-12)


STRAY = ["time,a,b", "time,a,b\ns,V,V", "time,a,c", "s,V,V", "", "", "Pump changed", "#,note"]
STRAY += ["Total,1,2", "Bad,Bad,Bad", "Gain,1.5", "7", "3,4", "3,Bad,4", '"x,1,2', "1,2,3,4"]


@pytest.mark.parametrize("seed", range(120))
def test_the_blocks_of_a_messy_text_do_not_depend_on_its_cuts(seed):
    rng, separator = np.random.default_rng(seed), ", \t"[seed % 3]
    rows = [rng.choice(STRAY) if rng.random() < 0.35 else f"{k},0.5,-2" for k in range(40)]
    text = "\n".join([STRAY[seed % 2], *rows, ""]).replace(",", separator).encode()

    def blocks(chunks):
        scanner = Scanner(Dialect(separator))
        found = {b for chunk in [*chunks, b""] for b in scanner.feed(chunk, final=not chunk)}
        return sorted((b.start, b.names, b"".join(b.lines), b.remarks) for b in found)

    assert blocks(text.splitlines(keepends=True)) == blocks([text])
