"""A controller as a tape: its estimator's, and then one call of the MPC."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.control.feedback import Feedback
from nlox_ctrl.control.mpc import MPC
from nlox_ctrl.control.step import last_input
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.signals import Channels, Signals
from nlox_ctrl.estimator import Status
from nlox_ctrl.observer.bands import DEFAULT_LEVEL
from nlox_ctrl.tape.nodes import Port, Routine, Tape
from nlox_ctrl.tape.recorder import Recorder, Value

# C keeps its work on the stack, and a thread may have as little as 1 MB of that.
MAX_WORK, MAX_OPERATIONS = 100_000, 300_000
_SMALLER = (
    "Lower `moves`, `horizon` or `degree` in nc.MPCSettings, drop soft limits, or reduce the "
    "model. The export to CasADi has no such limit."
)


def signals(mpc: MPC, feedback: Feedback) -> Signals:
    """Return the plant's outputs and inputs, and the estimator's states."""
    estimator, plant, actuators = feedback.estimator, mpc.plant, mpc._actuators
    if not all(hasattr(estimator, name) for name in ("signals", "record")):
        raise NloxError(
            f"This controller runs in Python alone: its estimator is a {type(estimator).__name__}, "
            "and an export needs a learned observer, an EKF, a UKF or an MHE."
        )
    low, high = np.zeros((2, len(plant.outputs)))
    low[feedback.y], high[feedback.y] = estimator.signals.y.low, estimator.signals.y.high
    y = Channels.between(plant.y_names, low, high, [entry.unit for entry in plant.outputs])
    low, high = np.transpose([entry.bounds for entry in plant.inputs])
    u = Channels.between(plant.u_names, low, high, [entry.unit for entry in plant.inputs])
    return Signals(y, replace(u, mean=actuators.initial), estimator.signals.x)


def record(mpc: MPC, feedback: Feedback, decide: ca.Function, described: Signals) -> Tape:
    """Return the step, from (state, y, u_prev, setpoints, preview, forecast) to u."""
    ops, actuators = Recorder(len(described.y.names), len(described.u.names)), mpc._actuators
    ahead = [ops.input(port) for port in _ports(mpc)]
    planned = ops.memory(decide.numel_in(0))
    is_known = np.isin(np.arange(ops.u_prev.width), actuators.known).astype(float)
    given = ops.finite(ops.u_prev) + is_known
    filled = ops.select(given, ops.u_prev, last_input(planned, actuators.initial))
    found = ops.inline(
        feedback.estimator.record(feedback.level or DEFAULT_LEVEL),
        y=_picked(ops, ops.y, feedback.y),
        u_prev=_picked(ops, filled, feedback.u),
    )
    x_hat, flags = found["x_hat"], found["status"]
    bands = [found[key] if feedback.limited else x_hat for key in ("lower", "upper")]
    arguments = ops.concat([planned, x_hat, *bands, flags, ops.y, ops.u_prev, *ahead])
    out = ops.call(_routine(decide), arguments)
    ops.store(planned, out[ops.u_prev.width : -1])

    bits = Channels.between(["status"], 0, sum(Status))
    repeated = ". A known input only repeats its latest value, which goes in u_prev"
    ops.describe(Port("u", described.u, "To apply from now on" + repeated * bool(actuators.known)))
    ops.describe(Port("estimator_status", bits, "The estimator's status bits", whole=True))
    return ops.finish(
        u=out[: ops.u_prev.width], x_hat=x_hat, estimator_status=flags, status=out[-1:]
    )


def check_embeddable(mpc: MPC, decide: ca.Function) -> None:
    """Refuse a controller that C cannot hold."""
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
    return [
        Port("setpoints", channels(tracked, [""]), wanted),
        Port("preview", channels(tracked, steps[1:]), f"Later set-points; {holds}", optional=True),
        Port("forecast", channels(known, steps), f"Known inputs; {holds}", optional=True),
    ]


def _picked(ops: Recorder, row: Value, places: Any) -> Value:
    """Return some entries. A product with a matrix would spread NaN to the others."""
    if places.tolist() == list(range(row.width)):
        return row
    return ops.concat([row[i : i + 1] for i in places.tolist()])


def _routine(decide: ca.Function) -> Routine:
    """Return the call from all arguments in one column to u, the next state and the status."""
    edges = np.cumsum([0, *map(decide.numel_in, range(decide.n_in()))]).tolist()
    arguments = ca.MX.sym("arguments", edges[-1])
    *results, _ = decide(*ca.vertsplit(arguments, edges))
    # Its size has its own limits, in `check_embeddable`.
    return Routine(ca.Function("controller", [arguments], [ca.vertcat(*results)]), 0)
