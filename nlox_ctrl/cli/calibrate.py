"""`nlox calibrate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from nlox_ctrl.cli import log_options
from nlox_ctrl.core.errors import NloxError


@log_options.reads_logs
def command(
    file: Annotated[Path, typer.Argument(metavar="FILE.nlox", help="An observer or a filter.")],
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Healthy logs of the new duty.")
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE.nlox", help="Where to write.")],
    states: Annotated[
        str | None, typer.Option(metavar="A,B", help="Columns of true states, to set the bands by.")
    ] = None,
    false_alarms: Annotated[
        float | None, typer.Option(metavar="SHARE", help="As for nlox train.  [default: as before]")
    ] = None,
    dt: log_options.RowTime = None,
    max_gap: log_options.MaxGap = None,
    state_time: log_options.StateTime = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Set an estimator's alarm limits afresh on healthy logs, and with --states its bands too.

    \b
    Example:
      nlox calibrate battery.nlox city_*.csv --states soc -o city.nlox
    """
    import numpy as np

    from nlox_ctrl.core.matching import readings
    from nlox_ctrl.core.signals import ROUTINE
    from nlox_ctrl.loading import load

    old = load(file)
    if not hasattr(old, "calibrated"):
        raise NloxError(
            f"{file} holds a controller. Calibrate its estimator's file, and build it again."
        )
    sampling: dict[str, Any] = {"dt": dt, "max_gap": max_gap, "state_time": state_time}
    loaded = log_options.runs_for(old, logs, reading, states=states, **sampling)
    log_options.check_output(out, [file, *logs, *loaded.files])
    new = old.calibrated(loaded.runs, false_alarms=false_alarms)
    new.save(out)
    signals = readings("The estimator", old, loaded.runs)
    before, after = (
        np.mean(np.concatenate([each.assess(y, u).status for y, u in signals]) & ~ROUTINE > 0)
        for each in (old, new)
    )
    bands = "" if states else " Its bands are as they were: --states sets them."
    typer.echo(f"Alarms on these logs: {before:.1%} before, {after:.1%} now.{bands}\nWrote {out}.")
