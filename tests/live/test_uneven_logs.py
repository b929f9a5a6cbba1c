"""On uneven rows, a live log and the whole file have the same samples, wherever the log is cut."""

import numpy as np
import pandas as pd
import pytest

from nlox_ctrl.logs.instants import Instants
from tests.live.conftest import log_lines


def uneven_times(rng):
    """Stretches at several rates, as a battery cycler writes, with bursts, gaps and jitter."""
    steps = [60.0] * rng.integers(4)
    for _ in range(rng.integers(4, 9)):
        rate, jitter = rng.choice([2, 13, 48, 60, 60, 60, 75, 150, 600]), rng.choice([0, 0.05, 0.2])
        steps += list(rate * (1 + jitter * rng.uniform(-1, 1, rng.integers(3, 120))))
        steps += [[], [0.5] * 4, [120], [2900], [40_000]][rng.integers(5)]
    times = np.cumsum([0, *steps]).round(2)
    return np.append(times, times[:50]) if rng.random() < 0.3 else times


@pytest.mark.parametrize("seed", range(24))
def test_live_equals_batch(bench, seed):
    rng = np.random.default_rng(seed)
    content = "".join(log_lines(times=uneven_times(rng), time=str)).encode()
    flags = [[], ["--same-row"], ["--max-gap", "2000"], ["--hold", "all"]][seed % 4]
    cuts = [*rng.uniform(0, 0.02, 2), *rng.random(3)] if seed % 5 else []
    bench.in_pieces(content, sorted(cuts), *flags)
    bench.check(content, *flags)


@pytest.mark.parametrize("flags", [[], ["--same-row"], ["--hold", "u1"]], ids=str)
@pytest.mark.parametrize("step", [60, 25])
def test_a_cut_between_rows_that_share_a_time_changes_nothing(bench, step, flags):
    times = step * np.sort([*range(40), 10, 24, 24])
    lines = log_lines(times=times, time=str)
    for start, stop in [(0, 12), (12, 27), (27, 28), (28, None)]:
        bench.append(lines[start:stop])
        bench.resume(*flags)
    bench.check(lines, *flags)


def test_the_first_reading_and_the_last_input_at_a_time_count(bench):
    lines = log_lines(times=60 * np.sort([*range(20), 10]), time=str)
    merged = ",".join(lines[11].split(",")[:3] + lines[12].split(",")[3:])
    pd.testing.assert_frame_equal(
        bench.batch(lines), bench.batch([*lines[:11], merged, *lines[13:]])
    )


def instants(rows):
    at = Instants(60.0)
    return np.concatenate([[row] if (new := at.add(row, None)) is None else new for row in rows])


def test_rows_with_jitter_are_the_samples():
    rows = 60.0 * np.arange(2000) + np.random.default_rng(0).uniform(-9, 9, 2000)
    np.testing.assert_array_equal(instants(rows), rows)


@pytest.mark.parametrize("step", [1, 7, 25, 36, 90, 150])
def test_a_change_of_rate_keeps_the_sample_time(bench, step):
    rows = np.append(60.0 * np.arange(100), 6000 + step * np.arange(300))
    times = bench.batch(log_lines(times=rows, time=str))["time"]
    pd.testing.assert_series_equal(
        times, 60 * pd.Series(range(int(rows[-1] // 60) + 1), name="time")
    )


@pytest.mark.parametrize("step", [48, 55, 75])
def test_a_rate_within_the_jitter_is_soon_told_from_it(step):
    steps = np.diff(instants(np.append(60.0 * np.arange(100), 6000 + step * np.arange(300))))
    assert np.count_nonzero(np.abs(steps - 60) > 1e-6) <= 32
