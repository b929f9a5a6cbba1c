"""What the EKF, the UKF and MHE share: a mean and a covariance, and the bands that follow."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.assessment import Assessment
from nlox_ctrl.blocks.block import DEFAULT_LEVEL, Margins, symmetric
from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.blocks.calibration import LEAST_JUMP, with_gains
from nlox_ctrl.blocks.monitor import HARMLESS, Monitor, in_ranges
from nlox_ctrl.core import circle
from nlox_ctrl.core.arrays import Array, as_floats
from nlox_ctrl.core.errors import positive
from nlox_ctrl.estimator import Rows
from nlox_ctrl.filters import storage
from nlox_ctrl.filters.gaussian import GaussianSteps
from nlox_ctrl.filters.kalman import Gaussian
from nlox_ctrl.filters.replay import Replay
from nlox_ctrl.filters.settings import (
    LEAST_NOISE,
    PerSignal,
    Settings,
    as_covariance,
    per_signal,
    probe,
)
from nlox_ctrl.filters.smoothing import smoothed
from nlox_ctrl.tape.recorder import Recorder, Value

MOST_REJECTIONS = 2
# The alarm limit on the normalised innovations' running mean, whose deviation is 0.42 if white.
_MISFIT = 2.0
# Wider than a learned observer's, since a model says less of a sensor than its data does.
_REACH, _REPEATS = 3.0, 10
# The budget for measuring the monitor's gains. A filter too slow for it keeps the default gains.
_TRIAL_ROWS, _TRIAL_OPERATIONS = 4000, 30_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Filter(GaussianSteps):
    """A filter that carries a mean and a covariance. Unless overridden, its steps are the EKF's."""

    _REPLAYS = True

    def __post_init__(self) -> None:
        if self.outlier_limit is not None:
            positive("outlier_limit", self.outlier_limit)
        # Building the equations now reports a bad setting where it is made.
        _ = self._update
        vars(self)["_lab"] = self._untuned_lab(self)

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

        The new values describe the sample that gave `state`. For `initial_state()` they describe
        the time just before the first measurement. MHE forgets its window.

        Args:
            state: What `initial_state` or `step` returned.
            mean: All states, optionally followed by the estimated parameters; or a dict by name.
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
        changed = self._checked(state)
        changed[: self._belief_size] = np.ravel(self._started(ca.DM(self._fresh_belief(z, full))))
        return changed

    def smooth(self, y: Rows = None, u: Rows = None, *, t: Rows = None, age: Any = None) -> Array:
        """Do what `run` does, but let each estimate use the later readings too.

        This is the Rauch-Tung-Striebel smoother, for a run that is over. It uses no lab results.
        """
        return self.assess_smoothed(y, u, t=t, age=age).x_hat

    def assess_smoothed(
        self,
        y: Rows = None,
        u: Rows = None,
        *,
        level: float = DEFAULT_LEVEL,
        t: Rows = None,
        age: Any = None,
    ) -> Assessment:
        """Do what `smooth` does, with bands. The status is that of `assess`.

        Readings that the filter rejects or finds stuck are left out. Under an alarm, the smoothed
        band is widened to contain the filter's band.
        """
        found = self.assess(y, u, level=level, t=t, age=age)
        return smoothed(self, *self._inner_series(y, u, t, age)[:2], found, level)

    @cached_property
    def _steps(self) -> Any:
        return self if self._sampled.data.latency is None else Replay(self)

    def _started(self, belief: Any) -> Any:
        """Return the whole belief, with no history."""
        return belief if self._steps is self else self._steps.started(belief)

    def _predict(self, belief: ca.MX, u: ca.MX) -> ca.MX:
        gaussian, *rest = self._split(belief)
        return self._join(self._predicted(gaussian, u)[0], *rest)

    def _correct(self, belief: ca.MX, y: ca.MX, present: ca.MX) -> ca.MX:
        gaussian, *rest = self._split(belief)
        return self._join(self._corrected(gaussian, y, present), *rest)

    def _expected(self, belief: ca.MX) -> list[ca.MX]:
        gaussian = self._split(belief)[0]
        predicted = self._model.measure(gaussian.mean)
        return [predicted, ca.sqrt(self._kalman.innovation(gaussian, predicted)[1])]

    @cached_property
    def _monitor(self) -> Monitor:
        return monitor_from_model(self)

    def _stored(self) -> Any:
        return storage.as_stored(self, self._monitor)

    @cached_property
    def _prior(self) -> Array:
        return self._fresh_belief(*self._first_gaussian())

    def _margins(self, ops: Recorder, belief: Value) -> Margins:
        """The bands come from the covariance, so they are as true as the model and its noises."""
        size, x = self._kalman.size, self.signals.x
        variances = ops.concat(
            [ops.column(belief, size + j * (size + 1)) for j in range(len(x.names))]
        )
        return symmetric(functools.partial(self._half_width, ops, variances))

    def _operations(self) -> int:
        """Return about how many scalar operations the Kalman equations take in a step."""
        model = self._model
        functions = model.advance, model.jacobian, model.noise_jacobians, model.measure_jacobian
        return sum(f.n_instructions() for f in functions) + 4 * self._kalman.size**3

    def _more(self, gaussian: Gaussian) -> Any:
        """Return the initial value of what a subclass adds to the belief, such as MHE's window."""
        return ca.DM(0, 1)

    def _fresh_belief(self, mean: Array, covariance: Array) -> Array:
        """Return the mean, the covariance, the rejections in a row, and what else it keeps."""
        mean = circle.wrap(mean, self._model.periods, self._model.starts)
        mean = circle.unit(mean, self._model.vectors)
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
        belief, size = self._belief(state), self._kalman.size
        return belief[:size], belief[size : size + size**2].reshape(size, size)

    def _split(self, belief: ca.MX) -> tuple[Gaussian, ca.MX, ca.MX]:
        size = self._kalman.size
        edges = np.cumsum([0, size, size**2, len(self.y_names)]).tolist()
        mean, covariance, rejections, more = ca.vertsplit(belief, [*edges, belief.numel()])
        return Gaussian(mean, ca.reshape(covariance, size, size)), rejections, more

    def _join(self, gaussian: Gaussian, rejections: ca.MX, more: ca.MX) -> ca.MX:
        mean, covariance = self._kalman.confine(gaussian)
        return ca.vertcat(mean, ca.vec(covariance), rejections, more)

    def _screen(
        self, belief: ca.MX, y: ca.MX, present: ca.MX, expected: list[ca.MX]
    ) -> tuple[ca.MX, ca.MX]:
        if self.outlier_limit is None or not self.y_names:
            return belief, present
        gaussian, rejections, more = self._split(belief)
        innovation = self._model.output_difference(y, expected[0])
        far = present * (ca.fabs(innovation) > self.outlier_limit * expected[1])
        accepted = present - far * (rejections < MOST_REJECTIONS)
        rejections = (rejections + far) * (far + 1 - present)
        return self._join(gaussian, rejections, more), accepted


def monitor_from_model(settings: Settings) -> Monitor:
    """Return a filter's monitor from its model alone. The simulated faults run on an EKF."""
    shared = {field.name: getattr(settings, field.name) for field in fields(Settings)}
    shared["lab_delay"] = None
    ekf, y = Filter(**shared), settings.signals.y
    # The model holds wherever the plant goes, and the covariance allows for missing readings.
    monitor, sensors = Monitor.of(ekf.signals, _REACH, (0, 1, 0)), slice(len(y.names))
    noise = np.fmin(ekf._kalman.measurement_noise / y.span, HARMLESS)
    monitor.deviation[0] = LEAST_NOISE
    # A jump is the difference of two innovations.
    monitor.misfit_limit[:], monitor.jump_limit[:] = _MISFIT, LEAST_JUMP * 2**0.5
    monitor.stuck_after[:], monitor.flat[:], monitor.rests[:] = _REPEATS, 0.03 * noise, 1
    monitor.still[sensors] = np.fmax(monitor.still[sensors], 5 * noise)
    # A plant from a file no longer describes its sensors.
    for j, output in enumerate(getattr(settings.plant, "outputs", ())):
        monitor.patience[j] = max(monitor.patience[j], 2 * output.every)
        monitor.rests[j] = bool(output.resolution or not output.noise)
    first, spread = (e.full().ravel() for e in ekf._expected(ca.DM(ekf._prior)))
    ends, usual = in_ranges(ARRAYS, first + np.outer([-3, 3], spread), y), monitor.usual[:, sensors]
    usual[:] = np.fmin(usual[0], ends[0]), np.fmax(usual[1], ends[1])

    rows = int(np.clip(_TRIAL_OPERATIONS // (ekf._steps._operations() + 1), 0, _TRIAL_ROWS))
    exact, samples = replace(ekf._kalman, measurement_noise=0 * noise), np.clip(rows // 8, 50, 300)
    if rows < 100 or not len(monitor.reach):
        return monitor
    runs = list(zip(*probe(ekf._sampled.data, exact, 2, samples, faults=False), strict=True))
    # A sensor may be as coarse as its noise allows: rounding gives a step divided by √12.
    coarse = np.round(np.vstack([run[0] for run in runs]) / (12**0.5 * noise * y.span))
    for j in np.flatnonzero(monitor.rests).tolist():
        longest = np.diff(np.flatnonzero(np.r_[1, np.diff(coarse[:, j]), 1])).max()
        monitor.stuck_after[j] = max(3 * longest, _REPEATS)
    return with_gains(ekf, monitor, runs, rows)


class Recursion:
    """A filter's step taken apart, for an estimator that runs one inside its own step.

    Each method takes or gives a belief, a flat column of CasADi symbols.

    Attributes:
        prior: The belief before the first measurement.
        limit: No entry of a valid belief is this large.
        operations: About how many scalar operations a step takes.
    """

    def __init__(self, source: Filter) -> None:
        self._filter, self._count = source, len(source.x_names)
        steps = source._steps
        self.predict, self.correct, self.prior = steps._predict, steps._correct, steps._prior
        self.limit, self.operations = source._limit, steps._operations()

    def normalised_innovations(self, belief: ca.MX, y: ca.MX) -> ca.MX:
        """Return each sensor's squared innovation divided by its variance."""
        expected, deviation = self._filter._steps._expected(belief)
        squares = (self._filter._model.output_difference(y, expected) / deviation) ** 2
        # A late reading may be older than all that the filter has kept.
        return squares if self._filter._steps is self._filter else ca.fmax(squares, 0)

    def states(self, belief: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Return the estimate of the plant's states, and its standard deviations."""
        mean, covariance = self._filter._split(belief)[0]
        variances = self._filter.signals.x.by_vector(ca.diag(covariance)[: self._count].T).T
        return mean[: self._count], ca.sqrt(ca.fmax(variances, 0))

    def started_at(self, mean: ca.MX, deviations: ca.MX) -> ca.MX:
        """Return a belief about the states. Parameters and delayed values get their prior."""
        usual, covariance = self._filter._first_gaussian()
        count = self._count
        least = LEAST_NOISE * self._filter._model.sizes[:count]
        variances = ca.diag(ca.fmax(deviations, least) ** 2)
        others = ca.DM(np.ascontiguousarray(covariance[count:, count:]))
        start = Gaussian(ca.vertcat(mean, usual[count:]), ca.diagcat(variances, others))
        return self._filter._started(self._filter._believing(start))
