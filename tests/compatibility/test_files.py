"""Files that users stored still open and give the same estimates. Never rebuild these files."""

from pathlib import Path

import numpy as np
import pytest

import nlox_ctrl as nc
from tests.compatibility.recorded import FIELDS, assert_as_released

FORMAT_1 = Path(__file__).with_name("format_1")
FORMAT_2 = Path(__file__).with_name("format_2")
FORMAT_3 = Path(__file__).with_name("format_3")


@pytest.mark.parametrize("kind", ["default", "folds", "linear", "paper", "latent", "attached"])
def test_format_1(kind, tmp_path):
    observer = nc.load(FORMAT_1 / f"{kind}.nlox")
    observer.save(tmp_path / "again.nlox")
    with np.load(FORMAT_1 / "expected.npz") as expected:
        for loaded in (observer, nc.load(tmp_path / "again.nlox")):
            assert (loaded.dt, loaded.y_names, loaded.units["T_R"]) == (0.1, ("E", "P"), "°C")
            assert loaded.info["seed"] == 0
            assert loaded.has_bands == (kind != "latent")
            result = loaded.assess(expected["y"], expected["u"])
            assert_as_released(result, *(expected[f"{kind}.{field}"] for field in FIELDS))
        if kind in ("latent", "attached"):
            _, state = observer.step(observer.initial_state(), expected["y"][0])
            ahead = observer.predict(state, expected["u"][:10])
            np.testing.assert_allclose(ahead, expected[f"{kind}.predict"], rtol=1e-9)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "mhe"])
def test_filters_in_format_2(kind, tmp_path):
    stored = nc.load(FORMAT_2 / f"{kind}.nlox")
    stored.save(tmp_path / "again.nlox")
    with np.load(FORMAT_2 / "filters.npz") as expected:
        for loaded in (stored, nc.load(tmp_path / "again.nlox")):
            assert (type(loaded).__name__, loaded.info) == (kind.upper(), {"site": "north"})
            result = loaded.assess(expected[f"{kind}.y"], expected[f"{kind}.u"])
            assert_as_released(result, *(expected[f"{kind}.{field}"] for field in FIELDS))


def test_an_observer_with_angles_bounds_delays_and_alarms_in_format_2(tmp_path):
    stored = nc.load(FORMAT_2 / "observer.nlox")
    stored.save(tmp_path / "again.nlox")
    with np.load(FORMAT_2 / "observer.npz") as expected:
        for loaded in (stored, nc.load(tmp_path / "again.nlox")):
            assert nc.Plan(**loaded.info["plan"]).width == 8
            result = loaded.assess(expected["y"], expected["u"])
            assert_as_released(result, *(expected[field] for field in FIELDS))


def test_a_format_1_observer_that_was_saved_again_in_format_2():
    with np.load(FORMAT_1 / "expected.npz") as expected:
        result = nc.load(FORMAT_2 / "from_format_1.nlox").assess(expected["y"], expected["u"])
        assert_as_released(result, *(expected[f"linear.{field}"] for field in FIELDS))


@pytest.mark.parametrize("kind", ["filter", "hybrid"])
def test_lab_feedback_round_any_estimator_in_format_3(kind):
    with np.load(FORMAT_3 / "expected.npz") as stored:
        found = nc.load(FORMAT_3 / f"{kind}.nlox").assess(
            stored["y"], stored["u"], lab=stored["lab"]
        )
        table = np.c_[found.x_hat, found.lower, found.upper, found.status]
        np.testing.assert_allclose(table, stored[kind], 1e-9, 1e-9)


def test_a_controller_in_format_3():
    controller, applied = nc.load(FORMAT_3 / "controller.nlox"), [1.0]
    state = controller.initial_state()
    with np.load(FORMAT_3 / "expected.npz") as stored:
        for y, wanted in zip(stored["controller.y"], stored["controller.u"], strict=True):
            move, state = controller.step(state, y, applied)
            np.testing.assert_allclose(move.u, applied := wanted, atol=1e-6)


def test_a_learned_controller_in_format_3():
    controller = nc.load(FORMAT_3 / "learned_controller.nlox")
    state = controller.initial_state()
    for y, outside, heat, wanted, *expected in np.load(FORMAT_3 / "learned_controller.npy"):
        move, state = controller.step(state, [y], [outside, heat], {"air": wanted})
        np.testing.assert_allclose([move.u[1], *move.estimate.x_hat, move.status], expected, 1e-9)
