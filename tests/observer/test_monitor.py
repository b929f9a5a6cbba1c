"""New ground, false alarms, and what training says of labels that teach nothing."""

import numpy as np
import pytest
from scipy.signal import lfilter

import nlox_ctrl as nc
from nlox_ctrl import Status
from nlox_ctrl.blocks.calibration import joint_limits

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")


def lag(signal, rate=0.2):
    return lfilter([0, rate], [1, rate - 1], signal - signal[0], axis=0) + signal[0]


def levels(rng, samples=300, columns=1):
    return np.repeat(rng.uniform(-1, 1, (samples // 20, columns)), 20, axis=0)


def lagging(u, rng, **names):
    """A run of first-order lags, each with a noisy sensor."""
    return nc.Trajectory(lag(u) + 0.01 * rng.normal(size=u.shape), u, lag(lag(u[:, :1])), **names)


def trained(runs, **settings):
    return nc.train(runs, structure="linear", steps=300, **settings)


def share(observer, runs, bits):
    return np.mean([observer.assess(run.y, run.u).status[50:] & bits > 0 for run in runs])


def test_a_combination_that_training_never_saw_is_flagged():
    rng = np.random.default_rng(0)

    def run(sign):
        first = 0.3 + 0.7 * np.abs(levels(rng))
        u = first * rng.choice([-1, 1]) * [1, sign]
        return lagging(np.hstack([levels(rng), u]), rng)

    observer = trained([run(1) for _ in range(30)])
    assert share(observer, [run(1) for _ in range(10)], Status.NEW_GROUND) < 0.01
    opposed = [run(-1) for _ in range(5)]
    assert share(observer, opposed, Status.NEW_GROUND) > 0.99
    blamed = observer.assess(opposed[0].y, opposed[0].u).by_signal
    assert (blamed["u2"][50:] & Status.NEW_GROUND).all()
    assert (blamed["u1"][50:] & Status.NEW_GROUND > 0).mean() < 0.2


def test_an_estimate_that_training_skipped_is_flagged():
    rng = np.random.default_rng(0)
    runs = [lagging((-1) ** i * (0.6 + 0.4 * levels(rng)), rng) for i in range(30)]
    observer, slow = trained(runs), lagging(0.1 + 0.01 * levels(rng), rng)
    assert share(observer, runs, Status.NEW_GROUND) < 0.01
    assert (observer.assess(slow.y, slow.u).by_signal["x1"][50:] & Status.NEW_GROUND).all()


def test_a_far_longer_run_is_flagged_only_if_age_matters():
    rng = np.random.default_rng(0)
    inputs, long = [0.5 + 0.5 * levels(rng, 100) for _ in range(40)], 0.5 + 0.5 * levels(rng, 400)
    summing = nc.train([nc.Trajectory(u=u, x=u.cumsum(axis=0) - u) for u in inputs], steps=300)
    assert (summing.assess(u=long).status[300:] & Status.NEW_GROUND).all()
    assert summing.model.alarms.horizon == 300
    assert trained([lagging(u, rng) for u in inputs]).model.alarms.horizon == 0


def test_a_coarse_sensor_is_stuck_only_while_the_plant_moves():
    rng = np.random.default_rng(0)

    def coarse(u):
        return nc.Trajectory(np.round(lag(u) * 50) / 50, u, lag(lag(u)))

    observer, u = trained([coarse(levels(rng)) for _ in range(30)]), levels(rng, 600)
    resting = coarse(np.where(np.arange(600)[:, None] < 100, u, 0.3))
    assert share(observer, [resting], Status.SENSOR_STUCK) == 0
    assert (observer.assess(resting.y, u).status[250:] & Status.SENSOR_STUCK).all()
    assert share(observer, [resting[300:]], Status.SENSOR_STUCK) == 0
    jammed = coarse(np.where(np.arange(300)[:, None] < 100, 0.0, 0.6))
    jammed.y[103:] = jammed.y[102]
    assert (observer.assess(jammed.y, jammed.u).status[170:] & Status.SENSOR_STUCK).all()


@pytest.mark.parametrize("rate", [0.05, 0.002])
def test_limits_hold_their_rate_over_all_signals(rate):
    rng = np.random.default_rng(0)
    seen, new = np.abs(rng.normal(size=(2, 40_000, 26))) * np.arange(1, 27)
    raised = (new > joint_limits(seen, rate, examples=1e9)).any(axis=1).mean()
    assert 0.4 * rate < raised < 1.3 * rate


def test_the_false_alarm_rate_is_the_users_choice():
    rng = np.random.default_rng(0)
    runs = [lagging(levels(rng, columns=6), rng) for _ in range(60)]
    strict, usual = (
        share(trained(runs[:40], **given), runs[40:], ~Status.WARMING_UP)
        for given in ({"false_alarms": 0.2}, {})
    )
    assert usual < 0.005 and usual < strict < 0.2
    with pytest.raises(nc.NloxError, match=r"give 0\.01"):
        trained(runs, false_alarms=1)


def test_training_says_which_labels_taught_nothing():
    rng = np.random.default_rng(0)
    run = lagging(levels(rng, 4000), rng)
    labels = np.hstack([run.x, rng.normal(size=(4000, 1)), 32 + 1.8 * run.y, 0 * run.y + 7])
    names = ["sound", "noise", "copy", "fixed"]
    with pytest.warns(nc.NloxWarning, match="Nothing was learned of noise"):
        observer = trained(nc.Trajectory(run.y, run.u, labels, x_names=names))
    said = [sentence for sentence in observer.info["warnings"] if "error bands" not in sentence]
    assert len(said) == 3 and "sound" not in " ".join(said)
    assert "'copy' is a copy of the signal 'y1'" in said[0]
    assert "labels of fixed never change" in said[1]


@pytest.mark.parametrize(("every", "states", "warned"), [(1, 2, False), (1, 1, True), (5, 2, True)])
def test_a_measured_state_is_no_cheat_unless_its_sensor_is_the_lab(every, states, warned):
    run = lagging(levels(np.random.default_rng(0), 1000), np.random.default_rng(1))
    y = np.where(np.arange(1000)[:, None] % every, np.nan, run.y)
    x, names = np.hstack([y, run.x])[:, :states], ["T", "c"][:states]
    observer = trained(nc.Trajectory(y, run.u, x, y_names=["T"], x_names=names))
    assert any("is a copy" in sentence for sentence in observer.info["warnings"]) == warned


def test_a_sensor_that_stops_dead_is_treated_as_missing():
    rng = np.random.default_rng(0)

    def smooth(u):
        return nc.Trajectory(np.round(lag(lag(lag(u))), 4), u, lag(u))

    observer = trained([smooth(levels(rng)) for _ in range(30)])
    run = smooth(np.where(np.arange(200)[:, None] < 100, -0.5, 0.5))
    frozen, blank = run.y.copy(), run.y.copy()
    frozen[110:130], blank[110:130] = frozen[109], np.nan
    result = observer.assess(frozen, run.u)
    assert (result.status[110:130] & Status.MEASUREMENT_REJECTED).all()
    np.testing.assert_array_equal(result.x_hat, observer.run(blank, run.u))
    # Coming to rest is no fault.
    assert np.ptp(run.y[-20:]) == 0
    assert share(observer, [run], Status.MEASUREMENT_REJECTED | Status.SENSOR_STUCK) == 0


@pytest.mark.parametrize(("every", "least"), [(30, 0.7), (2, 0.0)])
def test_few_labels_give_a_band_near_their_own_spread(every, least):
    rng = np.random.default_rng(0)
    runs = [lagging(levels(rng), rng) for _ in range(6)]
    for run in runs:
        run.x[np.arange(300) % every > 0] = np.nan
    result = trained(runs).assess(runs[0].y, runs[0].u)
    half = (result.upper - result.x_hat)[50:] / (1.645 * np.nanstd([run.x for run in runs]))
    assert 0.99 * least <= half.min() <= np.median(half) < least + 0.1
