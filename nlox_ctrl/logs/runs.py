"""From logs to trajectories."""

from __future__ import annotations

import fnmatch
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, NloxWarning, positive
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.trajectory import MAX_CHANNELS, Trajectory, with_values
from nlox_ctrl.core.units import check_unit, split_unit
from nlox_ctrl.logs.conditions import own_columns
from nlox_ctrl.logs.grid import SHORTEST_RUN
from nlox_ctrl.logs.joining import Recording, Signal, recordings
from nlox_ctrl.logs.lab import lab_signals
from nlox_ctrl.logs.log import Clock, Log
from nlox_ctrl.logs.names import TIME_NAME, NameIndex, age_of, folded
from nlox_ctrl.logs.options import Names, Options, as_list
from nlox_ctrl.logs.reading import read_sources
from nlox_ctrl.logs.sampling import (
    Piece,
    Timeline,
    check_samples,
    observer_step,
    training_step,
    unless_stated,
)
from nlox_ctrl.logs.selection import Choice, Rules, Sieve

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
            "--ignore leaves columns out of a pattern, such as --outputs others. Give one."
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


@dataclass(frozen=True)
class Runs:
    """Trajectories, each with the log's own times and name for it, and what was done to them."""

    runs: list[Trajectory]
    times: list[Array]
    clocks: list[Clock | None]
    names: list[str]
    notes: list[str]
    files: list[Path]
    # Each run's logs, and its sample time in the unit of their times.
    recordings: list[tuple[Recording, float]] = field(default_factory=list)


def read_runs(
    sources: Any,
    *,
    inputs: Names = None,
    outputs: Names = None,
    states: Names = None,
    time: str | None = None,
    dt: float | None = None,
    max_gap: float | None = None,
    state_time: str | None = None,
    keep: Rules = None,
    drop: Rules = None,
    ignore: Names = None,
    same_row: bool = False,
    uneven: bool = False,
    **reading: Any,
) -> list[Trajectory]:
    """Read logs as runs, ready for `train`. A warning says what had to be done.

    Logs with the same signals are separate runs. Logs with different ones are joined by time.

    Args:
        sources: A path, a folder of one run's files, a DataFrame or a `Log`; or a list of them.
        inputs: The columns that drive the plant, as a list or as "A,B". Here and in the next two,
            a name may be a pattern such as "TI*", or "others" for all that are not named.
        outputs: The measured columns.
        states: The columns to estimate. They may be rare lab values.
        time: The time column, if it is not evident; or "none" to count rows.
        dt: The sample time to resample to, or the time between rows if there is no time column.
            It is in seconds if the log has dates or gives its unit of time.
        max_gap: A longer time with no rows starts a new run. The default is 50 samples.
        state_time: A column with the time at which each state was sampled, for late lab values.
        keep: A condition such as "feed > 5", a period such as "2024-03-01..2024-03-05", or a list.
            A row must meet all the conditions, and lie in one of the periods.
        drop: The same, for rows to leave out.
        ignore: Columns to leave out of any pattern, by name or as a pattern.
        same_row: Each input is written in the same row as its effect, as by a battery tester. The
            inputs are moved up a row, and `nlox` reads logs so for what is trained on these runs.
        uneven: Keep each row's own time, and resample nothing. A column "age of A" then says how
            old each reading of the output A is, in the unit of `dt`.
        **reading: The other options of `read_log`, such as `timezone`, `hold` and `censored`.

    Examples:
        >>> logged = nc.read_runs("log.csv", inputs="u", outputs="x1", states="x2")
    """
    options = Options.of(reading | {"time": time, "same_row": bool(same_row)})
    sampling: dict[str, Any] = {"dt": dt, "max_gap": max_gap, "state_time": state_time}
    choice = Choice.of(keep, drop, ignore)
    sampling |= {"choice": choice, "uneven": bool(uneven)}
    loaded = load_runs(sources, options, inputs, outputs, states, **sampling)
    if loaded.notes:
        warnings.warn("\n".join(loaded.notes), NloxWarning, stacklevel=2)
    return loaded.runs


def load_runs(
    sources: Any,
    options: Options,
    inputs: Names,
    outputs: Names,
    states: Names,
    *,
    dt: float | None = None,
    max_gap: float | None = None,
    state_time: str | None = None,
    observer_dt: float | None = None,
    as_live: bool = False,
    most_samples: int | None = None,
    choice: Choice | None = None,
    lab: Sequence[str] = (),
    uneven: bool = False,
    late: Sequence[str] | None = None,
) -> Runs:
    """Do the work of `read_runs`. With `observer_dt`, the runs must come out at that rate.

    More than `most_samples` in all are refused before any is made. With no `choice`, no name is
    taken for a pattern. The states in `lab` are not sampled, but joined to the `recordings`.
    `as_live` gives the samples that a live log would, and keeps even the shortest runs. `late`
    names the outputs whose ages are read, where the logs have them; by default all, if `uneven`.
    """
    dt = None if dt is None else positive("dt", dt)
    max_gap = None if max_gap is None else positive("max_gap", max_gap)
    states = states if isinstance(states, str) else as_list(states)
    rules = choice.keep + choice.drop if choice else ()
    spared = (*as_list(states), *lab)
    # Live, a sample is estimated before a second row with its time can come.
    first = (*as_list(outputs), *as_list(inputs) * options.same_row) * as_live
    options = replace(options, first_counts=first)
    read = read_sources(sources, replace(options, states=spared, conditions=rules))
    groups = {r: _listed(n, read.logs) for r, n in {"y": outputs, "u": inputs, "x": states}.items()}
    if choice is not None:
        groups = expanded(groups, _listed(choice.ignore, read.logs), read.logs, options, read.notes)
    signals = [Signal(role, name) for role, names in groups.items() for name in names]
    if all(signal.role == "x" for signal in signals):
        raise NloxError(
            "Name the measured columns with --outputs, the inputs with --inputs, or both. "
            f"{read.logs[0].source} has: {', '.join(list(read.logs[0].columns)[:30])}."
        )
    for role, what in {"y": "outputs", "u": "inputs", "x": "states"}.items():
        if (count := sum(signal.role == role for signal in signals)) > MAX_CHANNELS:
            raise NloxError(f"There are {count:,} {what}; the limit is {MAX_CHANNELS}. Name fewer.")
    ages = _age_signals(groups["y"] * uneven if late is None else late, read.logs)
    # A pattern such as "others" must not make a sensor of an age.
    signals = [signal for signal in signals if signal not in ages.values()]
    if options.time is None and options.usual_time is None:
        for logs in read.groups.values():
            logs[:] = [unless_stated(log, dt or observer_dt) for log in logs]
    result = Runs([], [], [], [], read.notes, [])
    sieve = Sieve(choice or Choice(), read.logs, signals, options)
    reported = lab_signals(lab, signals, read.logs)
    wanted = [*signals, *ages.values(), *sieve.extra, *reported]
    found = [replace(r, same_row=options.same_row) for r in recordings(read, wanted, result.notes)]
    units = _units(found)
    online = [each.without([*reported, *sieve.extra]) for each in found]
    timelines = [Timeline(each, state_time, result.notes) for each in online]
    if observer_dt is None:
        if uneven and dt is None and (own := [t.step for t in timelines if t.step]):
            dt = float(np.median(own))
        steps = [training_step(timelines, dt, options, result.notes)] * len(timelines)
    else:
        steps = [
            observer_step(t.source, t.clock, t.step, observer_dt, dt, result.notes)
            for t in timelines
        ]
    check_samples(timelines, steps, max_gap, len(signals), most_samples)
    for timeline, recording, step in zip(timelines, found, steps, strict=True):
        sample = timeline.uneven_pieces if uneven else partial(timeline.pieces, as_live=as_live)
        pieces = sieve.apply(sample(step, max_gap), recording, step, max_gap)
        for piece in pieces if as_live else _long_enough(timeline, pieces, result.notes):
            timing: dict[str, Any] = {"dt": observer_dt or step, "age": _ages(piece, ages)}
            if uneven:
                timing["t"] = (piece.times - piece.times[0]) * (timing["dt"] / step)
            run = _trajectory(piece, signals, units, **timing)
            result.runs.append(
                with_values(run, _same_row=options.same_row, _reading=options.stored())
            )
            result.times.append(piece.times)
            result.clocks.append(timeline.clock)
            result.recordings.append((recording, step))
            result.names.append("".join(recording.lead._run_names))
    result.notes.extend(sieve.notes())
    used = [log for log in read.logs if any(s.column(log) for s in wanted)]
    result.files.extend(Path(log.source) for log in used)
    result.notes[:] = dict.fromkeys(result.notes)
    return result


def _age_signals(outputs: Sequence[str], logs: Sequence[Log]) -> dict[str, Signal]:
    signals = {name: Signal("y", age_of(name)) for name in outputs}
    return {name: s for name, s in signals.items() if any(map(s.column, logs))}


def _ages(piece: Piece, signals: dict[str, Signal]) -> dict[str, Array]:
    found = {name: piece.values.get(signal, np.empty(0)) for name, signal in signals.items()}
    return {name: ages for name, ages in found.items() if not np.isnan(ages).all()}


def _listed(names: Names, logs: Sequence[Log]) -> list[str]:
    """Split "A,B" into names, except where a column's own name has the comma."""
    parts = as_list(names)
    known = [name for log in logs for name in log.columns if "," in name]
    index, most = NameIndex(set(known)), max((name.count(",") for name in known), default=0)
    for start in range(len(parts) if isinstance(names, str) and known else 0):
        for end in range(min(len(parts), start + most + 1), start + 1, -1):
            if whole := index.match(",".join(parts[start:end])):
                parts[start:end] = [whole]
                break
    return parts


def _units(found: Sequence[Recording]) -> dict[str, str]:
    first: dict[Signal, tuple[str, str]] = {}
    for recording in found:
        for signal, logs in recording.logs.items():
            for log in logs:
                if unit := log.units.get(signal.column(log) or ""):
                    known, source = first.setdefault(signal, (unit, log.source))
                    check_unit(signal.name, unit, str(log.source), known, str(source))
    return {signal.name: unit for signal, (unit, _) in first.items()}


def _long_enough(timeline: Timeline, pieces: list[Piece], notes: list[str]) -> list[Piece]:
    """Drop the scraps that a wrong time stamp leaves."""
    kept = [piece for piece in pieces if len(piece.times) >= SHORTEST_RUN] or pieces
    if len(kept) < len(pieces):
        notes.append(
            f"{timeline.source}: {len(pieces) - len(kept):,} stretches of under {SHORTEST_RUN} "
            "samples are left out."
        )
    return kept


def _trajectory(
    piece: Piece, signals: Sequence[Signal], units: dict[str, str], **timing: Any
) -> Trajectory:
    groups: dict[str, Any] = {}
    for role in "yux":
        chosen = [signal for signal in signals if signal.role == role]
        groups[f"{role}_names"] = [signal.name for signal in chosen]
        groups[role] = np.empty((len(piece.times), len(chosen)))
        for column, signal in enumerate(chosen):
            groups[role][:, column] = piece.values.get(signal, np.nan)
    units = {name: unit for name, unit in units.items() if any(s.name == name for s in signals)}
    return Trajectory(units=units, **timing, **groups)
