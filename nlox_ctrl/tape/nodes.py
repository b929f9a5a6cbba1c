"""A recording of one step of the equations, from which every runtime and export is made.

Each node is a row of `width` numbers. The operands of an element-wise node have its own width,
so a backend never broadcasts.

| op | value |
|---|---|
| `state`, `y`, `u_prev` | the step's inputs: always nodes 0, 1 and 2, and possibly of width 0 |
| `input` | a further input, whose `Port` is `data`; these come next |
| `const` | `data` |
| `matmul` | `a @ data`, with `data` stored [in][out] |
| `add`, `sub`, `mul`, `div`, `min`, `max` | of `a` and `b` |
| `abs`, `tanh`, `sigmoid`, `exp`, `floor`, `sin`, `cos`, `sqrt` | of `a` |
| `atan2` | the angle of the point (`b`, `a`), from -pi to pi; 0 at the origin |
| `less` | 1 where `a < b`, else 0 (so 0 for NaN) |
| `select` | `b` where `a` is not 0, else `c`; NaN in the other branch must not leak |
| `least` | the least entry of `a`, which must hold no NaN |
| `call` | `data`, a `Routine` or a `PythonRoutine`, of `a` |
| `slice` | `a[start : start + width]`; `data` may promise `Facts` about it |
| `concat` | all operands, side by side |
"""

from __future__ import annotations

import enum
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.tape.buffers import bound

INPUTS = ("state", "y", "u_prev")


class Facts(enum.Flag):
    """What is known of every entry of a row. A `MODERATE` one can overflow no sum."""

    NUMBER, BOUNDED_BELOW, BOUNDED_ABOVE, _BINARY = 1, 2, 4, 8
    MODERATE = NUMBER | BOUNDED_BELOW | BOUNDED_ABOVE
    FLAG = MODERATE | _BINARY


@dataclass(frozen=True, eq=False)
class Port:
    """A named input or output of a step: a row with one entry for each of its `channels`.

    Attributes:
        meaning: A phrase for the C header and the FMU.
        idle: What an input holds when the caller gives nothing.
        optional: C's `step` leaves this input out, and in an FMU it starts idle.
        whole: This input holds whole numbers.
    """

    name: str
    channels: Channels
    meaning: str
    idle: float = float("nan")
    optional: bool = False
    whole: bool = False

    @property
    def width(self) -> int:
        return len(self.channels.names)


@dataclass(frozen=True, eq=False)
class Routine:
    """A `casadi.Function` from one dense column to another, and about how many operations it is."""

    function: Any
    operations: int

    @classmethod
    def of(cls, name: str, arguments: Sequence[Any], results: Sequence[Any], size: int) -> Routine:
        """Return the routine from these MX symbols, end to end, to these expressions of them."""
        import casadi as ca

        column = ca.densify(ca.veccat(*results))
        return cls(ca.Function(name, [ca.vertcat(*arguments)], [column]), size)

    @property
    def width(self) -> int:
        return self.function.numel_out(0)

    def bind(self, argument: Array, result: Array) -> Callable[[], None]:
        """Return a function that fills `result` from the current values of `argument`."""
        return bound(self.function, [argument], result)


@dataclass(frozen=True, eq=False)
class PythonRoutine:
    """`function(argument, result)` fills `width` numbers. No export can hold it."""

    function: Callable[[Array, Array], None]
    width: int

    def bind(self, argument: Array, result: Array) -> Callable[[], None]:
        return partial(self.function, argument, result)


@dataclass(frozen=True, eq=False)
class Node:
    """One operation on earlier nodes."""

    op: str
    width: int
    args: tuple[int, ...] = ()
    data: Any = None
    start: int = 0


@dataclass(frozen=True, eq=False)
class Tape:
    """Nodes in order of evaluation, and the node that holds each named output.

    `described` has the port of each output that is not a row of the estimated states.
    """

    nodes: tuple[Node, ...]
    outputs: Mapping[str, int]
    described: Mapping[str, Port] = field(default_factory=dict)

    @cached_property
    def further(self) -> tuple[Port, ...]:
        """The inputs after `u_prev`."""
        return tuple(node.data for node in self.nodes if node.op == "input")

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The names of all inputs, which are the first nodes."""
        return (*INPUTS, *(port.name for port in self.further))

    @property
    def results(self) -> list[str]:
        """The outputs other than `next_state` and `status`. The first is the main one."""
        return [name for name in self.outputs if name not in ("next_state", "status")]

    def width(self, name: str) -> int:
        """Return the size of an input or output."""
        at = self.inputs.index(name) if name in self.inputs else self.outputs[name]
        return self.nodes[at].width

    @property
    def routines(self) -> list[Routine]:
        """The routines that it calls."""
        return [node.data for node in self.nodes if node.op == "call"]

    def keeping(self, *names: str) -> Tape:
        """Return the tape with these outputs alone, in this order, and no unused nodes."""
        inputs = [at for at, node in enumerate(self.nodes) if node.op in (*INPUTS, "input")]
        needed = {self.outputs[name] for name in names}
        for index in reversed(range(len(self.nodes))):
            if index in needed:
                needed.update(self.nodes[index].args)
        moved = {old: new for new, old in enumerate([*inputs, *sorted(needed - {*inputs})])}
        kept = (self.nodes[old] for old in moved)
        nodes = tuple(
            Node(n.op, n.width, tuple([moved[a] for a in n.args]), n.data, n.start) for n in kept
        )
        return Tape(nodes, {name: moved[self.outputs[name]] for name in names}, self.described)

    def fingerprint(self) -> str:
        """Return a hash of its operations and constants. A routine counts by its width alone."""
        digest = hashlib.sha256()
        for node in self.nodes:
            digest.update(repr((node.op, int(node.width), node.args, int(node.start))).encode())
            if isinstance(node.data, np.ndarray):
                # Rounded, since another computer may derive a constant with another last bit.
                mantissas, exponents = np.frexp(node.data)
                digest.update(mantissas.astype("<f4").tobytes() + exponents.astype("<i4").tobytes())
        return digest.hexdigest()[:32]

    def evaluate(self, operations: Mapping[str, Any], inputs: Sequence[Any]) -> dict[str, Any]:
        """Play the tape on a backend, which maps each op to a function of (node, *operands)."""
        if len(inputs) != len(self.inputs):
            raise ValueError(f"{len(inputs)} values for the inputs {self.inputs}")
        values = list(inputs)
        for node in self.nodes[len(self.inputs) :]:
            values.append(operations[node.op](node, *[values[a] for a in node.args]))
        return {name: values[index] for name, index in self.outputs.items()}
