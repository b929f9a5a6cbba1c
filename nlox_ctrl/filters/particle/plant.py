"""What a particle filter knows of its plant beyond means and deviations."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.filters.particle.noise import NoiseTable, tables
from nlox_ctrl.filters.plant_data import PlantData, SampledPlant, as_sampled
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.sampled import sampled

# More particles than this start as copies, which the first roughening parts.
MOST_FIRST_STATES = 20_000


@dataclass(frozen=True, eq=False)
class Distributions:
    """Draws of the first extended state, a row each, and the noises that are not Gaussian."""

    first: Array
    states: tuple[NoiseTable, ...]
    inputs: tuple[NoiseTable, ...]
    outputs: tuple[NoiseTable, ...]

    def check(self, data: PlantData) -> None:
        """Raise ValueError unless these belong to the plant."""
        if self.first.shape[1:] != data.mean.shape or not len(self.first):
            raise ValueError("its first states do not match its plant")
        for group, signals in zip(
            (self.states, self.inputs, self.outputs), (data.x, data.u, data.y), strict=True
        ):
            for table in group:
                table.check(len(signals.names))


@dataclass(frozen=True, eq=False, repr=False)
class DrawnPlant(SampledPlant):
    """The `plant` of a particle filter that was loaded from a file."""

    distributions: Distributions


def distributions(plant: Plant | SampledPlant, particles: int) -> Distributions:
    if isinstance(plant, DrawnPlant):
        return plant.distributions
    return _drawn(plant, min(particles, MOST_FIRST_STATES))


@functools.lru_cache(maxsize=16)
def _drawn(plant: Plant | SampledPlant, count: int) -> Distributions:
    data, rng = as_sampled(plant).data, np.random.default_rng(0)
    if isinstance(plant, SampledPlant):
        # Another filter's file holds the mean and the covariance alone.
        return Distributions(rng.multivariate_normal(data.mean, data.covariance, count), (), (), ())
    groups = (
        (plant.states, "noise", data.x, data.state_noise),
        (plant.inputs, "disturbance", data.u, data.input_noise),
        (plant.outputs, "noise", data.y, data.output_noise),
    )
    shapes = [
        tables(variables, [getattr(v, key) for v in variables], signals.low, signals.high, sizes)
        for variables, key, signals, sizes in groups
    ]
    return Distributions(sampled(plant).draw(rng, count), *shapes)
