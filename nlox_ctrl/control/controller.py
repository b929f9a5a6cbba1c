"""An estimator and an MPC as one pure step, from measurement to input, and its file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.assessment import Assessment
from nlox_ctrl.blocks.block import DEFAULT_LEVEL
from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.control.costs import traced_cost
from nlox_ctrl.control.feedback import ASSESSED, Feedback, check_embeddable
from nlox_ctrl.control.law import ControlLaw, Move, Outcome
from nlox_ctrl.control.loop import LoopCheck
from nlox_ctrl.control.mpc import MPC, deferred_interrupt
from nlox_ctrl.control.problem import MPCSettings
from nlox_ctrl.control.task import Task
from nlox_ctrl.core import archive
from nlox_ctrl.core.arrays import Array, as_floats, as_sample
from nlox_ctrl.core.errors import NloxError, whole
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.signals import Channels, Signals, Status
from nlox_ctrl.estimator import BlockEstimator, Driver
from nlox_ctrl.export.estimators import Exported
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.roots import with_plain_tables
from nlox_ctrl.plants.storage import StoredPlant
from nlox_ctrl.tape.program import Interpreter, Program
from nlox_ctrl.tape.recorder import Tape
from nlox_ctrl.tape.symbolic import Equations, Unsupported, tabulate

_COSTS = "economic_cost", "terminal_cost"


@dataclass(frozen=True, eq=False)
class AssessedMove(Move):
    """A move, and the `estimate` behind it, with the estimator's bands and status."""

    estimate: Assessment


class Controller(Driver):
    """An estimator and an MPC in one step. It exports with `to_c`, `to_fmu` and `to_casadi`.

    `train_controller` gives one that has no solver, and exports to ONNX too.

    Args:
        estimator: Whatever `closed_loop` takes. Only a built-in one can be saved or exported.
        mpc: Unless its settings name a solver, the embedded one is used, as in the exports.
        back_off: Stay inside the soft limits by the estimator's band at this level, such as 0.9.
        hold_on: Bits of `Status`. While the estimator raises one, the fallback gives the input.

    Attributes:
        mpc: The MPC that it steps; None in a learned controller.
        y_names: With `u_names`, the signals of the MPC's plant, in the order that `step` takes.

    Examples:
        >>> controller = nc.Controller(observer, nc.MPC(plant, task))
        >>> move, state = controller.step(controller.initial_state(), [0.06], [0.4], {"x2": 0.05})
    """

    statuses = Outcome
    mpc: MPC
    _law: ControlLaw

    def __init__(
        self, estimator: Any, mpc: MPC, *, back_off: float | None = None, hold_on: int = 0
    ) -> None:
        if not isinstance(mpc, MPC):
            raise NloxError(
                f"Controller(estimator, mpc) needs an nc.MPC; got {type(mpc).__name__}."
            )
        if isinstance(estimator, Controller | MPC):
            raise NloxError("Controller(estimator, mpc) needs an observer or a filter first.")
        if mpc.settings.solver is None:
            mpc = MPC(mpc.plant, mpc.task, replace(mpc.settings, solver="embedded"))
        self._connect(estimator, mpc.plant, mpc, back_off, hold_on)

    @classmethod
    def _around(cls, plant: Plant, estimator: Any, mpc: MPC, back_off: float | None) -> Controller:
        """Return a controller that reads the sensors of `plant`, and keeps the MPC's solver."""
        controller = cls.__new__(cls)
        controller._connect(estimator, plant, mpc, back_off, 0)
        return controller

    def _connect(
        self, estimator: Any, plant: Plant, mpc: MPC, back_off: float | None, hold_on: int
    ) -> None:
        self._feedback = Feedback(estimator, plant, mpc, back_off)
        self.estimator, self.back_off = self._feedback.estimator, back_off
        self.hold_on = Status(whole("hold_on, a sum of nc.Status bits,", hold_on, 0, sum(Status)))
        if hold_on and not hasattr(self.estimator, "assess_step"):
            raise NloxError(
                "hold_on needs an estimator that has a status: an observer or a filter."
            )
        self.mpc = self._law = mpc
        self.dt, self._model_states = mpc.plant.dt, self._feedback.x
        self._sensors = [plant.y_names[i] for i in self._feedback.y]
        self.y_names, self.u_names = plant.y_names, mpc.plant.u_names
        self._tape, self._planned = self._feedback.record(self.hold_on), len(mpc.initial_state())

    def initial_state(self) -> Any:
        """Return the state for a cold start."""
        own = super().initial_state()
        # The state of a user's estimator may be any object.
        return own if self._feedback.on_tape else (own, self.estimator.initial_state())

    def step(
        self,
        state: Any,
        y: ArrayLike | None,
        u_prev: ArrayLike | None = None,
        setpoints: Mapping[str, ArrayLike] | None = None,
        *,
        forecast: Mapping[str, ArrayLike] | None = None,
        tuning: Mapping[str, Any] | None = None,
        lab: Any = None,
        lab_age: Any = None,
        dt: float | None = None,
        age: Any = None,
    ) -> tuple[AssessedMove, Any]:
        """Return the move for the readings `y` and the next state, and change nothing.

        `u_prev` is the input that was really applied. The move starts from it, so a loop that
        was run by hand is taken over with no bump. None or NaN stands for the last move.
        `setpoints`, `forecast` and `tuning` are as in `MPC.step`; the other keywords go to the
        estimator. The plan's samples are always the plant's `dt` apart, whatever `dt` is given.
        """
        state, seen = self._parts(state)
        readings = as_sample("y", y, self.y_names, self._signal_units, self.u_names)
        applied = self.mpc._applied(u_prev)
        further = self._ahead(
            setpoints, forecast, applied, not state[: self._planned].any(), tuning
        )
        if self._feedback.on_tape:
            found, further = None, further | self.estimator._lab_inputs(lab, lab_age)
            further |= self.estimator._timing_inputs(dt, age)
        elif dt is not None or age is not None:
            raise NloxError("dt and age need a built-in estimator: an observer or a filter.")
        else:
            found, seen = self._own_step(seen, readings, state, applied, lab=lab, lab_age=lab_age)
            further |= {name: np.ravel(getattr(found, name)) for name in ASSESSED}
        with deferred_interrupt():
            out, state = self._step(self._program, state, readings, applied, False, **further)
        inputs, end = len(applied), 1 + len(applied) * (1 + self.mpc._samples)
        plan = out[inputs + 1 : end].reshape(-1, inputs)
        found = found or self.estimator._assessment(out[end:])
        move = AssessedMove(out[:inputs], Outcome(int(out[inputs])), plan, found)
        return move, state if self._feedback.on_tape else (state, seen)

    def save(self, path: PathLike) -> None:
        """Write a `.nlox` file, atomically. Equations and costs are stored as plain data."""
        estimator, law = self._built_in("saved"), self._law
        try:
            plant = StoredPlant.of(law.plant)
            costs: dict[str, Any] = {key: _cost_table(law, key) for key in _COSTS}
        except Unsupported as operation:
            raise NloxError(
                f"This controller cannot be saved: its equations or costs hold {operation}, and a "
                ".nlox file holds plain arithmetic alone. Write that part with CasADi's own "
                "operations."
            ) from None
        stored = self._stored(estimator._stored(), plant, replace(law.task, **costs))
        archive.write(path, stored, estimator.dt, estimator.info, estimator._lab)

    def __repr__(self) -> str:
        return f"Controller({self.estimator!r}, {self.mpc!r})"

    # What follows is the package's own interface to the exports, and no promise to users.

    @cached_property
    def signals(self) -> Signals:
        own, plant = self._built_in("exported").signals, self.mpc.plant
        low, high = np.zeros((2, len(plant.outputs)))
        low[self._feedback.y], high[self._feedback.y] = own.y.low, own.y.high
        y = Channels.between(plant.y_names, low, high, [entry.unit for entry in plant.outputs])
        return Signals(y, self._feedback.inputs, own.x)

    def record(self, level: float = DEFAULT_LEVEL, *, plain: bool = False) -> Tape:
        if plain or level != DEFAULT_LEVEL:
            raise NloxError(
                "A controller's export has no variant and no level. Leave them out; the level of "
                "its back-off is nc.Controller's back_off."
            )
        # This raises if the estimator cannot be exported.
        self._built_in("exported").record()
        return self._tape.keeping("u", "next_state", "x_hat", "estimator_status", "status")

    def check_embeddable(self) -> None:
        check_embeddable(self.mpc, self._tape)

    def _policy_maker(self, plant: Any) -> Any:
        raise NloxError(
            "nc.simulate takes feedback from the true state, so pass this controller's `mpc`. For "
            "runs through its estimator, use nc.closed_loop(plant, controller).run."
        )

    def probe(self, runs: int, samples: int, *, faults: bool) -> tuple[Array, ...]:
        # A task that is shorter than `samples` is repeated.
        tables = (table[np.arange(samples) % len(table)] for table in self._loop_check.signals)
        return tuple(np.stack([table] * runs) for table in tables)

    def close_loop(self, what: str, export: Exported, double: bool) -> float:
        return self._loop_check.difference(what, export)

    @cached_property
    def _loop_check(self) -> LoopCheck:
        mpc, optimal = self.mpc, None
        if mpc.settings.solver == "embedded":
            exact = MPC(mpc.plant, mpc.task, replace(mpc.settings, solver="ipopt"))
            optimal = Controller(
                self.estimator, exact, back_off=self.back_off, hold_on=self.hold_on
            )
        return LoopCheck(self, optimal)

    @cached_property
    def _program(self) -> Program:
        outputs = "u", "next_state", "status", "plan", "estimate"
        return Interpreter(self._tape.keeping(*filter(self._tape.outputs.__contains__, outputs)))

    @property
    def _names(self) -> tuple[Sequence[str], ...]:
        return self.y_names, self.u_names, self._feedback.x_names

    @cached_property
    def _signal_units(self) -> dict[str, str]:
        return self._feedback.plant.units

    def _stored(self, estimator: Any, plant: StoredPlant, task: Task) -> Any:
        settings = self.mpc.settings
        return StoredController(estimator, plant, task, settings, self.back_off, int(self.hold_on))

    def _built_in(self, purpose: str) -> BlockEstimator:
        if not self._feedback.on_tape:
            raise NloxError(
                "This controller runs in Python alone: its estimator is a "
                f"{type(self.estimator).__name__}, and to be {purpose} it needs a learned "
                "observer, an EKF, a UKF or an MHE."
            )
        return self.estimator

    def _ahead(
        self, setpoints: Any, forecast: Any, applied: Array, cold: bool, tuning: Any = None
    ) -> dict[str, Array]:
        """Return the set-points, their preview, the forecast and any tuning, for the tape."""
        mpc = self.mpc
        series = mpc._padded(mpc._setpoints(setpoints)).T
        coming = mpc._padded(mpc._forecast(forecast, applied, cold)).T
        rows = {"setpoints": series[0], "preview": series[1:].ravel(), "forecast": coming.ravel()}
        return rows | ({"tuning": tuned} if len(tuned := mpc._tuning.vector(tuning)) else {})

    def _parts(self, state: Any) -> tuple[Array, Any]:
        """Split `state` into the tape's state and the state of a user's estimator, if any."""
        is_pair = isinstance(state, tuple) and len(state) == 2 and not self._feedback.on_tape
        own, seen = state if is_pair else (state, None)
        if is_pair or self._feedback.on_tape:
            own = as_floats("state", own).ravel()
            if own.size == self._program.state_size:
                return own, seen
        raise NloxError("state must be what this controller's initial_state() or step() returned.")

    def _own_step(
        self, state: Any, y: Array, planned: Array, applied: Array, **lab: Any
    ) -> tuple[Assessment, Any]:
        """Step a user's estimator, or an export. With no `assess_step` it has no band or status."""
        estimator, feedback = self.estimator, self._feedback
        lab = {key: value for key, value in lab.items() if value is not None}
        if lab and getattr(estimator, "lab_delay", None) is None:
            raise NloxError("lab needs an estimator that was given a lab_delay.")
        given = state, y[feedback.y], feedback.applied(ARRAYS, planned, applied)[feedback.u]
        if hasattr(estimator, "assess_step"):
            return estimator.assess_step(*given, level=feedback.level, **lab)
        x_hat, state = estimator.step(*given, **lab)
        x_hat = as_sample("The estimate", x_hat, feedback.x_names)
        anywhere = np.full(len(x_hat), np.inf)
        return Assessment(x_hat, -anywhere, anywhere, 0), state


@dataclass(frozen=True, eq=False)
class StoredController:
    """A controller as plain data: `estimator` in its stored form, and costs as `Equations`."""

    estimator: Any
    plant: StoredPlant
    task: Task
    settings: MPCSettings
    back_off: float | None
    hold_on: int

    def restore(self, estimator: BlockEstimator) -> Controller:
        """Rebuild the controller. A damaged file can raise any kind of error."""
        mpc = MPC(self.plant.restore(estimator.dt), restored(self.task), self.settings)
        return Controller(estimator, mpc, back_off=self.back_off, hold_on=self.hold_on)


def restored(task: Task) -> Task:
    """Return a stored task, with its costs as functions."""
    tables: dict[str, Any] = {key: getattr(task, key) for key in _COSTS}
    return replace(task, **{k: t.function(k) for k, t in tables.items() if t is not None})


def _cost_table(law: ControlLaw, key: str) -> Equations | None:
    if getattr(law.task, key) is None:
        return None
    return tabulate(with_plain_tables(traced_cost(law.plant, law.task, key)))
