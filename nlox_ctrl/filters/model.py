"""What a filter needs to know of a plant: its equations with their slopes, and typical sizes."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nlox_ctrl.plants.discretisation import discretise, survey, typical_sizes
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.variables import Parameter
from nlox_ctrl.shapes import Array

_PRIOR_DRAWS = 500
# Past this many operations, slopes and spreads come from a coarser map: they only shape the gain.
_COSTLY_SLOPES = 20_000
_COARSE = 3e-3


@dataclass(frozen=True, eq=False)
class FilterModel:
    """A plant in terms of `z`: its states, followed by the parameters that are estimated.

    Attributes:
        advance: (z, u) -> the next z.
        sketch: The same, but coarser if `advance` is costly. The slopes are taken from it.
        slope: (z, u) -> the slope of the next z in z.
        noise_slopes: (z, u) -> its slopes in the disturbed inputs, and in the uncertain parameters
            that are not estimated, each times their standard deviations.
        measure: z -> y.
        measure_slope: z -> the slope of `measure`.
        mean: With `covariance`, the distribution of the first z.
        sizes: Typical ranges of z; for a parameter, its standard deviation.
    """

    estimated: tuple[str, ...]
    advance: ca.Function
    sketch: ca.Function
    slope: ca.Function
    noise_slopes: ca.Function
    measure: ca.Function
    measure_slope: ca.Function
    mean: Array
    covariance: Array
    lower: Array
    upper: Array
    sizes: Array
    output_sizes: Array

    def clip(self, z: ca.MX) -> ca.MX:
        """Return the nearest z within the bounds. Unlike fmin and fmax alone, this keeps a NaN."""
        low, high = (ca.repmat(ca.DM(bound), 1, z.size2()) for bound in (self.lower, self.upper))
        return ca.if_else(z < low, low, ca.if_else(z > high, high, z))


def uncertain_parameters(plant: Plant) -> list[Parameter]:
    return [p for p in plant.parameters if p.bounds and p.bounds[0] < p.bounds[1]]


@functools.lru_cache(maxsize=16)
def filter_model(plant: Plant, estimate_parameters: bool) -> FilterModel:
    """Build the model once a plant: tuning makes many filters from it."""
    uncertain, seen = uncertain_parameters(plant), survey(plant)
    estimated = uncertain if estimate_parameters else []
    bounds = [state.bounds for state in plant.states] + [p.bounds for p in estimated]
    lower, upper = np.array(bounds, dtype=float).T
    spreads = np.array([_deviation(p) for p in estimated])
    rng, count = np.random.default_rng(0), len(plant.states)
    draws = np.array([plant.draw_initial_state(rng) for _ in range(_PRIOR_DRAWS)])
    mean = np.clip([*draws.mean(axis=0), *(p.value for p in estimated)], lower, upper)
    covariance = np.diag(np.concatenate([np.zeros(count), spreads**2]))
    covariance[:count, :count] = np.cov(draws.T)
    outputs = plant.h.map(seen.x.shape[1])(seen.x, seen.p).full().reshape(-1, seen.x.shape[1])
    return FilterModel(
        tuple(p.name for p in estimated),
        **_equations(plant, estimated),
        mean=mean,
        covariance=covariance,
        lower=lower,
        upper=upper,
        sizes=np.concatenate([seen.sizes, spreads]),
        output_sizes=typical_sizes(np.nan_to_num(outputs)),
    )


def _deviation(parameter: Parameter) -> float:
    """Return the standard deviation of a draw from the parameter's bounds."""
    low, high = parameter.bounds or (0.0, 0.0)
    return (high - low) / np.sqrt(12)


def _equations(plant: Plant, estimated: list[Parameter]) -> dict[str, ca.Function]:
    fine = rough = discretise(plant)
    scalar = fine.is_a("SXFunction") and plant.h.is_a("SXFunction")
    if scalar and fine.n_instructions() * len(plant.states) > _COSTLY_SLOPES:
        rough = discretise(plant, _COARSE)
    kind = ca.SX if scalar else ca.MX
    z = kind.sym("z", len(plant.states) + len(estimated))
    u = kind.sym("u", len(plant.inputs))
    x, constants = ca.vertsplit(z, [0, len(plant.states), z.numel()])

    # Unit noises on the disturbed inputs and on the uncertain parameters that are not estimated.
    disturbances = np.diag([entry.disturbance for entry in plant.inputs])
    doubts = np.diag([0.0 if p in estimated else _deviation(p) for p in plant.parameters])
    spreads = [ca.sparsify(ca.DM(m[:, m.any(axis=0)])) for m in (disturbances, doubts)]
    noises = [kind.sym("noise", spread.size2()) for spread in spreads]
    values = [
        constants[estimated.index(p)] if p in estimated else p.value for p in plant.parameters
    ]
    p = ca.vertcat(kind(0, 1), *values)
    shaken = [
        nominal + spread @ noise if noise.numel() else nominal
        for nominal, spread, noise in zip((u, p), spreads, noises, strict=True)
    ]
    moved = ca.vertcat(rough(x, *shaken), constants)
    by_noise = ca.Function("by_noise", [z, u, *noises], [ca.jacobian(moved, n) for n in noises])
    sketched, y = ca.vertcat(rough(x, u, p), constants), plant.h(x, p)
    definitions = {
        "advance": ([z, u], [ca.vertcat(fine(x, u, p), constants)]),
        "sketch": ([z, u], [sketched]),
        "slope": ([z, u], [ca.jacobian(sketched, z)]),
        "noise_slopes": ([z, u], by_noise(z, u, *(0 * noise for noise in noises))),
        "measure": ([z], [y]),
        "measure_slope": ([z], [ca.jacobian(y, z)]),
    }
    return {
        name: ca.Function(name, inputs, [ca.densify(output) for output in outputs])
        for name, (inputs, outputs) in definitions.items()
    }
