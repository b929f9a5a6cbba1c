"""The ONNX export."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.blocks.block import DEFAULT_LEVEL
from nlox_ctrl.core.errors import NloxError, require, unknown_name
from nlox_ctrl.core.files import PathLike, replacing
from nlox_ctrl.core.signals import Status
from nlox_ctrl.core.version import VERSION
from nlox_ctrl.export.check import (
    DOUBLE,
    FLOAT,
    MARGIN,
    Exportable,
    check_size,
    difference,
    has_solver,
    is_controller,
    outer_signals,
    ports,
    record,
    signals_in_state,
    verified,
)
from nlox_ctrl.export.estimators import OnnxEstimator, open_session
from nlox_ctrl.export.merging import merged
from nlox_ctrl.tape.recorder import Tape
from nlox_ctrl.tape.simplify import simplified

VARIANTS = ("step", "trajectory", "plain")
METADATA_VERSION = 1
# Past this many numbers a step, as with lab feedback, the layers' matrices cost about as much time
# as the nodes that they save, and take seconds to find.
_MOST_MERGED = 16_000


def to_onnx(
    observer: Exportable,
    path: PathLike,
    *,
    variant: str = "step",
    double: bool = False,
    level: float = DEFAULT_LEVEL,
) -> Path:
    """Write an ONNX file, after running it against the observer in onnxruntime.

    Its inputs are `state`, `y` and `u_prev`. Its outputs are `x_hat`, `next_state`, `lower` and
    `upper` (if the observer has bands), and `status`. Each is (batch, size). Further inputs, such
    as `lab` and `lab_age`, follow `u_prev`. A learned controller also takes `setpoints`, and gives
    `u`, `next_state`, `x_hat` and `status`.

    Args:
        observer: A learned observer, a filter, or a learned controller.
        path: The file to write.
        variant: "step" is one sample a call. "trajectory" takes and gives signals as (batch,
            samples, size). "plain" is for importers with few operators: it has no bands and no
            status, and it does not handle missing values or outliers. Filters lack it.
        double: Use float64 instead of float32.
        level: The share of the errors that the bands hold.

    Examples:
        >>> nc.to_onnx(observer, "reactor.onnx")
    """
    if variant not in VARIANTS:
        raise unknown_name("ONNX variant", variant, VARIANTS)
    if has_solver(observer):
        raise NloxError(
            "ONNX has no solver for a quadratic program, so it cannot hold an MPC. Export this "
            "controller to C, to an FMU or to CasADi, or learn one with nc.train_controller."
        )
    tape = record(observer, level, plain=variant == "plain")
    if is_controller(observer):
        tape = tape.keeping("u", "next_state", "x_hat", "status")
    check_size(observer, tape, "ONNX")

    def build(mixed: bool) -> tuple[bytes, float]:
        for form in _tapes(tape, variant):
            model = _model(form, variant, double, _metadata(observer, tape, level), mixed=mixed)
            content = model.SerializeToString()
            export = OnnxEstimator(open_session(content))
            error = difference("ONNX graph", observer, tape, export, double=double)
            if error <= MARGIN * (DOUBLE if double else FLOAT).promised:
                break
        return content, error

    with replacing(path) as scratch:
        scratch.write_bytes(verified("ONNX graph", observer, tape, build, double=double))
    return Path(path)


def _tapes(tape: Tape, variant: str) -> list[Tape]:
    """Return the forms to try in turn: merged into layers, if that is quicker, then unmerged."""
    size = sum(node.width for node in tape.nodes if node.op not in ("const", "slice"))
    if variant == "plain" or tape.routines or size > _MOST_MERGED:
        return [simplified(tape)]
    return [merged(tape), simplified(tape)]


def _model(
    tape: Tape,
    variant: str,
    double: bool,
    metadata: dict[str, Any],
    *,
    mixed: bool = False,
) -> Any:
    onnx = require("onnx", "Exporting to ONNX", "onnx")
    from nlox_ctrl.export import onnx_graph

    if variant == "trajectory":
        graph = onnx_graph.trajectory_graph(tape, double=double, mixed=mixed)
    else:
        graph = onnx_graph.step_graph(tape, double=double, plain=variant == "plain", mixed=mixed)
    model = onnx.helper.make_model(
        graph,
        ir_version=onnx_graph.IR_VERSION,
        opset_imports=[onnx.helper.make_opsetid("", onnx_graph.OPSET)],
        producer_name="nlox_ctrl",
        producer_version=VERSION,
        doc_string="y is measured now, and u_prev was applied since the last sample. "
        "Start with a state of zeros, and pass next_state back in.",
    )
    onnx.helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    onnx.checker.check_model(model)
    return model


def _metadata(observer: Exportable, tape: Tape, level: float) -> dict[str, Any]:
    metadata = {
        "nlox_metadata_version": METADATA_VERSION,
        "dt": observer.dt,
        "x_names": observer.signals.x.names,
        "y_names": observer.signals.y.names,
        "u_names": outer_signals(observer).u.names,
        "units": observer.signals.units,
    }
    for name, port in ports(observer, tape).items():
        if name in tape.described or port in tape.further:
            metadata.setdefault(f"{name}_names", port.channels.names)
    if idle := {port.name: port.idle for port in tape.further if not np.isnan(port.idle)}:
        metadata["idle"] = idle
    if "lower" in tape.outputs:
        metadata["level"] = float(level)
    if "status" in tape.outputs:
        metadata["status_bits"] = {bit.name: bit.value for bit in Status}
        if statuses := getattr(observer, "statuses", ()):
            metadata["statuses"] = {outcome.name: outcome.value for outcome in statuses}
        if count := signals_in_state(observer):
            metadata["by_signal"] = tape.width("state") - count
    return metadata
