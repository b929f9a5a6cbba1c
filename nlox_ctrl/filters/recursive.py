"""What every model-based estimator does round its own update: cold starts, gaps and flags."""

from __future__ import annotations

import abc
from functools import cached_property
from typing import Any, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.blocks import lab_results
from nlox_ctrl.blocks.block import Block, Estimate, Flag, Innovation, Margins
from nlox_ctrl.blocks.calibration import Runs, check_healthy, with_limits
from nlox_ctrl.blocks.lab_feedback import Lab
from nlox_ctrl.blocks.monitor import Monitor, Monitored
from nlox_ctrl.core.arrays import Array, as_state
from nlox_ctrl.core.signals import CLIP_RANGES, Status
from nlox_ctrl.estimator import BlockEstimator
from nlox_ctrl.tape.recorder import PythonRoutine, Recorder, Routine, Value

DIVERGED = 1e100
# A belief counts as damaged when an entry is this many times the largest entry of the prior.
_DAMAGED, _LARGE_FLOAT = 1e12, 1e30


class Recursive(BlockEstimator):
    """An estimator that carries a belief, a flat vector, between samples. It is a block too.

    Its state begins with the belief, whether it has started, and the inputs. A missing input holds
    its last value.
    """

    plant: Any

    @property
    @abc.abstractmethod
    def _update(self) -> Routine | PythonRoutine:
        """(belief, started, u, y) -> (belief, x_hat, used, predicted, deviation, lost, damaged).

        For each reading, `used` is 1 or 0, `predicted` is its prediction, and `deviation` is the
        innovation's standard deviation. The last two flag a restart: `lost` if the filter had lost
        the plant's state, and `damaged` if the given belief was invalid.
        """

    @property
    def _limit(self) -> float | None:
        """No entry of a valid belief is this large. With None, the update finds damage itself."""
        return None

    def _margins(self, ops: Recorder, belief: Value) -> Margins | None:
        return None

    @property
    def dt(self) -> float:  # type: ignore[override]
        """The sample time."""
        return self.plant.dt

    @cached_property
    def info(self) -> dict[str, Any]:  # type: ignore[override]
        """Plain JSON data that is saved with it."""
        return {}

    def trace(self, ops: Recorder) -> Estimate:
        y, u, x = self.signals
        belief = ops.memory(self._belief_size, self._limit)
        started, held = ops.memory(1, 1.5), ops.memory(len(u.names), self._limit or _LARGE_FLOAT)
        given, present = ops.finite(ops.u_prev) * started, ops.finite(ops.y)
        applied = ops.store(held, ops.select(given, ops.u_prev, ops.select(started, held, u.mean)))
        ops.store(started, ops.widen(1.0, 1))

        out = ops.call(self._update, ops.concat([belief, started, applied, ops.y]))
        widths = [belief.width, len(x.names), *[len(y.names)] * 3, 1, 1]
        following, x_hat, accepted, predicted, deviation, lost, damaged = ops.split(out, widths)
        ops.store(belief, following)
        flags = (
            Flag(Status.WARMING_UP, ops.concat([lost, damaged, ops.restarted])),
            Flag(Status.RESTARTED, damaged),
            Flag(Status.MEASUREMENT_REJECTED, present - accepted, 0),
        )
        # An angle jumps where it wraps, so it is left out.
        regressors = [
            group.standardise(ops.clip(values, *group.widened(CLIP_RANGES))) * (group.periods == 0)
            for group, values in ((x, x_hat), (u, applied))
        ]
        margins = self._margins(ops, following)
        known = ops.finite(predicted + deviation)
        expected = ops.select(known, predicted, y.mean), ops.select(known, deviation, y.span)
        innovation = Innovation(*expected, ops.flag(accepted) * known)
        return Estimate(x_hat, margins, flags, ops.concat(regressors), 1 - started, innovation)

    def _with(self, info: dict[str, Any], lab: Lab | None, monitor: Monitor | None) -> Self:
        """Attach what was fitted to a new estimator, in place, even if its class is frozen."""
        vars(self).update({"_monitor": monitor} if monitor else {})
        vars(self).update(info=info, _lab=lab, lab_delay=lab.delay if lab else None)
        return self

    @property
    def _block(self) -> Block:
        return Monitored(self, self._monitor)  # type: ignore[arg-type]

    @cached_property
    def _monitor(self) -> Monitor:
        """With no model of its errors, it watches for gaps alone."""
        return Monitor.of(self.signals, learned=(0, 0, 0))

    def _with_limits(self, runs: Runs, false_alarms: float) -> Self:
        check_healthy(self.signals, self._monitor, runs)
        return self._replaced(_monitor=with_limits(self, self._monitor, runs, false_alarms))  # type: ignore[arg-type]

    def _widened(self, factors: Array) -> Self:
        return self._replaced(_monitor=self._monitor.widened(factors))

    @cached_property
    def _belief_size(self) -> int:
        return self._update.width - len(self.x_names) - 3 * len(self.y_names) - 2

    def _has_started(self, state: Array) -> bool:
        return bool(state[self._belief_size])

    def _checked(self, state: ArrayLike) -> Array:
        """Return a copy of a user's state, with any lab results that wait behind it."""
        size = self._program.state_size
        own, waiting = lab_results.split(state, size, len(self.x_names))
        return np.concatenate([as_state(own, size), waiting.ravel()])


class PredictorCorrector(Recursive):
    """An estimator whose equations are in CasADi, and whose belief begins with the estimate.

    A belief that is no longer finite starts again from the prior, with a warning.
    """

    _LOST = (
        "The {name} diverged {count} time(s) and started again from its first guess. Tune it, "
        "give the states bounds, or check the signals' units."
    )

    @property
    @abc.abstractmethod
    def _prior(self) -> Array:
        """The belief before the first measurement."""

    @abc.abstractmethod
    def _predict(self, belief: ca.MX, u: ca.MX) -> ca.MX:
        """Return the belief one sample later."""

    @abc.abstractmethod
    def _correct(self, belief: ca.MX, y: ca.MX, present: ca.MX) -> ca.MX:
        """Return the belief given `y`, which is 0 where `present` is 0."""

    def _expected(self, belief: ca.MX) -> list[ca.MX]:
        """Return the readings that the belief predicts, and their deviations; NaN if unknown."""
        return [ca.MX(ca.DM.nan(len(self.y_names)))] * 2

    def _screen(
        self, belief: ca.MX, y: ca.MX, present: ca.MX, expected: list[ca.MX]
    ) -> tuple[ca.MX, ca.MX]:
        """Return the belief, and which measurements to use."""
        return belief, present

    def _operations(self) -> int:
        """Return about how many scalar operations a step takes."""
        return 0

    @property
    def _steps(self) -> Any:
        """The object that predicts and corrects: this one, or a `Replay` for late readings."""
        return self

    def _belief(self, state: ArrayLike) -> Array:
        """Return a copy of the belief in a user's state."""
        belief = self._checked(state)[: self._belief_size]
        return belief if belief.any() else self._steps._prior.copy()

    @property
    def _limit(self) -> float:
        return damage_limit(np.r_[self._prior, self.signals.u.mean])

    @cached_property
    def _update(self) -> Routine:
        steps = self._steps
        sizes = len(steps._prior), 1, len(self.signals.u.names), len(self.y_names)
        given, started, u, y = arguments = [ca.MX.sym("argument", size) for size in sizes]
        prior, present = ca.MX(ca.DM(steps._prior)), finite(y)
        # Before the start, a belief that is not all zeros is the user's own.
        belief = choose(started, steps._predict(given, u), given + (ca.norm_1(given) == 0) * prior)
        measured = choose(present, y, 0 * present)
        expected = steps._expected(belief)
        belief, accepted = self._screen(belief, measured, present, expected)
        belief = steps._correct(belief, measured * accepted, accepted)
        valid = ca.norm_1(belief) < DIVERGED
        belief = choose(valid, belief, prior)
        results = [belief, belief[: len(self.x_names)], accepted, *expected, 1 - valid, ca.MX(0)]
        return Routine.of("filter", arguments, results, steps._operations())


def damage_limit(prior: Array) -> float:
    """Return the size at which an entry of a belief is damaged, given the first belief."""
    size = np.abs(prior).max(initial=1.0)
    return float(max(min(_DAMAGED * size, _LARGE_FLOAT), 1e6 * size))


def choose(condition: ca.MX, then: ca.MX, otherwise: ca.MX) -> ca.MX:
    """Return `then` where `condition` holds; a NaN in the other branch does not leak through."""
    return ca.if_else(condition, then, otherwise) if then.numel() else then


def finite(values: ca.MX) -> ca.MX:
    # CasADi would simplify `values == values` away.
    return ca.fabs(values) < ca.inf
