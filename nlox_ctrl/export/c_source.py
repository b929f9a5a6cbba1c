"""The text of the C header and source."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, require
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.signals import Status
from nlox_ctrl.core.text import printable
from nlox_ctrl.core.version import VERSION
from nlox_ctrl.export import c_table
from nlox_ctrl.export.c_size import SELF_TEST_SAMPLES, Routines, needs
from nlox_ctrl.export.c_statements import PACK_BYTES, literal, statements
from nlox_ctrl.export.check import (
    Exportable,
    check_size,
    has_solver,
    noun,
    outer_signals,
    ports,
    probe,
    reference,
    signals_in_state,
    tolerance_of,
)
from nlox_ctrl.tape.nodes import Tape
from nlox_ctrl.tape.recorder import Routine
from nlox_ctrl.tape.simplify import simplified

_DEFINITION = re.compile(r"^(?=(?:const )?(?:void|int|char|casadi_\w+)\*? \w+\()", re.MULTILINE)
_OWN_NAME = re.compile(r"\b(?:routine\d|equations_|QP_[A-Z]|casadi_q(?:rq)?p_(?:prob|data|flag)\b)")
_REAL = re.compile(r"(?<![\w.])(?:\d+\.\d*(?:e[+-]?\d+)?|\d+e[+-]?\d+)(?![\w.])")
_LIBM = re.compile(
    r"(?<![\w.])(a?(?:sin|cos|tan)h?|atan2|exp|expm1|log|log1p|pow|sqrt|hypot|erf|fabs|floor|ceil"
    r"|fmod|remainder|fmin|fmax|copysign)\("
)
_QP_VERDICT = re.compile(r"if \(d\.status == QP_SUCCESS\)")
_PRINTING = re.compile(r"^#include <std(?:io|arg)\.h>\n", re.MULTILINE)
_TABLE = re.compile(r"^static const casadi_(real|int) \w+\[(\d+)\]", re.MULTILINE)
_LOCALS = re.compile(r"^  casadi_real (a\d[^;]*);", re.MULTILINE)
# Upper estimates for a Cortex-M4. The pair is (single precision, double precision in software).
_BYTES_A_STATEMENT, _LIBM_BYTES, _ROUTINE_FRAME_BYTES = (10, 28), 12_000, 1024
# An optimiser keeps more values on the stack than CasADi's variables hold at once.
_STATEMENTS_A_SPILL = 5


def c_routines(routines: Sequence[Routine], name: str, *, double: bool) -> Routines:
    """Return static functions `<name>_routine<number>`, with CasADi's calling convention."""
    if not routines:
        return Routines()
    import casadi as ca

    real, real_bytes = ("double", 8) if double else ("float", 4)
    options = {"casadi_real": real, "casadi_int": "int", "with_export": False, "verbose": False}
    generator, work = ca.CodeGenerator("equations.c", options), []
    try:
        for number, routine in enumerate(routines):
            argument = ca.MX.sym("argument", routine.function.numel_in(0))
            f = ca.Function(f"routine{number}", [argument], [routine.function(argument)])
            generator.add(f)
            sizes = {"arg": f.sz_arg(), "res": f.sz_res(), "iw": f.sz_iw(), "w": f.sz_w()}
            work.append({key: max(size, 1) for key, size in sizes.items()})
        text = generator.dump()
    except RuntimeError as error:
        raise _refusal(str(error).strip().splitlines()[-1].rpartition(": ")[2]) from None
    if lacking := re.search(r"#error +(?:Code generation not supported for )?(.*)", text):
        raise _refusal(lacking[1])
    # In C alone, a failure of qrqp would end the whole step. Its caller checks the answer instead.
    text = _QP_VERDICT.sub("if (1)", text)
    # CasADi allows no name with two underscores in a row, so the prefix is added here.
    text = _DEFINITION.sub("static ", _OWN_NAME.sub(rf"{name}_\g<0>", text))
    text = text if "printf" in text else _PRINTING.sub("", text)
    if not double:
        # CasADi writes constants and libm calls in double, which small targets do in software.
        text = _REAL.sub(lambda found: literal(float(found[0]), double=False), text)
        text = _LIBM.sub(r"\1f(", text)
    tables = (int(n) * (real_bytes if kind == "real" else 4) for kind, n in _TABLE.findall(text))
    scalars = max((found.count(",") + 1 for found in _LOCALS.findall(text)), default=0)
    arrays = max(real_bytes * w["w"] + 4 * (w["arg"] + w["res"] + w["iw"]) for w in work)
    spilled = text.count(";") // _STATEMENTS_A_SPILL
    return Routines(
        text,
        tuple(work),
        constant_bytes=sum(tables),
        code_bytes=_LIBM_BYTES + _BYTES_A_STATEMENT[double] * text.count(";"),
        stack_bytes=arrays + real_bytes * (scalars + spilled) + _ROUTINE_FRAME_BYTES,
    )


def _refusal(cause: str) -> NloxError:
    return NloxError(
        f"CasADi cannot write C for a part of the plant's equations ({cause}). Write that part "
        "with CasADi's own operations."
    )


def _commented(text: str) -> str:
    """Return `text` in a form that cannot end a C comment, open one, or make a trigraph."""
    return printable(text).replace("*/", r"*\/").replace("/*", r"/\*").replace("?", r"\?")


def render(template: str, **values: Any) -> str:
    """Return a filled template. In XML, every value is escaped."""
    jinja2 = require("jinja2", "Exporting to C or to an FMU", "jinja2")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=jinja2.select_autoescape(["xml.jinja"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"printable": printable, "commented": _commented}
    return environment.get_template(f"{template}.jinja").render(version=VERSION, **values)


# Keywords, and the C library's headers, which a header of the same name would hide.
_TAKEN = """
    auto break case char const continue default do double else enum extern float for goto if inline
    int long register restrict return short signed sizeof static struct switch typedef union
    unsigned void volatile while
    alloca assert complex ctype endian errno features fenv inttypes limits locale math setjmp signal
    stdarg stdbool stddef stdint stdio stdlib string strings time unistd wchar
"""
# Stands for NaN in the self-test's table: NAN is no constant expression in some C libraries.
_MISSING = 3e38


def _is_c_name(name: object) -> bool:
    """Tell whether `name` can name a header and start C symbols."""
    well_formed = isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,49}", name)
    return bool(well_formed) and str(name).lower() not in _TAKEN.split()


def c_name_for(path: PathLike) -> str:
    """Return a C name that is close to a file's own."""
    name = re.sub(r"[^A-Za-z0-9]", "_", Path(path).stem)
    return name if _is_c_name(name) else "observer"


def title(observer: Exportable) -> str:
    if noun(observer) not in ("observer", "controller"):
        return f"A plant's {noun(observer)}"
    return f"A {'predictive' if has_solver(observer) else 'learned'} {noun(observer)}"


def has_assess(tape: Tape) -> bool:
    """Tell whether the step has ports that C's `step` leaves out."""
    return len(tape.results) > 1 or any(port.optional for port in tape.further)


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
    tape = simplified(tape)
    routines = c_routines(tape.routines, name, double=double)
    # If the statements exceed the flash budget from training, use the smaller instruction table.
    budget = None if double else (getattr(observer, "info", {}).get("plan") or {}).get("flash")
    step = statements(tape, name, double=double)
    if budget and needs(step, tape, routines).flash_bytes > budget:
        step = c_table.table(tape, name) or step
    described = ports(observer, tape, level)
    values: dict[str, Any] = {
        "name": name,
        "NAME": name.upper(),
        "double": double,
        "port": port,
        "mixed": mixed,
        "title": title(observer),
        "signals": outer_signals(observer),
        "inputs": [described[name] for name in tape.inputs[1:]],
        "results": [described[name] for name in tape.results],
        "dt": float(observer.dt),
        "routines": routines,
        "state_size": tape.width("state") * (2 if mixed else 1),
        "has_assess": has_assess(tape),
        "has_bands": "lower" in tape.outputs,
        "level": level,
        "status_bits": list(Status),
        "statuses": list(getattr(observer, "statuses", ())),
        "by_signal": signals_in_state(observer)
        and tape.width("state") - signals_in_state(observer),
        "step": step,
        "calls": step.played
        or set(re.findall(rf"\b{name}_(\w+)\(", " ".join(step.core + step.extras))),
        "table": c_table,
        "recorded": recorded,
        "missing": literal(_MISSING / 2, double=port == "double"),
        "pack_bytes": PACK_BYTES,
        "initialiser": lambda table, real: _initialiser(table, real == "double"),
        "literal": lambda value: literal(value, double=double),
        "real_bytes": 8 if double else 4,
        **needs(step, tape, routines, double)._asdict(),
    }
    values["stack_bytes"] += 8 * sum(further.width for further in tape.further)
    if mixed:
        copies = sum(map(tape.width, [*tape.inputs, *tape.results]))
        values["stack_bytes"] += 8 * copies
    return {f"{name}.{kind}": render(f"observer.{kind}", **values) for kind in "hc"}


def _initialiser(table: Array, double: bool) -> str:
    written = partial(literal, double=double) if table.dtype.kind == "f" else str
    text = ", ".join(map(written, table.ravel()))
    indent = " " * 4
    return textwrap.fill(
        text, 100, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )


def _self_test(observer: Exportable, tape: Tape, double: bool) -> dict[str, Array]:
    """Return the self-test's rows of inputs and expected outputs, and each output's tolerance."""
    real = np.float64 if double else np.float32
    exact = probe(observer, 1, SELF_TEST_SAMPLES, *tape.further)
    given = [table.astype(real).astype(float) for table in exact]
    expected, main = reference(tape, *given), tape.results[0]
    result, channels = expected[main][0], ports(observer, tape)[main].channels
    # The effect of rounding the inputs alone shows how sensitive this observer is.
    moved = channels.difference(reference(tape, *exact)[main][0], result)
    rounding = np.abs(moved) + np.finfo(real).eps * abs(result)
    promised = tolerance_of(observer, double).promised * channels.span
    samples = np.hstack([*(table[0] for table in given), result, expected["status"][0]])
    return ({"periods": channels.periods} if channels.periods.any() else {}) | {
        "samples": np.where(np.isnan(samples), _MISSING, samples),
        "tolerances": promised + 10 * rounding.max(axis=0),
    }
