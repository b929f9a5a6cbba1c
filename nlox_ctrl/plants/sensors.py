"""What sensors make of the true outputs: noise, rounding, wrapping, and samples with no reading."""

from __future__ import annotations

import numpy as np

from nlox_ctrl.circle import wrap
from nlox_ctrl.plants.noise import from_functions
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.survey import survey
from nlox_ctrl.shapes import Array


class Sensors:
    """A plant's sensors."""

    def __init__(self, plant: Plant) -> None:
        self._outputs, self._names = plant.outputs, plant.y_names
        self.noises = [entry.noise for entry in plant.outputs]
        self.periods = np.array([entry.period or 0.0 for entry in plant.outputs])
        self.starts = _starts(plant, self.periods)

    def read(self, rng: np.random.Generator, clean: Array, gaussian: Array, first: int) -> Array:
        """Return the readings of `clean` (samples, outputs), whose first row is sample `first`."""
        y = clean + gaussian
        if any(map(callable, self.noises)):
            y += from_functions(self.noises, rng, clean, self._names)
        for column, entry in enumerate(self._outputs):
            if entry.period:
                y[:, column] = wrap(y[:, column], entry.period, self.starts[column])
            if entry.resolution:
                y[:, column] = np.round(y[:, column] / entry.resolution) * entry.resolution
                if entry.period:
                    y[:, column] = wrap(y[:, column], entry.period, self.starts[column])
            if entry.every > 1:
                y[(first + np.arange(len(y))) % entry.every > 0, column] = np.nan
        return y


def _starts(plant: Plant, periods: Array) -> Array:
    """Return where each angle's readings start: as its state's, or else at 0 or half a turn below.

    It is half a turn below if the sensor's equation can be negative.
    """
    starts = np.zeros(len(periods))
    for column in np.flatnonzero(periods).tolist():
        if plant.y_names[column] in plant.x_names:
            starts[column] = plant.bounds[plant.y_names[column]][0]
        else:
            seen = survey(plant)
            values = plant._reference[1](seen.x, seen.u, seen.p).full()[column]
            starts[column] = -periods[column] / 2 if (values < 0).any() else 0.0
    return starts
