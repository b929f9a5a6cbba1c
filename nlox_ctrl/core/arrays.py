"""Checks on the arrays that users pass. Shapes are never guessed."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.frames import Units, find_columns, in_order, over_time

Array = NDArray[np.float64]
Floats = NDArray[np.float32]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
_BLOCK_ROWS = 8192
# Loggers round their clocks, so two sample times this close are the same rate.
DT_TOLERANCE = 1e-3


def same_dt(first: float, second: float) -> bool:
    """Tell whether two sample times are the same rate."""
    return math.isclose(first, second, rel_tol=DT_TOLERANCE)


def as_floats(name: str, values: Any) -> Array:
    """Return `values` as float64, with masked entries and pandas' NA as NaN."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "cmMO":
            if array.dtype != object:
                raise TypeError(f"it holds {array.dtype}")
            if hasattr(values, "isna"):
                array = np.where(values.isna(), np.nan, array)
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise NloxError(
            f"{name} must be a rectangular array of real numbers, with NaN for a missing value "
            f"({error})."
        ) from None


def _listed(names: Sequence[str]) -> str:
    return f" ({', '.join(names)})" if 0 < len(names) <= 12 else ""


def as_sample(
    name: str,
    values: ArrayLike | None,
    names: Sequence[str],
    units: Units | None = None,
    others: Sequence[str] = (),
) -> Array:
    """Return one sample of the signals `names` as a flat array. A row or a column is accepted.

    pandas labels must agree with `units`, and must not be among `others`, the signals that belong
    in another argument.
    """
    if type(values) is not np.ndarray:
        values = in_order(name, values, names, units, others)
    array = np.empty(0) if values is None else as_floats(name, values)
    if array.size != len(names) or array.size not in (0, 1, *array.shape):
        given = "None" if values is None else f"shape {array.shape}"
        raise NloxError(
            f"{name} must hold {len(names)} values{_listed(names)}; got {given}. "
            "Pass one sample here, or use run() for a whole series."
        )
    return array.ravel()


def as_state(state: ArrayLike, size: int, *, finite: bool = True) -> Array:
    """Return an estimator's own state as a flat array.

    With `finite=False` a damaged one passes, for a step that restarts by itself.
    """
    values = as_floats("state", state).ravel()
    # One dot product is the quickest test. Tiny factors keep huge readings from overflowing.
    if values.size != size or (finite and not math.isfinite(values.dot(_tiny(size)))):
        raise NloxError(
            f"state must be the {size} finite values that initial_state() or the last step() "
            f"returned; got {values.size} values."
        )
    return values


@functools.cache
def _tiny(size: int) -> Array:
    return np.full(size, 1e-9)


def _as_signals(
    name: str, values: ArrayLike, names: Sequence[str], units: Units, others: Sequence[str]
) -> Array:
    array = as_floats(name, over_time(name, values, names, units, others))
    if array.ndim == 1 and len(names) == 1:
        array = array[:, None]
    if array.ndim not in (2, 3) or array.shape[-1] != len(names):
        transposed = array.ndim >= 2 and array.shape[-2] == len(names)
        turned = f"{name}.T" if array.ndim == 2 else f"{name}.swapaxes(1, 2)"
        raise NloxError(
            f"{name} must have shape (samples, {len(names)}) or (runs, samples, {len(names)}), "
            f"a column for each signal{_listed(names)}; got {array.shape}."
            + (f" It looks transposed: pass {turned}." if transposed else "")
        )
    return array


def as_series(
    y: ArrayLike | None,
    u: ArrayLike | None,
    y_names: Sequence[str],
    u_names: Sequence[str],
    units: Units,
) -> tuple[Array, Array, bool]:
    """Return `y` and `u_prev` as (runs, samples, channels), and whether they came as a batch.

    `u_prev` is `u` one sample late, as `step` takes it; its first row is NaN. One DataFrame may
    hold both `y` and `u`.
    """
    if u is None and u_names and (labels := getattr(y, "columns", None)) is not None:
        wanted = [*y_names, *u_names]
        if None in (places := find_columns(y, wanted, any_unit=True)):
            lacking = wanted[places.index(None)]
            raise NloxError(
                f"u is missing, and the DataFrame has no column {lacking!r}; it has "
                f"{list(labels)[:20]}. Rename its columns to {wanted[:20]}, or pass u."
            )
        y, u = y if y_names else None, y
    for name, values, names in (("y", y, y_names), ("u", u, u_names)):
        if values is None and names:
            raise NloxError(f"{name} is missing: pass a column for each signal{_listed(names)}.")
    outputs = None if y is None else _as_signals("y", y, y_names, units, u_names)
    inputs = None if u is None else _as_signals("u", u, u_names, units, y_names)
    given = outputs if outputs is not None else inputs
    if given is None:
        raise NloxError("Pass y or u: without either, the number of samples is unknown.")
    empty = np.empty((*given.shape[:-1], 0))
    outputs = empty if outputs is None else outputs
    inputs = empty if inputs is None else inputs
    if outputs.shape[:-1] != inputs.shape[:-1]:
        raise NloxError(
            f"y has shape {outputs.shape} and u has shape {inputs.shape}. They need the same "
            "number of samples: row k holds y[k] and the input applied from then on."
        )
    batched = given.ndim == 3
    if not batched:
        outputs, inputs = outputs[None], inputs[None]
    return outputs, delayed(inputs), batched


def delayed(u: Array) -> Array:
    """Return `u` (..., samples, channels) one sample late, with NaN in its first row."""
    u_prev = np.full(u.shape, np.nan)
    u_prev[..., 1:, :] = u[..., :-1, :]
    return u_prev


def forward_filled(table: Array) -> Array:
    """Return (samples, channels) with each gap holding the value before it, if there is one."""
    rows = np.maximum.accumulate(np.isfinite(table) * np.arange(len(table))[:, None])
    return np.take_along_axis(table, rows, axis=0)


def true_spans(mask: Mask) -> Integers:
    """Return the start and the stop of each unbroken stretch of true values, a row for each."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def column_blocks(arrays: Iterable[Array]) -> Iterator[Array]:
    """Yield all rows of `arrays`, in blocks of shape (channels, samples).

    numpy reduces such blocks many times faster than the narrow arrays themselves.
    """
    pending, rows = [], 0
    for array in arrays:
        for start in range(0, len(array), _BLOCK_ROWS):
            pending.append(array[start : start + _BLOCK_ROWS])
            rows += len(pending[-1])
            if rows >= _BLOCK_ROWS:
                yield np.concatenate(pending).T.copy()
                pending, rows = [], 0
    if pending:
        yield np.concatenate(pending).T.copy()
