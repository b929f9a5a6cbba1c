"""The budget of a training, its curve, its progress bar, and Ctrl-C."""

from __future__ import annotations

import copy
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from rich import progress as bars
from rich.console import Console

# A late phase still gets this share of its time, since an overrun is better than no training.
_LEAST_SHARE = 0.4


class Budget:
    """Tells a training loop how much of its budget is spent: wall time, updates, or both."""

    def __init__(self, seconds: float | None = None, steps: int | None = None) -> None:
        self.seconds, self.steps = seconds, steps
        self.updates_a_second = 1500.0
        self.curve: list[dict[str, float]] = []
        self.steps_done = self._steps_before = 0
        self._whole = self
        self._began = time.perf_counter()
        self._stopped = False
        self._bar: Any = None
        self._recording = True

    @property
    def bounded(self) -> bool:
        return self.seconds is not None or self.steps is not None

    @property
    def interrupted(self) -> bool:
        return self._whole._stopped

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def expected_steps(self) -> float:
        """About how many updates the budget allows. Network sizes are chosen from it."""
        return min(self.steps or math.inf, (self.seconds or math.inf) * self.updates_a_second)

    def limit(self, steps: int) -> None:
        """Allow no more than so many updates."""
        self.steps = min(self.steps or steps, steps)

    def fraction(self, step: int) -> float:
        """Return the share of the budget that is spent after `step` updates; stop at 1."""
        if self.interrupted:
            return 1.0
        by_time = self.elapsed / self.seconds if self.seconds is not None else 0.0
        return min(1.0, max(by_time, step / self.steps if self.steps else 0.0))

    def share(self, part: float, *, until: float = 1.0, recording: bool = True) -> Budget:
        """Return the budget of one phase, which gets this `part` of the budget.

        A phase with a time budget also ends when the share `until` of this one is spent.
        """
        phase = copy.copy(self)
        phase._began, phase._recording = time.perf_counter(), recording and self._recording
        if self.seconds is not None:
            left = until * self.seconds - self.elapsed
            phase.seconds = min(max(left, _LEAST_SHARE * part * self.seconds), part * self.seconds)
        if self.steps is not None:
            phase.steps = max(1, round(part * self.steps))
        phase._steps_before = self._whole.steps_done
        return phase

    def until(self, share: float) -> float | None:
        """Return the seconds until this share of the time is spent. A late phase still has some."""
        if self.seconds is None:
            return None
        return max(share * self.seconds - self.elapsed, 0.1 * self.seconds)

    def reach(self, step: int) -> float:
        """Take note that `step` updates are made, and return the share that is spent."""
        whole = self._whole
        if self._recording:
            whole.steps_done = self._steps_before + step
        if whole._bar is not None:
            done = whole.fraction(whole.steps_done) if whole.bounded else self.fraction(step)
            error = f"validation error {self.curve[-1]['validation']:.3g}" if self.curve else ""
            total = 1.0 if whole.bounded or self.bounded else None
            whole._bar.update(whole._bar.task_ids[0], total=total, completed=done, error=error)
        return self.fraction(step)

    def record(self, step: int, training: float, validation: float) -> None:
        """Add a point to the training curve."""
        self.reach(step)
        if self._recording and math.isfinite(training + validation):
            point = {"step": self._whole.steps_done, "seconds": self._whole.elapsed}
            self.curve.append(
                point | {"training": float(training), "validation": float(validation)}
            )

    @contextmanager
    def watching(self, progress: bool | None, title: str = "Training") -> Iterator[None]:
        """Show the bar (by default on a terminal only), and let a first Ctrl-C end the budget."""
        with ExitStack() as cleanup:
            if threading.current_thread() is threading.main_thread():
                previous = signal.getsignal(signal.SIGINT) or signal.default_int_handler

                def stop(*_: Any) -> None:
                    self._stopped = True
                    signal.signal(signal.SIGINT, previous)

                signal.signal(signal.SIGINT, stop)
                cleanup.callback(signal.signal, signal.SIGINT, previous)
            console = Console(stderr=True)
            if progress or (progress is None and (console.is_terminal or console.is_jupyter)):
                columns: list[Any] = [title, bars.BarColumn(), bars.TimeElapsedColumn()]
                self._bar = bars.Progress(*columns, "{task.fields[error]}", console=console)
                self._bar.add_task("", total=None, error="")
                cleanup.enter_context(self._bar)
                cleanup.callback(self._bar.update, self._bar.task_ids[0], total=1.0, completed=1.0)
            yield
