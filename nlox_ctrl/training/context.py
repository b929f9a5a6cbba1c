"""What every phase of one training shares."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.threads import thread_count
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.plan import Plan


@dataclass(frozen=True, eq=False)
class Context:
    """`pool` is a second thread, if a core is free. `weights` and `penalty` are the user's."""

    plan: Plan
    rng: np.random.Generator
    budget: Budget
    device: str = "cpu"
    pool: ThreadPoolExecutor | None = None
    weights: Array | float = 1.0
    penalty: Callable[..., Any] | None = None

    def phase(self, part: float, *, until: float = 1.0, recording: bool = True) -> Context:
        return replace(self, budget=self.budget.share(part, until=until, recording=recording))

    def rows(self, usual: float) -> int:
        """Return how many rows to prepare, where a full budget would take the `usual` number."""
        return int(usual * self.plan.effort)


@contextmanager
def working(
    budget: Budget, progress: bool | None, title: str = "Training"
) -> Iterator[ThreadPoolExecutor | None]:
    """Watch the budget, and give the second thread."""
    # The kernels keep two cores busy themselves; threads inside their small products only wait.
    with (
        budget.watching(progress, title),
        threadpool_limits(1, "blas"),
        ThreadPoolExecutor(1) as pool,
    ):
        yield pool if thread_count() > 1 else None
