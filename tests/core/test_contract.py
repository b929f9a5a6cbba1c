"""What every built-in estimator promises, whatever its kind."""

import copy
import pickle

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.core.signals import ROUTINE
from nlox_ctrl.tape import program
from tests.hybrid.rotor import STORED, rotor, true

SAMPLES, DELAY = 60, 3
KINDS = {
    "observer": lambda: nc.load(STORED).observer,
    "hybrid": lambda: nc.load(STORED),
    "ekf": lambda: nc.EKF(true, outlier_limit=6),
    "ukf": lambda: nc.UKF(true),
    "mhe": lambda: nc.MHE(true, horizon=3),
    "particles": lambda: nc.ParticleFilter(true, 100),
    "ekf with labs": lambda: nc.EKF(true, lab_delay=DELAY),
    "particles with labs": lambda: nc.ParticleFilter(true, 100, lab_delay=DELAY),
}
FIELDS = "x_hat", "lower", "upper", "status"


@pytest.fixture(scope="module", params=KINDS)
def estimator(request):
    return KINDS[request.param]()


@pytest.fixture(scope="module")
def log():
    """The signals, with a gap in each, and a lab result at every seventh row."""
    [run] = nc.simulate(true, 1, SAMPLES, seed=4)
    y, u, lab = run.y.copy(), run.u.copy(), np.full(run.x.shape, np.nan)
    y[20:23], u[30], lab[::7] = np.nan, np.nan, run.x[::7] + 0.02
    return y, u, lab


def labs(estimator, rows):
    return {} if estimator.lab_delay is None else {"lab": rows}


def assert_same(found, wanted, tolerance=1e-12):
    for key in FIELDS:
        np.testing.assert_allclose(getattr(found, key), getattr(wanted, key), 0, tolerance)


def test_steps_give_what_a_run_does_and_change_nothing(estimator, log):
    y, u, _ = log
    whole, state = estimator.assess(y, u), estimator.initial_state()
    assert not state.any()
    np.testing.assert_array_equal(estimator.run(y, u), whole.x_hat)
    for k in range(SAMPLES):
        before, u_prev = state.copy(), u[k - 1] if k else None
        x_hat, plain = estimator.step(state, y[k], u_prev)
        found, following = estimator.assess_step(state, y[k], u_prev)
        np.testing.assert_array_equal(state, before)
        np.testing.assert_array_equal(plain, state := following)
        np.testing.assert_array_equal([x_hat, found.upper], [whole.x_hat[k], whole.upper[k]])
        assert found.status == whole.status[k]


@pytest.mark.parametrize("cut", [1, 29])
def test_two_parts_give_what_the_whole_run_does(estimator, log, cut):
    y, u, lab = log
    whole, cold = estimator.assess(y, u, **labs(estimator, lab)), estimator.initial_state()
    first, state = estimator.run(y[:cut], u[:cut], state=cold, **labs(estimator, lab[:cut]))
    rest, _ = estimator.assess(
        y[cut:], u[cut:], state=state, u_prev=u[cut - 1], **labs(estimator, lab[cut:])
    )
    np.testing.assert_allclose(np.vstack([first, rest.x_hat]), whole.x_hat, atol=1e-12)
    np.testing.assert_array_equal(rest.status, whole.status[cut:])


def test_each_run_of_a_batch_starts_cold(estimator, log):
    y, u, _ = log
    batch = estimator.run(np.stack([y, y[::-1], y]), np.stack([u, u[::-1], u]))
    np.testing.assert_allclose(batch[[0, 2]], [estimator.run(y, u)] * 2, atol=1e-12)


def test_the_status_names_the_signal(estimator, log):
    found = estimator.assess(*log[:2]).by_signal
    missing = np.flatnonzero(found["angle"] & nc.Status.MEASUREMENT_MISSING)
    assert missing.tolist() == [20, 21, 22]
    assert np.flatnonzero(found["torque"] & nc.Status.INPUT_MISSING).tolist() == [31]


def test_a_file_and_a_copy_give_the_same(estimator, log, tmp_path):
    y, u, lab = log
    estimator.save(tmp_path / "saved.nlox")
    wanted = estimator.assess(y, u, **labs(estimator, lab))
    for other in (nc.load(tmp_path / "saved.nlox"), copy.deepcopy(estimator)):
        assert type(other) is type(estimator)
        assert (other.fingerprint, other.lab_delay) == (estimator.fingerprint, estimator.lab_delay)
        assert_same(other.assess(y, u, **labs(other, lab)), wanted, 1e-9)


@pytest.mark.parametrize("kind", ["observer", "hybrid"])
def test_one_that_has_run_can_go_to_another_process(kind, log):
    estimator = KINDS[kind]()
    wanted = estimator.assess(*log[:2])
    assert_same(pickle.loads(pickle.dumps(estimator)).assess(*log[:2]), wanted)


@pytest.mark.parametrize("place", [0, -5])
def test_a_damaged_state_is_a_cold_start_that_says_so(estimator, log, place):
    y, u, _ = log
    _, state = estimator.run(y[:10], u[:10], state=estimator.initial_state())
    state[place] = np.nan
    with pytest.raises(nc.NloxError, match="finite"):
        estimator.step(state, y[10], u[9])
    found, _ = estimator.assess_step(state, y[10], u[9])
    cold, _ = estimator.assess_step(estimator.initial_state(), y[10])
    assert found.status & nc.Status.RESTARTED and found.status & nc.Status.WARMING_UP
    np.testing.assert_allclose(found.x_hat, cold.x_hat)


@pytest.mark.parametrize("kind", [nc.EKF, lambda plant: nc.ParticleFilter(plant, 100)])
def test_the_state_of_another_estimator_is_refused(kind, log):
    y, u, _ = log
    one, other = kind(true), kind(rotor(0.9))
    _, state = one.run(y, u, state=one.initial_state())
    assert one.fingerprint != other.fingerprint
    with pytest.raises(nc.NloxError, match="another estimator"):
        other.run(y, u, state=state, u_prev=u[-1])


def test_numpy_gives_what_the_compiled_interpreter_does(estimator, log, monkeypatch):
    y, u, lab = log
    wanted = estimator.assess(y, u, **labs(estimator, lab))
    monkeypatch.setattr(program, "_interpreter", None)
    assert_same(estimator.assess(y, u, **labs(estimator, lab)), wanted, 1e-9)


@pytest.fixture(scope="module")
def long_runs():
    return nc.simulate(true, 8, 200, seed=5)


def alarms(result):
    return result.status & ~ROUTINE != 0


FAULTS = {
    "dead": ("y", lambda signal: np.nan, nc.Status.RECOVERING),
    "frozen": ("y", lambda signal: signal[0], nc.Status.SENSOR_STUCK),
    "in degrees": ("y", np.degrees, nc.Status.PLANT_CHANGED),
    "a code for an input": ("u", lambda signal: -9999, nc.Status.INPUT_REJECTED),
}


@pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_raises_the_same_bit_on_every_kind(estimator, long_runs, fault):
    (group, change, bit), run = FAULTS[fault], long_runs[0]
    signals = {"y": run.y.copy(), "u": run.u.copy()}
    assert not alarms(estimator.assess(**signals))[30:].any()
    signals[group][100:, 0] = change(signals[group][100:, 0])
    found = estimator.assess(**signals)
    assert alarms(found)[125:].all()
    assert (found.by_signal["angle" if group == "y" else "torque"][125:] & bit).any()


@pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
def test_every_kind_is_calibrated_for_a_noisier_sensor(estimator, long_runs, tmp_path):
    rng, names = np.random.default_rng(0), {"y_names": true.y_names, "u_names": true.u_names}
    runs = [
        nc.Trajectory(
            r.y + 0.03 * rng.normal(size=r.y.shape), r.u, r.x, r.dt, x_names=true.x_names, **names
        )
        for r in long_runs
    ]
    y, u, x = (np.array([getattr(run, key) for run in runs[5:]]) for key in "yux")
    before = estimator.assess(y, u)
    estimator.calibrated(runs[:5]).save(tmp_path / "calibrated.nlox")
    found = (calibrated := nc.load(tmp_path / "calibrated.nlox")).assess(y, u)
    assert type(calibrated) is type(estimator) and calibrated.lab_delay == estimator.lab_delay
    # A reading that a filter passes over is an alarm, and its `outlier_limit` is the user's.
    misfits = [np.mean(each.status & nc.Status.PLANT_CHANGED > 0) for each in (before, found)]
    assert misfits[1] < 0.02 and misfits[1] <= misfits[0]
    inside = np.abs(estimator.signals.x.difference(found.x_hat, x)) < found.upper - found.x_hat
    assert inside.mean() > 0.8
    assert_same(estimator.assess(y, u), before, 0)
