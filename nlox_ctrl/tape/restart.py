"""Makes a step start cold when its state is damaged, as by a bad copy or a failing memory."""

from __future__ import annotations

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.estimator import Status
from nlox_ctrl.tape.recorder import Recorder, Tape


def restarting(tape: Tape, limits: Array) -> Tape:
    """Return a step that reads zeros in place of a state with any entry at its limit, or NaN.

    Its status then has the bit RESTARTED.
    """
    ops = Recorder(tape.width("y"), tape.width("u_prev"))
    state = ops.memory(tape.width("state"))
    sound = ops.least(ops.less(ops.abs(state), limits))
    outputs = ops.inline(tape, state=ops.below(ops.select(sound, state, 0.0), limits))
    ops.store(state, outputs.pop("next_state"))
    outputs["status"] = outputs["status"] + (1 - sound) * float(Status.RESTARTED)
    return ops.finish(**outputs)
