"""Historian exports with a row for each tag and time."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nlox_ctrl.errors import NloxError
from nlox_ctrl.logs.limits import check_shape
from nlox_ctrl.logs.names import QUALITY_NAME, find, split_unit, tidy
from nlox_ctrl.logs.options import Names, as_list
from nlox_ctrl.shapes import Array

_TAG = re.compile(
    r"(tag|var|variable|signal|sensor|channel|parameter|point|item|metric|_?field)?[ _]?(name|id)?",
    re.IGNORECASE,
)
_VALUE = re.compile(r"(var|tag|_)?[ _]?(value|val|wert|reading|result)", re.IGNORECASE)
_RUN = re.compile(r"run|batch|lot|cycle|experiment|trial", re.IGNORECASE)
_UNITS = re.compile(r"(eng[ _]?)?units?|uom", re.IGNORECASE)
# WinCC writes its own events among the tags.
_SYSTEM_TAG = re.compile(r"\$RT_\w+\$")


@dataclass(frozen=True)
class Wide:
    """A column for each tag, and a row for each time."""

    times: Array
    columns: dict[str, Array]
    units: dict[str, str]


def tag_and_value(
    frame: pd.DataFrame, words: list[str], numeric: list[str], times: Array, given: Names
) -> tuple[str, str] | None:
    """Return the columns of tags and of values, if the table is in long format."""
    if given is not None:
        tag, value = as_list(given)
        return find(tag, frame.columns), find(value, numeric)
    values = [name for name in numeric if _VALUE.fullmatch(split_unit(name)[0])]
    # One tag beside a column with a signal's name is a label on an ordinary table.
    fewest_tags = 1 if values else 2
    values = values or [name for name in numeric if not QUALITY_NAME.fullmatch(name)]
    if len(values) != 1:
        return None
    tags = [name for name in words if _TAG.fullmatch(name)]
    if not tags and words and len(np.unique(times)) <= 0.6 * len(times):
        other = (_RUN, QUALITY_NAME, _UNITS)
        tags = [name for name in words if not any(pattern.match(name) for pattern in other)]
    counts = {name: frame[name].nunique() for name in tags}
    tags = [name for name in tags if fewest_tags <= counts[name] <= len(frame) / 2]
    return (max(tags, key=counts.__getitem__), values[0]) if tags else None


def widen(frame: pd.DataFrame, tag: str, values: Array, times: Array) -> Wide:
    """Pivot the table. Where a tag repeats a time, its last value counts."""
    labels = frame[tag].astype("str").str.strip()
    kept = (labels.notna() & ~labels.str.fullmatch(_SYSTEM_TAG.pattern)).to_numpy(bool)
    kept = kept & ~np.isnan(times)
    if not kept.any():
        raise NloxError(f"No row has both a time and a tag in {tag!r}. Check --long and --time.")
    for name in filter(QUALITY_NAME.fullmatch, frame.columns):
        bad = frame[name].astype("str").str.match(r"\s*bad", case=False).to_numpy(bool)
        values = np.where(bad, np.nan, values)
    codes, tags = pd.factorize(labels[kept], sort=True)
    distinct, rows = np.unique(times[kept], return_inverse=True)
    check_shape("With a column a tag, it", len(distinct), len(tags), "Export fewer tags.")
    grid = np.full((len(tags), len(distinct)), np.nan)
    known = ~np.isnan(values[kept])
    grid[codes[known], rows[known]] = values[kept][known]
    names = tidy(list(tags))
    return Wide(distinct, dict(zip(names, grid, strict=True)), _units(frame[kept], codes, names))


def _units(frame: pd.DataFrame, codes: np.ndarray, names: list[str]) -> dict[str, str]:
    units = {name: split_unit(name)[1] for name in names}
    for column in filter(_UNITS.fullmatch, frame.columns):
        first = frame[column].groupby(codes).first().dropna().to_dict()
        units |= {names[code]: str(unit).strip() for code, unit in first.items()}
    return {name: unit for name, unit in units.items() if unit}
