"""What a latent observer predicts of the outputs along a whole run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import whole
from nlox_ctrl.core.metrics import SETTLED_FROM

MOST_AHEAD = 10_000


def _held(observer: Any, u: Array) -> Array:
    """Return the inputs with each missing value replaced by the last one, or else by its mean."""
    padded = np.vstack([observer.signals.u.mean, u])
    last = np.maximum.accumulate(np.isfinite(padded) * np.arange(len(padded))[:, None])
    return np.take_along_axis(padded, last, axis=0)[1:]


def predicted(observer: Any, latent: Array, u: Array, ahead: int = 1) -> Array:
    """Return each row's outputs, as predicted `ahead` rows before; NaN in the first rows.

    `latent` holds the observer's estimates of the run, and `u` its inputs.
    """
    ahead = whole("ahead", ahead, 1, MOST_AHEAD)
    found = np.full((len(u), len(observer.y_names)), np.nan)
    if (count := len(u) - ahead) > 0:
        u, states, each = _held(observer, u), latent[:count].copy(), np.arange(count + 1)
        for step in range(ahead):
            inputs = u[step : step + count]
            found[ahead:] = observer._predictions.run(inputs[:, :0], inputs, each, states)
    return found


def simulated(observer: Any, latent: Array, u: Array) -> Array:
    """Return the outputs from the inputs alone, once the first rows have set the state."""
    found = np.full((len(u), len(observer.y_names)), np.nan)
    if len(u) > SETTLED_FROM:
        inputs, start = _held(observer, u)[SETTLED_FROM - 1 : -1], latent[[SETTLED_FROM - 1]]
        ends = np.array([0, len(inputs)])
        found[SETTLED_FROM:] = observer._predictions.run(inputs[:, :0], inputs, ends, start)
    return found


def columns(
    observer: Any, latents: Sequence[Array], inputs: Sequence[Array], ahead: int = 1
) -> dict[str, Array]:
    """Return both for each output, by a column's name, with the runs laid end to end."""
    runs = list(zip(latents, inputs, strict=True))
    tables = {
        "predicted": np.concatenate([predicted(observer, *run, ahead) for run in runs]),
        "simulated": np.concatenate([simulated(observer, *run) for run in runs]),
    }
    return {
        f"{name}_{kind}": table[:, j]
        for j, name in enumerate(observer.y_names)
        for kind, table in tables.items()
    }
