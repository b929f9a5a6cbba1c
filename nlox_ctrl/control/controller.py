"""An estimator and an MPC as one pure step, from measurement to input."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.control import recording
from nlox_ctrl.control.deciding import decision_function
from nlox_ctrl.control.feedback import Feedback
from nlox_ctrl.control.mpc import MPC, Move, deferred_interrupt
from nlox_ctrl.control.rehearsal import Rehearsal
from nlox_ctrl.control.step import Outcome, last_input
from nlox_ctrl.core.arrays import Array, as_floats, as_sample
from nlox_ctrl.core.errors import NloxError, whole
from nlox_ctrl.core.signals import Signals
from nlox_ctrl.estimator import Status
from nlox_ctrl.export.estimators import Exported
from nlox_ctrl.filters.calling import Caller
from nlox_ctrl.observer import Assessment
from nlox_ctrl.observer.bands import DEFAULT_LEVEL
from nlox_ctrl.tape.nodes import Tape


@dataclass(frozen=True, eq=False)
class AssessedMove(Move):
    """A move, and the `estimate` behind it, with the estimator's bands and status."""

    estimate: Assessment


class Controller:
    """The whole loop but the plant. It exports with `to_c`, `to_fmu` and `to_casadi`.

    It has no file of its own, because a task holds Python functions: save the estimator, and build
    the controller again from that and the task.

    Args:
        estimator: Whatever `closed_loop` takes. Only an observer or a filter can be exported.
        mpc: Unless its settings name a solver, the embedded one is used, as in the exports.
        back_off: Stay inside the soft limits by the estimator's band at this level, such as 0.9.
        hold_on: Bits of `Status`. While the estimator raises one, the fallback gives the input.

    Attributes:
        mpc: The MPC that it steps.
        y_names: With `u_names`, the signals of the MPC's plant, in the order that `step` takes.
    """

    statuses = Outcome

    def __init__(
        self, estimator: Any, mpc: MPC, *, back_off: float | None = None, hold_on: int = 0
    ) -> None:
        if not isinstance(mpc, MPC):
            raise NloxError(
                f"Controller(estimator, mpc) needs an nc.MPC; got {type(mpc).__name__}."
            )
        if isinstance(estimator, Controller | MPC):
            raise NloxError("Controller(estimator, mpc) needs an observer or a filter first.")
        self._feedback = Feedback(estimator, mpc.plant, mpc, back_off)
        self.estimator, self.back_off = self._feedback.estimator, back_off
        self.hold_on = Status(whole("hold_on, a sum of nc.Status bits,", hold_on, 0, sum(Status)))
        self._assesses = hasattr(self.estimator, "assess_step")
        if hold_on and not self._assesses:
            raise NloxError(
                "hold_on needs an estimator that has a status: an observer or a filter."
            )
        if mpc.settings.solver is None:
            mpc = MPC(mpc.plant, mpc.task, replace(mpc.settings, solver="embedded"))
        self.mpc, self.dt = mpc, mpc.plant.dt
        self.y_names, self.u_names = mpc.plant.y_names, mpc.plant.u_names
        self._decide = Caller(decision_function(mpc, self._feedback, self.hold_on))
        self._size, self._flat = len(mpc.initial_state()), hasattr(self.estimator, "record")

    def initial_state(self) -> Any:
        """Return the state for a cold start."""
        return self._joined(self.mpc.initial_state(), self.estimator.initial_state())

    def step(
        self,
        state: Any,
        y: ArrayLike | None,
        u_prev: ArrayLike | None = None,
        setpoints: Mapping[str, ArrayLike] | None = None,
        *,
        forecast: Mapping[str, ArrayLike] | None = None,
        lab: Any = None,
        lab_age: Any = None,
    ) -> tuple[AssessedMove, Any]:
        """Return the move for the readings `y` and the next state, and change nothing.

        `u_prev` is the input that was really applied. The move starts from it, so a loop that
        was run by hand is taken over with no bump. Where it is None or NaN, the last move counts.
        `setpoints` and `forecast` are those of `MPC.step`, and `lab` and `lab_age` the observer's.
        """
        mpc, (planned, seen) = self.mpc, self._parts(state)
        readings, applied = as_sample("y", y, self.y_names), mpc._applied(u_prev)
        ahead = self._ahead(setpoints, forecast, applied, cold=not planned.any())
        labs = {k: v for k, v in {"lab": lab, "lab_age": lab_age}.items() if v is not None}
        if labs and getattr(self.estimator, "lab_delay", None) is None:
            raise NloxError("lab needs an observer that was trained with lab_delay.")
        filled = np.where(
            np.isfinite(applied), applied, last_input(planned, mpc._actuators.initial)
        )
        filled[mpc._actuators.known] = applied[mpc._actuators.known]
        found, seen = self._feedback.assess(seen, readings, filled, fully=self._assesses, **labs)
        assessed = (found.x_hat, found.lower, found.upper, np.array(found.status))
        with deferred_interrupt():
            u, planned, status, plan = self._decide(planned, *assessed, readings, applied, *ahead)
        move = AssessedMove(u, Outcome(int(status[0])), plan.reshape(-1, len(u)), found)
        return move, self._joined(planned, seen)

    def __repr__(self) -> str:
        return f"Controller({self.estimator!r}, {self.mpc!r})"

    # What follows is the package's own interface to the exports, and no promise to users.
    @cached_property
    def signals(self) -> Signals:
        return recording.signals(self.mpc, self._feedback)

    def record(self, level: float = DEFAULT_LEVEL, *, plain: bool = False) -> Tape:
        if plain or level != DEFAULT_LEVEL:
            raise NloxError(
                "A controller's export has no variant and no level. Leave them out; the level of "
                "its back-off is nc.Controller's back_off."
            )
        return recording.record(self.mpc, self._feedback, self._decide.function, self.signals)

    def _policy_maker(self, plant: Any) -> NoReturn:
        raise NloxError(
            "nc.simulate takes feedback from the true state, so pass this controller's `mpc`. For "
            "runs through its estimator, use nc.closed_loop(plant, controller).run."
        )

    def check_embeddable(self) -> None:
        recording.check_embeddable(self.mpc, self._decide.function)

    def probe(self, runs: int, samples: int, *, faults: bool) -> tuple[Array, ...]:
        return tuple(np.stack([table[:samples]] * runs) for table in self._rehearsal.signals)

    def close_loop(self, what: str, export: Exported, double: bool) -> float:
        return self._rehearsal.difference(what, export)

    @cached_property
    def _rehearsal(self) -> Rehearsal:
        mpc, optimal = self.mpc, None
        if mpc.settings.solver == "embedded":
            exact = MPC(mpc.plant, mpc.task, replace(mpc.settings, solver="ipopt"))
            optimal = Controller(
                self.estimator, exact, back_off=self.back_off, hold_on=self.hold_on
            )
        return Rehearsal(self, optimal)

    def _ahead(self, setpoints: Any, forecast: Any, applied: Array, cold: bool) -> list[Array]:
        """Return the set-points, their preview and the forecast, as an export takes them."""
        mpc = self.mpc
        series = mpc._padded(mpc._setpoints(setpoints)).T
        coming = mpc._padded(mpc._forecast(forecast, applied, cold)).T
        return [series[0], series[1:].ravel(), coming.ravel()]

    def _joined(self, planned: Array, seen: Any) -> Any:
        """Return one array, as in an export. Another estimator's state may be any object."""
        return np.concatenate([planned, seen]) if self._flat else (planned, seen)

    def _parts(self, state: Any) -> tuple[Array, Any]:
        if self._flat:
            values = as_floats("state", state).ravel()
            if values.size == self._size + len(self.estimator.initial_state()):
                return values[: self._size], values[self._size :]
        elif isinstance(state, tuple) and len(state) == 2 and np.shape(state[0]) == (self._size,):
            return as_floats("state", state[0]), state[1]
        raise NloxError("state must be what this controller's initial_state() or step() returned.")
