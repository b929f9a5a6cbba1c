"""All that a filter knows of its plant, and the equations and Jacobians that follow from that."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.timing import interval_at
from nlox_ctrl.plants import angles
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.sampled import TOLERANCE, sampled
from nlox_ctrl.plants.survey import survey, typical_sizes
from nlox_ctrl.plants.timing import prompt, timed
from nlox_ctrl.plants.variables import Parameter

MAX_STATES = 200
_PRIOR_DRAWS = 500
# Past this many operations, Jacobians and sigma points use a coarser step: they only set the gain.
_COSTLY_JACOBIAN = 20_000
_COARSE, _CLOSEST = 3e-3, 1e-7
# A step costs about size³ + _LEAST_STEP.
_LEAST_STEP = 200
_COPIED = (
    "lower upper periods starts sizes state_noise input_noise output_noise output_sizes".split()
)


@dataclass(frozen=True, eq=False)
class PlantData:
    """A plant's numbers. `s` is its states, followed by the values that its dead times hold.

    Attributes:
        mean: With `covariance`, the distribution of the first `s`.
        lower: With `upper`, the bounds of `s`.
        periods: 0 where an entry of `s` is no angle. An angle's period begins at `starts`.
        sizes: Typical ranges of `s`; `output_sizes` are those of `y`.
        state_noise: Like `input_noise` and `output_noise`, standard deviations; 0 if none is known.
        parameter_bounds: A row (low, high) for each of `parameters`; equal if it is certain.
        state_correlation: With `output_correlation`, the noises' correlation matrices, or None.
        latency: [low, high][output]: the delays that `s` does not hold. `Replay` handles those.
    """

    name: str
    y: Channels
    u: Channels
    x: Channels
    mean: Array
    covariance: Array
    lower: Array
    upper: Array
    periods: Array
    starts: Array
    sizes: Array
    state_noise: Array
    input_noise: Array
    output_noise: Array
    output_sizes: Array
    parameters: tuple[str, ...]
    parameter_values: Array
    parameter_bounds: Array
    state_correlation: Array | None = None
    output_correlation: Array | None = None
    latency: Array | None = None
    discrete: bool = False

    @property
    def interval_at(self) -> int | None:
        """Which input is the interval, if one is."""
        return interval_at(self.u.names)

    @property
    def parameter_deviations(self) -> Array:
        """The standard deviation of a draw from each parameter's bounds."""
        return np.ptp(self.parameter_bounds, axis=1) / np.sqrt(12)


@dataclass(frozen=True, eq=False, repr=False)
class SampledPlant:
    """A plant from sample to sample. It is the `plant` of a filter that was loaded from a file.

    Attributes:
        step: (s, u, w, p) -> the next `s`, where `w` disturbs the inputs.
        coarse_step: The same, but cheaper if `step` is costly.
        measure: (s, p) -> y.
    """

    data: PlantData
    dt: float
    step: ca.Function
    coarse_step: ca.Function
    measure: ca.Function

    @property
    def name(self) -> str:
        return self.data.name

    @property
    def x_names(self) -> tuple[str, ...]:
        return self.data.x.names

    @property
    def y_names(self) -> tuple[str, ...]:
        return self.data.y.names

    @property
    def u_names(self) -> tuple[str, ...]:
        return self.data.u.names

    def __repr__(self) -> str:
        return f"<the stored equations of {self.name!r}, which only filters can use>"


def as_sampled(plant: Plant | SampledPlant, replays: bool = False) -> SampledPlant:
    """Return the plant in discrete time. `replays` keeps long sensor delays out of the state."""
    if isinstance(plant, SampledPlant):
        return plant
    if not isinstance(plant, Plant):
        raise NloxError(f"A filter needs an nc.Plant; got {type(plant).__name__}.")
    plant = timed(plant)
    if replays and _replay_is_quicker(Delays.of(plant)):
        plant = prompt(plant)
    if (size := Delays.of(plant).size) > MAX_STATES:
        held = size - len(plant.states)
        delayed = f", and its dead times hold {held} more values: use a longer dt" if held else ""
        raise NloxError(
            f"A filter takes at most {MAX_STATES} states. {plant.name!r} has "
            f"{len(plant.states)}{delayed}. Reduce the model, or train an observer."
        )
    return _sample(plant)


def _replay_is_quicker(delays: Delays) -> bool:
    """A step costs the cube of the state's size. Only whole samples can be replayed."""
    lags = [lag.whole for lag in delays.outputs]
    steps, size = max(lags, default=0) + 2, delays.size - sum(lags)
    whole = not any(lag.fraction for lag in delays.outputs)
    return whole and delays.size**3 > steps * (size**3 + _LEAST_STEP)


def _tolerance(plant: Plant) -> float:
    """Return the integration tolerance, as a share of a range. It must not swamp a fine sensor."""
    usual = sampled(plant)
    noises = (usual.output_noise / usual.output_sizes)[usual.output_noise > 0]
    # A fit gives a noise-free sensor a tiny noise, which must not set the tolerance.
    finest = noises.min(initial=1.0) if plant.fit is None else 1.0
    return float(np.clip(finest / 10, _CLOSEST, TOLERANCE))


@functools.lru_cache(maxsize=16)
def _sample(plant: Plant) -> SampledPlant:
    tolerance, seen, count = _tolerance(plant), survey(plant), len(plant.states)
    model = sampled(plant) if tolerance == TOLERANCE else sampled(plant, tolerance)
    draws = model.draw(np.random.default_rng(0), _PRIOR_DRAWS)
    outputs = plant.output.map(seen.x.shape[1])(seen.x, seen.u, seen.p).full()
    inputs = np.reshape([entry.bounds for entry in plant.inputs], (-1, 2))
    x = _channels(plant.states, np.hstack([seen.x, seen.x_next]), model.starts[:count])
    # The draws of a rotation may hold both q and -q.
    draws = circle.facing(draws, draws[0], plant._vectors)
    mean = circle.unit(np.clip(draws.mean(axis=0), model.lower, model.upper), plant._vectors)
    u = _channels(plant.inputs, inputs)
    if (at := interval_at(plant.u_names)) is not None:
        u.low[at:], u.high[at:] = inputs[at:].T
    data = PlantData(
        name=str(plant.name),
        y=_channels(plant.outputs, np.nan_to_num(outputs).reshape(-1, seen.x.shape[1])),
        u=u,
        x=dataclasses.replace(x, vectors=plant._vectors),
        mean=mean,
        covariance=np.atleast_2d(np.cov(draws.T)),
        state_correlation=plant._correlations[0],
        output_correlation=plant._correlations[1],
        latency=plant._latency,
        discrete=plant.discrete,
        parameters=plant.p_names,
        parameter_values=plant.nominal_parameters,
        parameter_bounds=np.reshape([p.bounds or (0.0, 0.0) for p in plant.parameters], (-1, 2)),
        **{name: getattr(model, name) for name in _COPIED},
    )
    coarse = model.step
    if coarse.is_a("SXFunction") and coarse.n_instructions() * count > _COSTLY_JACOBIAN:
        coarse = coarse if plant.discrete else sampled(plant, _COARSE).step
    return SampledPlant(data, plant.dt, model.step, coarse, model.measure)


def _channels(variables: tuple, values: Array, starts: Array | None = None) -> Channels:
    """Describe signals by the values that they take, one row for each."""
    periods = np.array([variable.period or 0.0 for variable in variables])
    sizes = np.where(periods > 0, periods, typical_sizes(values))
    middle = (values.min(axis=1) + values.max(axis=1)) / 2
    if starts is not None:
        middle = np.where(periods > 0, starts + periods / 2, middle)
    names, units = (tuple(str(getattr(v, key)) for v in variables) for key in ("name", "unit"))
    low, high = middle - sizes / 2, middle + sizes / 2
    return Channels(names, units, low, high, middle, sizes / 2, periods)


_MOSTLY_DELAYS = 3
# With more states than this, the products of matrices take most of a step's time.
LARGE = 24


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
        vectors: Where the unit vectors lie in z.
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
    vectors: circle.Vectors

    def difference(self, a: ca.MX, b: ca.MX) -> ca.MX:
        """Return `a - b` for values of z, the short way round for an angle."""
        return angles.difference(a, b, self.periods)

    def output_difference(self, a: ca.MX, b: ca.MX) -> ca.MX:
        return angles.difference(a, b, self.output_periods)

    def wrap(self, z: ca.MX) -> ca.MX:
        """Return z with its angles in their periods, and its unit vectors of a length of 1."""
        return angles.unit(angles.wrap(z, self.periods, self.starts), self.vectors)

    def clip(self, z: ca.MX) -> ca.MX:
        """Return the nearest z within the bounds. Unlike fmin and fmax alone, this keeps a NaN."""
        low, high = (ca.repmat(ca.DM(bound), 1, z.size2()) for bound in (self.lower, self.upper))
        return ca.if_else(z < low, low, ca.if_else(z > high, high, z))


def uncertain_parameters(plant: Plant) -> list[Parameter]:
    return [p for p in plant.parameters if p.bounds and p.bounds[0] < p.bounds[1]]


@functools.lru_cache(maxsize=16)
def filter_model(plant: SampledPlant, estimate_parameters: bool) -> FilterModel:
    """Build the model. It is cached, because tuning makes many filters from one plant."""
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
        vectors=data.x.vectors,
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
        # Dense products are quicker, unless a Jacobian is large or mostly holds dead times.
        delays = name == "jacobian" and count >= _MOSTLY_DELAYS * len(plant.x_names)
        sparse = (
            name in ("jacobian", "measure_jacobian") and outputs[0].nnz() < outputs[0].numel() / 4
        )
        if not (delays or (sparse and count > LARGE)):
            outputs = [ca.densify(output) for output in outputs]
        functions[name] = ca.Function(f"plant_{name}", inputs, outputs)
    return functions
