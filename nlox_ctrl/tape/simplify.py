"""A shorter tape with the same results. No rule here changes the order of any sum."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from nlox_ctrl.tape.nodes import Node, Tape
from nlox_ctrl.tape.program import IN_NUMPY

# The second operand that leaves the first as it is.
_NEUTRAL = {"add": 0.0, "sub": 0.0, "mul": 1.0, "div": 1.0, "min": np.inf, "max": -np.inf}
_COMMUTATIVE = ("add", "mul")


def simplified(tape: Tape) -> Tape:
    """Fold constants, compute equal nodes once, see through slices, and drop what is unused."""
    count = len(tape.inputs)
    rewriter = Rewriter(list(tape.nodes[:count]))
    moved = list(range(count))
    for node in tape.nodes[count:]:
        moved.append(rewriter.add(replace(node, args=tuple(moved[a] for a in node.args))))
    outputs = {name: moved[index] for name, index in tape.outputs.items()}
    return Tape(tuple(rewriter.nodes), outputs, tape.described).keeping(*outputs)


class Rewriter:
    """Appends to `nodes`."""

    def __init__(self, nodes: list[Node]) -> None:
        self.nodes = nodes
        self._known: dict[Hashable, int] = {}

    def add(self, node: Node) -> int:
        """Return the index of a node with the same value, which is appended if it is new."""
        operands = [self.nodes[a] for a in node.args]
        if operands and node.op != "call" and all(operand.op == "const" for operand in operands):
            with np.errstate(all="ignore"):
                [values] = IN_NUMPY[node.op](node, *(operand.data[None] for operand in operands))
            return self._shared(Node("const", node.width, data=values))
        if node.op == "slice":
            return self._slice(node.args[0], node.start, node.width)
        if node.op == "concat":
            return self._concat(node.args)
        if node.op == "matmul" and (shorter := self._without_zeros(node)) is not None:
            return shorter
        if node.op in _COMMUTATIVE:
            order = sorted(node.args, key=lambda a: (self.nodes[a].op == "const", a))
            node = replace(node, args=tuple(order))
        if node.op in _NEUTRAL and self._is_all(node.args[1], _NEUTRAL[node.op]):
            return node.args[0]
        if node.op == "select" and node.args[1] == node.args[2]:
            return node.args[1]
        return self._shared(node)

    def _is_all(self, index: int, value: float) -> bool:
        return self.nodes[index].op == "const" and bool((self.nodes[index].data == value).all())

    def _without_zeros(self, product: Node) -> int | None:
        """Drop operands whose weights are all zero. In C they would be variables nobody reads."""
        whole = self.nodes[product.args[0]]
        parts = whole.args if whole.op == "concat" else product.args
        weights = np.split(product.data, np.cumsum([self.nodes[a].width for a in parts])[:-1])
        read = [(part, rows) for part, rows in zip(parts, weights, strict=True) if rows.any()]
        if len(read) == len(parts):
            return None
        if not read:
            return self._shared(Node("const", product.width, data=np.zeros(product.width)))
        parts, blocks = zip(*read, strict=True)
        return self.add(replace(product, args=(self._concat(parts),), data=np.vstack(blocks)))

    def _slice(self, index: int, start: int, width: int) -> int:
        whole = self.nodes[index]
        if width == whole.width:
            return index
        if whole.op == "slice":
            return self._slice(whole.args[0], whole.start + start, width)
        if whole.op == "concat":
            at = start
            for part in whole.args:
                if 0 <= at <= self.nodes[part].width - width:
                    return self.add(Node("slice", width, (part,), start=at))
                at -= self.nodes[part].width
        return self._shared(Node("slice", width, (index,), start=start))

    def _concat(self, given: tuple[int, ...]) -> int:
        """Join neighbours that are also neighbours in one row."""
        parts = [given[0]]
        for index in given[1:]:
            left, right = self.nodes[parts[-1]], self.nodes[index]
            same_row = left.op == right.op == "slice" and left.args == right.args
            if same_row and left.start + left.width == right.start:
                parts[-1] = self._slice(left.args[0], left.start, left.width + right.width)
            else:
                parts.append(index)
        width = sum(self.nodes[part].width for part in parts)
        return parts[0] if len(parts) == 1 else self._shared(Node("concat", width, tuple(parts)))

    def _shared(self, node: Node) -> int:
        data = node.data.tobytes() if isinstance(node.data, np.ndarray) else node.data
        key = (node.op, node.width, node.args, data, node.start)
        if key not in self._known:
            self._known[key] = len(self.nodes)
            self.nodes.append(node)
        return self._known[key]
