import math

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.studies.judging import replay
from nlox_ctrl.studies.judging.evidence import gather
from tests.report.known import HALF_WIDTH, follower, run_with_error


def test_errors_and_band_coverage_are_those_put_in():
    observer = follower(["near", "far"])
    error = np.tile([[0.1, 0.1], [-0.1, 0.1], [0.1, -0.1], [0.1, 1.0]], (50, 1))
    evidence = gather(observer, [], [run_with_error(observer, error)])
    assert evidence.score.rmse == pytest.approx([0.1, math.sqrt(1.03 / 4)])
    assert evidence.score.nrmse == pytest.approx(evidence.score.rmse / 10)
    assert evidence.band_coverage == pytest.approx([1.0, 0.75])
    assert evidence.band_half_width == pytest.approx([HALF_WIDTH] * 2)


def test_a_restart_settles_as_the_pole_says():
    rate, slope = 0.05, 0.04
    ramp = nc.Trajectory(y=slope * np.arange(1200.0) - 24, y_names=["sensor"])
    cold = gather(follower(rate=rate), [], [ramp]).cold_start
    # A restarted filter begins on the ramp; a running one lags it, by this share of the range.
    lag = slope * (1 - rate) / rate / 10
    assert cold.gap[:100] == pytest.approx(lag * (1 - rate) ** np.arange(100), rel=1e-5)
    assert cold.settles_after == math.ceil(math.log(0.02 / lag) / math.log(1 - rate))


def test_the_example_is_the_run_with_the_median_error():
    observer = follower()
    runs = [run_with_error(observer, error) for error in (0.5, 0.01, 0.9, 0.1, 0.3)]
    assert gather(observer, [], runs).example.number == 5


def test_coverage_counts_recorded_values_outside_the_training_range():
    y = np.r_[np.zeros(60), np.full(19, 6.0), 1e9, np.full(20, np.nan)]
    sensor, state = gather(follower(), [], [nc.Trajectory(y=y)]).coverage
    assert (sensor.low, sensor.high, sensor.outside) == (-5, 5, 0.25)
    assert sensor.test.sum() == pytest.approx(1) and sensor.edges[-1] < 20
    assert sensor.training is None and state.test is None


def test_states_are_matched_by_name():
    observer = follower(["a", "b", "c"])
    run = run_with_error(observer, np.array([0.1, 0.2, 0.3]))
    other = nc.Trajectory(y=run.y, x=run.x[:, [2, 0]], x_names=["c", "a"])
    assert gather(observer, [], [other]).score.rmse == pytest.approx(
        [0.1, np.nan, 0.3], nan_ok=True
    )


def test_work_on_a_long_log_is_capped_and_goes_where_the_labels_are(monkeypatch):
    monkeypatch.setattr(replay, "MAX_SAMPLES", 4000)
    y, x = np.zeros(100_000), np.full(100_000, np.nan)
    x[60_000:70_000:100] = 0.25
    evidence = gather(follower(), [nc.Trajectory(y=y, x=x)], [])
    assert evidence.samples <= 4000 and evidence.total_samples == 100_000
    assert evidence.score.rmse == pytest.approx([0.25])
