"""The operations with a memory that an observer's parts are written in.

`StepOps` records them for one sample. PyTorch has the same ones for whole runs, in
training/engines/series.py, so a part that uses no others is written once for both.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from nlox_ctrl.tape.recorder import Operand, Recorder, Value


def advance(z: Any, rate: Any, drive: Any) -> Any:
    """One step of first-order filters."""
    return z + rate * (drive - z)


class StepOps(Recorder):
    """Every memory is zero before a cold start."""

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
