"""Input signals for simulation. Any function of (rng, samples, bounds) can serve as one."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, positive, whole
from nlox_ctrl.plants.variables import Interval

InputSignal = Callable[[np.random.Generator, int, Interval], Array]


@dataclass(frozen=True)
class MixedSteps:
    """The default: steps, ramps and small moves over the whole range, as a controller makes them.

    Hold times are spread evenly on a log scale, from one sample to `longest_hold`.

    Examples:
        >>> slow = nc.simulate(plant, runs=2, inputs=nc.MixedSteps(longest_hold=300))
    """

    longest_hold: int = 100

    def __post_init__(self) -> None:
        whole("longest_hold", self.longest_hold)

    def __call__(self, rng: np.random.Generator, samples: int, bounds: Interval) -> Array:
        values, level, start = np.empty(samples), rng.uniform(), 0
        while start < samples:
            hold = int((self.longest_hold + 1) ** rng.uniform())
            # Jumps overshoot the range so that some time is spent saturated at each limit.
            target = rng.uniform(-0.1, 1.1) if rng.uniform() < 0.7 else rng.normal(level, 0.1)
            target = min(max(target, 0.0), 1.0)
            origin = level if rng.uniform() < 0.25 else target
            values[start : start + hold] = np.linspace(origin, target, hold)[: samples - start]
            level, start = target, start + hold
        return np.clip(bounds[0] + (bounds[1] - bounds[0]) * values, *bounds)


@dataclass(frozen=True)
class NormalSteps:
    """Normal draws, each held for `hold` samples. They are not clipped to the input's bounds.

    Examples:
        >>> fed = nc.simulate(plant, runs=2, inputs=nc.NormalSteps(0.4, 0.05, hold=20))
    """

    mean: float
    std: float
    hold: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.mean, numbers.Real) or not math.isfinite(self.mean):
            raise NloxError(f"mean must be a finite number; got {self.mean!r}.")
        positive("std", self.std, or_zero=True)
        whole("hold", self.hold)

    def __call__(self, rng: np.random.Generator, samples: int, bounds: Interval) -> Array:
        return np.repeat(self._draw(rng, -(-samples // self.hold)), self.hold)[:samples]

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.normal(self.mean, self.std, count)


@dataclass(frozen=True)
class LogNormalSteps(NormalSteps):
    """Log-normal draws whose own mean and standard deviation (not their log's) are given.

    Examples:
        >>> fed = nc.simulate(plant, runs=2, inputs=nc.LogNormalSteps(0.4, 0.1, hold=20))
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("mean", self.mean)

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        variance = math.log1p((self.std / self.mean) ** 2)
        return rng.lognormal(math.log(self.mean) - variance / 2, math.sqrt(variance), count)
