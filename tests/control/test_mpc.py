import math
import os
import signal
import threading

import casadi as ca
import numpy as np
import pytest
from scipy import linalg, optimize

import nlox_ctrl as nc
from tests.control.plants import A, B, lags, linear


def first_move(mpc, x_hat, *arguments, **options):
    return mpc.step(mpc.initial_state(), x_hat, *arguments, **options)[0]


@pytest.fixture(scope="module")
def limited():
    task = nc.Task({"outer": 1.5}, rate_limits={"drive": 0.2}, input_limits={"drive": (0.1, 1.8)})
    return nc.MPC(lags(), task)


def test_a_long_horizon_gives_the_riccati_controller():
    task = nc.Task({"a": 0.0, "b": 0.0}, scales={"a": 0.5, "b": 2.0}, move_weight=30.0)
    mpc = nc.MPC(linear(), task, nc.MPCSettings(horizon=80))
    # With the last input in the state and the move as the input, it is a plain regulator.
    f, g = np.block([[A, B], [np.zeros((2, 2)), np.eye(2)]]), np.vstack([B, np.eye(2)])
    q, r = np.diag([4.0, 0.25, 0, 0]), np.diag([30 / 20**2, 30 / 10**2])
    p = linalg.solve_discrete_are(f, g, q, r)
    x, u_prev = np.array([0.5, -0.8]), np.array([0.3, -0.1])
    expected = u_prev - np.linalg.solve(r + g.T @ p @ g, g.T @ p @ f @ np.r_[x, u_prev])
    np.testing.assert_allclose(first_move(mpc, x, u_prev).u, expected, atol=1e-4)


@pytest.mark.parametrize(("fast", "stride"), [(2.0, 1), (1e6, 1), (2.0, 3)])
def test_the_plan_is_the_bounded_optimum_of_the_exact_discretisation(fast, stride):
    horizon, x0, u_prev = 6, np.array([0.1, 0.0]), 0.2
    settings = nc.MPCSettings(horizon=horizon, stride=stride, degree=4)
    mpc = nc.MPC(lags(fast=fast), nc.Task({"twice": 2.0}, move_weight=4.0), settings)
    step = linalg.expm(0.25 * stride * np.array([[-fast, 0, fast], [1, -1, 0], [0, 0, 0]]))[:2]

    def residuals(inputs):
        x, errors = x0, []
        for u in inputs:
            x = step @ np.r_[x, u]
            errors.append((2 * x[1] - 2.0) / 0.2)
        return np.r_[errors, np.diff(inputs, prepend=u_prev) / stride]

    best = optimize.least_squares(residuals, np.ones(horizon), bounds=(0, 2), xtol=1e-14).x
    assert best.max() == pytest.approx(2.0)
    plan = first_move(mpc, x0, [u_prev]).plan
    np.testing.assert_allclose(plan[:, 0], np.repeat(best, stride), atol=2e-3)


@pytest.mark.parametrize("stride", [1, 4])
def test_hard_limits_bind_and_hold(limited, stride):
    mpc = nc.MPC(limited.plant, limited.task, nc.MPCSettings(stride=stride))
    u = nc.closed_loop(mpc.plant, mpc).run.u[:, 0]
    assert u.max() <= 1.8
    assert u.max() == pytest.approx(1.8, abs=1e-3)
    assert np.abs(np.diff(u, prepend=0.95)).max() <= 0.2 + 1e-12
    assert u[0] == pytest.approx(1.15, abs=1e-3)


@pytest.mark.parametrize("size", [1.0, 1e5, 1e-6])
@pytest.mark.parametrize(("target", "expected"), [(1.5, 1.0), (0.1, 0.5)])
def test_a_soft_limit_beats_the_setpoint_in_any_units(size, target, expected):
    task = nc.Task(
        {"outer": target * size},
        samples=40,
        scales={"outer": 0.3 * size},
        limits={"twice": (size, 2 * size)},
    )
    loop = nc.closed_loop(lags(size), nc.MPC(lags(size), task))
    assert loop.failures == 0
    assert loop.signals["outer"][-1] / size == pytest.approx(expected, abs=1e-3)


def test_a_margin_tightens_a_limit():
    task = nc.Task({"inner": 1.5}, limits={"inner": (-math.inf, 1.0)})
    mpc = nc.MPC(lags(), task)
    move = first_move(mpc, [0.7, 0.7], [0.7], margins={"inner": 0.3})
    np.testing.assert_allclose(move.plan, 0.7, atol=1e-3)
    assert first_move(mpc, [0.7, 0.7], [0.7]).u > 1.0


@pytest.mark.parametrize("currency", [1.0, 1e7])
def test_an_economic_cost_finds_the_optimum_or_the_limit(currency):
    def loss(x, u):
        return currency * (u.drive**2 - x.twice)

    for high, best in [(5.0, 1.0), (0.6, 0.6)]:
        task = nc.Task(economic_cost=loss, limits={"outer": (0, high)}, samples=40)
        loop = nc.closed_loop(lags(), nc.MPC(lags(), task, nc.MPCSettings(horizon=30)))
        assert loop.signals["outer"][-1] == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize(("bad", "status"), [(np.nan, 1), (np.inf, 1), (1e200, 2)])
def test_without_a_usable_estimate_it_follows_its_last_plan_and_recovers(
    limited, bad, status, capfd
):
    good, state = limited.step(limited.initial_state(), [0.0, 0.0])
    inputs = []
    for _ in range(20):
        move, state = limited.step(state, [0.0, bad])
        assert move.status == status
        inputs.append(move.u)
    expected = np.vstack([good.plan[1:], np.repeat(good.plan[-1:], 6, axis=0)])
    np.testing.assert_allclose(inputs, expected, atol=1e-6)
    assert limited.step(state, [1.0, 1.0])[0].status == 0
    assert capfd.readouterr() == ("", "")


def test_a_failure_before_any_plan_holds_the_input(limited):
    mpc = nc.MPC(limited.plant, limited.task, nc.MPCSettings(max_iterations=1))
    held, state = mpc.step(mpc.initial_state(), [0.0, 0.0], [0.4])
    assert mpc.step(state, [0.0, 0.0], [0.7])[0].u == 0.7
    assert (held.status.name, held.u.tolist()) == ("SOLVER_FAILED", [0.4])
    assert first_move(mpc, [0.0, 0.0]).u == pytest.approx(0.95)


def test_equations_that_give_nan_are_a_failure():
    tank = nc.Plant(
        states=[nc.State("level", (0.5, 1.0))],
        inputs=[nc.Input("feed", (0.5, 1))],
        dynamics=lambda x, u, p: [u.feed - ca.sqrt(x.level)],
        dt=0.1,
    )
    move = first_move(nc.MPC(tank, nc.Task({"level": 0.6})), [-5.0])
    assert (move.status, move.u.tolist()) == (2, [0.75])


def test_an_estimate_below_a_physical_bound_is_moved_onto_it():
    tank = nc.Plant(
        states=[nc.State("level", (0.5, 1.0), bounds=(0, math.inf))],
        inputs=[nc.Input("feed", (0.5, 1))],
        dynamics=lambda x, u, p: [u.feed - ca.sqrt(x.level)],
        dt=0.1,
    )
    move = first_move(nc.MPC(tank, nc.Task({"level": 0.6})), [-5.0])
    assert move.status == 0
    assert move.u == pytest.approx(1.0, abs=1e-3)


def test_step_is_pure_and_a_warm_start_changes_no_answer(limited):
    first, state = limited.step(limited.initial_state(), [0.0, 0.0])
    before = state.copy()
    warm = limited.step(state, [1.4, 1.3], [1.5])[0]
    np.testing.assert_array_equal(state, before)
    np.testing.assert_array_equal(first_move(limited, [0.0, 0.0]).plan, first.plan)
    np.testing.assert_allclose(warm.plan, first_move(limited, [1.4, 1.3], [1.5]).plan, atol=2e-3)


def test_a_warm_start_saves_iterations(limited):
    hurried = nc.MPC(limited.plant, limited.task, nc.MPCSettings(max_iterations=2))
    state = limited.step(limited.initial_state(), [0.0, 0.0])[1]
    x = nc.closed_loop(limited.plant, limited, x0=[0.0, 0.0]).run.x[1]
    assert hurried.step(state, x)[0].status == 0
    assert first_move(hurried, x, [1.15]).status == 2


def test_ctrl_c_during_a_solve_is_not_taken_for_a_failure(limited):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for _ in range(3):
            timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
            with pytest.raises(KeyboardInterrupt):
                timer.start()
                while timer.is_alive():
                    first_move(limited, [0.0, 0.0])
    finally:
        signal.signal(signal.SIGINT, previous)


def test_the_function_survives_a_file(limited, tmp_path):
    limited.function.save(str(tmp_path / "mpc.casadi"))
    loaded = ca.Function.load(str(tmp_path / "mpc.casadi"))
    result = loaded(x_hat=[1.4, 1.3], u_prev=1.5, setpoints=1.5)
    np.testing.assert_allclose(result["u"].full()[0], first_move(limited, [1.4, 1.3], [1.5]).u)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"setpoints": {}}, "needs setpoints"),
        ({"setpoints": [1.0]}, "dict by signal name"),
        ({"setpoints": {"outr": 1.0}}, "Did you mean 'outer'"),
        ({"setpoints": {"outer": [1.0, np.nan]}}, "finite number"),
        ({"setpoints": {"outer": [1, 2, 3]}, "samples": 2}, "1 to 2"),
        ({"samples": 10**9}, "samples must be"),
        ({"scales": {"inner": 1.0}}, "set-point in scales"),
        ({"limits": {"outer": 1.0}}, "must be .low, high."),
        ({"limits": {"outer": (2, 1)}}, "low <= high"),
        ({"limits": {"drive": (0, 1)}}, "Unknown state or output"),
        ({"rate_limits": {"driv": 1.0}}, "Did you mean 'drive'"),
        ({"rate_limits": {"drive": 0}}, "above zero"),
        ({"input_limits": {"drive": (3, 4)}}, "outside its bounds"),
        ({"initial_inputs": {"drive": 3}}, "within its limits"),
        ({"economic_cost": lambda x, u: math.exp(x.outer)}, "casadi.exp"),
        ({"economic_cost": lambda x, u: x.profit}, "Unknown state or output"),
    ],
)
def test_a_bad_task_is_refused(fields, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.MPC(lags(), nc.Task(**{"setpoints": {"outer": 1.0}} | fields))


def test_bad_calls_are_refused(limited):
    state = limited.initial_state()
    changing = nc.MPC(lags(), nc.Task({"outer": (0.5, 1.0)}))
    for call, message in [
        (lambda: limited.step(state[1:], [0, 0]), "initial_state"),
        (lambda: limited.step(state, [0, 0, 0]), "x_hat must hold 2"),
        (lambda: limited.step(state, [0, 0], setpoints={"outer": np.nan}), "finite"),
        (lambda: limited.step(state, [0, 0], setpoints={"inner": 1}), "Unknown name"),
        (lambda: limited.step(state, [0, 0], setpoints=[1]), "must be a dict"),
        (lambda: first_move(changing, [0, 0]), "Pass setpoints="),
        (lambda: nc.MPC(lags(), {"outer": 1.0}), "nc.Task"),
        (lambda: nc.MPCSettings(horizon=0), "horizon"),
    ]:
        with pytest.raises(nc.NloxError, match=message):
            call()
