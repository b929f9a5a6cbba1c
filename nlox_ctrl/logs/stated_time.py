"""Gives a time column to a table that has none, from a sample time among the details above it."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from nlox_ctrl.logs.cells import Kind, kind, number, plain
from nlox_ctrl.logs.layout import Row
from nlox_ctrl.logs.names import TIME_NAME
from nlox_ctrl.logs.stamps import to_stamps
from nlox_ctrl.logs.table import Table
from nlox_ctrl.logs.units import stated_step


def add_stated_time(
    table: Table, names: Sequence[str], above: Sequence[Sequence[Row]], counts: Sequence[int]
) -> None:
    """`above` has the rows above each of the table's sections, and `counts` their lengths."""
    step, frame = stated_step(above[0]), table.frame
    if step is None or not len(frame):
        return
    clocks = [name for name in frame if TIME_NAME.fullmatch(name)]
    if any(frame[name].notna().any() for name in clocks):
        if step.own:
            table.units |= {name: table.units.get(name) or "s" for name in clocks}
        return
    name = next(iter(clocks), "time")
    rows = frame.index.to_numpy()
    kept = np.arange(len(frame))
    section = np.searchsorted(np.cumsum(counts), rows, side="right").clip(max=len(counts) - 1)
    within = kept - np.searchsorted(section, section)
    starts = _starts(above) if step.own else None
    times = kept * step.seconds if starts is None else starts[section] + within * step.seconds
    table.frame = frame.assign(**{name: times})
    table.units[name] = "s"
    table.time, table.stated = name, not step.own
    table.how["sample time"] = f"{step.seconds:g} s, from {step.key}"


def _starts(above: Sequence[Sequence[Row]]) -> np.ndarray | None:
    """Return when each section starts, by its `X0`, or else by its `Date` and `Time`."""

    def values(key: str) -> list[str]:
        found = (
            [row[1] for row in rows if len(row) > 1 and re.fullmatch(key, row[0], re.IGNORECASE)]
            for rows in above
        )
        return [next((plain(c) for c in reversed(f) if kind(c) is Kind.VALUE), "") for f in found]

    starts = np.array([number(text.replace(",", "."), ".") for text in values("x0")])
    if not np.isnan(starts).any() and (np.diff(starts) > 0).all():
        return starts
    stamps = to_stamps(
        pd.Series(map(" ".join, zip(values("date"), values("time"), strict=True))), None
    )
    if stamps is not None and (np.diff(stamps.seconds) > 0).all():
        return np.nan_to_num(starts[0]) + np.round(stamps.seconds - stamps.seconds[0], 6)
    return None
