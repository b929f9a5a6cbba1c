"""The tape that an export is made from."""

from __future__ import annotations

from nlox_ctrl.errors import NloxError
from nlox_ctrl.observer import Observer
from nlox_ctrl.observer.bands import DEFAULT_LEVEL
from nlox_ctrl.tape.recorder import Tape


def record(observer: Observer, level: float = DEFAULT_LEVEL, *, plain: bool = False) -> Tape:
    """Return the observer's step with bands at `level`, or the plain one that has only `x_hat`."""
    if not isinstance(observer, Observer):
        raise NloxError(
            "Only a learned observer, from nc.train or nc.load, can be exported; "
            f"got {type(observer).__name__}."
        )
    return observer.record(level, plain=plain)
