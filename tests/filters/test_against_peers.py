"""On nonlinear plants, against filterpy, do-mpc and a general least-squares solver."""

import casadi as ca
import numpy as np
import pytest
from filterpy import kalman
from numpy.testing import assert_allclose
from scipy import optimize

import nlox_ctrl as nc
from nlox_ctrl.filters import mhe

Q, R, GUESS, ERROR = 0.02, 0.05, np.array([0.4, 0.2]), 0.5
SETTINGS = {"process_noise": Q, "measurement_noise": R, "first_guess": GUESS, "guess_error": ERROR}
LOWEST = -0.3


def advance(x, u):
    return [x[0] + 0.2 * x[1], 0.9 * x[1] + 0.2 * (u[0] - x[0] - x[0] ** 3)]


def sense(x):
    return x[0] + 0.3 * x[0] ** 3


def spring(lowest=-np.inf):
    return nc.Plant(
        states=[nc.State("a", (0, 1)), nc.State("b", (0, 1), bounds=(lowest, np.inf))],
        inputs=[nc.Input("u", (-1, 1))],
        outputs=[nc.Output("y", noise=R)],
        dynamics=lambda x, u, p: advance(x, u),
        measure=lambda x, p: [sense(x)],
        discrete=True,
        dt=1.0,
    )


@pytest.fixture(scope="module")
def run():
    return nc.simulate(spring(), 1, 40, seed=1)[0]


def set_up(peer):
    peer.x, peer.P = GUESS.copy(), ERROR**2 * np.eye(2)
    peer.Q, peer.R = Q**2 * np.eye(2), R**2 * np.eye(1)
    return peer


def test_the_ekf_agrees_with_filterpy(run):
    peer, expected = set_up(kalman.ExtendedKalmanFilter(2, 1)), []
    peer.predict_x = lambda u: setattr(peer, "x", np.array(advance(peer.x, u)))
    for y, u in zip(run.y, run.u, strict=True):
        peer.update(y, lambda x: np.array([[1 + 0.9 * x[0] ** 2, 0]]), lambda x: [sense(x)])
        expected.append(peer.x.copy())
        peer.F = np.array([[1, 0.2], [-0.2 - 0.6 * peer.x[0] ** 2, 0.9]])
        peer.predict(u)
    assert_allclose(nc.EKF(spring(), **SETTINGS).run(run.y, run.u), expected, atol=1e-10)


@pytest.mark.parametrize("alpha", [1.0, 0.3])
def test_the_ukf_agrees_with_filterpy(run, alpha):
    points = kalman.MerweScaledSigmaPoints(2, alpha=alpha, beta=2.0, kappa=0.0)
    peer = kalman.UnscentedKalmanFilter(
        2, 1, 1.0, hx=lambda x: [sense(x)], fx=lambda x, dt, u: advance(x, u), points=points
    )
    peer, expected = set_up(peer), []
    for y, u in zip(run.y, run.u, strict=True):
        # Ours draws new points after the process noise is added.
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(y)
        expected.append(peer.x.copy())
        peer.predict(u=u)
    ours = nc.UKF(spring(), alpha=alpha, **SETTINGS)
    assert_allclose(ours.run(run.y, run.u), expected, atol=1e-9)


def test_mhe_finds_the_bounded_optimum_of_a_full_window(run, monkeypatch):
    monkeypatch.setattr(mhe, "_CONVERGED", 1e-9)

    def residuals(flat):
        x = flat.reshape(-1, 2)
        moved = np.transpose(advance(x[:-1].T, run.u[: len(x) - 1].T))
        misfit = sense(x.T) - run.y[: len(x), 0]
        return np.concatenate([(x[0] - GUESS) / ERROR, ((x[1:] - moved) / Q).ravel(), misfit / R])

    ours = nc.MHE(spring(LOWEST), horizon=12, iterations=30, **SETTINGS).run(run.y, run.u)
    for count in (4, 9, 13):
        bounds = (np.tile([-np.inf, LOWEST], count), np.inf)
        best = optimize.least_squares(residuals, np.tile(GUESS, count), bounds=bounds, xtol=1e-12)
        assert_allclose(ours[count - 1], best.x[-2:], atol=1e-5)
    assert best.active_mask.any()


@pytest.mark.filterwarnings("ignore")
def test_mhe_agrees_with_do_mpc(run):
    import do_mpc

    horizon, model = 15, do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
    model.set_rhs("x", ca.vertcat(*advance(x, [u])), process_noise=True)
    model.set_meas("y", sense(x))
    model.set_meas("applied", u, meas_noise=False)
    model.setup()
    peer = do_mpc.estimator.MHE(model)
    peer.settings.n_horizon, peer.settings.t_step, peer.settings.meas_from_data = horizon, 1, True
    peer.settings.supress_ipopt_output()
    peer.set_default_objective(np.eye(2) / ERROR**2, np.eye(1) / R**2, P_w=np.eye(2) / Q**2)
    peer.setup()
    # do-mpc's window has no measurement at its first state, so ours gets none there.
    peer.x0 = GUESS
    peer.set_initial_guess()
    peer.opt_p_num["_x_prev"] = GUESS
    for k in range(horizon):
        peer.opt_p_num["_y_meas", k] = np.append(run.y[k + 1], run.u[k])
    peer.solve()
    y = np.vstack([[np.nan], run.y[1 : horizon + 1]])
    ours = nc.MHE(spring(), horizon=horizon, **SETTINGS).run(y, run.u[: horizon + 1])
    assert_allclose(ours[-1], peer.opt_x_num["_x", -1, -1].full().ravel(), atol=1e-4)


def test_where_the_solve_fails_mhe_gives_the_ekfs_estimate(run, monkeypatch):
    monkeypatch.setattr(mhe, "_minimise", lambda hessian, gradient, *bounds: gradient * np.nan)
    expected = nc.EKF(spring(), **SETTINGS).run(run.y, run.u)
    assert_allclose(nc.MHE(spring(), **SETTINGS).run(run.y, run.u), expected, atol=1e-12)
