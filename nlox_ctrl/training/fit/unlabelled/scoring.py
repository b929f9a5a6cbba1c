"""A latent model's errors on held-out rows."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np
from scipy.special import expit

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.observer.arrays import ARRAYS
from nlox_ctrl.observer.latent import Latent
from nlox_ctrl.observer.model import Model
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.engines.architecture import Architecture, flatten, layers_of
from nlox_ctrl.training.fit.network import feature_table
from nlox_ctrl.training.fit.regression import Player

OPS = SimpleNamespace(**vars(ARRAYS) | {"sigmoid": expit, "sqrt": np.sqrt, "clip": np.clip})
_ORIGINS, _FREE_ORIGINS, _LONGEST_RUN = 2000, 100, 1000


class Scorer:
    """Scores predictions from the observer's states, as shares of the outputs' ranges."""

    def __init__(self, model: Model, rows: Rows, horizon: int, context: Context) -> None:
        self._table, self._predict = feature_table(model, rows, "y"), Player(context).predict
        self._inputs = self._table.features[:, model.columns()["u"]]
        self._ends = np.repeat(rows.starts[1:], np.diff(rows.starts))
        self._units, self._horizon = model.y.relative_scale, horizon

    def _all_states(self, latent: Latent) -> Array:
        shape, weights = Architecture.of(latent.encoder), flatten(layers_of(latent.encoder))
        return self._predict(shape, weights, self._table).astype(np.float64)

    def states(self, latent: Latent) -> Array:
        """Return the latent states of the held-out rows."""
        return self._all_states(latent)[self._table.labelled]

    def __call__(self, latent: Latent) -> Array:
        """Return two rows of errors: up to the horizon, and on to the end of each segment."""
        table, states = self._table, self._all_states(latent)
        settled = np.flatnonzero(table.labelled & (table.groups == 0))
        rows = settled if len(settled) else np.flatnonzero(table.labelled)
        # A free simulation starts at the first such row of a segment.
        firsts = rows[np.unique(self._ends[rows], return_index=True)[1]][:_FREE_ORIGINS]
        plans = (rows[:: 1 + len(rows) // _ORIGINS], self._horizon), (firsts, _LONGEST_RUN)
        return np.array([self._errors(latent, states[at], at, steps) for at, steps in plans])

    def _errors(self, latent: Latent, z: Array, rows: np.ndarray, steps: int) -> Array:
        squares, counts = np.zeros((2, len(self._units)))
        with np.errstate(all="ignore"):
            for _ in range(steps + 1):
                targets = self._table.targets[rows]
                wrong = np.nan_to_num(latent.outputs(OPS, z), nan=1e6).clip(-1e6, 1e6) - targets
                squares += np.nansum(wrong**2, axis=0)
                counts += np.isfinite(targets).sum(axis=0)
                going = rows + 1 < self._ends[rows]
                if not going.any():
                    break
                rows = rows[going] + 1
                z = latent.transition(OPS, z[going], self._inputs[rows])
        return np.sqrt(squares / counts.clip(1)) * self._units
