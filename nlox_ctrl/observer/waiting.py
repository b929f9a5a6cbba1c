"""Lab results that `run` was given by the row of their sample, and that have not yet arrived.

They ride behind the state that it returns, so that going on gives the numbers of one batch. Each
is a row [its state's number from 1, its value, its age at the next sample]. Zeros pad a batch.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array, as_floats

NONE = np.empty((0, 3))


def split(state: ArrayLike, size: int, states: int) -> tuple[Array, Array]:
    """Return the step's own state, and the results that wait. Any other state stays whole."""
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
    """Put each result into the first free row from that of its arrival. Return the others."""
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
