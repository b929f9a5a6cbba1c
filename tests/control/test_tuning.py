"""An MPC that is tuned at run time does what one that was built so does."""

import dataclasses

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.control.law import Outcome
from nlox_ctrl.export.compiler import built
from tests.control.plants import lags
from tests.export.signals import needs

TASK = nc.Task(
    {"outer": (1.0, 0.5)},
    samples=30,
    limits={"inner": (-np.inf, 1.2)},
    input_limits={"drive": (0.1, 1.9)},
    rate_limits={"drive": 0.8},
)
CHANGES = [
    {"move_weight": 30.0},
    {"scales": {"outer": 4.0}},
    {"limits": {"inner": (-np.inf, 0.7)}},
    {"input_limits": {"drive": (0.1, 1.1)}},
    {"rate_limits": {"drive": 0.1}},
    {"parameters": {"gain": 2.0}},
]


def mpc(plant, task, solver="embedded", **more):
    # With its own terminal cost, nothing but the tuning depends on the weights.
    return nc.MPC(plant, task, nc.MPCSettings(8, terminal_weight=1, solver=solver, **more))


def plan_of(controller, **more):
    state = controller.initial_state()
    for _ in range(4):
        move, state = controller.step(state, [0.3, 0.2], [1.0], {"outer": 1}, **more)
    assert move.status == Outcome.SOLVED
    return move.plan


@pytest.mark.parametrize("solver", ["ipopt", "embedded"])
def test_each_change_gives_the_plan_of_an_mpc_that_was_built_with_it(solver):
    tunable = mpc(lags(), TASK, solver, tunable=["gain"])
    usual = plan_of(tunable)
    np.testing.assert_allclose(usual, plan_of(mpc(lags(), TASK, solver)), atol=1e-4)
    for change in CHANGES:
        plant = lags().variant(parameters=change.get("parameters"))
        task = dataclasses.replace(TASK, **({} if "parameters" in change else change))
        found = plan_of(tunable, tuning=change)
        np.testing.assert_allclose(found, plan_of(mpc(plant, task, solver)), atol=2e-3)
        assert np.abs(found - usual).max() > 0.05


@pytest.mark.parametrize(
    ("tuning", "message"),
    [
        ({"move_wieght": 1}, "move_weight"),
        ({"move_weight": -1}, "move_weight"),
        ({"limits": {"outer": (0, 1)}}, "cannot become"),
        ({"limits": {"inner": (-np.inf, np.inf)}}, "cannot become"),
        ({"parameters": {"gain": 2}}, "cannot become"),
        ([1, 2], "must be a dict"),
    ],
)
def test_what_cannot_be_tuned_is_refused(tuning, message):
    with pytest.raises(nc.NloxError, match=message):
        plan_of(mpc(lags(), TASK, tunable=True), tuning=tuning)


def test_tuning_needs_a_tunable_mpc():
    with pytest.raises(nc.NloxError, match="tunable=True"):
        plan_of(mpc(lags(), TASK), tuning=CHANGES[0])
    with pytest.raises(nc.NloxError, match="tunable=True"):
        controller = nc.Controller(nc.EKF(lags()), mpc(lags(), TASK))
        controller.step(controller.initial_state(), [0.2], [1], {"outer": 1}, tuning=CHANGES[0])


@needs("gcc")
def test_c_takes_the_same_tuning_and_gives_the_fallback_for_a_bad_one(tmp_path):
    nc.Controller(nc.EKF(lags()), mpc(lags(), TASK, tunable=True)).save(tmp_path / "loop.nlox")
    controller = nc.load(tmp_path / "loop.nlox")
    folder = nc.to_c(controller, tmp_path / "c", name="loop", double=True, compile=False).parent
    names, cold = controller.mpc.tuning_names, controller.initial_state()
    assert "rate_limits.drive" in (folder / "loop.h").read_text()
    with built({file.name: file.read_text() for file in folder.iterdir()}) as (library, _):

        def step(rate):
            tuning, u = np.where(np.array(names) == "rate_limits.drive", rate, np.nan), np.zeros(1)
            given = [np.array(v, float).ctypes for v in (cold, [0.2], [1], [1])]
            status = library.loop_assess(*given, None, None, tuning.ctypes, u.ctypes, None, None)
            return status, u[0]

        assert step(0.1) == (Outcome.SOLVED, pytest.approx(1.1))
        assert step(np.nan)[1] > 1.3
        assert step(-1) == (Outcome.SOLVER_FAILED, 1)
    move, _ = controller.step(cold, [0.2], [1], {"outer": 1}, tuning=CHANGES[4])
    assert move.u == pytest.approx(1.1)


def test_the_terminal_cost_reads_the_set_point():
    def final(x, u, setpoints):
        return 1e4 * (x.inner - setpoints.outer) ** 2

    task = nc.Task({"outer": (1.0, 0.5)}, move_weight=0, terminal_cost=final)
    plant = lags(fast=1e3)
    controller = nc.MPC(plant, task, nc.MPCSettings(horizon=3))
    for wanted in (0.4, 1.3):
        move, _ = controller.step(controller.initial_state(), [0.1, 0.1], [1], {"outer": wanted})
        assert move.plan[-1, 0] == pytest.approx(wanted, abs=0.01)


def test_the_controllers_function_can_be_expanded():
    controller = nc.Controller(nc.EKF(lags()), mpc(lags(), TASK, moves=3))
    function = nc.to_casadi(controller)
    given = {"state": controller.initial_state(), "y": 0.2, "u_prev": 1, "setpoints": 1}
    wanted = controller.step(given["state"], [0.2], [1], {"outer": 1})[0].u
    np.testing.assert_allclose(function.expand()(**given)["u"].full().ravel(), wanted, atol=1e-8)
