"""Chooses which atoms share a layer, so that the step takes the least time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from nlox_ctrl.export.layers.forms import Atom, Form, atoms_under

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
