"""Seeded property tests of the reader and of the resampling rule."""

import contextlib
import csv
import datetime
import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import nlox_ctrl as nc

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.core.errors.NloxWarning")
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
NAMES = ["flow", "Temp 1", "débit", "pH", "level [m]", "TI-101.PV", "x_1", "O2 (%)"]
DATES = ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%y %H:%M:%S"]


@seeded
@given(
    names=st.lists(st.sampled_from(NAMES), min_size=1, max_size=5, unique=True),
    rows=st.integers(3, 30),
    start=st.datetimes(datetime.datetime(2001, 1, 1), datetime.datetime(2040, 1, 1)),
    step=st.sampled_from([1, 60, 3600]),
    dates=st.sampled_from(DATES),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    digits=st.sampled_from(["{:.2f}", "{:.6e}", "{:.4f}"]),
    gap=st.sampled_from(["", "Bad", "NaN", "#N/A", "No Data"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    above=st.sampled_from([[], [["Unit 7"]], [["Site", "North"], ["Interval", "60"], []]]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16"]),
    shuffled=st.booleans(),
    seed=st.integers(0, 999),
)
def test_a_table_survives_any_form(write, names, rows, start, step, seed, **form):
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=(rows, len(names))) * 10.0 ** rng.integers(0, 4, len(names))).round(2)
    values[rng.random(values.shape) < 0.15] = np.nan
    start = start.replace(day=13 + start.day % 13, microsecond=0, tzinfo=datetime.UTC)
    moments = [start + datetime.timedelta(seconds=k * step) for k in range(rows)]

    def spelled(value):
        text = form["digits"].format(value).replace(".", form["decimal"])
        return form["gap"] if np.isnan(value) else text

    body = [[moments[k].strftime(form["dates"]), *map(spelled, values[k])] for k in range(rows)]
    body = [body[k] for k in rng.permutation(rows)] if form["shuffled"] else body
    text = io.StringIO()
    style = {"delimiter": form["separator"], "lineterminator": form["newline"]}
    writer = csv.writer(text, quoting=form["quoting"], **style)
    writer.writerows([*form["above"], ["Time", *names], *body])
    log = nc.read_log(write(text.getvalue(), encoding=form["encoding"]))
    assert_array_equal(log.times, [moment.timestamp() for moment in moments])
    assert_allclose(np.column_stack([log[name] for name in names]), values, rtol=1e-6)


PIECES = ["0", "1.5", "1,234", "-", "1e999", "time", "tag", "value", "2024-03-01", "1/2/3", "10:00"]
PIECES += [",", ";", "\t", " ", "\n", "\n", '"', "#", "(", ")", "é", "\0", "9" * 30, "Total"]


@seeded
@example("10:00")
@example("time;y\n20240304000000;0\n20240304070000;1\n40300511000000;2\n")
@example("time,y\n0,1\n1e-320,2\n1,3\n2,4\n")
@given(st.lists(st.sampled_from(PIECES), max_size=60).map("".join))
def test_any_text_is_read_or_refused(write, text):
    with contextlib.suppress(nc.NloxError):
        log = nc.read_log(write(text))
        assert json.loads(json.dumps(log.summary(), allow_nan=False))["rows"] == len(log) > 0
        nc.read_runs(log, outputs=list(log.columns)[-1:])


@seeded
@given(seed=st.integers(0, 9999), dt=st.sampled_from([0.3, 1.0, 4.0]), k=st.integers(1, 8))
def test_resampling_never_looks_ahead(seed, dt, k):
    rng = np.random.default_rng(seed)
    time = np.append(0, np.cumsum(rng.exponential(size=80)))
    log = pd.DataFrame({"time [s]": time, "u": rng.normal(size=81), "y": rng.normal(size=81)})
    changed = log.copy()
    changed.loc[time > k * dt, ["u", "y"]] += 100
    first, second = (nc.read_runs(f, inputs="u", outputs="y", dt=dt)[0] for f in (log, changed))
    assert_array_equal(first.y[: k + 1], second.y[: k + 1])
    assert_array_equal(first.u[:k], second.u[:k])
    assert np.nanmax(second.y) > 50
