"""What the EKF, the UKF and MHE share: a mean and a covariance, with bands, a file and a tape."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array, as_floats
from nlox_ctrl.core.errors import positive
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.signals import Signals
from nlox_ctrl.filters import storage
from nlox_ctrl.filters.kalman import Gaussian
from nlox_ctrl.filters.probing import probe
from nlox_ctrl.filters.recursive import RecursiveEstimator, Step
from nlox_ctrl.filters.settings import LEAST_NOISE, PerSignal, Settings, as_covariance, per_signal
from nlox_ctrl.observer.assessment import Assessment, Labels
from nlox_ctrl.observer.bands import DEFAULT_LEVEL
from nlox_ctrl.observer.observer import check_level
from nlox_ctrl.tape.fingerprint import fingerprint
from nlox_ctrl.tape.recorder import Recorder, Routine, Tape

_MOST_REJECTIONS = 2


@dataclass(frozen=True, eq=False, repr=False)
class Filter(Settings, RecursiveEstimator, abc.ABC):
    """A filter that carries a mean and a covariance. `EKF` describes the settings."""

    def __post_init__(self) -> None:
        if self.outlier_limit is not None:
            positive("outlier_limit", self.outlier_limit)
        RecursiveEstimator.__init__(
            self,
            self.signals.u.mean,
            self._fresh_belief(*self._prior()),
            predict=self._predict,
            correct=self._correct,
            estimate=lambda belief: belief[: len(self.x_names)],
            screen=self._screen,
        )
        vars(self)["_assessments"] = {}

    # `signals`, `record` and `probe` are the package's own interface, as on an observer.
    @property
    def signals(self) -> Signals:
        data = self._sampled.data
        return Signals(data.y, data.u, data.x)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each signal that has one."""
        pairs = (zip(group.names, group.units, strict=True) for group in self.signals)
        return {name: unit for group in pairs for name, unit in group if unit}

    @cached_property
    def info(self) -> dict[str, Any]:
        """Plain JSON data that is saved with the filter, such as how it was tuned."""
        return {}

    @property
    def has_bands(self) -> bool:
        """Always true: a filter's covariance gives its error bands."""
        return True

    @cached_property
    def fingerprint(self) -> str:
        """Text to keep beside a saved state: only a filter with the same can go on from it."""
        return fingerprint(self.record())

    def parameters(self, state: ArrayLike) -> dict[str, float]:
        """Return the estimated parameters by name, given the state that `step` returned."""
        values = self._gaussian(state)[0][self._reported[len(self.x_names) :]]
        return dict(zip(self._model.estimated, values.tolist(), strict=True))

    def covariance(self, state: ArrayLike) -> Array:
        """Return the covariance of the states, followed by the estimated parameters."""
        return self._gaussian(state)[1][np.ix_(self._reported, self._reported)]

    def with_estimate(
        self, state: ArrayLike, mean: PerSignal = None, covariance: ArrayLike | None = None
    ) -> Array:
        """Return `state` with another mean or covariance. What is not given stays.

        They hold for the sample that gave `state`; for `initial_state()`, just before the first
        measurement. MHE forgets its window.

        Args:
            state: What `initial_state` or `step` returned.
            mean: The states, or those and the estimated parameters; or some, as a dict by name.
            covariance: A matrix like the one that `covariance` returns, or its diagonal.
        """
        z, full = self._gaussian(state)
        names, places = (*self.x_names, *self._model.estimated), self._reported
        listed = not isinstance(mean, Mapping | None)
        if listed and as_floats("mean", mean).size == len(self.x_names):
            names, places = self.x_names, places[: len(self.x_names)]
        z[places] = per_signal("mean", mean, names, z[places])
        self._check_bounds("mean", names, z, places)
        if covariance is not None:
            places = self._reported
            full[places] = full[:, places] = 0
            least = (LEAST_NOISE * self._model.sizes[places]) ** 2
            full[np.ix_(places, places)] = as_covariance(covariance, least)
        return self._with_belief(state, self._fresh_belief(z, full))

    def assess_step(
        self,
        state: ArrayLike,
        y: ArrayLike | None,
        u_prev: ArrayLike | None = None,
        *,
        level: float = DEFAULT_LEVEL,
    ) -> tuple[Assessment, Array]:
        """Do what `step` does, with the bands and the status as well.

        A damaged state is not refused: the filter starts cold, and the status says RESTARTED.
        """
        before = self._as_state(state, finite=False)
        out, following = self._step_with(self._assessing(level), before, y, u_prev)
        x_hat, lower, upper = out[:-1].reshape(3, -1)
        return Assessment(x_hat, lower, upper, int(out[-1])), following

    def assess(
        self,
        y: ArrayLike | None = None,
        u: ArrayLike | None = None,
        *,
        level: float = DEFAULT_LEVEL,
        state: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
    ) -> Any:
        """Do what `run` does, with a status and bands that hold a share `level` of the errors.

        The bands come from the covariance, so they are as true as the model and its noises.
        """
        out, last = self._run_with(self._assessing(level), y, u, (state, u_prev), finite=False)
        x_hat, lower, upper = np.split(out[..., :-1], 3, axis=-1)
        result = Assessment(x_hat, lower, upper, out[..., -1].astype(np.int64))
        result._labels = Labels.of(self, y, u)
        return result if state is None else (result, last)

    def save(self, path: PathLike) -> None:
        """Write a `.nlox` file, atomically. It holds the plant's equations too, as plain data."""
        storage.write(path, self, self.info)

    def record(self, level: float = DEFAULT_LEVEL, *, plain: bool = False) -> Tape:
        """Return the step with bands at `level`, or the plain one that has only `x_hat`."""
        ops, count = Recorder(len(self.y_names), len(self.u_names)), len(self.x_names)
        state = ops.memory(len(self._start))
        routine = Routine(self._from_zeros(self._assessing(level)), self._operations())
        out = ops.call(routine, ops.concat([state, ops.y, ops.u_prev]))
        ops.store(state, out[: state.width])
        x_hat, lower, upper = (out[state.width + k * count :][:count] for k in range(3))
        tape = ops.finish(x_hat=x_hat, lower=lower, upper=upper, status=out[-1:])
        return tape.keeping("x_hat", "next_state") if plain else tape

    def probe(self, runs: int, samples: int, *, faults: bool) -> tuple[Array, Array]:
        """Return `y` and `u_prev` on which to check an export."""
        return probe(self._sampled.data, self._kalman, runs, samples, faults=faults)

    @abc.abstractmethod
    def _predict(self, belief: ca.MX, u: ca.MX) -> ca.MX: ...

    @abc.abstractmethod
    def _correct(self, belief: ca.MX, y: ca.MX, present: ca.MX) -> ca.MX: ...

    def _operations(self) -> int:
        """Return about how many scalar operations the Kalman equations take in a step."""
        model = self._model
        functions = model.advance, model.jacobian, model.noise_jacobians, model.measure_jacobian
        return sum(f.n_instructions() for f in functions) + 4 * self._kalman.size**3

    def _more(self, gaussian: Gaussian) -> Any:
        """Return the first value of what the belief holds besides the Gaussian."""
        return ca.DM(0, 1)

    def _fresh_belief(self, mean: Array, covariance: Array) -> Array:
        """Return the mean, the covariance, the rejections in a row, and what else it keeps."""
        mean = circle.wrap(mean, self._model.periods, self._model.starts)
        return self._believing(Gaussian(ca.DM(mean), ca.DM(covariance))).full().ravel()

    def _believing(self, gaussian: Gaussian) -> Any:
        """Do what `_fresh_belief` does, on CasADi's numbers or symbols."""
        rejections = ca.DM.zeros(len(self.y_names))
        parts = gaussian.mean, ca.vec(gaussian.covariance), rejections, self._more(gaussian)
        return ca.densify(ca.vertcat(*parts))

    @cached_property
    def _reported(self) -> Any:
        """Where the states and the estimated parameters lie in z."""
        return np.r_[: len(self.x_names), len(self._sampled.data.mean) : self._kalman.size]

    def _gaussian(self, state: ArrayLike) -> tuple[Array, Array]:
        belief, size = self._belief(state).copy(), self._kalman.size
        return belief[:size], belief[size : size + size**2].reshape(size, size)

    def _split(self, belief: ca.MX) -> tuple[Gaussian, ca.MX, ca.MX]:
        size = self._kalman.size
        edges = np.cumsum([0, size, size**2, len(self.y_names)]).tolist()
        mean, covariance, rejections, more = ca.vertsplit(belief, [*edges, belief.numel()])
        return Gaussian(mean, ca.reshape(covariance, size, size)), rejections, more

    def _join(self, gaussian: Gaussian, rejections: ca.MX, more: ca.MX) -> ca.MX:
        mean, covariance = self._kalman.project(gaussian)
        return ca.vertcat(self._model.wrap(mean), ca.vec(covariance), rejections, more)

    def _screen(self, belief: ca.MX, y: ca.MX, present: ca.MX) -> tuple[ca.MX, ca.MX]:
        if self.outlier_limit is None or not self.y_names:
            return belief, present
        gaussian, rejections, more = self._split(belief)
        innovation, variance = self._kalman.innovation(gaussian, y)
        far = present * (ca.fabs(innovation) > self.outlier_limit * ca.sqrt(variance))
        accepted = present - far * (rejections < _MOST_REJECTIONS)
        rejections = (rejections + far) * (far + 1 - present)
        return self._join(gaussian, rejections, more), accepted

    def _assessing(self, level: float) -> Step:
        check_level(level)
        known, count = vars(self)["_assessments"], len(self.x_names)

        def bands(belief: ca.MX) -> ca.MX:
            mean, covariance = self._split(belief)[0]
            factors = NormalDist().inv_cdf((1 + level) / 2) * self._resolved["band_factor"]
            half = ca.DM(factors) * ca.sqrt(ca.fmax(ca.diag(covariance)[:count], 0))
            # An angle's band is not wrapped, and covers at most the whole circle.
            periods = self._model.periods[:count]
            half = ca.fmin(half, np.where(periods > 0, periods / 2, np.inf))
            lower = ca.fmax(mean[:count] - half, self._model.lower[:count])
            return ca.vertcat(lower, ca.fmin(mean[:count] + half, self._model.upper[:count]))

        if level not in known:
            known[level] = self._with_status(bands)
        return known[level]
