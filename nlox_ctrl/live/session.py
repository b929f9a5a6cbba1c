"""From lines to rows of estimates: reads, samples, estimates, and commits each block."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.assessment import Assessment
from nlox_ctrl.blocks.block import check_level
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.live.form import Wanted
from nlox_ctrl.live.journal import Journal, locked
from nlox_ctrl.live.memory import Memory, as_data, fingerprint, from_format_1, recall, upgraded
from nlox_ctrl.live.notes import Notes
from nlox_ctrl.live.reading import Reader, Rows
from nlox_ctrl.live.results import Tally, columns
from nlox_ctrl.live.sampling import Sampler, Samples
from nlox_ctrl.live.sheet import LabSheet
from nlox_ctrl.live.sources import Chunk, GrowingFile, LockedError, Position, Stream
from nlox_ctrl.logs.joining import Signal
from nlox_ctrl.logs.lab import DUE, NO_RESULTS, LabSettings, Queue, without_repeats
from nlox_ctrl.logs.log import Clock, time_unit
from nlox_ctrl.logs.options import Options, as_list
from nlox_ctrl.logs.writing import NUMBER, header_line


@dataclass(frozen=True)
class Settings:
    """The arguments of `nlox estimate`. `lab` names the states whose lab results are used."""

    file: Path
    options: Options
    level: float = 0.9
    dt: float | None = None
    max_gap: float | None = None
    lab: tuple[str, ...] = ()
    state_time: str | None = None
    sheet: Path | None = None
    state: Path | None = None
    out: Path | None = None


class Session:
    """One estimator on one log, going on from the state in `settings` if there is one."""

    def __init__(
        self, estimator: Any, settings: Settings, source: str, say: Callable[[str], None]
    ) -> None:
        self._estimator, self._settings = estimator, settings
        self.notes, self.tally = Notes(source, say), Tally()
        self._header = ""
        given = replace(settings.options, states=settings.lab)
        options = given.attempts()[0]
        flags = {"level": settings.level, "time": options.time, "timezone": options.timezone}
        flags |= {"hold": ",".join(as_list(options.hold)) or None}  # type: ignore[arg-type]
        flags |= {"state-time": settings.state_time, "same-row": options.same_row or None}
        self.memory = Memory(fingerprint(settings.file), flags, bool(settings.lab))
        self._journal = Journal(settings.state, settings.out)
        if self._journal.memory is not None:
            stored = upgraded(self._journal.memory)
            self.memory = recall(stored, self.memory, settings.state)
            if self._journal.format == 1:
                from_format_1(self.memory, settings.file, estimator)
        self._journal.resume()
        check_level(settings.level)
        signals = [Signal(r, name) for r in "yu" for name in getattr(estimator, f"{r}_names")]
        units = estimator.units
        wanted = Wanted(signals, units, settings.lab, settings.state_time)
        self.reader = Reader(self.memory.progress, given, wanted, self.notes)
        times = estimator.dt, settings.dt, settings.max_gap
        self._sampler = Sampler(self.memory.carry, *times, options.same_row, self.notes)
        self._sheet = settings.sheet and LabSheet(
            settings.sheet, given, settings.state_time, units, Notes(str(settings.sheet), say)
        )

    def feed(self, chunk: Chunk, *, final: bool = False) -> None:
        """Write the estimates that these lines complete. With `final`, no more will come."""
        found = self.reader.feed(chunk, final=final)
        texts = [self._estimate(rows) for rows in found]
        if found:
            self.memory.position.has_rows = self.memory.position.offset > 0
        # Until a row has been read, there is nothing that a restart could not find again.
        if found or self.memory.state:
            timed = not found or found[0].times is not None
            self._journal.commit(as_data(self.memory), self._header, "".join(texts), timed)

    def rest(self) -> None:
        """Say that the log is read to its end for now, so that its last time is the present."""
        self._journal.drop_rows()
        form = self.memory.progress.form
        if self._sheet and form and (lab := self._lab(form.shown_clock)):
            self._sheet.tell_of_future(lab, self.memory.carry.ticks.tick)

    def _estimate(self, rows: Rows) -> str:
        memory, clock = self.memory, rows.form.shown_clock
        last = memory.carry.ticks.tick
        stretches, times = self._sampler.sample(rows)
        lab = self._lab(clock)
        logged = NO_RESULTS if lab is None else self._logged(lab, rows, times)
        results = []
        for k, samples in enumerate(stretches):
            if samples.cold:
                memory.state = self._estimator.initial_state().tolist()
                waiting = [r for r in memory.lab.waiting if r[DUE] > samples.times[0] > last]
                memory.lab = Queue(float(samples.times[0]), waiting)
            own = logged[:, DUE] <= (samples.times[-1] if k + 1 < len(stretches) else np.inf)
            results.append(self._advance(samples, lab, logged[own], last))
            logged, last = logged[~own], float(samples.times[-1])
        memory.lab.waiting += logged.tolist()
        return self._text(clock, stretches, results) if results else ""

    def _advance(
        self, samples: Samples, lab: LabSettings | None, logged: Array, last: float
    ) -> Assessment:
        memory, arguments = self.memory, {}
        if lab is not None:
            sheet = self._sheet.results(lab, last, memory.lab) if self._sheet else NO_RESULTS
            values, ages = memory.lab.arrivals(lab, samples.times, logged, sheet)
            arguments = {"lab": values, "lab_age": ages}
        level = self._settings.level
        # The last row of `u` would first be read by the next sample, which brings its own.
        u_prev, u = samples.u_prev[0], np.vstack([samples.u_prev[1:], samples.u_prev[-1:]])
        result, state = self._estimator.assess(
            samples.y, u, level=level, state=memory.state, u_prev=u_prev, **arguments
        )
        memory.state = state.tolist()
        self.tally.add(result)
        return result

    def _lab(self, clock: Clock | None) -> LabSettings | None:
        if not self._settings.lab:
            return None
        return LabSettings.of(self._estimator, self._sampler.dt, clock, self.notes)

    def _logged(self, lab: LabSettings, rows: Rows, times: Array) -> Array:
        """Return the lab results that stand in the rows."""
        own = [(j, c.signal) for j, c in enumerate(rows.form.columns) if c.role == "x"]
        if own:
            self.notes.once(f"Lab results are read from it for {listing(n for _, n in own)}.")
        elif not self._sheet:
            self.notes.once(f"It has no column of lab results for {listing(lab.names)}.")
        sampled = None if rows.form.lab_time is None else rows.sampled
        # A row that is too late to be a sample still brings its result.
        times = times if rows.times is None else np.where(np.isnan(times), rows.times, times)
        found, last = [NO_RESULTS], self.memory.last_lab
        for j, name in own:
            values = rows.values[:, j]
            new = without_repeats(values, last.get(name, np.nan)) if sampled is None else values
            found.append(lab.results(name, new, times, sampled))
            last[name] = float(values[-1])
        return np.vstack(found)

    def _text(
        self, clock: Clock | None, stretches: list[Samples], results: list[Assessment]
    ) -> str:
        memory, times = self.memory, np.concatenate([samples.times for samples in stretches])
        if clock and clock.written:
            own = time_unit(np.append(times, self._sampler.dt))
            memory.time_unit = max(memory.time_unit, own, key=["s", "ms", "us"].index)
        cells = clock.cells(times, memory.time_unit) if clock else times
        time, more = clock.name if clock else "time", self._predictions(stretches, results)
        table = columns(self._estimator, (time, cells), results, **more)
        forms = ["%s" if clock and clock.written else NUMBER, *[NUMBER] * (len(table) - 1)]
        line = ",".join(forms) + os.linesep
        rows = zip(*(values.tolist() for values in table.values()), strict=True)
        self._header = self._header or header_line(table)
        return "".join([line % row for row in rows]).replace("nan", "")

    def _predictions(self, stretches: list[Samples], results: list[Assessment]) -> dict[str, Array]:
        observer, pairs = self._estimator, zip(stretches, results, strict=True)
        if not getattr(observer, "is_latent", False):
            return {}
        found = np.vstack([self.memory.forecast.outputs(observer, s, r.x_hat) for s, r in pairs])
        return {f"{name}_predicted": found[:, j] for j, name in enumerate(observer.y_names)}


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
                    session.feed(block or Chunk("", False), final=stream.ended and stream.begun)
    session.rest()
    if not stream.begun and not session.memory.state:
        raise NloxError("It is empty. Send it a row of names, and then the rows.")


def _read_file(session: Session, log: Path, settings: Settings, stop: _Stop, follow: bool) -> None:
    file = GrowingFile(log, session.memory.position, settings.options.encoding, session.notes)
    last = time.monotonic()
    while True:
        with stop.later():
            try:
                block = file.read()
            except LockedError as error:
                if (waited := time.monotonic() - last > _PATIENCE) and not follow:
                    raise NloxError(f"{error} Check its permissions, and its logger.") from None
                if waited:
                    session.notes.once(f"{error} It is tried again, as its logger may hold it.")
                time.sleep(_POLL)
                continue
            if block is not None:
                session.feed(block)
                last = time.monotonic()
                continue
        session.rest()
        if session.reader.waiting_for and (not follow or time.monotonic() - last > _PATIENCE):
            session.notes.once(f"Waiting for more lines. {session.reader.waiting_for}")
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
