"""Tasks on which a short horizon or a local solver fails, unless it is helped."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import nlox_ctrl as nc
from nlox_ctrl.control.law import Outcome


@pytest.fixture(params=["ipopt", "embedded"])
def mpc(request):
    def make(plant, task, **settings):
        return nc.MPC(plant, task, nc.MPCSettings(solver=request.param, **settings))

    return make


def plant_of(dynamics, states, inputs, dt, **more):
    return nc.Plant(
        states=[nc.State(name, initial) for name, initial in states.items()],
        inputs=[nc.Input(name, bounds) for name, bounds in inputs.items()],
        outputs=[next(iter(states))],
        dynamics=dynamics,
        dt=dt,
        **more,
    )


def test_a_short_horizon_gives_the_move_of_the_infinite_one(mpc):
    a, b = np.array([[1.05, 0.1], [0.0, 0.97]]), np.array([[0.0], [0.02]])
    plant = plant_of(
        lambda x, u, p: [1.05 * x.p + 0.1 * x.q, 0.97 * x.q + 0.02 * u.v],
        {"p": (-1, 1), "q": (-1, 1)},
        {"v": (-50, 50)},
        1.0,
        discrete=True,
    )
    controller = mpc(plant, nc.Task({"p": 0.0}, scales={"p": 1.0}, move_weight=1e4), horizon=2)
    # The regulator of the state and the last input, whose control is the move.
    step, moves = np.block([[a, b], [0, 0, 1]]), np.vstack([b, 1])
    best = solve_discrete_are(step, moves, np.diag([1.0, 0, 0]), 1.0)
    gain, start = moves.T @ best @ step / (1 + moves.T @ best @ moves), np.array([0.3, -0.1, 0.5])
    move, _ = controller.step(controller.initial_state(), start[:2], start[2:])
    assert move.u - start[2] == pytest.approx(-gain @ start, rel=1e-3)


def test_an_inverted_pendulum_follows_a_set_point_that_the_task_never_named(mpc):
    plant = plant_of(
        lambda x, u, p: [x.v, u.a, x.w, 16 * ca.sin(x.tilt) - 1.6 * u.a * ca.cos(x.tilt)],
        {"s": (-1, 1), "v": (-0.2, 0.2), "tilt": (-0.1, 0.1), "w": (-0.2, 0.2)},
        {"a": (-12, 12)},
        0.025,
    )
    controller = mpc(plant, nc.Task({"s": 0.0}, scales={"s": 0.3}))
    state, x, u = controller.initial_state(), np.array([0.0, 0, 0.1, 0]), [0.0]
    for _ in range(200):
        move, state = controller.step(state, x, u, {"s": 0.7})
        x = x + plant.dt * plant.f(x, u := move.u, []).full().ravel()
        assert move.status == Outcome.SOLVED and abs(x[2]) < 0.5
    assert x[0] == pytest.approx(0.7, abs=0.02)


def test_it_leaves_a_saddle_also_after_resting_there(mpc):
    plant = plant_of(lambda x, u, p: [u.i**2 - 0.2 * x.rise], {"rise": (0, 0)}, {"i": (-3, 3)}, 1.0)
    loop = nc.closed_loop(plant, mpc(plant, nc.Task({"rise": [0, 20]}, samples=80)))
    assert abs(loop.run.u[:35]).max() < 0.3
    assert loop.run.x[-1, 0] == pytest.approx(20, abs=0.1) and not loop.status.any()


def test_the_origin_changes_nothing(mpc):
    paths = []
    for origin in (1e3, 3e6):
        states = {"s": (origin - 4, origin + 4), "v": (-1, 1)}
        plant = plant_of(lambda x, u, p: [x.v, u.f - x.v], states, {"f": (-1, 1)}, 0.25)
        controller = mpc(plant, nc.Task({"s": origin + 3}, samples=60))
        paths.append(nc.closed_loop(plant, controller, x0=[origin, 0]).run.x[:, 0] - origin)
    np.testing.assert_allclose(*paths, atol=1e-3)
    assert paths[0][-1] == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_limit_holds_within_an_interval(mpc, discrete):
    def dynamics(x, u, p):
        return [x.s + 0.1 * x.v, x.v + 0.1 * u.f] if discrete else [x.v, u.f]

    plant = plant_of(dynamics, {"s": (0, 1), "v": (-1, 1)}, {"f": (-2, 2)}, 0.1, discrete=discrete)
    task = nc.Task({"s": 2.0}, scales={"s": 0.1}, limits={"s": (-np.inf, 2)}, samples=60)
    loop = nc.closed_loop(plant, mpc(plant, task, stride=6), x0=[0, 0])
    assert 1.99 < loop.run.x[:, 0].max() < 2.015


def test_a_limit_that_cannot_be_kept_has_a_status_and_is_no_failure(mpc):
    plant = plant_of(lambda x, u, p: [u.f - x.h], {"h": (0, 1)}, {"f": (0, 1)}, 0.5)
    for limits, wanted in (((0.7, 2), Outcome.SOLVED), ((1.2, 2), Outcome.LIMIT_PASSED)):
        task = nc.Task({"h": 0.5}, limits={"h": limits}, samples=15)
        loop = nc.closed_loop(plant, mpc(plant, task), x0=[0.8])
        assert (loop.status == wanted).all() and loop.failures == 0


def test_from_outside_its_limits_an_input_comes_back_at_its_rate(mpc):
    plant = plant_of(lambda x, u, p: [u.f - x.h], {"h": (0, 1)}, {"f": (0, 1)}, 0.5)
    task = nc.Task({"h": 0.5}, input_limits={"f": (0.4, 0.8)}, rate_limits={"f": 0.02})
    controller, moves = mpc(plant, task), [0.1]
    state = controller.initial_state()
    for _ in range(20):
        move, state = controller.step(state, moves[-1:], moves[-1:])
        moves.append(move.u[0])
        assert move.status == Outcome.SOLVED
    np.testing.assert_allclose(np.diff(moves)[:15], 0.02, atol=1e-9)


def test_an_estimator_or_a_plant_in_other_units_is_refused():
    def heater(unit):
        return nc.Plant(
            states=[nc.State("T", (0, 1), unit)],
            inputs=[nc.Input("f", (0, 1))],
            outputs=["T"],
            dynamics=lambda x, u, p: [u.f - x.T],
            dt=0.5,
        )

    controller = nc.MPC(heater("K"), nc.Task({"T": 0.5}))
    with pytest.raises(nc.NloxError, match="'T' is in °C in the estimator, but in K"):
        nc.Controller(nc.EKF(heater("°C")), controller)
    with pytest.raises(nc.NloxError, match="'T' is in K in the controller's model, but in °C"):
        nc.closed_loop(heater("°C"), controller)
    nc.Controller(nc.EKF(heater("")), controller)


def test_an_integer_input_is_refused_unless_it_is_known():
    model = pytest.importorskip("do_mpc").model.Model("continuous")
    level, flow = model.set_variable("_x", "level"), model.set_variable("_u", "flow")
    model.set_rhs(
        "level", flow - level * model.set_variable("_u", "pumps", input_type_integer=True)
    )
    model.set_meas("gauge", level)
    model.setup()
    inputs = [nc.Input("flow", (0, 1)), nc.Input("pumps", (1, 3))]
    plant = nc.from_do_mpc(model, dt=0.5, states=[nc.State("level", (0, 1))], inputs=inputs)
    with pytest.raises(nc.NloxError, match=r"\['pumps'\] are integer"):
        nc.MPC(plant, nc.Task({"level": 0.3}))
    nc.MPC(plant, nc.Task({"level": 0.3}, known_inputs={"pumps": 2}))
