"""How many threads to use."""

from __future__ import annotations

import os


def thread_count() -> int:
    """Return the number of usable cores, or fewer where OMP_NUM_THREADS asks for that."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(asked))) if asked.isdigit() else cores
