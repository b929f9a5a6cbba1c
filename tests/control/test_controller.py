import dataclasses

import numpy as np
import pytest

import nlox_ctrl as nc
from plant_models.bioreactor import plant, task
from tests.control.plants import lags, room

WANTED = {"air": 20.0}


class Mirror:
    """Takes the wall to be as warm as the air. Its state is the inputs that it was given."""

    def initial_state(self):
        return []

    def step(self, state, y, u_prev):
        return [y[0], y[0]], [*state, u_prev]


def plain_mpc(**task):
    return nc.MPC(room(), nc.Task(WANTED, samples=20, **task), nc.MPCSettings(horizon=5))


def test_it_closes_the_same_loop_as_its_estimator_and_its_mpc(thermostat):
    whole = nc.closed_loop(room(), thermostat, seed=3)
    parts = nc.closed_loop(room(), thermostat.mpc, thermostat.estimator, back_off=0.9, seed=3)
    careless = nc.closed_loop(room(), thermostat.mpc, thermostat.estimator, seed=3)
    np.testing.assert_allclose(whole.run.u, parts.run.u, atol=1e-9)
    np.testing.assert_allclose(whole.estimates["wall"], parts.estimates["wall"], atol=1e-9)
    assert whole.failures == 0
    assert whole.signals["wall"].max() < careless.signals["wall"].max()


def test_the_step_is_pure(thermostat):
    state = thermostat.step(thermostat.initial_state(), [20], [10, 5], WANTED)[1]
    kept = state.copy()
    first, second = (thermostat.step(state, [20.1], [10, 5], WANTED) for _ in range(2))
    np.testing.assert_array_equal(state, kept)
    np.testing.assert_array_equal(first[1], second[1])
    np.testing.assert_array_equal(first[0].plan[0], first[0].u)


def test_it_takes_over_a_plant_at_rest_with_no_bump():
    controller = nc.Controller(Mirror(), plain_mpc())
    for heat in (3.0, 9.0):
        move, _ = controller.step(controller.initial_state(), [20], [20 - 2 * heat, heat])
        assert move.u[1] == pytest.approx(heat, abs=1e-6)


def test_it_holds_the_input_while_the_observer_warms_up(bioreactor_observer):
    controller = nc.Controller(
        bioreactor_observer, nc.MPC(plant, task), hold_on=nc.Status.WARMING_UP
    )
    state, u, warming = controller.initial_state(), [0.3], []
    for _ in range(200):
        move, state = controller.step(state, [0.07], u, {"x2": 0.06})
        warming.append(bool(move.estimate.status & nc.Status.WARMING_UP))
        assert (move.status == 1) == (move.u[0] == 0.3) == warming[-1]
    assert warming[0] and not warming[-1]


def test_an_input_that_is_not_reported_is_taken_to_be_the_last_move():
    controller = nc.Controller(Mirror(), plain_mpc())
    first, state = controller.step(controller.initial_state(), [15], [10, 5])
    _, (_, given) = controller.step(state, [15], [np.nan, np.nan])
    assert first.u[1] > 6
    np.testing.assert_allclose(given[-1], [np.nan, first.u[1]])


def test_with_no_estimate_it_follows_its_last_plan():
    controller = nc.Controller(Mirror(), plain_mpc(rate_limits={"heat": 1}))
    first, state = controller.step(controller.initial_state(), [15], [10, 5])
    move, _ = controller.step(state, [np.nan], first.u)
    assert move.status == 1
    np.testing.assert_allclose(move.u, first.plan[1])


def test_a_rejected_spike_does_not_move_the_input(thermostat):
    state = thermostat.initial_state()
    for _ in range(10):
        _, state = thermostat.step(state, [20], [10, 5], WANTED)
    spike, gap = (thermostat.step(state, [y], [10, 5], WANTED)[0] for y in (500, np.nan))
    np.testing.assert_allclose(spike.u, gap.u)


def test_an_impossible_input_counts_as_one_that_is_not_reported(bioreactor_observer):
    slow = dataclasses.replace(task, rate_limits={"u": 0.05})
    controller = nc.Controller(bioreactor_observer, nc.MPC(plant, slow))
    state, u = controller.initial_state(), [0.4]
    for _ in range(5):
        move, state = controller.step(state, [0.06], u, {"x2": 0.04})
        u = move.u
    spike, _ = controller.step(state, [0.06], [-9999], {"x2": 0.04})
    assert spike.estimate.status & nc.Status.INPUT_REJECTED
    assert abs(spike.u[0] - u[0]) <= 0.05 + 1e-9


@pytest.mark.parametrize("reading", [np.nan, -9999.0])
def test_a_move_that_rests_on_a_dead_sensor_is_never_solved(thermostat, reading):
    run, state, found = nc.closed_loop(room(), thermostat).run, thermostat.initial_state(), []
    for k in range(50):
        y, u_prev = run.y[k] if k < 10 else [reading], run.u[min(k, len(run)) - 1] if k else [10, 3]
        move, state = thermostat.step(state, y, u_prev, WANTED)
        found.append(move.status.name)
    routine = 30 if np.isnan(reading) else 10
    assert {*found[:routine]} <= {"SOLVED", "LIMIT_PASSED"}
    assert {*found[routine:]} == {"ESTIMATOR_ALARM"}


def test_a_damaged_state_starts_cold(thermostat):
    cold = thermostat.initial_state()
    expected, _ = thermostat.step(cold, [20], [10, 5], WANTED)
    move, state = thermostat.step(cold + np.nan, [20], [10, 5], WANTED)
    np.testing.assert_allclose(move.u, expected.u)
    assert move.estimate.status & nc.Status.RESTARTED and np.isfinite(state).all()


def test_mistakes_are_refused_with_their_cause(thermostat):
    cold, mpc = thermostat.initial_state(), thermostat.mpc
    for mistake, cause in [
        (lambda: nc.Controller(mpc, mpc), "observer or a filter"),
        (lambda: nc.Controller(Mirror(), room()), "nc.MPC"),
        (lambda: nc.Controller(nc.EKF(lags(dt=1.0)), mpc), "twice"),
        (lambda: nc.Controller(Mirror(), mpc, back_off=0.9), "bands"),
        (lambda: nc.Controller(Mirror(), mpc, hold_on=1), "status"),
        (lambda: nc.Controller(thermostat.estimator, mpc, hold_on="warm"), "nc.Status"),
        (lambda: nc.closed_loop(room(), thermostat, Mirror()), "its own estimator"),
        (lambda: nc.closed_loop(room(), mpc, thermostat), "inputs, not estimates"),
        (lambda: nc.simulate(room(), 1, 5, controller=thermostat), "controller's `mpc`"),
        (lambda: plain_mpc(limits={"heat": (0, 5)}), "input_limits"),
        (lambda: thermostat.step(cold[1:], [20], [10, 5], WANTED), "initial_state"),
        (lambda: thermostat.step(cold, [20, 20], [10, 5], WANTED), "y"),
        (lambda: thermostat.step(cold, [20], [10, 5], {"wall": 20}), "wall"),
        (lambda: thermostat.step(cold, [20], [10, 5], WANTED, lab=[1, 2]), "lab_delay"),
        (lambda: nc.to_casadi(nc.Controller(Mirror(), mpc)), "Python alone"),
    ]:
        with pytest.raises(nc.NloxError, match=cause):
            mistake()
