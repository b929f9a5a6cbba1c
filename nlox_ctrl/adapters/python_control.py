"""An observer or a filter as a python-control I/O system."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, require
from nlox_ctrl.core.trajectory import check_names
from nlox_ctrl.filters.filter import Filter
from nlox_ctrl.observer import Observer


def to_control(
    observer: Observer | Filter,
    name: str = "observer",
    *,
    missing: bool = False,
    delay_inputs: bool = True,
) -> Any:
    """Return a discrete-time `control.NonlinearIOSystem`. A state of zeros is a cold start.

    Its inputs are the measurements and then the plant's inputs, under their own names, and its
    outputs are `<state>_hat`. It delays the plant's inputs itself, so the estimate depends
    directly on the measurements alone, and feeding it back makes no algebraic loop. In a name,
    anything but a letter, a digit or an underscore becomes an underscore.

    Args:
        observer: A learned observer or a filter.
        name: The system's name.
        missing: Add an input `<signal>_missing` for each signal, after the others. While it is
            above 0.5, that signal has no value. A NaN cannot say so, as `control.interconnect`
            spreads it to every signal.
        delay_inputs: With False, the inputs are `<input>_prev`, and take the value that acted
            since the last sample, as measured beside the readings. The system adds no delay.

    Examples:
        >>> system = nc.to_control(observer)
    """
    if not isinstance(observer, Observer | Filter):
        raise NloxError(
            "to_control needs a learned observer, an EKF, a UKF or an MHE; "
            f"got {type(observer).__name__}. Open a file with nc.load."
        )
    control = require("control", "to_control", "control")
    inputs = [_label(signal) for signal in observer.y_names]
    inputs += [_label(signal) + "_prev" * (not delay_inputs) for signal in observer.u_names]
    count, measured, size = len(inputs), len(observer.y_names), observer.initial_state().size
    inputs += [f"{signal}_missing" for signal in inputs if missing]
    outputs = [f"{_label(signal)}_hat" for signal in observer.x_names]
    check_names("the system's inputs and outputs", inputs + outputs)

    def step(state: Array, given: Array) -> tuple[Array, Array]:
        signals, u_prev = given[:count], state[size:]
        if missing:
            signals = np.where(given[count:] > 0.5, np.nan, signals)
        y, u = signals[:measured], signals[measured:]
        if not delay_inputs:
            return observer.step(state, y, u)
        # The state holds no NaN either: after the inputs it has a flag for each missing one.
        if missing:
            u_prev = np.where(u_prev[len(u) :] > 0.5, np.nan, u_prev[: len(u)])
            u = np.concatenate([np.nan_to_num(u), np.isnan(u)])
        x_hat, following = observer.step(state[:size], y, u_prev)
        return x_hat, np.concatenate([following, u])

    return control.nlsys(
        lambda _t, state, given, _p: step(state, given)[1],
        lambda _t, state, given, _p: step(state, given)[0],
        inputs=inputs,
        outputs=outputs,
        states=size + delay_inputs * (1 + missing) * len(observer.u_names),
        dt=observer.dt,
        name=name,
    )


def _label(name: str) -> str:
    """python-control reads dots, brackets and signs in a name as its own syntax."""
    return re.sub(r"\W", "_", name)
