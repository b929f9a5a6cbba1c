"""The settings that the EKF, the UKF and MHE share, and the model and noises that follow."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.blocks.lab_feedback import Lab, checked_delay
from nlox_ctrl.blocks.lab_fitting import fit_lab_to
from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array, as_floats
from nlox_ctrl.core.errors import NloxError, positive, unknown_name
from nlox_ctrl.core.signals import Signals
from nlox_ctrl.filters.kalman import Kalman
from nlox_ctrl.filters.model import FilterModel, PlantData, SampledPlant, as_sampled, filter_model
from nlox_ctrl.plants.plant import Plant

_FAULT_SHARE = 0.04
# In standard deviations of the sensor's noise.
_SPIKE = 20.0


def probe(
    data: PlantData, kalman: Kalman, runs: int, samples: int, *, faults: bool
) -> tuple[Array, Array]:
    """Return `y` and `u_prev` as (runs, samples, channels), with gaps and spikes if `faults`.

    They come from the model. Arbitrary signals can make a filter chaotic, and then even a correct
    export drifts away from Python.
    """
    rng, model = np.random.default_rng(0), kalman.model
    shape = (runs, samples, len(data.u.names))
    phase = rng.uniform(0, 2 * np.pi, (runs, 1, shape[2]))
    u = data.u.mean + 0.9 * data.u.scale * np.sin(phase + rng.normal(0, 0.2, shape).cumsum(axis=1))

    if (at := data.interval_at) is not None:
        u[..., at:] = u[..., at:].clip(data.u.low[at:], data.u.high[at:])

    # An unstable plant is held near its usual range.
    lower, upper = model.lower.copy(), model.upper.copy()
    count, (low, high) = len(data.x.names), data.x.widened(1.0)
    plain = data.periods[:count] == 0
    lower[:count][plain] = np.fmax(lower[:count], low)[plain]
    upper[:count][plain] = np.fmin(upper[:count], high)[plain]
    offsets = rng.uniform(-0.5, 0.5, (runs, kalman.size)) * np.sqrt(model.covariance.diagonal())
    z, y = np.clip(model.mean + offsets, lower, upper), np.zeros((runs, samples, len(data.y.names)))
    advance, measure = model.advance.map(runs), model.measure.map(runs)
    for k in range(samples):
        moved = advance(z.T, u[:, k].T).full().T if k else z
        z = np.where(np.isfinite(moved), np.clip(moved, lower, upper), z)
        y[:, k] = measure(z.T).full().T.reshape(y[:, k].shape)

    noise = rng.normal(size=y.shape) + faults * _SPIKE * (rng.random(y.shape) < _FAULT_SHARE)
    y += noise * np.fmin(kalman.measurement_noise, data.output_sizes / _SPIKE)
    for table in (y, u[..., : data.interval_at]) if faults else ():
        table[rng.random(table.shape) < _FAULT_SHARE] = np.nan
    return y, u


PerSignal = ArrayLike | Mapping[str, float] | None

# Shares of a signal's typical range. To keep every covariance invertible, a noise of zero becomes
# LEAST_NOISE, or _NEGLIGIBLE times the finest sensor's noise if that is less.
DEFAULT_NOISE, LEAST_NOISE, _NEGLIGIBLE = 1e-3, 1e-6, 1e-3
_UNGUESSED_ERROR, _GUESS_ERROR = 0.01, 0.3
_DRIFT = 0.01
_PROBED_RUNS, _PROBED_SAMPLES = 4, 100


@dataclass(frozen=True, eq=False, repr=False)
class Settings:
    """A filter's settings. The docstring of `EKF` describes them."""

    plant: Plant | SampledPlant
    _: KW_ONLY
    process_noise: PerSignal = None
    measurement_noise: PerSignal = None
    first_guess: PerSignal = None
    guess_error: PerSignal = None
    estimate_parameters: bool = False
    parameter_noise: float | None = None
    outlier_limit: float | None = None
    band_factor: PerSignal = None
    lab_delay: int | None = None

    # Whether long sensor delays are handled by `Replay`, instead of by extra states.
    _REPLAYS: ClassVar[bool] = False

    def __repr__(self) -> str:
        given = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)[1:]
            if getattr(self, field.name) is not field.default
        ]
        return f"{type(self).__name__}({', '.join([repr(self.plant.name), *given])})"

    @cached_property
    def signals(self) -> Signals:
        data, count = self._sampled.data, len(self._sampled.x_names)
        bounds = np.array([data.lower[:count], data.upper[:count]])
        return Signals(data.y, data.u, dataclasses.replace(data.x, bounds=bounds))

    @property
    def identity(self) -> tuple[Any, ...]:
        data, kalman = self._sampled.data, self._kalman
        arrays = data.y.mean, data.u.mean, kalman.process_noise, kalman.measurement_noise
        # Rounded, since another computer may derive a number with another last bit.
        return tuple(a.astype(np.float32) for a in (*arrays, *self._first_gaussian()))

    def probe(self, runs: int, samples: int, *, faults: bool) -> tuple[Array, Array]:
        """Return `y` and `u_prev` as (runs, samples, channels), from the filter's own model."""
        return probe(self._sampled.data, self._kalman, runs, samples, faults=faults)

    def _untuned_lab(self, block: Any) -> Lab | None:
        """Return lab feedback with default gains, scaled to the block's bands in a simulation."""
        if self.lab_delay is None:
            return None
        delay = checked_delay(self.lab_delay, len(self._sampled.x_names))
        unlabelled = np.full((_PROBED_SAMPLES, len(self._sampled.x_names)), np.nan)
        runs = zip(*self.probe(_PROBED_RUNS, _PROBED_SAMPLES, faults=False), strict=True)
        return fit_lab_to(block, delay, [(y, u_prev, unlabelled) for y, u_prev in runs])

    @cached_property
    def _sampled(self) -> SampledPlant:
        return as_sampled(self.plant, self._REPLAYS)

    @cached_property
    def _model(self) -> FilterModel:
        if self.estimate_parameters and not self._sampled.data.parameter_deviations.any():
            raise NloxError(
                "estimate_parameters needs a parameter with bounds. Give one some, as in "
                "plant.variant(parameters={name: (low, high)})."
            )
        return filter_model(self._sampled, bool(self.estimate_parameters))

    @cached_property
    def _resolved(self) -> dict[str, Any]:
        """The settings in force, with the defaults filled in."""
        data = self._sampled.data
        x_names, count = data.x.names, len(data.x.names)
        sizes, outputs = data.sizes[:count], data.output_sizes
        process = np.where(data.state_noise > 0, data.state_noise, DEFAULT_NOISE * data.sizes)
        sensors = np.where(data.output_noise > 0, data.output_noise, DEFAULT_NOISE * outputs)
        guess = _UNGUESSED_ERROR if self.first_guess is None else _GUESS_ERROR
        share = _DRIFT if self.estimate_parameters else 1.0
        if self.parameter_noise is not None:
            share = positive("parameter_noise", self.parameter_noise, or_zero=True)
        resolved: dict[str, Any] = {"parameter_noise": share}
        least = LEAST_NOISE
        for setting, names, default, ranges in (
            ("measurement_noise", data.y.names, sensors, outputs),
            ("process_noise", x_names, process[:count], sizes),
            ("guess_error", x_names, guess * sizes, sizes),
            ("band_factor", x_names, np.ones(count), np.zeros(count)),
        ):
            given = getattr(self, setting)
            if setting in self._covariances:
                given = np.sqrt(self._covariances[setting].diagonal())
            values = per_signal(setting, given, names, default)
            if (values < 0).any():
                raise NloxError(f"{setting} gives standard deviations, so none may be negative.")
            if setting == "measurement_noise":
                least = min(least, _NEGLIGIBLE * (values / ranges)[values > 0].min(initial=1.0))
            resolved[setting] = np.where(values > 0, values, least * ranges)
        return resolved

    @cached_property
    def _covariances(self) -> dict[str, Array]:
        """The noises that were given as matrices."""
        given = {key: getattr(self, key) for key in ("process_noise", "measurement_noise")}
        groups = self._sampled.x_names, self._sampled.y_names
        return {
            key: as_covariance(matrix, np.zeros(len(names)), key)
            for (key, matrix), names in zip(given.items(), groups, strict=True)
            if is_matrix(matrix)
        }

    def _correlation(self, setting: str, declared: Array | None, size: int) -> Array | None:
        """Return a noise's correlation matrix, padded to `size`, or None if it is uncorrelated."""
        if setting in self._covariances:
            declared = self._covariances[setting] / np.outer(*[self._resolved[setting]] * 2)
        if declared is None or not np.triu(declared, 1).any():
            return None
        correlation = np.pad(declared, (0, size - len(declared)))
        np.fill_diagonal(correlation, 1)
        return correlation

    @cached_property
    def _kalman(self) -> Kalman:
        share, sizes = self._resolved["parameter_noise"], self._model.sizes
        data, own = self._sampled.data, self._resolved["process_noise"]
        sensors = self._resolved["measurement_noise"]
        process = min([LEAST_NOISE, *(own / sizes[: len(own)])]) * sizes
        process[: len(own)], parameters = own, slice(len(data.mean), None)
        process[parameters] = max(share, LEAST_NOISE) * sizes[parameters]
        return Kalman(
            self._model,
            process,
            sensors,
            share,
            self._correlation("process_noise", data.state_correlation, len(process)),
            self._correlation("measurement_noise", data.output_correlation, len(sensors)),
            None if data.interval_at is None else (data.interval_at, self._sampled.dt),
        )

    def _first_gaussian(self) -> tuple[Array, Array]:
        mean, covariance = self._model.mean.copy(), self._model.covariance.copy()
        names, count = self.plant.x_names, len(self.plant.x_names)
        mean[:count] = per_signal("first_guess", self.first_guess, names, mean[:count])
        self._check_bounds(
            "first_guess", names, circle.unit(mean, self._model.vectors), range(count)
        )
        if self.first_guess is not None:
            covariance[:count] = covariance[:, :count] = 0
        errors = np.zeros(len(mean))
        delayed = slice(count, len(self._sampled.data.mean))
        errors[:count] = self._resolved["guess_error"]
        errors[delayed] = _UNGUESSED_ERROR * self._model.sizes[delayed]
        covariance += np.diag(errors**2)
        return mean, covariance

    def _check_bounds(self, what: str, names: Sequence[str], z: Array, places: Any) -> None:
        for name, place in zip(names, places, strict=True):
            bounds = float(self._model.lower[place]), float(self._model.upper[place])
            if not bounds[0] <= z[place] <= bounds[1]:
                raise NloxError(
                    f"{what} puts {name!r} at {z[place]:g}, outside its bounds {bounds}. "
                    "Change one of them."
                )


def per_signal(setting: str, given: PerSignal, names: Sequence[str], default: Array) -> Array:
    """Return a setting that is a number, a list or a dict by name, as one value for each name."""
    if isinstance(given, Mapping):
        for name in given:
            if name not in names:
                raise unknown_name(f"name in {setting}:", name, names)
        given = [given.get(name, usual) for name, usual in zip(names, default, strict=True)]
    values = default if given is None else as_floats(setting, given)
    if values.shape not in ((), default.shape) or not np.isfinite(values).all():
        raise NloxError(
            f"{setting} must be one finite number, one for each of {list(names)}, or a dict by "
            f"name; got {given!r}."
        )
    return np.broadcast_to(values, default.shape)


def is_matrix(given: PerSignal) -> bool:
    return not isinstance(given, Mapping | None) and as_floats("A noise", given).ndim == 2


def as_covariance(given: ArrayLike, least: Array, what: str = "covariance") -> Array:
    """Return a user's covariance as a matrix. A variance of zero becomes the `least` one."""
    matrix, size = as_floats(what, given), len(least)
    matrix = np.diag(matrix) if matrix.shape == (size,) else matrix
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise NloxError(
            f"{what} must be a finite {size} by {size} matrix, in the order of the signals and of "
            f"any estimated parameters that it covers; got shape {matrix.shape}."
        )
    matrix = matrix + np.diag(least * (matrix.diagonal() == 0))
    scale = np.sqrt(np.abs(matrix.diagonal())) + (matrix.diagonal() == 0)
    correlation = matrix / np.outer(scale, scale)
    if (
        np.abs(correlation - correlation.T).max() > 1e-6
        or min(np.linalg.eigvalsh(correlation)) < -1e-9
    ):
        raise NloxError(f"{what} must be symmetric, with no negative eigenvalue.")
    return (matrix + matrix.T) / 2
