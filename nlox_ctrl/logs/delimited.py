"""Text files: their encoding and separator are found from the first lines; pandas does the rest."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import itertools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import pandas as pd

from nlox_ctrl.errors import NloxError
from nlox_ctrl.logs.cells import MISSING_WORDS, Kind, is_stamp, kind, proven_marks
from nlox_ctrl.logs.layout import HEAD_ROWS, Row, body_rows, find_layout
from nlox_ctrl.logs.limits import check_shape, check_size
from nlox_ctrl.logs.names import QUALITY_NAME
from nlox_ctrl.logs.numbers import shared_mark
from nlox_ctrl.logs.options import SEPARATORS, Options
from nlox_ctrl.logs.table import Table

GZIP = b"\x1f\x8b"
_HEAD_BYTES = 1 << 21
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GAPS = {"", *(spelling for w in MISSING_WORDS for spelling in (w, w.lower(), w.upper()))}
# With this as the decimal mark, pandas leaves every number that has a real one as text.
_UNDECIDED = "\x01"


class _CleanText(io.TextIOBase):
    """A text stream without stray byte-order marks and NULs, which stops at the size limits."""

    def __init__(self, stream: IO[str], columns: int) -> None:
        self._stream, self._columns, self._size, self._rows = stream, columns, 0, 0

    def read(self, size: int | None = -1) -> str:
        while text := self._stream.read(-1 if size is None else size):
            self._size += len(text)
            self._rows += text.count("\n")
            check_size("Its start", self._size, "bytes")
            check_shape("Its start", self._rows, self._columns)
            if text := _cleaned(text):
                break
        return text


def _cleaned(text: str) -> str:
    for stray in "\ufeff\0\x1a":
        # Looking is many times faster than replacing nothing.
        if stray in text:
            text = text.replace(stray, "")
    return text


def read_delimited(path: Path, options: Options, *, zipped: bool) -> Table:
    """Read CSV, TSV or blank-separated text."""
    opener: Any = gzip.open if zipped else open
    with opener(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    encoding = options.encoding or _encoding(head)
    lines = _first_lines(head, encoding)
    separator = options.separator or _separator(lines)
    rows, first_lines = _split(lines, separator)
    layout = find_layout(rows, options)
    data, width = rows[layout.start :], len(layout.names)
    names = layout.names + [""] * (max(map(len, data)) - width)

    def parse(decimal: str | None) -> tuple[pd.DataFrame, int]:
        with opener(path, "rt", encoding=encoding, errors="replace") as stream:
            for _ in range(first_lines[layout.start]):
                stream.readline()
            return _parse(_CleanText(stream, len(names)), separator, decimal, names)

    sample = data[:50] + data[50::10]
    marks = {options.decimal} if options.decimal else proven_marks(itertools.chain(*sample))
    assumed = not marks and _points_will_do(sample, separator)
    decimal = "." if assumed else marks.pop() if len(marks) == 1 else None
    frame, skipped = parse(decimal)
    if assumed and shared_mark(column for _, column in frame.items()) == ",":
        decimal = ","
        frame, skipped = parse(decimal)
    # A number past the last column means that the row's cells have shifted.
    extra = frame.iloc[:, width:].dropna(how="all").map(lambda cell: kind(str(cell)) is Kind.VALUE)
    garbled = extra.index[extra.any(axis=1)]
    named = next((name for name, mark in SEPARATORS.items() if mark == separator), separator)
    how = {"format": "text", "encoding": encoding, "separator": named}
    table = layout.table(frame.drop(index=garbled) if len(garbled) else frame, how)
    table.decimal = decimal
    if skipped + len(garbled):
        table.notes.append(f"{skipped + len(garbled):,} rows with too many cells are left out.")
    if separator == " " and any(1 < len(row) < width for row in body_rows(data[:-1])):
        doubt = "Some rows lack a cell, and blanks do not show which. Write NaN in its place."
        table.doubts = dict.fromkeys(table.frame, doubt)
    return table


def _points_will_do(rows: Sequence[Row], separator: str) -> bool:
    """Tell whether nothing hints at a decimal comma, so that pandas may convert the numbers."""
    for column in itertools.zip_longest(*rows, fillvalue=""):
        numbers = [cell for cell in column if kind(cell) is Kind.VALUE and not is_stamp(cell)]
        mixed = separator == ";" and len({"." in cell for cell in numbers}) > 1
        if mixed or any("," in cell for cell in numbers):
            return False
    return True


def _encoding(head: bytes) -> str:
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


def _first_lines(head: bytes, encoding: str) -> list[str]:
    text = _cleaned(head.decode(encoding, errors="replace"))
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise NloxError("It is not a table. Save it as CSV, xlsx, Parquet, npz or MAT.")
    lines = io.StringIO(text, newline=None).readlines()
    return (lines[:-1] if len(head) == _HEAD_BYTES else lines)[:HEAD_ROWS]


def _split(lines: Sequence[str], separator: str) -> tuple[list[Row], list[int]]:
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


def _separator(lines: Sequence[str]) -> str:
    last = [line for line in lines if line.strip()][-20:]
    shares = {}
    for separator in SEPARATORS.values():
        if not any(separator in line for line in last):
            continue
        rows = [row for line in last for row in _split([line], separator)[0]]
        split = [cell for row in rows if len(row) > 1 for cell in row]
        in_values = sum(len(cell) for cell in split if kind(cell) in (Kind.VALUE, Kind.MISSING))
        shares[separator] = in_values / max(sum(len("".join(row)) for row in rows), 1)
    # Blanks and commas also occur inside cells, so the others win a near tie.
    best = max(shares.values(), default=0)
    return next(mark for mark, share in shares.items() if share >= 0.8 * best) if best else ";"


def _parse(
    text: _CleanText, separator: str, decimal: str | None, names: Sequence[str]
) -> tuple[pd.DataFrame, int]:
    """Return the cells, and how many lines were skipped for having more cells than `names`."""
    # In a column of qualities, "Bad" is what the cell says and not a gap.
    gaps = {j: {""} if QUALITY_NAME.fullmatch(name) else _GAPS for j, name in enumerate(names)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = pd.read_csv(
            text,
            sep=r"\s+" if separator == " " else separator,
            decimal=_UNDECIDED if decimal in (None, separator) else decimal,
            header=None,
            names=range(len(names)),
            na_values=gaps,
            keep_default_na=False,
            skipinitialspace=True,
            on_bad_lines="warn",
        )
    return frame, sum(str(warning.message).count("Skipping line") for warning in caught)
