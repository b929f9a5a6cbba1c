"""What every estimator's equations are, and how they become one step on a tape.

A block records its equations and returns an `Estimate`. It may record another block first, and
change what that gives: `LabFeedback(Monitored(ekf, monitor))`. `record` then adds what all
steps share: the band's edges, the status, the checksum, and the restart of a damaged state.
"""

from __future__ import annotations

import dataclasses
import functools
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.signals import ROUTINE, Signals, Status
from nlox_ctrl.tape.recorder import Recorder, Tape, Value

DEFAULT_LEVEL = 0.9
# A checksum is an odd multiple of this, below 1. float32 holds it, and damage seldom gives one.
_CHECKSUM_UNIT = 2.0**-21
# From a level to how far the band reaches below and above the estimate. It claims no memory.
Margins = Callable[[float], tuple[Value, Value]]


class Flag(NamedTuple):
    """A status bit, as 0 or 1 for each of the signals [y; u; x] from `start` on.

    With no `start`, the bit belongs to no single signal.
    """

    bit: Status
    raised: Value
    start: int | None = None


class Innovation(NamedTuple):
    """Each reading's prediction, and the deviation that the block expects from it, or 0.

    The `weight`, from 0 to 1, says how far the prediction error counts as evidence of a fault.
    """

    predicted: Value
    deviation: Value
    weight: Value


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a block finds in one step. `margins` is None if it has no bands.

    Attributes:
        regressors: Standardised signals with no gaps, on which its error may depend.
        first: 1 at a cold start, else 0.
    """

    x_hat: Value
    margins: Margins | None
    flags: tuple[Flag, ...]
    regressors: Value
    first: Value
    innovation: Innovation | None = None

    def half_width(self, ops: Recorder, level: float) -> Value:
        """Return the larger of the two margins."""
        assert self.margins is not None
        below, above = self.margins(level)
        return below if below is above else ops.maximum(below, above)


class Block(Protocol):
    """The equations of an estimator."""

    @property
    def signals(self) -> Signals: ...

    @property
    def identity(self) -> tuple[Any, ...]:
        """Arrays, or dataclasses of them, that give its state a meaning."""

    def trace(self, ops: Recorder) -> Estimate:
        """Record one step on `ops.y` and `ops.u_prev`."""


def recorder(signals: Signals) -> Recorder:
    return Recorder(len(signals.y.names), len(signals.u.names))


def record(block: Block, level: float) -> Tape:
    """Return the step: x_hat, next_state, lower and upper (if any), status and by_signal.

    Its state ends with the block's checksum and each signal's status. The step reads neither.
    """
    ops = recorder(block.signals)
    return ops.finish_restarting(**assessed(ops, block, block.trace(ops), level))


def assessed(ops: Recorder, block: Block, found: Estimate, level: float) -> dict[str, Value]:
    """Return the outputs of `record`, and claim the end of the state."""
    x, count = block.signals.x, len(block.signals.names)
    outputs = {"x_hat": found.x_hat}
    if found.margins is not None:
        below, above = found.margins(level)
        outputs["lower"] = x.bounded(ops, found.x_hat - below)
        outputs["upper"] = x.bounded(ops, found.x_hat + above)
    outputs["status"] = status(ops, [*found.flags, Flag(Status.RESTARTED, ops.restarted)])
    ops.store(ops.memory(1), ops.widen(checksum(block), 1))
    outputs["by_signal"] = ops.store(ops.memory(count), by_signal(ops, found.flags, count))
    return outputs


def symmetric(half_width: Callable[[float], Value]) -> Margins:
    """Return the margins of a symmetric band. Each level is recorded only once."""
    return functools.cache(lambda level: (half := half_width(level), half))


def normal_quantile(level: float) -> float:
    """Return the half-width, in deviations, of a normal band that holds a share `level`."""
    return NormalDist().inv_cdf((1 + level) / 2)


def at_level(level: float, levels: Array, factors: Array) -> Array:
    """Interpolate a table whose last axis goes with `levels`."""
    return np.apply_along_axis(lambda row: np.interp(level, levels, row), -1, factors)


def check_level(level: float) -> None:
    if not (isinstance(level, float) and 0.5 <= level <= 0.99):
        raise NloxError(f"level must be a number from 0.5 to 0.99; got {level!r}.")


def status(ops: Recorder, flags: Sequence[Flag]) -> Value:
    """Return the sum of the bits that are raised."""
    bits = list(dict.fromkeys(flag.bit for flag in flags))
    owners = np.repeat([bits.index(f.bit) for f in flags], [f.raised.width for f in flags])
    counts = ops.concat([flag.raised for flag in flags]) @ np.eye(len(bits))[owners]
    return ops.minimum(counts, 1.0) @ np.array([[float(bit)] for bit in bits])


def alarmed(ops: Recorder, flags: Iterable[Flag], routine: Status = ROUTINE) -> Value:
    """1 if any bit is raised that is not routine."""
    return ops.any(ops.concat([f.raised for f in flags if f.bit not in routine]))


def raised(ops: Recorder, flags: Iterable[Flag], bits: Status, count: int) -> Value:
    """1 for each of the first `count` signals that raises one of these bits."""
    rows = [
        padded(ops, flag.raised, count, flag.start)
        for flag in flags
        if flag.bit in bits and flag.start is not None
    ]
    return functools.reduce(ops.maximum, rows) if rows else ops.widen(0.0, count)


def by_signal(ops: Recorder, flags: Sequence[Flag], count: int) -> Value:
    """Return the status of each of the `count` signals."""
    own = [flag for flag in flags if flag.start is not None and flag.raised.width]
    stretches: dict[tuple[int, int], Value] = {}
    for bit in dict.fromkeys(flag.bit for flag in own):
        (_, values, start), *others = (flag for flag in own if flag.bit == bit)
        if others:
            values, start = raised(ops, own, bit, count), 0
        key, term = (start or 0, values.width), values * float(bit)
        stretches[key] = stretches[key] + term if key in stretches else term
    rows = [padded(ops, values, count, start) for (start, _), values in stretches.items()]
    return sum(rows[1:], rows[0])


def padded(ops: Recorder, values: Value, width: int, start: int = 0) -> Value:
    """Return `width` zeros, with `values` in their place from `start` on."""
    after = width - start - values.width
    return ops.concat([ops.widen(0.0, start), values, ops.widen(0.0, after)])


def _arrays(value: Any) -> Iterator[bytes]:
    """Yield the bytes of each array below `value`."""
    if isinstance(value, np.ndarray):
        yield value.astype("<f8").tobytes()
    elif isinstance(value, tuple):
        for entry in value:
            yield from _arrays(entry)
    elif dataclasses.is_dataclass(value):
        yield from _arrays(tuple(getattr(value, f.name) for f in dataclasses.fields(value)))


def checksum(block: Block) -> float:
    """Return the state entry that tells this block's states from others of the same size."""
    return (zlib.crc32(b"".join(_arrays(block.identity))) | 1) * _CHECKSUM_UNIT % 1


def is_foreign(entries: Array, own: float) -> bool:
    """Tell whether any of these entries is another block's checksum. A damaged one is not."""
    found = entries[(entries > 0) & (entries < 1)]
    return bool((found[found / _CHECKSUM_UNIT % 2 == 1] != own).any())
