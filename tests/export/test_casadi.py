import casadi as ca
import numpy as np
import pytest
from scipy.optimize import least_squares

import nlox_ctrl as nc
from nlox_ctrl.core.arrays import delayed
from nlox_ctrl.export import as_estimator
from tests.export.signals import assert_agrees, faulty


def test_saved_function_agrees_with_the_observer_on_faulty_signals(case, tmp_path):
    observer, run = case
    y, u = faulty(run)
    function = nc.to_casadi(observer, tmp_path / "o.casadi")
    assert function.name_in() == ["state", "y", "u_prev"]
    assert function.size_out("x_hat") == (len(observer.x_names), 1)
    found = as_estimator(tmp_path / "o.casadi").play(y[None], delayed(u)[None])
    assert_agrees(observer, y, u, {name: out[0] for name, out in found.items()}, double=True)


def settled(observer, run, variant):
    """Return x_hat as an expression of y and u_prev at sample 60, and that symbol."""
    function = nc.to_casadi(observer, variant=variant)
    state = np.zeros(function.numel_in("state"))
    for k in range(60):
        state = function(state, run.y[k], run.u[k - 1])[1]
    signals = ca.MX.sym("signals", 4)
    return function(state, signals[:2], signals[2:])[0], signals


def derivatives(x_hat, signals):
    hessian, gradient = ca.hessian(ca.sumsqr(x_hat), signals)
    return ca.Function("derivatives", [signals], [ca.sumsqr(x_hat), gradient, hessian])


@pytest.mark.parametrize("variant", ["step", "plain"])
def test_derivatives_match_finite_differences(reactor_observer, reactor_tests, variant):
    run = reactor_tests[0]
    function = derivatives(*settled(reactor_observer, run, variant))
    at = np.concatenate([run.y[60], run.u[59]])
    _, gradient, hessian = (value.full() for value in function(at))
    assert np.abs(hessian).max() > 0
    for index, move in enumerate(np.diag(1e-5 * at)):
        ahead, behind = function(at + move), function(at - move)
        slope, curve = ((ahead[n] - behind[n]).full().ravel() / (2 * move[index]) for n in (0, 1))
        np.testing.assert_allclose(slope, gradient[index], rtol=1e-5, atol=1e-9)
        np.testing.assert_allclose(curve, hessian[index], rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    ("variant", "value"), [("step", 1e6), ("step", -1e6), ("step", np.nan), ("plain", 1e6)]
)
def test_wild_signals_give_finite_derivatives(reactor_observer, reactor_tests, variant, value):
    function = derivatives(*settled(reactor_observer, reactor_tests[0], variant))
    assert all(np.isfinite(out.full()).all() for out in function([value] * 4))


@pytest.mark.parametrize("variant", ["step", "plain"])
def test_ipopt_solves_through_it_with_the_exact_hessian(reactor_observer, reactor_tests, variant):
    run = reactor_tests[0]
    x_hat, signals = settled(reactor_observer, run, variant)
    start = np.concatenate([run.y[60], run.u[59]])
    target = ca.Function("estimate", [signals], [x_hat])(start) + 0.002
    # Staying near the start makes the optimum unique, whatever the weights are.
    misfit = 100 * ca.vertcat(x_hat - target, signals / start - 1)
    solver = ca.nlpsol(
        "invert",
        "ipopt",
        {"x": signals, "f": ca.sumsqr(misfit)},
        {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}},
    )
    moved = solver(x0=start)["x"].full().ravel() / start - 1
    assert solver.stats()["success"] and solver.stats()["n_call_nlp_hess_l"] > 0
    values = ca.Function("misfit", [signals], [misfit])
    fit = least_squares(lambda share: values(start * (1 + share)).full().ravel(), np.zeros(4))
    np.testing.assert_allclose(moved, fit.x, atol=0.01 * np.abs(fit.x).max())
