"""The user's own term of the loss: `penalty(x_hat, y, u)`, on tensors in engineering units."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.sample import recover
from nlox_ctrl.core.arrays import Floats, Integers
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.training.data.segments import Table
from nlox_ctrl.training.engines.series import Series, SeriesOps

# Shorter stretches are left out, so that a penalty may take differences in time.
LEAST_SAMPLES = 5


class Penalty:
    """Calls the user's function on stretches of consecutive samples of one run."""

    def __init__(self, function: Callable[..., Any], model: Model) -> None:
        self._function, self.model = function, model

    def __call__(
        self, x_hat: torch.Tensor, y: Any, u: Any, stretches: Iterable[tuple[int, int]]
    ) -> torch.Tensor:
        """Return the mean over the (start, stop) `stretches` of rows, weighed by their lengths.

        The signals are the standardised inner ones. Row `k` of `u` is applied from then on.
        """
        model, starts = self.model, defaultdict(list)
        for start, stop in stretches:
            if stop - start >= LEAST_SAMPLES:
                starts[stop - start].append(start)
        # Not kept within bounds: that would hide from a penalty the very errors that it may target.
        x_hat = recover(SeriesOps(), model.x.restore(Series(x_hat)), model.signals.x).tensor
        y = recover(ARRAYS, model.y.restore(y), model.signals.y)
        u = recover(ARRAYS, model.u.restore(u), model.signals.u)
        total, count = 0 * x_hat.sum(), 0
        for length, firsts in starts.items():
            rows = np.add.outer(firsts, np.arange(length))
            given = x_hat[rows], x_hat.new_tensor(y[rows]), x_hat.new_tensor(u[rows])
            total, count = total + rows.size * self._checked(*given), count + rows.size
        return total / max(count, 1)

    def _checked(self, x_hat: torch.Tensor, y: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        value = self._function(x_hat, y, u)
        if not isinstance(value, torch.Tensor) or value.numel() != 1:
            got = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else repr(value)
            raise NloxError(
                f"penalty must return a scalar torch tensor; got {type(value).__name__}, {got}. "
                "Use torch's functions alone, and end with .mean()."
            )
        if x_hat.requires_grad and not value.requires_grad:
            raise NloxError(
                "penalty does not depend on x_hat in a way that autograd can follow. "
                "Use torch's functions on it, with no detach(), item() or numpy()."
            )
        if not value.isfinite():
            raise NloxError(
                f"penalty returned {value.item()}. Early estimates may have any value, so guard "
                "roots, logarithms and divisions, as with x_hat.clamp(min=1e-6)."
            )
        return value.reshape(())

    def check_gradient(self, gradient: torch.Tensor) -> torch.Tensor:
        """A hook for `x_hat`. The optimiser would silently skip updates that are not finite."""
        if not gradient.isfinite().all():
            raise NloxError(
                "The gradient of penalty is not finite, as that of a root or a norm is at 0. "
                "Use squares, or add a small constant under the root."
            )
        return gradient


class TablePenalty:
    """A penalty on windows of a table. `scale` matches it to the engine's sum of squares."""

    def __init__(self, penalty: Penalty, table: Table, scale: float = 1.0) -> None:
        self._penalty, self._table, self.scale = penalty, table, scale
        self._columns = penalty.model.columns()

    def __call__(self, out: torch.Tensor, rows: Integers) -> torch.Tensor:
        """`out` is the network's output at `rows` (streams, samples), laid end to end."""
        table, flat = self._table, rows.ravel()
        # A row holds the input of the sample before. A segment's last row keeps that one.
        following = (flat + 1) % len(table.first)
        following = np.where(table.first[following] > 0, flat, following)
        y = table.features[flat[:, None], self._columns["y"]]
        u = table.features[following[:, None], self._columns["u"]]
        starts = (table.first[flat] > 0) | (np.arange(len(flat)) % rows.shape[1] == 0)
        if out.requires_grad:
            out.register_hook(self._penalty.check_gradient)
        return self._penalty(out, y, u, pairwise([*np.flatnonzero(starts), len(flat)]))

    def held_out(self, out: Floats, window: int, device: str) -> float:
        """Return the penalty of the network's output on the whole table."""
        window = min(window, len(out))
        rows = np.arange(len(out) // window * window).reshape(-1, window)
        return float(self(torch.from_numpy(out[: rows.size]).to(device), rows))
