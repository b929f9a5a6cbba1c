"""The driver of every estimator: checks the user's arguments, and runs the compiled step."""

from __future__ import annotations

import abc
import copy
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self, overload, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.assessment import Assessment, Labels, index_of
from nlox_ctrl.blocks import calibration, lab_results
from nlox_ctrl.blocks.block import (
    DEFAULT_LEVEL,
    Block,
    check_level,
    checksum,
    is_foreign,
    record,
)
from nlox_ctrl.blocks.calibration import DEFAULT_FALSE_ALARMS, Runs
from nlox_ctrl.blocks.lab_feedback import Lab, LabFeedback, oldest_age
from nlox_ctrl.blocks.timing import record_timed
from nlox_ctrl.core import archive
from nlox_ctrl.core.arrays import DT_TOLERANCE, Array, as_floats, as_sample, as_series, as_state
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.frames import Units
from nlox_ctrl.core.matching import with_labels
from nlox_ctrl.core.signals import Signals, Status
from nlox_ctrl.core.timing import NO_AGE, Timing, intervals_of, own_inputs, uneven_error
from nlox_ctrl.core.trajectory import Trajectory, as_runs
from nlox_ctrl.tape.program import Interpreter, Program
from nlox_ctrl.tape.recorder import Tape

Rows = ArrayLike | None


@runtime_checkable
class Estimator(Protocol):
    """Anything with these two methods can be compared, or put in a control loop.

    The built-in ones also have `run`, `assess`, `assess_step`, `save`, `dt` and their signals'
    names.

    Examples:
        >>> class Guess:
        ...     def initial_state(self):
        ...         return np.zeros(0)
        ...     def step(self, state, y, u_prev):
        ...         return np.array([y[0], 0.05]), state
        >>> scores = nc.compare({"guess": Guess()}, runs)
    """

    def initial_state(self) -> Any:
        """Return the estimator's own state for a cold start."""

    def step(self, state: Any, y: ArrayLike | None, u_prev: ArrayLike | None) -> tuple[Array, Any]:
        """Return the estimate and the next state, and change nothing.

        `y` is measured now; `u_prev` was applied since the last call. NaN means "not measured".
        """


class Driver(abc.ABC):
    """Plays a `Program` on one sample, or on whole runs from any state.

    Attributes:
        lab_delay: The usual age of a lab result in samples, or None if it takes none.
    """

    lab_delay: int | None = None

    @property
    def _timing(self) -> Timing | None:
        """The intervals and ages that it takes, or None if it is evenly sampled."""
        return None

    @property
    @abc.abstractmethod
    def _program(self) -> Program: ...

    @property
    @abc.abstractmethod
    def _names(self) -> tuple[Sequence[str], ...]:
        """The names of y, u and x."""

    @cached_property
    def _signal_units(self) -> dict[str, str]:
        return getattr(self, "units", {})

    def initial_state(self) -> Array:
        """Return the state for a cold start: all zeros."""
        return np.zeros(self._program.state_size)

    def _step(
        self,
        program: Program,
        state: ArrayLike,
        y: Rows,
        u_prev: Rows,
        finite: bool,
        **further: Array,
    ) -> tuple[Array, Array]:
        """Return one step's outputs and the next state. A damaged state passes unless `finite`."""
        (y_names, u_names, x_names), waiting = self._names, None
        if self.lab_delay is not None:
            state, waiting = lab_results.split(state, program.state_size, len(x_names))
        values = as_state(state, program.state_size, finite=finite)
        if (timing := self._timing) is not None and _holds_timing(u_prev, timing):
            u_prev, columns = np.split(np.asarray(u_prev), [len(u_names)])
            further = self._timing_ports(columns) | further
        if u_prev is None and not self._has_started(values):
            u_prev = np.zeros(len(u_names))
        y = as_sample("y", y, y_names, self._signal_units, u_names)
        u_prev = as_sample("u_prev", u_prev, u_names, self._signal_units, y_names)
        if self.lab_delay is None or waiting is None or not len(waiting):
            return program.step(values, y, u_prev, **further)
        further = lab_results.nothing((len(x_names),)) | further
        arrivals = further["lab"][None], further["lab_age"][None]
        waiting = lab_results.deliver(waiting, self.lab_delay, *arrivals)
        out, following = program.step(values, y, u_prev, **further)
        return out, np.concatenate([following, waiting.ravel()])

    def _run(
        self,
        program: Program,
        y: Rows,
        u: Rows,
        state: Rows,
        u_prev: Rows,
        finite: bool,
        lab: Any = None,
        lab_age: Any = None,
        t: Rows = None,
        age: Any = None,
    ) -> tuple[Array, Array]:
        """Return the outputs for each row, and the last state of each run."""
        (_, u_names, x_names), size = self._names, program.state_size
        outputs, inputs, batched = self._series(y, u, t, age, goes_on=state is not None)
        inputs, timing = np.split(inputs, [len(u_names)], axis=2)
        runs, samples = outputs.shape[:2]
        states, waiting = np.zeros((runs, size)), [lab_results.NONE] * runs
        for run, own in enumerate(
            [] if state is None else _each_run("state", state, runs, batched)
        ):
            if self.lab_delay is not None:
                own, waiting[run] = lab_results.split(own, size, len(x_names))
            states[run] = as_state(own, size, finite=finite)
        self._check_states(states)
        started = any(map(self._has_started, states))
        inputs[:, :1] = _first_inputs(
            u_names, self._signal_units, state, u_prev, runs, batched, started
        )

        tables = {"y": outputs, "u_prev": inputs} | self._timing_ports(timing)
        if lab is not None or lab_age is not None or any(map(len, waiting)):
            shape = (runs, samples, len(x_names))[not batched :]
            delay, index = self._checked_lab_delay(lab), index_of(y, u)
            tables |= lab_results.by_arrival(lab, lab_age, delay, x_names, shape, index, waiting)
        flat = {name: rows.reshape(runs * samples, rows.shape[2]) for name, rows in tables.items()}
        starts = np.arange(runs + 1) * samples
        out = program.run(flat.pop("y"), flat.pop("u_prev"), starts, states, **flat)
        out, states = out.reshape(runs, samples, out.shape[1]), lab_results.join(states, waiting)
        return (out, states) if batched else (out[0], states[0])

    def _series(
        self, y: Rows, u: Rows, t: Rows, age: Any, goes_on: bool = False
    ) -> tuple[Array, Array, bool]:
        """Return what `as_series` does, with any intervals and ages after the inputs."""
        (y_names, u_names, _), timing, units = self._names, self._timing, self._signal_units
        if t is None and age is None and (timing is None or _holds_timing(u, timing)):
            return as_series(y, u, y_names, [*u_names, *(timing.names if timing else ())], units)
        outputs, inputs, batched = as_series(y, u, y_names, u_names, units)
        shape = outputs.shape[not batched : 2]
        if t is None and timing is not None and timing.uneven:
            raise NloxError(
                "This estimator takes uneven samples. Pass the time of each as t=, such as a "
                "Trajectory's t."
            )
        intervals = None if t is None else intervals_of(t, outputs.shape[:2], goes_on)
        columns = self._timing_values(intervals, age, shape)
        columns = columns.reshape(*outputs.shape[:2], columns.shape[-1])
        return outputs, np.concatenate([inputs, columns], axis=2), batched

    def _timing_values(self, dt: Any, age: Any, shape: tuple[int, ...] = ()) -> Array:
        """Return (*shape, the interval and the ages), with NaN where they are not given."""
        timing, intervals = self._timing, as_floats("dt", np.nan if dt is None else dt)
        if intervals.size not in (1, np.prod(shape)) or (intervals < 0).any():
            raise NloxError(f"dt must be one number, the time since the last call; got {dt!r}.")
        usual = getattr(self, "dt", np.nan)
        if not (timing and timing.uneven) and (abs(intervals / usual - 1) > DT_TOLERANCE).any():
            raise uneven_error("This estimator", usual)
        if timing is None:
            if age is not None:
                raise NloxError(NO_AGE)
            return np.empty((*shape, 0))
        intervals = np.broadcast_to(intervals.ravel(), math.prod(shape)).reshape(*shape, 1)
        return np.concatenate([intervals, timing.ages(age, shape)], axis=-1)

    def _timing_ports(self, values: Array) -> dict[str, Array]:
        if (timing := self._timing) is None:
            return {}
        ports = {"dt": values[..., :1]} if timing.uneven else {}
        return ports | ({"age": values[..., 1:]} if timing.late else {})

    def _timing_inputs(self, dt: Any, age: Any) -> dict[str, Array]:
        """Return the further inputs of one step."""
        if dt is None and age is None:
            return {}
        return self._timing_ports(self._timing_values(dt, age))

    def _lab_inputs(self, lab: Any, lab_age: Any) -> dict[str, Array]:
        """Return the further inputs of one step."""
        if lab is None and lab_age is None:
            return {}
        self._checked_lab_delay(lab)
        return lab_results.one_sample(lab, lab_age, self._names[2])

    def _checked_lab_delay(self, lab: Any) -> int:
        if self.lab_delay is None:
            raise NloxError(
                f"This estimator takes no {'lab_age' if lab is None else 'lab results'}. Train or "
                "build it with lab_delay= (--lab-delay): the usual number of samples until a "
                "result arrives."
            )
        return self.lab_delay

    def _has_started(self, state: Array) -> bool:
        return bool(state.any())

    def _check_states(self, states: Array) -> None:  # noqa: B027
        """Refuse states (runs, size) that come from another estimator, where that is detectable."""


class BlockEstimator(Driver):
    """The contract of every built-in estimator. A subclass gives its block and its file's content.

    `signals`, `tape` and `record` are internal to the package, and may change.
    """

    dt: float
    info: dict[str, Any]
    _lab: Lab | None = None
    # The warning, for a kind of estimator that raises WARMING_UP only after it loses the state.
    _LOST: ClassVar[str] = ""

    @property
    @abc.abstractmethod
    def _block(self) -> Block:
        """Its equations, before any lab feedback."""

    @abc.abstractmethod
    def _stored(self) -> Any:
        """Return what its file holds, as objects that `schema.toml` names."""

    @abc.abstractmethod
    def _with_limits(self, runs: Runs, false_alarms: float) -> Self:
        """Return a copy whose alarm limits are set on these healthy runs."""

    @abc.abstractmethod
    def _widened(self, factors: Array) -> Self:
        """Return a copy with each state's band scaled."""

    def _replaced(self, **attributes: Any) -> Self:
        """Return a copy with other attributes, which records its steps anew."""
        new = copy.copy(self)
        for key in ("_tapes", "_programs", "_program", "_checksum"):
            vars(new).pop(key, None)
        vars(new).update(attributes)
        return new

    @cached_property
    def signals(self) -> Signals:
        return self._block.signals

    @property
    def x_names(self) -> tuple[str, ...]:
        """The estimated states."""
        return self.signals.x.names

    @property
    def y_names(self) -> tuple[str, ...]:
        """The measurements that it reads."""
        return self.signals.y.names

    @property
    def u_names(self) -> tuple[str, ...]:
        """The inputs that it reads."""
        return tuple(own_inputs(self.signals.u.names))

    @property
    def dt_range(self) -> tuple[float, float] | None:
        """The shortest and the longest interval that it is made for; None for even samples."""
        timing = self._timing
        return (float(timing.low[0]), float(timing.high[0])) if timing and timing.uneven else None

    @cached_property
    def _timing(self) -> Timing | None:
        return Timing.of(self.signals, self.dt)

    def _inner_series(self, y: Rows, u: Rows, t: Rows, age: Any) -> tuple[Array, Array, bool]:
        """Return what `_series` does, with the usual interval and ages where none are given."""
        outputs, inputs, batched = self._series(y, u, t, age)
        if (timing := self._timing) is not None:
            given = inputs[..., timing.inputs :]
            given[:] = np.where(np.isnan(given), timing.usual, given)
        return outputs, inputs, batched

    @property
    def units(self) -> dict[str, str]:
        """The unit of each signal that has one."""
        return self.signals.units

    @property
    def has_bands(self) -> bool:
        """Whether `assess` can give error bands."""
        return "lower" in self.tape().outputs

    @property
    def max_lab_age(self) -> int | None:
        """A lab result older than this is not used, and the status says LAB_REJECTED."""
        return None if self.lab_delay is None else oldest_age(self.lab_delay)

    @property
    def fingerprint(self) -> str:
        """A hash to keep beside a saved state. Only an estimator with the same hash can resume."""
        return self.tape().keeping("x_hat", "next_state").fingerprint()

    def step(
        self,
        state: ArrayLike,
        y: Rows,
        u_prev: Rows = None,
        *,
        lab: Any = None,
        lab_age: Any = None,
        dt: float | None = None,
        age: Any = None,
    ) -> tuple[Array, Array]:
        """Return the estimate and the next state, given `y` now and the input since the last call.

        A cold start ignores `u_prev`. NaN means "not measured". `lab` holds the results that arrive
        now, in the order of the states or as a dict. They were sampled `lab_age` samples ago, by
        default `lab_delay`.

        For uneven samples, `dt` is the time since the last call. For sensors whose delay varies,
        `age` is how old their readings are: one time, or a dict by name. Both default to the usual.
        """
        further = self._lab_inputs(lab, lab_age) | self._timing_inputs(dt, age)
        out, following = self._step(self._program, state, y, u_prev, True, **further)
        if not self._LOST:
            return out, following
        self._warn_if_lost(int(out[-1]))
        return out[:-1], following

    def assess_step(
        self,
        state: ArrayLike,
        y: Rows,
        u_prev: Rows = None,
        *,
        level: float = DEFAULT_LEVEL,
        lab: Any = None,
        lab_age: Any = None,
        dt: float | None = None,
        age: Any = None,
    ) -> tuple[Assessment, Array]:
        """Do what `step` does, with the bands and the status as well.

        A damaged state is not refused: the estimator starts cold, and the status says RESTARTED.
        """
        further = self._lab_inputs(lab, lab_age) | self._timing_inputs(dt, age)
        out, following = self._step(self._assessing(level), state, y, u_prev, False, **further)
        return self._assessment(out), following

    @overload
    def run(self, y: Rows = ..., u: Rows = ..., *, state: None = ..., **more: Any) -> Array: ...
    @overload
    def run(
        self, y: Rows = ..., u: Rows = ..., *, state: ArrayLike, **more: Any
    ) -> tuple[Array, Array]: ...
    def run(  # type: ignore[misc]
        self,
        y: Rows = None,
        u: Rows = None,
        *,
        state: Rows = None,
        u_prev: Rows = None,
        lab: Any = None,
        lab_age: Any = None,
        t: Rows = None,
        age: Any = None,
    ) -> Array | tuple[Array, Array]:
        """Estimate a whole run (samples, channels) or a batch (runs, samples, channels).

        Each starts cold. Row `k` of `u` is the input applied from sample `k` on. Given a `state`,
        and `u_prev` as for `step`, it goes on from there and returns the last state as well. A
        state from another estimator is refused.

        `lab[k]` holds the lab results that were sampled at row `k`, or NaN, and is used from row
        `k + lab_delay` on. With `lab_age`, it arrives at row `k` and is that many samples old.

        For uneven samples, `t` holds the time of each row. With a `state`, it has one more entry
        in front: the time of the sample that gave it. `age` is as for `step`, with a value a row.
        """
        out, last = self._run(self._program, y, u, state, u_prev, True, lab, lab_age, t, age)
        if self._LOST:
            self._warn_if_lost(out[..., -1].astype(np.int64))
            out = np.ascontiguousarray(out[..., :-1])
        return out if state is None else (out, last)

    @overload
    def assess(
        self, y: Rows = ..., u: Rows = ..., *, state: None = ..., **more: Any
    ) -> Assessment: ...
    @overload
    def assess(
        self, y: Rows = ..., u: Rows = ..., *, state: ArrayLike, **more: Any
    ) -> tuple[Assessment, Array]: ...
    def assess(  # type: ignore[misc]
        self,
        y: Rows = None,
        u: Rows = None,
        *,
        level: float = DEFAULT_LEVEL,
        state: Rows = None,
        u_prev: Rows = None,
        lab: Any = None,
        lab_age: Any = None,
        t: Rows = None,
        age: Any = None,
    ) -> Assessment | tuple[Assessment, Array]:
        """Do what `run` does, with a status and bands that hold a share `level` of the errors.

        An estimator without bands (see `has_bands`) gives minus and plus infinity.
        """
        program = self._assessing(level)
        out, last = self._run(program, y, u, state, u_prev, False, lab, lab_age, t, age)
        result = self._assessment(out)
        result._labels = Labels(self.x_names, None if self.dt_range else self.dt, index_of(y, u))
        return result if state is None else (result, last)

    def calibrated(
        self, runs: Trajectory | Iterable[Trajectory], *, false_alarms: float | None = None
    ) -> Self:
        """Return a copy whose alarm limits and bands are set on healthy runs, with no retraining.

        A state with fewer than 20 labels keeps its band. `false_alarms` is as for `train`.
        """
        runs, rate = as_runs(runs), self.info.get("false_alarms", DEFAULT_FALSE_ALARMS)
        rate = calibration.checked_rate(rate if false_alarms is None else false_alarms)
        signals = with_labels("The estimator", self, runs)
        new = self._with_limits(signals, rate)
        labelled = self.has_bands and not all(np.isnan(x).all() for *_, x in signals)
        if labelled:
            new = new._widened(calibration.band_factors(new._block, signals))
        if labelled and self._lab is not None:
            # Lab feedback measures errors in units of the band's usual width.
            ratio = np.divide(*(calibration.usual_width(e._block, signals) for e in (new, self)))
            lab = replace(self._lab, usual=self._lab.usual * ratio, unit=self._lab.unit * ratio)
            new = new._replaced(_lab=lab)
        return new._replaced(
            info=self.info | {"false_alarms": rate, "calibration_samples": sum(map(len, runs))}
        )

    def save(self, path: PathLike) -> None:
        """Write a `.nlox` file, atomically. It holds no code: even equations are stored as data."""
        archive.write(path, self._stored(), self.dt, self.info, self._lab)

    def tape(self, level: float = DEFAULT_LEVEL) -> Tape:
        """Return the step with bands at `level`, as Python plays it."""
        check_level(level)
        if level not in self._tapes:
            block, timing = self._whole, self._timing
            tape = record_timed(block, timing, level) if timing else record(block, level)
            self._tapes[level] = tape
        return self._tapes[level]

    def record(self, level: float = DEFAULT_LEVEL, *, plain: bool = False) -> Tape:
        """Return the step for an export. The plain one gives `x_hat` alone, and takes no labs."""
        if plain and self._timing is not None:
            raise NloxError("The plain variant takes no dt and no age. Export the default one.")
        outputs = [name for name in self.tape(level).outputs if name != "by_signal"]
        return self._plain() if plain else self.tape(level).keeping(*outputs)

    def _plain(self) -> Tape:
        return record(self._block, DEFAULT_LEVEL).keeping("x_hat", "next_state")

    @property
    def _whole(self) -> Block:
        return self._block if self._lab is None else LabFeedback(self._block, self._lab)

    @cached_property
    def _names(self) -> tuple[Sequence[str], ...]:
        return self.y_names, self.u_names, self.x_names

    @cached_property
    def _tapes(self) -> dict[float, Tape]:
        return {}

    @cached_property
    def _programs(self) -> dict[float, Program]:
        return {}

    @cached_property
    def _program(self) -> Program:
        outputs = ["x_hat", "next_state", *["status"] * bool(self._LOST)]
        return Interpreter(self.tape().keeping(*outputs))

    def _assessing(self, level: float) -> Program:
        check_level(level)
        if level not in self._programs:
            self._programs[level] = Interpreter(self.tape(level))
        return self._programs[level]

    def _assessment(self, out: Array) -> Assessment:
        """Take apart the outputs of `tape`, for one sample or for many."""
        names, n = self.signals.names, len(self._names[2])
        at, x_hat = out.shape[-1] - len(names) - 1, out[..., :n]
        status = int(out[at]) if out.ndim == 1 else out[..., at].astype(np.int64)
        if at == n:
            result = Assessment(x_hat, x_hat - np.inf, x_hat + np.inf, status)
        else:
            result = Assessment(x_hat, out[..., n : 2 * n], out[..., 2 * n : at], status)
        result._names, result._by_signal = names, out[..., at + 1 :]
        # If one step was given a damaged state, RESTARTED says so, and no warning is needed.
        if self._LOST and (out.ndim > 1 or not status & Status.RESTARTED.value):
            self._warn_if_lost(status)
        return result

    def _warn_if_lost(self, status: Any) -> None:
        lost = status & Status.WARMING_UP.value
        if count := lost if isinstance(lost, int) else np.count_nonzero(lost):
            message = self._LOST.format(name=type(self).__name__, count=count)
            warnings.warn(message, NloxWarning, stacklevel=3)

    def _check_states(self, states: Array) -> None:
        entries = states[:, -1 - len(self.signals.names)]
        if entries.any() and is_foreign(entries, self._checksum):
            raise NloxError(
                "This state comes from another estimator, and means nothing to this one. Go on "
                "with the estimator that made it, or start cold from initial_state()."
            )

    @cached_property
    def _checksum(self) -> float:
        return checksum(self._whole)


def _holds_timing(u: Rows, timing: Timing) -> bool:
    """Tell whether `u` already ends with the interval and the ages, as from `readings`."""
    return isinstance(u, np.ndarray) and u.shape[-1:] == (timing.inputs + len(timing.names),)


def _first_inputs(
    names: Sequence[str],
    units: Units,
    state: Rows,
    u_prev: Rows,
    runs: int,
    batched: bool,
    warm: Any,
) -> Array:
    """Return `u_prev` for the first row of each run; NaN at a cold start."""
    if u_prev is not None and state is None:
        raise NloxError("u_prev goes with state=. A cold start has no input before its first row.")
    if u_prev is None and names and warm:
        raise NloxError(
            "To go on from a state, pass u_prev as well: the input applied since the sample that "
            "gave it, which is the last row of the u before."
        )
    first = np.full((runs, 1, len(names)), np.nan)
    for run, own in enumerate([] if u_prev is None else _each_run("u_prev", u_prev, runs, batched)):
        first[run] = as_sample("u_prev", own, names, units)
    return first


def _each_run(name: str, values: ArrayLike, runs: int, batched: bool) -> list[ArrayLike]:
    """Return a row for each run. In a batch, one flat row serves them all."""
    if not batched or (array := as_floats(name, values)).ndim < 2:
        return [values] * runs
    if len(array) != runs:
        raise NloxError(f"{name} must have a row for each of the {runs} runs; got {array.shape}.")
    return list(array)
