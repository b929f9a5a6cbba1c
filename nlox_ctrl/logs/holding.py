"""Signals that are logged only when they change keep their value until the next row."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from nlox_ctrl.logs.log import Log
from nlox_ctrl.logs.options import Options, as_list

# While a log is read, this marks a cell such as "Bad". Unlike an empty cell, it ends a hold.
BAD = np.inf


def held_names(log: Log, options: Options) -> list[str]:
    """Return those of the log's columns that `hold` names."""
    wanted = as_list(options.hold)  # type: ignore[arg-type]
    if wanted == ["all"] and "all" not in log.columns:
        spared = {log.clock and log.clock.name, *map(log._index.match, options.states)}
        return [name for name in log.columns if name not in spared]
    return [name for name in map(log._index.match, wanted) if name in log.columns]


def held(log: Log, options: Options) -> Log:
    """Fill the empty cells of the held columns, within each run."""
    if options.hold is None:
        return log
    columns, names = dict(log.columns), held_names(log, options)
    runs = np.searchsorted(log.restarts, np.arange(len(log)), side="right")
    for name in set(names) - set(log._held):
        columns[name] = pd.Series(columns[name]).groupby(runs).ffill().to_numpy()
    columns = {name: np.where(values == BAD, np.nan, values) for name, values in columns.items()}
    return replace(log, columns=columns, _held=tuple(dict.fromkeys([*log._held, *names])))
