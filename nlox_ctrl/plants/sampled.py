"""A plant as one discrete step and one measurement, whatever it holds. Filters are built on it."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.discretisation import discretise, partial_sample
from nlox_ctrl.plants.noise import deviations
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.rewriting import kind_of
from nlox_ctrl.plants.roots import with_finite_jacobian
from nlox_ctrl.plants.signals import MixedSteps
from nlox_ctrl.plants.survey import survey, typical_sizes
from nlox_ctrl.plants.variables import Limits

_FORGETS = 20


@dataclass(frozen=True, eq=False)
class SampledModel:
    """A plant in terms of its extended state `s`: its own states, then what `Delays` lays out.

    Attributes:
        step: (s, u, w, p) -> the next s, where `w` is the unrecorded disturbance of the inputs.
            It neither wraps angles nor clips to the bounds.
        measure: (s, p) -> the readings, with no noise or rounding.
        lower: With `upper`, the bounds of s.
        periods: Of s, or 0 for none. An angle is reported from its entry in `starts`.
        sizes: With `output_sizes`, typical ranges.
        state_noise: With `input_noise` and `output_noise`, standard deviations in one sample.
    """

    plant: Plant
    names: tuple[str, ...]
    step: ca.Function
    measure: ca.Function
    lower: Array
    upper: Array
    periods: Array
    starts: Array
    sizes: Array
    state_noise: Array
    input_noise: Array
    output_noise: Array
    output_periods: Array
    output_sizes: Array

    @property
    def size(self) -> int:
        return len(self.names)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw first extended states, a row each. The inputs before the start are unknown."""
        plant, sources = self.plant, Delays.of(self.plant).sources()
        x = np.array([plant.draw_initial_state(rng) for _ in range(count)])
        if not sources:
            return x
        depth = max(age for _, _, age in sources) + 1
        drawn = [[MixedSteps()(rng, depth, u.bounds) for u in plant.inputs] for _ in range(count)]
        past = np.reshape(drawn, (count, len(plant.inputs), depth))
        y = plant.output.map(count)(x.T, past[:, :, 1].T, plant.nominal_parameters).full()
        # A reading that is on its way lies further from the present one the older it is.
        drift = (np.roll(y, 1, axis=1) - y) / _FORGETS
        further = [
            past[:, i, age] if kind == "u" else y[i] + min(age, _FORGETS) * drift[i]
            for kind, i, age in sources
        ]
        return np.column_stack([x, *further])


@functools.lru_cache(maxsize=16)
def sampled(plant: Plant, tolerance: float = 1e-5) -> SampledModel:
    """Return the plant in closed form, exact to `tolerance` of each state's range in a sample."""
    delays, seen, limits = Delays.of(plant), survey(plant), Limits.of(plant.states)
    output = with_finite_jacobian(plant)[1]
    kind = kind_of(discretise(plant, tolerance), output)
    count = seen.x.shape[1]
    y = np.nan_to_num(output.map(count)(seen.x, seen.u, seen.p).full().reshape(-1, count))
    output_periods = np.array([entry.period or 0.0 for entry in plant.outputs])
    output_sizes = np.where(output_periods > 0, output_periods, typical_sizes(y))
    sensors = deviations([entry.noise for entry in plant.outputs], y.T, plant.y_names)
    rounding = np.array([entry.resolution for entry in plant.outputs]) / np.sqrt(12)

    sources = delays.sources()
    signals: dict[str, Any] = {"u": plant.inputs, "y": plant.outputs}
    ranges = {"u": typical_sizes(seen.u), "y": output_sizes}
    periods = np.array([signals[group][i].period or 0.0 for group, i, _ in sources])
    free = np.full(len(sources), np.inf)
    gained = deviations([state.noise for state in plant.states], seen.x_next.T, plant.x_names)
    return SampledModel(
        plant,
        plant.x_names + tuple(f"{signals[group][i].name}[-{age}]" for group, i, age in sources),
        step=delays.step(functools.partial(partial_sample, plant, tolerance), output, kind),
        measure=delays.measure(output, kind),
        lower=np.r_[limits.lower, -free],
        upper=np.r_[limits.upper, free],
        periods=np.r_[limits.periods, periods],
        starts=np.r_[limits.starts, -periods / 2],
        sizes=np.r_[seen.sizes, [ranges[group][i] for group, i, _ in sources]],
        state_noise=np.r_[gained, np.zeros(len(sources))],
        input_noise=deviations([u.disturbance for u in plant.inputs], seen.u.T, plant.u_names),
        output_noise=np.hypot(sensors, rounding),
        output_periods=output_periods,
        output_sizes=output_sizes,
    )
