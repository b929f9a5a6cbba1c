"""The operations of tape/recorder.py in PyTorch, on whole runs at once."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from nlox_ctrl.core.errors import NloxError


def check_device(device: str) -> None:
    try:
        torch.ones(1, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise NloxError(
            f"PyTorch cannot use the device {device!r}: {str(error).splitlines()[0][:200]}. "
            "Use device='cpu', or one that your PyTorch build supports, such as 'cuda'."
        ) from None


@contextmanager
def one_thread() -> Iterator[None]:
    """Products this small run slower on several threads, which would also change their rounding."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _apply(function: Callable[..., torch.Tensor], *operands: Any) -> Series:
    """Apply a function of tensors to series, tensors, arrays and numbers."""
    like = next(operand.tensor for operand in operands if isinstance(operand, Series))

    def lifted(operand: Any) -> Any:
        if isinstance(operand, np.ndarray):
            return like.new_tensor(np.ascontiguousarray(operand))
        return operand.tensor if isinstance(operand, Series) else operand

    return Series(function(*map(lifted, operands)))


def _method(function: Callable[..., torch.Tensor], reflected: bool = False) -> Any:
    return lambda self, other: _apply(function, *((other, self) if reflected else (self, other)))


class Series:
    """A tensor (runs, samples, channels) that acts as one row of a tape does."""

    # Makes `array + series` come here instead of looping in numpy.
    __array_ufunc__ = None

    def __init__(self, tensor: torch.Tensor) -> None:
        self.tensor = tensor

    @property
    def width(self) -> int:
        return int(self.tensor.shape[-1])

    def __getitem__(self, columns: slice) -> Series:
        return Series(self.tensor[..., columns])

    __add__ = __radd__ = _method(operator.add)
    __mul__ = __rmul__ = _method(operator.mul)
    __sub__, __rsub__ = _method(operator.sub), _method(operator.sub, reflected=True)
    __truediv__, __matmul__ = _method(operator.truediv), _method(operator.matmul)
    __rtruediv__ = _method(operator.truediv, reflected=True)


def _function(function: Callable[..., torch.Tensor]) -> Any:
    return staticmethod(functools.partial(_apply, function))


class SeriesOps:
    """Each memory starts at zero, or at the next of `carried`. `ends` gathers where they end."""

    tanh, sigmoid, floor = map(_function, (torch.tanh, torch.sigmoid, torch.floor))
    sin, cos, atan2, sqrt = map(_function, (torch.sin, torch.cos, torch.atan2, torch.sqrt))
    clip = _function(torch.clamp)
    minimum, maximum = map(_function, (torch.clamp_max, torch.clamp_min))
    less = _function(lambda a, b: (a < b).to(torch.result_type(a, b)))
    select = _function(lambda condition, a, b: torch.where(condition != 0, a, b))

    def __init__(self, carried: Sequence[torch.Tensor] = ()) -> None:
        self._carried = iter(carried)
        self.ends: list[torch.Tensor] = []

    def concat(self, parts: Sequence[Series]) -> Series:
        return Series(torch.cat([part.tensor for part in parts], dim=-1))

    def column(self, values: Series, index: int) -> Series:
        return values[index : index + 1]

    def filters(self, size: int, angles: Any = ()) -> Callable[[Any, Series], Series]:
        n = len(angles)
        partner = np.r_[n : 2 * n, :n, 2 * n : size]

        def times(step: list[torch.Tensor], z: torch.Tensor) -> torch.Tensor:
            """A step is its weights on each entry itself, and on that entry's partner."""
            return step[0] * z + step[1] * z[..., partner] if n else step[0] * z

        def scan(rate: Any, drive: Series) -> Series:
            added, span = (drive * rate).tensor, 1
            kept = (Series(torch.ones_like(added)) - rate).tensor
            turn = torch.as_tensor(angles).to(added)
            turn = torch.cat([-turn, turn, added.new_zeros(size - 2 * n)])
            step = [kept * turn.cos(), kept * turn.sin()] if n else [kept]
            # z[k] = step z[k - span] + added. Doubling the span takes log2(samples) rounds.
            while span < added.shape[1]:
                added = added + times(step, _shifted(added, span, 0.0))
                earlier = [_shifted(part, span, 1.0 - i) for i, part in enumerate(step)]
                both = [step[0] * part for part in earlier]
                for k in range(2 if n else 0):
                    both[k] = both[k] + step[1] * earlier[1 - k][..., partner]
                # Subnormal numbers are very slow.
                step = [part.hardshrink(1e-15) for part in both] if span > 4 else both
                span *= 2
            return self._finish(added + times(step, self._start(added, size)[:, None]))

        return scan

    def recur(self, size: int, step: Callable[..., Series], *signals: Series) -> Series:
        path = [self._start(signals[0].tensor, size)]
        for now in zip(*(signal.tensor.unbind(1) for signal in signals), strict=True):
            path.append(step(Series(path[-1]), *map(Series, now)).tensor)
        return self._finish(torch.stack(path[1:], dim=1))

    def previous(self, value: Series) -> Series:
        return Series(_shifted(value.tensor, 1, 0.0))

    def delayed(self, signal: Series, lag: int, starting: Series) -> Series:
        now = torch.arange(signal.tensor.shape[1], device=signal.tensor.device)[:, None]
        started = (now * (starting.tensor != 0)).cummax(dim=1).values
        return Series(signal.tensor.gather(1, torch.maximum(now - lag, started)))

    def _start(self, like: torch.Tensor, size: int) -> torch.Tensor:
        return next(self._carried, like.new_zeros(len(like), size))

    def _finish(self, z: torch.Tensor) -> Series:
        self.ends.append(z[:, -1].detach())
        return Series(z)


def _shifted(values: torch.Tensor, samples: int, filler: float) -> torch.Tensor:
    return torch.nn.functional.pad(values, (0, 0, samples, -samples), value=filler)
