"""What lab results do to the estimate, the band and the status."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from nlox_ctrl.export import as_estimator
from tests.lab.conftest import DELAY, rms, sampled, tank, trained

REJECTED, DRIFT = nc.Status.LAB_REJECTED, nc.Status.LAB_DRIFT


def assessed(observer, run, lab=None, **options):
    return observer.assess(run.y, run.u, lab=lab, **options)


def cover(result, x):
    return ((result.lower <= x) & (x <= result.upper))[300:].mean(axis=0)


def test_with_no_result_it_is_the_observer_that_training_without_gives(soft_sensor, service):
    plain = trained(tank(4000, 0), bounds={"colour": (-0.5, 2.5)})
    without, never = assessed(plain, service), assessed(soft_sensor, service)
    assert np.array_equal(never.x_hat, without.x_hat)
    assert np.array_equal(never.status, without.status)
    assert (never.upper >= without.upper).all()
    assert plain.record().inputs == ("state", "y", "u_prev")
    assert (plain.lab_delay, soft_sensor.lab_delay) == (None, DELAY)


def test_nothing_reads_a_result_before_it_arrives(soft_sensor, service):
    lab = sampled(service.x)
    changed = lab.copy()
    changed[500] += 0.05
    changed[501:] = 3.0
    first, second = (assessed(soft_sensor, service, given) for given in (lab, changed))
    for name in ("x_hat", "lower", "upper", "status"):
        assert np.array_equal(*(getattr(r, name)[: 500 + DELAY] for r in (first, second)))
    assert (second.x_hat[500 + DELAY] > first.x_hat[500 + DELAY]).all()


def test_a_healthy_plant_gains_a_little_and_raises_nothing(soft_sensor, service):
    result = assessed(soft_sensor, service, sampled(service.x, 3))
    ratio = rms((result.x_hat - service.x)[50:]) / rms(
        (soft_sensor.run(service.y, service.u) - service.x)[50:]
    )
    assert ratio[0] < 0.95
    assert ratio[1] < 1.06
    assert not (result.status & (REJECTED | DRIFT)).any()
    assert cover(result, service.x) == pytest.approx(0.9, abs=0.06)


def test_a_changed_gain_is_learned_which_no_bias_could_do(soft_sensor, service):
    x = service.x + [0.3, 0.0] * service.y
    result = assessed(soft_sensor, service, sampled(x, 13))
    best_bias = np.std((soft_sensor.run(service.y, service.u) - x)[300:, 0])
    assert rms((result.x_hat - x)[300:, 0]) < 0.5 * best_bias
    assert (cover(result, x) > 0.83).all()


def test_a_slow_drift_is_followed_and_raises_the_alarm_for_its_state(soft_sensor, service):
    x = service.x + np.outer(np.linspace(-0.3, 1, len(service)).clip(0), [1, 0])
    result = assessed(soft_sensor, service, sampled(x))
    assert rms((result.x_hat - x)[300:, 0]) < 0.08
    assert not (result.status[:350] & DRIFT).any()
    assert (result.by_signal["purity"][900:] & DRIFT).all()
    assert not (result.by_signal["colour"] & DRIFT).any()


@pytest.mark.parametrize("wild", [7.9, -9999, 1e300, np.inf])
def test_a_wild_result_is_flagged_and_changes_nothing(soft_sensor, service, wild):
    lab = sampled(service.x)
    lab[500, 0] = np.nan
    clean = assessed(soft_sensor, service, lab)
    lab[500, 0] = wild
    result = assessed(soft_sensor, service, lab)
    assert np.flatnonzero(result.status & REJECTED).tolist() == [500 + DELAY]
    assert result.by_signal["purity"][500 + DELAY] & REJECTED
    assert np.array_equal(result.x_hat, clean.x_hat)
    assert np.array_equal(result.upper, clean.upper)


def test_a_lasting_shift_is_accepted_but_a_repeated_code_is_not(soft_sensor, service):
    x = service.x + np.outer(np.arange(len(service)) >= 495, [3, 0])
    result = assessed(soft_sensor, service, sampled(x))
    assert np.flatnonzero(result.status & REJECTED).tolist() == [500 + DELAY]
    assert rms((result.x_hat - x)[510 + DELAY :, 0]) < 0.08
    assert (result.status[600:] & DRIFT).all()
    lab = sampled(service.x)
    lab[500::10, 0] = -999
    result = assessed(soft_sensor, service, lab)
    assert (result.status[500 + DELAY :: 10] & REJECTED).all()
    assert rms((result.x_hat - service.x)[500:, 0]) < 0.08


def test_an_excursion_shorter_than_the_delay_is_no_shift(soft_sensor, service):
    lab = service.x.copy()
    lab[500 : 500 + DELAY, 0] += 3
    result = assessed(soft_sensor, service, lab)
    assert np.count_nonzero(result.status & REJECTED) == DELAY
    assert abs(result.x_hat - service.x)[50:, 0].max() < 0.25


def test_a_result_at_every_sample_does_not_make_the_band_too_sure(soft_sensor, service):
    assert cover(assessed(soft_sensor, service, service.x), service.x) == pytest.approx(
        0.9, abs=0.04
    )


def test_a_lab_far_noisier_than_training_is_averaged(soft_sensor, service):
    x = service.x + np.array([0.5, 0])
    noise = [0.5, 0] * np.random.default_rng(0).normal(size=x.shape)
    result = assessed(soft_sensor, service, sampled(x + noise, 5))
    assert rms((result.x_hat - x)[700:, 0]) < 0.3
    assert not (result.status[700:] & REJECTED).any()


def test_the_band_grows_while_no_result_comes(soft_sensor):
    run = tank(1500, 2)
    steady = nc.Trajectory(0.005 * np.random.default_rng(0).normal(size=1500), run.u * 0, dt=60.0)
    for level in (0.6, 0.9):
        lab = sampled(run.x - [2, 1] * run.y, 2)
        lab[600:] = np.nan
        result = assessed(soft_sensor, steady, lab, level=level)
        width = (result.upper - result.lower)[:, 0]
        spans = [width[a:b].mean() for a, b in [(580, 600), (620, 700), (900, 1000), (1400, 1500)]]
        assert (np.diff(spans) > 0).all()


def test_results_at_any_age_and_out_of_order_meet_their_own_sample(soft_sensor, service):
    rng, x = np.random.default_rng(0), service.x + np.array([0.2, -0.1])
    rows = np.arange(150, len(x), 7)
    ages = np.full(x.shape, np.nan)
    ages[rows] = rng.integers(0, soft_sensor.max_lab_age + 1, (len(rows), 2))
    lab = np.full(x.shape, np.nan)
    lab[rows] = np.take_along_axis(x, rows[:, None] - ages[rows].astype(int), 0)
    result = assessed(soft_sensor, service, lab, lab_age=ages)
    assert not (result.status[300:] & REJECTED).any()
    assert (rms((result.x_hat - x)[400:]) < [0.06, 0.04]).all()


@pytest.mark.parametrize(("row", "age"), [(400, 101), (400, np.inf), (20, 21)])
def test_a_result_from_beyond_memory_is_flagged_and_not_used(soft_sensor, service, row, age):
    lab = np.full(service.x.shape, np.nan)
    lab[row] = service.x[int(max(row - age, 0))]
    result = assessed(soft_sensor, service, lab, lab_age=age)
    assert np.flatnonzero(result.status & REJECTED).tolist() == [row]
    assert np.array_equal(result.x_hat, soft_sensor.run(service.y, service.u))


def test_a_result_sampled_during_a_sensor_fault_leaves_no_lasting_bias(soft_sensor, service):
    y = service.y.copy()
    y[500:560] = np.nan
    u = np.where(np.isnan(y), np.nan, service.u)
    result = soft_sensor.assess(y, u, lab=sampled(service.x))
    assert (rms((result.x_hat - service.x)[620:720]) < [0.08, 0.05]).all()


def test_bounds_hold(soft_sensor, service):
    result = assessed(soft_sensor, service, sampled(service.x + np.array([0, 1.0])))
    assert result.x_hat[:, 1].max() == result.upper[:, 1].max() == 2.5


def test_an_angle_is_corrected_the_short_way_round():
    def turning(run, offset=0.0):
        angle = (180 + 100 * run.y + run.x[:, 1:] + offset) % 360 - 180 + 150
        return nc.Trajectory(run.y, run.u, angle % 360, dt=1.0, x_names=["heading"])

    observer = trained(turning(tank(3000, 0)), periods={"heading": 360}, lab_delay=0)
    run = turning(tank(800, 1), offset=-170)
    result = assessed(observer, run, sampled(run.x, 5) + 720)
    assert np.ptp(run.x[200:]) > 350
    assert rms((result.x_hat - run.x + 180)[200:] % 360 - 180) < 12
    assert ((result.x_hat >= 0) & (result.x_hat < 360)).all()
    assert (result.upper - result.lower <= 360 + 1e-9).all()


def test_a_long_delay_works():
    observer, run = trained(tank(3000, 0), lab_delay=300), tank(3000, 1)
    x = run.x + np.array([0.4, 0])
    assert observer.max_lab_age == 1200
    assert rms((observer.run(run.y, run.u, lab=sampled(x, 60)) - x)[1200:, 0]) < 0.08


def test_a_damaged_state_restarts(soft_sensor, service):
    y, u, cold = service.y, service.u, soft_sensor.initial_state()
    _, state = soft_sensor.run(y[:200], u[:200], lab=sampled(service.x)[:200], state=cold)
    expected = soft_sensor.step(cold, y[200])[0]
    unnoticed = []
    for place in range(len(state)):
        damaged = state.copy()
        damaged[place] = (np.nan, 1e30)[place % 2]
        result, _ = soft_sensor.assess_step(damaged, y[200], u[199])
        if result.status & nc.Status.RESTARTED:
            np.testing.assert_array_equal(result.x_hat, expected)
        else:
            unnoticed.append(damaged[place])
    # The last raw readings may be huge.
    assert set(unnoticed) <= {1e30} and len(unnoticed) <= 3


def test_a_state_with_a_wrong_sign_in_it_gives_numbers(soft_sensor, service):
    y, u, lab = service.y[:12], service.u[:12], service.x[:12]
    _, state = soft_sensor.run(service.y, service.u, state=soft_sensor.initial_state())
    damaged = state - np.diag(2 * state + 1.5)
    batch = [np.repeat(table[None], len(state), axis=0) for table in (y, u, lab)]
    result, _ = soft_sensor.assess(*batch[:2], lab=batch[2], state=damaged, u_prev=u[0])
    assert np.isfinite([result.x_hat, result.lower, result.upper]).all()


def test_nonsense_results_never_damage_the_state(soft_sensor, service):
    rng, shape = np.random.default_rng(0), (8, *service.x.shape)
    lab = service.x + rng.normal(size=shape) * 10 ** rng.uniform(-3, 3, shape)
    y, u = ([table] * 8 for table in (service.y, service.u))
    result = soft_sensor.assess(y, u, lab=lab, lab_age=rng.uniform(0, 120, shape))
    assert np.isfinite([result.x_hat, result.lower, result.upper]).all()
    assert not (result.status & nc.Status.RESTARTED).any()


def test_a_state_that_never_varied_in_training_can_still_be_corrected():
    run = tank(1200, 0)
    observer = trained(nc.Trajectory(run.y, run.u, np.full(1200, 7.0), dt=1.0), lab_delay=2)
    x_hat = observer.run(run.y, run.u, lab=sampled(np.full((1200, 1), 7.5)))
    assert np.allclose(x_hat[100:], 7.5, atol=0.01)


def test_a_file_with_impossible_feedback_is_refused(soft_sensor, tmp_path):
    lab = soft_sensor._lab
    for changed in (replace(lab, unit=-lab.unit), replace(lab, usual=lab.usual[:1])):
        nc.Observer(soft_sensor.model, 1.0, {}, changed).save(tmp_path / "bad.nlox")
        with pytest.raises(nc.NloxError, match=r"damaged.*lab feedback"):
            nc.load(tmp_path / "bad.nlox")


def test_an_input_that_is_held_counts_once(soft_sensor, service, tmp_path):
    run = service[:200]
    once = sampled(run.x + 0.1)
    held = pd.DataFrame(once).ffill().to_numpy()
    wanted = soft_sensor.assess(run.y, run.u, lab=once, lab_age=3)
    found = soft_sensor.assess(run.y, run.u, lab=held, lab_age=3)
    np.testing.assert_array_equal([found.x_hat, found.upper], [wanted.x_hat, wanted.upper])
    np.testing.assert_array_equal(found.status, wanted.status)
    export = as_estimator(nc.to_onnx(soft_sensor, tmp_path / "a.onnx"))
    state = export.initial_state()
    for k in range(len(run)):
        x_hat, state = export.step(state, run.y[k], run.u[k - 1], lab=held[k], lab_age=3)
    np.testing.assert_allclose(x_hat, wanted.x_hat[-1], atol=1e-3)


def test_an_equal_result_of_another_sample_counts_again(soft_sensor, service):
    run, (lab, ages) = service[:60], np.full((2, 60, 2), np.nan)
    lab[50, 0], ages[50:52, 0] = run.x[45, 0] + 0.1, [9, 4]
    one = soft_sensor.run(run.y, run.u, lab=lab, lab_age=ages)
    lab[51] = lab[50]
    assert abs(soft_sensor.run(run.y, run.u, lab=lab, lab_age=ages) - one)[51, 0] > 1e-3


@pytest.mark.parametrize("count", [1, 2, 3, 6])
@pytest.mark.parametrize("factor", [1e-3, 0.5, 2.0])
def test_results_in_a_wrong_unit_never_move_it_far_in_silence(soft_sensor, service, count, factor):
    lab = sampled(service.x)
    for first in (300, 700, 1100):
        lab[first : first + 10 * count, 0] *= factor
    found = soft_sensor.assess(service.y, service.u, lab=lab)
    error, half = abs(found.x_hat - service.x)[:, 0], (found.upper - found.x_hat)[:, 0]
    assert not ((error > np.maximum(3 * half, 0.4)) & (found.status == 0)).any()
