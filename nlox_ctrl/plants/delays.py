"""Dead time, and inputs that the sensors read, as further entries of the state.

The extended state holds the plant's states; the past values of each delayed input; the inputs
that act at this moment, if an output reads them; and the readings that are still on their way.
Each delay line starts with its newest value.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.plants.model import PlantModel

MAX_DELAY_SAMPLES = 2000
# A delay is a whole number of samples if it is one to this many decimals.
_DECIMALS = 6


class Lag(NamedTuple):
    """A dead time, in whole samples and a fraction of one."""

    whole: int
    fraction: float

    @classmethod
    def of(cls, samples: float) -> Lag:
        whole = math.floor(round(samples, _DECIMALS))
        return cls(whole, samples - whole if round(samples - whole, _DECIMALS) else 0.0)

    @property
    def length(self) -> int:
        """The number of past values in its delay line."""
        return self.whole + (self.fraction > 0)


def segments(cuts: Iterable[float]) -> list[tuple[float, float]]:
    """Return the parts (start, end) of [0, 1] between `cuts`. Cuts that nearly meet are one."""
    inner = {round(cut, _DECIMALS): cut for cut in cuts}
    edges = sorted(cut for rounded, cut in inner.items() if 0 < rounded < 1)
    return list(itertools.pairwise([0.0, *edges, 1.0]))


@dataclass(frozen=True)
class Delays:
    """The layout of a plant's extended state. `read` lists the inputs that an output reads.

    A delay that varies is taken at the middle of its range.
    """

    states: int
    inputs: tuple[Lag, ...]
    read: tuple[int, ...]
    outputs: tuple[Lag, ...]

    @classmethod
    def of(cls, plant: PlantModel) -> Delays:
        signals = plant.inputs + plant.outputs
        samples = [float(np.mean(entry.delay)) / plant.dt for entry in signals]
        total = sum(samples)
        if total > MAX_DELAY_SAMPLES:
            raise NloxError(
                f"The delays add up to {total:,.0f} samples; the limit is {MAX_DELAY_SAMPLES:,}. "
                "Give them in the model's unit of time, or use a longer dt."
            )
        for entry in signals if plant.discrete else ():
            for end in np.ravel(entry.delay) / plant.dt:
                if Lag.of(end).fraction:
                    raise NloxError(
                        f"The delay of {entry.name!r} is {end:g} samples, but a discrete plant has "
                        f"no state between samples. Use a multiple of {plant.dt:g}."
                    )
        lags = tuple(Lag.of(round(late) if plant.discrete else late) for late in samples)
        read = plant.output.jac_sparsity(0, 1).get_col() if plant.feedthrough else []
        count = len(plant.inputs)
        return cls(len(plant.states), lags[:count], tuple(sorted(set(read))), lags[count:])

    @property
    def lengths(self) -> list[int]:
        """The size of each part of the extended state."""
        inputs, outputs = ([lag.length for lag in lags] for lags in (self.inputs, self.outputs))
        return [self.states, *inputs, len(self.read), *outputs]

    @property
    def size(self) -> int:
        return sum(self.lengths)

    def sources(self) -> list[tuple[str, int, int]]:
        """For each further entry: "u" or "y", the signal's index, and its age in samples."""
        inputs, outputs = (
            [(kind, i, age + 1) for i, lag in enumerate(lags) for age in range(lag.length)]
            for kind, lags in (("u", self.inputs), ("y", self.outputs))
        )
        return [*inputs, *(("u", i, self.inputs[i].whole + 1) for i in self.read), *outputs]

    def at_rest(self, output: ca.Function) -> ca.Function:
        """Return (x, u, p) -> the extended state of a plant that has long been at `x` under `u`."""
        x, u, p = (ca.MX.sym("v", output.numel_in(i)) for i in range(3))
        signals = {"u": u, "y": output(x, u, p)}
        further = [signals[kind][index] for kind, index, _ in self.sources()]
        return ca.Function("at_rest", [x, u, p], [ca.vertcat(x, *further)])

    def measure(self, output: ca.Function, kind: Any) -> ca.Function:
        """Return (s, p) -> the noise-free readings at the extended state `s`."""
        s, p = kind.sym("s", self.size), kind.sym("p", output.numel_in(2))
        x, _, acting, lines = self._split(s, kind)
        y = output(x, acting, p)
        if any(line.numel() for line in lines):
            y = ca.vertcat(*(line[-1] if line.numel() else y[i] for i, line in enumerate(lines)))
        return ca.Function("measure", [s, p], [ca.densify(y)], ["s", "p"], ["y"])

    def step(
        self, method: Callable[[float], ca.Function], output: ca.Function, kind: Any
    ) -> ca.Function:
        """Return (s, u, w, p) -> the next extended state. `w` is added to the delayed input.

        `method(share)` advances the plant by that share of a sample. The sample is cut where a
        delayed input changes, and where a delayed sensor takes its value.
        """
        sizes = (self.size, len(self.inputs), len(self.inputs), output.numel_in(2))
        s, u, w, p = (kind.sym(name, size) for name, size in zip("suwp", sizes, strict=True))
        x, lines, acting, readings = self._split(s, kind)
        pasts = [ca.vertcat(u[i], line) for i, line in enumerate(lines)]
        taken = [(1 - lag.fraction) % 1 for lag in self.outputs]
        visited, advance = {0.0: (x, acting)}, functools.cache(method)
        for start, end in segments([*(lag.fraction for lag in self.inputs), *taken]):
            acting = u + w
            if any(lag.length for lag in self.inputs):
                ages = [lag.whole + ((start + end) / 2 < lag.fraction) for lag in self.inputs]
                acting = ca.vertcat(*(past[age] for past, age in zip(pasts, ages, strict=True))) + w
            x = advance(end - start)(x, acting, p)
            visited[end] = (x, acting)
        parts = [x, *(past[:-1, 0] for past in pasts), *(acting[i] for i in self.read)]
        for i, line in enumerate(readings):
            if line.numel():
                moment = min(visited, key=lambda share: abs(share - taken[i]))
                parts.append(ca.vertcat(output(*visited[moment], p)[i], line)[:-1, 0])
        following = ca.densify(ca.vertcat(*parts))
        return ca.Function("step", [s, u, w, p], [following], [*"suwp"], ["s_next"])

    def _split(self, s: Any, kind: Any) -> tuple[Any, list[Any], Any, list[Any]]:
        x, *parts = ca.vertsplit(s, [0, *itertools.accumulate(self.lengths)])
        count = len(self.inputs)
        acting = kind.zeros(count)
        for place, index in enumerate(self.read):
            acting[index] = parts[count][place]
        return x, parts[:count], acting, parts[count + 1 :]
