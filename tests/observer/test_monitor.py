"""The monitor of a learned observer, its calibration, and labels that teach nothing."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import nlox_ctrl as nc
from nlox_ctrl import Status
from nlox_ctrl.blocks.calibration import joint_limits, with_gains
from nlox_ctrl.blocks.monitor import Monitor
from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.core.trajectory import with_values
from tests.report.known import follower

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


@pytest.fixture(scope="module")
def two_inputs():
    """Its state is the first input through two lags. The second input does not matter."""
    rng = np.random.default_rng(0)
    return trained([lagging(levels(rng, columns=2), rng) for _ in range(30)])


def test_a_signal_out_of_range_is_an_alarm_only_if_it_matters(two_inputs):
    rng = np.random.default_rng(1)
    u = 0.1 * levels(rng, columns=2)
    ramp = np.clip(np.arange(300) - 100, 0, 50)[:, None] / 50 * 1.6
    harmless, harmful = (lagging(u + ramp * chosen, rng) for chosen in ([0, 1], [1, 0]))
    assert share(two_inputs, [harmless], ~Status.WARMING_UP) == 0
    blamed = two_inputs.assess(harmful.y, harmful.u).by_signal
    assert ((blamed["u1"] | blamed["y1"])[200:] & Status.OUT_OF_RANGE).all()
    assert not blamed["u2"].any() and not (blamed["y2"] & Status.OUT_OF_RANGE).any()


def test_the_gains_are_those_of_the_estimator():
    """A first-order filter of gain 2 and rate 0.05, between signals of one range."""
    observer = follower(rate=0.05)
    part = replace(observer.model.parts[0], readout=Dense(np.full((1, 1), 2.0), np.zeros(1)))
    model, steady = replace(observer.model, parts=(part,)), np.zeros((400, 1))
    monitor = with_gains(model, Monitor.of(model.signals), [(steady, steady[:, :0])], 10_000)
    ages = np.arange(1, 200)[:, None]
    response = (1 - (1 - monitor.rates) ** ages) @ monitor.gains[:, 0, 0]
    np.testing.assert_allclose(response, 2 * (1 - 0.95 ** ages[:, 0]), atol=0.06)


def test_an_excursion_counts_for_as_long_as_it_is_remembered():
    y = np.where((np.arange(2000) // 10 == 50)[:, None], 9.0, 0.0)
    lasted = []
    for rate in (0.5, 0.02):
        model, steady = follower(rate=rate).model, np.zeros((1500, 1))
        monitor = with_gains(model, Monitor.of(model.signals), [(steady, steady[:, :0])], 10_000)
        result = nc.Observer(replace(model, monitor=monitor), 1.0, {}).assess(y)
        assert (result.status[np.abs(result.x_hat[:, 0]) > 0.7][5:] & Status.RECOVERING).all()
        lasted.append(np.count_nonzero(result.status))
    assert lasted[0] < 30 and 40 < lasted[1] < 300


def cell(rng, lively):
    """A battery, whose voltage answers the current of its own row."""
    current = rng.uniform(-1, 1, (600, 1)) if lively else levels(rng, 600)
    charge = rng.uniform(-1, 1) - 0.01 * current.cumsum(axis=0)
    return nc.Trajectory(
        charge - 0.3 * current + 0.003 * rng.normal(size=(600, 1)), current, charge
    )


def test_a_livelier_duty_is_no_alarm():
    rng = np.random.default_rng(0)
    observer = trained([cell(rng, False) for _ in range(20)])
    assert share(observer, [cell(rng, True) for _ in range(5)], ~Status.WARMING_UP) < 0.03


def test_a_sensor_in_a_smaller_unit_is_flagged_though_it_stays_in_range(two_inputs):
    rng = np.random.default_rng(1)
    run = lagging(levels(rng, columns=2), rng)
    run.y[100:, 0] /= 1000
    result = two_inputs.assess(run.y, run.u)
    assert np.mean(result.by_signal["y1"][105:] & Status.SENSOR_STUCK > 0) > 0.7
    assert result.status[105:].all()


def new_duty(rng, labelled=True):
    """Further out than in training, and with ten times the noise."""
    run = lagging(1.0 + levels(rng, columns=2), rng)
    return nc.Trajectory(
        run.y + 0.1 * rng.normal(size=run.y.shape), run.u, run.x if labelled else None
    )


def test_calibration_quiets_a_new_duty_and_keeps_the_estimates(two_inputs):
    rng = np.random.default_rng(2)
    healthy, tests = ([new_duty(rng) for _ in range(20)] for _ in range(2))
    y, u, x = (np.array([getattr(run, key) for run in tests]) for key in "yux")
    calibrated = two_inputs.calibrated(healthy)
    assert share(two_inputs, tests, ~Status.WARMING_UP) > 0.5
    assert share(calibrated, tests, ~Status.WARMING_UP) < 0.01
    found = calibrated.assess(y, u)
    assert 0.85 < np.mean((found.lower < x) & (x < found.upper)) < 0.96
    usual = lagging(levels(rng, columns=2), rng)
    np.testing.assert_array_equal(
        calibrated.run(usual.y, usual.u), two_inputs.run(usual.y, usual.u)
    )
    y[:, 150:, 0] += 1.5
    assert np.mean(calibrated.assess(y, u).status[:, 155:250] != 0) > 0.95


def test_with_no_labels_calibration_sets_the_limits_alone(two_inputs):
    rng = np.random.default_rng(2)
    calibrated = two_inputs.calibrated([new_duty(rng, labelled=False) for _ in range(20)])
    assert share(calibrated, [new_duty(rng) for _ in range(10)], ~Status.WARMING_UP) < 0.01
    usual = lagging(0.5 * levels(rng, columns=2), rng)
    before, after = (each.assess(usual.y, usual.u) for each in (two_inputs, calibrated))
    np.testing.assert_allclose(after.upper, before.upper)


def test_calibration_refuses_runs_that_are_short_faulty_or_of_other_signals(two_inputs):
    run = new_duty(np.random.default_rng(0))
    coded = run.y.copy()
    coded[70, 1] = -9999
    for runs, message in [
        (run[:50], "at least 100 samples"),
        (nc.Trajectory(coded, run.u), "'y2' is -9999"),
        (nc.Trajectory(run.y[:, :1], run.u), "reads y"),
        (nc.Trajectory(run.y, run.u, dt=2), "Resample"),
        (nc.Trajectory(run.y, run.u, np.c_[run.x, run.x], x_names=["a", "b"]), "same names"),
    ]:
        with pytest.raises(nc.NloxError, match=message):
            two_inputs.calibrated(runs)


def test_the_command_calibrates(two_inputs, nlox, tmp_path):
    rng, file, log = np.random.default_rng(2), tmp_path / "a.nlox", tmp_path / "log.csv"
    run = lagging(1.0 + levels(rng, 2000, 2), rng)
    np.savetxt(log, np.c_[run.y, run.u, run.x], delimiter=",", header="y1,y2,u1,u2,x1", comments="")
    two_inputs.save(file)
    status, out, _ = nlox("calibrate", file, log, "--states", "x1", "-o", tmp_path / "b.nlox")
    assert status == 0 and ", 0.0% now" in out and " 0.0% before" not in out
    found = nc.load(tmp_path / "b.nlox").assess(run.y, run.u)
    np.testing.assert_allclose(found.upper, two_inputs.calibrated(run).assess(run.y, run.u).upper)
    assert "would be lost" in nlox("calibrate", file, log, "-o", file)[2]


def test_an_estimate_that_training_skipped_is_flagged():
    rng = np.random.default_rng(0)
    runs = [lagging((-1) ** i * (0.6 + 0.4 * levels(rng)), rng) for i in range(30)]
    observer, slow = trained(runs), lagging(0.1 + 0.01 * levels(rng), rng)
    assert share(observer, runs, Status.NEW_GROUND) < 0.01
    assert (observer.assess(slow.y, slow.u).by_signal["x1"][50:] & Status.NEW_GROUND).all()


def test_runs_in_the_observers_own_loop_do_not_vouch_for_what_the_given_ones_skipped():
    rng = np.random.default_rng(0)
    runs = [lagging((-1) ** i * (0.6 + 0.4 * levels(rng)), rng) for i in range(30)]
    slow, *lost = (lagging(0.4 * levels(rng) * bool(i), rng) for i in range(9))
    observer = trained(runs + [with_values(run, _in_own_loop=True) for run in lost])
    assert (observer.assess(slow.y, slow.u).status[50:] & Status.NEW_GROUND).all()
    assert share(trained(runs + lost), [slow], Status.NEW_GROUND) == 0


def test_a_far_longer_run_is_flagged_only_if_age_matters():
    rng = np.random.default_rng(0)
    inputs, long = [0.5 + 0.5 * levels(rng, 100) for _ in range(40)], 0.5 + 0.5 * levels(rng, 400)
    summing = nc.train([nc.Trajectory(u=u, x=u.cumsum(axis=0) - u) for u in inputs], steps=300)
    assert (summing.assess(u=long).status[300:] & Status.NEW_GROUND).all()
    assert summing.model.monitor.horizon == 300
    assert trained([lagging(u, rng) for u in inputs]).model.monitor.horizon == 0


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
