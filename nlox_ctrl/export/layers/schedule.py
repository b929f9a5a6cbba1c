"""Chooses which atoms share a layer, so that the step is quickest, and writes the layers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from nlox_ctrl.export.layers.forms import Atom, Form, atoms_under, weights
from nlox_ctrl.export.layers.lowering import lower
from nlox_ctrl.export.onnx_math import Graph
from nlox_ctrl.tape.nodes import Node, Tape

SLICE, NODE = 0.85, 0.75
# The first three are fused with the Gemm before them.
_OPERATIONS = {"ramp": 0.1, "tanh": 0.1, "sigmoid": 0.1, "copy": 0.0, "less": 1.0, "select": 1.4}


def operation(kind: str) -> float:
    return _OPERATIONS.get(kind, 0.55)


def concat(parts: int) -> float:
    return 0.65 + 0.14 * parts if parts > 1 else 0.0


def gemm(rows: int, columns: int) -> float:
    """It takes 16 columns at a time."""
    return 0.6 + 0.003 * rows * -(-columns // 16)


def of_graph(graph: Any) -> float:
    """Return the time of a whole ONNX graph, or of the step that it scans."""
    graph = next((a.g for node in graph.node for a in node.attribute if a.name == "body"), graph)
    matrices = [table.dims for table in graph.initializer if len(table.dims) == 2]
    return NODE * len(graph.node) + sum(gemm(*dims) - gemm(0, 0) for dims in matrices)


def gather(columns: int) -> float:
    return 0.5 + 0.01 * columns


# Each round of the search tries every move of every bundle.
_ROUNDS, _MOST_BUNDLES = 4, 600


@dataclass(eq=False)
class _Operand:
    """One operand of a bundle. A `plain` one is atoms as they are, and needs no arithmetic."""

    sources: set[_Bundle]
    width: int
    plain: bool


@dataclass(eq=False)
class _Bundle:
    """Bundles with one `key` can share a layer. `time` places that layer among the others."""

    atoms: list[Atom]
    key: Hashable
    operands: list[_Operand] = field(default_factory=list)
    sources: set[_Bundle] = field(default_factory=set)
    readers: set[_Bundle] = field(default_factory=set)
    time: float = 0.0


def operand_rows(atoms: Sequence[Atom]) -> list[Sequence[Form]]:
    """Return the rows that the operation of a layer reads."""
    if atoms[0].node is not None:
        return [atoms[0].operands]
    return list(zip(*(atom.operands for atom in atoms), strict=True))


def layers(inputs: list[list[Atom]], outputs: list[list[Form]]) -> list[list[Atom]]:
    """Return the atoms of each layer after the inputs, in order of evaluation."""
    given, bundles, ends = _bundles(inputs, outputs)
    for time, bundle in enumerate(given):
        bundle.time = -1.0 - time
    _soonest(bundles)
    for time, bundle in enumerate(ends):
        bundle.time = len(bundles) + 1.0 + time
    plan = _Plan([*given, *bundles, *ends])
    for _ in range(_ROUNDS * (len(bundles) <= _MOST_BUNDLES)):
        if not sum([plan.improve(bundle) for bundle in reversed(bundles)]):
            break
    found: dict[float, list[Atom]] = defaultdict(list)
    for bundle in bundles:
        found[bundle.time] += bundle.atoms
    return [found[time] for time in sorted(found)]


def _bundles(
    inputs: list[list[Atom]], outputs: list[list[Form]]
) -> tuple[list[_Bundle], list[_Bundle], list[_Bundle]]:
    """Return the bundles of the inputs, of the atoms in order of depth, and of the outputs."""
    given = [_Bundle(atoms, "input") for atoms in inputs]
    grouped: dict[Hashable, _Bundle] = {}
    for atom in atoms_under(form for row in outputs for form in row):
        if atom.kind != "input":
            key = (atom.kind, atom.node or atom.finite, atom.kind == "copy" and atom.bundle)
            grouped.setdefault((atom.bundle, key), _Bundle([], key)).atoms.append(atom)
    bundles = sorted(grouped.values(), key=lambda bundle: bundle.atoms[0].depth)
    ends = [_Bundle([], "output") for _ in outputs]
    owners = {atom: bundle for bundle in (*given, *bundles) for atom in bundle.atoms}
    rows = [operand_rows(bundle.atoms) for bundle in bundles]
    rows += [[row] for row in outputs]
    for bundle, operands in zip([*bundles, *ends], rows, strict=True):
        for row in operands:
            sources = {owners[atom] for form in row for atom in form.terms}
            plain = all(len(form.terms) == 1 == sum(form.terms.values()) for form in row)
            bundle.operands.append(_Operand(sources, len(row), plain))
            bundle.sources |= sources
        for source in bundle.sources:
            source.readers.add(bundle)
    return given, bundles, ends


def _soonest(bundles: list[_Bundle]) -> None:
    """Make each layer of all that is ready, of the kind that the longest chain waits for."""
    chain: dict[_Bundle, int] = defaultdict(int)
    for bundle in reversed(bundles):
        chain[bundle] = 1 + max(chain[reader] for reader in bundle.readers)
    waiting, time = dict.fromkeys(bundles), 0.0
    while waiting:
        ready = [bundle for bundle in waiting if not any(s in waiting for s in bundle.sources)]
        key, time = max(ready, key=chain.__getitem__).key, time + 1
        for bundle in ready:
            if bundle.key == key:
                bundle.time = time
                del waiting[bundle]


class _Plan:
    """Layers by their time, and a search that moves bundles between them."""

    def __init__(self, bundles: list[_Bundle]) -> None:
        self._layers: dict[float, list[_Bundle]] = defaultdict(list)
        self._widths: dict[float, int] = defaultdict(int)
        for bundle in bundles:
            self._layers[bundle.time].append(bundle)
            self._widths[bundle.time] += len(bundle.atoms)

    def improve(self, bundle: _Bundle) -> bool:
        """Move the bundle, or its whole layer, to where that saves most. Tell whether it moved."""
        layer = self._layers[bundle.time]
        whole = len(layer) > 1 and layer[0] is bundle and self._improve(list(layer))
        return self._improve([bundle]) or whole

    def _improve(self, moving: list[_Bundle]) -> bool:
        home, key = moving[0].time, moving[0].key
        after = max((source.time for bundle in moving for source in bundle.sources), default=0.0)
        before = min(reader.time for bundle in moving for reader in bundle.readers)
        times = [t for t, layer in self._layers.items() if layer and after < t < before]
        choices = [t for t in times if t != home and self._layers[t][0].key == key]
        choices.append((home + min([before, *(t for t in times if t > home)])) / 2)
        best, saved = home, 0.01
        for time in choices:
            touched = {home, time}
            touched |= {r.time for t in (home, time) for b in self._layers[t] for r in b.readers}
            cost = sum(map(self._cost, touched))
            self._move(moving, time)
            if (saving := cost - sum(map(self._cost, touched))) > saved:
                best, saved = time, saving
            self._move(moving, home)
        self._move(moving, best)
        return best != home

    def _move(self, moving: list[_Bundle], time: float) -> None:
        for bundle in moving:
            self._layers[bundle.time].remove(bundle)
            self._widths[bundle.time] -= len(bundle.atoms)
            bundle.time = time
            self._layers[time].append(bundle)
            self._widths[time] += len(bundle.atoms)

    def _cost(self, time: float) -> float:
        if not (layer := self._layers[time]):
            return 0.0
        total = operation(layer[0].atoms[0].kind) if layer[0].atoms else 0.0
        for operands in zip(*(bundle.operands for bundle in layer), strict=True):
            if sources := {source.time for operand in operands for source in operand.sources}:
                read = sum(self._widths[source] for source in sources)
                width = sum(operand.width for operand in operands)
                total += concat(len(sources))
                if not all(operand.plain for operand in operands):
                    total += gemm(read, width)
                elif read not in (1, width):
                    total += min(gemm(read, width), gather(width))
        return total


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
        apart = self._gemm_cost(computed) + concat(len(dict(copied)) + bool(computed))
        if safe and self._gemm_cost(row) < apart + gather(len(row)):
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
        return concat(len(sources)) + gemm(read, len(row))

    def _gemm(self, row: Sequence[Form]) -> str:
        atoms = list({atom: None for form in row for atom in form.terms})
        sources = self._sources(row)
        whole, columns = self._columns([self._places[atom] for atom in atoms], sources, len(row))
        matrix, width = weights(row, atoms), self._widths[whole]
        if gather(len(atoms)) + gemm(*matrix.shape) < gemm(width, len(row)):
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
        sliced = SLICE * len(cut) + concat(len(runs))
        if sliced > concat(len(sources)) + gather(len(places)):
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
        return concat(len(parts)) + gemm(width, results)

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
