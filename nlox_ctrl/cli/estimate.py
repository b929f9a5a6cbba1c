"""`nlox estimate`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nlox_ctrl.cli import log_options
from nlox_ctrl.cli.messages import tell
from nlox_ctrl.core.errors import NloxError, positive

if TYPE_CHECKING:
    from nlox_ctrl.live.results import Tally
    from nlox_ctrl.live.session import Settings

_LOGS_HELP = (
    f"{log_options.LOGS_HELP} - is standard input. A live log may have a lab sheet after it."
)


@log_options.reads_logs
def command(
    file: Annotated[Path, typer.Argument(metavar="FILE.nlox", help="An observer or a filter.")],
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help=_LOGS_HELP)],
    out: Annotated[
        Path,
        typer.Option(
            "--out", "-o", metavar="OUT.csv", help="Where to write; - is standard output."
        ),
    ],
    level: Annotated[float, typer.Option(help="The share of errors inside the bands.")] = 0.9,
    dt: log_options.RowTime = None,
    max_gap: log_options.MaxGap = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Wait for new rows, until Ctrl-C.")
    ] = False,
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep the state here, and go on from it on a restart."),
    ] = None,
    state_time: log_options.StateTime = None,
    no_lab: Annotated[bool, typer.Option("--no-lab", help="Feed no lab results back.")] = False,
    ahead: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="A latent observer: predict this many samples.  [default: 1]"
        ),
    ] = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="An EKF or a UKF: use the later readings too.")
    ] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Run an observer or a filter over a log, and write the estimates, bands and status.

    A log at another rate is resampled to the observer's. After a long gap it starts afresh. An
    observer that was trained with --lab-delay uses the columns of its states as lab results.

    \b
    Examples:
      nlox estimate battery.nlox drive.csv -o soc.csv
      nlox estimate battery.nlox drive.csv --follow --state soc.state -o soc.csv
    """
    from nlox_ctrl.live.results import cautions
    from nlox_ctrl.live.session import Settings, is_stream
    from nlox_ctrl.loading import load_estimator

    target = None if str(out) in ("-", "/dev/stdout") else out
    for path in filter(None, [target, state]):
        log_options.check_output(path, [file, *logs])
    if state and target and os.path.realpath(state) == os.path.realpath(target):
        raise NloxError("The state and the output need a file each. Choose another --state.")
    observer = load_estimator(file)
    takes_lab = getattr(observer, "lab_delay", None) is not None
    if state_time and not takes_lab:
        raise NloxError(
            f"{file} takes no lab results. Train it with --lab-delay, or leave out --state-time."
        )
    live = follow or state or any(map(is_stream, logs))
    if ahead is not None and (live or not getattr(observer, "is_latent", False)):
        raise NloxError("--ahead needs a whole file, and an observer trained with no states.")
    if smooth and (live or not hasattr(observer, "smooth")):
        raise NloxError("--smooth needs a whole file, and an EKF or a UKF as from nlox tune.")
    if live and observer._timing is not None:
        raise NloxError(
            f"{file} takes uneven samples or the ages of readings, and nlox reads those from whole "
            "files alone. Name the file, and leave out --follow and --state."
        )
    settings = Settings(
        file,
        log_options.options_for(observer, reading),
        level,
        None if dt is None else positive("dt", dt),
        None if max_gap is None else positive("max_gap", max_gap),
        lab=tuple(observer.x_names) if takes_lab and not (no_lab or smooth) else (),
        state_time=state_time,
        state=state,
        out=target,
    )
    if live:
        tell(cautions(observer))
        tally = _live(observer, logs, settings, follow, takes_lab)
    else:
        tally = _whole(observer, logs, settings, reading, 1 if ahead is None else ahead, smooth)
        tell(cautions(observer))
    tell(tally.notes())
    typer.echo(f"Wrote {tally.rows:,} rows to {target or 'standard output'}.", err=not target)


def _live(
    observer: Any, logs: list[Path], settings: Settings, follow: bool, takes_lab: bool
) -> Tally:
    from dataclasses import replace

    from nlox_ctrl.live.session import is_stream, run_live

    log, *sheets = logs
    if len(sheets) > takes_lab or any(map(is_stream, sheets)):
        raise NloxError(
            "Live, nlox reads one log with all the signals. One lab sheet may come after it, for "
            "an observer that takes lab results."
        )
    for flag in ("long", "run_column"):
        if getattr(settings.options, flag) is not None:
            raise NloxError(
                f"--{flag.replace('_', '-')} needs a whole file, as a live log has one row for "
                "each time. Leave out --follow and --state, and name the file."
            )
    settings = replace(settings, sheet=sheets[0] if sheets and settings.lab else None)
    return run_live(observer, log, settings, lambda note: tell([note]), follow=follow)


def _whole(
    observer: Any,
    logs: list[Path],
    settings: Settings,
    reading: dict[str, Any],
    ahead: int,
    smooth: bool,
) -> Tally:
    from nlox_ctrl.live.results import Tally, lab_arguments, table
    from nlox_ctrl.logs.writing import print_csv, write_csv

    sampling = {"dt": settings.dt, "max_gap": settings.max_gap, "lab": settings.lab}
    loaded = log_options.runs_for(observer, logs, reading, as_live=True, **sampling)  # type: ignore[arg-type]
    if settings.out:
        log_options.check_output(settings.out, loaded.files)
    notes: list[str] = []
    labs: list[dict[str, Any]] = [{}] * len(loaded.runs)
    if settings.lab:
        labs = lab_arguments(observer, loaded, settings.state_time, notes)
    tell(list(dict.fromkeys(notes)))
    tally, results = Tally(), []
    assess = observer.assess_smoothed if smooth else observer.assess
    for run, lab in zip(loaded.runs, labs, strict=True):
        timing = {"t": run.t, "age": run.age or None} if observer._timing else {}
        results.append(assess(run.y, run.u, level=settings.level, **timing, **lab))
        tally.add(results[-1])
    columns = table(observer, loaded, results, ahead).items()
    if settings.out:
        write_csv(settings.out, columns)
    else:
        print_csv(columns)
    return tally
