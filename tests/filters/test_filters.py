"""What holds for the EKF, the UKF and MHE alike."""

import dataclasses
import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

import nlox_ctrl as nc
from plant_models import cstr, duffing, van_der_pol
from tests.filters import linear


@pytest.fixture(params=[nc.EKF, nc.UKF, nc.MHE], scope="module")
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def estimator(kind):
    return kind(linear.plant, **linear.SETTINGS)


@pytest.fixture(scope="module")
def run():
    return nc.simulate(linear.plant, 1, 70)[0]


def stepped(estimator, y, u):
    state, u_prev = estimator.initial_state(), None
    for measured, applied in zip(y, u, strict=True):
        x_hat, state = estimator.step(state, measured, u_prev)
        u_prev = applied
        yield x_hat, state


def test_agrees_with_the_kalman_filter_on_a_linear_plant(estimator, run):
    assert_allclose(estimator.run(run.y, run.u), linear.kalman(run.y, run.u), atol=1e-9)


def test_agrees_with_the_kalman_filter_in_continuous_time(kind, run):
    rates = linalg.logm(linear.A)
    plant = nc.Plant(
        states=linear.plant.states,
        inputs=linear.plant.inputs,
        outputs=linear.plant.outputs,
        dynamics=lambda x, u, p: ca.DM(rates) @ x[:] + ca.DM(linear.B) @ u[:],
        measure=linear.plant.h,
        dt=1.0,
    )
    a, b, *_ = signal.cont2discrete((rates, linear.B, linear.C, 0), 1.0)
    estimates = kind(plant, **linear.SETTINGS).run(run.y, run.u)
    assert_allclose(estimates, linear.kalman(run.y, run.u, a, b), atol=2e-4)


def test_gaps_and_slow_sensors_leave_the_other_sensors_in_use(estimator, run):
    y = run.y.copy()
    y[0], y[20:25], y[30, 0] = np.nan, np.nan, np.inf
    y[np.arange(len(y)) % 4 > 0, 1] = np.nan
    assert_allclose(estimator.run(y, run.u), linear.kalman(y, run.u), atol=1e-9)


def test_a_missing_input_holds_its_last_value_and_sets_the_status(estimator, run):
    gaps, held = run.u.copy(), run.u.copy()
    gaps[0, 0], held[0, 0] = np.nan, 0.5
    gaps[10:14, 1], held[10:14, 1] = np.nan, run.u[9, 1]
    assert_allclose(estimator.run(run.y, gaps), linear.kalman(run.y, held), atol=1e-9)
    statuses = estimator.assess(run.y, gaps).status
    assert np.flatnonzero(statuses & nc.Status.INPUT_MISSING).tolist() == [1, 11, 12, 13, 14]
    assert statuses[1] == nc.Status.INPUT_MISSING


def test_step_is_pure_and_agrees_with_run_and_batches(estimator, run):
    estimates, states = zip(*stepped(estimator, run.y, run.u), strict=True)
    batch = estimator.run(np.array([-run.y, run.y]), np.array([run.u, run.u]))
    assert_allclose(batch[1], estimates, atol=1e-12)
    kept = states[4].copy()
    assert_array_equal(estimator.step(states[4], run.y[5], run.u[4])[0], estimates[5])
    assert_array_equal(states[4], kept)


def test_whole_numbers_and_strided_arrays_are_read_as_they_are(estimator):
    y, u = np.arange(240).reshape(2, 120).T[::2] % 5, np.ones((60, 2), dtype=int)
    assert_allclose(estimator.run(y, u), linear.kalman(y, u), atol=1e-9)


def test_an_estimate_uses_y_up_to_now_and_earlier_inputs_alone(estimator, run):
    plain, y, u = estimator.run(run.y, run.u), run.y.copy(), run.u.copy()
    y[20] += 1
    u[20] += 1
    assert np.flatnonzero((estimator.run(y, run.u) != plain).any(axis=1))[0] == 20
    assert np.flatnonzero((estimator.run(run.y, u) != plain).any(axis=1))[0] == 21


def test_the_first_guess_is_used(kind):
    guessed = kind(duffing.plant, first_guess={"velocity": 0.7}, guess_error=0.1)
    found, state = guessed.assess_step(guessed.initial_state(), [np.nan])
    assert found.x_hat[1] == 0.7
    assert_allclose(guessed.covariance(state), 0.01 * np.eye(2))
    assert found.status == nc.Status.MEASUREMENT_MISSING


def test_without_a_guess_the_prior_is_the_plants_initial_distribution(kind):
    unguessed = kind(cstr.plant)
    x_hat, state = unguessed.step(unguessed.initial_state(), [np.nan])
    spread = np.array([0.4, 25]) / np.sqrt(12)
    assert (np.abs(x_hat - [0.8, 312.5]) < 0.15 * spread).all()
    assert_allclose(np.sqrt(np.diag(unguessed.covariance(state))), spread, rtol=0.1)


def test_a_plant_with_no_inputs_and_no_noise(kind):
    run = nc.simulate(van_der_pol.plant, 1, 100)[0]
    exact = kind(van_der_pol.plant, measurement_noise=0)
    assert_allclose(exact.run(run.y)[50:], run.x[50:], atol=1e-3)


def test_a_plant_with_no_outputs_is_simulated(kind):
    plant = nc.Plant(
        states=[nc.State("x", 1.0)],
        inputs=[nc.Input("u", (0, 1))],
        dynamics=lambda x, u, p: [u.u - x.x],
        dt=0.1,
    )
    estimates = kind(plant).run(None, np.zeros((20, 1)))
    assert_allclose(estimates[:, 0], np.exp(-0.1 * np.arange(20)), atol=1e-5)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_plant_made_of_mx_functions(kind, discrete):
    x, u, p = ca.MX.sym("x", 2), ca.MX.sym("u"), ca.MX.sym("p", 0)
    grid = np.linspace(-9, 9, 19)
    table = ca.interpolant("table", "bspline", [grid], np.tanh(grid))
    rate = ca.vertcat(x[1], u - table(x[0]) - x[0] - x[1])
    plant = nc.Plant(
        states=[nc.State("a", (-1, 1)), nc.State("b", (-1, 1))],
        inputs=[nc.Input("u", (-1, 1))],
        outputs=["a"],
        dynamics=ca.Function("f", [x, u, p], [x + 0.2 * rate if discrete else rate]),
        discrete=discrete,
        dt=0.2,
    )
    run = nc.simulate(plant, 1, 40)[0]
    assert_allclose(kind(plant).run(run.y, run.u)[20:], run.x[20:], atol=1e-3)


def test_signals_of_very_different_sizes(kind, run):
    scale = np.array([1e5, 1.0, 1e-6])
    plant = nc.Plant(
        states=[nc.State(name, (-s, s)) for name, s in zip("abc", scale, strict=True)],
        inputs=linear.plant.inputs,
        outputs=linear.plant.outputs,
        dynamics=lambda x, u, p: ca.DM(scale) * linear.plant.f(x[:] / ca.DM(scale), u[:], []),
        measure=lambda x, p: linear.plant.h(x[:] / ca.DM(scale), []),
        discrete=True,
        dt=1.0,
    )
    scaled = {k: v if k == "measurement_noise" else v * scale for k, v in linear.SETTINGS.items()}
    estimates = kind(plant, **scaled).run(run.y, run.u)
    assert_allclose(estimates / scale, linear.kalman(run.y, run.u), atol=1e-8)


def test_estimates_stay_within_bounds(kind):
    run = nc.simulate(cstr.plant, 1, 30)[0]
    estimates = kind(cstr.plant).run(run.y - np.minimum(15 * run.t / run.dt, 100)[:, None], run.u)
    assert (estimates >= [0, 250]).all()
    assert (estimates <= [2, 600]).all()
    assert estimates[:, 1].min() == pytest.approx(250)


def test_divergence_is_announced_and_recovered_from(kind):
    def dynamics(x, u, _):
        return [x.velocity, u.force**21 - 0.3 * x.velocity - x.position - x.position**3]

    parts = {key: getattr(duffing.plant, key) for key in ("states", "inputs", "dt")}
    plant = nc.Plant(outputs=["position"], dynamics=dynamics, **parts)
    run = nc.simulate(plant, 1, 120)[0]
    # This input is possible, and its effect is huge.
    u = run.u.copy()
    u[20:30] = 2
    settings = {"process_noise": 0.003, "measurement_noise": 0.003}
    with pytest.warns(nc.NloxWarning, match="diverged"):
        estimates = kind(plant, **settings).run(run.y, u)
    assert np.isfinite(estimates).all()
    assert_allclose(estimates[-20:], run.x[-20:], atol=1e-2)


def test_a_spike_is_rejected_and_flagged_but_a_real_step_is_accepted(estimator, run):
    guarded, y, gap = dataclasses.replace(estimator, outlier_limit=5), run.y.copy(), run.y.copy()
    y[20, 0], gap[20, 0] = 30, np.nan
    estimates, _ = zip(*stepped(guarded, y, run.u), strict=True)
    assert_allclose(estimates, linear.kalman(gap, run.u), atol=1e-9)
    assert guarded.assess(y, run.u).status[20] == nc.Status.MEASUREMENT_REJECTED
    y[40:, 0] += 5
    rejected = guarded.assess(y, run.u).by_signal["sum"] & nc.Status.MEASUREMENT_REJECTED
    assert all(rejected[40:42])
    assert not any(rejected[46:])


def test_uncertain_parameters_are_found(kind):
    truth = {"damping": 0.36, "stiffness": 0.8}
    run = nc.simulate(duffing.plant.variant(parameters=truth), 1, 300)[0]
    adaptive = kind(duffing.uncertain, estimate_parameters=True)
    *_, (x_hat, state) = stepped(adaptive, run.y, run.u)
    assert adaptive.parameters(state) == pytest.approx(truth, rel=0.01)
    assert_allclose(x_hat, run.x[-1], atol=1e-3)


def test_threads_can_share_it(estimator, run):
    signals = [k * run.y for k in range(8)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(estimator.run, signals, [run.u] * 8))
    assert_allclose(found, [linear.kalman(y, run.u) for y in signals], atol=1e-8)


def test_it_can_be_sent_to_another_process(estimator, run):
    copy = pickle.loads(pickle.dumps(estimator))
    assert_array_equal(copy.run(run.y, run.u), estimator.run(run.y, run.u))


@pytest.mark.parametrize("kind", [nc.EKF, nc.UKF])
def test_the_covariance_stays_positive_definite_for_100_000_steps(kind):
    estimator = kind(duffing.plant, process_noise=0, measurement_noise=0)
    force = np.repeat(np.random.default_rng(0).uniform(-1, 1, 2000), 50)
    y = np.where(np.arange(force.size) % 7, force / 2, np.nan)
    found, state = estimator.assess(y, force, state=estimator.initial_state())
    assert not (found.status & nc.Status.WARMING_UP).any()
    covariance = estimator.covariance(state)
    assert_array_equal(covariance, covariance.T)
    assert np.linalg.eigvalsh(covariance).min() > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"process_noise": [1, 2, 3]}, "one for each of"),
        ({"process_noise": np.eye(3)}, "2 by 2 matrix"),
        ({"measurement_noise": -1}, "negative"),
        ({"guess_error": np.nan}, "finite"),
        ({"first_guess": {"C_a": 1}}, "Did you mean 'C_A'"),
        ({"first_guess": [1, 0]}, "outside its bounds"),
        ({"estimate_parameters": True}, "parameter with bounds"),
        ({"outlier_limit": 0}, "above zero"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.EKF(cstr.plant, **settings)


def test_unknown_options_and_bad_arguments_are_refused(kind, estimator, run):
    with pytest.raises(TypeError, match="proces_noise"):
        kind(linear.plant, proces_noise=1)
    with pytest.raises(nc.NloxError, match="needs an nc"):
        kind("cstr")
    with pytest.raises(nc.NloxError, match="transposed"):
        estimator.run(run.y.T, run.u)
    with pytest.raises(nc.NloxError, match="initial_state"):
        estimator.step(np.zeros(3), run.y[0], run.u[0])
