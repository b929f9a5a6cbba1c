"""An estimator and an MPC as one tape: how their signals are matched, and the step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.blocks.block import DEFAULT_LEVEL, check_level
from nlox_ctrl.control.law import Outcome
from nlox_ctrl.control.mpc import MPC
from nlox_ctrl.control.step import last_input
from nlox_ctrl.control.wiring import check_dt, check_units
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.matching import places
from nlox_ctrl.core.signals import ROUTINE, Channels, Status
from nlox_ctrl.estimator import BlockEstimator
from nlox_ctrl.export.estimators import as_estimator
from nlox_ctrl.filters.recursive import finite
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.tape.recorder import Port, Recorder, Routine, Tape, Value

# What the step reads of its estimator.
ASSESSED = "x_hat", "lower", "upper", "status"
_DAMAGED = 1e30
_BAD_READING = Status.MEASUREMENT_REJECTED | Status.SENSOR_STUCK
# C keeps its work on the stack, and a thread may have as little as 1 MB of that.
MAX_WORK, MAX_OPERATIONS = 100_000, 300_000
_SMALLER = (
    "Lower `moves`, `horizon` or `degree` in nc.MPCSettings, drop soft limits, or reduce the "
    "model. The export to CasADi has no such limit."
)


class Feedback:
    """Connects an estimator to a plant's signals, and to the states of the MPC's model.

    With `back_off`, a level such as 0.9, the estimator's bands tighten the soft limits.

    Attributes:
        y: Where the estimator's measurements are among the plant's.
        u: Where its inputs are among the model's.
        x: Where the model's states are among the estimator's.
        limited: Where each limited signal that has a band is among the estimator's states.
        on_tape: Whether the estimator is recorded on the tape. If not, Python steps it first.
    """

    def __init__(self, source: Any, plant: Plant, mpc: MPC, back_off: float | None) -> None:
        self.estimator: Any = as_estimator(source)
        self.on_tape = isinstance(self.estimator, BlockEstimator)
        self.plant, self.mpc, model = plant, mpc, mpc.plant
        check_dt("estimator", getattr(self.estimator, "dt", None), plant)
        check_units("estimator", self.estimator, model, "the MPC's model")
        check_units("estimator", self.estimator, plant, "the plant")
        expected = {"y": plant.y_names, "u": plant.u_names, "x": model.x_names}
        y_names, u_names, self.x_names = (_names(self.estimator, *e) for e in expected.items())
        self.y = places(y_names, plant.y_names, "The estimator reads", "output of the plant")
        self.u = places(u_names, model.u_names, "The estimator reads", "input of the plant")
        self.x = places(model.x_names, self.x_names, "The controller needs", "estimated state")
        self.level, self.limited = back_off or DEFAULT_LEVEL, {}
        if back_off is not None:
            if not getattr(self.estimator, "has_bands", False):
                raise NloxError(
                    "back_off needs an estimator that has error bands: an observer or a filter."
                )
            check_level(back_off)
            limited = [name for name in mpc.task.limits if name in self.x_names]
            if not limited:
                raise NloxError("back_off needs a task with limits on an estimated state.")
            self.limited = {name: self.x_names.index(name) for name in limited}

    @property
    def inputs(self) -> Channels:
        model = self.mpc.plant
        low, high = np.transpose([entry.bounds for entry in model.inputs])
        u = Channels.between(model.u_names, low, high, [entry.unit for entry in model.inputs])
        return replace(u, mean=self.mpc._actuators.initial)

    def record(self, hold_on: Status) -> Tape:
        """Return the step, from (state, y, u_prev, setpoints, preview, forecast) to u.

        Its state is the MPC's and then the estimator's. `estimate` is the estimator's own outputs.
        """
        mpc, actuators, decide = self.mpc, self.mpc._actuators, _decision(self.mpc, self, hold_on)
        ops = Recorder(len(self.plant.outputs), len(mpc.plant.inputs))
        ahead = [ops.input(port) for port in _ports(mpc)]
        planned = ops.memory(len(mpc.initial_state()))
        if self.on_tape:
            y, u_prev = _picked(ops, ops.y, self.y), self.applied(ops, planned, ops.u_prev)
            found = ops.inline(
                self.estimator.tape(self.level), y=y, u_prev=_picked(ops, u_prev, self.u)
            )
        else:
            groups = zip(ASSESSED, [*[self.x_names] * 3, ["status"]], strict=True)
            found = {k: ops.input(Port(k, Channels.between(n, 0, 1), "")) for k, n in groups}
        x_hat, flags = found["x_hat"], found["status"]
        bands = [found[key] if self.limited else x_hat for key in ("lower", "upper")]
        # An output of the model that the plant lacks is never measured.
        sensors = [*self.plant.y_names, ""]
        read = np.array([sensors.index(n if n in sensors else "") for n in mpc.plant.y_names], int)
        y = _picked(
            ops, ops.concat([ops.y, ops.widen(np.nan, int(len(sensors) - 1 in read))]), read
        )

        out = ops.call(decide, ops.concat([planned, x_hat, *bands, flags, y, ops.u_prev, *ahead]))
        widths = [ops.u_prev.width, planned.width, 1, ops.u_prev.width * mpc._samples]
        u, following, status, plan = ops.split(out, widths)
        ops.store(planned, following)

        bits = Channels.between(["status"], 0, sum(Status))
        repeated = ". A known input only repeats its latest value, which goes in u_prev"
        ops.describe(
            Port("u", self.inputs, "To apply from now on" + repeated * bool(actuators.known))
        )
        ops.describe(Port("estimator_status", bits, "The estimator's status bits", whole=True))
        estimate = ops.concat(list(found.values()))
        return ops.finish(
            u=u, x_hat=x_hat, estimator_status=flags, status=status, plan=plan, estimate=estimate
        )

    def applied(self, ops: Any, planned: Any, u_prev: Any) -> Any:
        """Return the estimator's `u_prev`. The last move replaces NaN in a manipulated input."""
        actuators = self.mpc._actuators
        is_known = np.isin(np.arange(len(actuators.initial)), actuators.known).astype(float)
        return ops.select(
            ops.finite(u_prev) + is_known, u_prev, last_input(planned, actuators.initial)
        )


def check_embeddable(mpc: MPC, tape: Tape) -> None:
    """Refuse a controller that C cannot hold."""
    decide = tape.routines[-1].function
    if mpc.settings.solver == "ipopt":
        raise NloxError(
            "IPOPT cannot be written as plain C. Leave `solver` out of nc.MPCSettings, or export "
            "this controller to CasADi."
        )
    if (work := decide.sz_w()) > MAX_WORK:
        raise NloxError(
            f"This controller needs {work:,} numbers on the stack, and C takes up to "
            f"{MAX_WORK:,}. {_SMALLER}"
        )
    scalar = (f for f in decide.find_functions() if f.is_a("SXFunction"))
    if (count := sum(f.n_instructions() for f in scalar)) > MAX_OPERATIONS:
        raise NloxError(
            f"The code of this controller is {count:,} operations, and C takes up to "
            f"{MAX_OPERATIONS:,}. {_SMALLER}"
        )


def _decision(mpc: MPC, feedback: Feedback, hold_on: Status) -> Routine:
    """Return the MPC's part of the step, which gives (u, the MPC's next state, status, plan).

    It takes the MPC's state; the estimator's x_hat, lower, upper and status; and y, u_prev,
    setpoints, preview and forecast. The last two list all their signals for each sample in turn.
    A tunable MPC's `tuning` follows them.
    """
    plant, samples = mpc.plant, mpc._samples
    tracked, known, estimated = len(mpc.task.setpoints), len(mpc._known), len(feedback.x_names)
    sizes = [len(mpc.initial_state()), *[estimated] * 3, 1, len(plant.outputs), len(plant.inputs)]
    sizes += [tracked, tracked * (samples - 1), known * samples, len(mpc.tuning_names)]
    arguments = [ca.MX.sym("v", size) for size in sizes]
    state, x_hat, lower, upper, flags, y, u_prev, setpoints, preview, forecast, tuning = arguments

    half = ca.fmax(upper - x_hat, x_hat - lower)
    margins = [half[feedback.limited[k]] if k in feedback.limited else 0 for k in mpc.task.limits]
    # A spike in a reported input would reach the plan, and stay in it for the dead time.
    low, high = np.transpose([entry.bounds for entry in plant.inputs])
    spiked = _any_of(Status.INPUT_REJECTED, flags) * ((u_prev < low) + (u_prev > high))
    u, following, outcome, plan = mpc.preview_function(
        ca.if_else(ca.mmin(ca.fabs(state) < _DAMAGED), state, 0),
        ca.if_else(_any_of(hold_on, flags), np.nan, x_hat[feedback.x.tolist()]),
        ca.if_else(spiked, np.nan, u_prev),
        _held(ca.reshape(ca.vertcat(setpoints, preview), tracked, samples)),
        ca.vertcat(ca.MX(0, 1), *margins),
        _held(ca.reshape(forecast, known, samples)),
        # A spike must not get into the correction of a steady offset.
        ca.if_else(_any_of(_BAD_READING, flags), np.nan, y) if y.numel() else y,
        *[tuning] * bool(tuning.numel()),
    )
    solved = (outcome == int(Outcome.SOLVED)) + (outcome == int(Outcome.LIMIT_PASSED))
    alarmed = solved * _any_of(~ROUTINE, flags)
    results = [u, following, ca.if_else(alarmed, int(Outcome.ESTIMATOR_ALARM), outcome), plan]
    # `check_embeddable` limits this routine's size.
    return Routine.of("controller", arguments, results, 0)


def _any_of(bits: Status, flags: Any) -> Any:
    raised = (ca.fmod(ca.floor(flags / int(bit)), 2) for bit in Status if bit & bits)
    return sum(raised, ca.MX(0))


def _held(series: Any) -> Any:
    """Return `series`, a column a sample, with each NaN replaced by the value before it."""
    if not series.numel():
        return series
    last, given = ca.SX.sym("last", series.size1()), ca.SX.sym("given", series.size1())
    hold = ca.Function("hold", [last, given], [ca.if_else(finite(given), given, last)])
    return hold.mapaccum(series.size2())(series[:, 0], series)


def _ports(mpc: MPC) -> list[Port]:
    units, samples = mpc.plant.units, mpc._samples
    tracked = {name: np.ravel(levels)[0] for name, levels in mpc.task.setpoints.items()}
    first = dict(zip(mpc.plant.u_names, mpc._actuators.initial, strict=True))
    known = {name: first[name] for name in mpc._known}

    def channels(values: dict[str, Any], endings: Sequence[str]) -> Channels:
        names = [f"{name}{ending}" for ending in endings for name in values]
        usual = list(values.values()) * len(endings)
        return Channels.between(
            names, usual, usual, [units.get(k, "") for k in values] * len(endings)
        )

    steps, holds = [f"+{k}" for k in range(samples)], "NaN holds the value before"
    wanted = "Wanted now; NaN gives the fallback" if tracked else "The task has none"
    tuned = Channels.between(mpc.tuning_names, *[mpc._tuning.defaults] * 2)
    tuning = Port(
        "tuning", tuned, "Weights, limits and parameters; NaN is the task's own", optional=True
    )
    return [
        Port("setpoints", channels(tracked, [""]), wanted),
        Port("preview", channels(tracked, steps[1:]), f"Later set-points; {holds}", optional=True),
        Port("forecast", channels(known, steps), f"Known inputs; {holds}", optional=True),
        *[tuning] * bool(tuning.width),
    ]


def _picked(ops: Recorder, row: Value, places: Any) -> Value:
    """Return some entries. A product with a matrix would spread NaN to the others."""
    if places.tolist() == list(range(row.width)):
        return row
    return ops.concat([row[i : i + 1] for i in places.tolist()])


def _names(estimator: Any, group: str, expected: tuple[str, ...]) -> tuple[str, ...]:
    """Return the estimator's names; where it has none of its own, signals match by position."""
    names = getattr(estimator, f"{group}_names", None)
    defaults = tuple(f"{group}{i + 1}" for i in range(len(expected)))
    if names is None or (tuple(names) == defaults and set(defaults) != set(expected)):
        return expected
    return tuple(names)
