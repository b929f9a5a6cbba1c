"""A plant's one-sample map in closed form: far quicker than CVODES, and differentiable.

The method and its number of substeps are chosen by trial against CVODES, at states that the plant
visits. Runge-Kutta serves where it is stable with a wide margin, and a Rosenbrock method elsewhere.
"""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nlox_ctrl.errors import NloxError, NloxWarning, positive
from nlox_ctrl.plants.integration import flow, quietly
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.signals import MixedSteps
from nlox_ctrl.shapes import Array

_Substep = Callable[[ca.Function, ca.SX, ca.SX, float], ca.SX]

_SURVEY_RUNS, _SURVEY_SAMPLES = 8, 128
# A run that grows this much in its second half is running away, and says nothing typical.
_RUNAWAY = 30.0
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


@dataclass(frozen=True, eq=False)
class Survey:
    """Transitions that a plant makes under its default inputs, one a column."""

    x: Array
    u: Array
    p: Array
    x_next: Array

    @property
    def sizes(self) -> Array:
        """Each state's typical range."""
        return typical_sizes(np.hstack([self.x, self.x_next]))


def typical_sizes(columns: Array) -> Array:
    """Return each row's range; a row that hardly moves counts a share of its size, or else 1."""
    sizes = np.fmax(np.ptp(columns, axis=1), 1e-3 * np.abs(columns).max(axis=1))
    return np.where(sizes > 0, sizes, 1.0)


@functools.lru_cache(maxsize=16)
def survey(plant: Plant) -> Survey:
    """Return a few short runs of the plant, each cut where it runs away. They are repeatable."""
    rng, advance = np.random.default_rng(0), flow(plant)
    with quietly():
        rows = [row for _ in range(_SURVEY_RUNS) for row in _short_run(plant, advance, rng)]
    if not rows:
        raise NloxError(
            f"{plant.name!r} cannot be integrated for even one sample from its initial states. "
            "Check the equations, the initial states and the input bounds."
        )
    return Survey(*(np.array(column).T for column in zip(*rows, strict=True)))


def _short_run(plant: Plant, advance: ca.Function, rng: np.random.Generator) -> list[tuple]:
    x, p, rows = plant.draw_initial_state(rng), plant.draw_parameters(rng), []
    inputs = [MixedSteps(30)(rng, _SURVEY_SAMPLES, entry.bounds) for entry in plant.inputs]
    with contextlib.suppress(RuntimeError):
        for u in np.reshape(inputs, (len(inputs), _SURVEY_SAMPLES)).T:
            following = advance(x, u, p).full().ravel()
            if not np.isfinite(following).all():
                break
            rows.append((x, u, p, following))
            x = following
    peaks = np.maximum.accumulate([np.abs(row[-1]).max() for row in rows])
    count = len(rows)
    while count > 4 and peaks[count - 1] > _RUNAWAY * peaks[count // 2]:
        count //= 2
    return rows[:count]


@functools.lru_cache(maxsize=16)
def discretise(plant: Plant, tolerance: float = 1e-5) -> ca.Function:
    """Return the function (x, u, p) -> x_next, with `u` held over the sample.

    It is the cheapest that stays within `tolerance` of each state's range in 99 % of the surveyed
    transitions. A discrete-time plant gives its own dynamics.
    """
    if plant.discrete:
        return plant.f
    error, best = closest_map(plant, positive("tolerance", tolerance))
    if error > max(tolerance, _WORRYING_ERROR):
        warnings.warn(
            f"One sample of {plant.name!r} is predicted only to {error:.2g} of a state's range. "
            "Give the plant a shorter dt, or smooth the jumps in its equations.",
            NloxWarning,
            stacklevel=2,
        )
    return best


@functools.lru_cache(maxsize=16)
def closest_map(plant: Plant, tolerance: float) -> tuple[float, ca.Function]:
    """Return the cheapest map within `tolerance`, or else the best one, after its error."""
    seen = survey(plant)
    tried = [*_refine(plant, seen, _rosenbrock, _SUBSTEPS, tolerance)]
    fewest = _fastest_rate(plant, seen) * plant.dt / _EXPLICIT_REACH
    stable = tuple(count for count in _SUBSTEPS if count >= fewest)
    tried += _refine(plant, seen, _runge_kutta, stable, tolerance)
    return min(tried, key=lambda t: (max(t[0], tolerance), t[1].n_instructions()))


def _refine(
    plant: Plant, seen: Survey, substep: _Substep, counts: tuple[int, ...], tolerance: float
) -> Iterator[tuple[float, ca.Function]]:
    """Yield ever finer maps with their errors, until one is good enough or too large."""
    for count in counts:
        candidate = _compose(plant, substep, count)
        reached = candidate.map(seen.x.shape[1])(seen.x, seen.u, seen.p).full()
        errors = np.abs((reached - seen.x_next).T / seen.sizes).max(axis=1)
        error = np.inf
        if np.isfinite(errors).all():
            error = max(np.quantile(errors, 0.99), errors.max() / 100)
        yield error, candidate
        if error <= tolerance or candidate.n_instructions() > _MOST_OPERATIONS:
            return


def _symbols(plant: Plant) -> list[ca.SX]:
    return [ca.SX.sym(name, plant.f.numel_in(index)) for index, name in enumerate("xup")]


def _fastest_rate(plant: Plant, seen: Survey) -> float:
    x, u, p = _symbols(plant)
    slope = ca.Function("slope", [x, u, p], [ca.jacobian(plant.f(x, u, p), x)])
    points = zip(seen.x.T[::4], seen.u.T[::4], seen.p.T[::4], strict=True)
    matrices = np.array([slope(*point).full() for point in points])
    return np.abs(np.linalg.eigvals(matrices)).max() if np.isfinite(matrices).all() else np.inf


def _compose(plant: Plant, substep: _Substep, count: int) -> ca.Function:
    x, u, p = _symbols(plant)
    held = ca.vertcat(u, p)
    rate = ca.Function("rate", [x, held], [plant.f(x, u, p)])
    # A stiff plant moves fastest just after its input jumps, so implicit steps start short.
    grid = np.linspace(0, 1, count + 1) ** (1.5 if substep is _rosenbrock else 1)
    reached = x
    for length in np.diff(grid) * plant.dt:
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
    slope = rate.factory("slope", ["i0", "i1"], ["jac:o0:i0"])(x, held)
    lower, upper = _factorise(ca.SX.eye(x.numel()) / (_GAMMA * h) - slope)
    stages: list[ca.SX] = []
    for weights, couplings in zip(_POINTS, _COUPLINGS, strict=True):
        point = sum((w * k for w, k in zip(weights, stages, strict=True)), x)
        pull = (c / h * k for c, k in zip(couplings, stages, strict=True))
        stages.append(ca.solve(upper, ca.solve(lower, sum(pull, rate(point, held)))))
    return point + stages[-1]


def _factorise(matrix: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return sparse LU factors. CasADi's symbolic QR fills in, and its derivative can be NaN."""
    size = matrix.size1()
    for k in range(size - 1):
        rest = slice(k + 1, size)
        matrix[rest, k] = matrix[rest, k] * (1 / matrix[k, k])
        matrix[rest, rest] = matrix[rest, rest] - matrix[rest, k] @ matrix[k, rest]
    return ca.tril(matrix, False) + ca.SX.eye(size), ca.triu(matrix)
