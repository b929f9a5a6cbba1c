"""The one driver of every model-based estimator: cold starts, gaps, restarts and whole runs."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array, as_sample, as_series, as_state
from nlox_ctrl.core.errors import NloxWarning
from nlox_ctrl.estimator import Status
from nlox_ctrl.filters.calling import Caller
from nlox_ctrl.observer.playing import Pair, Rows, each_run, first_inputs

# Whole runs go through CasADi in stretches, whose intermediate states stay small in memory.
_STRETCH = 50
_DIVERGED = 1e100
# A state is damaged when an entry is this many times the largest of a cold start.
_DAMAGED, _LARGE_FLOAT = 1e12, 1e30
# The estimator's state begins with these entries; the held input and the belief follow.
_STARTED, _RESTARTS, _STATUS, _HEADER = range(4)

Screen = Callable[[ca.MX, ca.MX, ca.MX], tuple[ca.MX, ca.MX]]


class Step:
    """The function (state, y, u_prev) -> (next state, results), and a stretch of its calls."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self.once, self.stretch = Caller(function), Caller(function.mapaccum(_STRETCH))
        self.width: int = function.numel_out(1)

    def play(self, state: Array, *signals: Array) -> tuple[Array, Array]:
        """Return the results for each row of the signals, and the last state."""
        results, done = np.empty((len(signals[0]), self.width)), 0
        while done < len(results):
            long = len(results) - done >= _STRETCH
            function, count = (self.stretch, _STRETCH) if long else (self.once, 1)
            rows = slice(done, done + count)
            states, flat = function(state, *(signal[rows] for signal in signals))
            state, results[rows] = states[-len(state) :], flat.reshape(count, -1)
            done += count
        return results, state


class RecursiveEstimator:
    """An estimator that carries a belief, a flat vector, from sample to sample.

    Args:
        usual_inputs: What a missing input is taken to be, until it has had a value.
        prior: The belief before the first measurement.
        predict: (belief, u) -> the belief one sample later.
        correct: (belief, y, present) -> the belief given `y`, which is 0 where `present` is 0.
        estimate: belief -> x_hat.
        screen: (belief, y, present) -> the belief, and which measurements to use.

    A subclass has a `plant`, which gives the names and the sample time. A missing input holds its
    last value. A belief that is no longer finite starts again from the prior, with a warning.
    So does a damaged state.
    """

    plant: Any
    _start: Array
    _step: Step

    def __init__(
        self,
        usual_inputs: ArrayLike,
        prior: ArrayLike,
        *,
        predict: Callable[[ca.MX, ca.MX], ca.MX],
        correct: Callable[[ca.MX, ca.MX, ca.MX], ca.MX],
        estimate: Callable[[ca.MX], ca.MX],
        screen: Screen = lambda belief, _y, present: (belief, present),
    ) -> None:
        usual = np.ravel(usual_inputs)
        start = np.concatenate([np.zeros(_HEADER), usual, np.ravel(prior)])
        state = ca.MX.sym("state", len(start))
        y, u_prev = ca.MX.sym("y", len(self.y_names)), ca.MX.sym("u_prev", len(usual))
        limit = damage_limit(start)
        intact = ca.sum1(ca.fabs(state) < limit) > len(start) - 0.5
        restarts = choose(ca.fabs(state[_RESTARTS]) < limit, state[_RESTARTS], ca.MX(0))
        kept = choose(intact, state, ca.MX(ca.DM(start)))
        header, held, belief = ca.vertsplit(kept, [0, _HEADER, _HEADER + len(usual), len(start)])

        given, present = finite(u_prev) * header[_STARTED], finite(y)
        u, measured = choose(given, u_prev, held), choose(present, y, 0 * present)
        belief = choose(header[_STARTED], predict(belief, u), belief)
        belief, accepted = screen(belief, measured, present)
        belief = correct(belief, measured * accepted, accepted)
        sound = ca.norm_1(ca.vertcat(belief, estimate(belief))) < _DIVERGED
        belief = choose(sound, belief, ca.MX(ca.DM(np.ravel(prior))))
        flags = {
            Status.WARMING_UP: 1 - sound * intact,
            Status.RESTARTED: 1 - intact,
            Status.MEASUREMENT_MISSING: 1 - present,
            Status.MEASUREMENT_REJECTED: present - accepted,
            Status.INPUT_MISSING: header[_STARTED] - given,
        }
        status = sum(int(bit) * (ca.sum1(raised) > 0) for bit, raised in flags.items())
        following = ca.vertcat(1, restarts + 1 - sound * intact, status, u, belief)
        outputs = [ca.densify(following), ca.densify(estimate(belief))]
        step = ca.Function("step", [state, y, u_prev], outputs)
        # Subclasses may be frozen.
        vars(self).update(_start=start, _step=Step(step))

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
        return self._step_with(self._step, self._as_state(state), y, u_prev)

    def status(self, state: ArrayLike) -> Status:
        """Return what was amiss in the step that gave `state`. WARMING_UP marks a restart."""
        return Status(int(self._as_state(state)[_STATUS]))

    def run(self, y: Rows, u: Rows = None, *, state: Rows = None, u_prev: Rows = None) -> Any:
        """Estimate a whole run (samples, channels) or a batch (runs, samples, channels).

        Each starts cold. Row `k` of `u` is the input applied from sample `k` on. Given a `state`,
        and `u_prev` as for `step`, it goes on from there and returns the last state as well.
        """
        out, last = self._run_with(self._step, y, u, (state, u_prev))
        return out if state is None else (out, last)

    def _step_with(
        self, step: Step, before: Array, y: ArrayLike | None, u_prev: ArrayLike | None
    ) -> tuple[Array, Array]:
        if u_prev is None and not before[_STARTED]:
            u_prev = np.zeros(len(self.u_names))
        signals = as_sample("y", y, self.y_names), as_sample("u_prev", u_prev, self.u_names)
        after, results = step.once(before, *signals)
        # A damaged state has its own flag, and its count may be anything.
        if not int(after[_STATUS]) & Status.RESTARTED.value:
            self._warn(after[_RESTARTS] - before[_RESTARTS])
        return results, after

    def _run_with(
        self, step: Step, y: Rows, u: Rows, start: Pair, *, finite: bool = True
    ) -> tuple[Array, Array]:
        outputs, inputs, batched = as_series(y, u, self.y_names, self.u_names)
        runs, out = len(outputs), np.empty((*outputs.shape[:2], step.width))
        states = np.tile(self._start, (runs, 1))
        if start[0] is not None:
            given = each_run("state", start[0], runs, batched)
            states[:] = [self._as_state(own, finite=finite) for own in given]
        inputs[:, :1] = first_inputs(self.u_names, start, runs, batched, states[:, _STARTED].any())
        before = states[:, _RESTARTS].sum()
        for measured, applied, results, state in zip(outputs, inputs, out, states, strict=True):
            results[:], state[:] = step.play(state, measured, applied)
        self._warn(states[:, _RESTARTS].sum() - before)
        return (out, states) if batched else (out[0], states[0])

    def _with_status(self, more: Callable[[ca.MX], ca.MX]) -> Step:
        """Return the step whose results are the estimate, `more` of the belief, and the status."""
        arguments = self._step.function.mx_in()
        state, x_hat = self._step.function(*arguments)
        results = ca.vertcat(x_hat, more(state[_HEADER + len(self.u_names) :]), state[_STATUS])
        return Step(ca.Function("assess", arguments, [state, results]))

    def _from_zeros(self, step: Step) -> ca.Function:
        """Return `step` from one column to another, with a state of zeros as a cold start."""
        edges = np.cumsum([0, len(self._start), len(self.y_names), len(self.u_names)]).tolist()
        arguments = ca.MX.sym("arguments", edges[-1])
        state, y, u_prev = ca.vertsplit(arguments, edges)
        state = state + (ca.norm_1(state) == 0) * ca.DM(self._start)
        return ca.Function("filter", [arguments], [ca.vertcat(*step.function(state, y, u_prev))])

    def _as_state(self, state: ArrayLike, *, finite: bool = True) -> Array:
        values = as_state(state, self._start.size, finite=finite)
        # Zeros are a cold start here too, as in an export.
        return values if values[_STARTED] or values.any() else self._start

    def _belief(self, state: ArrayLike) -> Array:
        return self._as_state(state)[_HEADER + len(self.u_names) :]

    def _with_belief(self, state: ArrayLike, belief: Array) -> Array:
        return np.concatenate([self._as_state(state)[: -len(belief)], belief])

    def _warn(self, restarts: float) -> None:
        if restarts > 0:
            warnings.warn(
                f"The {type(self).__name__} diverged {restarts:.0f} time(s) and started again from "
                "its first guess. Tune it, give the states bounds, or check the signals' units.",
                NloxWarning,
                stacklevel=4,
            )


def damage_limit(start: Array) -> float:
    """Return the size at which an entry of a state is damaged, given that of a cold start."""
    size = np.abs(start).max(initial=1.0)
    return float(max(min(_DAMAGED * size, _LARGE_FLOAT), 1e6 * size))


def choose(condition: ca.MX, then: ca.MX, otherwise: ca.MX) -> ca.MX:
    """Return `then` where `condition` holds; a NaN in the other branch does not leak through."""
    return ca.if_else(condition, then, otherwise) if then.numel() else then


def finite(values: ca.MX) -> ca.MX:
    # CasADi would simplify `values == values` away.
    return ca.fabs(values) < ca.inf
