import math

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.core.metrics import score, state_ranges


def test_errors_are_pooled_over_runs_and_settled_from_sample_50():
    truths = [np.zeros((100, 2)), np.zeros((60, 2))]
    estimates = [np.tile([3.0, 0.0], (100, 1)), np.zeros((60, 2))]
    estimates[1][49, 1] = 8.0
    found = score(estimates, truths, np.array([2.0, 4.0]))
    whole = [math.sqrt(9 * 100 / 160) / 2, math.sqrt(64 / 160) / 4]
    assert found.nrmse == pytest.approx(whole)
    assert found.rsse == pytest.approx(math.hypot(*whole))
    assert found.rmse_settled == pytest.approx([math.sqrt(9 * 50 / 60), 0])


def test_missing_labels_are_left_out_but_a_missing_estimate_is_not_forgiven():
    truth = np.array([[1.0, np.nan], [np.nan, np.nan]])
    found = score([np.full((2, 2), 3.0)], [truth], np.ones(2))
    assert found.rsse == 2 and math.isnan(found.nrmse[1]) and math.isnan(found.rsse_settled)
    assert score([np.full((2, 2), np.nan)], [truth], np.ones(2)).rsse == math.inf


def test_a_range_spans_all_runs_and_is_never_zero():
    rows = ([[1, 5, 0, np.nan], [2, 5, 0, np.nan]], [[np.nan, 5, 0, np.nan], [-3, 5, 0, np.nan]])
    assert state_ranges([nc.Trajectory(y=[0, 0], x=x) for x in rows]).tolist() == [5, 5, 1, 1]
