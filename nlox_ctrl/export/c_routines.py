"""C for the CasADi functions that a tape calls, from CasADi's own code generator."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.export.c_statements import literal
from nlox_ctrl.tape.recorder import Routine

_DEFINITION = re.compile(r"^(?=(?:const )?(?:void|int|char|casadi_\w+)\*? \w+\()", re.MULTILINE)
_OWN_NAME = re.compile(r"\b(?:routine\d|equations_)")
_REAL = re.compile(r"(?<![\w.])(?:\d+\.\d*(?:e[+-]?\d+)?|\d+e[+-]?\d+)(?![\w.])")
_LIBM = re.compile(
    r"(?<![\w.])(a?(?:sin|cos|tan)h?|atan2|exp|expm1|log|log1p|pow|sqrt|hypot|erf|fabs|floor|ceil"
    r"|fmod|remainder|fmin|fmax|copysign)\("
)
_QP_VERDICT = re.compile(r"if \(d\.status == QP_SUCCESS\)")
_PRINTING = re.compile(r"^#include <std(?:io|arg)\.h>\n", re.MULTILINE)
_TABLE = re.compile(r"^static const casadi_(real|int) \w+\[(\d+)\]", re.MULTILINE)
_LOCALS = re.compile(r"^  casadi_real (a\d[^;]*);", re.MULTILINE)
# Generous figures for a Cortex-M4, in single and in double precision, which is done in software.
_BYTES_A_STATEMENT, _LIBM_BYTES, _FRAME_BYTES = (10, 28), 12_000, 1024
# An optimiser keeps more values on the stack than CasADi's variables hold at once.
_STATEMENTS_A_SPILL = 5


@dataclass(frozen=True)
class Routines:
    """The code, the sizes of each routine's work arrays, and what they need on a small target."""

    text: str = ""
    work: tuple[dict[str, int], ...] = ()
    constant_bytes: int = 0
    code_bytes: int = 0
    stack_bytes: int = 0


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
    # CasADi allows no name with two underscores in a row, so the prefix is added here.
    text = _DEFINITION.sub("static ", _OWN_NAME.sub(rf"{name}_\g<0>", text))
    # In C alone, a failure of qrqp would end the whole step. Its caller checks the answer instead.
    text = _QP_VERDICT.sub("if (1)", text)
    text = text if "printf" in text else _PRINTING.sub("", text)
    if not double:
        # CasADi leaves constants and libm's functions in double, which small targets lack.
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
        stack_bytes=arrays + real_bytes * (scalars + spilled) + _FRAME_BYTES,
    )


def _refusal(cause: str) -> NloxError:
    return NloxError(
        f"CasADi cannot write C for a part of the plant's equations ({cause}). Write that part "
        "with CasADi's own operations."
    )
