"""Noise is what the user states: correlated, or far finer than a state's range."""

import casadi as ca
import numpy as np
import pytest

import nlox_ctrl as nc

A, C = np.array([[0.95, 0.1], [0, 0.9]]), np.array([[2, 0], [0.5, 0.2]])
Q, R = np.array([[0.04, -0.018], [-0.018, 0.01]]), np.array([[1, 0.475], [0.475, 0.25]])
START = {"first_guess": [0, 0], "guess_error": 1}


def pair(**correlations):
    return nc.Plant(
        states=[nc.State("a", (-1, 1), noise=0.2), nc.State("b", (-1, 1), noise=0.1)],
        outputs=[nc.Output("before", noise=1.0), nc.Output("after", noise=0.5)],
        dynamics=lambda x, u, p: A @ x[:],
        measure=lambda x, p: C @ x[:],
        discrete=True,
        dt=1.0,
        **correlations,
    )


def kalman(y, a, c, q, r, mean):
    covariance, rows = np.eye(len(a)), []
    for reading in y:
        at = np.isfinite(reading)
        spread = c[at] @ covariance @ c[at].T + r[np.ix_(at, at)]
        gain = covariance @ c[at].T @ np.linalg.inv(spread)
        rows.append(mean := mean + gain @ (reading[at] - c[at] @ mean))
        mean, covariance = a @ mean, a @ (covariance - gain @ spread @ gain.T) @ a.T + q
    return np.array(rows)


PLANT = pair(state_correlations={("a", "b"): -0.9}, sensor_correlations={("after", "before"): 0.95})


def test_simulation_has_the_correlations():
    [run] = nc.simulate(PLANT, 1, 5000)
    np.testing.assert_allclose(np.cov((run.x[1:] - run.x[:-1] @ A.T).T), Q, rtol=0.08)
    np.testing.assert_allclose(np.cov((run.y - run.x @ C.T).T), R, rtol=0.08)


@pytest.mark.parametrize("kind", [nc.EKF, nc.UKF, nc.MHE, nc.ParticleFilter])
@pytest.mark.parametrize("as_matrices", [False, True])
def test_filters_use_them_also_while_one_sensor_is_missing(kind, as_matrices, tmp_path):
    [run] = nc.simulate(PLANT, 1, 60)
    run.y[10:20, 0] = run.y[30:40, 1] = np.nan
    matrices = {"process_noise": Q, "measurement_noise": R} if as_matrices else {}
    kind(pair() if as_matrices else PLANT, **START, **matrices).save(tmp_path / "f.nlox")
    expected = kalman(run.y, A, C, Q, R, np.zeros(2))
    found = nc.load(tmp_path / "f.nlox").run(run.y)
    np.testing.assert_allclose(found, expected, atol=0.06 if kind is nc.ParticleFilter else 1e-7)


@pytest.mark.parametrize("kind", [nc.EKF, nc.UKF])
@pytest.mark.parametrize("place_noise", [0, 1e-4])
def test_a_fine_sensor_on_a_long_line_counts_as_fine(kind, place_noise):
    tram = nc.Plant(
        states=[nc.State("place", (0, 2e5)), nc.State("speed", (-20, 20))],
        outputs=[nc.Output("place", noise=0.02)],
        dynamics=lambda x, u, p: [x.speed, 0],
        dt=0.1,
    )
    rng, a, start = np.random.default_rng(0), np.array([[1, 0.1], [0, 1]]), np.array([9e4, 8])
    y = 9e4 + np.cumsum(0.8 + np.cumsum(rng.normal(0, 2e-3, 300))) + rng.normal(0, 0.02, 300)
    noise = np.array([place_noise, 0.02])
    expected = kalman(y[:, None], a, np.eye(1, 2), np.diag(noise**2), np.eye(1) * 4e-4, start)
    found = kind(tram, process_noise=noise, first_guess=start, guess_error=1).run(y)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pair(sensor_correlations={("before", "after"): 1.2}), "between -1 and 1"),
        (lambda: pair(state_correlations={("a", "c"): 0.5}), "'c'"),
        (lambda: pair(state_correlations=[[1, 0], [0, 1]]), "by two names"),
        (lambda: nc.EKF(pair(), measurement_noise=[[1, 2], [2, 1]]), "negative eigenvalue"),
        (lambda: nc.EKF(pair(), process_noise=np.eye(3)), "2 by 2"),
    ],
)
def test_noise_that_cannot_be_is_refused(make, message):
    with pytest.raises(nc.NloxError, match=message):
        make()


def test_a_block_with_dry_friction_stops_where_it_should_and_a_filter_follows():
    block = nc.Plant(
        states=[nc.State("place", 0.0), nc.State("speed", 2.0)],
        inputs=[nc.Input("pull", (1, 1))],
        outputs=[nc.Output("place", noise=0.002)],
        dynamics=lambda x, u, p: [x.speed, u.pull - 5 * ca.sign(x.speed)],
        dt=0.02,
    )
    [run] = nc.simulate(block, 1, 60)
    np.testing.assert_allclose(run.x[30:], [[0.5, 0]] * 30, atol=1e-3)
    assert np.abs(nc.EKF(block).run(run.y, run.u) - run.x)[:, 0].max() < 0.01


@pytest.mark.parametrize("method", ["linear", "bspline"])
def test_a_state_may_run_into_the_end_of_a_table(method):
    table = ca.interpolant("inflow", method, [np.linspace(0, 1, 6)], np.full(6, 2.0))
    tank = nc.Plant(
        states=[nc.State("level", (0.1, 0.3))],
        outputs=[nc.Output("level", noise=0.01)],
        dynamics=lambda x, u, p: [table(x.level) - x.level],
        dt=0.1,
    )
    [run] = nc.simulate(tank, 1, 100)
    # CasADi continues a linear table, and takes a spline to be 0 beyond its ends.
    assert run.x[-1, 0] == pytest.approx(2 if method == "linear" else 1, abs=2e-3)
    assert np.abs(nc.EKF(tank).run(run.y) - run.x).max() < 0.04


def test_a_run_may_have_fewer_samples_than_states():
    states = [nc.State(f"x_{i}", (0, 1)) for i in range(40)]
    plant = nc.Plant(states=states, outputs=["x_0"], dynamics=lambda x, u, p: -x.x, dt=0.1)
    assert nc.simulate(plant, 1, 5)[0].x.shape == (5, 40)
