"""`nlox estimate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nlox_ctrl.cli import log_options
from nlox_ctrl.cli.messages import tell
from nlox_ctrl.errors import NloxError
from nlox_ctrl.text import flag_name, listing

if TYPE_CHECKING:
    from nlox_ctrl.logs.runs import Runs
    from nlox_ctrl.observer import Assessment, Observer


@log_options.reads_logs
def command(
    file: Annotated[Path, typer.Argument(metavar="FILE.nlox", help="An observer or a filter.")],
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help=log_options.LOGS_HELP)],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="OUT.csv", help="Where to write.")],
    level: Annotated[float, typer.Option(help="The share of errors inside the bands.")] = 0.9,
    dt: log_options.RowTime = None,
    max_gap: log_options.MaxGap = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Run an observer or a filter over a log, and write the estimates, bands and status.

    A log at another rate is resampled to the observer's. After a long gap it starts afresh.

    \b
    Example:
      nlox estimate battery.nlox drive.csv -o soc.csv
    """
    from nlox_ctrl.loading import load
    from nlox_ctrl.logs.writing import write_csv

    log_options.check_output(out, [file, *logs])
    observer = load(file)
    loaded = log_options.runs_for(observer, logs, reading, dt=dt, max_gap=max_gap, keep_short=True)
    log_options.check_output(out, loaded.files)
    results = [observer.assess(run.y, run.u, level=level) for run in loaded.runs]
    columns = _columns(observer, loaded, results)
    write_csv(out, columns.items())
    notes = [] if observer.has_bands else ["This observer has no error bands, so none are written."]
    if getattr(observer, "is_latent", False):
        notes.append("This is a latent observer, so its states have no physical meaning.")
    tell(notes + _alarms(results))
    typer.echo(f"Wrote {sum(map(len, loaded.runs)):,} rows to {out}.")


def _columns(observer: Observer, loaded: Runs, results: list[Assessment]) -> dict[str, Any]:
    import numpy as np

    clock, columns = loaded.clocks[0], {}
    if len({bool(other and other.written) for other in loaded.clocks}) > 1:
        raise NloxError("Only some of the logs have dates. Estimate them one at a time.")

    def add(name: str, parts: list[Any]) -> None:
        # A state keeps its own name; any other column gives way.
        while name in columns or name in observer.x_names:
            name += "_"
        columns[name] = np.concatenate(parts)

    pairs = zip(loaded.clocks, loaded.times, strict=True)
    add(clock.name if clock else "time", [own.cells(t) if own else t for own, t in pairs])
    for j, name in enumerate(observer.x_names):
        columns[name] = np.concatenate([result.x_hat[:, j] for result in results])
    for j, name in enumerate(observer.x_names if observer.has_bands else ()):
        add(f"{name}_lower", [result.lower[:, j] for result in results])
        add(f"{name}_upper", [result.upper[:, j] for result in results])
    if len(results) > 1:
        add("run", [np.full(len(run), number) for number, run in enumerate(loaded.runs, start=1)])
    if any(loaded.names):
        add("run_name", [np.repeat(loaded.names, [len(run) for run in loaded.runs])])
    add("status", [result.status for result in results])
    return columns


def _alarms(results: list[Assessment]) -> list[str]:
    import numpy as np

    from nlox_ctrl.estimator import Status

    status = np.concatenate([result.status for result in results])
    seen: dict[str, int] = {}
    for result in results:
        for name, bits in result.by_signal.items():
            seen[name] = seen.get(name, 0) | int(np.bitwise_or.reduce(bits))
    raised = []
    for bit in Status:
        if bit != Status.WARMING_UP and (count := np.count_nonzero(status & bit)):
            names = [name for name, bits in seen.items() if bits & bit]
            blamed = f" ({listing(names)})" if names else ""
            raised.append(f"{flag_name(bit)} in {count:,}{blamed}")
    return [f"Of {len(status):,} rows, the status says {', '.join(raised)}."] if raised else []
