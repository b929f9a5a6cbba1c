"""All that a filter knows of its plant: numbers, and three functions. Its file holds just this."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.sampled import sampled
from nlox_ctrl.plants.survey import survey, typical_sizes

MAX_STATES = 200
_PRIOR_DRAWS = 500
# Past this many operations, Jacobians and sigma points use a coarser step: they only set the gain.
_COSTLY_JACOBIAN = 20_000
_COARSE = 3e-3
_COPIED = (
    "lower upper periods starts sizes state_noise input_noise output_noise output_sizes".split()
)


@dataclass(frozen=True, eq=False)
class PlantData:
    """The numbers. `s` is the plant's states, followed by what its dead times hold.

    Attributes:
        mean: With `covariance`, the distribution of the first `s`.
        lower: With `upper`, the bounds of `s`.
        periods: 0 where an entry of `s` is no angle. An angle's period begins at `starts`.
        sizes: Typical ranges of `s`; `output_sizes` are those of `y`.
        state_noise: Like `input_noise` and `output_noise`, standard deviations; 0 if none is known.
        parameter_bounds: A row (low, high) for each of `parameters`; equal if it is certain.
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


def as_sampled(plant: Plant | SampledPlant) -> SampledPlant:
    if isinstance(plant, SampledPlant):
        return plant
    if not isinstance(plant, Plant):
        raise NloxError(f"A filter needs an nc.Plant; got {type(plant).__name__}.")
    if (size := Delays.of(plant).size) > MAX_STATES:
        held = size - len(plant.states)
        delayed = f", and its dead times hold {held} more values: use a longer dt" if held else ""
        raise NloxError(
            f"A filter takes at most {MAX_STATES} states. {plant.name!r} has "
            f"{len(plant.states)}{delayed}. Reduce the model, or train an observer."
        )
    return _sample(plant)


@functools.lru_cache(maxsize=16)
def _sample(plant: Plant) -> SampledPlant:
    model, seen, count = sampled(plant), survey(plant), len(plant.states)
    draws = model.draw(np.random.default_rng(0), _PRIOR_DRAWS)
    outputs = plant.output.map(seen.x.shape[1])(seen.x, seen.u, seen.p).full()
    inputs = np.reshape([entry.bounds for entry in plant.inputs], (-1, 2))
    data = PlantData(
        name=str(plant.name),
        y=_channels(plant.outputs, np.nan_to_num(outputs).reshape(-1, seen.x.shape[1])),
        u=_channels(plant.inputs, inputs),
        x=_channels(plant.states, np.hstack([seen.x, seen.x_next]), model.starts[:count]),
        mean=np.clip(draws.mean(axis=0), model.lower, model.upper),
        covariance=np.atleast_2d(np.cov(draws.T)),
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
