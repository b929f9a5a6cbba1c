"""Scalar equations as an ONNX graph.

A runtime's time goes by the node, so all operations of a kind that are ready at once share one.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from nlox_ctrl.export import onnx_math
from nlox_ctrl.export.onnx_math import Graph
from nlox_ctrl.tape.equations import UNARY, Equations, Unsupported

MAX_NODES = 150_000
# A unary row has its operand twice, so these can join the binary ones.
_SAME = {"twice": "add", "sq": "mul", "constpow": "pow"}
_NODES_A_GROUP = 5


def add_equations(graph: Graph, equations: Equations, argument: str) -> str:
    """Add the equations of one argument to the graph, and return their result."""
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
        if operation not in onnx_math.FUNCTIONS or (operation == "erf" and graph.double):
            precision = " in double precision" * (operation == "erf")
            raise Unsupported(f"the operation {operation!r}{precision}")
        first, second = ([rows[value][1:][side] for value in values] for side in (0, 1))
        operands = map(tensors.gather, [first] if operation in UNARY else [first, second])
        tensors.hold(onnx_math.FUNCTIONS[operation](graph, *operands), values)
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
