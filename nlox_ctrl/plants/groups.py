"""Checks and changes on a plant's lists of variables."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from nlox_ctrl.errors import NloxError, unknown_name
from nlox_ctrl.plants.variables import Input, Output, Parameter, State
from nlox_ctrl.trajectory import check_names

Variable = TypeVar("Variable", State, Input, Output, Parameter)


def with_period(output: Output, states: Sequence[State]) -> Output:
    """Return `output` with the period of the state of its name: a name has one period."""
    period = next((state.period for state in states if state.name == output.name), output.period)
    if output.period in (None, period):
        return dataclasses.replace(output, period=period)
    raise NloxError(
        f"Output {output.name!r} has the period {output.period:g}, but the state of that name has "
        f"{period or 'none'}. Give both the same period, or give the output another name."
    )


def checked(what: str, entries: Sequence[Variable], kind: type[Variable]) -> tuple[Variable, ...]:
    if not isinstance(entries, Sequence) or not all(isinstance(e, kind) for e in entries):
        raise NloxError(f"{what} must be a list of nc.{kind.__name__}(...); got {entries!r}.")
    check_names(what, [entry.name for entry in entries])
    return tuple(entries)


def changed(
    kind: str,
    entries: tuple[Variable, ...],
    changes: Mapping[str, Any] | None,
    fields: Callable[[Any], dict[str, Any]],
) -> tuple[Variable, ...]:
    if not isinstance(changes, Mapping | None):
        raise NloxError(f"Give a dict from each {kind}'s name to its new value; got {changes!r}.")
    by_name = {entry.name: entry for entry in entries}
    for name, value in (changes or {}).items():
        if name not in by_name:
            raise unknown_name(kind, name, by_name)
        by_name[name] = dataclasses.replace(by_name[name], **fields(value))
    return tuple(by_name.values())
