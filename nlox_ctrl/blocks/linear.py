"""The linear observer: a ridge read-out of any rotating filters, and of first-order ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.blocks.bounds import BOXES, Proof, norm
from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.blocks.sample import Sample
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.recorder import Recorder, Value


def filter_bank(ops: Recorder, sample: Sample, rates: Array) -> Value:
    """Return each signal filtered at each rate, as [rate][signal].

    The filters start at rest on the first measurement, and one step later on the first input.
    """
    signals = _signals(ops, sample)
    rate = np.repeat(rates, signals.width)
    bank = ops.filters(len(rate))
    is_input = np.tile(np.arange(signals.width) >= sample.y.width, len(rates)).astype(float)
    starting = sample.first + ops.previous(sample.first) * is_input
    return bank(starting * (1 - rate) + rate, ops.concat([signals] * len(rates)))


def _signals(ops: Any, sample: Sample) -> Any:
    return ops.concat([sample.y, sample.u, sample.delayed])


@dataclass(frozen=True, eq=False)
class Linear:
    """The rates of the first-order filters, and the read-out."""

    rates: Array
    readout: Dense

    def validate(self) -> None:
        if not ((self.rates > 0) & (self.rates <= 1)).all():
            raise ValueError("a filter's rate is not between 0 and 1")

    def estimate(self, ops: Recorder, sample: Sample) -> Value:
        return self.readout(ops.concat([sample.rotating, filter_bank(ops, sample, self.rates)]))

    def bounds(self, weight: Array, rotating: int = 0) -> LinearBounds:
        return LinearBounds(self, weight, rotating)


class LinearBounds:
    name, flags = "linear", 1

    def __init__(self, linear: Linear, weight: Array, rotating: int) -> None:
        self.size = len(linear.readout.weight) - rotating
        self._linear, self._weight = linear, weight

    def prove(self, sample: Any) -> Proof:
        rates = self._linear.rates
        return Proof(
            float(1 - rates.min()), BOXES.concat([_signals(BOXES, sample)] * len(rates)).radius
        )

    def decode(self, features: Array, z: Array) -> Array:
        read = np.hstack([features, z])[:, -len(self._linear.readout.weight) :]
        return self._linear.readout(read) * self._weight

    def lipschitz(self) -> float:
        return norm(self._linear.readout.weight * self._weight)
