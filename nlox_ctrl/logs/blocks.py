"""Cuts lines of text into blocks of rows that agree in their fields, as the lines come.

A line's shape is its number of cells, where its first cell and its first number stand, and whether
it starts with a gap. Shapes are found for a whole chunk at once. A line whose shape the current
block knows belongs to it, and only the other lines are looked at one by one. No decision depends on
where a chunk ends, so a file and a stream are cut alike.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nlox_ctrl.logs.cells import FAULT_WORD, SWITCH_WORDS, Row, kinds, starts_with_word, width_of
from nlox_ctrl.logs.headers import header_among, uncommented
from nlox_ctrl.logs.names import TIME_NAME, names_time
from nlox_ctrl.logs.options import check_size
from nlox_ctrl.logs.text import Dialect, split

_TOTAL = re.compile(
    r"(grand )?(totals?|sum|summe|mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|count"
    r"|std\.? ?(dev\.?)?|stdev|standard deviation)( values?)?:?|#.*",
    re.IGNORECASE,
)
_MOST_ABOVE, _MOST_KEYS, _MOST_LINES_A_ROW = 200, 1_000, 10
# The shape of a line that has none, and the bit for one that starts with a gap such as `Bad`.
_BLANK, _GAP = -1, 1 << 20


@dataclass(eq=False)
class Block:
    """Rows that agree in their fields. Lines are counted from 0.

    Attributes:
        above: The rows before its first. `header` says which of them has the `names`.
        start: The line of its first row, and `end` the line after its last.
        kinds: For each column, v if it has held a value, and w if only words.
        shortest: The fewest cells in a row, and `longest` the most.
        keys: The different words with which its rows start.
        lines: The text of its rows, and `remarks` those of words among them. Whoever reads them
            takes them away.
    """

    above: list[list[str]]
    header: int | None
    names: list[str]
    start: int
    kinds: str
    shortest: int
    longest: int = 0
    end: int = 0
    count: int = 0
    shapes: list[int] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)
    lines: list[bytes] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def header_line(self) -> int | None:
        return None if self.header is None else self.start - len(self.above) + self.header

    @property
    def keyed(self) -> bool:
        """Whether its rows each start with a word of their own, as settings and totals do."""
        return len(self.keys) > 0.8 * self.count

    @property
    def wordy(self) -> bool:
        """Whether its rows may yet prove to be settings, each with its label after it."""
        labels = self.kinds.count("w") >= max(self.kinds.count("v"), 2)
        return labels and self.count < _MOST_ABOVE and not names_time(self.names)

    def agrees(self, row: Row, *, apart: bool, blanks: bool) -> bool:
        """Tell whether a row with values is one of its own. Other lines may set it `apart`."""
        own, lead = kinds(row), len(self.kinds) - len(self.kinds.lstrip())
        if "v" in own[max(len(self.kinds), len(self.names)) :]:
            return False
        # Without names, or between blanks, nothing shows which cell a short row lacks.
        if (blanks or apart or not self.names) and len(row) < min(
            self.shortest, len(self.kinds.rstrip())
        ):
            return False
        pairs = [a + b for a, b in zip(self.kinds, own, strict=False)]
        same, clashes = pairs.count("vv"), pairs.count("vw") + pairs.count("wv")
        if not self.keyed and self.describes(row, apart=apart):
            return False
        if starts_with_word(row):
            key = next(filter(None, row))
            if self.keys and self.kinds[lead] == "w":
                # A setting beside the table has its value next to it, and a total has none.
                bare = not (self.names or self.keyed or any(row[lead + 1 : lead + 2]))
                return (same > clashes or not clashes) and not (bare and _TOTAL.fullmatch(key))
            named = _TOTAL.fullmatch(key) or TIME_NAME.fullmatch(key) or key in self.names
            return not (apart or named) and same >= clashes
        if self.keyed and "wv" in pairs[lead : lead + 1]:
            # One row with a word is a sample, unless the word stands for a time, as `Min` does.
            lone = self.count == 1 and not apart and len(row) == self.shortest
            return lone and bool(self.names) and not names_time(self.names[:1]) and same >= clashes
        if self.keyed and apart:
            return False
        return same > clashes or not clashes or bool(self.names and len(row) >= self.shortest)

    def describes(self, row: Row, *, apart: bool) -> bool:
        """Tell whether its rows are no samples, but have labels or units above a row's values."""
        pairs = [a + b for a, b in zip(self.kinds, kinds(row), strict=False)]
        if self.count == 1 and "wv" in pairs and not {"vv", "vw", "vm"} & set(pairs):
            return True
        return apart and self.wordy and pairs.count("wv") >= max(pairs.count("vv"), 2)

    def is_followed_by(self, names: Row, above: list[list[str]], row: Row) -> bool:
        """Tell whether the words above a row are new names, and no remark among its own rows."""
        titled = any(sum(map(bool, line)) < 2 for line in above)
        if self.keyed or names[:1] == self.names[:1] != [""]:
            return True
        # Whole numbers may name channels, but not in a subtotal.
        if _TOTAL.fullmatch(names[0]) and "v" in kinds(names):
            return False
        if width_of(names) > max(self.longest, len(self.names)):
            # Names for columns that are still empty, or else a sentence that blanks have split.
            return titled and names_time(names[:1])
        if set(filter(None, names)) & set(self.names) or TIME_NAME.fullmatch(names[0]):
            return True
        if (
            width_of(names) < max(min(len(self.kinds.rstrip()), width_of(row)), 2)
            and self.count > 2
        ):
            return False
        return not names_time(self.names) or (titled and (len(names) > 2 or names_time(names)))


@dataclass
class Scanner:
    """Sorts lines into blocks. Two stay open, so that a table goes on after a stray row.

    Attributes:
        header: The user's choice of the line with the names, from 1; or 0 for none.
        above: The latest rows, back to those of a table.
        rest: Lines that only the next can explain.
        repeat: The lines of the table's header, which need no second look when they come again.
    """

    dialect: Dialect
    header: int | None = None
    table: Block | None = None
    aside: Block | None = None
    line: int = 0
    above: list[list[str]] = field(default_factory=list)
    rest: str = ""
    repeat: str = ""

    def begin(self) -> None:
        """Say that another file starts, which may go on with the table or have its own header."""
        self.rest, self.header = "", self.header and None
        self._pass([""])

    def feed(self, text: bytes, *, final: bool) -> list[Block]:
        """Take whole lines of UTF-8, and return the blocks that got rows. `final` ends the text."""
        text, self.rest = self.rest.encode() + self.dialect.plain(text), ""
        unended = bool(text) and not text.endswith(b"\n")
        data = text + b"\n" * unended
        ends, shapes = _shapes(data, self.dialect.separator)
        # An empty line takes the shape of the next row, so that it ends no stretch of rows.
        empty = np.diff(ends, prepend=0) == 1
        full = np.flatnonzero(~empty)
        following = np.append(np.where(shapes[full] < _GAP, shapes[full], _BLANK), _BLANK)
        shapes[empty] = following[full.searchsorted(np.flatnonzero(empty))]

        @functools.cache
        def edges(*known: int) -> np.ndarray:
            return np.append(np.flatnonzero(~np.isin(shapes, known)), len(shapes))

        starts, grown, k = np.append(0, ends), dict[Block, None](), 0
        while k < len(shapes):
            table, at, shape = self.table, int(starts[k]), int(shapes[k])
            if table and table.end == self.line:
                repeat, after = self.repeat.encode(), k + self.repeat.count("\n")
                # Only the next row tells whether the table goes on below these lines.
                unsettled = k > full[-1] if len(full) else True
                if not final and (unsettled or repeat.startswith(data[at : at + len(repeat) + 1])):
                    break
                if shape in table.shapes:
                    others = edges(*table.shapes)
                    stop = int(others[others.searchsorted(k)])
                    rows, gaps = data[at : starts[stop]], int(np.count_nonzero(empty[k:stop]))
                    self.line += gaps
                    rows = re.sub(b"\n\n+", b"\n", rows).lstrip(b"\n") if gaps else rows
                    self._extend(table, rows, stop - k - gaps)
                    grown[table], self.above, k = None, [], stop
                    continue
                below = shapes[after] if after < len(shapes) and not empty[after] else _BLANK
                if below < _GAP and below in table.shapes and data.startswith(repeat, at):
                    table.end = self.line = self.line + after - k
                    k = after
                    continue
            ahead = data[at : starts[min(k + _MOST_LINES_A_ROW, len(shapes))]].decode()
            lines = ahead.split("\n")[:-1]
            used = self._next(lines, shape, grown, final, unended and k + 1 == len(shapes))
            if not used:
                break
            k += used
        self.rest = data[starts[k] :].decode()
        return sorted(grown, key=lambda block: block.start)

    def _next(
        self, lines: list[str], shape: int, grown: dict[Block, None], final: bool, unended: bool
    ) -> int:
        """Place the row that starts these lines. Return how many it takes, or 0 to wait."""
        table = self.table
        width = max(table.shortest, 2) if table else 2
        text, used = _whole_row(lines, self.dialect.separator, width)
        if not used and not final and len(lines) < _MOST_LINES_A_ROW:
            return 0
        row = split(text, self.dialect.separator)
        check_size("It", len(row), "columns")
        if self.line < (self.header or 0) or "v" not in kinds(row):
            if table and table.end == self.line and row != [""] and _is_gap(row):
                self._take(table, row, text, shape if shape >= _GAP else _BLANK, grown)
            else:
                self._pass(row)
            return used or 1
        block = next(filter(lambda block: self._goes_on(block, row), self.open), None)
        # A row that is shorter than all before it is torn, unless the table goes on after it.
        if block and not block.keyed and len(row) < block.shortest - (not unended):
            if not lines[used or 1 :] and not final:
                return 0
            after = split("".join(lines[used or 1 :][:1]), self.dialect.separator)
            block = block if "v" in kinds(after) else None
        self._take(block or self._new(row), row, text, shape if used == 1 else _BLANK, grown)
        return used or 1

    @property
    def open(self) -> list[Block]:
        return [block for block in (self.table, self.aside) if block]

    def _since(self, block: Block | None) -> list[list[str]]:
        """Return the rows after a block's last."""
        return self.above[max(len(self.above) - self.line + (block.end if block else 0), 0) :]

    def _goes_on(self, block: Block, row: Row) -> bool:
        between = self._since(block)
        if not block.agrees(row, apart=bool(between), blanks=self.dialect.separator == " "):
            return False
        header = None if self.header == 0 else header_among(between, row)
        names = header is not None and uncommented(between[header], row)
        if names and block.is_followed_by(names, between, row):
            return False
        words = [r for r in between if "w" in kinds(r) and "v" not in kinds(r)]
        block.remarks += [" ".join(row).strip()[:40] for row in words]
        return True

    def _new(self, row: Row) -> Block:
        """Start a block. Settings may lie between a table's names and its rows."""
        above, table = self.above, self.table
        latest = max(self.open, key=lambda block: block.end, default=None)
        described = latest and not latest.keyed and latest.describes(row, apart=True)
        own = self._since(latest) if starts_with_word(row) and not described else above
        header = None if self.header == 0 else header_among(own, row)
        header = None if header is None else header + len(above) - len(own)
        if self.header and 0 < self.line - self.header + 1 <= len(above):
            header = len(above) - (self.line - self.header + 1)
        names = [] if header is None else uncommented(above[header], row)
        if table and names == table.names and header is not None and not table.keyed:
            # They name a row already. It was a torn one only if they fit this row better.
            taken = self.line - len(above) + header < table.start
            torn = table.shortest < len(names) == len(row)
            if taken and not (torn or described):
                header, names = None, []
        # Rows of gaps right below the names are samples that were missed.
        gaps = 0
        while header is not None and len(above) - gaps - 1 > header and _is_gap(above[~gaps]):
            gaps += 1
        kept = above[: len(above) - gaps]
        block = Block(kept, header, names, self.line - gaps, kinds(row), len(row))
        missed = [self.dialect.separator.join(gap) for gap in above[len(kept) :] if any(gap)]
        block.lines, block.count = [f"{line}\n".encode() for line in missed], len(missed)
        block.longest = max(map(len, [row, *above[len(kept) :]]))
        self.aside = block
        return block

    def _take(
        self, block: Block, row: Row, text: str, shape: int, grown: dict[Block, None]
    ) -> None:
        own, worded = kinds(row), starts_with_word(row)
        padded = block.kinds.ljust(len(own.rstrip()))
        block.kinds = "".join(
            "v" if "v" in pair else "w" if "w" in pair else " "
            for pair in zip(padded, own.ljust(len(padded)), strict=False)
        )
        block.longest = max(block.longest, len(row))
        block.shortest = min(block.shortest, len(row)) if "v" in own else block.shortest
        labelled = block.kinds.lstrip().startswith("w")
        key = next(filter(None, row), "")
        if new := worded and labelled and len(block.keys) < _MOST_KEYS and key not in block.keys:
            block.keys.append(key)
        self._extend(block, f"{text}\n".encode(), 1)
        grown[block] = None
        self.above = [*self.above[-_MOST_ABOVE:], list(row)]
        if block.keyed:
            return
        self.above = self.above if block.count < 2 or block.wordy else []
        # A row that starts otherwise than the others may be a total the next time.
        plain = (labelled and not new) or shape >= _GAP or own.lstrip().startswith("v")
        if shape != _BLANK and plain and not self.above and shape not in block.shapes:
            block.shapes.append(shape)
        table = self.table
        if block is not table and (not table or block.names or block.count > table.count):
            self.table, self.aside = block, table
            lead = [] if block.header is None else block.above[block.header :]
            self.repeat = "".join(f"{self.dialect.separator.join(row)}\n" for row in lead)

    def _extend(self, block: Block, lines: bytes, count: int) -> None:
        block.lines.append(lines)
        block.count += count
        block.end = self.line = self.line + count

    def _pass(self, row: list[str]) -> None:
        self.above, self.line = [*self.above[-_MOST_ABOVE:], row], self.line + 1


def _is_fault(cell: str) -> bool:
    return kinds([cell]) == "m" or bool(FAULT_WORD.match(cell))


def _is_gap(row: Row) -> bool:
    """Tell whether a row with no value is a sample all the same, as `Bad,Bad` or `OVER,OVER` is."""
    words = [cell for cell, kind in zip(row, kinds(row), strict=True) if kind == "w"]
    if all(word.lower() in SWITCH_WORDS for word in words):
        return "v" not in kinds(row)
    return len(words) > 1 and all(map(FAULT_WORD.search, words))


def _whole_row(lines: list[str], separator: str, width: int) -> tuple[str, int]:
    """Join the lines that a quoted cell spans, and count them; 0 if it may be closed later.

    A quoted cell does not run on into a line that is a row of `width` cells by itself.
    """
    if '"' not in lines[0]:
        return lines[0], 1
    mark, text = r" \t" if separator == " " else re.escape(separator), lines[0]
    opened, bare = r' *+"(?:[^"]|"")*+', rf'(?! *")[^{mark}]*+'
    unclosed = rf'(?:(?:{opened}"[^{mark}]*+|{bare})[{mark}])*+{opened}'
    cell = rf'(?:{opened}"(?: *+$| *(?=[{mark}]))|{bare})'
    for count, line in enumerate(lines, start=1):
        if count > 1:
            own = split(line, separator)
            if len(own) >= width and kinds(own[:1]) == "v":
                break
            text = f"{text} {line}"
        if not re.fullmatch(unclosed, text):
            if not text.count('"') % 2 or re.fullmatch(rf"{cell}(?:[{mark}]{cell})*", text):
                return text, count
            break
    else:
        count = 0
    # With a quote missing, nothing shows where its values begin and end. Names can do without it.
    text = lines[0].replace('"', "")
    remark = f'"Unclosed quote in {text}"'
    return remark if "v" in kinds(split(text, separator)) else text, min(count, 1)


_STARTS_NUMBER = np.isin(np.arange(256), list(b"0123456789+-."))
_SKIPPED = np.isin(np.arange(256), list(b' "'))


def _shapes(data: bytes, separator: str) -> tuple[np.ndarray, np.ndarray]:
    """Return where each line ends, and a number for its shape, which is _BLANK if it has none."""
    text = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(text == ord("\n")) + 1
    starts = np.append(0, ends)[:-1]
    if separator == " ":
        blank = (text == ord(" ")) | (text == ord("\t"))
        is_mark = np.append(blank[:-1] & ~blank[1:] & (text[1:] != ord("\n")), False)
    else:
        is_mark = text == ord(separator)
    if data and b'"' not in data and _STARTS_NUMBER[text[starts]].all():
        # Most logs are like this, and counting in bytes is several times faster.
        return ends, np.add.reduceat(is_mark.view(np.uint8), starts, dtype=np.uint8).astype(
            int
        ) * 32 * 32
    marks, quotes = np.flatnonzero(is_mark), np.flatnonzero(text == ord('"'))
    before = quotes.searchsorted(starts)
    unclosed = (quotes.searchsorted(ends) - before) % 2 == 1
    if len(quotes):
        inside = quotes.searchsorted(marks, "right") - before[ends.searchsorted(marks, "right")]
        marks = marks[inside % 2 == 0]
        # Counting holds only if each opening quote starts a cell, as others are mere letters.
        line = ends.searchsorted(quotes, "right")
        at = quotes - 1
        while separator != " " and (spaces := text[at] == ord(" ")).any():
            at = at - spaces
        starting = np.isin(text[at], [ord(separator), ord("\n")]) | (text[quotes - 1] == ord('"'))
        unclosed[line[((np.arange(len(quotes)) - before[line]) % 2 == 0) & ~starting]] = True
    first, counts = marks.searchsorted(starts), np.diff(marks.searchsorted(np.append(0, ends)))
    # Walk along the cells of all lines at once, until each has come to a number.
    lines, at = np.arange(len(ends)), starts
    if separator == " ":
        indented = blank[starts] & (counts > 0)
        at = np.where(indented, np.append(marks, 0)[first] + 1, starts)
        first, counts = first + indented, counts - indented
    filled, numeric = np.full((2, len(ends)), -1)
    for cell in range(32):
        while (skipped := _SKIPPED[text[at]]).any():
            at = at + skipped
        found, empty = _STARTS_NUMBER[text[at]], np.isin(text[at], (ord(separator), ord("\n")))
        filled[lines[~empty & (filled[lines] < 0)]] = cell
        numeric[lines[found]] = cell
        if not len(lines := lines[~found & (counts[lines] > cell)]):
            break
        at = marks[first[lines] + cell] + 1
    shapes = (counts % 256 * 32 + filled) * 32 + numeric
    # A line with no number is judged whole, and one that has words before it by the first.
    whole, gaps = (numeric < 0) & (ends > starts + 1), np.zeros(len(ends), dtype=bool)
    gaps[whole] = _which(
        data, starts[whole], ends[whole] - 1, lambda t: _is_gap(split(t, separator))
    )
    worded = numeric > filled
    stops = marks[first[worded] + filled[worded]]
    gaps[worded] = _which(data, starts[worded], stops, lambda t: _is_fault(split(t, separator)[-1]))
    shapes = np.where(gaps, _GAP + 1024 + shapes, np.where(numeric < 0, _BLANK, shapes))
    return ends, np.where(unclosed, _BLANK, shapes)


def _which(
    data: bytes, starts: np.ndarray, stops: np.ndarray, test: Callable[[str], bool]
) -> np.ndarray:
    """Test each piece of a text, once for all that are equal. Gaps never have many spellings."""
    pieces = [data[start:stop] for start, stop in zip(starts.tolist(), stops.tolist(), strict=True)]
    codes, distinct = pd.factorize(np.array(pieces, dtype=object))
    few = len(distinct) <= _MOST_KEYS
    return np.array([few and test(piece.decode(errors="replace")) for piece in distinct])[codes]
