"""Nonlinear model predictive control, with a fallback for when it cannot solve."""

from __future__ import annotations

import contextlib
import functools
import signal
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.control.costs import error_scales
from nlox_ctrl.control.inputs import Actuators
from nlox_ctrl.control.law import ControlLaw, Move, Outcome, by_name, finite_series
from nlox_ctrl.control.problem import MPCSettings, Problem
from nlox_ctrl.control.step import step_functions
from nlox_ctrl.control.task import Task, setpoint_ranges, setpoint_steps
from nlox_ctrl.control.wiring import Wiring
from nlox_ctrl.core.arrays import Array, as_floats, as_sample
from nlox_ctrl.core.errors import NloxError, positive
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.simulation import PolicyMaker


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    frames = []
    signal.signal(signal.SIGINT, lambda _, frame: frames.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if frames:
            handler(signal.SIGINT, frames[0])


class MPC(ControlLaw):
    """A controller for `task` that predicts with `plant` at its nominal parameters.

    When the estimate is not finite or a solve fails, the status says so. The MPC then follows its
    last good plan, and holds that plan's last input. Every input that it returns obeys the hard
    limits. An input that starts outside the task's limits returns as fast as its rate limit allows.

    Attributes:
        function: `step` as a `casadi.Function` of column vectors, from (state, x_hat, u_prev,
            setpoints, margins) to (u, next_state, status, plan). Set-points and margins are in
            the order of `task.setpoints` and `task.limits`. It holds each known input at its
            value in `u_prev`.
        preview_function: The same with a column of `setpoints` for each sample of the horizon, and
            two more arguments: the `forecast` in that form, and `y`. NaN in these is "not given".
        tuning_names: The entries of `tuning`, which is the last argument of both if the MPC is
            tunable. NaN in it stands for the task's own value.

    Examples:
        >>> loop = nc.closed_loop(plant, nc.MPC(plant, task), observer)
    """

    def __init__(self, plant: Plant, task: Task, settings: MPCSettings | None = None) -> None:
        settings = MPCSettings() if settings is None else settings
        for value, kind in ((plant, Plant), (task, Task), (settings, MPCSettings)):
            if not isinstance(value, kind):
                raise NloxError(
                    f"MPC(plant, task, settings) got {type(value).__name__} where it needs an "
                    f"nc.{kind.__name__}."
                )
        super().__init__(plant, task)
        problem = Problem(plant, task, settings)
        self.settings, self._tuning = problem.settings, problem.tuning
        self.function, self.preview_function = step_functions(problem)
        self._samples, self.tuning_names = problem.timeline.samples, tuple(problem.tuning.names)

    def initial_state(self) -> Array:
        """Return the controller's own state for a cold start: all zeros."""
        return np.zeros(self.function.numel_in("state"))

    def step(
        self,
        state: ArrayLike,
        x_hat: ArrayLike,
        u_prev: ArrayLike | None = None,
        setpoints: Mapping[str, ArrayLike] | None = None,
        *,
        margins: Mapping[str, float] | None = None,
        forecast: Mapping[str, ArrayLike] | None = None,
        y: ArrayLike | None = None,
        tuning: Mapping[str, Any] | None = None,
    ) -> tuple[Move, Array]:
        """Return the move for the estimate `x_hat` and the next state, and change nothing.

        Args:
            state: From `initial_state` or the last step.
            x_hat: The estimate of the plant's states, in order.
            u_prev: The input that was really applied; by default, the last one returned.
            setpoints: By name. One that has a single level in the task may be left out. A list
                is a preview: the set-point now and at the next samples. Its last value is held.
            margins: How far to stay inside the soft limits, by name.
            forecast: The known inputs by name: the present value, or a list as for a set-point.
                One that is left out stays at its value in `u_prev`.
            y: The readings now. Offset-free control corrects the model's outputs by them.
            tuning: Other values for this step, if the settings say `tunable`. Its keys are the
                task's `move_weight`, `scales`, `limits`, `input_limits` and `rate_limits`, and
                `parameters`, as in `{"limits": {"T": (300, 340)}}`.
        """
        memory = as_floats("state", state).ravel()
        if memory.size != self.function.numel_in("state") or not np.isfinite(memory).all():
            raise NloxError("state must be what this MPC's initial_state() or step() returned.")
        applied = self._applied(u_prev)
        preview = self._setpoints(setpoints)
        coming = self._forecast(forecast, applied, cold=not memory.any())
        y_names = self.plant.y_names
        readings = (
            np.full(len(y_names), np.nan) if y is None else as_sample("y", y, y_names, self._units)
        )
        given = (memory, as_sample("x_hat", x_hat, self.plant.x_names, self._units), applied)
        ahead = self._padded(preview), self._margins(margins), self._padded(coming)
        tuned = [self._tuning.vector(tuning)] * bool(self.tuning_names)
        with deferred_interrupt():
            u, following, status, plan = self.preview_function(*given, *ahead, readings, *tuned)
        move = Move(u.full().ravel(), Outcome(int(status)), plan.full().T)
        return move, following.full().ravel()

    def _forecast(self, given: Any, applied: Array, cold: bool) -> list[Array]:
        if isinstance(given, Mapping):
            for name in set(given) & set(self.plant.u_names) - set(self._known):
                raise NloxError(
                    f"{name!r} is a manipulated input, so it has no forecast. If it is not ours to "
                    "set, give its nc.Input manipulated=False."
                )
        named = by_name("forecast", given, dict.fromkeys(self._known))
        stated = {*named, *self.task.initial_inputs, *self.task.known_inputs}
        for name in self._known if cold else ():
            if name not in stated and not np.isfinite(applied[self.plant.u_names.index(name)]):
                raise NloxError(
                    f"The MPC has no value yet for the known input {name!r}. Pass it in u_prev, or "
                    f"as forecast={{{name!r}: value}}."
                )
        return [
            finite_series(f"The forecast of {name!r}", named[name])
            if name in named
            else np.array([np.nan])
            for name in self._known
        ]

    def _padded(self, rows: list[Array]) -> Array:
        """Return each series with a value for each sample of the horizon."""
        padded = [np.take(row, np.arange(self._samples), mode="clip") for row in rows]
        return np.reshape(padded, (len(rows), self._samples))

    def _policy_maker(self, plant: Plant) -> PolicyMaker:
        """Serve as the controller of `nc.simulate`."""
        return functools.partial(MPCPolicy, self, plant, Wiring(plant, self.plant, self.task))

    def _margins(self, given: Mapping[str, float] | None) -> Array:
        limits = self.task.limits
        margins = dict.fromkeys(limits, 0.0) | by_name("margins", given, limits)
        return np.array([positive(f"margins[{k!r}]", v, or_zero=True) for k, v in margins.items()])

    def __repr__(self) -> str:
        return f"MPC({self.plant.name!r}, setpoints={list(self.task.setpoints)}, {self.settings})"


# Without dither the inputs would be a function of the state, which an observer would learn to read.
_DITHER = 0.1


class MPCPolicy:
    """One run's controller, with feedback from the true state."""

    def __init__(
        self, mpc: MPC, plant: Plant, wiring: Wiring, rng: np.random.Generator, drawn: Array
    ) -> None:
        self._mpc, self._wiring, self._state = mpc, wiring, mpc.initial_state()
        self._actuators: Actuators = wiring.actuators
        self._drawn = drawn[:, wiring.to_model]
        self._truth, self._outputs = wiring.truth(), len(plant.outputs)
        ranges = setpoint_ranges(mpc.task, error_scales(mpc.plant, mpc.task))
        self._setpoints = {k: setpoint_steps(rng, len(drawn), *v) for k, v in ranges.items()}
        self._u = self._actuators.initial.copy()
        self._u[self._actuators.known] = self._drawn[0, self._actuators.known]
        self.first_inputs = self._u[wiring.to_plant]
        middle = [np.mean(entry.bounds) for entry in mpc.plant.inputs]
        self._dither = _DITHER * (self._drawn - middle)
        self._dither[:, self._actuators.known] = 0

    def __call__(self, k: int, x: Array, y: Array, p: Array) -> Array:
        mpc, limits = self._mpc, self._actuators
        x_hat = np.r_[x, p, np.zeros(len(self._u) + self._outputs)][self._truth]
        move, self._state = mpc.step(
            self._state,
            x_hat,
            self._u,
            {name: levels[k] for name, levels in self._setpoints.items()},
            forecast={mpc.plant.u_names[i]: self._drawn[k, i] for i in limits.known},
            y=self._wiring.readings(y),
        )
        low = np.maximum(limits.low, self._u - limits.rate)
        high = np.minimum(limits.high, self._u + limits.rate)
        self._u = np.clip(move.u + self._dither[k], low, high)
        return self._u[self._wiring.to_plant]
