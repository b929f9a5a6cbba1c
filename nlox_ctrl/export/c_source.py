"""The text of the C header and source."""

from __future__ import annotations

import re
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.errors import NloxError
from nlox_ctrl.estimator import Status
from nlox_ctrl.export.c_routines import Routines, c_routines
from nlox_ctrl.export.c_statements import PACK_BYTES, Statements, literal, statements
from nlox_ctrl.export.check import DOUBLE, FLOAT, probe, reference
from nlox_ctrl.export.recording import Exportable, check_size, noun, signals_in_state
from nlox_ctrl.export.templating import render
from nlox_ctrl.files import PathLike
from nlox_ctrl.shapes import Array
from nlox_ctrl.tape.recorder import INPUTS, Tape

# Keywords, and the C library's headers, which a header of the same name would hide.
_TAKEN = """
    auto break case char const continue default do double else enum extern float for goto if inline
    int long register restrict return short signed sizeof static struct switch typedef union
    unsigned void volatile while
    alloca assert complex ctype endian errno features fenv inttypes limits locale math setjmp signal
    stdarg stdbool stddef stdint stdio stdlib string strings time unistd wchar
"""
_SELF_TEST_SAMPLES = 24
# Generous figures for a Cortex-M4, where double precision is done in software.
_CODE_BYTES, _CODE_BYTES_A_STATEMENT, _FRAME_BYTES = 5000, 100, 512


def _is_c_name(name: object) -> bool:
    """Tell whether `name` can name a header and start C symbols."""
    well_formed = isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,49}", name)
    return bool(well_formed) and str(name).lower() not in _TAKEN.split()


def c_name_for(path: PathLike) -> str:
    """Return a C name that is close to a file's own."""
    name = re.sub(r"[^A-Za-z0-9]", "_", Path(path).stem)
    return name if _is_c_name(name) else "observer"


def title(observer: Exportable) -> str:
    return "A learned observer" if noun(observer) == "observer" else f"A plant's {noun(observer)}"


def c_sources(
    observer: Exportable, tape: Tape, name: str, *, double: bool, level: float, mixed: bool = False
) -> dict[str, str]:
    """Return the text of `<name>.h` and `<name>.c`, by file name.

    In `mixed` precision it computes in double, behind functions that take and give floats.
    """
    if not _is_c_name(name):
        raise NloxError(
            f"{name!r} is not a valid C name. Start with a letter, use up to 50 ASCII letters, "
            "digits and underscores, and avoid C's keywords and headers: 'reactor_1', for example."
        )
    check_size(observer, tape, "C")
    recorded = _self_test(observer, tape, double)
    port, double = "double" if double else "float", double or mixed
    step = statements(tape, name, double=double)
    routines = c_routines(tape.routines, name, double=double)
    values: dict[str, Any] = {
        "name": name,
        "NAME": name.upper(),
        "double": double,
        "port": port,
        "mixed": mixed,
        "title": title(observer),
        "signals": observer.signals,
        "dt": float(observer.dt),
        "routines": routines,
        "state_size": tape.width("state") * (2 if mixed else 1),
        "has_bands": "lower" in tape.outputs,
        "level": level,
        "status_bits": list(Status),
        "by_signal": signals_in_state(observer),
        "step": step,
        "calls": set(re.findall(rf"\b{name}_(\w+)\(", " ".join(step.core + step.bands))),
        "recorded": recorded,
        "pack_bytes": PACK_BYTES,
        "initialiser": lambda table, real: _initialiser(table, real == "double"),
        **_needs(step, routines, recorded, 8 if double else 4),
    }
    if mixed:
        copies = sum(map(tape.width, INPUTS)) + 3 * tape.width("x_hat")
        values["stack_bytes"] += 8 * copies
    return {f"{name}.{kind}": render(f"observer.{kind}", **values) for kind in "hc"}


def _initialiser(table: Array, double: bool) -> str:
    text = ", ".join(literal(value, double=double) for value in table.ravel())
    indent = " " * 4
    return textwrap.fill(
        text, 100, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )


def _self_test(observer: Exportable, tape: Tape, double: bool) -> dict[str, Array]:
    """Return the rows that the self-test plays and expects, and how far it lets an output stray."""
    real = np.float64 if double else np.float32
    exact = probe(observer, 1, _SELF_TEST_SAMPLES)
    y, u_prev = (table.astype(real).astype(float) for table in exact)
    expected = reference(tape, y, u_prev)
    x_hat = expected["x_hat"][0]
    # What rounding the signals alone does shows how sensitive this observer is.
    moved = observer.signals.x.difference(reference(tape, *exact)["x_hat"][0], x_hat)
    rounding = np.abs(moved) + np.finfo(real).eps * abs(x_hat)
    promised = (DOUBLE if double else FLOAT).promised * observer.signals.x.span
    periods = observer.signals.x.periods
    return ({"periods": periods} if periods.any() else {}) | {
        "samples": np.hstack([y[0], u_prev[0], x_hat, expected["status"][0]]),
        "tolerances": promised + 10 * rounding.max(axis=0),
    }


def _needs(
    step: Statements, routines: Routines, recorded: dict[str, Array], real_bytes: int
) -> dict[str, int]:
    tables = [*step.tables.values(), *recorded.values()]
    constants = real_bytes * sum(table.size for table in tables) + routines.constant_bytes
    code = _CODE_BYTES + _CODE_BYTES_A_STATEMENT * (len(step.core) + len(step.bands))
    # A longer step also spills more registers.
    values = sum(step.arrays.values()) + len(step.core) // 4
    return {
        "real_bytes": real_bytes,
        "constant_bytes": constants,
        "flash_bytes": constants + code + routines.code_bytes,
        "stack_bytes": real_bytes * values + _FRAME_BYTES + routines.stack_bytes,
    }
