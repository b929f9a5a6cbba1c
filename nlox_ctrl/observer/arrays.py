"""The equations' `ops` on numpy arrays of rows, for those that have no memory."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

ARRAYS: Any = SimpleNamespace(
    tanh=np.tanh,
    sin=np.sin,
    cos=np.cos,
    atan2=np.arctan2,
    floor=np.floor,
    select=np.where,
    column=lambda values, index: values[..., index : index + 1],
    concat=lambda parts: np.concatenate(parts, axis=-1),
)
