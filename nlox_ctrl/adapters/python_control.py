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


def to_control(observer: Observer | Filter, name: str = "observer") -> Any:
    """Return a discrete-time `control.NonlinearIOSystem`. A state of zeros is a cold start.

    Its inputs are the measurements and then the plant's inputs, under their own names, and its
    outputs are `<state>_hat`. It delays the plant's inputs itself, so the estimate depends
    directly on the measurements alone, and feeding it back makes no algebraic loop. In a name,
    anything but a letter, a digit or an underscore becomes an underscore.
    """
    if not isinstance(observer, Observer | Filter):
        raise NloxError(
            "to_control needs a learned observer, an EKF, a UKF or an MHE; "
            f"got {type(observer).__name__}. Open a file with nc.load."
        )
    control = require("control", "to_control", "control")
    inputs = [_label(signal) for signal in observer.y_names + observer.u_names]
    outputs = [f"{_label(signal)}_hat" for signal in observer.x_names]
    check_names("the system's inputs and outputs", inputs + outputs)
    size, measured = observer.initial_state().size, len(observer.y_names)

    def step(state: Array, signals: Array) -> tuple[Array, Array]:
        return observer.step(state[:size], signals[:measured], state[size:])

    return control.nlsys(
        lambda _t, state, signals, _p: np.concatenate(
            [step(state, signals)[1], signals[measured:]]
        ),
        lambda _t, state, signals, _p: step(state, signals)[0],
        inputs=inputs,
        outputs=outputs,
        states=size + len(observer.u_names),
        dt=observer.dt,
        name=name,
    )


def _label(name: str) -> str:
    """python-control reads dots, brackets and signs in a name as its own syntax."""
    return re.sub(r"\W", "_", name)
