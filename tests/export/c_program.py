"""Runs generated C as a user's program would."""

import numpy as np

from tests.export.signals import call

WARNINGS = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
# Reads rows of y and u_prev, and writes rows of x_hat, the bands and the status.
MAIN = """
#include <stdio.h>
#include <string.h>
#include "NAME.h"
int main(void) {
    static REAL state[MACRO_STATE_SIZE], twin[MACRO_STATE_SIZE], in[MACRO_Y_SIZE + MACRO_U_SIZE];
    static REAL out[(1 + 2 * MACRO_HAS_BANDS) * MACRO_X_SIZE + 1], x_hat[MACRO_X_SIZE];
    const REAL *y = MACRO_Y_SIZE ? in : NULL, *u = MACRO_U_SIZE ? in + MACRO_Y_SIZE : NULL;
    while (fread(in, sizeof in, 1, stdin)) {
#if MACRO_HAS_BANDS
        int status = NAME_assess(state, y, u, out, out + MACRO_X_SIZE, out + 2 * MACRO_X_SIZE);
#else
        int status = NAME_step(state, y, u, out);
#endif
        if (NAME_step(twin, y, u, x_hat) != status || memcmp(x_hat, out, sizeof x_hat)) return 99;
        out[sizeof out / sizeof *out - 1] = (REAL)status;
        fwrite(out, sizeof out, 1, stdout);
    }
    return NAME_self_test();
}
"""


def play(source, folder, rows, *flags, double=False):
    """Build a program around the source, and return what it writes for a run, or for a batch."""
    main = MAIN.replace("NAME", source.stem).replace("MACRO", source.stem.upper())
    (folder / "main.c").write_text(main.replace("REAL", "double" if double else "float"))
    files = [source, "main.c", f"-I{source.parent}"]
    call("gcc", "-std=c99", *WARNINGS, *flags, *files, "-o", "main", "-lm", cwd=folder)
    real = np.float64 if double else np.float32
    runs = rows.astype(real).reshape(-1, *rows.shape[-2:])
    printed = b"".join(call(folder / "main", input=run.tobytes()) for run in runs)
    return np.frombuffer(printed, real).reshape(*rows.shape[:-1], -1)
