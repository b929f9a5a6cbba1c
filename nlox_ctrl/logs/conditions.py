"""Conditions on the columns of a log, such as `FIC-101.PV > 5 and mode == "RUN"`.

Each name is swapped for a plain one, and `ast` parses the rest. The tree is never compiled or run:
`_value` walks it, and knows arithmetic, comparisons and logic alone.
"""

from __future__ import annotations

import ast
import functools
import itertools
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.units import split_unit
from nlox_ctrl.logs.cells import SWITCH_WORDS
from nlox_ctrl.logs.log import Log
from nlox_ctrl.logs.names import NameIndex, folded


def coded(name: str) -> str:
    """Return the name of the column that holds a code for each word of column `name`."""
    return f"the words of {name}"


def own_columns(logs: Sequence[Log]) -> list[str]:
    """Return the names of the logs' columns, of numbers and of words, without those of codes."""
    names = dict.fromkeys(name for log in logs for name in (*log.columns, *log.text_columns))
    codes = set(map(coded, names))
    return [name for name in names if name not in codes]


def code(word: object) -> float:
    """Return a number that stands for a word, despite case and spaces; NaN for no word."""
    text = folded(str(word))
    return float(zlib.crc32(text.encode(errors="replace"))) if text else np.nan


def with_words(log: Log, frame: pd.DataFrame, conditions: Sequence[str]) -> Log:
    """Add the codes of each column of text that the conditions may compare with a word."""
    text, columns = folded(" ".join(c for c in conditions if "=" in c)), dict(log.columns)
    for name, cells in frame.items() if text else ():
        if cells.dtype.kind in "Ob" and folded(split_unit(str(name))[0]) in text:
            places, words = pd.factorize(cells)
            columns[coded(str(name))] = np.array([*map(code, words), np.nan])[places]
    return replace(log, columns=columns)


MAX_LENGTH, MAX_PARTS = 5000, 400
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?(?![\w.])", re.IGNORECASE | re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?([/.-])\d\d?\1\d{4}|\d+:\d\d")
_QUOTED = re.compile(r"""(["'`])(.*?)\1""")
_MARK = re.compile(r"[<>=!]=|<>|&&|\|\||[-+*/()<>=&|!~≤≥≠]|(and|or|not|abs|missing)\b", re.I)
_SPELLINGS = {"=": "==", "<>": "!=", "≠": "!=", "≤": "<=", "≥": ">=", "!": "not", "~": "not"}
_SPELLINGS |= {"&": "and", "&&": "and", "|": "or", "||": "or"}
_WORD = re.compile(r".+?(?=\s*(?:$|[<>=!&|()+*≤≥≠])|\s+(?:and|or)\b)", re.I | re.DOTALL)
_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
}
_COMPARISONS: dict[type, Any] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_FORM = (
    "Write a condition such as: feed > 5 and (valve < 90 or mode == RUN); or a period, FROM..TO."
)


class Condition:
    """A parsed condition. `columns` names what it reads."""

    def __init__(self, text: str, logs: Sequence[Log]) -> None:
        if len(text) > MAX_LENGTH:
            raise NloxError(f"A condition may have {MAX_LENGTH:,} characters. Give several.")
        self.text, self._logs = text, logs
        self.columns: list[str] = []
        self._names = own_columns(logs)
        self._index = NameIndex(self._names)
        self._spelled = {folded(s) for n in self._names for s in (n, split_unit(n)[0])}
        try:
            self._tree = ast.parse(" ".join(self._parts()), mode="eval").body
        except SyntaxError:
            raise self._unreadable() from None
        # Trying it on no rows refuses what `_value` does not know.
        self.holds(dict.fromkeys(self.columns, np.empty(0)))
        if not self.columns:
            raise self._unreadable("It names no column. ")

    def holds(self, values: Mapping[str, Array]) -> Array:
        """Return 1 where it is true, 0 where it is false, and 0.5 where a missing value decides."""
        with np.errstate(all="ignore"):
            return self._truth(self._tree, [values[name] for name in self.columns])

    def _unreadable(self, why: str = "") -> NloxError:
        return NloxError(f"Cannot read the condition {self.text!r}. {why}{_FORM}")

    def _parts(self) -> list[str]:
        """Return the text as numbers, marks, and a name `cN` for each column."""
        parts: list[str] = []
        rest = self.text.strip()
        while rest:
            if len(parts) >= MAX_PARTS:
                raise NloxError(f"A condition may have {MAX_PARTS} parts. Give several.")
            used = self._next(rest, parts)
            rest = rest[used:].lstrip()
        for name in self.columns:
            if not any(name in log.columns for log in self._logs):
                raise NloxError(f"Column {name!r} holds words. Compare it with one: {name} == RUN.")
        return parts

    def _next(self, rest: str, parts: list[str]) -> int:
        """Add the part that `rest` begins with, and return its length."""
        named = self._longest_name(rest)
        number, mark, quoted = _NUMBER.match(rest), _MARK.match(rest), _QUOTED.match(rest)
        if not named and _DATE.match(quoted[2] if quoted else rest):
            raise self._unreadable("A date or a time of day belongs in a period. ")
        if number and number.end() >= named:
            parts.append(repr(min(float(number[0]), 1e308)))
            return number.end()
        if mark and mark.end() >= named:
            parts.append(_SPELLINGS.get(mark[0], mark[0].lower()))
            return mark.end()
        found = quoted or _WORD.match(rest)
        assert found is not None
        text = rest[:named] if named else found[2 if quoted else 0]
        column = self._index.match(text) if named or quoted else None
        equated = parts[-2:] in ([f"c{len(self.columns) - 1}", sign] for sign in ("==", "!="))
        words = coded(self.columns[-1]) if equated else ""
        if any(code(text) in log.columns.get(words, ()) for log in self._logs):
            parts.append(repr(code(text)))
            self.columns[-1] = words
        elif column is not None:
            parts.append(f"c{len(self.columns)}")
            self.columns.append(column)
        elif equated:
            parts.append(repr(self._switch(text)))
        elif text[:1].isalpha() or quoted:
            raise NloxError(f"In {self.text!r}: {unknown_name('column', text, self._names)}")
        else:
            raise self._unreadable("Write decimals with a point. " * bool(re.match(r",\d", rest)))
        return named or found.end()

    def _longest_name(self, rest: str) -> int:
        """Return the length of the longest column name that `rest` begins with, or 0."""
        most = 2 * max(map(len, self._spelled)) + 8
        for end in range(min(len(rest), most), 0, -1):
            inside_a_word = re.fullmatch(r"\w[\w.\[]", rest[end - 1 : end + 1])
            if not inside_a_word and rest[end - 1] != " " and folded(rest[:end]) in self._spelled:
                return end
        return 0

    def _switch(self, word: str) -> float:
        """Return the number that a word such as "on" has in the column before it."""
        name = self.columns[-1]
        if word.casefold() in SWITCH_WORDS and any(name in log.columns for log in self._logs):
            return SWITCH_WORDS[word.casefold()]
        raise NloxError(
            f"In {self.text!r}: {word!r} is no column, and no word in {name!r}. Check its "
            f"spelling. For a word that marks a gap, write missing({name})."
        )

    def _truth(self, node: ast.expr, columns: Sequence[Array]) -> Array:
        match node:
            case ast.BoolOp(op=op, values=sides):
                join = np.minimum if isinstance(op, ast.And) else np.maximum
                return functools.reduce(join, (self._truth(side, columns) for side in sides))
            case ast.UnaryOp(op=ast.Not(), operand=inner):
                return 1 - self._truth(inner, columns)
            case ast.Call(func=ast.Name(id="missing"), args=[inner]):
                return np.isnan(self._value(inner, columns)).astype(float)
            case ast.Compare(left=left, ops=ops, comparators=others):
                pairs = itertools.pairwise(self._value(side, columns) for side in (left, *others))
                links = [
                    np.where(np.isnan(a) | np.isnan(b), 0.5, _COMPARISONS[type(op)](a, b))
                    for op, (a, b) in zip(ops, pairs, strict=True)
                ]
                return functools.reduce(np.minimum, links)
            case ast.Name():
                switch = self._value(node, columns)
                return np.where(np.isnan(switch), 0.5, switch != 0)
        raise self._unreadable("It needs a comparison. ")

    def _value(self, node: ast.expr, columns: Sequence[Array]) -> Any:
        match node:
            case ast.Constant(value=float(number)):
                return number
            case ast.Name(id=name) if name[1:].isdigit():
                return columns[int(name[1:])]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=inner):
                return self._value(inner, columns) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                sides = self._value(left, columns), self._value(right, columns)
                return _ARITHMETIC[type(op)](*sides)
            case ast.Call(func=ast.Name(id="abs"), args=[inner]):
                return np.abs(self._value(inner, columns))
        raise self._unreadable()
