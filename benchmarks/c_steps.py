"""Exported C, built for this processor, and the timing of contenders that take turns."""

import numpy as np

from nlox_ctrl.export.c_source import c_sources
from nlox_ctrl.export.compiler import built

NATIVE = ("-O3", "-march=native", "-ffp-contract=fast")
C_LOOP = """
#include "observer.h"
void loop(int samples, float *state, const float *y, const float *u, float *x) {
    for (int k = 0; k < samples; k++, y += OBSERVER_Y_SIZE, u += OBSERVER_U_SIZE) %s;
}
"""
C_STEP = "observer_step(state, y, u, x)"
C_ASSESS = "observer_assess(state, y, u, x, x + OBSERVER_X_SIZE, x + 2 * OBSERVER_X_SIZE)"


def microseconds(contenders, rounds, clock):
    """Time functions that each return the number of steps that they made."""
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, contender in contenders.items():
            start = clock()
            steps = contender()
            best[name] = min(best[name], 1e6 * (clock() - start) / steps)
    return best


def c_steps(observer, tape, run, call=C_STEP):
    """Return a function that plays the run in C."""
    sources = c_sources(observer, tape, "observer", double=False, level=0.9)
    # The last level holds, where an export's own check would build long code with less.
    with built(sources | {"loop.c": C_LOOP % call}, *NATIVE, NATIVE[0]) as (library, _):
        y, u = (np.ascontiguousarray(table, np.float32) for table in (run.y[1:], run.u))
    out = np.empty(3 * run.x.shape[1], np.float32)

    def play():
        state = np.zeros(tape.width("state"), np.float32)
        library.loop(len(y), state.ctypes, y.ctypes, u.ctypes, out.ctypes)
        return len(y)

    return play
