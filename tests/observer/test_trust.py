"""Missing and faulty signals, the status, and the error bands."""

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl import Status


@pytest.fixture
def batch(reactor_tests):
    return [np.array([getattr(run, key) for run in reactor_tests]) for key in "yux"]


def error(estimates, x):
    return np.sqrt(np.mean((estimates - x)[:, 50:] ** 2))


def flagged(result, bit):
    return result.status & bit > 0


def test_healthy_runs_warm_up_and_then_raise_few_flags(reactor_observer, batch):
    result = reactor_observer.assess(*batch[:2])
    assert flagged(result, Status.WARMING_UP)[:, 0].all()
    assert (result.status[:, 50:] != 0).mean() < 0.02


def test_scattered_gaps_cost_little_and_are_flagged(reactor_observer, batch):
    y, u, x = batch
    gaps = np.random.default_rng(0).uniform(size=y.shape) < 0.3
    gaps[:, 0] = True
    result = reactor_observer.assess(np.where(gaps, np.nan, y), u)
    assert error(result.x_hat, x) < 1.5 * error(reactor_observer.run(y, u), x)
    np.testing.assert_array_equal(flagged(result, Status.MEASUREMENT_MISSING), gaps.any(axis=2))


def test_with_one_sensor_dead_the_other_is_still_used(reactor_observer, batch):
    y, u, x = batch
    dead = y * [1, np.nan]
    estimates = reactor_observer.run(dead, u)
    assert error(estimates, x) < 0.35 * x.std(axis=(0, 1)).mean()
    assert np.abs(reactor_observer.run(dead + 0.01, u) - estimates).mean() > 1e-3


def test_a_missing_input_holds_its_last_value(reactor_observer, batch):
    y, u, _ = batch
    held, gapped = u.copy(), u.copy()
    held[:, 80:90, 0], gapped[:, 80:90, 0] = u[:, 79:80, 0], np.nan
    result = reactor_observer.assess(y, gapped)
    np.testing.assert_array_equal(result.x_hat, reactor_observer.run(y, held))
    assert np.flatnonzero(flagged(result, Status.INPUT_MISSING)[0]).tolist() == [*range(81, 91)]


def test_a_spike_is_rejected_as_if_it_were_missing(reactor_observer, batch):
    y, u, _ = batch
    spiked, blank = y.copy(), y.copy()
    spiked[:, 100, 0] += 0.19
    blank[:, 100, 0] = np.nan
    result = reactor_observer.assess(spiked, u)
    assert flagged(result, Status.MEASUREMENT_REJECTED)[:, 100].all()
    np.testing.assert_allclose(result.x_hat, reactor_observer.run(blank, u), atol=0.003)


def test_a_plausible_step_is_accepted_after_three_samples(reactor_observer, batch):
    y, u, _ = batch
    y[:, 100:, 0] += 0.19
    rejected = flagged(reactor_observer.assess(y, u), Status.MEASUREMENT_REJECTED)
    assert rejected[:, 100:102].all()
    assert not rejected[:, 103].any()
    assert rejected[:, 104:].mean() < 0.1


def test_a_frozen_sensor_is_flagged_until_it_moves(reactor_observer, batch):
    y, u, _ = batch
    y[:, 100:150, 1] = y[:, 99:100, 1]
    stuck = flagged(reactor_observer.assess(y, u), Status.SENSOR_STUCK)
    assert stuck[:, 112:150].all()
    assert not stuck[:, :100].any()
    assert not stuck[:, 150:].any()


def test_an_input_outside_the_training_range_is_flagged(reactor_observer, batch):
    y, u, _ = batch
    u[:, 100:, 1] = 140
    # It is an alarm once it has had time to move the estimate.
    assert flagged(reactor_observer.assess(y, u), Status.OUT_OF_RANGE)[:, 125:].mean() > 0.9


def test_a_changed_plant_is_flagged(reactor, reactor_observer):
    runs = nc.simulate(reactor.variant(parameters={"k2": 7.2117e8 * 0.6}), 8, 150, seed=7)
    changed = [flagged(reactor_observer.assess(r.y, r.u), Status.PLANT_CHANGED).any() for r in runs]
    assert sum(changed) >= 7


@pytest.mark.parametrize("level", [0.6, 0.9])
def test_bands_cover_their_level(reactor_observer, batch, level):
    y, u, x = batch
    result = reactor_observer.assess(y, u, level=level)
    cover = ((result.lower <= x) & (x <= result.upper)).mean()
    # Six held-out runs calibrate them, so the cover is known only roughly.
    assert 0.6 * (1 - level) < 1 - cover < 1.4 * (1 - level)


def test_bands_are_wide_at_a_cold_start_and_in_a_gap(reactor, reactor_observer):
    # A run has one cold start, so it takes many runs to measure the cover there.
    runs = nc.simulate(reactor, 80, 200, seed=3, tolerance=1e-5)
    y, u, x = (np.array([getattr(run, key) for run in runs]) for key in "yux")
    y[:, 150:200] = np.nan
    result = reactor_observer.assess(y, u)
    width, inside = result.upper - result.lower, (result.lower <= x) & (x <= result.upper)
    for rows in (slice(0, 10), slice(160, 200)):
        assert width[:, rows].mean() > 1.5 * width[:, 60:150].mean()
        assert inside[:, rows].mean() > 0.8
