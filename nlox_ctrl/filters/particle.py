"""`nc.ParticleFilter`: its settings, its update and its file."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.blocks.block import DEFAULT_LEVEL, Margins
from nlox_ctrl.blocks.lab_feedback import Lab
from nlox_ctrl.blocks.monitor import Monitor
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, positive, whole
from nlox_ctrl.core.signals import Signals
from nlox_ctrl.filters.filter import MOST_REJECTIONS, monitor_from_model
from nlox_ctrl.filters.model import SampledPlant, as_sampled
from nlox_ctrl.filters.particle_noise import Distributions, DrawnPlant, distributions
from nlox_ctrl.filters.particle_sampler import Cloud, Sampler
from nlox_ctrl.filters.recursive import Recursive
from nlox_ctrl.filters.settings import PerSignal, Settings, is_matrix, per_signal
from nlox_ctrl.filters.storage import StoredFilter, as_stored
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.tape.recorder import PythonRoutine, Recorder, Value

FEWEST_PARTICLES, MOST_VALUES = 10, 20_000_000
# As a share of each state's range.
_WIDEST_SCATTER = 0.3
_SETTINGS = "process_noise measurement_noise first_guess guess_error parameter_noise outlier_limit"


@dataclass(frozen=True, eq=False, repr=False)
class ParticleFilter(Recursive):
    """A regularised particle filter. With enough particles, no estimator is more accurate.

    It needs no tuning: it uses the plant's declared initial states and noises, of any distribution,
    and estimates the parameters that have bounds. It suits up to about six unknowns. It can be
    saved, but not exported.

    Args:
        plant: The model.
        particles: The time of a step is proportional to their number.
        seed: The same seed, state and signals give the same step.
        process_noise: As for `EKF`, but by default only the states' own `noise`. Give some where
            the model is not exact.
        measurement_noise: As for `EKF`. A noise that is a function is scaled to this size.
        first_guess: As for `EKF`. By default the particles are draws of the plant's first state.
        guess_error: As for `EKF`, but 0 by default where there is no guess.
        parameter_noise: How much a parameter changes in a sample, as a share of its spread.
        outlier_limit: A reading this many standard deviations from every particle's is
            rejected. At the third in a row, the particles are scattered to find the state again.
        lab_delay: As for `EKF`.

    Examples:
        >>> x_hat = nc.ParticleFilter(plant, particles=1000).run(run.y, run.u)
    """

    plant: Plant | SampledPlant
    particles: int = 10_000
    seed: int = 0
    _: KW_ONLY
    process_noise: PerSignal = None
    measurement_noise: PerSignal = None
    first_guess: PerSignal = None
    guess_error: PerSignal = None
    parameter_noise: float = 0.0
    outlier_limit: float = 5.0
    lab_delay: int | None = None

    _LOST = (
        "The {name} had lost the state in {count} sample(s), and spread its particles to find it "
        "again. Give it more particles or process_noise, or check the signals' units."
    )

    def __post_init__(self) -> None:
        whole("particles", self.particles, FEWEST_PARTICLES)
        whole("seed", self.seed, 0)
        positive("outlier_limit", self.outlier_limit)
        if self.particles > (most := MOST_VALUES // len(self._settings._model.mean)):
            raise NloxError(f"This plant takes at most {most:,} particles. Use fewer.")
        if self._settings._sampled.data.latency is not None:
            raise NloxError(
                "A particle filter takes a late reading only with a fixed delay and even samples. "
                "Use an EKF or a UKF, or train an observer."
            )
        self._first()
        vars(self)["_lab"] = self._settings._untuned_lab(self)

    def __repr__(self) -> str:
        return f"ParticleFilter({self.plant.name!r}, particles={self.particles}, seed={self.seed})"

    @cached_property
    def signals(self) -> Signals:
        return self._settings.signals

    @property
    def identity(self) -> tuple[Any, ...]:
        return self._settings.identity

    def parameters(self, state: ArrayLike) -> dict[str, float]:
        """Return the estimated parameters by name, given the state that `step` returned."""
        values = self._cloud(self._checked(state)).mean[len(self._sampler.plant.data.mean) :]
        return dict(zip(self._sampler.model.estimated, values.tolist(), strict=True))

    def covariance(self, state: ArrayLike) -> Array:
        """Return the covariance of the states, followed by the estimated parameters."""
        delayed = np.arange(len(self.x_names), len(self._sampler.plant.data.mean))
        covariance = self._cloud(self._checked(state)).covariance
        return np.delete(np.delete(covariance, delayed, 0), delayed, 1)

    def record(self, level: float = DEFAULT_LEVEL, *, plain: bool = False) -> NoReturn:
        """Refuse: every export starts here."""
        raise NloxError(
            "A particle filter cannot be exported: it draws random numbers, and its state holds "
            "every particle. Export an observer from nc.train, or a filter from nc.tune."
        )

    @cached_property
    def _settings(self) -> Settings:
        """The settings that it shares with the other filters, with its own defaults."""
        data = as_sampled(self.plant).data
        names, declared = data.x.names, data.state_noise[: len(data.x.names)]
        unguessed = self.first_guess is None
        error = self.guess_error
        if unguessed:
            error = per_signal("guess_error", error, names, 0 * declared)
        noise = self.process_noise
        return Settings(
            self.plant,
            process_noise=noise
            if is_matrix(noise)
            else per_signal("process_noise", noise, names, declared),
            measurement_noise=self.measurement_noise,
            first_guess=self.first_guess,
            guess_error=error,
            estimate_parameters=bool(data.parameter_deviations.any()),
            parameter_noise=positive("parameter_noise", self.parameter_noise, or_zero=True),
            outlier_limit=self.outlier_limit,
            lab_delay=self.lab_delay,
        )

    @cached_property
    def _sampler(self) -> Sampler:
        settings = self._settings
        drawn = distributions(self.plant, self.particles)
        return Sampler(settings._sampled, settings._kalman, drawn, int(self.particles))

    @cached_property
    def _monitor(self) -> Monitor:
        monitor = monitor_from_model(self._settings)
        # Particles that are lost jump to the readings at once, so the whole gain is immediate.
        monitor.gains[0] = monitor.gains.sum(axis=0)
        return monitor

    def _first(self) -> Cloud:
        settings, guess = self._settings, None
        if self.first_guess is not None:
            guess = settings._first_gaussian()[0][: len(self.x_names)]
        return self._sampler.first(self._random(0), guess, settings._resolved["guess_error"])

    def _stored(self) -> StoredParticles:
        drawn, sizes = self._sampler.distributions, (int(self.particles), int(self.seed))
        return StoredParticles(as_stored(self._settings, self._monitor), drawn, *sizes)

    def _random(self, samples: int) -> np.random.Generator:
        """Each sample has a generator of its own, so that a step changes nothing."""
        return np.random.Generator(np.random.SFC64([self.seed, samples]))

    @cached_property
    def _update(self) -> PythonRoutine:
        """The belief: the samples so far, each sensor's outliers in a row, the weights, and z."""
        sensors, size = len(self.y_names), len(self._sampler.model.mean)
        belief = 1 + sensors + self._sampler.count * (1 + size)
        return PythonRoutine(self._advance, belief + len(self.x_names) + 3 * sensors + 2)

    def _cloud(self, belief: Array) -> Cloud:
        if not belief[0]:
            return self._first()
        count, rows = self._sampler.count, belief[1 + len(self.y_names) : self._belief_size]
        return Cloud(rows[count:].reshape(-1, count), rows[:count], self._sampler.model)

    @np.errstate(all="ignore")
    def _advance(self, argument: Array, result: Array) -> None:
        sampler, sensors = self._sampler, len(self.y_names)
        belief, rest = argument[: self._belief_size], argument[self._belief_size :]
        started, u, y = rest[0], rest[1 : len(rest) - sensors], rest[len(rest) - sensors :]
        weights = belief[1 + sensors :][: sampler.count]
        valid = min(belief[0] - 1, weights.min()) >= 0 and abs(weights.sum() - 1) <= 1e-6
        damaged = started and not (valid and np.isfinite(belief.sum()))
        samples = int(belief[0]) if started and not damaged else 0

        rng, present = self._random(samples + 1), np.isfinite(y)
        rejections = belief[1 : 1 + sensors] if samples else np.zeros(sensors)
        moved = sampler.predict(self._cloud(belief), u, rng) if samples else self._first()
        cloud = moved or self._first()

        expected = sampler.expected(cloud)
        nearest, predicted, usual = sampler.misses(cloud, expected, y)
        far = present & ~(nearest <= self.outlier_limit * usual)
        rejections = (rejections + far) * (far | ~present)
        lost = far & (rejections > MOST_REJECTIONS)
        if lost.any():
            # The states are taken to be off by the same share of their ranges as the readings.
            shares = (nearest / sampler.plant.data.output_sizes)[lost]
            cloud = sampler.scattered(cloud, np.fmin(shares.max(), _WIDEST_SCATTER), rng)
            expected = sampler.expected(cloud)
        used = present & (lost | ~far)
        corrected = sampler.correct(cloud, expected, y, used, rng)
        flags: Any = lost.any() or moved is None or corrected is None, damaged
        cloud = corrected or self._first()
        x_hat = cloud.mean[: len(self.x_names)]
        parts: Any = [samples + 1], rejections, cloud.weights, cloud.z.ravel(), x_hat
        np.concatenate([*parts, used, predicted, usual, flags], out=result)

    def _margins(self, ops: Recorder, belief: Value) -> Margins:
        count = len(self.x_names)

        def margins(level: float) -> tuple[Value, Value]:
            both = ops.call(PythonRoutine(partial(self._band, level), 2 * count), belief)
            return both[:count], both[count:]

        return margins

    def _band(self, level: float, belief: Array, result: Array) -> None:
        """The band holds the central share `level` of the weight."""
        cloud, count = self._cloud(belief), len(self.x_names)
        margins = np.abs(cloud.band(count, level) - cloud.mean[:count])
        for at in map(list, cloud.model.vectors):
            margins[:, at] = np.linalg.norm(margins[:, at].max(axis=0))
        result[:] = margins.ravel()


@dataclass(frozen=True, eq=False)
class StoredParticles:
    """The plant and the settings as any filter stores them, and what particles need besides."""

    settings: StoredFilter
    distributions: Distributions
    particles: int
    seed: int

    def restore(self, dt: float, info: dict[str, Any], lab: Lab | None) -> ParticleFilter:
        """Rebuild the filter. A damaged file can raise any kind of error."""
        settings = self.settings.build(dt, Settings)
        self.distributions.check(self.settings.plant)
        plant = DrawnPlant(**vars(settings._sampled), distributions=self.distributions)
        given = {name: getattr(settings, name) for name in _SETTINGS.split()}
        return ParticleFilter(plant, self.particles, self.seed, **given)._with(
            info, lab, self.settings.monitor
        )
