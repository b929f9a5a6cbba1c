"""Plays an observer's step on what users pass: one sample, or whole runs from any state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array, as_floats, as_sample, as_series, as_state
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.observer import lab_inputs, waiting
from nlox_ctrl.observer.assessment import index_of
from nlox_ctrl.observer.stamp import check_stamps
from nlox_ctrl.tape.runtime import Program

if TYPE_CHECKING:
    from nlox_ctrl.observer.observer import Observer

Rows = ArrayLike | None
# The arguments (lab, lab_age), or (state, u_prev).
Pair = tuple[Any, Any]


def advance(
    program: Program,
    observer: Observer,
    state: ArrayLike,
    y: Rows,
    u_prev: Rows,
    lab: Pair,
    *,
    finite: bool,
) -> tuple[Array, Array]:
    """Return the outputs of one step, and the next state."""
    further, left = {}, None
    if lab[0] is not None or lab[1] is not None:
        _check_takes(observer, lab)
        further = lab_inputs.one_sample(*lab, observer.x_names)
    if observer.lab_delay is not None:
        state, left = waiting.split(state, program.state_size, len(observer.x_names))
        if len(left):
            further = further or lab_inputs.nothing((len(observer.x_names),))
            left = waiting.deliver(left, observer.lab_delay, *(v[None] for v in further.values()))
    values = as_state(state, program.state_size, finite=finite)
    if u_prev is None and not values.any():
        u_prev = np.zeros(len(observer.u_names))
    y, u_prev = as_sample("y", y, observer.y_names), as_sample("u_prev", u_prev, observer.u_names)
    if not further:
        return program.step(values, y, u_prev)
    out, following = program.step(values, y, u_prev, **further)
    return out, following if left is None else np.concatenate([following, left.ravel()])


def play(
    program: Program, observer: Observer, y: Rows, u: Rows, start: Pair, lab: Pair, *, finite: bool
) -> tuple[Array, Array]:
    """Return the outputs for each row, and the last state of each run."""
    outputs, inputs, batched = as_series(y, u, observer.y_names, observer.u_names)
    (runs, samples), state, count = outputs.shape[:2], start[0], len(observer.x_names)
    states, left = np.zeros((runs, program.state_size)), [waiting.NONE] * runs
    for run, own in enumerate([] if state is None else each_run("state", state, runs, batched)):
        if observer.lab_delay is not None:
            own, left[run] = waiting.split(own, program.state_size, count)
        states[run] = as_state(own, program.state_size, finite=finite)
    check_stamps(observer.model, states)
    inputs[:, :1] = first_inputs(observer.u_names, start, runs, batched, states.any())
    tables = {"y": outputs, "u_prev": inputs}
    if lab[0] is not None or lab[1] is not None or any(map(len, left)):
        shape = (runs, samples, count) if batched else (samples, count)
        tables |= _arrivals(observer, lab, shape, index_of(y, u), left)
    flat = {name: table.reshape(runs * samples, table.shape[2]) for name, table in tables.items()}
    starts = np.arange(runs + 1) * samples
    out = program.run(flat.pop("y"), flat.pop("u_prev"), starts, states, **flat)
    out, states = out.reshape(runs, samples, program.width), waiting.join(states, left)
    return (out, states) if batched else (out[0], states[0])


def first_inputs(names: Sequence[str], start: Pair, runs: int, batched: bool, warm: Any) -> Array:
    """Return `u_prev` for the first row of each run; NaN at a cold start."""
    state, u_prev = start
    if u_prev is not None and state is None:
        raise NloxError("u_prev goes with state=. A cold start has no input before its first row.")
    if u_prev is None and names and warm:
        raise NloxError(
            "To go on from a state, pass u_prev as well: the input applied since the sample that "
            "gave it, which is the last row of the u before."
        )
    first = np.full((runs, 1, len(names)), np.nan)
    for run, own in enumerate([] if u_prev is None else each_run("u_prev", u_prev, runs, batched)):
        first[run] = as_sample("u_prev", own, names)
    return first


def _arrivals(
    observer: Observer, lab: Pair, shape: tuple[int, ...], index: Any, left: list[Array]
) -> dict[str, Array]:
    """Return the step's inputs by the row of arrival. `left` gets the results that still wait."""
    delay, tables = _check_takes(observer, lab), lab_inputs.nothing((len(left), *shape[-2:]))
    if lab[0] is not None:
        results = lab_inputs.table(
            lab[0], observer.x_names, shape, index if lab[1] is None else None
        )
        if lab[1] is None:
            late = waiting.send(results.reshape(tables["lab"].shape), delay, tables["lab"])
            left[:] = map(np.concatenate, zip(left, late, strict=True))
        else:
            tables["lab"][:] = results
            tables["lab_age"][:] = lab_inputs.ages(lab[1], observer.x_names, results)
    for run, own in enumerate(left):
        left[run] = waiting.deliver(own, delay, tables["lab"][run], tables["lab_age"][run])
    return tables


def _check_takes(observer: Observer, lab: Pair) -> int:
    if observer.lab_delay is None:
        raise NloxError(
            f"This observer takes no {'lab_age' if lab[0] is None else 'lab results'}. Train it "
            "with lab_delay= (--lab-delay): the usual number of samples until a result arrives."
        )
    return observer.lab_delay


def each_run(name: str, values: ArrayLike, runs: int, batched: bool) -> list[ArrayLike]:
    """Return a row for each run. In a batch, one flat row serves them all."""
    if not batched or (array := as_floats(name, values)).ndim < 2:
        return [values] * runs
    if len(array) != runs:
        raise NloxError(f"{name} must have a row for each of the {runs} runs; got {array.shape}.")
    return list(array)
