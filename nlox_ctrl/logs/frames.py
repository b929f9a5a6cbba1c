"""DataFrames, and what other readers turn into one."""

from __future__ import annotations

import pandas as pd

from nlox_ctrl.errors import NloxError
from nlox_ctrl.logs.limits import check_shape
from nlox_ctrl.logs.names import tidy
from nlox_ctrl.logs.options import Options, as_list
from nlox_ctrl.logs.table import Table


def from_frame(frame: pd.DataFrame, options: Options, source: str = "DataFrame") -> Table:
    """Return the cells of a DataFrame. An index of times, or one with a name, is a column."""
    check_shape("It", *frame.shape)
    names = [
        ""
        if isinstance(label, int)
        else " ".join(map(str, label))
        if isinstance(label, tuple)
        else label
        for label in frame.columns
    ]
    if options.names is not None:
        names = as_list(options.names)
        if len(names) != frame.shape[1]:
            raise NloxError(
                f"--names has {len(names)} names for {frame.shape[1]} columns. Give one each."
            )
    frame = frame.set_axis(tidy(names), axis=1)
    if frame.index.dtype.kind in "mMf" and frame.index.name is None:
        frame = frame.rename_axis("time")
    kept = any(name is not None and name not in frame.columns for name in frame.index.names)
    frame = frame.reset_index(drop=not kept, allow_duplicates=True)
    return Table(frame.set_axis(tidy(frame.columns), axis=1), {"format": source})
