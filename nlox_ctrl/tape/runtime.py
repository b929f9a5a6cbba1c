"""Runs a tape on arrays: in the compiled interpreter where it was built, else in numpy."""

from __future__ import annotations

import importlib
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.threads import thread_count
from nlox_ctrl.tape.nodes import INPUTS, Tape

try:
    _interpreter: Any = importlib.import_module("nlox_ctrl.tape._interpreter")
except ImportError:
    _interpreter = None

Starts = NDArray[np.int64]
OPCODES = "copy matmul add sub mul div min max abs tanh sigmoid exp less select".split()
OPCODES += "floor sin cos sqrt atan2".split()
# An interpreter built from older source knows fewer. The first ones did not say how many.
_COMPILED = {*INPUTS, "input", "const", "slice", "concat", "least"}
_COMPILED |= {*OPCODES[: getattr(_interpreter, "OPCODES", 14)]}
_ONE_ROW = np.array([0, 1], dtype=np.int64)
_ROWS_A_THREAD = 2000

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
    "call": lambda node, a: node.data.function(a.T).full().T,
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
    vectors = getattr(_interpreter, "VECTORS", True)
    return f"compiled C, with {'vector instructions' if vectors else 'plain loops'}"


def evaluate(tape: Tape, state: Array, *signals: Array) -> dict[str, Array]:
    """Play one step in numpy, on arrays (batch, size). This is the reference for all backends."""
    rows = len(state)
    constant = {"const": lambda node: node.data[None].repeat(rows, axis=0)}
    return tape.evaluate(IN_NUMPY | constant, (state, *signals))


class Program:
    """A tape ready to run. Its outputs other than `next_state` come side by side in one row.

    Further inputs go by name, and one that is left out is idle.
    """

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._names = [name for name in tape.outputs if name != "next_state"]
        self.state_size = tape.width("state")
        self.width = sum(tape.width(name) for name in self._names)
        self._further = tape.further
        compiled = all(node.op in _COMPILED for node in tape.nodes)
        self._compiled = _lay_out(tape, self._names) if compiled else None

    def step(self, state: Array, y: Array, u_prev: Array, **further: Array) -> tuple[Array, Array]:
        """Return one step's outputs and the next state, from flat contiguous float64 arrays."""
        if self._further or further:
            u_prev = self._joined(u_prev, further)
        out, following = np.empty(self.width), state.copy()
        if _interpreter is None or self._compiled is None:
            self._play_numpy(y[None], u_prev[None], _ONE_ROW, following[None], out[None])
        else:
            _interpreter.run(*self._compiled, y, u_prev, _ONE_ROW, following, out)
        return out, following

    def run(
        self, y: Array, u_prev: Array, starts: Starts, states: Array | None = None, **further: Array
    ) -> Array:
        """Return the outputs of runs laid end to end: run r is rows `starts[r]:starts[r + 1]`.

        They start cold, or from the rows of `states`, which are then updated in place.
        """
        if self._further or further:
            u_prev = self._joined(u_prev, further)
        y, u_prev = (np.ascontiguousarray(table, dtype=np.float64) for table in (y, u_prev))
        starts, runs = np.ascontiguousarray(starts, dtype=np.int64), len(starts) - 1
        carried = np.zeros((runs, self.state_size)) if states is None else states
        out = np.empty((len(y), self.width))
        if _interpreter is None or (compiled := self._compiled) is None:
            self._play_numpy(y, u_prev, starts, carried, out)
            return out

        def play(share: tuple[int, int]) -> None:
            a, b = share
            _interpreter.run(*compiled, y, u_prev, starts[a : b + 1], carried[a:b], out)

        threads = min(thread_count(), runs, len(y) // _ROWS_A_THREAD)
        if threads < 2:
            play((0, runs))
            return out
        cuts = np.searchsorted(starts, np.linspace(0, len(y), threads + 1)[:-1])
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(play, pairwise([*cuts, runs])))
        return out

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


def _lay_out(tape: Tape, names: list[str]) -> tuple[bytes, Array, Array]:
    """Return the interpreter's program, its matrices, and its registers with constants in place."""
    code: list[tuple[int, ...]] = []
    matrices: list[Array] = [np.empty(0)]
    registers: list[float] = []
    places: list[int] = []

    def gather(operands: list[int]) -> None:
        for index in operands:
            width = tape.nodes[index].width
            code.append((OPCODES.index("copy"), width, len(registers), places[index], 0, 0))
            registers.extend([0.0] * width)

    def least(at: int, width: int) -> int:
        while width > 1:
            half, to = (width + 1) // 2, len(registers)
            code.append((OPCODES.index("min"), half, to, at, at + width - half, 0))
            registers.extend([0.0] * half)
            at, width = to, half
        return at

    for node in tape.nodes:
        at, operands = len(registers), [places[index] for index in node.args]
        places.append(operands[0] + node.start if node.op == "slice" else at)
        if node.op == "concat":
            gather(list(node.args))
        elif node.op == "least":
            places[-1] = least(operands[0], tape.nodes[node.args[0]].width)
        elif node.op != "slice":
            registers.extend(node.data if node.op == "const" else [0.0] * node.width)
        if node.op == "matmul":
            operands += [sum(map(len, matrices)), len(node.data)]
            matrices.append(node.data.ravel())
        if node.op in OPCODES:
            code.append((OPCODES.index(node.op), node.width, at, *[*operands, 0, 0][:3]))

    out_at = len(registers)
    gather([tape.outputs[name] for name in names])
    ends = [*range(len(INPUTS)), tape.outputs["next_state"]]
    header = [n for index in ends for n in (places[index], tape.nodes[index].width)]
    # The further inputs lie just after u_prev, so the interpreter takes them as part of it.
    header[5] += sum(port.width for port in tape.further)
    header += [out_at, len(registers) - out_at]
    program = np.array([*header, *(n for line in code for n in line)], dtype=np.int32)
    return program.tobytes(), np.concatenate(matrices), np.array(registers)
