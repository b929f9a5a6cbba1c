"""A plant as one discrete step and one measurement, whatever it holds. Filters are built on it.

The method and its number of substeps are chosen by trial against CVODES, at states that the plant
visits. Runge-Kutta serves where it is stable with a wide margin, and a Rosenbrock method elsewhere.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxWarning, positive
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.integration import runge_kutta
from nlox_ctrl.plants.noise import deviations
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.rewriting import factorise, kind_of
from nlox_ctrl.plants.roots import with_finite_jacobian
from nlox_ctrl.plants.signals import MixedSteps
from nlox_ctrl.plants.survey import Survey, survey, typical_sizes
from nlox_ctrl.plants.variables import Limits

_Substep = Callable[[ca.Function, ca.SX, ca.SX, float], ca.SX]

TOLERANCE = 1e-5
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
def discretise(plant: Plant, tolerance: float = TOLERANCE) -> ca.Function:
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
    tried += _refine(plant, seen, runge_kutta, stable, tolerance)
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


def _rosenbrock(rate: ca.Function, x: ca.SX, held: ca.SX, h: float) -> ca.SX:
    jacobian = rate.factory("jacobian", ["i0", "i1"], ["jac:o0:i0"])(x, held)
    lower, upper = factorise(ca.SX.eye(x.numel()) / (_GAMMA * h) - jacobian)
    stages: list[ca.SX] = []
    for weights, couplings in zip(_POINTS, _COUPLINGS, strict=True):
        point = sum((w * k for w, k in zip(weights, stages, strict=True)), x)
        pull = (c / h * k for c, k in zip(couplings, stages, strict=True))
        stages.append(ca.solve(upper, ca.solve(lower, sum(pull, rate(point, held)))))
    return point + stages[-1]


_FORGETS = 20


@dataclass(frozen=True, eq=False)
class SampledModel:
    """A plant in terms of its extended state `s`: its own states, then what `Delays` lays out.

    Attributes:
        step: (s, u, w, p) -> the next s, where `w` is the unrecorded disturbance of the inputs.
            It neither wraps angles nor clips to the bounds.
        measure: (s, p) -> the readings, with no noise or rounding.
        lower: With `upper`, the bounds of s.
        periods: Of s, or 0 for none. An angle is reported from its entry in `starts`.
        sizes: With `output_sizes`, typical ranges.
        state_noise: With `input_noise` and `output_noise`, standard deviations in one sample.
    """

    plant: Plant
    names: tuple[str, ...]
    step: ca.Function
    measure: ca.Function
    lower: Array
    upper: Array
    periods: Array
    starts: Array
    sizes: Array
    state_noise: Array
    input_noise: Array
    output_noise: Array
    output_periods: Array
    output_sizes: Array

    @property
    def size(self) -> int:
        return len(self.names)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw first extended states, a row each. The inputs before the start are unknown."""
        plant, sources = self.plant, Delays.of(self.plant).sources()
        x = np.array([plant.draw_initial_state(rng) for _ in range(count)])
        if not sources:
            return x
        depth = max(age for _, _, age in sources) + 1
        drawn = [[MixedSteps()(rng, depth, u.bounds) for u in plant.inputs] for _ in range(count)]
        past = np.reshape(drawn, (count, len(plant.inputs), depth))
        y = plant.output.map(count)(x.T, past[:, :, 1].T, plant.nominal_parameters).full()
        # The older a delayed reading is, the further it lies from the present output.
        drift = (np.roll(y, 1, axis=1) - y) / _FORGETS
        further = [
            past[:, i, age] if kind == "u" else y[i] + min(age, _FORGETS) * drift[i]
            for kind, i, age in sources
        ]
        return np.column_stack([x, *further])


@functools.lru_cache(maxsize=16)
def sampled(plant: Plant, tolerance: float = TOLERANCE) -> SampledModel:
    """Return the plant in closed form, exact to `tolerance` of each state's range in a sample."""
    delays, seen, limits = Delays.of(plant), survey(plant), Limits.of(plant.states)
    output = with_finite_jacobian(plant)[1]
    kind = kind_of(discretise(plant, tolerance), output)
    count = seen.x.shape[1]
    y = np.nan_to_num(output.map(count)(seen.x, seen.u, seen.p).full().reshape(-1, count))
    output_periods = np.array([entry.period or 0.0 for entry in plant.outputs])
    output_sizes = np.where(output_periods > 0, output_periods, typical_sizes(y))
    sensors = deviations([entry.noise for entry in plant.outputs], y.T, plant.y_names)
    rounding = np.array([entry.resolution for entry in plant.outputs]) / np.sqrt(12)

    sources = delays.sources()
    signals: dict[str, Any] = {"u": plant.inputs, "y": plant.outputs}
    ranges = {"u": typical_sizes(seen.u), "y": output_sizes}
    periods = np.array([signals[group][i].period or 0.0 for group, i, _ in sources])
    free = np.full(len(sources), np.inf)
    gained = deviations([state.noise for state in plant.states], seen.x_next.T, plant.x_names)
    return SampledModel(
        plant,
        plant.x_names + tuple(f"{signals[group][i].name}[-{age}]" for group, i, age in sources),
        step=delays.step(functools.partial(partial_sample, plant, tolerance), output, kind),
        measure=delays.measure(output, kind),
        lower=np.r_[limits.lower, -free],
        upper=np.r_[limits.upper, free],
        periods=np.r_[limits.periods, periods],
        starts=np.r_[limits.starts, -periods / 2],
        sizes=np.r_[seen.sizes, [ranges[group][i] for group, i, _ in sources]],
        state_noise=np.r_[gained, np.zeros(len(sources))],
        input_noise=deviations([u.disturbance for u in plant.inputs], seen.u.T, plant.u_names),
        output_noise=np.hypot(sensors, rounding),
        output_periods=output_periods,
        output_sizes=output_sizes,
    )
