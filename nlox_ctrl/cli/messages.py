"""What commands say beside their results, on the error stream."""

from __future__ import annotations

import io
import sys
from collections.abc import Sequence

import typer

from nlox_ctrl.core.text import printable

_MOST_NOTES = 20


def tolerate_any_text() -> None:
    """Print an escape for a sign that a pipe's encoding lacks, as cp1252 on Windows lacks Ω."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def announce(stage: str) -> None:
    """Name the work that starts now, on a terminal only."""
    if sys.stderr.isatty():
        typer.echo(f"{stage} ...", err=True)


def tell(notes: Sequence[str]) -> None:
    """Print notes to the error stream; one that many files share is printed once."""
    by_sentence: dict[str, list[str]] = {}
    for note in notes:
        by_sentence.setdefault(note.partition(": ")[2] or note, []).append(note)
    for first, *rest in list(by_sentence.values())[:_MOST_NOTES]:
        more = f" (Likewise in {len(rest)} more.)" if rest else ""
        typer.echo(f"Note: {printable(first)}{more}", err=True)
    if len(by_sentence) > _MOST_NOTES:
        typer.echo(f"Note: {len(by_sentence) - _MOST_NOTES} more; see nlox inspect.", err=True)
