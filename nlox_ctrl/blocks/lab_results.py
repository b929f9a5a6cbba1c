"""Lab results and their ages, in the forms that users pass them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array, as_floats, as_sample
from nlox_ctrl.core.errors import NloxError, NloxWarning, unknown_name
from nlox_ctrl.core.frames import find_columns


def nothing(shape: tuple[int, ...]) -> dict[str, Array]:
    """Return the step's two inputs with no result in them."""
    return {"lab": np.full(shape, np.nan), "lab_age": np.full(shape, np.nan)}


def one_sample(lab: Any, lab_age: Any, names: Sequence[str]) -> dict[str, Array]:
    """Return the step's two inputs. A dict or a Series may name only some of the states."""
    row = nothing((len(names),))
    if lab is not None:
        row["lab"][:] = as_sample("lab", _by_name("lab", lab, names), names)
    if lab_age is not None:
        row["lab_age"][:] = ages(lab_age, names, row["lab"])
    return row


def table(lab: Any, names: Sequence[str], shape: tuple[int, ...], index: Any) -> Array:
    """Return results of this `shape`. Those with times of their own go to the rows of `index`."""
    if isinstance(lab, Mapping) and all(hasattr(column, "iloc") for column in lab.values()):
        # Each Series has its own times.
        values = np.full(shape, np.nan)
        for at, column in enumerate(_by_name("lab", lab, names)):
            if names[at] in lab:
                values[..., at : at + 1] = table(
                    column, names[at : at + 1], (*shape[:-1], 1), index
                )
        return values
    if hasattr(lab, "to_frame") and hasattr(lab, "iloc") and lab.name in names:
        lab = lab.to_frame()
    values = _columns("lab", lab, names)
    if len(names) == 1 and values.ndim == len(shape) - 1:
        values = values[..., None]
    own = lab.index if hasattr(lab, "iloc") else None
    if own is not None and index is not None and not own.equals(index):
        timed = own.dtype.kind in "mMf" and index.dtype.kind in "mMf"
        if (timed or len(own) != len(index)) and values.shape[1:] == shape[1:]:
            values = _placed(values, own, index)
    if values.shape != shape:
        raise NloxError(
            f"lab must have shape {shape}: a row for each sample and a column for each state "
            f"({', '.join(names[:12])}), with NaN where there is no result; got {values.shape}."
        )
    return values


def ages(lab_age: Any, names: Sequence[str], results: Array) -> Array:
    """Return an age for each result, from one for all, or one for each row, state or result."""
    if results.ndim == 1:
        lab_age = _by_name("lab_age", lab_age, names)
    values = _columns("lab_age", lab_age, names)
    if values.shape == results.shape[:-1] and not isinstance(lab_age, Mapping):
        values = values[..., None]
    elif values.shape not in ((), (1,), results.shape[-1:], results.shape):
        raise NloxError(
            f"lab_age must be one number, one for each row or state, or have the shape of lab, "
            f"{results.shape}; got {values.shape}."
        )
    values = np.broadcast_to(values, results.shape)
    if (early := (values < 0) & ~np.isnan(results)).any():
        *row, column = np.argwhere(early)[0]
        raise NloxError(
            f"The lab result for {names[column]!r}{f' in row {row[-1]}' if row else ''} has the "
            f"age {values[early][0]:g}, so it was sampled in the future. lab_age counts the "
            "samples since then: check the lab's clock and time zone."
        )
    return values


def _by_name(what: str, values: Any, names: Sequence[str]) -> Any:
    """Return named values as a list in the order of `names`, and any others as they are."""
    if hasattr(values, "iloc") and values.ndim == 1 and set(values.index) & set(names):
        return [values.get(name, np.nan) for name in names]
    if not isinstance(values, Mapping):
        return values
    for name in values.keys() - set(names):
        raise NloxError(f"{what} holds {name!r}. {unknown_name('state', str(name), names)}")
    return [values.get(name, np.nan) for name in names]


def _columns(what: str, values: Any, names: Sequence[str]) -> Array:
    """Return an array. A dict or a DataFrame may hold only some of the states."""
    if isinstance(values, Mapping):
        columns = [as_floats(what, column) for column in _by_name(what, values, names)]
        if len({columns[names.index(name)].shape for name in values}) > 1:
            raise NloxError(f"The entries of {what} must all have one length.")
        return np.stack(np.broadcast_arrays(*columns), axis=-1)
    labels = list(getattr(values, "columns", ()))
    if not any(isinstance(label, str) for label in labels):
        return as_floats(what, values)
    places = find_columns(values, names)
    if all(place is None for place in places):
        raise NloxError(
            f"{what} has the columns {labels[:20]}, and none is one of the states "
            f"{list(names)[:20]}. Rename them, or pass a plain array."
        )
    absent = np.full(len(values), np.nan)
    return np.column_stack(
        [absent if at is None else as_floats(what, values.iloc[:, at]) for at in places]
    )


def _placed(values: Array, times: Any, index: Any) -> Array:
    """Return a row for each of `index`, with the mean of the results that are nearest to it."""
    try:
        if not (index.is_monotonic_increasing and index.is_unique and len(index)):
            raise ValueError("the signals' times do not rise")
        # One row has no step, so it takes the results of its very time.
        steps = index[1:] - index[:-1] if len(index) > 1 else index - index
        half_step = np.median(steps.to_numpy()) / 2
        rows = index.get_indexer(times, method="nearest", tolerance=half_step)
    except (TypeError, ValueError) as error:
        raise NloxError(
            f"The times of lab cannot be matched to those of the signals ({error}). Give both the "
            "same kind of index and time zone, or give lab a row for each sample."
        ) from None
    given = ~np.isnan(values)
    if (lost := (rows < 0) & given.any(axis=1)).any():
        warnings.warn(
            f"{lost.sum():,} of the lab results, the first at {times[lost][0]}, were sampled at no "
            f"row of the signals ({index[0]} to {index[-1]}), and are not used.",
            NloxWarning,
            stacklevel=6,
        )
    sums, counts = np.zeros((2, len(index), values.shape[1]))
    np.add.at(sums, rows[rows >= 0], np.where(given, values, 0.0)[rows >= 0])
    np.add.at(counts, rows[rows >= 0], given[rows >= 0])
    return sums / np.where(counts, counts, np.nan)


# Lab results that `run` was given by the row of their sample, and that have not yet arrived.
# They are appended to the state that `run` returns, so a run in pieces equals one in a single call.
# Each is a row [state number from 1, value, age at the next sample]. Zeros pad a batch.

NONE = np.empty((0, 3))


def split(state: ArrayLike, size: int, states: int) -> tuple[Array, Array]:
    """Return the step's own state and the pending results. A malformed state is not split."""
    values = as_floats("state", state).ravel()
    if values.size <= size or (values.size - size) % 3:
        return values, NONE
    rows = values[size:].reshape(-1, 3)
    if not np.isfinite(rows).all():
        return np.full(size, np.nan), NONE
    if not np.isin(rows[:, 0], np.arange(states + 1)).all():
        return values, NONE
    return values[:size], rows[rows[:, 0] > 0]


def join(states: Array, left: list[Array]) -> Array:
    """Return each run's state with its waiting results behind it."""
    if not (most := max(map(len, left), default=0)):
        return states
    return np.hstack([states, [np.pad(rows.ravel(), (0, 3 * most - rows.size)) for rows in left]])


def send(results: Array, delay: int, arrivals: Array) -> list[Array]:
    """Move results (runs, samples, states) `delay` rows on. Return those past the end of each run.

    Their ages count from the first row, as `deliver` takes them.
    """
    last = max(results.shape[1] - delay, 0)
    arrivals[:, delay:] = results[:, :last]
    late = []
    for run in results[:, last:]:
        rows, columns = np.nonzero(~np.isnan(run))
        values = run[rows, columns].clip(-1e100, 1e100)
        late.append(np.column_stack([columns + 1, values, -last - rows]))
    return late


def deliver(left: Array, delay: int, results: Array, ages: Array) -> Array:
    """Put each result in the first free row at or after its arrival. Return those left over."""
    kept = []
    for number, value, age in left:
        row, column = max(int(delay - age), 0), int(number) - 1
        while row < len(results) and not np.isnan(results[row, column]):
            row += 1
        if row < len(results):
            results[row, column], ages[row, column] = value, age + row
        else:
            kept.append((number, value, age + len(results)))
    return np.array(kept).reshape(-1, 3)


def by_arrival(
    lab: Any,
    lab_age: Any,
    delay: int,
    names: Sequence[str],
    shape: tuple[int, ...],
    index: Any,
    waiting: list[Array],
) -> dict[str, Array]:
    """Return the step's inputs by the row of arrival. `waiting` gets the results still to come."""
    tables = nothing((len(waiting), *shape[-2:]))
    if lab is not None:
        results = table(lab, names, shape, index if lab_age is None else None)
        if lab_age is None:
            late = send(results.reshape(tables["lab"].shape), delay, tables["lab"])
            waiting[:] = map(np.concatenate, zip(waiting, late, strict=True))
        else:
            tables["lab"][:] = results
            tables["lab_age"][:] = ages(lab_age, names, results)
    for run, own in enumerate(waiting):
        waiting[run] = deliver(own, delay, tables["lab"][run], tables["lab_age"][run])
    return tables
