"""Float32 building blocks for compiled kernels."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address, intrinsic
from numpy.typing import NDArray

Floats = NDArray[np.float32]
f32 = np.float32

# Every fast-math flag but "no NaN" and "no infinity": NaN marks a missing label.
_FLAGS = {"nsz", "arcp", "contract", "reassoc"}
kernel = numba.njit(cache=True, nogil=True, fastmath=_FLAGS, error_model="numpy")

# np.dot needs whole arrays, but the kernels multiply blocks of columns. A named symbol, unlike a
# function pointer, can be cached on disk.
binding.add_symbol("nlox_sgemm", get_cython_function_address("scipy.linalg.cython_blas", "sgemm"))
_sgemm = types.ExternalFunction("nlox_sgemm", types.void(*[types.voidptr] * 13))


@intrinsic
def _pointer(_context: Any, value: Any) -> Any:
    """The address of a copy of `value` on the stack, as Fortran takes its arguments."""

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        slot = numba.core.cgutils.alloca_once_value(builder, arguments[0])
        return builder.bitcast(slot, context.get_value_type(types.voidptr))

    return types.voidptr(value), build


_MATRIX = types.float32[:, :]


@numba.njit(
    types.void(_MATRIX, types.boolean, _MATRIX, types.boolean, _MATRIX, types.float64),
    cache=True,
    nogil=True,
)
def gemm(a: Floats, flip_a: bool, b: Floats, flip_b: bool, out: Floats, keep: float) -> None:
    """`out = keep * out + a @ b`, each factor transposed on request. Rows must be contiguous."""
    rows, columns = out.shape
    inner = a.shape[0] if flip_a else a.shape[1]
    if rows and columns:
        _sgemm(
            _pointer(np.uint8(ord("T") if flip_b else ord("N"))),
            _pointer(np.uint8(ord("T") if flip_a else ord("N"))),
            _pointer(np.int32(columns)),
            _pointer(np.int32(rows)),
            _pointer(np.int32(inner)),
            _pointer(f32(1)),
            b.ctypes,
            _pointer(np.int32(max(b.strides[0] // 4, b.shape[1], 1))),
            a.ctypes,
            _pointer(np.int32(max(a.strides[0] // 4, a.shape[1], 1))),
            _pointer(f32(keep)),
            out.ctypes,
            _pointer(np.int32(max(out.strides[0] // 4, columns))),
        )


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
