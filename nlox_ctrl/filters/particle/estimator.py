"""`nc.ParticleFilter`: its settings, and its file."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NoReturn

from nlox_ctrl.core import archive
from nlox_ctrl.core.errors import NloxError, positive, whole
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.filters.particle import storage
from nlox_ctrl.filters.particle.cloud import Cloud
from nlox_ctrl.filters.particle.driver import Driver
from nlox_ctrl.filters.particle.plant import distributions
from nlox_ctrl.filters.particle.sampler import Sampler
from nlox_ctrl.filters.plant_data import SampledPlant, as_sampled
from nlox_ctrl.filters.settings import PerSignal, Settings, per_signal
from nlox_ctrl.filters.storage import as_stored
from nlox_ctrl.observer.bands import DEFAULT_LEVEL
from nlox_ctrl.plants.plant import Plant

FEWEST_PARTICLES, MOST_VALUES = 10, 20_000_000


@dataclass(frozen=True, eq=False, repr=False)
class ParticleFilter(Driver):
    """A regularised particle filter. With enough particles, no estimator is more accurate.

    It takes the plant as it is declared, so it needs no tuning: its first states, its noises of
    any distribution, and its parameters with bounds, which it estimates. It suits up to about six
    unknowns. It can be saved, but not exported.

    Args:
        plant: The model.
        particles: The time of a step grows in step with their number.
        seed: The same seed, state and signals give the same step.
        process_noise: As for `EKF`, but by default only the states' own `noise`. Give some where
            the model is not exact.
        measurement_noise: As for `EKF`. A noise that is a function is scaled to this size.
        first_guess: As for `EKF`. By default the particles are draws of the plant's first state.
        guess_error: As for `EKF`, but 0 by default where there is no guess.
        parameter_noise: How much a parameter changes in a sample, as a share of its spread.
        outlier_limit: A reading this many standard deviations from every particle's is passed
            over. At the third in a row, the particles are scattered to find the state again.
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

    def __post_init__(self) -> None:
        whole("particles", self.particles, FEWEST_PARTICLES)
        whole("seed", self.seed, 0)
        positive("outlier_limit", self.outlier_limit)
        if self.particles > (most := MOST_VALUES // len(self._settings._model.mean)):
            raise NloxError(f"This plant takes at most {most:,} particles. Use fewer.")
        self._first()

    def __repr__(self) -> str:
        return f"ParticleFilter({self.plant.name!r}, particles={self.particles}, seed={self.seed})"

    @cached_property
    def info(self) -> dict[str, Any]:
        """Plain JSON data that is saved with the filter."""
        return {}

    def save(self, path: PathLike) -> None:
        """Write a `.nlox` file, atomically. It holds the plant's equations too, as plain data."""
        drawn, sizes = self._sampler.distributions, (int(self.particles), int(self.seed))
        stored = storage.StoredParticles(as_stored(self._settings), drawn, *sizes)
        archive.write(path, stored, storage.KINDS, self.dt, self.info)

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
        declared = data.state_noise[: len(self.x_names)]
        unguessed = self.first_guess is None
        error = self.guess_error
        if unguessed:
            error = per_signal("guess_error", error, self.x_names, 0 * declared)
        return Settings(
            self.plant,
            process_noise=per_signal("process_noise", self.process_noise, self.x_names, declared),
            measurement_noise=self.measurement_noise,
            first_guess=self.first_guess,
            guess_error=error,
            estimate_parameters=bool(data.parameter_deviations.any()),
            parameter_noise=positive("parameter_noise", self.parameter_noise, or_zero=True),
            outlier_limit=self.outlier_limit,
        )

    @cached_property
    def _sampler(self) -> Sampler:
        settings = self._settings
        noises = settings._kalman.process_noise, settings._kalman.measurement_noise
        drawn = distributions(self.plant, self.particles)
        return Sampler(settings._sampled, settings._model, drawn, int(self.particles), *noises)

    def _first(self) -> Cloud:
        settings, guess = self._settings, None
        if self.first_guess is not None:
            guess = settings._prior()[0][: len(self.x_names)]
        return self._sampler.first(self._random(0), guess, settings._resolved["guess_error"])


def restore(stored: archive.Stored) -> ParticleFilter:
    """Return the filter in an open file."""
    data = stored.decode(storage.StoredParticles, storage.KINDS)
    loaded = ParticleFilter(**storage.arguments(data, stored.dt))
    loaded.info.update(stored.info)
    return loaded
