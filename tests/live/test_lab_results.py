"""Lab results in `nlox estimate`, against `assess` with the arrivals written out by hand."""

import os

import numpy as np
import pandas as pd
import pytest

from tests.lab.conftest import DELAY, soft_sensor, tank  # noqa: F401
from tests.live.conftest import stamp

RUN = tank(120, 2)
# The rows at which each result is sampled and reported. They overtake each other.
RESULTS = [(30, 37), (41, 70), (55, 57), (90, 90)]


@pytest.fixture
def bench(bench, soft_sensor):  # noqa: F811
    soft_sensor.save(bench.file)
    bench.observer = soft_sensor
    return bench


def table(**more):
    times = [stamp(60 * k) for k in range(len(RUN))]
    return pd.DataFrame({"time": times, "level": RUN.y[:, 0], "feed": RUN.u[:, 0]} | more)


def purity(k):
    return RUN.x[k, 0] + 0.03


def logged(results):
    """A log in which each result stands in the row where it is reported."""
    values = pd.Series({row: purity(k) for k, row in results})
    sampled = pd.Series({row: stamp(60 * k) for k, row in results})
    return table().assign(purity=values, sampled=sampled).to_csv(index=False).encode()


def sheet(results):
    rows = [f"{stamp(60 * k + 10)};{purity(k)!s}\n".replace(".", ",") for k, _ in results]
    return "".join(["Sampled;Purity\n", *rows])


def check(bench, written, results):
    lab, ages = np.full((2, *RUN.x.shape), np.nan)
    for k, row in results:
        lab[row, 0], ages[row, 0] = purity(k), row - k
    wanted = bench.observer.assess(RUN.y, RUN.u, lab=lab, lab_age=ages)
    np.testing.assert_allclose(written["purity"], wanted.x_hat[:, 0], rtol=1e-11)
    np.testing.assert_allclose(written["purity_upper"], wanted.upper[:, 0], rtol=1e-11)
    assert (
        np.abs(written["purity"] - bench.observer.run(RUN.y, RUN.u)[:, 0]) > 1e-3
    ).any() == bool(results)


def test_a_result_in_the_row_of_its_sampling_counts_after_the_usual_delay(bench):
    content = logged([(k, k) for k, _ in RESULTS])
    bench.in_pieces(content, [0.28])
    check(bench, pd.read_csv(bench.out), [(k, k + DELAY) for k, _ in RESULTS])
    bench.check(content)
    check(bench, bench.batch(content, "--no-lab"), [])


def test_lab_results_can_be_switched_off_but_are_never_lost_unnoticed(bench):
    path = bench.folder / "lab.csv"
    path.write_text(sheet(RESULTS))
    bench.append(logged(RESULTS))
    bench.resume(path, "--no-lab")
    check(bench, pd.read_csv(bench.out), [])
    assert "begun with --no-lab" in bench.resume(status=2)


def test_a_result_with_its_sampling_time_counts_from_the_row_that_reports_it(bench):
    bench.in_pieces(logged(RESULTS), [0.4, 0.55], "--state-time", "sampled")
    check(bench, pd.read_csv(bench.out), RESULTS)
    bench.check(logged(RESULTS), "--state-time", "sampled")


def test_a_sampling_time_in_the_future_is_told_and_waited_for(bench):
    content, flags = logged([(30, 35), (80, 50)]), ("--state-time", "sampled")
    assert "in the future" in bench.in_pieces(content, [0.55], *flags)
    check(bench, pd.read_csv(bench.out), [(30, 35), (80, 80)])
    assert "in the future" in bench.nlox("estimate", bench.file, bench.log, *flags, "-o", "-")[2]
    bench.check(content, *flags)


def test_a_lab_sheet_counts_once_however_often_it_is_read(bench):
    path, content = bench.folder / "lab.csv", table().to_csv(index=False).encode()
    path.write_text(sheet(RESULTS))
    bench.in_pieces(content, [0.28, 0.5], path)
    check(bench, pd.read_csv(bench.out), [(k, k + DELAY) for k, _ in RESULTS])
    bench.check(content, path)


def test_a_result_that_is_entered_late_counts_at_the_next_row(bench):
    path, lines = bench.folder / "lab.csv", table().to_csv(index=False).splitlines(keepends=True)
    path.write_text(sheet([]))
    bench.append(lines[:71])
    bench.resume(path)
    path.write_text(sheet([(41, 70)]) + "2042-03-15 00:00:00;5\n")
    os.utime(path, (1e9, 1e9))
    bench.append(lines[71:])
    assert "2042-03-15 00:00:00 has a sampling time in the future" in bench.resume(path)
    check(bench, pd.read_csv(bench.out), [(41, 70)])


@pytest.mark.parametrize("apart", [1, 2])
def test_a_value_that_a_historian_holds_counts_once(bench, apart):
    rows = [30, 42, 56, 90]
    once = table().assign(purity=pd.Series({k: purity(k) for k in rows}))
    held = once.assign(purity=once["purity"].ffill())
    contents = [log[::apart].to_csv(index=False).encode() for log in (once, held)]
    bench.in_pieces(contents[1], [0.3, 0.6])
    for content in contents:
        bench.check(content)
    # The same column in a file of its own.
    held[["time", "purity"]][::apart].to_csv(path := bench.folder / "lab.csv", index=False)
    found = bench.batch(table()[::apart].to_csv(index=False).encode(), path)
    np.testing.assert_allclose(found["purity"], pd.read_csv(bench.out)["purity"], rtol=1e-11)
