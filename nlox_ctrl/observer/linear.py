"""The linear observer: a ridge read-out of a fixed bank of first-order filters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nlox_ctrl.observer.network import Dense, advance
from nlox_ctrl.observer.sample import Sample
from nlox_ctrl.shapes import Array
from nlox_ctrl.tape.recorder import Recorder, Value


def filter_bank(ops: Recorder, sample: Sample, rates: Array) -> Value:
    """Return each signal filtered at each rate, as [rate][signal].

    The filters start at rest on the first measurement, and one step later on the first input.
    """
    signals = ops.concat([sample.y, sample.u])
    rate = np.repeat(rates, signals.width)
    z = ops.memory(len(rate))
    drive = ops.concat([signals] * len(rates))
    second = ops.memory(1)
    ops.store(second, sample.first)
    is_input = np.tile(np.arange(signals.width) >= sample.y.width, len(rates)).astype(float)
    starting = sample.first + second * is_input
    return ops.store(z, advance(z, starting * (1 - rate) + rate, drive))


@dataclass(frozen=True, eq=False)
class Linear:
    """Filter rates and their read-out."""

    rates: Array
    readout: Dense

    def estimate(self, ops: Recorder, sample: Sample) -> Value:
        return self.readout(filter_bank(ops, sample, self.rates))
