"""The operations with a memory that an observer's parts are written in.

`StepOps` records them for one sample. PyTorch has the same ones for whole runs, in
training/engines/series.py, so a part that uses no others is written once for both.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.recorder import Operand, Recorder, Value

# Standardised signals are clipped below a thousand, so no sound memory of them comes near this.
_HUGE = 1e5


def advance(z: Any, rate: Any, drive: Any) -> Any:
    """One step of first-order filters."""
    return z + rate * (drive - z)


class StepOps(Recorder):
    """Every memory is zero before a cold start. An entry that reaches its limit is damaged."""

    def __init__(self, y_size: int, u_size: int) -> None:
        super().__init__(y_size, u_size)
        self.limits = np.empty(0)

    def memory(self, width: int, limit: Array | float = _HUGE) -> Value:
        self.limits = np.concatenate([self.limits, np.full(width, limit)])
        return super().memory(width)

    def filters(self, size: int) -> Callable[[Operand, Value], Value]:
        """Claim first-order filters. Return the function that gives z from a rate and a drive."""
        z = self.memory(size)
        return lambda rate, drive: self.store(z, advance(z, rate, drive))

    def recur(self, size: int, step: Callable[..., Value], *signals: Value) -> Value:
        """Return z = step(previous z, *signals)."""
        z = self.memory(size)
        return self.store(z, step(z, *signals))

    def previous(self, value: Value) -> Value:
        """Return the value of one sample ago."""
        cell = self.memory(value.width)
        self.store(cell, value)
        return cell

    def delayed(self, signal: Value, lag: int, starting: Value) -> Value:
        """Return one signal `lag` samples ago. While `starting`, its past is taken to be as now."""
        cell = self.memory(lag)
        line = self.select(starting, signal, cell)
        self.store(cell, self.concat([signal, line[:-1]]))
        return line[-1:]

    def column(self, values: Value, index: int) -> Value:
        return values[index : index + 1]
