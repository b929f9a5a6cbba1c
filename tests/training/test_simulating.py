"""A model that is learned from one short log with no labels must also simulate freely."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import nlox_ctrl as nc
from nlox_ctrl.blocks.latent import Latent
from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.training.engines.series import Series
from nlox_ctrl.training.unlabelled.latent import TorchOps
from nlox_ctrl.training.unlabelled.member import LIMIT, Member, ScaledRuns

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
FIXTURES = Path(__file__).parents[1] / "compatibility" / "format_2"


def tanks(seed, rows=700):
    """Two tanks in series; the sensor of the second saturates."""
    rng = np.random.default_rng(seed)
    pump, upper, lower, level = np.repeat(rng.uniform(0.3, 1.3, rows // 14), 14), 0.6, 0.6, []
    for flow in pump:
        level.append(min(lower + rng.normal(0, 0.003), 0.85))
        upper, lower = upper + 0.15 * (flow - upper**0.5), lower + 0.15 * (upper**0.5 - lower**0.5)
    return nc.Trajectory(level, pump, y_names=["level"], u_names=["pump"])


TEST = tanks(1)


@pytest.fixture(scope="module")
def learned(built_once):
    return built_once("tanks", lambda: nc.train(tanks(0), steps=100))


def state_after(observer, rows):
    state = observer.initial_state()
    for k in range(rows):
        state = observer.step(state, TEST.y[k], TEST.u[k - 1])[1]
    return state


def free_run(observer):
    return observer.predict(state_after(observer, 50), TEST.u[49:-1])


def rmse(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


def test_it_simulates_a_new_log_far_better_than_a_linear_model(learned):
    def lags(run):
        return np.c_[[np.roll(run.u[:, 0], n) for n in range(1, 50)]].T[50:] - 0.8

    known, new = (np.c_[lags(run), np.ones(650)] for run in (tanks(0), TEST))
    linear = new @ np.linalg.lstsq(known, tanks(0).y[50:], rcond=None)[0]
    assert rmse(free_run(learned) - TEST.y[50:]) < 0.4 * rmse(linear - TEST.y[50:])
    assert learned.info["prediction"]["free_nrmse"]["level"] < 0.05


def test_it_saturates_as_the_sensor_does_and_stays_bounded(learned):
    state = state_after(learned, 50)
    assert learned.predict(state, np.full(100, 1.3)).max() == pytest.approx(0.85)
    assert np.abs(learned.predict(state, np.full(2000, -1e3))).max() < 10


def test_its_plant_predicts_the_same(learned):
    plant, x = learned.as_plant(), learned.run(TEST.y[:50], TEST.u[:50])[-1]
    for u, expected in zip(TEST.u[49:90], free_run(learned), strict=False):
        x = plant.f(x, u, [])
        assert float(plant.h(x, [])) == pytest.approx(expected[0], abs=1e-9)


def test_it_can_go_on_training(learned):
    more = nc.train(tanks(2), start=learned, steps=3)
    assert rmse(free_run(more) - TEST.y[50:]) < 2 * rmse(free_run(learned) - TEST.y[50:])


def test_the_kernel_has_the_jacobian_that_autograd_finds():
    rng = np.random.default_rng(0)
    hidden, drive, output, first = (rng.normal(size=s) for s in [(5, 3), (8, 2), (3, 2), (1, 2)])
    member, u = Member(hidden, drive, output, first, 0.3, None, None), 6 * rng.normal(size=(12, 2))

    def outputs(weights):
        *matrices, z = torch.split(weights, [15, 16, 6, 2])
        a, b, c = (
            m.reshape(like.shape) for m, like in zip(matrices, (hidden, drive, output), strict=True)
        )
        gate = Dense(0 * b[1:], np.log(0.3 / 0.7))
        latent = Latent(None, (Dense(a[1:], a[0]),), gate, Dense(b[1:], b[0]), None, LIMIT)
        path = [z]
        for row in torch.tensor(u[:-1]):
            path.append(latent.transition(TorchOps(), Series(path[-1]), Series(row)).tensor)
        return torch.stack(path) @ c[1:] + c[0]

    signals, weights = ScaledRuns([u], None, None), torch.tensor(member.weights)
    y, jacobian = member.jacobian(signals)
    assert np.abs(member.states(signals)).max() == LIMIT
    np.testing.assert_allclose(y, outputs(weights), atol=1e-9)
    expected = torch.autograd.functional.jacobian(outputs, weights)
    np.testing.assert_allclose(jacobian, expected, atol=1e-9)


@pytest.fixture
def files(learned, tmp_path):
    learned.save(tmp_path / "tanks.nlox")
    log = pd.DataFrame({"time": TEST.t, "pump": TEST.u[:, 0], "level": TEST.y[:, 0]})
    log.to_csv(tmp_path / "log.csv", index=False)
    log.assign(pump=log.pump[::-1].to_numpy()).to_csv(tmp_path / "wrong.csv", index=False)
    return [tmp_path / name for name in ("tanks.nlox", "log.csv", "wrong.csv", "out")]


def test_nlox_estimate_writes_the_predicted_outputs(nlox, learned, files):
    assert nlox("estimate", *files[:2], "--ahead", 7, "-o", files[3])[0] == 0
    written = pd.read_csv(files[3])
    expected = learned.predict(state_after(learned, 101), TEST.u[100:107])[-1, 0]
    assert written.level_predicted[107] == pytest.approx(expected, rel=1e-5)
    assert written.level_predicted.isna().sum() == 7
    np.testing.assert_allclose(written.level_simulated[50:], free_run(learned)[:, 0], rtol=1e-5)


def test_nlox_compare_judges_them(nlox, learned, files):
    status, out, _ = nlox("compare", *files[:2], "-o", files[3])
    assert status == 0 and "Useful in free simulation" in out
    scores = json.loads((files[3] / "results.json").read_text())["rmse"]
    simulation = rmse(free_run(learned) - TEST.y[50:])
    assert scores["learned"]["in free simulation"]["level"] == pytest.approx(simulation)
    assert scores["no model"]["1 sample ahead"]["level"] == pytest.approx(
        rmse(np.diff(TEST.y[49:, 0]))
    )
    assert "Poor in free simulation" in nlox("compare", files[0], files[2])[1]


def test_a_stored_ensemble_keeps_its_predictions():
    expected = np.load(FIXTURES / "ensemble_predictions.npy")
    np.testing.assert_allclose(free_run(nc.load(FIXTURES / "ensemble.nlox")), expected, atol=1e-9)
