"""Gives a block the interval and the ages, which it reads as its last inputs (`core/timing.py`)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nlox_ctrl.blocks.block import Block, Estimate, Flag, assessed
from nlox_ctrl.core.signals import RANGE_MARGIN, Channels, Status
from nlox_ctrl.core.timing import Timing
from nlox_ctrl.tape.recorder import Port, Recorder, Tape

# An integrator that is accurate up to the longest interval is stable up to this many times that.
_STABLE = 2.0


def record_timed(block: Block, timing: Timing, level: float) -> Tape:
    """Do what `record` does, with the further inputs `dt` and `age` where those vary."""
    ops = Recorder(len(timing.y_names), timing.inputs)
    return ops.finish_restarting(**assessed(ops, block, _trace(ops, block, timing), level))


def _trace(ops: Recorder, block: Block, timing: Timing) -> Estimate:
    low, high, usual = timing.low, timing.high, timing.usual
    parts = [ops.widen(timing.dt, 1)]
    if timing.uneven:
        channels = Channels.between(["dt"], low[0], high[0])
        parts = [ops.input(Port("dt", channels, "The time since the last sample", timing.dt))]
    if timing.late:
        channels = Channels.between(timing.sensors, low[1:], high[1:])
        ages = ops.input(Port("age", channels, "How old each reading is; NaN for the usual age"))
        came = ops.finite(ops.concat([ops.column(ops.y, j) for j in timing.late]))
        parts.append(ops.select(came, ages, np.nan))
    given = ops.concat(parts)
    given = ops.select(ops.finite(given), given, usual)
    values = ops.concat([ops.u_prev, ops.clip(given, 0.0, _STABLE * high)])
    found = block.trace(ops.reading(ops.y, values))

    margin = RANGE_MARGIN * np.fmax(high - low, 0.1 * high)
    outside = ops.less(given, low - margin) + ops.less(high + margin, given)
    start = len(timing.y_names) + timing.inputs
    flag = Flag(Status.OUT_OF_RANGE, ops.flag(outside * (1 - found.first)), start)
    return replace(found, flags=(*found.flags, flag))
