"""A plant's one-sample map in closed form: far quicker than CVODES, and differentiable.

The method and its number of substeps are chosen by trial against CVODES, at states that the plant
visits. Runge-Kutta serves where it is stable with a wide margin, and a Rosenbrock method elsewhere.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.core.errors import NloxWarning, positive
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.rewriting import factorise
from nlox_ctrl.plants.roots import with_finite_jacobian
from nlox_ctrl.plants.survey import Survey, survey, typical_sizes

__all__ = ["closest_map", "discretise", "partial_sample", "survey", "typical_sizes"]

_Substep = Callable[[ca.Function, ca.SX, ca.SX, float], ca.SX]

_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_MOST_OPERATIONS = 200_000
_WORRYING_ERROR = 1e-2
# Runge-Kutta is stable while step * |eigenvalue| < 2.78. Estimators stray, so keep well inside.
_EXPLICIT_REACH = 1.0

# RODAS (Hairer and Wanner, Solving Ordinary Differential Equations II): order 4, L-stable.
_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_POINTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip


class Map(NamedTuple):
    """A map of one sample, with its error as a share of a state's range, and how it was made."""

    error: float
    function: ca.Function
    substep: _Substep
    substeps: int


@functools.lru_cache(maxsize=16)
def discretise(plant: Plant, tolerance: float = 1e-5) -> ca.Function:
    """Return the function (x, u, p) -> x_next, with `u` held over the sample.

    It is the cheapest that stays within `tolerance` of each state's range in 99 % of the surveyed
    transitions. A discrete-time plant gives its own dynamics. Dead time is left out.
    """
    if plant.discrete:
        return with_finite_jacobian(plant)[0]
    error, best, *_ = closest_map(plant, positive("tolerance", tolerance))
    if error > max(tolerance, _WORRYING_ERROR):
        warnings.warn(
            f"One sample of {plant.name!r} is predicted only to {error:.2g} of a state's range. "
            "Give the plant a shorter dt, or smooth the jumps in its equations.",
            NloxWarning,
            stacklevel=2,
        )
    return best


def partial_sample(plant: Plant, tolerance: float, share: float) -> ca.Function:
    """Return what `discretise` does, over a `share` of the sample."""
    whole = discretise(plant, tolerance)
    if share == 1:
        return whole
    found = closest_map(plant, tolerance)
    return _compose(plant, found.substep, math.ceil(found.substeps * share), share)


@functools.lru_cache(maxsize=16)
def closest_map(plant: Plant, tolerance: float) -> Map:
    """Return the cheapest map within `tolerance`, or else the best one."""
    seen = survey(plant)
    tried = [*_refine(plant, seen, _rosenbrock, _SUBSTEPS, tolerance)]
    fewest = _fastest_rate(plant, seen) * plant.dt / _EXPLICIT_REACH
    stable = tuple(count for count in _SUBSTEPS if count >= fewest)
    tried += _refine(plant, seen, _runge_kutta, stable, tolerance)
    return min(tried, key=lambda t: (max(t[0], tolerance), t[1].n_instructions()))


def _refine(
    plant: Plant, seen: Survey, substep: _Substep, counts: tuple[int, ...], tolerance: float
) -> Iterator[Map]:
    """Yield ever finer maps with their errors, until one is good enough or too large."""
    for count in counts:
        candidate = _compose(plant, substep, count)
        reached = candidate.map(seen.x.shape[1])(seen.x, seen.u, seen.p).full()
        errors = np.abs((reached - seen.x_next).T / seen.sizes).max(axis=1)
        error = np.inf
        if np.isfinite(errors).all():
            error = max(np.quantile(errors, 0.99), errors.max() / 100)
        yield Map(error, candidate, substep, count)
        if error <= tolerance or candidate.n_instructions() > _MOST_OPERATIONS:
            return


def _symbols(plant: Plant) -> list[ca.SX]:
    return [ca.SX.sym(name, plant.f.numel_in(index)) for index, name in enumerate("xup")]


def _fastest_rate(plant: Plant, seen: Survey) -> float:
    x, u, p = _symbols(plant)
    jacobian = ca.Function(
        "jacobian", [x, u, p], [ca.jacobian(with_finite_jacobian(plant)[0](x, u, p), x)]
    )
    points = zip(seen.x.T[::4], seen.u.T[::4], seen.p.T[::4], strict=True)
    matrices = np.array([jacobian(*point).full() for point in points])
    return np.abs(np.linalg.eigvals(matrices)).max() if np.isfinite(matrices).all() else np.inf


def _compose(plant: Plant, substep: _Substep, count: int, share: float = 1.0) -> ca.Function:
    x, u, p = _symbols(plant)
    held = ca.vertcat(u, p)
    rate = ca.Function("rate", [x, held], [with_finite_jacobian(plant)[0](x, u, p)])
    # A stiff plant moves fastest just after its input jumps, so implicit steps start short.
    grid = np.linspace(0, 1, count + 1) ** (1.5 if substep is _rosenbrock else 1)
    reached = x
    for length in np.diff(grid) * plant.dt * share:
        reached = substep(rate, reached, held, float(length))
    outputs = [ca.cse(ca.densify(reached))]
    return ca.Function("sample", [x, u, p], outputs, ["x", "u", "p"], ["x_next"])


def _runge_kutta(rate: ca.Function, x: ca.SX, held: ca.SX, h: float) -> ca.SX:
    k1 = rate(x, held)
    k2 = rate(x + h / 2 * k1, held)
    k3 = rate(x + h / 2 * k2, held)
    k4 = rate(x + h * k3, held)
    return x + h / 6 * (k1 + 2 * (k2 + k3) + k4)


def _rosenbrock(rate: ca.Function, x: ca.SX, held: ca.SX, h: float) -> ca.SX:
    jacobian = rate.factory("jacobian", ["i0", "i1"], ["jac:o0:i0"])(x, held)
    lower, upper = factorise(ca.SX.eye(x.numel()) / (_GAMMA * h) - jacobian)
    stages: list[ca.SX] = []
    for weights, couplings in zip(_POINTS, _COUPLINGS, strict=True):
        point = sum((w * k for w, k in zip(weights, stages, strict=True)), x)
        pull = (c / h * k for c, k in zip(couplings, stages, strict=True))
        stages.append(ca.solve(upper, ca.solve(lower, sum(pull, rate(point, held)))))
    return point + stages[-1]
