"""Names, numbers and tables in words for people."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from enum import Flag


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Return the rows in columns, the first `left` of them flush left and the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if number < left else str.rjust for number in range(len(widths))]
    lines = (zip(pads, row, widths, strict=True) for row in rows)
    return "\n".join("  ".join(pad(text, n) for pad, text, n in line).rstrip() for line in lines)


def listing(names: Iterable[str], most: int = 6) -> str:
    """Return "A", "A and B" or "A, B and C"; past `most` names, the list ends in a count."""
    shown = list(names)
    if len(shown) > most:
        shown[most - 1 :] = [f"{len(shown) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def printable(text: str) -> str:
    """Return `text` with control characters, which steer terminals and break C, as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def percent(share: float) -> str:
    """Return a share as a percentage, to two significant digits. A huge one is capped."""
    if not math.isfinite(share):
        return "–"
    if 0 < abs(share) < 1e-4:
        return "<0.01%"
    if share > 10:
        return ">1,000%"
    return f"{share:,.0%}" if abs(share) >= 0.0995 else f"{100 * share:.2g}%"


def flag_name(flag: Flag) -> str:
    """Return a status bit in words."""
    return str(flag.name).lower().replace("_", " ")
