"""Rewrite rules that leave few kinds of operation on a tape, so that `merging.py` can join many.

Limits, absolute values, comparisons and logic all become sums and one function, max(a, 0) or relu.
The rules hold for moderate numbers, so a row that may be huge or NaN keeps its own operations.

Sums are rounded in another order, so two computed numbers that were equal may then differ. Whole
numbers and zeros stay equal.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.nodes import Facts, Node, Tape
from nlox_ctrl.tape.recorder import Recorder, Value
from nlox_ctrl.tape.simplify import Rewriter

NOTHING = Facts(0)
# Large enough to saturate a sigmoid, and small enough for half precision.
_SATURATING = 3e4
_LARGEST = 1e18


def rewritten(tape: Tape) -> tuple[Tape, list[bool]]:
    """Return the tape after the rules, and whether each of its nodes is moderate."""
    ops = _Rules(tape)
    values = [Value(ops, at, tape.width(name)) for at, name in enumerate(tape.inputs)]
    # The bounds of a result must hold exactly.
    exact = {tape.outputs[name] for name in tape.results}
    exact |= {a for at in exact if tape.nodes[at].op == "min" for a in tape.nodes[at].args[:1]}
    for at, node in enumerate(tape.nodes[len(values) :], start=len(values)):
        operands = [values[a] for a in node.args]
        found = ops.facts_of(node, [ops.facts(operand) for operand in operands], operands)
        applies = node.op in RULES and all(Facts.MODERATE in ops.facts(a) for a in operands)
        if applies and at not in exact:
            value = RULES[node.op](ops, *operands)
        else:
            value = ops.add(replace(node, args=tuple(operand.index for operand in operands)))
        ops.known[value.index] |= found
        values.append(value)
    outputs = {name: values[at].index for name, at in tape.outputs.items()}
    moderate = [Facts.MODERATE in facts for facts in ops.known]
    return Tape(tuple(ops.nodes), outputs, tape.described), moderate


class _Rules(Recorder):
    """Records through the simplifier, and keeps what is `known` of each node."""

    def __init__(self, tape: Tape) -> None:
        self.nodes = list(tape.nodes[: len(tape.inputs)])
        self.known = [NOTHING] * len(self.nodes)
        self._rewriter = Rewriter(self.nodes)
        # The operands of each maximum, and the sum whose relu each conjunction is.
        self.floored: dict[int, tuple[Value, Value]] = {}
        self.conjunctions: dict[int, Value] = {}

    def add(self, node: Node) -> Value:
        index = self._rewriter.add(node if node.width else Node("const", 0, data=np.empty(0)))
        for new in self.nodes[len(self.known) :]:
            operands = [Value(self, a, self.nodes[a].width) for a in new.args]
            self.known.append(self.facts_of(new, [self.known[a] for a in new.args], operands))
        return Value(self, index, node.width)

    def facts(self, a: Value) -> Facts:
        return self.known[a.index]

    def node(self, a: Value) -> Node:
        return self.nodes[a.index]

    def constant(self, a: Value) -> Array | None:
        return self.node(a).data if self.node(a).op == "const" else None

    def facts_of(self, node: Node, given: list[Facts], operands: list[Value]) -> Facts:
        if node.op == "const":
            tests = {
                Facts.NUMBER: ~np.isnan(node.data),
                Facts.BOUNDED_BELOW: node.data > -_LARGEST,
                Facts.BOUNDED_ABOVE: node.data < _LARGEST,
                Facts.FLAG: np.isin(node.data, (0, 1)),
            }
            return functools.reduce(operator.or_, (k for k in tests if tests[k].all()), NOTHING)
        shared = functools.reduce(operator.and_, given[node.op == "select" :])
        match node.op:
            case "less":
                return Facts.FLAG
            case "slice":
                return shared | (node.data or NOTHING)
            case "concat" | "least" | "select":
                return shared
            case "min" | "max" if Facts.NUMBER in shared:
                side = Facts.BOUNDED_ABOVE if node.op == "min" else Facts.BOUNDED_BELOW
                return shared | (given[0] | given[1]) & side
            case "call":
                return NOTHING
        ones = node.data if node.op == "matmul" else self.constant(operands[0])
        keeps_flags = node.op in ("sub", "matmul") and ones is not None and (ones == 1).all()
        if node.op == "mul" or (keeps_flags and (node.op == "sub" or len(node.data) == 1)):
            return shared if Facts.MODERATE in shared else NOTHING
        # No equation divides by 0, or lets an exponential overflow.
        return Facts.MODERATE if Facts.MODERATE in shared else NOTHING

    def relu(self, a: Value) -> Value:
        return self.maximum(a, 0.0)


def _abs(ops: _Rules, a: Value) -> Value:
    return ops.relu(a) + ops.relu(0 - a)


def _less(ops: _Rules, a: Value, b: Value) -> Value:
    return ops.less(0.0, b - a)


def _max(ops: _Rules, a: Value, b: Value) -> Value:
    if ops.node(a).op == "sigmoid" and Facts.FLAG in ops.facts(b):
        # The relu makes the flag a number of its own, which adds nothing while it is 0.
        return ops.sigmoid(Value(ops, ops.node(a).args[0], a.width) + ops.relu(b) * _SATURATING)
    limit = ops.constant(b)
    value = ops.relu(a) if limit is not None and not limit.any() else a + ops.relu(b - a)
    ops.floored[value.index] = a, b
    return value


def _min(ops: _Rules, a: Value, b: Value) -> Value:
    inner, low = ops.floored.get(a.index, (a, a))
    limits = ops.constant(low), ops.constant(b)
    # Both ends of a clip can be tested at once.
    clips = limits[0] is not None and limits[1] is not None and (limits[0] <= limits[1]).all()
    return a - ops.relu((inner if clips else a) - b)


def _mul(ops: _Rules, a: Value, b: Value) -> Value:
    if not all(Facts.FLAG in ops.facts(v) and ops.constant(v) is None for v in (a, b)):
        return a * b
    total = ops.conjunctions.get(a.index, a) + ops.conjunctions.get(b.index, b) - 1
    ops.conjunctions[(value := ops.relu(total)).index] = total
    return value


def _select(ops: _Rules, condition: Value, a: Value, b: Value) -> Value:
    if Facts.FLAG not in ops.facts(condition):
        return ops.select(condition, a, b)
    return b + condition * (a - b)


RULES: dict[str, Callable[..., Value]] = {
    "abs": _abs,
    "less": _less,
    "max": _max,
    "min": _min,
    "mul": _mul,
    "select": _select,
}
