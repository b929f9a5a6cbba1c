"""Reads the files and folders that a user lists."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from nlox_ctrl.errors import NloxError
from nlox_ctrl.logs.holding import held
from nlox_ctrl.logs.local_time import on_one_clock
from nlox_ctrl.logs.log import Log
from nlox_ctrl.logs.options import Options
from nlox_ctrl.logs.reading import check_columns_were_found, read

_LOG_NAME = re.compile(
    r"[^.~].*\.(csv|tsv|tab|txt|dat|log|asc|prn|lvm|gz|xls[xm]?|parquet|pq|np[zy]|mat|mdf|mf4|tdms)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Sources:
    """The logs by the folder that was listed; those listed one by one are under None."""

    groups: dict[Path | None, list[Log]]
    notes: list[str]

    @property
    def logs(self) -> list[Log]:
        return [log for group in self.groups.values() for log in group]


def _files_in(folder: Path) -> list[Path]:
    """Return the files of a folder that may be logs."""
    return sorted(p for p in folder.glob("*") if _LOG_NAME.fullmatch(p.name) and p.is_file())


def read_sources(sources: Any, options: Options) -> Sources:
    """Read one source or a list: paths, folders, DataFrames, and logs that are already read."""
    single = str | bytes | os.PathLike | pd.DataFrame | Log | Mapping
    several = isinstance(sources, Iterable) and not isinstance(sources, single)
    read_so_far = Sources({}, [])
    for source in sources if several else [sources]:
        if isinstance(source, str | os.PathLike) and os.path.isdir(source):
            read_so_far.groups[Path(source)] = _read_folder(
                Path(source), options, read_so_far.notes
            )
        else:
            # A copy, since the caller may change the columns after we have indexed their names.
            log = (
                held(replace(source), options) if isinstance(source, Log) else read(source, options)
            )
            read_so_far.groups.setdefault(None, []).append(log)
    if not read_so_far.groups:
        raise NloxError("There are no logs to read. Give at least one file or folder.")
    check_columns_were_found(read_so_far.logs, options)
    logs = iter(on_one_clock(read_so_far.logs))
    for group in read_so_far.groups.values():
        group[:] = [next(logs) for _ in group]
    return read_so_far


def _read_folder(folder: Path, options: Options, notes: list[str]) -> list[Log]:
    logs, failures = [], []
    for path in _files_in(folder):
        try:
            logs.append(read(path, options))
        except NloxError as error:
            failures.append(str(error))
    if not logs:
        advice = f"There are no logs in {folder}. List the files, or each run's own folder."
        raise NloxError(failures[0] if failures else advice)
    notes.extend(f"Passed over {failure}" for failure in failures)
    return logs
