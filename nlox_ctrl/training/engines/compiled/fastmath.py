"""Float32 building blocks for compiled kernels."""

from __future__ import annotations

import functools
import math
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Integers = NDArray[np.int64]
f32 = np.float32

_compiled = functools.partial(
    numba.njit, cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True
)
# Sums keep their order. Else each caller's copy of a kernel could round in its own way, and a
# result would depend on whether it came from the cache.
kernel = _compiled(fastmath={"contract"})
# For a kernel that Python never calls, which then compiles sooner.
inner_kernel = _compiled(fastmath={"contract"}, no_cpython_wrapper=True)
# For loops whose time goes into sums, which vectorise only when their order is free.
summing_kernel = _compiled(fastmath={"nsz", "arcp", "contract", "reassoc"})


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
