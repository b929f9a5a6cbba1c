"""One sample of a regularised particle filter: move the particles, and weigh them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import brentq

from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array, Mask
from nlox_ctrl.filters import particle_noise
from nlox_ctrl.filters.kalman import Kalman
from nlox_ctrl.filters.model import FilterModel, SampledPlant
from nlox_ctrl.filters.particle_noise import Distributions
from nlox_ctrl.filters.recursive import DIVERGED
from nlox_ctrl.tape.buffers import Buffered
from nlox_ctrl.tape.symbolic import Equations, Unsupported, tabulate

# A row is one value for each particle, or one number for them all.
Rows = Sequence[Any]

# The operations that numpy and CasADi agree on. Equations with any other are left to CasADi.
_UNARY: dict[str, Callable[[Any], Any]] = {
    name: getattr(np, name) for name in "exp log sqrt sin cos tan tanh fabs sign".split()
} | {"neg": np.negative, "sq": np.square, "inv": np.reciprocal, "twice": lambda a: a + a}
_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "constpow": np.power,
    "fmin": np.fmin,
    "fmax": np.fmax,
}
# This many particles at a time keep the intermediate values in the processor's cache.
_BATCH = 5000
# Below this many, numpy's cost for each call outweighs its speed.
_FEWEST_FOR_NUMPY = 400


@functools.lru_cache(maxsize=16)
def vectorised(function: ca.Function, count: int) -> Callable[[Rows], Array]:
    """Return `function` for `count` particles: rows of all its arguments -> rows of its result."""
    try:
        table = tabulate(function) if count >= _FEWEST_FOR_NUMPY else None
    except Unsupported:
        table = None
    if table is not None and set(table.operations) <= {"const", *_UNARY, *_BINARY}:
        return _InNumpy(table, count)
    return _InCasadi(function, count)


class _InCasadi:
    def __init__(self, function: ca.Function, count: int) -> None:
        edges = np.cumsum([0, *map(function.numel_in, range(function.n_in()))]).tolist()
        column = ca.MX.sym("arguments", edges[-1])
        result = ca.densify(function(*ca.vertsplit(column, edges)))
        self._call, self._count = Buffered(ca.Function("one", [column], [result]).map(count)), count

    def __call__(self, rows: Rows) -> Array:
        arguments = np.empty((self._count, len(rows)))
        for column, row in enumerate(rows):
            arguments[:, column] = row
        return np.ascontiguousarray(self._call(arguments.ravel()).reshape(self._count, -1).T)


class _InNumpy:
    """One numpy call for each scalar operation, which is several times quicker than CasADi."""

    def __init__(self, table: Equations, count: int) -> None:
        self._count, self._results = count, table.results.astype(int).tolist()
        self._constants: list[Any] = [None] * len(table)
        # An operation, the values that it reads, the one that it writes, and those it reads last.
        steps: list[tuple[Callable[..., Any], list[int], int, list[int]]] = []
        last_read: dict[int, int] = {}
        for row, (name, a, b) in enumerate(table.rows()):
            if name == "const":
                self._constants[row] = a
                continue
            read = [int(a)] if name in _UNARY else [int(a), int(b)]
            last_read.update(dict.fromkeys(read, len(steps)))
            steps.append((_UNARY.get(name) or _BINARY[name], read, sum(table.sizes) + row, []))
        for value in last_read.keys() - set(self._results):
            steps[last_read[value]][3].append(value)
        self._steps = steps

    def __call__(self, rows: Rows) -> Array:
        out = np.empty((len(self._results), self._count))
        for start in range(0, self._count, _BATCH):
            batch = slice(start, start + _BATCH)
            values = [row[batch] if np.ndim(row) else row for row in rows] + self._constants
            for operation, read, written, finished in self._steps:
                values[written] = operation(*[values[index] for index in read])
                for index in finished:
                    values[index] = None
            for row, index in enumerate(self._results):
                out[row, batch] = values[index]
        return out


# A direction in which the particles vary less than this, in correlation, holds only round-off.
_FLAT = 1e-12


def effective_count(weights: Array) -> float:
    """Return the effective sample size, (Σ w)² / Σ w²."""
    return float(weights.sum() ** 2 / (weights @ weights))


def confined(z: Array, model: FilterModel) -> Array:
    """Move particles within their bounds, their periods and their unit lengths, in place."""
    for row in np.flatnonzero(np.isfinite(model.lower) | np.isfinite(model.upper)):
        np.clip(z[row], model.lower[row], model.upper[row], out=z[row])
    for row in np.flatnonzero(model.periods):
        z[row] = circle.wrap(z[row], model.periods[row], model.starts[row])
    circle.unit(z.T, model.vectors)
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
        mean, periods = self._facing @ self.weights, self.model.periods
        for row in np.flatnonzero(periods):
            # The direction only chooses where the circle is cut, so single precision will do.
            phases = (self.z[row] * (2 * np.pi / periods[row])).astype(np.float32)
            turned = np.arctan2(np.sin(phases) @ self.weights, np.cos(phases) @ self.weights)
            centre = turned * periods[row] / (2 * np.pi)
            mean[row] = centre + circle.difference(self.z[row], centre, periods[row]) @ self.weights
        inside = np.clip(mean, self.model.lower, self.model.upper)
        return circle.unit(circle.wrap(inside, periods, self.model.starts), self.model.vectors)

    @cached_property
    def _facing(self) -> Array:
        """The particles, with each quaternion on the side of the likeliest one's."""
        return circle.facing(self.z.T, self.z[:, self.weights.argmax()], self.model.vectors).T

    @cached_property
    def offsets(self) -> Array:
        """Each particle less the mean, the short way round for an angle."""
        offsets = self._facing - self.mean[:, None]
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

        Roughening separates the copies of a particle. It pulls them towards the mean and adds
        noise, which keeps the mean and the covariance (Liu and West). The next process noise,
        `coming_noise`, also separates them, so only the shortfall is added. `kernel` is the size
        of both noises together, as a multiple of `bandwidth`.
        """
        size, count = self.z.shape
        edges = np.minimum(np.cumsum(self.weights) * count + rng.uniform(), count).astype(int)
        edges[-1] = count
        chosen = np.repeat(np.arange(count), np.diff(edges, prepend=0))
        z, offsets = self._facing.take(chosen, axis=1), self.offsets.take(chosen, axis=1)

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


# Resample when the effective sample size falls below this share of the particles.
_RESAMPLE_BELOW = 0.5
# A measurement is taken in stages if it would leave too small an effective sample size. Each entry
# of z needs _FEWEST_EACH particles and _SHARE_EACH of them, up to _ENOUGH_SHARE in total.
_FEWEST_EACH, _SHARE_EACH, _ENOUGH_SHARE = 20, 0.02, 0.2
_MOST_STAGES = 40
# The full bandwidth suits one Gaussian, and blurs any other shape. Stages need it all the same.
_KERNEL, _STAGE_KERNEL = 0.6, 1.0


@dataclass(frozen=True, eq=False)
class Sampler:
    """A model with the sizes of its noises, and their `distributions`."""

    plant: SampledPlant
    noises: Kalman
    distributions: Distributions
    count: int

    @property
    def model(self) -> FilterModel:
        return self.noises.model

    def first(self, rng: np.random.Generator, guess: Array | None, error: Array) -> Cloud:
        """Return the particles before any measurement: the plant's first states, or a guess."""
        draws, model, states = self.distributions.first, self.model, len(error)
        z = np.empty((len(model.mean), self.count))
        z[: draws.shape[1]] = np.resize(draws, (self.count, draws.shape[1])).T
        for row in range(draws.shape[1], len(z)):
            z[row] = rng.uniform(model.lower[row], model.upper[row], self.count)
        if guess is not None:
            z[:states] = guess[:, None]
        z[:states] += error[:, None] * rng.standard_normal((states, self.count))
        return Cloud(confined(z, model), np.full(self.count, 1 / self.count), model)

    def predict(self, cloud: Cloud, u: Array, rng: np.random.Generator) -> Cloud | None:
        """Return the particles one sample later, or None if they have all diverged."""
        sizes = self.noises.process_noise * np.sqrt(self.noises.relative_dt(u))
        if effective_count(cloud.weights) < _RESAMPLE_BELOW * self.count:
            cloud = cloud.resampled(rng, _KERNEL, sizes)
        data, shapes = self.plant.data, self.distributions
        s, p = self._split(cloud.z)
        w = particle_noise.drawn(rng, data.input_noise, shapes.inputs, u, self.count)
        z = cloud.z.copy()
        z[: len(s)] = vectorised(self.plant.step, self.count)([*s, *u, *w, *p])
        gains = particle_noise.drawn(
            rng, sizes, shapes.states, z, self.count, self.noises.process_correlation
        )
        for row, gain in zip(z, gains, strict=True):
            row += gain
        weights, valid = cloud.weights, np.abs(z).max(axis=0) < DIVERGED
        if not valid.all():
            if not weights @ valid > 0:
                return None
            z[:, ~valid], weights = z[:, valid][:, :1], weights * valid / (weights @ valid)
        return Cloud(confined(z, self.model), weights, self.model)

    def expected(self, cloud: Cloud) -> Array:
        """Return each particle's noise-free readings."""
        s, p = self._split(cloud.z)
        return vectorised(self.plant.measure, self.count)([*s, *p])

    def misses(self, cloud: Cloud, expected: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return each reading's distance to the nearest particle, prediction and deviation."""
        nearest = np.fmin.reduce(np.abs(self._innovations(expected, y)), axis=1)
        # Angles have a mean only about some point.
        centre = np.where(np.isfinite(y), y, expected[:, cloud.weights.argmax()])
        offsets = np.nan_to_num(self._innovations(expected, centre), posinf=0, neginf=0)
        mean = offsets @ cloud.weights
        spread = (offsets - mean[:, None]) ** 2 @ cloud.weights
        return nearest, centre - mean, np.sqrt(spread + self.noises.measurement_noise**2)

    def scattered(self, cloud: Cloud, share: float, rng: np.random.Generator) -> Cloud:
        """Return the particles with noise of this share of each entry's range."""
        added = share * self.model.sizes[:, None] * rng.standard_normal(cloud.z.shape)
        return Cloud(confined(cloud.z + added, self.model), cloud.weights, self.model)

    def correct(
        self, cloud: Cloud, expected: Array, y: Array, used: Mask, rng: np.random.Generator
    ) -> Cloud | None:
        """Return the particles given the `used` readings, or None if none can explain them.

        A sharp reading would leave all the weight on a few particles. It is then taken in stages,
        with roughening between them (progressive correction, by Musso, Oudjane and Le Gland).
        """
        each = max(_FEWEST_EACH, _SHARE_EACH * self.count)
        enough, left = min(each * len(cloud.z), _ENOUGH_SHARE * self.count), 1.0
        for _ in range(_MOST_STAGES if used.any() else 0):
            logs = np.where(cloud.weights > 0, self._log_likelihood(expected, y, used), -np.inf)
            if not np.isfinite(logs.max()):
                return None
            logs -= logs.max()
            weights = cloud.weights * np.exp(left * logs)
            if effective_count(weights / weights.max()) >= enough:
                return Cloud(cloud.z, weights / weights.sum(), self.model)
            power = _stage(cloud.weights, logs, left)
            weights, left = cloud.weights * np.exp(power * logs), left - power
            cloud = Cloud(cloud.z, weights / weights.sum(), self.model)
            cloud = cloud.resampled(rng, _STAGE_KERNEL, 0 * self.model.sizes)
            if left <= 0:
                break
            expected = self.expected(cloud)
        return cloud

    def _log_likelihood(self, expected: Array, y: Array, used: Mask) -> Array:
        shapes = {table.signal: table for table in self.distributions.outputs}
        errors = self._innovations(expected, y) / self.noises.measurement_noise[:, None]
        total = np.zeros(self.count)
        if (correlation := self.noises.measurement_correlation) is not None:
            normal = [row for row in np.flatnonzero(used) if row not in shapes]
            root = np.linalg.cholesky(
                correlation[np.ix_(normal, normal)] + 1e-12 * np.eye(len(normal))
            )
            errors[normal] = np.linalg.solve(root, errors[normal])
        for row in np.flatnonzero(used).tolist():
            if row in shapes:
                total += shapes[row].log_density(errors[row], expected[row])
            else:
                total -= errors[row] ** 2 / 2
        return np.fmax(total, -np.inf)

    def _innovations(self, expected: Array, y: Array) -> Array:
        return circle.difference(y[:, None], expected, self.model.output_periods[:, None])

    def _split(self, z: Array) -> tuple[Array, list]:
        """Return the extended states, and the value or the particles of each parameter."""
        data = self.plant.data
        s, estimated = z[: len(data.mean)], z[len(data.mean) :]
        values = dict(zip(data.parameters, data.parameter_values, strict=True))
        return s, list((values | dict(zip(self.model.estimated, estimated, strict=True))).values())


def _stage(weights: Array, logs: Array, most: float) -> float:
    """Return the power of the likelihood that halves the effective count, up to `most`."""
    wanted = effective_count(weights * np.isfinite(logs)) / 2

    def surplus(log_power: float) -> float:
        tilted = weights * np.exp(np.exp(log_power) * logs)
        return effective_count(tilted / tilted.max()) - wanted

    low, high = np.log(1e-30), np.log(most)
    if surplus(high) >= 0 or surplus(low) <= 0:
        return most
    return float(np.exp(brentq(surplus, low, high, xtol=0.05)))
