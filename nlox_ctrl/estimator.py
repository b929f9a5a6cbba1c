"""What every estimator, learned or classical, has in common."""

from __future__ import annotations

import enum
from typing import Any, Protocol, runtime_checkable

from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array


@runtime_checkable
class Estimator(Protocol):
    """Anything with these two methods can be compared, or put in a control loop.

    The built-in ones also have `run(y, u)`, `dt`, `x_names`, `y_names` and `u_names`.
    """

    def initial_state(self) -> Any:
        """Return the estimator's own state for a cold start."""

    def step(self, state: Any, y: ArrayLike | None, u_prev: ArrayLike | None) -> tuple[Array, Any]:
        """Return the estimate and the next state, and change nothing.

        `y` is measured now; `u_prev` was applied since the last call. NaN means "not measured".
        """


class Status(enum.IntFlag):
    """The bits of an observer's status, the same in Python and in every export. 0: all is well."""

    WARMING_UP = 1
    MEASUREMENT_MISSING = 2
    MEASUREMENT_REJECTED = 4
    INPUT_MISSING = 8
    SENSOR_STUCK = 16
    OUT_OF_RANGE = 32
    PLANT_CHANGED = 64
    RESTARTED = 128
    INPUT_REJECTED = 256
    NEW_GROUND = 512
    RECOVERING = 1024
    LAB_REJECTED = 2048
    LAB_DRIFT = 4096
