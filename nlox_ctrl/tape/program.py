"""Runs a tape on arrays: in the compiled interpreter where it was built, else in numpy."""

from __future__ import annotations

import importlib
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.threads import thread_count
from nlox_ctrl.tape.nodes import INPUTS, Node, Tape

try:
    _interpreter: Any = importlib.import_module("nlox_ctrl.tape._interpreter")
except ImportError:
    _interpreter = None

Starts = NDArray[np.int64]
OPCODES = "copy matmul add sub mul div min max abs tanh sigmoid exp less select".split()
OPCODES += "floor sin cos sqrt atan2 call".split()
_ONE_ROW = np.array([0, 1], dtype=np.int64)
_ROWS_A_THREAD = 2000


def _call(node: Node, arguments: Array) -> Array:
    results = np.empty((len(arguments), node.width))
    for argument, result in zip(arguments, results, strict=True):
        node.data.bind(argument.copy(), result)()
    return results


IN_NUMPY: dict[str, Any] = {
    "matmul": lambda node, a: a @ node.data,
    "add": lambda _, a, b: a + b,
    "sub": lambda _, a, b: a - b,
    "mul": lambda _, a, b: a * b,
    "div": lambda _, a, b: a / b,
    "min": lambda _, a, b: np.minimum(a, b),
    "max": lambda _, a, b: np.maximum(a, b),
    "abs": lambda _, a: np.abs(a),
    "tanh": lambda _, a: np.tanh(a),
    "sigmoid": lambda _, a: 0.5 + 0.5 * np.tanh(0.5 * a),
    "exp": lambda _, a: np.exp(a),
    "floor": lambda _, a: np.floor(a),
    "sin": lambda _, a: np.sin(a),
    "cos": lambda _, a: np.cos(a),
    "sqrt": lambda _, a: np.sqrt(a),
    "atan2": lambda _, a, b: np.arctan2(a, b),
    "less": lambda _, a, b: (a < b).astype(np.float64),
    "select": lambda _, a, b, c: np.where(a, b, c),
    "least": lambda _, a: a.min(axis=1, keepdims=True),
    "call": _call,
    "slice": lambda node, a: a[:, node.start : node.start + node.width],
    "concat": lambda _, *parts: np.concatenate(parts, axis=1),
}


def is_compiled() -> bool:
    """Tell whether the interpreter was built. Without it, steps run in numpy, far more slowly."""
    return _interpreter is not None


def describe() -> str:
    """Say what runs an observer's step on this machine."""
    if _interpreter is None:
        return "numpy, which is slow: install a C compiler, then install nlox_ctrl again"
    return f"compiled C, with {'vector instructions' if _interpreter.VECTORS else 'plain loops'}"


def evaluate(tape: Tape, state: Array, *signals: Array) -> dict[str, Array]:
    """Play one step in numpy, on arrays (batch, size). This is the reference for all backends."""
    rows = len(state)
    constant = {"const": lambda node: node.data[None].repeat(rows, axis=0)}
    return tape.evaluate(IN_NUMPY | constant, (state, *signals))


class Program(Protocol):
    """A step that is ready to run: a tape, or an export in its own runtime.

    Its outputs other than the next state come side by side, in one row. Further inputs
    go by name, and one that is left out is idle.
    """

    state_size: int

    def step(self, state: Array, y: Array, u_prev: Array, **further: Array) -> tuple[Array, Array]:
        """Return one step's outputs and the next state, from flat contiguous float64 arrays."""

    def run(
        self, y: Array, u_prev: Array, starts: Starts, states: Array | None = None, **further: Array
    ) -> Array:
        """Return the outputs of runs laid end to end: run r is rows `starts[r]:starts[r + 1]`.

        They start cold, or from the rows of `states`, which are then updated in place.
        """


class Interpreter:
    """The `Program` of a tape. Several threads may use it at once."""

    def __init__(self, tape: Tape) -> None:
        self._tape, self._further = tape, tape.further
        self._names = [name for name in tape.outputs if name != "next_state"]
        self.state_size = tape.width("state")
        self.width = sum(tape.width(name) for name in self._names)
        self._layout = _Layout(tape, self._names)
        self._idle: list[tuple[Any, ...]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        # Routines are bound to raw memory, which cannot be copied or sent to another process.
        return Interpreter, (self._tape,)

    def step(self, state: Array, y: Array, u_prev: Array, **further: Array) -> tuple[Array, Array]:
        if self._further or further:
            u_prev = self._joined(u_prev, further)
        out, following = np.empty(self.width), state.copy()
        self._play(y, u_prev, _ONE_ROW, following, out)
        return out, following

    def run(
        self, y: Array, u_prev: Array, starts: Starts, states: Array | None = None, **further: Array
    ) -> Array:
        if self._further or further:
            u_prev = self._joined(u_prev, further)
        y, u_prev = (np.ascontiguousarray(table, dtype=np.float64) for table in (y, u_prev))
        starts, runs = np.ascontiguousarray(starts, dtype=np.int64), len(starts) - 1
        carried = np.zeros((runs, self.state_size)) if states is None else states
        out = np.empty((len(y), self.width))

        def play(share: tuple[int, int]) -> None:
            a, b = share
            self._play(y, u_prev, starts[a : b + 1], carried[a:b], out)

        threads = min(thread_count(), runs, len(y) // _ROWS_A_THREAD)
        # Routines and numpy hold Python's lock, so threads would only wait.
        if threads < 2 or self._tape.routines or _interpreter is None:
            play((0, runs))
            return out
        cuts = np.searchsorted(starts, np.linspace(0, len(y), threads + 1)[:-1])
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(play, pairwise([*cuts, runs])))
        return out

    def _play(self, y: Array, u: Array, starts: Starts, states: Array, out: Array) -> None:
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = self._layout.workspace()
        try:
            if _interpreter is None:
                y, u, states, out = np.atleast_2d(y, u, states, out)
                self._play_numpy(y, u, starts, states, out)
            else:
                _interpreter.run(*workspace, y, u, starts, states, out)
        except RuntimeError:
            raise NloxError(
                "The plant's equations could not be evaluated. Check the signals' units."
            ) from None
        self._idle.append(workspace)

    def _joined(self, u_prev: Array, given: dict[str, Array]) -> Array:
        """Return `u_prev` with the further inputs beside it, as the interpreter takes them."""
        parts = [u_prev]
        for port in self._further:
            shape = (*u_prev.shape[:-1], port.width)
            parts.append(given.pop(port.name) if port.name in given else np.full(shape, port.idle))
            if parts[-1].shape != shape:
                raise ValueError(f"{port.name} has shape {parts[-1].shape}, not {shape}")
        if given:
            raise ValueError(f"this step has no input {min(given)}")
        return np.concatenate(parts, axis=-1, dtype=np.float64)

    def _play_numpy(self, y: Array, u: Array, starts: Starts, states: Array, out: Array) -> None:
        lengths = np.diff(starts)
        ends = np.cumsum([self._tape.width(name) for name in self._tape.inputs[2:]])[:-1]
        for k in range(lengths.max(initial=0)):
            active = np.flatnonzero(lengths > k)
            rows = starts[active] + k
            values = evaluate(self._tape, states[active], y[rows], *np.split(u[rows], ends, 1))
            states[active] = values["next_state"]
            out[rows] = np.concatenate([values[name] for name in self._names], axis=1)


class _Layout:
    """A tape as the compiled interpreter takes it: instructions on one array of registers."""

    def __init__(self, tape: Tape, outputs: list[str]) -> None:
        self._size = 0
        self._code: list[tuple[int, ...]] = []
        self._matrices: list[Array] = [np.empty(0)]
        self._constants: list[tuple[slice, Array]] = []
        self._calls: list[tuple[Any, slice, slice]] = []
        places: list[slice] = []
        for node in tape.nodes:
            places.append(self._place(node, [places[index] for index in node.args]))
        state, y, u_prev = places[: len(INPUTS)]
        # The further inputs lie just after u_prev, so the interpreter takes them as part of it.
        inputs = slice(u_prev.start, places[len(tape.inputs) - 1].stop)
        out = self._gather([places[tape.outputs[name]] for name in outputs])
        ends = state, y, inputs, places[tape.outputs["next_state"]], out
        header = [(end.start, end.stop - end.start) for end in ends]
        self._program = np.array([n for line in header + self._code for n in line], np.int32)
        self._weights = np.concatenate(self._matrices)

    def workspace(self) -> tuple[Any, ...]:
        """Return the interpreter's first arguments, with registers that serve one caller."""
        registers = np.zeros(self._size)
        for place, values in self._constants:
            registers[place] = values
        calls = tuple(routine.bind(registers[a], registers[b]) for routine, a, b in self._calls)
        return calls, self._program.tobytes(), self._weights, registers

    def _place(self, node: Node, operands: list[slice]) -> slice:
        """Return the registers of a node's value, after the instructions that compute it."""
        starts = [operand.start for operand in operands]
        if node.op == "slice":
            return slice(starts[0] + node.start, starts[0] + node.start + node.width)
        if node.op == "concat":
            return self._gather(operands)
        if node.op == "least":
            row = operands[0]
            while (half := (row.stop - row.start + 1) // 2) < row.stop - row.start:
                row = self._emit("min", half, row.start, row.stop - half)
            return row
        if node.op == "matmul":
            starts += [sum(map(len, self._matrices)), len(node.data)]
            self._matrices.append(node.data.ravel())
        elif node.op == "call":
            starts.append(len(self._calls))
        place = self._emit(node.op, node.width, *starts)
        if node.op == "const":
            self._constants.append((place, node.data))
        elif node.op == "call":
            self._calls.append((node.data, operands[0], place))
        return place

    def _gather(self, parts: list[slice]) -> slice:
        start = self._size
        for part in parts:
            self._emit("copy", part.stop - part.start, part.start)
        return slice(start, self._size)

    def _emit(self, op: str, width: int, *operands: int) -> slice:
        """Claim registers for a result. Inputs and constants need no instruction."""
        if op in OPCODES:
            self._code.append((OPCODES.index(op), width, self._size, *(*operands, 0, 0)[:3]))
        self._size += width
        return slice(self._size - width, self._size)
