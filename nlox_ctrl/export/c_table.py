"""Turns a tape into a table of instructions, which one short loop runs (templates/table.c.jinja).

The table takes a third of the flash of C statements, and its size is exact, but it runs slower.

An instruction is some 16-bit words: its operation and width, where its result goes, and its
operands. A product adds its number of rows, or else the places of the ones in its matrix.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.export.c_statements import Statements, packed
from nlox_ctrl.tape.nodes import INPUTS, Node, Tape

# By the number of operands: one, then two from "add" on, and three for the last.
OPERATIONS = """copy abs tanh sigmoid exp floor sin cos sqrt least sums dense
    add sub mul div min max less atan2 dense16 select""".split()
WIDTH_BITS, IS_CONSTANT, IS_REPEATED = 11, 0x8000, 0x4000
_BYTE = 256
_ENTRYWISE = {*OPERATIONS} - {"least"}
# A concatenation shares its memory with its parts, which others may still read.
_OWNING = {*_ENTRYWISE, *INPUTS, "input"}


class _Place(NamedTuple):
    """Entries of the buffer of node `owner`, or of the constants if that is None."""

    owner: int | None
    start: int
    repeated: bool = False


def in_16_bits(matrix: Array) -> tuple[Array, float]:
    """Return 16-bit integers and a power of two, whose product is nearest to `matrix`."""
    unit = 2.0 ** (int(np.frexp(np.abs(matrix).max(initial=0.0))[1]) - 15)
    return np.round(matrix / unit).clip(-32767, 32767), unit


def table(tape: Tape, name: str) -> Statements | None:
    """Return the step as a table, or None if it calls routines or is too large for one."""
    mixed = any(n.op == "const" and 0 < np.isnan(n.data).sum() < n.width for n in tape.nodes)
    if mixed or tape.routines or max(node.width for node in tape.nodes) >= 2**WIDTH_BITS:
        return None
    writer = _Writer(tape)
    ports = {port: writer.whole(at) for port, at in tape.outputs.items()}
    ports |= {port: writer.places[at] for at, port in enumerate(tape.inputs) if tape.width(port)}
    lives: dict[int, tuple[int, int]] = {}
    given = [ports[port] for port in tape.inputs if port in ports]
    results = [ports[port] for port in tape.outputs]
    accesses: list[Sequence[_Place | int]] = [given, *writer.code, results]
    for time, words in enumerate(accesses):
        for owner in (w.owner for w in words if isinstance(w, _Place) and w.owner is not None):
            lives[owner] = lives.get(owner, (time,))[0], time
    starts = packed(lives, writer.sizes, aligned=1)
    size = max(start + writer.sizes[owner] for owner, start in starts.items())
    if max(size, len(writer.constants)) >= IS_REPEATED:
        return None

    def word(entry: _Place | int) -> int:
        if not isinstance(entry, _Place):
            return entry
        base = IS_CONSTANT if entry.owner is None else starts[entry.owner]
        return base + entry.start + IS_REPEATED * entry.repeated

    def copy(port: str, target: str, source: str) -> str:
        return f"memcpy({target}, {source}, {tape.width(port)} * sizeof *r);"

    at = {port: f"r + {word(place)}" for port, place in ports.items()}
    main, *extras = tape.results
    tables = {
        "code": np.array([word(entry) for words in writer.code for entry in words], np.uint16),
        "constants": np.array(writer.constants),
        "weights": np.concatenate([*writer.weights["dense"], [0.0]]),
        "weights16": np.concatenate([*writer.weights["dense16"], [0]]).astype(np.int16),
    }
    return Statements(
        {f"{name}_{key}": values for key, values in tables.items()},
        {"r": size},
        [*(copy(port, at[port], port) for port in tape.inputs if port in at), f"{name}_play(r);"],
        [f"if ({port}) {copy(port, port, at[port])}" for port in extras],
        [copy(main, main, at[main]), copy("state", "state", at["next_state"])],
        f"r[{word(ports['status'])}]",
        writer.used,
    )


class _Writer:
    """Writes the instructions. Where it can, a concatenation's part is computed in place.

    An entrywise operation overwrites an operand that nothing else reads.
    """

    def __init__(self, tape: Tape) -> None:
        self._nodes = tape.nodes
        self.code: list[list[_Place | int]] = []
        self.constants: list[float] = []
        self.weights: dict[str, list[Array]] = {"dense": [], "dense16": []}
        self.used: set[str] = set()
        self.sizes = {at: node.width for at, node in enumerate(tape.nodes)}
        self._homes: dict[int, _Place] = {}
        readers = Counter(
            [*(at for node in tape.nodes for at in node.args), *tape.outputs.values()]
        )
        for at, node in reversed(list(enumerate(tape.nodes))):
            home = self._homes.setdefault(at, _Place(at, 0))
            for part in node.args if node.op == "concat" else ():
                self._homes.setdefault(part, home)
                home = home._replace(start=home.start + tape.nodes[part].width)
            if node.op in _ENTRYWISE:
                last_read = (
                    a for a in node.args if readers[a] == 1 and tape.nodes[a].op in _OWNING
                )
                self._homes.setdefault(next(last_read, at), home)
        self.places: list[_Place] = []
        for at, node in enumerate(tape.nodes):
            self.places.append(self._write(node, self._homes[at]))

    def whole(self, at: int) -> _Place:
        """Return where a node lies entry by entry, in memory that can be copied from."""
        if (place := self.places[at]).owner is None or place.repeated:
            self._emit("copy", self._nodes[at].width, place := _Place(at, 0), self.places[at])
        return place

    def _write(self, node: Node, home: _Place) -> _Place:
        operands = [self.places[at] for at in node.args]
        if node.op == "const" and np.isnan(node.data).any():
            # NAN is no constant expression in some C libraries.
            self._emit("sub", node.width, home, *[self._constant(np.array([np.inf]))] * 2)
        elif node.op == "const":
            return self._constant(node.data)
        elif node.op == "slice":
            [whole] = operands
            return whole if whole.repeated else whole._replace(start=whole.start + node.start)
        elif node.op == "concat":
            target = home
            for at, operand in zip(node.args, operands, strict=True):
                if operand != target:
                    self._emit("copy", self._nodes[at].width, target, operand)
                target = target._replace(start=target.start + self._nodes[at].width)
        elif node.op == "matmul" and node.data.shape[0] == 1 and (node.data == 1).all():
            return operands[0]._replace(repeated=True)
        elif node.op == "matmul":
            self._product(node.data, home, *operands)
        elif operands:
            width = self._nodes[node.args[0]].width
            self._emit(node.op, width, home, *operands)
        return home

    def _product(self, matrix: Array, home: _Place, row: _Place) -> None:
        (rows, columns), (whole, unit) = matrix.shape, in_16_bits(matrix)
        if np.isin(matrix, (0, 1)).all() and max(rows, columns) <= _BYTE:
            ones = (np.argwhere(matrix) @ [_BYTE, 1]).tolist()
            self._emit("sums", columns, home, row, len(ones), *ones)
        elif np.array_equal(whole * unit, matrix):
            # The scale gets its own constant, so that the size does not depend on the weights.
            own = _Place(None, len(self.constants), repeated=True)
            self.constants.append(unit)
            self._emit("dense16", columns, home, row, own, rows)
            self.weights["dense16"].append(whole.T.ravel())
        else:
            self._emit("dense", columns, home, row, rows)
            self.weights["dense"].append(matrix.T.ravel())

    def _constant(self, values: Array) -> _Place:
        repeated = bool((values == values[0]).all())
        wanted, known = values[: 1 if repeated else None].tolist(), self.constants
        found = (
            at
            for at, value in enumerate(known)
            if value == wanted[0] and known[at : at + len(wanted)] == wanted
        )
        if (start := next(found, None)) is None:
            start = len(known)
            known += wanted
        return _Place(None, start, repeated)

    def _emit(self, op: str, width: int, *words: _Place | int) -> None:
        self.used.add(op)
        self.code.append([OPERATIONS.index(op) << WIDTH_BITS | width, *words])
