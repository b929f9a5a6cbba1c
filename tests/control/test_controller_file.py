"""A controller is saved with its estimator, its model and its task."""

from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import nlox_ctrl as nc
from tests.control.plants import lags
from tests.hybrid.rotor import STORED, true

FIXTURES = Path(__file__).parents[1] / "compatibility"
SHORT = nc.MPCSettings(horizon=4)


def with_own_functions():
    """Every Python function that a plant or a task can hold, and an algebraic state."""
    plant = nc.Plant(
        states=[nc.State("h", (0.5, 1.5), bounds=(0, np.inf))],
        algebraic=[nc.State("flow", 1.0)],
        inputs=[nc.Input("feed", (0, 2))],
        outputs=[nc.Output("h", noise=lambda rng, clean: rng.laplace(0, 0.01, clean.shape))],
        dynamics=lambda x, u, p: [u.feed - x.flow],
        residuals=lambda x, u, p: [x.flow + 0.1 * x.flow**3 - x.h],
        initial=lambda rng: [rng.uniform(0.9, 1.1)],
        dt=0.2,
    )
    task = nc.Task(
        samples=15,
        economic_cost=lambda x, u: (x.flow - 1.5) ** 2 + 0.1 * ca.exp(u.feed),
        terminal_cost=lambda x, u: x.h**2,
        limits={"h": (-np.inf, 1.3)},
    )
    estimator = nc.EKF(plant, lab_delay=2)
    return nc.Controller(estimator, nc.MPC(plant, task, SHORT), hold_on=nc.Status.INPUT_MISSING)


def with_a_hybrid():
    mpc = nc.MPC(true, nc.Task({"speed": 1.0}, samples=15), nc.MPCSettings(4, solver="ipopt"))
    return nc.Controller(nc.load(STORED), mpc)


def with_a_learned_model():
    latent = nc.load(FIXTURES / "format_1/latent.nlox")
    return nc.Controller(latent, nc.MPC(latent.as_plant(), nc.Task({"P": 0.1}, samples=15), SHORT))


def assert_same_loop(controller, path):
    controller.save(path)
    loaded, plant = nc.load(path), controller.mpc.plant
    assert (loaded.hold_on, loaded.back_off) == (controller.hold_on, controller.back_off)
    wanted, found = nc.closed_loop(plant, controller), nc.closed_loop(plant, loaded)
    assert np.ptp(wanted.run.u) > 0 and not wanted.failures
    np.testing.assert_allclose(found.run.u, wanted.run.u, 1e-6, 1e-6)
    np.testing.assert_allclose(found.costs, wanted.costs, 1e-5, 1e-6)
    return loaded


@pytest.mark.parametrize("make", [with_own_functions, with_a_hybrid, with_a_learned_model])
def test_a_loaded_controller_makes_the_same_moves(make, tmp_path):
    assert_same_loop(make(), tmp_path / "loop.nlox")


def test_the_plant_of_a_loaded_controller_simulates_as_before(tmp_path):
    plant = nc.Plant(
        states=[nc.State(name, (0.3, 1), noise=0.01) for name in "abc"],
        inputs=[nc.Input("rate", (-1, 1))],
        outputs=[nc.Output(name, noise=0.05) for name in "ab"],
        dynamics=lambda x, u, p: [-u.rate * x.b, u.rate * x.a, 0],
        dt=0.1,
        dt_range=(0.05, 0.2),
        directions=["a b c".split()],
        state_correlations={("a", "b"): 0.5},
        sensor_correlations={("a", "b"): -0.9},
    )
    nc.Controller(nc.EKF(plant), nc.MPC(plant, nc.Task({"a": 0.2}), SHORT)).save(
        tmp_path / "c.nlox"
    )
    [wanted], [found] = (
        nc.simulate(p, 1, 30) for p in (plant, nc.load(tmp_path / "c.nlox").mpc.plant)
    )
    for part in "tyx":
        np.testing.assert_allclose(getattr(found, part), getattr(wanted, part), atol=1e-6)


def test_the_command_exports_one_from_its_file_alone(thermostat, nlox, tmp_path):
    assert_same_loop(thermostat, file := tmp_path / "loop.nlox")
    status, _, errors = nlox("export", file, "--to", "c", "-o", tmp_path)
    assert status == 0, errors
    assert "setpoints" in (tmp_path / "loop.h").read_text()
    status, _, errors = nlox("export", file, "--to", "c", "-o", tmp_path, "--control", "cstr")
    assert status == 2 and "Leave out --control" in errors


def test_what_no_file_can_hold_is_refused(tmp_path):
    class Guess:
        def initial_state(self):
            return None

        def step(self, state, y, u_prev):
            return np.zeros(2), None

    controller = nc.Controller(Guess(), nc.MPC(lags(), nc.Task({"twice": 1.0}), SHORT))
    with pytest.raises(nc.NloxError, match="its estimator is a Guess"):
        controller.save(tmp_path / "loop.nlox")
    with pytest.raises(nc.NloxError, match="cannot be saved"):
        nc.SlidingMode(lags(), L=np.ones((2, len(lags().outputs)))).save(tmp_path / "loop.nlox")
    assert not list(tmp_path.iterdir())


def test_a_short_task_exports_with_lab_results(tmp_path):
    nc.to_c(nc.load(FIXTURES / "format_3/controller.nlox"), tmp_path, name="loop", double=True)
    assert "lab_age" in (tmp_path / "loop.h").read_text()


@pytest.mark.parametrize("kind", ["filter", "controller"])
def test_training_cannot_start_from_a_filter(kind, nlox, tmp_path):
    (tmp_path / "log.csv").write_text("h,feed\n1,1\n")
    start = FIXTURES / f"format_3/{kind}.nlox"
    status, _, error = nlox("train", tmp_path / "log.csv", "--start", start, "-o", tmp_path / "a")
    assert status == 2 and "no learned observer" in error
