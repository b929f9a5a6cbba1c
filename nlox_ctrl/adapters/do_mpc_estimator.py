"""An estimator for do-mpc's loop."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from nlox_ctrl.adapters.do_mpc_model import Signals
from nlox_ctrl.errors import NloxError
from nlox_ctrl.export import as_estimator
from nlox_ctrl.matching import places
from nlox_ctrl.shapes import Array, as_sample

_READS = "The estimator reads"


class DoMpcEstimator:
    """Keeps an estimator's state between calls of `make_step`, as do-mpc's estimators do."""

    # Assigning `x0`, as do-mpc's scripts do, must fail and not be ignored.
    __slots__ = ("_estimator", "_state", "_wiring")

    def __init__(self, estimator: Any, wiring: _Wiring | None) -> None:
        self._estimator, self._wiring = estimator, wiring
        self.reset()

    def reset(self) -> None:
        """Make the next call a cold start."""
        self._state = self._estimator.initial_state()

    def make_step(self, y_next: ArrayLike | None, u_prev: ArrayLike | None = None) -> Array:
        """Return the estimate as a column, given `y_next = simulator.make_step(u_prev)`."""
        if self._wiring is not None:
            y_next, u_prev = self._wiring.signals(y_next, u_prev)
        x_hat, self._state = self._estimator.step(self._state, y_next, u_prev)
        return (x_hat if self._wiring is None else x_hat[self._wiring.x]).reshape(-1, 1)


class _Wiring:
    """Matches a do-mpc model's signals with an estimator's, by name."""

    def __init__(self, estimator: Any, model: Any) -> None:
        if not hasattr(estimator, "x_names"):
            raise NloxError(
                "This estimator has no signal names to match with the model's. Leave the model "
                "out, and pass the signals in the estimator's own order."
            )
        signals = Signals(model)
        self._y_names = signals.y
        self._u_names = signals.u + [name for name in signals.tvp if name in estimator.u_names]
        self.x = places(signals.x, estimator.x_names, "The model needs", "state of the estimator")
        self._y = places(estimator.y_names, self._y_names, _READS, "measurement of the model")
        self._u = places(estimator.u_names, self._u_names, _READS, "input of the model")
        echoes = [signals.echoes.get(name) for name in estimator.u_names]
        self._echoes = [signals.y.index(echo) for echo in echoes if echo]

    def signals(self, y_next: ArrayLike | None, u_prev: ArrayLike | None) -> tuple[Array, Any]:
        y = as_sample("y_next", y_next, self._y_names)
        if u_prev is not None:
            return y[self._y], as_sample("u_prev", u_prev, self._u_names)[self._u]
        return y[self._y], y[self._echoes] if len(self._echoes) == len(self._u) else None


def to_do_mpc(estimator: Any, model: Any = None) -> DoMpcEstimator:
    """Return an object with do-mpc's `x0 = make_step(y_next, u0)`, and `reset()`.

    Args:
        estimator: Any estimator, or an export or its file.
        model: The loop's `do_mpc.model.Model`. With it, signals are matched by name, and
            `make_step(y_next)` is enough if the model measures its inputs, as for do-mpc's MHE.
            Without it, they are taken in the estimator's own order.
    """
    estimator = as_estimator(estimator)
    return DoMpcEstimator(estimator, None if model is None else _Wiring(estimator, model))
