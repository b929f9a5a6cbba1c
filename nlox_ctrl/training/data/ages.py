"""Groups of rows by their age since a cold start. Each group's errors are weighed apart.

Group 0 holds the settled rows. Then come the younger rows of runs from their real start, and those
of runs started in mid-run. The last group holds the rows in and after a gap that was added.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.training.data.segments import Rows

_AGES = np.array([1, 3, 8, 20, SETTLED_FROM])
TRANSIENT_GROUPS = tuple(range(1, 1 + len(_AGES)))
# A cold start in mid-run counts less, so that it does not blur what is known of real starts.
PRIORITY = np.repeat([1.0, 0.1, 1.0], [1 + len(_AGES), len(_AGES), 1])
GAP_GROUP = len(PRIORITY) - 1


def age_groups(rows: Rows, lag: int = 0) -> NDArray[np.uint8]:
    """A row is settled only once a memory of `lag` samples has filled, too."""
    age, lengths = rows.age, np.diff(rows.starts)
    gapped = np.repeat([segment.gapped for segment in rows.segments], lengths)
    young = np.searchsorted(_AGES[:-1], age, side="right")
    cold = 1 + young + len(_AGES) * (gapped | ~rows.from_start)
    return np.where(age < SETTLED_FROM + lag, cold, GAP_GROUP * gapped).astype(np.uint8)
