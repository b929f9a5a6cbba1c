"""The options that every command which reads logs shares."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nlox_ctrl.cli.messages import tell
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import check_writable

if TYPE_CHECKING:
    from nlox_ctrl.core.timing import Timing
    from nlox_ctrl.logs.options import Options
    from nlox_ctrl.logs.runs import Runs
    from nlox_ctrl.observer import Observer

LOGS_HELP = "Log files, or a folder for each run. Files with different columns are joined by time."


def _text(metavar: str, help: str) -> Any:
    return Annotated[str | None, typer.Option(metavar=metavar, help=help)]


Inputs = Annotated[str | None, typer.Option(metavar="A,B", help="Columns that drive the plant.")]
Outputs = Annotated[str | None, typer.Option(metavar="A,B", help="Columns that are measured.")]
States = Annotated[str | None, typer.Option(metavar="A,B", help="Columns to estimate.")]
Dt = Annotated[
    float | None,
    typer.Option(
        metavar="S", help="The sample time to resample to; with no time column, that of the rows."
    ),
]
RowTime = Annotated[
    float | None, typer.Option(metavar="S", help="With no time column: the time between rows.")
]
MaxGap = Annotated[
    float | None,
    typer.Option(metavar="S", help="A longer gap starts a new run.  [default: 50 samples]"),
]
LabDelay = Annotated[
    int | None,
    typer.Option(metavar="SAMPLES", help="Lab results will keep arriving, about this late."),
]
StateTime = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="When each state was sampled, if it was logged later."),
]
_RULE = "CONDITION|FROM..TO"
Keep = Annotated[
    list[str] | None,
    typer.Option(metavar=_RULE, help="Use only these rows, such as 'feed > 5'; may repeat."),
]
Drop = Annotated[
    list[str] | None,
    typer.Option(metavar=_RULE, help="Leave out rows, such as 2024-03-01..2024-03-05; may repeat."),
]
_READING = {
    "time": _text("COLUMN", "The time column, if it is not evident; 'none' counts rows."),
    "dates": _text(
        "dmy|mdy|ymd", "The order in a date such as 01/02/24. ymd also reads day numbers."
    ),
    "decimal": _text("point|comma", "The decimal mark."),
    "separator": _text("MARK", "What separates cells: one character, 'tab' or 'blank'."),
    "encoding": _text("NAME", "The text's encoding, such as cp1251."),
    "header": Annotated[
        int | None, typer.Option(metavar="ROW", help="The row with the names; 0 for none.")
    ],
    "names": _text("A,B", "A name for each column, for a file with no header."),
    "sheet": _text("NAME", "The sheet of a workbook."),
    "long": _text("TAG,VALUE", "For one reading a row: the columns of tags and of values."),
    "missing": _text("A,B", "More words or numbers that mark a gap, such as -9999."),
    "run_column": _text("COLUMN", "For a file of several runs: the column that names each."),
    "table": _text("NUMBER", "For a file of several tables: the one to read, or its title."),
    "timezone": _text("ZONE", "The zone of dates that give none: Europe/Berlin, or +01:00."),
    "hold": _text("A,B|all", "Signals that are logged only when they change."),
    "censored": _text("limit|half|gap", "What a lab cell such as <0.05 counts as."),
    "same_row": Annotated[
        bool | None,
        typer.Option(help="Each input is in the row of its effect.  [default: as in training]"),
    ],
}


def reads_logs(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags of `read_log`. It gets those in use as its argument `reading`."""

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _READING}
        command(**arguments, reading={n: v for n, v in given.items() if v is not None})

    own = inspect.signature(command, eval_str=True).parameters
    return declare(with_flags, [p for name, p in own.items() if name != "reading"], _READING)


def declare(
    command: Callable[..., None], own: Iterable[inspect.Parameter], flags: dict[str, Any]
) -> Callable[..., None]:
    """Show typer a wrapped command's `own` parameters, and further flags that default to None."""
    parameters = list(own) + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in flags.items()
    ]
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def options_for(estimator: Any, reading: dict[str, Any]) -> Options:
    """Return the user's options. Any not given come from the estimator's training logs."""
    from nlox_ctrl.logs.options import Options

    # Another time column of the same log may count in another unit than the one trained on.
    usual = {
        "usual_time": estimator.info.get("time_column"),
        "same_row": bool(estimator.info.get("same_row")),
        "trained": estimator.info.get("reading") or {},
    }
    return Options(**usual | reading)


def sampling_for(timing: Timing | None) -> dict[str, Any]:
    """Return the arguments with which `load_runs` reads these intervals and ages."""
    return {"uneven": bool(timing and timing.uneven), "late": timing.sensors if timing else ()}


def runs_for(
    observer: Observer,
    logs: Sequence[Path],
    reading: dict[str, Any],
    *,
    inputs: str | None = None,
    outputs: str | None = None,
    states: Sequence[str] | str | None = None,
    **sampling: Any,
) -> Runs:
    """Read the signals that an observer needs, at its rate, and print the notes.

    `sampling` goes to `load_runs`.
    """
    from nlox_ctrl.core.matching import check_units
    from nlox_ctrl.logs.runs import load_runs

    given, failures = options_for(observer, reading), []
    signals = inputs or observer.u_names, outputs or observer.y_names, states
    sampling |= sampling_for(observer._timing)
    for options in given.attempts():
        try:
            loaded = load_runs(logs, options, *signals, observer_dt=observer.dt, **sampling)
        except NloxError as error:
            failures.append(" ".join([str(error), *options.told(given)]))
            continue
        check_units("The observer", observer, loaded.runs[0])
        tell(options.told(given) + loaded.notes)
        return loaded
    raise NloxError(failures[0])


def labelled_runs(
    estimator: Any, logs: Sequence[Path], reading: dict[str, Any], states: str | None, **more: Any
) -> Runs:
    """Do what `runs_for` does, with the `states` that are named, or else with all.

    A plant's sensor often has its state's name. That column is a reading, not a true value.
    """
    import numpy as np

    loaded = runs_for(estimator, logs, reading, states=states or estimator.x_names, **more)
    if states or not (hasattr(estimator, "plant") or "plant" in estimator.info):
        return loaded
    first = loaded.runs[0]
    for name in filter(first.y_names.__contains__, first.x_names):
        x, y = first.x_names.index(name), first.y_names.index(name)
        if all(np.array_equal(run.x[:, x], run.y[:, y], equal_nan=True) for run in loaded.runs):
            tell([f"{name} has only its sensor's readings, so they are not taken as true values."])
            for run in loaded.runs:
                run.x[:, x] = np.nan
    return loaded


def check_output(path: Path, sources: Iterable[Path]) -> None:
    """Refuse an output that cannot be written, or that is one of the files being read."""
    if os.path.exists(path) and any(
        os.path.exists(source) and path.samefile(source) for source in sources
    ):
        raise NloxError(f"{path} is read by this command and would be lost. Choose another name.")
    check_writable(path)


def report_beside(out: Path) -> Path:
    return out.with_suffix(".report.html" if out.suffix == ".html" else ".html")
