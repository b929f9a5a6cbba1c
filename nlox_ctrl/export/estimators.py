"""Exported observers behind the common `step`, so that they can be compared or put in a loop."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array, as_sample
from nlox_ctrl.core.errors import NloxError, require, unknown_name
from nlox_ctrl.estimator import Driver, Estimator, Rows
from nlox_ctrl.loading import load
from nlox_ctrl.tape.nodes import INPUTS
from nlox_ctrl.tape.program import Program, Starts

_DESCRIBED = ("dt", "x_names", "y_names", "u_names", "units")


class Exported(Driver):
    """An export in its own runtime. It has `dt`, names and `units` only if the export has them."""

    def __init__(
        self, sizes: Mapping[str, int], outputs: list[str], idle: Mapping[str, float]
    ) -> None:
        """`sizes` has every input, in order, and `idle` what each further one holds unless set."""
        self.outputs, self._sizes, self._idle = outputs, sizes, idle

    def advance(self, state: Array, *signals: Array) -> dict[str, Array]:
        """Return every output of one step, from every input. All arrays are (batch, size)."""
        raise NotImplementedError

    def step(
        self, state: ArrayLike, y: Rows, u_prev: Rows = None, **further: Any
    ) -> tuple[Array, Array]:
        """Return the first output and the next state, as `Observer.step` does."""
        for name in further.keys() - self._idle.keys():
            raise unknown_name("input", name, list(self._sizes))
        rows = {name: self._row(name, further.get(name)) for name in self._idle}
        return self._step(self._program, state, y, u_prev, True, **rows)

    def run(self, y: Rows, u: Rows = None, *, state: Rows = None, u_prev: Rows = None) -> Any:
        """Estimate a whole run or a batch of runs, as `Observer.run` does."""
        out, last = self._run(self._program, y, u, state, u_prev, True)
        return out if state is None else (out, last)

    def play(self, y: Array, *rest: Array, states: Array | None = None) -> dict[str, Array]:
        """Return every output but the state. All are (runs, samples, size).

        Runs start cold, or from the rows of `states`, which are then updated in place.
        """
        states = np.zeros((len(y), self._sizes["state"])) if states is None else states
        out = self._scan(states, *self._filled(y, *rest))
        states[:] = out.pop("next_state")
        return out

    def _scan(self, state: Array, *signals: Array) -> dict[str, Array]:
        steps = []
        for k in range(signals[0].shape[1]):
            steps.append(self.advance(state, *(table[:, k] for table in signals)))
            state = steps[-1].pop("next_state")
        tables = {name: np.stack([step[name] for step in steps], axis=1) for name in steps[0]}
        return tables | {"next_state": state}

    @cached_property
    def _program(self) -> Program:
        return _FirstOutput(self)

    @cached_property
    def _names(self) -> tuple[Sequence[str], ...]:
        sizes = {"y": self._sizes["y"], "u": self._sizes["u_prev"], "x": 0}
        numbered = {key: [f"{key}{n + 1}" for n in range(size)] for key, size in sizes.items()}
        return tuple(getattr(self, f"{key}_names", names) for key, names in numbered.items())

    def _filled(self, *signals: Array) -> list[Array]:
        """Return the signals, followed by the idle value of each further input that they lack."""
        lacking, shape = list(self._idle)[len(signals) - 2 :], signals[0].shape[:2]
        return [*signals, *(np.full((*shape, self._sizes[n]), self._idle[n]) for n in lacking)]

    def _row(self, name: str, values: Any) -> Array:
        size = self._sizes[name]
        if values is None or np.isscalar(values):
            values = [self._idle[name] if values is None else values] * size
        return as_sample(name, values, [f"{name}{n + 1}" for n in range(size)])


class _FirstOutput:
    """The `Program` of an export. Its runs must have one length."""

    def __init__(self, export: Exported) -> None:
        self._export, self.state_size = export, export._sizes["state"]

    def step(self, state: Array, y: Array, u_prev: Array, **further: Array) -> tuple[Array, Array]:
        # A cold start ignores u_prev, but NaN would get through a plain export.
        u_prev = u_prev if state.any() else np.zeros_like(u_prev)
        out = self._export.advance(*(row[None] for row in (state, y, u_prev, *further.values())))
        return self._first(out)[0], out["next_state"][0].astype(float)

    def run(
        self, y: Array, u_prev: Array, starts: Starts, states: Array | None = None, **further: Array
    ) -> Array:
        if not len(y):
            raise NloxError("There are no samples to estimate from. Pass at least one.")
        runs = len(starts) - 1
        signals = [np.array(np.split(table, runs)) for table in (y, u_prev, *further.values())]
        signals[1][np.full(runs, True) if states is None else ~states.any(axis=1), 0] = 0
        return np.concatenate(self._first(self._export.play(*signals, states=states)))

    def _first(self, outputs: Mapping[str, Array]) -> Array:
        if not np.isfinite(values := outputs[self._export.outputs[0]]).all():
            raise NloxError(
                "The export's estimate is not finite. The plain variant cannot take missing "
                "values: use the default one."
            )
        return values.astype(float)


class OnnxEstimator(Exported):
    """An onnxruntime session of any variant."""

    def __init__(self, session: Any) -> None:
        inputs = session.get_inputs()
        self._session = session
        outputs = [port.name for port in session.get_outputs()]
        _check_ports("ONNX graph", [port.name for port in inputs], outputs)
        self._dtype = np.float64 if inputs[0].type == "tensor(double)" else np.float32
        self._scans = len(inputs[1].shape) == 3
        metadata = session.get_modelmeta().custom_metadata_map
        for key in filter(metadata.__contains__, _DESCRIBED):
            value = _parsed(metadata, key)
            setattr(self, key, tuple(value) if isinstance(value, list) else value)
        given = _parsed(metadata, "idle") if "idle" in metadata else {}
        idle = {port.name: given.get(port.name, np.nan) for port in inputs[len(INPUTS) :]}
        super().__init__({port.name: port.shape[-1] for port in inputs}, outputs, idle)

    def advance(self, state: Array, *signals: Array) -> dict[str, Array]:
        if not self._scans:
            return self._call(state, *signals)
        out = self._call(state, *(row[:, None] for row in signals))
        return {name: values.reshape(len(state), -1) for name, values in out.items()}

    def _scan(self, state: Array, *signals: Array) -> dict[str, Array]:
        return self._call(state, *signals) if self._scans else super()._scan(state, *signals)

    def _call(self, *inputs: Array) -> dict[str, Array]:
        feed = {
            name: np.ascontiguousarray(values, self._dtype)
            for name, values in zip(self._sizes, inputs, strict=True)
        }
        return dict(zip(self.outputs, self._session.run(None, feed), strict=True))


class CasadiEstimator(Exported):
    """A CasADi function, which holds no names and no `dt`."""

    def __init__(self, function: Any) -> None:
        self._function, inputs = function, function.name_in()
        _check_ports("CasADi function", inputs, function.name_out())
        idle = {inputs[at]: function.default_in(at) for at in range(len(INPUTS), len(inputs))}
        super().__init__({n: function.numel_in(n) for n in inputs}, function.name_out(), idle)

    def advance(self, state: Array, *signals: Array) -> dict[str, Array]:
        columns = self._function(state.T, *(row.T for row in signals))
        return {name: out.full().T for name, out in zip(self.outputs, columns, strict=True)}


def _parsed(metadata: Mapping[str, str], key: str) -> Any:
    try:
        return json.loads(metadata[key])
    except ValueError:
        raise NloxError(f"The ONNX graph's {key} is damaged. Export it again.") from None


def _check_ports(what: str, inputs: list[str], outputs: list[str]) -> None:
    if inputs[: len(INPUTS)] != list(INPUTS) or outputs[1:2] != ["next_state"]:
        raise NloxError(
            f"This {what} is not an exported observer: it maps {inputs} to {outputs}, not "
            "state, y and u_prev to x_hat and next_state. Make one with `nlox export`."
        )


def open_session(model: str | bytes) -> Any:
    """Load an ONNX file or its content, on one thread: a step is too small to share."""
    runtime = require("onnxruntime", "Running an ONNX graph", "onnxruntime")
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    return runtime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def as_estimator(source: Any) -> Estimator:
    """Return an estimator for a file, an onnxruntime session, a CasADi function or an estimator.

    A file is told by its ending: `.nlox`, `.onnx` or `.casadi`.
    """
    if isinstance(source, str | os.PathLike):
        is_export = Path(source).suffix.lower() in (".onnx", ".casadi")
        source = _open(Path(source)) if is_export else load(source)
    if _is_a(source, "onnxruntime", "InferenceSession"):
        return _estimating(OnnxEstimator(source))
    if _is_a(source, "casadi", "Function"):
        return _estimating(CasadiEstimator(source))
    if hasattr(source, "close_loop"):
        raise NloxError(
            "An nc.Controller gives inputs, not estimates. Pass its `estimator` here, or run it "
            "with nc.closed_loop(plant, controller)."
        )
    if isinstance(source, Estimator) and not isinstance(source, type):
        return source
    raise NloxError(
        "An estimator is an object with initial_state() and step(), a .nlox, .onnx or .casadi "
        f"file, an onnxruntime session or a CasADi function; got {type(source).__name__}."
    )


def _estimating(export: Exported) -> Exported:
    if export.outputs[0] != "x_hat":
        raise NloxError(
            f"This export gives {export.outputs[0]}, not the estimate x_hat, so it is not an "
            "exported observer. If it is a controller, export its estimator instead."
        )
    return export


def _is_a(value: Any, package: str, kind: str) -> bool:
    """Test the type without importing a package that the caller does not use."""
    return isinstance(value, getattr(sys.modules.get(package), kind, ()))


def _open(path: Path) -> Any:
    if not path.is_file():
        raise NloxError(f"There is no file {path}. Check the path.")
    try:
        if path.suffix.lower() == ".onnx":
            return open_session(str(path))
        return require("casadi", "Loading a CasADi function", "casadi").Function.load(str(path))
    except NloxError:
        raise
    except Exception:  # onnxruntime's errors have no base class of their own
        raise NloxError(
            f"Cannot load {path}: it is damaged, of another kind, or from a newer version of its "
            "runtime. Export it again from the .nlox file."
        ) from None
