"""Functions that ONNX lacks, or that onnxruntime has in single precision alone."""

from __future__ import annotations

import math
from typing import Any, Protocol

from onnx import TensorProto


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


def atan2(graph: Graph, sine: str, cosine: str) -> str:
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
