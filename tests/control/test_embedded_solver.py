import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import nnls

import nlox_ctrl as nc
from nlox_ctrl.control import quadratic
from nlox_ctrl.control.realtime import convexifying
from plant_models import bioreactor, building, williams_otto
from tests.control.plants import lags, linear

EMBEDDED = nc.MPCSettings(solver="embedded")


def program_solver(size, rows):
    shapes = [(size, size), (size, 1), (rows, size), (size + rows, 1), (size + rows, 1)]
    program = quadratic.QuadraticProgram(*(ca.MX.sym("v", *shape) for shape in shapes))
    sides = np.arange(size + rows) < size, np.ones(size + rows, bool)
    return ca.Function("f", list(program), quadratic.solve(program, ca.DM(size + rows, 1), sides))


@pytest.mark.parametrize("active_set_steps", [0, 10])
def test_programs_with_dependent_constraints_agree_with_their_duals(active_set_steps, monkeypatch):
    """With no active-set steps, the interior-point method solves them all."""
    monkeypatch.setitem(quadratic._QRQP, "max_iter", active_set_steps)
    rng, solve = np.random.default_rng(0), program_solver(5, 8)
    for _ in range(40):
        root, g = np.eye(5) + 0.3 * rng.normal(size=(5, 5)), 5 * rng.normal(size=5)
        a = rng.normal(size=(8, 2)) @ rng.normal(size=(2, 5))
        upper = np.r_[np.ones(5), rng.uniform(0.1, 1, 8)]
        x, _, solved = solve(root.T @ root, g, a, np.r_[-np.ones(5), np.full(8, -np.inf)], upper)

        # Lawson and Hanson's least-distance programming, in z = root x + root⁻ᵀ g.
        inverse = np.linalg.inv(root)
        rows, centre = np.vstack([-np.eye(5), np.eye(5), a]) @ inverse, inverse.T @ g
        system = -np.vstack([rows.T, np.r_[np.ones(5), upper] + rows @ centre])
        residual = system @ nnls(system, np.eye(6)[-1], maxiter=1000)[0] - np.eye(6)[-1]
        assert solved
        np.testing.assert_allclose(
            x.full().ravel(), inverse @ (-residual[:-1] / residual[-1] - centre), atol=1e-4
        )


@pytest.mark.parametrize(("slope", "limit"), [(np.nan, 1), (1, np.nan), (1, -5)])
def test_a_program_with_nan_or_no_feasible_point_is_not_called_solved(slope, limit, capfd):
    solve = program_solver(2, 1)
    assert not solve(np.eye(2), [slope, 0], np.ones((1, 2)), [-1, -1, -np.inf], [1, 1, limit])[2]
    assert capfd.readouterr() == ("", "")


def test_a_hessian_is_changed_only_if_it_is_not_positive_definite():
    given = ca.MX.sym("h", 4, 4)
    mend = ca.Function("f", [given], [given + ca.diag(convexifying(given))])
    root = np.random.default_rng(0).normal(size=(6, 4))
    np.testing.assert_allclose(mend(root.T @ root), root.T @ root, atol=1e-12)
    for hessian in (root.T @ root - 4 * np.eye(4), np.eye(4)[::-1], np.zeros((4, 4))):
        assert np.linalg.eigvalsh(mend(hessian).full()).min() > 0


def loss(x, u):
    return 114.34 * u.F_B - (3.5 + u.F_B) * (1143.38 * x.P + 25.92 * x.E)


ECONOMIC = nc.Task(economic_cost=loss, limits={"G": (-math.inf, 0.08)}, move_weight=300, samples=25)
LIMITED = nc.Task({"x2": 0.08}, limits={"x2": (0.03, 0.065)}, rate_limits={"u": 0.1})


@pytest.mark.parametrize(
    ("plant", "task", "x", "settings"),
    [
        (bioreactor.plant, LIMITED, [0.06, 0.05], {"stride": 2, "terminal_weight": 3}),
        (building.plant, building.task, [35, 20, 18, 0.8], {}),
        (williams_otto.plant, ECONOMIC, [0.15, 0.5, 0.03, 0.2, 0.05, 0.07], {}),
    ],
)
def test_with_every_move_free_it_converges_to_ipopts_plan(plant, task, x, settings, monkeypatch):
    monkeypatch.setattr("nlox_ctrl.control.realtime._SMALL_STEP", 1e-6)
    settings = nc.MPCSettings(horizon=6, iterations=20, moves=20, **settings)
    plans = []
    for solver in ("embedded", "ipopt"):
        mpc = nc.MPC(plant, task, replace(settings, solver=solver))
        move, _ = mpc.step(mpc.initial_state(), x)
        assert move.status == 0
        plans.append(move.plan / np.ptp([entry.bounds for entry in plant.inputs], axis=1))
    np.testing.assert_allclose(*plans, atol=1e-3)


@pytest.mark.parametrize("task", [ECONOMIC, nc.Task({"E": (0.25, 0.45)}, samples=30)])
def test_the_defaults_cost_as_ipopt_does_where_the_plants_curvature_decides(task):
    """At an economic optimum, and with a set-point out of reach."""
    plant = williams_otto.plant
    ours, best = (nc.closed_loop(plant, nc.MPC(plant, task, s)) for s in (EMBEDDED, None))
    assert ours.failures == 0
    assert ours.cost < best.cost + 0.03 * abs(best.cost)


@pytest.mark.parametrize("settings", [{"horizon": 1}, {"moves": 1}, {"moves": 2, "iterations": 1}])
def test_the_smallest_settings_reach_the_set_point(settings):
    mpc = nc.MPC(linear(), nc.Task({"a": 1.0}, samples=60), replace(EMBEDDED, **settings))
    assert nc.closed_loop(linear(), mpc).signals["a"][-1] == pytest.approx(1, abs=0.02)


def test_bad_settings_and_too_many_unknowns_are_refused():
    with pytest.raises(nc.NloxError, match="embedded"):
        nc.MPCSettings(solver="qrqp")
    for key in ("iterations", "moves"):
        with pytest.raises(nc.NloxError, match=key):
            nc.MPCSettings(**{key: 0})
    with pytest.raises(nc.NloxError, match="Lower `moves`"):
        nc.MPC(lags(), nc.Task({"twice": 1}), replace(EMBEDDED, horizon=200, moves=200))
