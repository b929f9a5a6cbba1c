"""Tells a measurement of (x, p) from one of (x, u, p), and gives both forms."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Sequence

import casadi as ca

from nlox_ctrl.errors import NloxError
from nlox_ctrl.plants.rewriting import kind_of
from nlox_ctrl.plants.tracing import Arguments, Equations, accepts, symbol_vectors, trace


def trace_measurement(
    measure: Equations, arguments: Arguments, results: Sequence[str]
) -> tuple[ca.Function, ca.Function]:
    """Return a measurement as a function of (x, p), unless it reads an input, and of (x, u, p)."""
    without = {kind: names for kind, names in arguments.items() if kind != "input"}
    if _takes_inputs(measure, without, len(arguments["input"])):
        given = trace("measure", measure, arguments, results)
        if given.jac_sparsity(0, 1).nnz():
            return given, given
        x, u, p = symbol_vectors(arguments, kind_of(given))
        return ca.Function("measure", [x, p], [given(x, ca.DM.zeros(u.shape), p)]), given
    try:
        given = trace("measure", measure, without, results)
    except NloxError as error:
        if any(f"parameter {name!r}" in str(error) for name in arguments["input"]):
            raise NloxError(
                f"{error} With two arguments, measure takes (x, p). To read an input, write "
                "measure=lambda x, u, p: [...]."
            ) from None
        raise
    x, u, p = symbol_vectors(arguments, kind_of(given))
    return given, ca.Function("measure", [x, u, p], [given(x, p)])


def _takes_inputs(measure: Equations, without: Arguments, inputs: int) -> bool:
    if isinstance(measure, ca.Function):
        sizes = [measure.numel_in(i) for i in range(measure.n_in())]
        if sizes != [len(names) for names in without.values()]:
            return True
        return measure.name_in(1) == "u" and sizes[1] == inputs
    if not callable(measure):
        return True
    if not accepts(measure, 2):
        return True
    with contextlib.suppress(TypeError, ValueError):
        return list(inspect.signature(measure).parameters)[1:3] == ["u", "p"]
    return False
