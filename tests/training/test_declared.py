"""Learned observers of angles, of bounded states, and of plants with a dead time."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import nlox_ctrl as nc
from nlox_ctrl.export import as_estimator

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
PERIODS = {"compass": 360, "heading": 360}
BOUNDS = {"speed": (0, None)}


def around(degrees):
    return (degrees + 180) % 360 - 180


def turning(seed):
    """A heading in degrees, a noisy compass that is 100° off, and a speed that rests at zero."""
    rng = np.random.default_rng(seed)
    throttle = np.repeat(rng.uniform(-1, 1, 10), 20)
    speed = np.maximum(lfilter([0, 0.2], [1, -0.8], throttle), 0)
    heading = rng.uniform(0, 360) + np.cumsum(25 * speed)
    compass = around(heading + 100 + rng.normal(0, 3, 200))
    x = np.c_[heading % 360, speed]
    return nc.Trajectory(compass, throttle, x, y_names=["compass"], x_names=["heading", "speed"])


RUNS, TESTS = [turning(seed) for seed in range(60)], [turning(seed) for seed in range(100, 130)]
Y, U, X = (np.array([getattr(run, key) for run in TESTS]) for key in "yux")


@pytest.fixture(scope="module")
def observer(built_once):
    return built_once("angles", lambda: nc.train(RUNS, steps=1200, periods=PERIODS, bounds=BOUNDS))


def test_an_angle_is_estimated_on_the_circle(observer):
    assert (observer.x_names, observer.y_names) == (("heading", "speed"), ("compass",))
    result = observer.assess(Y, U)
    heading, error = result.x_hat[..., 0], around(result.x_hat - X)[:, 50:, 0]
    assert 0 <= heading.min() < 1 < 359 < heading.max() <= 360
    assert error.std() < 2.5
    assert np.abs(error).max() < 15
    assert 0.82 < np.mean(np.abs(error) < (result.upper - result.x_hat)[:, 50:, 0]) < 0.98
    assert 360 * observer.info["validation"]["nrmse"]["heading"] == pytest.approx(error.std(), 0.3)
    assert (result.status[:, 50:] != 0).mean() < 0.03
    assert not observer.info["warnings"] or "jumps" not in observer.info["warnings"][0]
    np.testing.assert_allclose(observer.run(Y + 720, U), result.x_hat, atol=1e-7)


def test_estimates_and_bands_stay_within_bounds(observer):
    result = observer.assess(Y, U)
    assert result.lower[..., 1].min() == result.x_hat[..., 1].min() == 0
    assert (result.lower <= result.x_hat).all()
    assert (result.x_hat <= result.upper).all()


@pytest.mark.parametrize("target", ["onnx", "plain onnx", "casadi", "c", "torch"])
def test_exports_keep_angles_and_bounds(observer, target, tmp_path):
    y, u = Y[0], U[0]
    if target == "torch":
        estimates = nc.to_torch(observer)(torch.tensor(y), torch.tensor(u)).detach().numpy()
    elif target == "c":
        # It is compiled and run against the observer before it is written.
        assert "atan2" in nc.to_c(observer, tmp_path).read_text()
        return
    else:
        variant = "plain" if "plain" in target else "step"
        path = tmp_path / f"a.{target.split()[-1]}"
        (nc.to_casadi if target == "casadi" else nc.to_onnx)(observer, path, variant=variant)
        export = as_estimator(path)
        state, estimates = export.initial_state(), np.empty((200, 2))
        for k in range(200):
            estimates[k], state = export.step(state, y[k], u[k - 1])
    assert estimates[:, 1].min() >= 0
    assert np.abs(around(estimates - observer.run(y, u))).max() < 0.01


def test_fine_tuning_and_recalibration_keep_them(observer):
    for later in (
        nc.train(RUNS[:25], start=observer, steps=20),
        nc.to_torch(observer).to_observer(RUNS[:25]),
    ):
        estimates = later.run(Y, U)
        assert around(estimates - X)[:, 50:, 0].std() < 3
        assert estimates.min() == 0
    with pytest.raises(nc.NloxError, match="Train afresh to change a period"):
        nc.train(RUNS, start=observer, periods={"heading": 180})


def test_the_diagnostics_cover_it(observer):
    findings = {finding.name: finding for finding in nc.diagnose(observer, runs=TESTS).findings}
    assert findings["z_bounded"].values["measured"] < findings["z_bounded"].values["proved"]


def test_a_latent_observer_predicts_an_angle_on_the_circle():
    unlabelled = [nc.Trajectory(r.y, r.u, y_names=["compass"]) for r in RUNS]
    latent = nc.train(unlabelled, steps=150, periods={"compass": 360})
    state = latent.initial_state()
    for k in range(100):
        state = latent.step(state, Y[0, k], U[0, k - 1])[1]
    predicted = latent.predict(state, U[0, 99:101])
    assert predicted.shape == (2, 1)
    assert np.abs(around(predicted - Y[0, 100:102])).max() < 45
    assert latent.as_plant().y_names == ("compass",)


def test_a_signal_that_wraps_with_no_period_gives_a_warning():
    with pytest.warns(nc.NloxWarning) as caught:
        nc.train(RUNS[:20], structure="linear", steps=5, bounds={"speed": (0, 0.01)})
    said = " ".join(str(warning.message) for warning in caught)
    assert "periods={'heading': 360}" in said
    assert "periods={'compass': 360}" in said
    assert "The labels of 'speed' run from 0" in said
    assert said.count("jumps") == 2


def test_switches_and_steps_are_not_taken_for_angles():
    rng = np.random.default_rng(0)
    switch, steps = np.repeat(rng.integers(0, 2, 100), 9), np.repeat(rng.uniform(size=300), 3)
    observer = nc.train(nc.Trajectory(u=np.c_[switch, steps], x=switch), structure="linear")
    assert not any("jumps" in warning for warning in observer.info["warnings"])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"periods": {"heading": 0}}, "period of 'heading' must be a finite number, above zero"),
        ({"periods": {"heading": "360"}}, "period of 'heading'"),
        ({"periods": {"haeding": 360}}, "Did you mean 'heading'"),
        ({"bounds": {"speed": (1, 0)}}, "bounds of 'speed'"),
        ({"bounds": {"speed": 3}}, "bounds of 'speed'"),
        ({"bounds": {"compass": (0, 1)}}, "Unknown state"),
        ({"bounds": [(0, 1)]}, "must be a dict"),
    ],
)
def test_a_bad_declaration_is_refused(settings, words):
    with pytest.raises(nc.NloxError, match=words):
        nc.train(RUNS, **settings)


def test_simulated_runs_bring_their_plants_periods_and_bounds():
    plant = nc.Plant(
        states=[nc.State("theta", (-3, 3), period=2 * np.pi), nc.State("w", (0, 1), bounds=(0, 1))],
        inputs=[nc.Input("push", (0, 1))],
        outputs=[nc.Output("theta", period=2 * np.pi)],
        dynamics=lambda x, u, p: [x.w, u.push - x.w],
        dt=0.2,
    )
    runs = nc.simulate(plant, 12, 100)
    observer = nc.train(runs, structure="linear", steps=20)
    x_hat = observer.run(runs[0].y, runs[0].u + 3 * (np.arange(100)[:, None] > 80))
    assert x_hat[:, 1].max() == 1
    assert np.abs(np.angle(np.exp(1j * (x_hat - runs[0].x)[:80, 0]))).max() < 0.05


def delayed_lag(seed, dead_time, shape=lambda x: x):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(0, 1, 600), rng.integers(3, 30, 600))[:800]
    x = lfilter([0] * (dead_time + 1) + [0.12], [1, -0.88], shape(u))
    y = lfilter([0, 0.03], [1, -0.97], x) + rng.normal(0, 0.02, 800)
    return nc.Trajectory(y=y[200:], u=u[200:], x=x[200:])


@pytest.mark.parametrize(
    ("dead_time", "shape", "count", "limit"),
    [(40, lambda u: u, 20, 0.01), (113, lambda u: u, 4, 0.01), (25, lambda u: u**3, 20, 0.05)],
)
def test_a_dead_time_that_nobody_declared_is_found(dead_time, shape, count, limit, tmp_path):
    observer = nc.train([delayed_lag(seed, dead_time, shape) for seed in range(count)], steps=800)
    assert observer.info["delays"][0] == {"signal": "u1", "samples": dead_time}
    observer.save(tmp_path / "a.nlox")
    test = delayed_lag(99, dead_time, shape)
    error = nc.load(tmp_path / "a.nlox").run(test.y, test.u) - test.x
    assert error[dead_time + 60 :].std() < limit * test.x.std()
    assert observer.assess(test.y, test.u).status[dead_time - 1] & nc.Status.WARMING_UP


def test_a_plant_with_no_dead_time_gets_no_delay_line(reactor_observer):
    runs = [delayed_lag(seed, 0) for seed in range(6)]
    assert nc.train(runs, structure="linear", steps=5).info["delays"] == []
    assert reactor_observer.info["delays"] == []


def test_a_few_labels_in_a_few_runs_show_no_dead_time():
    def sampled(seed):
        rng = np.random.default_rng(seed)
        signals = rng.normal(size=(1500, 4)).cumsum(axis=0)
        lab = signals[:, 0] + rng.normal(0, 3, 1500)
        return nc.Trajectory(y=signals, x=np.where(np.arange(1500) % 70 == 69, lab, np.nan))

    assert nc.train([sampled(0), sampled(1)], structure="linear", steps=5).info["delays"] == []
