"""A file's cells in named columns, before they are given a meaning."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd


@dataclass
class Table:
    """Each stage of reading adds what it found.

    Attributes:
        how: The form of the file: its format, encoding, separator and so on.
        notes: What was concluded or left out.
        doubts: By column, why it cannot be trusted and the flag that settles it.
    """

    frame: pd.DataFrame
    how: dict[str, str]
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None
