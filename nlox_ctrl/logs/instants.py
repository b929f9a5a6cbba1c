"""The causal choice of an estimator's sample instants, for a live log and a whole file alike."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from nlox_ctrl.logs.grid import EVENT, JITTER, LONG_GAP, SHORTEST_RUN, keeps_to, slack_at, spacing

# The usual step is judged on up to WINDOW rows, and whether they keep to dt on fewer, more often.
WINDOW, _LATEST, _OFTEN = 512, 64, 16
_LONGEST_GAP = 100_000


@dataclass
class Instants:
    """It takes one row at a time, so no instant depends on later rows or on a chunk's end.

    Attributes:
        follow: Whether a row that is on time is a sample. Others are at `origin + index * dt`.
        step: The usual time between the `recent` rows, which are the last of `count`.
        row: The time of the last row, and `tick` that of the last sample.
    """

    dt: float = 0.0
    follow: bool = True
    step: float = 0.0
    recent: list[float] = field(default_factory=list)
    count: int = 0
    row: float = math.nan
    tick: float = math.nan
    origin: float = 0.0
    index: int = 0

    def longest(self, max_gap: float | None) -> float:
        """Return the longest step within a run."""
        return min(max_gap or LONG_GAP * max(self.dt, self.step), _LONGEST_GAP * self.dt)

    def add(self, time: float, max_gap: float | None, anew: bool = False) -> list[float] | None:
        """Return the samples that a row completes, or None if it is the first sample of a run.

        A clock that goes back, or is set `anew`, is judged as that of another log.
        """
        step, self.row = math.nan if anew else time - self.row, time
        if not step > 0:
            self.recent, self.count, self.step, self.follow = [], 0, 0.0, True
        self.recent.append(time)
        self.count += 1
        if step > 0 and (self.count < _OFTEN or not self.count % _OFTEN):
            self._judge()
        if not 0 < step <= self.longest(max_gap):
            self.tick = time
            return None
        ticks = self._followed(time, step) or self._on_grid(time)
        self.tick = ticks[-1] if ticks else self.tick
        return ticks

    def _followed(self, time: float, step: float) -> list[float]:
        """Return a row's time, after one for each dropped row. No row of a burst is on time."""
        since = time - self.tick
        count = round(since / self.dt)
        late = abs(since / self.dt - count)
        if not (self.follow and count and late < JITTER and step > (1 - JITTER) * self.dt):
            return []
        return [*(since / count * k + self.tick for k in range(1, count)), time]

    def _on_grid(self, time: float) -> list[float]:
        if self.origin + self.dt * self.index != self.tick:
            self.origin, self.index = self.tick, 0
        first = self.index + 1
        last = math.floor((time - self.origin + slack_at(self.dt, time)) / self.dt)
        self.index = max(self.index, last)
        return [self.origin + self.dt * k for k in range(first, last + 1)]

    def _judge(self) -> None:
        del self.recent[:-WINDOW]
        steps = np.diff(self.recent[-_LATEST:])
        # Neither events nor gaps say anything of the rate.
        main = steps[(steps > EVENT * self.dt) & (steps < LONG_GAP * self.dt)]
        few = len(steps) < SHORTEST_RUN
        self.follow = keeps_to(main, self.dt, drift=JITTER) if len(main) else few
        if self.count < _OFTEN:
            self.step = float(steps.min()) if len(steps) > 1 or len(main) else 0.0
        elif not self.count % WINDOW or self.count.bit_count() == 1:
            self.step = spacing(np.array(self.recent))[0] or self.step
