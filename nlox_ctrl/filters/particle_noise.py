"""Noise as a particle filter needs it: to draw from, and to weigh a measurement by.

A plant may give its noise as a Python function, which has no density and cannot be saved. So it is
sampled once, into a table of quantiles.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, special

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.filters.model import PlantData, SampledPlant, as_sampled
from nlox_ctrl.plants import noise as noises
from nlox_ctrl.plants.noise import correlated
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.sampled import sampled
from nlox_ctrl.plants.timing import timed

_LEVELS, _DRAWS = 49, 50_000
# A table has the quantiles at these many standard deviations of a normal distribution.
_SCORES = np.linspace(-4, 4, 81)
# Densities are binned by asinh(noise / its usual size): narrow bins near 0, wide ones in the tails.
_EDGES = np.linspace(-12, 12, 481)
_LEAST_DENSITY, _LEAST_SIZE = 1e-9, 1e-2


@dataclass(frozen=True, eq=False)
class NoiseTable:
    """The noise of one `signal`, divided by its root mean square.

    `quantiles` has a row for each of `_LEVELS` noise-free values, evenly spaced from `low` to
    `high`. Outside that range, the nearest row is used.
    """

    signal: int
    low: float
    high: float
    quantiles: Array

    def check(self, signals: int) -> None:
        """Raise ValueError unless the table is valid, for a group of so many signals."""
        fits = self.quantiles.shape == (_LEVELS, len(_SCORES)) and 0 <= self.signal < signals
        if not (fits and self.low < self.high and (np.diff(self.quantiles) >= 0).all()):
            raise ValueError("a table of its noise is not in order")

    def from_normal(self, normal: Array, clean: Array | float) -> Array:
        """Turn standard normal draws into draws of this noise."""
        columns = (normal - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
        return _look_up(self.quantiles, self._rows(clean), columns)

    def log_density(self, noise: Array, clean: Array) -> Array:
        sizes, table = self._densities
        rows = self._rows(clean)
        size = np.interp(rows, np.arange(_LEVELS), sizes)
        columns = (np.arcsinh(noise / size) - _EDGES[0]) / (_EDGES[1] - _EDGES[0]) - 0.5
        return _look_up(table, rows, columns) - np.log(size**2 + noise**2) / 2

    def _rows(self, clean: Array | float) -> Array:
        return np.subtract(clean, self.low) * ((_LEVELS - 1) / (self.high - self.low))

    @cached_property
    def _densities(self) -> tuple[Array, Array]:
        sizes = np.fmax(np.abs(self.quantiles[:, abs(_SCORES) < 0.7]).max(axis=1), _LEAST_SIZE)
        below = [
            special.ndtr(np.interp(size * np.sinh(_EDGES), row, _SCORES))
            for size, row in zip(sizes, self.quantiles, strict=True)
        ]
        smooth = ndimage.gaussian_filter1d(np.diff(below), 1.0)
        return sizes, np.log(smooth + _LEAST_DENSITY)


def _look_up(table: Array, rows: Array, columns: Array) -> Array:
    places = np.nan_to_num(np.broadcast_arrays(rows, columns)).clip(-1, max(table.shape))
    return ndimage.map_coordinates(table, places, order=1, mode="nearest")


def tables(
    variables: Sequence, kinds: Sequence[noises.Noise], low: Array, high: Array, sizes: Array
) -> tuple[NoiseTable, ...]:
    """Return a table for each of `kinds` that is a function. `sizes` are their mean sizes."""
    found = []
    for signal, (variable, kind) in enumerate(zip(variables, kinds, strict=True)):
        if callable(kind) and sizes[signal] > 0:
            rows = []
            for clean in np.linspace(low[signal], high[signal], _LEVELS):
                # The same draws at each level keep the table smooth from row to row.
                rng = np.random.default_rng(0)
                drawn = noises.draw(kind, rng, np.full(_DRAWS, clean), variable.name)
                drawn = drawn + getattr(variable, "resolution", 0) * (rng.random(_DRAWS) - 0.5)
                rows.append(np.sort(drawn)[(special.ndtr(_SCORES) * _DRAWS).astype(int)])
            ends = float(low[signal]), float(high[signal])
            found.append(NoiseTable(signal, *ends, np.array(rows) / sizes[signal]))
    return tuple(found)


def drawn(
    rng: np.random.Generator,
    sizes: Array,
    shapes: Sequence[NoiseTable],
    clean: Array,
    count: int,
    correlation: Array | None = None,
) -> list[Array | float]:
    """Return each signal's noise for `count` particles, or 0 where it has none."""
    by_signal, rows = {table.signal: table for table in shapes}, []
    units: Any = [rng.standard_normal(count) if size else 0.0 for size in sizes]
    if correlation is not None:
        units = correlated(np.transpose(units), correlation).T
    for signal, (size, unit) in enumerate(zip(sizes, units, strict=True)):
        if size and signal in by_signal:
            unit = by_signal[signal].from_normal(np.asarray(unit), clean[signal])
        rows.append(size * unit)
    return rows


# Particles beyond this number start as copies, which the first roughening separates.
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
    plant = timed(plant)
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
