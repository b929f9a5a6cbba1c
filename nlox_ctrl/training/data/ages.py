"""Groups of rows by their age since a cold start. Each group's errors are weighed apart.

Group 0 holds the settled rows. Then come the younger rows of runs from their real start, and those
of runs started in mid-run or blanked. The last group holds the settled rows of blanked runs.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.metrics import SETTLED_FROM
from nlox_ctrl.training.data.segments import Rows

_AGES = np.array([1, 3, 8, 20, SETTLED_FROM])
TRANSIENT_GROUPS = tuple(range(1, 1 + len(_AGES)))
# A cold start in mid-run counts less, so that it does not blur what is known of real starts.
PRIORITY = np.repeat([1.0, 0.1, 1.0], [1 + len(_AGES), len(_AGES), 1])
BLANKED_GROUP = len(PRIORITY) - 1


def age_groups(rows: Rows) -> NDArray[np.uint8]:
    age = rows.age
    blanked = np.repeat([segment.blanked for segment in rows.segments], np.diff(rows.starts))
    lesser = blanked | ~rows.from_start
    cold = 1 + np.searchsorted(_AGES, age, side="right") + len(_AGES) * lesser
    return np.where(age < SETTLED_FROM, cold, BLANKED_GROUP * blanked).astype(np.uint8)
