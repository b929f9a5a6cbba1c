"""The reference integration of a plant: CVODES, which is safe on stiff equations."""

from __future__ import annotations

import contextlib
import io

import casadi as ca

from nlox_ctrl.plants.plant import Plant

# A state beyond this has run away.
DIVERGED = 1e30
CVODES = {
    "reltol": 1e-8,
    "abstol": 1e-11,
    "max_num_steps": 20_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}


def quietly() -> contextlib.AbstractContextManager[object]:
    """Hide the page of solver internals that CasADi prints before it raises."""
    return contextlib.redirect_stderr(io.StringIO())


def flow(plant: Plant, samples: int = 1, *, stiff: bool = True) -> ca.Function:
    """Return the function (x0, u, p) -> the states after each of `samples` steps, as columns.

    `u` has a column for each step. Where CVODES fails, the call raises RuntimeError. With
    `stiff` false it uses no Jacobian, which a kink such as sqrt(fmax(h, 0)) turns into NaN.
    """
    x0 = ca.MX.sym("x0", len(plant.states))
    u = ca.MX.sym("u", len(plant.inputs), samples)
    p = ca.MX.sym("p", len(plant.parameters))
    step = plant.f if plant.discrete else _one_sample(plant, stiff)
    states = step.mapaccum(samples)(x0, u, ca.repmat(p, 1, samples))
    return ca.Function("flow", [x0, u, p], [states], ["x0", "u", "p"], ["x"])


def _one_sample(plant: Plant, stiff: bool) -> ca.Function:
    # A fresh start at each sample: over a whole grid, CVODES fails on the jumps of the input.
    sizes = [len(plant.states), len(plant.inputs), len(plant.parameters)]
    x, u, p = (ca.SX.sym("v", size) for size in sizes)
    problem = {"x": x, "p": ca.vertcat(u, p), "ode": plant.f(x, u, p)}
    options = CVODES | {"nonlinear_solver_iteration": "newton" if stiff else "functional"}
    integrator = ca.integrator("cvodes", "cvodes", problem, 0.0, plant.dt, options)
    x, u, p = (ca.MX.sym("v", size) for size in sizes)
    return ca.Function("sample", [x, u, p], [integrator(x0=x, p=ca.vertcat(u, p))["xf"]])
