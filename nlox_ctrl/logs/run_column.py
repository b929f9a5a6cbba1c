"""One file that holds several runs, told apart by a column such as a batch number."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.logs.log import Log, noted, stretches
from nlox_ctrl.logs.options import check_size

_RUN_NAME = re.compile(
    r"(run|batch|lot|experiment|trial|trajectory|episode)[ _.]?(id|no\.?|nr\.?|number|name|#)?",
    re.IGNORECASE,
)


def by_run(cells: pd.Series, arranged: Callable[[Any], Log]) -> Log:
    """Lay the runs end to end. `arranged` gives the log of the rows that it is passed."""
    codes, names = _names(cells)
    if not names:
        raise NloxError(f"Its column {cells.name!r} is empty. Check --run-column.")
    check_size(f"Its column {cells.name!r}", len(names), "runs", "Check --run-column.")
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    logs = [arranged(rows) for rows in groups]
    named = [(n, p) for n, log in zip(names, logs, strict=True) for p in stretches(log) if len(p)]
    if not named:
        return logs[0]
    parts = [part for _, part in named]
    signals = dict.fromkeys(name for part in parts for name in part.columns)
    times = [part.times for part in parts if part.times is not None]
    return replace(
        next((part for part in parts if part.clock and part.clock.ambiguity), parts[0]),
        columns={
            name: np.concatenate([p.columns.get(name, np.full(len(p), np.nan)) for p in parts])
            for name in signals
        },
        times=np.concatenate(times) if times else None,
        units={name: unit for part in parts for name, unit in part.units.items()},
        how=parts[0].how | {"runs": f"{len(names):,}, by {cells.name}"},
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        restarts=tuple(np.cumsum([len(part) for part in parts[:-1]]).tolist()),
        _run_names=tuple(name for name, _ in named),
    )


def _names(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return each row's run, and the runs' names. An empty cell goes on with the run above."""
    codes, distinct = pd.factorize(cells)
    spelled = [f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in distinct]
    tidy_codes, names = pd.factorize(pd.Series([text.strip() or None for text in spelled]))
    runs = pd.Series(np.append(tidy_codes, -1)[codes])
    return runs.where(runs >= 0).ffill().bfill().fillna(0).to_numpy(np.int64), list(names)


def with_hint(log: Log, frame: pd.DataFrame) -> Log:
    """Name the flag if a column looks like the runs' names, and changes where time goes on."""
    for name in filter(_RUN_NAME.fullmatch, frame.columns):
        changes = np.diff(_names(frame[name])[0]) != 0
        if log.times is not None:
            steps = np.diff(log.times)
            changes &= (steps >= 0) & (steps <= 2 * pd.Series(steps).median())
        if changes.any():
            return noted(log, f"If each {name!r} is a run of its own, pass --run-column {name!r}.")
    return log


def may_join(first: Log, second: Log) -> bool:
    """Tell whether two stretches can belong to one run: they do unless their names differ."""
    names = [*first._run_names, *second._run_names]
    return len({name.casefold().lstrip("0") for name in names}) < 2
