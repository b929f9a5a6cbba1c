"""Names signals by patterns such as `TI*`, or as all the others."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Mapping, Sequence

import numpy as np

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.logs.conditions import own_columns
from nlox_ctrl.logs.joining import Signal
from nlox_ctrl.logs.log import Log
from nlox_ctrl.logs.names import TIME_NAME, folded, split_unit
from nlox_ctrl.logs.options import Options

OTHERS = ("others", "*")
_ROLES = {"x": "states", "u": "inputs", "y": "outputs"}


def expanded(
    groups: Mapping[str, Sequence[str]],
    ignored: Sequence[str],
    logs: Sequence[Log],
    options: Options,
    notes: list[str],
) -> dict[str, list[str]]:
    """Return the names of y, u and x, with the columns that each pattern stands for in its place.

    A pattern takes no column that is named, ignored, or taken by an earlier one. The states'
    patterns come first, and "others" last.
    """
    columns = {
        name: _columns(name, logs) for names in (*groups.values(), ignored) for name in names
    }
    patterns = [(role, name) for role in _ROLES for name in groups[role] if not columns[name]]
    patterns = [(role, name) for role, name in patterns if _is_pattern(name)]
    everything = own_columns(logs)
    taken = {column for found in columns.values() for column in found}
    taken |= {c for role in "yu" for n in groups[role] for c in _columns(n, logs, role)}
    for name in (name for name in ignored if not columns[name]):
        if not (found := _matching(name, everything)):
            raise NloxError(f"No column matches {name!r}, which is to be ignored. {_has(logs)}")
        taken.update(found)
    if ignored and not patterns:
        raise NloxError(
            "--ignore takes columns from a pattern, such as --outputs others. Give one."
        )
    if sum(name in OTHERS for _, name in patterns) > 1:
        raise NloxError("Only one of inputs, outputs and states can take all the others.")
    states = {column for name in groups["x"] for column in columns[name]}
    meant: dict[tuple[str, str], list[str]] = {}
    for role, pattern in sorted(patterns, key=lambda entry: entry[1] in OTHERS):
        if role == "x" and options.hold == ("all",):
            raise NloxError("With --hold all, name each state in full, so that none is held.")
        free = [name for name in _matching(pattern, everything) if name not in taken]
        flaws = {n: _flaw(n, logs, options, set() if role == "x" else states) for n in free}
        chosen = meant[role, pattern] = [name for name in free if not flaws[name]]
        passed = listing((f"{name} ({flaw})" for name, flaw in flaws.items() if flaw), 12)
        passed = f" It passes over {passed}." if passed else ""
        subject = f"{pattern!r} among the {_ROLES[role]}"
        if not chosen:
            raise NloxError(f"{subject} matches no column that is free.{passed} {_has(logs)}")
        notes.append(f"{subject} means {listing(chosen, 30)}.{passed}")
        taken.update(chosen)
        states.update(chosen if role == "x" else ())
    return {
        role: [column for name in names for column in meant.get((role, name), [name])]
        for role, names in groups.items()
    }


def _columns(name: str, logs: Sequence[Log], role: str = "x") -> set[str]:
    """Return the columns that a name means as it stands."""
    found = {column for log in logs if (column := Signal(role, name).column(log))}
    # `T[ab]` would pass for the column T in the unit ab.
    literal = {c for c in found if folded(name) in (folded(c), folded(split_unit(c)[0]))}
    return literal if set(name) & set("*?") else found


def _is_pattern(name: str) -> bool:
    return name in OTHERS or bool(re.search(r"[*?]|\[.+\]", name))


def _matching(pattern: str, columns: Sequence[str]) -> list[str]:
    """Match despite case, spaces and a unit. Brackets are first tried as they stand."""
    if pattern in OTHERS:
        return list(columns)
    spellings = {c: [_plain(c), _plain(split_unit(c)[0])] for c in columns}
    for form in (_plain(pattern).replace("[", "[[]"), _plain(pattern)):
        if found := [column for column in columns if fnmatch.filter(spellings[column], form)]:
            return found
    return []


def _plain(name: str) -> str:
    # `folded` drops underscores too, and `T_*` must not match `time`.
    return "_".join(map(folded, name.split("_")))


def _flaw(name: str, logs: Sequence[Log], options: Options, states: set[str]) -> str:
    """Return why a column is no signal to read in service, or nothing."""
    holders = [log for log in logs if name in log.columns]
    if not holders:
        return "words"
    known = [log.columns[name][~np.isnan(log.columns[name])] for log in holders]
    values = np.concatenate(known)
    if any(_is_time(name, log) for log in holders):
        return "a time"
    if options.run_column and any(log._index.match(options.run_column) == name for log in holders):
        return "the run"
    if not len(values) or values.min() == values.max():
        return "constant" if len(values) else "empty"
    if all(len(v) > 2 and (np.diff(v) == 1).all() for v in known):
        return "a row number"
    if states and all(_is_lab_value(name, log, logs, states) for log in holders):
        return "a lab value"
    return ""


def _is_time(name: str, log: Log) -> bool:
    if (log.clock and log.clock.name == name) or log.units.get(name) == "s since 1970":
        return True
    steps = np.diff(log.columns[name])
    return bool(TIME_NAME.fullmatch(name) and np.count_nonzero(steps < 0) <= 0.01 * len(steps))


def _is_lab_value(name: str, log: Log, logs: Sequence[Log], states: set[str]) -> bool:
    """Tell whether a column is logged only with the states, while others are logged more often."""
    labels = [~np.isnan(log.columns[state]) for state in states if state in log.columns]
    present = ~np.isnan(log.columns[name])
    if not labels or (present & ~np.any(labels, axis=0)).sum() > 0.5 * present.sum():
        return False
    return bool(present.sum() < 0.5 * max(map(len, logs)))


def _has(logs: Sequence[Log]) -> str:
    return f"{logs[0].source} has: {', '.join(list(logs[0].columns)[:30])}."
