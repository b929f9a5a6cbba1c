"""Known inputs, previews, dead time, angles, terminal costs and offsets in the MPC."""

import dataclasses
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import nlox_ctrl as nc
from tests.control.plants import A, B, lags, linear


def room(delay=0.0, wind_delay=0.0, manipulated=False):
    return nc.Plant(
        states=[nc.State("room", (15, 22))],
        inputs=[
            nc.Input("outside", (-10, 25), manipulated=manipulated, delay=wind_delay),
            nc.Input("heater", (0, 5), delay=delay),
        ],
        outputs=["room"],
        dynamics=lambda x, u, p: [0.1 * (u.outside - x.room) + u.heater],
        dt=1.0,
    )


def first_move(mpc, x_hat, *arguments, **options):
    return mpc.step(mpc.initial_state(), x_hat, *arguments, **options)[0]


@pytest.fixture(scope="module")
def thermostat():
    return nc.MPC(room(), nc.Task({"room": 21}))


def test_a_known_input_is_used_and_never_moved_or_clipped(thermostat):
    for outside in (-5.0, -20.0):
        for move in (
            first_move(thermostat, [21], [outside, 0.1 * (21 - outside)]),
            first_move(thermostat, [21], [9, 0.1 * (21 - outside)], forecast={"outside": outside}),
        ):
            assert move.plan[:, 0].tolist() == [outside] * 15
            assert_allclose(move.plan[:, 1], 0.1 * (21 - outside), atol=1e-4)
    failed = first_move(thermostat, [np.nan], [3, 1], forecast={"outside": [4, 5]})
    assert (failed.status, failed.plan[:3].tolist()) == (1, [[4, 1], [5, 1], [5, 1]])


@pytest.mark.parametrize(
    ("delay", "wind_delay", "stride"),
    [(0, 0, 1), (3, 0, 1), (2.4, 0.7, 1), (0.5, 4, 1), (2.4, 0, 3)],
)
def test_the_plan_is_the_optimum_of_the_exact_response_to_forecast_and_preview(
    delay, wind_delay, stride
):
    task = nc.Task({"room": 21}, scales={"room": 1}, move_weight=20)
    mpc = nc.MPC(room(delay, wind_delay), task, nc.MPCSettings(5, stride, degree=3))
    count = 5 + math.ceil(math.ceil(delay) / stride)
    samples, rng = count * stride, np.random.default_rng(0)
    # With a stride, inputs on their way are averaged over each piece, so they are held here.
    past = np.repeat(rng.uniform([0, 1], [5, 3], (6 // stride, 2)), stride, axis=0)
    outside = np.repeat(rng.uniform(-5, 5, count), stride)
    targets = np.where(np.arange(samples) < samples // 2, 20.0, 22.0)
    state = mpc.initial_state()
    for applied in past:
        move, state = mpc.step(
            state, [20], applied, {"room": targets}, forecast={"outside": outside}
        )

    def effect(series, dead):
        """What a held series, which starts 6 samples ago, adds from now to each later sample."""
        starts, t = np.arange(len(series)) - 6 + dead, np.arange(1, samples + 1)[:, None]
        ends = [np.exp(0.1 * (np.clip(edge, 0, t) - t)) for edge in (starts, starts + 1)]
        return 10 * (ends[1] - ends[0]) @ series

    def residuals(plan):
        x = 20 * np.exp(-0.1 * np.arange(1, samples + 1))
        x += effect(0.1 * np.r_[past[:, 0], outside], wind_delay)
        x += effect(np.r_[past[:, 1], np.repeat(plan, stride)], delay)
        moves = np.diff(plan, prepend=past[-1, 1]) / stride / 5
        return np.r_[(x - targets)[stride - 1 :: stride], math.sqrt(20) * moves]

    best = optimize.least_squares(residuals, np.full(count, 2.0), bounds=(0, 5), xtol=1e-14).x
    assert_allclose(move.plan[::stride, 1], best, atol=2e-3)


def test_a_dead_time_longer_than_the_horizon_is_controlled():
    plant = room(delay=20.5)
    task = nc.Task({"room": 21}, 70, initial_inputs={"outside": -5, "heater": 1})
    loop = nc.closed_loop(plant, nc.MPC(plant, task, nc.MPCSettings(horizon=8)))
    assert_allclose(loop.signals["room"][45:], 21, atol=0.02)
    assert loop.run.u[-1] == pytest.approx([-5, 2.6], abs=0.01)


def test_a_loop_tells_the_controller_only_what_the_task_previews():
    task = nc.Task({"room": (20, 22)}, 30, known_inputs={"outside": (10, 10, -10)})

    def heater(preview):
        mpc = nc.MPC(room(), dataclasses.replace(task, preview=preview))
        run = nc.closed_loop(room(), mpc, x0=[20]).run
        assert run.u[:, 0].tolist() == [10] * 20 + [-10] * 10
        return run.u[:, 1]

    blind, weather, both = heater(False), heater(["outside"]), heater(True)
    assert blind[14] == pytest.approx(1, abs=0.01) and both[14] > 1.3
    assert weather[14] < 1.1 and weather[19] > blind[19] + 0.1


def test_a_task_can_name_an_input_as_known_in_a_model_that_does_not():
    model = room(manipulated=True)
    with pytest.raises(nc.NloxError, match="would move 'outside'"):
        nc.closed_loop(room(), nc.MPC(model, nc.Task({"room": 21})))
    mpc = nc.MPC(model, nc.Task({"room": 21}, 20, known_inputs={"outside": -5}))
    assert nc.closed_loop(room(), mpc).run.u[-1] == pytest.approx([-5, 2.6], abs=0.01)


def test_equal_limits_do_not_discard_a_measured_value_silently():
    mpc = nc.MPC(room(manipulated=True), nc.Task({"room": 21}, input_limits={"outside": (5, 5)}))
    with pytest.warns(nc.NloxWarning, match="'outside'.*manipulated=False"):
        first_move(mpc, [20], [-5, 1])
    with pytest.raises(nc.NloxError, match="known_inputs instead"):
        nc.MPC(room(), mpc.task)
    known = nc.MPC(room(), nc.Task({"room": 21}, known_inputs={"outside": 5}))
    assert (first_move(known, [20]).u[0], first_move(known, [20], [-5, 1]).u[0]) == (5, -5)


def test_the_riccati_terminal_cost_makes_one_interval_enough():
    f, g = np.block([[A, B], [np.zeros((2, 2)), np.eye(2)]]), np.vstack([B, np.eye(2)])
    q, r = np.diag([4.0, 0.25, 0, 0]), np.diag([30 / 20**2, 30 / 10**2])
    p = linalg.solve_discrete_are(f, g, q, r)

    def to_go(x, u):
        z = [*x, *u]
        return sum((p - q)[i, j] * z[i] * z[j] for i in range(4) for j in range(4))

    scales = {"a": 0.5, "b": 2.0}
    task = nc.Task({"a": 0, "b": 0}, scales=scales, move_weight=30, terminal_cost=to_go)
    z = np.array([0.5, -0.8, 0.3, -0.1])
    expected = z[2:] - np.linalg.solve(r + g.T @ p @ g, g.T @ p @ f @ z)
    move = first_move(nc.MPC(linear(), task, nc.MPCSettings(horizon=1)), z[:2], z[2:])
    assert_allclose(move.u, expected, atol=1e-4)


def test_a_terminal_weight_multiplies_the_last_error():
    def move(scale, weight):
        task = nc.Task(
            {"a": 1.0}, scales={"a": scale}, move_weight=100, terminal_cost=lambda x, u: 0
        )
        return first_move(
            nc.MPC(linear(), task, nc.MPCSettings(1, terminal_weight=weight)), [0, 0]
        ).u

    assert_allclose(move(1.0, 3), move(0.5, 0), atol=1e-5)


def test_an_angle_is_steered_the_shorter_way_and_held_on_its_wrap():
    plant = nc.Plant(
        states=[nc.State("heading", 0.0, period=360)],
        inputs=[nc.Input("turn", (-5, 5))],
        outputs=["heading"],
        dynamics=lambda x, u, p: [u.turn],
        dt=1.0,
    )
    task = nc.Task({"heading": (350, 0, 30)}, 60, limits={"heading": (-20, 15)})
    loop = nc.closed_loop(plant, nc.MPC(plant, task), x0=[10])
    heading = (loop.signals["heading"] + 180) % 360 - 180
    assert_allclose(heading[[19, 39, 59]], [-10, 0, 15], atol=0.3)
    assert np.abs(heading).max() < 15.01 and loop.costs.max() < 1
    assert (loop.failures, loop.violations["heading"]["share"]) == (0, 0)


def test_outputs_that_read_the_input_and_algebraic_states_can_be_controlled():
    plant = nc.Plant(
        states=[nc.State("x", 0.5)],
        algebraic=[nc.State("z", 0.5)],
        inputs=[nc.Input("u", (0, 2))],
        outputs=["sum"],
        dynamics=lambda x, u, p: [u.u - x.z],
        residuals=lambda x, u, p: [x.z + x.z**3 - x.x],
        measure=lambda x, u, p: [x.x + u.u],
        dt=1.0,
    )
    for model in (plant, nc.augment(plant, {"u": (-0.1, 0.1)})):
        for setpoint in ({"z": 1.0}, {"sum": 3.0}):
            loop = nc.closed_loop(plant, nc.MPC(model, nc.Task(setpoint, 25)))
            ends = [loop.signals[name][-1] for name in ("x", "z", "sum")]
            assert_allclose(ends, [2, 1, 3], atol=0.01)


class Biased:
    """The true second state, read 10 % too high, and a first state that is plainly wrong."""

    def initial_state(self):
        return None

    def step(self, state, y, u_prev):
        return np.array([0.5 * y[0] + 0.1, 0.55 * y[0]]), state


def test_an_offset_gain_removes_the_offset_of_a_wrong_model_and_a_wrong_estimate():
    task, true = nc.Task({"twice": 1.4}, 120, move_weight=30), lags(size=0.8)

    def end(gain):
        mpc = nc.MPC(lags(), task, nc.MPCSettings(offset_gain=gain))
        return nc.closed_loop(true, mpc, Biased()).signals["twice"][-1]

    assert abs(end(None) - 1.4) > 0.1
    assert end(0.1) == pytest.approx(1.4, abs=2e-3)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"input_limits": {"outside": (0, 5)}}, "'outside', which is known but not manipulated"),
        ({"rate_limits": {"outside": 1}}, "'outside', which is known but not manipulated"),
        ({"setpoints": {"outside": 1}}, "'outside', an input that is known but not manipulated"),
        ({"limits": {"outside": (0, 1)}}, "known but not manipulated"),
        ({"known_inputs": {"heater": 1}}, "nothing to control with"),
        ({"known_inputs": {"outsde": 1}}, "Did you mean 'outside'"),
        ({"preview": ["rom"]}, "Did you mean 'room'"),
    ],
)
def test_a_task_that_moves_a_known_input_is_refused(fields, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.MPC(room(), nc.Task(**{"setpoints": {"room": 21}} | fields))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no value yet for the known input 'outside'"),
        ({"forecast": {"heater": 1}}, "manipulated input"),
        ({"forecast": {"outside": [1, np.nan]}}, "forecast of 'outside' must be a finite"),
        ({"forecast": {"outside": np.ones((3, 3))}}, "or a list of them"),
        ({"forecast": [1, 2]}, "must be a dict"),
    ],
)
def test_a_forecast_that_does_not_fit_is_refused(thermostat, options, message):
    with pytest.raises(nc.NloxError, match=message):
        first_move(thermostat, [20], **options)
