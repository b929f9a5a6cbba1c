"""IPOPT, set up for warm starts, with its verdict computed inside the CasADi graph."""

from __future__ import annotations

import casadi as ca

from nlox_ctrl.control.problem import Problem

# Not fatrop, which never returns once a value overflows, nor sqpmethod, which runs away where the
# Hessian is indefinite.
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-5,
    "mu_init": 1e-5,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
    # The problem is small and scaled already: these save a third of each iteration.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}
_FEASIBLE = 1e-4
_STATIONARY = 1e-3


def ipopt_solver(problem: Problem) -> ca.Function:
    """Return the function (guess, lam_x, lam_g, parameters) -> (solution, lam_x, lam_g, solved)."""
    options = {
        "ipopt": _IPOPT | {"max_iter": problem.settings.max_iterations},
        "expand": problem.scalar,
        "print_time": False,
        "error_on_fail": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
    }
    nlp, bounds = problem.nlp, problem.bounds
    ipopt = ca.nlpsol("ipopt", "ipopt", nlp, options)
    guess, lam_x, lam_g, p = (ca.MX.sym("v", nlp[key].numel()) for key in "xxgp")
    found = ipopt(x0=guess, lam_x0=lam_x, lam_g0=lam_g, p=p, **bounds)
    results = [found[key] for key in ("x", "lam_x", "lam_g")]

    # A graph cannot read the solver's own status, so it checks the optimality conditions.
    gradient = ca.gradient(nlp["f"] + ca.dot(lam_g, nlp["g"]), nlp["x"]) + lam_x
    excess = ca.vertcat(nlp["g"] - bounds["ubg"], bounds["lbg"] - nlp["g"])
    allowed = _STATIONARY * (1 + ca.norm_inf(ca.vertcat(lam_x, lam_g)))
    # Comparisons with NaN are false, whereas norms pass over it.
    holds = ca.vertcat(excess < _FEASIBLE, ca.fabs(gradient) < allowed, ca.fabs(nlp["f"]) < ca.inf)
    solved = ca.Function("solved", [nlp["x"], lam_x, lam_g, nlp["p"]], [ca.mmin(holds)])
    solved = solved.expand() if problem.scalar else solved
    return ca.Function("solve", [guess, lam_x, lam_g, p], [*results, solved(*results, p)])
