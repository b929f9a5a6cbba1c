"""What `assess` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nlox_ctrl.estimator import Status
from nlox_ctrl.shapes import Array


# Not frozen: building a frozen one would add a third to the time of a step.
@dataclass(eq=False, slots=True)
class Assessment:
    """Estimates with their error bands, and a status (bits of `Status`; 0: all is well).

    The status is an integer for each sample.
    """

    x_hat: Array
    lower: Array
    upper: Array
    status: Any
    _names: tuple[str, ...] = field(default=(), init=False)
    _by_signal: Any = field(default=None, init=False)

    @property
    def by_signal(self) -> dict[str, Any]:
        """The bits that each signal raised, by name, shaped like `status`. A filter gives none."""
        found: dict[str, Any] = {}
        for j, name in enumerate(self._names):
            # A state and its sensor may have one name.
            found[name] = found.get(name, 0) | self._by_signal[..., j].astype(np.int64)
        return found if np.ndim(self.status) else {k: Status(int(v)) for k, v in found.items()}

    def __repr__(self) -> str:
        flagged = f"{np.count_nonzero(self.status)} of {np.size(self.status)} samples flagged"
        return f"Assessment(x_hat, lower and upper of shape {self.x_hat.shape}; {flagged})"
