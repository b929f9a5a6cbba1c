"""Uneven intervals and late readings, against a Kalman filter that is written out here."""

import dataclasses

import casadi as ca
import numpy as np
import onnxruntime
import pytest
from scipy.linalg import expm

import nlox_ctrl as nc
from tests.export.signals import needs

A, B = np.array([[0, 1], [-2, -0.4]]), np.array([[0], [1.0]])
GAINED, NOISE, DT = np.array([0.01, 0.03]), np.array([0.05, 0.02]), 0.1
START = {"first_guess": [0, 0], "guess_error": 0.7}


def spring(dt_range=None, delay=0.0, every=3, **more):
    """Its speed is read at once, and its place at every third sample and perhaps late."""
    return nc.Plant(
        states=[nc.State(n, (-1, 1), noise=s) for n, s in zip("pv", GAINED, strict=True)],
        inputs=[nc.Input("force", (-2, 2))],
        outputs=[
            nc.Output("v", noise=NOISE[0]),
            nc.Output("p", noise=NOISE[1], every=every, delay=delay),
        ],
        dynamics=lambda x, u, p: A @ x[:] + B * u.force,
        dt=DT,
        dt_range=dt_range,
        **more,
    )


def moved(h):
    whole = expm(np.block([[A, B], [np.zeros((1, 3))]]) * h)
    return whole[:2, :2], whole[:2, 2]


def least_squares(run, delay, known):
    """Return the mean and the deviation of each sample's state, given the first `known` samples.

    All readings are put where they were taken, and all states are solved for at once.
    """
    ages = run.age.get("p", delay)
    seen = [(t, 1, y, NOISE[0]) for t, y in zip(run.t[:known], run.y[:, 0], strict=False)]
    seen += [(t, 0, y, NOISE[1]) for t, y in zip((run.t - ages)[:known], run.y[:, 1], strict=False)]
    seen = [(round(t, 9), *rest) for t, *rest in seen if np.isfinite(rest[1]) and t > -1e-9]
    times = sorted({*run.t[:known].round(9), *(entry[0] for entry in seen)})
    eye = np.eye(2 * len(times)).reshape(len(times), 2, -1)
    rows, right = [*eye[0] / 0.7], [0, 0]
    for k, h in enumerate(np.diff(times)):
        (a, b), size = moved(h), GAINED * np.sqrt(h / DT)
        force = run.u[np.searchsorted(run.t, times[k] + 1e-8) - 1, 0]
        rows += [*(eye[k + 1] - a @ eye[k]) / size[:, None]]
        right += [*b * force / size]
    for t, state, y, size in seen:
        rows.append(eye[times.index(t), state] / size)
        right.append(y / size)
    inverse, at = np.linalg.pinv(rows), np.searchsorted(times, run.t[:known].round(9))
    return (inverse @ right).reshape(-1, 2)[at], np.linalg.norm(inverse, axis=1).reshape(-1, 2)[at]


CASES = {
    "uneven": ((0.02, 0.3), 0.0),
    "late": (None, 2.0),
    "late by a varying time": (None, (0.12, 0.3)),
    "uneven and late": ((0.05, 0.2), 0.25),
    "uneven and late by a varying time": ((0.07, 0.14), (0.0, 0.06)),
}


@pytest.mark.parametrize("kind", [nc.EKF, nc.UKF, nc.MHE])
@pytest.mark.parametrize("case", CASES)
def test_the_filter_and_the_smoother_give_the_least_squares_solution(kind, case):
    if (kind, case) == (nc.MHE, "late"):
        pytest.skip("MHE holds a fixed delay in its state, and knows the time before the start")
    plant, delay = spring(*CASES[case]), CASES[case][1]
    [run] = nc.simulate(plant, 1, 40, seed=1)
    timing = {"t": run.t, "age": run.age or None}
    estimator = kind(plant, **START, **({"horizon": 2} if kind is nc.MHE else {}))
    found, close = estimator.assess(run.y, run.u, **timing), 1e-6 * np.ptp(run.x)
    assert not (found.status & ~nc.Status.MEASUREMENT_MISSING).any()
    for k in (0, 1, 7, 24, 39):
        mean, deviation = least_squares(run, delay, k + 1)
        np.testing.assert_allclose(found.x_hat[k], mean[-1], atol=10 * close)
        np.testing.assert_allclose((found.upper - found.x_hat)[k], 1.645 * deviation[-1], rtol=1e-3)
    smooth = estimator.assess_smoothed(run.y, run.u, **timing)
    np.testing.assert_allclose(smooth.x_hat, mean, atol=10 * close)
    np.testing.assert_allclose(smooth.upper - smooth.x_hat, 1.645 * deviation, rtol=1e-3)


def test_simulation_follows_the_real_intervals_and_ages():
    plant = nc.Plant(
        states=[nc.State("x", 1.0)],
        outputs=[nc.Output("x", delay=(0.1, 0.9), every=2)],
        dynamics=lambda x, u, p: [-0.3 * x.x],
        dt=0.2,
        dt_range=(0.05, 0.6),
    )
    runs = nc.simulate(plant, 60, 30)
    steps = np.diff([run.t for run in runs])
    assert 0.05 <= steps.min() < 0.06 and 0.58 < steps.max() <= 0.6
    assert steps.mean() == pytest.approx(0.2, rel=0.15)
    for run in runs:
        assert run.u_names == ()
        np.testing.assert_allclose(run.x[:, 0], np.exp(-0.3 * run.t), rtol=1e-6)
        taken = np.maximum(run.t - run.age["x"], 0)
        np.testing.assert_allclose(run.y[:, 0], np.exp(-0.3 * taken), rtol=1e-6)


def test_a_controller_function_is_told_the_real_time_and_noise_grows_with_the_interval():
    plant, told = spring((0.02, 0.3), (0.1, 0.2)), []
    [run] = nc.simulate(plant, 1, 1500, controller=lambda now: told.append(now.t) or [0.5])
    np.testing.assert_allclose(told, run.t)
    steps = np.diff(run.t)
    expected = [a @ x + 0.5 * b for x, (a, b) in zip(run.x, map(moved, steps), strict=False)]
    gains = (run.x[1:] - expected) / np.sqrt(steps / DT)[:, None]
    for part in (gains[steps < DT], gains[steps > DT]):
        np.testing.assert_allclose(part.std(axis=0), GAINED, rtol=0.2)


@pytest.fixture(scope="module")
def uneven():
    plant = spring((0.02, 0.3), (0.05, 0.1))
    runs = nc.simulate(plant, 66, 200, tolerance=1e-6)
    return plant, runs[:6], nc.train(runs[6:], steps=1500)


def test_the_learned_observer_comes_near_the_kalman_filter(uneven, tmp_path):
    plant, tests, observer = uneven
    assert observer.u_names == ("force",)
    assert observer.dt_range == pytest.approx((0.02, 0.3), rel=0.01)
    observer.save(tmp_path / "o.nlox")
    tuned = nc.tune("ekf", plant, tests, trials=3)
    found = nc.compare({"learned": tmp_path / "o.nlox", "ekf": tuned}, tests)
    assert found["learned"].score.rsse_settled < 1.25 * found["ekf"].score.rsse_settled
    verdict = nc.write_report(tmp_path / "r.html", observer=observer, test_runs=tests)
    assert verdict.outcome != "fail"
    again = nc.train(tests, start=observer.calibrated(tests), steps=20)
    assert again.dt_range == pytest.approx(observer.dt_range, rel=0.01)


def stepped(estimator, run, step):
    state, rows = estimator.initial_state(), []
    before = np.diff(run.t, prepend=-DT)
    for y, u, dt, age in zip(run.y, np.roll(run.u, 1, 0), before, run.age["p"], strict=True):
        x_hat, state = step(state, y, u, dt=dt, age=age)
        rows.append(np.ravel(x_hat))
    return np.array(rows)


@needs("gcc")
@pytest.mark.parametrize("kind", ["observer", "ekf"])
def test_steps_files_and_exports_take_dt_and_age(uneven, kind, tmp_path):
    plant, (run, *_), observer = uneven
    (observer if kind == "observer" else nc.EKF(plant)).save(tmp_path / "e.nlox")
    estimator, run = nc.load(tmp_path / "e.nlox"), run[:40]
    expected = estimator.run(run.y, run.u, t=run.t, age=run.age)
    np.testing.assert_allclose(stepped(estimator, run, estimator.step), expected, atol=1e-12)
    _, state = estimator.run(
        run.y[:9],
        run.u[:9],
        t=np.r_[-1, run.t[:9]],
        age=run[:9].age,
        state=estimator.initial_state(),
    )
    rest = {"t": run.t[8:], "age": run.age["p"][9:], "state": state, "u_prev": run.u[8]}
    np.testing.assert_allclose(estimator.run(run.y[9:], run.u[9:], **rest)[0], expected[9:])

    session = onnxruntime.InferenceSession(nc.to_onnx(estimator, tmp_path / "e.onnx"))
    names = [port.name for port in session.get_inputs()]
    assert names == ["state", "y", "u_prev", "dt", "age"]

    def in_onnx(*given, dt, age):
        rows = (np.float32(v).reshape(1, -1) for v in (*given, dt, age))
        return session.run(["x_hat", "next_state"], dict(zip(names, rows, strict=True)))

    np.testing.assert_allclose(stepped(estimator, run, in_onnx), expected, atol=1e-3)
    header = nc.to_c(estimator, tmp_path, "e", double=True).with_suffix(".h").read_text()
    assert "*u_prev, const double *dt, const double *age" in header and "E_U_SIZE 1" in header
    assert isinstance(nc.to_casadi(estimator), ca.Function)


@pytest.mark.parametrize("kind", ["observer", "ekf"])
def test_a_step_or_an_age_outside_the_range_is_flagged(uneven, kind):
    plant, (run, *_), observer = uneven
    estimator = observer if kind == "observer" else nc.EKF(plant)
    t = np.r_[-1, run.t[:60]]
    _, state = estimator.run(run.y[:60], run.u[:60], t=t, state=estimator.initial_state())
    for timing, flagged in (({}, False), ({"dt": 50}, True), ({"dt": 0}, True), ({"age": 1}, True)):
        found, _ = estimator.assess_step(state, run.y[60], run.u[59], **timing)
        assert bool(found.status & nc.Status.OUT_OF_RANGE) == flagged
        assert np.abs(found.x_hat).max() < 10


def test_particles_follow_uneven_intervals():
    plant = spring((0.02, 0.3))
    runs = nc.simulate(plant, 2, 100)
    found = nc.compare({"ekf": nc.EKF(plant), "particles": nc.ParticleFilter(plant, 1000)}, runs)
    assert found["particles"].score.rsse_settled < 1.1 * found["ekf"].score.rsse_settled


def test_a_controller_hands_the_interval_to_its_estimator():
    plant = spring((0.02, 0.3), (0.05, 0.1))
    ekf = nc.EKF(plant)
    controller = nc.Controller(ekf, nc.MPC(plant, nc.Task({"p": 0.5}, samples=80)))
    assert abs(nc.closed_loop(plant, controller).signals["p"][40:].mean() - 0.5) < 0.1
    states = controller.initial_state(), ekf.initial_state()
    for y in ([0.1, 0.2], [0.3, 0.25], [0.2, 0.3]):
        move, own = controller.step(states[0], y, [1], dt=0.23, age=0.06)
        x_hat, other = ekf.step(states[1], y, [1], dt=0.23, age=0.06)
        states = own, other
    np.testing.assert_allclose(move.estimate.x_hat, x_hat)


def test_times_are_kept_by_slices_and_even_ones_are_a_plain_run():
    run = nc.Trajectory([1, 2, 3, 4], t=[5, 6, 8, 11], age={"y1": [0, 1, np.nan, 2]})
    assert run.dt == 2 and run[1:].t.tolist() == [6, 8, 11] and run[1:].age["y1"][0] == 1
    assert nc.Trajectory([1, 2, 3], t=[5, 5.5, 6]).t.tolist() == [0, 0.5, 1]


def test_a_changed_copy_of_a_run_keeps_its_times():
    run = nc.Trajectory([1, 2, 3], t=[0, 1, 4])
    assert dataclasses.replace(run, y=[4, 5, 6]).t.tolist() == [0, 1, 4]


def test_what_does_not_go_together_is_refused():
    even, timed = nc.EKF(spring()), nc.EKF(spring((0.02, 0.3)))
    [run], cold = nc.simulate(spring((0.02, 0.3)), 1, 20), even.initial_state()
    for call, message in (
        (lambda: even.step(cold, [0, 0], [0], dt=0.07), "0.1 apart"),
        (lambda: even.run(run.y, run.u, t=run.t), "0.1 apart"),
        (lambda: nc.compare({"ekf": even}, run), "0.1 apart"),
        (lambda: even.step(cold, [0, 0], [0], age=0.07), "takes no age"),
        (lambda: timed.run(run.y, run.u), "t="),
        (lambda: timed.run(run.y, run.u, t=run.t[::-1]), "later than"),
        (lambda: timed.step(timed.initial_state(), [0, 0], [0], dt=-1), "one number"),
        (lambda: nc.to_casadi(timed, variant="plain"), "plain variant"),
        (lambda: nc.Trajectory([1, 2], t=[1, 1]), "later than"),
        (lambda: nc.ParticleFilter(spring(delay=(0.1, 0.2))), "fixed delay"),
        (lambda: spring((0.2, 0.3)), "hold dt"),
        (lambda: spring((0.05, 0.3), discrete=True), "no equation"),
    ):
        with pytest.raises(nc.NloxError, match=message):
            call()


def test_readings_that_come_more_often_than_in_training_do_no_harm():
    observer = nc.train(nc.simulate(spring(every=8), 40, 200, tolerance=1e-6), steps=500)
    (slow,), (quick,) = (nc.simulate(spring(every=n), 1, 300, seed=1) for n in (8, 1))
    np.testing.assert_array_equal(slow.x, quick.x)
    usual, found = (observer.assess(run.y, run.u) for run in (slow, quick))
    np.testing.assert_allclose(found.x_hat, usual.x_hat, atol=1e-12)
    assert np.mean(found.status > nc.Status.WARMING_UP + nc.Status.MEASUREMENT_MISSING) < 0.05


@pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
def test_a_plant_is_fitted_to_uneven_logs_and_trains_with_them():
    def cart(stiffness, dt_range=(0.02, 0.3), delay=0.0):
        return nc.Plant(
            states=[nc.State("p", (-1, 1)), nc.State("v", (-1, 1), noise=0.02)],
            inputs=[nc.Input("force", (-2, 2))],
            outputs=[nc.Output("p", noise=0.02, delay=delay)],
            parameters=[stiffness],
            dynamics=lambda x, u, p: [x.v, u.force - p.k * x.p - 0.4 * x.v],
            dt=0.1,
            dt_range=dt_range,
        )

    true, guess = cart(nc.Parameter("k", 2.0)), nc.Parameter("k", 1.3, bounds=(1, 3))
    runs = nc.simulate(true, runs=6, samples=200)
    logs = [nc.Trajectory(y=r.y, u=r.u, t=r.t, y_names=["p"], u_names=["force"]) for r in runs]
    fitted = nc.identify(cart(guess), logs)
    assert fitted.fit.values == pytest.approx([2.0], abs=0.03) and fitted.u_names == ("force",)

    run, learned = runs[0], nc.train(logs, plant=fitted, steps=200)
    errors = [(e.run(run.y, run.u, t=run.t) - run.x)[50:].std() for e in (learned, nc.EKF(true))]
    assert errors[0] < 2 * errors[1]

    with pytest.raises(nc.NloxError, match="give the plant a dt_range"):
        nc.identify(cart(guess, dt_range=None), logs)
    with pytest.raises(nc.NloxError, match="Move each reading"):
        nc.train(logs, plant=cart(guess, delay=0.2))


def test_the_torch_module_takes_times_and_ages_and_turns_back(uneven):
    torch = pytest.importorskip("torch")
    _, runs, observer = uneven
    module, run = nc.to_torch(observer), runs[0]
    timing, u = {"t": run.t, "age": run.age}, torch.tensor(run.u, requires_grad=True)
    wanted, found = observer.run(run.y, run.u, **timing), module(run.y, u, **timing)
    np.testing.assert_allclose(found.detach(), wanted, atol=1e-9)
    found.sum().backward()
    assert u.grad[:-1].abs().min() > 0
    back = module.to_observer(runs).run(run.y, run.u, **timing)
    np.testing.assert_allclose(back, wanted, atol=0.02)


def test_retraining_refuses_an_age_that_the_observer_does_not_read(uneven):
    _, runs, observer = uneven
    aged = [dataclasses.replace(run, age=run.age | {"v": np.full(len(run), 0.1)}) for run in runs]
    with pytest.raises(nc.NloxError, match="reads no age of 'v'"):
        nc.train(aged, start=observer)


def test_diagnostics_take_uneven_runs_and_a_learned_controller_refuses_them(uneven):
    plant, runs, observer = uneven
    assert "forgetting: yes" in str(nc.diagnose(observer, runs=runs[:2]))
    with pytest.raises(nc.NloxError, match=r"Use nc\.MPC"):
        nc.train_controller(plant, nc.Task(setpoints={"p": 0.2}))
