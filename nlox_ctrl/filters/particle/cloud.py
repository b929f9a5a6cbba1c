"""Weighted particles: their moments and quantiles, and how they are drawn anew."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.filters.model import FilterModel

# A direction in which the particles vary less than this, in correlation, holds only round-off.
_FLAT = 1e-12


def effective_count(weights: Array) -> float:
    """Return how many equally weighted particles would tell as much."""
    return float(weights.sum() ** 2 / (weights @ weights))


def confined(z: Array, model: FilterModel) -> Array:
    """Move particles within their bounds, and angles into their period, in place."""
    for row in np.flatnonzero(np.isfinite(model.lower) | np.isfinite(model.upper)):
        np.clip(z[row], model.lower[row], model.upper[row], out=z[row])
    for row in np.flatnonzero(model.periods):
        z[row] = circle.wrap(z[row], model.periods[row], model.starts[row])
    return z


@dataclass(frozen=True, eq=False)
class Cloud:
    """Values of the model's `z`, a column for each particle, and weights that sum to 1."""

    z: Array
    weights: Array
    model: FilterModel

    @cached_property
    def mean(self) -> Array:
        """For an angle, the mean of the differences from the mean direction."""
        mean, periods = self.z @ self.weights, self.model.periods
        for row in np.flatnonzero(periods):
            # The direction only chooses where the circle is cut, so single precision will do.
            phases = (self.z[row] * (2 * np.pi / periods[row])).astype(np.float32)
            turned = np.arctan2(np.sin(phases) @ self.weights, np.cos(phases) @ self.weights)
            centre = turned * periods[row] / (2 * np.pi)
            mean[row] = centre + circle.difference(self.z[row], centre, periods[row]) @ self.weights
        inside = np.clip(mean, self.model.lower, self.model.upper)
        return circle.wrap(inside, periods, self.model.starts)

    @cached_property
    def offsets(self) -> Array:
        """Each particle less the mean, the short way round for an angle."""
        offsets = self.z - self.mean[:, None]
        for row in np.flatnonzero(self.model.periods):
            offsets[row] = circle.difference(offsets[row], 0.0, self.model.periods[row])
        return offsets

    @cached_property
    def covariance(self) -> Array:
        return (self.offsets * self.weights) @ self.offsets.T

    def band(self, count: int, level: float) -> Array:
        """Return the central interval of the first `count` entries, widened to hold the mean."""
        ends = np.empty((2, count))
        for row, offsets in enumerate(self.offsets[:count]):
            order = np.argsort(offsets)
            below = np.cumsum(self.weights[order]) - self.weights[order] / 2
            ends[:, row] = np.interp([(1 - level) / 2, (1 + level) / 2], below, offsets[order])
        band = self.mean[:count] + np.array([np.minimum(ends[0], 0), np.maximum(ends[1], 0)])
        return np.clip(band, self.model.lower[:count], self.model.upper[:count])

    def resampled(self, rng: np.random.Generator, kernel: float, coming_noise: Array) -> Cloud:
        """Return equally weighted particles, by systematic resampling and roughening.

        Roughening parts the copies of a particle. It pulls them towards the mean and adds noise,
        so that the mean and the covariance stay (Liu and West). The process noise that is about
        to come does the same job, so only what that lacks is added. `kernel` is the size of both
        together, as a multiple of `bandwidth`.
        """
        size, count = self.z.shape
        edges = np.minimum(np.cumsum(self.weights) * count + rng.uniform(), count).astype(int)
        edges[-1] = count
        chosen = np.repeat(np.arange(count), np.diff(edges, prepend=0))
        z, offsets = self.z.take(chosen, axis=1), self.offsets.take(chosen, axis=1)

        scale = np.sqrt(self.covariance.diagonal()) + _FLAT * self.model.sizes
        variances, axes = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        lengths, axes = np.sqrt(variances[variances > _FLAT]), axes[:, variances > _FLAT]
        colour, whiten = scale[:, None] * axes * lengths, (axes / lengths).T / scale
        supplied, turn = np.linalg.eigh((whiten * coming_noise**2) @ whiten.T)
        lacking = np.clip((kernel * bandwidth(size, count)) ** 2 - supplied, 0, 1)
        colour, whiten = colour @ turn[:, lacking > 0], (turn.T @ whiten)[lacking > 0]
        if len(lacking := lacking[lacking > 0]):
            z += ((colour * (np.sqrt(1 - lacking) - 1)) @ whiten) @ offsets
            z += (colour * np.sqrt(lacking)) @ rng.standard_normal((len(lacking), count))
        return Cloud(confined(z, self.model), np.full(count, 1 / count), self.model)


def bandwidth(size: int, count: int) -> float:
    """Return Silverman's width for a Gaussian kernel, as a share of the particles' spread."""
    return float((4 / (count * (size + 2))) ** (1 / (size + 4)))
