"""A controller that is learned through its plant, judged by what its loop does."""

import dataclasses
import json

import casadi as ca
import numpy as np
import onnxruntime
import pytest
from scipy.linalg import solve_discrete_are

import nlox_ctrl as nc
from benchmarks import cortex_m4
from nlox_ctrl.control.law import Outcome
from tests.control.plants import room
from tests.export.signals import needs
from tests.report.known import Page

TASK = nc.Task(
    {"air": (20.0, 23.0, 19.0)},
    samples=120,
    limits={"wall": (10, 24.5)},
    input_limits={"heat": (1, 11)},
    rate_limits={"heat": 2},
    known_inputs={"outside": (10, 4)},
    disturbances={"heat": (0, 0.8)},
)
SMALL = nc.Plan(window=64)


@pytest.fixture(scope="module")
def learned():
    return nc.train_controller(room(), TASK, steps=600, plan=SMALL, progress=False)


def drive(controller, samples, wanted=21.0, heat=lambda k, move: move, sensor=lambda k, y: y):
    """Run the room with no process noise, at 8 °C outside. Return the air, moves and statuses."""
    rng, state, rows = np.random.default_rng(0), controller.initial_state(), []
    air, wall, applied, coming = 20.0, 20.0, 6.0, 6.0
    for k in range(samples):
        y = sensor(k, air + 0.05 * rng.normal())
        move, state = controller.step(state, [y], [8, applied], {"air": wanted})
        applied = heat(k, move.u[1])
        rows.append((air, move.u[1], move.status))
        air, wall = air + 0.2 * (8 + 2 * coming - air) + 0.1 * (wall - air), 0.8 * wall + 0.2 * air
        coming = applied
    return np.transpose(rows)


def test_it_does_the_task_about_as_well_as_the_mpc_with_the_true_state(learned):
    ideal = nc.MPC(nc.augment(room(), {"heat": (-1, 1)}), TASK)
    ours, best = ([nc.closed_loop(room(), c, seed=s) for s in range(3)] for c in (learned, ideal))
    assert np.mean([loop.cost for loop in ours]) < 1.3 * np.mean([loop.cost for loop in best])
    for loop in ours:
        assert np.mean(loop.status != 0) < 0.05
        assert np.abs(loop.estimates["wall"] - loop.signals["wall"])[20:].max() < 0.3


def test_a_set_point_that_the_task_never_named_is_held_with_little_offset(learned):
    air, _, status = drive(learned, 150, wanted=21.7)
    assert abs(air[100:].mean() - 21.7) < 0.15
    assert not status.any()


def test_hard_limits_hold_whatever_it_is_given(learned):
    rng, state, before = np.random.default_rng(0), learned.initial_state(), 6.0
    wild = [np.nan, 1e30, -1e30, 1e6, 0, 20, 22]
    for _ in range(300):
        y, outside = rng.choice(wild, 2)
        wanted = {"air": rng.choice(wild[1:])}
        move, state = learned.step(state, [y], [outside, before], wanted)
        assert max(1, before - 2) - 1e-9 <= move.u[1] <= min(11, before + 2) + 1e-9
        before = move.u[1]


def test_it_starts_from_the_operators_input(learned):
    for last in (1.5, 10.0):
        move, _ = learned.step(learned.initial_state(), [20], [8, last], {"air": 20})
        assert abs(move.u[1] - last) <= 2


def test_a_long_override_winds_nothing_up(learned):
    after = []
    for length in (60, 600):
        air = drive(learned, length + 40, heat=lambda k, move, n=length: 5.0 if k < n else move)[0]
        after.append(air[length:])
    np.testing.assert_allclose(*after, atol=0.2)
    assert after[1].max() < 21.5 and abs(after[1][-1] - 21) < 0.3


def test_a_set_point_outside_training_is_flagged_and_the_nearest_one_serves(learned):
    assert learned.setpoint_ranges == {"air": (18, 24)}
    (_, far, flagged), (_, edge, fine) = (drive(learned, 30, wanted) for wanted in (10, 18))
    np.testing.assert_array_equal(far, edge)
    assert (flagged == Outcome.UNTRAINED_SETPOINT).all() and not fine.any()


@pytest.mark.parametrize("reading", [np.nan, 20.95, 500.0])
def test_a_dead_sensor_is_never_solved(learned, reading):
    status = drive(learned, 300, sensor=lambda k, y: y if k < 100 else reading)[2]
    assert not status[:100].any() and (status[-50:] == Outcome.ESTIMATOR_ALARM).all()


def test_a_limit_that_is_passed_has_its_status(learned):
    air, _, status = drive(learned, 80, heat=lambda k, move: 8.6)
    assert air[-1] > 25 and not status[:5].any()
    assert Outcome.LIMIT_PASSED in status and status[-20:].all()


def test_its_poles_tell_how_quickly_a_kick_dies_away(learned):
    (wanted, poles), state = learned.trial.poles[1], learned.initial_state()
    loop, u, path = np.array([20.0, 20.0, 6.5]), 6.5, []
    for k in range(1100):
        air, wall, coming = loop + np.array([0.01 * (k == 1000), 0, 0])
        move, state = learned.step(state, [air], [7, u], wanted)
        u = move.u[1]
        loop = np.array([0.7 * air + 1.4 + 0.4 * coming + 0.1 * wall, 0.8 * wall + 0.2 * air, u])
        path.append(air)
    # The response is a sum of the poles' powers, so nothing else is left of it.
    change = np.diff(path[1010:])
    powers = poles[abs(poles) > 0.3] ** np.arange(len(change))[:, None]
    left = change - powers @ np.linalg.lstsq(powers, change, rcond=1e-6)[0]
    assert abs(poles[0]) < 1 and np.abs(left).max() < 0.02 * np.abs(change).max()


def test_its_file_gives_the_same_moves_and_keeps_its_trial(learned, tmp_path):
    learned.save(tmp_path / "loop.nlox")
    loaded = nc.load(tmp_path / "loop.nlox")
    assert isinstance(loaded, nc.Controller)
    np.testing.assert_array_equal(drive(loaded, 20), drive(learned, 20))
    assert loaded.info["controller"]["trial"] == json.loads(json.dumps(learned.trial.to_dict()))


@pytest.fixture(scope="module")
def played(learned):
    """The signals of a run, with a gap, and what Python makes of them."""
    y = 20 + np.cumsum(np.random.default_rng(0).normal(0, 0.05, (30, 1)), axis=0)
    y[12] = np.nan
    u, wanted = np.tile([8.0, 6.0], (30, 1)), np.repeat([[20.0], [40.0]], [25, 5], axis=0)
    state, moves = learned.initial_state(), []
    for row in zip(y, u, wanted, strict=True):
        move, state = learned.step(state, *row[:2], {"air": row[2]})
        moves.append(move)
    return [y, u, wanted], [move.u for move in moves], [move.status for move in moves]


@pytest.mark.parametrize("target", ["onnx", "casadi"])
def test_its_graphs_give_the_same_moves(learned, played, target, tmp_path):
    if target == "onnx":
        nc.to_onnx(learned, tmp_path / "loop.onnx")
        session = onnxruntime.InferenceSession(tmp_path / "loop.onnx")
        assert [port.name for port in session.get_outputs()] == "u next_state x_hat status".split()

        def step(**given):
            return session.run(None, {k: np.float32(v).reshape(1, -1) for k, v in given.items()})
    else:
        function = nc.to_casadi(learned).expand()

        def step(**given):
            return [function(**given)[key].full() for key in ("u", "next_state", "x_hat", "status")]

    state = learned.initial_state()
    for y, u_prev, wanted, expected, outcome in zip(*played[0], *played[1:], strict=True):
        u, state, _, status = step(state=state, y=y, u_prev=u_prev, setpoints=wanted)
        np.testing.assert_allclose(u.ravel(), expected, atol=2e-3)
        assert status.item() == outcome


@pytest.mark.skipif(not cortex_m4.available(), reason="needs arm-none-eabi-gcc and QEMU")
def test_it_runs_on_a_cortex_m4(learned, played, tmp_path):
    run = cortex_m4.emulate(nc.to_c(learned, tmp_path, name="loop"), played[0], [2])
    np.testing.assert_allclose(run.results, played[1], atol=2e-3)
    np.testing.assert_array_equal(run.status, played[2])
    assert run.self_test == 0


@needs("gcc")
def test_the_command_trains_reports_and_fits_the_flash(nlox, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from tests.control.plants import lags\nimport nlox_ctrl as nc\nplant = lags()\n"
        "job = nc.Task({'outer': (0.5, 1.2)}, samples=60)\n"
    )
    plant, file = f"{tmp_path}/mine.py", tmp_path / "loop.nlox"
    status, _, error = nlox("train-controller", plant, "-o", file)
    assert status == 2 and "--task" in error
    options = "--task=job", "--steps=300", "--flash=19000"
    status, out, error = nlox("train-controller", plant, "-o", file, *options)
    assert status == 0, error
    assert "mean cost" in out and "largest poles" in out
    page = Page(tmp_path / "loop.html")
    assert "beside the MPC" in page.text and "Poles of the learned loop" in page.drawn_text()
    assert nlox("export", file, "--to=fmu", "-o", tmp_path / "loop.fmu")[0] == 0
    assert nlox("export", file, "--to=c", "-o", tmp_path)[0] == 0
    header = (tmp_path / "loop.h").read_text()
    assert int(header.split("LOOP_FLASH_BYTES")[1].split()[0]) <= 19_000


def unstable():
    return nc.Plant(
        states=[nc.State("x", (-1, 1), noise=0.1)],
        inputs=[nc.Input("u", (-5, 5))],
        outputs=["x"],
        dynamics=lambda x, u, p: [1.2 * x.x + u.u],
        discrete=True,
        dt=1.0,
    )


def test_on_an_unstable_linear_plant_it_nearly_has_the_cost_of_riccatis_equation():
    task = nc.Task({"x": 0}, scales={"x": 1}, move_weight=100, samples=2000)
    controller = nc.train_controller(unstable(), task, steps=600, plan=SMALL, progress=False)
    # The state is (x, the last input), and the move costs its square.
    a, b = np.array([[1.2, 1], [0, 1]]), np.ones((2, 1))
    best = 0.1**2 * solve_discrete_are(a, b, np.diag([1, 0]), 1)[0, 0]
    assert 0.85 * best < nc.closed_loop(unstable(), controller).costs[50:].mean() < 1.25 * best


def test_an_angle_is_turned_the_short_way():
    plant = nc.Plant(
        states=[nc.State("heading", (0, 360), period=360)],
        inputs=[nc.Input("turn", (-20, 20))],
        outputs=[nc.Output("heading", noise=0.5, period=360)],
        dynamics=lambda x, u, p: [u.turn],
        dt=1.0,
    )
    task = nc.Task({"heading": (10, 100, 200, 350)}, scales={"heading": 30}, samples=120)
    controller = nc.train_controller(plant, task, steps=1500, plan=SMALL, progress=False)
    state, heading, u = controller.initial_state(), 340.0, [0.0]
    for _ in range(30):
        move, state = controller.step(state, [heading % 360], u, {"heading": 20})
        heading, u = heading + move.u[0], move.u
    assert heading == pytest.approx(380, abs=5)


def test_a_controller_that_is_not_trained_enough_is_refused():
    task = nc.Task({"x": 0}, scales={"x": 1})
    with pytest.raises(nc.NloxError, match=r"refused.*Train it for longer"):
        nc.train_controller(unstable(), task, steps=5, plan=nc.Plan(rate=1e-7), progress=False)


def test_what_it_cannot_use_is_said(learned):
    state = learned.initial_state()
    with pytest.raises(nc.NloxError, match="cannot use a preview"):
        learned.step(state, [20], [8, 6], {"air": [20, 22]})
    with pytest.raises(nc.NloxError, match="takes no forecast"):
        learned.step(state, [20], [8, 6], {"air": 20}, forecast={"outside": 3})
    with pytest.raises(nc.NloxError, match="plan has no folds"):
        nc.train_controller(room(), TASK, plan=nc.Plan(folds=2))
    with pytest.raises(nc.NloxError, match=r"must come from nc\.train_controller"):
        nc.write_report("unwritten.html", controller=learned.estimator)
    task = dataclasses.replace(
        TASK, preview=True, economic_cost=lambda x, u: ca.erfinv(u.heat / 20)
    )
    with (
        pytest.warns(nc.NloxWarning, match="preview"),
        pytest.raises(nc.NloxError, match="cannot be trained through"),
    ):
        nc.train_controller(room(), task)
