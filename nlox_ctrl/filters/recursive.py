"""The one driver of every model-based estimator: cold starts, gaps, restarts and whole runs."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.errors import NloxError, NloxWarning
from nlox_ctrl.estimator import Status
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.shapes import Array, as_sample, as_series, as_state

# Whole runs go through CasADi in stretches, whose intermediate states stay small in memory.
_STRETCH = 50
_DIVERGED = 1e100
# The estimator's state begins with these entries; the held input and the belief follow.
_STARTED, _RESTARTS, _STATUS, _HEADER = range(4)

Screen = Callable[[ca.MX, ca.MX, ca.MX], tuple[ca.MX, ca.MX]]


class RecursiveEstimator:
    """An estimator that carries a belief, a flat vector, from sample to sample.

    Args:
        plant: Gives the names and the sample time.
        prior: The belief before the first measurement.
        predict: (belief, u) -> the belief one sample later.
        correct: (belief, y, present) -> the belief given `y`, which is 0 where `present` is 0.
        estimate: belief -> x_hat.
        screen: (belief, y, present) -> the belief, and which measurements to use.

    A missing input holds its last value, or the middle of its bounds. A belief that is no longer
    finite starts again from the prior, with a warning.
    """

    plant: Plant
    _start: Array
    _step: ca.Function
    _stretch: ca.Function

    def __init__(
        self,
        plant: Plant,
        prior: ArrayLike,
        *,
        predict: Callable[[ca.MX, ca.MX], ca.MX],
        correct: Callable[[ca.MX, ca.MX, ca.MX], ca.MX],
        estimate: Callable[[ca.MX], ca.MX],
        screen: Screen = lambda belief, _y, present: (belief, present),
    ) -> None:
        middle = [np.mean(entry.bounds) for entry in plant.inputs]
        start = np.concatenate([np.zeros(_HEADER), middle, np.ravel(prior)])
        state = ca.MX.sym("state", len(start))
        y, u_prev = ca.MX.sym("y", len(plant.outputs)), ca.MX.sym("u_prev", len(middle))
        header, held, belief = ca.vertsplit(state, [0, _HEADER, _HEADER + len(middle), len(start)])

        given, present = _finite(u_prev) * header[_STARTED], _finite(y)
        u, measured = choose(given, u_prev, held), choose(present, y, 0 * present)
        belief = choose(header[_STARTED], predict(belief, u), belief)
        belief, accepted = screen(belief, measured, present)
        belief = correct(belief, measured * accepted, accepted)
        sound = ca.norm_1(ca.vertcat(belief, estimate(belief))) < _DIVERGED
        belief = choose(sound, belief, ca.MX(ca.DM(np.ravel(prior))))
        flags = {
            Status.WARMING_UP: 1 - sound,
            Status.MEASUREMENT_MISSING: 1 - present,
            Status.MEASUREMENT_REJECTED: present - accepted,
            Status.INPUT_MISSING: header[_STARTED] - given,
        }
        status = sum(int(bit) * (ca.sum1(raised) > 0) for bit, raised in flags.items())
        following = ca.vertcat(1, header[_RESTARTS] + 1 - sound, status, u, belief)
        outputs = [ca.densify(following), ca.densify(estimate(belief))]
        step = ca.Function("step", [state, y, u_prev], outputs)
        # Subclasses may be frozen.
        vars(self).update(plant=plant, _start=start, _step=step, _stretch=step.mapaccum(_STRETCH))

    @property
    def dt(self) -> float:
        """The sample time."""
        return self.plant.dt

    @property
    def x_names(self) -> tuple[str, ...]:
        """The estimated states."""
        return self.plant.x_names

    @property
    def y_names(self) -> tuple[str, ...]:
        """The measurements that it reads."""
        return self.plant.y_names

    @property
    def u_names(self) -> tuple[str, ...]:
        """The inputs that it reads."""
        return self.plant.u_names

    def initial_state(self) -> Array:
        """Return the state for a cold start."""
        return self._start.copy()

    def step(
        self, state: ArrayLike, y: ArrayLike | None, u_prev: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """Return the estimate and the next state, given `y` now and the input since the last call.

        A cold start ignores `u_prev`. NaN means "not measured".
        """
        before = as_state(state, self._start.size)
        if u_prev is None and not before[_STARTED]:
            u_prev = np.zeros(len(self.u_names))
        signals = as_sample("y", y, self.y_names), as_sample("u_prev", u_prev, self.u_names)
        after, x_hat = _evaluate(self._step, before, *signals)
        self._warn(after[_RESTARTS] - before[_RESTARTS])
        return x_hat, after

    def status(self, state: ArrayLike) -> Status:
        """Return what was amiss in the step that gave `state`. WARMING_UP marks a restart."""
        return Status(int(as_state(state, self._start.size)[_STATUS]))

    def run(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        """Estimate a whole run (samples, channels) or a batch (runs, samples, channels).

        Each starts cold. Row `k` of `u` is the input applied from sample `k` on.
        """
        outputs, inputs, batched = as_series(y, u, self.y_names, self.u_names)
        x_hat, restarts = np.empty((*outputs.shape[:2], len(self.x_names))), 0.0
        for measured, applied, estimates in zip(outputs, inputs, x_hat, strict=True):
            state, done = self._start, 0
            while done < len(measured):
                long = len(measured) - done >= _STRETCH
                function, count = (self._stretch, _STRETCH) if long else (self._step, 1)
                rows = slice(done, done + count)
                states, flat = _evaluate(function, state, measured[rows], applied[rows])
                state, estimates[rows] = states[-len(state) :], flat.reshape(count, -1)
                done += count
            restarts += state[_RESTARTS]
        self._warn(restarts)
        return x_hat if batched else x_hat[0]

    def _belief(self, state: ArrayLike) -> Array:
        return as_state(state, self._start.size)[_HEADER + len(self.u_names) :]

    def _warn(self, restarts: float) -> None:
        if restarts:
            warnings.warn(
                f"The {type(self).__name__} diverged {restarts:.0f} time(s) and started again from "
                "its first guess. Tune it, give the states bounds, or check the signals' units.",
                NloxWarning,
                stacklevel=3,
            )


def choose(condition: ca.MX, then: ca.MX, otherwise: ca.MX) -> ca.MX:
    """Return `then` where `condition` holds; a NaN in the other branch does not leak through."""
    return ca.if_else(condition, then, otherwise) if then.numel() else then


def _finite(values: ca.MX) -> ca.MX:
    # CasADi would simplify `values == values` away.
    return ca.fabs(values) < ca.inf


def _evaluate(function: ca.Function, *arguments: Array) -> list[Array]:
    """Call on raw memory: converting to and from CasADi's matrices takes longer than a step."""
    buffer, trigger = function.buffer()
    inputs = [np.array(argument, dtype=np.float64, order="C").ravel() for argument in arguments]
    results = [np.empty(function.nnz_out(index)) for index in range(2)]
    for index, values in enumerate(inputs):
        buffer.set_arg(index, values.data)
    for index, values in enumerate(results):
        buffer.set_res(index, values.data)
    with contextlib.suppress(RuntimeError):
        trigger()
        if not buffer.ret():
            return results
    raise NloxError("The plant's equations could not be evaluated. Check the signals' units.")
