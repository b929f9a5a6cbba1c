"""The loop that waits for lines, until they end or the program is told to stop."""

from __future__ import annotations

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.live.journal import locked
from nlox_ctrl.live.results import Tally
from nlox_ctrl.live.session import Session, Settings
from nlox_ctrl.live.sources import GrowingFile, Position, Stream

_POLL = 0.05
_PATIENCE = 2.0


def is_stream(path: Path) -> bool:
    """Tell whether a log can be read only once: standard input, or a named pipe."""
    return str(path) == "-" or path.is_fifo() or path.is_char_device()


def run_live(
    estimator: Any, log: Path, settings: Settings, say: Callable[[str], None], *, follow: bool
) -> Tally:
    """Estimate a stream to its end, or a file's new rows; with `follow`, wait for more."""
    source = "Standard input" if str(log) == "-" else str(log)
    awaited = follow and log.parent.is_dir() and not log.exists()
    if not (is_stream(log) or log.is_file() or awaited):
        raise NloxError(f"{source}: There is no such file. A live log is one file of text.")
    with locked(settings.state):
        session = Session(estimator, settings, source, say)
        try:
            with suppress(KeyboardInterrupt), _Stop() as stop:
                if is_stream(log):
                    _read_stream(session, log, settings, stop)
                else:
                    _read_file(session, log, settings, stop, follow)
        except NloxError as error:
            named = str(error).startswith((source, "Cannot write", str(settings.sheet)))
            raise NloxError(str(error) if named else f"{source}: {error}") from None
    return session.tally


def _read_stream(session: Session, log: Path, settings: Settings, stop: _Stop) -> None:
    if str(log) == "-" and sys.stdin is None:
        raise NloxError("It is closed. Pipe the log into nlox, or name its file.")
    session.memory.position = Position()
    try:
        opened = nullcontext(sys.stdin.buffer) if str(log) == "-" else log.open("rb")
    except OSError as error:
        raise NloxError(f"It cannot be read: {error.strerror}. Check its permissions.") from None
    with opened as file:
        keep_torn = settings.state is None
        stream = Stream(file, settings.options.encoding, session.notes, keep_torn=keep_torn)
        while not stream.ended:
            block = stream.read()
            if block is not None or stream.ended:
                with stop.later():
                    session.feed(block, final=stream.ended and stream.begun)
    session.rest()
    if not stream.begun and not session.memory.state:
        raise NloxError("It is empty. Send it a row of names, and then the rows.")


def _read_file(session: Session, log: Path, settings: Settings, stop: _Stop, follow: bool) -> None:
    file = GrowingFile(log, session.memory.position, settings.options.encoding, session.notes)
    with stop.later():
        session.feed(None)
    last = time.monotonic()
    while True:
        with stop.later():
            if (block := file.read()) is not None:
                session.feed(block)
                last = time.monotonic()
                continue
        session.rest()
        if session.parser.waiting_for and (not follow or time.monotonic() - last > _PATIENCE):
            session.notes.once(f"Waiting for more lines. {session.parser.waiting_for}")
        if not follow:
            file.tell_if_torn()
            return
        time.sleep(_POLL)


class _Stop:
    """Lets Ctrl-C and SIGTERM end the program, but only once the rows in hand are written."""

    def __enter__(self) -> _Stop:
        self._busy = self._asked = False
        main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
        self._before = {number: signal.signal(number, self._handle) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _handle(self, *_: object) -> None:
        # A second request does not wait, as the output may be a pipe that nobody reads.
        if not self._busy or self._asked:
            raise KeyboardInterrupt
        self._asked = True

    @contextmanager
    def later(self) -> Iterator[None]:
        self._busy = True
        try:
            yield
        finally:
            self._busy = False
        if self._asked:
            raise KeyboardInterrupt
