"""Lab feedback goes round a filter and a hybrid, as it does round a learned observer."""

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from nlox_ctrl.export import as_estimator

DELAY, EVERY, SETTLED = 4, 10, 300
pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")


def tanks(size=1.0):
    """The level of `b` hides the size of `a`: no filter can find that it is wrong."""
    return nc.Plant(
        states=[nc.State("a", (0, 1)), nc.State("b", (0, 1))],
        inputs=[nc.Input("u", (0.5, 1), disturbance=0.02)],
        outputs=[nc.Output("b", noise=0.005)],
        dynamics=lambda x, u, p: [u.u - x.a / size, x.a / size - x.b],
        dt=0.2,
    )


@pytest.fixture(scope="module")
def service():
    """A run in which `a` is a fifth larger than the model has it, and its lab results."""
    [run] = nc.simulate(tanks(1.2), 1, 600, seed=1)
    lab = np.full(run.x.shape, np.nan)
    lab[::EVERY, 0] = run.x[::EVERY, 0]
    return run, lab


def assert_corrected(estimator, service):
    run, lab = service
    alone, fed = estimator.assess(run.y, run.u), estimator.assess(run.y, run.u, lab=lab)
    before, after = (np.abs(r.x_hat - run.x)[SETTLED:, 0].mean() for r in (alone, fed))
    assert after < 0.25 * before
    assert ((fed.lower < run.x) & (run.x < fed.upper))[SETTLED:, 0].mean() > 0.75
    assert (fed.by_signal["a"] & nc.Status.LAB_DRIFT).any()


def tuned(plant, **settings):
    return nc.tune(nc.EKF, plant, nc.simulate(plant, 6, 300), trials=5, **settings)


@pytest.mark.parametrize("make", [nc.EKF, nc.UKF, tuned])
def test_lab_results_take_away_a_filters_bias(make, service):
    assert_corrected(make(tanks(), lab_delay=DELAY), service)


def test_with_no_results_the_estimates_are_the_filters_own(service):
    run, _ = service
    plain, taking = nc.EKF(tanks()), nc.EKF(tanks(), lab_delay=DELAY)
    np.testing.assert_array_equal(taking.run(run.y, run.u), plain.run(run.y, run.u))
    with pytest.raises(nc.NloxError, match="lab_delay="):
        plain.run(run.y, run.u, lab=run.x)


def test_a_filters_export_takes_lab_results(service, tmp_path):
    (run, lab), ekf = service, nc.EKF(tanks(), lab_delay=DELAY)
    export = as_estimator(nc.to_onnx(ekf, tmp_path / "ekf.onnx", double=True))
    wanted, state = ekf.run(run.y[:80], run.u[:80], lab=lab[:80], lab_age=0), export.initial_state()
    for k in range(80):
        x_hat, state = export.step(state, run.y[k], run.u[k - 1], lab=lab[k], lab_age=0)
    np.testing.assert_allclose(x_hat, wanted[-1], atol=1e-8)
    assert abs(x_hat[0] - ekf.run(run.y[:80], run.u[:80])[-1, 0]) > 0.05


def test_training_with_a_plant_takes_a_lab_delay(service, tmp_path):
    trained = nc.train(nc.simulate(tanks(), 6, 200), plant=tanks(), steps=150, lab_delay=DELAY)
    trained.save(tmp_path / "tanks.nlox")
    loaded = nc.load(tmp_path / "tanks.nlox")
    assert loaded.lab_delay == DELAY
    assert_corrected(loaded, service)


def test_the_commands_tune_a_filter_that_takes_a_logs_lab_results(service, nlox, tmp_path):
    (run, lab), file, log = service, tmp_path / "ekf.nlox", tmp_path / "log.csv"
    (tmp_path / "rig.py").write_text(f"from {__name__} import tanks\nplant = tanks()\n")
    assert (
        nlox("tune", tmp_path / "rig.py", "--trials", 2, "--lab-delay", DELAY, "-o", file)[0] == 0
    )
    rows = pd.DataFrame({"time": run.t, "u": run.u[:, 0], "b": run.y[:, 0], "a": lab[:, 0]})
    # The restart falls between a result's sampling and its arrival.
    for count in (302, len(rows)):
        rows[:count].to_csv(log, index=False)
        given = file, log, "--state", tmp_path / "state", "-o", tmp_path / "out.csv"
        status, _, errors = nlox("estimate", *given)
        assert status == 0, errors
    found = pd.read_csv(tmp_path / "out.csv")["a"]
    np.testing.assert_allclose(found, nc.load(file).run(run.y, run.u, lab=lab)[:, 0], atol=1e-6)
    assert np.abs(found - run.x[:, 0])[SETTLED:].mean() < 0.03
