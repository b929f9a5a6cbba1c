"""The settings that the EKF, the UKF and MHE share."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.errors import NloxError, positive, unknown_name
from nlox_ctrl.filters.kalman import Gaussian, Kalman
from nlox_ctrl.filters.model import FilterModel, filter_model, uncertain_parameters
from nlox_ctrl.filters.recursive import RecursiveEstimator
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.shapes import Array, as_floats

PerSignal = ArrayLike | Mapping[str, float] | None

MAX_STATES = 200
# Shares of a signal's typical range. The least noise keeps every covariance invertible.
_DEFAULT_NOISE, _LEAST_NOISE = 1e-3, 1e-6
_UNGUESSED_ERROR, _GUESS_ERROR = 0.01, 0.3
_DRIFT = 0.01
_MOST_REJECTIONS = 2


@dataclass(frozen=True, eq=False, repr=False)
class Filter(RecursiveEstimator, abc.ABC):
    """A filter that carries a mean and a covariance. `EKF` describes the settings."""

    plant: Plant
    _: KW_ONLY
    process_noise: PerSignal = None
    measurement_noise: PerSignal = None
    first_guess: PerSignal = None
    guess_error: PerSignal = None
    estimate_parameters: bool = False
    parameter_noise: float | None = None
    outlier_limit: float | None = None

    def __post_init__(self) -> None:
        mean, covariance = self._prior()
        # The belief is the mean, the covariance, the rejections in a row, and what else it keeps.
        prior = [
            mean,
            covariance.ravel(),
            np.zeros(len(self.y_names)),
            self._more(mean, covariance),
        ]
        super().__init__(
            self.plant,
            np.concatenate(prior),
            predict=self._predict,
            correct=self._correct,
            estimate=lambda belief: belief[: len(self.x_names)],
            screen=self._screen,
        )

    def parameters(self, state: ArrayLike) -> dict[str, float]:
        """Return the estimated parameters by name, given the state that `step` returned."""
        values = self._belief(state)[len(self.x_names) :].tolist()
        return dict(zip(self._model.estimated, values, strict=False))

    def covariance(self, state: ArrayLike) -> Array:
        """Return the covariance of the states, followed by the estimated parameters."""
        size = self._kalman.size
        return self._belief(state)[size : size + size**2].reshape(size, size).copy()

    def __repr__(self) -> str:
        given = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)[1:]
            if getattr(self, field.name) is not field.default
        ]
        return f"{type(self).__name__}({', '.join([repr(self.plant.name), *given])})"

    @abc.abstractmethod
    def _predict(self, belief: ca.MX, u: ca.MX) -> ca.MX: ...

    @abc.abstractmethod
    def _correct(self, belief: ca.MX, y: ca.MX, present: ca.MX) -> ca.MX: ...

    def _more(self, mean: Array, covariance: Array) -> Array:
        """Return the first value of what the belief holds besides the Gaussian."""
        return np.empty(0)

    def _split(self, belief: ca.MX) -> tuple[Gaussian, ca.MX, ca.MX]:
        size = self._kalman.size
        edges = np.cumsum([0, size, size**2, len(self.y_names)]).tolist()
        mean, covariance, rejections, more = ca.vertsplit(belief, [*edges, belief.numel()])
        return Gaussian(mean, ca.reshape(covariance, size, size)), rejections, more

    def _join(self, gaussian: Gaussian, rejections: ca.MX, more: ca.MX) -> ca.MX:
        mean, covariance = self._kalman.project(gaussian)
        return ca.vertcat(mean, ca.vec(covariance), rejections, more)

    def _screen(self, belief: ca.MX, y: ca.MX, present: ca.MX) -> tuple[ca.MX, ca.MX]:
        if self.outlier_limit is None or not self.y_names:
            return belief, present
        gaussian, rejections, more = self._split(belief)
        slope = self._model.measure_slope(gaussian.mean)
        variance = ca.diag(slope @ gaussian.covariance @ slope.T + self._kalman.sensor_covariance)
        limit = positive("outlier_limit", self.outlier_limit) * ca.sqrt(variance)
        far = present * (ca.fabs(y - self._model.measure(gaussian.mean)) > limit)
        accepted = present - far * (rejections < _MOST_REJECTIONS)
        rejections = (rejections + far) * (far + 1 - present)
        return self._join(gaussian, rejections, more), accepted

    @cached_property
    def _model(self) -> FilterModel:
        plant = self.plant
        if not isinstance(plant, Plant):
            raise NloxError(f"A filter needs an nc.Plant; got {type(plant).__name__}.")
        if len(plant.states) > MAX_STATES:
            raise NloxError(f"A filter takes at most {MAX_STATES} states. Reduce the model.")
        if self.estimate_parameters and not uncertain_parameters(plant):
            raise NloxError(
                "estimate_parameters needs a parameter with bounds. Give one some, as in "
                "plant.variant(parameters={name: (low, high)})."
            )
        return filter_model(plant, bool(self.estimate_parameters))

    @cached_property
    def _noises(self) -> dict[str, Any]:
        """The noise settings in force, with the defaults filled in."""
        sizes, outputs = self._model.sizes[: len(self.x_names)], self._model.output_sizes
        stated = np.array([output.noise for output in self.plant.outputs])
        sensors = np.where(stated > 0, stated, _DEFAULT_NOISE * outputs)
        guess = _UNGUESSED_ERROR if self.first_guess is None else _GUESS_ERROR
        share = _DRIFT if self.estimate_parameters else 1.0
        if self.parameter_noise is not None:
            share = positive("parameter_noise", self.parameter_noise, or_zero=True)
        noises: dict[str, Any] = {"parameter_noise": share}
        for setting, names, default, ranges in (
            ("process_noise", self.x_names, _DEFAULT_NOISE * sizes, sizes),
            ("measurement_noise", self.y_names, sensors, outputs),
            ("guess_error", self.x_names, guess * sizes, sizes),
        ):
            values = per_signal(setting, getattr(self, setting), names, default)
            if (values < 0).any():
                raise NloxError(f"{setting} holds standard deviations, so none may be negative.")
            noises[setting] = np.fmax(values, _LEAST_NOISE * ranges)
        return noises

    @cached_property
    def _kalman(self) -> Kalman:
        share = self._noises["parameter_noise"]
        drift = max(share, _LEAST_NOISE) * self._model.sizes[len(self.x_names) :]
        process = np.concatenate([self._noises["process_noise"], drift])
        return Kalman(self._model, process, self._noises["measurement_noise"], share)

    def _prior(self) -> tuple[Array, Array]:
        mean, covariance = self._model.mean.copy(), self._model.covariance.copy()
        count = len(self.x_names)
        mean[:count] = per_signal("first_guess", self.first_guess, self.x_names, mean[:count])
        for state, guess in zip(self.plant.states, mean, strict=False):
            if not state.bounds[0] <= guess <= state.bounds[1]:
                raise NloxError(
                    f"first_guess puts {state.name!r} at {guess:g}, outside its bounds "
                    f"{state.bounds}. Change one of them."
                )
        if self.first_guess is not None:
            covariance[:count, :count] = 0
        covariance[:count, :count] += np.diag(self._noises["guess_error"] ** 2)
        return mean, covariance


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
