"""Exported observers behind the common `step`, so that they can be compared or put in a loop."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array, as_sample, as_series, as_state
from nlox_ctrl.core.errors import NloxError, require, unknown_name
from nlox_ctrl.estimator import Estimator
from nlox_ctrl.loading import load
from nlox_ctrl.tape.nodes import INPUTS

_DESCRIBED = ("dt", "x_names", "y_names", "u_names", "units")


class Exported:
    """An export in its own runtime. It has `dt`, names and `units` only if the export has them."""

    def __init__(
        self, sizes: Mapping[str, int], outputs: list[str], idle: Mapping[str, float]
    ) -> None:
        """`sizes` has every input, in order, and `idle` what each further one holds unless set."""
        self.outputs, self._sizes, self._idle = outputs, sizes, idle
        self._state_size = sizes["state"]
        self._y_names = getattr(self, "y_names", [f"y{n + 1}" for n in range(sizes["y"])])
        self._u_names = getattr(self, "u_names", [f"u{n + 1}" for n in range(sizes["u_prev"])])

    def advance(self, state: Array, *signals: Array) -> dict[str, Array]:
        """Return every output of one step, from every input. All arrays are (batch, size)."""
        raise NotImplementedError

    def initial_state(self) -> Array:
        """Return the state for a cold start: all zeros."""
        return np.zeros(self._state_size)

    def step(
        self, state: ArrayLike, y: ArrayLike | None, u_prev: ArrayLike | None = None, **further: Any
    ) -> tuple[Array, Array]:
        """Return the first output and the next state, as `Observer.step` does."""
        carried = as_state(state, self._state_size)
        cold = not carried.any()
        if u_prev is None and cold:
            u_prev = np.zeros(len(self._u_names))
        y, u_prev = as_sample("y", y, self._y_names), as_sample("u_prev", u_prev, self._u_names)
        # A cold start ignores u_prev, but NaN would get through a plain export.
        u_prev = np.zeros_like(u_prev) if cold else u_prev
        for name in further.keys() - self._idle.keys():
            raise unknown_name("input", name, list(self._sizes))
        rest = [self._row(name, further.get(name)) for name in self._idle]
        out = self.advance(*(row[None] for row in (carried, y, u_prev, *rest)))
        return self._main(out)[0], out["next_state"][0].astype(float)

    def run(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        """Estimate a whole run or a batch of runs, as `Observer.run` does."""
        outputs, inputs, batched = as_series(y, u, self._y_names, self._u_names)
        if not inputs.shape[0] * inputs.shape[1]:
            raise NloxError("There are no samples to estimate from. Pass at least one.")
        inputs[:, 0] = 0
        x_hat = self._main(self.play(outputs, inputs))
        return x_hat if batched else x_hat[0]

    def play(self, y: Array, *rest: Array) -> dict[str, Array]:
        """Return every output but the state, from a cold start. All are (runs, samples, size)."""
        state, steps, signals = np.zeros((len(y), self._state_size)), [], self._filled(y, *rest)
        for k in range(y.shape[1]):
            steps.append(self.advance(state, *(table[:, k] for table in signals)))
            state = steps[-1].pop("next_state")
        return {name: np.stack([step[name] for step in steps], axis=1) for name in steps[0]}

    def _filled(self, *signals: Array) -> list[Array]:
        """Return the signals, and after them the further inputs that they lack, as idle."""
        lacking, shape = list(self._idle)[len(signals) - 2 :], signals[0].shape[:2]
        return [*signals, *(np.full((*shape, self._sizes[n]), self._idle[n]) for n in lacking)]

    def _row(self, name: str, values: Any) -> Array:
        size = self._sizes[name]
        if values is None or np.isscalar(values):
            values = [self._idle[name] if values is None else values] * size
        return as_sample(name, values, [f"{name}{n + 1}" for n in range(size)])

    def _main(self, outputs: Mapping[str, Array]) -> Array:
        if not np.isfinite(values := outputs[self.outputs[0]]).all():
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

    def play(self, y: Array, *rest: Array) -> dict[str, Array]:
        if not self._scans:
            return super().play(y, *rest)
        out = self._call(np.zeros((len(y), self._state_size)), *self._filled(y, *rest))
        return {name: values for name, values in out.items() if name != "next_state"}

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
        if Path(source).suffix.lower() not in (".onnx", ".casadi"):
            return load(source)
        source = _open(Path(source))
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
