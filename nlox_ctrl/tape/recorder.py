"""Records equations as a tape. `nodes.py` lists the operations."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, dropwhile, pairwise
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.tape.nodes import Facts, Node, Port, PythonRoutine, Routine, Tape

__all__ = ["Operand", "Port", "PythonRoutine", "Recorder", "Routine", "Tape", "Value"]
# Standardised signals are clipped below a thousand, so no valid memory of them comes near this.
_HUGE = 6e4
_RESTARTED = Port("restarted", Channels.between(["restarted"], 0, 1), "The state was damaged", 0.0)


@dataclass(frozen=True, eq=False)
class Value:
    """A row of numbers in the equations. Arithmetic on it is recorded."""

    recorder: Recorder
    index: int
    width: int

    # Makes `array + value` come here instead of looping in numpy.
    __array_ufunc__ = None

    def __add__(self, other: Operand) -> Value:
        return self.recorder.apply("add", self, other)

    def __sub__(self, other: Operand) -> Value:
        return self.recorder.apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Value:
        return self.recorder.apply("sub", other, self)

    def __mul__(self, other: Operand) -> Value:
        return self.recorder.apply("mul", self, other)

    def __truediv__(self, other: Operand) -> Value:
        return self.recorder.apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Value:
        return self.recorder.apply("div", other, self)

    def __matmul__(self, matrix: Array) -> Value:
        return self.recorder.matmul(self, matrix)

    def __getitem__(self, columns: slice) -> Value:
        start, stop, _ = columns.indices(self.width)
        if stop - start == self.width:
            return self
        return self.recorder.add(Node("slice", stop - start, (self.index,), start=start))

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Value | Array | float


def advance(z: Any, rate: Any, drive: Any) -> Any:
    """One step of first-order filters: z' = z + rate (drive - z)."""
    return z + rate * (drive - z)


class Recorder:
    """The operations that equations are written in. An operand of width 1 is broadcast.

    PyTorch has `filters`, `recur`, `previous` and `delayed` for whole runs, in
    training/engines/series.py. So a part with no other memory is written once for both.
    """

    def __init__(self, y_size: int, u_size: int) -> None:
        self._nodes = [Node("state", 0), Node("y", y_size), Node("u_prev", u_size)]
        self._stored: dict[Value, Value | None] = {}
        self._further: dict[str, Value] = {}
        self._described: dict[str, Port] = {}
        self._limits: dict[Value, Array] = {}
        self.y, self.u_prev = Value(self, 1, y_size), Value(self, 2, u_size)

    def reading(self, y: Value, u_prev: Value) -> Recorder:
        """Return a view that records onto this same tape, with other signals as its inputs."""
        view = copy.copy(self)
        view.y, view.u_prev = y, u_prev
        return view

    def add(self, node: Node) -> Value:
        """Append a node. Anything of width 0 becomes an empty constant that nothing reads."""
        self._nodes.append(node if node.width else Node("const", 0, data=np.empty(0)))
        return Value(self, len(self._nodes) - 1, node.width)

    def input(self, port: Port) -> Value:
        """Return a further input. They follow `u_prev` in the order of their first use."""
        if port.name not in self._further:
            self._nodes.append(Node("input", port.width, data=port))
            self._further[port.name] = Value(self, len(self._nodes) - 1, port.width)
        return self._further[port.name]

    def describe(self, port: Port) -> None:
        """Say what an output holds, if it is not a row of the estimated states."""
        self._described[port.name] = port

    def inline(self, tape: Tape, **given: Value) -> dict[str, Value]:
        """Record another step here, and return its outputs.

        An input that is not `given` is this step's own of that name. With no `state`, the step
        gets a memory of its own. With one, the caller stores `next_state`.
        """
        own = "state" not in given
        if own:
            given["state"] = self.memory(tape.width("state"))
        given = {"y": self.y, "u_prev": self.u_prev} | given
        given |= {port.name: self.input(port) for port in tape.further if port.name not in given}
        values = [given[name] for name in tape.inputs]
        widths = {name: value.width for name, value in given.items()}
        if widths != {name: tape.width(name) for name in tape.inputs}:
            raise ValueError(f"rows of {widths} do not fit the inputs {tape.inputs}")
        for node in tape.nodes[len(values) :]:
            values.append(self.add(replace(node, args=tuple(values[a].index for a in node.args))))
        self._described |= {**tape.described, **self._described}
        outputs = {name: values[index] for name, index in tape.outputs.items()}
        if own:
            self.store(given["state"], outputs.pop("next_state"))
        return outputs

    def memory(self, width: int, limit: Array | float | None = _HUGE) -> Value:
        """Claim the next `width` entries of the state. They are zero at a cold start.

        An entry that reaches its `limit` is damaged. With none, the caller must find damage itself;
        such entries must lead the state.
        """
        cell = self.add(Node("slice", width, (0,)))
        self._stored[cell] = None
        if limit is not None:
            self._limits[cell] = np.full(width, limit, dtype=float)
        return cell

    def place_last(self, *cells: Value) -> None:
        """Move these cells behind all that have been claimed so far."""
        for cell in cells:
            self._stored[cell] = self._stored.pop(cell)

    def store(self, cell: Value, value: Value) -> Value:
        """Make `value` what `cell` holds at the next step, and return it."""
        if value.width != cell.width:
            raise ValueError(f"cannot store {value.width} values in a cell of {cell.width}")
        self._stored[cell] = value
        return value

    @property
    def restarted(self) -> Value:
        """1 in a step whose state was damaged. `finish_restarting` supplies it."""
        return self.input(_RESTARTED)

    def filters(self, size: int, angles: Sequence[float] | Array = ()) -> Callable[..., Value]:
        """Claim first-order filters. Return the function that gives z from a rate and a drive.

        With n `angles`, entries j and n + j are a pair, which turns by angle j before each step.
        """
        cell, n = self.memory(size), len(angles)
        z, cos, sin = cell, np.cos(angles), np.sin(angles)
        if n:
            pairs = (
                z[: 2 * n] * np.r_[cos, cos] + self.concat([z[n : 2 * n], z[:n]]) * np.r_[-sin, sin]
            )
            z = self.concat([pairs, z[2 * n :]])
        return lambda rate, drive: self.store(cell, advance(z, rate, drive))

    def recur(self, size: int, step: Callable[..., Value], *signals: Value) -> Value:
        """Return z = step(previous z, *signals)."""
        z = self.memory(size)
        return self.store(z, step(z, *signals))

    def previous(self, value: Value) -> Value:
        """Return the value of one sample ago."""
        cell = self.memory(value.width)
        self.store(cell, value)
        return cell

    def delayed(self, signal: Value, lag: int, starting: Value) -> Value:
        """Return one signal `lag` samples ago. While `starting`, its past is taken to be as now."""
        cell = self.memory(lag)
        line = self.select(starting, signal, cell)
        self.store(cell, self.concat([signal, line[:-1]]))
        return line[-1:]

    def column(self, values: Value, index: int) -> Value:
        return values[index : index + 1]

    def finish(self, **outputs: Value) -> Tape:
        """Return the tape, with `next_state` as its second output."""
        following = self.concat([value or cell for cell, value in self._stored.items()])
        starts = list(accumulate((cell.width for cell in self._stored), initial=0))
        self._nodes[0] = Node("state", starts[-1])
        for cell, start in zip(self._stored, starts, strict=False):
            self._nodes[cell.index] = replace(self._nodes[cell.index], start=start)
        first, *others = outputs
        indices = {name: value.index for name, value in outputs.items()}
        tape = Tape(tuple(self._nodes), indices | {"next_state": following.index}, self._described)
        return tape.keeping(first, "next_state", *others)

    def finish_restarting(self, **outputs: Value) -> Tape:
        """Return a tape that starts cold when its state is damaged, as by a failing memory."""
        self.input(_RESTARTED)
        cells = list(dropwhile(lambda cell: cell not in self._limits, self._stored))
        limits = np.concatenate([self._limits[cell] for cell in cells])
        tape = self.finish(**outputs)
        ops = Recorder(tape.width("y"), tape.width("u_prev"))
        state = ops.memory(tape.width("state"), None)
        unchecked, checked = state[: -len(limits)], state[-len(limits) :]
        valid = ops.least(ops.less(ops.abs(checked), limits))
        kept = ops.concat([unchecked, ops.promise(ops.select(valid, checked, 0.0), Facts.MODERATE)])
        results = ops.inline(tape, state=kept, **{_RESTARTED.name: 1 - valid})
        ops.store(state, results.pop("next_state"))
        return ops.finish(**results)

    def apply(self, op: str, *operands: Operand) -> Value:
        """Record an element-wise operation."""
        widths = {o.width if isinstance(o, Value) else np.size(o) for o in operands}
        wide = widths - {1}
        if len(wide) > 1:
            raise ValueError(f"{op} of rows with sizes {sorted(widths)}")
        width = wide.pop() if wide else 1
        return self.add(Node(op, width, tuple(self.widen(o, width).index for o in operands)))

    def widen(self, operand: Operand, width: int) -> Value:
        """Return `operand` as a value of `width` entries."""
        if not isinstance(operand, Value):
            data = np.full(width, operand, dtype=np.float64)
            return self.add(Node("const", width, data=data))
        return operand if operand.width == width else operand @ np.ones((1, width))

    def matmul(self, row: Value, matrix: Array) -> Value:
        if matrix.ndim != 2 or len(matrix) != row.width:
            raise ValueError(f"a row of {row.width} times a matrix of shape {matrix.shape}")
        if not row.width:
            return self.widen(0.0, matrix.shape[1])
        data = np.ascontiguousarray(matrix, dtype=np.float64)
        return self.add(Node("matmul", matrix.shape[1], (row.index,), data))

    def call(self, routine: Routine | PythonRoutine, row: Value) -> Value:
        if isinstance(routine, Routine) and routine.function.numel_in(0) != row.width:
            raise ValueError(f"{routine.function} of a row of {row.width}")
        return self.add(Node("call", routine.width, (row.index,), routine))

    def concat(self, parts: Sequence[Value]) -> Value:
        parts = [part for part in parts if part.width]
        if len(parts) == 1:
            return parts[0]
        return self.add(Node("concat", sum(p.width for p in parts), tuple(p.index for p in parts)))

    def split(self, row: Value, widths: Sequence[int]) -> list[Value]:
        """Undo `concat`."""
        return [row[a:b] for a, b in pairwise(accumulate(widths, initial=0))]

    def any(self, flags: Value) -> Value:
        """1 if any of these zeros and ones is 1."""
        return self.flag(self.minimum(flags @ np.ones((flags.width, 1)), 1.0))

    def least(self, a: Value) -> Value:
        return self.add(Node("least", 1, (a.index,)))

    def promise(self, a: Value, facts: Facts) -> Value:
        """Return `a`, with facts about it that make ONNX quicker."""
        return self.add(Node("slice", a.width, (a.index,), facts))

    def equal(self, a: Value, b: Value) -> Value:
        """1 where two numbers are equal. In an export, only ties of unprocessed inputs survive."""
        return 1 - self.less(a, b) - self.less(b, a)

    def flag(self, a: Value) -> Value:
        """Return `a`, with the promise that each entry is 0 or 1."""
        return self.promise(a, Facts.FLAG)

    def tanh(self, a: Value) -> Value:
        return self.apply("tanh", a)

    def sigmoid(self, a: Value) -> Value:
        return self.apply("sigmoid", a)

    def exp(self, a: Value) -> Value:
        return self.apply("exp", a)

    def abs(self, a: Value) -> Value:
        return self.apply("abs", a)

    def floor(self, a: Value) -> Value:
        return self.apply("floor", a)

    def sin(self, a: Value) -> Value:
        return self.apply("sin", a)

    def cos(self, a: Value) -> Value:
        return self.apply("cos", a)

    def sqrt(self, a: Value) -> Value:
        return self.apply("sqrt", a)

    def atan2(self, sine: Operand, cosine: Operand) -> Value:
        return self.apply("atan2", sine, cosine)

    def less(self, a: Operand, b: Operand) -> Value:
        return self.apply("less", a, b)

    def select(self, condition: Value, if_true: Operand, if_false: Operand) -> Value:
        return self.apply("select", condition, if_true, if_false)

    def minimum(self, a: Operand, b: Operand) -> Value:
        return self.apply("min", a, b)

    def maximum(self, a: Operand, b: Operand) -> Value:
        return self.apply("max", a, b)

    def clip(self, a: Value, low: Operand, high: Operand) -> Value:
        return self.minimum(self.maximum(a, low), high)

    def finite(self, a: Value) -> Value:
        """1 where `a` is a number. CasADi would simplify `a == a` away."""
        return self.less(self.abs(a), np.inf)
