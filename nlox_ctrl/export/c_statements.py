"""Turns a tape into C statements.

An element-wise node with one reader stays an expression inside its reader's loop. The others get
an array on the stack, which is used again once nothing reads it.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.nodes import Node, Tape

_TEMPORARY = re.compile(r"@\d+")
# Such as `@1`, `@1 + 8`, `@1[8]`, `@1[8 + i]` and `@1[i]`, up to the end of the offset.
_PLACE = re.compile(r"(@\d+)(\[| \+ |)(\d*)")
# A temporary this long lies in the one array `work`. Shorter ones may stay in registers.
_LONG = 128
# The first and the last line that mention a temporary.
_Life = tuple[int, int]


def share_arrays(lines: list[str], sizes: dict[str, int]) -> tuple[list[str], dict[str, int]]:
    """Return the lines, and the size of each array. Temporaries share memory where they can."""
    lives: dict[str, _Life] = {}
    for number, line in enumerate(lines):
        for name in _TEMPORARY.findall(line):
            lives[name] = lives.get(name, (number,))[0], number
    short = {name: life for name, life in lives.items() if sizes[name] < _LONG}
    names, arrays = _own_arrays(short, sizes)
    starts = packed({name: life for name, life in lives.items() if name not in short}, sizes)
    if starts:
        arrays["work"] = max(start + sizes[name] for name, start in starts.items())

    def placed(match: re.Match[str]) -> str:
        name, joint, offset = match.groups()
        if name in names:
            return names[name] + joint + offset
        start = starts[name] + int(offset or 0)
        return f"work[{start}{'' if offset else ' + '}" if joint == "[" else f"work + {start}"

    return [_PLACE.sub(placed, line) for line in lines], arrays


def _own_arrays(
    lives: dict[str, _Life], sizes: dict[str, int]
) -> tuple[dict[str, str], dict[str, int]]:
    """Give each temporary a free array of its size. Return their names, and the arrays' sizes."""
    names: dict[str, str] = {}
    arrays: dict[str, int] = {}
    busy_until: dict[str, int] = {}
    for name, (first, last) in lives.items():
        free = (a for a in arrays if arrays[a] == sizes[name] and busy_until[a] < first)
        array = names[name] = next(free, f"v{len(arrays)}")
        arrays[array], busy_until[array] = sizes[name], last
    return names, arrays


def packed(lives: dict[Any, _Life], sizes: dict[Any, int], aligned: int = 8) -> dict[Any, int]:
    """Put each temporary, the longest first, in the lowest gap that is free all its life."""
    starts: dict[str, int] = {}
    for name in sorted(lives, key=sizes.__getitem__, reverse=True):
        (first, last), start = lives[name], 0
        met = [other for other in starts if lives[other][0] <= last and first <= lives[other][1]]
        for other in sorted(met, key=starts.__getitem__):
            if start + sizes[name] > starts[other]:
                start = max(start, starts[other] + sizes[other] + -sizes[other] % aligned)
        starts[name] = start
    return starts


# Rows of a matrix are padded to the widest vector that the kernel uses.
PACK_BYTES = 32
_EXPRESSIONS = {
    "add": "({0} + {1})",
    "sub": "({0} - {1})",
    "mul": "({0} * {1})",
    "div": "({0} / {1})",
    "less": "({0} < {1} ? one : 0)",
    "select": "({0} != 0 ? {1} : {2})",
    "min": "{name}_min({0}, {1})",
    "max": "{name}_max({0}, {1})",
    "abs": "{name}_abs({0})",
    "tanh": "{name}_tanh({0})",
    "sigmoid": "{name}_sigmoid({0})",
    "exp": "{name}_exp({0})",
    "floor": "floor{f}({0})",
    "sin": "sin{f}({0})",
    "cos": "cos{f}({0})",
    "sqrt": "sqrt{f}({0})",
    "atan2": "atan2{f}({0}, {1})",
}
# Longer expressions are hard to read, and compilers limit how deeply they nest.
_LONGEST_EXPRESSION = 100
# A product with more weights than this is quicker in the kernel.
_SUMMED = 48


@dataclass(frozen=True)
class Statements:
    """The body of a step: `core` always runs, `extras` on request, and `results` last.

    `played` lists the operations that its table of instructions uses; empty if it has no table.
    """

    tables: dict[str, Any]
    arrays: dict[str, int]
    core: list[str]
    extras: list[str]
    results: list[str]
    status: str
    played: Set[str] = frozenset()


@dataclass(frozen=True)
class _Stored:
    """Entries of an array, from `start` on."""

    array: str
    start: int = 0

    def __call__(self, index: str) -> str:
        if index.isdigit():
            return f"{self.array}[{self.start + int(index)}]"
        return f"{self.array}[{self.start} + {index}]" if self.start else f"{self.array}[{index}]"

    @property
    def pointer(self) -> str:
        return f"{self.array} + {self.start}" if self.start else self.array


# Gives the C expression for the entry at an index.
_Row = Callable[[str], str]


def literal(value: float, *, double: bool) -> str:
    """Return the shortest C constant that reads back exactly."""
    with np.errstate(over="ignore"):
        number = np.float64(value) if double else np.float32(value)
    if np.isnan(number):
        return "(double)NAN" if double else "NAN"
    if np.isinf(number):
        return ("-" if number < 0 else "") + ("HUGE_VAL" if double else "INFINITY")
    return str(number) + ("" if double else "f")


def _is_sparse(node: Node) -> bool:
    if node.op != "matmul" or len(node.data) == 1:
        return False
    return int(np.count_nonzero(node.data)) <= min(_SUMMED, 2 * len(node.data))


class _Writer:
    def __init__(self, tape: Tape, name: str, double: bool) -> None:
        self._tape, self._name, self._double = tape, name, double
        self._readers = Counter(index for node in tape.nodes for index in node.args)
        self._read_whole = {a for node in tape.nodes if not _is_sparse(node) for a in node.args}
        self._read_whole |= {*tape.outputs.values()}
        self._rows: dict[int, _Row] = {i: _Stored(port) for i, port in enumerate(tape.inputs)}
        self.lines: list[str] = []
        self.tables: dict[str, Array] = {}
        self.sizes: dict[str, int] = {}

    def output(self, name: str) -> _Stored:
        """Write the statements that an output still lacks, and return where it lies."""
        wanted = self._tape.outputs[name]
        needed = {wanted}
        for index in reversed(range(wanted + 1)):
            if index in needed:
                needed.update(self._tape.nodes[index].args)
        for index in sorted(needed - self._rows.keys()):
            self._rows[index] = self._row(index, self._tape.nodes[index])
        return self._stored(wanted)

    def _row(self, index: int, node: Node) -> _Row:
        if node.op == "const":
            return self._constant(node.data)
        if node.op == "slice":
            whole = self._stored(node.args[0])
            return _Stored(whole.array, whole.start + node.start)
        if node.op == "call":
            return self._call(index, node)
        if node.op == "least":
            given, width = self._stored(node.args[0]), self._tape.nodes[node.args[0]].width
            call = f"{self._name}_least({given.pointer}, {width})"
            return self._fill(self._temporary(1), lambda _: call, 1)
        if node.op == "concat":
            return self._concat(node) if index in self._read_whole else self._by_entry(node)
        if _is_sparse(node):
            return self._sums(node)
        row = self._matmul(node) if node.op == "matmul" else self._elementwise(node)
        is_short = len(row("i").replace(self._name, "")) <= _LONGEST_EXPRESSION
        if isinstance(row, _Stored) or (self._readers[index] <= 1 and is_short):
            return row
        return self._fill(self._temporary(node.width), row, node.width)

    def _elementwise(self, node: Node) -> _Row:
        form, operands = _EXPRESSIONS[node.op], [self._rows[index] for index in node.args]
        words = {"name": self._name, "f": "" if self._double else "f"}
        return lambda i: form.format(*(row(i) for row in operands), **words)

    def _constant(self, values: Array) -> _Row:
        if len(np.unique(values)) == 1:
            return lambda _: literal(values[0], double=self._double)
        if (missing := np.isnan(values)).any():
            # NAN is no constant expression in some C libraries, so it cannot stand in a table.
            mask, rest = self._constant(1.0 * missing), self._constant(np.where(missing, 0, values))
            nan = literal(np.nan, double=self._double)
            return lambda i: f"({mask(i)} != 0 ? {nan} : {rest(i)})"
        return _Stored(self._table(values))

    def _matmul(self, node: Node) -> _Row:
        given, rows = self._stored(node.args[0]), len(node.data)
        if rows == 1:
            weights = self._constant(node.data[0])
            return lambda i: (
                given("0") if (node.data == 1).all() else f"({given('0')} * {weights(i)})"
            )
        padding = -node.width % (PACK_BYTES // (8 if self._double else 4))
        table = self._table(np.pad(node.data, ((0, 0), (0, padding))))
        result = self._temporary(node.width + padding)
        arguments = f"{result.array}, {given.pointer}, {table}, {rows}, {node.width + padding}"
        self.lines.append(f"{self._name}_dense({arguments});")
        return result

    def _sums(self, node: Node) -> _Row:
        """Write a product with few weights as its terms."""
        [source], result = node.args, self._temporary(node.width)
        joined = self._tape.nodes[source].op == "concat"
        given = self._rows[source] if joined else self._stored(source)
        for at, column in enumerate(node.data.T):
            weights = {str(row): column[row] for row in np.flatnonzero(column)}
            terms = (
                given(row) + ("" if weight == 1 else f" * {literal(weight, double=self._double)}")
                for row, weight in weights.items()
            )
            self.lines.append(f"{result(str(at))} = {' + '.join(terms) or 0};")
        return result

    def _by_entry(self, node: Node) -> _Row:
        """Return a concatenation that is only read at fixed places, without a copy."""
        parts = [(self._stored(index), self._tape.nodes[index].width) for index in node.args]
        entries = [row(str(at)) for row, width in parts for at in range(width)]
        return lambda at: entries[int(at)]

    def _call(self, index: int, node: Node) -> _Row:
        number = sum(earlier.op == "call" for earlier in self._tape.nodes[:index])
        given, result = self._stored(node.args[0]), self._temporary(node.width)
        self.lines.append(f"{self._name}_call{number}({result.array}, {given.pointer});")
        return result

    def _concat(self, node: Node) -> _Row:
        result, start = self._temporary(node.width), 0
        for index in node.args:
            width = self._tape.nodes[index].width
            self._fill(_Stored(result.array, start), self._rows[index], width)
            start += width
        return result

    def _table(self, values: Array) -> str:
        name = f"{self._name}_{'w' if values.ndim == 2 else 'c'}{len(self.tables)}"
        self.tables[name] = values
        return name

    def _temporary(self, size: int) -> _Stored:
        name = f"@{len(self.sizes)}"
        self.sizes[name] = size
        return _Stored(name)

    def _stored(self, index: int) -> _Stored:
        row, width = self._rows[index], self._tape.nodes[index].width
        if not isinstance(row, _Stored):
            row = self._rows[index] = self._fill(self._temporary(width), row, width)
        return row

    def _fill(self, target: _Stored, row: _Row, width: int) -> _Stored:
        if width == 1:
            self.lines.append(f"{target('0')} = {row('0')};")
        elif isinstance(row, _Stored):
            self.copy(target.pointer, row, width)
        else:
            self.lines.append(f"for (int i = 0; i < {width}; i++) {target('i')} = {row('i')};")
        return target

    def copy(self, pointer: str, source: _Stored, width: int, guard: str = "") -> None:
        if width:
            self.lines.append(
                f"{guard}memcpy({pointer}, {source.pointer}, {width} * sizeof *state);"
            )


def statements(tape: Tape, name: str, *, double: bool) -> Statements:
    """Return the statements of a step. `name` is the prefix of the functions and tables."""
    writer = _Writer(tape, name, double)
    main, *extras = tape.results
    core = {port: writer.output(port) for port in (main, "next_state", "status")}
    extras_start = len(writer.lines)
    for port in extras:
        writer.copy(port, writer.output(port), tape.width(port), f"if ({port}) ")
    results_start = len(writer.lines)
    writer.copy(main, core[main], tape.width(main))
    writer.copy("state", core["next_state"], tape.width("state"))
    (*lines, status), arrays = share_arrays([*writer.lines, core["status"]("0")], writer.sizes)
    parts = lines[:extras_start], lines[extras_start:results_start], lines[results_start:]
    return Statements(writer.tables, arrays, *parts, status)
