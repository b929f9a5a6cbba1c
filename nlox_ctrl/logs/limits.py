"""Limits on size, checked before the memory is asked for; and the libraries that may be absent."""

from __future__ import annotations

from types import ModuleType

from nlox_ctrl.errors import NloxError, require

EXTRA = "'nlox_ctrl[formats]'"
LIMITS = {
    "bytes": 8_000_000_000,
    "columns": 5_000,
    "rows": 50_000_000,
    "runs": 10_000,
    "tables": 1_000,
    "values": 500_000_000,
}


def optional(module: str, purpose: str) -> ModuleType:
    """Import the library for a format, or name the extra that has it."""
    return require(module, purpose, EXTRA)


def check_size(what: str, count: float, unit: str, fix: str = "Split it up.") -> None:
    """Refuse `count` of a `unit` when that is past its limit."""
    if not count <= LIMITS[unit]:
        raise NloxError(f"{what} has {count:,.0f} {unit}; the limit is {LIMITS[unit]:,}. {fix}")


def check_shape(what: str, rows: float, columns: int, fix: str = "Split it up.") -> None:
    """Refuse a table that is too long, too wide or too large."""
    check_size(what, columns, "columns", fix)
    check_size(what, rows, "rows", fix)
    check_size(what, rows * columns, "values", fix)
