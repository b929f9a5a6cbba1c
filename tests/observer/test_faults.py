"""What is never believed, what is remembered, and which signal is blamed."""

from pathlib import Path

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl import Status

RELEASED = Path(__file__).parents[1] / "compatibility" / "format_1" / "default.nlox"


@pytest.fixture
def batch(reactor_tests):
    return [np.array([getattr(run, key) for run in reactor_tests]) for key in "yux"]


def confidently_wrong(observer, result, x):
    error, half = np.abs(result.x_hat - x), (result.upper - result.lower) / 2
    far = (error > 3 * half) & (error > 0.05 * observer.signals.x.span)
    return far.any(axis=-1) & (result.status == 0)


@pytest.mark.parametrize("value", [-9999.0, 1.5, 1e6, 1e300])
@pytest.mark.parametrize("start", [0, 100])
def test_an_impossible_measurement_is_never_believed(reactor_observer, batch, value, start):
    y, u, _ = batch
    blank = y.copy()
    y[:, start:, 0], blank[:, start:, 0] = value, np.nan
    result = reactor_observer.assess(y, u)
    assert (result.by_signal["E"][:, start:] & Status.MEASUREMENT_REJECTED).all()
    assert not (result.status & Status.RESTARTED).any()
    np.testing.assert_array_equal(result.x_hat, reactor_observer.run(blank, u))


def test_an_impossible_input_is_held(reactor_observer, batch):
    y, u, _ = batch
    blank, (first, second) = u.copy(), reactor_observer.u_names
    u[:, 100:120, 1], blank[:, 100:120, 1] = -9999, np.nan
    result = reactor_observer.assess(y, u)
    np.testing.assert_array_equal(result.x_hat, reactor_observer.run(y, blank))
    rejected = result.by_signal[second][0] & Status.INPUT_REJECTED
    assert np.flatnonzero(rejected).tolist() == [*range(101, 121)]
    assert not (result.by_signal[first] & Status.INPUT_REJECTED).any()


def test_a_signal_that_creeps_far_out_of_range_is_followed(reactor_observer, batch):
    y, u, _ = batch
    u[:, 100:, 1] += np.linspace(0, 5, 150) * reactor_observer.signals.u.span[1]
    status = reactor_observer.assess(y, u).status
    assert not (status & Status.INPUT_REJECTED).any()
    assert (status[:, 150:] & Status.OUT_OF_RANGE).all()


@pytest.mark.parametrize("group", [0, 1], ids=["measurement", "input"])
def test_a_fault_that_got_in_is_flagged_until_it_is_forgotten(reactor_observer, batch, group):
    y, u, x = batch
    clean = reactor_observer.assess(y, u)
    batch[group][:, 40:60, 1] = reactor_observer.signals[group].widened(0.8)[1][1]
    result = reactor_observer.assess(y, u)
    moved = np.abs(result.x_hat - clean.x_hat) / reactor_observer.signals.x.span
    assert moved[:, 60:].max() > 0.05 > 0.03 > moved[result.status == 0].max()
    assert confidently_wrong(reactor_observer, result, x).mean() < 0.005
    name = reactor_observer.signals[group].names[1]
    assert (result.by_signal[name][:, 60:80] & Status.RECOVERING).all()
    assert (result.status[:, -1] == 0).mean() > 0.8
    assert ((result.upper - result.lower) > (clean.upper - clean.lower))[:, 45:80].all()


def test_rejected_values_and_a_slower_sensor_leave_no_alarm(reactor_observer, batch):
    y, u, _ = batch
    spiked = y.copy()
    spiked[:, 100, 0] += 0.19
    assert (reactor_observer.assess(spiked, u).status[:, 101:120] != 0).mean() < 0.02
    spiked[:, 100:110, 0] = -9999
    assert (reactor_observer.assess(spiked, u).status[:, 111:130] != 0).mean() < 0.1
    y[:, np.arange(250) % 15 > 0] = np.nan
    status = reactor_observer.assess(y, u).status[:, 50:]
    assert (status & ~Status.MEASUREMENT_MISSING != 0).mean() < 0.1
    assert (status & Status.PLANT_CHANGED != 0).mean() < 0.01


def test_the_state_ends_with_the_status_of_each_signal(reactor_observer, batch):
    observer, y, u = reactor_observer, batch[0][0], batch[1][0]
    y[60, 1], u[59, 0], state = np.nan, np.nan, observer.initial_state()
    for k in range(61):
        result, state = observer.assess_step(state, y[k], u[k - 1])
    assert state[-10:].tolist() == [0, 2, 8] + [0] * 7
    raised = {name: bits for name, bits in result.by_signal.items() if bits}
    assert raised == {"P": Status.MEASUREMENT_MISSING, observer.u_names[0]: Status.INPUT_MISSING}


@pytest.mark.parametrize("damage", [np.nan, -np.inf, 1e30])
def test_a_damaged_state_restarts_cold(reactor_observer, reactor_tests, damage):
    y, u = reactor_tests[0].y, reactor_tests[0].u
    for observer in (reactor_observer, nc.load(RELEASED)):
        cold, fresh = observer.assess_step(observer.initial_state(), y[1], u[0])
        warm = observer.step(observer.step(fresh, y[2], u[1])[1], y[3], u[2])[1]
        # The last readings are kept as they came, so only they may be huge.
        for entry in np.flatnonzero(~np.isin(warm, y[3]) | ~np.isfinite(damage)):
            state = warm.copy()
            state[entry] = damage
            result, following = observer.assess_step(state, y[1], u[0])
            assert result.status == cold.status | Status.RESTARTED
            np.testing.assert_array_equal(following, fresh)
            np.testing.assert_array_equal(result.upper, cold.upper)
