"""The CasADi export."""

from __future__ import annotations

from typing import Any

from nlox_ctrl.blocks.block import DEFAULT_LEVEL
from nlox_ctrl.core.errors import NloxError, require, unknown_name
from nlox_ctrl.core.files import PathLike, replacing
from nlox_ctrl.export.check import Exportable, record, verify
from nlox_ctrl.export.estimators import CasadiEstimator

VARIANTS = ("step", "plain")


def to_casadi(
    observer: Exportable,
    path: PathLike | None = None,
    *,
    variant: str = "step",
    level: float = DEFAULT_LEVEL,
) -> Any:
    """Return the step as a `casadi.Function` with exact derivatives, after checking it.

    Its inputs are the column vectors `state`, `y` and `u_prev`. Its outputs are `x_hat`,
    `next_state`, `lower` and `upper` (if the observer has bands), and `status`. Further inputs,
    such as `lab` or `setpoints`, follow `u_prev`. A controller's first output is `u`.

    Args:
        observer: A learned observer, a filter or a controller.
        path: Where to save the function as well, for `casadi.Function.load`.
        variant: "plain" is smooth everywhere, which suits a prediction inside an NLP. It has no
            bands and no status, and it does not handle missing values or outliers. A filter's
            plain variant only leaves out the bands and the status.
        level: The share of the errors that the bands hold.

    Examples:
        >>> step = nc.to_casadi(observer, "reactor.casadi")
    """
    if variant not in VARIANTS:
        raise unknown_name("CasADi variant", variant, VARIANTS)
    tape = record(observer, level, plain=variant == "plain")
    casadi = require("casadi", "Exporting to CasADi", "casadi")
    from nlox_ctrl.tape.symbolic import casadi_function

    function = casadi_function(tape, "observer")
    verify("CasADi function", observer, tape, CasadiEstimator(function), double=True)
    if path is not None:
        with replacing(path) as scratch:
            # CasADi does not say why it cannot open a file, and does not notice a full disk.
            scratch.touch()
            try:
                function.save(str(scratch))
                casadi.Function.load(str(scratch))
            except RuntimeError:
                raise NloxError(f"Cannot write {path} in full. Check the free space.") from None
    return function
