"""Float32 building blocks for compiled kernels."""

from __future__ import annotations

import hashlib
import math
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.observer.network import RATE_FLOOR

Floats = NDArray[np.float32]
Integers = NDArray[np.int64]
f32 = np.float32


def _digest() -> str:
    """Return a hash of all that the kernels are compiled from."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources + repr(RATE_FLOOR).encode()).hexdigest()[:12]


_DIGEST = _digest()
# The kernels that no folder could be found to cache.
uncached: list[str] = []


def compiled(*signature: Any, **options: Any) -> Any:
    """Return a decorator like numba.njit, with a cache that is neither stale nor required."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True} | options

    def decorate(function: Any) -> Any:
        # numba checks only a kernel's own file, but a kernel holds copies of those that it calls.
        # It names its cache files by the qualified name.
        function.__qualname__ += f"_{_DIGEST}"
        try:
            return numba.njit(*signature, cache=True, **options)(function)
        except (RuntimeError, OSError):
            uncached.append(function.__name__)
            return numba.njit(*signature, **options)(function)

    return decorate


# Sums keep their order. Else each caller's copy of a kernel could round in its own way, and a
# result would depend on whether it came from the cache.
kernel = compiled(fastmath={"contract"})
# For a kernel that Python never calls, which then compiles sooner.
inner_kernel = compiled(fastmath={"contract"}, no_cpython_wrapper=True)
# For loops whose time goes into sums, which vectorise only when their order is free.
summing_kernel = compiled(fastmath={"nsz", "arcp", "contract", "reassoc"})


def aligned(*shape: int) -> Floats:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    store = np.zeros(math.prod(shape) + 16, f32)
    return store[-store.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


@kernel
def tanh(x: Any) -> Any:
    """tanh to 3e-7, as a minimax ratio of polynomials, which vectorises where libm's does not."""
    x = f32(-9) if x < f32(-9) else x
    x = f32(9) if x > f32(9) else x
    s = x * x
    top = (f32(1.31844927e-08) * s + f32(2.04720263e-05)) * s + f32(0.00348659386)
    top = (top * s + f32(0.133732078)) * s + f32(0.999999906)
    bottom = (f32(7.70277403e-07) * s + f32(0.000327140491)) * s + f32(0.0258420248)
    return x * top / ((bottom * s + f32(0.467065047)) * s + f32(1))


@kernel
def sigmoid(x: Any) -> Any:
    """The logistic function, with a small relative error even where it is near 0."""
    x = f32(-20) if x < f32(-20) else x
    x = f32(20) if x > f32(20) else x
    # exp(-x) is (exp(-x / 32)) ** 32, and the inner one is a Pade ratio.
    h = x * f32(-1 / 32)
    even, odd = f32(1) + h * h * f32(1 / 10), h * (f32(1 / 2) + h * h * f32(1 / 120))
    excess = f32(2) * odd / (even - odd)
    for _ in range(3):
        excess = excess * (excess + f32(2))
    power = (excess + f32(1)) * (excess + f32(1))
    return f32(1) / (f32(1) + power * power)
