"""A filter's bands, its file, and setting its mean and covariance."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import nlox_ctrl as nc
from nlox_ctrl.filters import storage
from nlox_ctrl.tape import symbolic
from plant_models import duffing
from tests.core.test_storage import rewrite
from tests.filters import linear, plants
from tests.filters.test_filters import stepped

kinds = pytest.mark.parametrize("kind", [nc.EKF, nc.UKF, nc.MHE])


@pytest.fixture(scope="module")
def run():
    return nc.simulate(linear.plant, 1, 70)[0]


@kinds
def test_the_bands_are_the_normal_quantiles_of_the_covariance(kind, run):
    estimator, y = kind(linear.plant, band_factor={"b": 2}, **linear.SETTINGS), run.y.copy()
    y[7, 1] = np.nan
    result = estimator.assess(y, run.u, level=0.8)
    states = [state for _, state in stepped(estimator, y, run.u)]
    deviations = np.sqrt([estimator.covariance(state).diagonal() for state in states]) * [1, 2, 1]
    expected = stats.norm.interval(0.8, linear.kalman(y, run.u), deviations)
    assert_allclose([result.lower, result.upper], expected, atol=1e-9)
    assert result.status.tolist() == [2 * (k == 7) for k in range(70)]
    one, after = estimator.assess_step(states[6], y[7], run.u[6], level=0.8)
    assert_allclose([one.upper, one.x_hat], [result.upper[7], result.x_hat[7]])
    assert one.status == nc.Status.MEASUREMENT_MISSING and (after == states[7]).all()
    assert estimator.assess([y, y], [run.u, run.u]).lower.shape == (2, 70, 3)


def test_tuning_makes_the_bands_hold_their_share():
    runs = nc.simulate(duffing.plant.variant(noise={"position": 0.05}), 20, 200)
    tuned = nc.tune(nc.EKF, duffing.plant, runs[:10], trials=1, measurement_noise=0.01)

    def share(estimator):
        found = estimator.assess([r.y for r in runs[10:]], [r.u for r in runs[10:]])
        x = np.array([r.x for r in runs[10:]])
        return np.mean((found.lower < x) & (x < found.upper), axis=(0, 1))

    assert_allclose(share(tuned), 0.9, atol=0.06)
    assert min(tuned.band_factor.values()) > 1.5


@kinds
def test_a_set_estimate_is_where_the_filter_goes_on_from(kind, run):
    estimator, guess = kind(linear.plant, **linear.SETTINGS), linear.SETTINGS["first_guess"]
    variances = np.square(linear.SETTINGS["guess_error"])
    *_, (_, running) = stepped(estimator, -run.y[:20], run.u[:20])
    state, y = estimator.with_estimate(running, guess, np.diag(variances)), run.y[:30].copy()
    y[0] = np.nan
    for k, expected in enumerate(linear.kalman(y, run.u[:30])[1:], start=1):
        x_hat, state = estimator.step(state, y[k], run.u[k - 1])
        assert_allclose(x_hat, expected, atol=1e-9)

    other = dataclasses.replace(estimator, first_guess=0, guess_error=9)
    cold = other.with_estimate(other.initial_state(), guess, variances)
    assert_allclose(other.step(cold, run.y[0])[0], linear.kalman(run.y, run.u)[0])
    assert_array_equal(*(estimator.covariance(s) for s in (running, other.with_estimate(running))))


def test_parameters_are_set_by_name_and_dead_times_stay_hidden():
    ekf = nc.EKF(plants.AWKWARD["room"], estimate_parameters=True)
    state = ekf.with_estimate(ekf.initial_state(), {"loss": 0.105}, [4, 1, 1e-4])
    assert ekf.parameters(state) == {"loss": 0.105}
    assert_array_equal(ekf.covariance(state), np.diag([4, 1, 1e-4]))
    assert ekf.parameters(ekf.with_estimate(state, [20, 21])) == {"loss": 0.105}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mean": [1, 2, 3]}, "one for each of"),
        ({"mean": np.array(np.nan)}, "finite"),
        ({"mean": {"uper": 1}}, "Did you mean 'upper'"),
        ({"mean": [-1, 0]}, "outside its bounds"),
        ({"covariance": np.eye(3)}, "2 by 2"),
        ({"covariance": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        ({"covariance": [-1e-20, 1]}, "negative eigenvalue"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
    ],
)
def test_a_wrong_estimate_is_refused(given, message):
    ekf = nc.EKF(plants.AWKWARD["empty tank"])
    with pytest.raises(nc.NloxError, match=message):
        ekf.with_estimate(ekf.initial_state(), **given)


@pytest.mark.parametrize(
    ("kind", "name", "settings"),
    [
        *((nc.EKF, name, {}) for name in plants.AWKWARD),
        (nc.UKF, "room", {"alpha": np.float32(0.5), "estimate_parameters": 1, "outlier_limit": 3}),
        (nc.MHE, "angle", {"horizon": np.int64(3), "first_guess": {"turn": 1}, "band_factor": 2}),
    ],
)
def test_a_loaded_filter_is_the_saved_one(kind, name, settings, tmp_path):
    saved, run = kind(plants.AWKWARD[name], **settings), nc.simulate(plants.AWKWARD[name], 1, 30)[0]
    saved.info["site"] = "north"
    saved.save(tmp_path / "f.nlox")
    loaded = nc.load(tmp_path / "f.nlox")
    assert type(loaded) is kind
    for key in ("dt", "units", "x_names", "y_names", "u_names", "info", "outlier_limit"):
        assert getattr(loaded, key) == getattr(saved, key)
    results = (dataclasses.astuple(f.assess(run.y, run.u))[:4] for f in (loaded, saved))
    for found, expected in zip(*results, strict=True):
        assert_allclose(found, expected, rtol=1e-9)
    retuned = (dataclasses.replace(f, measurement_noise=0.5) for f in (loaded, saved))
    assert_allclose(*(f.run(run.y, run.u) for f in retuned), rtol=1e-9)


@pytest.fixture
def saved(tmp_path):
    nc.MHE(linear.plant, horizon=2).save(tmp_path / "f.nlox")
    return tmp_path / "f.nlox"


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        ("model.method", "eval", "damaged"),
        ("model.horizon", 10**9, "horizon"),
        ("model.horizon", None, "horizon"),
        ("model.process_noise", -np.ones(3), "negative"),
        ("model.process_noise", np.ones(4), "damaged"),
        ("model.step.operations.0", "printme", "unknown operation 'printme'"),
        ("model.step.sizes.0", 10**12, "equations are over"),
        ("model.step.sizes.0", 30, "do not match"),
        ("model.step.results", np.array([0, 1, 1e6]), "does not exist"),
        ("model.step.results", np.array([0, 1, -1.0]), "does not exist"),
        ("model.measure.blocks.0", np.array([[1, 0, np.inf]]), "does not exist"),
        ("model.measure.blocks.0", np.ones((2, 2)), "damaged"),
        ("model.plant.covariance", np.eye(2), "covariance of its plant"),
        ("model.plant.covariance", np.ones((3, 3)) * 2 - np.eye(3), "negative eigenvalue"),
        ("model.plant.sizes", np.zeros(3), "range"),
        ("model.plant.lower", np.full(3, np.inf), "outside its bounds"),
        ("model.plant.x.names", ["a", "a", "b"], "appears 2 times"),
    ],
)
def test_an_edited_file_is_refused_with_the_reason(saved, where, value, message):
    rewrite(saved, where, value)
    with pytest.raises(nc.NloxError, match=message):
        nc.load(saved)


@pytest.mark.parametrize(
    ("module", "limit"), [(symbolic, "MAX_OPERATIONS"), (storage, "MAX_JACOBIAN_OPERATIONS")]
)
def test_what_is_too_large_to_load_is_not_saved_either(saved, monkeypatch, module, limit):
    loaded, before = nc.load(saved), saved.read_bytes()
    monkeypatch.setattr(module, limit, 10)
    with pytest.raises(nc.NloxError, match="over 10 operations"):
        nc.load(saved)
    with pytest.raises(nc.NloxError, match=r"cannot be saved.* 10 operations"):
        loaded.save(saved)
    assert saved.read_bytes() == before


def test_a_subclass_is_not_saved_as_what_it_is_not(tmp_path):
    class EKF(nc.UKF):
        pass

    with pytest.raises(nc.NloxError, match="your own class"):
        EKF(linear.plant).save(tmp_path / "f.nlox")


def test_a_filter_does_not_pass_for_a_learned_observer(saved):
    with pytest.raises(nc.NloxError, match="start must be an Observer"):
        nc.train(nc.Trajectory(y=np.arange(200.0), x=np.arange(200.0)), start=nc.load(saved))


def test_equations_that_are_not_plain_arithmetic_are_named(tmp_path):
    x, u = ca.MX.sym("x"), ca.MX.sym("u")
    flow = ca.integrator("flow", "cvodes", {"x": x, "p": u, "ode": u - x}, 0, 1)
    plant = nc.Plant(
        states=[nc.State("x", (0, 1))],
        inputs=[nc.Input("u", (0, 1))],
        outputs=["x"],
        dynamics=ca.Function("f", [x, u], [flow(x0=x, p=u)["xf"]]),
        discrete=True,
        dt=1.0,
    )
    ekf = nc.EKF(plant)
    for export in (lambda f, path: f.save(path), nc.to_onnx, nc.to_c):
        with pytest.raises(nc.NloxError, match=r"integrator|Cvodes"):
            export(ekf, tmp_path / "f")
    assert not list(tmp_path.iterdir())
