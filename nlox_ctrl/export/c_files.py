"""The C export."""

from __future__ import annotations

import ctypes
import os
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from nlox_ctrl.blocks.block import DEFAULT_LEVEL
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import PathLike, replacing
from nlox_ctrl.export.c_source import c_sources, has_assess
from nlox_ctrl.export.check import (
    DOUBLE,
    FLOAT,
    Exportable,
    difference,
    has_solver,
    record,
    verified,
)
from nlox_ctrl.export.compiler import built
from nlox_ctrl.export.estimators import Exported
from nlox_ctrl.tape.recorder import Tape


def to_c(
    observer: Exportable,
    folder: PathLike,
    name: str = "observer",
    *,
    double: bool = False,
    level: float = DEFAULT_LEVEL,
    compile: bool = True,
) -> Path:
    """Write `<name>.h` and `<name>.c` in C99, and return the path of the source.

    The header declares `<name>_step`, `<name>_assess` (if the observer has bands) and
    `<name>_self_test`, and states how much flash and RAM they need.

    Args:
        observer: A learned observer, a filter or a controller.
        folder: Where the two files go.
        name: The name of the files, and the prefix of every symbol.
        double: Use double instead of float.
        level: The share of the errors that the bands hold.
        compile: Build the code with this machine's C compiler, and run it against the observer
            before it is written. With no compiler, pass False, and run the self-test on the target.

    Examples:
        >>> nc.to_c(observer, "firmware", name="reactor")
    """
    tape = record(observer, level)
    if os.path.exists(folder) and not os.path.isdir(folder):
        raise NloxError(f"Cannot write into {folder}: it is a file. Give the name of a folder.")

    def build(mixed: bool) -> tuple[tuple[dict[str, str], bool], float]:
        sources = c_sources(observer, tape, name, double=double, level=level, mixed=mixed)
        if not compile:
            return (sources, False), 0.0
        # Optimising an MPC's long code would take far more time than its check runs for.
        with built(sources, "-O0" if has_solver(observer) else "-O1") as (library, _):
            export = CompiledObserver(library, tape, name, double, mixed)
            error = difference("C code", observer, tape, export, double=double)
            failed = bool(library[f"{name}_self_test"]())
        # A filter that fails in single precision gets another try.
        again = failed and tape.routines and not (double or mixed)
        return (sources, failed), max(error, 2 * FLOAT.refused) if again else error

    sources, failed = verified("C code", observer, tape, build, double=double)
    if failed:
        advice = (DOUBLE if double else FLOAT).advice
        raise NloxError(f"The C code fails its self-test, so it was not written. {advice}")
    # Neither file takes its place until both are written.
    with ExitStack() as files:
        for file, text in sources.items():
            files.enter_context(replacing(Path(folder, file))).write_bytes(text.encode())
    return Path(folder, f"{name}.c")


class CompiledObserver(Exported):
    """The generated functions in a loaded library."""

    def __init__(
        self, library: ctypes.CDLL, tape: Tape, name: str, double: bool, mixed: bool = False
    ) -> None:
        self._tape, self._real = tape, np.float64 if double else np.float32
        self._function = library[f"{name}_{'assess' if has_assess(tape) else 'step'}"]
        self._function.argtypes = [ctypes.c_void_p] * (len(tape.inputs) + len(tape.results))
        sizes = {port: tape.width(port) for port in tape.inputs}
        sizes["state"] *= 2 if mixed else 1
        super().__init__(sizes, list(tape.outputs), {p.name: p.idle for p in tape.further})

    def advance(self, state: Array, *signals: Array) -> dict[str, Array]:
        tape, rows = self._tape, len(state)
        out = {port: np.empty((rows, tape.width(port)), self._real) for port in tape.results}
        given = [np.array(table, self._real, order="C") for table in (state, *signals)]
        places = [(t.ctypes.data, t.shape[1] * t.itemsize) for t in (*given, *out.values())]
        status = [[self._function(*(at + k * size for at, size in places))] for k in range(rows)]
        return {**out, "next_state": given[0], "status": np.array(status, float)}
