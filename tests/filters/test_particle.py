import dataclasses
import zipfile
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import nlox_ctrl as nc
from nlox_ctrl.core import circle
from nlox_ctrl.filters.particle_sampler import vectorised
from plant_models import batch_reactor, growth, pendulum
from tests.filters import linear

STORED = Path(__file__).parents[1] / "compatibility/format_2"


def scalar_plant(state, output="x", dynamics=lambda x, u, p: [x.x], **more):
    return nc.Plant(
        states=[state], outputs=[output], dynamics=dynamics, discrete=True, dt=1.0, **more
    )


def stepped(estimator, y, u):
    state, estimates = estimator.initial_state(), []
    for k, measured in enumerate(y):
        x_hat, state = estimator.step(state, measured, u[k - 1] if k else None)
        estimates.append(x_hat)
    return np.array(estimates), state


@pytest.fixture(scope="module")
def gappy():
    run = nc.simulate(linear.plant, 1, 40, seed=3)[0]
    y = run.y.copy()
    y[10:14], y[20:30, 0] = np.nan, np.nan
    return y, run.u


def test_it_is_the_kalman_filter_on_a_linear_plant(gappy):
    found = nc.ParticleFilter(linear.plant, 20_000, **linear.SETTINGS).assess(*gappy)
    exact = nc.EKF(linear.plant, **linear.SETTINGS).assess(*gappy)
    half = exact.upper - exact.x_hat
    assert (np.abs(found.x_hat - linear.kalman(*gappy)) / half).max() < 0.05
    assert_allclose(found.upper - found.lower, 2 * half, rtol=0.06)
    assert_array_equal(found.status, exact.status)


def test_a_sharp_sensor_does_not_collapse_the_particles(gappy):
    # One particle in a million would fit the first reading.
    settings = linear.SETTINGS | {"measurement_noise": 1e-3}
    y, u = gappy[0][:1], gappy[1][:1]
    particles, kalman = (make(linear.plant, **settings) for make in (nc.ParticleFilter, nc.EKF))
    (found, state), (exact, exact_state) = stepped(particles, y, u), stepped(kalman, y, u)
    covariance = kalman.covariance(exact_state)
    assert (np.abs(found - exact) < 0.15 * np.sqrt(covariance.diagonal())).all()
    spreads = map(np.linalg.eigvalsh, (particles.covariance(state), covariance))
    assert_allclose(*spreads, rtol=0.2)


def test_it_is_the_grid_filter_on_the_growth_model():
    run = nc.simulate(growth.plant, 1, 30, inputs=growth.paper_inputs)[0]
    grid, exact = np.linspace(-35, 35, 701), []
    density = stats.norm.pdf(grid, 0, 2)
    for y, u in zip(run.y[:, 0], run.u[:, 0], strict=True):
        density *= stats.norm.pdf(y, grid**2 / 20)
        exact.append(density @ grid / density.sum())
        moved = grid / 2 + 25 * grid / (1 + grid**2) + 8 * u
        density = np.exp(-((grid[:, None] - moved) ** 2) / 20) @ density
    found = nc.ParticleFilter(growth.plant).run(run.y, run.u)[:, 0]
    assert np.sqrt(np.mean((found - exact) ** 2)) < 0.05 * np.std(exact - run.x[:, 0])


@pytest.mark.parametrize("readings", [[0.3, 1.7, 0.5, -1.5, 0.2], [-0.8, -0.9, 1.9]])
def test_a_sensors_noise_function_gives_its_own_likelihood(readings):
    plant = scalar_plant(nc.State("x", (-1, 1)), nc.Output("x", noise=pendulum.clutter))
    grid = np.linspace(-1, 1, 401)
    each = stats.norm.pdf(np.c_[readings], grid, pendulum.SENSOR_NOISE) + 1 / 4
    exact = each.cumprod(axis=0) @ grid / each.cumprod(axis=0).sum(axis=1)
    assert_allclose(nc.ParticleFilter(plant).run(readings)[:, 0], exact, atol=0.025)


def test_noise_functions_of_states_and_inputs_keep_their_shape():
    def jumps(rng, clean):
        return rng.exponential(1.0, clean.shape)

    plant = scalar_plant(
        nc.State("x", 0.0, noise=jumps),
        dynamics=lambda x, u, p: [u.push],
        inputs=[nc.Input("push", (-1, 1), disturbance=jumps)],
    )
    found = nc.ParticleFilter(plant, 20_000).assess([np.nan] * 2, [0.5] * 2)
    exact = stats.gamma(2, 0.5)
    assert_allclose(found.x_hat[1], exact.mean(), rtol=0.02)
    assert_allclose([found.lower[1, 0], found.upper[1, 0]], exact.interval(0.9), rtol=0.03)


def test_an_angle_is_averaged_across_its_seam():
    state = nc.State("x", (-180, 180), period=360)
    plant = scalar_plant(state, nc.Output("x", noise=20.0))
    found = nc.ParticleFilter(plant).assess([170, -160, 175, -177])
    assert np.abs(circle.difference(found.x_hat[:, 0], [170, 185, 181.7, 182], 360)).max() < 1.5
    assert ((found.x_hat >= -180) & (found.x_hat < 180)).all()
    assert_allclose((found.upper - found.lower)[-1], 2 * 1.645 * 10, rtol=0.1)


def test_it_stays_within_bounds_from_the_reactors_poor_guess():
    reactor = batch_reactor.plant
    x = np.array([[3 / (1 + 0.096 * k), 2.5 - 1.5 / (1 + 0.096 * k)] for k in range(60)])
    y = x.sum(axis=1) + np.random.default_rng(0).normal(0, 0.1, 60)
    found = nc.ParticleFilter(reactor, 3000, first_guess=[0.1, 4.5], guess_error=6).assess(y)
    assert found.lower.min() >= 0
    assert_allclose(found.x_hat[-1], x[-1], atol=0.05)


def test_it_finds_a_parameter_behind_a_dead_time():
    plant = scalar_plant(
        nc.State("x", (-1, 1)),
        nc.Output("x", noise=0.02, delay=1.0),
        lambda x, u, p: [0.7 * x.x + p.gain * u.push],
        inputs=[nc.Input("push", (-1, 1), delay=2.0)],
        parameters=[nc.Parameter("gain", 1.0, bounds=(0.5, 2.0))],
    )
    run = nc.simulate(plant.variant(parameters={"gain": 1.7}), 1, 40)[0]
    particles = nc.ParticleFilter(plant, 3000)
    x_hat, state = stepped(particles, run.y, run.u)
    assert particles.parameters(state) == {"gain": pytest.approx(1.7, abs=0.02)}
    assert particles.covariance(state).shape == (2, 2)
    assert_allclose(x_hat[20:], run.x[20:], atol=0.05)


def test_a_step_is_pure_and_a_run_is_its_steps(gappy):
    y, u = gappy[0], gappy[1].copy()
    u[5, 0] = np.nan
    particles = nc.ParticleFilter(linear.plant, 200, 4)
    x_hat, state = stepped(particles, y, u)
    assert_array_equal(particles.run([y, y], [u, u]), [x_hat, x_hat])
    before = state.copy()
    once, again = (particles.assess_step(state, y[0], u[0]) for _ in range(2))
    assert_array_equal(once[1], again[1])
    assert_array_equal(state, before)
    assert particles.assess(y, u).status[6] == nc.Status.INPUT_MISSING
    u[5, 0] = u[4, 0]
    assert_array_equal(particles.run(y, u), x_hat)
    assert not np.array_equal(dataclasses.replace(particles, seed=5).run(y, u), x_hat)


def test_it_passes_over_a_spike_and_follows_a_lasting_step():
    plant = scalar_plant(nc.State("x", (-1, 1)), nc.Output("x", noise=0.01))
    y = np.repeat([0.2, -9999, 0.2, -0.7], [10, 1, 9, 10])
    with pytest.warns(nc.NloxWarning, match="lost the state"):
        found = nc.ParticleFilter(plant, 1000).assess(y)
    assert_allclose(found.x_hat[:22], 0.2, atol=0.01)
    assert_allclose(found.x_hat[22:], -0.7, atol=0.01)
    assert_array_equal(np.flatnonzero(found.status == nc.Status.MEASUREMENT_REJECTED), [10, 20, 21])
    assert_array_equal(np.flatnonzero(found.status & nc.Status.WARMING_UP), [22])


def test_particles_that_diverge_are_dropped_and_then_it_starts_again():
    plant = scalar_plant(nc.State("x", (1, 4)), dynamics=lambda x, u, p: [ca.sqrt(x.x)])
    partly = nc.ParticleFilter(plant, first_guess=0, guess_error=1).run([np.nan] * 2)
    assert partly[1, 0] == pytest.approx(stats.halfnorm.expect(np.sqrt), abs=0.02)
    with pytest.warns(nc.NloxWarning, match="lost the state"):
        found = nc.ParticleFilter(plant, 100, first_guess=-5, guess_error=0.1).assess([np.nan] * 2)
    assert found.status[1] & nc.Status.WARMING_UP
    assert np.isfinite(found.x_hat).all()


def test_numpy_computes_what_casadi_does():
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    unary = [ca.exp, ca.log, ca.sqrt, ca.sin, ca.cos, ca.tan, ca.tanh, ca.fabs, ca.sign]
    results = [f(a) for f in unary] + [-a, a * a, 1 / a, 2 * a, a + b, a - b, a * b, a / b, a**b]
    results += [a**1.5, ca.fmin(ca.log(a), b), ca.fmax(ca.log(a), b), b, 3]
    values = np.random.default_rng(0).normal(size=5001)
    for extra in ([], [ca.if_else(a > 0, a, b)]):
        function = ca.Function("f", [a, b], [ca.vertcat(*results, *extra)])
        with np.errstate(all="ignore"):
            found = vectorised(function, len(values))([values, 0.7])
        assert_allclose(found, function(values[None], 0.7).full(), rtol=1e-12)


@pytest.fixture(scope="module")
def cluttered():
    plant = pendulum.cluttered.variant(parameters={"g": (9.0, 10.5)})
    return nc.ParticleFilter(plant, 500, 2), nc.simulate(plant, 1, 30)[0]


def test_its_file_gives_the_same_estimates(cluttered, tmp_path):
    particles, run = cluttered
    particles.save(tmp_path / "p.nlox")
    loaded = nc.load(tmp_path / "p.nlox")
    assert_allclose(loaded.run(run.y), particles.run(run.y), atol=1e-9)
    assert (loaded.units, loaded.fingerprint) == (particles.units, particles.fingerprint)
    comparison = nc.compare({"file": tmp_path / "p.nlox", "own": particles}, run)
    assert comparison["file"].score.rsse == pytest.approx(comparison["own"].score.rsse)


def test_a_file_that_asks_for_too_many_particles_is_refused(cluttered, tmp_path):
    cluttered[0].save(tmp_path / "p.nlox")
    with zipfile.ZipFile(tmp_path / "p.nlox") as old, zipfile.ZipFile(tmp_path / "q", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'cles": 500', b'cles": 50000000000'))
    with pytest.raises(nc.NloxError, match=r"damaged.*at most"):
        nc.load(tmp_path / "q")


def test_the_stored_file_still_opens():
    # numpy may change how it draws, so the estimates are held to their own spread alone.
    loaded = nc.load(STORED / "particles.nlox")
    with np.load(STORED / "particles.npz") as kept:
        assert (np.abs(loaded.run(kept["y"]) - kept["x_hat"]) < 0.25 * kept["half"]).all()
    assert list(loaded.parameters(loaded.initial_state())) == ["g"]


@pytest.mark.parametrize("export", ["to_c", "to_onnx", "to_fmu", "to_casadi"])
def test_the_exports_refuse_it(cluttered, tmp_path, export):
    with pytest.raises(nc.NloxError, match="particle filter cannot be exported"):
        getattr(nc, export)(cluttered[0], tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"plant": "cstr"}, "nc.Plant"),
        ({"particles": 2.5}, "particles"),
        ({"particles": 10**9}, "at most"),
        ({"seed": -1}, "seed"),
        ({"process_noise": {"d": 1}}, "'d'"),
        ({"measurement_noise": -1}, "negative"),
        ({"first_guess": [1, 2]}, "first_guess"),
        ({"outlier_limit": None}, "outlier_limit"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.ParticleFilter(**{"plant": linear.plant, "particles": 50} | settings)


def test_a_damaged_state_does_not_pass_in_silence(gappy):
    particles = nc.ParticleFilter(linear.plant, 50)
    state = stepped(particles, gappy[0][:2], gappy[1])[1]
    for damaged in (state[1:], state * np.nan):
        with pytest.raises(nc.NloxError, match="initial_state"):
            particles.step(damaged, [0, 0], [0, 0])
    # Its weights no longer sum to 1.
    state[10:20] *= 2
    with pytest.warns(nc.NloxWarning, match="lost the state"):
        x_hat, _ = particles.step(state, [0, 0], [0, 0])
    np.testing.assert_array_equal(x_hat, particles.step(particles.initial_state(), [0, 0])[0])
