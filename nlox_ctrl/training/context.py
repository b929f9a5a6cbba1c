"""What every phase of one training shares."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from nlox_ctrl.training.monitor import Monitor


@dataclass(frozen=True, eq=False)
class Context:
    """`pool` is a second thread, if a core is free."""

    rng: np.random.Generator
    monitor: Monitor
    device: str
    pool: ThreadPoolExecutor | None

    def phase(self, part: float, *, until: float = 1.0, recording: bool = True) -> Context:
        return replace(self, monitor=self.monitor.share(part, until=until, recording=recording))
