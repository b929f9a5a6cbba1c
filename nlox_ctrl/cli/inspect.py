"""`nlox inspect`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from nlox_ctrl.cli.log_options import reads_logs
from nlox_ctrl.core.text import aligned, printable


@reads_logs
def command(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A log file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Show how a log is read: its form, its time, its columns, and what is ambiguous.

    \b
    Example:
      nlox inspect historian.csv
    """
    from nlox_ctrl.logs import read_log

    # It shows the rows as they stand, and has no inputs to move.
    reading.pop("same_row", None)
    summary = read_log(log, **reading).summary()
    if as_json:
        typer.echo(json.dumps(summary, indent=2))
        return
    lines = [f"{log}: {summary['rows']:,} rows, {len(summary['columns']):,} columns"]
    lines += [f"  {key}: {value}" for key, value in summary["how"].items()]
    lines += [f"  time: {_time(summary['time'])}", "", *_table(summary["columns"])]
    remarks = [f"Note: {note}" for note in summary["notes"]]
    if summary["text_columns"]:
        remarks.append(f"Note: These columns hold words: {', '.join(summary['text_columns'])}.")
    remarks += [f"Ambiguous: {ambiguity}" for ambiguity in summary["ambiguous"]]
    typer.echo("\n".join(map(printable, lines + [""] * bool(remarks) + remarks)))


def _time(time: dict[str, Any] | None) -> str:
    if time is None:
        return "no time column found; see --time"
    span = f"{time['column']}, from {time['start']} to {time['end']}"
    if time["dt"] is None:
        return span
    return f"{span}, {'every' if time['even'] else 'uneven, about'} {time['dt']:g} {time['unit']}"


def _table(columns: dict[str, dict[str, Any]]) -> list[str]:
    figures = ("min", "max", "mean")
    rows = [["column", "unit", "count", *figures]]
    for name, column in columns.items():
        shown = ["" if column[key] is None else f"{column[key]:.6g}" for key in figures]
        rows.append([name, column["unit"], f"{column['count']:,}", *shown])
    return aligned([[*map(printable, row)] for row in rows], left=2).split("\n")
