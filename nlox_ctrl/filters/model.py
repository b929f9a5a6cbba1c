"""A plant's equations and their Jacobians, in terms of all that a filter estimates."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.filters.plant import SampledPlant
from nlox_ctrl.plants import angles
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.variables import Parameter

_MOSTLY_DELAYS = 3


@dataclass(frozen=True, eq=False)
class FilterModel:
    """A plant in terms of `z`: its states, what its dead times hold, and the estimated parameters.

    Attributes:
        advance: (z, u) -> the next z.
        coarse_advance: The same, but cheaper if `advance` is costly. Jacobians are taken from it.
        jacobian: (z, u) -> the Jacobian of the next z in z.
        noise_jacobians: (z, u) -> its Jacobians in the disturbed inputs, and in the uncertain
            parameters that are not estimated, each times their standard deviations.
        measure: z -> y.
        measure_jacobian: z -> the Jacobian of `measure`.
        mean: With `covariance`, the distribution of the first z.
        sizes: Typical ranges of z; for a parameter, its standard deviation.
        periods: Of z, like `output_periods` of y: 0 for none. A period begins at `starts`.
    """

    estimated: tuple[str, ...]
    advance: ca.Function
    coarse_advance: ca.Function
    jacobian: ca.Function
    noise_jacobians: ca.Function
    measure: ca.Function
    measure_jacobian: ca.Function
    mean: Array
    covariance: Array
    lower: Array
    upper: Array
    sizes: Array
    periods: Array
    starts: Array
    output_periods: Array

    def difference(self, a: ca.MX, b: ca.MX) -> ca.MX:
        """Return `a - b` for values of z, the short way round for an angle."""
        return angles.difference(a, b, self.periods)

    def output_difference(self, a: ca.MX, b: ca.MX) -> ca.MX:
        return angles.difference(a, b, self.output_periods)

    def wrap(self, z: ca.MX) -> ca.MX:
        return angles.wrap(z, self.periods, self.starts)

    def clip(self, z: ca.MX) -> ca.MX:
        """Return the nearest z within the bounds. Unlike fmin and fmax alone, this keeps a NaN."""
        low, high = (ca.repmat(ca.DM(bound), 1, z.size2()) for bound in (self.lower, self.upper))
        return ca.if_else(z < low, low, ca.if_else(z > high, high, z))


def uncertain_parameters(plant: Plant) -> list[Parameter]:
    return [p for p in plant.parameters if p.bounds and p.bounds[0] < p.bounds[1]]


@functools.lru_cache(maxsize=16)
def filter_model(plant: SampledPlant, estimate_parameters: bool) -> FilterModel:
    """Build the model once a plant: tuning makes many filters from it."""
    data = plant.data
    estimated = np.flatnonzero(data.parameter_deviations * estimate_parameters)
    low, high = data.parameter_bounds[estimated].T
    deviations, count = data.parameter_deviations[estimated], len(data.mean)
    covariance = np.diag(np.concatenate([np.zeros(count), deviations**2]))
    covariance[:count, :count] = data.covariance
    return FilterModel(
        tuple(data.parameters[index] for index in estimated),
        **_equations(plant, estimated.tolist()),
        mean=np.concatenate([data.mean, np.clip(data.parameter_values[estimated], low, high)]),
        covariance=covariance,
        lower=np.concatenate([data.lower, low]),
        upper=np.concatenate([data.upper, high]),
        sizes=np.concatenate([data.sizes, deviations]),
        periods=np.pad(data.periods, (0, len(estimated))),
        starts=np.pad(data.starts, (0, len(estimated))),
        output_periods=data.y.periods,
    )


def _equations(plant: SampledPlant, estimated: list[int]) -> dict[str, ca.Function]:
    data, count = plant.data, len(plant.data.mean)
    kind = ca.SX if plant.step.is_a("SXFunction") and plant.measure.is_a("SXFunction") else ca.MX
    z, u = kind.sym("z", count + len(estimated)), kind.sym("u", len(plant.u_names))
    s, constants = ca.vertsplit(z, [0, count, z.numel()])
    values = data.parameter_values.tolist()
    for place, index in enumerate(estimated):
        values[index] = constants[place]
    calm, p = kind.zeros(u.numel()), ca.vertcat(kind(0, 1), *values)

    # Unit noises on the disturbed inputs and on the uncertain parameters that are not estimated.
    deviations = data.parameter_deviations
    deviations[estimated] = 0
    scales = [np.diag(d)[:, d > 0] for d in (data.input_noise, deviations)]
    noises = [kind.sym("noise", scale.shape[1]) for scale in scales]
    noisy = [
        nominal + ca.sparsify(ca.DM(scale)) @ noise if noise.numel() else nominal
        for nominal, scale, noise in zip((calm, p), scales, noises, strict=True)
    ]
    moved = ca.vertcat(plant.coarse_step(s, u, *noisy), constants)
    by_noise = ca.Function("by_noise", [z, u, *noises], [ca.jacobian(moved, n) for n in noises])
    coarse, y = ca.vertcat(plant.coarse_step(s, u, calm, p), constants), plant.measure(s, p)
    definitions = {
        "advance": ([z, u], [ca.vertcat(plant.step(s, u, calm, p), constants)]),
        "coarse_advance": ([z, u], [coarse]),
        "jacobian": ([z, u], [ca.jacobian(coarse, z)]),
        "noise_jacobians": ([z, u], by_noise(z, u, *(0 * noise for noise in noises))),
        "measure": ([z], [y]),
        "measure_jacobian": ([z], [ca.jacobian(y, z)]),
    }
    functions = {}
    for name, (inputs, outputs) in definitions.items():
        # Dense products are quicker, except with dead times, whose Jacobian is mostly zeros.
        if name != "jacobian" or count < _MOSTLY_DELAYS * len(plant.x_names):
            outputs = [ca.densify(output) for output in outputs]
        functions[name] = ca.Function(f"plant_{name}", inputs, outputs)
    return functions
