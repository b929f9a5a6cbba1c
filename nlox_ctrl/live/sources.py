"""Gives the whole lines of a stream, or of a file that grows and may be rotated."""

from __future__ import annotations

import os
import re
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.live.notes import Notes
from nlox_ctrl.logs.formats import is_binary
from nlox_ctrl.logs.text import Decoder, after_last_line, codec_of, encoding_of

BLOCK = 1 << 18
_CHECKED = 256
_PATIENCE = 2.0


class Chunk(NamedTuple):
    """Whole lines. `fresh` says that they are the first of a file or a stream."""

    text: str
    fresh: bool


@dataclass
class Position(Decoder):
    """How far a file was read. `check` covers its first bytes and those before `offset`.

    `encoding` stays open while all is ASCII. `has_rows` says that more than a header was read.
    """

    path: str = ""
    offset: int = 0
    check: int = 0
    inode: int = 0
    modified: float = 0.0
    has_rows: bool = False


def _take(data: bytes, at: Position, given: str | None, *, final: bool = False) -> Chunk | None:
    """Return the whole lines in `data`, or all if it is `final`, and move `at` past them."""
    if not at.offset:
        if is_binary(data):
            raise NloxError(
                "Only plain text can be read live. Give a CSV file, or leave out --follow and "
                "--state."
            )
        if len(data) < 4 and not final:
            return None
        # The ends of lines can be found only once it is known how wide a character is.
        found = codec_of(data[: len(data[:400]) // 4 * 4], given)
        at.encoding = found if given or found.startswith(("utf-16", "utf-32")) else None
    end = len(data) if final else after_last_line(data, at.encoding or "ascii")
    if not end:
        if len(data) >= BLOCK:
            raise NloxError(f"A row is longer than the limit of {BLOCK >> 10} kB. Check the log.")
        return None
    if at.encoding is None and not data[:end].isascii():
        at.encoding = encoding_of(data[:end])
    fresh, at.offset = not at.offset, at.offset + end
    return Chunk(at.lines(data[:end]).decode(), fresh)


def _shown(tail: bytes, at: Position) -> str:
    return Decoder(at.encoding).lines(tail).decode().strip()[-40:]


class Stream:
    """Standard input, or a pipe. With `keep_torn`, a last line that has no end is a row."""

    def __init__(self, stream: Any, encoding: str | None, notes: Notes, *, keep_torn: bool) -> None:
        self._stream, self._encoding, self._notes = stream, encoding, notes
        self._keep_torn, self._at, self._buffer = keep_torn, Position(), b""
        self.ended = False

    @property
    def begun(self) -> bool:
        return self._at.offset > 0

    def read(self) -> Chunk | None:
        """Wait for more, and return the lines that are whole."""
        more = self._stream.read1(BLOCK)
        self._buffer, self.ended, start = self._buffer + more, not more, self._at.offset
        block = _take(self._buffer, self._at, self._encoding)
        self._buffer = self._buffer[self._at.offset - start :]
        if not self.ended or not (tail := _shown(self._buffer, self._at)):
            return block
        what = "is read as it is" if self._keep_torn else "is not used. Send it again, whole"
        self._notes.always(f"Its last line, {tail!r}, has no end, so it may be torn. It {what}.")
        return (
            _take(self._buffer, self._at, self._encoding, final=True) if self._keep_torn else None
        )


class LockedError(NloxError):
    """The log cannot be opened for now."""


class _Reading(NamedTuple):
    """A file's first bytes, those before the position, and those after it."""

    path: Path
    first: bytes
    before: bytes
    after: bytes
    status: os.stat_result


class GrowingFile:
    """A file is known by its content, and is open only for a moment, so that it can be renamed."""

    def __init__(self, path: Path, at: Position, encoding: str | None, notes: Notes) -> None:
        self._path, self._encoding, self._notes = Path(os.path.abspath(path)), encoding, notes
        self._at = at
        self._torn, self._torn_since = "", 0.0

    def read(self) -> Chunk | None:
        """Return the new lines, or None if there are none for now."""
        found = self._find()
        if found is None:
            self._notes.once("There is no such file now. It is read once it is there.")
            return None
        at, start = self._at, self._at.offset
        block = _take(found.after, at, self._encoding)
        if block is None and found.path != self._path and (following := self._after(found)):
            if tail := _shown(found.after, at):
                self._notes.always(f"{found.path.name} ends with {tail!r} and no line end.")
            block = _take(found.after, at, self._encoding, final=True)
            self._notes.always(
                f"It was rotated. {found.path.name} is read to its end; {following.name} is next."
            )
            self._begin(following)
            return Chunk(f"{block.text}\n", block.fresh) if block else Chunk("", False)
        used = found.after[: at.offset - start]
        first = (found.first + used)[:_CHECKED] if start < _CHECKED else found.first
        at.check = zlib.crc32(first + (found.before + used)[-_CHECKED:])
        at.path, at.inode, at.modified = str(found.path), found.status.st_ino, found.status.st_mtime
        tail = "" if block else _shown(found.after, at)
        if tail != self._torn:
            self._torn, self._torn_since = tail, time.monotonic()
        elif time.monotonic() - self._torn_since > _PATIENCE:
            self.tell_if_torn()
        return block

    def tell_if_torn(self) -> None:
        if self._torn and self._torn_since < float("inf"):
            self._notes(f"Its last line, {self._torn!r}, is torn. It is read once it has its end.")
            self._torn_since = float("inf")

    def _begin(self, path: Path) -> None:
        vars(self._at).update(vars(Position(path=str(path))))
        self._torn = ""

    def _find(self) -> _Reading | None:
        """Return the file that was being read, under whatever name it has now."""
        at = self._at
        if not at.offset:
            return self._open(Path(at.path)) or self._open(self._path)
        here = self._open(Path(at.path))
        if here and here.status.st_ino == at.inode:
            return here
        others = list(self._beside(Path(at.path)))
        renamed = (path for path, status in others if at.inode and status.st_ino == at.inode)
        # Another logger may have the same header, so only rows prove that a file is a copy.
        copied = (path for path, s in others if at.has_rows and s.st_mtime >= at.modified)
        found = next(filter(None, map(self._open, renamed)), None) or here
        found = found or next(filter(None, map(self._open, [self._path, *copied])), None)
        if found or not self._path.exists():
            return found
        torn = f" Its torn last line, {self._torn!r}, is left out." if self._torn else ""
        self._notes.always(
            "It was truncated or replaced, and no copy lies beside it. It is read from its start; "
            f"rows that were read before are not repeated.{torn}"
        )
        self._begin(self._path)
        return self._open(self._path)

    def _open(self, path: Path) -> _Reading | None:
        """Return what a file holds, if it has the bytes that were read so far."""
        offset = self._at.offset
        count = min(offset, _CHECKED)
        try:
            if not path.is_file():
                return None
            with path.open("rb") as file:
                first = file.read(count)
                file.seek(offset - count)
                before, after = file.read(count), file.read(BLOCK)
                found = _Reading(path, first, before, after, os.fstat(file.fileno()))
        except OSError as error:
            # Windows lets a logger keep others out while it writes. Python's `open` reports that
            # as a PermissionError, with nothing to tell it from a lack of rights.
            if isinstance(error, PermissionError) and path in (self._path, Path(self._at.path)):
                raise LockedError(f"It cannot be opened: {error.strerror}.") from None
            if path == self._path and not isinstance(error, FileNotFoundError):
                raise NloxError(f"It cannot be read: {error.strerror}. Check the file.") from None
            return None
        return found if zlib.crc32(first + before) == self._at.check else None

    def _beside(self, path: Path) -> Iterator[tuple[Path, os.stat_result]]:
        """Yield the files of the same folder, the oldest first."""
        found = []
        for other in path.parent.glob("*"):
            try:
                found.append((other, other.stat()))
            except OSError:
                continue
        yield from sorted(found, key=lambda entry: entry[1].st_mtime_ns)

    def _after(self, old: _Reading) -> Path | None:
        """Return the file that follows a rotated one: another with a name like it, or the log."""
        try:
            newest = self._path.stat()
        except OSError:
            return None
        alike = re.compile(r"\d+".join(map(re.escape, re.split(r"\d+", old.path.name))))
        for path, status in self._beside(old.path):
            between = old.status.st_mtime_ns < status.st_mtime_ns <= newest.st_mtime_ns
            if between and status.st_size and path != old.path and alike.fullmatch(path.name):
                return path
        # A logger may write to the old file until it starts the new one.
        return self._path if newest.st_size else None
