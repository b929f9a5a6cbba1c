"""scipy's BLAS and LAPACK, called from compiled kernels.

numba's own `np.dot` needs whole arrays, but the kernels multiply blocks of columns.
"""

from __future__ import annotations

import math
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from nlox_ctrl.training.engines.compiled.fastmath import Floats, compiled, f32, inner_kernel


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
