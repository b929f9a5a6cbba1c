"""Writes the layers of a step into an ONNX graph."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from nlox_ctrl.export.layers import schedule
from nlox_ctrl.export.layers.forms import Atom, Form, weights
from nlox_ctrl.export.layers.lowering import lower
from nlox_ctrl.export.layers.schedule import layers, operand_rows
from nlox_ctrl.export.onnx_math import Graph
from nlox_ctrl.tape.nodes import Node, Tape

# A tensor and one of its columns.
_Place = tuple[str, int]


def add_layers(
    graph: Graph, tape: Tape, operations: Mapping[str, Any], inputs: Sequence[str]
) -> dict[str, str]:
    """Do what `tape.evaluate(operations, inputs)` does, in far fewer nodes."""
    given, outputs = lower(tape)
    tensors = _Tensors(graph)
    for tensor, atoms in zip(inputs, given.values(), strict=True):
        tensors.hold(tensor, atoms)
    order = layers(list(given.values()), list(outputs.values()))
    for atoms in order:
        kind, node = atoms[0].kind, atoms[0].node
        rows = operand_rows(atoms)
        # One number for all columns is broadcast, as long as another operand has the full width.
        single = [len(row) > 1 and all(form is row[0] for form in row) for row in rows]
        if not all(single):
            rows = [row[:1] if one else row for row, one in zip(rows, single, strict=True)]
        operands = [tensors.row(row) for row in rows]
        if kind == "copy":
            [result] = operands
        elif kind == "ramp":
            result = _ramp(graph, *operands)
        else:
            result = operations[kind](node or Node(kind, len(atoms)), *operands)
        tensors.hold(result, atoms, node)
    return {name: tensors.row(row) for name, row in outputs.items()}


def _ramp(graph: Graph, a: str) -> str:
    if graph.double:
        return graph.add("Clip", a, graph.constant(0.0), graph.constant(1.0))
    return graph.add("HardSigmoid", a, alpha=1.0, beta=0.0)


class _Tensors:
    """Knows where each atom lies, and builds any row of forms from those tensors."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._places: dict[Atom, _Place] = {}
        self._widths: dict[str, int] = {}
        self._unsafe: set[str] = set()
        self._held: dict[str, list[str]] = {}
        self._rows: dict[tuple[Any, ...], str] = {}

    def hold(self, tensor: str, atoms: Sequence[Atom], node: Node | None = None) -> None:
        """Record a layer. That of a `node` is its whole row, though some of it may be unused."""
        self._widths[tensor] = node.width if node else len(atoms)
        for column, atom in enumerate(atoms):
            self._places[atom] = tensor, atom.column if node else column
        if not all(atom.finite for atom in atoms):
            self._unsafe.add(tensor)

    def row(self, row: Sequence[Form]) -> str:
        if (key := tuple(form.key for form in row)) not in self._rows:
            self._rows[key] = self._built(row)
        return self._rows[key]

    def _built(self, row: Sequence[Form]) -> str:
        offsets = [form.offset for form in row]
        if not any(form.terms for form in row):
            return self._graph.constant([offsets])
        if all(len(form.terms) == 1 == sum(form.terms.values()) for form in row):
            places = [self._places[atom] for form in row for atom in form.terms]
            if self._is_whole(places):
                whole = self._arranged(places)
                shift = any(offsets) and self._graph.constant([offsets])
                return self._graph.add("Add", whole, shift) if shift else whole
        computed = [form for form in row if form.atom is None]
        copied = [self._places[form.atom] for form in row if form.atom is not None]
        safe = all(np.isfinite(offsets)) and not self._unsafe & {tensor for tensor, _ in copied}
        apart = self._gemm_cost(computed) + schedule.concat(len(dict(copied)) + bool(computed))
        if safe and self._gemm_cost(row) < apart + schedule.gather(len(row)):
            return self._gemm(row)
        return self._arranged(self._placed(row))

    def _placed(self, row: Sequence[Form]) -> list[_Place]:
        """Compute the forms that are not just an atom, and return where each one lies."""
        places = {form: self._places[form.atom] for form in row if form.atom}
        computed = [form for form in row if not form.atom and form.moderate]
        computed = computed if any(form.terms for form in computed) else []
        constants = [form for form in row if not form.atom and form not in computed]
        for forms in filter(None, (computed, constants)):
            tensor = self._gemm(forms) if forms is computed else self.row(forms)
            self._widths[tensor] = len(forms)
            places |= {form: (tensor, column) for column, form in enumerate(forms)}
        return [places[form] for form in row]

    def _sources(self, row: Sequence[Form]) -> list[str]:
        read = {self._places[a][0] for form in row for a in form.terms if a in self._places}
        return [tensor for tensor in self._widths if tensor in read]

    def _gemm_cost(self, row: Sequence[Form]) -> float:
        if not (sources := self._sources(row)):
            return 0.0
        read = sum(map(self._widths.__getitem__, sources))
        return schedule.concat(len(sources)) + schedule.gemm(read, len(row))

    def _gemm(self, row: Sequence[Form]) -> str:
        atoms = list({atom: None for form in row for atom in form.terms})
        sources = self._sources(row)
        whole, columns = self._columns([self._places[atom] for atom in atoms], sources, len(row))
        matrix, width = weights(row, atoms), self._widths[whole]
        if schedule.gather(len(atoms)) + schedule.gemm(*matrix.shape) < schedule.gemm(
            width, len(row)
        ):
            whole = self._gather(whole, columns)
        else:
            matrix, used = np.zeros((width, len(row))), matrix
            np.add.at(matrix, columns, used)
        graph = self._graph
        weight, bias = graph.constant(matrix), graph.constant([form.offset for form in row])
        if graph.double:
            # onnxruntime 1.15 would fuse a Gemm with a Tanh, and then lack that kernel in double.
            return graph.add("Add", graph.add("MatMul", whole, weight), bias)
        return graph.add("Gemm", whole, weight, bias)

    def _runs(self, places: list[_Place]) -> list[tuple[str, int, int]]:
        """Return the tensor, the start and the width of each stretch of neighbouring columns."""
        steps = groupby(enumerate(places), lambda pair: (pair[1][0], pair[1][1] - pair[0]))
        stretches = ([place for _, place in pairs] for _, pairs in steps)
        return [(*stretch[0], len(stretch)) for stretch in stretches]

    def _is_whole(self, places: list[_Place]) -> bool:
        return all(width == self._widths[tensor] for tensor, _, width in self._runs(places))

    def _arranged(self, places: list[_Place]) -> str:
        """Return these columns: slices side by side, or a Gather if that is quicker."""
        runs, sources = self._runs(places), list(dict(places))
        cut = [run for run in runs if run[2] < self._widths[run[0]]]
        sliced = schedule.SLICE * len(cut) + schedule.concat(len(runs))
        if sliced > schedule.concat(len(sources)) + schedule.gather(len(places)):
            return self._gather(*self._columns(places, sources))
        return self._join([self._slice(*run) if run in cut else run[0] for run in runs])

    def _columns(
        self, places: list[_Place], sources: list[str], results: int = 0
    ) -> tuple[str, list[int]]:
        """Return one tensor with all sources, for a Gemm with so many results, and the columns.

        An earlier Concat may stand for several of them, even if it holds others too.
        """
        earlier = [w for w, held in self._held.items() if not self._unsafe.intersection(held)]
        choices = [[w, *(s for s in sources if s not in self._held[w])] for w in earlier]
        parts = min([sources, *choices], key=lambda parts: self._reading(parts, results))
        whole, starts, at = self._join(parts), {}, 0
        for tensor in self._held.get(whole, parts):
            starts[tensor], at = at, at + self._widths[tensor]
        return whole, [starts[tensor] + column for tensor, column in places]

    def _reading(self, parts: list[str], results: int) -> float:
        width = sum(map(self._widths.__getitem__, parts))
        return schedule.concat(len(parts)) + schedule.gemm(width, results)

    def _join(self, parts: list[str]) -> str:
        if len(parts) == 1:
            return parts[0]
        whole = self._graph.add("Concat", *map(self._graph.with_batch, parts), axis=1)
        self._held[whole] = [tensor for part in parts for tensor in self._held.get(part, [part])]
        self._widths[whole] = sum(map(self._widths.__getitem__, parts))
        return whole

    def _slice(self, tensor: str, start: int, width: int) -> str:
        ends = (self._graph.constant([n], np.int64) for n in (start, start + width, 1))
        self._widths[part := self._graph.add("Slice", tensor, *ends)] = width
        return part

    def _gather(self, tensor: str, columns: list[int]) -> str:
        return self._graph.add("Gather", tensor, self._graph.constant(columns, np.int32), axis=1)
