"""A few short runs of a plant, which show where it goes and how large its signals are."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import wrap
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.plants import noise
from nlox_ctrl.plants.integration import Fallbacks, algebraic_hint, flows, quietly
from nlox_ctrl.plants.model import PlantModel
from nlox_ctrl.plants.signals import MixedSteps
from nlox_ctrl.plants.variables import Limits

_SURVEY_RUNS, _SURVEY_SAMPLES = 8, 128
# A run that grows this much in its second half is running away, and says nothing typical.
_RUNAWAY = 30.0


@dataclass(frozen=True, eq=False)
class Survey:
    """Transitions that a plant makes under its default inputs, one a column."""

    x: Array
    u: Array
    p: Array
    x_next: Array
    periods: Array

    @property
    def sizes(self) -> Array:
        """Each state's typical range; an angle's is its period."""
        sizes = typical_sizes(np.hstack([self.x, self.x_next]))
        return np.where(self.periods > 0, self.periods, sizes)


def typical_sizes(columns: Array, least: float = 1e-3) -> Array:
    """Return each row's range, but at least `least` times its magnitude; 1 for a row of zeros."""
    sizes = np.fmax(np.ptp(columns, axis=1), least * np.abs(columns).max(axis=1))
    return np.where(sizes > 0, sizes, 1.0)


def survey(plant: PlantModel) -> Survey:
    """Return a few short runs of the plant, each cut where it runs away. They are repeatable."""
    return plant._stored_survey or _simulated(plant)


@functools.lru_cache(maxsize=16)
def _simulated(plant: PlantModel) -> Survey:
    rng, advance = np.random.default_rng(0), Fallbacks(flows(plant), buffered=True)
    with quietly():
        rows = [row for _ in range(_SURVEY_RUNS) for row in _short_run(plant, advance, rng)]
    if not rows:
        raise NloxError(
            f"{plant.name!r} cannot be integrated for even one sample from its initial states. "
            f"Check the equations, the initial states and the input bounds.{algebraic_hint(plant)}"
        )
    x, u, p, x_next = (np.array(column).T for column in zip(*rows, strict=True))
    return Survey(x, u, p, x_next, Limits.of(plant.states).periods)


def _short_run(plant: PlantModel, advance: Fallbacks, rng: np.random.Generator) -> list[tuple]:
    x, p, rows = plant.draw_initial_state(rng), plant.draw_parameters(rng), []
    inputs = [MixedSteps(30)(rng, _SURVEY_SAMPLES, entry.bounds) for entry in plant.inputs]
    limits = Limits.of(plant.states)
    noisy = [(i, state) for i, state in enumerate(plant.states) if state.noise]
    for u in np.reshape(inputs, (len(inputs), _SURVEY_SAMPLES)).T:
        following = advance(x, u, p)
        if following is None or not np.isfinite(following).all():
            break
        rows.append((x, u, p, following[0]))
        x = following[0].copy()
        for i, state in noisy:
            x[i] += noise.draw(state.noise, rng, x[i : i + 1], state.name)[0]
            x[i] = np.clip(x[i], limits.lower[i], limits.upper[i])
        x = wrap(x, limits.periods, limits.starts)
    peaks = np.maximum.accumulate([np.abs(row[-1]).max() for row in rows])
    count = len(rows)
    while count > 4 and peaks[count - 1] > _RUNAWAY * peaks[count // 2]:
        count //= 2
    return rows[:count]
