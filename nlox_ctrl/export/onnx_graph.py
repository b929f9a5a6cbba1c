"""Turns a tape into an ONNX graph that old runtimes and small importers can read."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.export import onnx_math
from nlox_ctrl.export.merging import is_selection
from nlox_ctrl.tape.nodes import Node, Tape
from nlox_ctrl.tape.symbolic import Unsupported, tabulate

# What onnxruntime 1.15 reads; the onnx package's own defaults are newer.
IR_VERSION = 7
OPSET = 13
# A node takes onnxruntime about as long as this many products within a Gemm.
_PRODUCTS_A_NODE = 5000
_DIRECT = ["Add", "Sub", "Mul", "Div", "Min", "Max", "Abs", "Tanh", "Sigmoid", "Exp", "Sin", "Sqrt"]


class _Builder:
    """Evaluates a tape on tensor names. Tensors are (batch, width), and constants (1, width).

    In `mixed` precision the ports are floats, the rest is double, and each entry of the state is
    kept as the sum of two floats.
    """

    def __init__(
        self, tape: Tape, double: bool, plain: bool, mixed: bool, prefix: str = ""
    ) -> None:
        self._tape, self._plain, self._prefix = tape, plain, prefix
        self._port_type = TensorProto.DOUBLE if double else TensorProto.FLOAT
        self._mixed, self.double = mixed, double or mixed
        self._dtype = np.float64 if self.double else np.float32
        self._real = TensorProto.DOUBLE if self.double else TensorProto.FLOAT
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._batched = {prefix + name for name in tape.inputs}
        self._results: set[str] = set()
        self._renamed: dict[str, str] = {}
        self._conditions: dict[str, str] = {}
        self._factors: dict[str, tuple[str, str]] = {}

    def graph(self, inputs: list[str], outputs: list[str]) -> Any:
        """Return the graph of one step, with these of the tape's inputs and outputs."""
        operations: dict[str, Any] = {op.lower(): partial(self._direct, op) for op in _DIRECT}
        operations |= {
            "const": lambda node: self.constant(node.data[None]),
            "matmul": lambda node, a: self.add("MatMul", a, self.constant(node.data)),
            "floor": lambda _, a: onnx_math.floor(self, a),
            "cos": lambda _, a: onnx_math.cos(self, a),
            "atan2": lambda _, a, b: onnx_math.atan2(self, a, b),
            "least": lambda _, a: self.add("ReduceMin", a, axes=[1]),
            "call": self._call,
            "less": self._less,
            "select": self._select,
            "slice": self._slice,
            "concat": self._concat,
        }
        if self._plain:
            # Small importers have Relu, but no Min or Max. An infinite limit `b` does no harm.
            operations["max"] = lambda _, a, b: self.add("Add", a, self._excess(b, a))
            operations["min"] = lambda _, a, b: self.add("Sub", a, self._excess(a, b))
        elif not self.double:
            # In double, onnxruntime 1.15 would fuse a Gemm into an operator that it lacks.
            operations |= {"add": self._sum, "max": self._max, "matmul": self._product}
        values = self._tape.evaluate(operations, self._inputs)
        for name in outputs:
            self._name_output(name, self.with_batch(values[name]))
        nodes, used = [], {self._prefix + name for name in outputs}
        for node in reversed(self._nodes):
            for names in (node.input, node.output):
                names[:] = [self._renamed.get(name, name) for name in names]
            if node.output[0] in used:
                nodes.append(node)
                used.update(node.input)
        return helper.make_graph(
            nodes[::-1],
            f"{self._prefix}observer",
            [self.port(name, self._prefix) for name in inputs],
            [self.port(name, self._prefix) for name in outputs],
            [constant for constant in self._constants if constant.name in used],
        )

    def port(self, name: str, prefix: str = "", axes: tuple[str, ...] = ("batch",)) -> Any:
        """Declare one of the tape's inputs or outputs."""
        kind = TensorProto.INT32 if name == "status" else self._port_type
        width = self._tape.width(name) * (2 if self._mixed and name.endswith("state") else 1)
        return helper.make_tensor_value_info(prefix + name, kind, [*axes, width])

    @cached_property
    def _inputs(self) -> list[str]:
        ports = [self._prefix + name for name in self._tape.inputs]
        if not self._mixed:
            return ports
        pairs, *signals = (self.add("Cast", port, to=self._real) for port in ports)
        size = self._tape.width("state")
        halves = (self._slice(Node("slice", size, start=at), pairs) for at in (0, size))
        return [self.add("Add", *halves), *signals]

    def add(self, op: str, *operands: str | float, name: str = "", **attributes: Any) -> str:
        """Append an operator, and return the name of its result. A number is a constant."""
        name = name or f"{op.lower()}_{len(self._nodes)}"
        operands = tuple(o if isinstance(o, str) else self.constant([[o]]) for o in operands)
        self._nodes.append(helper.make_node(op, operands, [name], name, **attributes))
        self._results.add(name)
        if self._batched.intersection(operands):
            self._batched.add(name)
        return name

    def constant(self, values: Any, dtype: Any = None) -> str:
        name = f"constant_{len(self._constants)}"
        with np.errstate(over="ignore"):
            self._constants.append(
                numpy_helper.from_array(np.array(values, dtype or self._dtype), name)
            )
        return name

    def _name_output(self, name: str, value: str) -> None:
        if name == "status":
            self.add("Cast", value, name=self._prefix + name, to=TensorProto.INT32)
        elif self._mixed:
            parts = [self.add("Cast", value, to=self._port_type)]
            if name == "next_state":
                rest = self.add("Sub", value, self.add("Cast", parts[0], to=self._real))
                parts.append(self.add("Cast", rest, to=self._port_type))
            self.add("Concat", *parts, name=self._prefix + name, axis=1)
        elif value in self._results and value not in self._renamed:
            self._renamed[value] = self._prefix + name
        else:
            # Identity is beyond some importers, and a Concat of one does the same.
            self.add("Concat", value, name=self._prefix + name, axis=1)

    def with_batch(self, value: str) -> str:
        """Give a constant the batch's number of rows, for operators that do not broadcast."""
        if value in self._batched:
            return value
        return self.add("Add", self._zeros, value)

    @cached_property
    def _zeros(self) -> str:
        weights = self.constant(np.zeros((self._tape.width("state"), 1)))
        state = self._inputs[0]
        if not self._plain:
            # A damaged state may hold NaN, which a product with zero would keep.
            state = self.add("Cast", self.add("Less", state, 0.0), to=self._real)
        return self.add("MatMul", state, weights)

    def _excess(self, a: str, b: str) -> str:
        return self.add("Relu", self.add("Sub", a, b))

    def _call(self, node: Node, a: str) -> str:
        if self._plain:
            raise NloxError(
                "A filter has no plain ONNX variant: it needs Div, Gather and Where. Use 'step'."
            )
        try:
            return onnx_math.add_equations(self, tabulate(node.data.function), a)
        except Unsupported as operation:
            raise NloxError(
                f"This step holds {operation}, which the ONNX export lacks. Export it to C, to an "
                "FMU or to CasADi."
            ) from None

    def _direct(self, op: str, _: Node, *operands: str) -> str:
        return self.add(op, *operands)

    def _is_zero(self, at: int) -> bool:
        return self._tape.nodes[at].op == "const" and not self._tape.nodes[at].data.any()

    def _product(self, node: Node, a: str) -> str:
        selects, large = is_selection(node.data), node.data.size > 2 * _PRODUCTS_A_NODE
        if selects or (large and np.count_nonzero(node.data, axis=0).max() == 1):
            rows = self.constant(np.abs(node.data).argmax(axis=0), np.int64)
            picked = self.add("Gather", a, rows, axis=1)
            return picked if selects else self.add("Mul", picked, self.constant([node.data.sum(0)]))
        factors = a, self.constant(node.data)
        self._factors[product := self.add("Gemm", *factors)] = factors
        return product

    def _sum(self, node: Node, a: str, b: str) -> str:
        if a in self._factors and self._tape.nodes[node.args[1]].op == "const":
            return self.add("Gemm", *self._factors[a], b)
        return self.add("Add", a, b)

    def _max(self, node: Node, a: str, b: str) -> str:
        return self.add("Relu", a) if self._is_zero(node.args[1]) else self.add("Max", a, b)

    def _less(self, node: Node, a: str, b: str) -> str:
        right = self._tape.nodes[node.args[1]]
        if self._is_zero(node.args[0]) and right.op == "max" and self._is_zero(right.args[1]):
            return self.add("Sign", b)
        condition = self.add("Less", a, b)
        number = self.add("Cast", condition, to=self._real)
        self._conditions[number] = condition
        return number

    def _select(self, _: Node, a: str, b: str, c: str) -> str:
        condition = self._conditions.get(a) or self.add("Cast", a, to=TensorProto.BOOL)
        return self.add("Where", condition, b, c)

    def _slice(self, node: Node, a: str) -> str:
        if self._plain:
            # do-mpc reads Slice only in the form that it had before opset 10.
            columns = np.eye(self._tape.nodes[node.args[0]].width, node.width, -node.start)
            return self.add("MatMul", a, self.constant(columns))
        start_end_axis = (node.start, node.start + node.width, 1)
        return self.add("Slice", a, *(self.constant([n], np.int64) for n in start_end_axis))

    def _concat(self, _: Node, *parts: str) -> str:
        return self.add("Concat", *map(self.with_batch, parts), axis=1)


def step_graph(tape: Tape, *, double: bool, plain: bool, mixed: bool = False) -> Any:
    """Return the graph of one step. A `plain` one has no Slice."""
    return _Builder(tape, double, plain, mixed).graph(list(tape.inputs), list(tape.outputs))


def trajectory_graph(tape: Tape, *, double: bool, mixed: bool = False) -> Any:
    """Return a graph that scans the step over signals of shape (batch, samples, width)."""
    builder = _Builder(tape, double, plain=False, mixed=mixed, prefix="step_")
    read = [name for name in tape.inputs[1:] if tape.width(name)]
    written = [name for name in tape.outputs if name != "next_state"]
    scan = helper.make_node(
        "Scan",
        ["state", *read],
        ["next_state", *written],
        body=builder.graph(["state", *read], ["next_state", *written]),
        num_scan_inputs=len(read),
        scan_input_axes=[1] * len(read),
        scan_output_axes=[1] * len(written),
    )

    def port(name: str) -> Any:
        carried = name in ("state", "next_state")
        return builder.port(name, axes=("batch",) if carried else ("batch", "samples"))

    return helper.make_graph(
        [scan], "observer", [*map(port, tape.inputs)], [*map(port, tape.outputs)]
    )
