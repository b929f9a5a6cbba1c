"""Complex poles, and states that are a direction or a rotation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import nlox_ctrl as nc
from nlox_ctrl.blocks import sphere
from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.blocks.rotating import Resonators
from nlox_ctrl.export import as_estimator
from nlox_ctrl.tape.program import Interpreter
from nlox_ctrl.tape.recorder import Recorder
from nlox_ctrl.training.engines.compiled.tracking import track
from tests.training import linear_plant
from tests.training.turning import DT, degrees, direction_run, rms, tumbling

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
QUICK = {"structure": "linear", "steps": 200, "plan": nc.Plan(effort=0.2)}
MODES = 0.99 * np.exp(1j * np.array([0.3, 0.8]))


def ringing_run(seed):
    u = np.random.default_rng(seed).normal(size=4000)
    return nc.Trajectory(u=u, x=sum(lfilter([0, 1], [1, -pole], u).imag for pole in MODES))


def rotation_run(seed):
    """The scalar comes last, and the sign changes at random."""
    y, poses = tumbling(seed)
    signs = np.random.default_rng(seed).choice([-1, 1], (len(y), 1))
    return nc.Trajectory(y, x=signs * poses.as_quat(), dt=DT)


@pytest.fixture(scope="module")
def ringing(built_once):
    return built_once("ringing", lambda: nc.train([ringing_run(s) for s in range(4)], **QUICK))


@pytest.fixture(scope="module")
def direction(built_once):
    return built_once("direction", lambda: nc.train([direction_run(s) for s in range(6)], **QUICK))


@pytest.fixture(scope="module")
def rotation(built_once):
    return built_once("rotation", lambda: nc.train([rotation_run(s) for s in range(6)], **QUICK))


def played(read, y):
    ops = Recorder(y.shape[1], 0)
    return Interpreter(ops.finish(out=read(ops))).run(y, y[:, :0], np.array([0, len(y)]))


def test_a_resonator_is_a_complex_pole():
    y = np.random.default_rng(0).normal(size=(50, 1))
    bank = Resonators(np.array([0.1]), np.array([0.7]), np.array([[2.0]]))
    z = lfilter([0.2], [1, -0.9 * np.exp(0.7j)], y, axis=0)
    found = played(lambda ops: bank.read(ops, ops.y, ops.y, ops.u_prev), y)
    np.testing.assert_allclose(found, np.hstack([z.real, z.imag]), atol=1e-14)


def test_the_linear_observer_finds_the_modes_of_a_plant_that_rings(ringing):
    [bank], test = ringing.model.rotating, ringing_run(9)
    poles = (1 - bank.rates) * np.exp(1j * bank.angles)
    assert np.abs(poles[:, None] - MODES).min(axis=0).max() < 0.005
    assert rms(ringing.run(u=test.u) - test.x) < 0.02 * rms(test.x)


def test_a_plant_that_does_not_ring_gets_no_resonators():
    assert nc.train([linear_plant.run(s, 1000) for s in range(6)], **QUICK).info["rotating"] == []


def test_a_network_learns_the_angle_of_its_pair(monkeypatch):
    monkeypatch.setattr("nlox_ctrl.training.stages.memory.find_resonators", lambda _: None)
    runs = [ringing_run(seed) for seed in range(4)]
    for run in runs:
        run.x[:] = lfilter([0, 1], [1, -0.9 * np.exp(0.5j)], run.u, axis=0).imag
    sizes = {"stages": 1, "filters": 2, "members": 1, "folds": 1, "refit": False, "dead_time": 0}
    observer = nc.train(runs, steps=1500, plan=nc.Plan(pairs=1, **sizes))
    assert abs(observer.model.networks[0].stages[0].angles[0]) == pytest.approx(0.5, abs=0.03)


def test_a_direction_is_found_and_followed_far_better_than_its_sensor_tells(direction):
    test = direction_run(9)
    result = direction.assess(test.y)
    errors = degrees(result.x_hat, test.x)[200:]
    assert rms(errors) < 0.12 * rms(degrees(test.y[:, 3:], test.x))
    np.testing.assert_allclose(np.linalg.norm(result.x_hat, axis=1), 1, atol=1e-12)
    half = np.degrees(result.upper - result.x_hat)[200:]
    assert np.ptp(half, axis=1).max() < 1e-9 and np.mean(errors < half[:, 0]) > 0.8
    assert np.median(half) < 4 * rms(errors) and not result.status[1000:].any()
    assert 0.3 < direction.info["validation"]["degrees"]["i, j, k"] / rms(errors) < 3


def test_it_converges_from_a_cold_start_in_motion(direction):
    test = direction_run(9)[700:]
    assert rms(degrees(direction.run(test.y), test.x)[300:]) < 1


def test_the_bias_of_the_gyroscope_is_learned_at_rest():
    runs = [direction_run(s, bias=np.random.default_rng(s).normal(0, 0.005, 3)) for s in range(8)]
    observer, test = nc.train(runs, **QUICK), direction_run(9, bias=np.full(3, 0.008))
    rested, unrested = (degrees(observer.run(test.y[k:]), test.x[k:])[-1000:] for k in (0, 420))
    assert rms(rested) < 0.8 * rms(unrested)


def test_the_kernel_is_the_tracker(direction):
    [tracker], signals = direction.model.rotating[0].trackers, np.zeros((300, 12))
    signals[100:] = np.random.default_rng(0).normal(size=(200, 12))
    layers = np.hstack([np.vstack([d.bias, d.weight]) for d in (tracker.turn, tracker.drive)])
    tracker = replace(tracker, rest=np.linalg.norm(tracker.turn.bias) / 1.2)
    settings = tracker.rates, tracker.weights, tracker.rest, tracker.bias_rate
    dts = np.random.default_rng(1).uniform(0.2, 3, len(signals))
    found = track(
        np.c_[np.ones(300), signals], layers, np.zeros(300, bool), np.arange(300), *settings, dts
    )
    np.testing.assert_allclose(
        found,
        played(lambda ops: tracker.read(ops, ops.y[:-1], ops.y[-1:]), np.c_[signals, dts]),
        atol=1e-12,
    )


def test_a_rotation_is_followed_whatever_the_sign_and_the_order_of_its_quaternion(rotation):
    test = rotation_run(9)
    result = rotation.assess(test.y)
    errors = (Rotation.from_quat(result.x_hat) * Rotation.from_quat(test.x).inv()).magnitude()[300:]
    assert np.degrees(rms(errors)) < 3.5
    np.testing.assert_allclose(np.linalg.norm(result.x_hat, axis=1), 1, atol=1e-12)
    assert np.mean(errors < 2 * (result.upper - result.x_hat)[300:, 0]) > 0.6
    score = nc.compare({"ours": rotation}, [test]).results["ours"].score
    assert score.rmse_settled[0] == pytest.approx(rms(errors) / 2, rel=0.5)


def test_a_quaternion_and_its_matrix_agree_with_scipy():
    poses, vectors = Rotation.random(200, random_state=0), [(0, 1, 2, 3)]
    q = np.roll(poses.as_quat(canonical=True), 1, axis=1)
    inner = sphere.with_matrices(-q, vectors)
    np.testing.assert_allclose(inner, poses.as_matrix().reshape(-1, 9), atol=1e-14)
    np.testing.assert_allclose(sphere.recovered(ARRAYS, inner, vectors, 4), q, atol=1e-11)
    # A matrix that says nothing still gives a rotation.
    assert np.linalg.norm(sphere.recovered(ARRAYS, np.zeros((1, 9)), vectors, 4)) == pytest.approx(
        1
    )


@pytest.fixture(params=["ringing", "direction", "rotation"])
def each(request):
    run = {"ringing": ringing_run, "direction": direction_run, "rotation": rotation_run}
    return request.getfixturevalue(request.param), run[request.param](9)[300:600]


def test_files_exports_and_torch_give_the_same(each, tmp_path):
    observer, run = each
    observer.save(tmp_path / "a.nlox")
    nc.to_c(observer, tmp_path)
    estimators = [
        nc.load(tmp_path / "a.nlox"),
        as_estimator(nc.to_onnx(observer, tmp_path / "a.onnx")),
        as_estimator(nc.to_casadi(observer)),
    ]
    found = [estimator.run(run.y, run.u) for estimator in estimators]
    for x_hat in [*found, nc.to_torch(observer)(run.y, run.u).detach().numpy()]:
        x = observer.signals.x
        assert np.abs(x.difference(x_hat, observer.run(run.y, run.u)) / x.span).max() < 1e-4


def test_the_proofs_hold_on_runs(each):
    found = {f.name: f.values for f in nc.diagnose(each[0], runs=each[1]).findings}
    assert (
        found["forgetting"]["proved_factor"] < 1 and found["forgetting"]["measured_factor"] < 1.01
    )
    assert found["z_bounded"]["measured"] <= found["z_bounded"]["proved"]
    assert 0 < found["decoder_lipschitz"]["sampled"] <= found["decoder_lipschitz"]["proved"] * 1.001


def test_a_network_keeps_the_unit_length_and_can_be_retrained(tmp_path):
    runs = [direction_run(seed) for seed in range(3)]
    first = nc.train(
        runs[:2], steps=100, plan=nc.Plan(effort=0.1), penalty=lambda x, y, u: 0 * x.sum()
    )
    second = nc.train(runs[2], start=first, steps=50)
    assert first.model.networks and second.signals.x.vectors == ((0, 1, 2),)
    for observer in (first, second):
        np.testing.assert_allclose(np.linalg.norm(observer.run(runs[0].y), axis=1), 1)
    assert nc.write_report(tmp_path / "r.html", observer=second, runs=runs[0][:500]).outcome


def circle_run(third, **settings):
    turn = np.linspace(0, 30, 400)
    x = np.c_[np.cos(turn), np.sin(turn), third]
    return nc.Trajectory(x[:, :2] + 0.01, x=x, x_names=[*"abc"], **settings)


def test_a_cosine_and_a_sine_beside_a_small_state_are_no_direction_unless_declared():
    small = 1e-3 * np.random.default_rng(0).normal(size=400)
    assert not nc.train(circle_run(small), **QUICK).signals.x.vectors
    declared = nc.train(circle_run(small, directions=[("c", "a", "b")]), **QUICK)
    assert declared.signals.x.vectors == ((2, 0, 1),)
    assert not nc.train(direction_run(0)[300:900], directions=[], **QUICK).signals.x.vectors


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"directions": [("a", "b", "c")]}, "length of 1"),
        ({"directions": ["a", "b", "c"]}, "lists 3 states for each"),
        ({"rotations": [("a", "b", "c")]}, "lists 4 states"),
        ({"directions": [("a", "b", "d")]}, "'d'"),
        ({"directions": [("a", "b", "b")]}, "appears 2 times"),
    ],
)
def test_wrong_declarations_are_refused(settings, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.train(circle_run(np.linspace(0, 2, 400)), **settings)


def test_the_command_takes_a_direction(nlox, tmp_path):
    run, log = direction_run(0)[300:1300], tmp_path / "imu.csv"
    np.savetxt(log, np.c_[run.y, run.x], delimiter=",", header="p,q,r,a,b,c,i,j,k", comments="")
    names = "--outputs", "p,q,r,a,b,c", "--states", "i,j,k", "--direction", "k,i,j"
    quick = "--structure", "linear", "--steps", 100, "--no-report"
    status, out, _ = nlox("train", log, *names, *quick, "-o", tmp_path / "a.nlox")
    assert status == 0 and "k, i, j" in out and "°" in out
    assert nc.load(tmp_path / "a.nlox").signals.x.vectors == ((2, 0, 1),)
