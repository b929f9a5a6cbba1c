"""The flash and the stack that the C export needs on a Cortex-M4, with GCC at -Os or -O2.

Constants are counted. The bytes of code are fitted to what GCC 12 and newlib give.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

from nlox_ctrl.export import c_table
from nlox_ctrl.export.c_statements import Statements, statements
from nlox_ctrl.tape.nodes import Tape
from nlox_ctrl.tape.simplify import simplified

SELF_TEST_SAMPLES = 24
# Each pair is (single precision, double precision). A Cortex-M4 does double in software.
_KERNEL_BYTES, _STATEMENT_BYTES, _OPERATION_BYTES = (2000, 5000), (20, 30), (16, 26)
_PLAYER_BYTES, _FRAME_BYTES = 2550, 256
# The bytes that each group of libm functions adds. A group shares its code.
_LIBM_BYTES = {("floor",): 150, ("sqrt",): 1400, ("sin", "cos"): 4400, ("atan2",): 1100}


@dataclass(frozen=True)
class Routines:
    """The code, the sizes of each routine's work arrays, and what they need on a small target."""

    text: str = ""
    work: tuple[dict[str, int], ...] = ()
    constant_bytes: int = 0
    code_bytes: int = 0
    stack_bytes: int = 0


class Needs(NamedTuple):
    constant_bytes: int
    flash_bytes: int
    stack_bytes: int


def needs(step: Statements, tape: Tape, routines: Routines, double: bool = False) -> Needs:
    """Return the bytes of a step of this simplified tape, with its self-test."""
    real, main = 8 if double else 4, tape.width(tape.results[0])
    recorded = SELF_TEST_SAMPLES * (sum(map(tape.width, tape.inputs[1:])) + main + 1) + 2 * main
    tables = (t.size * (real if t.dtype.kind == "f" else t.itemsize) for t in step.tables.values())
    constants = sum(tables) + real * recorded + routines.constant_bytes
    used, lines = {node.op for node in tape.nodes}, step.core + step.extras
    code = sum(size * (1 + double) for ops, size in _LIBM_BYTES.items() if used & {*ops})
    if step.played:
        code += _PLAYER_BYTES
    else:
        operations = len(re.findall(r"\(", " ".join(lines)))
        code += _KERNEL_BYTES[double] + _STATEMENT_BYTES[double] * len(lines)
        code += _OPERATION_BYTES[double] * operations
    # A longer step also spills more registers.
    values = sum(step.arrays.values()) + len(lines) // 4
    stack = real * values + _FRAME_BYTES + routines.stack_bytes
    return Needs(constants, constants + code + routines.code_bytes, stack)


def least_flash(tape: Tape) -> int:
    """Return the bytes of flash for a step with no routines, in its smaller form."""
    tape = simplified(tape)
    step = c_table.table(tape, "f") or statements(tape, "f", double=False)
    return needs(step, tape, Routines()).flash_bytes
