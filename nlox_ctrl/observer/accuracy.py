"""What an observer's `info` says of its error."""

from __future__ import annotations

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.observer.observer import Observer


def usual_error(observer: Observer) -> Array:
    """Return each state's RMS error on the rows that training held out; NaN if it is unknown."""
    shares = (observer.info.get("validation") or {}).get("nrmse") or {}
    return np.array([shares.get(n) for n in observer.x_names], float) * observer.signals.x.span
