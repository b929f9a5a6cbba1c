"""The equations of a learned controller: the observer's network, from the readings to the move.

    f = [y, its change, u_prev, u_prev a dead time ago, set-points, what is missing, start-up clock]
    u = low + (high - low) sigmoid(network(f))

`low` and `high` combine the input's limits with its rate limit, so both hold for any weights. The
network reads the inputs that were really applied, not its own moves: an override causes no windup.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.blocks.network import Network
from nlox_ctrl.blocks.sample import CLOCK_RATES, embed, tick
from nlox_ctrl.control.inputs import Actuators
from nlox_ctrl.core.signals import CLIP_RANGES, Channels
from nlox_ctrl.tape.nodes import Facts
from nlox_ctrl.tape.recorder import Recorder, Tape, Value
from nlox_ctrl.tape.symbolic import casadi_function


@dataclass(frozen=True, eq=False)
class Features:
    """What the network reads. It was trained for `setpoints` from their `low` to their `high`.

    `lags` has each input's dead time, in samples.
    """

    y: Channels
    u: Channels
    setpoints: Channels
    lags: tuple[int, ...]

    @property
    def flags(self) -> int:
        """How many of the last features lie between 0 and 1. The last three are the clock."""
        return len(self.y.names) + len(CLOCK_RATES)

    @property
    def sizes(self) -> list[int]:
        """The size of each argument of `trace`."""
        return [len(group.names) for group in (self.y, self.y, self.u, self.setpoints)]

    def trace(self, ops: Recorder, y: Value, usable: Value, u: Value, setpoints: Value) -> Value:
        """Record the features of finite signals. A reading that is not `usable` is held."""
        cold = tick(ops)
        y, u = _inner(ops, y, self.y), _inner(ops, u, self.u)
        owners = np.eye(usable.width)[:, np.r_[: usable.width, np.flatnonzero(self.y.periods)]]
        held, seen, fresh = ops.memory(y.width), ops.memory(y.width), ops.flag(usable @ owners)
        y = ops.store(held, ops.select(fresh, y, held))
        ops.store(seen, ops.maximum(seen, fresh))
        late = [ops.delayed(u[i : i + 1], n, cold[:1]) for i, n in enumerate(self.lags) if n]
        wanted = _inner(ops, setpoints, self.setpoints)
        return ops.concat([y, (y - held) * seen, u, *late, wanted, 1 - usable, cold])


def _inner(ops: Recorder, values: Value, group: Channels) -> Value:
    """Return the signals standardised, with each angle as its cosine and its sine."""
    limit = np.where(group.periods > 0, np.inf, CLIP_RANGES * group.span / group.scale)
    standard = ops.clip(group.standardise(values), -limit, limit)
    return ops.promise(embed(ops, standard, group.periods / group.scale), Facts.MODERATE)


def move(ops: Any, inputs: Actuators, output: Any, u_prev: Any, hold: Any = None) -> Any:
    """Return the inputs for the network's output. `u_prev` lies within the plant's bounds."""
    ours = np.eye(len(inputs.low))[inputs.manipulated]
    lowest, highest, rate, least, most = (
        side[inputs.manipulated] for side in (inputs.low, inputs.high, inputs.rate, *inputs.bounds)
    )
    before, rate = u_prev @ ours.T, np.minimum(rate, most - least)
    # From outside its limits, an input comes back as fast as it may.
    low = ops.minimum(ops.maximum(before - rate, lowest), before + rate)
    high = ops.maximum(ops.minimum(before + rate, highest), before - rate)
    moved = ops.minimum(low + (high - low) * ops.sigmoid(output), high)
    if hold is not None:
        moved = ops.select(hold, ops.clip(before, low, high), moved)
    return moved @ ours + u_prev * (1 - ours.sum(axis=0))


@dataclass(frozen=True, eq=False)
class Policy:
    features: Features
    network: Network

    def output(self, ops: Recorder, *signals: Value) -> Value:
        """Record the network's output, for the arguments of `Features.trace`."""
        features = self.features.trace(ops, *signals)
        return self.network.step(ops, features, features[-len(CLOCK_RATES) :][:1])

    def tape(self, inputs: Actuators) -> Tape:
        """Return the move, from the arguments of `Features.trace` laid end to end."""

        def trace(ops: Recorder, y: Value, usable: Value, u: Value, setpoints: Value) -> Value:
            return move(ops, inputs, self.output(ops, y, usable, u, setpoints), u)

        return recorded(trace, self.features.sizes)

    def function(self, inputs: Actuators) -> ca.Function:
        """Return (memory, y, usable, u_prev, set-points) -> (u, next memory)."""
        return as_function(self.tape(inputs), self.features.sizes)


def recorded(trace: Callable[..., Value], sizes: Sequence[int]) -> Tape:
    """Record `trace`, whose arguments have these sizes, on a tape."""
    ops = Recorder(sum(sizes), 0)
    return ops.finish(result=trace(ops, *ops.split(ops.y, sizes)))


def as_function(tape: Tape, sizes: Sequence[int]) -> ca.Function:
    """Return a tape from `recorded` as (memory, arguments...) -> (result, next memory)."""
    step = casadi_function(tape, "part")
    memory, *given = (ca.MX.sym("v", size) for size in (step.numel_in(0), *sizes))
    return ca.Function("part", [memory, *given], step(memory, ca.vertcat(*given), ca.MX(0, 1)))
