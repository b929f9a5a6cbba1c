"""Joins the operations of a tape into wide layers, for a runtime with a fixed cost for each node.

All sums, scalings, slices and concatenations between two layers become one matrix product. The
other operations share a layer with those of their kind, as `schedule.py` chooses. The result is a
tape again.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.export.rules import rewritten
from nlox_ctrl.export.schedule import Task, layers
from nlox_ctrl.tape.nodes import Node, Tape
from nlox_ctrl.tape.program import IN_NUMPY
from nlox_ctrl.tape.simplify import Rewriter

# A weighted sum of operations: the matrix [entry of the operation][entry of the sum] of each.
_Sum = dict[int, Array]
# The key of a sum's constant term, which is always present.
_ONE = -1
# A sum is computed once, if it would add more terms than this to the products that read it.
_MOST_REPEATED = 12


@dataclass(frozen=True, eq=False)
class _Operation:
    """A node that is not linear, or a "copy" of a sum. Those of one `kind` can share a layer."""

    node: Node
    kind: Hashable
    operands: list[_Sum]

    def task(self) -> Task:
        sources = [[at for at in operand if at != _ONE] for operand in self.operands]
        picks = [*map(_picks, self.operands)]
        return Task(self.kind, self.node.width, sources, picks, self.node.op == "less")


def merged(tape: Tape) -> Tape:
    """Return a tape of few nodes with the same results, up to rounding."""
    tape, moderate = rewritten(tape)
    operations, outputs = _operations(tape, moderate)
    writer = _Writer(tape)
    for layer in layers([operation.task() for operation in operations], outputs.values()):
        writer.write({at: operations[at] for at in layer})
    found = {name: writer.places[at][0] for name, at in outputs.items()}
    return Tape(tuple(writer.rewriter.nodes), found, tape.described).keeping(*found)


def _operations(tape: Tape, moderate: list[bool]) -> tuple[list[_Operation], dict[str, int]]:
    """Return the operations, the inputs first, and the one that gives each output."""
    operations: list[_Operation] = []
    sums: list[_Sum] = []
    readers = Counter(a for node in tape.nodes for a in node.args)

    def made(node: Node, kind: Hashable, operands: list[_Sum]) -> _Sum:
        at = len(operations)
        operations.append(_Operation(node, kind or at, operands))
        return {_ONE: np.zeros((1, node.width)), at: np.eye(node.width)}

    def copied(row: _Sum, kind: Hashable = "copy") -> _Sum:
        return made(Node("copy", row[_ONE].size), kind, [row])

    for at, node in enumerate(tape.nodes):
        operands = [sums[a] for a in node.args]
        # A NaN in a product would reach every column.
        if at < len(tape.inputs) or not all(moderate[a] for a in node.args):
            sums.append(made(node, None, operands))
        elif (found := _linear(node, operands)) is None:
            side = int(node.op == "max")
            if node.op in ("max", "less") and not any(m.any() for m in operands[side].values()):
                sums.append(made(node, "relu", [operands[1 - side]]))
            else:
                sums.append(made(node, node.op not in ("least", "call") and node.op, operands))
        else:
            # A product reads whole rows, so the state, which a select has checked, is cut up.
            is_cell = node.op == "slice" and tape.nodes[node.args[0]].op == "select"
            repeated = (len(found) - 1) * (readers[at] - 1) > _MOST_REPEATED
            sums.append(copied(found) if is_cell or repeated else found)

    def parts(at: int) -> list[_Sum]:
        if tape.nodes[at].op == "concat":
            return [part for a in tape.nodes[at].args for part in parts(a)]
        return [sums[at] if _picks(sums[at]) else copied(sums[at])]

    # The next state is too wide for one product, so its cells are computed apart, and then picked.
    rows = {name: sums[at] for name, at in tape.outputs.items()}
    rows["next_state"] = _side_by_side(parts(tape.outputs["next_state"]))
    return operations, {name: max(copied(row, None)) for name, row in rows.items()}


def _linear(node: Node, operands: list[_Sum]) -> _Sum | None:
    """Return a node as a sum, if it is one."""
    if node.op == "const":
        return {_ONE: node.data[None]}
    if node.op == "concat":
        return _side_by_side(operands)
    first, last, apply = operands[0], operands[-1], IN_NUMPY[node.op]
    if node.op in ("slice", "matmul"):
        return _total({at: apply(node, matrix) for at, matrix in first.items()})
    if node.op in ("add", "sub"):
        return _total(first, {at: apply(node, 0, matrix) for at, matrix in last.items()})
    if node.op in ("mul", "div") and len(last) == 1:
        return _total({at: apply(node, matrix, last[_ONE]) for at, matrix in first.items()})
    return None


def _total(*sums: _Sum) -> _Sum:
    total: _Sum = {}
    for each in sums:
        for at, matrix in each.items():
            total[at] = total.get(at, 0.0) + matrix
    return {at: matrix for at, matrix in total.items() if at == _ONE or matrix.any()}


def _side_by_side(sums: Sequence[_Sum]) -> _Sum:
    total: _Sum = {}
    start, width = 0, sum(each[_ONE].size for each in sums)
    for each in sums:
        for at, matrix in each.items():
            block = total.setdefault(at, np.zeros((len(matrix), width)))
            block[:, start : start + matrix.shape[1]] = matrix
        start += each[_ONE].size
    return total


def _picks(row: _Sum) -> bool:
    """Tell whether a sum needs no arithmetic: it is constant, or entries of its operations."""
    table = np.vstack(list(row.values()))
    return len(row) == 1 or (not row[_ONE].any() and is_selection(table))


def is_selection(matrix: Array) -> bool:
    """Tell whether each column of a product is just one entry of the row."""
    ones = matrix == 1
    return bool((ones.sum(axis=0) == 1).all() and np.array_equal(ones, matrix))


class _Writer:
    """`places` has the node of the new tape that holds each operation, and where in it."""

    def __init__(self, tape: Tape) -> None:
        self.rewriter = Rewriter(list(tape.nodes[: len(tape.inputs)]))
        self.places = {at: (at, 0) for at in range(len(tape.inputs))}

    def write(self, layer: dict[int, _Operation]) -> None:
        first, add = next(iter(layer.values())), self.rewriter.add
        sides = zip(*(each.operands for each in layer.values()), strict=True)
        args = tuple(self._product(_side_by_side(side)) for side in sides)
        width = sum(each.node.width for each in layer.values())
        if first.kind == "relu":
            zero = self._constant(np.zeros(width))
            found = {"max": add(Node("max", width, (*args, zero)))}
            found["less"] = add(Node("less", width, (zero, found["max"])))
        elif first.node.op == "copy":
            found = {"copy": args[0]}
        else:
            found = {first.node.op: add(replace(first.node, width=width, args=args))}
        start = 0
        for at, each in layer.items():
            self.places[at], start = (found[each.node.op], start), start + each.node.width

    def _product(self, row: _Sum) -> int:
        """Write a sum as one product of the layers that it reads."""
        add, nodes, [offset] = self.rewriter.add, self.rewriter.nodes, row[_ONE]
        if not (sources := sorted({self.places[at][0] for at in row.keys() - {_ONE}})):
            return self._constant(offset)
        blocks = {source: np.zeros((nodes[source].width, len(offset))) for source in sources}
        for at in row.keys() - {_ONE}:
            source, start = self.places[at]
            blocks[source][start : start + len(row[at])] += row[at]
        weights = np.vstack(list(blocks.values()))
        joined = add(Node("concat", len(weights), tuple(sources)))
        start = int(weights[:, 0].argmax())
        if is_selection(weights) and weights.diagonal(-start).sum() == len(offset):
            product = add(Node("slice", len(offset), (joined,), start=start))
        else:
            product = add(Node("matmul", len(offset), (joined,), weights))
        return add(Node("add", len(offset), (product, self._constant(offset))))

    def _constant(self, values: Array) -> int:
        return self.rewriter.add(Node("const", len(values), data=values))
