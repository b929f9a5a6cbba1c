"""Keeps the state and the output in step, whenever the program is killed.

Rows go into the state file first, and then into the output. So a restart can finish a write that
was cut short, and never has to take a row back. The file has a line of JSON, a line with its
checksum, and then a dot for each piece of those rows that is known to be written.

An older copy of the state finds more rows in the output than it knows of. They are passed over when
they are estimated again.
"""

from __future__ import annotations

import hashlib
import json
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import cannot_write, replacing

FORMAT = 2
AFRESH = "start cold with a new --state and a new output"
# A pipe takes this many bytes whole or not at all.
_PIECE = 4096
_LARGEST = 1 << 30


@contextmanager
def locked(path: Path | None) -> Iterator[None]:
    """Keep a second program off the state. The system frees the lock of one that is killed."""
    if path is None:
        yield
        return
    lock = FileLock(f"{os.path.realpath(path)}.lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise NloxError(f"Another nlox is using {path}. Stop it, or use another --state.") from None
    except OSError as error:
        raise cannot_write(path, error) from None
    try:
        yield
    finally:
        lock.release()


class Journal:
    """With no `state`, nothing is kept. With no `out`, rows go to standard output."""

    def __init__(self, state: Path | None, out: Path | None) -> None:
        self._state, self._out = state, out
        self._header = b""
        self._begun = False
        # The output's rows that are newer than the state, and the state while it holds rows.
        self._ahead: list[bytes] = []
        self._holding = b""
        self._stored, self._written = _read(state) if state and state.exists() else ({}, 0)
        if out and not self._stored and _size(out):
            raise NloxError(
                f"{out} has rows already, but there is no state {state or 'given'} to go on from. "
                "Give the --state that was used before, or another output."
            )

    @property
    def memory(self) -> dict[str, Any] | None:
        """What the last `commit` was given."""
        return self._stored.get("memory")

    @property
    def format(self) -> int:
        """The format in which that was stored."""
        return self._stored.get("format", FORMAT)

    def resume(self) -> None:
        """Finish the write that a kill cut short."""
        if not self._stored:
            return
        self._header, rows = (self._stored[key].encode() for key in ("header", "rows"))
        if self._out is None:
            self._print(b"".join(list(_pieces(rows))[self._written :]))
            return
        size, before, there = _size(self._out), self._stored["size"], b""
        whole = rows if before else self._header + rows
        if size:
            with self._output("rb") as file:
                start = file.read(len(self._header))
                file.seek(before)
                there = file.read(len(whole))
                self._ahead = file.readlines() if there == whole else []
            if not start or not self._header.startswith(start):
                raise NloxError(f"{self._out} holds something else. Choose another output.")
        if rows and not self._written:
            self._append(whole[len(there) :] if there and whole.startswith(there) else rows)

    def commit(self, memory: dict[str, Any], header: str, rows: str, timed: bool = True) -> None:
        """Keep `memory`, and write the rows that led to it. The first header stays.

        The rows are `timed` if their first cells come from the log's clock.
        """
        self._header = self._header or header.encode()
        new = self._not_ahead(rows.encode(), timed) if self._ahead else rows.encode()
        if self._state:
            size = max(_size(self._out) - sum(map(len, self._ahead)), 0) if self._out else 0
            facts = {"format": FORMAT, "header": self._header.decode(), "size": size}
            line = json.dumps(facts | {"rows": new.decode(), "memory": memory}).encode()
            with replacing(self._state, alone=True) as scratch:
                scratch.write_bytes(b"%s\n%s\n" % (line, _checksum(line)))
            self._holding = line if new else b""
        if new:
            (self._append if self._out else self._print)(new)

    def drop_rows(self) -> None:
        """Take the rows out of the state, now that they are in the output."""
        if self._holding:
            self.commit(json.loads(self._holding)["memory"], "", "")

    def _not_ahead(self, rows: bytes, timed: bool) -> bytes:
        """Return the rows from the first one that the output lacks."""

        def key(line: bytes) -> bytes:
            return line.partition(b",")[0] if timed else line

        lines, ahead = rows.splitlines(keepends=True), iter(self._ahead)
        for k, line in enumerate(lines):
            if key(line) not in map(key, ahead):
                self._ahead = []
                return b"".join(lines[k:])
        self._ahead = list(ahead)
        return b""

    @contextmanager
    def _output(self, mode: str) -> Iterator[Any]:
        assert self._out is not None
        try:
            self._out.parent.mkdir(parents=True, exist_ok=True)
            with self._out.open(mode) as file:
                yield file
        except OSError as error:
            raise cannot_write(self._out, error) from None

    def _append(self, rows: bytes) -> None:
        # It is opened each time, so that it can be rotated too.
        with self._output("ab") as file:
            file.write(rows if file.tell() else self._header + rows)
            file.flush()
            if self._state:
                os.fsync(file.fileno())
        with self._marks() as marks:
            marks.write(b".")

    def _print(self, rows: bytes) -> None:
        if not rows:
            return
        stream = sys.stdout.buffer
        try:
            with self._marks() as marks:
                if not self._begun and not _has_rows(stream):
                    stream.write(self._header)
                    stream.flush()
                self._begun = True
                for piece in _pieces(rows):
                    stream.write(piece)
                    stream.flush()
                    marks.write(b".")
        except BrokenPipeError:
            raise
        except OSError as error:
            raise cannot_write("standard output", error) from None

    @contextmanager
    def _marks(self) -> Iterator[Any]:
        try:
            file = open(self._state or os.devnull, "ab", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise cannot_write(self._state or os.devnull, error) from None
        with file:
            yield file


def _pieces(rows: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(rows):
        end = rows.rfind(b"\n", start, start + _PIECE) + 1 or rows.index(b"\n", start) + 1
        yield rows[start:end]
        start = end


def _has_rows(stream: Any) -> bool:
    """Tell whether standard output is appended to a file that has its header."""
    try:
        status = os.fstat(stream.fileno())
    except (OSError, ValueError):
        return False
    return stat.S_ISREG(status.st_mode) and status.st_size > 0


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0


def _checksum(line: bytes) -> bytes:
    return hashlib.sha256(line).hexdigest().encode()


def _read(path: Path) -> tuple[dict[str, Any], int]:
    """Return what a state file holds, and how many pieces of its rows were written."""
    try:
        with path.open("rb") as file:
            line, checksum, marks = file.readline(_LARGEST), file.readline(99), file.read(1 << 20)
        valid = checksum == _checksum(line[:-1]) + b"\n" and not marks.strip(b".\0")
        stored = json.loads(line) if valid else None
    except OSError as error:
        raise NloxError(f"Cannot read the state {path}: {error.strerror}. Check it.") from None
    except ValueError:
        stored = None
    if not isinstance(stored, dict):
        raise NloxError(
            f"The state {path} is damaged, or is no state of nlox estimate. Nothing was changed. "
            f"Put a copy of it back, or {AFRESH}."
        )
    if stored.get("format") not in range(1, FORMAT + 1):
        raise too_new(path)
    return stored, marks.count(b".")


def too_new(path: object) -> NloxError:
    return NloxError(f"The state {path} is from a newer release. Upgrade nlox_ctrl, or {AFRESH}.")
