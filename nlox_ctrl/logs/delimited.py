"""Text files: their encoding and separator are found from the first lines; pandas does the rest."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import pandas as pd

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.logs.cells import (
    EMPTY_WORDS,
    MISSING_WORDS,
    Kind,
    is_stamp,
    kind,
    proven_marks,
    shared_mark,
)
from nlox_ctrl.logs.finding import Span, Tables
from nlox_ctrl.logs.layout import HEAD_ROWS, Layout, Row, body_rows
from nlox_ctrl.logs.names import QUALITY_NAME
from nlox_ctrl.logs.options import SEPARATORS, Options, check_shape, check_size
from nlox_ctrl.logs.sections import Rows, past_the_limit
from nlox_ctrl.logs.table import Table

GZIP = b"\x1f\x8b"
HEAD_BYTES = 1 << 21
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A spreadsheet that took a whole row for one cell saves it so, perhaps with empty cells after it.
_QUOTED_ROW = re.compile(r'"((?:[^"]|"")*)"[,;\t]*\n?')


@dataclass(frozen=True)
class TextFile:
    """`quoted` says that whole rows stand in quotes."""

    path: Path
    zipped: bool
    encoding: str
    quoted: bool = False

    @classmethod
    def of(cls, path: Path, encoding: str | None, *, zipped: bool) -> TextFile:
        with (gzip.open if zipped else open)(path, "rb") as file:
            head = file.read(HEAD_BYTES)
        text = cls(path, zipped, encoding or find_encoding(head))
        start = cleaned(head[:16_384].decode(text.encoding, errors="replace"))
        if len(re.findall(r"[\x01-\x08\x0e-\x19]", start[:4096])) > 8:
            raise NloxError("It is not a table. Save it as CSV, xlsx, Parquet, npz or MAT.")
        return replace(text, quoted=_rows_are_quoted(text.head()[0][:500]))

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        opener: Any = gzip.open if self.zipped else open
        with opener(self.path, "rt", encoding=self.encoding, errors="replace") as stream:
            yield stream

    def head(self, skip: int = 0) -> tuple[list[str], bool]:
        """Return `skip` lines and those in the next 2 MB, and whether that is the whole file."""
        with self.open() as stream:
            skipped = list(itertools.islice(self.lines(stream), skip))
            text = stream.read(HEAD_BYTES)
        lines = io.StringIO(cleaned(text)).readlines()
        whole = len(text) < HEAD_BYTES
        lines = lines if whole else lines[:-1]
        return skipped + (list(map(unquoted, lines)) if self.quoted else lines), whole

    def lines(self, stream: IO[str]) -> Iterator[str]:
        size = 0
        for count, line in enumerate(iter(lambda: stream.readline(HEAD_BYTES * 8), "")):
            size += len(line)
            if not count % 4096 or len(line) > HEAD_BYTES:
                check_size("Its start", size, "bytes")
                check_size("Its start", count, "rows")
            line = cleaned(line)
            yield unquoted(line) if self.quoted else line


class Selection(io.TextIOBase):
    """Some spans of a file's lines as one stream, which stops at the size limits.

    `counts` gets the number of lines that are not empty in each span but an open last one.
    """

    def __init__(
        self, file: TextFile, stream: IO[str], spans: Sequence[tuple[int, int | None]], columns: int
    ) -> None:
        self.counts = [0] * len(spans)
        self._chunks = self._pieces(file, stream, spans)
        self._columns, self._size, self._rows = columns, 0, 0

    def _pieces(
        self, file: TextFile, stream: IO[str], spans: Sequence[tuple[int, int | None]]
    ) -> Iterator[str]:
        lines, position = file.lines(stream), 0
        for span, (start, stop) in enumerate(spans):
            next(itertools.islice(lines, start - position, start - position), None)
            if stop is None and not file.quoted:
                yield from map(cleaned, iter(lambda: stream.read(1 << 18), ""))
                return
            own = itertools.islice(lines, None if stop is None else stop - start)
            while batch := list(itertools.islice(own, 2_000)):
                self.counts[span] += sum(not line.isspace() for line in batch)
                yield "".join(batch)
            position = stop or 0

    def read(self, size: int | None = -1) -> str:
        for text in self._chunks:
            self._size += len(text)
            self._rows += text.count("\n")
            check_size("Its start", self._size, "bytes")
            check_shape("Its start", self._rows, self._columns)
            if text:
                return text
        return ""


def cleaned(text: str) -> str:
    for stray in "\ufeff\0\x1a":
        # Looking is many times faster than replacing nothing.
        if stray in text:
            text = text.replace(stray, "")
    return text


def unquoted(line: str) -> str:
    match = _QUOTED_ROW.fullmatch(line)
    return match[1].replace('""', '"') + "\n" if match else line


def _rows_are_quoted(lines: Sequence[str]) -> bool:
    filled = [line for line in lines if line.strip()]
    matches = [_QUOTED_ROW.fullmatch(line) for line in filled[-3:]]
    if not matches or not all(matches):
        return False
    cells = [match[1] for line in filled if (match := _QUOTED_ROW.fullmatch(line))]
    marks = [mark for mark in ",;\t|" if all(mark in cell for cell in cells[-3:])]
    # A lone column of numbers with decimal commas is quoted too, but its name has no comma.
    return any(mark in cell and kind(cell) is Kind.TEXT for mark in marks for cell in cells)


def find_encoding(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in {"utf-16-le": head[1:400:2], "utf-16-be": head[:400:2]}.items():
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # A detector needs words to go on. Lone signs such as ° and µ mean Western Europe.
        wordy = [line for line in head.splitlines()[:200] if re.search(rb"[\x80-\xff]{3}", line)]
        common = ["cp1251", "cp932", "gb18030", "cp949", "cp1253"]
        guess = charset_normalizer.from_bytes(b"\n".join(wordy), cp_isolation=common).best()
        return guess.encoding if wordy and guess else "cp1252"
    return "utf-8"


# With this as the decimal mark, pandas leaves every number that has a real one as text.
_UNDECIDED = "\x01"


def read_delimited(path: Path, options: Options, *, zipped: bool) -> list[Table]:
    """Read CSV, TSV or blank-separated text."""
    file = TextFile.of(path, options.encoding, zipped=zipped)
    skip = max((options.header or 0) - 1, 0)
    lines, whole = file.head(skip)
    if not lines and not whole:
        raise NloxError(
            f"Its first row is longer than the limit of {HEAD_BYTES >> 20} MB for the header. "
            "Save it with a row for each sample."
        )
    head, whole = lines[: skip + HEAD_ROWS], whole and len(lines) <= skip + HEAD_ROWS
    separator = options.separator or _best_separator(head[skip:])
    cells, starts = split_rows(head, separator)
    rows = Rows.first(cells, skip)
    tables = Tables(rows, options)
    best = tables.best()
    found_log = best is not None and (best[0].timed or best[0].loglike)
    if (
        not whole
        and not found_log
        and (best is None or separator != (options.separator or _separator(lines)))
    ):
        raise past_the_limit(len(cells))
    reader = _Reader(file, separator, starts, options)
    if whole:
        return tables.read(reader)
    # Most files are one table to their end, and pandas shows that soonest.
    if found_log and len(tables.shape) == 1 and options.table is None:
        found = tables.read(reader)
        if reader.plain_to_the_end:
            return found
    else:
        found = []
    with file.open() as stream:
        rest = itertools.islice(file.lines(stream), starts[-1], None)
        rows = rows.extended(rest, separator, lambda _, line: split_rows([line], separator)[0][0])
    more = Tables(rows, options)
    return found if found and more.shape == tables.shape else more.read(reader)


@dataclass
class _Reader:
    """Reads spans of rows. `starts` has the line on which each of the first rows starts."""

    file: TextFile
    separator: str
    starts: list[int]
    options: Options
    plain_to_the_end: bool = field(default=False, init=False)

    def __call__(
        self, layout: Layout, data: Sequence[Row], spans: Sequence[Span]
    ) -> tuple[Table, list[int]]:
        separator, width = self.separator, len(layout.names)
        names = layout.names + [""] * (max(map(len, data)) - width)
        sample = [*data[:50], *data[50::10]]
        given = self.options.decimal
        marks = {given} if given else proven_marks(itertools.chain(*sample))
        assumed = not marks and _points_will_do(sample, separator)
        decimal = "." if assumed else marks.pop() if len(marks) == 1 else None
        frame, skipped, counts = self._parse(spans, decimal, names)
        if assumed and shared_mark(column for _, column in frame.items()) == ",":
            decimal = ","
            frame, skipped, counts = self._parse(spans, decimal, names)
        self.plain_to_the_end = spans[-1][1] is None and not skipped and _is_plain(frame)
        # A number past the last column means that the row's cells have shifted.
        extra = frame.iloc[:, width:].dropna(how="all")
        garbled = extra.index[extra.map(lambda cell: kind(str(cell)) is Kind.VALUE).any(axis=1)]
        named = next((name for name, mark in SEPARATORS.items() if mark == separator), separator)
        how = {"format": "text", "encoding": self.file.encoding, "separator": named}
        table = layout.table(frame.drop(index=garbled) if len(garbled) else frame, how)
        table.decimal = decimal
        if lost := skipped + len(garbled):
            table.notes.append(f"{lost:,} rows with too many cells are left out.")
        if separator == " " and any(1 < len(row) < width for row in body_rows(data[:-1])):
            ambiguity = (
                "Some rows lack a cell, and blanks do not show which. Write NaN in its place."
            )
            table.ambiguities = dict.fromkeys(table.frame, ambiguity)
        return table, [*counts[:-1], len(frame) - sum(counts[:-1])]

    def _line(self, row: int) -> int:
        known = min(row, len(self.starts) - 1)
        return self.starts[known] + row - known

    def _parse(
        self, spans: Sequence[Span], decimal: str | None, names: Sequence[str]
    ) -> tuple[pd.DataFrame, int, list[int]]:
        """Return the cells, the count of lines with more cells than `names`, and of each span's."""
        # To hold a signal, "Bad" must stay apart from an empty cell. A quality says "Bad" too.
        words = MISSING_WORDS if self.options.hold is None else EMPTY_WORDS
        usual = {"", *(spelling for w in words for spelling in (w, w.lower(), w.upper()))}
        gaps = {j: {""} if QUALITY_NAME.fullmatch(name) else usual for j, name in enumerate(names)}
        lines = [(self._line(start), stop and self._line(stop)) for start, stop in spans]
        with self.file.open() as stream, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            text = Selection(self.file, stream, lines, len(names))
            frame = pd.read_csv(
                text,
                sep=r"\s+" if self.separator == " " else self.separator,
                decimal=_UNDECIDED if decimal in (None, self.separator) else decimal,
                header=None,
                names=range(len(names)),
                na_values=gaps,
                keep_default_na=False,
                skipinitialspace=True,
                on_bad_lines="warn",
            )
        skipped = sum(str(warning.message).count("Skipping line") for warning in caught)
        return frame, skipped, text.counts


def _is_plain(frame: pd.DataFrame) -> bool:
    """Tell whether no row can be a header, because each has a number in one of the columns."""
    bare = pd.Series(True, index=frame.index)
    numeric = [column for _, column in frame.items() if column.dtype.kind in "iuf"]
    for column in numeric:
        bare &= column.isna()
        if not bare.any():
            break
    # A remark in one cell is no header either.
    words = frame[bare].dropna(thresh=2)
    return len(numeric) > 0 and all(kind(str(c)) is Kind.VALUE for c in words.iloc[:, 0].tolist())


def _points_will_do(rows: Sequence[Row], separator: str) -> bool:
    """Tell whether nothing hints at a decimal comma, so that pandas may convert the numbers."""
    for column in itertools.zip_longest(*rows, fillvalue=""):
        numbers = [cell for cell in column if kind(cell) is Kind.VALUE and not is_stamp(cell)]
        mixed = separator == ";" and len({"." in cell for cell in numbers}) > 1
        if mixed or any("," in cell for cell in numbers):
            return False
    return True


def split_rows(lines: Sequence[str], separator: str) -> tuple[list[Row], list[int]]:
    """Return the rows, and the line on which each starts."""
    if separator == " ":
        lines = [_quoted_names(line).replace("\t", " ").strip() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    starts = [0]
    for row in reader:
        rows.append([cell.strip() for cell in row])
        starts.append(reader.line_num)
    return rows, starts


def _quoted_names(line: str) -> str:
    """Keep a name and its unit, as in `Time (s)`, together in a blank-separated header."""
    if '"' in line:
        return line
    return re.sub(r"(?<!\S)([^\W\d]\S{0,80} [\[(][^\])\d][^\])]{0,20}[\])])", r'"\1"', line)


def _best_separator(lines: list[str]) -> str:
    """Return the separator of the weightiest table. Settings around it may have another."""
    guesses = dict.fromkeys(
        [_separator(lines), _separator(lines, 3), _separator(lines[:-20] or lines)]
    )
    if len(guesses) == 1:
        return next(iter(guesses))
    weights: dict[str, float] = {}
    for guess in guesses:
        cells, starts = split_rows(lines, guess)
        if best := Tables(Rows.first(cells), Options()).best():
            # Blanks also split what tabs do, so the table's own rows have the last word.
            own = _separator([lines[starts[row]] for row in best[1]])
            weights[own] = max(weights.get(own, 0.0), best[0].weight)
    return max(weights, key=weights.__getitem__, default=next(iter(guesses)))


def _separator(lines: Sequence[str], count: int = 20) -> str:
    last = [line for line in lines if line.strip()][-count:]
    shares = {}
    for separator in SEPARATORS.values():
        if not any(separator in line for line in last):
            continue
        rows = [row for line in last for row in split_rows([line], separator)[0]]
        split = [cell for row in rows if len(row) > 1 for cell in row]
        in_values = sum(len(cell) for cell in split if kind(cell) in (Kind.VALUE, Kind.MISSING))
        shares[separator] = in_values / max(sum(len("".join(row)) for row in rows), 1)
    # Blanks and commas also occur inside cells, so the others win a near tie.
    best = max(shares.values(), default=0)
    return next(mark for mark, share in shares.items() if share >= 0.8 * best) if best else ";"
