"""The cost of all the time after the horizon, from Riccati's equation at each set-point.

Near a steady state, let ξ be how far the states and the last inputs are from it. The best cost from
there on is ξᵀ P ξ. The steady state moves with the set-point and with any disturbance, so ξ is
found from what is 0 at all of them: the states' rates, and the errors from the set-points.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares

from nlox_ctrl.core.arrays import Array

# The horizon is long enough by itself if its linearised loop costs at most this times the best.
_AS_GOOD = 1.05
# So many intervals stand for all time.
_FOREVER = 2000
_STEADY = 1e-6


class Regulation(NamedTuple):
    """A task in scaled states and manipulated inputs.

    Attributes:
        residuals: From (states and inputs, set-points) to each state's change in an interval, at
            its present rate, and then each error in its scale.
        discrete: Whether that rate is a step. Then an interval is `stride` of them.
        move_weight: The cost of an input's move of 1 from one interval to the next.
    """

    residuals: ca.Function
    states: int
    discrete: bool
    stride: int
    horizon: int
    move_weight: float


def riccati_weights(
    task: Regulation, setpoints: Array, start: Array, widths: Array
) -> Array | None:
    """Return W, so that rᵀ W r is the cost after the horizon for the residuals r.

    It is None where there is no need of it, and where the set-points cannot be held. The search for
    a steady state begins at `start`, with each input from 0 to its width.
    """
    if (jacobian := _at_steady_state(task, setpoints, start, widths)) is None:
        return None
    size, count = jacobian.shape[1], len(widths)
    rates = np.vstack([jacobian[: task.states], np.zeros((count, size))])
    if task.discrete:
        step = np.linalg.matrix_power(np.eye(size) + rates / task.stride, task.stride)
    else:
        step = expm(rates)
    errors, moves = jacobian[task.states :], step[:, task.states :]
    stage, effort = errors.T @ errors, max(task.move_weight, 1e-9) * np.eye(count)

    def cost_under(gain: Array, later: Array) -> Array:
        loop = step - moves @ gain
        return np.asarray(gain.T @ effort @ gain + loop.T @ (stage + later) @ loop)

    def best_gain(later: Array) -> Array:
        reach = moves.T @ (stage + later)
        return np.linalg.lstsq(effort + reach @ moves, reach @ step, rcond=None)[0]

    best, gains, traces = np.zeros((size, size)), list[Array](), [0.0]
    while len(gains) < _FOREVER and traces[-1] < 1e30:
        gains.append(best_gain(best))
        traces.append((best := cost_under(gains[-1], best)).trace())
        if 0 < traces[-1] < (1 + 1e-9) * traces[(len(traces) - 1) // 2]:
            break
    # An error that no input can remove makes the cost grow without end.
    if not traces[-1] < 1.01 * traces[len(traces) // 2]:
        return None
    own, own_gain = np.zeros((size, size)), gains[: task.horizon][-1]
    for _ in range(_FOREVER):
        if (own := cost_under(own_gain, own)).trace() > _AS_GOOD * traces[-1]:
            inverse = np.linalg.pinv(jacobian, rcond=1e-9)
            return np.asarray(inverse.T @ best @ inverse)
    return None


def _at_steady_state(
    task: Regulation, setpoints: Array, start: Array, widths: Array
) -> Array | None:
    """Return the residuals' Jacobian where they are 0, or None if no such place is found."""
    both = ca.MX.sym("both", len(start))
    residuals = task.residuals(both, setpoints)
    value, slope = (
        ca.Function("f", [both], [e]) for e in (residuals, ca.jacobian(residuals, both))
    )
    free = np.full(task.states, np.inf)
    try:
        found = least_squares(
            lambda at: value(at).full().ravel(),
            start,
            lambda at: slope(at).full(),
            bounds=(np.r_[-free, 0 * widths], np.r_[free, widths + 1e-9]),
            x_scale="jac",
            gtol=1e-14,
            max_nfev=100,
        )
    except (ValueError, RuntimeError):
        # The equations have no value at the start, or no slope on the way.
        return None
    return found.jac if np.abs(found.fun).max() < _STEADY else None
