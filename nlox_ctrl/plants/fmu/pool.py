"""Starts the processes that run an FMU, talks to them, and tells why one has failed."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import printable
from nlox_ctrl.plants.fmu import worker
from nlox_ctrl.plants.fmu.worker import HUNG, LOG, START_TIMEOUTS, Setup

_LOG_TAIL = 500


class Failure(NloxError):
    """The FMU crashed, hung, or reported an error. The message is a clause, with no remedy."""

    remedy = (
        "Narrow its inputs and parameters to where it works, or shorten the run or the lead-in."
    )


class FailedStart(Failure):
    remedy = (
        "Check its first values, and that the licence and the libraries that it needs are here."
    )


class Worker:
    """One process, with a folder of its own for the files that the FMU writes."""

    def __init__(self, root: Path, setup: Setup) -> None:
        self._folder, self._setup = Path(tempfile.mkdtemp(dir=root)), setup
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        # A fresh interpreter, unlike multiprocessing, never runs the user's script again.
        with open(self._folder / LOG, "ab") as log:
            self._process: Any = subprocess.Popen(
                [sys.executable, "-P", "-u", "-m", worker.__name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self._folder,
                env=os.environ | {"PYTHONPATH": paths},
            )
        self._send([str(root / "fmu"), setup])

    def _send(self, message: Any) -> None:
        # If the process has died, `ask` finds out when it reads the reply.
        with contextlib.suppress(OSError, ValueError):
            self._process.stdin.write(json.dumps(message).encode() + b"\n")
            self._process.stdin.flush()

    def ask(self, *request: Any) -> list[list[float]]:
        """Return the rows that the FMU gives. The process itself keeps to the time limit."""
        self._send(request)
        line = self._process.stdout.readline()
        reply = json.loads(line) if line.endswith(b"\n") else self._death(request[0])
        if isinstance(reply, list):
            return reply
        with open(self._folder / LOG, "rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - _LOG_TAIL, 0))
            lines = log.read().decode(errors="replace").strip().splitlines()
        words = printable(" ".join(dict.fromkeys(line.strip() for line in lines[-3:])))
        kind = FailedStart if request[0] == "start" else Failure
        raise kind(f"the FMU {printable(reply)}" + f' (its log ends: "{words}")' * bool(words))

    def _death(self, verb: str) -> str:
        code, report = self._process.wait(), self._folder / HUNG
        if report.exists() and report.stat().st_size:
            seconds = self._setup.timeout * (START_TIMEOUTS if verb == "start" else 1)
            where = "as it started" if verb == "start" else "in one sample"
            return f"hung for {seconds:g} s {where} (if it is only slow, raise its timeout=)"
        cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
        return f"crashed ({cause})"

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()


class Pool:
    """The unpacked FMU and its processes. Leaving the `with` block removes them all."""

    def __init__(self, path: Path, setup: Setup) -> None:
        self._path, self._setup, self._lock = path, setup, threading.Lock()
        self._idle: list[Worker] = []
        self._all: list[Worker] = []
        self._stopped = False

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            try:
                folder = tempfile.TemporaryDirectory(prefix="nlox-", ignore_cleanup_errors=True)
                self._root = Path(stack.enter_context(folder))
                with zipfile.ZipFile(self._path) as archive:
                    archive.extractall(self._root / "fmu")
            except Exception as error:  # each method of compression has its own
                raise NloxError(
                    f"{self._path} cannot be unpacked ({error}). Check the file, and the room in "
                    "the temporary folder."
                ) from None
            self._cleanup = stack.pop_all()
        return self

    def stop(self) -> None:
        """End every process, so that no thread waits for one."""
        with self._lock:
            self._stopped = True
            for each in self._all:
                each.kill()

    def __exit__(self, *_: object) -> None:
        with self._cleanup:
            for each in self._all:
                each.close()

    def _new(self) -> Worker:
        with self._lock:
            if self._stopped:
                raise Failure("the simulation was stopped")
            self._all.append(Worker(self._root, self._setup))
            return self._all[-1]

    @contextlib.contextmanager
    def instance(self, *first: list[float]) -> Iterator[tuple[Worker, list[list[float]]]]:
        """Yield a process in which the FMU has just started, and its first row."""
        with self._lock:
            used = self._idle.pop() if self._idle else None
        chosen, fit_for_more = used or self._new(), False
        try:
            try:
                row = chosen.ask("start", *first)
            except Failure:
                if used is None:
                    raise
                # Some FMUs start only once in a process.
                used.close()
                chosen = self._new()
                row = chosen.ask("start", *first)
            yield chosen, row
            with contextlib.suppress(Failure):
                chosen.ask("stop")
                fit_for_more = not self._setup.once
        finally:
            self._idle.append(chosen) if fit_for_more else chosen.close()
