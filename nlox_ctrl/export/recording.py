"""What an export needs of an estimator, and the tape that it is made from."""

from __future__ import annotations

from typing import Protocol

from nlox_ctrl.blocks.block import DEFAULT_LEVEL
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.signals import Signals
from nlox_ctrl.observer import Observer
from nlox_ctrl.tape.nodes import Port, Tape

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


def ports(observer: Exportable, tape: Tape, level: float = DEFAULT_LEVEL) -> dict[str, Port]:
    """Return the step's inputs and then its results, without the state and the status."""
    y, u, x = observer.signals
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


def noun(observer: Exportable) -> str:
    """Return what messages call it."""
    if is_controller(observer):
        return "controller"
    return "observer" if type(observer) is Observer else type(observer).__name__


def signals_in_state(observer: Exportable) -> int:
    """Return how many entries at the end of the state hold a signal's status."""
    return 0 if is_controller(observer) else len(observer.signals.names)


def check_size(observer: Exportable, tape: Tape, target: str) -> None:
    """Refuse at once a step that is too long to write out."""
    if hasattr(observer, "check_embeddable"):
        observer.check_embeddable()
    if (count := sum(routine.operations for routine in tape.routines)) > MAX_OPERATIONS:
        raise NloxError(
            f"A step of this {noun(observer)} is about {count:,} operations, and {target} takes up "
            f"to {MAX_OPERATIONS:,}. Export it to CasADi, or train an observer of the plant."
        )
