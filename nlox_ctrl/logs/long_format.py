"""Files that stack their content: a row for each tag and time, or runs told apart by a column."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.units import split_unit
from nlox_ctrl.logs.log import Log, end_to_end, noted, stretches
from nlox_ctrl.logs.names import QUALITY_NAME, VALUE_NAME, find, tidy
from nlox_ctrl.logs.options import Names, as_list, check_shape, check_size
from nlox_ctrl.logs.stamps import as_texts
from nlox_ctrl.logs.zones import is_change_night

_TAG = re.compile(
    r"(tag|var|variable|signal|sensor|channel|parameter|point|item|metric|entity|topic|_?field)?"
    r"[ _]?(name|id)?",
    re.IGNORECASE,
)
_RUN = re.compile(r"run|batch|lot|cycle|experiment|trial", re.IGNORECASE)
_REMARK = re.compile(
    r"comment|note|remark|flag|user|operator|analyst|shift|mode|state", re.IGNORECASE
)
_UNITS = re.compile(r"(eng[ _]?)?units?|uom", re.IGNORECASE)
# WinCC writes its own events among the tags.
_SYSTEM_TAG = re.compile(r"\$RT_\w+\$")


@dataclass(frozen=True)
class Long:
    """The columns that together name a row's signal, and the column of values."""

    tags: list[str]
    value: str

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        return _codes(frame, self.tags)


def _codes(frame: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    codes = np.zeros(len(frame), dtype=np.int64)
    for name in names:
        own, distinct = pd.factorize(frame[name])
        codes = pd.factorize(codes * (len(distinct) + 1) + own + 1)[0]
    return codes


def _may_tag(name: str) -> bool:
    return not any(pattern.match(name) for pattern in (_RUN, QUALITY_NAME, _UNITS))


def find_long(log: Log, frame: pd.DataFrame, given: Names, runs: str | None) -> Long | None:
    """Return the columns of tags and of values, if the table is in long format."""
    assert log.times is not None and log.clock is not None
    numeric = [name for name in log.columns if name not in (*log._stamps, log.clock.name)]
    words = [name for name in log.text_columns if name != runs]
    if given is not None:
        *tags, value = as_list(given)
        found: Long | None = Long([find(t, frame.columns) for t in tags], find(value, numeric))
    else:
        found = _evident(log, frame, words, numeric) if words else None
    if found is None:
        return None
    numbered = [n for n in numeric if n not in (found.value, runs) and frame[n].dtype.kind in "iu"]
    for name in [name for name in (*words, *numbered) if _may_tag(name)]:
        known = _codes(frame, [*found.tags, *filter(None, [runs])])
        if name not in found.tags and _parts_series(known, frame[name], log.times, name in words):
            found = replace(found, tags=[*found.tags, name])
    return found


def _evident(log: Log, frame: pd.DataFrame, words: list[str], numeric: list[str]) -> Long | None:
    assert log.times is not None
    filled = [name for name in numeric if not np.isnan(log.columns[name]).all()]
    named = [name for name in filled if VALUE_NAME.fullmatch(split_unit(name)[0])]
    # "State" is a value only where nothing else is.
    named = [name for name in named if name.lower() != "state" or len(filled) == 1]
    values = named or [name for name in filled if not QUALITY_NAME.fullmatch(name)]
    if len(values) != 1:
        return None
    tags = [name for name in words if _TAG.fullmatch(name)]
    if not tags and len(np.unique(log.times)) <= 0.6 * len(log):
        tags = list(filter(_may_tag, words))
    elif not tags and named:
        tags = mixing(log, frame, words)
    counts = {name: frame[name].nunique() for name in tags}
    # One tag beside a column with a signal's name is a label on an ordinary table.
    tags = [name for name in tags if (1 if named else 2) <= counts[name] <= len(frame) / 2]
    return Long([max(tags, key=counts.__getitem__)], values[0]) if tags else None


def mixing(log: Log, frame: pd.DataFrame, words: Sequence[str]) -> list[str]:
    """Return the columns whose words take turns as time goes on, as those of two sensors do."""
    assert log.times is not None
    one = np.zeros(len(log), dtype=np.int64)
    return [n for n in words if _may_tag(n) and _parts_series(one, frame[n], log.times, True)]


def _parts_series(known: np.ndarray, column: pd.Series, times: Array, by_turns: bool) -> bool:
    """Tell whether a column parts the rows of some tag into series that run at the same time."""
    own, distinct = pd.factorize(column)
    if not 2 <= len(distinct) <= len(own) / 3:
        return False
    order = np.lexsort((times, known))
    tags, own, times = known[order], own[order], times[order]
    changes = (np.diff(tags) == 0) & (np.diff(own) != 0) & (own[1:] >= 0) & (own[:-1] >= 0)
    rows = np.bincount(tags)
    turns = np.bincount(tags[1:], changes, len(rows))
    clashes = np.bincount(tags[1:], changes & (np.diff(times) == 0), len(rows))
    series = pd.Series(own).groupby(tags).nunique().reindex(range(len(rows))).to_numpy()
    shared = (clashes >= np.maximum(0.3 * rows, 2)) & (2 * series <= rows)
    alternating = (turns >= np.maximum(0.75 * rows, 7)) & (4 * series <= rows)
    by_turns = by_turns and not _REMARK.match(str(column.name))
    return bool((shared | (alternating & by_turns)).any())


def widened(log: Log, frame: pd.DataFrame, long: Long, gap: float, used: Sequence[str]) -> Log:
    """Pivot the table. A value of bad quality becomes `gap`. `used` columns are not left out."""
    assert log.times is not None and log.clock is not None
    labels, values = _labels(frame, long.tags), log.columns[long.value]
    system = labels.str.fullmatch(_SYSTEM_TAG.pattern, na=False).to_numpy(bool)
    placed = labels.notna().to_numpy(bool) & ~np.isnan(log.times)
    kept = placed & ~system
    if not kept.any():
        raise NloxError(
            f"No row has both a time and a tag in {long.tags[0]!r}. Check --long and --time."
        )
    bad = np.zeros(len(values), dtype=bool)
    for name in filter(QUALITY_NAME.fullmatch, frame.columns):
        bad |= frame[name].astype("str").str.match(r"\s*bad", case=False, na=False).to_numpy(bool)
    others = [n for n in log.columns if n not in (*long.tags, long.value, log.clock.name, *used)]
    others = [n for n in others if not QUALITY_NAME.fullmatch(n) and frame[n].nunique() > 1]
    counts = {
        "rows with no tag or no readable time are left out": ~placed & np.isfinite(values),
        "rows of the logger's own events are left out": system,
        "values of bad quality count as missing": bad & kept & np.isfinite(values),
    }
    notes = [f"{rows.sum():,} {what}." for what, rows in counts.items() if rows.any()]
    notes += [f"In long format, these columns are left out: {listing(others)}."] * bool(others)
    if long.value in log.column_notes:
        notes.append(f"{long.value}: {log.column_notes[long.value]}")
    codes, tags = pd.factorize(labels[kept], sort=True)
    times, rows = np.unique(log.times[kept], return_inverse=True)
    check_shape("With a column a tag, it", len(times), len(tags), "Export fewer tags.")
    grid = np.full((len(tags), len(times)), np.nan)
    values = np.where(bad, gap, values)[kept]
    for known in (np.isinf(values), np.isfinite(values)):
        grid[codes[known], rows[known]] = values[known]
    names = tidy(list(tags))
    wide = replace(
        log,
        times=times,
        columns=dict(zip(names, grid, strict=True)),
        units=_units(frame[kept], codes, names),
        how=log.how | {"long": f"tags in {listing(long.tags)}, values in {long.value}"},
        notes=(*log.notes, *notes),
        column_notes={},
        ambiguities=dict.fromkeys(names, log.ambiguities[long.value])
        if long.value in log.ambiguities
        else {},
        text_columns=(),
        _sparse=True,
    )
    lost = np.isfinite(values) & (grid[codes, rows] != values)
    return _with_clashes(wide, codes, lost, times[rows[lost]]) if lost.any() else wide


def _labels(frame: pd.DataFrame, tags: Sequence[str]) -> pd.Series:
    """Return each row's signal: its tags, with spaces between them."""
    labels, *more = (as_texts(frame[tag]).str.strip() for tag in tags)
    for part in more:
        labels = (labels.fillna("") + " " + part.fillna("")).str.strip()
    return labels.where(labels != "")


def _with_clashes(log: Log, codes: np.ndarray, lost: np.ndarray, when: Array) -> Log:
    """Tell of values that a later row replaced, and distrust a tag that lost many."""
    assert log.clock is not None
    names = np.array(list(log.columns))
    counts, rows = np.bincount(codes, lost), np.bincount(codes)
    fix = "If another column tells them apart, pass --long TAG,TAG,VALUE or --run-column COLUMN."
    if log.clock.dated and not log.clock.zoned and is_change_night(when[0]):
        fix = "If the clocks changed, pass --timezone."
    ambiguity = f"Many of its rows share a time but differ. {fix}"
    ambiguities = dict.fromkeys(names[counts > np.maximum(0.4 * rows, 5)].tolist(), ambiguity)
    return noted(
        replace(log, ambiguities=log.ambiguities | ambiguities),
        f"{lost.sum():,} values of {listing(names[counts > 0].tolist())} are left out, as a later "
        f"row has the same tag and time. {fix}",
    )


def _units(frame: pd.DataFrame, codes: np.ndarray, names: list[str]) -> dict[str, str]:
    units = {name: split_unit(name)[1] for name in names}
    for column in filter(_UNITS.fullmatch, frame.columns):
        first = frame[column].groupby(codes).first().dropna().to_dict()
        units |= {names[code]: str(unit).strip() for code, unit in first.items()}
    return {name: unit for name, unit in units.items() if unit}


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
    whole = end_to_end([part for _, part in named])
    how = whole.how | {"runs": f"{len(names):,}, by {cells.name}"}
    return replace(whole, how=how, _run_names=tuple(name for name, _ in named))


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
