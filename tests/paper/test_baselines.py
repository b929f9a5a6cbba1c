import copy
import dataclasses

import casadi as ca
import numpy as np
import pytest
from scipy import integrate, linalg

import nlox_ctrl as nc
from plant_models import bioreactor, bioreactor_kkl, williams_otto
from plant_models.bioreactor_kkl import transform

F = np.array([[-0.5, 1.0], [-2.0, -0.3]])
LINEAR = nc.Plant(
    states=[nc.State("a", initial=(0.5, 1.0)), nc.State("b", initial=(-1.0, 1.0))],
    inputs=[nc.Input("u", bounds=(-1, 1))],
    outputs=["a", "b"],
    dynamics=lambda x, u, p: [-0.5 * x.a + x.b, -2 * x.a - 0.3 * x.b + u.u],
    dt=0.1,
)
KKL = (bioreactor.plant, transform, bioreactor_kkl.A, bioreactor_kkl.B)
BOX = [(0.02, 0.15), (0.005, 0.11)]
BUILDERS = {
    "ekf": lambda **given: nc.RiccatiEKF(bioreactor.plant, [100, 1], 0.1, **given),
    "smo": lambda **given: nc.SlidingMode(bioreactor.plant, [2, 2], 1e-4, **given),
    "kkl": lambda **given: nc.AnalyticKKL(*KKL, bounds=BOX, **given),
    "kkl_z": lambda **given: nc.AnalyticKKL(*KKL, bounds=BOX, form="z", **given),
}
each_observer = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


@pytest.fixture(scope="module")
def run():
    return nc.simulate(bioreactor.plant, 1, 200, seed=3, inputs=bioreactor.paper_inputs)[0]


def test_the_transform_has_the_reference_values():
    np.testing.assert_allclose(transform([0.06, 0.07]), [0.01665297082, 0.00912514356], atol=1e-11)


@pytest.mark.parametrize("x", [(0.06, 0.07), (0.01, 0.2), (0.15, 0.01)])
def test_the_transform_solves_its_partial_differential_equation(x):
    symbol, plant = ca.SX.sym("x", 2), bioreactor.plant
    slope = ca.Function("slope", [symbol], [ca.jacobian(transform(symbol), symbol)])(x)
    along_drift = (slope @ plant.f(x, 0, plant.nominal_parameters)).full().ravel()
    np.testing.assert_allclose(along_drift, [-3, -6] * transform(x) + x[0], atol=1e-9)


def test_the_transform_equals_the_integral_over_the_biomass():
    x1, total = 0.09, 0.11

    def integrand(s, pole):
        return ((total - x1) / (total - s) * s / x1) ** pole * (1 + s / (total - s))

    expected = [integrate.quad(integrand, 0, x1, args=(pole,))[0] for pole in (3, 6)]
    np.testing.assert_allclose(transform([x1, total - x1]), expected, rtol=1e-9)


@pytest.mark.parametrize("x", [[0.1], [-0.1, 0.2], [0, 0], [np.nan, 0.1]])
def test_the_transform_refuses_a_state_outside_its_domain(x):
    with pytest.raises(nc.NloxError, match="two concentrations"):
        transform(x)


def test_both_kkl_forms_forget_their_first_error_at_the_poles_rates(run):
    def drift(t, x):
        return np.array([1, -1]) * x.prod() / x.sum()

    truth = integrate.solve_ivp(drift, (0, 0.4), run.x[0], t_eval=run.t[:5], rtol=1e-10).y.T
    guess = run.x[0] * [1.01, 1.05]
    for form in "xz":
        x_hat = nc.AnalyticKKL(*KKL, form=form, first_guess=guess).run(truth[:, 0], np.zeros(5))
        errors = np.array([transform(a) - transform(b) for a, b in zip(x_hat, truth, strict=True)])
        expected = errors[0] * np.exp(np.outer(run.t[:5], [-3, -6]))
        np.testing.assert_allclose(errors, expected, atol=0.02 * np.abs(errors[0]).max())


def test_the_kkl_forms_agree_under_inputs(run):
    in_x, in_z = (nc.AnalyticKKL(*KKL, form=form, first_guess=run.x[0] * 1.01) for form in "xz")
    np.testing.assert_allclose(in_x.run(run.y, run.u)[50:], in_z.run(run.y, run.u)[50:], atol=1e-6)


@pytest.mark.parametrize("measured", [(True, True), (False, True)])
def test_the_riccati_equation_reaches_the_algebraic_solution(measured):
    q, r = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[0.05, 0.02], [0.02, 0.1]])
    ekf, kept = nc.RiccatiEKF(LINEAR, q, r), np.array(measured)
    state = ekf.initial_state()
    for _ in range(120):
        _, state = ekf.step(state, np.where(kept, 0.0, np.nan), 0.0)
    expected = linalg.solve_continuous_are(F.T, np.eye(2)[kept].T, q, r[kept][:, kept])
    np.testing.assert_allclose(ekf.covariance(state), expected, atol=1e-5)


def test_the_sliding_mode_observer_follows_its_equation():
    gain, y = np.array([[2.0, 0.5], [0.0, 1.0]]), np.array([0.3, -0.2])

    def slope(t, x):
        return F @ x + [0, 0.7] + gain @ (np.abs(y - x) * np.tanh((y - x) / 0.4))

    times = np.arange(11) * 0.1
    expected = integrate.solve_ivp(slope, (0, 1), [1, 1], t_eval=times, rtol=1e-9).y.T
    observer = nc.SlidingMode(LINEAR, gain, 0.4, first_guess=[1, 1])
    np.testing.assert_allclose(observer.run(np.tile(y, (11, 1)), [0.7] * 11), expected, atol=1e-4)


@each_observer
def test_it_starts_at_the_guess_and_converges(build, run):
    x_hat = build(first_guess={"x1": 0.05, "x2": 0.1}).run(run.y, run.u)
    np.testing.assert_array_equal(x_hat[0], [0.05, 0.1])
    np.testing.assert_allclose(x_hat[150:], run.x[150:], atol=2e-4)


@each_observer
def test_step_is_pure_and_equals_run(build, run):
    observer = build()
    state, estimates = observer.initial_state(), []
    for k in range(60):
        before = state.copy()
        x_hat, following = observer.step(state, run.y[k], run.u[k - 1])
        np.testing.assert_array_equal(state, before)
        state = following
        estimates.append(x_hat)
    np.testing.assert_array_equal(estimates, copy.deepcopy(observer).run(run.y, run.u)[:60])


@each_observer
def test_gaps_in_the_measurements_do_no_harm(build, run):
    y = np.where(np.arange(len(run))[:, None] % 3, np.nan, run.y)
    np.testing.assert_allclose(build(first_guess=run.x[0]).run(y, run.u), run.x, atol=1e-3)


@pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
@each_observer
def test_wild_measurements_give_finite_estimates(build, run, capfd):
    y = run.y[:20].copy()
    y[5], y[10] = 1e6, 1e200
    assert np.isfinite(build().run(y, run.u[:20])).all()
    assert not capfd.readouterr().err


def test_the_ekf_converges_on_the_stiff_reactor():
    (run,) = nc.simulate(williams_otto.plant, 1, 90, inputs=williams_otto.paper_inputs)
    x_hat = nc.RiccatiEKF(williams_otto.plant, 0.01, 1e-4).run(run.y, run.u)
    np.testing.assert_allclose(x_hat[70:], run.x[70:], atol=1e-3)


def test_the_grid_search_returns_the_best_point():
    runs = nc.simulate(LINEAR.variant(noise={"a": 0.2, "b": 0.2}), 2, 60)
    ekf, grid = nc.RiccatiEKF(LINEAR, R=0.004), (100.0, 1e-4, 1.0)
    candidates = {f"{q}": dataclasses.replace(ekf, Q=q) for q in grid}
    results = nc.compare(candidates, runs).results
    assert f"{ekf.tuned(runs, Q=grid).Q}" == min(results, key=lambda q: results[q].score.rsse)


DISCRETE = nc.Plant(
    states=[nc.State("a", initial=1.0)],
    outputs=["a"],
    dynamics=lambda x, u, p: [0.5 * x.a],
    dt=1,
    discrete=True,
)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nc.RiccatiEKF(DISCRETE), "continuous-time"),
        (lambda: nc.RiccatiEKF("bioreactor"), "needs an nc.Plant"),
        (lambda: nc.RiccatiEKF(LINEAR, R=0), "positive definite"),
        (lambda: nc.RiccatiEKF(LINEAR, Q=[1, -1]), "negative eigenvalue"),
        (lambda: nc.RiccatiEKF(LINEAR, Q=[1, 1, 1]), "2 by 2"),
        (lambda: nc.RiccatiEKF(LINEAR).tuned([], q=[1]), "Did you mean 'Q'"),
        (lambda: nc.RiccatiEKF(LINEAR).tuned([], Q=1), "list of values"),
        (lambda: nc.SlidingMode(bioreactor.plant, [[1, 2]]), "2 by 1"),
        (lambda: nc.SlidingMode(bioreactor.plant, [1, 2], 0), "epsilon"),
        (lambda: nc.SlidingMode(bioreactor.plant, [1, 2], first_guess=[-1, 1]), "outside"),
        (lambda: nc.AnalyticKKL(*KKL, form="y"), "Unknown form"),
        (lambda: nc.AnalyticKKL(*KKL[:2], [3, -6], [1, 1]), "Hurwitz"),
        (lambda: nc.AnalyticKKL(KKL[0], lambda x: x[0], [-3], [1]), "at least 2"),
        (lambda: nc.AnalyticKKL(*KKL, bounds=[(1, 0), (0, 1)]), "lower, upper"),
    ],
)
def test_bad_settings_are_refused(build, message):
    with pytest.raises(nc.NloxError, match=message):
        build()
