"""Float32 building blocks for compiled kernels, and scipy's BLAS and LAPACK called from them."""

from __future__ import annotations

import hashlib
import math
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from nlox_ctrl.blocks.network import RATE_FLOOR
from nlox_ctrl.blocks.rotating import BIAS_FLOOR, BUSIEST, REST_RATE
from nlox_ctrl.core.arrays import Floats

f32 = np.float32


def _digest() -> str:
    """Return a hash of all that the kernels are compiled from."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    constants = repr((RATE_FLOOR, BIAS_FLOOR, BUSIEST, REST_RATE)).encode()
    return hashlib.sha256(sources + constants).hexdigest()[:12]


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


# scipy's BLAS and LAPACK, called from compiled kernels.
#
# numba's own `np.dot` needs whole arrays, but the kernels multiply blocks of columns.


def _routine(library: str, name: str, arguments: int, result: Any = types.void) -> Any:
    # A named symbol, unlike a function pointer, can be cached on disk.
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"nlox_{name}", address)
    return types.ExternalFunction(f"nlox_{name}", result(*[types.voidptr] * arguments))


_sgemm = _routine("blas", "sgemm", 13)
_dsdot = _routine("blas", "dsdot", 5, types.float64)
_sgeqrf = _routine("lapack", "sgeqrf", 8)
_sorgqr = _routine("lapack", "sorgqr", 9)


@intrinsic
def _pointer(_context: Any, value: Any) -> Any:
    """The address of a copy of `value` on the stack, as Fortran takes its arguments."""

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        slot = numba.core.cgutils.alloca_once_value(builder, arguments[0])
        return builder.bitcast(slot, context.get_value_type(types.voidptr))

    return types.voidptr(value), build


_MATRIX = types.float32[:, :]


@compiled(
    types.void(_MATRIX, types.boolean, _MATRIX, types.boolean, _MATRIX, types.float64),
    no_cpython_wrapper=True,
)
def gemm(a: Floats, flip_a: bool, b: Floats, flip_b: bool, out: Floats, keep: float) -> None:
    """`out = keep * out + a @ b`, each factor transposed on request. Rows must be contiguous."""
    rows, columns = out.shape
    inner = a.shape[0] if flip_a else a.shape[1]
    right = b
    if flip_b:
        # OpenBLAS has no quick path for small products with this factor transposed.
        flipped = np.empty((inner, columns), f32)
        for j in range(columns):
            for k in range(inner):
                flipped[k, j] = b[j, k]
        right = flipped
    if rows and columns:
        _sgemm(
            _pointer(np.uint8(ord("N"))),
            _pointer(np.uint8(ord("T") if flip_a else ord("N"))),
            _pointer(np.int32(columns)),
            _pointer(np.int32(rows)),
            _pointer(np.int32(inner)),
            _pointer(f32(1)),
            right.ctypes,
            _pointer(np.int32(max(right.strides[0] // 4, columns))),
            a.ctypes,
            _pointer(np.int32(max(a.strides[0] // 4, a.shape[1], 1))),
            _pointer(f32(keep)),
            out.ctypes,
            _pointer(np.int32(max(out.strides[0] // 4, columns))),
        )


@inner_kernel
def length(vector: Floats) -> float:
    """Return the Euclidean norm."""
    size, step = _pointer(np.int32(len(vector))), _pointer(np.int32(1))
    return math.sqrt(_dsdot(size, vector.ctypes, step, vector.ctypes, step))


@inner_kernel
def orthonormalise(rows: Floats) -> None:
    """Make the rows of a square matrix orthonormal, each to those before it."""
    scales, work = np.empty(len(rows), f32), np.empty(32 * len(rows), f32)
    n, room, info = np.int32(len(rows)), np.int32(len(work)), np.int32(0)
    size, space, outcome = _pointer(n), _pointer(room), _pointer(info)
    _sgeqrf(size, size, rows.ctypes, size, scales.ctypes, work.ctypes, space, outcome)
    _sorgqr(size, size, size, rows.ctypes, size, scales.ctypes, work.ctypes, space, outcome)
