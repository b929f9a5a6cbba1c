"""`nlox diagnose`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from nlox_ctrl.cli import log_options
from nlox_ctrl.cli.plants import PLANT_HELP, find_plant, is_estimator_file
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import printable


@log_options.reads_logs
def command(
    subject: Annotated[
        str, typer.Argument(metavar="PLANT|FILE.nlox", help=f"{PLANT_HELP} Or a trained observer.")
    ],
    logs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[LOG...]", help="For an observer: test logs to measure on."),
    ] = None,
    plant: Annotated[
        str | None,
        typer.Option(help="For an observer: its plant, which is simulated if there are no logs."),
    ] = None,
    labelled: Annotated[
        bool, typer.Option("--labelled", help="The logs hold the states too: measure the error.")
    ] = False,
    seed: Annotated[int, typer.Option(help="Seeds all that is sampled.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print every number, as JSON.")] = False,
    dt: log_options.RowTime = None,
    max_gap: log_options.MaxGap = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Check a plant's observability and stability, or work out an observer's bounds.

    Each verdict is marked proved, estimated, vacuous or not applicable.

    \b
    Examples:
      nlox diagnose williams-otto
      nlox diagnose reactor.nlox --plant williams-otto --json
    """
    from nlox_ctrl.diagnostics import diagnose
    from nlox_ctrl.loading import load_estimator

    if not logs and (labelled or reading or dt is not None or max_gap is not None):
        raise NloxError("The flags for reading logs need a log. Name one after FILE.nlox.")
    if is_estimator_file(subject):
        observer = load_estimator(subject)
        runs = None
        if logs:
            sampling: dict[str, Any] = {"dt": dt, "max_gap": max_gap}
            read: Any = log_options.labelled_runs if labelled else log_options.runs_for
            runs = read(observer, logs, reading, states=None, **sampling).runs
        found = diagnose(observer, runs, plant=find_plant(plant)[0] if plant else None, seed=seed)
    elif logs or plant:
        raise NloxError("Logs and --plant go with an observer. Give its .nlox file first.")
    else:
        found = diagnose(find_plant(subject)[0], seed=seed)
    if as_json:
        typer.echo(json.dumps(found.to_dict(), indent=1))
    else:
        typer.echo("\n".join(map(printable, str(found).split("\n"))))
