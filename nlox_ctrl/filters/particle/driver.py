"""The particle filter's state, and the step that every estimator has: gaps, restarts and runs."""

from __future__ import annotations

import abc
import hashlib
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array, as_sample, as_series, as_state
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.signals import Signals
from nlox_ctrl.estimator import Status
from nlox_ctrl.filters.particle.cloud import Cloud
from nlox_ctrl.filters.particle.sampler import Sampler
from nlox_ctrl.observer.assessment import Assessment, Labels
from nlox_ctrl.observer.bands import DEFAULT_LEVEL
from nlox_ctrl.observer.observer import check_level

_MOST_REJECTIONS = 2
# As a share of each state's range.
_WIDEST_SCATTER = 0.3


class _Belief(NamedTuple):
    """A step's state. `rejections` counts, by sensor, the far-off readings in a row."""

    samples: int
    status: int
    held: Array
    rejections: Array
    cloud: Cloud

    def flat(self) -> Array:
        return np.concatenate(
            [self[:2], self.held, self.rejections, self.cloud.weights, self.cloud.z.ravel()]
        )


class Driver(abc.ABC):
    """A missing input holds its last value. A filter that has lost the state says so."""

    plant: Any
    seed: int
    outlier_limit: float
    has_bands = True

    @property
    @abc.abstractmethod
    def _sampler(self) -> Sampler: ...

    @abc.abstractmethod
    def _first(self) -> Cloud: ...

    dt = property(lambda self: self.plant.dt, doc="The sample time.")
    x_names = property(lambda self: self.plant.x_names, doc="The estimated states.")
    y_names = property(lambda self: self.plant.y_names, doc="The measurements that it reads.")
    u_names = property(lambda self: self.plant.u_names, doc="The inputs that it reads.")

    @property
    def signals(self) -> Signals:
        data = self._sampler.plant.data
        return Signals(data.y, data.u, data.x)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each signal that has one."""
        return {n: u for g in self.signals for n, u in zip(g.names, g.units, strict=True) if u}

    @property
    def fingerprint(self) -> str:
        """Text to keep beside a saved state: only a filter with the same can go on from it."""
        model, names = self._sampler.model, [group.names for group in self.signals]
        layout = names, model.estimated, len(model.mean), self._sampler.count, float(self.dt)
        return hashlib.sha256(repr(layout).encode()).hexdigest()[:16]

    def initial_state(self) -> Array:
        """Return the state for a cold start."""
        return self._cold().flat()

    def step(
        self, state: ArrayLike, y: ArrayLike | None, u_prev: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """Return the estimate and the next state, given `y` now and the input since the last call.

        A cold start ignores `u_prev`. NaN means "not measured".
        """
        belief = self._step(state, y, u_prev)
        return belief.cloud.mean[: len(self.x_names)], belief.flat()

    def assess_step(
        self,
        state: ArrayLike,
        y: ArrayLike | None,
        u_prev: ArrayLike | None = None,
        *,
        level: float = DEFAULT_LEVEL,
    ) -> tuple[Assessment, Array]:
        """Do what `step` does, with the bands and the status as well."""
        check_level(level)
        belief, count = self._step(state, y, u_prev), len(self.x_names)
        lower, upper = belief.cloud.band(count, level)
        return Assessment(belief.cloud.mean[:count], lower, upper, belief.status), belief.flat()

    def run(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        """Estimate a whole run (samples, channels) or a batch (runs, samples, channels).

        Each starts cold. Row `k` of `u` is the input applied from sample `k` on.
        """
        return self._run(y, u, None)[0][0]

    def assess(
        self,
        y: ArrayLike | None = None,
        u: ArrayLike | None = None,
        *,
        level: float = DEFAULT_LEVEL,
    ) -> Assessment:
        """Do what `run` does, with a status and bands that hold a share `level` of the weight."""
        check_level(level)
        (x_hat, lower, upper), status = self._run(y, u, level)
        result = Assessment(x_hat, lower, upper, status)
        result._labels = Labels.of(self, y, u)
        return result

    def status(self, state: ArrayLike) -> Status:
        """Return what was amiss in the step that gave `state`. WARMING_UP marks a lost state."""
        return Status(self._belief(state).status)

    def parameters(self, state: ArrayLike) -> dict[str, float]:
        """Return the estimated parameters by name, given the state that `step` returned."""
        values = self._belief(state).cloud.mean[len(self._sampler.plant.data.mean) :]
        return dict(zip(self._sampler.model.estimated, values.tolist(), strict=True))

    def covariance(self, state: ArrayLike) -> Array:
        """Return the covariance of the states, followed by the estimated parameters."""
        delayed = np.arange(len(self.x_names), len(self._sampler.plant.data.mean))
        return np.delete(np.delete(self._belief(state).cloud.covariance, delayed, 0), delayed, 1)

    def _random(self, samples: int) -> np.random.Generator:
        """Each sample has a generator of its own, so that a step changes nothing."""
        return np.random.Generator(np.random.SFC64([self.seed, samples]))

    def _cold(self) -> _Belief:
        return _Belief(0, 0, self.signals.u.mean, np.zeros(len(self.y_names)), self._first())

    def _belief(self, state: ArrayLike) -> _Belief:
        model, count = self._sampler.model, self._sampler.count
        edges = np.cumsum([1, 1, len(self.u_names), len(self.y_names), count])
        values = as_state(state, edges[-1] + count * len(model.mean))
        [samples], [status], held, rejections, weights, z = np.split(values, edges)
        if not samples:
            return self._cold()
        if min(samples, status, weights.min()) < 0 or abs(weights.sum() - 1) > 1e-6:
            raise NloxError("state is damaged. Start again from initial_state().")
        cloud = Cloud(z.reshape(-1, count), weights, model)
        return _Belief(int(samples), int(status), held, rejections, cloud)

    def _step(self, state: ArrayLike, y: ArrayLike | None, u_prev: ArrayLike | None) -> _Belief:
        belief = self._belief(state)
        if u_prev is None and not belief.samples:
            u_prev = belief.held
        signals = as_sample("y", y, self.y_names), as_sample("u_prev", u_prev, self.u_names)
        belief = self._advance(belief, *signals)
        _warn(belief.status)
        return belief

    def _run(self, y: ArrayLike | None, u: ArrayLike | None, level: float | None) -> tuple:
        outputs, inputs, batched = as_series(y, u, self.y_names, self.u_names)
        status, count, cold = np.zeros(outputs.shape[:2], np.int64), len(self.x_names), self._cold()
        out = np.empty((1 if level is None else 3, *status.shape, count))
        belief = cold
        for run, k in np.ndindex(status.shape):
            belief = self._advance(belief if k else cold, outputs[run, k], inputs[run, k])
            out[0, run, k], status[run, k] = belief.cloud.mean[:count], belief.status
            if level is not None:
                out[1:, run, k] = belief.cloud.band(count, level)
        _warn(status)
        return (out, status) if batched else (out[:, 0], status[0])

    @np.errstate(all="ignore")
    def _advance(self, belief: _Belief, y: Array, u_prev: Array) -> _Belief:
        sampler, rng, started = self._sampler, self._random(belief.samples + 1), belief.samples > 0
        given, present = np.isfinite(u_prev) & started, np.isfinite(y)
        u = np.where(given, u_prev, belief.held)
        moved = sampler.predict(belief.cloud, u, rng) if started else belief.cloud
        cloud = moved or self._first()

        expected = sampler.expected(cloud)
        nearest, usual = sampler.misses(cloud, expected, y)
        far = present & ~(nearest <= self.outlier_limit * usual)
        rejections = (belief.rejections + far) * (far | ~present)
        lost = far & (rejections > _MOST_REJECTIONS)
        if lost.any():
            # The states are taken to be off by the same share of their ranges as the readings.
            shares = (nearest / sampler.plant.data.output_sizes)[lost]
            cloud = sampler.scattered(cloud, np.fmin(shares.max(), _WIDEST_SCATTER), rng)
            expected = sampler.expected(cloud)
        used = present & (lost | ~far)
        corrected = sampler.correct(cloud, expected, y, used, rng)
        raised = {
            Status.WARMING_UP: lost.any() or moved is None or corrected is None,
            Status.MEASUREMENT_MISSING: not present.all(),
            Status.MEASUREMENT_REJECTED: (present & ~used).any(),
            Status.INPUT_MISSING: started and not given.all(),
        }
        status = sum(int(bit) for bit, on in raised.items() if on)
        return _Belief(belief.samples + 1, status, u, rejections, corrected or self._first())


def _warn(status: Any) -> None:
    if losses := np.count_nonzero(status & int(Status.WARMING_UP)):
        warnings.warn(
            f"The ParticleFilter had lost the state in {losses} sample(s), and spread its "
            "particles to find it again. Give it more particles or process_noise, or check the "
            "signals' units.",
            NloxWarning,
            stacklevel=4,
        )
