"""What an export needs of an estimator, and the check of each export against that estimator."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from nlox_ctrl.blocks.block import DEFAULT_LEVEL
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.signals import Channels, Signals
from nlox_ctrl.core.timing import own_inputs
from nlox_ctrl.export.estimators import Exported
from nlox_ctrl.observer import Observer
from nlox_ctrl.tape.nodes import Port, Tape
from nlox_ctrl.tape.program import Interpreter

# Past this, compilers and ONNX runtimes need many minutes and gigabytes.
MAX_OPERATIONS = 1_000_000


class Exportable(Protocol):
    """A learned observer, a filter or a controller.

    It may have `probe(runs, samples, faults=)`, to choose the signals that exports are checked on:
    `y`, `u_prev`, and as many of the further inputs as it likes. A controller has `statuses`,
    the enum of its status, and `close_loop(what, export, double)`, which puts the built export (an
    `Exported`) in a loop with the plant and returns how far it strays, as a share of a range.
    """

    @property
    def signals(self) -> Signals: ...

    @property
    def dt(self) -> float: ...

    def record(self, level: float = DEFAULT_LEVEL, *, plain: bool = False) -> Tape: ...


def record(observer: Exportable, level: float = DEFAULT_LEVEL, *, plain: bool = False) -> Tape:
    """Return the step with bands at `level`, or the plain one that has only `x_hat`."""
    if isinstance(observer, type) or not all(hasattr(observer, a) for a in ("signals", "record")):
        advice = " Call its to_observer(runs) first." if hasattr(observer, "to_observer") else ""
        raise NloxError(
            "Only a learned observer, an EKF, a UKF or an MHE (from nc.train, nc.tune or nc.load) "
            f"or an nc.Controller can be exported; got {type(observer).__name__}.{advice}"
        )
    return observer.record(level, plain=plain)


def outer_signals(observer: Exportable) -> Signals:
    """Return the signals without the intervals and the ages, which have ports of their own."""
    signals = observer.signals
    count = len(own_inputs(signals.u.names))
    parts = {
        key: value[..., :count] if key == "bounds" else value[:count]
        for key, value in vars(signals.u).items()
    }
    return signals._replace(u=Channels(**parts))


def ports(observer: Exportable, tape: Tape, level: float = DEFAULT_LEVEL) -> dict[str, Port]:
    """Return the step's inputs and then its results, without the state and the status."""
    y, u, x = outer_signals(observer)
    band = f"edge of the {100 * level:g} % band"
    meanings = {"x_hat": "Estimate", "lower": f"Lower {band}", "upper": f"Upper {band}"}
    found = [
        Port("y", y, "Measured now; NaN if it is not"),
        Port("u_prev", u, "Applied since the last sample"),
        *tape.further,
        *(tape.described.get(name) or Port(name, x, meanings[name]) for name in tape.results),
    ]
    return {port.name: port for port in found}


def is_controller(observer: Exportable) -> bool:
    return hasattr(observer, "close_loop")


def has_solver(observer: Exportable) -> bool:
    return getattr(observer, "mpc", None) is not None


def noun(observer: Exportable) -> str:
    """Return the word for `observer` in messages."""
    if is_controller(observer):
        return "controller"
    return "observer" if type(observer) is Observer else type(observer).__name__


def signals_in_state(observer: Exportable) -> int:
    """Return how many entries at the end of the state hold a signal's status."""
    return 0 if has_solver(observer) else len(observer.signals.names)


def check_size(observer: Exportable, tape: Tape, target: str) -> None:
    """Refuse at once a step that is too long to write out."""
    if hasattr(observer, "check_embeddable"):
        observer.check_embeddable()
    if (count := sum(routine.operations for routine in tape.routines)) > MAX_OPERATIONS:
        raise NloxError(
            f"A step of this {noun(observer)} is about {count:,} operations, and {target} takes up "
            f"to {MAX_OPERATIONS:,}. Export it to CasADi, or train an observer of the plant."
        )


Export = TypeVar("Export")

BANDS = ("lower", "upper")
_RUNS, _SAMPLES = 8, 100
_FAULT_SHARE = 0.04
# How often a further input is given.
_GIVEN_SHARE = 0.3
# Rounding can flip a test, such as the outlier gate, so the worst runs are ignored in floats.
# Every run holds every kind of fault, so a wrong export fails in the other runs as well.
_TIPPED_RUNS = 2
_TIPPED_STATUS_SHARE = 0.02
# Above this share of the tolerance, a more exact form is tried: real runs can round worse.
MARGIN = 0.25
_FILTER_IN_DOUBLE, _CONTROLLER_IN_FLOAT = 1e-8, 1e-3


@dataclass(frozen=True)
class Tolerance:
    """Differences, as shares of a state's range: past `promised` warn, past `refused` stop."""

    promised: float
    refused: float
    advice: str


FLOAT = Tolerance(
    1e-4,
    1e-2,
    "Single precision is too coarse for it, as when a signal varies little around a "
    "large value. Export it with double=True (--double).",
)
DOUBLE = Tolerance(
    1e-9, 1e-6, "Subtract large offsets from the signals. If there are none, report this as a bug."
)


def probe(
    observer: Exportable, runs: int, samples: int, *further: Port, faults: bool = True
) -> tuple[Array, ...]:
    """Return `y`, `u_prev` and further inputs that wander over their range, with faults."""
    rng = np.random.default_rng(0)

    def wander(channels: Channels) -> Array:
        shape = (runs, samples, len(channels.names))
        phase = rng.uniform(0, 2 * np.pi, (runs, 1, shape[2]))
        share = 0.5 + 0.45 * np.sin(phase + np.cumsum(rng.normal(0, 0.05, shape), axis=1))
        if faults:
            share += (rng.random(shape) < _FAULT_SHARE) * rng.choice([-0.7, 0.7], shape)
            share[rng.random(shape) < _FAULT_SHARE] = np.nan
        return channels.low + share * channels.span

    def now_and_then(port: Port) -> Array:
        values = wander(port.channels)
        values = np.maximum(np.round(values), port.channels.low) if port.whole else values
        idle = np.isnan(port.idle) & (rng.random(values.shape) > _GIVEN_SHARE)
        return np.where(idle | np.isnan(values), port.idle, values)

    if hasattr(observer, "probe"):
        chosen = observer.probe(runs, samples, faults=faults)
    else:
        chosen = wander(observer.signals.y), wander(observer.signals.u)
    if timing := getattr(observer, "_timing", None):
        u_prev, columns = np.split(chosen[1], [timing.inputs], axis=2)
        chosen = chosen[0], u_prev, *observer._timing_ports(columns).values()  # type: ignore[attr-defined]
    return (*chosen, *map(now_and_then, further[len(chosen) - 2 :]))


def reference(tape: Tape, *signals: Array) -> dict[str, Array]:
    """Play a tape from cold, as the observer itself does. All are (runs, samples, size)."""
    runs, samples = signals[0].shape[:2]
    y, u_prev, *rest = (table.reshape(runs * samples, table.shape[2]) for table in signals)
    further = {port.name: table for port, table in zip(tape.further, rest, strict=False)}
    out = Interpreter(tape).run(y, u_prev, np.arange(runs + 1) * samples, None, **further)
    out = out.reshape(runs, samples, -1)
    names = [name for name in tape.outputs if name != "next_state"]
    ends = np.cumsum([tape.width(name) for name in names])
    return dict(zip(names, np.split(out, ends[:-1], axis=2), strict=True))


def verify(what: str, observer: Exportable, tape: Tape, export: Exported, *, double: bool) -> None:
    """Refuse an export that differs from its source, and warn of one that rounds coarsely."""
    _judge(what, observer, difference(what, observer, tape, export, double=double), double)


def verified(
    what: str,
    observer: Exportable,
    tape: Tape,
    build: Callable[[bool], tuple[Export, float]],
    *,
    double: bool,
) -> Export:
    """Do what `verify` does, given `build(mixed)`, which returns an export and its `difference`.

    A covariance can need more digits than a float has, though the signals do not. A filter is then
    built in mixed precision: its ports are floats, and it computes in double.
    """
    export, error = build(False)
    promised = tolerance_of(observer, double).promised
    if tape.routines and not double and error > MARGIN * promised:
        mixed, smaller = build(True)
        if smaller <= promised < error or smaller < error / 2:
            _judge(what, observer, smaller, double)
            warnings.warn(
                f"Single precision is too coarse for this {noun(observer)}, so the {what} takes "
                "and gives floats but computes in double, which is slow on a small processor. "
                "Larger noise settings may avoid that.",
                NloxWarning,
                stacklevel=3,
            )
            return mixed
    _judge(what, observer, error, double)
    return export


def difference(
    what: str, observer: Exportable, tape: Tape, export: Exported, *, double: bool
) -> float:
    """Return how far an export strays on the probe's signals, as a share of a state's range."""
    if hasattr(observer, "close_loop"):
        return observer.close_loop(what, export, double)
    signals = probe(observer, _RUNS, _SAMPLES, *tape.further, faults="status" in tape.outputs)
    errors = _errors(reference(tape, *signals), export.play(*signals), ports(observer, tape))
    return errors.max() if double else np.sort(errors)[-1 - _TIPPED_RUNS]


def tolerance_of(observer: Exportable, double: bool) -> Tolerance:
    if is_controller(observer) and not double:
        # Few actuators resolve more, and computing in double is far slower on a small processor.
        return replace(FLOAT, promised=_CONTROLLER_IN_FLOAT)
    if has_solver(observer):
        # The solver stops at a tolerance, and rounding can make it stop a step sooner.
        return replace(FLOAT, advice=DOUBLE.advice)
    if double and noun(observer) != "observer":
        # A filter's gain can be high for a while, which magnifies rounding.
        return replace(DOUBLE, promised=_FILTER_IN_DOUBLE)
    return DOUBLE if double else FLOAT


def _judge(what: str, observer: Exportable, error: float, double: bool) -> None:
    tolerance = tolerance_of(observer, double)
    if error <= tolerance.promised:
        return
    whose = "an input's" if is_controller(observer) else "a state's"
    size = f"by {error:.1e} of {whose} range" if np.isfinite(error) else "in its status or by NaN"
    message = f"The {what} differs from the {noun(observer)} {size}"
    if error > tolerance.refused:
        raise NloxError(f"{message}, so it was not written. {tolerance.advice}")
    warnings.warn(f"{message}. {tolerance.advice}", NloxWarning, stacklevel=4)


def _errors(
    expected: Mapping[str, Array], found: Mapping[str, Array], described: Mapping[str, Port]
) -> Array:
    """Return each run's largest difference; infinity for a NaN or a wrong status."""
    errors = np.zeros(_RUNS)
    for name, values in expected.items():
        if name == "status":
            wrong = (found[name] != values).mean(axis=(1, 2)) > _TIPPED_STATUS_SHARE
            errors[wrong] = np.inf
        else:
            # No plant gives the probe's signals, so a band can be far wider than the range.
            x, centre = described[name].channels, expected["x_hat" if name in BANDS else name]
            scale = np.maximum(x.span, np.abs(values - centre))
            shares = np.abs(x.difference(found[name], values)) / scale
            errors = np.maximum(errors, shares.max(axis=(1, 2)))
    return np.where(np.isnan(errors), np.inf, errors)
