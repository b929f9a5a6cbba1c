import dataclasses
import json

import numpy as np
import onnxruntime
import pytest

import nlox_ctrl as nc
from benchmarks.open_loop import OpenLoop
from plant_models import bioreactor, williams_otto
from tests.control.plants import A, B, lags, linear


class Recorder:
    """An estimator with no names, which notes what it is given and answers `x_hat`."""

    def __init__(self, x_hat, **attributes):
        self.x_hat, self.calls = x_hat, []
        vars(self).update(attributes)

    def initial_state(self):
        return None

    def step(self, state, y, u_prev):
        self.calls.append((np.array(y), np.array(u_prev)))
        return np.array(self.x_hat), state


@pytest.fixture(scope="module")
def mpc():
    task = nc.Task({"a": (1.0, -1.0)}, 20, limits={"b": (-0.4, 9)}, disturbances={"w": (0, 0.5)})
    return nc.MPC(linear(), task)


def test_the_record_obeys_the_plant_and_the_cost_its_definition(mpc):
    loop = nc.closed_loop(linear(), mpc, x0=[0.0, 0.2])
    x, u = loop.run.x, loop.run.u
    following = x @ A.T + (u + np.repeat([[0, 0], [0, 0.5]], 10, axis=0)) @ B.T
    np.testing.assert_allclose(x, np.vstack([[0.0, 0.2], following[:-1]]), atol=1e-12)
    setpoints, moves = np.repeat([1.0, -1.0], 10), np.diff(u, axis=0, prepend=0) / [20, 10]
    costs = ((following[:, 0] - setpoints) / 2) ** 2 + (moves**2).sum(axis=1)
    np.testing.assert_allclose(loop.costs, costs)
    np.testing.assert_array_equal(loop.setpoints["a"], setpoints)
    summary = json.loads(json.dumps(loop.to_dict()))
    assert summary["cost"] == pytest.approx(costs.mean())
    # The unannounced disturbance pushes b past its limit by B[1, 1] * 0.5.
    assert summary["violations"]["b"]["largest"] == pytest.approx(0.1, abs=1e-3)
    assert summary["violations"]["b"]["share"] == np.mean(x[:, 1] < -0.401)


def test_an_estimator_gets_y_now_and_the_input_before_it_by_name(mpc):
    estimator = Recorder([0.3, 9.0, 0.1], x_names=("b", "other", "a"), u_names=("w", "v"))
    loop = nc.closed_loop(linear(), mpc, estimator)
    y, u_prev = (np.array(column) for column in zip(*estimator.calls, strict=True))
    np.testing.assert_array_equal(y, loop.run.x[:, :1])
    np.testing.assert_array_equal(u_prev[1:], loop.run.u[:-1, ::-1])
    assert (loop.estimates["a"][0], loop.estimates["b"][0]) == (0.1, 0.3)


def test_every_estimator_meets_the_same_noise(mpc):
    plant = linear().variant(noise={"a": 0.1}, disturbance={"v": 0.2})

    def upsets(estimator, seed):
        run = nc.closed_loop(plant, mpc, estimator, seed=seed).run
        pushes = run.x[1:] - run.x[:-1] @ A.T - run.u[:-1] @ B.T
        return np.r_[run.x[0], (run.y - run.x[:, :1]).ravel(), pushes.ravel()]

    np.testing.assert_allclose(upsets(None, 3), upsets(Recorder([0, 0]), 3), atol=1e-12)
    assert np.all(upsets(None, 3) != upsets(None, 4))


def test_an_estimator_that_fails_is_counted_and_the_inputs_stay_finite(mpc):
    loop = nc.closed_loop(linear(), mpc, Recorder([np.nan, 0]))
    assert loop.failures == 20
    assert not loop.run.u.any()


def test_a_model_with_other_states_is_judged_on_the_plant_s_outputs():
    model = nc.Plant(
        states=[nc.State("z", 0.0)],
        inputs=[nc.Input("drive", (0, 2))],
        outputs=["twice"],
        dynamics=lambda x, u, p: [(2 * u.drive - x.z) / 1.5],
        measure=lambda x, p: [x.z],
        dt=0.25,
    )

    class Sensor(Recorder):
        def step(self, state, y, u_prev):
            return y, state

    controller = nc.MPC(model, nc.Task({"twice": 1.4}, samples=60, move_weight=100))
    loop = nc.closed_loop(lags(), controller, Sensor(None))
    assert loop.signals["outer"][-1] == pytest.approx(0.7, abs=0.005)
    with pytest.raises(nc.NloxError, match="no true state"):
        nc.closed_loop(lags(), controller)


def test_an_unstable_plant_is_held_or_its_divergence_reported(capfd):
    plant = nc.Plant(
        states=[nc.State("x", (0.5, 0.6))],
        inputs=[nc.Input("u", (-2, 2))],
        outputs=["x"],
        dynamics=lambda x, u, p: [x.x**3 + x.x + u.u],
        dt=0.1,
    )
    controller = nc.MPC(plant, nc.Task({"x": 0.2}, samples=50))
    assert nc.closed_loop(plant, controller).run.x[-1] == pytest.approx(0.2, abs=1e-3)
    with pytest.raises(nc.NloxError, match="diverged at sample"):
        nc.closed_loop(plant, controller, Recorder([0.0]))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": Recorder([0, 0], dt=2.0)}, "dt = 2"),
        ({"estimator": Recorder([0], x_names=("a",))}, "controller needs 'b'"),
        ({"estimator": Recorder([0, 0], y_names=("b",))}, "estimator reads 'b'"),
        ({"estimator": Recorder([0, 0, 0])}, "must hold 2"),
        ({"estimator": Recorder([0, 0]), "back_off": 0.9}, "error bands"),
        ({"back_off": 0.9}, "error bands"),
        ({"x0": [0, np.nan]}, "finite"),
        ({"seed": -1}, "seed"),
    ],
)
def test_parts_that_do_not_fit_are_refused(mpc, options, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.closed_loop(linear(), mpc, **options)


def test_another_plant_s_controller_is_refused(mpc):
    with pytest.raises(nc.NloxError, match="dt = 1"):
        nc.closed_loop(lags(), mpc)
    with pytest.raises(nc.NloxError, match="controller sets 'v'"):
        nc.closed_loop(lags(dt=1.0), mpc)


def test_a_made_up_task_is_reachable_and_on_an_unmeasured_state():
    task = nc.Task.for_plant(bioreactor.plant)
    loop = nc.closed_loop(bioreactor.plant, nc.MPC(bioreactor.plant, task))
    assert list(task.setpoints) == ["x2"]
    ends = [49, 99, 149]
    error = loop.signals["x2"][ends] - loop.setpoints["x2"][ends]
    assert np.abs(error).max() < 0.2 * np.ptp(task.setpoints["x2"])


def test_a_task_s_training_runs_hold_its_disturbances_unrecorded():
    task = nc.Task({"a": 0.0}, disturbances={"w": (0, 0.5, -0.2)})
    runs = task.simulate(linear(), 20, 200)
    pushes = np.array([run.x[1:] - run.x[:-1] @ A.T - run.u[:-1] @ B.T for run in runs])
    steps = pushes[..., 1].round(9) / B[1, 1]
    assert runs[0].u_names == ("v", "w")
    assert not pushes[..., 0].round(9).any()
    assert not steps[:, :20].any()
    assert -0.2 <= steps.min() < -0.1 < 0.4 < steps.max() <= 0.5


def test_a_disturbed_parameter_reaches_the_sensor():
    plant = nc.Plant(
        states=[nc.State("x", 1.0)],
        outputs=["reading"],
        parameters=[nc.Parameter("bias", 2.0)],
        dynamics=lambda x, u, p: [p.bias],
        measure=lambda x, p: [p.bias],
        discrete=True,
        dt=1.0,
    )
    run = nc.Task({"x": 0.0}, disturbances={"bias": 1.0}).simulate(plant, 1, 1000)[0]
    assert np.ptp(run.y) > 0.1
    np.testing.assert_allclose(run.y[:-1], run.x[1:])
    with pytest.raises(nc.NloxError, match="Did you mean 'bias'"):
        nc.Task({"x": 0.0}, disturbances={"bais": 1.0}).simulate(plant)


@pytest.mark.parametrize("case", [bioreactor, williams_otto])
def test_the_case_studies_need_feedback(case):
    controller = nc.MPC(case.plant, case.task)
    ideal = nc.closed_loop(case.plant, controller, seed=100)
    assert not set(case.task.setpoints) & set(case.plant.y_names)
    assert ideal.failures == 0
    blind = nc.closed_loop(case.plant, controller, OpenLoop(case.plant), seed=100)
    assert blind.cost > 1.3 * ideal.cost


def test_an_observer_and_its_exports_close_the_same_loop(reactor, reactor_observer, tmp_path):
    task = dataclasses.replace(williams_otto.task, setpoints={"G": (0.2, 0.1)}, samples=40)
    controller, path = nc.MPC(reactor, task), tmp_path / "observer.onnx"
    nc.to_onnx(reactor_observer, path)
    loop = nc.closed_loop(reactor, controller, reactor_observer)
    assert loop.cost < 1.5 * nc.closed_loop(reactor, controller).cost
    replayed = reactor_observer.run(loop.run.y, loop.run.u)
    np.testing.assert_allclose(np.transpose(list(loop.estimates.values())), replayed, atol=1e-9)
    for export in (path, onnxruntime.InferenceSession(path), nc.to_casadi(reactor_observer)):
        inputs = nc.closed_loop(reactor, controller, export).run.u
        np.testing.assert_allclose(inputs, loop.run.u, rtol=1e-3)


def test_backing_off_by_the_band_avoids_violations(reactor, reactor_observer):
    task = nc.Task({"G": 0.2}, samples=100, limits={"G": (-np.inf, 0.15)})
    controller = nc.MPC(reactor, task)
    plain, careful = (
        nc.closed_loop(reactor, controller, reactor_observer, back_off=level).violations["G"]
        for level in (None, 0.99)
    )
    assert careful["share"] < 0.05 < plain["share"]
