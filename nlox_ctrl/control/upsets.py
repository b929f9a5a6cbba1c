"""A task's disturbances, coming and going unrecorded in simulated runs."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.errors import NloxError, unknown_name
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.process import Upsets
from nlox_ctrl.shapes import Array

_HOLD_SAMPLES = (20, 150)


def occasional_upsets(plant: Plant, levels: Mapping[str, ArrayLike]) -> Upsets:
    """Return steps of up to `levels`, to add to the plant's inputs and parameters."""
    if not isinstance(plant, Plant):
        raise NloxError(f"simulate needs an nc.Plant; got {type(plant).__name__}.")
    signals = [partial(_occasional_steps, np.atleast_1d(sizes)) for sizes in levels.values()]
    return Upsets(signals, placement(plant, list(levels)))


def placement(plant: Plant, names: list[str]) -> Array:
    """Return the matrix that adds the disturbances `names` to the inputs and the parameters."""
    known = plant.u_names + plant.p_names
    for name in names:
        if name not in known:
            raise unknown_name("input or parameter to disturb", name, known)
    return np.eye(len(known))[:, [known.index(name) for name in names]]


def _occasional_steps(sizes: Array, rng: np.random.Generator, samples: int) -> Array:
    count = samples // _HOLD_SAMPLES[0] + 1
    levels = rng.uniform(min(*sizes, 0.0), max(*sizes, 0.0), count) * rng.integers(2, size=count)
    levels[0] *= sizes[0] != 0
    return np.repeat(levels, rng.integers(*_HOLD_SAMPLES, count))[:samples]
