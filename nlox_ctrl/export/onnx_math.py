"""Scalar equations in ONNX, with the functions that it lacks or has in single precision alone."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from onnx import TensorProto

from nlox_ctrl.tape.symbolic import UNARY, Equations, Unsupported


class Graph(Protocol):
    """A graph under construction. Tensors go by name."""

    double: bool

    def add(self, op: str, *operands: str | float, name: str = "", **attributes: Any) -> str: ...

    def constant(self, values: Any, dtype: Any = None) -> str: ...

    def with_batch(self, value: str) -> str: ...


def floor(graph: Graph, a: str) -> str:
    if not graph.double:
        return graph.add("Floor", a)
    nearest = graph.add("Round", a)
    return graph.add("Where", graph.add("Less", a, nearest), graph.add("Sub", nearest, 1), nearest)


def cos(graph: Graph, a: str) -> str:
    if not graph.double:
        return graph.add("Cos", a)
    # Halving is exact, where adding pi / 2 would round a large angle.
    half = graph.add("Sin", graph.add("Mul", a, 0.5))
    return graph.add("Sub", 1, graph.add("Mul", graph.add("Mul", half, half), 2))


def atan2(graph: Graph, sine: str | float, cosine: str | float) -> str:
    """Fold the point into the first eighth of the circle, and unfold its angle."""
    add = graph.add
    height, width = add("Abs", sine), add("Abs", cosine)
    steep = add("Less", width, height)
    short, long = add("Where", steep, width, height), add("Where", steep, height, width)
    ratio = add("Div", short, add("Where", add("Equal", long, 0), 1, long))
    angle = _atan(graph, ratio)
    for mirrored, total in (
        (steep, math.pi / 2),
        (add("Less", cosine, 0), math.pi),
        (add("Less", sine, 0), 0),
    ):
        angle = add("Where", mirrored, add("Sub", total, angle), angle)
    return angle


def _atan(graph: Graph, ratio: str) -> str:
    add = graph.add
    if not graph.double:
        return add("Atan", ratio)
    rough = add("Atan", add("Cast", ratio, to=TensorProto.FLOAT))
    rough = add("Cast", rough, to=TensorProto.DOUBLE)
    # What is left of the angle is so small that it equals its own tangent.
    sine, cosine = add("Sin", rough), cos(graph, rough)
    left = add("Sub", add("Mul", ratio, cosine), sine)
    return add("Add", rough, add("Div", left, add("Add", cosine, add("Mul", ratio, sine))))


def _number(graph: Graph, condition: str) -> str:
    return graph.add(
        "Cast", condition, to=TensorProto.DOUBLE if graph.double else TensorProto.FLOAT
    )


def _true(graph: Graph, a: str) -> str:
    return graph.add("Not", graph.add("Equal", a, 0))


def _better(graph: Graph, a: str, b: str, comparison: str) -> str:
    """Return fmin or fmax, which ignore a NaN as they do in C."""
    other = graph.add("Where", graph.add("Equal", a, a), a, b)
    return graph.add("Where", graph.add(comparison, b, a), b, other)


def _cathetus(graph: Graph, a: str) -> str:
    return graph.add("Sqrt", graph.add("Mul", graph.add("Sub", 1, a), graph.add("Add", 1, a)))


def _hypot(graph: Graph, a: str, b: str | float) -> str:
    return graph.add("Sqrt", graph.add("Add", graph.add("Mul", a, a), graph.add("Mul", b, b)))


def _cosh(graph: Graph, a: str) -> str:
    both = graph.add("Add", graph.add("Exp", a), graph.add("Exp", graph.add("Neg", a)))
    return graph.add("Mul", both, 0.5)


def _expm1(graph: Graph, a: str) -> str:
    half = graph.add("Tanh", graph.add("Mul", a, 0.5))
    return graph.add("Mul", half, graph.add("Add", graph.add("Exp", a), 1))


def _log1p(graph: Graph, a: str) -> str:
    """Dividing by what is left of `a` in 1 + a undoes the rounding of that sum."""
    add, total = graph.add, graph.add("Add", a, 1)
    exact = add("Mul", add("Log", total), add("Div", a, add("Sub", total, 1)))
    return add("Where", add("Equal", total, 1), a, exact)


def _asinh(graph: Graph, a: str) -> str:
    add = graph.add
    excess = add("Div", add("Mul", a, a), add("Add", _hypot(graph, a, 1), 1))
    return add("Mul", add("Sign", a), _log1p(graph, add("Add", add("Abs", a), excess)))


def _acosh(graph: Graph, a: str) -> str:
    add = graph.add
    return add("Log", add("Add", a, add("Sqrt", add("Mul", add("Sub", a, 1), add("Add", a, 1)))))


def _atanh(graph: Graph, a: str) -> str:
    both = graph.add("Sub", _log1p(graph, a), _log1p(graph, graph.add("Neg", a)))
    return graph.add("Mul", both, 0.5)


def _copysign(graph: Graph, a: str, b: str) -> str:
    size = graph.add("Abs", a)
    return graph.add("Where", graph.add("Less", b, 0), graph.add("Neg", size), size)


def _remainder(graph: Graph, a: str, b: str) -> str:
    return graph.add("Sub", a, graph.add("Mul", b, graph.add("Round", graph.add("Div", a, b))))


def _direct(op: str) -> Callable[..., str]:
    return lambda graph, *operands: graph.add(op, *operands)


# The operations of `tape/symbolic.py`, each as a function of (graph, *operands).
FUNCTIONS: dict[str, Callable[..., str]] = {
    **{op.lower(): _direct(op) for op in "Add Sub Mul Div Neg Pow Exp Log Sqrt Sin".split()},
    **{op.lower(): _direct(op) for op in ("Tanh", "Sign", "Erf")},
    "fabs": _direct("Abs"),
    "inv": lambda g, a: g.add("Div", 1, a),
    "floor": floor,
    "ceil": lambda g, a: g.add("Neg", floor(g, g.add("Neg", a))),
    "fmod": lambda g, a, b: g.add("Mod", a, b, fmod=1),
    "remainder": _remainder,
    "copysign": _copysign,
    "fmin": lambda g, a, b: _better(g, a, b, "Less"),
    "fmax": lambda g, a, b: _better(g, a, b, "Greater"),
    "hypot": _hypot,
    "cos": cos,
    "tan": lambda g, a: g.add("Div", g.add("Sin", a), cos(g, a)),
    "asin": lambda g, a: atan2(g, a, _cathetus(g, a)),
    "acos": lambda g, a: atan2(g, _cathetus(g, a), a),
    "atan": lambda g, a: atan2(g, a, 1),
    "atan2": atan2,
    "sinh": lambda g, a: g.add("Mul", g.add("Tanh", a), _cosh(g, a)),
    "cosh": _cosh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": _atanh,
    "expm1": _expm1,
    "log1p": _log1p,
    "lt": lambda g, a, b: _number(g, g.add("Less", a, b)),
    "le": lambda g, a, b: _number(g, g.add("Or", g.add("Less", a, b), g.add("Equal", a, b))),
    "eq": lambda g, a, b: _number(g, g.add("Equal", a, b)),
    "ne": lambda g, a, b: _number(g, g.add("Not", g.add("Equal", a, b))),
    "not": lambda g, a: _number(g, g.add("Equal", a, 0)),
    "and": lambda g, a, b: _number(g, g.add("And", _true(g, a), _true(g, b))),
    "or": lambda g, a, b: _number(g, g.add("Or", _true(g, a), _true(g, b))),
    "if_else_zero": lambda g, a, b: g.add("Where", g.add("Equal", a, 0), 0, b),
}


MAX_NODES = 150_000
# A unary row has its operand twice, so these can join the binary ones.
_SAME = {"twice": "add", "sq": "mul", "constpow": "pow"}
_NODES_A_GROUP = 5


def add_equations(graph: Graph, equations: Equations, argument: str) -> str:
    """Add the equations of one argument to the graph, and return their result.

    Each node has a fixed cost, so all operations of a kind that are ready together share one node.
    """
    count, rows = equations.sizes[0], {}
    tensors = _Tensors(graph)
    tensors.hold(argument, range(count))
    for value, (operation, a, b) in enumerate(equations.rows(), start=count):
        if operation in ("const", "nan"):
            tensors.constants[value] = a if operation == "const" else np.nan
        else:
            rows[value] = (_SAME.get(operation, operation), int(a), int(b))
    groups = list(_groups(rows))
    if len(groups) * _NODES_A_GROUP > MAX_NODES:
        raise Unsupported(f"a chain of operations that needs over {MAX_NODES:,} nodes")
    for operation, values in groups:
        if operation not in FUNCTIONS or (operation == "erf" and graph.double):
            precision = " in double precision" * (operation == "erf")
            raise Unsupported(f"the operation {operation!r}{precision}")
        first, second = ([rows[value][1:][side] for value in values] for side in (0, 1))
        operands = map(tensors.gather, [first] if operation in UNARY else [first, second])
        tensors.hold(FUNCTIONS[operation](graph, *operands), values)
    return tensors.gather([int(value) for value in equations.results])


def _groups(rows: dict[int, tuple[str, int, int]]) -> Iterator[tuple[str, list[int]]]:
    """Yield ready operations of one kind at a time: the kind that most work waits for."""
    readers, waiting = defaultdict(list), {}
    for value, (_, a, b) in rows.items():
        operands = rows.keys() & {a, b}
        waiting[value] = len(operands)
        for operand in operands:
            readers[operand].append(value)
    chain: dict[int, int] = {}
    for value in reversed(rows):
        chain[value] = 1 + max((chain[reader] for reader in readers[value]), default=0)
    ready: dict[str, list[int]] = defaultdict(list)
    urgency: dict[str, int] = defaultdict(int)
    freed = [value for value in rows if not waiting[value]]
    while freed or ready:
        for value in freed:
            ready[kind := rows[value][0]].append(value)
            urgency[kind] = max(urgency[kind], chain[value])
        kind = max(urgency, key=urgency.__getitem__)
        del urgency[kind]
        values, freed = sorted(ready.pop(kind)), []
        yield kind, values
        for reader in (reader for value in values for reader in readers[value]):
            waiting[reader] -= 1
            if not waiting[reader]:
                freed.append(reader)


class _Tensors:
    """Knows the tensor and the column that hold each value."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._places: dict[int, tuple[str, int]] = {}
        self._widths: dict[str, int] = {}
        self.constants: dict[int, float] = {}

    def hold(self, tensor: str, values: Sequence[int]) -> None:
        self._widths[tensor] = len(values)
        self._places.update({value: (tensor, column) for column, value in enumerate(values)})

    def gather(self, values: list[int]) -> str:
        """Return a tensor with these values as its columns."""
        graph, fixed = self._graph, [value for value in values if value in self.constants]
        if len(fixed) == len(values):
            return graph.constant([[self.constants[value] for value in values]])
        if fixed := list(dict.fromkeys(fixed)):
            self.hold(graph.constant([[self.constants[value] for value in fixed]]), fixed)
        places, starts, width = [self._places[value] for value in values], {}, 0
        for tensor, _ in places:
            if tensor not in starts:
                starts[tensor], width = width, width + self._widths[tensor]
        whole = next(iter(starts))
        if len(starts) > 1:
            whole = graph.add("Concat", *map(graph.with_batch, starts), axis=1)
        columns = [starts[tensor] + column for tensor, column in places]
        if len(columns) == width and columns == list(range(width)):
            return whole
        return graph.add("Gather", whole, graph.constant(columns, np.int32), axis=1)
