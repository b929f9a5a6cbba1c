"""From bytes to lines of cells: the encoding, and the dialect in which the lines are written."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import chardet

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.logs.cells import Row, kinds, starts_with_word
from nlox_ctrl.logs.options import SEPARATORS

# With Big5, or with Korean as cp949, among them, a Western "°C" and "µS" pass for Asian words.
_ENCODINGS = (
    "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 cp1252 cp1251 cp1253 cp932 gb18030 euc-kr"
)
# A lone byte beyond ASCII, as in "°C" or "Höhe", fits any code page; a lone NUL is no UTF-16.
_TELLING = re.compile(rb"[\x80-\xff]{2}|\0[^\0]\0")
# A line with a control code, unless it is UTF-16.
_NOISE = re.compile(rb"(?s)(?!.*\0[^\0]\0|\xff\xfe|\xfe\xff).*[\0-\x08\x0e-\x1f]")
_STRAYS = {codecs.BOM_UTF8: b"", b"\0": b"", b"\x1a": b"", b"\r\n": b"\n", b"\r": b"\n"}
_SAMPLE = 80
# A spreadsheet that took a whole row for one cell saves it so, perhaps with empty cells after it.
_QUOTED_ROW = re.compile(r'^"((?:[^"\n]|"")*)"[,;\t]*$', re.MULTILINE)
# A terminal may put the time before each line that it receives.
_RECEIVED = re.compile(
    r"^(?:\[(\d[-\d/:.,T ]*:[\d.,]+)\]|(\d[\d:]*:[\d.]+) ->) *(.*)", re.MULTILINE
)
_PAIR = re.compile(
    r"""([^\W\d][^,;:=|\t"{}]{0,60}?)"? *[:=]\s*"""
    r"""("[^"]*"|[-+]?[.,]?\d(?:[-+\w.:/%°]|(?<=\d),(?=\d)| (?=\d\d:))*"""
    r"""(?: [\w%°/]+(?= *(?:[,;|\t]|$)))?|[^\s,;|}]*)"""
)


def encoding_of(data: bytes) -> str:
    """Return the encoding. chardet is shown only the lines that can tell, or it guesses."""
    lines = data.splitlines(True)
    telling = [t for t in lines if (b"\0" in t or not t.isascii()) and _TELLING.search(t)]
    clean = [line for line in telling if not _NOISE.match(line)]
    # A serial port garbles a few lines, but a binary file is noise throughout.
    found = chardet.detect(
        b"".join(clean if len(telling) - len(clean) <= 5 + len(lines) / 10 else telling),
        include_encodings=_ENCODINGS.split(),
        empty_input_encoding="utf-8" if data.isascii() else "cp1252",
        compat_names=False,
    )["encoding"]
    if found is None:
        raise NloxError(
            "It is not a table. Save it as CSV, xlsx, Parquet, npz or MAT; if it is text, give its "
            "--encoding."
        )
    return found


def codec_of(start: bytes, given: str | None) -> str:
    """Return the name of an encoding in which any line of a text can be decoded by itself."""
    found = codecs.lookup(given or encoding_of(start)).name
    order = "-be" if start.startswith((codecs.BOM_UTF16_BE, b"\0")) else "-le"
    return found + order * (found in ("utf-16", "utf-32"))


def after_last_line(data: bytes, encoding: str) -> int:
    """Count the bytes up to the last line end."""
    wide, ends = encoding.startswith(("utf-16", "utf-32")), [0]
    for mark in (end.encode(encoding if wide else "ascii") for end in "\n\r"):
        at = data.rfind(mark, ends[-1])
        while at > 0 and at % len(mark):
            at = data.rfind(mark, 0, at + len(mark) - 1)
        ends += [at + len(mark)] * (at >= 0)
    return max(ends)


@dataclass
class Decoder:
    """Turns whole lines into UTF-8 with plain line ends, and without stray marks or colour codes.

    `after_cr` says that the last line ended in what may be the first half of CR LF.
    """

    encoding: str | None = None
    after_cr: bool = False

    def lines(self, data: bytes) -> bytes:
        if self.encoding not in (None, "utf-8") or not data.isascii():
            data = data.decode(self.encoding or "utf-8", "replace").encode(errors="replace")
        data, self.after_cr = data.removeprefix(b"\n" * self.after_cr), data.endswith(b"\r")
        for stray, instead in _STRAYS.items():
            # Looking for one byte is many times faster than replacing nothing.
            data = data.replace(stray, instead) if stray[0] in data else data
        return re.sub(rb"\x1b\[[\d;]*[mK]", b"", data) if b"\x1b" in data else data


def split(line: str, separator: str) -> list[str]:
    """Return the cells of a line, without quotes and outer spaces."""
    if separator == " ":
        line = line.replace("\t", " ").strip(" ")
        if '"' not in line and ("(" in line or "[" in line) and "v" not in kinds(line.split()):
            # A name keeps its unit, as in `Time (s)`.
            unit = r"(?<!\S)([^\W\d]\S{0,80} [\[(][^\])\d][^\])]{0,20}[\])])"
            line = re.sub(unit, r'"\1"', line)
    elif '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise NloxError("It has a cell of over 128 kB. Check that it is the log.") from None
    return [cell.strip() for cell in cells] or [""]


@dataclass
class Dialect:
    """How the lines of a text hold its cells.

    Attributes:
        quoted: Whether whole rows stand in quotes.
        received: Whether each line starts with the time at which a terminal received it.
        keys: Where each value follows its name, as in `speed: 3, load: 5`: the names.
        row: Where each line has one such value: those of the row so far.
        named: Whether the keys were put out as a header yet.
    """

    separator: str
    quoted: bool = False
    received: bool = False
    keys: list[str] = field(default_factory=list)
    row: list[str] | None = None
    named: bool = False

    def __post_init__(self) -> None:
        # The names that are no keys. They are told at once, so a state need not keep them.
        self._rare: set[str] = set()

    @classmethod
    def of(cls, text: str, separator: str | None) -> Dialect:
        """Judge by lines from all over the text, most of which belong to its longest table."""
        lines = [line for line in text.split("\n") if line.strip()]
        sample = lines[:: len(lines) // _SAMPLE + 1] + lines[-1:]
        quoted = _rows_are_quoted(sample + lines[:_SAMPLE], sample[-3:])
        sample = [_unquoted(line) for line in sample] if quoted else sample
        pairs = [_pairs(line) for line in lines[-_SAMPLE:]]
        counts = Counter(name for own in pairs for name in own)
        most = max(counts.values(), default=0)
        keys = [name for name, count in counts.items() if 4 * count >= most > 1]
        labelled = sum(bool(own.keys() & keys) for own in pairs)
        if 2 * labelled > len(pairs) and any(pairs[-3:]):
            first = [name for line in lines[:_SAMPLE] for name in _pairs(line) if name in keys]
            single = len(keys) > 1 and 2 * sum(len(own) == 1 for own in pairs) > labelled
            order = first + keys if single else [*max(pairs, key=len), *keys]
            keys = [name for name in dict.fromkeys(order) if name in keys]
            return cls("\t", keys=keys, row=[] if single else None)
        received = [found[3] for found in map(_RECEIVED.match, sample) if found]
        if 2 * len(received) > len(sample):
            return cls(separator or _separator(received), received=True)
        return cls(separator or _separator(sample), quoted)

    def plain(self, text: bytes) -> bytes:
        """Return whole lines as cells between separators."""
        if self.received:
            return _RECEIVED.sub(self._with_time, text.decode()).encode()
        if not self.keys:
            return _unquoted(text.decode()).encode() if self.quoted else text
        lines = [] if self.named else ["\t".join(self.keys)]
        for line in map(bytes.decode, text.splitlines(keepends=True)):
            found = _pairs(line.rstrip())
            if len(self._rare) < _SAMPLE:
                self._rare |= found.keys() - self.keys
            # A torn first line lacks the first name, and a torn last line its end.
            torn = not (self.named or self.keys[0] in found) or not (
                line.endswith("\n") or self.keys[-1] in found
            )
            if self.row is not None:
                lines += self._gathered(self.row, found)
            elif found.keys() & self.keys and not torn:
                lines.append("\t".join(found.get(key, "") for key in self.keys))
            else:
                lines.append(" ".join(line.split()))
            self.named = True
        return "".join(f"{line}\n" for line in lines).encode()

    def notes(self) -> list[str]:
        """Name the values that were left out since the last call."""
        names, self._rare = listing(map(repr, sorted(self._rare))), set()
        return [f"Names that are too rare to be columns are left out: {names}."] * bool(names)

    def _with_time(self, found: re.Match[str]) -> str:
        has_values = "v" in kinds(split(found[3], self.separator))
        return f'"{found[1] or found[2] if has_values else "time"}"{self.separator}{found[3]}'

    def _gathered(self, row: list[str], found: dict[str, str]) -> list[str]:
        """Add a line's value to the row, and return the rows that it completes."""
        done = []
        for place in [self.keys.index(key) for key in found if key in self.keys]:
            if place < len(row):
                done.append("\t".join(row + [""] * (len(self.keys) - len(row))))
                row.clear()
            row += [*[""] * (place - len(row)), found[self.keys[place]]]
            if len(row) == len(self.keys):
                done.append("\t".join(row))
                row.clear()
        return done


def _pairs(line: str) -> dict[str, str]:
    """Return the values of a line that is made of `name: value`, perhaps after a time."""
    first = _PAIR.search(line) if len(line) < 20_000 and re.search("[:=]", line) else None
    if first is None:
        return {}
    before = line[: first.start()].strip(' \t,;|{["]->')
    if before and (kinds([before]) != "v" or not re.search("[:/-]", before[1:])):
        return {}
    found = {" ".join(name.split()): value.strip('"') for name, value in _PAIR.findall(line)}
    rest = _PAIR.sub("", line[first.start() :])
    if re.search(r"\d", rest) or not set(kinds(list(found.values()))) & set("vm"):
        return {}
    return {"time": before} | found if before else found


def _unquoted(text: str) -> str:
    return _QUOTED_ROW.sub(lambda match: match[1].replace('""', '"'), text)


def _rows_are_quoted(lines: Sequence[str], last: Sequence[str]) -> bool:
    if not last or not all(map(_QUOTED_ROW.fullmatch, last)):
        return False
    cells = [match[1] for match in map(_QUOTED_ROW.fullmatch, lines) if match]
    marks = [mark for mark in ",;\t|" if all(mark in _unquoted(line) for line in last[-2:])]
    # A lone column of numbers with decimal commas is quoted too, but its name has no comma.
    return any(mark in cell and kinds([cell]) == "w" for mark in marks for cell in cells)


def _separator(lines: Sequence[str]) -> str:
    """Return the separator that puts most of the text into values."""

    def worth(row: Row) -> float:
        values = sum(len(cell) for cell, k in zip(row, kinds(row), strict=True) if k in "vm")
        # Settings, which start with a word, may have another separator than the table.
        return values * (len(row) > 1) * (0.05 if starts_with_word(row) else 1)

    worths = {
        mark: sum(worth(split(line, mark)) for line in lines if mark in line)
        for mark in SEPARATORS.values()
    }
    # Blanks and commas also occur inside cells, so the others win a near tie.
    best = max(worths.values())
    return next(mark for mark in worths if worths[mark] >= 0.8 * best) if best else ";"
